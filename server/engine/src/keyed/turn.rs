//! The work on the operators of a view with parameters: moving them, adding keys, and dropping keys.
//!
//! The operators are taken out of their lock for each step, and put back only if it succeeds. So a step that fails or panics
//! leaves none, and the end of the turn then empties the table.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use retegraph_ivm::{Blueprint, KeyedView, ViewTables};
use retegraph_query::exec::Budget;
use retegraph_storage::{ChangeSet, Code, Entity, Error, Graph, Result, Value};

use super::{Key, Keyed};

/// Work that takes no more checks of the budget is done to its end, however busy the machine is.
const BRIEF_CHECKS: usize = 8;
/// Following a change may take as long as adding all keys again, and at least this.
const MIN_TIME_TO_FOLLOW: Duration = Duration::from_millis(100);
/// Adding a key may take so many times as long as its query, and at least the other.
const QUERIES_PER_FILL: u32 = 100;
const MIN_TIME_TO_FILL: Duration = Duration::from_secs(2);
/// After work that was in vain, the view takes no key for so many times as long.
const PAUSE_PER_LOSS: u32 = 10;
/// Rows on their way out take many times the memory of stored ones, so only a few keys leave at a time.
const STEPS_TO_REMOVE: usize = 32;
const LONGEST_REST_BEHIND: Duration = Duration::from_secs(10);
/// The operators are planned anew when the graph has grown so many times, and by so many elements.
const GROWTH_TO_PLAN: usize = 4;
const ELEMENTS_TO_PLAN: usize = 1000;

pub struct Operators {
    view: KeyedView,
    /// Those of the view's graph.
    tables: ViewTables,
    /// By number.
    keys: Vec<Option<Key>>,
    /// The size of the graph for which they were planned.
    planned_for: usize,
    /// What adding one key has lately taken.
    time_per_key: Duration,
    start_time: Duration,
    last_moved: Instant,
}

/// A graph, with the tables of the views that the view reads.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub graph: &'a Graph,
    pub tables: &'a ViewTables,
}

pub struct Turn<'a> {
    keyed: &'a Keyed,
    /// Present until the turn ends.
    guard: Option<MutexGuard<'a, Option<Operators>>>,
    started: Instant,
    /// No step takes longer.
    longest_step: Duration,
}

fn size_of_graph(graph: &Graph) -> usize {
    graph.all(Entity::Node).len() + graph.all(Entity::Relationship).len()
}

impl Keyed {
    /// `None` if another keeps the operators for longer than `patience`.
    pub fn turn(&self, patience: Duration) -> Option<Turn<'_>> {
        let guard = Some(self.operators.try_lock_for(patience)?);
        Some(Turn { keyed: self, guard, started: Instant::now(), longest_step: Duration::MAX })
    }
}

impl Turn<'_> {
    fn operators(&mut self) -> &mut Option<Operators> {
        self.guard.as_mut().expect("the turn has not ended")
    }

    /// For a reader, which has a query to fall back on.
    pub fn hurry(&mut self, longest_step: Duration) {
        self.longest_step = longest_step;
    }

    fn within(&self, time: Duration, budget: &Budget) -> Budget {
        let (outer, checks, started) = (budget.clone(), AtomicUsize::new(0), Instant::now());
        let (time, keyed) = (time.min(self.longest_step), self.keyed.this.clone());
        Budget::admitting(move |bytes| {
            outer.clone().admit(bytes)?;
            let must_clear = keyed.upgrade().is_none_or(|keyed| keyed.must_clear.load(Relaxed));
            if must_clear || (checks.fetch_add(1, Relaxed) >= BRIEF_CHECKS && started.elapsed() > time) {
                return Err(Error::new(Code::TimedOut, "The view's keys are not worth this work"));
            }
            Ok(())
        })
    }

    pub fn is_running(&mut self) -> bool {
        self.operators().is_some()
    }

    /// How long the operators have been at their graph.
    pub fn time_at_rest(&mut self) -> Duration {
        self.operators().as_ref().map_or(Duration::MAX, |operators| operators.last_moved.elapsed())
    }

    /// Drops all keys, unless a reader has lately had a use for them.
    pub fn give_up_if_at_rest(&mut self) {
        if self.time_at_rest() > LONGEST_REST_BEHIND {
            *self.operators() = None;
            self.keyed.table.lock().empty_queue();
        }
    }

    pub fn forget_earlier_graphs(&mut self) {
        let forgotten = self.keyed.table.lock().forget_earlier_graphs();
        drop(forgotten);
    }

    /// Does nothing if more than `most_changes` elements differ.
    pub fn move_to(&mut self, place: Place, most_changes: usize, budget: &Budget) -> Result<()> {
        let Some(old) = self.operators().as_ref().map(|operators| operators.view.graph().clone()) else {
            return Ok(());
        };
        if self.keyed.follows.same(&old, place.graph) {
            return Ok(());
        }
        let changes = ChangeSet::between(&old, place.graph);
        if changes.nodes.len() + changes.relationships.len() > most_changes {
            self.keyed.wake_keeper();
            return Ok(());
        }
        let is_still_fit =
            |it: &Operators| size_of_graph(place.graph) <= GROWTH_TO_PLAN * it.planned_for + ELEMENTS_TO_PLAN;
        let Some(mut operators) = self.operators().take().filter(is_still_fit) else { return Ok(()) };
        let refill = operators.start_time + operators.time_per_key.saturating_mul(operators.keys.len() as u32);
        let budget = self.within(refill.max(MIN_TIME_TO_FOLLOW), budget);
        let changed = operators.view.catch_up(&changes, place.tables, budget.clone())?;
        (operators.tables, operators.last_moved) = (place.tables.clone(), Instant::now());

        let mut table = self.keyed.table.lock();
        let displaced = table.arrive_at(place.graph.clone(), operators.view.check().is_err());
        let (epoch, mut incomplete) = (table.epoch, Vec::new());
        for (number, key) in changed.into_iter().filter_map(|number| Some((number, operators.keys[number].as_ref()?))) {
            if operators.view.is_incomplete(number) {
                table.remove(key).inspect(|entry| _ = table.enqueue(key.clone(), entry.cost));
                incomplete.push(number);
            } else if let Some(entry) = table.entries.get_mut(key) {
                (entry.rows, entry.since) = (operators.view.rows(number).clone(), epoch);
            }
        }
        drop(table);
        drop(displaced);
        if !incomplete.is_empty() {
            self.keyed.wake_keeper();
        }
        self.settle(operators, incomplete, &budget)
    }

    /// Adds the key if it is queued, or else the next of the queue. If no operators are running they start at `place`.
    pub fn add_keys(
        &mut self,
        only: Option<&[Value]>,
        place: Place,
        plan: impl FnOnce() -> Result<Blueprint>,
        budget: &Budget,
    ) -> Result<()> {
        let mut table = self.keyed.table.lock();
        let batch = only.map_or_else(|| table.next_batch(), |_| Vec::new());
        let batch: Vec<_> = batch.into_iter().chain(only.and_then(|key| table.queued(key))).collect();
        drop(table);
        if batch.is_empty() {
            return Ok(());
        }
        let query_time: Duration = batch.iter().map(|(_, cost)| *cost).sum();
        let budget = self.within(query_time.saturating_mul(QUERIES_PER_FILL).max(MIN_TIME_TO_FILL), budget);
        let operators = match self.operators().take() {
            Some(operators) => Ok(operators),
            None => plan().and_then(|blueprint| self.start(Arc::new(blueprint), place, &budget)),
        };
        let outcome = operators.and_then(|operators| self.add(operators, &batch, &budget));
        // A reader in a hurry leaves its key to the background.
        if (outcome.is_err() || !self.is_running()) && only.is_none() {
            let mut table = self.keyed.table.lock();
            batch.iter().for_each(|(key, _)| table.refuse(key));
            table.paused_until = Some(Instant::now() + PAUSE_PER_LOSS * self.started.elapsed());
        }
        outcome
    }

    fn start(&self, blueprint: Arc<Blueprint>, place: Place, budget: &Budget) -> Result<Operators> {
        let started = Instant::now();
        let view = KeyedView::new(blueprint.clone(), place.graph, place.tables, budget.clone())?;
        let mut table = self.keyed.table.lock();
        let outdated = table.clear();
        table.arrive_at(place.graph.clone(), view.check().is_err());
        table.network = Some((blueprint, view.statistics()));
        drop(table);
        drop(outdated);
        Ok(Operators {
            view,
            tables: place.tables.clone(),
            keys: Vec::new(),
            planned_for: size_of_graph(place.graph),
            time_per_key: Duration::ZERO,
            start_time: started.elapsed(),
            last_moved: Instant::now(),
        })
    }

    fn add(&mut self, mut operators: Operators, batch: &[(Key, Duration)], budget: &Budget) -> Result<()> {
        let (started, bytes_before) = (Instant::now(), operators.view.bytes());
        let (mut added, mut all_parts) = (Vec::new(), Vec::new());
        for (key, cost) in batch {
            match operators.view.parts_of(key, budget) {
                Ok(parts) => {
                    added.push((key, *cost));
                    all_parts.push(parts);
                }
                Err(error) if error.is_interruption() => return Err(error),
                Err(_) => self.keyed.table.lock().refuse(key),
            }
        }
        let numbers = operators.view.add(all_parts, &operators.tables, budget.clone())?;
        let time_per_key = started.elapsed() / added.len().max(1) as u32;
        operators.time_per_key = (operators.time_per_key + time_per_key) / 2;

        // A key's share of the new state is taken to be that of its query's time.
        let grown = operators.view.bytes().saturating_sub(bytes_before) as f64;
        let weight = |cost: Duration| cost.as_nanos() as f64 + 1.0;
        let all_weight: f64 = added.iter().map(|(_, cost)| weight(*cost)).sum();
        let (mut table, mut too_large) = (self.keyed.table.lock(), Vec::new());
        table.note_fill(started.elapsed(), batch.iter().map(|(_, cost)| *cost).sum());
        for ((key, cost), number) in added.into_iter().zip(numbers) {
            operators.keys.resize(operators.keys.len().max(number + 1), None);
            operators.keys[number] = Some(key.clone());
            let bytes = (grown * weight(cost) / all_weight) as usize;
            if bytes > table.room() {
                table.refuse(key);
                too_large.push(number);
            } else {
                // A key that a feed has brought has had no query.
                let cost = if cost.is_zero() { time_per_key } else { cost };
                table.insert(key.clone(), number, operators.view.rows(number).clone(), cost, bytes);
            }
        }
        drop(table);
        self.settle(operators, too_large, budget)
    }

    /// For when the view may have been given less memory.
    pub fn make_room(&mut self, budget: &Budget) -> Result<()> {
        self.operators().take().map_or(Ok(()), |operators| self.settle(operators, Vec::new(), budget))
    }

    /// Removes the keys that have left the table, and others until the rest fits. Then it puts the operators back, if
    /// they still have a key.
    fn settle(&mut self, mut operators: Operators, mut leaving: Vec<usize>, budget: &Budget) -> Result<()> {
        loop {
            if self.keyed.table.lock().entries.is_empty() {
                return Ok(());
            }
            for part in leaving.chunks(leaving.len().div_ceil(STEPS_TO_REMOVE).max(1)) {
                part.iter().for_each(|number| operators.keys[*number] = None);
                operators.view.remove(part, &operators.tables, budget.clone())?;
            }
            let mut table = self.keyed.table.lock();
            table.operator_bytes = operators.view.bytes();
            let Some(excess) = table.kept_bytes().checked_sub(table.room() + 1) else { break };
            // Choosing looks at all keys, so it makes room for many more.
            let wanted = excess + table.room() / 16 + 1;
            leaving = table.take_least_useful(wanted);
            if leaving.is_empty() {
                return Ok(());
            }
        }
        *self.operators() = Some(operators);
        Ok(())
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let Some(mut guard) = self.guard.take() else { return };
        let dropped = guard.take_if(|_| self.keyed.must_clear.load(Relaxed));
        self.keyed.must_clear.store(false, Relaxed);
        let mut table = self.keyed.table.lock();
        let outdated = guard.is_none().then(|| table.clear());
        table.settled_bytes = table.kept_bytes();
        table.figures.upkeep += self.started.elapsed();
        drop(table);
        // The background must not take one turn after another while a reader waits.
        MutexGuard::unlock_fair(guard);
        drop((dropped, outdated));
    }
}
