//! Brings cluster views back after an outage.
//!
//! A view whose state is lost fails, and so does each view above it. Every writer sees to that first, and so does the
//! thread here. The thread then dials the workers until they answer, and fills each view again beside the writers, as
//! CREATE VIEW does. Each change of a view's state is a commit that changes no data, so readers and feeds learn of it
//! as of any other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use retegraph_ivm::STACK_BYTES;
use retegraph_ivm::remote::Backend;
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Result, Text};

use crate::branch::Updated;
use crate::commit::{CommitPath, Decided};
use crate::limits::{Limits, MemoryLimit};
use crate::snapshot::{Snapshot, View, ViewState};
use crate::views::{Prefilled, as_failure};

const INTERVAL: Duration = Duration::from_millis(200);
const LONGEST_DIAL_PAUSE: Duration = Duration::from_secs(1);
/// A fill that fails, perhaps by ending a worker, is costly.
const LONGEST_FILL_PAUSE: Duration = Duration::from_secs(60);

/// What the database does by itself, and an operator should hear of.
pub enum Event<'a> {
    /// Also each time that the cause changes.
    ViewLost {
        view: &'a str,
        cause: &'a Error,
    },
    ViewRebuilt {
        view: &'a str,
    },
}

pub type EventSink = Arc<dyn Fn(Event) + Send + Sync>;

#[derive(Default)]
pub struct Repairs {
    stop: Arc<AtomicBool>,
    thread: Mutex<Option<JoinHandle<()>>>,
    sink: Arc<Mutex<Option<EventSink>>>,
}

impl Repairs {
    pub fn start(
        &self,
        commits: Arc<CommitPath>,
        backend: Arc<dyn Backend>,
        memory: MemoryLimit,
    ) -> std::io::Result<()> {
        let limits = Limits { interrupt: Some(self.stop.clone()), ..Limits::of_memory(memory) };
        let repairer = Repairer { commits, backend, limits, sink: self.sink.clone(), rebuilds: HashMap::default() };
        let stop = self.stop.clone();
        let builder = std::thread::Builder::new().name("cluster-repair".into()).stack_size(STACK_BYTES);
        *self.thread.lock() = Some(builder.spawn(move || repairer.run_until(&stop))?);
        Ok(())
    }

    pub fn report_to(&self, sink: EventSink) {
        *self.sink.lock() = Some(sink);
    }

    pub fn stop(&self) {
        self.stop.store(true, Relaxed);
        if let Some(thread) = self.thread.lock().take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

struct Repairer {
    commits: Arc<CommitPath>,
    backend: Arc<dyn Backend>,
    limits: Limits,
    sink: Arc<Mutex<Option<EventSink>>>,
    /// By failed view.
    rebuilds: HashMap<Text, RebuildState>,
}

#[derive(Default)]
struct RebuildState {
    reported_cause: Option<Error>,
    /// When its last fill failed.
    failed_at: Option<Instant>,
    /// How long the next fill waits after that.
    pause: Duration,
}

/// The failed views that read no failed view.
fn due_views(snapshot: &Snapshot) -> Vec<Text> {
    let has_failed = |name: &Text| snapshot.failure(name).is_some();
    let is_due = |(name, view): &(&Text, &View)| has_failed(name) && !view.plan.sources.iter().any(has_failed);
    snapshot.views.iter().filter(is_due).map(|(name, _)| name.clone()).collect()
}

impl Repairer {
    fn run_until(mut self, stop: &AtomicBool) {
        let mut pause = INTERVAL;
        loop {
            std::thread::park_timeout(pause);
            if stop.load(Relaxed) {
                return;
            }
            let announced = self.announce_losses();
            self.report_changes();
            pause = match announced.and_then(|()| self.backend.connect()) {
                Ok(()) => {
                    self.rebuild_all();
                    INTERVAL
                }
                Err(cause) => {
                    self.restate(due_views(&self.commits.newest()), &cause);
                    (2 * pause).min(LONGEST_DIAL_PAUSE)
                }
            };
            self.report_changes();
        }
    }

    fn budget(&self) -> Budget {
        self.limits.clone().into_budget()
    }

    fn report_changes(&mut self) {
        let snapshot = self.commits.newest();
        let ended: Vec<_> = self.rebuilds.extract_if(|name, _| snapshot.failure(name).is_none()).collect();
        let Some(sink) = self.sink.lock().clone() else { return };
        for (view, _) in ended.iter().filter(|(name, _)| snapshot.views.contains_key(name)) {
            sink(Event::ViewRebuilt { view });
        }
        for view in snapshot.views.keys() {
            let Some(cause) = snapshot.failure(view) else { continue };
            let reported = &mut self.rebuilds.entry(view.clone()).or_default().reported_cause;
            if reported.replace(cause.clone()).as_ref() != Some(cause) {
                sink(Event::ViewLost { view, cause });
            }
        }
    }

    /// `work` changes the states of views and no data, so there is nothing to decide.
    fn commit(&self, budget: Budget, work: impl FnOnce(&mut Updated) -> Result<()>) -> Result<()> {
        let outcome = self.commits.commit_alone(budget, |branch| {
            let mut branch = branch.update_views()?;
            work(&mut branch)?;
            Ok(Decided::already(branch))
        });
        outcome.map(drop)
    }

    /// Tells readers, who would otherwise learn of it only with the next write.
    fn announce_losses(&self) -> Result<()> {
        let is_news = |view: &View| view.state == ViewState::Ready && view.plan.blueprint.remote_status().is_err();
        if self.commits.has_unpublished_failures() || self.commits.newest().views.values().any(is_news) {
            self.commit(self.budget(), |branch| branch.change_catalog(|_| ()))?;
        }
        Ok(())
    }

    /// Has the views say why they are still away, unless they do.
    fn restate(&self, mut names: Vec<Text>, cause: &Error) {
        let snapshot = self.commits.newest();
        let cause = as_failure(cause.clone());
        names.retain(|name| snapshot.failure(name) != Some(&cause));
        let mut budget = self.budget();
        if names.is_empty() || budget.check().is_err() {
            return;
        }
        // If this fails, the old cause stands until the next attempt.
        let _ = self.commit(budget, |branch| {
            let mut views = branch.snapshot().views.clone();
            for name in names.into_iter().filter(|name| branch.snapshot().failure(name).is_some()) {
                let restated = views[&name].with_state(ViewState::Failed(cause.clone()));
                views.insert(name, restated);
            }
            branch.change_views(|_| (), views, None)
        });
    }

    /// A view that cannot be filled does not keep the others from it.
    fn rebuild_all(&mut self) {
        let mut tried = Vec::new();
        loop {
            let snapshot = self.commits.newest();
            let is_next = |name: &Text| !tried.contains(name) && !self.is_paused(name);
            let Some(name) = due_views(&snapshot).into_iter().find(is_next) else { return };
            if self.rebuild(&name, &snapshot).is_err() {
                let rebuild = self.rebuilds.entry(name.clone()).or_default();
                rebuild.failed_at = Some(Instant::now());
                rebuild.pause = (2 * rebuild.pause.max(INTERVAL)).min(LONGEST_FILL_PAUSE);
            }
            tried.push(name);
            self.limits.memory.trim_when_idle();
        }
    }

    fn is_paused(&self, name: &Text) -> bool {
        let Some(rebuild) = self.rebuilds.get(name) else { return false };
        rebuild.failed_at.is_some_and(|failed_at| failed_at.elapsed() <= rebuild.pause)
    }

    fn rebuild(&self, name: &Text, snapshot: &Snapshot) -> Result<()> {
        let budget = self.budget();
        let view = &snapshot.views[name];
        let prefilled = Prefilled::new(name, view.plan.clone(), snapshot, || self.commits.newest(), &budget)
            .inspect_err(|cause| self.restate(vec![name.clone()], cause))?;
        self.commit(budget, |branch| {
            let now = branch.snapshot();
            let is_still_due = due_views(now).contains(name) && now.views[name].has_plan_of(view);
            let Some(prefilled) = prefilled.filter(|prefilled| is_still_due && prefilled.fits(&now.views)) else {
                return Err(Error::new(Code::ViewRebuilding, "The view has changed meanwhile"));
            };
            let views = now.views.update(name.clone(), view.with_state(ViewState::Filling));
            branch.change_views(|_| (), views, Some(prefilled))?;
            branch.snapshot().failure(name).cloned().map_or(Ok(()), Err)
        })
    }
}
