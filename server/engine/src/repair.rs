//! Brings back the views that have no rows, on a thread of its own.
//!
//! A view loses its state when its workers fail, or when a rollback or a start cannot fill it within the limits. So
//! does each view above it. The thread dials the workers until they answer, and fills each view again beside the writers,
//! as CREATE VIEW does. Each change of a view's state is a commit that changes no data, so readers and feeds learn of it
//! as of any other.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use retegraph_ivm::STACK_BYTES;
use retegraph_ivm::remote::Backend;
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Engine, Error, Result, Text};

use crate::branch::Groundwork;
use crate::commit::CommitPath;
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
    /// What time has made due cannot be committed. It is tried again.
    TickFailed {
        cause: &'a Error,
    },
    /// Nothing is lost, but the log grows until a checkpoint succeeds.
    CheckpointFailed {
        cause: &'a Error,
    },
    /// The archive cannot be written, or has a gap.
    ArchiveFailed {
        cause: &'a Error,
    },
    /// A standby gets no commits. Also each time that the cause changes.
    FollowingFailed {
        cause: &'a str,
    },
    FollowingResumed {
        version: u64,
    },
    Promoted {
        last_shared: u64,
        version: u64,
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
        backend: Option<Arc<dyn Backend>>,
        memory: MemoryLimit,
    ) -> std::io::Result<()> {
        let limits = Limits { interrupt: Some(self.stop.clone()), ..Limits::of_refill(memory) };
        let repairer = Repairer {
            commits: commits.clone(),
            backend,
            limits,
            sink: self.sink.clone(),
            rebuilds: HashMap::default(),
        };
        let stop = self.stop.clone();
        let builder = std::thread::Builder::new().name("view-repair".into()).stack_size(STACK_BYTES);
        let thread = builder.spawn(move || repairer.run_until(&stop))?;
        let _ = commits.repairer.set(thread.thread().clone());
        *self.thread.lock() = Some(thread);
        Ok(())
    }

    pub fn report_to(&self, sink: EventSink) {
        *self.sink.lock() = Some(sink);
        self.thread.lock().as_ref().inspect(|thread| thread.thread().unpark());
    }

    pub fn report(&self, event: Event) {
        self.sink.lock().clone().inspect(|sink| sink(event));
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
    /// Absent if there are no workers.
    backend: Option<Arc<dyn Backend>>,
    limits: Limits,
    sink: Arc<Mutex<Option<EventSink>>>,
    /// By failed view.
    rebuilds: HashMap<Text, RebuildState>,
}

#[derive(Default)]
struct RebuildState {
    reported_cause: Option<Error>,
    last_failure: Option<FailedFill>,
}

struct FailedFill {
    ended: Instant,
    took: Duration,
    /// How long the next fill waits.
    pause: Duration,
    graph_bytes: usize,
}

/// The views that have lost their rows, and read none without rows.
fn due_views(snapshot: &Snapshot) -> Vec<Text> {
    let lacks_rows = |name: &Text| snapshot.failure(name).is_some() || snapshot.pending(name).is_some();
    let is_due =
        |(_, view): &(&Text, &View)| view.state.outage().is_some() && !view.plan.sources.iter().any(lacks_rows);
    snapshot.views.iter().filter(is_due).map(|(name, _)| name.clone()).collect()
}

fn is_cluster_view(snapshot: &Snapshot, name: &str) -> bool {
    snapshot.views[name].plan.definition.engine == Engine::Cluster
}

impl Repairer {
    fn run_until(mut self, stop: &AtomicBool) {
        let mut pause = INTERVAL;
        while !stop.load(Relaxed) {
            let has_workers = self.reach_workers();
            self.report_changes();
            self.rebuild_all(has_workers);
            self.report_changes();
            let is_dialling = self.backend.is_some() && !has_workers;
            pause = if is_dialling { (2 * pause).min(LONGEST_DIAL_PAUSE) } else { INTERVAL };
            let has_work = !due_views(&self.commits.newest_with_losses()).is_empty();
            match self.backend.is_some() || has_work {
                true => std::thread::park_timeout(pause),
                false => std::thread::park(),
            }
        }
    }

    /// If they are away, their views say why.
    fn reach_workers(&mut self) -> bool {
        let Some(backend) = self.backend.clone() else { return false };
        let announced = self.announce_losses();
        self.report_changes();
        let Err(cause) = announced.and_then(|()| backend.connect()) else { return true };
        let snapshot = self.commits.newest();
        self.restate(
            due_views(&snapshot).into_iter().filter(|name| is_cluster_view(&snapshot, name)).collect(),
            &cause,
        );
        false
    }

    fn budget(&self) -> Budget {
        self.limits.clone().into_budget()
    }

    fn report_changes(&mut self) {
        let snapshot = self.commits.newest_with_losses();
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

    /// Tells readers, who would otherwise learn of it only with the next write.
    fn announce_losses(&self) -> Result<()> {
        let (published, head) = (self.commits.newest(), self.commits.newest_with_losses());
        let is_news = |(name, view): (&Text, &View)| {
            let has_failed = || head.failure(name).is_some() && !head.is_filling(name);
            view.state == ViewState::Ready && (has_failed() || view.plan.blueprint.remote_status().is_err())
        };
        if published.views.iter().any(is_news) {
            self.commits.commit_states(self.budget(), |branch| branch.change_catalog(|_| ()))?;
        }
        Ok(())
    }

    /// Has the views say why they are still away, unless they do.
    fn restate(&self, mut names: Vec<Text>, cause: &Error) {
        let snapshot = self.commits.newest_with_losses();
        let cause = as_failure(cause.clone());
        names.retain(|name| snapshot.is_filling(name) || snapshot.failure(name) != Some(&cause));
        let mut budget = self.budget();
        if names.is_empty() || budget.check().is_err() {
            return;
        }
        // If this fails, the old cause stands until the next attempt.
        let _ = self.commits.commit_states(budget, |branch| {
            let mut views = branch.snapshot().views.clone();
            for name in names.into_iter().filter(|name| branch.snapshot().failure(name).is_some()) {
                let restated = views[&name].with_state(ViewState::Failed(cause.clone()));
                views.insert(name, restated);
            }
            branch.change_views(|_| (), views, Groundwork::default())
        });
    }

    /// A view that cannot be filled does not keep the others from it.
    fn rebuild_all(&mut self, has_workers: bool) {
        let mut tried = HashSet::default();
        loop {
            let snapshot = self.commits.newest_with_losses();
            let is_next = |name: &Text| {
                (has_workers || !is_cluster_view(&snapshot, name) || snapshot.is_filling(name))
                    && !tried.contains(name)
                    && !self.is_paused(name, &snapshot)
            };
            let Some(name) = due_views(&snapshot).into_iter().find(is_next) else { return };
            let (started, graph_bytes) = (Instant::now(), snapshot.graph.size_in_bytes());
            // Statements wait for a view that is filling, so even a panic must end that state.
            let outcome = catch_unwind(AssertUnwindSafe(|| self.rebuild(&name, snapshot)));
            if let Err(cause) = outcome.unwrap_or_else(|_| Err(Error::new(Code::Internal, "an internal error"))) {
                let (last, took) =
                    (&mut self.rebuilds.entry(name.clone()).or_default().last_failure, started.elapsed());
                let pause =
                    (2 * last.as_ref().map_or(INTERVAL, |last| last.pause)).min(LONGEST_FILL_PAUSE).max(4 * took);
                *last = Some(FailedFill { ended: Instant::now(), took, pause, graph_bytes });
                self.limits.memory.trim();
                self.restate(vec![name.clone()], &cause);
            }
            tried.insert(name);
            self.limits.memory.trim_when_idle();
        }
    }

    /// A graph that has shrunk is worth an early try.
    fn is_paused(&self, name: &Text, snapshot: &Snapshot) -> bool {
        let last = self.rebuilds.get(name).and_then(|rebuild| rebuild.last_failure.as_ref());
        last.is_some_and(|last| {
            let has_shrunk = snapshot.graph.size_in_bytes() < last.graph_bytes;
            last.ended.elapsed() <= if has_shrunk { last.took } else { last.pause }
        })
    }

    /// It is no failure if the view changes meanwhile, since the next round looks at it again.
    fn rebuild(&self, name: &Text, snapshot: Arc<Snapshot>) -> Result<()> {
        let (budget, view) = (self.budget(), snapshot.views[name].clone());
        let newest = || self.commits.newest_with_losses();
        let Some(prefilled) = Prefilled::new(name, view.plan.clone(), &snapshot, newest, &budget)? else {
            return Ok(());
        };
        drop(snapshot);
        self.commits.commit_states(budget, |branch| {
            let now = branch.snapshot();
            if !due_views(now).contains(name) || !now.views[name].has_plan_of(&view) || !prefilled.fits(&now.views) {
                return Ok(());
            }
            let views = now.views.update(name.clone(), view.with_state(ViewState::Unfilled));
            branch.change_views(|_| (), views, Groundwork { prefilled: vec![prefilled], ..Groundwork::default() })?;
            branch.snapshot().failure(name).cloned().map_or(Ok(()), Err)
        })
    }
}
