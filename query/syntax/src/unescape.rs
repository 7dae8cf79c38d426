//! Replaces each `\uXXXX` outside strings and comments by its character, before the text is split into tokens.
//!
//! An escape never closes what a plain quote or backtick has opened. A program that doubles the backticks in a name
//! therefore cannot be made to leave that name. The lexer reads the escapes inside strings.

use std::borrow::Cow;

use crate::ast::Span;

pub struct Unescaped<'t> {
    pub text: Cow<'t, str>,
    /// After each replaced escape, the position in `text` and the same position in the original.
    shifts: Vec<(usize, usize)>,
}

/// The character that `text` starts with as an escape, and the escape's length. A surrogate pair is one escape.
pub fn leading_escape(text: &str) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(r"\u")?;
        digits.chars().try_fold(0, |unit, digit| Some(unit * 16 + digit.to_digit(16)? as u16))
    };
    let first = unit(0)?;
    match char::from_u32(first.into()) {
        Some(character) => Some((character, 6)),
        None => Some((char::decode_utf16([first, unit(6)?]).next()?.ok()?, 12)),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Code,
    /// In a string or a name.
    Quoted {
        quote: char,
        opened_by_escape: bool,
    },
}

impl<'t> Unescaped<'t> {
    pub fn new(original: &'t str) -> Self {
        if !original.contains(r"\u") {
            return Self { text: original.into(), shifts: Vec::new() };
        }
        let mut text = String::new();
        let mut shifts = Vec::new();
        let mut place = Place::Code;
        let mut rest = original;
        while let Some(first) = rest.chars().next() {
            let (verbatim, after) = rest.split_at(verbatim_length(rest, place));
            if !verbatim.is_empty() {
                text += verbatim;
                rest = after;
                continue;
            }
            let escape = leading_escape(rest);
            let (character, mut length) = escape.unwrap_or((first, first.len_utf8()));
            text.push(character);
            place = match place {
                Place::Code if matches!(character, '\'' | '"' | '`') => {
                    Place::Quoted { quote: character, opened_by_escape: escape.is_some() }
                }
                Place::Quoted { quote: '`', opened_by_escape: false } if character == '`' && escape.is_some() => {
                    text.push('`');
                    // A doubled backtick is one, escaped or not.
                    length += if rest[length..].starts_with(&rest[..length]) { length } else { 0 };
                    place
                }
                Place::Quoted { quote, .. } if character == quote => Place::Code,
                _ => place,
            };
            rest = &rest[length..];
            shifts.extend(escape.map(|_| (text.len(), original.len() - rest.len())));
        }
        Self { text: text.into(), shifts }
    }

    /// Where a span of `text` is in the original.
    pub fn original_span(&self, span: Span) -> Span {
        let original = |at: usize| {
            let shift = self.shifts[..self.shifts.partition_point(|shift| shift.0 <= at)].last();
            shift.map_or(at, |(here, there)| there + (at - here))
        };
        Span::new(original(span.start), original(span.end))
    }
}

/// How much at the start of `rest` is a comment or an escape that stays as it is.
fn verbatim_length(rest: &str, place: Place) -> usize {
    match place {
        Place::Code if rest.starts_with("//") => rest.find(['\n', '\r']).unwrap_or(rest.len()),
        Place::Code if rest.starts_with("/*") => rest[2..].find("*/").map_or(rest.len(), |length| length + 4),
        _ if rest.starts_with(r"\\") => 2,
        Place::Quoted { quote: quote @ ('\'' | '"'), opened_by_escape } if rest.starts_with('\\') => {
            let closes = opened_by_escape && leading_escape(rest).is_some_and(|escape| escape.0 == quote);
            if closes { 0 } else { rest.chars().take(2).map(char::len_utf8).sum() }
        }
        _ => 0,
    }
}
