//! Works out how a view has changed for a client, which sees its nodes and relationships whole.
//!
//! The trap: a stored row holds only an element's id, so the row stays the same when a label or property changes.
//! The watcher therefore knows which rows hold each element, and replaces those.

use std::sync::Arc;

use foldhash::HashMap;
use retegraph_query::exec::Budget;
use retegraph_query::plan::gra::Column;
use retegraph_query::rows::{Row, ViewRows};
use retegraph_storage::{
    ChangeSet, Code, Entity, Error, Graph, Map, NodeId, Quoted, RelationshipId, Result, Text, Value,
};

use super::log::Entry;
use crate::snapshot::Snapshot;

/// Estimates for what an entry takes besides its values.
const ENTRY_BYTES: usize = 128;
const COLUMN_BYTES: usize = 48;
const EXCERPT_BYTES: usize = 2048;
const ELEMENT_BYTES: usize = 512;

pub struct Watcher {
    pub view: Text,
    /// The last commit at which the view could be read.
    pub seen: Arc<Snapshot>,
    /// Each row once for each of its elements, with that element in front.
    holders: ViewRows,
}

pub fn as_map(columns: &[Column], row: &[Value]) -> Value {
    columns.iter().zip(row).map(|(column, value)| (column.name.clone(), value.clone())).collect::<Map>().into()
}

fn element(entity: Entity, id: u32) -> Value {
    if entity == Entity::Node { NodeId(id).into() } else { RelationshipId(id).into() }
}

impl Watcher {
    pub fn new(view: Text, seen: Arc<Snapshot>, budget: &mut Budget) -> Result<Self> {
        let rows = seen.view_rows(&view)?;
        rows.check()?;
        let width = seen.views[&view].plan.columns.len();
        let mut watcher = Self { view, seen, holders: ViewRows::new(width + 1, Arc::default()) };
        for (row, count) in rows.rows() {
            budget.spend(2)?;
            watcher.note(&row[..width], count);
        }
        Ok(watcher)
    }

    fn note(&mut self, row: &[Value], diff: i64) {
        let mut elements = Vec::new();
        row.iter().for_each(|value| value.for_each_element(&mut |entity, id| elements.push(element(entity, id))));
        elements.sort_unstable();
        elements.dedup();
        elements.into_iter().for_each(|element| self.holders.add(&[&[element], row].concat(), diff));
    }

    /// Why the feed cannot go on to this commit or any later one.
    pub fn end_at(&self, snapshot: &Snapshot) -> Option<Error> {
        let (name, version) = (Quoted(&self.view), snapshot.version);
        match snapshot.views.get(&self.view) {
            None => Some(Error::new(Code::ViewNotFound, format!("The view {name} was dropped at version {version}"))),
            Some(view) if view.has_columns_of(&self.seen.views[&self.view]) => None,
            Some(_) => Some(Error::new(
                Code::CursorTooOld,
                format!("The view {name} got other columns at version {version}. Start again with `since` null"),
            )),
        }
    }

    /// Moves on to a commit that does not end the feed. Stays behind, and fails, if the view cannot be read there.
    /// `changes` are those since `self.seen`.
    pub fn advance<'c>(
        &mut self,
        snapshot: &Arc<Snapshot>,
        changes: impl FnOnce() -> &'c ChangeSet<'c>,
    ) -> Result<Option<Entry>> {
        snapshot.tables[&self.view].check()?;
        let net = snapshot.view_changes_since(&self.seen, &self.view);
        let mut replaced = if self.holders.count() == 0 { HashMap::default() } else { self.holding(changes()) };
        let mut sides: [Vec<(Row, i64)>; 2] = Default::default();
        for (row, diff) in net {
            self.note(&row, diff);
            let (before, after) = replaced.remove(&row).map_or((diff.min(0), diff.max(0)), |old| (-old, old + diff));
            sides[0].extend((before != 0).then(|| (row.clone(), before)));
            sides[1].extend((after != 0).then_some((row, after)));
        }
        let mut replaced: Vec<(Row, i64)> = replaced.into_iter().collect();
        replaced.sort_unstable();
        sides[0].extend(replaced.iter().map(|(row, count)| (row.clone(), -count)));
        sides[1].extend(replaced);
        let before = std::mem::replace(&mut self.seen, snapshot.clone());
        Ok(sides.iter().any(|rows| !rows.is_empty()).then(|| self.entry(&before.graph, sides)))
    }

    /// The rows that hold a changed element, with their counts.
    fn holding(&self, changes: &ChangeSet) -> HashMap<Row, i64> {
        let nodes = changes.nodes.iter().map(|id| Value::from(*id));
        let mut rows = HashMap::default();
        for element in nodes.chain(changes.relationships.iter().map(|id| Value::from(*id))) {
            let holders =
                self.holders.rows_from(&|entry| entry.get(0) < element).take_while(|(row, _)| row[0] == element);
            rows.extend(holders.map(|(row, count)| (row[1..].into(), count)));
        }
        rows
    }

    fn entry(&self, before: &Graph, [removed, added]: [Vec<(Row, i64)>; 2]) -> Entry {
        let mut bytes = ENTRY_BYTES;
        let elements = [(before, &removed), (&self.seen.graph, &added)].map(|(graph, rows)| {
            let (values, mut element_bytes) = (rows.iter().flat_map(|(row, _)| row.iter()), 0);
            for value in values.clone() {
                bytes += COLUMN_BYTES + value.size_in_bytes();
                value.for_each_element(&mut |entity, id| {
                    element_bytes += ELEMENT_BYTES + graph.properties(entity, id).unwrap_or_default().size_in_bytes();
                });
            }
            (element_bytes > 0).then(|| {
                bytes += EXCERPT_BYTES + element_bytes;
                Arc::new(graph.excerpt(values))
            })
        });
        let columns = &self.seen.views[&self.view].plan.columns;
        let rows = removed.iter().chain(&added).map(|(row, diff)| (as_map(columns, row), *diff)).collect();
        Entry { version: self.seen.version, rows, elements, bytes }
    }
}
