//! Many sorted multisets of rows, each under an integer tag, in one tree.
//!
//! Most of an operator's multisets hold a row or two: a join's rows of one key, or a group's values. In one tree they
//! cost nothing but the tag, which is a further column after the row's own, and leads the order.
//!
//! While a view is filled the bags are loading: rows wait in a sorter, and nothing can be read until they are sealed.

use std::sync::Arc;

use retegraph_query::exec::Budget;
use retegraph_query::plan::expr::Var;
use retegraph_query::plan::gra::SortKey;
use retegraph_query::rows::{Entry, RowBuf, RowTree, Sorter, TreeWriter};
use retegraph_storage::{Result, Value};
use smallvec::SmallVec;

use crate::statistics::Footprint;

pub struct Bags {
    tree: RowTree,
    /// Of a row, and so the column of its tag.
    width: usize,
    loading: Option<Box<Sorter>>,
}

fn tagged(tag: i64, row: &[Value]) -> SmallVec<[Value; 8]> {
    let mut tagged = SmallVec::with_capacity(row.len() + 1);
    row.iter().for_each(|value| tagged.push(value.clone()));
    tagged.push(tag.into());
    tagged
}

/// It takes O(1). They must be sealed.
impl Clone for Bags {
    fn clone(&self) -> Self {
        Self { tree: self.sealed().clone(), width: self.width, loading: None }
    }
}

impl Bags {
    /// Each bag is ordered by the keys, and then by content.
    pub fn new(width: usize, keys: &[SortKey]) -> Self {
        let by_tag = SortKey { var: Var(width as u32), descending: false };
        let order = Arc::new([by_tag].into_iter().chain(keys.iter().copied()).collect());
        Self { tree: RowTree::new(width + 1, order), width, loading: None }
    }

    /// The distinct rows of all bags. While they are loading it may be more.
    pub fn len(&self) -> usize {
        self.loading.as_ref().map_or(self.tree.len(), |sorter| sorter.rows())
    }

    pub fn footprint(&self) -> Footprint {
        Footprint { entries: self.tree.len(), bytes: self.tree.bytes() }
    }

    pub fn start_loading(&mut self) {
        debug_assert!(self.tree.is_empty());
        self.loading = Some(Box::new(Sorter::new(self.width + 1, self.tree.order().clone())));
    }

    pub fn is_loading(&self) -> bool {
        self.loading.is_some()
    }

    /// Ends the loading, if they are loading.
    pub fn seal(&mut self, budget: &mut Budget) -> Result<()> {
        self.seal_with(budget, |_, _, copies, _| Ok(copies))
    }

    /// `keep` sees each tag, row and count in order, and says how many of the copies stay.
    pub fn seal_with(
        &mut self,
        budget: &mut Budget,
        mut keep: impl FnMut(i64, &[Value], i64, &mut Budget) -> Result<i64>,
    ) -> Result<()> {
        let Some(sorter) = self.loading.take() else { return Ok(()) };
        let (width, mut writer) = (self.width, TreeWriter::new(self.width + 1));
        sorter.drain(budget, &mut |row, copies, budget| {
            let kept = keep(row[width].as_int().unwrap_or(0), &row[..width], copies, budget)?;
            if kept != 0 {
                writer.push(row, kept);
            }
            Ok(())
        })?;
        self.tree = writer.finish(self.tree.order().clone());
        Ok(())
    }

    pub fn add(&mut self, tag: i64, row: &[Value], diff: i64, budget: &mut Budget) -> Result<()> {
        match &mut self.loading {
            Some(sorter) => sorter.push(&tagged(tag, row), diff, budget),
            None => {
                self.tree.add(&tagged(tag, row), diff);
                budget.spend(1)
            }
        }
    }

    #[inline]
    fn sealed(&self) -> &RowTree {
        debug_assert!(!self.is_loading());
        &self.tree
    }

    /// An entry's row, without its tag.
    #[inline]
    pub fn row(&self, entry: Entry) -> RowBuf {
        entry.columns(self.width)
    }

    #[inline]
    pub fn entries(&self, tag: i64) -> impl Iterator<Item = Entry<'_>> {
        let width = self.width;
        self.sealed().entries_from(|entry| entry.int(width) < tag).take_while(move |entry| entry.int(width) == tag)
    }

    #[inline]
    pub fn rows(&self, tag: i64) -> impl Iterator<Item = (RowBuf, i64)> {
        self.entries(tag).map(|entry| (self.row(entry), entry.count()))
    }

    pub fn all_rows(&self) -> impl Iterator<Item = (RowBuf, i64)> {
        self.sealed().entries().map(|entry| (self.row(entry), entry.count()))
    }

    pub fn first(&self, tag: i64) -> Option<Entry<'_>> {
        self.entries(tag).next()
    }

    pub fn last(&self, tag: i64) -> Option<Entry<'_>> {
        let mut last = None;
        self.sealed().visit_backwards(|entry| entry.int(self.width) <= tag, |entry| last.replace(entry).is_some());
        last.filter(|entry| entry.int(self.width) == tag)
    }

    /// In bags that are ordered by their first column: the first row in which that is equivalent to `value`.
    pub fn first_equivalent(&self, tag: i64, value: &Value) -> Option<RowBuf> {
        let side = |entry: Entry| entry.int(self.width).cmp(&tag).then_with(|| entry.order(0, value));
        let found = self.sealed().entries_from(|entry| side(entry).is_lt()).next();
        found.filter(|entry| side(*entry).is_eq()).map(|entry| self.row(entry))
    }

    /// Whether the bag has a row that comes after this one.
    pub fn has_later(&self, tag: i64, row: &[Value]) -> bool {
        self.last(tag).is_some_and(|last| self.tree.rank(last, &tagged(tag, row)).is_gt())
    }

    pub fn count(&self, tag: i64, row: &[Value]) -> i64 {
        self.sealed().count(&tagged(tag, row))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn bags_agree_with_a_plain_map_for_each_tag() {
        let (mut random, budget) = (fastrand::Rng::with_seed(8), &mut Budget::default());
        let mut bags = Bags::new(1, &[SortKey { var: Var(0), descending: false }]);
        let mut model = BTreeMap::<i64, BTreeMap<Value, i64>>::new();
        bags.start_loading();
        for step in 0..8000 {
            let (tag, number) = (random.i64(-300..300) / random.i64(1..100), random.i64(0..200));
            let value: Value = if random.u8(..9) == 0 { (number as f64).into() } else { number.into() };
            let (bag, row) = (model.entry(tag).or_default(), [value.clone()]);
            let diff = bag.get(&value).filter(|_| random.bool()).map_or(2, |count| -count);
            bags.add(tag, &row, diff, budget).unwrap();
            *bag.entry(value.clone()).or_default() += diff;
            bag.retain(|_, count| *count != 0);
            if step < 2000 {
                continue;
            }
            bags.seal(budget).unwrap();
            assert!(bags.rows(tag).map(|(row, count)| (row[0].clone(), count)).eq(bag.clone()), "step {step}");
            assert_eq!(bags.last(tag).map(|entry| entry.get(0)).as_ref(), bag.keys().next_back());
            assert_eq!(bags.count(tag, &row), bag.get(&value).copied().unwrap_or(0));
            assert_eq!(bags.has_later(tag, &row), bag.keys().any(|other| *other > value));
            let equivalent = bag.keys().find(|other| other.order(&value).is_eq());
            assert_eq!(bags.first_equivalent(tag, &value).as_ref().map(|row| &row[0]), equivalent);
        }
    }
}
