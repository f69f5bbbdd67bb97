//! From tokens to statements, by precedence climbing. Every recursion counts towards [`MAX_NESTING`], and an expression
//! is a flat list, so no script can exhaust the stack here or in a later pass.

use super::lexer::{Kind, Place, Token, tokens};
use crate::graph::operations::{Binary, Unary};
use crate::invalid::{excerpt, nearest_name};

pub const MAX_NESTING: usize = 100;
pub const KEYWORDS: [&str; 9] = ["pay", "stop", "if", "else", "and", "or", "not", "exercise", "redeem"];
const FUNCTIONS: [&str; 6] = ["min", "max", "abs", "exp", "ln", "sqrt"];

/// How tightly each kind of operator binds.
const OR: u8 = 1;
const AND: u8 = 2;
const COMPARISON: u8 = 3;
const SUM: u8 = 4;
const PRODUCT: u8 = 5;
const POWER: u8 = 6;

#[derive(Debug)]
pub struct Mistake {
    pub place: Place,
    pub detail: String,
}

/// One use of a name.
#[derive(Debug)]
pub struct Mention<'a> {
    pub name: &'a str,
    pub place: Place,
    pub is_quoted: bool,
    pub is_assigned: bool,
}

/// One item of an expression, in postfix order.
#[derive(Clone, Copy, Debug)]
pub enum Term {
    Number(f64),
    /// The mention at this place.
    Name(usize),
    Unary(Unary),
    Binary(Binary),
    /// Exchanges the last two values.
    Swap,
    Negate,
    Not,
    And,
    Or,
}

#[derive(Debug)]
pub enum Statement {
    Assign(usize, Vec<Term>),
    Pay(Vec<Term>, Place),
    Stop,
    /// `exercise` if the side is 1, and `redeem` if it is −1.
    Offer(f64, Vec<Term>, Place),
    /// Each condition with its statements, and then those of the `else`.
    If(Vec<(Vec<Term>, Vec<Statement>)>, Vec<Statement>),
}

/// An event's lines.
#[derive(Debug)]
pub struct Body<'a> {
    pub statements: Vec<Statement>,
    pub mentions: Vec<Mention<'a>>,
    pub tokens: usize,
    pub pays: bool,
    /// The side and the place of each [`Statement::Offer`].
    pub offers: Vec<(f64, Place)>,
}

pub fn parse(lines: &[String]) -> Result<Body<'_>, Mistake> {
    let mut parser =
        Parser { tokens: tokens(lines), next: 0, depth: 0, mentions: Vec::new(), pays: false, offers: Vec::new() };
    let statements = parser.statements()?;
    if parser.peek().kind != Kind::End {
        return Err(parser.expected("a statement"));
    }
    Ok(Body {
        statements,
        mentions: parser.mentions,
        tokens: parser.tokens.len(),
        pays: parser.pays,
        offers: parser.offers,
    })
}

struct Parser<'a> {
    tokens: Vec<Token<'a>>,
    next: usize,
    depth: usize,
    mentions: Vec<Mention<'a>>,
    pays: bool,
    offers: Vec<(f64, Place)>,
}

impl<'a> Parser<'a> {
    fn peek(&self) -> Token<'a> {
        self.tokens[self.next]
    }

    fn eat(&mut self, text: &str) -> bool {
        let found = self.peek().text == text;
        self.next += usize::from(found);
        found
    }

    /// The same, perhaps on a later line.
    fn eat_ahead(&mut self, text: &str) -> bool {
        let blanks = self.tokens[self.next..].iter().take_while(|token| token.kind == Kind::LineEnd).count();
        let found = self.tokens[self.next + blanks].text == text;
        self.next += if found { blanks + 1 } else { 0 };
        found
    }

    fn expected(&self, what: &str) -> Mistake {
        let Token { kind, text, place } = self.peek();
        let found = match kind {
            Kind::LineEnd => "the end of the line".into(),
            Kind::End => "the end of the event".into(),
            _ => format!("{:?}", excerpt(text)),
        };
        let advice = advice(text).map_or(String::new(), |advice| format!("; {advice}"));
        Mistake { place, detail: format!("expected {what}, not {found}{advice}") }
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T, Mistake>) -> Result<T, Mistake> {
        if self.depth == MAX_NESTING {
            return Err(Mistake {
                place: self.peek().place,
                detail: format!("is nested more than {MAX_NESTING} deep"),
            });
        }
        self.depth += 1;
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    /// Up to a closing brace or the end.
    fn statements(&mut self) -> Result<Vec<Statement>, Mistake> {
        let (mut statements, mut is_separated) = (Vec::new(), true);
        loop {
            let Token { kind, text, .. } = self.peek();
            if kind == Kind::End || text == "}" {
                return Ok(statements);
            } else if kind == Kind::LineEnd || text == ";" {
                (self.next, is_separated) = (self.next + 1, true);
            } else if is_separated {
                statements.push(self.statement()?);
                is_separated = matches!(statements.last(), Some(Statement::If(..)));
            } else {
                return Err(self.expected("an operator, `;` or the end of the line"));
            }
        }
    }

    fn statement(&mut self) -> Result<Statement, Mistake> {
        let Token { kind, text, place } = self.peek();
        if self.eat("pay") {
            self.pays = true;
            Ok(Statement::Pay(self.expression()?, place))
        } else if self.eat("stop") {
            Ok(Statement::Stop)
        } else if self.eat("if") {
            self.conditional()
        } else if matches!(text, "exercise" | "redeem") {
            (self.next, self.pays) = (self.next + 1, true);
            let side = if text == "exercise" { 1.0 } else { -1.0 };
            self.offers.push((side, place));
            Ok(Statement::Offer(side, self.expression()?, place))
        } else if kind != Kind::Word || KEYWORDS.contains(&text) {
            Err(self.expected("`pay`, `stop`, `if`, `exercise`, `redeem` or a variable to set"))
        } else {
            let variable = self.mention(true);
            if self.eat("=") {
                return Ok(Statement::Assign(variable, self.expression()?));
            }
            let hint = nearest_name(text, ["pay", "stop", "if", "else", "exercise", "redeem"].into_iter());
            if hint.ends_with('?') {
                return Err(Mistake { place, detail: format!("{:?} starts no statement; {hint}", excerpt(text)) });
            }
            Err(self.expected(&format!("`=` after {:?}", excerpt(text))))
        }
    }

    /// What follows `if`.
    fn conditional(&mut self) -> Result<Statement, Mistake> {
        let mut branches = Vec::new();
        loop {
            branches.push((self.expression()?, self.block()?));
            if !self.eat_ahead("else") {
                return Ok(Statement::If(branches, vec![]));
            } else if !self.eat("if") {
                return Ok(Statement::If(branches, self.block()?));
            }
        }
    }

    fn block(&mut self) -> Result<Vec<Statement>, Mistake> {
        if !self.eat_ahead("{") {
            return Err(self.expected("`{`"));
        }
        let (place, statements) = (self.tokens[self.next - 1].place, self.nested(Self::statements)?);
        if self.eat("}") {
            Ok(statements)
        } else {
            Err(Mistake { place, detail: "expected a `}` to close this `{`".into() })
        }
    }

    /// Takes the next token as a name.
    fn mention(&mut self, is_assigned: bool) -> usize {
        let Token { kind, text, place } = self.peek();
        self.next += 1;
        self.mentions.push(Mention {
            name: text.trim_matches('`'),
            place,
            is_quoted: kind == Kind::Quoted,
            is_assigned,
        });
        self.mentions.len() - 1
    }

    fn expression(&mut self) -> Result<Vec<Term>, Mistake> {
        let mut terms = Vec::new();
        self.binding(OR, &mut terms).map(|()| terms)
    }

    /// An operand, and each following operator that binds at least as tightly as `least`.
    fn binding(&mut self, least: u8, out: &mut Vec<Term>) -> Result<(), Mistake> {
        self.nested(|parser| parser.operand(least, out))?;
        let mut has_compared = false;
        while let Some((strength, terms)) = infix(self.peek().text).filter(|&(strength, _)| strength >= least) {
            if strength == COMPARISON && has_compared {
                return Err(self.expected("`and` or `or` between two comparisons"));
            }
            (self.next, has_compared) = (self.next + 1, strength == COMPARISON);
            // Only a power groups from the right.
            self.nested(|parser| parser.binding(strength + u8::from(strength != POWER), out))?;
            out.extend(terms);
        }
        Ok(())
    }

    fn operand(&mut self, least: u8, out: &mut Vec<Term>) -> Result<(), Mistake> {
        let Token { kind, text, place } = self.peek();
        if least <= COMPARISON && self.eat("not") {
            self.binding(COMPARISON, out)?;
            out.push(Term::Not);
        } else if self.eat("-") || self.eat("+") {
            self.binding(POWER, out)?;
            out.extend((text == "-").then_some(Term::Negate));
        } else if self.eat("(") {
            self.binding(OR, out)?;
            self.close("`)`")?;
        } else if kind == Kind::Number {
            let number = text.parse().ok().filter(|number: &f64| number.is_finite());
            out.push(Term::Number(number.ok_or(Mistake { place, detail: "this number is too large".into() })?));
            self.next += 1;
        } else if kind == Kind::Word && !KEYWORDS.contains(&text) && self.tokens[self.next + 1].text == "(" {
            self.call(out)?;
        } else if kind == Kind::Quoted || kind == Kind::Word && !KEYWORDS.contains(&text) {
            out.push(Term::Name(self.mention(false)));
        } else {
            return Err(self.expected("a number, a name or `(`"));
        }
        Ok(())
    }

    fn call(&mut self, out: &mut Vec<Term>) -> Result<(), Mistake> {
        let Token { text, place, .. } = self.peek();
        let function = match text {
            "min" => Term::Binary(Binary::Min),
            "max" => Term::Binary(Binary::Max),
            "abs" => Term::Unary(Unary::Abs),
            "exp" => Term::Unary(Unary::Exp),
            "ln" => Term::Unary(Unary::Ln),
            "sqrt" => Term::Unary(Unary::Sqrt),
            _ => {
                let hint = nearest_name(if text == "log" { "ln" } else { text }, FUNCTIONS.into_iter());
                return Err(Mistake { place, detail: format!("{:?} is no function; {hint}", excerpt(text)) });
            }
        };
        self.next += 2;
        self.binding(OR, out)?;
        if let Term::Unary(_) = function {
            out.push(function);
            return self.close(&format!("`)` after the one argument of `{text}`"));
        }
        while self.eat(",") {
            self.binding(OR, out)?;
            out.push(function);
        }
        self.close("`,` or `)`")
    }

    fn close(&mut self, expectation: &str) -> Result<(), Mistake> {
        if self.eat(")") { Ok(()) } else { Err(self.expected(expectation)) }
    }
}

/// An operator's strength, and the terms that follow its operands.
fn infix(text: &str) -> Option<(u8, &'static [Term])> {
    use Binary::*;
    Some(match text {
        "or" => (OR, &[Term::Or]),
        "and" => (AND, &[Term::And]),
        ">" => (COMPARISON, &[Term::Binary(Greater)]),
        ">=" => (COMPARISON, &[Term::Binary(AtLeast)]),
        "<" => (COMPARISON, &[Term::Swap, Term::Binary(Greater)]),
        "<=" => (COMPARISON, &[Term::Swap, Term::Binary(AtLeast)]),
        "==" => (COMPARISON, &[Term::Binary(Equal)]),
        "!=" => (COMPARISON, &[Term::Binary(Equal), Term::Not]),
        "+" => (SUM, &[Term::Binary(Add)]),
        "-" => (SUM, &[Term::Binary(Subtract)]),
        "*" => (PRODUCT, &[Term::Binary(Multiply)]),
        "/" => (PRODUCT, &[Term::Binary(Divide)]),
        "^" => (POWER, &[Term::Binary(Power)]),
        _ => return None,
    })
}

/// What to write in place of a habit from another language, or from a word processor.
fn advice(text: &str) -> Option<&'static str> {
    Some(match text {
        "%" => "write a percentage as a fraction, 0.7 for 70%",
        "=" => "compare with ==, <= or >=",
        "&&" | "&" | "AND" => "write `and`",
        "||" | "|" | "OR" => "write `or`",
        "!" => "write `not`",
        "**" => "write a power with ^",
        "+=" | "-=" => "write it out, as in x = x + 1",
        "," => "write a number with a decimal point and no comma, as in 1234.5",
        "−" | "–" => "write a minus sign as a plain hyphen",
        "≥" | "≤" | "≠" => "write >=, <= or !=",
        "×" => "write a product with *",
        "then" | "THEN" | ":" => "the statements of an `if` go in braces",
        "." | "`" | "'" | "\"" => "an asset's name that is no plain word goes in backticks, as in `BRK.B`",
        _ => return None,
    })
}
