//! Which elements differ between two snapshots. Pages and columns that the two share are skipped by pointer.

use smallvec::SmallVec;
use triomphe::Arc;

use super::{CHUNK_IDS, Chunks, Graph, RelationshipChunk, slots};
use crate::{Entity, Token};

impl Graph {
    /// In ascending order.
    pub(crate) fn differing_ids(&self, other: &Self, entity: Entity) -> Vec<u32> {
        match entity {
            Entity::Node => differing(&self.nodes, &other.nodes, |chunk| chunk.present, |a, b| a.differing(b)),
            Entity::Relationship => {
                differing(&self.relationships, &other.relationships, |it| it.chunk.present, differing_relationships)
            }
        }
    }

    /// Of an element that both have: the keys whose value or presence differs, in ascending order.
    pub(crate) fn differing_keys(&self, other: &Self, entity: Entity, id: u32) -> SmallVec<[Token; 4]> {
        let mut keys = SmallVec::new();
        if let Some(((own, slot), (other, _))) = self.locate(entity, id).zip(other.locate(entity, id)) {
            own.compare_columns(other, 1 << slot, |key, _| keys.push(key));
        }
        keys.dedup();
        keys
    }
}

fn differing<C: Clone>(
    old: &Chunks<C>,
    new: &Chunks<C>,
    present: impl Fn(&C) -> u64,
    compare: impl Fn(&C, &C) -> u64,
) -> Vec<u32> {
    let mut ids = Vec::new();
    old.for_each_unshared(new, &mut |number, old, new| {
        let mask = match (old, new) {
            (Some(old), Some(new)) if Arc::ptr_eq(old, new) => 0,
            (Some(old), Some(new)) => compare(old, new),
            (old, new) => old.as_deref().or(new.as_deref()).map_or(0, &present),
        };
        ids.extend(slots(mask).map(|slot| number * CHUNK_IDS as u32 + slot as u32));
    });
    ids
}

fn differing_relationships(a: &RelationshipChunk, b: &RelationshipChunk) -> u64 {
    let moved = (0..CHUNK_IDS).fold(0, |mask, slot| mask | u64::from(a.ends[slot] != b.ends[slot]) << slot);
    a.chunk.differing(&b.chunk) | moved & a.chunk.present
}
