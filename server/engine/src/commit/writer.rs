//! What the writer lock guards.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use retegraph_storage::{Code, Error, Result};

use crate::snapshot::Snapshot;
use crate::views::Maintainer;

pub struct Writer {
    pub maintainer: Maintainer,
    pub head: Head,
    /// The transaction at whose branch the maintainer may be.
    pub left_for: Option<u64>,
}

/// The newest commit, which may not be durable yet. Only the commit path can move it.
pub struct Head {
    pub(super) snapshot: Arc<Snapshot>,
}

impl Writer {
    pub(super) fn new(maintainer: Maintainer, snapshot: Arc<Snapshot>) -> Self {
        Self { maintainer, head: Head { snapshot }, left_for: None }
    }

    pub fn head(&self) -> &Arc<Snapshot> {
        &self.head.snapshot
    }

    pub fn version(&self) -> u64 {
        self.head.snapshot.version
    }

    /// Turns a panic into an error, so that the writer lock is not lost with it.
    pub fn guarded<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        catch_unwind(AssertUnwindSafe(|| work(self))).unwrap_or_else(|_| {
            self.maintainer.detach_all();
            Err(panicked())
        })
    }
}

pub fn panicked() -> Error {
    Error::new(Code::Internal, "The statement failed on an internal error, and was rolled back")
}
