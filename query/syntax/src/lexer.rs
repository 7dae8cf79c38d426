//! Splits text into tokens. It knows no keywords and no arrows: both depend on context, which the tagger has.

use unicode_ident::{is_xid_continue, is_xid_start};

use crate::ast::{Span, TypeExpr};
use crate::error::{SyntaxError, clip};
use crate::unescape::leading_escape;

#[derive(Debug, Clone, PartialEq)]
pub enum Token {
    /// Punctuation, a keyword or a tag, spelled as the grammar spells it.
    Fixed(&'static str),
    /// An unquoted word. The tagger makes it a keyword or a name, or leaves it for the grammar to refuse.
    Word,
    /// An integer before its sign is known. The tagger makes it an `Integer`.
    Magnitude(u64),
    Name(String),
    /// A possibly dotted name before `(`.
    Function(String),
    Parameter(String),
    String(String),
    Integer(i64),
    Float(f64),
    Type(TypeExpr),
}

pub struct Lexeme {
    pub token: Token,
    pub span: Span,
}

/// Longer symbols come before their prefixes.
const SYMBOLS: &[&str] = &[
    "(", ")", "[", "]", "{", "}", ",", "::", ":", "..", ".", "-", "<=", "<>", "<", ">=", ">", "=~", "=", "!=", "!",
    "+=", "+", "||", "|", "*", "/", "%", "^", "&", ";", "$",
];

/// What a word processor makes of a hyphen. It may draw a relationship, but cannot subtract.
pub const TYPESET_DASH: &str = "typeset dash";
const TYPESET_DASHES: [char; 10] = [
    '\u{ad}', '\u{2010}', '\u{2011}', '\u{2012}', '\u{2013}', '\u{2014}', '\u{2015}', '\u{fe58}', '\u{fe63}',
    '\u{ff0d}',
];

/// What a `$` directly after a letter of an unquoted name does.
#[derive(Clone, Copy, PartialEq)]
pub enum InnerDollar {
    ContinuesName,
    /// As in `LIMIT$n`.
    StartsParameter,
}

pub fn lex(text: &str, inner_dollar: InnerDollar) -> Result<Vec<Lexeme>, SyntaxError> {
    let mut lexer = Lexer { text, inner_dollar, start: 0, at: 0 };
    let mut lexemes = Vec::new();
    while let Some(first) = lexer.skip_blanks()? {
        let token = lexer.token(first)?;
        lexemes.push(Lexeme { token, span: Span::new(lexer.start, lexer.at) });
    }
    Ok(lexemes)
}

pub fn unexpected_character(found: char, span: Span) -> SyntaxError {
    let (shown, code) = (found.escape_debug(), u32::from(found));
    SyntaxError::new(format!("Invalid input '{shown}': unexpected character U+{code:04X}"), span)
}

pub fn integer_too_large(span: Span) -> SyntaxError {
    SyntaxError::new("integer is too large", span)
}

struct Lexer<'t> {
    text: &'t str,
    inner_dollar: InnerDollar,
    /// Where the current token began.
    start: usize,
    at: usize,
}

impl<'t> Lexer<'t> {
    fn rest(&self) -> &'t str {
        &self.text[self.at..]
    }

    fn eat(&mut self, prefix: &str) -> bool {
        let found = self.rest().starts_with(prefix);
        if found {
            self.at += prefix.len();
        }
        found
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'t str {
        let rest = self.rest();
        let length = rest.find(|c| !wanted(c)).unwrap_or(rest.len());
        self.at += length;
        &rest[..length]
    }

    fn digit_follows(&self, prefix: &[char]) -> bool {
        self.rest().strip_prefix(prefix).is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
    }

    fn error(&self, message: impl Into<String>) -> SyntaxError {
        SyntaxError::new(message, Span::new(self.start, self.at))
    }

    /// Returns the first character of the next token.
    fn skip_blanks(&mut self) -> Result<Option<char>, SyntaxError> {
        loop {
            self.take_while(|c| c.is_whitespace() || matches!(c, '\u{1c}'..='\u{1f}' | '\u{feff}'));
            self.start = self.at;
            if self.eat("//") {
                self.take_while(|c| c != '\n' && c != '\r');
            } else if self.eat("/*") {
                let length = self.rest().find("*/").ok_or_else(|| self.error("Unterminated comment: expected '*/'"))?;
                self.at += length + 2;
            } else {
                return Ok(self.rest().chars().next());
            }
        }
    }

    fn token(&mut self, first: char) -> Result<Token, SyntaxError> {
        if first == '_' || is_xid_start(first) {
            self.unquoted_name();
            return Ok(Token::Word);
        }
        if first.is_ascii_digit() || self.digit_follows(&['.']) {
            return self.number();
        }
        if first == '\'' || first == '"' {
            return self.string(first).map(Token::String);
        }
        if self.eat("`") {
            return self.quoted_name().map(Token::Name);
        }
        if self.eat("$`") {
            return self.quoted_name().map(Token::Parameter);
        }
        if TYPESET_DASHES.contains(&first) {
            self.at += first.len_utf8();
            return Ok(Token::Fixed(TYPESET_DASH));
        }
        match SYMBOLS.iter().find(|symbol| self.eat(symbol)) {
            Some(&"$") if self.rest().starts_with(is_xid_continue) => {
                Ok(Token::Parameter(self.unquoted_name().to_string()))
            }
            Some(symbol) => Ok(Token::Fixed(symbol)),
            None => {
                self.at += first.len_utf8();
                Err(unexpected_character(first, Span::new(self.start, self.at)))
            }
        }
    }

    fn unquoted_name(&mut self) -> &'t str {
        let takes_dollar = self.inner_dollar == InnerDollar::ContinuesName;
        self.take_while(|c| is_xid_continue(c) || (c == '$' && takes_dollar))
    }

    fn number(&mut self) -> Result<Token, SyntaxError> {
        let radix = if self.eat("0x") || self.eat("0X") {
            16
        } else if self.eat("0o") {
            8
        } else {
            10
        };
        let digits_start = self.at;
        // Letters are taken too, so that `12ab` is one bad number and not a number and a name.
        self.take_while(is_xid_continue);
        if radix == 10 && self.digit_follows(&['.']) {
            self.at += 1;
            self.take_while(is_xid_continue);
        }
        if radix == 10 && self.text[..self.at].ends_with(['e', 'E']) && self.digit_follows(&['+', '-']) {
            self.at += 1;
            self.take_while(is_xid_continue);
        }

        let written = &self.text[digits_start..self.at];
        let invalid = || {
            self.error(format!("Invalid input '{}': invalid number literal", clip(&self.text[self.start..self.at], 40)))
        };
        if !written.split('_').skip(1).all(|group| group.starts_with(|c: char| c.is_digit(radix))) {
            return Err(invalid());
        }
        let digits = written.replace('_', "");
        if !digits.is_empty() && digits.chars().all(|c| c.is_digit(radix)) {
            if radix == 10 && digits.len() > 1 && digits.starts_with('0') {
                return Err(self.error("An integer cannot begin with 0; an octal one begins with 0o"));
            }
            let magnitude = u64::from_str_radix(&digits, radix);
            return magnitude.map(Token::Magnitude).map_err(|_| integer_too_large(Span::new(self.start, self.at)));
        }
        match digits.parse::<f64>() {
            Ok(value) if radix == 10 && value.is_finite() => Ok(Token::Float(value)),
            Ok(_) if radix == 10 => Err(self.error("floating point number is too large")),
            _ => Err(invalid()),
        }
    }

    fn quoted_name(&mut self) -> Result<String, SyntaxError> {
        let mut name = String::new();
        loop {
            name.push_str(self.take_while(|c| c != '`'));
            if !self.eat("`") {
                return Err(self.error("Unterminated name: expected a closing backtick"));
            }
            if !self.eat("`") {
                return Ok(name);
            }
            name.push('`');
        }
    }

    fn string(&mut self, quote: char) -> Result<String, SyntaxError> {
        self.at += 1;
        let mut value = String::new();
        loop {
            value.push_str(self.take_while(|c| c != quote && c != '\\'));
            if self.rest().is_empty() {
                return Err(self.error("Unterminated string literal: expected a closing quote"));
            }
            if !self.rest().starts_with('\\') {
                self.at += 1;
                return Ok(value);
            }
            value.push(self.escape()?);
        }
    }

    fn escape(&mut self) -> Result<char, SyntaxError> {
        let start = self.at;
        if let Some((character, length)) = leading_escape(self.rest()) {
            self.at += length;
            return Ok(character);
        }
        if self.eat("\\u") {
            let message = "Invalid Unicode escape: expected four hexadecimal digits that name a character";
            return Err(SyntaxError::new(message, Span::new(start, self.at)));
        }
        if self.eat("\\U")
            && let Some(character) = self.hex(8).and_then(char::from_u32)
        {
            return Ok(character);
        }
        self.at = start + 1;
        let character = match self.rest().chars().next() {
            Some(same @ ('\\' | '\'' | '"')) => same,
            Some('b') => '\u{8}',
            Some('f') => '\u{c}',
            Some('n') => '\n',
            Some('r') => '\r',
            Some('t') => '\t',
            // Any other backslash stands for itself, which regular expressions rely on.
            _ => return Ok('\\'),
        };
        self.at += 1;
        Ok(character)
    }

    fn hex(&mut self, length: usize) -> Option<u32> {
        let value = self.rest().get(..length)?.chars().try_fold(0, |value, c| Some(value * 16 + c.to_digit(16)?))?;
        self.at += length;
        Some(value)
    }
}
