//! A multiset for each number, of which only the least item is asked for. Most have one distinct item, and cost no more.

use std::collections::BTreeMap;

use retegraph_storage::Result;

use super::memory::{grow, vec_bytes};
use crate::budget::Budget;

#[derive(Default)]
pub struct Least<T> {
    /// The least item of each set, with its count. That of an emptied set stays, with a count of zero.
    firsts: Vec<(T, i64)>,
    /// The others. No key has `None`, which only marks the start of a set.
    rest: BTreeMap<(u32, Option<T>), i64>,
}

impl<T: Clone + Default + Ord> Least<T> {
    #[inline]
    pub fn get(&self, set: u32) -> &T {
        &self.firsts[set as usize].0
    }

    #[inline]
    pub fn is_empty(&self, set: u32) -> bool {
        self.firsts[set as usize].1 == 0
    }

    pub fn items(&self, set: u32) -> impl Iterator<Item = (&T, i64)> {
        let first = self.firsts.get(set as usize).filter(|first| first.1 != 0);
        first.map(|(item, count)| (item, *count)).into_iter().chain(self.others(set))
    }

    fn others(&self, set: u32) -> impl Iterator<Item = (&T, i64)> {
        let others = self.rest.range((set, None)..(set + 1, None));
        others.filter_map(|((_, item), count)| Some((item.as_ref()?, *count)))
    }

    /// Returns the item that [`Self::get`] gave before, if it now gives another.
    #[inline]
    pub fn add(&mut self, set: u32, item: &T, diff: i64, budget: &mut Budget) -> Result<Option<T>> {
        if set as usize >= self.firsts.len() {
            grow(&mut self.firsts, set as usize + 1, Default::default(), budget)?;
        }
        let first = &mut self.firsts[set as usize];
        if first.0 == *item {
            first.1 += diff;
            return Ok(if first.1 == 0 { self.promote_next(set) } else { None });
        }
        if first.1 != 0 && *item > first.0 {
            let key = (set, Some(item.clone()));
            let count = self.rest.remove(&key).unwrap_or(0) + diff;
            self.rest.extend((count != 0).then_some((key, count)));
            return Ok(None);
        }
        let (former, count) = std::mem::replace(first, (item.clone(), diff));
        if count != 0 {
            self.rest.insert((set, Some(former.clone())), count);
        }
        Ok(Some(former))
    }

    fn promote_next(&mut self, set: u32) -> Option<T> {
        let (next, count) = self.others(set).next().map(|(item, count)| (item.clone(), count))?;
        self.rest.remove(&(set, Some(next.clone())));
        Some(std::mem::replace(&mut self.firsts[set as usize], (next, count)).0)
    }

    /// Takes the item that an emptied set has kept.
    pub fn take(&mut self, set: u32) -> T {
        std::mem::take(&mut self.firsts[set as usize].0)
    }

    /// The nodes of a B-tree are about two thirds full.
    pub fn bytes(&self) -> usize {
        vec_bytes(&self.firsts) + self.rest.len() * size_of::<((u32, Option<T>), i64)>() * 3 / 2
    }
}
