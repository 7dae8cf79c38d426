//! Admits large strings and lists one by one. Many statements can each make one at the same moment, before any shows
//! in the resident size.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use retegraph_storage::{Result, Value};

use super::{MemoryGovernor, MemoryLimit, Reservation, ceiling};

/// A value does not know its database, so the one that was opened last sets the limit.
static PROCESS_LIMIT: AtomicU64 = AtomicU64::new(u64::MAX);

thread_local! {
    /// Held until the statement's next check, which follows each large value.
    static VALUE_IN_THE_MAKING: Cell<Option<Reservation>> = const { Cell::new(None) };
}

impl MemoryLimit {
    /// Makes this the limit that single values are held to, unless it has a governor of its own.
    pub fn guard_values(self) {
        if std::ptr::eq(self.governor, MemoryGovernor::of_process()) {
            PROCESS_LIMIT.store(self.bytes.unwrap_or(u64::MAX), Relaxed);
            Value::guard_allocations(admit_value);
        }
    }
}

fn admit_value(bytes: usize) -> Result<()> {
    if bytes == 0 {
        finish_value();
        return Ok(());
    }
    let bytes = bytes as u64;
    let limit_bytes = PROCESS_LIMIT.load(Relaxed);
    let limit = MemoryLimit::new(MemoryGovernor::of_process(), Some(limit_bytes));
    if bytes > limit_bytes / 4 {
        return Err(limit.exceeded(&format!(": a value of {} MiB", bytes >> 20)));
    }
    let reservation = match VALUE_IN_THE_MAKING.take().filter(|held| held.bytes >= bytes) {
        // A list that is being built asks again for each item.
        Some(held) => held,
        // A value is built in a buffer and then copied.
        None if limit.try_reserve_below(Some(ceiling(limit_bytes)), 2 * bytes) => {
            Reservation { limit, bytes: 2 * bytes }
        }
        None => return Err(limit.exceeded("")),
    };
    VALUE_IN_THE_MAKING.set(Some(reservation));
    Ok(())
}

pub(super) fn finish_value() {
    let _ = VALUE_IN_THE_MAKING.try_with(Cell::take);
}
