//! Counts the bytes of values that a thread has walked.
//!
//! A value is cheap to clone, so a row of a few bytes can stand for a gibibyte, and `==`, `Hash` and `Ord` have no
//! argument through which to pay for it. So each walk adds its size here, and the thread's budget reads the sum. That
//! counts every key of a join, a group, a sort or an index, with no code in the operator.

use std::cell::Cell;

use crate::Value;

thread_local! {
    static WALKED_BYTES: Cell<usize> = const { Cell::new(0) };
}

#[doc(hidden)]
impl Value {
    /// `bytes` may be an upper bound. Counting too much only brings the budget's next check forward.
    #[inline]
    pub fn count_walk(bytes: usize) {
        WALKED_BYTES.set(WALKED_BYTES.get().wrapping_add(bytes));
    }

    #[inline]
    pub fn walked_bytes() -> usize {
        WALKED_BYTES.get()
    }

    pub fn forget_walks() {
        WALKED_BYTES.set(0);
    }
}
