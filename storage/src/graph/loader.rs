//! Builds a snapshot from stored elements, which keep their ids.
//!
//! Several loaders can each take a part of the elements, and then become one. So whatever refers from one part to
//! another, names and ends, is checked only at the end.

use triomphe::Arc;

use super::chunk::ChunkBuilder;
use super::ids::IdHistory;
use super::{CHUNK_IDS, Chunk, Ends, Labels, RelationshipChunk, linker, place, slots};
use crate::{Catalog, Code, Entity, Error, Graph, Names, NodeId, Result, Token, Value};

pub(crate) struct GraphLoader {
    pub names: Names,
    histories: Vec<(Entity, IdHistory)>,
    /// With their numbers. The elements of one number may lie in several.
    nodes: Vec<(u32, Arc<Chunk>)>,
    relationships: Vec<(u32, Arc<RelationshipChunk>)>,
    /// The chunk that the builder is at.
    open: Option<(Entity, u32)>,
    builder: ChunkBuilder,
    ends: Ends,
}

impl Default for GraphLoader {
    fn default() -> Self {
        Self {
            names: Names::default(),
            histories: Vec::new(),
            nodes: Vec::new(),
            relationships: Vec::new(),
            open: None,
            builder: ChunkBuilder::default(),
            ends: [[0; 2]; CHUNK_IDS],
        }
    }
}

impl GraphLoader {
    pub fn add_history(&mut self, entity: Entity, history: IdHistory) {
        self.histories.push((entity, history));
    }

    /// One with `ends` is a relationship. The keys must be distinct. It is quickest if the ids ascend.
    pub fn add_element(
        &mut self,
        id: u32,
        generation: u64,
        labels: &Labels,
        ends: Option<[u32; 2]>,
        entries: impl Iterator<Item = (Token, Value)>,
    ) {
        let (entity, (number, slot)) = (ends.map_or(Entity::Node, |_| Entity::Relationship), place(id));
        if self.open != Some((entity, number)) || !self.builder.takes(slot) {
            self.close_chunk();
            self.open = Some((entity, number));
        }
        self.ends[slot] = ends.unwrap_or_default();
        self.builder.push(slot, generation, labels, entries);
    }

    fn close_chunk(&mut self) {
        let Some((entity, number)) = self.open.take() else { return };
        let chunk = self.builder.finish();
        match entity {
            Entity::Node => self.nodes.push((number, Arc::new(chunk))),
            Entity::Relationship => {
                self.relationships.push((number, Arc::new(RelationshipChunk { chunk, ends: self.ends })));
            }
        }
    }

    pub fn absorb(&mut self, mut other: Self) -> Result<()> {
        other.close_chunk();
        self.histories.append(&mut other.histories);
        self.nodes.append(&mut other.nodes);
        self.relationships.append(&mut other.relationships);
        let mut tokens = std::iter::successors(other.names.next(0), |token| other.names.next(token.0 + 1));
        tokens.try_for_each(|token| self.names.adopt(token, &other.names.text(token)))
    }

    pub fn finish(mut self, catalog: Catalog) -> Result<Graph> {
        self.close_chunk();
        let mut graph = Graph { names: self.names.into(), ..Graph::default() };
        self.histories.into_iter().for_each(|(entity, history)| graph.extend_history(entity, history));
        for (number, chunk) in self.nodes {
            if graph.admit_chunk(Entity::Node, number, &chunk, None)? {
                graph.nodes.update(number, |slot| *slot = Some(chunk));
            }
        }
        for (number, own) in self.relationships {
            if graph.admit_chunk(Entity::Relationship, number, &own.chunk, Some(&own.ends))? {
                graph.relationships.update(number, |slot| *slot = Some(own));
            }
        }
        graph.adjacencies = linker::link(&graph)?;
        graph.put_catalog(catalog, &mut |_| Ok(()))?;
        graph.start_statistics_epoch();
        Ok(graph)
    }
}

impl Graph {
    /// Checks and counts the chunk's elements. If the graph has a chunk of that number, they move into it. Otherwise it
    /// returns true, and the caller puts the chunk in place.
    fn admit_chunk(&mut self, entity: Entity, number: u32, chunk: &Chunk, ends: Option<&Ends>) -> Result<bool> {
        let id = |slot: usize| number * CHUNK_IDS as u32 + slot as u32;
        let mut tokens = chunk.labels.iter().map(|own| own.0).chain(chunk.columns.iter().map(|column| column.key));
        if let Some(Token(unknown)) = tokens.find(|token| self.names.get(*token).is_none()) {
            return Err(Error::new(Code::Storage, format!("name {unknown} is used but not stored")));
        }
        let last = id(chunk.present.ilog2() as usize);
        self.check_vacant(entity, last)?;
        let generation = slots(chunk.present).map(|slot| chunk.generation(slot)).max().unwrap_or(0);
        self.extend_history(entity, IdHistory::of(last, generation));
        self.element_bytes += chunk.element_bytes(chunk.present);

        let earlier = self.chunk(entity, number).cloned();
        let had = |label| earlier.as_ref().map_or(0, |earlier| earlier.mask(label));
        let ids = std::sync::Arc::make_mut(&mut self.ids[entity as usize]);
        ids.all.update(number, had(None), had(None) | chunk.present);
        slots(chunk.present).for_each(|slot| ids.set_in_use(id(slot), true));
        for &(label, mask) in &chunk.labels {
            ids.labelled.update(label.0, |members| members.update(number, had(Some(label)), had(Some(label)) | mask));
        }
        for slot in slots(chunk.present).take_while(|_| earlier.is_some()) {
            self.check_vacant(entity, id(slot))?;
            let labels: Labels = chunk.labels_at(slot).collect();
            self.update_chunk(entity, id(slot), ends.map(|ends| ends[slot].map(NodeId)), |own, slot| {
                own.insert(slot, chunk.generation(slot), &labels, &chunk.properties(slot));
            });
        }
        Ok(earlier.is_none())
    }
}
