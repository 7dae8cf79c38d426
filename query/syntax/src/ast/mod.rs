//! The syntax tree: plain data, as written. Clause order, scopes and types are not checked here.
//!
//! A tree returned by the parser is at most [`MAX_DEPTH`](crate::MAX_DEPTH) deep, so it may be walked recursively.

mod account;
mod clause;
mod expr;
mod pattern;
mod statement;

pub use account::*;
pub use clause::*;
pub use expr::*;
pub use pattern::*;
pub use statement::*;

/// A range of byte offsets into the statement's text.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
pub struct Span {
    pub start: usize,
    pub end: usize,
}

impl Span {
    pub fn new(start: usize, end: usize) -> Self {
        Self { start, end }
    }
}

/// A variable, alias, column or schema name, without its backticks.
#[derive(Debug, Clone, PartialEq)]
pub struct Name {
    pub text: String,
    pub span: Span,
}
