//! Measures the memory in use, counts what is promised, has freed memory given back, and has caches given up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, Weak};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::system::measure_process;

/// A process that stays at its limit does not spend its time trimming.
const TRIM_INTERVAL_MICROS: u64 = 50_000;
const MAX_SHEDS: usize = 3;
const IDLE_BEFORE_TRIM: Duration = Duration::from_secs(1);

/// Memory that only makes statements faster.
pub trait Cache: Send + Sync {
    /// Frees some or all of it, what is least missed first. Returns false if there was none left.
    fn shed(&self) -> bool;
}

/// Memory belongs to the process, so its databases and their clients share one of these.
#[derive(Debug)]
pub struct MemoryGovernor {
    measure: fn() -> u64,
    last_reading: AtomicU64,
    pub(super) reserved_bytes: AtomicU64,
    /// The least reading since the end of a transaction was last followed by a trim.
    pub(super) trimmed_bytes: AtomicU64,
    readings: Pace,
    trims: Pace,
    idle_trim_requests: AtomicU64,
    /// Held while they are shed, so that no other thread is refused just before there is room.
    caches: Mutex<Vec<Weak<dyn Cache>>>,
}

/// Lets something happen only so often.
#[derive(Debug)]
struct Pace(AtomicU64);

impl Pace {
    fn is_due(&self, interval_micros: u64) -> bool {
        static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
        let now = EPOCH.elapsed().as_micros() as u64 + 1;
        let last = self.0.load(Relaxed);
        let is_due = last == 0 || now >= last + interval_micros;
        if is_due {
            self.0.store(now, Relaxed);
        }
        is_due
    }
}

impl MemoryGovernor {
    /// The default, which measures the process's resident size.
    pub fn of_process() -> &'static Self {
        static OF_PROCESS: MemoryGovernor = MemoryGovernor::new(measure_process);
        &OF_PROCESS
    }

    /// One with another measure of the bytes in use, such as the count of the program's own allocator.
    pub const fn new(measure: fn() -> u64) -> Self {
        Self {
            measure,
            last_reading: AtomicU64::new(0),
            reserved_bytes: AtomicU64::new(0),
            trimmed_bytes: AtomicU64::new(0),
            readings: Pace(AtomicU64::new(0)),
            trims: Pace(AtomicU64::new(0)),
            idle_trim_requests: AtomicU64::new(0),
            caches: Mutex::new(Vec::new()),
        }
    }

    pub(super) fn last_reading(&self) -> u64 {
        self.last_reading.load(Relaxed)
    }

    pub(super) fn used_bytes(&self, max_age_micros: u64) -> u64 {
        if self.readings.is_due(max_age_micros) {
            let used = (self.measure)();
            self.last_reading.store(used, Relaxed);
            self.trimmed_bytes.fetch_min(used, Relaxed);
        }
        self.last_reading()
    }

    /// Whether `is_too_much` holds of the memory in use even without what has been freed.
    pub(super) fn is_short(&self, max_age_micros: u64, is_too_much: impl Fn(u64) -> bool) -> bool {
        if !is_too_much(self.used_bytes(max_age_micros)) {
            return false;
        }
        !self.trims.is_due(TRIM_INTERVAL_MICROS) || is_too_much(self.trim())
    }

    pub(super) fn add_cache(&self, cache: Weak<dyn Cache>) {
        let mut caches = self.caches.lock();
        caches.retain(|cache| cache.strong_count() > 0);
        caches.push(cache);
    }

    /// Sheds caches for as long as `is_too_much` holds. Returns whether it still does.
    pub(super) fn is_short_without_caches(&self, is_too_much: impl Fn(u64) -> bool) -> bool {
        let caches = self.caches.lock();
        if !is_too_much(self.last_reading()) {
            return false;
        }
        for cache in caches.iter().filter_map(Weak::upgrade) {
            // Other threads may refill it, so this must not go on until it is empty.
            for _ in (0..MAX_SHEDS).take_while(|_| cache.shed()) {
                if !is_too_much(self.trim()) {
                    return false;
                }
            }
        }
        true
    }

    /// Has the allocator give freed memory back to the system, and returns what is then in use.
    pub(super) fn trim(&self) -> u64 {
        // mimalloc does so before it lets an allocation fail. Its call for the purpose has no safe binding.
        let mut impossible = Vec::<u8>::new();
        let _ = impossible.try_reserve_exact(isize::MAX as usize / 2);
        std::hint::black_box(&mut impossible);
        self.used_bytes(0)
    }

    /// For long work that must keep its peak low. By itself the allocator holds freed memory for up to a second.
    pub(crate) fn trim_now_and_then(&self) {
        if self.trims.is_due(TRIM_INTERVAL_MICROS) {
            self.trim();
        }
    }

    /// Some memory is freed only after its transaction's end, and an allocator that nobody calls gives nothing back.
    pub(super) fn trim_when_idle(&'static self) {
        if self.idle_trim_requests.fetch_add(1, Relaxed) > 0 {
            return;
        }
        let wait_and_trim = || {
            let mut seen = 0;
            while let Err(requests) = self.idle_trim_requests.compare_exchange(seen, 0, Relaxed, Relaxed) {
                seen = requests;
                thread::sleep(IDLE_BEFORE_TRIM);
            }
            self.trim();
        };
        if thread::Builder::new().name("idle-trim".into()).spawn(wait_and_trim).is_err() {
            self.idle_trim_requests.store(0, Relaxed);
        }
    }
}
