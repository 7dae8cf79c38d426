//! What differs between two snapshots.
//!
//! Snapshots share every page that was not written, so the diff skips them by pointer and costs O(change).
//! It is consolidated by construction: an element created and deleted in between does not show.

use crate::{Entity, Graph, NodeId, RelationshipId};

pub struct ChangeSet<'a> {
    pub old: &'a Graph,
    pub new: &'a Graph,
    /// Nodes that were created or deleted, or whose labels or properties differ. In ascending order.
    pub nodes: Vec<NodeId>,
    /// Relationships that were created or deleted, or that differ. In ascending order.
    /// Across commits an id can be reused, so the type and the ends may differ too.
    pub relationships: Vec<RelationshipId>,
}

impl<'a> ChangeSet<'a> {
    pub fn between(old: &'a Graph, new: &'a Graph) -> Self {
        let (nodes, relationships) = old.differing_elements(new);
        Self { old, new, nodes, relationships }
    }

    pub fn contains(&self, entity: Entity, id: u32) -> bool {
        match entity {
            Entity::Node => self.nodes.binary_search(&NodeId(id)).is_ok(),
            Entity::Relationship => self.relationships.binary_search(&RelationshipId(id)).is_ok(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty() && self.relationships.is_empty()
    }
}
