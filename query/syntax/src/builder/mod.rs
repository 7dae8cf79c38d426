//! The grammar's actions, and the limit on the tree's depth.
//!
//! The depth is checked as each node is built, because even dropping a tree that is too deep would overflow the
//! stack. Nodes do not store it: an LR parser builds bottom-up and left to right, so a new node's children are
//! exactly the finished nodes that start at or after it.

mod account;
mod clause;
mod expr;
mod pattern;
mod schema;

pub use account::*;
pub use clause::*;
pub use expr::*;
pub use pattern::*;
pub use schema::*;

use crate::MAX_DEPTH;
use crate::ast::{Deprecated, Span};
use crate::error::SyntaxError;
use crate::lexer::Lexeme;

type Result<T> = std::result::Result<T, SyntaxError>;

pub struct Builder<'t> {
    text: &'t str,
    token_ends: Vec<usize>,
    /// The start and depth of each finished node that has no parent yet, in text order.
    roots: Vec<(usize, usize)>,
    pub deprecations: Vec<(Deprecated, Span)>,
}

impl<'t> Builder<'t> {
    pub fn new(text: &'t str, lexemes: &[Lexeme]) -> Self {
        let token_ends = lexemes.iter().map(|lexeme| lexeme.span.end).collect();
        Self { text, token_ends, roots: Vec::new(), deprecations: Vec::new() }
    }

    pub fn deprecate(&mut self, form: Deprecated, span: Span) {
        if self.deprecations.iter().all(|(noted, _)| *noted != form) {
            self.deprecations.push((form, span));
        }
    }

    /// The span of a rule. One whose last part is absent reaches to the next token, so it is cut back.
    pub fn span(&self, start: usize, end: usize) -> Span {
        let within = self.token_ends.partition_point(|&token_end| token_end <= end);
        Span::new(start, self.token_ends[..within].last().copied().unwrap_or(end))
    }

    /// Counts `node` as one level above all that was built since `start`.
    pub fn nest<T>(&mut self, start: usize, node: T, end: usize) -> Result<T> {
        let mut depth = 1;
        while let Some((_, below)) = self.roots.pop_if(|(child_start, _)| *child_start >= start) {
            depth = depth.max(below + 1);
        }
        if depth > MAX_DEPTH {
            let message = format!(
                "The statement is nested too deeply: the limit is {MAX_DEPTH} levels, and each operator in a chain \
                 such as a + b + c is one"
            );
            return Err(SyntaxError::new(message, Span::new(start, end)));
        }
        self.roots.push((start, depth));
        Ok(node)
    }
}

pub fn push<T>(mut items: Vec<T>, item: T) -> Vec<T> {
    items.push(item);
    items
}
