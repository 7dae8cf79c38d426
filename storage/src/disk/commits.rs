//! Group commit.
//!
//! Submitting a commit only queues its graph. Whoever then waits for it, and finds no sync under way, becomes the leader:
//! it appends all queued commits to the log, and syncs once. Commits that arrive meanwhile form the next group.
//!
//! There is one leader at a time, also because the system reports a failed sync to only one of two callers.
//! Of the two locks here, that of the log is taken first.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::folder::Folder;
use super::log::{Log, Submitted};
use super::tree::catch_panic;
use super::{Cause, Durability, Fallible, storage_error};
use crate::{Code, Error, Reason, Result};

/// How long a relaxed commit waits for others to share its sync.
const RELAXED_DELAY: Duration = Duration::from_millis(50);

const LONG_QUEUE: usize = 32;

pub struct Commits {
    pub path: PathBuf,
    durability: Durability,
    pub log: Mutex<Log>,
    state: Mutex<State>,
    /// Wakes the thread that syncs relaxed commits.
    unsynced: Condvar,
    /// Wakes the thread that makes checkpoints.
    grown: Condvar,
    /// Wakes those who follow the log.
    synced: Condvar,
    /// Where the members of even and of odd groups wait, so that each is woken once.
    groups: [Condvar; 2],
}

struct State {
    /// Taken by the leader while it syncs, and gone once released.
    folder: Option<Folder>,
    queue: Vec<Submitted>,
    submitted: u64,
    durable: u64,
    /// The number of the group that was last given to a leader, and a version that it reaches.
    leading: (usize, u64),
    may_need_checkpoint: bool,
    syncs: Syncs,
    /// Once set, nothing more is written.
    failure: Option<Error>,
    is_closed: bool,
}

/// Those of the log since the start.
#[derive(Clone, Copy, Default)]
pub struct Syncs {
    pub count: u64,
    pub time: Duration,
}

impl Commits {
    pub fn new(folder: Folder, log: Log, durability: Durability) -> Self {
        let (path, version) = (folder.path.clone(), log.tail.version);
        let state = State {
            folder: Some(folder),
            queue: Vec::new(),
            submitted: version,
            durable: version,
            leading: (0, version),
            may_need_checkpoint: log.may_need_checkpoint(),
            syncs: Syncs::default(),
            failure: None,
            is_closed: false,
        };
        let (unsynced, grown, synced, groups) = Default::default();
        Self { path, durability, log: Mutex::new(log), state: Mutex::new(state), unsynced, grown, synced, groups }
    }

    pub fn durable_version(&self) -> u64 {
        self.state.lock().durable
    }

    pub fn syncs(&self) -> Syncs {
        self.state.lock().syncs
    }

    /// Waits up to `patience` for a commit after `version` to be durable. Returns the newest that is.
    pub fn wait_for_later(&self, version: u64, patience: Duration) -> u64 {
        let mut state = self.state.lock();
        self.synced.wait_while_for(&mut state, |state| state.durable <= version && !state.is_closed, patience);
        state.durable
    }

    /// Whether no further commit can become durable.
    pub fn has_ended(&self) -> bool {
        let state = self.state.lock();
        state.failure.is_some() || (state.is_closed && state.durable == state.submitted)
    }

    /// It returns early if the store is closed.
    pub fn rest_until(&self, end: Instant) {
        self.grown.wait_while_until(&mut self.state.lock(), |state| !state.is_closed, end);
    }

    pub fn check_writable(&self) -> Result<()> {
        self.check(&self.state.lock())
    }

    fn check(&self, state: &State) -> Result<()> {
        match &state.failure {
            Some(failure) => Err(failure.clone()),
            None if state.is_closed => Err(commit_failed(format!("The data folder {} is closed", self.path.display()))),
            None => Ok(()),
        }
    }

    pub fn submit(&self, commit: Submitted) -> Result<()> {
        let mut state = self.state.lock();
        self.check(&state)?;
        if commit.version <= state.submitted {
            let message = format!("Commit {} was submitted after commit {}", commit.version, state.submitted);
            return Err(Error::new(Code::Internal, message));
        }
        if self.durability == Durability::Relaxed && state.submitted == state.durable {
            self.unsynced.notify_all();
        }
        state.submitted = commit.version;
        state.queue.push(commit);
        Ok(())
    }

    pub fn wait_for(&self, version: u64) -> Result<()> {
        let mut state = self.state.lock();
        if version > state.submitted {
            self.check(&state)?;
            return Err(Error::new(Code::Internal, format!("Commit {version} has not been submitted")));
        }
        if self.durability == Durability::Full || state.failure.is_some() {
            return self.make_durable(&mut state, version);
        }
        // Writers encode the queue, so that old snapshots cannot pile up. They wait for each other only if it is long.
        let must_encode = state.queue.len() >= LONG_QUEUE || (!state.queue.is_empty() && !self.log.is_locked());
        drop(state);
        if must_encode { self.with_log(|_| Ok(())) } else { Ok(()) }
    }

    pub fn sync(&self, version: u64) -> Result<()> {
        self.make_durable(&mut self.state.lock(), version)
    }

    fn make_durable(&self, state: &mut MutexGuard<State>, version: u64) -> Result<()> {
        while state.durable < version {
            if state.folder.is_some() || state.failure.is_some() {
                self.lead(state, |_| Ok(()))?;
            } else {
                let group = state.leading.0 + usize::from(version > state.leading.1);
                self.groups[group % 2].wait(state);
            }
        }
        Ok(())
    }

    /// Appends the queued commits, and then runs `work`. An error fails the store.
    fn with_log<T>(&self, work: impl FnOnce(&mut Log) -> Fallible<T>) -> Result<T> {
        let mut log = self.log.lock();
        let queue = {
            let mut state = self.state.lock();
            state.failure.clone().map_or(Ok(()), Err)?;
            std::mem::take(&mut state.queue)
        };
        let start = log.end();
        let outcome = catch_panic(|| {
            queue.into_iter().try_for_each(|commit| log.append(commit))?;
            work(&mut log)
        });
        if outcome.is_err() && self.durability == Durability::Full {
            // The whole group is told that it has failed, so its first commits should not come back at the next start.
            let _ = log.cut_off(start);
        }
        outcome.map_err(|cause| self.fail(cause))
    }

    pub fn fail(&self, cause: Cause) -> Error {
        let path = self.path.display();
        let message = format!("Cannot write to the data folder {path}: {cause}. No commit is taken until a restart.");
        self.state.lock().failure.get_or_insert(commit_failed(message)).clone()
    }

    /// Makes all submitted commits durable. `work` runs between the flush and the sync. There must be no other leader.
    fn lead<T>(&self, state: &mut MutexGuard<State>, work: impl FnOnce(&mut Log) -> Fallible<T>) -> Result<T> {
        state.failure.clone().map_or(Ok(()), Err)?;
        let mut folder = state.folder.take().expect("there is no other leader");
        let group = state.leading.0 + 1;
        state.leading = (group, state.submitted);
        let outcome = MutexGuard::unlocked(state, || {
            let (file, version, result, has_grown) =
                self.with_log(|log| Ok((log.flush()?, log.tail.version, work(log)?, log.may_need_checkpoint())))?;
            let started = Instant::now();
            file.sync_data().map_err(|error| self.fail(error.into()))?;
            let took = started.elapsed();
            // The note only helps to find damage, so a disk without room for it fails no commit.
            let _ = folder.note_version(version);
            Ok((version, has_grown, took, result))
        });
        state.folder = Some(folder);
        let next = &self.groups[(group + 1) % 2];
        let (version, has_grown, took, result) = outcome.inspect_err(|_| {
            next.notify_all();
            self.groups[group % 2].notify_all();
        })?;
        state.durable = version;
        state.syncs = Syncs { count: state.syncs.count + 1, time: state.syncs.time + took };
        self.synced.notify_all();
        if !std::mem::replace(&mut state.may_need_checkpoint, has_grown) && has_grown {
            self.grown.notify_all();
        }
        // The next leader goes first, so that the disk works while this group is acknowledged. But this sync may have
        // covered some who wait for the next, and the one that is woken may be among them.
        _ = if version > state.leading.1 || state.failure.is_some() {
            next.notify_all() > 0
        } else {
            next.notify_one()
        };
        self.groups[group % 2].notify_all();
        Ok(result)
    }

    /// Runs `work` on a log that is flushed, and syncs the file that it then had before any later commit is durable.
    pub fn between_groups<T>(&self, work: impl FnOnce(&mut Log) -> Fallible<T>) -> Result<T> {
        let mut state = self.state.lock();
        while state.folder.is_none() {
            let next_group = state.leading.0 + 1;
            self.groups[next_group % 2].wait(&mut state);
        }
        self.lead(&mut state, work)
    }

    /// Waits for `pause`, and then up to `patience` until a checkpoint may be due. Returns false if the store has been
    /// closed meanwhile.
    pub fn wait_for_growth(&self, pause: Duration, patience: Duration) -> bool {
        let mut state = self.state.lock();
        self.grown.wait_while_for(&mut state, |state| !state.is_closed, pause);
        self.grown.wait_while_for(&mut state, |state| !state.may_need_checkpoint && !state.is_closed, patience);
        state.may_need_checkpoint = false;
        !state.is_closed
    }

    /// Waits for `pause`, unless the next checkpoint may be due already or the store is closed.
    pub fn wait_unless_grown(&self, pause: Duration) {
        self.grown.wait_while_for(
            &mut self.state.lock(),
            |state| !state.may_need_checkpoint && !state.is_closed,
            pause,
        );
    }

    pub fn sync_in_background(&self) {
        let mut state = self.state.lock();
        loop {
            self.unsynced.wait_while(&mut state, |state| state.submitted == state.durable && !state.is_closed);
            self.unsynced.wait_while_for(&mut state, |state| !state.is_closed, RELAXED_DELAY);
            let newest = state.submitted;
            if state.is_closed || self.make_durable(&mut state, newest).is_err() {
                return;
            }
        }
    }

    /// Takes no more commits, makes those that it has durable, and tells the background threads to end.
    pub fn close(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.is_closed = true;
        let newest = state.submitted;
        let outcome = self.make_durable(&mut state, newest);
        self.unsynced.notify_all();
        self.grown.notify_all();
        self.synced.notify_all();
        outcome
    }

    /// For when it is closed, and its threads have ended.
    pub fn release_folder(&self) {
        self.state.lock().folder = None;
    }
}

fn commit_failed(message: String) -> Error {
    storage_error(message).because(Reason::CommitFailed)
}
