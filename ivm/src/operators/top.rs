//! Sort-and-top: the rows whose rank lies in a window.
//!
//! State: all input rows, in three sorted bags for each partition: before the window, in it, and after it. A change goes
//! into the bag where it belongs, and then rows move across the borders until the sizes are right again. That is how the
//! window refills when a member leaves. A step costs O(log n) for each row that changes or moves, whatever the limit.

use std::ops::Range;

use retegraph_query::exec::Budget;
use retegraph_query::rows::{RowBuf, RowOrder};
use retegraph_storage::{Result, Value};
use smallvec::SmallVec;

use super::{Emit, Operator, picked};
use crate::Delta;
use crate::pass::Pass;
use crate::state::{Bags, RowMap};
use crate::statistics::Footprint;

/// The bags, which are also the columns of a partition that have their sizes.
const BEFORE: usize = 0;
const WINDOW: usize = 1;
const AFTER: usize = 2;
/// The column with the tag of a partition's bags. That is its slot if it came with the fill.
const TAG: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TopSpec {
    /// Each distinct tuple of these has a window of its own.
    pub partition: Vec<usize>,
    pub order: RowOrder,
    pub window: Range<usize>,
    pub outputs: Vec<usize>,
    pub width: usize,
}

impl TopSpec {
    /// The size that a bag before the last should have.
    fn wanted(&self, bag: usize) -> i64 {
        i64::try_from(if bag == BEFORE { self.window.start } else { self.window.len() }).unwrap_or(i64::MAX)
    }
}

pub struct Top {
    spec: TopSpec,
    partitions: RowMap,
    bags: [Bags; 3],
    next_tag: i64,
}

/// A partition, and where changes to its window are reported.
struct Place<'a> {
    slot: usize,
    tag: i64,
    output: &'a mut Delta,
    budget: &'a mut Budget,
}

impl Top {
    pub fn new(spec: TopSpec) -> Self {
        Self {
            partitions: RowMap::new(spec.partition.len(), TAG + 1),
            bags: [(); 3].map(|()| Bags::new(spec.width, &spec.order)),
            next_tag: 0,
            spec,
        }
    }

    /// The slot of the row's partition.
    fn partition(&mut self, row: &[Value]) -> usize {
        let known = self.partitions.len();
        if self.spec.partition.is_empty() && known > 0 {
            return 0;
        }
        let slot = self.partitions.slot(&picked(&self.spec.partition, row, &[]).collect::<RowBuf>());
        if slot == known {
            self.partitions.set(slot, TAG, &self.next_tag.into());
            self.next_tag += 1;
        }
        slot
    }

    fn place<'a>(&self, slot: usize, output: &'a mut Delta, pass: &'a mut Pass) -> Place<'a> {
        Place { slot, tag: self.partitions.int(slot, TAG), output, budget: &mut pass.state.budget }
    }

    fn size(&self, bag: usize, place: &Place) -> i64 {
        self.partitions.int(place.slot, bag)
    }

    fn add(&mut self, bag: usize, row: &[Value], diff: i64, place: &mut Place) -> Result<()> {
        if bag == WINDOW {
            place.output.rows.push(picked(&self.spec.outputs, row, &[]), diff);
        }
        self.partitions.add(place.slot, bag, diff);
        self.bags[bag].add(place.tag, row, diff, place.budget)
    }

    fn insert(&mut self, row: &[Value], copies: i64, place: &mut Place) -> Result<()> {
        let bag = (BEFORE..AFTER).find(|bag| self.bags[*bag].has_later(place.tag, row)).unwrap_or(AFTER);
        self.add(bag, row, copies, place)
    }

    /// Copies of one row can lie on both sides of a border.
    fn remove(&mut self, row: &[Value], mut copies: i64, place: &mut Place) -> Result<()> {
        for bag in [AFTER, WINDOW, BEFORE] {
            let here = if copies > 0 { self.bags[bag].count(place.tag, row).min(copies) } else { 0 };
            if here > 0 {
                self.add(bag, row, -here, place)?;
                copies -= here;
            }
        }
        Ok(())
    }

    fn balance(&mut self, place: &mut Place) -> Result<()> {
        for bag in [BEFORE, WINDOW] {
            loop {
                let surplus = self.size(bag, place) - self.spec.wanted(bag);
                let (from, to, entry) = match surplus {
                    0 => break,
                    1.. => (bag, bag + 1, self.bags[bag].last(place.tag)),
                    _ => {
                        let from = (bag + 1..AFTER).find(|later| self.size(*later, place) > 0).unwrap_or(AFTER);
                        (from, bag, self.bags[from].first(place.tag))
                    }
                };
                let Some(entry) = entry else { break };
                let (row, copies) = (self.bags[from].row(entry), entry.count().min(surplus.abs()));
                self.add(from, &row, -copies, place)?;
                self.add(to, &row, copies, place)?;
            }
        }
        Ok(())
    }
}

impl Operator for Top {
    fn prepare(&mut self, _: &mut Pass) -> Result<()> {
        self.bags.iter_mut().for_each(Bags::start_loading);
        Ok(())
    }

    fn absorb(&mut self, inputs: &[&Delta], _: &mut Delta, pass: &mut Pass) -> Result<()> {
        for (row, diff) in inputs[0].rows.iter() {
            let slot = self.partition(row);
            self.bags[AFTER].add(slot as i64, row, diff, &mut pass.state.budget)?;
        }
        Ok(())
    }

    /// The rows are sorted once, and the first of each partition are dealt to the earlier bags.
    fn finish(&mut self, emit: Emit, pass: &mut Pass) -> Result<()> {
        let Self { spec, partitions, bags: [earlier @ .., after], .. } = self;
        let mut output = Delta::default();
        after.seal_with(&mut pass.state.budget, |tag, row, mut copies, budget| {
            for (bag, rows) in earlier.iter_mut().enumerate() {
                let dealt = copies.min(spec.wanted(bag) - partitions.int(tag as usize, bag));
                if dealt > 0 {
                    rows.add(tag, row, dealt, budget)?;
                    partitions.add(tag as usize, bag, dealt);
                    copies -= dealt;
                    if bag == WINDOW {
                        output.rows.push(picked(&spec.outputs, row, &[]), dealt);
                    }
                }
            }
            partitions.add(tag as usize, AFTER, copies);
            if output.is_full_batch() {
                emit(std::mem::take(&mut output))?;
            }
            Ok(copies)
        })?;
        earlier.iter_mut().try_for_each(|rows| rows.seal(&mut pass.state.budget))?;
        emit(output)
    }

    fn step(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let mut touched = SmallVec::<[usize; 4]>::new();
        for (row, diff) in inputs[0].rows.iter() {
            let slot = self.partition(row);
            let place = &mut self.place(slot, output, pass);
            if diff > 0 {
                self.insert(row, diff, place)?
            } else {
                self.remove(row, -diff, place)?
            }
            touched.extend((touched.last() != Some(&slot)).then_some(slot));
        }
        // From the end, so that removing a partition moves none that is yet to be balanced.
        touched.sort_unstable();
        touched.dedup();
        for slot in touched.into_iter().rev() {
            let place = &mut self.place(slot, output, pass);
            self.balance(place)?;
            if (BEFORE..=AFTER).all(|bag| self.size(bag, place) == 0) {
                self.partitions.remove(slot);
            }
        }
        Ok(())
    }

    fn footprint(&self) -> Footprint {
        let partitions = Footprint::of_bytes(self.partitions.footprint().bytes);
        self.bags.iter().fold(partitions, |all, bags| all + bags.footprint())
    }
}
