//! Builds the adjacency of a loaded graph, on all cores.
//!
//! Adding each link as it comes would wait for memory several times. So the links are counted for each chunk of nodes,
//! and the chunks are cut into shares with about as many links each. A thread scans all relationships for those of its
//! share, deals them out to their chunks, and sorts each chunk's few in its cache.

use std::ops::Range;

use super::adjacency::{Adjacencies, BLOCK_NODES, NewBlock};
use super::{CHUNK_IDS, Direction, Graph, Lane, Link, RelationshipChunk, place, slots};
use crate::{CORES, Entity, NodeId, RelationshipId, Result, map_in_parallel};

/// More shares take more scans, and hold fewer links at a time.
const SHARES_PER_CORE: usize = 3;
const MIN_SHARE_LINKS: usize = 1 << 18;

/// The first id of a chunk, and the chunk.
type Relationships<'a> = (u32, &'a RelationshipChunk);

/// A node's slot in its chunk, above a link of it.
type Entry = u128;

/// The chunks of nodes. Ids can be sparse, so the lists are by the position of a chunk among them.
struct Nodes {
    numbers: Vec<u32>,
    link_counts: Vec<usize>,
    /// By number.
    positions: Vec<u32>,
}

/// Fails if a relationship lacks an end.
pub(super) fn link(graph: &Graph) -> Result<Adjacencies> {
    let chunk = |number: u32| Some((number * CHUNK_IDS as u32, graph.relationships.get(number)?.as_deref()?));
    let relationships: Vec<Relationships> = graph.all(Entity::Relationship).chunks().filter_map(chunk).collect();
    let mut adjacencies = Adjacencies::default();
    if !relationships.is_empty() {
        let nodes = Nodes::count_links(graph, &relationships)?;
        let shares = nodes.shares();
        let blocks = map_in_parallel(shares.len(), |at| nodes.blocks(shares[at].clone(), &relationships));
        blocks.into_iter().flatten().for_each(|block| adjacencies.add_block(block));
    }
    Ok(adjacencies)
}

impl Nodes {
    fn count_links(graph: &Graph, relationships: &[Relationships]) -> Result<Self> {
        let all = graph.all(Entity::Node);
        let numbers: Vec<u32> = all.chunks().collect();
        let mut positions = vec![0; numbers.last().map_or(0, |last| *last as usize + 1)];
        numbers.iter().zip(0..).for_each(|(number, position)| positions[*number as usize] = position);
        let masks: Vec<u64> = numbers.iter().map(|number| all.mask(*number)).collect();
        let mut link_counts = vec![0; numbers.len()];
        for (first, own) in relationships {
            for slot in slots(own.chunk.present) {
                for (number, node_slot) in own.ends[slot].map(place) {
                    match positions.get(number as usize).map(|position| *position as usize) {
                        Some(at) if numbers[at] == number && masks[at] >> node_slot & 1 != 0 => link_counts[at] += 1,
                        _ => graph.check_ends(RelationshipId(first + slot as u32), own.ends[slot].map(NodeId))?,
                    }
                }
            }
        }
        Ok(Self { numbers, link_counts, positions })
    }

    fn shares(&self) -> Vec<Range<usize>> {
        let wanted = (self.link_counts.iter().sum::<usize>() / (SHARES_PER_CORE * *CORES)).max(MIN_SHARE_LINKS);
        let (mut shares, mut start, mut links) = (Vec::new(), 0, 0);
        for (position, count) in self.link_counts.iter().enumerate() {
            links += count;
            if links >= wanted || position + 1 == self.link_counts.len() {
                shares.push(start..position + 1);
                (start, links) = (position + 1, 0);
            }
        }
        shares
    }

    fn blocks(&self, share: Range<usize>, relationships: &[Relationships]) -> Vec<NewBlock> {
        let (mut blocks, mut links) = (Vec::new(), Vec::new());
        let slot_of = |entry: &Entry| (entry >> 96) as usize;
        for (number, mut entries) in self.numbers[share.clone()].iter().zip(self.deal_out(share, relationships)) {
            entries.sort_unstable();
            for mut rest in entries.chunk_by(|a, b| slot_of(a) / BLOCK_NODES == slot_of(b) / BLOCK_NODES) {
                let block = (*number as usize * CHUNK_IDS + slot_of(&rest[0])) / BLOCK_NODES;
                blocks.push(NewBlock::new(block as u32, &mut links, |slot, links| {
                    let own = rest.iter().take_while(|entry| slot_of(entry) % BLOCK_NODES == slot);
                    links.extend(own.map(|entry| Link::of_word(Lane((entry >> 64) as u32), *entry as u64)));
                    rest = &rest[links.len()..];
                }));
            }
        }
        blocks
    }

    /// The entries of each chunk of the share.
    fn deal_out(&self, share: Range<usize>, relationships: &[Relationships]) -> Vec<Vec<Entry>> {
        let mut entries: Vec<Vec<Entry>> =
            self.link_counts[share.clone()].iter().copied().map(Vec::with_capacity).collect();
        let (low, high) = (self.numbers[share.start], self.numbers[share.end - 1]);
        for (first, own) in relationships {
            for (side, direction) in [Direction::Outgoing, Direction::Incoming].into_iter().enumerate() {
                let is_in_share = |slot: usize| place(own.ends[slot][side]).0.wrapping_sub(low) <= high - low;
                let wanted = (0..CHUNK_IDS).fold(0, |mask, slot| mask | u64::from(is_in_share(slot)) << slot);
                for &(kind, mask) in &own.chunk.labels {
                    let lane = Lane::new(direction, kind);
                    for slot in slots(mask & wanted) {
                        let (number, node_slot) = place(own.ends[slot][side]);
                        let (neighbour, id) = (NodeId(own.ends[slot][1 - side]), RelationshipId(first + slot as u32));
                        let word = Link { lane, neighbour, relationship: id }.word();
                        let entry = (node_slot as Entry) << 96 | Entry::from(lane.0) << 64 | Entry::from(word);
                        entries[self.positions[number as usize] as usize - share.start].push(entry);
                    }
                }
            }
        }
        entries
    }
}
