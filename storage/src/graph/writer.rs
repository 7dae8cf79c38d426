//! A write transaction's private graph. Dropping it is all that a rollback needs here.
//!
//! A node may be deleted before its relationships, which must follow by the commit. Until they do, it stays as a
//! *husk* without labels or properties. So every relationship has both its ends at all times, and a pattern has the
//! same matches from whichever end it is searched.
//!
//! A caller says what it means to write, such as "set this key". Only the writer finds out whether that changes anything.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::bits::Bits;
use super::{Chunk, Graph, Header, Labels, Node, Relationship, Spend, last_values};
use crate::{Catalog, Code, Entity, Error, Name, NodeId, Reason, RelationshipId, Result, Token, Value};

/// Leaves room for "one past the last id" in scans.
const MAX_ID: u32 = u32::MAX - 1;

pub struct GraphWriter {
    graph: Graph,
    /// By entity.
    reusable: [ReusableIds; 2],
    /// For the new elements whose ids were used before.
    generation: Option<u64>,
    husks: BTreeSet<NodeId>,
    /// Cypher can still ask a deleted relationship for its type and ends.
    deleted_relationships: HashMap<RelationshipId, Header>,
    writes: u64,
}

/// The ids that were free when the writer began. Rows may still hold those that it has freed itself.
#[derive(Clone)]
struct ReusableIds {
    ids: Bits,
    next: u32,
}

/// What a write to an element's properties came to.
pub struct PropertyEdit {
    /// The keys that were given a value, whether or not they had it already, and those that were removed.
    pub keys_set: usize,
    pub keys_left: usize,
}

impl GraphWriter {
    pub fn new(graph: Graph) -> Self {
        Self {
            reusable: graph.ids.each_ref().map(|ids| ReusableIds { ids: ids.free.clone(), next: 0 }),
            generation: None,
            graph,
            husks: BTreeSet::new(),
            deleted_relationships: HashMap::default(),
            writes: 0,
        }
    }

    /// Goes back to a graph that this writer has made or begun with, while its statement goes on.
    pub fn restart(&mut self, graph: Graph) {
        *self = Self { reusable: self.reusable.clone(), writes: self.writes + 1, ..Self::new(graph) };
    }

    #[inline]
    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    /// Grows with every write, so an unchanged number means an unchanged graph.
    pub fn writes(&self) -> u64 {
        self.writes
    }

    pub fn deleted_relationship(&self, id: RelationshipId) -> Option<Header> {
        self.deleted_relationships.get(&id).copied()
    }

    pub fn intern(&mut self, text: &str) -> Result<Token> {
        self.graph.intern(text)
    }

    #[inline]
    pub fn token(&mut self, name: &Name) -> Result<Token> {
        name.find(self.graph.names()).map_or_else(|| self.intern(name.text()), Ok)
    }

    /// An id and its generation.
    fn allocate(&mut self, entity: Entity) -> Result<(u32, u64)> {
        self.writes += 1;
        let reusable = &mut self.reusable[entity as usize];
        let id = reusable.ids.next(reusable.next).unwrap_or(self.graph.ids[entity as usize].next_fresh);
        if id > MAX_ID {
            return Err(Error::new(Code::OutOfMemory, "The graph is full: it holds 2^32 nodes or relationships"));
        }
        reusable.next = id + 1;
        let issued = &self.graph.issued;
        let generation = match issued.was_used(entity, id) {
            true => *self.generation.get_or_insert_with(|| issued.new_generation()),
            false => 0,
        };
        Ok((id, generation))
    }

    pub fn create_node(&mut self, node: Node) -> Result<NodeId> {
        check_growth(0, node.properties.size_in_bytes())?;
        let (id, generation) = self.allocate(Entity::Node)?;
        self.graph.insert_node(NodeId(id), generation, &node);
        Ok(NodeId(id))
    }

    pub fn create_relationship(&mut self, relationship: Relationship) -> Result<RelationshipId> {
        self.locate(Entity::Node, relationship.start.0).and(self.locate(Entity::Node, relationship.end.0))?;
        check_growth(0, relationship.properties.size_in_bytes())?;
        let (id, generation) = self.allocate(Entity::Relationship)?;
        self.graph.insert_relationship(RelationshipId(id), generation, &relationship);
        Ok(RelationshipId(id))
    }

    /// Fails if the element has been deleted.
    fn locate(&self, entity: Entity, id: u32) -> Result<(&Chunk, usize)> {
        let is_husk = entity == Entity::Node && self.husks.contains(&NodeId(id));
        self.graph.locate(entity, id).filter(|_| !is_husk).ok_or_else(|| entity.deleted(id))
    }

    fn labels(&self, id: NodeId) -> Result<impl Iterator<Item = Token>> {
        self.locate(Entity::Node, id.0).map(|(chunk, slot)| chunk.labels_at(slot))
    }

    /// Returns how many of the labels were new.
    pub fn add_labels(&mut self, id: NodeId, added: &[Token]) -> Result<usize> {
        let labels = self.labels(id)?.chain(added.iter().copied()).collect();
        self.put_labels(id, labels)
    }

    /// Returns how many of the labels were there.
    pub fn remove_labels(&mut self, id: NodeId, removed: &[Token]) -> Result<usize> {
        let labels = self.labels(id)?.filter(|label| !removed.contains(label)).collect();
        self.put_labels(id, labels)
    }

    fn put_labels(&mut self, id: NodeId, labels: Labels) -> Result<usize> {
        let difference = self.labels(id)?.count().abs_diff(labels.len());
        if difference > 0 {
            self.graph.put_labels(id, &labels);
            self.writes += 1;
        }
        Ok(difference)
    }

    /// Applies the entries in order. A null removes its key.
    pub fn set_properties(&mut self, entity: Entity, id: u32, entries: &[(Token, Value)]) -> Result<PropertyEdit> {
        let (chunk, slot) = self.locate(entity, id)?;
        let written = entries.iter().filter(|(_, value)| !value.is_null()).count();
        let mut edit = PropertyEdit { keys_set: written, keys_left: chunk.keys(slot).count() };
        let old_bytes = chunk.value_bytes(1 << slot);
        let (mut changes, mut new_bytes) = (last_values(entries.iter().cloned()), old_bytes);
        changes.retain(|(key, new)| {
            let (old, new) = (chunk.value(slot, *key), Some(&*new).filter(|new| !new.is_null()));
            edit.keys_set += usize::from(old.is_some() && new.is_none());
            edit.keys_left = edit.keys_left + usize::from(new.is_some()) - usize::from(old.is_some());
            new_bytes = new_bytes + new.map_or(0, Value::size_in_bytes) - old.as_ref().map_or(0, Value::size_in_bytes);
            old.as_ref() != new
        });
        if !changes.is_empty() {
            check_growth(old_bytes, new_bytes)?;
            self.graph.put_values(entity, id, &changes);
            self.writes += 1;
        }
        Ok(edit)
    }

    /// As [`Self::set_properties`], but also removes all other keys.
    pub fn replace_properties(&mut self, entity: Entity, id: u32, entries: &[(Token, Value)]) -> Result<PropertyEdit> {
        let (chunk, slot) = self.locate(entity, id)?;
        let entries: Vec<_> = chunk.keys(slot).map(|key| (key, Value::Null)).chain(entries.iter().cloned()).collect();
        self.set_properties(entity, id, &entries)
    }

    /// Some of the node's relationships, for a caller that deletes them and asks again. A self-loop may stand twice.
    pub fn some_relationships_of(&self, id: NodeId) -> Vec<RelationshipId> {
        self.graph.adjacency(id).first(1024).iter().map(|link| link.relationship).collect()
    }

    /// Returns whether the node existed.
    pub fn delete_node(&mut self, id: NodeId) -> bool {
        if self.locate(Entity::Node, id.0).is_err() {
            return false;
        }
        if self.graph.adjacency(id).is_empty() {
            self.graph.remove(Entity::Node, id.0);
        } else {
            self.graph.clear_node(id);
            self.husks.insert(id);
        }
        self.writes += 1;
        true
    }

    /// Returns whether the relationship existed.
    pub fn delete_relationship(&mut self, id: RelationshipId) -> bool {
        let Some(old) = self.graph.header(id) else { return false };
        self.graph.remove(Entity::Relationship, id.0);
        for end in [old.start, old.end] {
            if self.husks.contains(&end) && self.graph.adjacency(end).is_empty() {
                self.husks.remove(&end);
                self.graph.remove(Entity::Node, end.0);
            }
        }
        self.deleted_relationships.insert(id, old);
        self.writes += 1;
        true
    }

    /// Must pass before the graph is committed.
    pub fn check_deleted_nodes(&self) -> Result<()> {
        let Some(NodeId(id)) = self.husks.first() else { return Ok(()) };
        let message = format!(
            "Cannot delete node<{id}>, because it still has relationships. Delete them first, or use DETACH DELETE."
        );
        Err(Error::new(Code::ConstraintValidationFailed, message).because(Reason::ConnectedNode))
    }

    /// Edits the catalog. New indexes are built at once.
    pub fn change_catalog(&mut self, change: impl FnOnce(&mut Catalog), spend: Spend) -> Result<()> {
        let mut catalog = Catalog::clone(&self.graph.catalog);
        change(&mut catalog);
        self.writes += 1;
        self.graph.put_catalog(catalog, spend)
    }

    /// Replaces the graph by one that is made from it, as a single write.
    pub fn apply(&mut self, change: impl FnOnce(&Graph) -> Result<Graph>) -> Result<()> {
        *self = Self { writes: self.writes + 1, ..Self::new(change(&self.graph)?) };
        Ok(())
    }

    /// The graph to commit.
    pub fn finish(self) -> Graph {
        self.graph
    }
}

/// An element is stored and loaded whole, so its properties together are held to the bound on one value.
fn check_growth(old_bytes: usize, new_bytes: usize) -> Result<()> {
    if new_bytes > old_bytes { Value::check_size(new_bytes.min(Value::MAX_BYTES)) } else { Ok(()) }
}
