//! Cypher semantics, relational plans and one-shot execution.
//!
//! ```text
//! text ──parse──▶ syntax tree ──bind──▶ GRA ──lower──▶ NRA ──flatten──▶ FRA
//!                                        │                              │
//!                                 one-shot execution              the Rete network
//! ```
//!
//! Each module uses only those before it: `functions`, `plan`, `algorithms`, `eval`, `matcher`, `exec`, `timing`, `bind`,
//! `rewrite`.

pub mod algorithms;
mod bind;
mod budget;
pub mod eval;
pub mod exec;
mod explain;
pub mod functions;
pub mod matcher;
pub mod plan;
pub mod rewrite;
pub mod rows;
mod spelling;
mod timing;
mod types;

pub use bind::{
    Purpose, Remark, Remarks, bind_constant, bind_query, bind_show, bind_statement, bind_trigger, declarations,
    lower_keyed_view, lower_view, remarks_on_view,
};
pub use plan::{PlanTree, Schema, Signature};
use retegraph_storage::{Code, Error, Reason, Result};
pub use retegraph_syntax::{ast, before_password};
pub use timing::timing_of;
pub use types::Type;

/// Parses one statement. The error shows the line, the column and a caret.
pub fn parse(text: &str) -> Result<ast::Statement> {
    retegraph_syntax::parse(text).map_err(|error| match error.is_administration {
        true => Error::new(Code::UnsupportedAdministrationCommand, error.render(text)),
        false => Error::new(Code::SyntaxError, error.render(text)).because(Reason::InvalidInput),
    })
}

/// The statements of a script.
pub fn split_script(text: &str) -> Result<Vec<&str>> {
    retegraph_syntax::split_script(text)
        .map_err(|error| Error::new(Code::SyntaxError, error.render(text)).because(Reason::InvalidInput))
}
