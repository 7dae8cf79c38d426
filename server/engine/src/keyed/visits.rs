//! How often the keys that are not kept have been asked for of late, in a table of fixed size.
//!
//! A key that finds its slot taken by another starts anew there. So a count can be too low, and is hardly ever too high.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;
use retegraph_storage::Value;

/// The visits that a barred key needs before it counts as seen at all.
const VISITS_TO_RETURN: i8 = 64;

#[derive(Default)]
pub struct Visits {
    /// Some bits of a key's hash, and its count.
    slots: Box<[(u16, i8)]>,
    hasher: RandomState,
}

impl Visits {
    pub fn with_bytes(bytes: usize) -> Self {
        let slots = vec![(0, 0); (bytes / size_of::<(u16, i8)>()).max(1)].into();
        Self { slots, hasher: RandomState::default() }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.slots)
    }

    fn count_of(&mut self, key: &[Value]) -> Option<&mut i8> {
        let hash = self.hasher.hash_one(key);
        let position = (hash as u32 as usize).checked_rem(self.slots.len())?;
        let (slot, mark) = (&mut self.slots[position], (hash >> 48) as u16);
        if slot.0 != mark {
            *slot = (mark, 0);
        }
        Some(&mut slot.1)
    }

    /// Returns the count with this visit.
    pub fn add(&mut self, key: &[Value]) -> i8 {
        let Some(count) = self.count_of(key) else { return 1 };
        *count = count.saturating_add(1);
        *count
    }

    pub fn forget(&mut self, key: &[Value]) {
        self.count_of(key).into_iter().for_each(|count| *count = 0);
    }

    /// For a key that could not be kept.
    pub fn bar(&mut self, key: &[Value]) {
        self.count_of(key).into_iter().for_each(|count| *count = -VISITS_TO_RETURN);
    }
}
