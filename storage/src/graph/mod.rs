//! The in-memory image of the graph, which every query and view reads.
//!
//! Nodes and relationships lie in chunks of 64 ids, by column, and each node's links in `adjacency`. Both hang in
//! copy-on-write tables. A single element is read through `access`, whose answers are values. A batch reads whole chunks.

mod access;
mod adjacency;
mod bits;
mod chunk;
mod column;
mod compare;
mod edit;
mod element;
mod excerpt;
mod floats;
mod id_set;
mod ids;
mod index;
mod leases;
mod linker;
mod loader;
mod packed;
mod rules;
#[cfg(test)]
mod tests;
mod touches;
mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use adjacency::Adjacencies;
pub use adjacency::{Adjacency, Direction, Lane, Link, Run};
use chunk::RelationshipChunk;
pub use chunk::{CHUNK_IDS, Chunk, Ends, place, slots};
pub use column::{Column, Kind};
pub(crate) use element::last_values;
pub use element::{Header, Labels, Node, Properties, Relationship};
pub use floats::Floats;
pub use id_set::IdSet;
pub(crate) use ids::IdHistory;
use ids::{Ids, Issued};
pub use index::Index;
pub use leases::Leases;
pub(crate) use loader::GraphLoader;
use rules::{Constraints, Indexes};
pub(crate) use touches::Touch;
pub use touches::Touches;
pub use writer::{GraphWriter, Mark, PropertyEdit};

use crate::table::Table;
use crate::{Catalog, Entity, Moment, Names, NodeId, Result, Token};

/// What each takes in memory, roughly.
const INDEX_ENTRY_BYTES: usize = 32;
const DEFINITION_BYTES: usize = 256;

/// By the number of the chunk.
type Chunks<C> = Table<Option<triomphe::Arc<C>>, 16>;

/// Told of the units of work in a long job, and stops the job by failing.
pub type Spend<'a> = &'a mut dyn FnMut(usize) -> Result<()>;

/// An immutable snapshot. Cloning is O(1).
#[derive(Clone, Default)]
pub struct Graph {
    names: Arc<Names>,
    nodes: Chunks<Chunk>,
    relationships: Chunks<RelationshipChunk>,
    adjacencies: Adjacencies,
    /// By entity.
    ids: [Arc<Ids>; 2],
    issued: Arc<Issued>,
    /// By entity.
    indexes: [Indexes; 2],
    constraints: Arc<Constraints>,
    catalog: Arc<Catalog>,
    statistics_epoch: u64,
    element_bytes: usize,
    index_entries: usize,
    element_writes: u64,
    time: Moment,
}

impl Graph {
    pub fn names(&self) -> &Names {
        &self.names
    }

    /// The name stays only if this graph is committed.
    pub fn intern(&mut self, text: &str) -> Result<Token> {
        match self.names.find(text) {
            Some(token) => Ok(token),
            None => self.names_mut().intern(text),
        }
    }

    pub(crate) fn names_mut(&mut self) -> &mut Names {
        Arc::make_mut(&mut self.names)
    }

    /// An estimate of the memory that the elements take, indexes aside. It takes O(1).
    pub fn element_bytes(&self) -> usize {
        self.element_bytes
    }

    /// An estimate of the memory that the whole graph takes. It takes O(1).
    pub fn size_in_bytes(&self) -> usize {
        self.element_bytes
            + self.names.size_in_bytes()
            + INDEX_ENTRY_BYTES * self.index_entries
            + DEFINITION_BYTES * self.catalog.definition_count()
    }

    /// Grows with each write to a node or a relationship.
    pub fn element_writes(&self) -> u64 {
        self.element_writes
    }

    pub(crate) fn set_element_writes(&mut self, writes: u64) {
        self.element_writes = writes;
    }

    /// The time for which the views have their rows. It is [`Moment::UNSET`] while none reads the clock.
    pub fn time(&self) -> Moment {
        self.time
    }

    /// The same elements at another time.
    pub fn at(&self, time: Moment) -> Self {
        Self { time, ..self.clone() }
    }

    /// For something in the catalog to hold, which must not hold the catalog in turn.
    pub fn without_catalog(&self) -> Self {
        let (indexes, constraints) = Default::default();
        Self { catalog: Arc::default(), indexes, constraints, index_entries: 0, ..self.clone() }
    }

    pub(crate) fn set_time(&mut self, time: Moment) {
        self.time = time;
    }

    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    #[inline]
    pub fn chunk(&self, entity: Entity, number: u32) -> Option<&Chunk> {
        match entity {
            Entity::Node => self.nodes.get(number)?.as_deref(),
            Entity::Relationship => Some(&self.relationships.get(number)?.as_ref()?.chunk),
        }
    }

    /// Those of a chunk of relationships. A slot without one holds any ends.
    #[inline]
    pub fn ends(&self, number: u32) -> Option<&Ends> {
        Some(&self.relationships.get(number)?.as_ref()?.ends)
    }

    /// No element has this id, or a greater one.
    pub fn id_bound(&self, entity: Entity) -> u32 {
        self.ids[entity as usize].next_fresh
    }

    #[inline]
    pub fn adjacency(&self, id: NodeId) -> Adjacency<'_> {
        self.adjacencies.of(id)
    }

    /// For many nodes that lie anywhere in memory, this is much quicker than asking for each.
    pub fn adjacencies(&self, nodes: &[u32]) -> Vec<Adjacency<'_>> {
        self.adjacencies.of_all(nodes)
    }

    #[inline]
    pub fn all(&self, entity: Entity) -> IdSet<'_> {
        IdSet { graph: self, entity, label: None, members: &self.ids[entity as usize].all }
    }

    /// The nodes with a label or the relationships of a type, if there are any.
    #[inline]
    pub fn labelled(&self, entity: Entity, label: Token) -> Option<IdSet<'_>> {
        let members = self.ids[entity as usize].labelled.get(label.0).filter(|members| members.len > 0)?;
        Some(IdSet { graph: self, entity, label: Some(label), members })
    }

    /// The labels or types that some element has.
    pub fn labels_in_use(&self, entity: Entity) -> impl Iterator<Item = Token> {
        let sets = &self.ids[entity as usize].labelled;
        std::iter::successors(sets.next(0), |(token, _)| sets.next(token + 1)).map(|(token, _)| Token(token))
    }

    /// Changes when a count has doubled or halved, or the indexes have changed: time to plan again.
    pub fn statistics_epoch(&self) -> u64 {
        self.statistics_epoch
    }

    pub(crate) fn is_of_database_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.issued, &other.issued)
    }

    /// It takes O(1), and may say no of two graphs that are equal.
    pub fn is_clone_of(&self, other: &Self) -> bool {
        self.has_rows_of(other) && Arc::ptr_eq(&self.names, &other.names) && Arc::ptr_eq(&self.catalog, &other.catalog)
    }

    /// Whether every view has the same rows on both. It takes O(1), and may say no in vain.
    pub fn has_rows_of(&self, other: &Self) -> bool {
        self.shares_elements_with(other) && self.time == other.time
    }

    /// Whether the two are clones, as far as nodes and relationships go. It takes O(1).
    pub fn shares_elements_with(&self, other: &Self) -> bool {
        self.nodes.is_shared_with(&other.nodes) && self.relationships.is_shared_with(&other.relationships)
    }

    fn start_statistics_epoch(&mut self) {
        // Shared by all snapshots, so that an epoch that was rolled back never comes again.
        static EPOCHS: AtomicU64 = AtomicU64::new(1);
        self.statistics_epoch = EPOCHS.fetch_add(1, Ordering::Relaxed);
    }
}
