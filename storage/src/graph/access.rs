//! What can be asked of one element. Each answer is a value, and is `None` if there is no such element.

use super::{Direction, Graph, Header, Labels, Lane, Node, Properties, Relationship};
use crate::{Entity, Name, NodeId, RelationshipId, Token, Value};

impl Graph {
    #[inline]
    pub fn contains(&self, entity: Entity, id: u32) -> bool {
        self.content(entity, id).is_some()
    }

    pub fn node(&self, id: NodeId) -> Option<Node> {
        self.node_record(id).cloned()
    }

    pub fn relationship(&self, id: RelationshipId) -> Option<Relationship> {
        self.relationship_record(id).cloned()
    }

    #[inline]
    pub fn header(&self, id: RelationshipId) -> Option<Header> {
        self.relationship_record(id).map(Relationship::header)
    }

    #[inline]
    pub fn labels(&self, entity: Entity, id: u32) -> Option<Labels> {
        match entity {
            Entity::Node => Some(self.node_record(NodeId(id))?.labels.clone()),
            Entity::Relationship => Some(self.header(RelationshipId(id))?.kind.into()),
        }
    }

    #[inline]
    pub fn has_label(&self, entity: Entity, id: u32, label: &Name) -> Option<bool> {
        let (labels, _) = self.content(entity, id)?;
        Some(label.find(self.names()).is_some_and(|label| labels.contains(&label)))
    }

    /// Null if the element lacks the key.
    #[inline]
    pub fn property(&self, entity: Entity, id: u32, key: &Name) -> Option<Value> {
        let (_, properties) = self.content(entity, id)?;
        Some(key.find(self.names()).and_then(|key| properties.get(key)).cloned().unwrap_or_default())
    }

    /// `None` also if the element lacks the key.
    #[inline]
    pub fn stored_value(&self, entity: Entity, id: u32, key: Token) -> Option<Value> {
        self.content(entity, id)?.1.get(key).cloned()
    }

    pub fn properties(&self, entity: Entity, id: u32) -> Option<Properties> {
        Some(self.content(entity, id)?.1.clone())
    }

    /// Calls `visit` with each lane in which the node can have relationships of these types. No type stands for any.
    #[inline]
    pub fn for_each_lane(&self, node: NodeId, directions: &[Direction], types: &[Name], mut visit: impl FnMut(Lane)) {
        if types.is_empty() {
            return self.adjacency(node).for_each_lane(|lane| {
                if directions.contains(&lane.direction()) {
                    visit(lane);
                }
            });
        }
        for &direction in directions {
            for kind in types.iter().filter_map(|name| name.find(self.names())) {
                visit(Lane::new(direction, kind));
            }
        }
    }

    /// With both directions, a self-loop counts twice.
    pub fn degree(&self, node: NodeId, directions: &[Direction], types: &[Name]) -> usize {
        let adjacency = self.adjacency(node);
        let mut degree = 0;
        self.for_each_lane(node, directions, types, |lane| degree += adjacency.degree(lane));
        degree
    }
}
