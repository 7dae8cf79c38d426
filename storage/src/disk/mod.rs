//! The durable store. `docs/storage.md` gives the format and the commit protocol; this file is group commit.
//!
//! Submitting a commit only replaces the newest graph. Whoever then waits and finds the disk free becomes the
//! leader: it writes the difference between the last written graph and the newest, which covers every commit
//! in between with one batch and one sync. Commits that arrive meanwhile form the next group.

mod backup;
mod bulk;
mod folder;
mod image;
mod layout;
mod load;
mod records;
#[cfg(test)]
mod tests;
mod tree;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

pub use backup::{Backup, BackupTotals};
pub use bulk::BulkLoader;
use folder::Folder;
use image::Image;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tree::Tree;

use crate::{Code, Error, Graph, Reason, Result};

/// How long a relaxed commit waits for others to share its sync.
const RELAXED_DELAY: Duration = Duration::from_millis(50);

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

pub struct Store {
    shared: Arc<Shared>,
    background: Mutex<Option<JoinHandle<()>>>,
}

struct Shared {
    path: PathBuf,
    durability: Durability,
    state: Mutex<State>,
    /// Wakes the thread that writes relaxed commits.
    changed: Condvar,
    /// Where the members of even and of odd groups wait, so that each is woken once.
    groups: [Condvar; 2],
}

struct State {
    /// Taken by the leader while it writes, and gone once closed.
    disk: Option<Disk>,
    /// The graph of version `submitted`, until a leader takes it.
    unwritten: Option<Graph>,
    submitted: u64,
    durable: u64,
    /// The number of the group that was last given to a leader, and its newest version.
    leading: (usize, u64),
    /// Once set, nothing more is written.
    failure: Option<Error>,
    closed: bool,
}

/// The fields drop in this order: sled lets go before the folder is unlocked.
struct Disk {
    image: Image,
    tree: Tree,
    folder: Folder,
}

impl Store {
    /// Opens a data folder, or creates one where there is nothing or an empty folder.
    /// Every graph submitted later must descend from the one returned.
    pub fn open(path: impl AsRef<Path>, durability: Durability) -> Result<(Store, Graph)> {
        let path = path.as_ref().to_owned();
        let refusal = |cause| cannot_open(&path, cause);
        let disk = catch_panic(|| Disk::open(&path)).map_err(refusal)?;
        let (graph, version) = (disk.image.graph.clone(), disk.image.head.version);
        let state = State {
            disk: Some(disk),
            unwritten: None,
            submitted: version,
            durable: version,
            leading: (0, version),
            failure: None,
            closed: false,
        };
        let (state, (changed, groups)) = (Mutex::new(state), Default::default());
        let shared = Arc::new(Shared { path: path.clone(), durability, state, changed, groups });
        let background = (durability == Durability::Relaxed).then(|| {
            let shared = shared.clone();
            thread::Builder::new().name("relaxed-commits".into()).spawn(move || shared.write_in_background())
        });
        let background = Mutex::new(background.transpose().map_err(|error| refusal(error.into()))?);
        Ok((Store { shared, background }, graph))
    }

    /// As [`open`](Self::open), but never creates a folder or completes its creation.
    pub fn open_existing(path: &Path, durability: Durability) -> Result<(Store, Graph)> {
        folder::check_created(path).map_err(|cause| cannot_open(path, cause))?;
        Self::open(path, durability)
    }

    /// Fails if [`create`](Self::create) would refuse the path.
    pub fn check_vacant(path: &Path) -> Result<()> {
        folder::check_vacant(path).map_err(|cause| cannot_create(path, cause))
    }

    /// Makes a data folder that holds `graph` as commit `version`, where there is nothing or an empty folder.
    /// A failure leaves the path as it was.
    pub fn create(path: &Path, version: u64, graph: Graph) -> Result<()> {
        create_with(path, version, |write| Image::write_first(version, graph, write))
    }

    /// The newest durable version. That of a new folder is 0.
    pub fn version(&self) -> u64 {
        self.shared.state.lock().durable
    }

    /// Queues a commit and returns at once. Call it under the writer lock, with ever greater versions.
    pub fn submit(&self, version: u64, graph: Graph) -> Result<()> {
        let mut state = self.shared.state.lock();
        self.shared.check(&state)?;
        if version <= state.submitted {
            let message = format!("Commit {version} was submitted after commit {}", state.submitted);
            return Err(Error::new(Code::Internal, message));
        }
        state.submitted = version;
        let superseded = state.unwritten.replace(graph);
        drop(state);
        if superseded.is_none() && self.shared.durability == Durability::Relaxed {
            self.shared.changed.notify_all();
        }
        Ok(())
    }

    /// Returns once a submitted commit is durable, or at once with relaxed durability. Call it after releasing the
    /// writer lock, so that later commits can share the sync. A commit that fails here may or may not be on disk.
    pub fn wait_for(&self, version: u64) -> Result<()> {
        let mut state = self.shared.state.lock();
        if version > state.submitted {
            self.shared.check(&state)?;
            return Err(Error::new(Code::Internal, format!("Commit {version} has not been submitted")));
        }
        if self.shared.durability == Durability::Relaxed && state.failure.is_none() {
            return Ok(());
        }
        self.shared.make_durable(&mut state, version)
    }

    /// Returns once a submitted commit is durable, even with relaxed durability.
    pub fn sync(&self, version: u64) -> Result<()> {
        self.shared.make_durable(&mut self.shared.state.lock(), version)
    }

    /// Fails if the store takes no more commits, so that a writer can be turned away before it starts.
    pub fn check_writable(&self) -> Result<()> {
        self.shared.check(&self.shared.state.lock())
    }

    /// Makes all submitted commits durable and releases the folder. Dropping does the same, but cannot report.
    pub fn close(&self) -> Result<()> {
        // Held throughout, so that a second caller also returns only when the folder is free.
        let mut background = self.background.lock();
        self.shared.state.lock().closed = true;
        self.shared.changed.notify_all();
        if let Some(thread) = background.take() {
            let _ = thread.join();
        }
        let mut state = self.shared.state.lock();
        let newest = state.submitted;
        let outcome = self.shared.make_durable(&mut state, newest);
        let disk = state.disk.take();
        drop(state);
        disk.map_or(Ok(()), |disk| catch_panic(|| disk.close())).map_err(|cause| self.shared.write_error(cause))?;
        outcome
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

impl Shared {
    fn check(&self, state: &State) -> Result<()> {
        match &state.failure {
            Some(failure) => Err(failure.clone()),
            None if state.closed => Err(commit_failed(format!("The data folder {} is closed", self.path.display()))),
            None => Ok(()),
        }
    }

    fn make_durable(&self, state: &mut MutexGuard<State>, version: u64) -> Result<()> {
        while state.durable < version {
            if let Some(failure) = &state.failure {
                return Err(failure.clone());
            }
            let Some(mut disk) = state.disk.take() else {
                let group = state.leading.0 + usize::from(version > state.leading.1);
                self.groups[group % 2].wait(state);
                continue;
            };
            let (group, newest) = (state.leading.0 + 1, state.submitted);
            state.leading = (group, newest);
            let graph = state.unwritten.take().expect("with no leader, a version that is not durable is unwritten");
            if let Err(cause) = MutexGuard::unlocked(state, || catch_panic(|| disk.commit(newest, graph))) {
                state.failure = Some(self.write_error(cause));
            }
            // An error past the commit point, while tidying up, fails only the commits to come.
            state.durable = disk.image.head.version;
            state.disk = Some(disk);
            // The next leader goes first, so that the disk works while this group is acknowledged.
            let next = &self.groups[(group + 1) % 2];
            _ = if state.failure.is_some() { next.notify_all() > 0 } else { next.notify_one() };
            self.groups[group % 2].notify_all();
        }
        Ok(())
    }

    fn write_in_background(&self) {
        let mut state = self.state.lock();
        loop {
            self.changed.wait_while(&mut state, |state| state.unwritten.is_none() && !state.closed);
            self.changed.wait_while_for(&mut state, |state| !state.closed, RELAXED_DELAY);
            let newest = state.submitted;
            if state.closed || self.make_durable(&mut state, newest).is_err() {
                return;
            }
        }
    }

    fn write_error(&self, cause: Cause) -> Error {
        let path = self.path.display();
        commit_failed(format!("Cannot write to the data folder {path}: {cause}. No commit is taken until a restart."))
    }
}

impl Disk {
    fn open(path: &Path) -> Fallible<Disk> {
        let mut folder = Folder::open(path, |fresh| {
            let mut tree = Tree::open(fresh)?;
            tree.write(layout::Head::default().batch()?)?;
            tree.close()
        })?;
        let (mut tree, image, leftovers) = catch_panic(|| {
            let tree = Tree::open(&folder.tree_path())?;
            let (image, leftovers) = load::load(&tree)?;
            folder.check_version(image.head.version)?;
            Ok((tree, image, leftovers))
        })
        .map_err(|cause| format!("it is damaged or unreadable: {cause}"))?;
        image::remove(leftovers, image::BATCH_BYTES, &mut |batch| tree.write(batch))?;
        folder.note_version(image.head.version)?;
        Ok(Disk { image, tree, folder })
    }

    fn commit(&mut self, version: u64, graph: Graph) -> Fallible<()> {
        self.image.commit(version, graph, image::BATCH_BYTES, &mut |batch| self.tree.write(batch))?;
        self.folder.note_version(version)
    }

    fn close(self) -> Fallible<()> {
        self.tree.close()
    }
}

/// `fill` writes the commit `version` into an empty tree.
fn create_with(path: &Path, version: u64, fill: impl FnOnce(image::Write) -> Fallible<()>) -> Result<()> {
    let fill_tree = |fresh: &Path| {
        let mut tree = Tree::open(fresh)?;
        fill(&mut |batch| tree.write(batch))?;
        tree.close().map(|()| version)
    };
    folder::restore(path, |fresh| catch_panic(|| fill_tree(fresh))).map_err(|cause| cannot_create(path, cause))
}

fn cannot_open(path: &Path, cause: Cause) -> Error {
    storage_error(format!("Cannot open the data folder {}: {cause}", path.display()))
}

fn cannot_create(path: &Path, cause: Cause) -> Error {
    storage_error(format!("Cannot create the data folder {}: {cause}", path.display()))
}

fn commit_failed(message: String) -> Error {
    storage_error(message).because(Reason::CommitFailed)
}

fn storage_error(message: String) -> Error {
    Error::new(Code::Storage, message)
}

/// sled panics on some I/O errors and on some damage, and a leader that unwound would leave its group waiting.
fn catch_panic<T>(work: impl FnOnce() -> Fallible<T>) -> Fallible<T> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref::<&str>().copied());
        Err(text.unwrap_or("a panic").into())
    });
    outcome.map_err(tree::in_plain_words)
}
