//! The clock and the measure of memory are the program's to give.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use retegraph_engine::{Code, Database, MemoryGovernor, Options, Value};
use retegraph_test_support::embedded::{Runs, begin};

#[test]
fn cypher_reads_the_clock_that_it_was_given() {
    static SECONDS: AtomicU64 = AtomicU64::new(100);
    let mut options = Options::default();
    options.clock = || SystemTime::UNIX_EPOCH + Duration::from_secs(SECONDS.load(Relaxed));
    let mut transaction = begin(&Database::in_memory(options));
    SECONDS.store(107, Relaxed);
    let clocks = "[datetime.transaction(), datetime.statement(), datetime.realtime()]";
    assert_eq!(
        transaction.value(&format!("RETURN [at IN {clocks} | at.epochSeconds]")),
        Value::from_iter([100, 107, 107])
    );
}

#[test]
fn the_limit_is_held_against_the_governor_that_it_was_given() {
    static FULL: MemoryGovernor = MemoryGovernor::new(|| 2 << 40);
    let mut options = Options::default();
    options.memory_governor = &FULL;
    options.max_memory = Some(1 << 40);
    let mut database = Database::in_memory(options);
    assert_eq!(database.try_rows("CREATE ()").unwrap_err().code(), Code::OutOfMemory);
    assert_eq!(database.value("MATCH (n) RETURN count(n)"), 0.into());
}
