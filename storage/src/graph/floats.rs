//! A long list of floats, as a column keeps it. Embeddings are such lists, and often most of a graph.

use std::sync::Arc;

use crate::Value;

/// A shorter list is kept as a value, which a read need not build.
const MIN_ITEMS: usize = 16;

#[derive(Clone)]
pub enum Floats {
    /// If that loses no bit of any item.
    Single(Arc<[f32]>),
    Double(Arc<[f64]>),
}

fn float(item: &Value) -> Option<f64> {
    if let Value::Float(float) = item { Some(*float) } else { None }
}

fn single(item: &Value) -> Option<f32> {
    float(item).filter(|it| f64::from(*it as f32).to_bits() == it.to_bits() && !it.is_nan()).map(|it| it as f32)
}

impl Floats {
    pub(super) fn can_hold(items: &[Value]) -> bool {
        items.len() >= MIN_ITEMS && items.iter().all(|item| float(item).is_some())
    }

    /// The items of a long list, if each is a float that 32 bits hold.
    pub(crate) fn singles(items: &[Value]) -> Option<Vec<f32>> {
        if items.len() >= MIN_ITEMS { items.iter().map(single).collect() } else { None }
    }

    /// For a list that it [can hold](Self::can_hold).
    pub(super) fn new(list: &Value) -> Self {
        let items: &[Value] = if let Value::List(items) = list { items } else { &[] };
        match Self::singles(items) {
            Some(singles) => Self::Single(singles.into()),
            None => Self::Double(items.iter().filter_map(float).collect()),
        }
    }

    pub(super) fn value(&self) -> Value {
        match self {
            Self::Single(items) => items.iter().map(|item| f64::from(*item)).collect(),
            Self::Double(items) => items.iter().copied().collect(),
        }
    }

    /// The [`Value::size_in_bytes`] of its value.
    pub(super) fn value_bytes(&self) -> usize {
        let items = match self {
            Self::Single(items) => items.len(),
            Self::Double(items) => items.len(),
        };
        size_of::<Value>() * (1 + items)
    }
}

/// Bit for bit.
impl PartialEq for Floats {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Single(a), Self::Single(b)) => {
                Arc::ptr_eq(a, b) || a.iter().map(|it| it.to_bits()).eq(b.iter().map(|it| it.to_bits()))
            }
            (Self::Double(a), Self::Double(b)) => {
                Arc::ptr_eq(a, b) || a.iter().map(|it| it.to_bits()).eq(b.iter().map(|it| it.to_bits()))
            }
            _ => false,
        }
    }
}
