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

mod decide;
mod lock;
mod triggers;
mod writer;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use parking_lot::RwLock;
use retegraph_query::exec::Budget;
use retegraph_storage::{ChangeSet, Patch, Result, Store};

use crate::branch::{AfterCommit, Branch, OpenBranch};
use crate::feeds::Feeds;
use crate::options::Options;
use crate::snapshot::Snapshot;
use crate::views::{Maintainer, State};
pub use decide::{Decided, decide};
pub use lock::{Holder, WriterLock};
pub use writer::{Head, Writer};

pub struct Commit {
    pub version: u64,
    pub time: SystemTime,
    pub(crate) before: Arc<Snapshot>,
    pub(crate) after: Arc<Snapshot>,
    /// The positions of the names that were interned since the commit before.
    new_names: Range<usize>,
    patch: OnceLock<Patch>,
}

impl Commit {
    /// It is worked out on first use, so that this need not hold the writer lock.
    pub fn patch(&self) -> &Patch {
        let changes = || ChangeSet::between(&self.before.graph, &self.after.graph);
        self.patch.get_or_init(|| Patch::new(&changes(), self.new_names.clone()))
    }
}

#[must_use = "a commit must be published"]
pub struct Installed(Arc<Snapshot>);

type Observer = Box<dyn Fn(&Arc<Commit>) + Send + Sync>;

pub struct CommitPath {
    pub lock: WriterLock,
    pub feeds: Arc<Feeds>,
    /// Absent for a database in memory.
    store: Option<Arc<Store>>,
    /// The newest durable commit.
    published: RwLock<Arc<Snapshot>>,
    /// Readers have not heard of all failed views until this version is published.
    awaited_version: AtomicU64,
    clock: fn() -> SystemTime,
    observer: OnceLock<Observer>,
}

impl CommitPath {
    pub fn new(store: Option<Store>, snapshot: Snapshot, maintainer: Maintainer, options: &Options) -> Self {
        let store = store.map(Arc::new);
        let snapshot = Arc::new(snapshot);
        let feed_history = options.feed_history.min(options.max_memory.map_or(u64::MAX, |limit| limit / 8));
        Self {
            lock: WriterLock::new(Writer::new(maintainer, snapshot.clone()), options),
            feeds: Feeds::new(snapshot.clone(), store.as_ref().map(Arc::downgrade), feed_history),
            store,
            published: RwLock::new(snapshot),
            awaited_version: AtomicU64::new(0),
            clock: options.clock,
            observer: OnceLock::new(),
        }
    }

    pub fn newest(&self) -> Arc<Snapshot> {
        self.published.read().clone()
    }

    /// The commit for a new branch to stand on. The maintainer moves there first. It fills the views that a rollback
    /// has left detached, and fails those that their workers have lost.
    pub fn prepare_head(&self, writer: &mut Writer) -> Result<Arc<Snapshot>> {
        let Writer { maintainer, head } = writer;
        let views = maintainer.with_losses(&head.snapshot.views);
        if maintainer.is_at(&head.snapshot.graph, &views) {
            return Ok(head.snapshot.clone());
        }
        let mut snapshot = Snapshot::clone(&head.snapshot);
        maintainer.move_to(&mut snapshot, State::new(&head.snapshot.graph, views), &Budget::default())?;
        if !snapshot.views.ptr_eq(&head.snapshot.views) {
            self.awaited_version.store(snapshot.version + 1, Relaxed);
            head.snapshot = Arc::new(snapshot);
        }
        Ok(head.snapshot.clone())
    }

    /// Whether views have failed that readers would learn of only with the next commit.
    pub fn has_unpublished_failures(&self) -> bool {
        self.newest().version < self.awaited_version.load(Relaxed)
    }

    /// A branch without writes makes no commit.
    pub fn install(&self, decided: Decided, head: &mut Head, after_commit: AfterCommit) -> Result<Installed> {
        let branch = decided.into_branch();
        if !branch.has_writes() {
            return Ok(Installed(head.snapshot.clone()));
        }
        let before = branch.base().clone();
        let after = branch.advance_base(after_commit);
        let new_names = head.name_count..after.graph.names().count();
        let commit =
            Commit { version: after.version, time: (self.clock)(), before, after, new_names, patch: OnceLock::new() };
        let commit = Arc::new(commit);
        if let Some(store) = &self.store {
            store.submit(commit.version, commit.after.graph.clone())?;
        }
        *head = Head { snapshot: commit.after.clone(), name_count: commit.new_names.end };
        self.feeds.committed(commit.after.clone());
        if let Some(observer) = self.observer.get() {
            observer(&commit);
        }
        Ok(Installed(commit.after.clone()))
    }

    /// Waits until the commit is durable, and then lets readers see it. Returns its version.
    pub fn publish(&self, installed: Installed) -> Result<u64> {
        let Installed(snapshot) = installed;
        let version = snapshot.version;
        if let Some(store) = &self.store {
            store.wait_for(version)?;
        }
        let mut published = self.published.write();
        // The old snapshot is freed after the lock, so that readers do not wait for that.
        let old = (version > published.version).then(|| std::mem::replace(&mut *published, snapshot));
        drop(published);
        self.feeds.published(version);
        drop(old);
        Ok(version)
    }

    /// For a transaction that reads a feed as of its base, which may be installed and no more.
    pub fn publish_base(&self, base: &Arc<Snapshot>) -> Result<()> {
        self.publish(Installed(base.clone())).map(drop)
    }

    /// Runs `work` on a branch of its own, and commits that. It is for work that is no client's transaction.
    pub fn commit_alone(
        &self,
        mut budget: Budget,
        work: impl for<'a> FnOnce(OpenBranch<'a>) -> Result<Decided<'a>>,
    ) -> Result<u64> {
        let mut writer = self.lock.acquire(&Holder::NOBODY, &mut budget)?;
        let installed = writer.guarded(|writer| {
            let mut branch = Branch::new(self.prepare_head(writer)?);
            let decided = work(branch.open(&mut writer.maintainer, &budget))?;
            self.install(decided, &mut writer.head, AfterCommit::Ends)
        });
        self.lock.release(writer);
        self.publish(installed?)
    }

    /// `observer` gets each commit as it is installed, under the writer lock. Only the first is taken.
    pub fn observe(&self, observer: Observer) {
        let _ = self.observer.set(observer);
    }

    /// Fails if the store takes no more commits, so that a writer can be turned away before it starts.
    pub fn check_writable(&self) -> Result<()> {
        self.store.as_deref().map_or(Ok(()), Store::check_writable)
    }

    /// Makes every commit durable and releases the folder.
    pub fn close_store(&self) -> Result<()> {
        self.store.as_deref().map_or(Ok(()), Store::close)
    }
}
