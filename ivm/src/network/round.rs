//! The one loop that carries a change through operators. It fills a new view too, where everything is an addition.
//!
//! An operator is put on the agenda by a change that it watches, or by an input that has put something out. The agenda
//! gives the oldest first, and an operator is younger than its inputs. So each runs at most once in a round, when all
//! its inputs are complete.

use std::cmp::Reverse;

use foldhash::HashSet;
use retegraph_query::exec::{Budget, Execution};
use retegraph_query::rows::ViewRows;
use retegraph_storage::{ChangeSet, Code, Error, Graph, Quoted, Result};
use smallvec::SmallVec;

use super::family::Routes;
use super::{Network, Node};
use crate::Delta;
use crate::pass::{Pass, ViewTables};

/// A batch that has grown beyond this gives its memory back after the round.
const KEPT_BATCH_ROWS: usize = 256;

/// The views' rows during a round.
pub enum Tables<'a> {
    /// Those of the old graph, which the round turns into those of the new one.
    Update(&'a mut ViewTables),
    /// Those of the new graph. Only the operators move.
    Known(&'a ViewTables),
}

pub(super) struct Round<'a> {
    /// Absent while a view is filled.
    changes: Option<&'a ChangeSet<'a>>,
    graph: &'a Graph,
    tables: Tables<'a>,
    pub state: Execution,
    invalidated: Option<Vec<u64>>,
}

impl<'a> Round<'a> {
    pub fn of_change(changes: &'a ChangeSet<'a>, tables: Tables<'a>, budget: Budget) -> Self {
        Self { changes: Some(changes), graph: changes.new, tables, state: Execution::new(budget), invalidated: None }
    }

    pub fn of_filling(graph: &'a Graph, tables: &'a ViewTables, budget: Budget) -> Self {
        Self { changes: None, graph, tables: Tables::Known(tables), state: Execution::new(budget), invalidated: None }
    }

    /// The round as one operator sees it.
    pub fn pass<'p>(&'p mut self, touched: &'p [Vec<u32>; 2]) -> Pass<'p> {
        let tables = match &self.tables {
            Tables::Update(tables) => &**tables,
            Tables::Known(tables) => tables,
        };
        let Self { changes, graph, state, invalidated, .. } = self;
        Pass { changes: *changes, graph, tables, state, touched, invalidated }
    }
}

pub(super) fn apply(delta: &mut Delta, rows: &mut ViewRows, budget: &mut Budget) -> Result<()> {
    if rows.count() == 0 {
        delta.rows.sort_unstable_by(|a, b| rows.compare(&a.0, &b.0));
    }
    for (row, diff) in &delta.rows {
        budget.spend(2)?;
        rows.add(row, *diff);
    }
    for (error, diff) in &delta.errors {
        rows.add_error(error.clone(), *diff);
    }
    Ok(())
}

fn clear(output: &mut Delta) {
    output.errors = Vec::new();
    output.rows.clear();
    output.rows.shrink_to(KEPT_BATCH_ROWS);
}

impl Network {
    /// Brings the network from the old graph to the new one.
    ///
    /// Only the budget can make it fail. The views that the change had reached are then removed, since their state
    /// is half updated, and the others are as right for the old graph as for the new.
    pub fn propagate(&mut self, changes: &ChangeSet, tables: Tables, budget: Budget) -> Result<()> {
        self.dispatch(changes);
        let outcome = self.carry(&mut Round::of_change(changes, tables, budget));
        let half_updated = if outcome.is_err() { self.reached_slots() } else { HashSet::default() };
        self.end_round();
        if outcome.is_err() {
            self.remove_views_using(|slot| half_updated.contains(&slot));
        }
        outcome
    }

    /// Schedules the operators that watch one of the changes.
    pub(super) fn dispatch(&mut self, changes: &ChangeSet) {
        let dispatcher = std::mem::take(&mut self.dispatcher);
        dispatcher.dispatch(changes, &mut |slot, entity, id| {
            // Ids arrive in ascending order, each perhaps several times.
            let ids = &mut self.schedule(slot).touched[entity as usize];
            if ids.last() != Some(&id) {
                ids.push(id);
            }
        });
        self.dispatcher = dispatcher;
    }

    pub(super) fn schedule(&mut self, slot: usize) -> &mut Node {
        let node = self.nodes[slot].as_mut().expect("a slot in use has an operator");
        if !std::mem::replace(&mut node.is_scheduled, true) {
            self.agenda.push(Reverse((node.age, slot)));
            self.scheduled.push(slot);
        }
        node
    }

    pub(super) fn carry(&mut self, round: &mut Round) -> Result<()> {
        while let Some(Reverse((_, slot))) = self.agenda.pop() {
            self.run(slot, round).map_err(|error| self.blame(slot, &error))?;
            self.release_inputs(slot);
        }
        Ok(())
    }

    fn run(&mut self, slot: usize, round: &mut Round) -> Result<()> {
        let mut output = std::mem::take(&mut self.outputs[slot]);
        let node = self.nodes[slot].as_mut().expect("a slot in use has an operator");
        let (spec, inputs) = &*node.identity;
        let inputs: SmallVec<[&Delta; 2]> = inputs.iter().map(|input| &self.outputs[*input]).collect();
        node.running.step(spec, &inputs, &mut output, &mut round.pass(&node.touched))?;
        drop(inputs);
        if !output.is_empty() {
            if let (Some(name), Tables::Update(tables)) = (&node.view, &mut round.tables)
                && let Some(rows) = tables.get_mut(name)
            {
                apply(&mut output, rows, &mut round.state.budget)?;
            }
            node.waiting_consumers = node.consumers.len();
            for position in 0..node.consumers.len() {
                let consumer = self.node(slot).consumers[position];
                self.schedule(consumer);
            }
            self.route(slot, &output, &mut round.state.budget)?;
        }
        self.outputs[slot] = output;
        Ok(())
    }

    /// Frees each input that the operator was the last to read, so that a large round holds few batches at a time.
    fn release_inputs(&mut self, slot: usize) {
        for position in 0..self.node(slot).identity.1.len() {
            let input = self.node(slot).identity.1[position];
            let waiting = &mut self.node(input).waiting_consumers;
            *waiting = waiting.saturating_sub(1);
            if *waiting == 0 {
                clear(&mut self.outputs[input]);
            }
        }
    }

    /// The operators that the round has scheduled, and the members of the families among them.
    fn reached_slots(&self) -> HashSet<usize> {
        self.scheduled.iter().flat_map(|slot| self.with_members(*slot)).collect()
    }

    fn with_members(&self, slot: usize) -> impl Iterator<Item = usize> {
        let family = self.nodes[slot].as_ref().and_then(|node| node.routes.as_ref());
        family.into_iter().flat_map(Routes::members).chain([slot])
    }

    pub(super) fn end_round(&mut self) {
        self.agenda.clear();
        while let Some(slot) = self.scheduled.pop() {
            let node = self.node(slot);
            node.is_scheduled = false;
            node.waiting_consumers = 0;
            for touched in &mut node.touched {
                touched.clear();
                touched.shrink_to(KEPT_BATCH_ROWS);
            }
            clear(&mut self.outputs[slot]);
        }
    }

    /// Names the view in whose upkeep the budget ran out.
    fn blame(&self, slot: usize, error: &Error) -> Error {
        let members: HashSet<usize> = self.with_members(slot).collect();
        match self.views_using(|other| members.contains(&other)).into_iter().min() {
            Some(view) if error.code() != Code::Terminated => {
                error.reworded(format!("{error} (while updating the view {})", Quoted(&view)))
            }
            _ => error.clone(),
        }
    }
}
