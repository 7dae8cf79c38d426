//! Works out the changes that a view's log lacks, from the commits on disk.
//!
//! The consumer's own thread does that, under its statement's budget, and takes no lock that a writer or the recorder
//! needs. It has the store take the graph back to its cursor, fills the view there, and follows one commit after another
//! with a [`Watcher`], as the recorder would have. Rows follow from a graph alone, so it meets the log without a seam.
//!
//! **Steps.** A replay goes on only when its consumer has taken what the last step gave, so its memory is bounded. It is
//! dropped when the log can take over.
//!
//! **Crowds.** After a restart all consumers come at once. Those of one view take turns, and a replay that reaches the log
//! in its first step is given to the log, so the others find their changes there. Only a few steps run at a time.

use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use retegraph_query::exec::Budget;
use retegraph_storage::{CORES, ChangeSet, Code, Error, Quoted, Replay, Result};

use super::keys::FeedKey;
use super::log::{Log, Stretch};
use super::past::PastView;
use super::watcher::Watcher;
use super::{Feeds, POLL, closed};

/// A step ends with the commit that takes it past these. Only a first step is shared, so only that gains from being large.
const FIRST_STEP_BYTES: usize = 16 << 20;
const STEP_BYTES: usize = 256 << 10;
const STEP_TIME: Duration = Duration::from_secs(1);
/// Near the memory limit, a replay waits so long for the others to end. Their consumers may have stalled.
const WAIT_FOR_MEMORY: Duration = Duration::from_secs(10);

/// Counts the replays of a database.
#[derive(Default)]
pub struct Replays {
    counts: Mutex<Counts>,
    changed: Condvar,
}

#[derive(Default)]
struct Counts {
    /// Those that hold a view's rows.
    alive: usize,
    stepping: usize,
}

/// One in a count of [`Replays`].
struct Counted(Arc<Feeds>, fn(&mut Counts) -> &mut usize);

impl Counted {
    /// Waits until `has_room` holds of the count.
    fn new(
        feeds: &Arc<Feeds>,
        count: fn(&mut Counts) -> &mut usize,
        has_room: impl Fn(usize) -> bool,
        budget: &mut Budget,
    ) -> Result<Self> {
        loop {
            let mut counts = feeds.replays.counts.lock();
            if has_room(*count(&mut counts)) {
                *count(&mut counts) += 1;
                return Ok(Self(feeds.clone(), count));
            }
            feeds.replays.changed.wait_for(&mut counts, POLL);
            drop(counts);
            feeds.check_open().and_then(|()| budget.check())?;
        }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        *self.1(&mut self.0.replays.counts.lock()) -= 1;
        self.0.replays.changed.notify_all();
    }
}

pub struct Resume {
    feeds: Arc<Feeds>,
    log: Arc<Log>,
    key: Option<FeedKey>,
    running: Option<Box<Running>>,
}

struct Running {
    replay: Replay,
    view: PastView,
    /// It is behind the replay while the view cannot be read.
    watcher: Watcher,
    failure: Option<Error>,
    _alive: Counted,
}

impl Resume {
    pub fn new(feeds: Arc<Feeds>, log: Arc<Log>, key: Option<FeedKey>) -> Self {
        Self { feeds, log, key, running: None }
    }

    /// For when the log has taken over.
    pub fn rest(&mut self) {
        self.running = None;
    }

    /// The next changes after `cursor` that the log lacks, up to `until` at most. `None` if the log has got them meanwhile.
    /// Each call must go on where the last has ended, unless it has rested since.
    pub fn step(&mut self, cursor: u64, until: u64, budget: &mut Budget) -> Result<Option<Stretch>> {
        let outcome = catch_unwind(AssertUnwindSafe(|| match self.running.take() {
            Some(running) => self.go_on(running, cursor, until, budget),
            None => self.start(cursor, until, budget),
        }));
        let outcome = outcome.unwrap_or_else(|_| Err(Error::new(Code::Internal, "A feed has met an internal error")));
        outcome.map_err(|error| match error.code() {
            Code::CursorTooOld => error.reworded(format!(
                "The feed of {} cannot resume from version {cursor}: {error}. Start again with `since` null",
                Quoted(&self.log.view)
            )),
            _ => error,
        })
    }

    fn start(&mut self, cursor: u64, until: u64, budget: &mut Budget) -> Result<Option<Stretch>> {
        let (feeds, log) = (self.feeds.clone(), self.log.clone());
        let _turn = loop {
            match log.replaying.try_lock_for(POLL) {
                Some(turn) => break turn,
                None => budget.check()?,
            }
        };
        let Some(end) = log.lacks_up_to(cursor, until) else { return Ok(None) };
        let memory = feeds.fill_limits.memory;
        let asked = Instant::now();
        let has_memory = || memory.bytes.is_none_or(|limit| memory.used_bytes() < limit / 4 * 3);
        let has_room = |alive| alive == 0 || has_memory() || asked.elapsed() > WAIT_FOR_MEMORY;
        let alive = Counted::new(&feeds, |counts| &mut counts.alive, has_room, budget)?;
        let stepping = self.turn_to_step(budget)?;
        let mut running = self.rewind(cursor, end, alive, budget)?;
        let most_bytes = FIRST_STEP_BYTES.min(feeds.history_bytes / 4).max(STEP_BYTES);
        let stretch = running.step(&feeds, end, most_bytes, budget)?;
        drop(stepping);
        self.running = log.lacks_up_to(stretch.until, until).map(|_| running);
        if stretch.until == end {
            feeds.prepend(log.clone(), stretch.clone(), budget)?;
        }
        Ok(Some(stretch))
    }

    fn go_on(
        &mut self,
        mut running: Box<Running>,
        cursor: u64,
        until: u64,
        budget: &mut Budget,
    ) -> Result<Option<Stretch>> {
        let Some(end) = self.log.lacks_up_to(cursor, until) else { return Ok(None) };
        let _stepping = self.turn_to_step(budget)?;
        let stretch = running.step(&self.feeds, end, STEP_BYTES, budget)?;
        self.running = self.log.lacks_up_to(stretch.until, until).map(|_| running);
        Ok(Some(stretch))
    }

    /// Half of the cores are left to the other work.
    fn turn_to_step(&self, budget: &mut Budget) -> Result<Counted> {
        Counted::new(&self.feeds, |counts| &mut counts.stepping, |stepping| stepping < (*CORES / 2).max(2), budget)
    }

    fn rewind(&self, cursor: u64, end: u64, alive: Counted, budget: &mut Budget) -> Result<Box<Running>> {
        let (Some(store), Some(compiler)) = (&self.feeds.store, self.feeds.compiler.get()) else {
            return Err(too_old(format!(
                "its history starts at version {end}. The consumer was too slow or away for too long, or the view is \
                 newer or has got other columns"
            )));
        };
        let (store, newest) = (Weak::upgrade(store).ok_or_else(closed)?, self.feeds.newest());
        store.sync(newest.version)?;
        let replay = store.replay(cursor, (newest.version, &newest.graph), &mut |units| budget.spend(units));
        let replay = replay.map_err(explained)?;
        let name = &self.log.view;
        let mut view = PastView::new(name, self.key.clone(), compiler.clone(), newest.views.clone());
        let snapshot = view.move_to(cursor, replay.graph(), budget)?;
        if !snapshot.views.contains_key(name) {
            return Err(too_old("the view was created after that".into()));
        }
        snapshot.tables[name].check().map_err(|error| too_old(format!("the view could not be read then ({error})")))?;
        let watcher = Watcher::new(name.clone(), snapshot, budget)?;
        Ok(Box::new(Running { replay, view, watcher, failure: None, _alive: alive }))
    }
}

impl Running {
    /// Goes towards the commit `end`, which is durable. The stretch ends at a commit at which the view can be read.
    fn step(&mut self, feeds: &Feeds, end: u64, most_bytes: usize, budget: &mut Budget) -> Result<Stretch> {
        let (mut stretch, started) =
            (Stretch { after: self.watcher.seen.version, ..Stretch::default() }, Instant::now());
        while self.replay.version() < end && stretch.bytes < most_bytes && started.elapsed() < STEP_TIME {
            feeds.check_open()?;
            self.replay.advance(&mut |units| budget.spend(units)).map_err(explained)?;
            let snapshot = self.view.move_to(self.replay.version(), self.replay.graph(), budget)?;
            if let Some(end) = self.watcher.end_at(&snapshot) {
                let what = if end.code() == Code::ViewNotFound { "was dropped" } else { "got other columns" };
                return Err(too_old(format!("the view {what} at version {}", snapshot.version)));
            }
            let seen = self.watcher.seen.clone();
            let changes = OnceCell::new();
            let changes = || changes.get_or_init(|| ChangeSet::between(&seen.graph, &snapshot.graph));
            let outcome = self.watcher.advance(&snapshot, changes);
            self.failure = outcome.as_ref().err().cloned();
            if let Ok(Some(entry)) = outcome {
                stretch.bytes += entry.bytes;
                stretch.entries.push_back(Arc::new(entry));
            }
        }
        stretch.until = self.watcher.seen.version;
        match &self.failure {
            Some(failure) if self.replay.version() >= end && stretch.until == stretch.after => Err(failure.clone()),
            _ => Ok(stretch),
        }
    }
}

/// `cause` is a clause.
fn too_old(cause: String) -> Error {
    Error::new(Code::CursorTooOld, cause)
}

fn explained(error: Error) -> Error {
    match error.code() {
        Code::CursorTooOld => too_old(format!("{error}. --keep-commits and --keep-commits-for say how many are kept")),
        _ => error,
    }
}
