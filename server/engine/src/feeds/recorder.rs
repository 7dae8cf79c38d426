//! The thread that turns commits into log entries, and keeps the logs within their bounds.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::Release;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use retegraph_query::exec::Budget;
use retegraph_storage::{ChangeSet, Code, Error, Result, Store, Text};

use super::log::Log;
use super::watcher::Watcher;
use super::{Feeds, Following, Job, closed};
use crate::snapshot::Snapshot;
use crate::views::with_rows;

/// A view that nobody has followed for this long loses its history, and costs nothing again.
const UNFOLLOWED_LIFE: Duration = Duration::from_secs(3600);
const LONGEST_REST: Duration = Duration::from_millis(10);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

struct Recorder {
    feeds: Arc<Feeds>,
    store: Option<Arc<Store>>,
    views: HashMap<Text, Followed>,
    /// The log, version and size of every entry, oldest first.
    history: VecDeque<(Weak<Log>, u64, usize)>,
    history_bytes: usize,
    /// The commit that the watchers are at, while there are any.
    newest: Option<Arc<Snapshot>>,
}

struct Followed {
    watcher: Watcher,
    log: Arc<Log>,
    last_used: Instant,
}

pub fn spawn(feeds: Arc<Feeds>) -> Result<JoinHandle<()>> {
    let store = feeds.store.as_ref().and_then(Weak::upgrade);
    let (views, history) = Default::default();
    let run = move || Recorder { feeds, store, views, history, history_bytes: 0, newest: None }.run();
    let builder = std::thread::Builder::new().name("change-feeds".into()).stack_size(retegraph_ivm::STACK_BYTES);
    builder.spawn(run).map_err(|error| Error::new(Code::Internal, format!("Cannot start a thread for feeds: {error}")))
}

impl Recorder {
    fn run(mut self) {
        let (mut next_sweep, mut has_recorded) = (Instant::now() + SWEEP_INTERVAL, false);
        loop {
            let mut queue = self.feeds.queue.lock();
            // While the subscribers rest, commits can pile up a little. A new consumer ends that.
            if has_recorded && queue.jobs.is_empty() && !queue.is_closed {
                queue.is_resting = true;
                self.feeds.queued.wait_for(&mut queue, (self.feeds.rest() / 4).min(LONGEST_REST));
                queue.is_resting = false;
            }
            self.feeds.queued.wait_while_until(&mut queue, |it| it.jobs.is_empty() && !it.is_closed, next_sweep);
            if queue.is_closed {
                return;
            }
            let job = queue.jobs.pop_front();
            drop(queue);
            has_recorded = matches!(job, Some(Job::Record(_)));
            match job {
                Some(Job::Record(snapshot)) => self.record(&snapshot),
                Some(Job::Follow { view, snapshot, watcher, reply }) => {
                    let following = self.follow(&view, snapshot, watcher);
                    self.forget_if_unfollowed(&view);
                    let _ = reply.send(following);
                }
                None => {}
            }
            if Instant::now() >= next_sweep {
                self.sweep();
                next_sweep = Instant::now() + SWEEP_INTERVAL;
            }
        }
    }

    /// With relaxed durability, readers see a commit before the disk does. Feeds must not.
    fn sync(&self, version: u64) -> Result<()> {
        self.store.as_ref().map_or(Ok(()), |store| store.sync(version))
    }

    /// A writer that held the lock while a view's fill ended makes one more commit in which that is pending.
    /// If its rows cannot be had, the feed raises the stand-in's error until the next commit.
    fn with_rows<'a>(&self, snapshot: &'a Arc<Snapshot>, views: impl Iterator<Item = &'a Text>) -> Arc<Snapshot> {
        let mut pending = views.filter(|view| snapshot.pending(view).is_some()).peekable();
        if pending.peek().is_none() {
            return snapshot.clone();
        }
        with_rows(snapshot, pending, &self.feeds.fill_limits.clone().into_budget()).unwrap_or_else(|_| snapshot.clone())
    }

    fn record(&mut self, snapshot: &Arc<Snapshot>) {
        let Some(previous) = self.newest.clone().filter(|previous| previous.version < snapshot.version) else { return };
        let snapshot = &self.with_rows(snapshot, self.views.keys());
        let (failure, common, mut ended) = (self.sync(snapshot.version).err(), OnceCell::new(), Vec::new());
        for (name, Followed { watcher, log, .. }) in &mut self.views {
            if let Some(end) = failure.clone().or_else(|| watcher.end_at(snapshot)) {
                log.append(None, Some(end));
                ended.push(name.clone());
                continue;
            }
            let (seen, own) = (watcher.seen.clone(), OnceCell::new());
            let outcome = watcher.advance(snapshot, || match Arc::ptr_eq(&seen, &previous) {
                true => common.get_or_init(|| ChangeSet::between(&previous.graph, &snapshot.graph)),
                false => own.get_or_init(|| ChangeSet::between(&seen.graph, &snapshot.graph)),
            });
            // The commits in between were dropped from a full backlog.
            if snapshot.version > previous.version + 1 {
                log.forget_up_to(snapshot.version);
                log.append(None, outcome.err());
                continue;
            }
            if let Ok(Some(entry)) = &outcome {
                self.history.push_back((Arc::downgrade(log), entry.version, entry.bytes));
                self.history_bytes += entry.bytes;
            }
            let failure = outcome.as_ref().err().cloned();
            log.append(outcome.ok().flatten(), failure);
        }
        self.newest = Some(snapshot.clone());
        self.feeds.recorded.store(snapshot.version, Release);
        ended.iter().for_each(|view| self.unfollow(view));
        self.cut_history();
    }

    /// An entry stays until those after it fill the history, so even the largest can be delivered.
    fn cut_history(&mut self) {
        while let Some((log, version, bytes)) = self.history.front() {
            if self.history_bytes - bytes <= self.feeds.history_bytes {
                return;
            }
            log.upgrade().inspect(|log| log.forget_up_to(*version));
            self.history_bytes -= bytes;
            self.history.pop_front();
        }
    }

    fn follow(&mut self, view: &Text, snapshot: Arc<Snapshot>, watcher: Option<Watcher>) -> Result<Following> {
        self.record(&snapshot);
        let snapshot = self.with_rows(&snapshot, [view].into_iter());
        if !self.views.contains_key(view) {
            self.sync(snapshot.version)?;
            let mut watcher = match watcher.filter(|watcher| watcher.end_at(&snapshot).is_none()) {
                Some(watcher) => watcher,
                None => Watcher::new(view.clone(), snapshot.clone(), &mut Budget::default())?,
            };
            let (seen, changes) = (watcher.seen.clone(), OnceCell::new());
            let changes = || changes.get_or_init(|| ChangeSet::between(&seen.graph, &snapshot.graph));
            let bridge = watcher.advance(&snapshot, changes)?;
            let bridge_bytes = bridge.as_ref().map(|entry| entry.bytes);
            let log = Log::new(view.clone(), seen.version, bridge, snapshot.version);
            if let Some(bytes) = bridge_bytes {
                self.history.push_back((Arc::downgrade(&log), snapshot.version, bytes));
                self.history_bytes += bytes;
            }
            self.views.insert(view.clone(), Followed { watcher, log, last_used: Instant::now() });
            self.feeds.recorded.store(snapshot.version, Release);
            self.newest = Some(snapshot.clone());
        }
        let followed = self.views.get_mut(view).expect("it is there or was just added");
        followed.last_used = Instant::now();
        Ok(Following { log: followed.log.clone(), snapshot })
    }

    fn sweep(&mut self) {
        let in_use = self.views.values_mut().filter(|followed| Arc::strong_count(&followed.log) > 1);
        in_use.for_each(|followed| followed.last_used = Instant::now());
        let idle = self.views.iter().filter(|(_, followed)| followed.last_used.elapsed() > UNFOLLOWED_LIFE);
        idle.map(|(view, _)| view.clone()).collect::<Vec<_>>().iter().for_each(|view| self.unfollow(view));
    }

    fn unfollow(&mut self, view: &Text) {
        self.views.remove(view);
        self.forget_if_unfollowed(view);
    }

    /// Commits must keep coming while a request for the view waits in the queue.
    fn forget_if_unfollowed(&mut self, view: &Text) {
        if self.views.contains_key(view) {
            return;
        }
        self.newest.take_if(|_| self.views.is_empty());
        let mut queue = self.feeds.queue.lock();
        if !queue.jobs.iter().any(|job| matches!(job, Job::Follow { view: asked, .. } if asked == view)) {
            queue.followed.remove(view);
        }
    }
}

/// Also after a panic, no consumer may be left waiting.
impl Drop for Recorder {
    fn drop(&mut self) {
        let mut queue = self.feeds.queue.lock();
        queue.is_closed = true;
        queue.followed.clear();
        queue.jobs.clear();
        drop(queue);
        self.views.values().for_each(|followed| followed.log.append(None, Some(closed())));
    }
}
