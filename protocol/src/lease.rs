//! Memory for large requests and records. The limits on one message say nothing about many clients at once, so a
//! connection asks its backend before it holds more than a little.

use std::sync::Arc;

pub trait MemoryPool: Send + Sync + 'static {
    /// Whether a connection may take this much more memory for a large request or record. Must not wait.
    fn reserve_memory(&self, _bytes: usize) -> bool {
        true
    }

    fn release_memory(&self, _bytes: usize) {}
}

/// What a connection may hold without asking, and the step in which it asks for more.
pub(crate) const FREE_BYTES: usize = 256 << 10;

pub(crate) struct Lease {
    pool: Arc<dyn MemoryPool>,
    reserved_bytes: usize,
}

impl Lease {
    pub fn new(pool: Arc<dyn MemoryPool>) -> Self {
        Lease { pool, reserved_bytes: 0 }
    }

    /// Whether `bytes` may be held in all.
    pub fn cover(&mut self, bytes: usize) -> bool {
        let missing = bytes.saturating_sub(FREE_BYTES + self.reserved_bytes).next_multiple_of(FREE_BYTES);
        let granted = missing == 0 || self.pool.reserve_memory(missing);
        self.reserved_bytes += if granted { missing } else { 0 };
        granted
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        let spare = self.reserved_bytes.saturating_sub(bytes.saturating_sub(FREE_BYTES));
        if spare > 0 {
            self.pool.release_memory(spare);
            self.reserved_bytes -= spare;
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}
