//! Spreads a job over the cores.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::Value;

/// The stack that the most deeply nested statement within the limits needs.
pub const STACK_BYTES: usize = 16 << 20;

pub static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// `None` if the system gives no threads.
static POOL: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
    let builder = ThreadPoolBuilder::new().num_threads(*CORES).stack_size(STACK_BYTES);
    builder.thread_name(|number| format!("helper-{number}")).build().ok()
});

static BUSY_THREADS: AtomicUsize = AtomicUsize::new(0);

/// A claim on an idle thread of the pool. A job waits for all its helpers, so it must not queue one behind another
/// job: a small write would then wait for a large view to fill.
struct Helper;

impl Helper {
    fn claim() -> Option<Self> {
        BUSY_THREADS.fetch_update(Relaxed, Relaxed, |busy| (busy < *CORES).then_some(busy + 1)).ok().map(|_| Self)
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        Value::finish_allocations();
        BUSY_THREADS.fetch_sub(1, Relaxed);
    }
}

/// The results of `work` for each number below `count`, in order. The calling thread takes part.
pub fn map_in_parallel<R: Send>(count: usize, work: impl Fn(usize) -> R + Sync) -> Vec<R> {
    map_on_threads(*CORES, count, work)
}

/// As [`map_in_parallel`], on at most so many threads.
pub fn map_on_threads<R: Send>(threads: usize, count: usize, work: impl Fn(usize) -> R + Sync) -> Vec<R> {
    let Some(pool) = (count.min(threads) > 1).then(|| POOL.as_ref()).flatten() else {
        return (0..count).map(work).collect();
    };
    let next_turn = AtomicUsize::new(0);
    let results = Mutex::new(Vec::with_capacity(count));
    let take_turns = || {
        loop {
            let turn = next_turn.fetch_add(1, Relaxed);
            if turn >= count {
                return;
            }
            let result = work(turn);
            results.lock().push((turn, result));
        }
    };
    pool.in_place_scope(|scope| {
        for helper in std::iter::from_fn(Helper::claim).take(count.min(threads) - 1) {
            scope.spawn(|_| {
                take_turns();
                drop(helper);
            });
        }
        take_turns();
    });
    let mut results = results.into_inner();
    results.sort_unstable_by_key(|(turn, _)| *turn);
    results.into_iter().map(|(_, result)| result).collect()
}
