//! Which versions belong to this store's history.
//!
//! A store that has gone back to an earlier commit would give the versions after it to other commits, and a client that
//! holds one could not tell. So such a store *forks*: its next commit changes nothing, and takes as its version the time in
//! microseconds. No history makes a commit each microsecond, so none that the store has left has come as far.
//! A version is thus enough to name a commit, and one that a fork has left out is from another history.
//!
//! A standby makes no commit of its own. It takes the identity and the forks of its primary, and forks when it is promoted.
//!
//! **Invariant.** The file says that commits may be lost before any can be, and lists a fork before the log has it.

use std::fs;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::folder::{self, HISTORY, MARKER, ORIGIN};
use super::{Fallible, StoreId};

/// The versions between these two belong to other histories.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fork {
    /// The last commit that the histories share.
    pub last_shared: u64,
    /// The first of this history alone. It has the same graph.
    pub first_own: u64,
}

/// The forks of an open store, oldest first. Clones share them.
#[derive(Clone, Default)]
pub struct Forks(pub(super) Arc<RwLock<Vec<Fork>>>);

/// Tells the history of one database from all others.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    pub id: StoreId,
    pub forks: Vec<Fork>,
}

/// The identity of the database whose commits a folder was filled with.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Origin {
    pub id: StoreId,
    /// A restored folder keeps the identity only if it is first opened as a standby.
    pub is_settled: bool,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    /// Oldest first.
    pub forks: Vec<Fork>,
    /// Whether clients may know of commits after the last one in the folder.
    pub may_have_lost_commits: bool,
    /// Whether anyone has had a use for earlier commits.
    pub keeps_commits: bool,
    /// The inode and the birth time of the folder's marker. A copy of the folder has others.
    home: Option<(u64, Duration)>,
}

impl Fork {
    pub(super) fn after(last_shared: u64, now: SystemTime) -> Self {
        let micros = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64;
        // With a clock that is behind, chance must keep the histories apart.
        let leap = || (1 << 32) + u64::from(crc32fast::hash(&StoreId::random().0));
        Self { last_shared, first_own: if micros > last_shared + 1 { micros } else { last_shared + leap() } }
    }

    pub fn leaves_out(&self, version: u64) -> bool {
        self.last_shared < version && version < self.first_own
    }
}

impl Forks {
    pub(super) fn new(forks: Vec<Fork>) -> Self {
        Self(Arc::new(RwLock::new(forks)))
    }

    pub fn up_to(&self, version: u64) -> Vec<Fork> {
        self.0.read().iter().filter(|fork| fork.first_own <= version).copied().collect()
    }

    /// Where the store has left the history that has this version, if it is not its own.
    pub fn leaving_out(&self, version: u64) -> Option<Fork> {
        self.0.read().iter().find(|fork| fork.leaves_out(version)).copied()
    }

    /// The version of the commit that follows this one.
    pub fn next_after(&self, version: u64) -> u64 {
        self.0.read().iter().find(|fork| fork.last_shared == version).map_or(version + 1, |fork| fork.first_own)
    }

    /// The last version that is known to have the same graph, since only forks lie between.
    pub fn past(&self, version: u64) -> u64 {
        self.0
            .read()
            .iter()
            .fold(version, |version, fork| if fork.last_shared == version { fork.first_own } else { version })
    }

    /// How many commits lead from one version to a later one.
    pub fn commits_between(&self, from: u64, to: u64) -> u64 {
        let forks = self.0.read();
        let crossed = forks.iter().filter(|fork| from <= fork.last_shared && fork.first_own <= to);
        to.saturating_sub(from) - crossed.map(|fork| fork.first_own - fork.last_shared - 1).sum::<u64>()
    }
}

impl Origin {
    pub fn write(&self, folder: &Path) -> Fallible<()> {
        folder::replace(folder, ORIGIN, self)
    }

    /// For a start. `None` if the store has its own identity.
    pub fn settle(folder: &Path, is_standby: bool) -> Fallible<Option<StoreId>> {
        let origin: Self = match fs::read(folder.join(ORIGIN)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            sealed => folder::unseal(&sealed?, ORIGIN)?,
        };
        match (origin.is_settled, is_standby) {
            (true, _) => {}
            (false, true) => Self { is_settled: true, ..origin }.write(folder)?,
            (false, false) => {
                fs::remove_file(folder.join(ORIGIN))?;
                folder::sync(folder)?;
                return Ok(None);
            }
        }
        Ok(Some(origin.id))
    }
}

impl History {
    /// That of a store which is made from a backup.
    pub fn of_restored(forks: Vec<Fork>) -> Self {
        Self { forks, may_have_lost_commits: true, ..Self::default() }
    }

    /// A folder of an earlier release has no such file.
    pub fn read(folder: &Path) -> Fallible<Self> {
        match fs::read(folder.join(HISTORY)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            sealed => folder::unseal(&sealed?, HISTORY),
        }
    }

    pub fn write(&self, folder: &Path) -> Fallible<()> {
        folder::replace(folder, HISTORY, self)
    }

    /// For the start of a store that has the commits up to `version`. Returns whether it must fork before it commits.
    pub fn resume(&mut self, folder: &Path, version: u64) -> bool {
        let home = home_of(folder);
        let is_copy = std::mem::replace(&mut self.home, home).is_some_and(|known| Some(known) != home);
        let made = self.forks.partition_point(|fork| fork.first_own <= version);
        let has_unmade_fork = self.forks.drain(made..).count() > 0;
        self.may_have_lost_commits || is_copy || has_unmade_fork
    }
}

fn home_of(folder: &Path) -> Option<(u64, Duration)> {
    let marker = fs::metadata(folder.join(MARKER)).ok()?;
    let birth = marker.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    #[cfg(unix)]
    let inode = std::os::unix::fs::MetadataExt::ino(&marker);
    #[cfg(not(unix))]
    let inode = 0;
    Some((inode, birth.unwrap_or_default()))
}
