//! Lets the operators of some views *lead*: they run first, and a round may end with them.
//!
//! Whatever feeds a leading operator leads too, so they can move without the others. The trap is that the others then
//! stay at the old graph, and have missed what the leaders put out. They cannot follow later. The leaders must go back
//! to them, by rounds that reach [`Reach::Leaders`] only, before all can move again.

use std::cmp::Reverse;

use retegraph_storage::{Result, Text};

use super::Network;
use super::round::Round;
use crate::pass::ViewTables;

/// Which operators a round is for.
#[derive(Clone, Copy)]
pub enum Reach<'a> {
    All,
    Leaders,
    /// The leaders, and then the others, unless this holds of the tables in between.
    AllUnless(&'a dyn Fn(&ViewTables) -> bool),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reached {
    All,
    Leaders,
}

impl Network {
    pub fn has_leaders(&self) -> bool {
        self.has_leaders
    }

    /// All operators must be at one graph.
    pub fn choose_leaders<'a>(&mut self, views: impl Iterator<Item = &'a Text>) {
        self.nodes.iter_mut().flatten().for_each(|node| node.is_leading = false);
        let mut unmarked: Vec<usize> = views.filter_map(|view| self.views.get(view)).flatten().copied().collect();
        while let Some(slot) = unmarked.pop() {
            let node = self.node(slot);
            if !std::mem::replace(&mut node.is_leading, true) {
                unmarked.extend_from_slice(&node.identity.1);
                unmarked.extend(self.families.family_of(slot));
            }
        }
        self.has_leaders = true;
    }

    /// Whether a view that keeps its state on a back end leads.
    pub fn has_remote_leader(&self) -> bool {
        let mut own_nodes = self.remote_views.iter().filter_map(|view| self.nodes[*self.views[view].last()?].as_ref());
        own_nodes.any(|node| node.is_leading)
    }

    pub(super) fn carry_as_far_as(&mut self, reach: Reach, round: &mut Round) -> Result<Reached> {
        let stops = match reach {
            Reach::All => return self.carry(round).map(|()| Reached::All),
            Reach::Leaders => return self.carry_through_leaders(round).map(|()| Reached::Leaders),
            Reach::AllUnless(stops) => stops,
        };
        self.carry_through_leaders(round)?;
        if stops(round.tables()) {
            return Ok(Reached::Leaders);
        }
        self.carry(round).map(|()| Reached::All)
    }

    /// The others that the change reaches are left on the agenda, also after a failure.
    fn carry_through_leaders(&mut self, round: &mut Round) -> Result<()> {
        let mut others = Vec::new();
        let mut clock = None;
        let mut outcome = Ok(());
        while let Some(next @ Reverse((_, slot))) = outcome.is_ok().then(|| self.agenda.pop()).flatten() {
            if self.node(slot).is_leading {
                outcome = self.take_turn(slot, round, &mut clock);
            } else {
                others.push(next);
            }
        }
        self.agenda.extend(others);
        outcome
    }
}
