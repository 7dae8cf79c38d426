//! The operators of all views, and how views join and leave them. `round` carries a change through, and
//! `stream` gives a new view its first rows.

mod family;
mod fill;
mod inheritance;
mod keyed;
mod lead;
mod report;
mod round;
mod stream;
mod time;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use retegraph_storage::{Error, Moment, Result, Text};

use crate::Delta;
use crate::dispatch::{Dispatcher, Watch};
use crate::operators::{Operator, Spec};
use crate::pass::Pass;
use crate::statistics::OperatorStatistics;
use family::{Families, Routes};
pub use fill::FilledView;
pub use inheritance::Inheritance;
pub use keyed::KeyedView;
pub use lead::{Reach, Reached};
pub use report::{OperatorReport, ViewStatistics};
pub use round::Tables;
pub use time::Deadlines;

/// An operator's definition and the slots of its inputs. Operators with the same identity have the same state.
type Identity = Arc<(Spec, Vec<usize>)>;

#[derive(Default)]
pub struct Network {
    nodes: Vec<Option<Node>>,
    free_slots: Vec<usize>,
    /// By slot: what each operator has put out in the current round.
    outputs: Vec<Delta>,
    shared: HashMap<Identity, usize>,
    dispatcher: Dispatcher,
    families: Families,
    /// Each view's operators, inputs first. The last is its own, and gives its rows.
    views: HashMap<Text, Vec<usize>>,
    /// The views that keep their state on a back end.
    remote_views: HashSet<Text>,
    /// The operators that read the clock.
    timers: Vec<usize>,
    deadlines: Deadlines,
    nodes_made: u64,
    /// The operators yet to run in the current round, by age. An operator is always younger than its inputs.
    agenda: BinaryHeap<Reverse<(u64, usize)>>,
    /// All that were put on the agenda in the current round.
    scheduled: Vec<usize>,
    /// False once an operator has been added since the leading ones were chosen.
    has_leaders: bool,
    /// The operators that have a recent time.
    timed: Vec<usize>,
    /// The recent times up to the last round that failed. That may have removed the very view which took the time.
    times_before_failure: Vec<(Text, Duration)>,
}

struct Node {
    identity: Identity,
    running: Running,
    age: u64,
    consumers: Vec<usize>,
    /// How many times the views list it.
    uses: usize,
    /// The view whose rows it gives.
    view: Option<Text>,
    /// For a pattern that stands in for many: which of them gets each row.
    routes: Option<Routes>,
    touched: [Vec<u32>; 2],
    /// As its operator last gave it.
    validity: Option<Range<Moment>>,
    deadline: Option<Moment>,
    is_scheduled: bool,
    is_leading: bool,
    /// The consumers that have yet to read its output.
    waiting_consumers: usize,
    /// How long it has run since the times were last taken.
    recent_time: Option<Duration>,
}

struct Running {
    operator: Box<dyn Operator>,
    watches: Vec<Watch>,
    statistics: Arc<OperatorStatistics>,
    /// How many rows it has given, less those that it has taken back.
    copies: i64,
    key_column: Option<usize>,
}

impl Running {
    /// The operator with the state that it takes from the graph, before any input.
    fn prepare(spec: &Spec, pass: &mut Pass) -> Result<Self> {
        let mut operator = spec.operator();
        operator.prepare(pass)?;
        Ok(Self { watches: operator.watches(), operator, statistics: Arc::default(), copies: 0, key_column: None })
    }

    fn step(&mut self, spec: &Spec, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        output.key_column = self.key_column;
        self.operator.step(inputs, output, pass)?;
        for input in inputs.iter().take(spec.inputs_whose_errors_pass()) {
            output.errors.extend_from_slice(&input.errors);
            output.key_errors.extend_from_slice(&input.key_errors);
        }
        output.add_to_total(&mut self.copies)?;
        output.consolidate(&mut pass.state.budget)
    }
}

impl Network {
    fn node(&mut self, slot: usize) -> &mut Node {
        self.nodes[slot].as_mut().expect("a slot in use has an operator")
    }

    pub fn view_count(&self) -> usize {
        self.views.len()
    }

    pub fn has_view(&self, name: &str) -> bool {
        self.views.contains_key(name)
    }

    pub fn has_operators(&self) -> bool {
        self.nodes.len() > self.free_slots.len()
    }

    /// Adds a view that keeps its operators elsewhere. No change reaches it, and no view here may read it.
    pub fn attach_without_operators(&mut self, name: Text, has_deadlines: bool) {
        self.deadlines.extend(has_deadlines.then(|| (name.clone(), Moment::UNSET)));
        self.views.insert(name, Vec::new());
    }

    /// Adds a view that was filled on the graph that the network is at. The views it reads must be here.
    pub fn attach(&mut self, name: Text, view: FilledView) -> ViewStatistics {
        let mut slots = Vec::<usize>::new();
        let mut own_slots = Vec::new();
        let mut statistics = ViewStatistics::default();
        let operators = view.network.nodes.into_iter().flatten().map(|node| node.running);
        for (at, (planned, running)) in view.blueprint.nodes.iter().zip(operators).enumerate() {
            if let Spec::View(source) = &planned.spec {
                slots.extend(self.views[source].last());
                continue;
            }
            let identity = Arc::new((planned.spec.clone(), planned.inputs.iter().map(|input| slots[*input]).collect()));
            let gives_rows = at + 1 == view.blueprint.nodes.len();
            let existing = self.shared.get(&identity).copied().filter(|_| !gives_rows);
            let slot = existing.unwrap_or_else(|| {
                let slot = self.insert(identity.clone(), running);
                if gives_rows {
                    self.node(slot).view = Some(name.clone());
                    self.publish_deadline(slot);
                } else {
                    self.families.register(&identity.0, slot);
                    self.shared.insert(identity, slot);
                }
                slot
            });
            self.node(slot).uses += 1;
            statistics.add(at, planned, &self.node(slot).running.statistics);
            slots.push(slot);
            own_slots.push(slot);
        }
        if view.blueprint.nodes.iter().any(|node| matches!(node.spec, Spec::Remote(_))) {
            self.remote_views.insert(name.clone());
        }
        self.views.insert(name, own_slots);
        statistics
    }

    fn insert(&mut self, identity: Identity, running: Running) -> usize {
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.nodes.push(None);
            self.outputs.push(Delta::default());
            self.nodes.len() - 1
        });
        identity.1.iter().for_each(|input| self.node(*input).consumers.push(slot));
        running.watches.iter().for_each(|watch| self.dispatcher.subscribe(slot, watch));
        self.nodes_made += 1;
        self.has_leaders = false;
        let (age, touched) = (self.nodes_made, Default::default());
        self.nodes[slot] = Some(Node {
            identity,
            running,
            age,
            consumers: Vec::new(),
            uses: 0,
            view: None,
            routes: None,
            touched,
            validity: None,
            deadline: None,
            is_scheduled: false,
            is_leading: false,
            waiting_consumers: 0,
            recent_time: None,
        });
        self.update_deadline(slot);
        if self.node(slot).validity.is_some() {
            self.timers.push(slot);
        }
        slot
    }

    /// Removes a view, and first every view that reads it.
    pub fn remove(&mut self, name: &str) {
        let own = self.views.get(name).and_then(|slots| slots.last()).copied();
        while let Some(consumer) = own.and_then(|own| self.node(own).consumers.first().copied()) {
            self.remove_views_using(|slot| slot == consumer);
        }
        self.remote_views.remove(name);
        self.deadlines.remove(name);
        for slot in self.views.remove(name).into_iter().flatten().rev() {
            self.node(slot).uses -= 1;
            if self.node(slot).uses == 0 {
                self.leave_family(slot);
                self.discard(slot);
            }
        }
    }

    /// The views that keep their state on a back end.
    pub fn remote_views(&self) -> impl Iterator<Item = &Text> {
        self.remote_views.iter()
    }

    /// Why the view's back end has lost its state, if it has.
    pub fn loss(&self, view: &str) -> Option<Error> {
        self.nodes[*self.views.get(view)?.last()?].as_ref()?.running.operator.loss()
    }

    fn discard(&mut self, slot: usize) {
        self.unsubscribe(slot);
        let Some(node) = self.nodes[slot].take() else { return };
        node.identity.1.iter().for_each(|input| self.node(*input).consumers.retain(|consumer| *consumer != slot));
        if self.shared.get(&node.identity) == Some(&slot) {
            self.shared.remove(&node.identity);
        }
        self.timers.retain(|timer| *timer != slot);
        self.free_slots.push(slot);
    }

    fn unsubscribe(&mut self, slot: usize) {
        let watches = std::mem::take(&mut self.node(slot).running.watches);
        watches.iter().for_each(|watch| self.dispatcher.unsubscribe(slot, watch));
    }

    fn views_using(&self, is_meant: impl Fn(usize) -> bool) -> Vec<Text> {
        self.views
            .iter()
            .filter(|(_, slots)| slots.iter().copied().any(&is_meant))
            .map(|(name, _)| name.clone())
            .collect()
    }

    fn remove_views_using(&mut self, is_meant: impl Fn(usize) -> bool) {
        self.views_using(is_meant).iter().for_each(|name| self.remove(name));
    }
}
