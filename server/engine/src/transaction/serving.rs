//! Answers a read from a view that [matches](crate::statement::matches) it, if that view has the rows at hand.
//!
//! The statement never waits for a view that it does not name, and never gets such a view's error. In both cases its own
//! plan runs, and the view counts a miss.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use retegraph_query::exec::{Answer, Context, Execution, LentRows, SkippedQuery};
use retegraph_query::plan::gra::{Gra, Op};
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Result, Text, Value};

use super::{Phase, Transaction};
use crate::rows::{OnFinish, Rows};
use crate::snapshot::{Snapshot, ViewPlan, ViewState};
use crate::statement::Prepared;
use crate::statement::matches::Match;

/// What the views have for one run of a read.
enum Offer {
    /// With the plan that reads them.
    Rows(Arc<Gra>, LentRows),
    /// A view matches, and lacks the rows. It has a key if it has parameters.
    Miss(Arc<ViewPlan>, Vec<Value>),
    Nothing,
}

impl Transaction {
    /// `plan` is that of `prepared`, and only reads.
    pub(super) fn read_query(&mut self, prepared: &Prepared, plan: &Arc<Gra>, mut state: Execution) -> Result<Rows> {
        let procedures = self.services.procedures.clone();
        let on_finish: Option<OnFinish> = match self.best_offer(prepared, plan, &mut state)? {
            Offer::Rows(rewritten, lent) => {
                self.depend_on(plan, &rewritten, &lent, &mut state);
                state.lent = Some(lent);
                return self.read(&rewritten, state, procedures);
            }
            Offer::Miss(view, key) => note_miss(&view, key),
            Offer::Nothing => self.watch(prepared, plan),
        };
        self.count_named_hits(plan);
        let rows = self.read(plan, state, procedures)?;
        Ok(match on_finish {
            Some(on_finish) => rows.on_finish(on_finish),
            None => rows,
        })
    }

    /// The rewritten plan reads nothing of the graph. If it comes to matter, the query is run then to learn what it would.
    fn depend_on(&mut self, plan: &Arc<Gra>, rewritten: &Arc<Gra>, lent: &LentRows, state: &mut Execution) {
        let may_write_later = self.may_write_later();
        let reads = match &mut self.phase {
            Phase::Reading(branch) if may_write_later => Some(&mut branch.reads),
            _ => state.reads.as_mut(),
        };
        if let Some(reads) = reads {
            reads.postpone(Box::new(SkippedQuery {
                plan: plan.clone(),
                parameters: state.parameters.clone(),
                clock: state.environment.clock,
                answer: Answer::Rewritten(rewritten.clone(), lent.clone()),
            }));
        }
    }

    /// A writer among others must know exactly what it has read, and its views may lag.
    fn may_be_served(&self) -> bool {
        !matches!(&self.phase, Phase::Writing(writing) if writing.is_contended() || writing.branch.lags())
    }

    fn best_offer(&self, prepared: &Prepared, plan: &Gra, state: &mut Execution) -> Result<Offer> {
        let Some(matches) = prepared.matches.as_ref().filter(|_| self.may_be_served()) else {
            return Ok(Offer::Nothing);
        };
        let automatic = self.services.statements.views.automatic_matches(matches, plan);
        // The query will report that, and no view is to count it.
        let lacks_parameter = || plan.parameters.iter().any(|name| state.parameters.get(name).is_none());
        if (matches.declared.is_empty() && automatic.is_none()) || lacks_parameter() {
            return Ok(Offer::Nothing);
        }
        let mut best = Offer::Nothing;
        for found in matches.declared.iter().chain(automatic.iter().flat_map(|found| found.iter())) {
            match offer_of(found, plan, &self.snapshot, state)? {
                rows @ Offer::Rows(..) => return Ok(rows),
                // If a worse match answered in its place, the key would never be added.
                Offer::Miss(view, key) if view.keyed.is_some() => return Ok(Offer::Miss(view, key)),
                miss if matches!(best, Offer::Nothing) => best = miss,
                _ => {}
            }
        }
        Ok(best)
    }

    /// The plan that EXPLAIN shows. It reads a view that matches, whether or not the rows are there yet.
    pub(super) fn plan_to_explain(
        &self,
        prepared: &Prepared,
        plan: &Arc<Gra>,
        state: &mut Execution,
    ) -> Result<Arc<Gra>> {
        let Some(matches) = prepared.matches.as_ref().filter(|_| self.may_be_served()) else { return Ok(plan.clone()) };
        let automatic = self.services.statements.views.automatic_matches(matches, plan);
        let cx = &mut Context::reading(&self.snapshot.graph, state);
        for found in matches.declared.iter().chain(automatic.iter().flat_map(|found| found.iter())) {
            let Some(view) = view_of(found, &self.snapshot) else { continue };
            let rows = if view.keyed.is_some() { None } else { stored_rows(&found.view, &self.snapshot) };
            if found.rewrite.holds(cx)? && rows.map_or(Ok(true), |rows| found.rewrite.pays(plan, &rows, cx))? {
                return Ok(found.rewrite.plan.clone());
            }
        }
        Ok(plan.clone())
    }

    /// One for each view without parameters that the statement names. The others count each key that is read.
    pub(super) fn count_named_hits(&self, plan: &Gra) {
        // The plan also lists what the views with parameters among them read.
        let is_scanned =
            |name| plan.plan.any(|op| matches!(op, Op::GetView(scan) if scan.views().any(|view| *view == name)));
        for name in plan.views.iter().filter(|name| plan.keyed_depth == 0 || is_scanned(Text::clone(name))) {
            let view = self.snapshot.views.get(name).filter(|view| view.plan.keyed.is_none());
            if let Some(view) = view.filter(|_| self.snapshot.tables.get(name).is_none_or(|rows| rows.check().is_ok()))
            {
                view.plan.hits.fetch_add(1, Relaxed);
            }
        }
    }
}

/// A key is worth keeping only if its query ends well, and the more the longer that takes.
fn note_miss(view: &ViewPlan, key: Vec<Value>) -> Option<OnFinish> {
    let Some(keyed) = view.keyed.as_ref().map(Arc::downgrade) else {
        view.misses.fetch_add(1, Relaxed);
        return None;
    };
    Some(Box::new(move |_, took| keyed.upgrade().into_iter().for_each(|keyed| keyed.note_miss(&key, took))))
}

fn view_of(found: &Match, snapshot: &Snapshot) -> Option<Arc<ViewPlan>> {
    match &found.automatic {
        Some(plan) => plan.upgrade(),
        None => snapshot.views.get(&found.view).map(|view| view.plan.clone()),
    }
}

/// Those of a view without parameters, if they take no work and have no error.
fn stored_rows(name: &Text, snapshot: &Snapshot) -> Option<ViewRows> {
    let rows = match snapshot.views.get(name)?.state {
        ViewState::Ready => snapshot.tables.get(name).cloned(),
        ViewState::Deferred => snapshot.known_rows(name),
        ViewState::Unfilled | ViewState::Pending(_) | ViewState::Filling(_) | ViewState::Failed(_) => None,
    };
    rows.filter(|rows| rows.check().is_ok())
}

fn offer_of(found: &Match, query: &Gra, snapshot: &Snapshot, state: &mut Execution) -> Result<Offer> {
    let Match { view: name, rewrite, .. } = found;
    let cx = &mut Context::reading(&snapshot.graph, state);
    let Some(view) = view_of(found, snapshot) else { return Ok(Offer::Nothing) };
    let Some(key) = rewrite.key(&view.query.parameters, cx)? else { return Ok(Offer::Nothing) };
    let rows = match &view.keyed {
        Some(keyed) => keyed.rows(&key, snapshot, &cx.state.budget)?,
        None => stored_rows(name, snapshot),
    };
    let Some(rows) = rows else { return Ok(Offer::Miss(view, key)) };
    if !rewrite.pays(query, &rows, cx)? {
        view.keyed.iter().for_each(|keyed| keyed.take_back_hit(&key));
        return Ok(Offer::Nothing);
    }
    if view.keyed.is_none() {
        view.hits.fetch_add(1, Relaxed);
    }
    Ok(Offer::Rows(rewrite.plan.clone(), LentRows { view: name.clone(), rows }))
}
