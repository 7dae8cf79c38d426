//! Fills one view on a snapshot, or makes the stand-in of one that has failed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use retegraph_ivm::{Blueprint, FilledView};
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Engine, Error, Quoted, Result};

use crate::limits::without_value_guard;
use crate::snapshot::{Snapshot, ViewState};

pub struct Filled {
    pub operators: FilledView,
    pub state: ViewState,
}

/// What a view raises whose fill has failed.
pub fn as_failure(error: Error) -> Error {
    match error.code() {
        Code::ViewRebuilding => error,
        _ => Error::new(Code::ViewRebuilding, format!("A view could not be rebuilt, and will be tried again: {error}")),
    }
}

pub fn fill(name: &str, blueprint: &Arc<Blueprint>, snapshot: &Snapshot, budget: &Budget) -> Result<FilledView> {
    let fill = || FilledView::new(blueprint.clone(), &snapshot.graph, &snapshot.tables, budget.clone());
    // On a full server, a refill that failed would block the very deletes that make room.
    let filled = if budget.is_unlimited() { without_value_guard(fill) } else { fill() };
    filled.map_err(|error| error.reworded(format!("{error} (while filling the view {})", Quoted(name))))
}

/// A failed view stays so, since filling it here would hold the writers up. A cluster view fails if its workers are
/// away, and for any cause if no statement has asked for it. Filling it again may take `cluster_timeout`.
pub fn fill_or_fail(name: &str, snapshot: &Snapshot, budget: &Budget, cluster_timeout: Duration) -> Result<Filled> {
    let view = &snapshot.views[name];
    let mut needed = view.plan.sources.iter().map(|source| source.as_str()).chain([name]);
    if let Some(cause) = needed.find_map(|name| snapshot.failure(name)) {
        return stand_in(name, cause.clone(), snapshot, budget);
    }
    let is_cluster_view = view.plan.definition.engine == Engine::Cluster;
    let is_refill = view.state == ViewState::Ready;
    let own_budget = if is_cluster_view && is_refill { refill_budget(cluster_timeout) } else { budget.clone() };
    match fill(name, &view.plan.blueprint, snapshot, &own_budget) {
        Ok(operators) => Ok(Filled { operators, state: ViewState::Ready }),
        Err(error) if error.code() == Code::ViewRebuilding || (is_cluster_view && budget.is_unlimited()) => {
            stand_in(name, as_failure(error), snapshot, budget)
        }
        Err(error) => Err(error),
    }
}

pub fn stand_in(name: &str, cause: Error, snapshot: &Snapshot, budget: &Budget) -> Result<Filled> {
    let blueprint = Arc::new(snapshot.views[name].plan.local_blueprint.outage(cause.clone()));
    Ok(Filled { operators: fill(name, &blueprint, snapshot, budget)?, state: ViewState::Failed(cause) })
}

fn refill_budget(timeout: Duration) -> Budget {
    let started = Instant::now();
    Budget::new(move || {
        if started.elapsed() > timeout {
            return Err(Error::new(Code::ViewRebuilding, "A cluster view is being rebuilt after a rollback"));
        }
        Ok(())
    })
}
