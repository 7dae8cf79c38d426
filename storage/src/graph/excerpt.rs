//! Graphs that hold a few elements, to be read by id. No scan or pattern finds anything in them.

use std::sync::Arc;

use super::{Graph, Node, Relationship};
use crate::{Entity, Names, NodeId, RelationshipId, Value};

impl Graph {
    /// The elements in `values`, and the ends of their relationships. It keeps nothing else of this snapshot alive.
    pub fn excerpt<'a>(&self, values: impl IntoIterator<Item = &'a Value>) -> Self {
        let mut excerpt = Self { names: self.names.clone(), ..Self::default() };
        for value in values {
            value.for_each_element(&mut |entity, id| excerpt.copy_element(self, entity, id));
        }
        excerpt
    }

    fn copy_element(&mut self, source: &Self, entity: Entity, id: u32) {
        if self.contains(entity, id) {
            return;
        }
        let generation = source.generation(entity, id);
        let Some((labels, properties)) = source.labels(entity, id).zip(source.properties(entity, id)) else {
            return self.update_chunk(entity, id, None, |chunk, slot| chunk.set_generation(slot, generation));
        };
        let header = source.header(RelationshipId(id)).filter(|_| entity == Entity::Relationship);
        let ends = header.map(|header| [header.start, header.end]);
        ends.into_iter().flatten().for_each(|end| self.copy_element(source, Entity::Node, end.0));
        self.update_chunk(entity, id, ends, |chunk, slot| chunk.insert(slot, generation, &labels, &properties));
    }

    /// Of elements that are in no graph.
    pub fn of_only(
        names: Names,
        nodes: Vec<(NodeId, Node)>,
        relationships: Vec<(RelationshipId, Relationship)>,
    ) -> Self {
        let mut graph = Self { names: Arc::new(names), ..Self::default() };
        for (id, Node { labels, properties }) in nodes {
            graph.update_chunk(Entity::Node, id.0, None, |chunk, slot| chunk.insert(slot, 0, &labels, &properties));
        }
        for (id, Relationship { kind, start, end, properties }) in relationships {
            graph.update_chunk(Entity::Relationship, id.0, Some([start, end]), |chunk, slot| {
                chunk.insert(slot, 0, &[kind], &properties);
            });
        }
        graph
    }
}
