//! A statement's result.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use retegraph_query::exec::{Context, Counters, Cursor, Execution};
use retegraph_query::gra::{Column, Gra};
use retegraph_query::{PlanTree, Type};
use retegraph_storage::{
    self as storage, Backup, Code, Entity, Error, Graph, GraphWriter, Map, NodeId, Properties, Read, ReadSet,
    RelationshipId, Result, Text, Value,
};

use crate::feeds::{FeedHost, Feeding, Progress, Shape};
use crate::procedures::Procedures;
use crate::snapshot::{Reader, Snapshot};

/// The rows of a statement, as an iterator. Nodes and relationships in them are ids, which [`Rows::node`] and
/// [`Rows::relationship`] resolve as of that statement. In a change feed they resolve as of the last row's version,
/// and the iterator blocks while it waits for changes.
pub struct Rows {
    columns: Arc<[Column]>,
    snapshot: Arc<Snapshot>,
    /// Those in the rows that the statement itself deleted.
    deleted: HashMap<RelationshipId, storage::Relationship>,
    /// Where the elements of a feed's last row are.
    fed_elements: Option<Arc<Graph>>,
    source: OpenResult,
}

#[derive(PartialEq, Eq)]
pub(crate) enum Next {
    Row,
    /// A feed has no row yet.
    Later,
    End,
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
    /// What a finished query, or a streamed feed, has read.
    reads: Option<ReadSet>,
    /// The commit to which a feed has moved the transaction.
    moved_to: Option<Arc<Snapshot>>,
    failed: bool,
    summary: Summary,
}

struct Running {
    plan: Arc<Gra>,
    cursor: Cursor,
    state: Execution,
    snapshot: Arc<Snapshot>,
    procedures: Arc<Procedures>,
    feeding: Option<Feeding>,
}

impl Running {
    fn streamed_feed(&self) -> Option<&Feeding> {
        self.feeding.as_ref().filter(|feeding| feeding.shape != Shape::Whole)
    }

    fn next(&mut self, row: &mut Vec<Value>, moved_to: &mut Option<Arc<Snapshot>>) -> Result<Next> {
        let Self { plan, cursor, state, snapshot, procedures, feeding } = self;
        let Some(feeding) = feeding else {
            let found = cursor.next(row, &mut Context { host: &mut Reader { snapshot, procedures }, state })?;
            return Ok(if found { Next::Row } else { Next::End });
        };
        loop {
            match feeding.progress(plan, &mut state.budget) {
                Progress::GoOn => {}
                Progress::Wait => return Ok(Next::Later),
                Progress::StartOver(later) => {
                    if let Some(later) = later {
                        if feeding.shape == Shape::Whole {
                            *snapshot = later.clone();
                        }
                        *moved_to = Some(later);
                    }
                    state.restart();
                    *cursor = Cursor::new(plan.clone(), state)?;
                    continue;
                }
            }
            let mut host = FeedHost { reader: Reader { snapshot, procedures }, plan, feeding };
            let found = cursor.next(row, &mut Context { host: &mut host, state });
            if !feeding.has_detour() {
                feeding.pin();
                return Ok(match found? {
                    true => Next::Row,
                    false if feeding.is_waiting => Next::Later,
                    false => Next::End,
                });
            }
        }
    }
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

impl Source {
    fn compute(&mut self, row: &mut Vec<Value>) -> Result<Next> {
        let Some(running) = &mut self.running else { return self.next_of_backup(row) };
        let found = running.next(row, &mut self.moved_to);
        let Running { plan, state, snapshot, .. } = &mut **running;
        if found == Ok(Next::Row) {
            // The client gets to see each element whole.
            if let Some(reads) = &mut state.reads {
                let mut read = |entity, id| {
                    [Read::Header(entity, id), Read::Properties(entity, id)].iter().for_each(|read| reads.insert(read))
                };
                row.iter().for_each(|value| value.for_each_element(&mut read));
            }
        } else if found != Ok(Next::Later) {
            self.summary.plan =
                state.profile.as_ref().map(|profile| plan.physical_tree(&snapshot.graph, Some(profile)));
            self.failed = found.is_err();
            self.stop();
        }
        found
    }

    fn next_of_backup(&mut self, row: &mut Vec<Value>) -> Result<Next> {
        let Some(piece) = self.backup.as_mut().and_then(Iterator::next) else { return Ok(Next::End) };
        *row = vec![Value::Bytes(piece?.into())];
        Ok(Next::Row)
    }

    /// Computes a row before it is asked for. Returns whether there was one.
    fn buffer_next(&mut self) -> bool {
        let mut row = Vec::new();
        let next = self.compute(&mut row).map(|next| (next == Next::Row).then_some(row)).transpose();
        next.map(|next| self.buffered.push_back(next)).is_some()
    }

    fn streamed_feed(&self) -> Option<&Feeding> {
        self.running.as_ref()?.streamed_feed()
    }

    fn feeding(&self) -> Option<&Feeding> {
        self.running.as_ref()?.feeding.as_ref()
    }

    fn stop(&mut self) {
        self.stop_recording();
        self.running = None;
    }

    fn stop_recording(&mut self) {
        if let Some(reads) = self.running.as_mut().and_then(|running| running.state.reads.take()) {
            self.reads = Some(reads);
        }
    }
}

impl OpenResult {
    /// Computes the remaining rows now, so that all the statement's reads are known.
    pub fn read_to_end(&self) {
        let mut source = self.0.lock();
        // A streamed feed has recorded its one read.
        while source.streamed_feed().is_none() && source.buffer_next() {}
    }

    /// Keeps a feed from moving the transaction any more. Returns the commit to which it has moved it.
    pub fn pin(&self) -> Option<Arc<Snapshot>> {
        let mut source = self.0.lock();
        source.running.iter_mut().flat_map(|running| &mut running.feeding).for_each(Feeding::pin);
        source.moved_to.take()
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
        let source = OpenResult(Arc::new(Mutex::new(source)));
        Self { columns, snapshot, deleted: HashMap::default(), fed_elements: None, source }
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
        mut snapshot: Arc<Snapshot>,
        procedures: Arc<Procedures>,
        feeding: Option<Feeding>,
    ) -> Result<Self> {
        let (columns, cursor) = (plan.columns.clone(), Cursor::new(plan.clone(), &state)?);
        let shape = feeding.as_ref().map(|feeding| feeding.shape).filter(|shape| *shape != Shape::Whole);
        if shape == Some(Shape::Endless) && state.profile.is_some() {
            return Err(Error::new(Code::SemanticError, "A subscription has no end, so it cannot be profiled"));
        }
        if shape.is_some() {
            // It may run for weeks, and must not keep an old graph alive.
            snapshot = Arc::new(Snapshot::new(snapshot.version, snapshot.graph.excerpt([])));
        }
        let running = Running { plan, cursor, state, snapshot: snapshot.clone(), procedures, feeding };
        let mut source = Source { running: Some(Box::new(running)), ..Source::default() };
        // A feed starts now, not when its first row is asked for.
        if shape.is_some() {
            if source.buffer_next() {
                source.buffered[0].as_ref().map_err(Error::clone)?;
            }
            // That it has read the feed covers every element in its rows.
            source.stop_recording();
        }
        Ok(Self::new(columns, snapshot, source))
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
            .for_each(|value| value.for_each_element(&mut remember));
        self
    }

    pub(crate) fn handle(&self) -> OpenResult {
        OpenResult(self.source.0.clone())
    }

    pub(crate) fn graph(&self) -> &Graph {
        self.fed_elements.as_deref().unwrap_or(&self.snapshot.graph)
    }

    pub(crate) fn relationship_record(&self, id: RelationshipId) -> Option<&storage::Relationship> {
        self.graph().relationship(id).or_else(|| self.deleted.get(&id))
    }

    /// Puts the next row in `row`, whose allocation it reuses.
    pub(crate) fn poll(&mut self, row: &mut Vec<Value>) -> Result<Next> {
        let mut source = self.source.0.lock();
        let next = match source.buffered.pop_front() {
            Some(next) => next.map(|next| *row = next).map(|()| Next::Row),
            None => source.compute(row),
        };
        if let Some(Running { feeding: Some(feeding), snapshot, .. }) = source.running.as_deref() {
            self.fed_elements = feeding.elements().cloned();
            if !Arc::ptr_eq(snapshot, &self.snapshot) {
                self.snapshot = snapshot.clone();
            }
            // No transaction is left to take it.
            source.moved_to.take_if(|_| Arc::strong_count(&self.source.0) == 1);
        }
        next
    }

    /// Call it after [`Next::Later`]. It returns within a moment, whether or not there is a row.
    pub(crate) fn wait(&self) -> Result<()> {
        let mut source = self.source.0.lock();
        source.feeding().map_or(Ok(()), Feeding::wait).inspect_err(|_| {
            source.failed = true;
            source.stop();
        })
    }

    /// About the size of the largest row that is computed already, with the content of its elements.
    pub(crate) fn largest_row_bytes(&self) -> usize {
        let bytes_of = |value: &Value| {
            let mut bytes = value.size_in_bytes();
            value.for_each_element(&mut |entity, id| {
                let properties = self.graph().content(entity, id).into_iter().flat_map(|content| content.1.iter());
                bytes += properties.map(|(_, value)| value.size_in_bytes()).sum::<usize>();
            });
            bytes
        };
        let source = self.source.0.lock();
        source.buffered.iter().flatten().map(|row| row.iter().map(bytes_of).sum()).max().unwrap_or(0)
    }

    pub(crate) fn reads_feed(&self) -> bool {
        self.source.0.lock().feeding().is_some()
    }

    pub(crate) fn is_endless(&self) -> bool {
        self.source.0.lock().streamed_feed().is_some_and(|feed| feed.shape == Shape::Endless)
    }

    /// As [`Self::poll`], but waits for a feed.
    pub(crate) fn next_into(&mut self, row: &mut Vec<Value>) -> Result<bool> {
        loop {
            match self.poll(row)? {
                Next::Later => self.wait()?,
                next => return Ok(next == Next::Row),
            }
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
            if source.compute(&mut Vec::new())? == Next::Later {
                source.feeding().map_or(Ok(()), Feeding::wait)?;
            }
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
