//! The one path from a branch to a commit. Transactions, their batches, repairs and patches all take it.
//!
//! **States.** Each is a type that only the step before can make.
//!
//! | Type | Holds | Step |
//! | --- | --- | --- |
//! | [`Decided`] | The triggers have fired, and all constraints hold. Until now the branch could fail. | [`decide`] |
//! | [`Installed`] | The [`Commit`] is the head, and the store has it. The next writer builds on it. | [`CommitPath::install`] |
//! | a version | The commit is durable, and readers see it. | [`CommitPath::publish`] |
//!
//! **Invariants.**
//! - Commits are installed one at a time, and in the order of their versions. That takes the [`Writer`], of which there
//!   is one, behind the writer lock.
//! - No reader sees a commit that a crash could take back, unless durability is relaxed. A writer may build on one, but
//!   is itself published only later.
//! - Waiting for the disk needs no lock. So the commits that are installed meanwhile share the next sync.
//! - A commit's patch has the writes of its triggers too. Applying it runs no Cypher, and needs no decision.
//! - Where a standby is required, no reader sees a commit that a promotion could take back.

mod decide;
mod lock;
mod triggers;
mod writer;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Mutex, RwLock};
use retegraph_query::exec::Budget;
use retegraph_storage::{ChangeSet, Image, Leases, Lineage, LoggedCommit, Patch, Result, Store, StoreId};

use crate::access::Directory;
use crate::branch::{Branch, OpenBranch, Updated};
use crate::clock::ViewClock;
use crate::feeds::Feeds;
use crate::options::Options;
use crate::peers::{Peers, Role};
use crate::snapshot::Snapshot;
use crate::times::WriteTimes;
use crate::views::{FillQueue, Maintainer, Pace, State};
pub use decide::{Decided, decide};
pub use lock::{Holder, POLL, WriterLock};
pub use writer::{Head, Writer, panicked};

/// How often a statement that waits for a view looks at the newest commit.
const VIEW_POLL: Duration = Duration::from_millis(2);

pub struct Commit {
    pub version: u64,
    pub time: SystemTime,
    pub(crate) before: Arc<Snapshot>,
    pub(crate) after: Arc<Snapshot>,
}

impl Commit {
    fn new(branch: Updated, version: u64, time: SystemTime) -> Arc<Self> {
        let before = branch.base().clone();
        Arc::new(Self { version, time, before, after: branch.advance_base(version) })
    }

    /// What the log stores of it. It is worked out when asked for, so that this need not hold the writer lock.
    pub fn patch(&self) -> Result<Patch> {
        Patch::new(&ChangeSet::between(&self.before.graph, &self.after.graph))
    }
}

#[must_use = "a commit must be published"]
pub struct Installed(Arc<Snapshot>);

type Observer = Box<dyn Fn(&Arc<Commit>) + Send + Sync>;

struct Published {
    /// The newest durable commit.
    newest: Arc<Snapshot>,
    /// The head, if views have lost their operators there. Their rows stay right for readers until the next commit.
    with_losses: Option<Arc<Snapshot>>,
    /// The head, if it was replaced before it was durable. It is published in place of the commit's own.
    with_fills: Option<Arc<Snapshot>>,
    /// From this version on, no view is pending in `newest`.
    first_without_pending: u64,
}

pub struct CommitPath {
    pub lock: WriterLock,
    /// The same as the writer's, for statements that run without the lock.
    head: RwLock<Arc<Snapshot>>,
    pub leases: Arc<Leases>,
    pub accounts: Arc<Directory>,
    pub feeds: Arc<Feeds>,
    pub fills: Arc<FillQueue>,
    /// Held while filled views are attached for no writer. Who has waited for a fill then finds its view ready.
    attaching: Mutex<()>,
    pub store_id: StoreId,
    pub peers: Arc<Peers>,
    /// Absent for a database in memory.
    store: Option<Arc<Store>>,
    published: RwLock<Published>,
    /// Woken when views have lost their rows.
    pub repairer: OnceLock<Thread>,
    /// Woken when views have come or gone.
    pub refresher: OnceLock<Thread>,
    /// Woken when full-text or vector indexes have come or gone.
    pub indexer: OnceLock<Thread>,
    is_closed: AtomicBool,
    pub clock: Arc<ViewClock>,
    observer: OnceLock<Observer>,
}

impl CommitPath {
    pub fn new(
        store: Option<Store>,
        snapshot: Snapshot,
        maintainer: Maintainer,
        options: &Options,
        pace: Pace,
    ) -> Self {
        let store = store.map(Arc::new);
        let snapshot = Arc::new(snapshot);
        let feed_history = options.feed_history.min(options.max_memory.map_or(u64::MAX, |limit| limit / 8));
        let fills = FillQueue::new(&snapshot, options.memory_limit(), pace);
        let clock = Arc::new(ViewClock::new(options.clock));
        let peers =
            Arc::new(Peers::new(options, store.as_ref().map(|store| store.forks().clone()).unwrap_or_default()));
        let first_without_pending = if fills.is_over() { 0 } else { u64::MAX };
        Self {
            lock: WriterLock::new(Writer::new(maintainer, snapshot.clone()), options),
            head: RwLock::new(snapshot.clone()),
            leases: Leases::new(&snapshot.graph),
            accounts: Arc::new(Directory::new(snapshot.graph.catalog().accounts.clone())),
            feeds: Feeds::new(
                snapshot.clone(),
                store.as_ref().map(Arc::downgrade),
                peers.clone(),
                clock.clone(),
                feed_history,
                fills.limits(),
                options.query_timeout,
            ),
            fills,
            attaching: Mutex::new(()),
            store_id: store.as_deref().map_or_else(StoreId::random, Store::id),
            peers,
            store,
            published: RwLock::new(Published {
                newest: snapshot,
                with_losses: None,
                with_fills: None,
                first_without_pending,
            }),
            repairer: OnceLock::new(),
            refresher: OnceLock::new(),
            indexer: OnceLock::new(),
            is_closed: AtomicBool::new(false),
            clock,
            observer: OnceLock::new(),
        }
    }

    /// The newest commit, which may not be durable yet. Only a writer may build on it.
    pub fn head(&self) -> Arc<Snapshot> {
        self.head.read().clone()
    }

    fn move_head(&self, head: &mut Head, snapshot: Arc<Snapshot>) {
        *self.head.write() = snapshot.clone();
        let old = std::mem::replace(&mut head.snapshot, snapshot);
        if !old.deadlines.is_empty() && head.snapshot.deadlines.is_empty() {
            self.clock.forget();
        } else if !head.snapshot.deadlines.is_empty() && !old.deadlines.ptr_eq(&head.snapshot.deadlines) {
            self.clock.wake_ticker();
        }
    }

    pub fn newest(&self) -> Arc<Snapshot> {
        self.published.read().newest.clone()
    }

    /// The newest commit, and whether a view may be pending in it. Once none is, none is in any later one.
    pub fn newest_with_pending(&self) -> (Arc<Snapshot>, bool) {
        let published = self.published.read();
        let may_be_pending = published.newest.version < published.first_without_pending;
        (published.newest.clone(), may_be_pending)
    }

    /// The newest commit, as the next writer would find its views.
    pub fn newest_with_losses(&self) -> Arc<Snapshot> {
        let published = self.published.read();
        published.with_losses.as_ref().unwrap_or(&published.newest).clone()
    }

    /// The first newest commit of which `is_pending` does not hold. The wait ends too when no commit can come.
    pub fn wait_while(&self, is_pending: impl Fn(&Snapshot) -> bool, budget: &mut Budget) -> Result<Arc<Snapshot>> {
        while is_pending(&self.newest_with_losses()) && !self.is_closed.load(Relaxed) && self.check_writable().is_ok() {
            budget.check()?;
            thread::sleep(VIEW_POLL);
        }
        Ok(self.newest())
    }

    /// The commit for a new branch to stand on. The maintainer moves there first. Of the views that a rollback has left
    /// detached it fills the small ones, and leaves the others to the background. It fails those that their workers have lost.
    /// It attaches the views that the background has filled since the start.
    pub fn prepare_head(&self, writer: &mut Writer) -> Result<Arc<Snapshot>> {
        writer.left_for = None;
        self.restore_head(writer)?;
        if !self.fills.is_over() {
            self.attach_filled(writer)?;
            if self.fills.is_over() {
                self.published.write().first_without_pending = writer.version();
            }
        }
        Ok(writer.head.snapshot.clone())
    }

    fn restore_head(&self, writer: &mut Writer) -> Result<()> {
        let Writer { maintainer, head, .. } = writer;
        let views = maintainer.with_losses(&head.snapshot.views);
        if maintainer.is_at(&head.snapshot.graph, &views) {
            return Ok(());
        }
        let mut snapshot = Snapshot::clone(&head.snapshot);
        let target = State::new(&head.snapshot.graph, views, maintainer.upkeep.fills_after_rollback());
        maintainer.move_to(&mut snapshot, target, &Budget::default())?;
        if !snapshot.views.ptr_eq(&head.snapshot.views) {
            self.move_head(head, Arc::new(snapshot));
            self.published.write().with_losses = Some(head.snapshot.clone());
            self.repairer.get().inspect(|repairer| repairer.unpark());
        }
        Ok(())
    }

    /// No row of a view changes, so this is no commit: the head is replaced under its own version.
    fn attach_filled(&self, writer: &mut Writer) -> Result<()> {
        let Writer { maintainer, head, .. } = writer;
        self.fills.follow_head(&head.snapshot.views);
        let names = self.fills.attachable(&head.snapshot.views);
        if names.is_empty() {
            return Ok(());
        }
        let mut snapshot = Snapshot::clone(&head.snapshot);
        let mut views = snapshot.views.clone();
        let prefilled = self.fills.take(&names, &mut views);
        let fill_for = maintainer.upkeep.fills_after_rollback();
        let target = State { graph: &head.snapshot.graph, views, prefilled, fill_for };
        maintainer.move_to(&mut snapshot, target, &self.fills.limits().into_budget())?;
        self.replace_head(head, snapshot);
        self.fills.follow_head(&head.snapshot.views);
        self.repairer.get().inspect(|repairer| repairer.unpark());
        self.clock.wake_ticker();
        Ok(())
    }

    /// For a snapshot with the head's version and its rows.
    fn replace_head(&self, head: &mut Head, snapshot: Snapshot) {
        self.move_head(head, Arc::new(snapshot));
        self.feeds.replace(&head.snapshot);
        let mut published = self.published.write();
        let old = if published.newest.version == head.snapshot.version {
            Some(std::mem::replace(&mut published.newest, head.snapshot.clone()))
        } else {
            published.with_fills.replace(head.snapshot.clone())
        };
        let outdated = published.with_losses.as_mut().map(|old| std::mem::replace(old, head.snapshot.clone()));
        drop(published);
        drop((old, outdated));
    }

    /// If a writer has the lock, it attaches them when it lets go.
    pub fn attach_filled_if_idle(&self) {
        let _turn = self.attaching.lock();
        if self.fills.has_finished()
            && let Some(writer) = self.lock.acquire_if_free()
        {
            self.release(writer);
        }
    }

    /// Frees the writer lock. Whatever its holder has not installed is rolled back, and is undone in the views now, so
    /// that the next writer finds nothing left to do.
    pub fn release(&self, writer: Box<Writer>) {
        self.release_timed(writer, &mut WriteTimes::default(), Duration::MAX);
    }

    /// As [`Self::release`], for a holder that wants the time of its views, as [`Maintainer::take_times`] gives it.
    pub fn release_timed(&self, mut writer: Box<Writer>, times: &mut WriteTimes, itemized_from: Duration) {
        // If this fails, the next writer tries again.
        let _ = writer.guarded(|writer| self.prepare_head(writer));
        writer.maintainer.take_times(times, itemized_from);
        self.lock.release(writer);
    }

    /// Frees the writer lock, and leaves the maintainer where it is. Its holder may well be the next to need it.
    pub fn pass_on(&self, writer: Box<Writer>) {
        if self.fills.has_finished() { self.release(writer) } else { self.lock.release(writer) }
    }

    /// Undoes a transaction's changes in the views, and frees the writer lock if it has parked the writer there. If another
    /// has the lock, that is left to the next who needs the views.
    pub fn roll_back(&self, transaction: u64) {
        self.lock.stop_keeping_for(transaction);
        if let Some(writer) = self.lock.resume(transaction).or_else(|| self.lock.acquire_if_free()) {
            if writer.left_for != Some(transaction) {
                return self.pass_on(writer);
            }
            self.release(writer);
        }
    }

    /// A branch without writes makes no commit.
    pub fn install(&self, decided: Decided, head: &mut Head) -> Result<Installed> {
        let branch = decided.into_branch();
        if !branch.has_writes() {
            return Ok(Installed(head.snapshot.clone()));
        }
        self.peers.check_primary()?;
        let version = branch.base().version + 1;
        self.install_as(branch, version, head)
    }

    pub fn install_as(&self, branch: Updated, version: u64, head: &mut Head) -> Result<Installed> {
        let commit = Commit::new(branch, version, self.clock.of_system());
        if let Some(store) = &self.store {
            store.submit(version, commit.time, commit.after.graph.clone())?;
        }
        self.make_head(commit, head)
    }

    /// For a branch that has repeated the commits of a primary. Readers get only the last.
    pub fn install_repeated(&self, branch: Updated, logged: Vec<LoggedCommit>, head: &mut Head) -> Result<Installed> {
        let Some(last) = logged.last() else { return Ok(Installed(head.snapshot.clone())) };
        let commit = Commit::new(branch, last.version, last.time);
        if let Some(store) = &self.store {
            store.submit_repeated(logged, commit.after.graph.clone())?;
        }
        self.make_head(commit, head)
    }

    fn make_head(&self, commit: Arc<Commit>, head: &mut Head) -> Result<Installed> {
        self.leases.note_commit(&commit.after.graph);
        self.move_head(head, commit.after.clone());
        self.feeds.committed(commit.after.clone());
        if let Some(observer) = self.observer.get() {
            observer(&commit);
        }
        Ok(Installed(commit.after.clone()))
    }

    /// For a branch that has moved on in time. If that has changed no view, it makes no commit.
    pub fn install_tick(&self, decided: Decided, head: &mut Head) -> Result<Installed> {
        let [before, after] = decided.before_and_after();
        if !after.only_differs_in_time(before) {
            return self.install(decided, head);
        }
        self.replace_head(head, after.clone());
        Ok(Installed(head.snapshot.clone()))
    }

    /// Waits until the commit is durable, and then lets readers see it. Returns its version.
    pub fn publish(&self, installed: Installed) -> Result<u64> {
        let Installed(snapshot) = installed;
        let version = snapshot.version;
        if let Some(store) = &self.store {
            store.wait_for(version)?;
            if self.peers.requires_standby() && version > self.published.read().newest.version {
                store.sync(version)?;
                self.peers.wait_for_standby(version)?;
            }
        }
        let mut published = self.published.write();
        let with_fills = published.with_fills.take_if(|head| head.version <= version);
        let replacement = with_fills.as_ref().filter(|head| head.version == version);
        let snapshot = replacement.cloned().unwrap_or(snapshot);
        // The old snapshot is freed after the lock, so that readers do not wait for that.
        let old = (version > published.newest.version).then(|| std::mem::replace(&mut published.newest, snapshot));
        let outdated = published.with_losses.take_if(|head| head.version < version);
        self.accounts.publish(&published.newest.graph.catalog().accounts);
        let has_other_views = old.as_ref().is_some_and(|old| !old.views.ptr_eq(&published.newest.views));
        let searches = &published.newest.graph.catalog().search_indexes;
        let has_other_searches = old.as_ref().is_some_and(|old| !old.graph.catalog().search_indexes.ptr_eq(searches));
        drop(published);
        if has_other_searches {
            self.indexer.get().inspect(|indexer| indexer.unpark());
        }
        if has_other_views {
            self.refresher.get().inspect(|refresher| refresher.unpark());
        }
        self.feeds.published(version);
        if with_fills.is_some() || (has_other_views && self.peers.role() == Role::Standby) {
            self.repairer.get().inspect(|repairer| repairer.unpark());
        }
        drop((old, outdated));
        Ok(version)
    }

    pub fn publish_timed(&self, installed: Installed, times: &mut WriteTimes) -> Result<u64> {
        let started = Instant::now();
        let outcome = self.publish(installed);
        times.sync += started.elapsed();
        outcome
    }

    /// For a transaction that has written nothing on top of `base`.
    pub fn as_installed(&self, base: &Arc<Snapshot>) -> Installed {
        Installed(base.clone())
    }

    /// For a transaction that reads a feed as of its base, which may be installed and no more.
    pub fn publish_base(&self, base: &Arc<Snapshot>) -> Result<()> {
        self.publish(Installed(base.clone())).map(drop)
    }

    /// Commits a change in the states of views. A standby has no versions of its own, so its head is only replaced.
    pub fn commit_states(&self, budget: Budget, work: impl FnOnce(&mut Updated) -> Result<()>) -> Result<()> {
        let installed = self.install_alone(budget, |branch, head| {
            let mut branch = branch.update_views()?;
            work(&mut branch)?;
            if self.peers.role() == Role::Primary {
                return self.install(Decided::already(branch), head);
            }
            self.replace_head(head, branch.snapshot().clone());
            self.refresher.get().inspect(|refresher| refresher.unpark());
            Ok(Installed(head.snapshot.clone()))
        });
        self.publish(installed?).map(drop)
    }

    /// Runs `work` on a branch of its own, under the writer lock. It is for work that is no client's transaction.
    pub fn install_alone(
        &self,
        mut budget: Budget,
        work: impl FnOnce(OpenBranch, &mut Head) -> Result<Installed>,
    ) -> Result<Installed> {
        let mut writer = self.lock.acquire(&Holder::NOBODY, &mut budget)?;
        let installed = writer.guarded(|writer| {
            let mut branch = Branch::new(self.prepare_head(writer)?, &self.leases);
            work(branch.open(&mut writer.maintainer, &budget), &mut writer.head)
        });
        self.release(writer);
        installed
    }

    /// Lets `visit` see the maintainer at the head, which it returns. Gives `None` if the lock is not to be had.
    pub fn with_maintainer(
        &self,
        holder: &Holder,
        budget: &Budget,
        visit: impl FnOnce(&Maintainer, &Snapshot),
    ) -> Result<Option<Arc<Snapshot>>> {
        let mut writer = match self.lock.acquire(holder, &mut budget.clone()) {
            Err(error) if !error.is_interruption() => return Ok(None),
            writer => writer?,
        };
        let head = writer.guarded(|writer| self.prepare_head(writer).inspect(|head| visit(&writer.maintainer, head)));
        self.release(writer);
        head.map(Some)
    }

    /// `observer` gets each commit as it is installed, under the writer lock. Only the first is taken.
    pub fn observe(&self, observer: Observer) {
        let _ = self.observer.set(observer);
    }

    pub fn store(&self) -> Option<&Store> {
        self.store.as_deref()
    }

    /// What a backup of the snapshot holds.
    pub fn image_of(&self, snapshot: &Snapshot) -> Image {
        let lineage = Lineage { id: self.store_id, forks: self.peers.forks.up_to(snapshot.version) };
        Image { version: snapshot.version, graph: snapshot.graph.clone(), lineage: Some(lineage) }
    }

    /// Fails if the store takes no more commits, so that a writer can be turned away before it starts.
    pub fn check_writable(&self) -> Result<()> {
        self.store.as_deref().map_or(Ok(()), Store::check_writable)
    }

    /// Makes every commit durable and releases the folder.
    pub fn close_store(&self) -> Result<()> {
        self.is_closed.store(true, Relaxed);
        self.store.as_deref().map_or(Ok(()), Store::close)
    }
}
