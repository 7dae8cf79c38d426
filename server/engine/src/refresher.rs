//! The thread that has deferred views catch up before anyone asks, so that a read finds little left to do.
//!
//! Writers do not wake it: it looks at the newest commit now and then. It rests four times as long as it has worked,
//! within a long piece of work too while commits come in. Nothing depends on it, so it gives up wherever it is in the way.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Moment, Result, Text};

use crate::background::BackgroundThread;
use crate::commit::CommitPath;
use crate::deferred::{Deferred, Stopwatch};
use crate::snapshot::Snapshot;
use crate::views::{as_of, catch_up, deferred_among, with_rows};

const INTERVAL: Duration = Duration::from_millis(100);
const REST_PER_WORK: u32 = 4;
/// So much work is done at a stretch.
const STRETCH: Duration = Duration::from_millis(10);
/// A shutdown waits for a pause to end.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// Statements that keep moving a view's operators are not to find them somewhere else.
const IDLE_TIME: Duration = Duration::from_millis(200);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LATEST_RETRY: Duration = Duration::from_secs(60);

pub fn start(thread: &BackgroundThread, commits: &Arc<CommitPath>) -> std::io::Result<()> {
    let worker = Worker { commits: commits.clone(), retries: HashMap::default() };
    thread.start("view-refresh", &commits.refresher, move || worker.run())
}

struct Worker {
    commits: Arc<CommitPath>,
    /// By view that could not catch up: when that was, and how long it is left alone.
    retries: HashMap<Text, (Instant, Duration)>,
}

/// The work and the rest of one pass over the views.
struct Throttle {
    working_since: Instant,
    owed_rest: Duration,
    /// The newest commit when the stretch began.
    version: u64,
}

impl Throttle {
    fn end_stretch(&mut self) {
        self.owed_rest += REST_PER_WORK * self.working_since.elapsed();
        self.working_since = Instant::now();
    }

    fn rest_if_commits_came(&mut self, version: u64, deferred: &Deferred, stopwatch: &Stopwatch) {
        self.end_stretch();
        if std::mem::replace(&mut self.version, version) != version {
            let paused = deferred.pause(self.owed_rest.min(LONGEST_PAUSE));
            stopwatch.leave_out(paused);
            self.owed_rest = self.owed_rest.saturating_sub(paused);
            self.working_since = Instant::now();
        }
    }
}

impl Worker {
    fn run(mut self) {
        while !self.commits.fills.is_stopped() {
            match self.pass() {
                Some(rest) => std::thread::park_timeout(rest.max(INTERVAL)),
                // A commit that changes the views wakes it.
                None => std::thread::park(),
            }
        }
    }

    /// Returns how long to rest, unless there is no deferred view.
    fn pass(&mut self) -> Option<Duration> {
        let started = Instant::now();
        let snapshot = self.commits.newest();
        let names = deferred_among(&snapshot.views, snapshot.views.keys());
        self.retries.retain(|name, _| snapshot.deferred(name).is_some_and(|deferred| deferred.failure().is_some()));
        self.make_room(&names, &snapshot);
        let throttle = Throttle { working_since: started, owed_rest: Duration::ZERO, version: snapshot.version };
        let throttle = Arc::new(Mutex::new(throttle));
        let idle_since = started.checked_sub(IDLE_TIME).unwrap_or(started);
        for name in names.iter().take_while(|_| !self.commits.fills.is_stopped()) {
            if self.retries.get(name).is_some_and(|(failed, pause)| failed.elapsed() < *pause) {
                continue;
            }
            let outcome = catch_unwind(AssertUnwindSafe(|| self.refresh(name, &snapshot, idle_since, &throttle)));
            let cause = match outcome {
                Ok(Err(cause)) if cause.code() != Code::Terminated => cause,
                Ok(_) => continue,
                Err(_panic) => Error::new(Code::Internal, "an internal error"),
            };
            snapshot.deferred(name)?.give_up(cause);
            self.commits.fills.limits().memory.trim();
            let pause = self.retries.get(name).map_or(FIRST_RETRY, |(_, pause)| (2 * *pause).min(LATEST_RETRY));
            self.retries.insert(name.clone(), (Instant::now(), pause));
        }
        let mut throttle = throttle.lock();
        throttle.end_stretch();
        (!names.is_empty()).then_some(throttle.owed_rest)
    }

    /// A view that is behind keeps deleted data alive, so a full server could not be emptied.
    fn make_room(&self, names: &[Text], snapshot: &Snapshot) {
        if names.is_empty() || self.commits.fills.limits().memory.check_room("").is_ok() {
            return;
        }
        for view in names.iter().map(|name| &snapshot.views[name]) {
            if view.deferred().is_some_and(|deferred| deferred.keep_only(&snapshot.graph)) {
                *view.plan.statistics.lock() = Default::default();
            }
        }
    }

    /// A view whose sources have no rows here is left for a later pass.
    fn refresh(
        &self,
        name: &Text,
        snapshot: &Arc<Snapshot>,
        idle_since: Instant,
        throttle: &Arc<Mutex<Throttle>>,
    ) -> Result<()> {
        let view = &snapshot.views[name];
        // A reader's time is later than that of the newest commit, and the next reader's later still.
        let time = view.deferred().map_or(Moment::UNSET, Deferred::time_reached).max(snapshot.graph.time());
        let snapshot = &as_of(snapshot, [name], time).map_or_else(|| snapshot.clone(), Arc::new);
        let has_rows = |source: &Text| snapshot.known_rows(source).is_some_and(|rows| rows.outage().is_none());
        let deferred = view.deferred().filter(|_| view.plan.sources.iter().all(has_rows));
        let Some(turn) = deferred.and_then(|deferred| deferred.claim_if_idle(&snapshot.graph, idle_since)) else {
            return Ok(());
        };
        let mut budget = self.budget(name, snapshot, throttle.clone(), turn.stopwatch.clone());
        let lent = budget.check().and_then(|()| with_rows(snapshot, &view.plan.sources, &budget));
        let lent = lent.inspect_err(|_| *view.plan.statistics.lock() = Default::default())?;
        catch_up(turn, name, &lent, &budget).map(drop)
    }

    /// It stops at the memory limit itself, beyond which writers are refused, and when the work is of no more use.
    fn budget(&self, name: &Text, snapshot: &Snapshot, throttle: Arc<Mutex<Throttle>>, stopwatch: Stopwatch) -> Budget {
        let commits = self.commits.clone();
        let (name, view) = (name.clone(), snapshot.views[name].clone());
        let limits = commits.fills.limits();
        let (memory, limits) = (limits.memory, limits.into_budget());
        Budget::admitting(move |bytes| {
            limits.clone().admit(bytes)?;
            memory.check_room("")?;
            // The other threads of a fill rest by waiting here.
            let mut throttle = throttle.lock();
            if throttle.working_since.elapsed() < STRETCH {
                return Ok(());
            }
            let newest = commits.newest();
            let deferred = newest.views.get(&name).filter(|now| now.has_plan_of(&view)).and(view.deferred());
            let Some(deferred) = deferred.filter(|deferred| !deferred.is_overtaken()) else {
                return Err(Error::new(Code::Terminated, "The view needs this work no more"));
            };
            let version = newest.version;
            drop(newest);
            throttle.rest_if_commits_came(version, deferred, &stopwatch);
            Ok(())
        })
    }
}
