//! The fills that a start has left to the background, from the threads that run them to the writer that attaches them.
//!
//! **States.** Each view that is pending in the head has a job, which is in one [`Stage`]:
//! queued → running → filled or failed. A writer then *takes* the operators. If it attaches them to the head, or to a
//! branch that commits, the view is ready and the job ends. After a rollback the job is queued again.
//!
//! **Invariants.**
//! - No fill needs the writer lock. So a transaction may wait for one while it holds the lock, and a reader that waits
//!   for one does not wait for a writer.
//! - A job runs only after those of its sources have ended, and is wanted whenever one that reads it is.
//! - As many fills make progress as there are cores, those that a statement waits for first.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use retegraph_query::exec::Budget;
use retegraph_storage::{CORES, Code, Error, Result, Text};

use super::Prefilled;
use super::fill::{as_failure, state_after_failure};
use super::lend::pending_among;
use crate::limits::{Limits, MemoryLimit};
use crate::pending::Pending;
use crate::snapshot::{Snapshot, View, ViewState, Views};

/// How often a statement that waits looks whether it was interrupted.
const POLL: Duration = Duration::from_millis(20);
/// A fill that makes way may hold a lock that the other needs, so it takes a step now and then.
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    Eager,
    /// For tests: a view is filled, or catches up, only when a statement waits for it.
    OnDemand,
}

pub struct FillQueue {
    jobs: Mutex<Jobs>,
    changed: Condvar,
    /// No view is pending in the head, and none ever will be.
    is_over: AtomicBool,
    is_stopped: Arc<AtomicBool>,
    pace: Pace,
    memory: MemoryLimit,
}

struct Jobs {
    by_view: BTreeMap<Text, Job>,
    /// In the order in which they were taken up.
    running: Vec<Text>,
    /// The views that constraints and triggers needed at the start. They go first, since writes will wait for them.
    urgent: Vec<Text>,
    /// The views whose feeds have been asked for.
    followed: BTreeSet<Text>,
}

struct Job {
    view: View,
    stage: Stage,
    waiters: usize,
}

enum Stage {
    Queued,
    Running,
    Filled(Box<Prefilled>),
    Failed(Error),
    Taken,
}

impl Jobs {
    fn is_unfinished(&self, name: &Text) -> bool {
        self.by_view.get(name).is_some_and(|job| matches!(job.stage, Stage::Queued | Stage::Running))
    }

    fn is_wanted(&self, name: &Text) -> bool {
        self.by_view.get(name).is_some_and(|job| job.waiters > 0)
    }

    fn next(&self, pace: Pace) -> Option<Text> {
        let can_start = |name: &&Text| {
            let Some(job) = self.by_view.get(*name) else { return false };
            matches!(job.stage, Stage::Queued) && !job.view.plan.sources.iter().any(|source| self.is_unfinished(source))
        };
        if self.running.iter().filter(|name| self.is_wanted(name)).count() < *CORES
            && let Some(name) = self.by_view.iter().filter(|job| job.1.waiters > 0).map(|job| job.0).find(can_start)
        {
            return Some(name.clone());
        }
        if pace == Pace::OnDemand || self.running.len() >= *CORES {
            return None;
        }
        self.urgent.iter().chain(self.by_view.keys()).find(can_start).cloned()
    }

    /// Whether enough fills come before this one to keep the cores busy.
    fn must_make_way(&self, name: &Text) -> bool {
        if self.running.len() <= *CORES || self.is_wanted(name) {
            return false;
        }
        let wanted = self.running.iter().filter(|other| self.is_wanted(other)).count();
        let earlier = self.running.iter().take_while(|other| *other != name).filter(|other| !self.is_wanted(other));
        wanted + earlier.count() >= *CORES
    }

    fn finished(&self) -> impl Iterator<Item = &Text> {
        let finished = self.by_view.iter().filter(|(_, job)| matches!(job.stage, Stage::Filled(_) | Stage::Failed(_)));
        finished.map(|(name, _)| name)
    }
}

fn closed() -> Error {
    Error::new(Code::Terminated, "The database was closed while its views were being filled")
}

impl FillQueue {
    /// With a job for each view that is pending in `snapshot`.
    pub fn new(snapshot: &Snapshot, memory: MemoryLimit, pace: Pace) -> Arc<Self> {
        let pending = snapshot.views.iter().filter(|(_, view)| view.pending().is_some());
        let job = |view: &View| Job { view: view.clone(), stage: Stage::Queued, waiters: 0 };
        let by_view: BTreeMap<Text, Job> = pending.map(|(name, view)| (name.clone(), job(view))).collect();
        let urgent = pending_among(&snapshot.views, snapshot.views_of_rules());
        Arc::new(Self {
            is_over: by_view.is_empty().into(),
            jobs: Mutex::new(Jobs { by_view, running: Vec::new(), urgent, followed: BTreeSet::new() }),
            changed: Condvar::new(),
            is_stopped: Arc::default(),
            pace,
            memory,
        })
    }

    pub fn is_over(&self) -> bool {
        self.is_over.load(Relaxed)
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(Relaxed)
    }

    fn has_ended(&self) -> bool {
        self.is_over() || self.is_stopped()
    }

    /// Ends the fills, and fails the statements that wait for them.
    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
        drop(self.jobs.lock());
        self.changed.notify_all();
    }

    /// The limits of a fill that no statement pays for.
    pub fn limits(&self) -> Limits {
        Limits { interrupt: Some(self.is_stopped.clone()), ..Limits::of_refill(self.memory) }
    }

    /// Blocks until there is a view to fill. Gives `None` when there will be no more.
    pub fn next_job(&self) -> Option<(Text, View)> {
        let mut jobs = self.jobs.lock();
        while !self.has_ended() {
            let Some(name) = jobs.next(self.pace) else {
                self.changed.wait(&mut jobs);
                continue;
            };
            jobs.running.push(name.clone());
            let job = jobs.by_view.get_mut(&name).expect("the next job is one of the jobs");
            job.stage = Stage::Running;
            return Some((name, job.view.clone()));
        }
        None
    }

    /// Counts the fill's work, pauses it for more urgent ones, and ends it if its view is dropped.
    pub fn budget_of_job(self: &Arc<Self>, name: Text, pending: Arc<Pending>) -> Budget {
        let (queue, limits) = (self.clone(), self.limits().into_budget());
        Budget::admitting(move |bytes| {
            limits.clone().admit(bytes)?;
            pending.steps.fetch_add(1, Relaxed);
            let mut jobs = queue.jobs.lock();
            if !jobs.by_view.contains_key(&name) {
                return Err(Error::new(Code::Terminated, "The view needs this fill no more"));
            }
            if jobs.must_make_way(&name) {
                queue.changed.wait_for(&mut jobs, LONGEST_PAUSE);
            }
            Ok(())
        })
    }

    /// `None` in place of operators means that the view was dropped or replaced.
    pub fn finish(&self, name: &Text, outcome: Result<Option<Prefilled>>) {
        let mut jobs = self.jobs.lock();
        jobs.running.retain(|running| running != name);
        if let Some(job) = jobs.by_view.get_mut(name).filter(|_| !self.has_ended()) {
            job.view.pending().inspect(|pending| _ = pending.ended.set(Instant::now()));
            job.stage = match outcome.map_err(as_failure) {
                Ok(Some(prefilled)) => Stage::Filled(Box::new(prefilled)),
                Ok(None) => Stage::Taken,
                Err(cause) => {
                    job.view.pending().inspect(|pending| _ = pending.failure.set(cause.clone()));
                    Stage::Failed(cause)
                }
            };
        }
        drop(jobs);
        self.changed.notify_all();
    }

    /// Returns once the fills of `names` have ended. The sources of each must be among them.
    pub fn wait_for(&self, names: &[Text], budget: &mut Budget) -> Result<()> {
        let mut jobs = self.jobs.lock();
        let count = |jobs: &mut Jobs, change: isize| {
            for name in names {
                jobs.by_view
                    .entry(name.clone())
                    .and_modify(|job| job.waiters = job.waiters.saturating_add_signed(change));
            }
            self.changed.notify_all();
        };
        count(&mut jobs, 1);
        let mut outcome = Ok(());
        while outcome.is_ok() && names.iter().any(|name| jobs.is_unfinished(name)) {
            self.changed.wait_for(&mut jobs, POLL);
            outcome = if self.is_stopped() { Err(closed()) } else { budget.check() };
        }
        count(&mut jobs, -1);
        outcome
    }

    /// Blocks until no fill is left, or until `is_enough` accepts the steps that they have taken together.
    pub fn wait_for_all_until(&self, is_enough: impl Fn(u64) -> bool) {
        let mut jobs = self.jobs.lock();
        while self.pace == Pace::Eager && jobs.by_view.keys().any(|name| jobs.is_unfinished(name)) {
            if is_enough(jobs.by_view.values().filter_map(|job| job.view.pending()).map(|it| it.steps()).sum()) {
                return;
            }
            self.changed.wait_for(&mut jobs, POLL);
        }
    }

    /// Blocks until there is something to attach. Returns false when there will be no more.
    pub fn wait_for_finished(&self) -> bool {
        let mut jobs = self.jobs.lock();
        self.changed.wait_while(&mut jobs, |jobs| !self.has_ended() && jobs.finished().next().is_none());
        !self.has_ended()
    }

    pub fn has_finished(&self) -> bool {
        !self.is_over() && self.jobs.lock().finished().next().is_some()
    }

    /// From now on writes wait for these views, so that a feed has each commit.
    pub fn hold_writes_for(&self, names: Vec<Text>) {
        self.jobs.lock().followed.extend(names);
    }

    /// The pending views that a constraint, a trigger or a feed depends on.
    pub fn guards(&self, snapshot: &Snapshot) -> Vec<Text> {
        pending_among(&snapshot.views, snapshot.views_of_rules().chain(&self.jobs.lock().followed))
    }

    /// Ends the jobs of the views that are no longer pending in the head, and queues those that a rollback has lost.
    /// The caller holds the writer lock, and no branch has the operators of a job.
    pub fn follow_head(&self, views: &Views) {
        let mut jobs = self.jobs.lock();
        let (kept, ended): (BTreeMap<_, _>, BTreeMap<_, _>) =
            std::mem::take(&mut jobs.by_view).into_iter().partition(|(name, job)| views.get(name) == Some(&job.view));
        jobs.by_view = kept;
        let mut is_news = !ended.is_empty();
        for job in jobs.by_view.values_mut().filter(|job| matches!(job.stage, Stage::Taken)) {
            job.stage = Stage::Queued;
            is_news = true;
        }
        self.is_over.store(jobs.by_view.is_empty(), Relaxed);
        drop(jobs);
        if is_news {
            self.changed.notify_all();
        }
    }

    /// The views whose fills have ended, as have those of all their pending sources.
    pub fn attachable(&self, views: &Views) -> Vec<Text> {
        let finished: BTreeSet<Text> = self.jobs.lock().finished().cloned().collect();
        let mut attachable = BTreeSet::new();
        for name in pending_among(views, &finished) {
            let is_there = |source: &Text| views[source].pending().is_none() || attachable.contains(source);
            if finished.contains(&name) && views[&name].plan.sources.iter().all(is_there) {
                attachable.insert(name);
            }
        }
        attachable.into_iter().collect()
    }

    /// Prepares a move after which `names` are not pending in `views`. It will have to fill those that are not done.
    pub fn take(&self, names: &[Text], views: &mut Views) -> Vec<Prefilled> {
        let mut jobs = self.jobs.lock();
        let mut taken = Vec::new();
        for name in names {
            let mut state = ViewState::Unfilled;
            if let Some(job) = jobs.by_view.get_mut(name) {
                match std::mem::replace(&mut job.stage, Stage::Taken) {
                    Stage::Filled(prefilled) => taken.push(*prefilled),
                    Stage::Failed(cause) => {
                        state = state_after_failure(&job.view, cause.clone());
                        job.stage = Stage::Failed(cause);
                    }
                    other => job.stage = other,
                }
            }
            views.insert(name.clone(), views[name].with_state(state));
        }
        taken
    }
}
