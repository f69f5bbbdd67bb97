//! From an event's lines to tokens.

use winnow::Parser;
use winnow::ascii::{digit0, digit1};
use winnow::combinator::{alt, delimited, opt, repeat};
use winnow::token::{any, one_of, take_till, take_while};

/// Where a token starts. `line` is a place in the event's `do`, and `column` counts characters from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub line: usize,
    pub column: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Number,
    Word,
    /// An asset's name in backticks.
    Quoted,
    /// An operator, a bracket, or any other character.
    Sign,
    LineEnd,
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub place: Place,
}

/// Every line ends in a [`Kind::LineEnd`], and the last token is a [`Kind::End`]. Any text has tokens: it is the parser
/// that says what is wrong with them.
pub fn tokens(lines: &[String]) -> Vec<Token<'_>> {
    let (mut tokens, mut place) = (Vec::new(), Place { line: 0, column: 1 });
    for (line, text) in lines.iter().enumerate() {
        let mut rest = text.as_str();
        place = Place { line, column: 1 };
        while let Ok((blank, (kind, text))) = (blank, kind.with_taken()).parse_next(&mut rest) {
            place.column += blank.chars().count();
            tokens.push(Token { kind, text, place });
            place.column += text.chars().count();
        }
        tokens.push(Token { kind: Kind::LineEnd, text: "", place });
    }
    tokens.push(Token { kind: Kind::End, text: "", place });
    tokens
}

/// Whether a script can use this name as it is.
pub fn is_word(name: &str) -> bool {
    word.parse(name).is_ok()
}

/// Spaces and comments.
fn blank<'a>(input: &mut &'a str) -> winnow::Result<&'a str> {
    let is_space = |letter: char| letter != '\n' && (letter.is_whitespace() || letter == '\u{feff}');
    let piece = alt((take_while(1.., is_space), ('#', take_till(0.., '\n')).take()));
    repeat::<_, _, (), _, _>(0.., piece).take().parse_next(input)
}

fn kind(input: &mut &str) -> winnow::Result<Kind> {
    alt((
        number.value(Kind::Number),
        word.value(Kind::Word),
        delimited('`', take_till(1.., ['`', '\n']), '`').value(Kind::Quoted),
        '\n'.value(Kind::LineEnd),
        alt(("<=", ">=", "==", "!=", "&&", "||", "**", "+=", "-=")).value(Kind::Sign),
        any.value(Kind::Sign),
    ))
    .parse_next(input)
}

fn word(input: &mut &str) -> winnow::Result<()> {
    let first = one_of(|letter: char| letter.is_alphabetic() || letter == '_');
    (first, take_while(0.., |letter: char| letter.is_alphanumeric() || letter == '_')).void().parse_next(input)
}

fn number(input: &mut &str) -> winnow::Result<()> {
    let digits = alt(((digit1, opt(('.', digit0))).void(), ('.', digit1).void()));
    (digits, opt((one_of(['e', 'E']), opt(one_of(['+', '-'])), digit1))).void().parse_next(input)
}
