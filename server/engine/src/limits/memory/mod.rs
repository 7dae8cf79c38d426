//! Keeps the process within its memory limit.
//!
//! The measure is the resident size that the kernel reports, with what it has swapped out, so nothing has to count
//! allocations. There are three defences. A [`MemoryGuard`] stops a statement during which the process grows fast.
//! [`MemoryLimit::check_room`] stops what adds up from small steps. A [`Reservation`] comes before a large step that cannot be
//! stopped halfway.
//!
//! The trap is that an allocator keeps freed memory resident, so nothing is refused before it has given that back.
//! Nor is anything refused while a [`Cache`] holds memory.

mod governor;
mod system;
mod values;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{OnceLock, Weak};
use std::thread::{self, ThreadId};

use retegraph_storage::{Code, Error, Result};

pub use governor::{Cache, MemoryGovernor};
pub use system::default_memory_limit;
use system::touched_bytes;
use values::finish_value;

/// Small statements go on even when the graph itself fills the budget.
const TOLERATED_GROWTH_BYTES: u64 = 16 << 20;
const NEGLIGIBLE_BYTES: u64 = 1 << 20;
/// How long a reading of the resident size is reused, and how long where it is far from the limit.
const READING_MICROS: u64 = 1000;
const RELAXED_READING_MICROS: u64 = 20_000;

/// Writes that add data stop at the limit. All else may go on up to here, so that a full server can be read and emptied.
fn ceiling(limit: u64) -> u64 {
    limit.saturating_add(limit / 8)
}

/// A bound on the memory that a governor measures.
#[derive(Clone, Copy)]
pub struct MemoryLimit {
    governor: &'static MemoryGovernor,
    pub bytes: Option<u64>,
    sheds_caches: bool,
}

/// Memory that is promised until this is dropped.
pub struct Reservation {
    limit: MemoryLimit,
    bytes: u64,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.limit.release(self.bytes);
    }
}

impl MemoryLimit {
    pub fn new(governor: &'static MemoryGovernor, bytes: Option<u64>) -> Self {
        Self { governor, bytes, sheds_caches: true }
    }

    /// For the work of filling a cache, which is not worth the loss of others.
    pub fn sparing_caches(self) -> Self {
        Self { sheds_caches: false, ..self }
    }

    pub fn add_cache(self, cache: Weak<dyn Cache>) {
        self.governor.add_cache(cache);
    }

    fn is_short(self, max_age_micros: u64, is_too_much: impl Fn(u64) -> bool) -> bool {
        self.governor.is_short(max_age_micros, &is_too_much)
            && (!self.sheds_caches || self.governor.is_short_without_caches(is_too_much))
    }

    pub fn used_bytes(self) -> u64 {
        self.governor.used_bytes(0)
    }

    fn exceeded(self, advice: &str) -> Error {
        let limit = self.bytes.unwrap_or_default() >> 20;
        let message = format!("The statement needs more memory than the limit of {limit} MiB allows{advice}");
        Error::new(Code::OutOfMemory, message)
    }

    /// Fails while the process is past its limit.
    pub fn check_room(self, advice: &str) -> Result<()> {
        let Some(limit) = self.bytes else { return Ok(()) };
        let max_age = if self.governor.last_reading() > limit / 2 { READING_MICROS } else { RELAXED_READING_MICROS };
        if self.is_short(max_age, |used| used > limit) { Err(self.exceeded(advice)) } else { Ok(()) }
    }

    pub fn reserve(self, bytes: u64, advice: &str) -> Result<Reservation> {
        if self.try_reserve(bytes) { Ok(Reservation { limit: self, bytes }) } else { Err(self.exceeded(advice)) }
    }

    /// Memory that is promised counts twice once it is resident, which errs on the safe side.
    pub fn try_reserve(self, bytes: u64) -> bool {
        self.try_reserve_below(self.bytes, bytes)
    }

    fn try_reserve_below(self, bound: Option<u64>, bytes: u64) -> bool {
        let reserved = self.governor.reserved_bytes.fetch_add(bytes, Relaxed) + bytes;
        let fits = bound.is_none_or(|limit| !self.is_short(READING_MICROS, |used| used + reserved > limit));
        if !fits {
            self.release(bytes);
        }
        fits
    }

    pub fn release(self, bytes: u64) {
        self.governor.reserved_bytes.fetch_sub(bytes, Relaxed);
    }

    /// Gives freed memory back to the system now.
    pub fn trim(self) {
        self.governor.trim();
    }

    /// For work that is never refused, and that would otherwise pile what it has freed on top of a full server.
    pub fn trim_if_near(self) {
        if self.bytes.is_some_and(|limit| self.used_bytes() > limit / 2) {
            self.trim();
        }
    }

    pub fn trim_when_idle(self) {
        self.governor.trim_when_idle();
    }

    /// For the end of a transaction. Far from the limit, the memory that it has freed is better kept for the next.
    pub fn trim_if_grown(self) {
        finish_value();
        let used = self.governor.last_reading();
        let Some(limit) = self.bytes.filter(|limit| used > limit / 4) else { return };
        if used > self.governor.trimmed_bytes.load(Relaxed) + limit / 16 {
            self.governor.trimmed_bytes.store(self.governor.trim(), Relaxed);
        }
        self.trim_when_idle();
    }
}

/// What work that grows must leave free below the limit.
#[derive(Clone, Copy, PartialEq)]
pub enum Headroom {
    /// A table that grows doubles at one stroke.
    AsMuchAgain,
    /// A view that replaces another may take all the room that is left, since the other's then comes free.
    UpToLimit,
    /// A view may have grown to the limit in small steps, and must then fit when it is filled at once.
    None,
}

pub struct MemoryGuard {
    limit: MemoryLimit,
    headroom: Headroom,
    /// Short statements check once or never, and should not pay for a reading.
    checked_before: OnceLock<()>,
    lowest: AtomicU64,
    /// What the statement's thread had touched when the process began to grow.
    touched_before: OnceLock<(ThreadId, Option<u64>)>,
}

impl MemoryGuard {
    pub fn new(limit: MemoryLimit, headroom: Headroom) -> Self {
        let lowest = AtomicU64::new(u64::MAX);
        Self { limit, headroom, checked_before: OnceLock::new(), lowest, touched_before: OnceLock::new() }
    }

    pub fn admit(&self, bytes: u64) -> Result<()> {
        let Some(limit) = self.limit.bytes.filter(|_| bytes > NEGLIGIBLE_BYTES) else { return Ok(()) };
        let is_short = self.limit.is_short(READING_MICROS, |resident| resident + bytes > self.ceiling(limit));
        if is_short { Err(self.limit.exceeded("")) } else { Ok(()) }
    }

    fn ceiling(&self, limit: u64) -> u64 {
        match self.headroom {
            Headroom::AsMuchAgain | Headroom::UpToLimit => ceiling(limit),
            // The batches of a fill come on top of a state that may have reached the limit.
            Headroom::None => limit.saturating_add(limit / 4),
        }
    }

    pub fn check(&self) -> Result<()> {
        finish_value();
        let Some(limit) = self.limit.bytes.filter(|_| self.checked_before.set(()).is_err()) else { return Ok(()) };
        let is_too_much = |resident: u64| {
            let growth = resident.saturating_sub(self.lowest.fetch_min(resident, Relaxed));
            if growth <= NEGLIGIBLE_BYTES {
                return false;
            }
            let before = self.touched_before.get_or_init(|| (thread::current().id(), touched_bytes()));
            let lacks_room = growth > TOLERATED_GROWTH_BYTES
                && match self.headroom {
                    Headroom::AsMuchAgain => resident + growth > limit,
                    Headroom::UpToLimit => resident > limit,
                    Headroom::None => false,
                };
            resident > self.ceiling(limit) || (lacks_room && !is_bystander(*before))
        };
        if self.limit.is_short(READING_MICROS, is_too_much) { Err(self.limit.exceeded("")) } else { Ok(()) }
    }
}

impl Drop for MemoryGuard {
    fn drop(&mut self) {
        finish_value();
    }
}

/// Whether the growth is that of other statements.
fn is_bystander((thread, before): (ThreadId, Option<u64>)) -> bool {
    thread == thread::current().id()
        && touched_bytes().zip(before).is_some_and(|(now, before)| now - before < NEGLIGIBLE_BYTES)
}
