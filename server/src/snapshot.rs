//! The graph and every view's rows at one moment. Cloning is O(1).

use std::sync::Arc;

use imbl::OrdMap;
use retegraph_ivm::{Blueprint, ViewStatistics, ViewTables};
use retegraph_query::exec::Host;
use retegraph_query::gra::Column;
use retegraph_query::rows::{RowOrder, ViewRows};
use retegraph_query::{Schema, Signature};
use retegraph_storage::{ChangeSet, Code, Error, Graph, Quoted, Read, ReadSet, Result, Text, Value};

use crate::procedures::Procedures;

#[derive(Clone)]
pub struct Snapshot {
    /// The number of the commit that it is, or that it started from.
    pub version: u64,
    pub graph: Graph,
    pub views: OrdMap<Text, Arc<View>>,
    pub tables: ViewTables,
}

/// A compiled view.
pub struct View {
    pub columns: Arc<[Column]>,
    pub order: RowOrder,
    /// The views that it reads.
    pub sources: Vec<Text>,
    pub blueprint: Arc<Blueprint>,
    pub statistics: parking_lot::Mutex<ViewStatistics>,
}

pub fn no_such_view(name: &str) -> Error {
    Error::new(Code::ViewNotFound, format!("There is no view named {}", Quoted(name)))
}

impl Snapshot {
    pub fn new(version: u64, graph: Graph) -> Self {
        Self { version, graph, views: OrdMap::new(), tables: ViewTables::new() }
    }

    pub fn view_rows(&self, name: &str) -> Result<ViewRows> {
        self.tables.get(name).cloned().ok_or_else(|| no_such_view(name))
    }

    /// Whether everything in `reads` has the same answer in `newer`.
    pub fn agrees_with(&self, newer: &Self, reads: &ReadSet) -> bool {
        if reads.is_empty() {
            return true;
        }
        let mut agrees = true;
        let mut spoil = |read: &Read| agrees = agrees && !reads.contains(read);
        ChangeSet::between(&self.graph, &newer.graph).spoiled_reads(&mut spoil);
        if !Arc::ptr_eq(self.graph.catalog(), newer.graph.catalog()) {
            spoil(&Read::Everything);
        }
        for (name, rows) in &self.tables {
            let same_view = newer.views.get(name).is_some_and(|view| Arc::ptr_eq(view, &self.views[name]));
            if !same_view || !newer.tables[name].is_same(rows) {
                spoil(&Read::View(name));
            }
        }
        agrees
    }
}

/// A snapshot as a query sees it.
pub struct Reader<'a> {
    pub snapshot: &'a Snapshot,
    pub procedures: &'a Procedures,
}

impl Schema for Reader<'_> {
    fn view_columns(&self, name: &str) -> Option<Arc<[Column]>> {
        self.snapshot.views.get(name).map(|view| view.columns.clone())
    }

    fn view_order(&self, name: &str) -> RowOrder {
        self.snapshot.views.get(name).map(|view| view.order.clone()).unwrap_or_default()
    }

    fn procedure(&self, name: &str) -> Option<Arc<Signature>> {
        self.procedures.signature(name)
    }
}

impl Host for Reader<'_> {
    fn graph(&self) -> &Graph {
        &self.snapshot.graph
    }

    fn view(&mut self, name: &str) -> Result<ViewRows> {
        self.snapshot.view_rows(name)
    }

    fn call(&mut self, procedure: &str, arguments: &[Value]) -> Result<Vec<Vec<Value>>> {
        self.procedures.call(procedure, arguments, self.snapshot)
    }
}
