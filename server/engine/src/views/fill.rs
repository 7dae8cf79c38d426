//! Fills one view on a snapshot, or makes the stand-in of one that has no rows for now.

use std::sync::Arc;

use retegraph_ivm::{Blueprint, FilledView, Inheritance};
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Engine, Error, Quoted, Result};

use crate::limits::MemoryGovernor;
use crate::snapshot::{Snapshot, View, ViewState};

pub struct Filled {
    pub operators: FilledView,
    pub state: ViewState,
}

/// For whom a move fills the views that it finds without operators.
pub enum FillFor {
    /// Under the budget of the move. If a fill fails, so does the statement.
    Statement,
    /// A view that cannot be filled under its budget is left to the background.
    Database { local: Budget, cluster: Budget },
}

/// What a view raises whose fill has failed.
pub fn as_failure(error: Error) -> Error {
    match error.code() {
        Code::ViewRebuilding => error,
        _ => Error::new(Code::ViewRebuilding, format!("A view could not be rebuilt, and will be tried again: {error}")),
    }
}

/// A local view gets a second try, alone, which statements wait for.
pub fn state_after_failure(view: &View, cause: Error) -> ViewState {
    match view.plan.definition.engine {
        Engine::Local => ViewState::Filling(cause),
        Engine::Cluster => ViewState::Failed(cause),
    }
}

fn still_pending() -> Error {
    Error::new(Code::ViewRebuilding, "A view is still being filled after the start. Try again soon")
}

pub fn fill(name: &str, blueprint: &Arc<Blueprint>, snapshot: &Snapshot, budget: &Budget) -> Result<FilledView> {
    fill_inheriting(None, name, blueprint, snapshot, budget)
}

pub fn fill_inheriting(
    inheritance: Option<Inheritance>,
    name: &str,
    blueprint: &Arc<Blueprint>,
    snapshot: &Snapshot,
    budget: &Budget,
) -> Result<FilledView> {
    let budget = if inheritance.is_some() { trimming(budget.clone()) } else { budget.clone() };
    FilledView::inheriting(inheritance, blueprint.clone(), &snapshot.graph, &snapshot.tables, budget)
        .map_err(|error| error.reworded(format!("{error} (while filling the view {})", Quoted(name))))
}

/// Beside the view that it replaces, a fill gives back what it frees as it goes.
fn trimming(budget: Budget) -> Budget {
    Budget::admitting(move |bytes| {
        MemoryGovernor::of_process().trim_now_and_then();
        budget.clone().admit(bytes)
    })
}

/// A view that has no rows stays so, since filling it here would hold the writers up.
pub fn fill_or_fail(name: &str, snapshot: &Snapshot, fill_for: &FillFor, budget: &Budget) -> Result<Filled> {
    let view = &snapshot.views[name];
    let needed = view.plan.sources.iter().map(|source| &snapshot.views[source].state).chain([&view.state]);
    let outages = needed.filter(|state| state.outage().is_some());
    if let Some(state) = outages.min_by_key(|state| matches!(state, ViewState::Filling(_))) {
        return stand_in(name, state.clone(), snapshot);
    }
    if view.pending().is_some() {
        return stand_in(name, view.state.clone(), snapshot);
    }
    if view.plan.sources.iter().any(|source| snapshot.pending(source).is_some()) {
        return stand_in(name, ViewState::Filling(still_pending()), snapshot);
    }
    let engine = view.plan.definition.engine;
    let budget = match (fill_for, engine) {
        (FillFor::Statement, _) => budget,
        (FillFor::Database { local, .. }, Engine::Local) => local,
        (FillFor::Database { cluster, .. }, Engine::Cluster) => cluster,
    };
    let error = match fill(name, &view.plan.blueprint, snapshot, budget) {
        Ok(operators) => return Ok(Filled { operators, state: ViewState::Ready }),
        Err(error) => error,
    };
    let state = match (fill_for, engine) {
        (FillFor::Statement, _) if error.code() != Code::ViewRebuilding => return Err(error),
        (FillFor::Database { .. }, Engine::Local) => {
            let message = format!("The view {} is being filled again in the background. Try again soon", Quoted(name));
            ViewState::Filling(Error::new(Code::ViewRebuilding, message))
        }
        _ => ViewState::Failed(as_failure(error)),
    };
    stand_in(name, state, snapshot)
}

/// `state` is pending, or that of an outage. A stand-in reads no rows, so it needs no budget.
pub fn stand_in(name: &str, state: ViewState, snapshot: &Snapshot) -> Result<Filled> {
    let cause = state.outage().cloned().unwrap_or_else(still_pending);
    let blueprint = Arc::new(snapshot.views[name].plan.local_blueprint.outage(cause));
    Ok(Filled { operators: fill(name, &blueprint, snapshot, &Budget::default())?, state })
}
