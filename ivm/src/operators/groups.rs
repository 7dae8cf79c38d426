//! The groups of a grouping, as its aggregates see them: a row of integers each, and a tag for their bags.

use retegraph_storage::Value;

use crate::state::RowMap;

/// The columns that every group has. The aggregates' own follow.
const TAG: usize = 0;
/// Input rows whose key is canonical and need not be ranked, and mentions by the second input.
pub const PLAIN_ROWS: usize = 1;
pub const COMMON_COLUMNS: usize = 2;

pub struct Groups {
    pub map: RowMap,
    /// Absent while the view is filled. No group is removed then, so a slot can serve as the tag.
    next_tag: Option<i64>,
}

impl Groups {
    pub fn new(key_width: usize, columns: usize) -> Self {
        Self { map: RowMap::new(key_width, columns), next_tag: Some(0) }
    }

    pub fn start_filling(&mut self) {
        self.next_tag = None;
    }

    pub fn end_filling(&mut self) {
        self.next_tag = Some(self.map.len() as i64);
    }

    /// A group gets its tag when it first puts something in a bag. Unlike its slot, that never changes.
    pub fn tag(&mut self, slot: usize) -> i64 {
        self.known_tag(slot).unwrap_or_else(|| {
            let tag = self.next_tag.as_mut().map_or(slot as i64, |next| std::mem::replace(next, *next + 1));
            self.map.set(slot, TAG, &Value::Int(tag));
            tag
        })
    }

    pub fn known_tag(&self, slot: usize) -> Option<i64> {
        self.map.get(slot, TAG).as_int()
    }
}
