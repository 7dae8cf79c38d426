//! Takes a deferred view to a snapshot, by the net change or by a fresh fill.
//!
//! Nothing tells beforehand which is cheaper, since one changed relationship can change every row. So the change is
//! followed until that has taken as long as a fill would, and only then given up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use retegraph_ivm::FilledView;
use retegraph_query::exec::Budget;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Code, Error, Quoted, Result};

use super::fill::fill;
use super::indexes;
use crate::deferred::{Stopwatch, Turn};
use crate::snapshot::Snapshot;

/// A change that takes no more checks of the budget is followed to its end, however busy the machine is.
const BRIEF_CHECKS: usize = 2;

/// The views that `name` reads must have their rows in `snapshot`.
pub fn catch_up(mut turn: Turn, name: &str, snapshot: &Snapshot, budget: &Budget) -> Result<ViewRows> {
    let plan = &snapshot.views[name].plan;
    // The figures of a view that is only read ahead of its table are those of the maintainer's operators.
    let report = |statistics| {
        if plan.deferred.is_some() {
            *plan.statistics.lock() = statistics;
        }
    };
    let mut followed = None;
    if let Some(operators) = turn.operators.take() {
        let time = turn.costs.time_to_follow(&snapshot.graph);
        followed = follow(operators, snapshot, budget, turn.stopwatch.lap(), time).map_err(|error| {
            report(Default::default());
            error.reworded(format!("{error} (while updating the view {})", Quoted(name)))
        })?;
        turn.costs.times_given_up = if followed.is_some() { 0 } else { turn.costs.times_given_up.saturating_add(1) };
    }
    let mut operators = match followed {
        Some(operators) => operators,
        None => {
            report(Default::default());
            let stopwatch = turn.stopwatch.lap();
            let mut operators = fill(name, &plan.blueprint, snapshot, budget)?;
            indexes::build(name, plan, snapshot.graph.catalog(), &mut operators.rows, budget)?;
            turn.costs.note_fill(stopwatch.elapsed(), &snapshot.graph);
            report(operators.statistics());
            operators
        }
    };
    indexes::build(name, plan, snapshot.graph.catalog(), &mut operators.rows, budget)?;
    let rows = operators.rows.clone();
    turn.finish(operators);
    Ok(rows)
}

/// Gives `None` if it would take longer than `time`.
fn follow(
    mut operators: FilledView,
    snapshot: &Snapshot,
    budget: &Budget,
    stopwatch: Stopwatch,
    time: Duration,
) -> Result<Option<FilledView>> {
    let is_given_up = Arc::new(AtomicBool::new(false));
    let (outer, checks, gives_up) = (budget.clone(), AtomicUsize::new(0), is_given_up.clone());
    let budget = Budget::admitting(move |bytes| {
        outer.clone().admit(bytes)?;
        if checks.fetch_add(1, Relaxed) >= BRIEF_CHECKS && stopwatch.elapsed() > time {
            gives_up.store(true, Relaxed);
            return Err(Error::new(Code::TimedOut, "A fresh fill is cheaper"));
        }
        Ok(())
    });
    match operators.catch_up(&snapshot.graph, &snapshot.tables, budget) {
        Ok(_) => Ok(Some(operators)),
        Err(_) if is_given_up.load(Relaxed) => Ok(None),
        Err(error) => Err(error),
    }
}
