//! Change feeds: `views.changes` and `views.subscribe`.
//!
//! A writer only hands over its snapshot. One thread, the recorder, compares each durable commit with the one before,
//! for the views that someone follows, and appends the difference to the view's log. Consumers read the logs at their
//! own pace. History is cut by size alone, so a slow consumer holds nobody up. One that needs more than a log has, also
//! after a restart, works the rest out itself from the commits on disk: see `resume`.

mod call;
mod cursor;
mod feeding;
mod history;
mod keys;
mod log;
mod past;
mod recorder;
mod resume;
mod share;
mod watcher;

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, OnceLock, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

pub use call::{Shape, without_needless_sort};
pub use feeding::{FeedHost, Feeding, Progress, Standing, whole_answer};
use foldhash::{HashMap, HashSet};
use keys::FeedKey;
use log::{Log, Stretch};
use parking_lot::{Condvar, Mutex};
use resume::Replays;
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Result, Store, Text};
use watcher::Watcher;

use crate::clock::ViewClock;
use crate::limits::Limits;
use crate::peers::Peers;
use crate::snapshot::Snapshot;
use crate::views::Compiler;

/// How often a consumer that waits looks whether it was interrupted.
const POLL: Duration = Duration::from_millis(100);
const REST_PER_CONSUMER: Duration = Duration::from_micros(250);
const MAX_REST: Duration = Duration::from_millis(250);
/// Snapshots that wait for the recorder keep old pages alive. Beyond this many they are dropped, and all history too.
const MAX_BACKLOG: usize = 16_384;

pub struct Feeds {
    queue: Mutex<Queue>,
    queued: Condvar,
    /// The subscriptions and polls that are open.
    consumers: AtomicU32,
    /// As the queue has it, for replays, which must not keep writers from that lock.
    is_closed: AtomicBool,
    history_bytes: usize,
    clock: Arc<ViewClock>,
    store: Option<Weak<Store>>,
    peers: Arc<Peers>,
    /// The view of each open cursor, and the version up to which it has nothing left to give.
    places: Mutex<HashMap<usize, (Text, Arc<AtomicU64>)>>,
    /// For the views of past commits.
    compiler: OnceLock<Compiler>,
    replays: Replays,
    /// For the rows of a followed view that is deferred, or still pending at a commit.
    fill_limits: Limits,
    /// How long one deferred view may keep the recorder from the others.
    catch_up_timeout: Option<Duration>,
}

struct Queue {
    /// Commits that readers cannot see yet, oldest first.
    unpublished: VecDeque<Arc<Snapshot>>,
    published: Arc<Snapshot>,
    jobs: VecDeque<Job>,
    /// The views that have a log, or are about to get one.
    followed: HashSet<Text>,
    recorder: Option<JoinHandle<()>>,
    /// Whether the recorder wants no word of commits for now.
    is_resting: bool,
    is_closed: bool,
}

enum Job {
    Record(Arc<Snapshot>),
    /// Gives a log the changes before its first.
    Prepend(Arc<Log>, Stretch, SyncSender<()>),
    Follow {
        view: Text,
        /// Present if `view` stands for a key of a view with parameters.
        key: Option<FeedKey>,
        /// The newest commit when it was asked.
        snapshot: Arc<Snapshot>,
        /// The consumer's commit, with the view's rows.
        at: Arc<Snapshot>,
        /// Made by the consumer, since that takes a pass over the view.
        watcher: Option<Watcher>,
        reply: SyncSender<Result<Following>>,
    },
}

/// A view's log, and the newest commit when it was asked for.
struct Following {
    log: Arc<Log>,
    snapshot: Arc<Snapshot>,
    /// A later commit that the log has taken, if it has skipped the consumer's.
    after_skip: Option<Arc<Snapshot>>,
}

fn closed() -> Error {
    Error::new(Code::Terminated, "The change feed has ended, because the database was closed")
}

impl Feeds {
    pub fn new(
        published: Arc<Snapshot>,
        store: Option<Weak<Store>>,
        peers: Arc<Peers>,
        clock: Arc<ViewClock>,
        history_bytes: u64,
        fill_limits: Limits,
        catch_up_timeout: Option<Duration>,
    ) -> Arc<Self> {
        let (unpublished, jobs, followed) = Default::default();
        Arc::new(Self {
            queue: Mutex::new(Queue {
                unpublished,
                published,
                jobs,
                followed,
                recorder: None,
                is_resting: false,
                is_closed: false,
            }),
            queued: Condvar::new(),
            is_closed: AtomicBool::new(false),
            consumers: AtomicU32::new(0),
            history_bytes: usize::try_from(history_bytes).unwrap_or(usize::MAX),
            peers,
            places: Mutex::default(),
            store,
            clock,
            compiler: OnceLock::new(),
            replays: Replays::default(),
            fill_limits,
            catch_up_timeout,
        })
    }

    pub fn replay_with(&self, compiler: Compiler) {
        let _ = self.compiler.set(compiler);
    }

    /// Whether the recorder wants each commit.
    pub fn has_followed_view(&self) -> bool {
        !self.queue.lock().followed.is_empty()
    }

    /// For each view with open consumers, how many commits the slowest is behind.
    pub fn lags(&self) -> BTreeMap<Text, u64> {
        let (newest, mut lags) = (self.newest().version, BTreeMap::new());
        for (view, place) in self.places.lock().values() {
            let lag: &mut u64 = lags.entry(view.clone()).or_default();
            *lag = self.peers.forks.commits_between(place.load(Relaxed), newest).max(*lag);
        }
        lags
    }

    /// Takes each commit in order. Commits are published in groups, and feeds need each one.
    pub fn committed(&self, snapshot: Arc<Snapshot>) {
        self.queue.lock().unpublished.push_back(snapshot);
    }

    /// Takes the newest commit again, with more views ready.
    pub fn replace(&self, snapshot: &Arc<Snapshot>) {
        let mut queue = self.queue.lock();
        let Queue { unpublished, published, .. } = &mut *queue;
        let old = std::mem::replace(unpublished.back_mut().unwrap_or(published), snapshot.clone());
        drop(queue);
        debug_assert_eq!(old.version, snapshot.version);
    }

    /// Readers can now see all commits up to `version`.
    pub fn published(&self, version: u64) {
        // Freed after the lock, which the next writer needs.
        let (mut superseded, mut skipped) = (Vec::new(), VecDeque::new());
        let mut queue = self.queue.lock();
        while queue.unpublished.front().is_some_and(|snapshot| snapshot.version <= version) {
            let Some(snapshot) = queue.unpublished.pop_front() else { break };
            if queue.jobs.len() >= MAX_BACKLOG {
                (skipped, queue.jobs) = queue.jobs.drain(..).partition(|job| matches!(job, Job::Record(_)));
            }
            if !queue.followed.is_empty() {
                queue.jobs.push_back(Job::Record(snapshot.clone()));
            }
            superseded.push(std::mem::replace(&mut queue.published, snapshot));
        }
        let is_awaited = !queue.is_resting;
        drop(queue);
        if is_awaited {
            self.queued.notify_one();
        }
        drop((superseded, skipped));
    }

    /// Waking a thread costs far more than a row. So after each delivery a subscriber rests this long, and then takes
    /// all that has come. That bounds the share of the machine that deliveries take from writers.
    fn rest(&self) -> Duration {
        match self.consumers.load(Relaxed) {
            0 => MAX_REST,
            consumers => (REST_PER_CONSUMER * (consumers - 1)).min(MAX_REST),
        }
    }

    /// Ends every feed, and waits until the recorder has let go of the store.
    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
        let mut queue = self.queue.lock();
        queue.is_closed = true;
        let recorder = queue.recorder.take();
        drop(queue);
        self.queued.notify_one();
        if let Some(recorder) = recorder {
            let _ = recorder.join();
        }
    }

    fn check_open(&self) -> Result<()> {
        if self.is_closed.load(Relaxed) { Err(closed()) } else { Ok(()) }
    }

    fn newest(&self) -> Arc<Snapshot> {
        self.queue.lock().published.clone()
    }

    /// Returns once the log has taken the stretch, or has no use for it.
    fn prepend(&self, log: Arc<Log>, stretch: Stretch, budget: &mut Budget) -> Result<()> {
        let (mut queue, (reply, answer)) = (self.queue.lock(), sync_channel(1));
        if queue.is_closed {
            return Err(closed());
        }
        // It is no part of the order of commits, so it need not wait behind them.
        queue.jobs.push_front(Job::Prepend(log, stretch, reply));
        drop(queue);
        self.queued.notify_one();
        await_reply(&answer, budget)
    }

    /// Starts the view's log at `at`, unless it has one.
    pub fn start_following(self: &Arc<Self>, view: &Text, at: &Arc<Snapshot>, budget: &mut Budget) -> Result<()> {
        self.follow(view, None, at, budget).map(drop)
    }

    /// Returns once the view's log has every commit that was acknowledged before the call, or for a deferred view has
    /// come as far as `at`. A new log starts at `at`.
    fn follow(
        self: &Arc<Self>,
        view: &Text,
        key: Option<FeedKey>,
        at: &Arc<Snapshot>,
        budget: &mut Budget,
    ) -> Result<Following> {
        self.store.as_ref().and_then(Weak::upgrade).inspect(|store| store.keep_commits());
        let is_followed = self.queue.lock().followed.contains(view);
        let watcher = if is_followed { None } else { Some(Watcher::new(view.clone(), at.clone(), budget)?) };

        let (mut queue, (reply, answer)) = (self.queue.lock(), sync_channel(1));
        if queue.is_closed {
            return Err(closed());
        }
        if queue.recorder.is_none() {
            queue.recorder = Some(recorder::spawn(self.clone())?);
        }
        queue.followed.insert(view.clone());
        let snapshot = queue.published.clone();
        queue.jobs.push_back(Job::Follow { view: view.clone(), key, snapshot, at: at.clone(), watcher, reply });
        drop(queue);
        self.queued.notify_one();
        await_reply(&answer, budget)?
    }
}

fn await_reply<T>(answer: &Receiver<T>, budget: &mut Budget) -> Result<T> {
    loop {
        match answer.recv_timeout(POLL) {
            Ok(reply) => return Ok(reply),
            Err(RecvTimeoutError::Timeout) => budget.check()?,
            Err(RecvTimeoutError::Disconnected) => return Err(closed()),
        }
    }
}
