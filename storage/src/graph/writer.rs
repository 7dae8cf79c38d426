//! A write transaction's private graph. Dropping it is all that a rollback needs here.
//!
//! A node may be deleted before its relationships, which must follow by the commit. Until they do, it stays as a
//! *husk* without labels or properties. So every relationship has both its ends at all times, and a pattern has the
//! same matches from whichever end it is searched.
//!
//! A caller says what it means to write, such as "set this key". Only the writer finds out whether that changes anything.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use super::{Graph, Header, Labels, Node, Properties, Relationship};
use crate::{Catalog, Code, Entity, Error, NodeId, Reason, RelationshipId, Result, Token, Value};

/// Leaves room for "one past the last id" in scans.
const MAX_ID: u32 = u32::MAX - 1;

pub struct GraphWriter {
    graph: Graph,
    deleted_nodes: Vec<NodeId>,
    husks: BTreeSet<NodeId>,
    /// Cypher can still ask a deleted relationship for its type and ends.
    deleted_relationships: HashMap<RelationshipId, Header>,
    writes: u64,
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
            graph,
            deleted_nodes: Vec::new(),
            husks: BTreeSet::new(),
            deleted_relationships: HashMap::default(),
            writes: 0,
        }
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

    fn allocate(&mut self, entity: Entity) -> Result<u32> {
        self.writes += 1;
        let ids = Arc::make_mut(&mut self.graph.ids[entity as usize]);
        if let Some(id) = ids.free.next(0) {
            ids.free.set(id, false);
            return Ok(id);
        }
        if ids.next_fresh > MAX_ID {
            return Err(Error::new(Code::OutOfMemory, "The graph is full: it holds 2^32 nodes or relationships"));
        }
        ids.next_fresh += 1;
        Ok(ids.next_fresh - 1)
    }

    pub fn create_node(&mut self, node: Node) -> Result<NodeId> {
        let id = NodeId(self.allocate(Entity::Node)?);
        self.graph.put_node(id, Some(node));
        Ok(id)
    }

    pub fn create_relationship(&mut self, relationship: Relationship) -> Result<RelationshipId> {
        self.node(relationship.start).and(self.node(relationship.end))?;
        let id = RelationshipId(self.allocate(Entity::Relationship)?);
        self.graph.put_relationship(id, Some(relationship));
        Ok(id)
    }

    fn node(&self, id: NodeId) -> Result<&Node> {
        self.graph.node_record(id).filter(|_| !self.husks.contains(&id)).ok_or_else(|| Entity::Node.deleted(id.0))
    }

    /// Returns how many of the labels were new.
    pub fn add_labels(&mut self, id: NodeId, added: &[Token]) -> Result<usize> {
        let labels = self.node(id)?.labels.iter().chain(added).copied().collect();
        self.put_labels(id, labels)
    }

    /// Returns how many of the labels were there.
    pub fn remove_labels(&mut self, id: NodeId, removed: &[Token]) -> Result<usize> {
        let labels = self.node(id)?.labels.iter().filter(|label| !removed.contains(label)).copied().collect();
        self.put_labels(id, labels)
    }

    fn put_labels(&mut self, id: NodeId, labels: Labels) -> Result<usize> {
        let old = self.node(id)?;
        let difference = old.labels.len().abs_diff(labels.len());
        if difference > 0 {
            let properties = old.properties.clone();
            self.graph.put_node(id, Some(Node { labels, properties }));
            self.writes += 1;
        }
        Ok(difference)
    }

    /// Applies the entries in order. A null removes its key.
    pub fn set_properties(&mut self, entity: Entity, id: u32, entries: &[(Token, Value)]) -> Result<PropertyEdit> {
        let properties = self.properties(entity, id)?.with(entries.iter().cloned());
        self.put_properties(entity, id, entries, properties)
    }

    /// As [`Self::set_properties`], but also removes all other keys.
    pub fn replace_properties(&mut self, entity: Entity, id: u32, entries: &[(Token, Value)]) -> Result<PropertyEdit> {
        self.put_properties(entity, id, entries, entries.iter().cloned().collect())
    }

    fn properties(&self, entity: Entity, id: u32) -> Result<&Properties> {
        match entity {
            Entity::Node => Ok(&self.node(NodeId(id))?.properties),
            Entity::Relationship => Ok(self.graph.content(entity, id).ok_or_else(|| entity.deleted(id))?.1),
        }
    }

    fn put_properties(
        &mut self,
        entity: Entity,
        id: u32,
        entries: &[(Token, Value)],
        properties: Properties,
    ) -> Result<PropertyEdit> {
        let old = self.properties(entity, id)?;
        let written = entries.iter().filter(|(_, value)| !value.is_null()).count();
        let removed = old.iter().filter(|(key, _)| properties.get(*key).is_none()).count();
        let edit = PropertyEdit { keys_set: written + removed, keys_left: properties.len() };
        if properties != *old {
            self.graph.put_properties(entity, id, properties);
            self.writes += 1;
        }
        Ok(edit)
    }

    /// The node's relationships, for a caller that is about to delete them. A self-loop stands twice.
    pub fn relationships_of(&self, id: NodeId) -> Vec<RelationshipId> {
        self.graph.adjacency(id).to_vec().iter().map(|link| link.relationship).collect()
    }

    /// Returns whether the node existed.
    pub fn delete_node(&mut self, id: NodeId) -> bool {
        if self.graph.node_record(id).is_none() || self.husks.contains(&id) {
            return false;
        }
        let is_connected = !self.graph.adjacency(id).is_empty();
        self.graph.put_node(id, is_connected.then(Node::default));
        self.husks.extend(is_connected.then_some(id));
        self.deleted_nodes.push(id);
        self.writes += 1;
        true
    }

    /// Returns whether the relationship existed.
    pub fn delete_relationship(&mut self, id: RelationshipId) -> bool {
        let Some(old) = self.graph.put_relationship(id, None) else { return false };
        for end in [old.start, old.end] {
            if self.husks.contains(&end) && self.graph.adjacency(end).is_empty() {
                self.husks.remove(&end);
                self.graph.put_node(end, None);
            }
        }
        self.deleted_relationships.insert(id, old.header());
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
    pub fn change_catalog(&mut self, change: impl FnOnce(&mut Catalog)) -> Result<()> {
        let mut catalog = Catalog::clone(&self.graph.catalog);
        change(&mut catalog);
        self.writes += 1;
        self.graph.put_catalog(catalog)
    }

    /// Replaces the graph by one that is made from it, as a single write.
    pub fn apply(&mut self, change: impl FnOnce(&Graph) -> Result<Graph>) -> Result<()> {
        self.graph = change(&self.graph)?;
        self.writes += 1;
        Ok(())
    }

    /// Lets the ids of what was deleted be used again. No row may still hold one.
    pub fn release_ids(&mut self) {
        for id in self.deleted_nodes.drain(..) {
            self.graph.release_id(Entity::Node, id.0);
        }
        for (id, _) in self.deleted_relationships.drain() {
            self.graph.release_id(Entity::Relationship, id.0);
        }
    }

    /// The graph to commit.
    pub fn finish(mut self) -> Graph {
        self.release_ids();
        self.graph
    }
}
