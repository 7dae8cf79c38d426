//! How a running statement is stopped.

use std::sync::Arc;

use retegraph_storage::Result;

/// The units of work between two checks of the budget. A unit is about one row, or 64 bytes.
pub(crate) const UNITS_PER_CHECK: usize = 4096;

/// Stops a statement that was interrupted, or is out of time or memory.
#[derive(Clone, Default)]
pub struct Budget {
    check: Option<Arc<dyn Fn() -> Result<()> + Send + Sync>>,
    pub(crate) unchecked_units: usize,
}

impl Budget {
    pub fn new(check: impl Fn() -> Result<()> + Send + Sync + 'static) -> Self {
        Self { check: Some(Arc::new(check)), unchecked_units: 0 }
    }

    #[inline]
    pub fn spend(&mut self, units: usize) -> Result<()> {
        self.unchecked_units += units;
        if self.unchecked_units < UNITS_PER_CHECK { Ok(()) } else { self.check() }
    }

    #[cold]
    pub fn check(&mut self) -> Result<()> {
        self.unchecked_units = 0;
        self.check.as_ref().map_or(Ok(()), |check| check())
    }
}
