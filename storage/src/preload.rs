//! Speeds up the copy of a shared page.
//!
//! The copy counts a reference to each thing that the page points to. Those are atomic operations, which wait for
//! their cache misses one after another. Plain reads beforehand wait for all of them at once.

use triomphe::Arc;

#[inline]
pub fn preload<'a, T, I: Iterator<Item = usize>>(page: &'a Arc<T>, reads: impl FnOnce(&'a T) -> I) {
    if !page.is_unique() {
        std::hint::black_box(reads(page).fold(0, usize::wrapping_add));
    }
}
