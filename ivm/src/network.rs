//! The operators of all views, and the pass that carries a change through them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use retegraph_query::exec::{Budget, Execution};
use retegraph_query::rows::ViewRows;
use retegraph_storage::{ChangeSet, Code, Error, Graph, Quoted, Result, Text};
use smallvec::SmallVec;

use crate::dispatch::{Dispatcher, Subscription};
use crate::operators::{Operator, Spec};
use crate::pass::{Pass, ViewTables};
use crate::statistics::{OperatorStatistics, ViewStatistics};
use crate::{Blueprint, Delta};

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
    /// Each view's operators, inputs first. The last is its own, and gives its rows.
    views: HashMap<Text, Vec<usize>>,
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
    touched: [Vec<u32>; 2],
    is_scheduled: bool,
}

struct Running {
    operator: Box<dyn Operator>,
    subscriptions: Vec<Subscription>,
    statistics: Arc<OperatorStatistics>,
}

impl Running {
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

/// A view whose operators hold the state of one snapshot, and belong to no network yet.
pub struct FilledView {
    blueprint: Arc<Blueprint>,
    operators: Vec<Running>,
    pub rows: ViewRows,
}

impl FilledView {
    /// `tables` must have the views that this one reads.
    pub fn new(blueprint: Arc<Blueprint>, graph: &Graph, tables: &ViewTables, budget: Budget) -> Result<Self> {
        let planned = &blueprint.nodes;
        // The last operator that needs each one's first rows. A pattern that is only probed is never listed.
        let mut last_reader = vec![None; planned.len()];
        last_reader[planned.len() - 1] = Some(planned.len());
        for (at, node) in planned.iter().enumerate() {
            let read = node.inputs.iter().enumerate().filter(|(side, _)| node.spec.needs_first_rows(*side));
            read.for_each(|(_, input)| last_reader[*input] = Some(at));
        }
        let (mut state, mut outputs, mut operators) = (Execution::new(budget), Vec::<Delta>::new(), Vec::new());
        for (at, node) in planned.iter().enumerate() {
            let operator = node.spec.operator();
            let subscriptions =
                operator.watches().iter().map(|watch| watch.resolve(graph.names())).collect::<Result<_>>()?;
            let (mut running, mut output) =
                (Running { operator, subscriptions, statistics: Arc::default() }, Delta::default());
            let mut pass = Pass {
                changes: None,
                graph,
                tables,
                state: &mut state,
                touched: &Default::default(),
                spoiled: &mut None,
            };
            running.operator.prepare(&mut pass)?;
            if last_reader[at].is_some() {
                let inputs: Vec<&Delta> = node.inputs.iter().map(|input| &outputs[*input]).collect();
                running.step(&node.spec, &inputs, &mut output, &mut pass)?;
            }
            node.inputs
                .iter()
                .filter(|input| last_reader[**input] == Some(at))
                .for_each(|input| outputs[*input] = Delta::default());
            outputs.push(output);
            operators.push(running);
        }
        let mut rows = ViewRows::new(blueprint.order.clone());
        apply(&outputs[planned.len() - 1], &mut rows, &mut state.budget)?;
        Ok(Self { blueprint, operators, rows })
    }
}

fn apply(delta: &Delta, rows: &mut ViewRows, budget: &mut Budget) -> Result<()> {
    for (row, diff) in &delta.rows {
        budget.spend(2)?;
        rows.add(row.clone(), *diff);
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
            let slot = existing.unwrap_or_else(|| self.insert(identity, running, gives_rows.then(|| name.clone())));
            self.node(slot).uses += 1;
            let description = format!("#{at} {} {}", planned.description.operator, planned.description.details);
            statistics.0.push((description.trim().into(), self.node(slot).running.statistics.clone()));
            slots.push(slot);
            own_slots.push(slot);
        }
        self.views.insert(name, own_slots);
        statistics
    }

    fn insert(&mut self, identity: Identity, running: Running, view: Option<Text>) -> usize {
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.nodes.push(None);
            self.outputs.push(Delta::default());
            self.nodes.len() - 1
        });
        identity.1.iter().for_each(|input| self.node(*input).consumers.push(slot));
        running.subscriptions.iter().for_each(|subscription| self.dispatcher.subscribe(slot, subscription.clone()));
        if view.is_none() {
            self.shared.insert(identity.clone(), slot);
        }
        self.nodes_made += 1;
        let (age, touched) = (self.nodes_made, Default::default());
        self.nodes[slot] =
            Some(Node { identity, running, age, consumers: Vec::new(), uses: 0, view, touched, is_scheduled: false });
        slot
    }

    /// Removes a view, and first every view that reads it.
    pub fn remove(&mut self, name: &str) {
        let Some(&own) = self.views.get(name).and_then(|slots| slots.last()) else { return };
        while let Some(&consumer) = self.node(own).consumers.first() {
            self.remove_views_using(|slot| slot == consumer);
        }
        for slot in self.views.remove(name).into_iter().flatten().rev() {
            self.node(slot).uses -= 1;
            let Some(node) = self.nodes[slot].take_if(|node| node.uses == 0) else { continue };
            node.identity.1.iter().for_each(|input| self.node(*input).consumers.retain(|consumer| *consumer != slot));
            node.running.subscriptions.iter().for_each(|subscription| self.dispatcher.unsubscribe(slot, subscription));
            if node.view.is_none() {
                self.shared.remove(&node.identity);
            }
            self.free_slots.push(slot);
        }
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
            let touched = &mut self.schedule(slot).touched[entity as usize];
            touched.extend((touched.last() != Some(&id)).then_some(id));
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
        match self.views_using(|other| other == slot).into_iter().min() {
            Some(view) if error.code() != Code::Terminated => {
                Error::new(error.code(), format!("{error} (while updating the view {})", Quoted(&view)))
            }
            _ => error.clone(),
        }
    }
}
