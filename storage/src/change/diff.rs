//! What differs between two snapshots.
//!
//! Snapshots share every page that was not written, so the diff skips them by pointer and costs O(change).
//! It is consolidated by construction: an element created and deleted in between does not show.

use foldhash::HashSet;
use smallvec::SmallVec;

use crate::{ConstraintDefinition, Entity, Graph, Labels, NodeId, RelationshipId, Text, Token};

pub struct ChangeSet<'a> {
    pub old: &'a Graph,
    pub new: &'a Graph,
    /// Nodes that were created or deleted, or whose labels or properties differ. In ascending order.
    pub nodes: Vec<NodeId>,
    /// Relationships that were created or deleted, or that differ. In ascending order.
    /// Across commits an id can be reused, so the type and the ends may differ too.
    pub relationships: Vec<RelationshipId>,
}

/// How one element differs.
pub struct ElementChange {
    pub entity: Entity,
    pub id: u32,
    /// Its labels before and after, or `None` where it does not exist.
    pub labels: [Option<Labels>; 2],
    /// Whether the id has gone from one element to another.
    pub is_replaced: bool,
    /// If it exists before and after: the keys whose value or presence differs, in ascending order.
    pub keys: SmallVec<[Token; 4]>,
}

impl ElementChange {
    /// Whether the same element exists before and after.
    pub fn stays(&self) -> bool {
        self.labels.iter().all(Option::is_some) && !self.is_replaced
    }
}

impl<'a> ChangeSet<'a> {
    pub fn between(old: &'a Graph, new: &'a Graph) -> Self {
        let nodes = old.differing_ids(new, Entity::Node).into_iter().map(NodeId).collect();
        let relationships = old.differing_ids(new, Entity::Relationship).into_iter().map(RelationshipId).collect();
        Self { old, new, nodes, relationships }
    }

    /// How the nodes differ, or the relationships, without a look at the others. In ascending order.
    pub fn elements_between(old: &'a Graph, new: &'a Graph, entity: Entity) -> impl Iterator<Item = ElementChange> {
        let changes = Self { old, new, nodes: Vec::new(), relationships: Vec::new() };
        old.differing_ids(new, entity).into_iter().map(move |id| changes.element(entity, id))
    }

    /// The changed nodes or relationships, in ascending order.
    pub fn ids(&self, entity: Entity) -> impl Iterator<Item = u32> {
        let nodes = if entity == Entity::Node { &self.nodes[..] } else { &[] };
        let relationships = if entity == Entity::Node { &[] } else { &self.relationships[..] };
        nodes.iter().map(|id| id.0).chain(relationships.iter().map(|id| id.0))
    }

    pub fn elements(&self, entity: Entity) -> impl Iterator<Item = ElementChange> {
        self.ids(entity).map(move |id| self.element(entity, id))
    }

    fn element(&self, entity: Entity, id: u32) -> ElementChange {
        let labels = [self.old.labels(entity, id), self.new.labels(entity, id)];
        let mut change = ElementChange { entity, id, labels, is_replaced: false, keys: SmallVec::new() };
        if change.stays() {
            change.keys = self.old.differing_keys(self.new, entity, id);
            change.is_replaced = self.old.generation(entity, id) != self.new.generation(entity, id);
        }
        change
    }

    /// Whether the old graph has an element with this id, and the new one has none or another.
    pub fn is_gone(&self, entity: Entity, id: u32) -> bool {
        let Self { old, new, .. } = self;
        old.contains(entity, id)
            && (!new.contains(entity, id) || old.generation(entity, id) != new.generation(entity, id))
    }

    /// The new graph's constraints on the labels and types that changed elements have there, in the order of their names.
    pub fn constraints(&self) -> Vec<&'a ConstraintDefinition> {
        let graph = self.new;
        if graph.catalog().constraints.is_empty() {
            return Vec::new();
        }
        let mut found = Vec::new();
        for entity in [Entity::Node, Entity::Relationship] {
            let places = self.ids(entity).filter_map(|id| graph.locate(entity, id));
            let labels: HashSet<Token> = places.flat_map(|(chunk, slot)| chunk.labels_at(slot)).collect();
            found.extend(labels.into_iter().flat_map(|label| graph.constraints_on(entity, label)));
        }
        found.sort_unstable_by_key(|(name, _)| *name);
        found.into_iter().map(|(_, constraint)| constraint).collect()
    }

    /// The text of a token of either graph.
    pub fn name(&self, token: Token) -> Option<&'a Text> {
        self.new.names().get(token).or_else(|| self.old.names().get(token))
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
