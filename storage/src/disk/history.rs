//! Which versions belong to this store's history.
//!
//! A store that has gone back to an earlier commit would give the versions after it to other commits, and a client that
//! holds one could not tell. So such a store *forks*: its next commit changes nothing, and takes as its version the time in
//! microseconds. No history makes a commit each microsecond, so none that the store has left has come as far.
//! A version is thus enough to name a commit, and one that a fork has left out is from another history.
//!
//! **Invariant.** The file says that commits may be lost before any can be, and lists a fork before the log has it.

use std::fs;
use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::folder::{self, HISTORY, MARKER};
use super::{Fallible, StoreId};

/// The versions between these two belong to other histories.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fork {
    /// The last commit that the histories share.
    pub last_shared: u64,
    /// The first of this history alone. It has the same graph.
    pub first_own: u64,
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
    fn after(last_shared: u64, now: SystemTime) -> Self {
        let micros = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64;
        // With a clock that is behind, chance must keep the histories apart.
        let leap = || (1 << 32) + u64::from(crc32fast::hash(&StoreId::random().0));
        Self { last_shared, first_own: if micros > last_shared + 1 { micros } else { last_shared + leap() } }
    }

    pub fn leaves_out(&self, version: u64) -> bool {
        self.last_shared < version && version < self.first_own
    }
}

impl History {
    /// That of a store which is made from a backup.
    pub fn of_restored() -> Self {
        Self { may_have_lost_commits: true, ..Self::default() }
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

    /// For the start of a store that has the commits up to `version`. Returns the fork that it must make, if any.
    pub fn resume(&mut self, folder: &Path, version: u64, now: SystemTime) -> Option<Fork> {
        let home = home_of(folder);
        let is_copy = std::mem::replace(&mut self.home, home).is_some_and(|known| Some(known) != home);
        let made = self.forks.partition_point(|fork| fork.first_own <= version);
        let has_unmade_fork = self.forks.drain(made..).count() > 0;
        let fork = (self.may_have_lost_commits || is_copy || has_unmade_fork).then(|| Fork::after(version, now));
        self.forks.extend(fork);
        fork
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
