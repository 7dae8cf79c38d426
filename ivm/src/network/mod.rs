//! The operators of all views, and the pass that carries a change through them.

mod family;
mod fill;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Instant;

use foldhash::{HashMap, HashSet};
use retegraph_query::exec::{Budget, Execution};
use retegraph_query::rows::ViewRows;
use retegraph_storage::{ChangeSet, Code, Entity, Error, Quoted, Result, Text};
use smallvec::SmallVec;

use crate::Delta;
use crate::dispatch::{Dispatcher, Subscription};
use crate::operators::{Operator, Spec};
use crate::pass::{Pass, ViewTables};
use crate::statistics::{OperatorStatistics, ViewStatistics};
use family::{Families, Routes};
pub use fill::FilledView;

/// A batch that has grown beyond this gives its memory back after the pass.
const KEPT_BATCH_ROWS: usize = 256;

/// An operator's definition and the slots of its inputs. Operators with the same identity have the same state.
type Identity = Arc<(Spec, Vec<usize>)>;

#[derive(Default)]
pub struct Network {
    nodes: Vec<Option<Node>>,
    free_slots: Vec<usize>,
    /// By slot: what each operator has put out in the current pass.
    outputs: Vec<Delta>,
    shared: HashMap<Identity, usize>,
    dispatcher: Dispatcher,
    families: Families,
    /// Each view's operators, inputs first. The last is its own, and gives its rows.
    views: HashMap<Text, Vec<usize>>,
    /// The views that keep their state on a back end.
    remote_views: HashSet<Text>,
    nodes_made: u64,
    /// The operators yet to run in the current pass, by age. An operator is always younger than its inputs.
    agenda: BinaryHeap<Reverse<(u64, usize)>>,
    /// All that were put on the agenda in the current pass.
    scheduled: Vec<usize>,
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
    is_scheduled: bool,
}

struct Running {
    operator: Box<dyn Operator>,
    subscriptions: Vec<Subscription>,
    statistics: Arc<OperatorStatistics>,
}

impl Running {
    /// The operator with the state that it takes from the graph, before any input.
    fn prepare(spec: &Spec, pass: &mut Pass) -> Result<Self> {
        let mut operator = spec.operator();
        let subscriptions =
            operator.watches().iter().map(|watch| watch.resolve(pass.graph.names())).collect::<Result<_>>()?;
        operator.prepare(pass)?;
        Ok(Self { operator, subscriptions, statistics: Arc::default() })
    }

    fn step(&mut self, spec: &Spec, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let started = Instant::now();
        self.operator.step(inputs, output, pass)?;
        for input in inputs.iter().take(spec.inputs_whose_errors_pass()) {
            output.errors.extend_from_slice(&input.errors);
        }
        output.consolidate();
        self.statistics.record(self.operator.footprint(), output.rows.len(), started.elapsed());
        Ok(())
    }
}

/// Ids arrive in ascending order, each perhaps several times.
fn touch(touched: &mut [Vec<u32>; 2], entity: Entity, id: u32) {
    let ids = &mut touched[entity as usize];
    ids.extend((ids.last() != Some(&id)).then_some(id));
}

fn apply(delta: &Delta, rows: &mut ViewRows, budget: &mut Budget) -> Result<()> {
    for (row, diff) in &delta.rows {
        budget.spend(2)?;
        rows.add(row, *diff);
    }
    delta.errors.iter().for_each(|(error, diff)| rows.add_error(error.clone(), *diff));
    Ok(())
}

impl Network {
    fn node(&mut self, slot: usize) -> &mut Node {
        self.nodes[slot].as_mut().expect("a slot in use has an operator")
    }

    pub fn has_view(&self, name: &str) -> bool {
        self.views.contains_key(name)
    }

    pub fn view_count(&self) -> usize {
        self.views.len()
    }

    pub fn view_names(&self) -> impl Iterator<Item = &Text> {
        self.views.keys()
    }

    /// Adds a view that was filled on the graph that the network is at. The views it reads must be here.
    pub fn attach(&mut self, name: Text, view: FilledView) -> ViewStatistics {
        let (mut slots, mut own_slots, mut statistics) = (Vec::<usize>::new(), Vec::new(), ViewStatistics::default());
        for (at, (planned, running)) in view.blueprint.nodes.iter().zip(view.operators).enumerate() {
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
                } else {
                    self.families.register(&identity.0, slot);
                    self.shared.insert(identity, slot);
                }
                slot
            });
            self.node(slot).uses += 1;
            let description = format!("#{at} {} {}", planned.description.operator, planned.description.details);
            statistics.0.push((description.trim().into(), self.node(slot).running.statistics.clone()));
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
        running.subscriptions.iter().for_each(|subscription| self.dispatcher.subscribe(slot, subscription.clone()));
        self.nodes_made += 1;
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
            is_scheduled: false,
        });
        slot
    }

    /// Removes a view, and first every view that reads it.
    pub fn remove(&mut self, name: &str) {
        let Some(&own) = self.views.get(name).and_then(|slots| slots.last()) else { return };
        while let Some(&consumer) = self.node(own).consumers.first() {
            self.remove_views_using(|slot| slot == consumer);
        }
        self.remote_views.remove(name);
        for slot in self.views.remove(name).into_iter().flatten().rev() {
            self.node(slot).uses -= 1;
            if self.node(slot).uses == 0 {
                self.leave_family(slot);
                self.discard(slot);
            }
        }
    }

    /// Removes the views whose back end has lost their state, and those that read them. Returns the former.
    pub fn remove_lost_views(&mut self) -> Vec<(Text, Error)> {
        let loss = |name: &Text| self.nodes[*self.views[name].last()?].as_ref()?.running.operator.loss();
        let lost: Vec<(Text, Error)> =
            self.remote_views.iter().filter_map(|name| Some((name.clone(), loss(name)?))).collect();
        lost.iter().for_each(|(name, _)| self.remove(name));
        lost
    }

    fn discard(&mut self, slot: usize) {
        self.unsubscribe(slot);
        let Some(node) = self.nodes[slot].take() else { return };
        node.identity.1.iter().for_each(|input| self.node(*input).consumers.retain(|consumer| *consumer != slot));
        if self.shared.get(&node.identity) == Some(&slot) {
            self.shared.remove(&node.identity);
        }
        self.free_slots.push(slot);
    }

    fn unsubscribe(&mut self, slot: usize) {
        let subscriptions = std::mem::take(&mut self.node(slot).running.subscriptions);
        subscriptions.iter().for_each(|subscription| self.dispatcher.unsubscribe(slot, subscription));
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

    /// Brings the network and `tables` from the old graph to the new one, and tells `observe` each view's delta.
    ///
    /// Only the budget can make it fail. The views that the change had reached are then removed, since their state
    /// is half updated, and the others are as right for the old graph as for the new.
    pub fn propagate(
        &mut self,
        changes: &ChangeSet,
        tables: &mut ViewTables,
        budget: Budget,
        observe: &mut dyn FnMut(&Text, &Delta),
    ) -> Result<()> {
        let dispatcher = std::mem::take(&mut self.dispatcher);
        dispatcher.dispatch(changes, &mut |slot, entity, id| {
            touch(&mut self.schedule(slot).touched, entity, id);
        });
        self.dispatcher = dispatcher;
        let (mut state, mut spoiled, mut outcome) = (Execution::new(budget), None, Ok(()));
        while let (Ok(()), Some(Reverse((_, slot)))) = (&outcome, self.agenda.pop()) {
            outcome = self
                .run(slot, changes, tables, &mut state, &mut spoiled, observe)
                .map_err(|error| self.blame(slot, &error));
        }
        let mut scheduled = std::mem::take(&mut self.scheduled);
        scheduled.iter().for_each(|slot| self.clean_up(*slot));
        if outcome.is_err() {
            self.agenda.clear();
            let families = scheduled.iter().filter_map(|slot| self.nodes[*slot].as_ref()?.routes.as_ref());
            scheduled.extend(families.flat_map(Routes::members).collect::<Vec<_>>());
            scheduled.sort_unstable();
            self.remove_views_using(|slot| scheduled.binary_search(&slot).is_ok());
        }
        scheduled.clear();
        self.scheduled = scheduled;
        outcome
    }

    fn schedule(&mut self, slot: usize) -> &mut Node {
        let node = self.nodes[slot].as_mut().expect("a slot in use has an operator");
        if !std::mem::replace(&mut node.is_scheduled, true) {
            self.agenda.push(Reverse((node.age, slot)));
            self.scheduled.push(slot);
        }
        node
    }

    fn run(
        &mut self,
        slot: usize,
        changes: &ChangeSet,
        tables: &mut ViewTables,
        state: &mut Execution,
        spoiled: &mut Option<Vec<u64>>,
        observe: &mut dyn FnMut(&Text, &Delta),
    ) -> Result<()> {
        let mut output = std::mem::take(&mut self.outputs[slot]);
        let node = self.nodes[slot].as_mut().expect("a slot in use has an operator");
        let inputs: SmallVec<[&Delta; 2]> = node.identity.1.iter().map(|input| &self.outputs[*input]).collect();
        let mut pass =
            Pass { changes: Some(changes), graph: changes.new, tables, state, touched: &node.touched, spoiled };
        node.running.step(&node.identity.0, &inputs, &mut output, &mut pass)?;
        drop(inputs);
        if !output.is_empty() {
            if let Some((name, rows)) = node.view.as_ref().and_then(|name| Some((name, tables.get_mut(name)?))) {
                apply(&output, rows, &mut state.budget)?;
                observe(name, &output);
            }
            for position in 0..node.consumers.len() {
                let consumer = self.node(slot).consumers[position];
                self.schedule(consumer);
            }
            self.route(slot, &output, &mut state.budget)?;
        }
        self.outputs[slot] = output;
        Ok(())
    }

    fn clean_up(&mut self, slot: usize) {
        let node = self.node(slot);
        node.is_scheduled = false;
        for touched in &mut node.touched {
            touched.clear();
            touched.shrink_to(KEPT_BATCH_ROWS);
        }
        let output = &mut self.outputs[slot];
        output.errors = Vec::new();
        output.rows.clear();
        output.rows.shrink_to(KEPT_BATCH_ROWS);
    }

    /// Names the view in whose upkeep the budget ran out.
    fn blame(&self, slot: usize, error: &Error) -> Error {
        let family = self.nodes[slot].as_ref().and_then(|node| node.routes.as_ref());
        let members: HashSet<usize> = family.into_iter().flat_map(Routes::members).chain([slot]).collect();
        match self.views_using(|other| members.contains(&other)).into_iter().min() {
            Some(view) if error.code() != Code::Terminated => {
                error.reworded(format!("{error} (while updating the view {})", Quoted(&view)))
            }
            _ => error.clone(),
        }
    }
}
