//! Sorts counted rows in bulk, and adds up the counts of identical ones.
//!
//! Rows wait in packed pages. To sort them, the first 96 bits that decide a row's place are put in one integer with the
//! row's number: each column of integers or ids takes the bits of its range. Only rows that tie on those bits are
//! compared as values. Whenever the waiting rows outweigh the sorted ones they are merged into them, so many copies of
//! few rows stay small, and each row is merged about twice.

use std::cmp::Ordering;

use retegraph_storage::{Result, Value};

use super::packed::Kind;
use super::rough::{rough_rank, rough_rank_of_text};
use super::{Packed, RowBuf, RowOrder, TreeWriter, rank};
use crate::budget::Budget;

const PAGE_ROWS: usize = 1024;
const MIN_RUN_BYTES: usize = if cfg!(test) { 20 << 10 } else { 4 << 20 };
const MAX_RUN_ROWS: usize = 1 << 30;
/// After each so many waiting rows, they are merged early if memory is short.
const ROWS_PER_ROOM_CHECK: usize = 1 << 18;
/// The standard sort cannot be stopped, so it gets no more keys than this.
const MAX_SORTED_AT_ONCE: usize = if cfg!(test) { 500 } else { 1 << 20 };
const NUMBER_BITS: u32 = 32;
const PRELOADED_ROWS: usize = 64;

/// Takes a row, its count, and the budget.
type Visit<'a> = &'a mut dyn FnMut(&[Value], i64, &mut Budget) -> Result<()>;

/// In its pages a row's count is its last column.
pub struct Sorter {
    width: usize,
    order: RowOrder,
    /// All but the last are full.
    waiting: Vec<Packed>,
    full_bytes: usize,
    sorted: Vec<Packed>,
    sorted_bytes: usize,
    sorted_rows: usize,
}

impl Sorter {
    pub fn new(width: usize, order: RowOrder) -> Self {
        Self { width, order, waiting: Vec::new(), full_bytes: 0, sorted: Vec::new(), sorted_bytes: 0, sorted_rows: 0 }
    }

    /// To spare memory it merges about ten times as often, and then needs a quarter more than the sorted rows take.
    fn is_due(&self, waiting_bytes: usize, waiting_rows: usize, budget: &Budget) -> bool {
        let weight = match budget.spares_memory {
            true => 4 * (waiting_bytes + waiting_rows * size_of::<u128>()),
            false => waiting_bytes,
        };
        weight > MIN_RUN_BYTES.max(self.sorted_bytes)
    }

    /// At least the number of distinct rows.
    pub fn rows(&self) -> usize {
        self.sorted_rows + self.waiting_rows()
    }

    fn waiting_rows(&self) -> usize {
        self.waiting.last().map_or(0, |last| (self.waiting.len() - 1) * PAGE_ROWS + last.len())
    }

    pub fn push(&mut self, row: &[Value], count: i64, budget: &mut Budget) -> Result<()> {
        debug_assert_eq!(row.len(), self.width);
        match self.waiting.last() {
            None => self.waiting.push(Packed::new(self.width + 1)),
            Some(last) if last.len() == PAGE_ROWS => {
                self.full_bytes += last.bytes();
                self.waiting.push(last.successor());
            }
            Some(_) => {}
        }
        let pages = self.waiting.len();
        let last = &mut self.waiting[pages - 1];
        last.push(row, &[count.into()]);
        let (bytes, rows) = (self.full_bytes + last.bytes(), (pages - 1) * PAGE_ROWS + last.len());
        // A view that has grown to the limit in small steps leaves little room for the keys.
        let lacks_room =
            rows.is_multiple_of(ROWS_PER_ROOM_CHECK) && budget.admit(2 * rows * size_of::<u128>()).is_err();
        if self.is_due(bytes, rows, budget) || pages * PAGE_ROWS > MAX_RUN_ROWS || lacks_room {
            self.merge(budget)?;
        }
        budget.spend(1)
    }

    #[cold]
    fn merge(&mut self, budget: &mut Budget) -> Result<()> {
        let mut writer = TreeWriter::new(self.width);
        let all = std::mem::replace(self, Self::new(self.width, self.order.clone()));
        all.drain(budget, &mut |row, count, _| {
            writer.push(row, count);
            Ok(())
        })?;
        self.sorted = writer.into_leaves();
        self.sorted_bytes = self.sorted.iter().map(Packed::bytes).sum();
        self.sorted_rows = self.sorted.iter().map(Packed::len).sum();
        Ok(())
    }

    /// Visits the distinct rows in order, except those whose counts add up to zero.
    pub fn drain(mut self, budget: &mut Budget, visit: Visit) -> Result<()> {
        let (mut keys, is_exact) = self.keys(budget)?;
        sort(&mut keys, budget)?;
        let mut pages = std::mem::take(&mut self.sorted).into_iter();
        let mut merge = Merge { order: &self.order, page: pages.next(), index: 0, pages, row: RowBuf::new(), visit };
        let (mut row, mut done, mut preloaded) = (RowBuf::new(), 0, 0);
        for ties in keys.chunk_by(|a, b| a >> NUMBER_BITS == b >> NUMBER_BITS) {
            if done >= preloaded {
                preloaded = keys.len().min(done + PRELOADED_ROWS);
                let rows = keys[done..preloaded].iter().map(|key| self.place(*key));
                std::hint::black_box(rows.fold(0, |all, (page, index)| all | page.touch(index)));
            }
            done += ties.len();
            budget.spend(ties.len())?;
            if is_exact || ties.len() == 1 {
                let (page, index) = self.place(ties[0]);
                page.read(index, 0..self.width, &mut row);
                merge.push(&row, ties.iter().map(|key| self.count(*key)).sum(), budget)?;
            } else {
                self.break_ties(ties, &mut merge, budget)?;
            }
        }
        merge.pass(None, budget).map(drop)
    }

    #[inline]
    fn place(&self, key: u128) -> (&Packed, usize) {
        let number = key as u32 as usize;
        (&self.waiting[number / PAGE_ROWS], number % PAGE_ROWS)
    }

    #[inline]
    fn count(&self, key: u128) -> i64 {
        let (page, index) = self.place(key);
        page.int(index, self.width)
    }

    fn break_ties(&self, ties: &[u128], merge: &mut Merge, budget: &mut Budget) -> Result<()> {
        let mut values = Vec::with_capacity(ties.len() * self.width);
        for (page, index) in ties.iter().map(|key| self.place(*key)) {
            budget.spend(1)?;
            values.extend((0..self.width).map(|column| page.get(index, column)));
        }
        let mut rows: Vec<_> = values.chunks(self.width).zip(ties.iter().map(|key| self.count(*key))).collect();
        budget.sort(&mut rows, |row| row.0, |a, b| rank(&self.order, a.0, b.0))?;
        for copies in rows.chunk_by(|a, b| a.0 == b.0) {
            budget.spend(copies.len())?;
            merge.push(copies[0].0, copies.iter().map(|row| row.1).sum(), budget)?;
        }
        Ok(())
    }

    /// A key for each waiting row, and whether only identical rows tie.
    fn keys(&self, budget: &mut Budget) -> Result<(Vec<u128>, bool)> {
        let rows = self.waiting_rows();
        if rows > MAX_SORTED_AT_ONCE / 16 {
            budget.admit(rows * size_of::<u128>())?;
        }
        let mut keys: Vec<u128> = (0..rows as u128).collect();
        let (mut free_bits, mut seen) = (u128::BITS - NUMBER_BITS, Vec::new());
        let by_order = self.order.iter().map(|key| (key.var.slot(), key.descending));
        for (column, descending) in by_order.chain((0..self.width).map(|column| (column, false))) {
            if seen.contains(&column) {
                continue;
            }
            let range = CodeRange::of(&self.waiting, column);
            let bits = range.map_or(u128::BITS, CodeRange::bits);
            let taken = bits.min(free_bits);
            free_bits -= taken;
            let inversion = if descending { (1 << taken) - 1 } else { 0 };
            for (page, keys) in self.waiting.iter().zip(keys.chunks_mut(PAGE_ROWS)).filter(|_| taken > 0) {
                budget.spend(keys.len() / 8)?;
                for (index, key) in keys.iter_mut().enumerate() {
                    let place = match range {
                        Some(range) => range.place(page.code(index, column)),
                        None => rough_place(page, index, column),
                    };
                    *key |= ((place >> (bits - taken)) ^ inversion) << (NUMBER_BITS + free_bits);
                }
            }
            if taken < bits {
                return Ok((keys, false));
            }
            seen.extend((bits > 0).then_some(column));
        }
        Ok((keys, true))
    }
}

fn sort(keys: &mut [u128], budget: &mut Budget) -> Result<()> {
    budget.spend(keys.len())?;
    if keys.len() <= MAX_SORTED_AT_ONCE {
        keys.sort_unstable();
        return Ok(());
    }
    let (lower, _, upper) = keys.select_nth_unstable(keys.len() / 2);
    sort(lower, budget)?;
    sort(upper, budget)
}

/// The codes of a column whose values are all of one type that is ordered by its codes, or null.
#[derive(Clone, Copy)]
struct CodeRange {
    least: i64,
    /// The place of null, if there is one, and otherwise that of the greatest code.
    last_place: u128,
}

impl CodeRange {
    fn of(pages: &[Packed], column: usize) -> Option<Self> {
        let mut kinds = pages.iter().map(|page| page.kind(column)).filter(|kind| *kind != Kind::Null);
        let kind = kinds.next().unwrap_or(Kind::Int);
        if !matches!(kind, Kind::Int | Kind::Bool | Kind::Node | Kind::Relationship) || kinds.any(|other| other != kind)
        {
            return None;
        }
        let (mut least, mut greatest, mut has_null) = (i64::MAX, i64::MIN, false);
        for page in pages {
            for index in 0..page.len() {
                match page.code(index, column) {
                    Some(code) => (least, greatest) = (least.min(code), greatest.max(code)),
                    None => has_null = true,
                }
            }
        }
        let last_place = if least > greatest { 0 } else { u128::from(greatest.abs_diff(least)) + u128::from(has_null) };
        Some(Self { least, last_place })
    }

    fn bits(self) -> u32 {
        u128::BITS - self.last_place.leading_zeros()
    }

    #[inline]
    fn place(self, code: Option<i64>) -> u128 {
        code.map_or(self.last_place, |code| code.abs_diff(self.least).into())
    }
}

/// A number that never falls along [`Value::order`], and is the same for equivalent values.
fn rough_place(page: &Packed, index: usize, column: usize) -> u128 {
    page.text(index, column).map_or_else(|| rough_rank(&page.get(index, column)), rough_rank_of_text)
}

/// Passes on new rows that come in order, and between them those that were sorted earlier.
struct Merge<'a, 'v> {
    order: &'a RowOrder,
    /// Each is freed once it is passed.
    pages: std::vec::IntoIter<Packed>,
    page: Option<Packed>,
    index: usize,
    row: RowBuf,
    visit: Visit<'v>,
}

impl Merge<'_, '_> {
    #[inline]
    fn push(&mut self, row: &[Value], count: i64, budget: &mut Budget) -> Result<()> {
        match count + self.pass(Some(row), budget)? {
            0 => Ok(()),
            count => (self.visit)(row, count, budget),
        }
    }

    /// Visits the earlier rows that are before `end`. Returns the count of one that is identical to it.
    #[inline]
    fn pass(&mut self, end: Option<&[Value]>, budget: &mut Budget) -> Result<i64> {
        while let Some(page) = &self.page {
            let side = end.map_or(Ordering::Less, |end| page.rank(self.index, self.order, end));
            if side.is_gt() {
                break;
            }
            let count = page.int(self.index, page.width() - 1);
            if side.is_lt() {
                page.read(self.index, 0..page.width() - 1, &mut self.row);
                budget.spend(1)?;
                (self.visit)(&self.row, count, budget)?;
            }
            self.index += 1;
            if self.index == page.len() {
                (self.page, self.index) = (self.pages.next(), 0);
            }
            if side.is_eq() {
                return Ok(count);
            }
        }
        Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::rows::samples::Samples;

    #[test]
    fn rows_come_out_as_a_plain_sort_gives_them() {
        for seed in 0..300 {
            let (mut samples, mut budget) = (Samples::new(seed), Budget::default());
            let order = samples.order();
            let (mut sorter, mut model) = (Sorter::new(samples.width(), order.clone()), BTreeMap::new());
            budget.spares_memory = seed % 3 == 0;
            for _ in 0..[0, 1, 30, 2500, 6000][seed as usize % 5] {
                let (row, count) = (samples.row(), samples.random.i64(-1..3));
                sorter.push(&row, count, &mut budget).unwrap();
                *model.entry(row).or_insert(0) += count;
            }
            let mut expected: Vec<_> = model.into_iter().filter(|row| row.1 != 0).collect();
            expected.sort_by(|a, b| rank(&order, &a.0, &b.0));
            let mut found = Vec::new();
            let mut keep = |row: &[Value], count, _: &mut Budget| {
                found.push((row.to_vec(), count));
                Ok(())
            };
            sorter.drain(&mut budget, &mut keep).unwrap();
            assert!(found == expected, "seed {seed}");
        }
    }
}
