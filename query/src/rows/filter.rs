//! A test of a view's rows by values that are known before they are read.

use retegraph_storage::Value;

use super::ViewRows;
use crate::plan::gra::Bound;

/// It passes the rows with given values in some columns, and within bounds in others. The default passes all.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct RowFilter {
    pub(crate) equated: Vec<(usize, Value)>,
    pub(crate) bounds: Vec<(usize, Bound, Value)>,
}

impl RowFilter {
    pub fn narrows(&self) -> bool {
        !self.equated.is_empty() || !self.bounds.is_empty()
    }

    pub fn holds(&self, row: &[Value]) -> bool {
        self.equated.iter().all(|(column, key)| row[*column].order(key).is_eq())
            && self.bounds.iter().all(|(column, bound, limit)| admits(*bound, &row[*column], limit))
    }
}

pub(crate) fn admits(bound: Bound, value: &Value, limit: &Value) -> bool {
    if bound == Bound::AnyOf {
        return limit.as_list().unwrap_or_default().iter().any(|choice| value.order(choice).is_eq());
    }
    value.compare(limit).flatten().is_some_and(|order| match bound {
        Bound::Below => order.is_lt(),
        Bound::AtMost => order.is_le(),
        Bound::Above => order.is_gt(),
        Bound::AtLeast => order.is_ge(),
        _ => value.as_str().zip(limit.as_str()).is_some_and(|(text, start)| text.starts_with(start)),
    })
}

impl ViewRows {
    /// Whether the two differ in their errors, or in a row that `is_read`.
    pub fn differs_from(&self, earlier: &Self, is_read: impl Fn(&[Value]) -> bool) -> bool {
        if self.is_same(earlier) {
            return false;
        }
        let mut differs = !self.errors().eq(earlier.errors());
        self.rows_changed_since(earlier, |row, _| differs = differs || is_read(row));
        differs
    }
}
