//! A cursor over the relationships that one hop can take from a node. It reads them a chunk at a time, so
//! stopping early at a hub is cheap.

use retegraph_storage::{Direction, Graph, Lane, Link, Names, NodeId, Reader, RelationshipId, Token};
use smallvec::SmallVec;

use crate::eval::Context;
use crate::plan::gra::Hop;

const CHUNK_LINKS: usize = 64;

#[derive(Default)]
pub struct Links {
    node: u32,
    target: Option<NodeId>,
    /// Those still to be read, last first.
    lanes: SmallVec<[Lane; 4]>,
    /// An undirected hop takes a self-loop once, on the way out.
    skip_incoming_loops: bool,
    chunk: SmallVec<[Link; 4]>,
    /// Whether the chunk's lane may have more links.
    is_partial: bool,
    position: usize,
}

impl Hop {
    /// Whether the hop can take a relationship of this type.
    #[inline]
    pub fn takes(&self, kind: Token, names: &Names) -> bool {
        self.types.is_empty() || self.types.iter().any(|name| name.find(names) == Some(kind))
    }
}

impl Links {
    /// An estimate: an undirected hop counts a self-loop twice here.
    pub fn degree(hop: &Hop, forward: bool, node: NodeId, graph: &Graph) -> usize {
        graph.degree(node, hop.directions(forward), &hop.types)
    }

    /// With a `target`, gives only the relationships that lead there.
    pub fn open(&mut self, hop: &Hop, forward: bool, node: NodeId, target: Option<NodeId>, cx: &mut Context) {
        self.close();
        (self.node, self.target, self.skip_incoming_loops) = (node.0, target, hop.direction.is_none());
        let (directions, add_lane) = (hop.directions(forward), |lane| self.lanes.push(lane));
        match target {
            Some(target) => cx.graph().for_each_lane_to((node, target), directions, &hop.types, add_lane),
            None => cx.graph().for_each_lane(node, directions, &hop.types, add_lane),
        }
        self.lanes.reverse();
    }

    pub fn close(&mut self) {
        self.lanes.clear();
        self.chunk.clear();
        (self.position, self.is_partial) = (0, false);
    }

    #[inline]
    pub fn next(&mut self, graph: &Reader) -> Option<Link> {
        loop {
            let Some(&link) = self.chunk.get(self.position) else {
                self.read_chunk(graph)?;
                continue;
            };
            self.position += 1;
            if !(self.skip_incoming_loops
                && link.neighbour.0 == self.node
                && link.lane.direction() == Direction::Incoming)
            {
                return Some(link);
            }
        }
    }

    fn read_chunk(&mut self, graph: &Reader) -> Option<()> {
        let range = match self.chunk.last().filter(|_| self.is_partial) {
            Some(last) => {
                Link { relationship: RelationshipId(last.relationship.0 + 1), ..*last }
                    ..=*last.lane.links(self.target).end()
            }
            None => self.lanes.pop()?.links(self.target),
        };
        self.chunk.clear();
        self.position = 0;
        graph.links(NodeId(self.node), range, CHUNK_LINKS, |link| self.chunk.push(link));
        self.is_partial = self.chunk.len() == CHUNK_LINKS;
        Some(())
    }
}
