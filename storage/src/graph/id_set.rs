//! A copy-on-write set of ids, one bit each.

use crate::table::Table;

#[derive(Clone, Default)]
pub struct IdSet {
    words: Table<u64, 128>,
    len: usize,
    /// The size when planners were last told of a drift.
    reported_len: usize,
}

impl IdSet {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The smallest id that is at least `from`.
    pub fn next(&self, from: u32) -> Option<u32> {
        let rest_of_word = self.words.get(from / 64).map_or(0, |word| word >> (from % 64));
        if rest_of_word != 0 {
            return Some(from + rest_of_word.trailing_zeros());
        }
        self.words.next(from / 64 + 1).map(|(position, word)| position * 64 + word.trailing_zeros())
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        std::iter::successors(self.next(0), |id| self.next(id + 1))
    }

    pub(super) fn set(&mut self, id: u32, present: bool) {
        let bit = 1 << (id % 64);
        let was_present = self.words.update(id / 64, |word| {
            let was_present = *word & bit != 0;
            *word = if present { *word | bit } else { *word & !bit };
            was_present
        });
        self.len = self.len + usize::from(present) - usize::from(was_present);
    }

    /// Whether the size has doubled or halved since this last returned true.
    pub(super) fn take_drift(&mut self) -> bool {
        let drifted = self.len > 2 * self.reported_len + 8 || 2 * self.len + 8 < self.reported_len;
        if drifted {
            self.reported_len = self.len;
        }
        drifted
    }
}
