//! Each node's relationships, sorted by direction, type, neighbour and id.
//!
//! The order makes "all of one type" and "those to one neighbour" ranges. The direction and the type, together a *lane*,
//! are stored once for each run of links, and a link is then one word: its neighbour above its relationship.
//!
//! Sixteen nodes share a *block*, which is one allocation that a write copies. A node's *record* there starts with a word
//! for each lane (the lane, the number of lanes, and where the lane's links end), and goes on with the links. A node with
//! many links is a *hub*. It has a copy-on-write B-tree for each lane in place of a record, so its writes stay O(log degree).

use std::hint::black_box;
use std::ops::{BitXor, RangeInclusive};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use triomphe::{Arc, ThinArc};

use crate::table::{Slot, Table};
use crate::{NodeId, RelationshipId, SortedTree, Token};

pub(super) const BLOCK_NODES: usize = 16;
const MAX_RECORD_LINKS: usize = 128;
const INCOMING_BIT: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Direction {
    Outgoing,
    Incoming,
}

/// A direction and a relationship type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Lane(pub(super) u32);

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
    /// The link without its lane. Words have the order of their links.
    #[inline]
    pub fn word(&self) -> u64 {
        u64::from(self.neighbour.0) << 32 | u64::from(self.relationship.0)
    }

    #[inline]
    pub fn of_word(lane: Lane, word: u64) -> Self {
        Self { lane, neighbour: NodeId((word >> 32) as u32), relationship: RelationshipId(word as u32) }
    }
}

/// The [words](Link::word) of one node's links in one lane, in ascending order.
#[derive(Clone, Copy)]
pub enum Run<'a> {
    Slice(&'a [u64]),
    Tree(&'a SortedTree<u64>),
}

impl<'a> Run<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self {
            Self::Slice(words) => words.len(),
            Self::Tree(tree) => tree.len(),
        }
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Calls `visit` with each word from `first` on, until that returns false.
    #[inline]
    pub fn visit_from(self, first: u64, mut visit: impl FnMut(u64) -> bool) {
        match self {
            Self::Slice(words) => {
                let start = if first == 0 { 0 } else { words.partition_point(|word| *word < first) };
                words[start..].iter().all(|word| visit(*word))
            }
            Self::Tree(tree) => tree.entries_from(|entry| entry[0] < first).all(|entry| visit(entry[0])),
        };
    }
}

/// One node's links.
#[derive(Clone, Copy)]
pub struct Adjacency<'a>(Links<'a>);

#[derive(Clone, Copy)]
enum Links<'a> {
    Record(&'a [u64]),
    Hub(&'a Hub),
}

impl<'a> Adjacency<'a> {
    pub fn is_empty(self) -> bool {
        matches!(self.0, Links::Record([]))
    }

    /// Calls `visit` with each lane in use, in order.
    #[inline]
    pub fn for_each_run(self, mut visit: impl FnMut(Lane, Run<'a>)) {
        match self.0 {
            Links::Record(record) => runs(record).for_each(|(lane, words)| visit(lane, Run::Slice(words))),
            Links::Hub(hub) => hub.lanes.iter().for_each(|(lane, tree)| visit(*lane, Run::Tree(tree))),
        }
    }

    #[inline]
    pub fn run(self, lane: Lane) -> Run<'a> {
        match self.0 {
            Links::Record(record) => Run::Slice(runs(record).find(|run| run.0 == lane).map_or(&[], |run| run.1)),
            Links::Hub(hub) => hub.find(lane).map_or(Run::Slice(&[]), |at| Run::Tree(&hub.lanes[at].1)),
        }
    }

    /// Calls `visit` with the first `limit` links of a range within one lane.
    #[inline]
    pub fn read(self, range: RangeInclusive<Link>, mut limit: usize, mut visit: impl FnMut(Link)) {
        let (lane, last) = (range.start().lane, range.end().word());
        self.run(lane).visit_from(range.start().word(), |word| {
            let is_wanted = word <= last && limit > 0;
            if is_wanted {
                limit -= 1;
                visit(Link::of_word(lane, word));
            }
            is_wanted
        });
    }

    #[inline]
    pub fn degree(self, lane: Lane) -> usize {
        self.run(lane).len()
    }

    pub fn to_vec(self) -> Vec<Link> {
        self.first(usize::MAX)
    }

    pub(super) fn first(self, limit: usize) -> Vec<Link> {
        let mut links = Vec::new();
        self.for_each_run(|lane, run| {
            run.visit_from(0, |word| {
                links.extend((links.len() < limit).then_some(Link::of_word(lane, word)));
                links.len() < limit
            });
        });
        links
    }
}

#[inline]
fn runs(record: &[u64]) -> impl ExactSizeIterator<Item = (Lane, &[u64])> {
    let mut start = record.first().map_or(0, |word| usize::from((word >> 16) as u16));
    record[..start].iter().map(move |word| {
        let end = usize::from(*word as u16);
        (Lane((word >> 32) as u32), &record[std::mem::replace(&mut start, end)..end])
    })
}

/// Takes each lane with the number of its links, which must follow.
fn append_lanes(lanes: impl Iterator<Item = (Lane, usize)> + Clone, words: &mut Vec<u64>) {
    let count = lanes.clone().count() as u64;
    let mut end = count;
    for (lane, links) in lanes {
        end += links as u64;
        words.push(u64::from(lane.0) << 32 | count << 16 | end);
    }
}

fn append_record(links: &[Link], words: &mut Vec<u64>) {
    append_lanes(links.chunk_by(|a, b| a.lane == b.lane).map(|run| (run[0].lane, run.len())), words);
    words.extend(links.iter().map(Link::word));
}

/// Appends a copy of the record in which the link is added or, if it is there, left out.
fn append_toggled(record: &[u64], link: Link, words: &mut Vec<u64>) {
    let mut lanes: SmallVec<[(Lane, usize); 8]> = runs(record).map(|(lane, run)| (lane, run.len())).collect();
    let (links, at) = (&record[lanes.len()..], lanes.partition_point(|own| own.0 < link.lane));
    if lanes.get(at).is_none_or(|own| own.0 != link.lane) {
        lanes.insert(at, (link.lane, 0));
    }
    let start: usize = lanes[..at].iter().map(|own| own.1).sum();
    let found = links[start..][..lanes[at].1].binary_search(&link.word());
    let position = start + found.unwrap_or_else(|position| position);
    lanes[at].1 = if found.is_ok() { lanes[at].1 - 1 } else { lanes[at].1 + 1 };
    append_lanes(lanes.iter().copied().filter(|own| own.1 > 0), words);
    words.extend_from_slice(&links[..position]);
    words.extend(found.is_err().then(|| link.word()));
    words.extend_from_slice(&links[position + usize::from(found.is_ok())..]);
}

#[derive(Clone, Default)]
pub(super) struct Hub {
    /// In order. None is empty.
    lanes: Vec<(Lane, SortedTree<u64>)>,
    len: usize,
}

impl Hub {
    fn of_sorted(links: &[Link]) -> Self {
        let tree = |run: &[Link]| (run[0].lane, SortedTree::from_sorted(1, run.iter().map(Link::word)));
        Self { lanes: links.chunk_by(|a, b| a.lane == b.lane).map(tree).collect(), len: links.len() }
    }

    #[inline]
    fn find(&self, lane: Lane) -> Result<usize, usize> {
        self.lanes.binary_search_by_key(&lane, |run| run.0)
    }

    fn insert(&mut self, link: Link) {
        let found = self.find(link.lane).inspect_err(|at| self.lanes.insert(*at, (link.lane, SortedTree::default())));
        self.lanes[found.unwrap_or_else(|at| at)].1.insert(link.word());
        self.len += 1;
    }

    fn remove(&mut self, link: Link) {
        let Ok(at) = self.find(link.lane) else { return };
        self.lanes[at].1.remove(&link.word());
        if self.lanes[at].1.is_empty() {
            self.lanes.remove(at);
        }
        self.len -= 1;
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Layout {
    /// Where each node's record starts, and where the last ends.
    starts: [u16; BLOCK_NODES + 1],
    /// A bit for each hub.
    hubs: u16,
}

pub(super) type Block = ThinArc<Layout, u64>;

impl Slot for Option<Block> {
    fn is_vacant(&self) -> bool {
        self.is_none()
    }

    fn peek(&self) -> usize {
        self.as_ref().map_or(0, |block| block.slice.len())
    }
}

/// The links of all nodes.
#[derive(Clone, Default)]
pub(super) struct Adjacencies {
    blocks: Table<Option<Block>, 16>,
    hubs: Table<Option<Arc<Hub>>, 8>,
}

/// A block that is in no graph yet.
pub(super) struct NewBlock {
    number: u32,
    block: Block,
    hubs: Vec<(NodeId, Hub)>,
}

impl NewBlock {
    /// `links_of` puts the sorted links of a slot into an empty list.
    pub fn new(number: u32, links: &mut Vec<Link>, mut links_of: impl FnMut(usize, &mut Vec<Link>)) -> Self {
        let (mut layout, mut words, mut hubs) = (Layout::default(), Vec::with_capacity(256), Vec::new());
        for slot in 0..BLOCK_NODES {
            links.clear();
            links_of(slot, links);
            if links.len() > MAX_RECORD_LINKS {
                layout.hubs |= 1 << slot;
                hubs.push((NodeId(number * BLOCK_NODES as u32 + slot as u32), Hub::of_sorted(links)));
            } else {
                append_record(links, &mut words);
            }
            layout.starts[slot + 1] = words.len() as u16;
        }
        Self { number, block: ThinArc::from_header_and_slice(layout, &words), hubs }
    }
}

impl Adjacencies {
    #[inline]
    pub fn of(&self, node: NodeId) -> Adjacency<'_> {
        self.in_block(self.block_of(node), node)
    }

    /// Each loop waits for one load only, and is short. So the processor has many of those loads under way at a time.
    pub fn of_all(&self, nodes: &[u32]) -> Vec<Adjacency<'_>> {
        let blocks: Vec<Option<&Block>> = nodes.iter().map(|node| self.block_of(NodeId(*node))).collect();
        let header_bits = |block: &&Block| block.slice.len() ^ usize::from(block.header.header.starts[0]);
        black_box(blocks.iter().flatten().map(header_bits).fold(0, BitXor::bitxor));
        let all: Vec<Adjacency> =
            blocks.iter().zip(nodes).map(|(block, node)| self.in_block(*block, NodeId(*node))).collect();
        let record_bits = |own: &Adjacency| if let Links::Record([first, .., last]) = own.0 { first ^ last } else { 0 };
        black_box(all.iter().map(record_bits).fold(0, BitXor::bitxor));
        all
    }

    #[inline]
    fn block_of(&self, node: NodeId) -> Option<&Block> {
        self.blocks.get(node.0 / BLOCK_NODES as u32)?.as_ref()
    }

    #[inline]
    fn in_block<'a>(&'a self, block: Option<&'a Block>, node: NodeId) -> Adjacency<'a> {
        let Some(block) = block else { return Adjacency(Links::Record(&[])) };
        let (layout, slot) = (&block.header.header, slot_of(node));
        if layout.hubs >> slot & 1 != 0
            && let Some(Some(hub)) = self.hubs.get(node.0)
        {
            return Adjacency(Links::Hub(hub));
        }
        Adjacency(Links::Record(&block.slice[layout.starts[slot].into()..layout.starts[slot + 1].into()]))
    }

    pub fn add_block(&mut self, new: NewBlock) {
        self.blocks.update(new.number, |block| *block = Some(new.block));
        for (node, hub) in new.hubs {
            self.hubs.update(node.0, |slot| *slot = Some(Arc::new(hub)));
        }
    }

    pub fn insert(&mut self, node: NodeId, link: Link) {
        let adjacency = self.of(node);
        match adjacency.0 {
            Links::Hub(_) => self.hubs.update(node.0, |hub| Arc::make_mut(hub.get_or_insert_default()).insert(link)),
            Links::Record(record) if record.len() - runs(record).len() < MAX_RECORD_LINKS => self.toggle(node, link),
            Links::Record(_) => {
                let mut hub = Hub::of_sorted(&adjacency.to_vec());
                hub.insert(link);
                self.hubs.update(node.0, |slot| *slot = Some(Arc::new(hub)));
                self.rewrite(node, |layout, _, _| layout.hubs |= 1 << slot_of(node));
            }
        }
    }

    pub fn remove(&mut self, node: NodeId, link: Link) {
        let adjacency = self.of(node);
        match adjacency.0 {
            Links::Record(_) => self.toggle(node, link),
            Links::Hub(hub) if hub.len > MAX_RECORD_LINKS / 2 => {
                self.hubs.update(node.0, |hub| Arc::make_mut(hub.get_or_insert_default()).remove(link));
            }
            Links::Hub(_) => {
                let mut links = adjacency.to_vec();
                links.retain(|other| *other != link);
                self.hubs.update(node.0, |hub| *hub = None);
                self.rewrite(node, |layout, _, words| {
                    layout.hubs &= !(1 << slot_of(node));
                    append_record(&links, words);
                });
            }
        }
    }

    fn toggle(&mut self, node: NodeId, link: Link) {
        self.rewrite(node, |_, record, words| append_toggled(record, link, words));
    }

    /// Copies the node's block. `append` gets the node's record, and appends the one that replaces it.
    fn rewrite(&mut self, node: NodeId, append: impl FnOnce(&mut Layout, &[u64], &mut Vec<u64>)) {
        let slot = slot_of(node);
        self.blocks.update(node.0 / BLOCK_NODES as u32, |block| {
            let (mut layout, old) = block.as_ref().map_or_else(Default::default, |it| (it.header.header, &it.slice));
            let (start, end) = (layout.starts[slot], layout.starts[slot + 1]);
            let mut words = Vec::with_capacity(old.len() + 2);
            words.extend_from_slice(&old[..start.into()]);
            append(&mut layout, &old[start.into()..end.into()], &mut words);
            let new_end = words.len() as u16;
            words.extend_from_slice(&old[end.into()..]);
            layout.starts[slot + 1..].iter_mut().for_each(|later| *later = *later - end + new_end);
            *block = (layout.hubs != 0 || !words.is_empty()).then(|| ThinArc::from_header_and_slice(layout, &words));
        });
    }
}

#[inline]
fn slot_of(node: NodeId) -> usize {
    node.0 as usize % BLOCK_NODES
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_node_becomes_a_hub_and_shrinks_again_beside_its_neighbours() {
        let mut random = fastrand::Rng::with_seed(2);
        let lanes = [Lane::new(Direction::Outgoing, Token(1)), Lane::new(Direction::Incoming, Token(0))];
        let link = |id| {
            let (lane, neighbour) = (lanes[random.usize(..2)], NodeId(random.u32(..9)));
            (random.usize(..20) >> random.u8(..6), Link { lane, neighbour, relationship: RelationshipId(id) })
        };
        let links: Vec<(usize, Link)> = (0..1500).map(link).collect();
        let (mut adjacencies, mut models) = (Adjacencies::default(), vec![BTreeSet::new(); 20]);
        for &(node, link) in links.iter().chain(&links) {
            let (model, node) = (&mut models[node], NodeId(node as u32));
            if model.insert(link) {
                adjacencies.insert(node, link);
            } else {
                model.remove(&link);
                adjacencies.remove(node, link);
            }
            let (adjacency, range, mut found) =
                (adjacencies.of(node), link.lane.links(Some(link.neighbour)), Vec::new());
            adjacency.read(range.clone(), usize::MAX, |link| found.push(link));
            assert!(found.iter().eq(model.range(range)));
            assert_eq!(adjacency.degree(link.lane), model.range(link.lane.links(None)).count());
            assert!(adjacency.to_vec().iter().eq(&*model));
        }
        assert!(adjacencies.blocks.next(0).is_none() && adjacencies.hubs.next(0).is_none());
    }
}
