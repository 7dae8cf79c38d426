//! The nodes that a one-hop repetition can end on, each once, by breadth-first search.
//!
//! A shortest walk to another node is a trail, so walks decide. The trap is the start itself under an undirected
//! hop: out and back over one relationship is no trail. It is reached only over a real cycle, which shows as a
//! relationship between two branches of the search tree.

use std::collections::VecDeque;

use foldhash::HashMap;
use retegraph_storage::{NodeId, RelationshipId, Result, Value};

use super::Links;
use crate::eval::Context;
use crate::plan::gra::Repetition;

#[derive(Default)]
pub struct Reach {
    source: u32,
    target: Option<NodeId>,
    visited: HashMap<NodeId, Visit>,
    /// The first node is the one that `links` is at, once it is open.
    queue: VecDeque<NodeId>,
    links: Links,
    links_open: bool,
    source_given: bool,
}

#[derive(Clone, Copy, Default)]
struct Visit {
    distance: usize,
    /// The last and the first relationship on the way from the source.
    via: Option<RelationshipId>,
    branch: Option<RelationshipId>,
}

impl Reach {
    /// With a `target`, gives only that node.
    pub fn open(&mut self, source: NodeId, target: Option<NodeId>) {
        *self = Self { source: source.0, target, ..Self::default() };
        self.visited.insert(source, Visit::default());
        self.queue.push_back(source);
    }

    pub fn next(
        &mut self,
        repetition: &Repetition,
        forward: bool,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<Option<NodeId>> {
        while let Some(node) = self.next_end(repetition, forward, frame, cx)? {
            if self.target == Some(node) {
                self.queue.clear();
            } else if self.target.is_some() {
                continue;
            }
            return Ok(Some(node));
        }
        Ok(None)
    }

    fn next_end(
        &mut self,
        repetition: &Repetition,
        forward: bool,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<Option<NodeId>> {
        let (source, hop, max) = (NodeId(self.source), &repetition.hops[0], repetition.max.unwrap_or(usize::MAX));
        if repetition.min == 0 && !std::mem::replace(&mut self.source_given, true) {
            return Ok(Some(source));
        }
        while let Some(&node) = self.queue.front() {
            let here = self.visited[&node];
            if here.distance >= max {
                break;
            }
            if !std::mem::replace(&mut self.links_open, true) {
                self.links.open(hop, forward, node, None, cx);
            }
            while let Some(link) = self.links.next(&cx.graph()) {
                cx.spend(1)?;
                let via = Some(link.relationship);
                let there = self.visited.get(&link.neighbour).copied();
                let closes_cycle = there.is_some_and(|there| match hop.direction {
                    Some(_) => link.neighbour == source,
                    None => {
                        (here.branch != there.branch || node == source)
                            && ![here.via, there.via].contains(&via)
                            && here.distance + there.distance < max
                    }
                });
                if (there.is_some() && (self.source_given || !closes_cycle))
                    || !repetition.admits(node, link, forward, frame, cx)?
                {
                    continue;
                }
                if there.is_some() {
                    self.source_given = true;
                    return Ok(Some(source));
                }
                self.visited
                    .insert(link.neighbour, Visit { distance: here.distance + 1, via, branch: here.branch.or(via) });
                self.queue.push_back(link.neighbour);
                return Ok(Some(link.neighbour));
            }
            self.queue.pop_front();
            self.links_open = false;
        }
        Ok(None)
    }
}
