//! One node's relationships, sorted by direction, type, neighbour and id.
//!
//! The order makes "all of one type" and "those to one neighbour" ranges. Most nodes have a small array that
//! is copied on each write; a hub has a copy-on-write B-tree, so that its writes stay O(log degree).

use std::ops::RangeInclusive;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};
use triomphe::{Arc, ThinArc};

use super::table::Slot;
use crate::{NodeId, RelationshipId, SortedTree, Token};

const MAX_ARRAY_LINKS: usize = 128;
const INCOMING_BIT: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Direction {
    Outgoing,
    Incoming,
}

/// A direction and a relationship type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Lane(u32);

impl Lane {
    pub fn new(direction: Direction, kind: Token) -> Self {
        Self(if direction == Direction::Incoming { kind.0 | INCOMING_BIT } else { kind.0 })
    }

    pub fn direction(self) -> Direction {
        if self.0 & INCOMING_BIT == 0 { Direction::Outgoing } else { Direction::Incoming }
    }

    pub fn kind(self) -> Token {
        Token(self.0 & !INCOMING_BIT)
    }

    /// Every link of this lane, or those to one neighbour.
    pub fn links(self, neighbour: Option<NodeId>) -> RangeInclusive<Link> {
        let link =
            |id| Link { lane: self, neighbour: neighbour.unwrap_or(NodeId(id)), relationship: RelationshipId(id) };
        link(0)..=link(u32::MAX)
    }
}

/// A relationship as seen from one end. A self-loop gives its node two links.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    pub lane: Lane,
    pub neighbour: NodeId,
    pub relationship: RelationshipId,
}

#[derive(Clone, Default)]
pub struct Adjacency(Links);

#[derive(Clone, Default)]
enum Links {
    #[default]
    None,
    Array(ThinArc<(), Link>),
    Tree(Arc<Tree>),
}

#[derive(Clone, Default)]
struct Tree {
    links: SortedTree<Link>,
    degrees: OrdMap<Lane, usize>,
}

impl Slot for Adjacency {
    fn is_vacant(&self) -> bool {
        self.is_empty()
    }
}

impl Adjacency {
    pub(super) const EMPTY: Self = Self(Links::None);

    pub fn is_empty(&self) -> bool {
        matches!(self.0, Links::None)
    }

    fn array(&self) -> &[Link] {
        if let Links::Array(links) = &self.0 { &links.slice } else { &[] }
    }

    fn array_range(&self, range: &RangeInclusive<Link>) -> &[Link] {
        let rest = &self.array()[self.array().partition_point(|link| link < range.start())..];
        &rest[..rest.partition_point(|link| link <= range.end())]
    }

    /// Appends the first `limit` links of a range.
    pub fn read(&self, range: RangeInclusive<Link>, limit: usize, out: &mut impl Extend<Link>) {
        match &self.0 {
            Links::Tree(tree) => {
                let links = tree.links.entries_from(|entry| entry[0] < *range.start()).map(|entry| entry[0]);
                out.extend(links.take_while(|link| link <= range.end()).take(limit));
            }
            _ => out.extend(self.array_range(&range).iter().take(limit).copied()),
        }
    }

    pub fn degree(&self, lane: Lane) -> usize {
        match &self.0 {
            Links::Tree(tree) => tree.degrees.get(&lane).copied().unwrap_or(0),
            _ => self.array_range(&lane.links(None)).len(),
        }
    }

    /// Calls `visit` with each lane in use, in order.
    pub fn for_each_lane(&self, mut visit: impl FnMut(Lane)) {
        match &self.0 {
            Links::Tree(tree) => tree.degrees.keys().copied().for_each(visit),
            _ => self.array().chunk_by(|a, b| a.lane == b.lane).for_each(|links| visit(links[0].lane)),
        }
    }

    pub fn to_vec(&self) -> Vec<Link> {
        match &self.0 {
            Links::Tree(tree) => tree.links.entries().map(|entry| entry[0]).collect(),
            _ => self.array().to_vec(),
        }
    }

    pub(super) fn insert(&mut self, link: Link) {
        if let Links::Tree(tree) = &mut self.0 {
            return Arc::make_mut(tree).insert(link);
        }
        let links = self.array();
        self.0 = if links.len() < MAX_ARRAY_LINKS {
            let position = links.partition_point(|other| *other < link);
            let at = |index: usize| if index == position { link } else { links[index - usize::from(index > position)] };
            Links::Array(ThinArc::from_header_and_iter((), (0..links.len() + 1).map(at)))
        } else {
            let mut tree = Tree::default();
            links.iter().chain([&link]).for_each(|link| tree.insert(*link));
            Links::Tree(Arc::new(tree))
        };
    }

    pub(super) fn remove(&mut self, link: Link) {
        let rest = if let Links::Tree(tree) = &mut self.0 {
            let tree = Arc::make_mut(tree);
            tree.remove(link);
            if tree.links.len() > MAX_ARRAY_LINKS / 2 {
                return;
            }
            self.to_vec()
        } else {
            self.array().iter().copied().filter(|other| *other != link).collect()
        };
        self.0 = if rest.is_empty() { Links::None } else { Links::Array(ThinArc::from_header_and_slice((), &rest)) };
    }
}

impl Tree {
    fn insert(&mut self, link: Link) {
        self.links.insert(link);
        *self.degrees.entry(link.lane).or_default() += 1;
    }

    fn remove(&mut self, link: Link) {
        self.links.remove(&link);
        let degree = self.degrees.entry(link.lane).or_default();
        *degree -= 1;
        if *degree == 0 {
            self.degrees.remove(&link.lane);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_node_becomes_a_hub_and_shrinks_again() {
        let mut random = fastrand::Rng::with_seed(2);
        let lanes = [Lane::new(Direction::Outgoing, Token(1)), Lane::new(Direction::Incoming, Token(0))];
        let link = |id| Link {
            lane: lanes[random.usize(..2)],
            neighbour: NodeId(random.u32(..9)),
            relationship: RelationshipId(id),
        };
        let links: Vec<Link> = (0..400).map(link).collect();
        let (mut adjacency, mut model) = (Adjacency::default(), BTreeSet::new());
        for link in links.iter().chain(&links) {
            if model.insert(*link) {
                adjacency.insert(*link);
            } else {
                model.remove(link);
                adjacency.remove(*link);
            }
            let (range, mut found) = (link.lane.links(Some(link.neighbour)), Vec::new());
            adjacency.read(range.clone(), usize::MAX, &mut found);
            assert!(found.iter().eq(model.range(range)));
            assert_eq!(adjacency.degree(link.lane), model.range(link.lane.links(None)).count());
        }
        assert!(adjacency.is_empty());
    }
}
