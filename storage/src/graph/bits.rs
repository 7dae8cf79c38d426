//! A copy-on-write set of numbers, one bit each.

use crate::table::Table;

#[derive(Clone, Default)]
pub(super) struct Bits {
    words: Table<u64, 64>,
    len: usize,
}

impl Bits {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The smallest number that is at least `from`.
    pub fn next(&self, from: u32) -> Option<u32> {
        let rest_of_word = self.words.get(from / 64).map_or(0, |word| word >> (from % 64));
        if rest_of_word != 0 {
            return Some(from + rest_of_word.trailing_zeros());
        }
        self.words.next(from / 64 + 1).map(|(position, word)| position * 64 + word.trailing_zeros())
    }

    pub fn set(&mut self, number: u32, present: bool) {
        let bit = 1 << (number % 64);
        let was_present = self.words.update(number / 64, |word| {
            let was_present = *word & bit != 0;
            *word = if present { *word | bit } else { *word & !bit };
            was_present
        });
        self.len = self.len + usize::from(present) - usize::from(was_present);
    }
}
