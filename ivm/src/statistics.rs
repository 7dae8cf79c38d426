//! The size and the cost of each operator. Readers see them without taking the writer's lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

#[derive(Debug, Default)]
pub struct OperatorStatistics {
    entries: AtomicU64,
    bytes: AtomicU64,
    rows_out: AtomicU64,
    nanos: AtomicU64,
}

/// What an operator stores.
#[derive(Clone, Copy, Default)]
pub struct Footprint {
    pub entries: usize,
    pub bytes: usize,
}

impl Footprint {
    /// For what holds no rows of its own.
    pub fn of_bytes(bytes: usize) -> Self {
        Self { entries: 0, bytes }
    }
}

impl std::ops::Add for Footprint {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { entries: self.entries + other.entries, bytes: self.bytes + other.bytes }
    }
}

impl OperatorStatistics {
    /// Only the writer calls this, so plain loads and stores are enough.
    pub(crate) fn record(&self, footprint: Footprint, rows_out: usize, elapsed: Duration) {
        self.entries.store(footprint.entries as u64, Relaxed);
        self.bytes.store(footprint.bytes as u64, Relaxed);
        self.rows_out.store(self.rows_out.load(Relaxed) + rows_out as u64, Relaxed);
        self.nanos.store(self.nanos.load(Relaxed) + elapsed.as_nanos() as u64, Relaxed);
    }

    pub fn stored_entries(&self) -> u64 {
        self.entries.load(Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// The row changes that it has passed on, its first filling included.
    pub fn rows_out(&self) -> u64 {
        self.rows_out.load(Relaxed)
    }

    pub fn time(&self) -> Duration {
        Duration::from_nanos(self.nanos.load(Relaxed))
    }
}
