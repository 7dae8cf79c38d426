//! What can be asked of one element. Each answer is a value, and is `None` if there is no such element.

use super::{Chunk, Direction, Floats, Graph, Header, Labels, Lane, Node, Properties, Relationship, place};
use crate::{Entity, Name, NodeId, RelationshipId, Token, Value};

impl Graph {
    /// The chunk and the slot of an element.
    #[inline]
    pub(crate) fn locate(&self, entity: Entity, id: u32) -> Option<(&Chunk, usize)> {
        let (number, slot) = place(id);
        self.chunk(entity, number).filter(|chunk| chunk.has(slot)).map(|chunk| (chunk, slot))
    }

    #[inline]
    pub fn contains(&self, entity: Entity, id: u32) -> bool {
        self.locate(entity, id).is_some()
    }

    pub fn node(&self, id: NodeId) -> Option<Node> {
        let (chunk, slot) = self.locate(Entity::Node, id.0)?;
        Some(Node { labels: chunk.labels_at(slot).collect(), properties: chunk.properties(slot) })
    }

    pub fn relationship(&self, id: RelationshipId) -> Option<Relationship> {
        let Header { kind, start, end } = self.header(id)?;
        Some(Relationship { kind, start, end, properties: self.properties(Entity::Relationship, id.0)? })
    }

    #[inline]
    pub fn header(&self, id: RelationshipId) -> Option<Header> {
        let (number, slot) = place(id.0);
        let relationships = self.relationships.get(number)?.as_ref()?;
        let [start, end] = relationships.ends[slot].map(NodeId);
        Some(Header { kind: relationships.chunk.labels_at(slot).next()?, start, end })
    }

    #[inline]
    pub fn labels(&self, entity: Entity, id: u32) -> Option<Labels> {
        let (chunk, slot) = self.locate(entity, id)?;
        let mut labels = chunk.labels_at(slot);
        Some(match (labels.next(), labels.next()) {
            (Some(only), None) => only.into(),
            (first, second) => first.into_iter().chain(second).chain(labels).collect(),
        })
    }

    #[inline]
    pub fn has_label(&self, entity: Entity, id: u32, label: &Name) -> Option<bool> {
        let (chunk, slot) = self.locate(entity, id)?;
        Some(label.find(self.names()).is_some_and(|label| chunk.mask(Some(label)) >> slot & 1 != 0))
    }

    /// Null if the element lacks the key.
    #[inline]
    pub fn property(&self, entity: Entity, id: u32, key: &Name) -> Option<Value> {
        let (chunk, slot) = self.locate(entity, id)?;
        Some(key.find(self.names()).and_then(|key| chunk.value(slot, key)).unwrap_or_default())
    }

    /// `None` also if the element lacks the key.
    #[inline]
    pub fn stored_value(&self, entity: Entity, id: u32, key: Token) -> Option<Value> {
        let (chunk, slot) = self.locate(entity, id)?;
        chunk.value(slot, key)
    }

    /// The value without building it, if it is a long list of floats.
    #[inline]
    pub fn stored_floats(&self, entity: Entity, id: u32, key: Token) -> Option<&Floats> {
        let (chunk, slot) = self.locate(entity, id)?;
        chunk.columns_of(key).find(|column| column.has(slot))?.floats(slot)
    }

    pub fn properties(&self, entity: Entity, id: u32) -> Option<Properties> {
        let (chunk, slot) = self.locate(entity, id)?;
        Some(chunk.properties(slot))
    }

    /// Calls `visit` with each lane in which the node can have relationships of these types. No type stands for any.
    #[inline]
    pub fn for_each_lane(&self, node: NodeId, directions: &[Direction], types: &[Name], mut visit: impl FnMut(Lane)) {
        if types.is_empty() {
            return self.adjacency(node).for_each_run(|lane, _| {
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
