//! Lists the trails of a repetition depth first. A trail repeats no relationship, so there are finitely many.
//!
//! Where the end is given, a wave comes from there too, and cuts off the trails that cannot arrive in time. It advances
//! only when the listing has done as much work as that takes, so it at most doubles a search that it does not help.

use foldhash::HashSet;
use retegraph_storage::{Link, NodeId, Path, RelationshipId, Result, Value};

use super::route::{Route, Spot, Wave};
use super::{Links, holds_relationship};
use crate::eval::Context;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::Repetition;

/// This many relationships are searched in place. Those beyond are also kept in a hash set.
const SHORT_TRAIL: usize = 16;
/// The steps that a listing tries before it starts a wave.
const STEPS_BEFORE_WAVE: usize = 32;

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
    /// The steps tried since the wave last advanced.
    credit: usize,
    route: Option<Route>,
    wave: Option<Wave>,
}

impl Repetition {
    /// Whether one round passes the filter. Its elements come in the order in which they were walked.
    pub fn admits_round(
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

    /// Whether the second relationship may follow the first, in the order in which they were walked.
    #[inline]
    pub fn admits_succession(
        &self,
        walked: [RelationshipId; 2],
        forward: bool,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<bool> {
        for (earlier, test) in &self.succession {
            frame[earlier.slot()] = walked[usize::from(!forward)].into();
            frame[self.relationships[0].slot()] = walked[usize::from(forward)].into();
            if !test.holds(frame, cx)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// What [`Self::admits_round`] says, for a repetition of one hop.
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
        (self.credit, self.wave) = (0, None);
    }

    pub fn len(&self) -> usize {
        self.relationships.len()
    }

    /// The current trail, from the vertex written first.
    pub fn value(&self, repetition: &Repetition, forward: bool) -> Value {
        if repetition.only_length {
            return self.len().into();
        }
        let mut path = Path { nodes: self.nodes.clone(), relationships: self.relationships.clone() };
        if !forward {
            path.nodes.reverse();
            path.relationships.reverse();
        }
        path.into()
    }

    /// Moves to the next trail, and returns its end.
    pub fn next(
        &mut self,
        repetition: &Repetition,
        forward: bool,
        rivals: &[Var],
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<Option<NodeId>> {
        let stride = repetition.hops.len();
        loop {
            cx.spend(1)?;
            let (depth, tip) = (self.len(), self.nodes[self.len()]);
            if std::mem::take(&mut self.arrived) {
                self.open_cursor(repetition, forward, cx);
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
            if taken || !self.may_arrive(link.neighbour, repetition, forward, frame, cx)? {
                continue;
            }
            if let Some(&last) = self.relationships.last()
                && !repetition.admits_succession([last, link.relationship], forward, frame, cx)?
            {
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

    /// Whether the target may be near enough to the node that the trail is about to enter.
    fn may_arrive(
        &mut self,
        node: NodeId,
        repetition: &Repetition,
        forward: bool,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<bool> {
        let Some(target) = self.target else { return Ok(true) };
        self.credit += 1;
        if self.wave.is_none() && (self.credit < STEPS_BEFORE_WAVE || repetition.filter.iter().any(Expr::can_fail)) {
            return Ok(true);
        }
        let (depth, stride) = (self.len() + 1, repetition.hops.len());
        let route = self.route.get_or_insert_with(|| Route::new(repetition));
        let wave = self.wave.get_or_insert_with(|| Wave::new(route.origin(target, !forward), !forward));
        if wave.radius() < route.longest - 1 && self.credit >= wave.breadth(route, cx.statistics()) {
            self.credit = 0;
            wave.advance(route, frame, cx)?;
        }
        let state = if forward { depth % stride } else { (stride - depth % stride) % stride };
        let least = wave.level(Spot { node, state: state as u32 }).unwrap_or(wave.radius().saturating_add(1));
        Ok(least.saturating_add(depth as u32) <= route.longest)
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
