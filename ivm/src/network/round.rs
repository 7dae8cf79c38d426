//! The one loop that carries a change through operators.
//!
//! An operator is put on the agenda by a change that it watches, by the time, or by an input that has put something out.
//! The agenda gives the oldest first, and an operator is younger than its inputs. So each runs at most once in a round, when all
//! its inputs are complete.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Instant;

use foldhash::HashSet;
use retegraph_query::exec::{Budget, Execution};
use retegraph_query::rows::ViewRows;
use retegraph_storage::{ChangeSet, Code, Error, Graph, Quoted, Result};
use smallvec::SmallVec;

use super::family::Routes;
use super::{Network, Node, Reach, Reached};
use crate::Delta;
use crate::pass::{Pass, ViewTables};

/// A batch that has grown beyond this gives its memory back after the round.
const KEPT_BATCH_ROWS: usize = 256;
/// An empty table that gets so many rows is built in bulk.
const LOADED_FROM_ROWS: usize = 64;

/// The views' rows during a round.
pub enum Tables<'a> {
    /// Those of the old graph, which the round turns into those of the new one.
    Update(&'a mut ViewTables),
    /// Those of the new graph. Only the operators move.
    Known(&'a ViewTables),
}

impl Tables<'_> {
    fn get(&self) -> &ViewTables {
        match self {
            Self::Update(tables) => tables,
            Self::Known(tables) => tables,
        }
    }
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

    pub fn tables(&self) -> &ViewTables {
        self.tables.get()
    }

    /// The round as one operator sees it.
    pub fn pass<'p>(&'p mut self, touched: &'p [Vec<u32>; 2]) -> Pass<'p> {
        let tables = self.tables.get();
        let Self { changes, graph, state, invalidated, .. } = self;
        Pass { changes: *changes, graph, tables, state, touched, invalidated }
    }
}

pub(super) fn apply(delta: &Delta, rows: &mut ViewRows, budget: &mut Budget) -> Result<()> {
    if rows.count() == 0 && delta.rows.len() >= LOADED_FROM_ROWS {
        let mut sorter = rows.sorter();
        delta.rows.iter().try_for_each(|(row, diff)| sorter.push(row, diff, budget))?;
        rows.load(sorter, budget)?;
    } else {
        for (row, diff) in delta.rows.iter() {
            budget.spend(2)?;
            rows.add(row, diff);
        }
    }
    for (error, diff) in &delta.errors {
        rows.add_error(error.clone(), *diff);
    }
    Ok(())
}

fn clear(output: &mut Delta) {
    (output.errors, output.key_errors) = (Vec::new(), Vec::new());
    output.rows.clear(KEPT_BATCH_ROWS);
}

fn schedule<'n>(
    slot: usize,
    nodes: &'n mut [Option<Node>],
    agenda: &mut BinaryHeap<Reverse<(u64, usize)>>,
    scheduled: &mut Vec<usize>,
) -> &'n mut Node {
    let node = nodes[slot].as_mut().expect("a slot in use has an operator");
    if !std::mem::replace(&mut node.is_scheduled, true) {
        agenda.push(Reverse((node.age, slot)));
        scheduled.push(slot);
    }
    node
}

impl Network {
    /// Brings the operators within `reach` from the old graph to the new one.
    ///
    /// Only the budget can make it fail, and the views that are then not right are removed. Those that stay are right for
    /// the graph whose tables were given.
    pub fn propagate(
        &mut self,
        changes: &ChangeSet,
        tables: Tables,
        reach: Reach,
        mut budget: Budget,
    ) -> Result<Reached> {
        let must_arrive = matches!(tables, Tables::Known(_));
        if let Err(error) = self.dispatch(changes, &mut budget) {
            self.end_round();
            if must_arrive {
                *self = Self::default();
            }
            return Err(error);
        }
        let outcome = self.carry_as_far_as(reach, &mut Round::of_change(changes, tables, budget));
        let wrong = if outcome.is_err() { self.wrong_slots(must_arrive) } else { HashSet::default() };
        self.end_round();
        if outcome.is_err() {
            self.keep_recent_times();
            self.remove_views_using(|slot| wrong.contains(&slot));
        }
        outcome
    }

    /// Schedules the operators that watch one of the changes.
    pub(super) fn dispatch(&mut self, changes: &ChangeSet, budget: &mut Budget) -> Result<()> {
        if changes.old.time() != changes.new.time() {
            self.schedule_for_time(changes.new.time());
        }
        let Self { dispatcher, nodes, agenda, scheduled, .. } = self;
        let outcome = dispatcher.dispatch(changes, &mut |slots, entity, id| {
            for slot in slots {
                // Ids arrive in ascending order, each perhaps several times.
                let ids = &mut schedule(*slot, nodes, agenda, scheduled).touched[entity as usize];
                if ids.last() != Some(&id) {
                    ids.push(id);
                }
            }
            budget.spend(slots.len())
        });
        outcome.map_err(|error| self.scheduled.first().map_or(error.clone(), |slot| self.blame(*slot, &error)))
    }

    pub(super) fn schedule(&mut self, slot: usize) -> &mut Node {
        schedule(slot, &mut self.nodes, &mut self.agenda, &mut self.scheduled)
    }

    pub(super) fn carry(&mut self, round: &mut Round) -> Result<()> {
        let mut clock = None;
        while let Some(Reverse((_, slot))) = self.agenda.pop() {
            self.take_turn(slot, round, &mut clock)?;
        }
        Ok(())
    }

    /// One reading of the clock ends an operator's time and starts that of the next.
    pub(super) fn take_turn(&mut self, slot: usize, round: &mut Round, clock: &mut Option<Instant>) -> Result<()> {
        let clock = clock.get_or_insert_with(Instant::now);
        let started = *clock;
        let outcome = self.run(slot, round, clock);
        self.add_recent_time(slot, if outcome.is_ok() { *clock - started } else { started.elapsed() });
        outcome.map_err(|error| self.blame(slot, &error))?;
        self.release_inputs(slot);
        Ok(())
    }

    fn run(&mut self, slot: usize, round: &mut Round, clock: &mut Instant) -> Result<()> {
        let mut output = std::mem::take(&mut self.outputs[slot]);
        let node = self.nodes[slot].as_mut().expect("a slot in use has an operator");
        let (spec, inputs) = &*node.identity;
        let inputs: SmallVec<[&Delta; 2]> = inputs.iter().map(|input| &self.outputs[*input]).collect();
        node.running.step(spec, &inputs, &mut output, &mut round.pass(&node.touched))?;
        drop(inputs);
        if let (Some(name), Tables::Update(tables)) = (&node.view, &mut round.tables)
            && !output.is_empty()
            && let Some(rows) = tables.get_mut(name)
        {
            apply(&output, rows, &mut round.state.budget)?;
        }
        let started = std::mem::replace(clock, Instant::now());
        node.running.statistics.record(node.running.operator.footprint(), output.rows.len(), *clock - started);
        let reads_clock = node.validity.is_some();
        if !output.is_empty() {
            node.waiting_consumers = node.consumers.len();
            for position in 0..node.consumers.len() {
                let consumer = self.node(slot).consumers[position];
                self.schedule(consumer);
            }
            self.route(slot, &output, &mut round.state.budget)?;
        }
        self.outputs[slot] = output;
        if reads_clock {
            self.update_deadline(slot);
        }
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

    /// After a round that was cut short, with the members of the families among them: the operators that have run or,
    /// where the network must arrive at the new graph, all that should have.
    fn wrong_slots(&self, must_arrive: bool) -> HashSet<usize> {
        let waiting: HashSet<usize> = self.agenda.iter().map(|Reverse((_, slot))| *slot).collect();
        let wrong = self.scheduled.iter().filter(|slot| must_arrive || !waiting.contains(slot));
        wrong.flat_map(|slot| self.with_members(*slot)).collect()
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
