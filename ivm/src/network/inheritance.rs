//! What a view takes over from the one that it replaces.
//!
//! If the two have the same operators, those only change their owner. Otherwise the new view is filled beside the old one,
//! and its operators start from copies of the state that both have: the paths of a repetition, and the stored sides of a
//! join. The copies are copy-on-write, so each view goes on by itself, and only what a write changes is held twice.

use std::sync::Arc;

use foldhash::HashMap;
use retegraph_storage::{Graph, Text};

use super::{Network, Running};
use crate::Blueprint;
use crate::operators::{Bequest, Predecessor, Spec};
use crate::pass::ViewTables;

/// A view's state on one snapshot. It is of no use on any other.
pub struct Inheritance {
    blueprint: Arc<Blueprint>,
    graph: Graph,
    tables: ViewTables,
    /// With their operators' positions in the blueprint.
    states: Vec<(usize, Bequest)>,
}

impl Inheritance {
    /// `operators` are those of `blueprint`, prepared for a fill on `graph` and `tables`.
    pub(super) fn pass_on(self, blueprint: &Blueprint, operators: &mut [Running], graph: &Graph, tables: &ViewTables) {
        if !graph.has_rows_of(&self.graph) {
            return;
        }
        // Operators with the same number give the same rows.
        #[allow(clippy::mutable_key_type, reason = "a name hashes by its text alone")]
        let mut numbers = HashMap::default();
        let mut number_all = |blueprint: &Blueprint, is_old: bool| {
            let mut all = Vec::<usize>::new();
            for node in &blueprint.nodes {
                let is_changed = |view| !tables.get(view).zip(self.tables.get(view)).is_some_and(|(a, b)| a.is_same(b));
                let stands_apart = is_old && matches!(&node.spec, Spec::View(view) if is_changed(view));
                let inputs: Vec<usize> = node.inputs.iter().map(|input| all[*input]).collect();
                let next = numbers.len();
                all.push(*numbers.entry((node.spec.clone(), inputs, stands_apart)).or_insert(next));
            }
            all
        };
        let (old_numbers, new_numbers) = (number_all(&self.blueprint, true), number_all(blueprint, false));
        for (new, running) in blueprint.nodes.iter().zip(operators) {
            for (at, state) in &self.states {
                let old = &self.blueprint.nodes[*at];
                let has_same_input = &|side: usize| old_numbers[old.inputs[side]] == new_numbers[new.inputs[side]];
                running.operator.inherit(Predecessor { spec: &old.spec, state, has_same_input });
            }
        }
    }
}

impl Network {
    /// `blueprint` has the operators of the view, and `graph` and `tables` are those that the network is at.
    pub fn bequeath(&self, view: &str, blueprint: Arc<Blueprint>, graph: Graph, tables: ViewTables) -> Inheritance {
        let own = blueprint.nodes.iter().enumerate().filter(|(_, node)| !matches!(node.spec, Spec::View(_)));
        let state = |((at, _), slot): (_, &usize)| Some((at, self.nodes[*slot].as_ref()?.running.operator.bequeath()?));
        let states = own.zip(self.views.get(view).into_iter().flatten()).filter_map(state).collect();
        Inheritance { blueprint, graph, tables, states }
    }

    /// Gives each first view the second name, all at one stroke. None may be on a back end.
    pub fn rename(&mut self, names: &[(Text, Text)]) {
        let take = |(old, new): &(Text, Text)| Some((new.clone(), self.views.remove(old)?, self.deadlines.remove(old)));
        for (name, slots, deadline) in names.iter().filter_map(take).collect::<Vec<_>>() {
            if let Some(own) = slots.last() {
                self.node(*own).view = Some(name.clone());
            }
            self.deadlines.extend(deadline.map(|deadline| (name.clone(), deadline)));
            self.views.insert(name, slots);
        }
    }
}

impl Blueprint {
    /// Whether the two differ at most in the names of variables and columns.
    pub fn has_operators_of(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|it| it.nodes.iter().map(|node| (&node.spec, &node.inputs)));
        self.no_rows.has_layout_of(&other.no_rows) && own.eq(others)
    }
}
