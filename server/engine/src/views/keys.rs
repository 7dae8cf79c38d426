//! Gives a snapshot the rows of a view with parameters, and does the background's work for such a view.

use std::sync::Arc;
use std::time::Duration;

use retegraph_ivm::Blueprint;
use retegraph_query::exec::Budget;
use retegraph_query::lower_keyed_view;
use retegraph_query::plan::fra::Fra;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Result, Value};

use super::as_of;
use super::lend::with_rows_of;
use crate::keyed::{Found, Keyed, Place};
use crate::procedures::Namespace;
use crate::snapshot::Snapshot;

/// A reader waits for the operators as long as its query would take, and at least this.
const MIN_PATIENCE: Duration = Duration::from_millis(10);
/// A reader follows a change of one element for each such part of its query's time, and of this many in any case.
const TIME_PER_CHANGE: Duration = Duration::from_micros(1);
const FEW_CHANGES: usize = 2000;
/// A reader gives up after so many times its query's time, and at least the other.
const QUERIES_PER_STEP: u32 = 10;
const MIN_STEP: Duration = Duration::from_millis(100);
/// A reader that finds so cheap a key in the queue adds it itself.
const CHEAP_QUERY: Duration = Duration::from_millis(1);
/// Readers that keep moving the operators are not to find them somewhere else.
const REST_BEFORE_MOVE: Duration = Duration::from_millis(50);

impl Keyed {
    /// The key's rows as of the snapshot. `None` if they are not kept, are not to be had quickly, or have an error.
    pub fn rows(&self, key: &[Value], snapshot: &Snapshot, budget: &Budget) -> Result<Option<ViewRows>> {
        if !self.fits(snapshot) {
            return Ok(None);
        }
        let query_time = match self.find(key, &snapshot.graph) {
            Found::Rows(rows) => return Ok(Some(rows)),
            Found::Elsewhere(query_time) => query_time,
            Found::Queued(query_time) if query_time <= CHEAP_QUERY => query_time,
            Found::Queued(_) | Found::Nothing => return Ok(None),
        };
        if self.bring_to(key, query_time, snapshot, budget).is_err() {
            // The keys are gone, and have freed their memory. The statement fails only if it still cannot go on.
            budget.clone().check()?;
        }
        Ok(if let Found::Rows(rows) = self.find(key, &snapshot.graph) { Some(rows) } else { None })
    }

    fn bring_to(&self, key: &[Value], query_time: Duration, snapshot: &Snapshot, budget: &Budget) -> Result<()> {
        let lent = self.with_sources(snapshot, budget)?;
        let snapshot = lent.as_ref().unwrap_or(snapshot);
        let Some(mut turn) = self.turn(query_time.max(MIN_PATIENCE)) else { return Ok(()) };
        turn.hurry(query_time.saturating_mul(QUERIES_PER_STEP).max(MIN_STEP));
        let place = Place { graph: &snapshot.graph, tables: &snapshot.tables };
        turn.move_to(place, FEW_CHANGES + query_time.div_duration_f64(TIME_PER_CHANGE) as usize, budget)?;
        if query_time <= CHEAP_QUERY {
            turn.add_keys(Some(key), place, || self.plan(snapshot, budget), budget)?;
        }
        Ok(())
    }

    /// One turn of the background: towards the newest commit, and then with a few more keys. Returns whether it got one.
    pub fn tend(&self, newest: &Snapshot, budget: &Budget) -> Result<bool> {
        // A reader's time is later than that of the newest commit, and the next reader's later still.
        let time = self.time_reached().max(newest.graph.time());
        let later = (time != newest.graph.time() && self.fits(newest)).then(|| {
            as_of(newest, &self.query.views, time)
                .unwrap_or_else(|| Snapshot { graph: newest.graph.at(time), ..newest.clone() })
        });
        let newest = later.as_ref().unwrap_or(newest);
        if !self.fits(newest) || !self.sources.iter().all(|(source, _)| newest.has_known_rows(source)) {
            // It keeps an old graph alive, and may never come to a newer one.
            let turn = self.turn(MIN_PATIENCE).filter(|_| !self.fits(newest));
            turn.into_iter().for_each(|mut turn| turn.give_up_if_at_rest());
            return Ok(false);
        }
        let lent = self.with_sources(newest, budget)?;
        let newest = lent.as_ref().unwrap_or(newest);
        let Some(mut turn) = self.turn(MIN_PATIENCE) else { return Ok(true) };
        let place = Place { graph: &newest.graph, tables: &newest.tables };
        if turn.time_at_rest() >= REST_BEFORE_MOVE {
            turn.forget_earlier_graphs();
            turn.move_to(place, usize::MAX, budget)?;
        }
        match self.has_due_keys() {
            true => turn.add_keys(None, place, || self.plan(newest, budget), budget)?,
            false => turn.make_room(budget)?,
        }
        Ok(true)
    }

    /// Whether the views that it reads are those that it was compiled for.
    pub fn fits(&self, snapshot: &Snapshot) -> bool {
        self.sources.iter().all(|(name, blueprint)| {
            snapshot.views.get(name).is_some_and(|view| Arc::ptr_eq(&view.plan.blueprint, blueprint))
        })
    }

    /// The snapshot with the rows of the views that it reads, if it reads any. It fails if one has none.
    pub fn with_sources(&self, snapshot: &Snapshot, budget: &Budget) -> Result<Option<Snapshot>> {
        if self.sources.is_empty() {
            return Ok(None);
        }
        let lent = with_rows_of(snapshot, &self.query.views, budget)?;
        match self.query.views.iter().find_map(|source| lent.tables[source].outage()) {
            Some(outage) => Err(outage.clone()),
            None => Ok(Some(lent)),
        }
    }

    /// Operators for the graph as it is now. The plan decides what they cost, and never a row.
    pub fn plan(&self, snapshot: &Snapshot, budget: &Budget) -> Result<Blueprint> {
        let nra = lower_keyed_view(&self.query, &Namespace::built_in(&snapshot.views, budget), &snapshot.graph)?;
        Ok(Blueprint::new(&Fra::flatten(&nra)))
    }
}
