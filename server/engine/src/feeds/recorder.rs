//! The thread that turns commits into log entries, and keeps the logs within their bounds.
//!
//! A deferred view catches up here for each commit, as long as that stays within its [`Share`] of the time. Beyond that
//! its log skips commits, and takes the newest when the view has rested or a consumer brings rows.

use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use retegraph_query::exec::Budget;
use retegraph_storage::{ChangeSet, Code, Error, Moment, Result, Store, Text};

use super::history::History;
use super::keys::{FeedKey, FollowedKeys};
use super::log::Log;
use super::share::Share;
use super::watcher::Watcher;
use super::{Feeds, Following, Job, closed};
use crate::deferred::Deferred;
use crate::limits::Limits;
use crate::snapshot::Snapshot;
use crate::views::{as_failure, with_rows};

/// A view that nobody has followed for this long loses its history, and costs nothing again.
const UNFOLLOWED_LIFE: Duration = Duration::from_secs(3600);
const LONGEST_REST: Duration = Duration::from_millis(10);
/// The last commits of a deferred view that has been dropped or replaced are still recorded, if each takes no longer.
const GRACE: Duration = Duration::from_secs(1);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

struct Recorder {
    feeds: Arc<Feeds>,
    store: Option<Arc<Store>>,
    views: HashMap<Text, Followed>,
    keys: FollowedKeys,
    history: History,
    /// The commit that the watchers are at, while there are any.
    newest: Option<Arc<Snapshot>>,
}

struct Followed {
    watcher: Watcher,
    log: Arc<Log>,
    last_used: Instant,
    share: Share,
    /// That of the deferred views which it is or reads, with the version at which it was looked up.
    deadline: Option<(u64, Moment)>,
}

impl Followed {
    fn deadline(&mut self) -> Moment {
        let seen = &self.watcher.seen;
        let known = self.deadline.filter(|(version, _)| *version == seen.version);
        self.deadline.insert(known.unwrap_or_else(|| (seen.version, deferred_deadline(&self.watcher.view, seen)))).1
    }

    fn is_behind(&self, version: u64) -> bool {
        self.log.last_taken(u64::MAX) < version
    }
}

fn deferred_deadline(view: &Text, snapshot: &Snapshot) -> Moment {
    let (mut unchecked, mut seen, mut first) = (vec![view], HashSet::default(), Moment::NEVER);
    while let Some(name) = unchecked.pop() {
        let plan = &snapshot.views[name].plan;
        if plan.timing.is_some() && seen.insert(name) {
            let own =
                |deferred: &Deferred| deferred.deadline_at(&snapshot.graph).unwrap_or(snapshot.graph.time().after(1));
            first = plan.deferred.iter().map(own).fold(first, Moment::min);
            unchecked.extend(&plan.sources);
        }
    }
    first
}

pub fn spawn(feeds: Arc<Feeds>) -> Result<JoinHandle<()>> {
    let store = feeds.store.as_ref().and_then(Weak::upgrade);
    let ((views, keys), history) = (Default::default(), History::new(feeds.history_bytes));
    let run = move || Recorder { feeds, store, views, keys, history, newest: None }.run();
    let builder = std::thread::Builder::new().name("change-feeds".into()).stack_size(retegraph_ivm::STACK_BYTES);
    builder.spawn(run).map_err(|error| Error::new(Code::Internal, format!("Cannot start a thread for feeds: {error}")))
}

impl Recorder {
    fn run(mut self) {
        let (mut next_sweep, mut has_recorded) = (Instant::now() + SWEEP_INTERVAL, false);
        loop {
            let wake_at = self.next_end_of_rest().map_or(next_sweep, |end| end.min(next_sweep));
            let mut queue = self.feeds.queue.lock();
            // While the subscribers rest, commits can pile up a little. A new consumer ends that.
            if has_recorded && queue.jobs.is_empty() && !queue.is_closed {
                queue.is_resting = true;
                self.feeds.queued.wait_for(&mut queue, (self.feeds.rest() / 4).min(LONGEST_REST));
                queue.is_resting = false;
            }
            self.feeds.queued.wait_while_until(&mut queue, |it| it.jobs.is_empty() && !it.is_closed, wake_at);
            if queue.is_closed {
                return;
            }
            let job = queue.jobs.pop_front();
            drop(queue);
            has_recorded = matches!(job, Some(Job::Record(_)));
            match job {
                Some(Job::Record(snapshot)) => self.record(&snapshot),
                Some(Job::Follow { view, key, snapshot, at, watcher, reply }) => {
                    self.record(&snapshot);
                    let followed = key.map_or(Ok(()), |key| self.follow_key(&key, &snapshot));
                    let following = followed.and_then(|()| self.follow(&view, snapshot, &at, watcher));
                    self.forget_if_unfollowed(&view);
                    let _ = reply.send(following);
                }
                Some(Job::Prepend(log, stretch, reply)) => {
                    self.history.prepend(&log, stretch);
                    let _ = reply.send(());
                }
                None => self.record_rested(),
            }
            self.ask_for_tick();
            if Instant::now() >= next_sweep {
                self.sweep();
                next_sweep = Instant::now() + SWEEP_INTERVAL;
            }
        }
    }

    /// The maintainer does not know the deadlines of deferred views and of keys, and their feeds need a commit then.
    fn ask_for_tick(&mut self) {
        let has_deadlines = self.newest.as_ref().is_some_and(|newest| !newest.deadlines.is_empty());
        let followed = self.views.values_mut().take_while(|_| has_deadlines).map(Followed::deadline);
        self.feeds.clock.await_for_feeds(followed.fold(self.keys.deadline(), Moment::min));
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

    fn with_keys(&mut self, snapshot: Arc<Snapshot>) -> Arc<Snapshot> {
        let limits = Limits { statement_timeout: self.feeds.catch_up_timeout, ..self.feeds.fill_limits.clone() };
        self.keys.lend(snapshot, || limits.clone().into_budget())
    }

    /// If the view's followed keys take all its memory, half of those without a consumer lose their history.
    fn follow_key(&mut self, key: &FeedKey, snapshot: &Snapshot) -> Result<()> {
        if let Some(mut idle) = self.keys.in_the_way_of(key) {
            idle.retain(|name| self.views.get(name).is_some_and(|followed| Arc::strong_count(&followed.log) == 1));
            if idle.is_empty() {
                let message =
                    "The keys that feeds follow take all of the view's maxMemory. Give it more, or end a feed";
                return Err(Error::new(Code::OutOfMemory, message));
            }
            idle.sort_by_key(|name| self.views[name].last_used);
            idle[..idle.len().div_ceil(2)].iter().for_each(|name| self.unfollow(name));
        }
        self.keys.follow(key, snapshot)
    }

    fn record(&mut self, snapshot: &Arc<Snapshot>) {
        let Some(previous) = self.newest.clone().filter(|previous| previous.version < snapshot.version) else { return };
        let snapshot = self.with_rows(snapshot, self.views.keys());
        let snapshot = &self.with_keys(snapshot);
        let (failure, common, mut ended) = (self.sync(snapshot.version).err(), OnceCell::new(), Vec::new());
        for (name, Followed { watcher, log, .. }) in &mut self.views {
            if let Some(end) = failure.clone().or_else(|| watcher.end_at(snapshot)) {
                log.append(snapshot.version, None, Some(end));
                ended.push(name.clone());
                continue;
            }
            if snapshot.deferred(name).is_some() {
                continue;
            }
            let (seen, own) = (watcher.seen.clone(), OnceCell::new());
            let outcome = watcher.advance(snapshot, || match Arc::ptr_eq(&seen, &previous) {
                true => common.get_or_init(|| ChangeSet::between(&previous.graph, &snapshot.graph)),
                false => own.get_or_init(|| ChangeSet::between(&seen.graph, &snapshot.graph)),
            });
            // The commits in between were dropped from a full backlog, or a standby has applied them together.
            if snapshot.version > self.feeds.peers.forks.next_after(previous.version) {
                log.forget_up_to(snapshot.version);
                log.append(snapshot.version, None, outcome.err());
                continue;
            }
            self.history.append(log, snapshot.version, outcome);
        }
        self.newest = Some(snapshot.clone());
        ended.iter().for_each(|view| self.unfollow(view));
        self.record_rested();
    }

    /// The views whose logs lack the newest commit. They are deferred.
    fn behind(&self) -> impl Iterator<Item = (&Text, &Followed)> {
        let version = self.newest.as_ref().map_or(0, |newest| newest.version);
        self.views.iter().filter(move |(_, followed)| followed.is_behind(version))
    }

    fn next_end_of_rest(&self) -> Option<Instant> {
        self.behind().map(|(_, followed)| followed.share.rests_until).min()
    }

    fn record_rested(&mut self) {
        let rested = self.behind().filter(|(_, followed)| followed.share.rests_until <= Instant::now());
        let rested: Vec<Text> = rested.map(|(name, _)| name.clone()).collect();
        if let Some(newest) = self.newest.clone() {
            rested.iter().for_each(|view| self.record_deferred(view, &newest));
        }
        self.history.cut();
    }

    /// If the rows cannot be had, the log stays behind, and says why until a later try succeeds.
    fn record_deferred(&mut self, view: &Text, snapshot: &Arc<Snapshot>) {
        let started = Instant::now();
        let lent = self.with_deferred_rows(view, snapshot);
        let Some(Followed { watcher, log, share, .. }) = self.views.get_mut(view) else { return };
        match lent {
            Ok(lent) => {
                let (seen, changes) = (watcher.seen.clone(), OnceCell::new());
                let changes = || changes.get_or_init(|| ChangeSet::between(&seen.graph, &snapshot.graph));
                self.history.append(log, snapshot.version, watcher.advance(&lent, changes));
            }
            Err(cause) => {
                // A view that was dropped or replaced has not failed. The commit that says so is still to come.
                if cause.code() != Code::Terminated {
                    log.fail(as_failure(cause));
                }
                share.rest(Instant::now());
            }
        }
        share.spend(started, Instant::now());
    }

    fn with_deferred_rows(&self, name: &Text, snapshot: &Arc<Snapshot>) -> Result<Arc<Snapshot>> {
        let Some(view) = snapshot.views.get(name).filter(|view| view.deferred().is_some()).cloned() else {
            return Ok(snapshot.clone());
        };
        let limits = Limits { statement_timeout: self.feeds.catch_up_timeout, ..self.feeds.fill_limits.clone() };
        let (feeds, wanted, limits) = (self.feeds.clone(), name.clone(), limits.into_budget());
        let started = Instant::now();
        let budget = Budget::admitting(move |bytes| {
            let is_there = || feeds.newest().views.get(&wanted).is_some_and(|now| now.has_plan_of(&view));
            if started.elapsed() > GRACE && !is_there() {
                return Err(Error::new(Code::Terminated, "The view was dropped or replaced"));
            }
            limits.clone().admit(bytes)
        });
        let lent = catch_unwind(AssertUnwindSafe(|| with_rows(snapshot, [name], &budget)));
        lent.unwrap_or_else(|_| Err(Error::new(Code::Internal, "an internal error")))
    }

    fn follow(
        &mut self,
        view: &Text,
        snapshot: Arc<Snapshot>,
        at: &Arc<Snapshot>,
        watcher: Option<Watcher>,
    ) -> Result<Following> {
        let can_take = |followed: &Followed| followed.is_behind(at.version) && followed.watcher.end_at(at).is_none();
        if self.views.get(view).is_some_and(can_take) {
            self.record_deferred(view, at);
        }
        let snapshot = self.with_rows(&snapshot, [view].into_iter());
        if !self.views.contains_key(view) {
            let snapshot = self.with_deferred_rows(view, &snapshot).map_err(as_failure)?;
            let snapshot = self.with_keys(snapshot);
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
                self.history.note(&log, snapshot.version, bytes);
            }
            let now = Instant::now();
            self.views.insert(
                view.clone(),
                Followed { watcher, log, last_used: now, share: Share::new(now), deadline: None },
            );
            self.newest = Some(snapshot.clone());
        }
        let followed = self.views.get_mut(view).expect("it is there or was just added");
        followed.last_used = Instant::now();
        let Followed { watcher: Watcher { seen, .. }, log, .. } = followed;
        let is_skipped = log.last_taken(at.version) < at.version && seen.version > at.version;
        Ok(Following { log: log.clone(), snapshot, after_skip: is_skipped.then(|| seen.clone()) })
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
        self.keys.unfollow(view);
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
        self.views.values().for_each(|followed| followed.log.fail(closed()));
    }
}
