//! Finds a view's rows through one of its indexes.
//!
//! A seek may give too many rows, never too few, since the joins and the filter are tested again.

use std::cmp::Ordering;

use retegraph_storage::{Result, Value};

use super::{Context, MatchOrder};
use crate::eval::distinct_join_keys;
use crate::plan::gra::{Bound, SortKey, ViewScan};
use crate::rows::{Entry, RowBuf, RowFilter, ViewIndex, ViewRows, admits, compare_by};

/// The stretches of an index that hold all the wanted rows.
pub struct Seek {
    pub index: ViewRows,
    pub stretches: Vec<Stretch>,
    /// Whether reading them gives the rows in an order that the view promises, or that a later sort makes that.
    pub keeps_order: bool,
}

/// The rows with given values in the index's first columns, and perhaps within bounds in the next.
pub type Stretch = RowFilter;

impl Seek {
    /// One for each index that helps, the likeliest first. `keys` are the values of the scan's key columns.
    pub fn all(
        view: &ViewRows,
        scan: &ViewScan,
        keys: &[Value],
        frame: &[Value],
        cx: &mut Context,
    ) -> Result<Vec<Self>> {
        let useful = scan.useful_indexes(view.indexes().map(|index| (index, &index.columns)));
        useful.into_iter().map(|index| Self::new(index, view.order(), scan, keys, frame, cx)).collect()
    }

    fn new(
        (ViewIndex { columns, rows }, equated): (&ViewIndex, usize),
        promised: &[SortKey],
        scan: &ViewScan,
        keys: &[Value],
        frame: &[Value],
        cx: &mut Context,
    ) -> Result<Self> {
        let key_of = |column: &usize| scan.key_columns().zip(keys).find(|key| key.0 == *column);
        let known = |columns: &[usize]| -> Vec<_> {
            columns.iter().filter_map(key_of).map(|(column, key)| (column, key.clone())).collect()
        };
        let (mut stretch, mut choices) = (Stretch { equated: known(&columns[..equated]), bounds: Vec::new() }, None);
        let mut is_empty = keys.iter().any(|key| key.equals(key) != Some(true));
        for (column, bound, value) in scan.bounds.iter().filter(|bound| Some(&bound.0) == columns.get(equated)) {
            // If it fails, the filter will raise the error.
            let Some(value) = value.try_eval(frame, cx)? else { continue };
            match (bound, &value) {
                (Bound::AnyOf, Value::List(_) | Value::Null) => choices = Some((*column, value)),
                // Lists and maps that `<` can compare are not next to each other in the index.
                (Bound::AnyOf, _) | (_, Value::List(_) | Value::Map(_)) => {}
                (Bound::Prefix, _) if value.as_str().is_none() => is_empty = true,
                _ if value.compare(&value).flatten().is_none() => is_empty = true,
                _ => stretch.bounds.push((*column, *bound, value)),
            }
        }
        let stretches = match choices {
            _ if is_empty => Vec::new(),
            None => vec![stretch],
            Some((column, list)) => {
                let keys = distinct_join_keys(&list, cx)?;
                let later = &columns[equated + 1..];
                let later = known(&later[..scan.equated_among(later)]);
                let with = |key| [&stretch.equated[..], &[(column, key)], &later].concat();
                let stretch_of = |key| cx.spend(1).map(|()| Stretch { equated: with(key), bounds: Vec::new() });
                keys.into_iter().map(stretch_of).collect::<Result<_>>()?
            }
        };
        let varying = &rows.order()[equated..columns.len()];
        let may_differ =
            cx.state.match_order == MatchOrder::Any && (promised.is_empty() || scan.sorts_by_all(&columns[equated..]));
        let keeps_order = stretches.len() == 1 && (promised.starts_with(varying) || may_differ);
        Ok(Self { index: rows.clone(), stretches, keeps_order })
    }

    pub fn narrows(&self) -> bool {
        self.stretches.iter().all(Stretch::narrows)
    }

    /// All the rows in no useful order, unless there are more than `most`.
    pub fn rows_if_few(&self, most: usize) -> Option<Vec<(RowBuf, i64)>> {
        let rows = self.stretches.iter().flat_map(|stretch| stretch.rows(&self.index, None));
        Some(rows.take(most + 1).collect::<Vec<_>>()).filter(|rows| rows.len() <= most)
    }
}

impl Stretch {
    /// The rows of `index` that are in the stretch, after `last` if that is given.
    pub(super) fn rows<'a>(
        &'a self,
        index: &'a ViewRows,
        last: Option<&[Value]>,
    ) -> impl Iterator<Item = (RowBuf, i64)> + use<'a> {
        let is_before = |entry: Entry| match last {
            Some(last) => index.rank(entry, last).is_le(),
            None => self.starts_after(entry, index.order()),
        };
        index.rows_from(&is_before).take_while(|(row, _)| self.holds(row))
    }

    /// What the stretch's rows are sorted by first.
    pub(super) fn leading_key(&self, index: &ViewRows) -> Option<SortKey> {
        index.order().iter().copied().find(|key| self.equated.iter().all(|(column, _)| *column != key.var.slot()))
    }

    /// Up to `most` rows after `last`, against the order of the leading `key`. Ties on it keep the index's order.
    pub(super) fn rows_backwards(
        &self,
        index: &ViewRows,
        key: SortKey,
        last: Option<&[Value]>,
        most: usize,
    ) -> Vec<(RowBuf, i64)> {
        let is_tie = |a: &[Value], b: &[Value]| compare_by(&[key], a, b).is_eq();
        let precedes = |entry: Entry, tie: Option<&[Value]>| {
            let is_within =
                |row: &[Value]| self.holds(row) && tie.is_none_or(|tie| compare_by(&[key], row, tie).is_lt());
            self.starts_after(entry, index.order()) || is_within(&entry.row())
        };
        let ties_of_last = self.rows(index, last).take_while(|(row, _)| last.is_some_and(|last| is_tie(row, last)));
        let mut rows: Vec<_> = ties_of_last.take(most).collect();
        let mut earlier = index.rows_before(&|row| precedes(row, last), most - rows.len());
        earlier.retain(|(row, _)| self.holds(row));
        let mut groups = earlier.chunk_by(|a, b| is_tie(&a.0, &b.0));
        // Only the end of this one may have been reached.
        let furthest = groups.next_back();
        rows.extend(groups.flat_map(|ties| ties.iter().rev().cloned()));
        if let Some(ties) = furthest {
            rows.extend(index.rows_from(&|row| precedes(row, Some(&ties[0].0))).take(ties.len()));
        }
        rows
    }

    /// `order` is that of the index, which starts with the equated columns and goes on with the bounded one.
    fn starts_after(&self, entry: Entry, order: &[SortKey]) -> bool {
        let directed = |at: usize, found: Ordering| if order[at].descending { found.reverse() } else { found };
        let sides = self.equated.iter().enumerate().map(|(at, (column, key))| directed(at, entry.order(*column, key)));
        let is_short_of = |(column, bound, limit): &(usize, Bound, Value)| {
            let excluded = if *bound == Bound::Below { Ordering::Greater } else { Ordering::Less };
            !admits(*bound, &entry.get(*column), limit)
                && directed(self.equated.len(), entry.order(*column, limit).then(excluded)).is_lt()
        };
        sides.into_iter().find(|side| side.is_ne()).map_or_else(|| self.bounds.iter().any(is_short_of), Ordering::is_lt)
    }
}
