//! The in-memory image of the graph, which every query and view reads.
//!
//! Its records stay inside this crate. The accessors in `access` return values, so the layout can change behind them.

mod access;
mod adjacency;
mod element;
mod id_set;
mod ids;
mod index;
mod loader;
mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub use adjacency::{Adjacency, Direction, Lane, Link};
pub use element::{Header, Labels, Node, Properties, Relationship};
pub use id_set::IdSet;
pub(crate) use ids::IdHistory;
use ids::{Ids, Issued};
pub use index::Index;
pub(crate) use loader::GraphLoader;
pub use writer::{GraphWriter, PropertyEdit};

use crate::table::Table;
use crate::{Catalog, Entity, IndexKind, Names, NodeId, RelationshipId, Result, Token, Value};

/// What each takes in memory, roughly.
const ELEMENT_BYTES: usize = 64;
const KEY_BYTES: usize = 8;
const INDEX_ENTRY_BYTES: usize = 32;
const DEFINITION_BYTES: usize = 256;

/// Told of the units of work in a long job, and stops the job by failing.
pub type Spend<'a> = &'a mut dyn FnMut(usize) -> Result<()>;

/// An immutable snapshot. Cloning is O(1).
#[derive(Clone, Default)]
pub struct Graph {
    names: Arc<Names>,
    nodes: Table<Option<Node>, 16>,
    relationships: Table<Option<Relationship>, 32>,
    adjacency: Table<Adjacency, 8>,
    /// By entity.
    ids: [Arc<Ids>; 2],
    issued: Arc<Issued>,
    indexes: Arc<Vec<Arc<Index>>>,
    catalog: Arc<Catalog>,
    statistics_epoch: u64,
    element_bytes: usize,
    index_entries: usize,
    element_writes: u64,
}

/// The labels (or the one type) of an element, and its properties.
pub(crate) type Content<'a> = (&'a [Token], &'a Properties);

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

    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    #[inline]
    pub(crate) fn node_record(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(id.0)?.as_ref()
    }

    #[inline]
    pub(crate) fn relationship_record(&self, id: RelationshipId) -> Option<&Relationship> {
        self.relationships.get(id.0)?.as_ref()
    }

    /// The labels (or the one type) and the properties of a node or relationship.
    #[inline]
    pub(crate) fn content(&self, entity: Entity, id: u32) -> Option<Content<'_>> {
        match entity {
            Entity::Node => self.node_record(NodeId(id)).map(node_content),
            Entity::Relationship => self.relationship_record(RelationshipId(id)).map(relationship_content),
        }
    }

    #[inline]
    pub fn adjacency(&self, id: NodeId) -> &Adjacency {
        static EMPTY: Adjacency = Adjacency::EMPTY;
        self.adjacency.get(id.0).unwrap_or(&EMPTY)
    }

    pub fn all(&self, entity: Entity) -> &IdSet {
        &self.ids[entity as usize].all
    }

    /// The nodes with a label or the relationships of a type, if there are any.
    pub fn labelled(&self, entity: Entity, label: Token) -> Option<&IdSet> {
        self.ids[entity as usize].labelled.get(label.0)?.as_deref()
    }

    /// The labels or types that some element has.
    pub fn labels_in_use(&self, entity: Entity) -> impl Iterator<Item = Token> {
        let sets = &self.ids[entity as usize].labelled;
        std::iter::successors(sets.next(0), |(token, _)| sets.next(token + 1)).map(|(token, _)| Token(token))
    }

    pub fn indexes(&self) -> impl Iterator<Item = &Index> {
        self.indexes.iter().map(|index| &**index)
    }

    pub fn index(&self, entity: Entity, label: Token, keys: &[Token]) -> Option<&Arc<Index>> {
        self.indexes.iter().find(|index| index.label == label && index.entity == entity && index.keys == keys)
    }

    /// Changes when a count has doubled or halved, or the indexes have changed: time to plan again.
    pub fn statistics_epoch(&self) -> u64 {
        self.statistics_epoch
    }

    /// A graph with the records of the elements in `values`, and of their relationships' ends. It keeps nothing else
    /// of this snapshot alive, and no scan or pattern finds anything in it.
    pub fn excerpt<'a>(&self, values: impl IntoIterator<Item = &'a Value>) -> Self {
        let mut excerpt = Self { names: self.names.clone(), ..Self::default() };
        for value in values {
            value.for_each_element(&mut |entity, id| excerpt.copy_record(self, entity, id));
        }
        excerpt
    }

    fn copy_record(&mut self, source: &Self, entity: Entity, id: u32) {
        self.set_generation(entity, id, source.generation(entity, id));
        match entity {
            Entity::Node => self.nodes.update(id, |slot| *slot = source.node(NodeId(id))),
            Entity::Relationship => {
                let Some(record) = source.relationship(RelationshipId(id)) else { return };
                self.copy_record(source, Entity::Node, record.start.0);
                self.copy_record(source, Entity::Node, record.end.0);
                self.relationships.update(id, |slot| *slot = Some(record));
            }
        }
    }

    /// As an [`excerpt`](Self::excerpt), but of records that are in no graph.
    pub fn of_only(
        names: Names,
        nodes: Vec<(NodeId, Node)>,
        relationships: Vec<(RelationshipId, Relationship)>,
    ) -> Self {
        let mut graph = Self { names: Arc::new(names), ..Self::default() };
        nodes.into_iter().for_each(|(id, record)| graph.nodes.update(id.0, |slot| *slot = Some(record)));
        for (id, record) in relationships {
            graph.relationships.update(id.0, |slot| *slot = Some(record));
        }
        graph
    }

    /// The ids, in ascending order, whose records or generations differ.
    pub(crate) fn differing_ids(&self, other: &Self, entity: Entity) -> Vec<u32> {
        let mut ids = Vec::new();
        match entity {
            Entity::Node => self.nodes.diff(&other.nodes, &mut |id| ids.push(id)),
            Entity::Relationship => self.relationships.diff(&other.relationships, &mut |id| ids.push(id)),
        }
        let by_record = ids.len();
        self.ids[entity as usize].generations.diff(&other.ids[entity as usize].generations, &mut |id| {
            if self.contains(entity, id) && ids[..by_record].binary_search(&id).is_err() {
                ids.push(id);
            }
        });
        if ids.len() > by_record {
            ids.sort();
        }
        ids
    }

    pub(crate) fn is_of_database_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.issued, &other.issued)
    }

    /// It takes O(1), and may say no of two graphs that are equal.
    pub fn is_clone_of(&self, other: &Self) -> bool {
        self.shares_elements_with(other)
            && Arc::ptr_eq(&self.names, &other.names)
            && Arc::ptr_eq(&self.catalog, &other.catalog)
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

    /// Creates, replaces or deletes a node's record. Its adjacency stays.
    pub(crate) fn put_node(&mut self, id: NodeId, new: Option<Node>) -> Option<Node> {
        let old = self.nodes.update(id.0, |slot| std::mem::replace(slot, new.clone()));
        self.reindex(Entity::Node, id.0, old.as_ref().map(node_content), new.as_ref().map(node_content));
        old
    }

    /// Creates or deletes a relationship, or replaces its properties.
    pub(crate) fn put_relationship(&mut self, id: RelationshipId, new: Option<Relationship>) -> Option<Relationship> {
        let old = self.relationships.update(id.0, |slot| std::mem::replace(slot, new.clone()));
        let (old_content, new_content) =
            (old.as_ref().map(relationship_content), new.as_ref().map(relationship_content));
        self.reindex(Entity::Relationship, id.0, old_content, new_content);
        if let (Some(record), None) | (None, Some(record)) = (&old, &new) {
            for (node, link) in links_of(id, record) {
                self.adjacency
                    .update(node.0, |links| if new.is_some() { links.insert(link) } else { links.remove(link) });
            }
        }
        old
    }

    /// Does nothing if there is no such element.
    pub(crate) fn put_properties(&mut self, entity: Entity, id: u32, properties: Properties) {
        match entity {
            Entity::Node => {
                let Some(labels) = self.labels(entity, id) else { return };
                self.put_node(NodeId(id), Some(Node { labels, properties }));
            }
            Entity::Relationship => {
                let Some(Header { kind, start, end }) = self.header(RelationshipId(id)) else { return };
                self.put_relationship(RelationshipId(id), Some(Relationship { kind, start, end, properties }));
            }
        }
    }

    fn reindex(&mut self, entity: Entity, id: u32, old: Option<Content>, new: Option<Content>) {
        let bytes = |(labels, properties): Content| {
            ELEMENT_BYTES + KEY_BYTES * (labels.len() + properties.len()) + properties.size_in_bytes()
        };
        self.element_bytes = self.element_bytes + new.map_or(0, bytes) - old.map_or(0, bytes);
        self.element_writes += 1;
        let [old_labels, new_labels] = [old, new].map(|content| content.map_or(&[][..], |content| content.0));
        if old.is_some() != new.is_some() || old_labels != new_labels {
            let ids = Arc::make_mut(&mut self.ids[entity as usize]);
            if old.is_some() != new.is_some() {
                ids.set_in_use(id, new.is_some());
            }
            let mut drifted = ids.all.take_drift();
            for (labels, others, present) in [(old_labels, new_labels, false), (new_labels, old_labels, true)] {
                for label in labels.iter().filter(|label| others.binary_search(label).is_err()) {
                    ids.labelled.update(label.0, |slot| {
                        let set = Arc::make_mut(slot.get_or_insert_default());
                        set.set(id, present);
                        drifted |= set.take_drift();
                        slot.take_if(|set| set.is_empty());
                    });
                }
            }
            if drifted {
                self.start_statistics_epoch();
            }
        }
        for position in 0..self.indexes.len() {
            let index = &self.indexes[position];
            let key = |content: Option<Content>| {
                let (_, properties) =
                    content.filter(|content| index.entity == entity && content.0.contains(&index.label))?;
                index.key_of(properties)
            };
            let (old_key, new_key) = (key(old), key(new));
            if old_key != new_key {
                self.index_entries =
                    self.index_entries + usize::from(new_key.is_some()) - usize::from(old_key.is_some());
                Arc::make_mut(&mut Arc::make_mut(&mut self.indexes)[position]).replace(id, old_key, new_key);
            }
        }
    }

    /// Builds the indexes that the catalog adds, and drops those it lacks. Equal definitions share one.
    pub(crate) fn put_catalog(&mut self, catalog: Catalog, spend: Spend) -> Result<()> {
        if !catalog.indexes.ptr_eq(&self.catalog.indexes) {
            let mut indexes: Vec<Arc<Index>> = Vec::new();
            for definition in catalog.indexes.values().filter(|definition| definition.kind != IndexKind::Lookup) {
                let (entity, label) = (definition.entity, self.intern(&definition.label)?);
                let keys: Vec<Token> =
                    definition.properties.iter().map(|key| self.intern(key)).collect::<Result<_>>()?;
                let same = |index: &&Arc<Index>| index.entity == entity && index.label == label && index.keys == keys;
                if !indexes.iter().any(|index| same(&index)) {
                    indexes.push(match self.indexes.iter().find(same) {
                        Some(existing) => existing.clone(),
                        None => Arc::new(self.build_index(entity, label, keys, spend)?),
                    });
                }
            }
            self.index_entries = indexes.iter().map(|index| index.len()).sum();
            self.indexes = Arc::new(indexes);
            self.start_statistics_epoch();
        }
        self.catalog = Arc::new(catalog);
        Ok(())
    }

    fn build_index(&self, entity: Entity, label: Token, keys: Vec<Token>, spend: Spend) -> Result<Index> {
        let mut index = Index::new(entity, label, keys);
        for id in self.labelled(entity, label).into_iter().flat_map(IdSet::iter) {
            let key = self.content(entity, id).and_then(|(_, properties)| index.key_of(properties));
            spend(4 + key.as_ref().map_or(0, Value::size_in_bytes) / 64)?;
            index.replace(id, None, key);
        }
        Ok(index)
    }
}

/// A relationship's two ends, each with its link.
fn links_of(id: RelationshipId, record: &Relationship) -> [(NodeId, Link); 2] {
    let link = |direction, neighbour| Link { lane: Lane::new(direction, record.kind), neighbour, relationship: id };
    [(record.start, link(Direction::Outgoing, record.end)), (record.end, link(Direction::Incoming, record.start))]
}

fn node_content(node: &Node) -> Content<'_> {
    (&node.labels, &node.properties)
}

fn relationship_content(relationship: &Relationship) -> Content<'_> {
    (std::slice::from_ref(&relationship.kind), &relationship.properties)
}
