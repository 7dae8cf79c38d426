//! Gives one snapshot the rows of views that are pending or deferred in it, with no help from the maintainer.

use std::sync::Arc;

use foldhash::HashSet;
use retegraph_query::exec::Budget;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Result, Text};

use super::catch_up::catch_up;
use super::fill::fill;
use super::indexes;
use crate::deferred::Claim;
use crate::snapshot::{Snapshot, View, ViewState, Views};

/// The pending views among `names`, and those that they read, also through deferred ones. Each comes after its sources.
pub fn pending_among<'a>(views: &'a Views, names: impl IntoIterator<Item = &'a Text>) -> Vec<Text> {
    let mut found = with_sources(views, names, |_| true);
    found.retain(|name| views[name].pending().is_some());
    found
}

/// The same for deferred views.
pub fn deferred_among<'a>(views: &'a Views, names: impl IntoIterator<Item = &'a Text>) -> Vec<Text> {
    let mut found = with_sources(views, names, |_| true);
    found.retain(|name| views[name].deferred().is_some());
    found
}

/// Both kinds. It looks below only those views that `needs_sources` accepts.
fn with_sources<'a>(
    views: &'a Views,
    names: impl IntoIterator<Item = &'a Text>,
    needs_sources: impl Fn(&Text) -> bool,
) -> Vec<Text> {
    enum Visit<'a> {
        Enter(&'a Text),
        Leave(&'a Text),
    }
    let needs_lending = |name: &&Text| views.get(*name).is_some_and(View::needs_lending);
    let mut visits: Vec<Visit> = names.into_iter().filter(needs_lending).map(Visit::Enter).collect();
    let mut entered = HashSet::default();
    let mut found = Vec::new();
    while let Some(visit) = visits.pop() {
        match visit {
            Visit::Enter(name) if entered.insert(name) => {
                visits.push(Visit::Leave(name));
                if needs_sources(name) {
                    visits.extend(views[name].plan.sources.iter().filter(needs_lending).map(Visit::Enter));
                }
            }
            Visit::Enter(_) => {}
            Visit::Leave(name) => found.push(name.clone()),
        }
    }
    found
}

/// `snapshot`, with the views `names` ready to be read. The result is for reading only: no move may start from it.
pub fn with_rows<'a>(
    snapshot: &'a Arc<Snapshot>,
    names: impl IntoIterator<Item = &'a Text>,
    budget: &Budget,
) -> Result<Arc<Snapshot>> {
    let missing = with_sources(&snapshot.views, names, |name| !snapshot.has_known_rows(name));
    if missing.is_empty() { Ok(snapshot.clone()) } else { lend(snapshot, missing, budget).map(Arc::new) }
}

/// As [`with_rows`], for the sources of a view.
pub(super) fn with_rows_of(snapshot: &Snapshot, sources: &[Text], budget: &Budget) -> Result<Snapshot> {
    lend(snapshot, with_sources(&snapshot.views, sources, |name| !snapshot.has_known_rows(name)), budget)
}

fn lend(snapshot: &Snapshot, missing: Vec<Text>, budget: &Budget) -> Result<Snapshot> {
    let mut lent = snapshot.clone();
    for name in missing {
        let rows = rows_of(&name, &lent, budget)?;
        lent.views.insert(name.clone(), snapshot.views[&name].with_state(ViewState::Ready));
        lent.tables.insert(name, rows);
    }
    Ok(lent)
}

/// The rows of a view in any state. A pending one whose rows are not known is filled on the snapshot, and its operators
/// are thrown away. A deferred one catches up.
pub fn rows_of(name: &str, snapshot: &Snapshot, budget: &Budget) -> Result<ViewRows> {
    let Some(view) = snapshot.views.get(name).filter(|view| view.needs_lending()) else {
        return snapshot.view_rows(name);
    };
    let mut rows = match (snapshot.known_rows(name), view.deferred()) {
        (Some(rows), _) => rows,
        (None, Some(deferred)) => {
            let lent = with_rows_of(snapshot, &view.plan.sources, budget)?;
            if let Some(outage) = lent.outage_below(name) {
                return Err(outage.clone());
            }
            match deferred.claim(&snapshot.graph, budget)? {
                Claim::Known(rows) => rows,
                Claim::Turn(turn) => catch_up(*turn, name, &lent, budget)?,
            }
        }
        (None, None) => {
            if let Some(cause) = view.pending().and_then(|pending| pending.failure.get()) {
                return Err(cause.clone());
            }
            fill(name, &view.plan.blueprint, &with_rows_of(snapshot, &view.plan.sources, budget)?, budget)?.rows
        }
    };
    if let Some(outage) = rows.outage() {
        return Err(outage.clone());
    }
    indexes::build(name, &view.plan, snapshot.graph.catalog(), &mut rows, budget)?;
    view.pending().inspect(|pending| pending.remember(&snapshot.tables[name], &rows));
    view.deferred().inspect(|deferred| deferred.remember(&snapshot.graph, &rows));
    Ok(rows)
}
