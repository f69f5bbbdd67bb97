//! Guesses at what the author of a faulty request meant.

use crate::invalid::excerpt;

const PERCENT: &str = "write a percentage as a fraction, 0.2 for 20%";
const COMMA: &str = "write a number with a decimal point and no comma, as in 1234.5";

/// `text` has U+FFFD wherever its bytes were not in `encoding`.
pub(super) fn for_encoding(text: &str, encoding: &str) -> String {
    let mut lines = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default().split('\n');
    let (line, column) = (lines.clone().count(), lines.next_back().map_or(0, str::len) + 1);
    format!("the byte at line {line} column {column} is not {encoding}; save the text as UTF-8")
}

/// serde_json's message, which has the line and column, and the likely cause.
pub(super) fn for_syntax(text: &str, error: &serde_json::Error) -> String {
    if text.trim().is_empty() {
        return "the request is empty".into();
    }
    if error.is_eof() {
        return format!("the text is cut short: {error}");
    }
    let line = text.split('\n').nth(error.line().saturating_sub(1)).unwrap_or_default();
    let (before, after) = line.split_at(line.floor_char_boundary(error.column().saturating_sub(1)));
    let follows_digit = |text: &str| text.ends_with(|last: char| last.is_ascii_digit());
    let cause = match after.chars().next() {
        Some('\0') => "zero bytes suggest UTF-32, or UTF-16 with no byte-order mark; save the text as UTF-8",
        Some('\u{feff}') => "that is a stray byte-order mark; only one may stand, at the very start",
        Some('%') => PERCENT,
        Some('0'..='9') if before.strip_suffix(',').is_some_and(follows_digit) => COMMA,
        Some('-' | '/') if follows_digit(before) => "a date goes in double quotes",
        Some('\'' | '“' | '”' | '‘' | '’') => "names and text go in straight double quotes",
        Some('`') => "remove the Markdown fence around the request",
        Some('/' | '#') => "JSON has no comments",
        Some('\u{a0}' | '\u{202f}') => "that is a no-break space; use a plain one",
        Some('−' | '–') => "write a minus sign as a plain hyphen",
        Some('.') => "a number needs a digit before its point, as in 0.2",
        Some('@') if before.is_empty() => "this looks like a file's name; curl reads a file with --data-binary @FILE",
        _ if after.starts_with("NaN") || after.starts_with("Infinity") => "numbers must be finite",
        _ => return error.to_string(),
    };
    format!("{error}: {cause}")
}

/// Why `text` will not do for a number.
pub(super) fn for_text_as_number(text: &str) -> String {
    let trimmed = text.trim();
    let numeric = trimmed.trim_start_matches('-').starts_with(|first: char| first.is_ascii_digit());
    let cause = if trimmed.ends_with('%') {
        PERCENT
    } else if trimmed.parse::<f64>().is_ok_and(f64::is_finite) {
        "write it without quotes"
    } else if numeric && trimmed.contains(',') {
        COMMA
    } else if numeric && trimmed.matches(['-', '/', '.', ' ']).count() >= 2 {
        "this field takes no date"
    } else {
        return format!("must be a number, not the text {:?}", excerpt(text));
    };
    format!("must be a number, not the text {:?}: {cause}", excerpt(text))
}
