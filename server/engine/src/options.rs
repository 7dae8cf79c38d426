//! The settings of a database.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use retegraph_storage::{Durability, Retention, StoreSettings, Text};

use crate::limits::{MemoryGovernor, MemoryLimit, default_memory_limit};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    pub durability: Durability,
    /// A statement that runs longer fails.
    pub query_timeout: Option<Duration>,
    /// A statement that makes the process grow past this many bytes fails.
    /// The default is three quarters of what the machine or the container has.
    pub max_memory: Option<u64>,
    /// Which write transactions overlap.
    pub writers: Writers,
    /// How long a writer waits for another before it fails with a retryable error.
    pub lock_timeout: Duration,
    /// How long a transaction that has written may idle while another waits for it, before it is rolled back.
    pub idle_writer_timeout: Duration,
    /// The only folder that `LOAD CSV` reads. Without one it reads nothing.
    pub import_dir: Option<PathBuf>,
    /// The bytes of recent changes that are kept in memory for change feeds to resume from. At most an eighth of `max_memory`.
    pub feed_history: u64,
    /// The bytes on disk for earlier commits, from which feeds resume too. None is kept until a feed has been read.
    pub keep_commits: u64,
    /// How long those commits are kept at most.
    pub keep_commits_for: Duration,
    /// The folder that gets a copy of every commit, for a restore to any point in time.
    pub archive_log: Option<PathBuf>,
    /// A commit is acknowledged, and seen by readers, only once a standby has it on disk. It waits for `lock_timeout`.
    pub require_standby: bool,
    /// The address of the primary, for a standby.
    pub(crate) primary: Option<Text>,
    /// The bytes for views that the database makes by itself, for the reads that would gain. Without them it makes none.
    pub auto_views: Option<u64>,
    /// Without them there are no cluster views. They need not be up when the database is opened.
    pub workers: Option<Workers>,
    /// The time that Cypher's functions, the views and the commits see. Timeouts do not use it.
    pub clock: fn() -> SystemTime,
    /// What measures memory against `max_memory`. The databases of a process should share one.
    pub memory_governor: &'static MemoryGovernor,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            durability: Durability::Full,
            query_timeout: None,
            max_memory: default_memory_limit(),
            writers: Writers::Safe,
            lock_timeout: Duration::from_secs(120),
            idle_writer_timeout: Duration::from_secs(10),
            import_dir: None,
            feed_history: 64 << 20,
            keep_commits: Retention::default().bytes,
            keep_commits_for: Retention::default().time,
            archive_log: None,
            require_standby: false,
            primary: None,
            auto_views: None,
            workers: None,
            clock: SystemTime::now,
            memory_governor: MemoryGovernor::of_process(),
        }
    }
}

impl Options {
    pub(crate) fn store_settings(&self) -> StoreSettings {
        let memory = self.memory_limit();
        StoreSettings {
            durability: self.durability,
            retention: Retention { bytes: self.keep_commits, time: self.keep_commits_for },
            archive: self.archive_log.clone(),
            is_standby: self.primary.is_some(),
            after_part: Some(Arc::new(move || memory.trim_if_near())),
        }
    }

    pub(crate) fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::new(self.memory_governor, self.max_memory)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Writers {
    /// Explicit transactions that nobody would retry take turns with each other, and win their conflicts with the rest.
    Safe,
    /// All overlap, so any explicit transaction may fail with a retryable error.
    All,
}

/// The worker processes that run the views with `OPTIONS {engine: 'cluster'}`.
#[derive(Clone)]
#[non_exhaustive]
pub struct Workers {
    /// Each is `HOST:PORT`, by which the other workers can reach it too.
    pub addresses: Vec<String>,
    pub secret: String,
    /// A worker that is silent for this long counts as lost. It bounds how long one can stall a write.
    pub timeout: Duration,
}

impl Workers {
    pub fn new(addresses: Vec<String>, secret: impl Into<String>) -> Self {
        Self { addresses, secret: secret.into(), timeout: Duration::from_secs(3) }
    }
}

impl std::fmt::Debug for Workers {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Workers").field("addresses", &self.addresses).finish_non_exhaustive()
    }
}
