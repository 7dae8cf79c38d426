//! How a connection stops its session from another thread.

use std::sync::atomic::{AtomicBool, Ordering};

/// Stops a session's running call from outside. Both methods must return at once.
pub trait Interrupt: Send + Sync {
    /// The client sent RESET or went away: running and later calls should fail soon.
    fn raise(&self);

    /// Everything that came before the RESET is over: later calls must not be affected.
    fn clear(&self);
}

impl Interrupt for AtomicBool {
    fn raise(&self) {
        self.store(true, Ordering::SeqCst);
    }

    fn clear(&self) {
        self.store(false, Ordering::SeqCst);
    }
}
