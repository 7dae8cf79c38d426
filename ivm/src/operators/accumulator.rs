//! The aggregates, in forms from which a value can be taken out again. An accumulator serves all groups.
//!
//! Counts, and sums of integers, are columns of the group's own row. Only floats, durations, squares and overflows need
//! [`Moments`] beside it. `min`, `max` and the percentiles keep their values sorted in bags, and `collect` keeps them
//! in row order. DISTINCT stands in front of any of them, and passes on the first of each class of equivalent values.

use retegraph_query::eval::aggregate::{Aggregate, AggregateFunction, Input, Moments};
use retegraph_query::exec::Budget;
use retegraph_query::plan::expr::Var;
use retegraph_query::plan::gra::SortKey;
use retegraph_query::rows::{Entry, RowBuf};
use retegraph_storage::{Result, Value};

use super::group::renumbered;
use super::groups::Groups;
use crate::state::{Bags, Beside};
use crate::statistics::Footprint;

pub struct Accumulator {
    store: Store,
    /// For DISTINCT: all items, with equivalent values next to each other.
    classes: Option<Bags>,
    /// The percentiles that the rows ask for. The smallest counts.
    fractions: Option<Bags>,
    /// An item is a value and then these columns of its row, which give it its place.
    place_columns: Vec<usize>,
}

/// What the items go into.
struct Store {
    function: AggregateFunction,
    /// The first of its columns in a group's row.
    column: usize,
    kept: Kept,
}

enum Kept {
    /// In the column.
    Count,
    /// The columns have the number and the sum of those integers that are not in `rest`.
    Totals {
        rest: Beside<Moments>,
        heap_bytes: usize,
    },
    Extreme(Bags),
    /// The column has the number of values.
    Percentile(Bags),
    Sequence(Bags),
}

impl Accumulator {
    /// `order` is that of the rows, and `column` the first of a group's row that is free.
    pub fn new(aggregate: &Aggregate, order: &[SortKey], column: usize) -> Self {
        use AggregateFunction::*;
        let function = aggregate.function;
        let order = if matches!(function, Collect | CollectWithNulls) { order } else { &[] };
        let (width, by_place) = (1 + order.len(), renumbered(order, 1));
        let kept = match function {
            Count => Kept::Count,
            Sum | Avg | StDev | StDevP => Kept::Totals { rest: Beside::default(), heap_bytes: 0 },
            Min | Max => Kept::Extreme(Bags::new(1, &[])),
            PercentileCont | PercentileDisc => Kept::Percentile(Bags::new(1, &[])),
            Collect | CollectWithNulls => Kept::Sequence(Bags::new(width, &by_place)),
        };
        let by_class = [&[SortKey { var: Var(0), descending: false }], &by_place[..]].concat();
        Self {
            classes: (aggregate.distinct && !matches!(function, Min | Max)).then(|| Bags::new(width, &by_class)),
            fractions: matches!(kept, Kept::Percentile(_)).then(|| Bags::new(1, &[])),
            place_columns: order.iter().map(|key| key.var.slot()).collect(),
            store: Store { function, column, kept },
        }
    }

    /// How many columns of a group's row it takes.
    pub fn columns(&self) -> usize {
        match self.store.kept {
            Kept::Extreme(_) | Kept::Sequence(_) => 0,
            Kept::Count | Kept::Percentile(_) => 1,
            Kept::Totals { .. } => 2,
        }
    }

    /// Whether [`Self::add_integers`] will do for integers, and for a count also for any value that is not null.
    pub fn takes_totals(&self) -> bool {
        use AggregateFunction::*;
        self.classes.is_none() && matches!(self.store.function, Count | Sum | Avg)
    }

    /// Adds `count` integers whose total is `sum`. Both are negative to take them out.
    #[inline]
    pub fn add_integers(&mut self, groups: &mut Groups, slot: usize, sum: i128, count: i64) {
        self.store.add_integers(groups, slot, sum, count);
    }

    pub fn add(
        &mut self,
        groups: &mut Groups,
        slot: usize,
        input: Input,
        (row, diff): (&[Value], i64),
        budget: &mut Budget,
    ) -> Result<()> {
        if let (Some(fractions), Some(fraction)) = (&mut self.fractions, input.percentile) {
            fractions.add(groups.tag(slot), &[fraction.into()], diff, budget)?;
        }
        let mut item = RowBuf::new();
        item.push(input.value);
        self.place_columns.iter().for_each(|column| item.push(row[*column].clone()));
        let Some(classes) = &mut self.classes else { return self.store.add(groups, slot, &item, diff, budget) };
        let tag = groups.tag(slot);
        if classes.is_loading() {
            return classes.add(tag, &item, diff, budget);
        }
        let before = classes.first_equivalent(tag, &item[0]);
        classes.add(tag, &item, diff, budget)?;
        let after = if before.is_none() { Some(item) } else { classes.first_equivalent(tag, &item[0]) };
        if before != after {
            before.map_or(Ok(()), |first| self.store.add(groups, slot, &first, -1, budget))?;
            after.map_or(Ok(()), |first| self.store.add(groups, slot, &first, 1, budget))?;
        }
        Ok(())
    }

    fn bags_mut(&mut self) -> impl Iterator<Item = &mut Bags> {
        let stored = match &mut self.store.kept {
            Kept::Extreme(bags) | Kept::Percentile(bags) | Kept::Sequence(bags) => Some(bags),
            Kept::Count | Kept::Totals { .. } => None,
        };
        self.classes.iter_mut().chain(&mut self.fractions).chain(stored)
    }

    pub fn start_filling(&mut self) {
        self.bags_mut().for_each(Bags::start_loading);
    }

    /// Comes before the groups end their filling, while each tag is a slot.
    pub fn end_filling(&mut self, groups: &mut Groups, budget: &mut Budget) -> Result<()> {
        if let Some(classes) = &mut self.classes {
            let mut class: Option<(i64, Value)> = None;
            classes.seal_with(budget, |tag, item, copies, budget| {
                if class.as_ref().is_none_or(|(group, value)| *group != tag || value.order(&item[0]).is_ne()) {
                    class = Some((tag, item[0].clone()));
                    self.store.add(groups, tag as usize, item, 1, budget)?;
                }
                Ok(copies)
            })?;
        }
        self.bags_mut().try_for_each(|bags| bags.seal(budget))
    }

    /// Follows the groups, which have removed an empty one and have `len` left.
    pub fn remove_group(&mut self, slot: usize, len: usize) {
        if let Kept::Totals { rest, heap_bytes } = &mut self.store.kept {
            *heap_bytes -= rest.remove(slot, len).map_or(0, |moments| moments.heap_bytes());
        }
    }

    #[inline]
    pub fn result(&self, groups: &Groups, slot: usize) -> Result<Value> {
        let Store { function, column, ref kept } = self.store;
        // No row has this tag.
        let tag = || groups.known_tag(slot).unwrap_or(-1);
        match kept {
            Kept::Count => Ok(groups.map.int(slot, column).into()),
            Kept::Totals { rest, .. } => {
                let sum = groups.map.int(slot, column + 1);
                if rest.get(slot).is_none() && function == AggregateFunction::Sum {
                    return Ok(sum.into());
                }
                let mut moments = rest.get(slot).cloned().unwrap_or_default();
                moments.add_integers(sum.into(), groups.map.int(slot, column));
                moments.result(function)
            }
            Kept::Extreme(values) => {
                let extreme = if function == AggregateFunction::Min { values.first(tag()) } else { values.last(tag()) };
                Ok(extreme.map(|entry| entry.get(0)).into())
            }
            Kept::Percentile(values) => {
                let fraction = self.fractions.as_ref().and_then(|fractions| fractions.first(tag())?.get(0).as_float());
                let count = groups.map.int(slot, column) as usize;
                Ok(function.percentile(fraction.unwrap_or(0.0), count, |rank| nth(values.entries(tag()), rank)))
            }
            Kept::Sequence(items) => {
                let length: usize = items.entries(tag()).map(|item| item.count() as usize).sum();
                Value::check_size(length.saturating_mul(size_of::<Value>()))?;
                let mut list = Vec::with_capacity(length);
                items
                    .entries(tag())
                    .for_each(|item| list.extend(std::iter::repeat_n(item.get(0), item.count() as usize)));
                Value::from(list).within_limits()
            }
        }
    }

    pub fn footprint(&self) -> Footprint {
        let stored = match &self.store.kept {
            Kept::Count => Footprint::default(),
            Kept::Totals { rest, heap_bytes } => Footprint::of_bytes(rest.bytes() + heap_bytes),
            Kept::Extreme(bags) | Kept::Percentile(bags) | Kept::Sequence(bags) => bags.footprint(),
        };
        self.classes.iter().chain(&self.fractions).map(Bags::footprint).fold(stored, |all, more| all + more)
    }
}

fn nth<'a>(mut values: impl Iterator<Item = Entry<'a>>, rank: usize) -> Value {
    let mut passed = 0;
    let found = values.find(|entry| {
        passed += entry.count() as usize;
        passed > rank
    });
    found.map(|entry| entry.get(0)).into()
}

impl Store {
    fn add(&mut self, groups: &mut Groups, slot: usize, item: &[Value], diff: i64, budget: &mut Budget) -> Result<()> {
        let function = self.function;
        match (&mut self.kept, &item[0]) {
            (Kept::Count, _) => _ = groups.map.add(slot, self.column, diff),
            (Kept::Totals { .. }, Value::Int(int))
                if matches!(function, AggregateFunction::Sum | AggregateFunction::Avg) =>
            {
                self.add_integers(groups, slot, i128::from(*int) * i128::from(diff), diff)
            }
            (Kept::Totals { .. }, value) => self.change_rest(slot, |rest| rest.add(function, value, diff)),
            (Kept::Percentile(values), _) => {
                groups.map.add(slot, self.column, diff);
                values.add(groups.tag(slot), item, diff, budget)?;
            }
            (Kept::Extreme(bags) | Kept::Sequence(bags), _) => bags.add(groups.tag(slot), item, diff, budget)?,
        }
        Ok(())
    }

    #[inline]
    fn add_integers(&mut self, groups: &mut Groups, slot: usize, sum: i128, count: i64) {
        groups.map.add(slot, self.column, count);
        if matches!(self.kept, Kept::Totals { .. })
            && i64::try_from(sum).ok().and_then(|sum| groups.map.checked_add(slot, self.column + 1, sum)).is_none()
        {
            self.change_rest(slot, |rest| rest.add_integers(sum, 0));
        }
    }

    fn change_rest(&mut self, slot: usize, work: impl FnOnce(&mut Moments)) {
        if let Kept::Totals { rest, heap_bytes } = &mut self.kept {
            let moments = rest.get_mut(slot);
            *heap_bytes -= moments.heap_bytes();
            work(moments);
            *heap_bytes += moments.heap_bytes();
        }
    }
}
