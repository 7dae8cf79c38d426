//! Cypher semantics, relational plans and one-shot execution.
//!
//! ```text
//! text ──parse──▶ syntax tree ──bind──▶ GRA ──lower──▶ NRA ──flatten──▶ FRA
//!                                        │                              │
//!                                 one-shot execution              the Rete network
//! ```

pub mod aggregate;
pub mod algebra;
mod bind;
pub mod exec;
pub mod expr;
pub mod fra;
pub mod functions;
pub mod gra;
pub mod matcher;
pub mod nra;
mod plan_tree;
pub mod rows;
mod types;

pub use bind::{Purpose, Schema, Signature, bind_query, bind_show, bind_trigger};
pub use plan_tree::PlanTree;
use retegraph_storage::{Code, Error, Reason, Result};
pub use retegraph_syntax::ast;
pub use types::Type;

/// Parses one statement. The error shows the line, the column and a caret.
pub fn parse(text: &str) -> Result<ast::Statement> {
    retegraph_syntax::parse(text)
        .map_err(|error| Error::new(Code::SyntaxError, error.render(text)).because(Reason::InvalidInput))
}
