//! How a running statement is stopped.
//!
//! A budget holds no allowance. It asks its check, which reads the clock and the memory in use, once enough work has
//! been done since it last asked. So all work must be counted, and a long step must spend as it goes: paying ahead stops
//! nothing. Rows are counted here. The size of values is counted where they are compared, hashed or built, by
//! [`Value::count_walk`], and the next call of [`Budget::spend`] sees it.

mod sort;

use std::sync::Arc;

use retegraph_storage::{Result, Value};

/// The units of work between two checks of the budget. A unit is about one row.
pub(crate) const UNITS_PER_CHECK: usize = 4096;
const BYTES_PER_CHECK: usize = 256 << 10;

/// Takes the bytes that are about to be allocated at one stroke.
type Check = dyn Fn(usize) -> Result<()> + Send + Sync;

/// Stops a statement that was interrupted, or is out of time or memory.
#[derive(Clone, Default)]
pub struct Budget {
    check: Option<Arc<Check>>,
    pub(crate) unchecked_units: usize,
    checked_units: usize,
    pub(crate) spares_memory: bool,
}

impl Budget {
    pub fn new(check: impl Fn() -> Result<()> + Send + Sync + 'static) -> Self {
        Self::admitting(move |_| check())
    }

    /// `check` is also asked whether there is room for so many more bytes.
    pub fn admitting(check: impl Fn(usize) -> Result<()> + Send + Sync + 'static) -> Self {
        Value::forget_walks();
        Self { check: Some(Arc::new(check)), ..Self::default() }
    }

    /// Work that can trade time for memory then takes the time.
    pub fn sparing_memory(self) -> Self {
        Self { spares_memory: true, ..self }
    }

    #[inline]
    pub fn spend(&mut self, units: usize) -> Result<()> {
        self.unchecked_units += units;
        if self.unchecked_units < UNITS_PER_CHECK && Value::walked_bytes() < BYTES_PER_CHECK {
            Ok(())
        } else {
            self.check()
        }
    }

    #[inline]
    pub fn spend_bytes(&mut self, bytes: usize) -> Result<()> {
        Value::count_walk(bytes);
        self.spend(0)
    }

    pub(crate) fn units_spent(&self) -> usize {
        self.checked_units.wrapping_add(self.unchecked_units)
    }

    #[cold]
    pub fn check(&mut self) -> Result<()> {
        self.admit(0)
    }

    /// For a step that takes `bytes` and cannot be stopped halfway.
    pub fn admit(&mut self, bytes: usize) -> Result<()> {
        self.checked_units = self.units_spent();
        self.unchecked_units = 0;
        Value::forget_walks();
        self.check.as_ref().map_or(Ok(()), |check| check(bytes))
    }
}
