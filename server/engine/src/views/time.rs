//! Gives a statement the views as they are at its own time, which is later than that of its snapshot.
//!
//! Until its deadline a table is right as it stands. A statement that comes after that, and before the tick which mends it, must
//! not wait for the writer lock. For it the view is deferred: it has a second set of operators, which such statements move.

use std::sync::Arc;

use foldhash::HashSet;
use retegraph_query::exec::Budget;
use retegraph_storage::{Moment, Result, Text};

use super::with_rows;
use crate::snapshot::{Snapshot, ViewPlan, ViewState};

/// The snapshot for reading the views `names`, and no others, at `time`. `None` if it serves as it is.
pub fn as_of<'a>(snapshot: &'a Snapshot, names: impl IntoIterator<Item = &'a Text>, time: Moment) -> Option<Snapshot> {
    if snapshot.deadlines.is_empty() {
        return None;
    }
    let has_deadline = |name: &&Text| snapshot.deadlines.contains_key(*name);
    let (mut unchecked, mut timed) = (Vec::from_iter(names.into_iter().filter(has_deadline)), HashSet::default());
    while let Some(name) = unchecked.pop() {
        if timed.insert(name) {
            unchecked.extend(snapshot.views[name].plan.sources.iter().filter(has_deadline));
        }
    }
    let (own, kept): (Vec<&Text>, Vec<&Text>) =
        timed.into_iter().partition(|name| snapshot.views[*name].plan.keeps_own_operators());
    let then = snapshot.graph.time();
    let is_right = |name: &&Text| time == then || (then..snapshot.deadlines[*name]).contains(&time);
    // All or none, so that operators which read another view keep meeting tables of one descent.
    let stale = if kept.iter().all(is_right) { Vec::new() } else { kept };
    if own.is_empty() && stale.is_empty() {
        return None;
    }
    let mut later = Snapshot { graph: snapshot.graph.at(time), ..snapshot.clone() };
    for name in own.into_iter().chain(stale) {
        let view = &snapshot.views[name];
        if view.plan.keyed.is_none() && view.state.outage().is_none() {
            later.views.insert(name.clone(), view.with_state(ViewState::Deferred));
        }
    }
    Some(later)
}

/// As [`with_rows`], for a statement at `time`.
pub fn with_rows_at(snapshot: &Arc<Snapshot>, names: &[Text], time: Moment, budget: &Budget) -> Result<Arc<Snapshot>> {
    with_rows(&as_of(snapshot, names, time).map_or_else(|| snapshot.clone(), Arc::new), names, budget)
}

/// The time that a graph gets with the first of `views` that depends on the clock.
pub fn first_time<'a>(views: impl IntoIterator<Item = &'a ViewPlan>) -> Moment {
    views.into_iter().filter(|plan| plan.timing.is_some()).map(|plan| plan.compiled_at).min().unwrap_or_default()
}
