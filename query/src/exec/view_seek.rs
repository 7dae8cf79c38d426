//! Finds a view's rows through one of its indexes.
//!
//! A seek may give too many rows, never too few, since the joins and the filter are tested again.

use std::cmp::Ordering;

use retegraph_storage::{Result, Value};

use super::{Context, unwound};
use crate::gra::{Bound, SortKey, ViewScan};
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

    /// All the rows in no useful order, unless there are more than `most`.
    pub fn rows_if_few(&self, most: usize) -> Option<Vec<(&[Value], i64)>> {
        let rows = self.stretches.iter().flat_map(|stretch| stretch.rows(&self.index, None));
        Some(rows.take(most + 1).collect::<Vec<_>>()).filter(|rows| rows.len() <= most)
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
            None => self.starts_after(row, index.order()),
        };
        index.rows_from(&is_before).take_while(|(row, _)| self.holds(row))
    }

    /// `order` is that of the index, which starts with the equated columns and goes on with the bounded one.
    fn starts_after(&self, row: &[Value], order: &[SortKey]) -> bool {
        let directed = |at: usize, found: Ordering| if order[at].descending { found.reverse() } else { found };
        let sides = self.equated.iter().enumerate().map(|(at, (column, key))| directed(at, row[*column].order(key)));
        let is_short_of = |(column, bound, limit): &(usize, Bound, Value)| {
            let excluded = if *bound == Bound::Below { Ordering::Greater } else { Ordering::Less };
            !admits(*bound, &row[*column], limit)
                && directed(self.equated.len(), row[*column].order(limit).then(excluded)).is_lt()
        };
        sides.into_iter().find(|side| side.is_ne()).map_or_else(|| self.bounds.iter().any(is_short_of), Ordering::is_lt)
    }

    fn holds(&self, row: &[Value]) -> bool {
        self.equated.iter().all(|(column, key)| row[*column].order(key).is_eq())
            && self.bounds.iter().all(|(column, bound, limit)| admits(*bound, &row[*column], limit))
    }
}

fn admits(bound: Bound, value: &Value, limit: &Value) -> bool {
    value.compare(limit).flatten().is_some_and(|order| match bound {
        Bound::Below => order.is_lt(),
        Bound::AtMost => order.is_le(),
        Bound::Above => order.is_gt(),
        Bound::AtLeast => order.is_ge(),
        Bound::Prefix => value.as_str().zip(limit.as_str()).is_some_and(|(text, start)| text.starts_with(start)),
        Bound::AnyOf => unreachable!("each choice has a stretch of its own"),
    })
}
