//! The durable store: a checkpoint in sled, and a log of the commits since. `docs/storage.md` gives the formats.
//!
//! **Invariant.** The checkpoint and the log that a start would find hold every acknowledged commit, whichever of the
//! writes since the last sync a power cut keeps. It holds because no synced byte is ever written again: the log only
//! grows, a checkpoint is made of new files, and a file is removed only once its successor is durable.
//!
//! A commit goes through `commits` (groups and their sync) to `log` and `frames`. `checkpointer` later folds the log into
//! a new `checkpoint`, each `part` of which is a sled `tree`. Earlier checkpoints and their logs may be `kept`, for a
//! `replay` of past commits. `history` tells this store's versions from those of commits that it has lost.

mod backup;
mod bulk;
mod checkpoint;
mod checkpointer;
mod commits;
mod folder;
mod format_1;
mod frames;
mod history;
mod kept;
mod log;
mod part;
mod reader;
mod replay;
#[cfg(test)]
mod tests;
mod tree;

use std::fmt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::SystemTime;

pub use backup::{Backup, BackupTotals};
pub use bulk::BulkLoader;
use checkpoint::Checkpoint;
use checkpointer::{Checkpointer, FailureSink};
use commits::Commits;
use folder::{Content, Folder};
use frames::Place;
pub use history::Fork;
use history::History;
use kept::Kept;
pub use kept::Retention;
use log::{Log, Submitted, Tail};
use parking_lot::Mutex;
pub use replay::Replay;
use serde::{Deserialize, Serialize};
use tree::catch_panic;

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

/// Names a store and the copies of its folder. A restored store gets another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
    /// As the folder has it.
    history: Mutex<History>,
    forks: Vec<Fork>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    checkpoint_failures: Arc<OnceLock<FailureSink>>,
}

impl Store {
    /// Opens a data folder, or creates one where there is nothing or an empty folder. It migrates an older format.
    /// Every graph submitted later must descend from the one returned.
    pub fn open(path: impl AsRef<Path>, durability: Durability) -> Result<(Store, Graph)> {
        Self::open_keeping(path.as_ref(), durability, Retention::default())
    }

    /// As [`Self::open`]. The retention counts once [`Self::keep_commits`] has been called on the folder.
    pub fn open_keeping(path: &Path, durability: Durability, retention: Retention) -> Result<(Store, Graph)> {
        let open = || {
            let recovered = recover(path, durability, retention)?;
            let graph = recovered.commits.log.lock().tail.graph.clone();
            Ok((Self::start(recovered, durability)?, graph))
        };
        catch_panic(open).map_err(|cause| cannot_open(path, cause))
    }

    fn start(recovered: Recovered, durability: Durability) -> Fallible<Self> {
        let Recovered { commits, checkpoint, kept, mut history } = recovered;
        resume_history(&commits, &mut history, durability);
        let made = history.forks.iter().filter(|fork| fork.first_own <= commits.durable_version());
        let forks = made.copied().collect();
        let checkpointer = Checkpointer::new(commits.clone(), kept.clone(), checkpoint);
        let (threads, checkpoint_failures) = Default::default();
        let store = Self { commits, kept, history: Mutex::new(history), forks, threads, checkpoint_failures };
        let sink = store.checkpoint_failures.clone();
        let thread = thread::Builder::new().name("checkpoints".into()).spawn(move || checkpointer.run(&sink))?;
        store.threads.lock().push(thread);
        if durability == Durability::Relaxed {
            let commits = store.commits.clone();
            let thread = thread::Builder::new().name("relaxed-commits".into());
            store.threads.lock().push(thread.spawn(move || commits.sync_in_background())?);
        }
        Ok(store)
    }

    /// The last commit number and the graph in a data folder that nobody has open. It changes none of its files.
    pub fn read(path: &Path) -> Result<(u64, Graph)> {
        let read = || {
            folder::check_created(path)?;
            match Folder::open(path)? {
                (folder, Content::Format1) => load_format_1(&folder),
                (folder, _) => {
                    read_history(path).and_then(|_| load(&folder)).map(|(_, tail, _)| (tail.version, tail.graph))
                }
            }
        };
        catch_panic(read).map_err(|cause| cannot_open(path, cause))
    }

    /// Fails if [`create`](Self::create) would refuse the path.
    pub fn check_vacant(path: &Path) -> Result<()> {
        folder::check_vacant(path).map_err(|cause| cannot_create(path, cause))
    }

    /// Makes a data folder that holds `graph` as commit `version`, where there is nothing or an empty folder.
    /// Its first start makes a [`Fork`]. A failure leaves the path as it was.
    pub fn create(path: &Path, version: u64, graph: Graph) -> Result<()> {
        create_with(path, version, || {
            History::of_restored().write(path)?;
            Checkpoint::create_of(path, version, graph)
        })
    }

    pub fn id(&self) -> StoreId {
        self.kept.store
    }

    /// Where this store's history has left others, oldest first. There is no new one while it is open.
    pub fn forks(&self) -> &[Fork] {
        &self.forks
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
        self.commits.submit(Submitted { version, time, graph })
    }

    /// Returns once a submitted commit is durable, or without a sync with relaxed durability. Call it after releasing the
    /// writer lock, so that later commits can share the sync. A commit that fails here may or may not be on disk.
    pub fn wait_for(&self, version: u64) -> Result<()> {
        self.commits.wait_for(version)
    }

    /// Returns once a submitted commit is durable, even with relaxed durability.
    pub fn sync(&self, version: u64) -> Result<()> {
        self.commits.sync(version)
    }

    /// Fails if the store takes no more commits, so that a writer can be turned away before it starts.
    pub fn check_writable(&self) -> Result<()> {
        self.commits.check_writable()
    }

    /// A checkpoint that fails loses nothing, but the log grows until one succeeds. Only the first sink is taken.
    pub fn report_checkpoint_failures(&self, sink: impl Fn(&Error) + Send + Sync + 'static) {
        let _ = self.checkpoint_failures.set(Box::new(sink));
    }

    /// Makes all submitted commits durable and releases the folder. Dropping does the same, but cannot report.
    pub fn close(&self) -> Result<()> {
        // Held throughout, so that a second caller also returns only when the folder is free.
        let mut threads = self.threads.lock();
        let outcome = self.commits.close();
        let mut history = self.history.lock();
        if outcome.is_ok() && !threads.is_empty() && std::mem::take(&mut history.may_have_lost_commits) {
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
fn recover(path: &Path, durability: Durability, retention: Retention) -> Fallible<Recovered> {
    let (mut folder, content) = Folder::open(path)?;
    let mut history = read_history(path)?;
    // Deleting that file is how a loss is accepted.
    history.may_have_lost_commits |= content == Content::Format2 && !path.join(folder::LAST_COMMIT).try_exists()?;
    folder.remove_scratch()?;
    let (checkpoint, tail, ends) = match content {
        Content::Format2 => load(&folder)?,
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
    let kept = Arc::new(Kept::open(path, &checkpoint, retention, history.keeps_commits)?);
    folder.note_version(log.tail.version)?;
    Ok(Recovered { commits: Arc::new(Commits::new(folder, log, durability)), checkpoint, kept, history })
}

fn read_history(path: &Path) -> Fallible<History> {
    unless_damaged(|| History::read(path))
}

/// Forks if the store must, and notes whether a crash could lose commits. If the disk is too full for that, the store
/// takes no commit, and can still be read.
fn resume_history(commits: &Commits, history: &mut History, durability: Durability) {
    let (stored, now) = (history.clone(), SystemTime::now());
    let fork = history.resume(&commits.path, commits.durable_version(), now);
    history.may_have_lost_commits = durability == Durability::Relaxed;
    let resume = || -> Fallible<()> {
        if *history != stored {
            history.write(&commits.path)?;
        }
        let Some(Fork { first_own: version, .. }) = fork else { return Ok(()) };
        let graph = commits.log.lock().tail.graph.clone();
        commits.submit(Submitted { version, time: now, graph })?;
        Ok(commits.sync(version)?)
    };
    if let Err(cause) = resume()
        && (fork.is_some() || history.may_have_lost_commits)
    {
        commits.fail(cause);
    }
}

fn load(folder: &Folder) -> Fallible<(Checkpoint, Tail, Vec<Place>)> {
    unless_damaged(|| {
        let checkpoint = Checkpoint::read(&folder.path)?;
        let (tail, ends) = Tail::replay(&folder.path, &checkpoint, checkpoint.load(&folder.path)?)?;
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

/// `fill` writes the first checkpoint, which is of the commit `version`.
fn create_with(path: &Path, version: u64, fill: impl FnOnce() -> Fallible<()>) -> Result<()> {
    folder::restore(path, version, || catch_panic(fill)).map_err(|cause| cannot_create(path, cause))
}

fn cannot_open(path: &Path, cause: Cause) -> Error {
    storage_error(format!("Cannot open the data folder {}: {cause}", path.display()))
}

fn cannot_create(path: &Path, cause: Cause) -> Error {
    storage_error(format!("Cannot create the data folder {}: {cause}", path.display()))
}

fn storage_error(message: String) -> Error {
    Error::new(Code::Storage, message)
}
