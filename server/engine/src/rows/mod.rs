//! A statement's result.

mod source;
mod summary;
mod timer;

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use retegraph_query::Type;
use retegraph_query::exec::{Cursor, Execution};
use retegraph_query::plan::gra::{Column, Gra};
use retegraph_storage::{
    self as storage, Backup, Code, Entity, Error, Graph, Header, Image, Map, NodeId, Properties, RelationshipId,
    Result, Text, Value,
};

use crate::feeds::{Feeding, Shape};
use crate::procedures::Procedures;
use crate::snapshot::Snapshot;
use crate::times::WriteTimes;
pub use source::Next;
pub(crate) use source::OpenResult;
use source::{Running, Source};
pub use summary::{Notification, Position, StatementKind, Summary};
pub(crate) use timer::OnFinish;
use timer::Timer;

/// The rows of a statement, as an iterator. Nodes and relationships in them are ids, which [`Rows::node`] and
/// [`Rows::relationship`] resolve as of that statement. In a change feed they resolve as of the last row's version,
/// and the iterator blocks while it waits for changes.
pub struct Rows {
    columns: Arc<[Column]>,
    snapshot: Arc<Snapshot>,
    /// Those in the rows that the statement itself deleted.
    deleted: HashMap<RelationshipId, Header>,
    /// Where the elements of a feed's last row are.
    fed_elements: Option<Arc<Graph>>,
    source: OpenResult,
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
        let running = Running { plan, cursor, state, snapshot: snapshot.clone(), procedures, feeding, timer: None };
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
    pub(crate) fn backup(snapshot: Arc<Snapshot>, image: Image) -> Self {
        let backup = Some(Box::new(Backup::new(image)));
        Self::new(
            [Column { name: "bytes".into(), kind: Type::ANY }].into(),
            snapshot,
            Source { backup, ..Source::default() },
        )
    }

    pub(crate) fn remembering_deleted(mut self, deleted: impl Fn(RelationshipId) -> Option<Header>) -> Self {
        let mut remember = |entity, id| {
            if entity == Entity::Relationship
                && let Some(header) = deleted(RelationshipId(id))
            {
                self.deleted.insert(RelationshipId(id), header);
            }
        };
        for row in self.source.0.lock().buffered.iter().flatten() {
            row.iter().for_each(|value| value.for_each_element(&mut remember));
        }
        self
    }

    /// For a streamed result, before its first row. Nothing is called if it fails, or is dropped before its end.
    pub(crate) fn on_finish(self, on_finish: OnFinish) -> Self {
        if let Some(running) = &mut self.source.0.lock().running {
            running.timer = Some(Timer::new(on_finish));
        }
        self
    }

    pub(crate) fn with_notifications(self, notifications: Vec<Notification>) -> Self {
        if !notifications.is_empty() {
            self.source.0.lock().summary.notifications.extend(notifications);
        }
        self
    }

    pub(crate) fn set_times(&self, times: &WriteTimes) {
        self.source.0.lock().summary.times = Some(times.clone());
    }

    pub(crate) fn handle(&self) -> OpenResult {
        OpenResult(self.source.0.clone())
    }

    pub(crate) fn graph(&self) -> &Graph {
        self.fed_elements.as_deref().unwrap_or(&self.snapshot.graph)
    }

    pub(crate) fn relationship_record(&self, id: RelationshipId) -> Option<storage::Relationship> {
        self.graph().relationship(id).or_else(|| {
            let Header { kind, start, end } = *self.deleted.get(&id)?;
            Some(storage::Relationship { kind, start, end, properties: Properties::default() })
        })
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

    /// For after [`Next::Later`]. It returns within a moment, whether or not there is a row.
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
                bytes += self.graph().properties(entity, id).unwrap_or_default().size_in_bytes();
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
            properties: node.properties.to_map(names),
        })
    }

    /// A relationship in the rows. One that the statement deleted has no properties.
    pub fn relationship(&self, id: RelationshipId) -> Option<Relationship> {
        let record = self.relationship_record(id)?;
        let names = self.graph().names();
        let properties = record.properties.to_map(names);
        Some(Relationship { kind: names.text(record.kind), start: record.start, end: record.end, properties })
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
