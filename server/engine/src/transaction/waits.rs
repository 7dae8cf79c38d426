//! How a statement gets the views that have no rows in its snapshot.
//!
//! It first waits for the background to fill those that are pending since the start. Then:
//!
//! | The transaction | Gets the rows |
//! | --- | --- |
//! | has run no statement | by moving to the newest commit |
//! | has only read | lent to its snapshot, which may take a fill of its own |
//! | writes | by attaching the view: to the head before its first write, and else to its branch |
//!
//! The statement's own time and memory count only from then on, since it would have met neither had the views been
//! filled before the port opened. A view that was lost later is waited for only by a first statement.
//!
//! Deferred views come last, and their catching up is the statement's own work.

use std::sync::Arc;
use std::time::{Duration, Instant};

use retegraph_query::ast::{Mode, StatementKind};
use retegraph_query::exec::{Budget, Execution};
use retegraph_query::plan::gra::Gra;
use retegraph_storage::{Map, Result, Text};

use super::needs::{Needs, Statement};
use super::{Extent, Phase, Transaction};
use crate::branch::ReadingBranch;
use crate::limits::{Headroom, Limits, MemoryLimit};
use crate::snapshot::Snapshot;
use crate::statement::{Action, Prepared};
use crate::times::WriteTimes;
use crate::views::{as_of, deferred_among, pending_among, with_rows};

impl Transaction {
    /// Returns whether it has waited. The snapshot may then be another.
    pub(super) fn wait_for_views(&mut self, prepared: &Prepared, text: &str, parameters: &Map) -> Result<bool> {
        if prepared.mode == Mode::Explain {
            return Ok(false);
        }
        let action = &prepared.action;
        if !self.may_meet_pending_views {
            return self.wait_for_lost_views(action);
        }
        let statement = Statement { action, text, parameters };
        let needs = Needs::of(&statement, &self.snapshot.views, &self.services.compiler, &self.budget());
        let has_waited = self.wait_for_pending_views(action, &needs)?;
        let has_waited = self.wait_for_lost_views(action)? || has_waited;
        if has_waited && !action.writes() && !self.has_written() {
            let pending = pending_to_lend(&self.snapshot, &needs.read);
            self.snapshot = with_rows(&self.snapshot, &pending, &self.budget_for_filling())?;
        }
        Ok(has_waited)
    }

    /// For a statement that only reads. One that writes has them catch up when it comes to them.
    pub(super) fn catch_up_deferred_views(&mut self, action: &Action, budget: &Budget) -> Result<()> {
        let names = match (action, action.plan()) {
            (Action::ProfileView(name), _) => &[Text::from(name.as_str())],
            (_, Some(plan)) if !plan.writes => &plan.views[..],
            _ => return Ok(()),
        };
        // Rows that depend on the clock are for one statement, and do not stay with the transaction.
        let is_profile = matches!(action, Action::ProfileView(_));
        let lasting = names.iter().filter(|name| is_profile || !self.snapshot.deadlines.contains_key(*name));
        if lasting.clone().any(|name| self.snapshot.deferred(name).is_some()) {
            self.snapshot = with_rows(&self.snapshot, lasting, budget)?;
        }
        Ok(())
    }

    /// What the statement reads.
    pub(super) fn snapshot_at_time(&self, plan: &Gra, state: &Execution) -> Result<Arc<Snapshot>> {
        match as_of(&self.snapshot, &plan.views, state.time()) {
            Some(later) => with_rows(&Arc::new(later), &plan.views, &state.budget),
            None => Ok(self.snapshot.clone()),
        }
    }

    /// The memory that a fill in the background takes is not this statement's.
    fn limits_for_waiting(&self) -> Limits {
        Limits { memory: MemoryLimit::new(self.services.options.memory_governor, None), ..self.limits() }
    }

    fn budget_for_filling(&self) -> Budget {
        Limits { statement_timeout: None, headroom: Headroom::None, ..self.limits() }.into_budget()
    }

    /// A drop or a command for accounts that is a whole transaction changes no data. It must go through, to get rid of a
    /// fill without end or of a user.
    fn may_change_data(&self, action: &Action) -> bool {
        use StatementKind::{DropConstraint, DropConstraintOn, DropIndex, DropIndexOn, DropTrigger, DropView};
        let is_drop = matches!(
            action,
            Action::Schema(DropView { .. } | DropTrigger { .. } | DropConstraint { .. } | DropIndex { .. })
                | Action::Schema(DropConstraintOn(_) | DropIndexOn { .. })
        );
        action.writes() && !((is_drop || matches!(action, Action::Account(_))) && self.extent == Extent::OneStatement)
    }

    fn wait_for_pending_views(&mut self, action: &Action, needs: &Needs) -> Result<bool> {
        if action.writes() {
            self.check_may_write(action)?;
        }
        let commits = self.services.commits.clone();
        // A feed is read as of a commit, in which a view may be pending that the branch has attached.
        let base =
            if let Phase::Writing(writing) = &self.phase { writing.branch.base() } else { &self.snapshot }.clone();
        let followed = match needs.may_follow_any {
            true => pending_among(&base.views, base.views.keys()),
            false => pending_among(&base.views, &needs.followed),
        };
        commits.fills.hold_writes_for(followed.clone());
        let mut awaited = pending_among(&self.snapshot.views, &needs.read);
        awaited.extend(followed);
        if self.may_change_data(action) && !self.has_written() {
            awaited.extend(commits.fills.guards(&commits.newest()));
        }
        if awaited.is_empty() {
            return Ok(false);
        }
        let mut budget = Limits { statement_timeout: None, ..self.limits_for_waiting() }.into_budget();
        if self.has_written() {
            self.attach_to_branch(&awaited, &needs.read, &mut budget)?;
        } else {
            commits.fills.wait_for(&awaited, &mut budget)?;
            commits.attach_filled_if_idle();
        }
        if needs.has_feed() {
            self.start_feeds(&needs.followed, &base)?;
        } else if !self.has_run_a_statement {
            let read = if action.writes() { Vec::new() } else { pending_to_lend(&self.snapshot, &needs.read) };
            self.move_to_newest_with(&read, &mut budget)?;
        }
        Ok(true)
    }

    fn attach_to_branch(&mut self, awaited: &[Text], read: &[Text], budget: &mut Budget) -> Result<()> {
        let fills = self.services.commits.fills.clone();
        self.snapshot = self.as_writer(self.budget_for_filling(), &mut WriteTimes::default(), |transaction| {
            fills.wait_for(awaited, budget)?;
            let writing = transaction.writing();
            writing.become_exclusive()?;
            writing.open()?.update_views()?.attach_pending(read, &fills)?;
            Ok(writing.branch.for_reading())
        })?;
        Ok(())
    }

    /// A feed's history starts where it is first followed. That must be the commit at which it was asked for, so that
    /// a consumer which has seen everything before the restart can resume.
    fn start_feeds(&self, names: &[Text], base: &Arc<Snapshot>) -> Result<()> {
        let commits = &self.services.commits;
        let mut budget = self.budget_for_filling();
        commits.publish_base(base)?;
        let pending = names.iter().filter(|name| base.pending(name).is_some());
        let lent = with_rows(base, pending.clone(), &budget)?;
        for name in pending {
            // The statement will meet the same error, and knows when it matters.
            let _ = commits.feeds.start_following(name, &lent, &mut budget);
        }
        Ok(())
    }

    /// A busy writer attaches the views within moments. One that takes long must not hold a reader up, so the wait is
    /// given up once a fill of the reader's own would have been as quick.
    fn move_to_newest_with(&mut self, read: &[Text], budget: &mut Budget) -> Result<()> {
        let fills = read.iter().filter_map(|name| self.snapshot.pending(name));
        let deadline = Instant::now() + fills.map(|pending| pending.took()).sum::<Duration>();
        let lacks_rows = |newest: &Snapshot| {
            let is_awaited = |name: &Text| newest.pending(name).is_some_and(|pending| pending.failure.get().is_none());
            read.iter().any(|name| is_awaited(name) && !newest.has_known_rows(name)) && Instant::now() < deadline
        };
        let newest = self.services.commits.wait_while(lacks_rows, budget)?;
        self.move_to(newest);
        Ok(())
    }

    pub(super) fn move_to(&mut self, snapshot: Arc<Snapshot>) {
        self.phase = Phase::Reading(ReadingBranch::new(snapshot.clone()));
        self.snapshot = snapshot;
    }

    /// A first statement waits for the views that it reads to be filled again, and then starts from the newest commit.
    fn wait_for_lost_views(&mut self, action: &Action) -> Result<bool> {
        let Some(plan) = action.plan().filter(|plan| !self.has_run_a_statement && !plan.views.is_empty()) else {
            return Ok(false);
        };
        let commits = &self.services.commits;
        let is_filling =
            |snapshot: &Snapshot| with_sources_of_deferred(snapshot, &plan.views).any(|view| snapshot.is_filling(view));
        // A writer meets the losses that readers have not been told of.
        let must_wait = is_filling(&self.snapshot) || (plan.writes && is_filling(&commits.newest_with_losses()));
        if must_wait {
            let newest = commits.wait_while(is_filling, &mut self.limits_for_waiting().into_budget())?;
            self.move_to(newest);
        }
        Ok(must_wait)
    }
}

/// `names`, and the views that the deferred ones among them read.
fn with_sources_of_deferred<'a>(snapshot: &'a Snapshot, names: &'a [Text]) -> impl Iterator<Item = &'a Text> {
    let deferred = deferred_among(&snapshot.views, names).into_iter();
    names.iter().chain(deferred.flat_map(|name| &snapshot.views[&name].plan.sources))
}

fn pending_to_lend(snapshot: &Snapshot, read: &[Text]) -> Vec<Text> {
    with_sources_of_deferred(snapshot, read).filter(|name| snapshot.pending(name).is_some()).cloned().collect()
}
