//! For how long each result of a [`Lookup`](super::lookup) that reads the clock is right.
//!
//! A result holds from the time at which it was evaluated until its deadline. Both ends are kept sorted, so a move in time finds
//! just the results that it leaves behind, in either direction.
//!
//! Most rows of a long history, such as last year's payments, will never change again. They are not kept, which is sound
//! only from some time on: the *origin*. A row is first evaluated there, so whether it is kept does not depend on when it came.

use std::ops::Range;

use retegraph_storage::{Moment, SortedTree};

use crate::state::{Beside, tree_bytes};

/// The origin lies so long before the fill, for readers and rollbacks that go back a little.
const MARGIN_NANOS: i64 = 60_000_000_000;

pub fn origin_of_fill(time: Moment) -> Moment {
    time.after(-MARGIN_NANOS).min(time)
}

#[derive(Default)]
pub struct Deadlines {
    /// Unset if all rows are kept.
    pub origin: Moment,
    /// By slot.
    spans: Beside<[Moment; 2]>,
    /// Each with the number of an entry. Those that start at the origin, or never end, are left out.
    starts: SortedTree<(Moment, i64)>,
    ends: SortedTree<(Moment, i64)>,
}

impl Deadlines {
    pub fn set(&mut self, slot: usize, number: i64, span: &Range<Moment>) {
        let [start, end] = std::mem::replace(self.spans.get_mut(slot), [span.start, span.end]);
        if start > self.origin {
            self.starts.remove(&(start, number));
        }
        if ![Moment::UNSET, Moment::NEVER].contains(&end) {
            self.ends.remove(&(end, number));
        }
        if span.start > self.origin {
            self.starts.insert((span.start, number));
        }
        if ![Moment::UNSET, Moment::NEVER].contains(&span.end) {
            self.ends.insert((span.end, number));
        }
    }

    /// The last slot moves into its place, and `remaining` are left.
    pub fn remove(&mut self, slot: usize, number: i64, remaining: usize) {
        self.set(slot, number, &Range::default());
        self.spans.remove(slot, remaining);
    }

    /// The numbers of the entries that are not right at that time.
    pub fn left_behind(&self, time: Moment) -> impl Iterator<Item = i64> {
        let ended = self.ends.entries().take_while(move |entry| entry[0].0 <= time);
        ended.chain(self.starts.entries_from(move |entry| entry[0].0 <= time)).map(|entry| entry[0].1)
    }

    /// When all are right.
    pub fn validity(&self) -> Range<Moment> {
        let start = self.starts.entries_before(|_| true, 1).first().map_or(self.origin, |entry| entry[0].0);
        start..self.ends.entries().next().map_or(Moment::NEVER, |entry| entry[0].0)
    }

    pub fn bytes(&self) -> usize {
        self.spans.bytes() + tree_bytes(&self.starts) + tree_bytes(&self.ends)
    }
}
