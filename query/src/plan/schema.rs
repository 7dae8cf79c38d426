//! The views and procedures that a query can name.

use std::sync::Arc;

use retegraph_storage::{Name, Text, Value};

use super::Timing;
use super::gra::{Column, Gra, SortKey};
use crate::budget::Budget;

/// Sort keys whose variables are positions in a row. The pointer is thin because every sorted row holds one.
pub type RowOrder = Arc<Vec<SortKey>>;

/// What a query may refer to besides the graph.
pub trait Schema {
    fn view_columns(&self, name: &str) -> Option<Arc<[Column]>>;
    /// The order of a view's stored rows.
    fn view_order(&self, name: &str) -> RowOrder;
    /// See [`Gra::column_labels`](super::gra::Gra::column_labels).
    fn view_labels(&self, _name: &str) -> Vec<Vec<Name>> {
        Vec::new()
    }
    /// The query of a view that has parameters.
    fn keyed_query(&self, _name: &str) -> Option<Arc<Gra>> {
        None
    }
    /// Present if the view's rows depend on the clock.
    fn view_timing(&self, _name: &str) -> Option<Arc<Timing>> {
        None
    }
    fn procedure(&self, name: &str) -> Option<Arc<Signature>>;
    /// These two are for suggesting a name.
    fn view_names(&self) -> Vec<Text> {
        Vec::new()
    }
    fn procedure_names(&self) -> Vec<Text> {
        Vec::new()
    }
    /// What can stop the compiling of a query.
    fn budget(&self) -> Budget {
        Budget::default()
    }
}

#[derive(Clone, Debug)]
pub struct Signature {
    pub name: Text,
    pub inputs: Vec<Column>,
    /// The values of the last inputs, for a call that leaves them out.
    pub defaults: Vec<Value>,
    pub outputs: Vec<Column>,
    /// How many of the last outputs a SHOW command returns only with YIELD.
    pub hidden_outputs: usize,
    pub writes: bool,
}

impl Signature {
    pub fn new(name: impl Into<Text>, inputs: Vec<Column>, outputs: Vec<Column>) -> Self {
        Self { name: name.into(), inputs, defaults: Vec::new(), outputs, hidden_outputs: 0, writes: false }
    }
}
