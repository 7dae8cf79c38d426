//! Sort-and-top: the rows whose rank lies in a window.
//!
//! State: all input rows, in three sorted bags for each partition: before the window, in it, and after it. A change goes
//! into the bag where it belongs, and then rows move across the borders until the sizes are right again. That is how the
//! window refills when a member leaves. A step costs O(log n) for each row that changes or moves, whatever the limit.
//!
//! A partition that belongs to a key of a view with parameters keeps only a few rows after its window, and counts the
//! rest. No counted row comes before a stored one. If too many stored rows leave, the window cannot be refilled, and the key
//! gets the error [`incomplete_key`] until it is taken out.

use std::cmp::Ordering;
use std::ops::Range;

use retegraph_query::exec::Budget;
use retegraph_query::plan::expr::Expr;
use retegraph_query::rows::{RowBuf, RowOrder, rank};
use retegraph_storage::{Code, Error, Result, Value};
use smallvec::SmallVec;

use super::{Emit, Operator, picked};
use crate::Delta;
use crate::pass::{Pass, When};
use crate::state::{Bags, RowMap};
use crate::statistics::Footprint;

/// The bags, which are also the columns of a partition that have their sizes.
const BEFORE: usize = 0;
const WINDOW: usize = 1;
const AFTER: usize = 2;
/// The column with the tag of a partition's bags. That is its slot if it came with the fill.
const TAG: usize = 3;
/// The further columns of a key's partition: the sizes that its first two bags should have, the number of rows that it
/// only counts, and whether it has given the error.
const WANTED: [usize; 2] = [4, 5];
const COUNTED: usize = 6;
const IS_INCOMPLETE: usize = 7;
/// A key keeps as many rows after its window as up to the window's end, and at least so many.
const MIN_SPARE_ROWS: i64 = 32;

pub fn incomplete_key() -> Error {
    Error::new(Code::ViewRebuilding, "A key of the view has lost more of its first rows than it had kept to spare")
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TopSpec {
    /// Each distinct tuple of these has a window of its own.
    pub partition: Vec<usize>,
    pub order: RowOrder,
    pub window: Range<usize>,
    /// In a view with parameters, the position of the key's number in `partition`.
    pub key: Option<usize>,
    /// SKIP and LIMIT, if they follow from the key. They then stand in place of `window`.
    pub counts: Option<Box<[Expr; 2]>>,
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
            partitions: RowMap::new(spec.partition.len(), 1 + if spec.key.is_some() { IS_INCOMPLETE } else { TAG }),
            bags: [(); 3].map(|()| Bags::new(spec.width, &spec.order)),
            next_tag: 0,
            spec,
        }
    }

    /// The slot of the row's partition.
    fn partition(&mut self, row: &[Value], pass: &mut Pass) -> Result<usize> {
        let known = self.partitions.len();
        if self.spec.partition.is_empty() && known > 0 {
            return Ok(0);
        }
        let slot = self.partitions.slot(&picked(&self.spec.partition, row, &[]).collect::<RowBuf>());
        if slot < known {
            return Ok(slot);
        }
        self.partitions.set(slot, TAG, &self.next_tag.into());
        self.next_tag += 1;
        for bag in (BEFORE..AFTER).filter(|_| self.spec.key.is_some()) {
            let wanted = match &self.spec.counts {
                Some(counts) => pass.on(When::After, |cx| counts[bag].eval(row, cx))?,
                None => self.spec.wanted(bag).into(),
            };
            self.partitions.set(slot, WANTED[bag], &wanted);
        }
        Ok(slot)
    }

    fn wanted(&self, bag: usize, place: &Place) -> i64 {
        if self.spec.key.is_some() { self.partitions.int(place.slot, WANTED[bag]) } else { self.spec.wanted(bag) }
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
        if self.spec.key.is_some() {
            self.partitions.add(place.slot, COUNTED, -copies);
        }
        Ok(())
    }

    /// Returns the slots of the partitions that have changed.
    fn change(&mut self, input: &Delta, output: &mut Delta, pass: &mut Pass) -> Result<SmallVec<[usize; 4]>> {
        let mut touched = SmallVec::new();
        for (row, diff) in input.rows.iter() {
            let slot = self.partition(row, pass)?;
            let place = &mut self.place(slot, output, pass);
            if diff > 0 {
                self.insert(row, diff, place)?
            } else {
                self.remove(row, -diff, place)?
            }
            touched.extend((touched.last() != Some(&slot)).then_some(slot));
        }
        Ok(touched)
    }

    fn balance(&mut self, place: &mut Place) -> Result<()> {
        for bag in [BEFORE, WINDOW] {
            loop {
                let surplus = self.size(bag, place) - self.wanted(bag, place);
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

/// For the partitions of keys.
impl Top {
    fn stored(&self, place: &Place) -> i64 {
        (BEFORE..=AFTER).map(|bag| self.size(bag, place)).sum()
    }

    fn window_end(&self, place: &Place) -> i64 {
        self.wanted(BEFORE, place).saturating_add(self.wanted(WINDOW, place))
    }

    fn spare_rows(&self, place: &Place) -> i64 {
        self.window_end(place).max(MIN_SPARE_ROWS)
    }

    fn last_stored(&self, place: &Place) -> Option<RowBuf> {
        self.bags.iter().rev().find_map(|bags| Some(bags.row(bags.last(place.tag)?)))
    }

    /// The bags must be balanced.
    fn trim(&mut self, place: &mut Place) -> Result<()> {
        loop {
            let surplus = self.size(AFTER, place) - self.spare_rows(place);
            let Some(last) = self.bags[AFTER].last(place.tag).filter(|_| surplus > 0) else { return Ok(()) };
            let (row, copies) = (self.bags[AFTER].row(last), last.count().min(surplus));
            self.add(AFTER, &row, -copies, place)?;
            self.partitions.add(place.slot, COUNTED, copies);
        }
    }

    /// Takes rows of one partition. Most of a new key's rows need only be compared with the last stored one.
    fn change_key<'r>(&mut self, rows: impl Iterator<Item = (&'r [Value], i64)>, place: &mut Place) -> Result<()> {
        let has_counted = |top: &Self, place: &Place| top.partitions.int(place.slot, COUNTED) > 0;
        let mut last = has_counted(self, place).then(|| self.last_stored(place));
        let mut counted = 0;
        for (row, diff) in rows {
            place.budget.spend(1)?;
            let side = last.as_ref().map(|last| last.as_ref().map(|last| rank(&self.spec.order, row, last)));
            match side {
                Some(None | Some(Ordering::Greater)) => counted += diff,
                _ if diff < 0 => self.remove(row, -diff, place)?,
                _ => {
                    self.insert(row, diff, place)?;
                    if self.stored(place) / 4 > self.spare_rows(place) {
                        self.balance(place)?;
                        self.trim(place)?;
                        last = Some(self.last_stored(place));
                    }
                }
            }
        }
        self.partitions.add(place.slot, COUNTED, counted);
        Ok(())
    }

    /// Additions come first, so that rows which replace the stored ones are measured against those.
    fn change_keys(&mut self, input: &Delta, output: &mut Delta, pass: &mut Pass) -> Result<SmallVec<[usize; 4]>> {
        let mut touched = SmallVec::new();
        for sign in [1, -1] {
            let mut rows = input.rows.iter().filter(|row| row.1.signum() == sign).peekable();
            while let Some(&(first, _)) = rows.peek() {
                let slot = self.partition(first, pass)?;
                let columns: SmallVec<[usize; 4]> = self.spec.partition.iter().copied().collect();
                let run = std::iter::from_fn(|| rows.next_if(|row| columns.iter().all(|at| row.0[*at] == first[*at])));
                self.change_key(run, &mut self.place(slot, output, pass))?;
                touched.push(slot);
            }
        }
        Ok(touched)
    }

    /// Returns whether the partition has rows that it only counts.
    fn settle_key(&mut self, position: usize, place: &mut Place) -> Result<bool> {
        self.trim(place)?;
        let has_counted = self.partitions.int(place.slot, COUNTED) > 0;
        let is_incomplete = has_counted && self.stored(place) < self.window_end(place);
        let diff = i64::from(is_incomplete) - self.partitions.int(place.slot, IS_INCOMPLETE);
        if diff != 0 {
            self.partitions.add(place.slot, IS_INCOMPLETE, diff);
            place.output.add_error_of(self.partitions.key(place.slot).get(position), incomplete_key(), diff);
        }
        Ok(has_counted)
    }
}

impl Operator for Top {
    fn prepare(&mut self, _: &mut Pass) -> Result<()> {
        self.bags.iter_mut().for_each(Bags::start_loading);
        Ok(())
    }

    fn absorb(&mut self, inputs: &[&Delta], _: &mut Delta, pass: &mut Pass) -> Result<()> {
        for (row, diff) in inputs[0].rows.iter() {
            let slot = self.partition(row, pass)?;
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
        let mut touched = match self.spec.key {
            Some(_) => self.change_keys(inputs[0], output, pass)?,
            None => self.change(inputs[0], output, pass)?,
        };
        // From the end, so that removing a partition moves none that is yet to be balanced.
        touched.sort_unstable();
        touched.dedup();
        for slot in touched.into_iter().rev() {
            let place = &mut self.place(slot, output, pass);
            self.balance(place)?;
            let has_counted = self.spec.key.map_or(Ok(false), |position| self.settle_key(position, place))?;
            if self.stored(place) == 0 && !has_counted {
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
