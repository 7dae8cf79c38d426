//! A cursor over the relationships that one hop can take from a node. It reads them a chunk at a time, so
//! stopping early at a hub is cheap.

use retegraph_storage::{Direction, Graph, Lane, Link, NodeId, Read, RelationshipId, Token};
use smallvec::SmallVec;

use crate::exec::Context;
use crate::gra::Hop;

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
    pub fn takes(&self, kind: Token, graph: &Graph) -> bool {
        self.types.is_empty() || self.types.iter().any(|name| name.find(graph.names()) == Some(kind))
    }

    fn for_each_lane(&self, forward: bool, node: NodeId, graph: &Graph, mut visit: impl FnMut(Lane)) {
        let directions = self.directions(forward);
        if self.types.is_empty() {
            return graph.adjacency(node).for_each_lane(|lane| {
                if directions.contains(&lane.direction()) {
                    visit(lane)
                }
            });
        }
        for direction in directions {
            self.types
                .iter()
                .filter_map(|name| name.find(graph.names()))
                .for_each(|kind| visit(Lane::new(*direction, kind)));
        }
    }
}

impl Links {
    /// An undirected hop counts a self-loop twice here.
    pub fn degree(hop: &Hop, forward: bool, node: NodeId, graph: &Graph) -> usize {
        let (adjacency, mut degree) = (graph.adjacency(node), 0);
        hop.for_each_lane(forward, node, graph, |lane| degree += adjacency.degree(lane));
        degree
    }

    /// With a `target`, gives only the relationships that lead there.
    pub fn open(&mut self, hop: &Hop, forward: bool, node: NodeId, target: Option<NodeId>, cx: &mut Context) {
        if cx.state.reads.is_some() {
            for &direction in hop.directions(forward) {
                let types = hop.types.iter().map(|name| Some(name.text().as_str()));
                types
                    .chain(hop.types.is_empty().then_some(None))
                    .for_each(|kind| cx.record(|| Read::Links(node, direction, kind)));
            }
        }
        self.close();
        (self.node, self.target, self.skip_incoming_loops) = (node.0, target, hop.direction.is_none());
        hop.for_each_lane(forward, node, cx.host.graph(), |lane| self.lanes.push(lane));
        self.lanes.reverse();
    }

    pub fn close(&mut self) {
        self.lanes.clear();
        self.chunk.clear();
        (self.position, self.is_partial) = (0, false);
    }

    /// Gives these links in place of what is left.
    pub(super) fn narrow_to(&mut self, links: &[Link]) {
        self.close();
        self.chunk.extend_from_slice(links);
    }

    #[inline]
    pub fn next(&mut self, graph: &Graph) -> Option<Link> {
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

    fn read_chunk(&mut self, graph: &Graph) -> Option<()> {
        let range = match self.chunk.last().filter(|_| self.is_partial) {
            Some(last) => {
                Link { relationship: RelationshipId(last.relationship.0 + 1), ..*last }
                    ..=*last.lane.links(self.target).end()
            }
            None => self.lanes.pop()?.links(self.target),
        };
        self.chunk.clear();
        self.position = 0;
        graph.adjacency(NodeId(self.node)).read(range, CHUNK_LINKS, |link| self.chunk.push(link));
        self.is_partial = self.chunk.len() == CHUNK_LINKS;
        Some(())
    }
}
