//! One node's relationships, sorted by direction, type, neighbour and id.
//!
//! The order makes "all of one type" and "those to one neighbour" ranges. Most nodes have a small array that
//! is copied on each write; a hub has a copy-on-write B-tree, so that its writes stay O(log degree).

use std::ops::RangeInclusive;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use triomphe::{Arc, ThinArc};

use crate::table::Slot;
use crate::{NodeId, RelationshipId, SortedTree, Token};

const MAX_ARRAY_LINKS: usize = 128;
const MAX_SCANNED_LINKS: usize = 16;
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

impl Link {
    /// Has the order of links, and compares without branches.
    #[inline]
    fn rank(&self) -> u128 {
        u128::from(self.lane.0) << 64 | u128::from(self.neighbour.0) << 32 | u128::from(self.relationship.0)
    }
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

    fn peek(&self) -> usize {
        self.array().len()
    }
}

impl Adjacency {
    pub(super) const EMPTY: Self = Self(Links::None);

    pub(super) fn of_sorted(links: impl ExactSizeIterator<Item = Link>) -> Self {
        Self(match links.len() {
            0 => Links::None,
            1..=MAX_ARRAY_LINKS => Links::Array(ThinArc::from_header_and_iter((), links)),
            _ => {
                let mut tree = Tree::default();
                links.for_each(|link| tree.insert(link));
                Links::Tree(Arc::new(tree))
            }
        })
    }

    pub fn is_empty(&self) -> bool {
        matches!(self.0, Links::None)
    }

    fn array(&self) -> &[Link] {
        if let Links::Array(links) = &self.0 { &links.slice } else { &[] }
    }

    /// Calls `visit` with the first `limit` links of a range.
    #[inline]
    pub fn read(&self, range: RangeInclusive<Link>, limit: usize, visit: impl FnMut(Link)) {
        let (first, last) = (range.start().rank(), range.end().rank());
        if let Links::Tree(tree) = &self.0 {
            let links = tree.links.entries_from(|entry| entry[0].rank() < first).map(|entry| entry[0]);
            return links.take_while(|link| link.rank() <= last).take(limit).for_each(visit);
        }
        let rest = &self.array()[count_leading(self.array(), |link| link.rank() < first)..];
        rest.iter().copied().take(limit).take_while(|link| link.rank() <= last).for_each(visit);
    }

    #[inline]
    pub fn degree(&self, lane: Lane) -> usize {
        if let Links::Tree(tree) = &self.0 {
            return tree.degrees.get(&lane).copied().unwrap_or(0);
        }
        count_leading(self.array(), |link| link.lane <= lane) - count_leading(self.array(), |link| link.lane < lane)
    }

    /// Calls `visit` with each lane in use, in order.
    pub fn for_each_lane(&self, mut visit: impl FnMut(Lane)) {
        match &self.0 {
            Links::Tree(tree) => tree.degrees.keys().copied().for_each(visit),
            _ => self.array().chunk_by(|a, b| a.lane == b.lane).for_each(|links| visit(links[0].lane)),
        }
    }

    pub fn to_vec(&self) -> Vec<Link> {
        self.first(usize::MAX)
    }

    pub(super) fn first(&self, limit: usize) -> Vec<Link> {
        match &self.0 {
            Links::Tree(tree) => tree.links.entries().take(limit).map(|entry| entry[0]).collect(),
            _ => self.array().iter().take(limit).copied().collect(),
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
        let rest: SmallVec<[Link; MAX_SCANNED_LINKS]> = if let Links::Tree(tree) = &mut self.0 {
            let tree = Arc::make_mut(tree);
            tree.remove(link);
            if tree.links.len() > MAX_ARRAY_LINKS / 2 {
                return;
            }
            self.to_vec().into()
        } else {
            self.array().iter().copied().filter(|other| *other != link).collect()
        };
        self.0 = if rest.is_empty() { Links::None } else { Links::Array(ThinArc::from_header_and_slice((), &rest)) };
    }
}

/// The partition point. In a short array, independent reads of all links beat the dependent ones of a search.
#[inline]
fn count_leading(links: &[Link], is_before: impl Fn(&Link) -> bool) -> usize {
    match links.len() {
        ..=MAX_SCANNED_LINKS => links.iter().map(|link| usize::from(is_before(link))).sum(),
        _ => links.partition_point(is_before),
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
            adjacency.read(range.clone(), usize::MAX, |link| found.push(link));
            assert!(found.iter().eq(model.range(range)));
            assert_eq!(adjacency.degree(link.lane), model.range(link.lane.links(None)).count());
        }
        assert!(adjacency.is_empty());
    }
}
