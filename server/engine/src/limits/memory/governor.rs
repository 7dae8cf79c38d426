//! Measures the memory in use, counts what is promised, and has freed memory given back.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use super::system::measure_process;

/// A process that stays at its limit does not spend its time trimming.
const TRIM_INTERVAL_MICROS: u64 = 50_000;
const IDLE_BEFORE_TRIM: Duration = Duration::from_secs(1);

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

    /// Has the allocator give freed memory back to the system, and returns what is then in use.
    pub(super) fn trim(&self) -> u64 {
        // mimalloc does so before it lets an allocation fail. Its call for the purpose has no safe binding.
        let mut impossible = Vec::<u8>::new();
        let _ = impossible.try_reserve_exact(isize::MAX as usize / 2);
        std::hint::black_box(&mut impossible);
        self.used_bytes(0)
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
