//! Finds a view's rows through one of its indexes.
//!
//! A seek may give too many rows, never too few, since the joins and the filter are tested again.

use retegraph_storage::{Result, Value};

use super::{Context, unwound};
use crate::gra::{Bound, ViewScan};
use crate::rows::{ViewIndex, ViewRows};

/// The stretches of an index that hold all the wanted rows.
pub struct Seek {
    pub index: ViewRows,
    pub stretches: Vec<Stretch>,
    /// Whether reading them gives the rows in an order that the view promises.
    pub keeps_order: bool,
}

/// The rows with given values in the index's first columns, and perhaps within bounds in the next.
#[derive(Clone, Default)]
pub struct Stretch {
    equated: Vec<(usize, Value)>,
    bounds: Vec<(usize, Bound, Value)>,
}

impl Seek {
    /// `keys` are the values of the scan's key columns. Gives `None` if no index helps.
    pub fn new(
        view: &ViewRows,
        scan: &ViewScan,
        keys: &[Value],
        frame: &[Value],
        cx: &mut Context,
    ) -> Result<Option<Self>> {
        let indexes = view.indexes().map(|index| (index, &index.columns));
        let Some((ViewIndex { columns, rows }, equated)) = scan.best_index(indexes) else { return Ok(None) };
        let key_of = |column: &usize| scan.key_columns().zip(keys).find(|key| key.0 == *column);
        let known = columns[..equated].iter().filter_map(key_of).map(|(column, key)| (column, key.clone()));
        let (mut stretch, mut choices) = (Stretch { equated: known.collect(), bounds: Vec::new() }, None);
        let mut is_empty = keys.iter().any(|key| key.equals(key) != Some(true));
        for (column, bound, value) in scan.bounds.iter().filter(|bound| Some(&bound.0) == columns.get(equated)) {
            // If it fails, the filter will raise the error.
            let Some(value) = value.try_eval(frame, cx)? else { continue };
            match (bound, &value) {
                (Bound::AnyOf, Value::List(_) | Value::Null) => choices = Some((*column, value)),
                // Lists that `<` can compare are not next to each other in the index.
                (Bound::AnyOf, _) | (_, Value::List(_)) => {}
                (Bound::Prefix, _) if value.as_str().is_none() => is_empty = true,
                _ if value.compare(&value).flatten().is_none() => is_empty = true,
                _ => stretch.bounds.push((*column, *bound, value)),
            }
        }
        let stretches = match choices {
            _ if is_empty => Vec::new(),
            None => vec![stretch],
            Some((column, list)) => {
                cx.spend_on(&list)?;
                let mut keys: Vec<Value> = unwound(&list).iter().filter_map(Value::join_key).collect();
                keys.sort_unstable();
                keys.dedup();
                let with = |key| [&stretch.equated[..], &[(column, key)]].concat();
                keys.into_iter().map(|key| Stretch { equated: with(key), bounds: Vec::new() }).collect()
            }
        };
        let (varying, promised) = (&rows.order()[equated..columns.len()], view.order());
        let keeps_order = stretches.len() == 1 && (promised.is_empty() || promised.starts_with(varying));
        Ok(Some(Self { index: rows.clone(), stretches, keeps_order }))
    }
}

impl Stretch {
    /// The rows of `index` that are in the stretch, after `last` if that is given.
    pub fn rows<'a>(
        &'a self,
        index: &'a ViewRows,
        last: Option<&[Value]>,
    ) -> impl Iterator<Item = (&'a [Value], i64)> + use<'a> {
        let is_before = |row: &[Value]| match last {
            Some(last) => index.compare(row, last).is_le(),
            None => self.starts_after(row),
        };
        index.rows_from(&is_before).take_while(|(row, _)| self.reaches(row))
    }

    fn starts_after(&self, row: &[Value]) -> bool {
        let differing = self.equated.iter().map(|(column, key)| row[*column].order(key)).find(|order| order.is_ne());
        let is_under = |(column, bound, limit): &(usize, Bound, Value)| {
            let order = row[*column].order(limit);
            match bound {
                Bound::Above => order.is_le(),
                Bound::AtLeast | Bound::Prefix => order.is_lt(),
                // Skips the types that sort before that of the limit.
                _ => order.is_lt() && row[*column].compare(limit).is_none(),
            }
        };
        differing.map_or_else(|| self.bounds.iter().any(is_under), |order| order.is_lt())
    }

    /// For a row that is not before the stretch.
    fn reaches(&self, row: &[Value]) -> bool {
        let is_within = |(column, bound, limit): &(usize, Bound, Value)| {
            let value = &row[*column];
            value.compare(limit).flatten().is_some_and(|order| match bound {
                Bound::Below => order.is_lt(),
                Bound::AtMost => order.is_le(),
                Bound::Prefix => {
                    value.as_str().zip(limit.as_str()).is_some_and(|(text, start)| text.starts_with(start))
                }
                _ => true,
            })
        };
        self.equated.iter().all(|(column, key)| row[*column].order(key).is_eq()) && self.bounds.iter().all(is_within)
    }
}
