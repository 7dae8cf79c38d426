//! The memory that a compiled query holds.
//!
//! A hash visits every part of a plan, so a hasher that only counts measures it, and no operator can be left out.

use std::hash::{Hash, Hasher};

use super::Gra;

/// Each field that is hashed stands for this much. That covers the plan that a pattern gets when it is first matched.
const BYTES_PER_FIELD: usize = 48;

struct Scale {
    bytes: usize,
}

impl Hasher for Scale {
    fn write(&mut self, field: &[u8]) {
        self.bytes += BYTES_PER_FIELD + field.len();
    }

    fn finish(&self) -> u64 {
        self.bytes as u64
    }
}

impl Gra {
    /// It leaves out the items of large constant lists and maps, which are in proportion to the text.
    pub fn estimated_bytes(&self) -> usize {
        let mut scale = Scale { bytes: size_of::<Self>() + self.variables.count() * BYTES_PER_FIELD };
        self.plan.hash(&mut scale);
        scale.bytes
    }
}
