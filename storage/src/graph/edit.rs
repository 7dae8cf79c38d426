//! The changes to one element, with all that follows from them: the sets of ids, the adjacency and the indexes.

use smallvec::SmallVec;
use triomphe::Arc;

use super::ids::IdHistory;
use super::{Chunk, Direction, Graph, Header, Labels, Lane, Link, Node, Relationship, place};
use crate::{Code, Entity, Error, NodeId, RelationshipId, Result, Token, Value};

impl Graph {
    /// Fails unless a stored element can have this id.
    pub(crate) fn check_vacant(&self, entity: Entity, id: u32) -> Result<()> {
        let fault = match id {
            u32::MAX => "is out of range",
            _ if self.contains(entity, id) => "is stored twice",
            _ => return Ok(()),
        };
        Err(Error::new(Code::Storage, format!("{entity:?} {id} {fault}")))
    }

    /// Fails unless both ends of a stored relationship exist.
    pub(crate) fn check_ends(&self, id: RelationshipId, ends: [NodeId; 2]) -> Result<()> {
        if ends.iter().any(|node| !self.contains(Entity::Node, node.0)) {
            return Err(Error::new(Code::Storage, format!("relationship {} has lost one of its nodes", id.0)));
        }
        Ok(())
    }

    pub(crate) fn insert_node(&mut self, id: NodeId, generation: u64, node: &Node) {
        self.extend_history(Entity::Node, IdHistory::of(id.0, generation));
        self.edit(Entity::Node, id.0, None, |chunk, slot| {
            chunk.insert(slot, generation, &node.labels, &node.properties)
        });
    }

    pub(crate) fn insert_relationship(&mut self, id: RelationshipId, generation: u64, new: &Relationship) {
        self.extend_history(Entity::Relationship, IdHistory::of(id.0, generation));
        self.edit(Entity::Relationship, id.0, Some([new.start, new.end]), |chunk, slot| {
            chunk.insert(slot, generation, &[new.kind], &new.properties);
        });
        links_of(id, new.header()).into_iter().for_each(|(node, link)| self.adjacencies.insert(node, link));
    }

    /// The element must exist. A node must have no relationships.
    pub(crate) fn remove(&mut self, entity: Entity, id: u32) {
        if entity == Entity::Relationship
            && let Some(header) = self.header(RelationshipId(id))
        {
            links_of(RelationshipId(id), header)
                .into_iter()
                .for_each(|(node, link)| self.adjacencies.remove(node, link));
        }
        self.edit(entity, id, None, |chunk, slot| {
            chunk.clear(slot);
            chunk.present &= !(1 << slot);
        });
    }

    /// Takes a node's labels and properties away.
    pub(super) fn clear_node(&mut self, id: NodeId) {
        self.edit(Entity::Node, id.0, None, Chunk::clear);
    }

    pub(crate) fn put_labels(&mut self, id: NodeId, labels: &Labels) {
        self.edit(Entity::Node, id.0, None, |chunk, slot| chunk.put_labels(slot, labels));
    }

    /// No key may stand twice. A null removes its key.
    pub(crate) fn put_values(&mut self, entity: Entity, id: u32, entries: &[(Token, Value)]) {
        self.edit(entity, id, None, |chunk, slot| {
            chunk.put_values(slot, entries.iter().map(|(key, value)| (*key, value)))
        });
    }

    /// Changes an element's chunk and nothing else.
    pub(super) fn update_chunk<R>(
        &mut self,
        entity: Entity,
        id: u32,
        new_ends: Option<[NodeId; 2]>,
        change: impl FnOnce(&mut Chunk, usize) -> R,
    ) -> R {
        let (number, slot) = place(id);
        match entity {
            Entity::Node => self.nodes.update(number, |nodes| {
                let result = change(Arc::make_mut(nodes.get_or_insert_default()), slot);
                nodes.take_if(|chunk| chunk.is_vacant());
                result
            }),
            Entity::Relationship => self.relationships.update(number, |relationships| {
                let own = Arc::make_mut(relationships.get_or_insert_default());
                new_ends.inspect(|ends| own.ends[slot] = ends.map(|node| node.0));
                let result = change(&mut own.chunk, slot);
                relationships.take_if(|own| own.chunk.is_vacant());
                result
            }),
        }
    }

    fn edit(&mut self, entity: Entity, id: u32, new_ends: Option<[NodeId; 2]>, change: impl FnOnce(&mut Chunk, usize)) {
        let indexes = self.indexes[entity as usize].clone();
        let outline = |chunk: &Chunk, slot: usize| {
            let mut outline = Outline { present: chunk.present, ..Outline::default() };
            if chunk.has(slot) {
                chunk.labels.iter().filter(|(_, mask)| mask >> slot & 1 != 0).for_each(|own| outline.labels.push(*own));
                for &(label, _) in &outline.labels {
                    let own = indexes.on(label).enumerate();
                    outline.keys.extend(own.filter_map(|(at, index)| Some((label, at, index.key_in(chunk, slot)?))));
                }
                outline.bytes = chunk.element_bytes(1 << slot);
            }
            outline
        };
        let (old, new) = self.update_chunk(entity, id, new_ends, |chunk, slot| {
            let old = outline(chunk, slot);
            change(chunk, slot);
            (old, outline(chunk, slot))
        });
        drop(indexes);
        self.element_bytes = self.element_bytes + new.bytes - old.bytes;
        self.element_writes += 1;
        if old.present != new.present || old.labels != new.labels {
            self.update_id_sets(entity, id, &old, &new);
        }
        if old.keys != new.keys {
            self.update_indexes(entity, id, &old.keys, &new.keys);
        }
    }

    fn update_id_sets(&mut self, entity: Entity, id: u32, old: &Outline, new: &Outline) {
        let (number, slot) = place(id);
        let ids = std::sync::Arc::make_mut(&mut self.ids[entity as usize]);
        let mut drifted = ids.all.update(number, old.present, new.present);
        if old.present != new.present {
            ids.set_in_use(id, new.present > old.present);
        }
        let lacks = |outline: &Outline, label: Token| outline.labels.binary_search_by_key(&label, |own| own.0).is_err();
        for &(label, mask) in old.labels.iter().filter(|(label, _)| lacks(new, *label)) {
            drifted |= ids.labelled.update(label.0, |members| members.update(number, mask, mask ^ 1 << slot));
        }
        for &(label, mask) in new.labels.iter().filter(|(label, _)| lacks(old, *label)) {
            drifted |= ids.labelled.update(label.0, |members| members.update(number, mask ^ 1 << slot, mask));
        }
        if drifted {
            self.start_statistics_epoch();
        }
    }

    fn update_indexes(&mut self, entity: Entity, id: u32, old: &[Entry], new: &[Entry]) {
        for (label, at, key) in old.iter().filter(|entry| new.binary_search(entry).is_err()) {
            self.indexes[entity as usize].update(*label, *at, |index| index.remove(key.clone(), id));
        }
        for (label, at, key) in new.iter().filter(|entry| old.binary_search(entry).is_err()) {
            self.indexes[entity as usize].update(*label, *at, |index| index.insert(key.clone(), id));
        }
        self.index_entries = self.index_entries + new.len() - old.len();
    }
}

/// An element in an index: the label, the position among the indexes on that label, and the key.
type Entry = (Token, usize, Value);

/// What the rest of the graph knows of an element.
#[derive(Default)]
struct Outline {
    /// The elements of its chunk.
    present: u64,
    /// Its labels, each with all elements of the chunk that have it.
    labels: SmallVec<[(Token, u64); 3]>,
    bytes: usize,
    /// In ascending order.
    keys: SmallVec<[Entry; 2]>,
}

/// A relationship's two ends, each with its link.
fn links_of(id: RelationshipId, header: Header) -> [(NodeId, Link); 2] {
    let link = |direction, neighbour| Link { lane: Lane::new(direction, header.kind), neighbour, relationship: id };
    [(header.start, link(Direction::Outgoing, header.end)), (header.end, link(Direction::Incoming, header.start))]
}
