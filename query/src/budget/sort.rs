//! A stable sort that the budget can stop.
//!
//! The standard sort cannot be left halfway. So it gets runs whose keys are small enough in all to be sorted in a
//! moment, and the runs are merged with a payment for each comparison. Most sorts are a single run.

use std::cmp::Ordering;
use std::ops::Range;

use retegraph_storage::{Result, Value};

use super::Budget;

const RUN_BYTES: usize = 96 << 20;
/// What an item adds to a run beside its keys.
const ITEM_BYTES: usize = 16;

impl Budget {
    /// `keys` gives all the values of an item that `compare` may walk. After an error the items are in any order.
    pub fn sort<T>(
        &mut self,
        items: &mut [T],
        keys: impl Fn(&T) -> &[Value],
        compare: impl Fn(&T, &T) -> Ordering,
    ) -> Result<()> {
        let mut runs = Vec::new();
        let mut start = 0;
        while start < items.len() {
            let run = start..start + run_length(&items[start..], &keys);
            items[run.clone()].sort_by(&compare);
            self.spend_bytes(size_of_val(&items[run.clone()]))?;
            if run.len() == items.len() {
                return Ok(());
            }
            start = run.end;
            runs.push(run);
        }
        let order = self.merge(&runs, &|a, b| compare(&items[a], &items[b]))?;
        rearrange(items, order);
        Ok(())
    }

    /// Sorts values, and keeps one of each.
    pub(crate) fn sort_distinct(&mut self, values: &mut Vec<Value>) -> Result<()> {
        self.sort(values, std::slice::from_ref, Value::cmp)?;
        values.dedup();
        Ok(())
    }

    /// The positions in the sorted runs, in the order of their items.
    fn merge(&mut self, runs: &[Range<usize>], compare: &impl Fn(usize, usize) -> Ordering) -> Result<Vec<usize>> {
        if runs.len() <= 1 {
            return Ok(runs.iter().cloned().flatten().collect());
        }
        let (first_runs, last_runs) = runs.split_at(runs.len() / 2);
        let first = self.merge(first_runs, compare)?;
        let last = self.merge(last_runs, compare)?;
        let mut merged = Vec::with_capacity(first.len() + last.len());
        let (mut first, mut last) = (first.as_slice(), last.as_slice());
        while let ([a, ..], [b, ..]) = (first, last) {
            self.spend(1)?;
            let lesser = if compare(*a, *b).is_le() { &mut first } else { &mut last };
            merged.push(lesser[0]);
            *lesser = &lesser[1..];
        }
        merged.extend_from_slice(first);
        merged.extend_from_slice(last);
        Ok(merged)
    }
}

/// At least one item.
fn run_length<T>(items: &[T], keys: impl Fn(&T) -> &[Value]) -> usize {
    let mut bytes = 0;
    let is_past_run = |item: &T| {
        bytes += ITEM_BYTES + keys(item).iter().map(Value::size_in_bytes).sum::<usize>();
        bytes > RUN_BYTES
    };
    items.iter().position(is_past_run).unwrap_or(items.len()).max(1)
}

/// Brings to each position the item that `sources` names for it, one cycle at a time.
fn rearrange<T>(items: &mut [T], mut sources: Vec<usize>) {
    for start in 0..items.len() {
        let mut position = start;
        loop {
            let source = std::mem::replace(&mut sources[position], position);
            if source == start {
                break;
            }
            items.swap(position, source);
            position = source;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_of_any_length_give_the_order_of_a_stable_sort() {
        let mut random = fastrand::Rng::with_seed(1);
        for key_bytes in [0, RUN_BYTES / 50, RUN_BYTES / 3, RUN_BYTES] {
            let key = [Value::from("x".repeat(key_bytes))];
            for length in [0, 1, 2, 7, 500] {
                let mut items: Vec<_> = (0..length).map(|position| (random.u8(..20), position, &key)).collect();
                let mut expected: Vec<_> = items.iter().map(|item| (item.0, item.1)).collect();
                expected.sort_unstable();
                Budget::default().sort(&mut items, |item| item.2, |a, b| a.0.cmp(&b.0)).unwrap();
                assert!(items.iter().map(|item| (item.0, item.1)).eq(expected), "{length} keys of {key_bytes} bytes");
            }
        }
    }
}
