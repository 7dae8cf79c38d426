//! The aggregates, in forms from which a value can be taken out again.
//!
//! Counts and sums keep a total. `min`, `max` and the percentiles keep their values sorted, and `collect` keeps
//! them in row order. DISTINCT stands in front of any of them, and passes on the first of each class of
//! equivalent values.

use foldhash::HashMap;
use retegraph_query::eval::aggregate::{Aggregate, AggregateFunction, Input, Moments};
use retegraph_query::rows::Ranked;
use retegraph_storage::{Result, Value};

use crate::counts::{SortedCounts, shrink};

pub enum Accumulator {
    Count(i64),
    Moments(Box<Moments>),
    Sorted(Box<Sorted>),
    /// Each row starts with the value.
    Sequence(SortedCounts<Ranked>),
    Distinct(Box<(Classes<Value>, Accumulator)>),
    DistinctSequence(Box<(Classes<Ranked>, Accumulator)>),
}

#[derive(Default)]
pub struct Sorted {
    values: SortedCounts<Value>,
    count: i64,
    /// The percentiles that the rows ask for. The smallest counts.
    fractions: SortedCounts<Value>,
}

/// Items by the canonical form of their value.
pub struct Classes<T>(HashMap<Value, SortedCounts<T>>);

impl<T: Ord + Clone> Classes<T> {
    /// Tells `changed` when a class gets or loses its first item. Returns the change in stored items.
    fn add(&mut self, class: Value, item: T, diff: i64, mut changed: impl FnMut(T, i64) -> isize) -> isize {
        let items = self.0.entry(class.clone()).or_default();
        let before = items.first().cloned();
        let mut stored = items.add(item, diff);
        let after = items.first().cloned();
        if after.is_none() {
            self.0.remove(&class);
            shrink(&mut self.0);
        }
        if before != after {
            stored += before.map_or(0, |item| changed(item, -1)) + after.map_or(0, |item| changed(item, 1));
        }
        stored
    }
}

impl Accumulator {
    pub fn new(aggregate: &Aggregate) -> Self {
        use AggregateFunction::*;
        let plain = match aggregate.function {
            Count => Self::Count(0),
            Sum | Avg | StDev | StDevP => Self::Moments(Box::default()),
            Min | Max | PercentileCont | PercentileDisc => Self::Sorted(Box::default()),
            Collect | CollectWithNulls => Self::Sequence(SortedCounts::Empty),
        };
        match aggregate.function {
            _ if !aggregate.distinct => plain,
            Min | Max => plain,
            Collect | CollectWithNulls => Self::DistinctSequence(Box::new((Classes(HashMap::default()), plain))),
            _ => Self::Distinct(Box::new((Classes(HashMap::default()), plain))),
        }
    }

    /// `rank` gives a value its place among the rows. Returns the change in stored values.
    pub fn add(
        &mut self,
        function: AggregateFunction,
        input: Input,
        rank: impl FnOnce(Value) -> Ranked,
        diff: i64,
    ) -> isize {
        if let Some(fraction) = input.percentile {
            self.add_fraction(fraction, diff);
        }
        match self {
            Self::Sequence(_) => self.add_ranked(rank(input.value), diff),
            Self::DistinctSequence(distinct) => {
                let (classes, inner) = &mut **distinct;
                classes.add(input.value.canonical(), rank(input.value), diff, |item, diff| inner.add_ranked(item, diff))
            }
            Self::Distinct(distinct) => {
                let (classes, inner) = &mut **distinct;
                classes.add(input.value.canonical(), input.value, diff, |value, diff| {
                    inner.add_value(function, value, diff)
                })
            }
            _ => self.add_value(function, input.value, diff),
        }
    }

    fn add_fraction(&mut self, fraction: f64, diff: i64) {
        match self {
            Self::Sorted(sorted) => _ = sorted.fractions.add(fraction.into(), diff),
            Self::Distinct(distinct) => distinct.1.add_fraction(fraction, diff),
            _ => {}
        }
    }

    fn add_ranked(&mut self, item: Ranked, diff: i64) -> isize {
        if let Self::Sequence(items) = self { items.add(item, diff) } else { 0 }
    }

    fn add_value(&mut self, function: AggregateFunction, value: Value, diff: i64) -> isize {
        match self {
            Self::Count(count) => *count += diff,
            Self::Moments(moments) => moments.add(function, &value, diff),
            Self::Sorted(sorted) => {
                sorted.count += diff;
                return sorted.values.add(value, diff);
            }
            _ => {}
        }
        0
    }

    pub fn result(&self, function: AggregateFunction) -> Result<Value> {
        match self {
            Self::Count(count) => Ok((*count).into()),
            Self::Moments(moments) => moments.result(function),
            Self::Sorted(sorted) => Ok(sorted.result(function)),
            Self::Distinct(distinct) => distinct.1.result(function),
            Self::DistinctSequence(distinct) => distinct.1.result(function),
            Self::Sequence(items) => {
                let length: usize = items.iter().map(|(_, copies)| copies as usize).sum();
                Value::check_size(length.saturating_mul(size_of::<Value>()))?;
                items
                    .iter()
                    .flat_map(|(item, copies)| std::iter::repeat_n(item.row[0].clone(), copies as usize))
                    .collect::<Value>()
                    .within_limits()
            }
        }
    }
}

impl Sorted {
    fn result(&self, function: AggregateFunction) -> Value {
        let nth = |rank: usize| {
            let mut passed = 0;
            let found = self.values.iter().find(|(_, copies)| {
                passed += *copies as usize;
                passed > rank
            });
            found.map(|(value, _)| value.clone()).into()
        };
        match function {
            AggregateFunction::Min => self.values.first().cloned().into(),
            AggregateFunction::Max => self.values.last().cloned().into(),
            _ => function.percentile(
                self.fractions.first().and_then(Value::as_float).unwrap_or(0.0),
                self.count as usize,
                nth,
            ),
        }
    }
}
