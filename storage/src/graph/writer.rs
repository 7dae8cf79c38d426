//! A write transaction's private graph. Dropping it is all that a rollback needs here.
//!
//! A node may be deleted before its relationships, which must follow by the commit. Until they do, it stays as a
//! *husk* without labels or properties. So every relationship has both its ends at all times, and a pattern has the
//! same matches from whichever end it is searched.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use crate::{
    Catalog, Code, Entity, Error, Graph, Labels, Node, NodeId, Properties, Reason, Relationship, RelationshipId, Result,
};

/// Leaves room for "one past the last id" in scans.
const MAX_ID: u32 = u32::MAX - 1;

pub struct GraphWriter {
    graph: Graph,
    deleted_nodes: Vec<NodeId>,
    husks: BTreeSet<NodeId>,
    /// Cypher can still ask a deleted relationship for its type and ends.
    deleted_relationships: HashMap<RelationshipId, Relationship>,
    writes: u64,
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

    pub fn deleted_relationship(&self, id: RelationshipId) -> Option<&Relationship> {
        self.deleted_relationships.get(&id)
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
        self.graph.node(id).filter(|_| !self.husks.contains(&id)).ok_or_else(|| Entity::Node.deleted(id.0))
    }

    pub fn set_labels(&mut self, id: NodeId, labels: Labels) -> Result<()> {
        let properties = self.node(id)?.properties.clone();
        self.graph.put_node(id, Some(Node { labels, properties }));
        self.writes += 1;
        Ok(())
    }

    pub fn set_properties(&mut self, entity: Entity, id: u32, properties: Properties) -> Result<()> {
        if entity == Entity::Node {
            let labels = self.node(NodeId(id))?.labels.clone();
            self.graph.put_node(NodeId(id), Some(Node { labels, properties }));
        } else {
            let old = self.graph.relationship(RelationshipId(id)).ok_or_else(|| entity.deleted(id))?;
            self.graph.put_relationship(RelationshipId(id), Some(Relationship { properties, ..*old }));
        }
        self.writes += 1;
        Ok(())
    }

    /// Returns whether the node existed.
    pub fn delete_node(&mut self, id: NodeId) -> bool {
        if self.graph.node(id).is_none() || self.husks.contains(&id) {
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
        self.deleted_relationships.insert(id, Relationship { properties: Properties::default(), ..old });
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

    /// The graph to commit. The ids of what was deleted become free only now.
    pub fn finish(mut self) -> Graph {
        for id in self.deleted_nodes {
            Arc::make_mut(&mut self.graph.ids[Entity::Node as usize]).free.set(id.0, true);
        }
        for id in self.deleted_relationships.into_keys() {
            Arc::make_mut(&mut self.graph.ids[Entity::Relationship as usize]).free.set(id.0, true);
        }
        self.graph
    }
}

impl Entity {
    /// The error for using an element that the transaction has deleted.
    pub fn deleted(self, id: u32) -> Error {
        Error::new(Code::EntityNotFound, format!("{self:?} with id {id} has been deleted in this transaction"))
    }
}
