//! Where each node stands in the spanning tree of one start. Most trees are small, and are then a sorted array.

use foldhash::HashMap;
use retegraph_query::rows::allocated_bytes;
use retegraph_storage::{NodeId, RelationshipId};

use crate::state::{map_bytes, shrink};

const MAX_SORTED: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub level: u32,
    pub via: RelationshipId,
}

#[derive(Clone)]
pub enum Places {
    Sorted(Vec<(NodeId, Place)>),
    Hashed(Box<HashMap<NodeId, Place>>),
}

impl Default for Places {
    fn default() -> Self {
        Self::Sorted(Vec::new())
    }
}

fn position(places: &[(NodeId, Place)], node: NodeId) -> Result<usize, usize> {
    places.binary_search_by_key(&node, |place| place.0)
}

impl Places {
    #[inline]
    pub fn get(&self, node: NodeId) -> Option<Place> {
        match self {
            Self::Sorted(places) => position(places, node).ok().map(|at| places[at].1),
            Self::Hashed(places) => places.get(&node).copied(),
        }
    }

    /// Returns whether the node had no place.
    pub fn insert(&mut self, node: NodeId, place: Place) -> bool {
        let places = match self {
            Self::Sorted(places) => places,
            Self::Hashed(places) => return places.insert(node, place).is_none(),
        };
        let found = position(places, node);
        match found {
            Ok(at) => places[at].1 = place,
            Err(at) => places.insert(at, (node, place)),
        }
        if places.len() > MAX_SORTED {
            *self = Self::Hashed(Box::new(places.drain(..).collect()));
        }
        found.is_err()
    }

    /// Returns whether the node had a place.
    pub fn remove(&mut self, node: NodeId) -> bool {
        match self {
            Self::Sorted(places) => position(places, node).map(|at| places.remove(at)).is_ok(),
            Self::Hashed(places) => places.remove(&node).is_some(),
        }
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        let (sorted, hashed) = match self {
            Self::Sorted(places) => (&places[..], None),
            Self::Hashed(places) => (&[][..], Some(places.keys())),
        };
        sorted.iter().map(|place| place.0).chain(hashed.into_iter().flatten().copied())
    }

    /// Gives back the room that a series of changes has left over.
    pub fn trim(&mut self) {
        match self {
            // A copy, since an allocator keeps a block that is at least half used.
            Self::Sorted(places) if places.capacity() > places.len() => *places = places.to_vec(),
            Self::Sorted(_) => {}
            Self::Hashed(places) => shrink(places),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Sorted(places) => allocated_bytes(places.capacity() * size_of::<(NodeId, Place)>()),
            Self::Hashed(places) => size_of_val(&**places) + map_bytes(places),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;

    #[test]
    fn places_agree_with_a_plain_map_in_both_forms() {
        let mut random = fastrand::Rng::with_seed(9);
        for nodes in [10, 300, 2000] {
            let (mut places, mut model) = (Places::default(), BTreeMap::new());
            for level in 0..5000 {
                let (node, place) = (NodeId(random.u32(..nodes)), Place { level, via: RelationshipId(level) });
                assert_eq!(places.get(node), model.get(&node).copied());
                match random.u8(..9) {
                    0 => places.trim(),
                    1..4 => assert_eq!(places.remove(node), model.remove(&node).is_some()),
                    _ => assert_eq!(places.insert(node, place), model.insert(node, place).is_none()),
                }
            }
            assert!(places.nodes().collect::<BTreeSet<_>>().iter().eq(model.keys()));
        }
    }
}
