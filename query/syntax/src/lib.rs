//! The Cypher lexer, grammar and syntax tree.

pub mod ast;
mod error;

pub use ast::Span;
pub use error::SyntaxError;

/// The deepest nesting that a parsed statement may have.
pub const MAX_DEPTH: usize = 250;
