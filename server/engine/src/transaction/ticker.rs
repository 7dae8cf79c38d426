//! The thread that moves the views on in time when no commit does, so that feeds and triggers fire with no write.
//!
//! It sleeps until the head's next deadline. A tick is a transaction like any other, with no statement. Readers do not depend on
//! it: they get [their own time](crate::views::as_of) anyway.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use retegraph_query::functions::Clock;
use retegraph_storage::{Code, Error, Moment, Result};

use super::new_id;
use super::writing::{Surroundings, Writing};
use crate::background::BackgroundThread;
use crate::claims::{Claimant, Claims, Role};
use crate::commit::{CommitPath, Holder, panicked};
use crate::options::Options;
use crate::repair::{Event, EventSink};
use crate::snapshot::Snapshot;
use crate::times::WriteTimes;

/// Deadlines that lie closer together share a tick.
const SHORTEST_REST: Duration = Duration::from_millis(20);
/// It looks at the clock this often, since that may be set forwards.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);
const REST_PER_FAILED_WORK: u32 = 10;
/// The second set of a view's operators is kept so long after its last reader.
const KEPT_AHEAD_FOR: Duration = Duration::from_secs(600);

pub struct Ticker {
    commits: Arc<CommitPath>,
    claims: Arc<Claims>,
    options: Options,
    thread: BackgroundThread,
    /// With the cause that it was last told of.
    sink: Mutex<(Option<EventSink>, Option<Error>)>,
}

impl Ticker {
    pub fn new(commits: Arc<CommitPath>, claims: Arc<Claims>, options: &Options) -> Arc<Self> {
        Arc::new(Self {
            commits,
            claims,
            options: options.clone(),
            thread: BackgroundThread::default(),
            sink: Mutex::default(),
        })
    }

    pub fn start(self: &Arc<Self>) -> std::io::Result<()> {
        let ticker = self.clone();
        self.thread.start("view-clock", &self.commits.clock.ticker, move || ticker.run())
    }

    pub fn join(&self) {
        self.thread.join();
    }

    pub fn report_to(&self, sink: EventSink) {
        *self.sink.lock() = (Some(sink), None);
    }

    fn run(&self) {
        while !self.commits.fills.is_stopped() {
            let Some(wait) = self.time_to_next_tick() else {
                std::thread::park();
                continue;
            };
            self.free_unused_operators(&self.commits.head());
            if !wait.is_zero() {
                std::thread::park_timeout(wait.min(LONGEST_SLEEP));
                continue;
            }
            let started = Instant::now();
            let rest = match self.tick() {
                Ok(()) => started.elapsed().clamp(SHORTEST_REST, 5 * SHORTEST_REST),
                Err(_) => (REST_PER_FAILED_WORK * started.elapsed()).max(LONGEST_SLEEP),
            };
            let end = Instant::now() + rest;
            while !self.commits.fills.is_stopped() && Instant::now() < end {
                std::thread::park_timeout(end - Instant::now().min(end));
            }
        }
    }

    /// `None` if no view depends on the clock, and on a standby.
    /// Like any writer, a tick waits for the views of rules and feeds to be filled.
    fn time_to_next_tick(&self) -> Option<Duration> {
        let (head, clock) = (self.commits.head(), &self.commits.clock);
        if head.deadlines.is_empty() || self.commits.peers.check_primary().is_err() {
            return None;
        }
        let of_feeds = Some(clock.awaited_by_feeds()).filter(|deadline| *deadline > head.graph.time());
        let wait =
            Moment::from(clock.now(&head.graph)).until(of_feeds.into_iter().fold(head.next_deadline(), Moment::min));
        if !wait.is_zero() {
            self.note_outcome(&Ok(()));
        }
        let is_awaiting_rows = head.lacks_deadline_of_rule() || !self.commits.fills.guards(&head).is_empty();
        Some(if is_awaiting_rows { LONGEST_SLEEP } else { wait })
    }

    fn free_unused_operators(&self, head: &Snapshot) {
        let is_full = self.options.memory_limit().check_room("").is_err();
        let unused_for = if is_full { LONGEST_SLEEP } else { KEPT_AHEAD_FOR };
        let all_ahead = head.deadlines.keys().filter_map(|view| head.views[view].plan.ahead.as_ref());
        all_ahead.for_each(|ahead| ahead.free_if_unused_for(unused_for));
    }

    /// Returns once every deadline that has passed is committed.
    pub fn tick_if_due(&self) -> Result<()> {
        if self.time_to_next_tick() == Some(Duration::ZERO) {
            return self.tick();
        }
        self.commits.publish_base(&self.commits.head())
    }

    fn tick(&self) -> Result<()> {
        let now = self.commits.clock.of_system();
        let surroundings = Surroundings {
            budget: self.commits.fills.limits().into_budget(),
            clock: Clock { transaction: now, statement: now, now: self.options.clock },
            memory: self.options.memory_limit(),
            times: WriteTimes::default(),
            itemized_from: Duration::MAX,
        };
        let claimant = Claimant::new(&self.claims, Holder { id: new_id(), ..Holder::NOBODY }, Role::Repeated);
        let mut writing = Writing::new(self.commits.clone(), claimant, surroundings);
        let installed = catch_unwind(AssertUnwindSafe(|| self.commits.check_writable().and_then(|()| writing.tick())));
        let installed = installed.unwrap_or_else(|_| {
            writing.distrust_views();
            Err(panicked())
        });
        // The next writer must know before it gets the lock.
        self.commits.clock.is_held.store(installed.is_err(), Relaxed);
        drop(writing);
        let outcome = installed.and_then(|installed| self.commits.publish(installed).map(drop));
        self.note_outcome(&outcome);
        outcome
    }

    fn note_outcome(&self, outcome: &Result<()>) {
        self.commits.clock.is_held.store(outcome.is_err(), Relaxed);
        let cause = outcome.as_ref().err().filter(|cause| cause.code() != Code::Terminated);
        let (sink, reported) = &mut *self.sink.lock();
        if let (Some(sink), Some(cause)) = (sink, cause.filter(|cause| reported.as_ref() != Some(cause))) {
            sink(Event::TickFailed { cause });
        }
        *reported = cause.cloned();
    }
}
