//! A statement's result.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use retegraph_query::exec::{Context, Counters, Cursor, Execution};
use retegraph_query::gra::{Column, Gra};
use retegraph_query::{PlanTree, Type};
use retegraph_storage::{
    self as storage, Backup, Entity, Graph, GraphWriter, Map, NodeId, Properties, Read, ReadSet, RelationshipId,
    Result, Text, Value,
};

use crate::procedures::Procedures;
use crate::snapshot::{Reader, Snapshot};

/// The rows of a statement, as an iterator. Nodes and relationships in them are ids, which [`Rows::node`] and
/// [`Rows::relationship`] resolve as of that statement.
pub struct Rows {
    columns: Arc<[Column]>,
    snapshot: Arc<Snapshot>,
    /// Those in the rows that the statement itself deleted.
    deleted: HashMap<RelationshipId, storage::Relationship>,
    source: OpenResult,
}

#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    pub kind: StatementKind,
    pub counters: Counters,
    /// Under EXPLAIN and PROFILE.
    pub plan: Option<PlanTree>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StatementKind {
    #[default]
    Read,
    Write,
    ReadWrite,
    Schema,
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Node {
    pub labels: Vec<Text>,
    pub properties: Map,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Relationship {
    pub kind: Text,
    pub start: NodeId,
    pub end: NodeId,
    pub properties: Map,
}

/// The part of a result that its transaction keeps an eye on.
pub(crate) struct OpenResult(Arc<Mutex<Source>>);

#[derive(Default)]
struct Source {
    /// Rows computed ahead. They come before those of `running`.
    buffered: VecDeque<Result<Vec<Value>>>,
    running: Option<Box<Running>>,
    /// In place of a query.
    backup: Option<Box<Backup>>,
    /// What a finished query has read.
    reads: Option<ReadSet>,
    failed: bool,
    summary: Summary,
}

struct Running {
    plan: Arc<Gra>,
    cursor: Cursor,
    state: Execution,
    snapshot: Arc<Snapshot>,
    procedures: Arc<Procedures>,
}

impl StatementKind {
    pub(crate) fn of(plan: &Gra) -> Self {
        match (plan.writes, plan.columns.is_empty()) {
            (false, _) => Self::Read,
            (true, true) => Self::Write,
            (true, false) => Self::ReadWrite,
        }
    }
}

fn for_each_element(value: &Value, visit: &mut impl FnMut(Entity, u32)) {
    match value {
        Value::Node(id) => visit(Entity::Node, id.0),
        Value::Relationship(id) => visit(Entity::Relationship, id.0),
        Value::List(list) => list.iter().for_each(|item| for_each_element(item, visit)),
        Value::Map(map) => map.iter().for_each(|entry| for_each_element(&entry.1, visit)),
        Value::Path(path) => {
            path.nodes.iter().for_each(|id| visit(Entity::Node, id.0));
            path.relationships.iter().for_each(|id| visit(Entity::Relationship, id.0));
        }
        _ => {}
    }
}

impl Source {
    fn compute(&mut self, row: &mut Vec<Value>) -> Result<bool> {
        let Some(running) = &mut self.running else { return self.next_of_backup(row) };
        let Running { plan, cursor, state, snapshot, procedures } = &mut **running;
        let found = cursor.next(row, &mut Context { host: &mut Reader { snapshot, procedures }, state });
        if found == Ok(true) {
            // The client gets to see each element whole.
            if let Some(reads) = &mut state.reads {
                let mut read = |entity, id| {
                    [Read::Header(entity, id), Read::Properties(entity, id)].iter().for_each(|read| reads.insert(read))
                };
                row.iter().for_each(|value| for_each_element(value, &mut read));
            }
        } else {
            self.summary.plan =
                state.profile.as_ref().map(|profile| plan.physical_tree(&snapshot.graph, Some(profile)));
            self.failed = found.is_err();
            self.stop();
        }
        found
    }

    fn next_of_backup(&mut self, row: &mut Vec<Value>) -> Result<bool> {
        let Some(piece) = self.backup.as_mut().and_then(Iterator::next) else { return Ok(false) };
        *row = vec![Value::Bytes(piece?.into())];
        Ok(true)
    }

    fn stop(&mut self) {
        if let Some(running) = self.running.take() {
            self.reads = running.state.reads;
        }
    }
}

impl OpenResult {
    /// Computes the remaining rows now, so that all the statement's reads are known.
    pub fn read_to_end(&self) {
        let (mut source, mut row) = (self.0.lock(), Vec::new());
        while let Some(next) = source.compute(&mut row).map(|found| found.then(|| std::mem::take(&mut row))).transpose()
        {
            source.buffered.push_back(next);
        }
    }

    /// Hands over the reads and the fate of a result that is finished or dropped. Returns whether it is still open.
    pub fn report(&self, reads: &mut ReadSet, failed: &mut bool) -> bool {
        let mut source = self.0.lock();
        if Arc::strong_count(&self.0) == 1 {
            source.stop();
        }
        source.reads.take().into_iter().for_each(|own| reads.absorb(own));
        *failed |= source.failed;
        source.running.is_some()
    }
}

impl Rows {
    fn new(columns: Arc<[Column]>, snapshot: Arc<Snapshot>, source: Source) -> Self {
        Self { columns, snapshot, deleted: HashMap::default(), source: OpenResult(Arc::new(Mutex::new(source))) }
    }

    pub(crate) fn computed(
        columns: Arc<[Column]>,
        rows: Vec<Vec<Value>>,
        snapshot: Arc<Snapshot>,
        summary: Summary,
    ) -> Self {
        Self::new(
            columns,
            snapshot,
            Source { buffered: rows.into_iter().map(Ok).collect(), summary, ..Source::default() },
        )
    }

    pub(crate) fn streamed(
        plan: Arc<Gra>,
        state: Execution,
        snapshot: Arc<Snapshot>,
        procedures: Arc<Procedures>,
    ) -> Result<Self> {
        let (columns, cursor) = (plan.columns.clone(), Cursor::new(plan.clone(), &state)?);
        let running = Running { plan, cursor, state, snapshot: snapshot.clone(), procedures };
        Ok(Self::new(columns, snapshot, Source { running: Some(Box::new(running)), ..Source::default() }))
    }

    /// The pieces of a backup file, one in each row.
    pub(crate) fn backup(snapshot: Arc<Snapshot>) -> Self {
        let backup = Some(Box::new(Backup::new(snapshot.version, snapshot.graph.clone())));
        Self::new(
            [Column { name: "bytes".into(), kind: Type::ANY }].into(),
            snapshot,
            Source { backup, ..Source::default() },
        )
    }

    pub(crate) fn remembering_deleted(mut self, graph: &GraphWriter) -> Self {
        let mut remember = |entity, id| {
            let deleted = graph.deleted_relationship(RelationshipId(id)).filter(|_| entity == Entity::Relationship);
            self.deleted.extend(deleted.map(|record| (RelationshipId(id), record.clone())));
        };
        self.source
            .0
            .lock()
            .buffered
            .iter()
            .flatten()
            .flatten()
            .for_each(|value| for_each_element(value, &mut remember));
        self
    }

    pub(crate) fn handle(&self) -> OpenResult {
        OpenResult(self.source.0.clone())
    }

    pub(crate) fn graph(&self) -> &Graph {
        &self.snapshot.graph
    }

    pub(crate) fn relationship_record(&self, id: RelationshipId) -> Option<&storage::Relationship> {
        self.graph().relationship(id).or_else(|| self.deleted.get(&id))
    }

    /// Puts the next row in `row`, whose allocation it reuses.
    pub(crate) fn next_into(&mut self, row: &mut Vec<Value>) -> Result<bool> {
        let mut source = self.source.0.lock();
        match source.buffered.pop_front() {
            Some(next) => next.map(|next| *row = next).map(|()| true),
            None => source.compute(row),
        }
    }

    pub fn columns(&self) -> impl ExactSizeIterator<Item = &str> {
        self.columns.iter().map(|column| column.name.as_str())
    }

    /// A node in the rows. One that the statement deleted has no labels and no properties.
    pub fn node(&self, id: NodeId) -> Node {
        let names = self.graph().names();
        self.graph().node(id).map_or_else(Node::default, |node| Node {
            labels: node.labels.iter().map(|label| names.text(*label)).collect(),
            properties: self.map_of(&node.properties),
        })
    }

    /// A relationship in the rows. One that the statement deleted has no properties.
    pub fn relationship(&self, id: RelationshipId) -> Option<Relationship> {
        let record = self.relationship_record(id)?;
        let (kind, properties) = (self.graph().names().text(record.kind), self.map_of(&record.properties));
        Some(Relationship { kind, start: record.start, end: record.end, properties })
    }

    fn map_of(&self, properties: &Properties) -> Map {
        properties.iter().map(|(key, value)| (self.graph().names().text(key), value.clone())).collect()
    }

    /// Drops the rows that are left. Under PROFILE they are still computed, to be counted.
    pub fn finish(self) -> Result<Summary> {
        let mut source = self.source.0.lock();
        while source.running.as_ref().is_some_and(|running| running.state.profile.is_some()) {
            source.compute(&mut Vec::new())?;
        }
        source.stop();
        Ok(std::mem::take(&mut source.summary))
    }
}

impl Iterator for Rows {
    type Item = Result<Vec<Value>>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut row = Vec::new();
        self.next_into(&mut row).map(|found| found.then_some(row)).transpose()
    }
}
