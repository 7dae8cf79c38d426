//! Keeps the process within its memory limit.
//!
//! The measure is the resident size that the kernel reports, with what it has swapped out, so nothing has to count
//! allocations. There are three defences. A [`MemoryGuard`] stops a statement during which the process grows fast.
//! [`check_room`] stops what adds up from small steps. A [`Reservation`] comes before a large step that cannot be
//! stopped halfway.
//!
//! The trap is that an allocator keeps freed memory resident, so nothing is refused before it has given that back.

use std::cell::Cell;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, OnceLock};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use retegraph_storage::{Code, Error, Result, Value};

/// Small statements go on even when the graph itself fills the budget.
const TOLERATED_GROWTH_BYTES: u64 = 16 << 20;
const NEGLIGIBLE_BYTES: u64 = 1 << 20;
/// How long a reading of the resident size is reused, and how long where it is far from the limit.
const READING_MICROS: u64 = 1000;
const RELAXED_READING_MICROS: u64 = 20_000;
/// A process that stays at its limit does not spend its time trimming.
const TRIM_INTERVAL_MICROS: u64 = 50_000;
const IDLE_BEFORE_TRIM: Duration = Duration::from_secs(1);

static PROCESS_LIMIT: AtomicU64 = AtomicU64::new(u64::MAX);
static RESIDENT_BYTES: AtomicU64 = AtomicU64::new(0);
static RESERVED_BYTES: AtomicU64 = AtomicU64::new(0);
/// The least resident size since the end of a transaction was last followed by a trim.
static TRIMMED_BYTES: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// Held until the statement's next check, which follows each large value.
    static VALUE_IN_THE_MAKING: Cell<Option<Reservation>> = const { Cell::new(None) };
    static IS_UNGUARDED: Cell<bool> = const { Cell::new(false) };
}

/// The number after `field` in the text of a file of the kernel, where it is in kibibytes.
fn field_bytes(text: &str, field: &str) -> Option<u64> {
    text.split_once(field)?.1.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

/// A page that is swapped out is still in use. Without it, a statement could grow until the swap is full.
fn used_bytes(process_status: &str) -> u64 {
    ["VmRSS:", "VmSwap:"].into_iter().filter_map(|field| field_bytes(process_status, field)).sum()
}

/// The least cap on the groups in `membership` and on those above them, in either version of cgroups.
/// Past `memory.high` the kernel ends nothing, but it slows the group almost to a halt.
fn cgroup_cap(root: &Path, membership: &str) -> Option<u64> {
    let mut files = Vec::new();
    for line in membership.lines() {
        let (top, group, names) = match line.split_once(':').and_then(|(_, rest)| rest.split_once(":/")) {
            Some(("", group)) => (root.to_owned(), group, &["memory.max", "memory.high"][..]),
            Some(("memory", group)) => (root.join("memory"), group, &["memory.limit_in_bytes"][..]),
            _ => continue,
        };
        for folder in Path::new(group).ancestors() {
            files.extend(names.iter().map(|name| top.join(folder).join(name)));
        }
    }
    files.into_iter().filter_map(|file| std::fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

/// Three quarters of the machine's, the container's or the service's memory, where the system tells.
pub fn default_limit() -> Option<u64> {
    static LIMIT: LazyLock<Option<u64>> = LazyLock::new(|| {
        let membership = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let machine = std::fs::read_to_string("/proc/meminfo").unwrap_or_default();
        let caps = [cgroup_cap(Path::new("/sys/fs/cgroup"), &membership), field_bytes(&machine, "MemTotal:")];
        caps.into_iter().flatten().min().map(|bytes| bytes / 4 * 3)
    });
    *LIMIT
}

/// The limit is one on the process, so the database that was opened last sets it.
pub fn limit_single_values(limit: Option<u64>) {
    PROCESS_LIMIT.store(limit.unwrap_or(u64::MAX), Relaxed);
    Value::guard_allocations(admit_value);
}

/// Many statements can each make a large value at the same moment, before any shows in the resident size.
fn admit_value(bytes: usize) -> Result<()> {
    if IS_UNGUARDED.get() {
        return Ok(());
    }
    let (limit, bytes) = (PROCESS_LIMIT.load(Relaxed), bytes as u64);
    if bytes > limit / 4 {
        return Err(out_of_memory(limit, &format!(": a value of {} MiB", bytes >> 20)));
    }
    // A list that is being built asks again for each item.
    let held = VALUE_IN_THE_MAKING.take().filter(|held| held.0 >= bytes);
    // A value is built in a buffer and then copied.
    let held = held.map_or_else(|| Reservation::new(Some(limit), 2 * bytes, ""), Ok)?;
    VALUE_IN_THE_MAKING.set(Some(held));
    Ok(())
}

/// Admits every value that this thread makes during `work`.
pub fn without_value_guard<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_UNGUARDED.set(self.0);
        }
    }
    let _restore = Restore(IS_UNGUARDED.replace(true));
    work()
}

fn finish_value() {
    let _ = VALUE_IN_THE_MAKING.try_with(Cell::take);
}

/// Lets something happen only so often.
struct Pace(AtomicU64);

impl Pace {
    fn is_due(&self, interval_micros: u64) -> bool {
        static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
        let (now, last) = (EPOCH.elapsed().as_micros() as u64 + 1, self.0.load(Relaxed));
        let is_due = last == 0 || now >= last + interval_micros;
        if is_due {
            self.0.store(now, Relaxed);
        }
        is_due
    }
}

pub fn resident_bytes(max_age_micros: u64) -> u64 {
    static READINGS: Pace = Pace(AtomicU64::new(0));
    if READINGS.is_due(max_age_micros) {
        let resident = used_bytes(&std::fs::read_to_string("/proc/self/status").unwrap_or_default());
        RESIDENT_BYTES.store(resident, Relaxed);
        TRIMMED_BYTES.fetch_min(resident, Relaxed);
    }
    RESIDENT_BYTES.load(Relaxed)
}

/// The memory that this thread has made resident in its life, whether or not it still is.
#[cfg(target_os = "linux")]
fn touched_bytes() -> Option<u64> {
    use nix::unistd::{SysconfVar, sysconf};
    let page_bytes = u64::try_from(sysconf(SysconfVar::PAGE_SIZE).ok()??).ok()?;
    let stat = std::fs::read_to_string("/proc/thread-self/stat").ok()?;
    let minor_faults: u64 = stat.rsplit_once(')')?.1.split_whitespace().nth(7)?.parse().ok()?;
    Some(minor_faults * page_bytes)
}

#[cfg(not(target_os = "linux"))]
fn touched_bytes() -> Option<u64> {
    None
}

/// Has the allocator give freed memory back to the system, and returns the resident size.
pub fn trim() -> u64 {
    // mimalloc does so before it lets an allocation fail. Its call for the purpose has no safe binding.
    let mut impossible = Vec::<u8>::new();
    let _ = impossible.try_reserve_exact(isize::MAX as usize / 2);
    std::hint::black_box(&mut impossible);
    resident_bytes(0)
}

/// Call it when a transaction has freed its memory. Far from the limit, that is better kept for the next.
pub fn trim_if_grown(limit: Option<u64>) {
    finish_value();
    let resident = RESIDENT_BYTES.load(Relaxed);
    let Some(limit) = limit.filter(|limit| resident > limit / 4) else { return };
    if resident > TRIMMED_BYTES.load(Relaxed) + limit / 16 {
        TRIMMED_BYTES.store(trim(), Relaxed);
    }
    trim_when_idle();
}

/// Some memory is freed only after its transaction's end, and an allocator that nobody calls gives nothing back.
pub fn trim_when_idle() {
    static CALLS: AtomicU64 = AtomicU64::new(0);
    if CALLS.fetch_add(1, Relaxed) > 0 {
        return;
    }
    let wait_and_trim = || {
        let mut seen = 0;
        while let Err(calls) = CALLS.compare_exchange(seen, 0, Relaxed, Relaxed) {
            seen = calls;
            thread::sleep(IDLE_BEFORE_TRIM);
        }
        trim();
    };
    if thread::Builder::new().name("idle-trim".into()).spawn(wait_and_trim).is_err() {
        CALLS.store(0, Relaxed);
    }
}

/// Whether `is_too_much` holds of the resident size even without what has been freed.
fn is_short(max_age_micros: u64, is_too_much: impl Fn(u64) -> bool) -> bool {
    static TRIMS: Pace = Pace(AtomicU64::new(0));
    is_too_much(resident_bytes(max_age_micros)) && (!TRIMS.is_due(TRIM_INTERVAL_MICROS) || is_too_much(trim()))
}

fn out_of_memory(limit: u64, advice: &str) -> Error {
    let message = format!("The statement needs more memory than the limit of {} MiB allows{advice}", limit >> 20);
    Error::new(Code::OutOfMemory, message)
}

/// Fails while the process is past its limit.
pub fn check_room(limit: Option<u64>, advice: &str) -> Result<()> {
    let Some(limit) = limit else { return Ok(()) };
    let max_age = if RESIDENT_BYTES.load(Relaxed) > limit / 2 { READING_MICROS } else { RELAXED_READING_MICROS };
    if is_short(max_age, |resident| resident > limit) { Err(out_of_memory(limit, advice)) } else { Ok(()) }
}

/// Memory that is promised counts twice once it is resident, which errs on the safe side.
pub fn reserve(limit: Option<u64>, bytes: u64) -> bool {
    let reserved = RESERVED_BYTES.fetch_add(bytes, Relaxed) + bytes;
    let fits = limit.is_none_or(|limit| !is_short(READING_MICROS, |resident| resident + reserved > limit));
    if !fits {
        release(bytes);
    }
    fits
}

pub fn release(bytes: u64) {
    RESERVED_BYTES.fetch_sub(bytes, Relaxed);
}

pub struct Reservation(u64);

impl Reservation {
    pub fn new(limit: Option<u64>, bytes: u64, advice: &str) -> Result<Self> {
        if reserve(limit, bytes) { Ok(Self(bytes)) } else { Err(out_of_memory(limit.unwrap_or_default(), advice)) }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        release(self.0);
    }
}

pub struct MemoryGuard {
    limit: Option<u64>,
    /// Short statements check once or never, and should not pay for a reading.
    checked_before: OnceLock<()>,
    lowest: AtomicU64,
    /// What the statement's thread had touched when the process began to grow.
    touched_before: OnceLock<(ThreadId, Option<u64>)>,
}

impl MemoryGuard {
    pub fn new(limit: Option<u64>) -> Self {
        let lowest = AtomicU64::new(u64::MAX);
        Self { limit, checked_before: OnceLock::new(), lowest, touched_before: OnceLock::new() }
    }

    pub fn check(&self) -> Result<()> {
        finish_value();
        let Some(limit) = self.limit.filter(|_| self.checked_before.set(()).is_err()) else { return Ok(()) };
        let is_too_much = |resident: u64| {
            let growth = resident.saturating_sub(self.lowest.fetch_min(resident, Relaxed));
            if growth <= NEGLIGIBLE_BYTES {
                return false;
            }
            let before = self.touched_before.get_or_init(|| (thread::current().id(), touched_bytes()));
            // A table that grows doubles at one stroke, so there must be room for as much again.
            let lacks_room = growth > TOLERATED_GROWTH_BYTES && resident + growth > limit;
            resident > limit + limit / 8 || (lacks_room && !is_bystander(*before))
        };
        if is_short(READING_MICROS, is_too_much) { Err(out_of_memory(limit, "")) } else { Ok(()) }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cap_is_the_least_on_the_way_to_our_group() {
        let root = tempfile::tempdir().unwrap();
        for (file, cap) in [
            ("slice/memory.max", "500\n"),
            ("slice/ours/memory.max", "max\n"),
            ("slice/other/memory.max", "100\n"),
            ("slice/ours/memory.high", "max\n"),
            ("slice/throttled/memory.high", "300\n"),
            ("memory/memory.limit_in_bytes", "700\n"),
        ] {
            let file = root.path().join(file);
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(file, cap).unwrap();
        }
        let caps = ["0::/slice/ours", "5:cpu:/slice\n4:memory:/seen/from/the/host", "0::/", "0::/slice/throttled/ours"];
        assert_eq!(caps.map(|membership| cgroup_cap(root.path(), membership)), [Some(500), Some(700), None, Some(300)]);
    }

    #[test]
    fn swapped_pages_count() {
        assert_eq!(used_bytes("VmHWM:\t 900 kB\nVmRSS:\t 30 kB\nVmSwap:\t 12 kB\n"), 42 << 10);
        assert_eq!(used_bytes("VmRSS:\t 30 kB\n"), 30 << 10);
    }
}
