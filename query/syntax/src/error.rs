//! A message tied to a place in a statement's text.

use std::fmt;

use crate::ast::Span;

/// How many characters of a long line are shown on each side of the error.
const CONTEXT_CHARS: usize = 100;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SyntaxError {
    pub message: String,
    pub span: Span,
    /// The statement is one of Neo4j's administration commands.
    pub is_administration: bool,
}

impl SyntaxError {
    pub fn new(message: impl Into<String>, span: Span) -> Self {
        Self { message: message.into(), span, is_administration: false }
    }

    pub(crate) fn invalid_input(found: &str, expected: &str, span: Span) -> Self {
        Self::new(format!("Invalid input '{}': expected {expected}", clip(found, 40)), span)
    }

    /// The message as Neo4j lays it out: with its position in characters, the quoted line and a caret.
    pub fn render(&self, text: &str) -> String {
        let start = (0..=self.span.start.min(text.len())).rfind(|&at| text.is_char_boundary(at)).unwrap_or(0);
        let (before, after) = text.split_at(start);
        let left = before.rsplit('\n').next().unwrap_or_default();
        let right = after.split(['\r', '\n']).next().unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        let column = left.chars().count() + 1;
        let offset = before.chars().count();

        let left = match left.char_indices().nth_back(CONTEXT_CHARS) {
            Some((at, hidden)) => format!("...{}", &left[at + hidden.len_utf8()..]),
            None => left.to_string(),
        };
        let right = clip(right, CONTEXT_CHARS);
        let indent: String = left.chars().map(|c| if c == '\t' { c } else { ' ' }).collect();
        format!("{} (line {line}, column {column} (offset: {offset}))\n\"{left}{right}\"\n {indent}^", self.message)
    }
}

impl fmt::Display for SyntaxError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for SyntaxError {}

pub(crate) fn clip(text: &str, max_chars: usize) -> String {
    match text.char_indices().nth(max_chars) {
        Some((at, _)) => format!("{}...", &text[..at]),
        None => text.to_string(),
    }
}
