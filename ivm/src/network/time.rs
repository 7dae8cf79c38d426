//! Runs the operators whose deadlines a move in time passes, and knows until when each view's rows are right.
//!
//! An operator's deadline is the earliest of its own and those of its inputs. It is passed on at once, and not by the agenda,
//! so that it is also right for the operators that a round leaves out.

use imbl::OrdMap;
use retegraph_storage::{Moment, Text};

use super::Network;

/// For each view that depends on the clock: the first time at which its rows may be others. It is unset where that is not known.
pub type Deadlines = OrdMap<Text, Moment>;

impl Network {
    pub fn deadlines(&self) -> &Deadlines {
        &self.deadlines
    }

    pub(super) fn schedule_for_time(&mut self, time: Moment) {
        for position in 0..self.timers.len() {
            let slot = self.timers[position];
            if self.node(slot).validity.as_ref().is_some_and(|validity| !validity.contains(&time)) {
                self.schedule(slot);
            }
        }
    }

    /// For an operator that is new, or has a validity and has run.
    pub(super) fn update_deadline(&mut self, slot: usize) {
        let node = self.node(slot);
        node.validity = node.running.operator.validity();
        let mut unchecked = vec![slot];
        while let Some(slot) = unchecked.pop() {
            let identity = self.node(slot).identity.clone();
            let of_inputs = identity.1.iter().filter_map(|input| self.node(*input).deadline).min();
            let node = self.node(slot);
            let deadline = node.validity.iter().map(|validity| validity.end).chain(of_inputs).min();
            if std::mem::replace(&mut node.deadline, deadline) != deadline {
                unchecked.extend_from_slice(&node.consumers);
                self.publish_deadline(slot);
            }
        }
    }

    pub(super) fn publish_deadline(&mut self, slot: usize) {
        let node = self.node(slot);
        if let Some((view, deadline)) = node.view.clone().zip(node.deadline) {
            self.deadlines.insert(view, deadline);
        }
    }
}
