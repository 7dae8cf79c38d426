//! Stops a statement before it makes the process run out of memory.
//!
//! The measure is the resident size that the kernel reports, so nothing has to count allocations. Only a statement
//! during which the process has grown is stopped: small ones go on even when the graph itself fills the budget.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, OnceLock};
use std::time::Instant;

use retegraph_storage::{Code, Error, Result, Value};

const TOLERATED_GROWTH_BYTES: u64 = 16 << 20;
/// A reading of the resident size is reused for this long.
const READING_MICROS: u64 = 1000;

/// The number after `field` in a file of the kernel, in kibibytes.
fn kernel_bytes(path: &str, field: &str) -> Option<u64> {
    let text = std::fs::read_to_string(path).ok()?;
    text.split_once(field)?.1.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

/// Three quarters of the machine's or the container's memory, where the system tells.
pub fn default_limit() -> Option<u64> {
    static LIMIT: LazyLock<Option<u64>> = LazyLock::new(|| {
        let containers = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];
        let caps = containers.iter().filter_map(|path| std::fs::read_to_string(path).ok()?.trim().parse::<u64>().ok());
        caps.chain(kernel_bytes("/proc/meminfo", "MemTotal:")).min().map(|bytes| bytes / 4 * 3)
    });
    *LIMIT
}

/// The limit is one on the process, so the database that was opened last sets it.
pub fn limit_single_values(limit: Option<u64>) {
    Value::limit_allocations(limit.and_then(|limit| usize::try_from(limit / 4).ok()).unwrap_or(usize::MAX));
}

fn resident_bytes() -> u64 {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    static VALID_UNTIL: AtomicU64 = AtomicU64::new(0);
    static BYTES: AtomicU64 = AtomicU64::new(0);
    let now = EPOCH.elapsed().as_micros() as u64;
    if now >= VALID_UNTIL.load(Relaxed) {
        BYTES.store(kernel_bytes("/proc/self/status", "VmRSS:").unwrap_or(0), Relaxed);
        VALID_UNTIL.store(now + READING_MICROS, Relaxed);
    }
    BYTES.load(Relaxed)
}

pub struct MemoryGuard {
    limit: Option<u64>,
    /// Short statements check once or never, and should not pay for a reading.
    checked_before: OnceLock<()>,
    lowest: AtomicU64,
}

impl MemoryGuard {
    pub fn new(limit: Option<u64>) -> Self {
        Self { limit, checked_before: OnceLock::new(), lowest: AtomicU64::new(u64::MAX) }
    }

    pub fn check(&self) -> Result<()> {
        let Some(limit) = self.limit.filter(|_| self.checked_before.set(()).is_err()) else { return Ok(()) };
        let resident = resident_bytes();
        let growth = resident.saturating_sub(self.lowest.fetch_min(resident, Relaxed));
        // A table that grows doubles at one stroke, so there must be room for as much again.
        if growth > TOLERATED_GROWTH_BYTES && resident + growth > limit {
            let message = format!("The statement needs more memory than the limit of {} MiB allows", limit >> 20);
            return Err(Error::new(Code::OutOfMemory, message));
        }
        Ok(())
    }
}
