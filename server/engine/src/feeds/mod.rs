//! Change feeds: `views.changes` and `views.subscribe`.
//!
//! A writer only hands over its snapshot. One thread, the recorder, compares each durable commit with the one before,
//! for the views that someone follows, and appends the difference to the view's log. Consumers read the logs at their
//! own pace. History is cut by size alone, so a slow consumer loses its place and holds nobody up.

mod call;
mod cursor;
mod feeding;
mod history;
mod keys;
mod log;
mod recorder;
mod share;
mod watcher;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

pub use call::{Shape, without_needless_sort};
pub use feeding::{FeedHost, Feeding, Progress, Standing, whole_answer};
use foldhash::HashSet;
use keys::FeedKey;
use log::Log;
use parking_lot::{Condvar, Mutex};
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Result, Store, Text};
use watcher::Watcher;

use crate::limits::Limits;
use crate::snapshot::Snapshot;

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
    history_bytes: usize,
    store: Option<Weak<Store>>,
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
            consumers: AtomicU32::new(0),
            history_bytes: usize::try_from(history_bytes).unwrap_or(usize::MAX),
            store,
            fill_limits,
            catch_up_timeout,
        })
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
        let mut queue = self.queue.lock();
        queue.is_closed = true;
        let recorder = queue.recorder.take();
        drop(queue);
        self.queued.notify_one();
        if let Some(recorder) = recorder {
            let _ = recorder.join();
        }
    }

    fn newest(&self) -> Arc<Snapshot> {
        self.queue.lock().published.clone()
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
        loop {
            match answer.recv_timeout(POLL) {
                Ok(following) => return following,
                Err(RecvTimeoutError::Timeout) => budget.check()?,
                Err(RecvTimeoutError::Disconnected) => return Err(closed()),
            }
        }
    }
}
