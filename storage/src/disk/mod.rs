//! The durable store: a checkpoint in sled, and a log of the commits since. `docs/storage.md` gives the formats.
//!
//! **Invariant.** The checkpoint and the log that a start would find hold every acknowledged commit, whichever of the
//! writes since the last sync a power cut keeps. It holds because no synced byte is ever written again: the log only
//! grows, a checkpoint is made of new files, and a file is removed only once its successor is durable.
//!
//! A commit goes through `commits` (groups and their sync) to `log` and `frames`. `checkpointer` later folds the log into
//! a new `checkpoint`, each `part` of which is a sled `tree`. Earlier checkpoints and their logs may be `kept`, for a
//! `replay` of past commits. `history` tells this store's versions from those of commits that it has lost. A `tail` of the log
//! feeds standbys and the `archive`.

mod archive;
mod backup;
mod bulk;
mod checked;
mod checkpoint;
mod checkpointer;
mod commits;
mod folder;
mod format_1;
mod frames;
mod history;
mod kept;
mod log;
mod offline;
mod part;
mod reader;
mod replay;
mod tail;
#[cfg(test)]
mod tests;
mod tree;
mod troubles;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use archive::Archiver;
pub use archive::{Archive, Listed, Until};
pub use backup::{Backup, BackupTotals};
pub use bulk::BulkLoader;
use checkpoint::Checkpoint;
use checkpointer::Checkpointer;
use commits::Commits;
use folder::{Content, Folder};
pub use frames::Kind as FrameKind;
use frames::Place;
pub use history::{Fork, Forks, Lineage};
use history::{History, Origin};
use kept::Kept;
pub use kept::Retention;
use log::{Log, Source, Submitted, Tail};
pub use offline::Image;
use offline::create_with;
use parking_lot::Mutex;
pub use replay::Replay;
use serde::{Deserialize, Serialize};
pub use tail::{Assembler, LogTail, LoggedCommit};
use tree::catch_panic;
pub use troubles::Trouble;
use troubles::Troubles;

use crate::{Code, Error, Graph, Result, Spend};

/// Inside this module an error is a cause, to which the store adds the folder's name.
type Cause = Box<dyn std::error::Error + Send + Sync>;
type Fallible<T> = std::result::Result<T, Cause>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Durability {
    /// A commit is acknowledged once it is synced.
    #[default]
    Full,
    /// A commit is acknowledged at once and synced shortly after. A crash loses only whole trailing commits.
    Relaxed,
}

#[derive(Clone, Default)]
pub struct StoreSettings {
    pub durability: Durability,
    /// It counts once [`Store::keep_commits`] has been called on the folder.
    pub retention: Retention,
    /// The folder that gets a copy of every commit.
    pub archive: Option<PathBuf>,
    /// It only repeats a primary's commits, until it is promoted.
    pub is_standby: bool,
    /// Each thread that loads the graph calls it after a part, whose working memory has then been freed.
    pub after_part: Option<Arc<dyn Fn() + Send + Sync>>,
}

pub struct StoreFigures {
    pub syncs: u64,
    pub sync_time: Duration,
    pub folder_bytes: u64,
    /// The commits that the archive lacks.
    pub archive_lag: Option<u64>,
}

/// Names a store, the copies of its folder and its standbys. A restored store gets another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct StoreId([u8; 16]);

impl StoreId {
    pub fn random() -> Self {
        let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let mut bytes = now.as_nanos().to_be_bytes();
        // The time serves where the system has no random numbers.
        let _ = getrandom::fill(&mut bytes);
        Self(bytes)
    }
}

impl fmt::Display for StoreId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

pub struct Store {
    commits: Arc<Commits>,
    kept: Arc<Kept>,
    id: StoreId,
    durability: Durability,
    is_standby: AtomicBool,
    /// As the folder has it.
    history: Mutex<History>,
    forks: Forks,
    archiver: Option<Arc<Archiver>>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    troubles: Arc<Troubles>,
}

impl Store {
    /// Opens a data folder, or creates one where there is nothing or an empty folder. It migrates an older format.
    /// Every graph submitted later must descend from the one returned.
    pub fn open(path: impl AsRef<Path>, durability: Durability) -> Result<(Store, Graph)> {
        Self::open_with(path.as_ref(), &StoreSettings { durability, ..StoreSettings::default() })
    }

    pub fn open_with(path: &Path, settings: &StoreSettings) -> Result<(Store, Graph)> {
        if let Some(archive) = settings.archive.as_deref() {
            if std::path::absolute(archive)
                .ok()
                .zip(std::path::absolute(path).ok())
                .is_some_and(|(it, data)| it.starts_with(data))
            {
                return Err(cannot_archive(archive, "it must lie outside the data folder".into()));
            }
            archive::prepare_folder(archive).map_err(|cause| cannot_archive(archive, cause))?;
        }
        let open = || {
            let recovered = recover(path, settings)?;
            let graph = recovered.commits.log.lock().tail.graph.clone();
            Ok((Self::start(recovered, settings)?, graph))
        };
        catch_panic(open).map_err(|cause| cannot_open(path, cause))
    }

    fn start(recovered: Recovered, settings: &StoreSettings) -> Fallible<Self> {
        let Recovered { commits, checkpoint, kept, mut history } = recovered;
        let StoreSettings { durability, is_standby, .. } = *settings;
        let id = unless_damaged(|| Origin::settle(&commits.path, is_standby))?.unwrap_or(kept.store);
        resume_history(&commits, &mut history, settings);
        let made = history.forks.iter().filter(|fork| fork.first_own <= commits.durable_version());
        let forks = Forks::new(made.copied().collect());
        let archiver = settings
            .archive
            .clone()
            .map(|folder| Arc::new(Archiver::new(folder, id, forks.clone(), commits.clone(), kept.clone())));
        let checkpointer = Checkpointer::new(commits.clone(), kept.clone(), checkpoint);
        let (history, is_standby, (threads, troubles)) = (Mutex::new(history), is_standby.into(), Default::default());
        let store = Self { commits, kept, id, durability, is_standby, history, forks, archiver, threads, troubles };
        let troubles = store.troubles.clone();
        store.spawn("checkpoints", move || checkpointer.run(&troubles))?;
        if durability == Durability::Relaxed {
            let commits = store.commits.clone();
            store.spawn("relaxed-commits", move || commits.sync_in_background())?;
        }
        if let Some(archiver) = store.archiver.clone() {
            let (troubles, folder) = (store.troubles.clone(), archiver.folder.clone());
            let report = move |cause| troubles.report(Trouble::Archive, cannot_archive(&folder, cause));
            // The first commit is then archived like all others. The thread meets a failure again, and reports it.
            let _ = archiver.catch_up(&report);
            store.spawn("archive", move || archiver.run(&report))?;
        }
        Ok(store)
    }

    fn spawn(&self, name: &str, run: impl FnOnce() + Send + 'static) -> Fallible<()> {
        self.threads.lock().push(thread::Builder::new().name(name.into()).spawn(run)?);
        Ok(())
    }

    pub fn id(&self) -> StoreId {
        self.id
    }

    /// Whether it has neither a commit nor another store's identity.
    pub fn is_blank(&self) -> bool {
        self.id == self.kept.store && self.version() == 0
    }

    /// Where this store's history has left others. Only a standby gets a new one while it is open.
    pub fn forks(&self) -> &Forks {
        &self.forks
    }

    pub fn figures(&self) -> StoreFigures {
        let (syncs, entries) = (self.commits.syncs(), std::fs::read_dir(&self.commits.path).into_iter().flatten());
        StoreFigures {
            syncs: syncs.count,
            sync_time: syncs.time,
            folder_bytes: entries.filter_map(|entry| Some(entry.ok()?.metadata().ok()?.len())).sum(),
            archive_lag: self.archiver.as_deref().map(Archiver::lag),
        }
    }

    /// From now on, also after a restart, checkpoints keep the commits that they fold, as far as the retention allows.
    pub fn keep_commits(&self) {
        if self.kept.is_wanted.load(Relaxed) {
            return;
        }
        let mut history = self.history.lock();
        if !self.kept.is_wanted.swap(true, Relaxed) && self.check_writable().is_ok() {
            history.keeps_commits = true;
            // If this fails, the first call after the next start makes up for it.
            let _ = history.write(&self.commits.path);
        }
    }

    /// Goes back to the commit `version` from a `recent` one, which must be durable. If the commits between are not to
    /// be had, it fails with [`Code::CursorTooOld`] and a clause that says why.
    pub fn replay(&self, version: u64, recent: (u64, &Graph), spend: Spend) -> Result<Replay> {
        Replay::new(&self.kept, version, recent, spend)
    }

    /// The newest durable version. That of a new folder is 0.
    pub fn version(&self) -> u64 {
        self.commits.durable_version()
    }

    /// Queues a commit and returns at once. Call it under the writer lock, with ever greater versions.
    pub fn submit(&self, version: u64, time: SystemTime, graph: Graph) -> Result<()> {
        self.commits.submit(Submitted { version, source: Source::Own(time), graph })
    }

    /// As [`Self::submit`], for commits of a primary that follow the last one. `graph` is that after them all.
    pub fn submit_repeated(&self, commits: Vec<LoggedCommit>, graph: Graph) -> Result<()> {
        let Some(version) = commits.last().map(|commit| commit.version) else { return Ok(()) };
        for commit in commits.iter().filter(|commit| commit.version > commit.previous_version + 1) {
            self.note_fork(Fork { last_shared: commit.previous_version, first_own: commit.version })?;
        }
        self.commits.submit(Submitted { version, source: Source::Repeated(commits), graph })
    }

    /// Ends its time as a standby, at the commit `last`. Returns the version for the empty commit that must come next.
    pub fn promote(&self, last: u64) -> Result<u64> {
        let fork = Fork::after(last, SystemTime::now());
        self.sync(last)?;
        // Until the commit is durable, the fork itself makes a start fork again.
        self.history.lock().may_have_lost_commits = self.durability == Durability::Relaxed;
        self.note_fork(fork)?;
        self.is_standby.store(false, Relaxed);
        Ok(fork.first_own)
    }

    fn note_fork(&self, fork: Fork) -> Result<()> {
        self.check_writable()?;
        let mut history = self.history.lock();
        history.forks.push(fork);
        history.write(&self.commits.path).map_err(|cause| self.commits.fail(cause))?;
        self.forks.0.write().push(fork);
        Ok(())
    }

    /// Follows the log from the durable commit `version` on.
    pub fn tail(&self, version: u64) -> Result<LogTail> {
        LogTail::after(&self.kept, version)
    }

    /// Waits up to `patience` for a commit after `version` to be durable. Returns the newest that is.
    pub fn wait_for_later(&self, version: u64, patience: Duration) -> u64 {
        self.commits.wait_for_later(version, patience)
    }

    /// Returns once a submitted commit is durable, or without a sync with relaxed durability. Call it after releasing the
    /// writer lock, so that later commits can share the sync. A commit that fails here may or may not be on disk.
    pub fn wait_for(&self, version: u64) -> Result<()> {
        self.commits.wait_for(version)?;
        if let Some(archiver) = self.archiver.as_ref().filter(|_| self.durability == Durability::Full) {
            archiver.take_now(version);
        }
        Ok(())
    }

    /// Returns once a submitted commit is durable, even with relaxed durability.
    pub fn sync(&self, version: u64) -> Result<()> {
        self.commits.sync(version)
    }

    /// Fails if the store takes no more commits, so that a writer can be turned away before it starts.
    pub fn check_writable(&self) -> Result<()> {
        self.commits.check_writable()
    }

    /// Only the first sink is taken. It is told at once of what has happened before.
    pub fn report_troubles(&self, sink: impl Fn(Trouble, &Error) + Send + Sync + 'static) {
        self.troubles.report_to(Box::new(sink));
    }

    /// Makes all submitted commits durable and releases the folder. Dropping does the same, but cannot report.
    pub fn close(&self) -> Result<()> {
        // Held throughout, so that a second caller also returns only when the folder is free.
        let mut threads = self.threads.lock();
        let outcome = self.commits.close();
        let mut history = self.history.lock();
        let is_whole = outcome.is_ok() && !self.is_standby.load(Relaxed);
        if is_whole && !threads.is_empty() && std::mem::take(&mut history.may_have_lost_commits) {
            // If this fails, the next start makes a needless fork.
            let _ = history.write(&self.commits.path);
        }
        for thread in threads.drain(..) {
            let _ = thread.join();
        }
        self.commits.release_folder();
        outcome
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

struct Recovered {
    commits: Arc<Commits>,
    checkpoint: Checkpoint,
    kept: Arc<Kept>,
    history: History,
}

/// Brings a folder into the state after its last whole commit.
fn recover(path: &Path, settings: &StoreSettings) -> Fallible<Recovered> {
    let (mut folder, content) = Folder::open(path)?;
    let mut history = read_history(path)?;
    // Deleting that file is how a loss is accepted.
    history.may_have_lost_commits |= content == Content::Format2 && !path.join(folder::LAST_COMMIT).try_exists()?;
    folder.remove_scratch()?;
    let (checkpoint, tail, ends) = match content {
        Content::Format2 => load(&folder, settings)?,
        Content::Nothing | Content::Format1 => {
            let (version, graph) =
                if content == Content::Format1 { load_format_1(&folder)? } else { Default::default() };
            Checkpoint::create_of(path, version, graph.clone())?;
            let checkpoint = Checkpoint::read(path)?;
            let (tail, ends) = Tail::replay(path, &checkpoint, graph)?;
            (checkpoint, tail, ends)
        }
    };
    // A killed process may have left names in the system's cache, which are now relied on.
    folder::sync(path)?;
    let log = Log::resume(path, tail, &ends)?;
    folder.mark_complete()?;
    folder.remove_format_1()?;
    let kept = Arc::new(Kept::open(path, &checkpoint, settings, history.keeps_commits)?);
    folder.note_version(log.tail.version)?;
    Ok(Recovered { commits: Arc::new(Commits::new(folder, log, settings.durability)), checkpoint, kept, history })
}

fn read_history(path: &Path) -> Fallible<History> {
    unless_damaged(|| History::read(path))
}

/// Forks if the store must, and notes whether a crash could lose commits. If the disk is too full for that, the store
/// takes no commit, and can still be read.
fn resume_history(commits: &Commits, history: &mut History, settings: &StoreSettings) {
    let (stored, now, version) = (history.clone(), SystemTime::now(), commits.durable_version());
    let fork = (history.resume(&commits.path, version) && !settings.is_standby).then(|| Fork::after(version, now));
    history.forks.extend(fork);
    // A standby's primary may always have later commits.
    history.may_have_lost_commits = settings.durability == Durability::Relaxed || settings.is_standby;
    let resume = || -> Fallible<()> {
        if *history != stored {
            history.write(&commits.path)?;
        }
        let Some(Fork { first_own: version, .. }) = fork else { return Ok(()) };
        let graph = commits.log.lock().tail.graph.clone();
        commits.submit(Submitted { version, source: Source::Own(now), graph })?;
        Ok(commits.sync(version)?)
    };
    if let Err(cause) = resume()
        && (fork.is_some() || history.may_have_lost_commits)
    {
        commits.fail(cause);
    }
}

fn load(folder: &Folder, settings: &StoreSettings) -> Fallible<(Checkpoint, Tail, Vec<Place>)> {
    unless_damaged(|| {
        let checkpoint = Checkpoint::read(&folder.path)?;
        let graph = checkpoint.load(&folder.path, settings.after_part.as_deref().unwrap_or(&|| ()))?;
        let (tail, ends) = Tail::replay(&folder.path, &checkpoint, graph)?;
        folder.check_version(tail.version)?;
        Ok((checkpoint, tail, ends))
    })
}

fn load_format_1(folder: &Folder) -> Fallible<(u64, Graph)> {
    unless_damaged(|| {
        let (version, graph) = format_1::load(&folder.path)?;
        folder.check_version(version).map(|()| (version, graph))
    })
}

fn unless_damaged<T>(load: impl FnOnce() -> Fallible<T>) -> Fallible<T> {
    catch_panic(load).map_err(|cause| format!("it is damaged or unreadable: {cause}").into())
}

fn cannot_open(path: &Path, cause: Cause) -> Error {
    storage_error(format!("Cannot open the data folder {}: {cause}", path.display()))
}

fn cannot_archive(archive: &Path, cause: Cause) -> Error {
    storage_error(format!("Cannot keep commits in the archive {}: {cause}", archive.display()))
}

fn storage_error(message: String) -> Error {
    Error::new(Code::Storage, message)
}
