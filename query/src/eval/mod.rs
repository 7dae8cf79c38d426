//! Evaluates expressions and aggregates. One-shot queries and views use the same code.

pub mod aggregate;
mod attribute;
mod context;
mod execution;
mod expr;
mod host;
mod membership;
pub(crate) mod tables;
mod timed;

pub(crate) use context::Access;
pub use context::{Context, Host};
pub use execution::{Answer, Counters, Execution, LentRows, MatchOrder, SkippedQuery, ViewRead};
pub(crate) use expr::distinct_join_keys;
pub use expr::unwound;
pub use host::{
    Batcher, CsvRows, Fed, Files, Sink, Source, automatic_view_name, is_automatic_view_name, no_such_view,
    no_such_view_among,
};
