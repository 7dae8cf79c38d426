//! The graph and every view's rows at one moment. Cloning is O(1).

use std::sync::Arc;

use foldhash::HashMap;
use imbl::OrdMap;
use retegraph_ivm::{Blueprint, ViewStatistics, ViewTables};
use retegraph_query::exec::{Execution, Host};
use retegraph_query::gra::{Column, Gra, Naming};
use retegraph_query::rows::{Row, RowOrder, ViewRows};
use retegraph_query::{Schema, Signature};
use retegraph_storage::{ChangeSet, Code, Error, Graph, Name, Quoted, Read, ReadSet, Result, Text, Value};

use crate::procedures::Procedures;

#[derive(Clone)]
pub struct Snapshot {
    /// The number of the commit that it is, or that it started from.
    pub version: u64,
    pub graph: Graph,
    pub views: OrdMap<Text, Arc<View>>,
    pub tables: ViewTables,
    pub triggers: OrdMap<Text, Arc<Gra>>,
}

/// A compiled view.
pub struct View {
    pub columns: Arc<[Column]>,
    pub order: RowOrder,
    pub labels: Vec<Vec<Name>>,
    /// The views that it reads.
    pub sources: Vec<Text>,
    pub naming: Naming,
    pub blueprint: Arc<Blueprint>,
    /// The same as `blueprint`, but for a cluster view. It tells most closely which changes can reach the view.
    pub local_blueprint: Arc<Blueprint>,
    pub statistics: parking_lot::Mutex<ViewStatistics>,
}

impl View {
    pub fn has_columns_of(&self, other: &Self) -> bool {
        self.columns.iter().map(|column| &column.name).eq(other.columns.iter().map(|column| &column.name))
    }
}

pub fn no_such_view(name: &str) -> Error {
    Error::new(Code::ViewNotFound, format!("There is no view named {}", Quoted(name)))
}

impl Snapshot {
    pub fn new(version: u64, graph: Graph) -> Self {
        Self { version, graph, views: OrdMap::new(), tables: ViewTables::new(), triggers: OrdMap::new() }
    }

    pub fn view_rows(&self, name: &str) -> Result<ViewRows> {
        self.tables.get(name).cloned().ok_or_else(|| no_such_view(name))
    }

    /// Why the view has no rows for now, if it is being rebuilt or reads one that is.
    pub fn outage(&self, view: &str) -> Option<&Error> {
        self.tables.get(view)?.outage()
    }

    /// What each worker holds of the view, or why it is being rebuilt.
    pub fn worker_bytes(&self, view: &str) -> Result<Vec<(Text, u64)>> {
        self.outage(view).map_or_else(|| self.views[view].blueprint.remote_status(), |outage| Err(outage.clone()))
    }

    /// The net change of a view that has the same columns in both snapshots, in its order. Columns that only serve
    /// the order are left out, so a row that has merely moved is no change.
    pub fn view_changes_since(&self, earlier: &Self, name: &str) -> Vec<(Row, i64)> {
        let (old, new) = (&earlier.tables[name], &self.tables[name]);
        if new.is_same(old) {
            return Vec::new();
        }
        let (view, mut changes, mut positions) = (&self.views[name], Vec::new(), HashMap::<Row, usize>::default());
        let mut add = |row: &[Value], diff: i64| {
            let row = Row::from(&row[..view.columns.len()]);
            let position = *positions.entry(row.clone()).or_insert_with(|| {
                changes.push((row, 0));
                changes.len() - 1
            });
            changes[position].1 += diff;
        };
        if Arc::ptr_eq(view, &earlier.views[name]) {
            new.rows_changed_since(old, add);
        } else {
            old.rows().for_each(|(row, count)| add(row, -count));
            new.rows().for_each(|(row, count)| add(row, count));
        }
        changes.retain(|(_, diff)| *diff != 0);
        changes
    }

    /// Whether everything in `reads` has the same answer in `newer`.
    pub fn agrees_with(&self, newer: &Self, reads: &ReadSet) -> bool {
        if reads.is_empty() {
            return true;
        }
        let (changes, mut agrees) = (ChangeSet::between(&self.graph, &newer.graph), true);
        let mut spoil = |read: &Read| agrees = agrees && !reads.contains(read);
        changes.spoiled_reads(&mut spoil);
        if !Arc::ptr_eq(self.graph.catalog(), newer.graph.catalog()) {
            spoil(&Read::Everything);
        }
        for (name, rows) in &self.tables {
            let same_view = newer.views.get(name).is_some_and(|view| Arc::ptr_eq(view, &self.views[name]));
            if !same_view || !newer.tables[name].is_same(rows) {
                spoil(&Read::View(name));
                spoil(&Read::Feed(name));
            } else if reads.contains(&Read::Feed(name)) && self.holds_changed_element(name, &changes) {
                spoil(&Read::Feed(name));
            }
        }
        agrees
    }

    fn holds_changed_element(&self, view: &str, changes: &ChangeSet) -> bool {
        let width = self.views[view].columns.len();
        let mut values = self.tables[view].rows().flat_map(|(row, _)| &row[..width]);
        values.any(|value| {
            let mut is_changed = false;
            value.for_each_element(&mut |entity, id| is_changed |= changes.contains(entity, id));
            is_changed
        })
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

    fn view_labels(&self, name: &str) -> Vec<Vec<Name>> {
        self.snapshot.views.get(name).map(|view| view.labels.clone()).unwrap_or_default()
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

    fn call(&mut self, procedure: &str, arguments: &[Value], state: &mut Execution) -> Result<Vec<Vec<Value>>> {
        self.procedures.call(procedure, arguments, self.snapshot, state)
    }
}
