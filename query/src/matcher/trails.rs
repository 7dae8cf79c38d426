//! Lists the trails of a repetition depth first. A trail repeats no relationship, so there are finitely many.

use foldhash::HashSet;
use retegraph_storage::{Link, NodeId, Path, Reader, RelationshipId, Result, Value};

use super::{Links, holds_relationship};
use crate::eval::Context;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::Repetition;

/// This many relationships are searched in place. Those beyond are also kept in a hash set.
const SHORT_TRAIL: usize = 16;

#[derive(Default)]
pub struct Trails {
    nodes: Vec<NodeId>,
    relationships: Vec<RelationshipId>,
    beyond_short: HashSet<RelationshipId>,
    /// The cursor at each node of the trail, and spare ones.
    cursors: Vec<Links>,
    target: Option<NodeId>,
    /// Whether the trail's last node is yet to be looked at.
    arrived: bool,
}

/// Cuts off the trails that cannot lead to what is sought. `()` cuts off none.
pub trait Guide {
    fn may_enter(&mut self, _node: NodeId, _depth: usize) -> bool {
        true
    }

    /// May take links that [`Self::may_enter`] would refuse out of a cursor that has just been opened.
    fn narrow(&mut self, _node: NodeId, _links: &mut Links, _graph: &Reader) {}
}

impl Guide for () {}

impl Repetition {
    /// Whether one round passes the filter. Its elements come in the order in which they were walked.
    fn admits_round(
        &self,
        nodes: &[NodeId],
        relationships: &[RelationshipId],
        forward: bool,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<bool> {
        if self.filter.is_empty() {
            return Ok(true);
        }
        let walked = |position: usize, count: usize| if forward { position } else { count - 1 - position };
        for (position, var) in self.nodes.iter().enumerate() {
            frame[var.slot()] = nodes[walked(position, nodes.len())].into();
        }
        for (position, var) in self.relationships.iter().enumerate() {
            frame[var.slot()] = relationships[walked(position, relationships.len())].into();
        }
        Expr::all_hold(&self.filter, frame, cx)
    }

    /// The same for a repetition of one hop.
    pub fn admits(
        &self,
        from: NodeId,
        link: Link,
        forward: bool,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<bool> {
        self.admits_round(&[from, link.neighbour], &[link.relationship], forward, frame, cx)
    }
}

impl Trails {
    pub fn open(&mut self, source: NodeId, target: Option<NodeId>) {
        self.nodes.clear();
        self.relationships.clear();
        self.beyond_short.clear();
        self.nodes.push(source);
        (self.target, self.arrived) = (target, true);
    }

    pub fn len(&self) -> usize {
        self.relationships.len()
    }

    /// The current trail, from the vertex written first.
    pub fn path(&self, forward: bool) -> Path {
        let mut path = Path { nodes: self.nodes.clone(), relationships: self.relationships.clone() };
        if !forward {
            path.nodes.reverse();
            path.relationships.reverse();
        }
        path
    }

    /// Moves to the next trail, and returns its end.
    pub fn next(
        &mut self,
        repetition: &Repetition,
        forward: bool,
        rivals: &[Var],
        frame: &mut [Value],
        cx: &mut Context,
        guide: &mut impl Guide,
    ) -> Result<Option<NodeId>> {
        let stride = repetition.hops.len();
        loop {
            cx.spend(1)?;
            let (depth, tip) = (self.len(), self.nodes[self.len()]);
            if std::mem::take(&mut self.arrived) {
                self.open_cursor(repetition, forward, cx);
                guide.narrow(tip, &mut self.cursors[depth], &cx.graph());
                let rounds = depth / stride;
                let within_bounds = rounds >= repetition.min && repetition.max.is_none_or(|max| rounds <= max);
                if depth % stride == 0 && within_bounds && self.target.is_none_or(|target| target == tip) {
                    return Ok(Some(tip));
                }
            }
            let Some(link) = self.cursors[depth].next(&cx.graph()) else {
                if depth == 0 {
                    return Ok(None);
                }
                self.pop();
                continue;
            };
            let taken = self.relationships.iter().take(SHORT_TRAIL).any(|taken| *taken == link.relationship)
                || self.beyond_short.contains(&link.relationship)
                || rivals.iter().any(|rival| holds_relationship(&frame[rival.slot()], link.relationship));
            if taken || !guide.may_enter(link.neighbour, depth + 1) {
                continue;
            }
            self.push(link);
            let round = (depth + 1).saturating_sub(stride);
            self.arrived = (depth + 1) % stride != 0
                || repetition.admits_round(&self.nodes[round..], &self.relationships[round..], forward, frame, cx)?;
            if !self.arrived {
                self.pop();
            }
        }
    }

    fn open_cursor(&mut self, repetition: &Repetition, forward: bool, cx: &mut Context) {
        let (depth, stride) = (self.len(), repetition.hops.len());
        if self.cursors.len() == depth {
            self.cursors.push(Links::default());
        }
        let longest = repetition.max.map_or(usize::MAX, |max| max.saturating_mul(stride));
        if depth >= longest {
            return self.cursors[depth].close();
        }
        let hop = &repetition.hops[if forward { depth % stride } else { stride - 1 - depth % stride }];
        self.cursors[depth].open(hop, forward, self.nodes[depth], self.target.filter(|_| depth + 1 == longest), cx);
    }

    fn push(&mut self, link: Link) {
        if self.len() >= SHORT_TRAIL {
            self.beyond_short.insert(link.relationship);
        }
        self.nodes.push(link.neighbour);
        self.relationships.push(link.relationship);
    }

    fn pop(&mut self) {
        self.nodes.pop();
        if let Some(relationship) = self.relationships.pop().filter(|_| self.len() >= SHORT_TRAIL) {
            self.beyond_short.remove(&relationship);
        }
    }
}
