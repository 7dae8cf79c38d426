//! Plans, as plain data: the three algebras of the paper, their expressions, and the steps that match a pattern.
//! Nothing here reads a graph or evaluates an expression.

pub mod aggregate;
pub mod algebra;
pub mod algorithm;
pub mod expr;
pub mod fra;
pub mod gra;
pub(crate) mod index_order;
pub mod nra;
mod schema;
pub mod steps;
mod timing;
mod tree;

pub use schema::{RowOrder, Schema, Signature};
pub use timing::{Change, Timing, Trend};
pub use tree::PlanTree;
