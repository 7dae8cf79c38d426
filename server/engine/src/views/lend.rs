//! Gives one snapshot the rows of views that are pending in it, with no help from the maintainer.

use std::sync::Arc;

use foldhash::HashSet;
use retegraph_query::exec::Budget;
use retegraph_storage::{Result, Text};

use super::fill::fill;
use super::indexes;
use crate::snapshot::{Snapshot, ViewState, Views};

/// The pending views among `names`, and the pending views that those read. Each comes after its sources.
pub fn pending_among<'a>(views: &'a Views, names: impl IntoIterator<Item = &'a Text>) -> Vec<Text> {
    with_sources(views, names, |_| true)
}

/// As [`pending_among`], but it looks below only those views that `needs_sources` accepts.
fn with_sources<'a>(
    views: &'a Views,
    names: impl IntoIterator<Item = &'a Text>,
    needs_sources: impl Fn(&Text) -> bool,
) -> Vec<Text> {
    enum Visit<'a> {
        Enter(&'a Text),
        Leave(&'a Text),
    }
    let is_pending = |name: &&Text| views.get(*name).is_some_and(|view| view.pending().is_some());
    let mut visits: Vec<Visit> = names.into_iter().filter(is_pending).map(Visit::Enter).collect();
    let mut entered = HashSet::default();
    let mut found = Vec::new();
    while let Some(visit) = visits.pop() {
        match visit {
            Visit::Enter(name) if entered.insert(name) => {
                visits.push(Visit::Leave(name));
                if needs_sources(name) {
                    visits.extend(views[name].plan.sources.iter().filter(is_pending).map(Visit::Enter));
                }
            }
            Visit::Enter(_) => {}
            Visit::Leave(name) => found.push(name.clone()),
        }
    }
    found
}

/// `snapshot`, with the views `names` ready to be read. One whose rows are not known there is filled on it, and its
/// operators are thrown away. The result is for reading only: no move may start from it.
pub fn with_rows<'a>(
    snapshot: &'a Arc<Snapshot>,
    names: impl IntoIterator<Item = &'a Text>,
    budget: &Budget,
) -> Result<Arc<Snapshot>> {
    let missing = with_sources(&snapshot.views, names, |name| !snapshot.has_known_rows(name));
    if missing.is_empty() {
        return Ok(snapshot.clone());
    }
    let mut lent = Snapshot::clone(snapshot);
    for name in missing {
        let (view, stand_in) = (&snapshot.views[&name], &snapshot.tables[&name]);
        let pending = view.pending().expect("only pending views are missing");
        let mut rows = match (pending.rows_for(stand_in), pending.failure.get()) {
            (Some(rows), _) => rows,
            (None, Some(cause)) => return Err(cause.clone()),
            (None, None) => {
                // The rows may have been forgotten since they were looked for, and then the sources are not lent yet.
                lent = Snapshot::clone(&*with_rows(&Arc::new(lent), &view.plan.sources, budget)?);
                fill(&name, &view.plan.blueprint, &lent, budget)?.rows
            }
        };
        if let Some(outage) = rows.outage() {
            return Err(outage.clone());
        }
        indexes::build(&name, &view.plan, snapshot.graph.catalog(), &mut rows, budget)?;
        pending.remember(stand_in, &rows);
        lent.views.insert(name.clone(), view.with_state(ViewState::Ready));
        lent.tables.insert(name, rows);
    }
    Ok(Arc::new(lent))
}
