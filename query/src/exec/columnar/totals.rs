//! The running value of one aggregate for each of some groups.

use std::cmp::Ordering;

use retegraph_storage::{Kind, Result, Value};

use super::batch::{Batch, add_weights};
use super::expr::Rows;
use super::flow::Flow;
use super::vector::{Cell, Vector};
use crate::eval::aggregate::{Aggregate, AggregateFunction, Input, Moments};
use crate::exec::Budget;
use crate::exec::grouping::Accumulator;
use crate::plan::expr::{Expr, Var};

pub enum Totals {
    Counts(Vec<i64>),
    Sums(Vec<Sum>),
    Others(Vec<Accumulator>),
}

/// It is exact, so neither the order of the rows nor their cut into morsels shows in it.
#[derive(Default)]
pub struct Sum {
    pub integers: i128,
    pub integer_count: i64,
    pub others: Option<Box<Moments>>,
}

/// Whether totals take rows, or the totals of morsels.
#[derive(Clone, Copy)]
pub enum Role {
    Partial,
    Whole,
}

impl Sum {
    fn result(self, function: AggregateFunction) -> Result<Value> {
        if let (AggregateFunction::Sum, None, Ok(sum)) = (function, &self.others, i64::try_from(self.integers)) {
            return Ok(sum.into());
        }
        let mut moments = self.others.map_or_else(Moments::default, |others| *others);
        moments.add_integers(self.integers, self.integer_count);
        moments.result(function)
    }
}

impl Totals {
    pub fn new(aggregate: &Aggregate) -> Self {
        match aggregate.function {
            AggregateFunction::Count if !aggregate.distinct => Self::Counts(Vec::new()),
            AggregateFunction::Sum | AggregateFunction::Avg if !aggregate.distinct => Self::Sums(Vec::new()),
            _ => Self::Others(Vec::new()),
        }
    }

    pub fn grow(&mut self, groups: usize, aggregate: &Aggregate, role: Role) {
        match (self, role) {
            (Self::Counts(counts), _) => counts.resize(groups, 0),
            (Self::Sums(sums), _) => sums.resize_with(groups, Sum::default),
            (Self::Others(all), Role::Partial) => all.resize_with(groups, || Accumulator::partial(aggregate)),
            (Self::Others(all), Role::Whole) => all.resize_with(groups, || Accumulator::new(aggregate)),
        }
    }

    /// The aggregate's arguments are variables. The caller has checked that the weights have a sum.
    pub fn add(&mut self, aggregate: &Aggregate, groups: &[u32], batch: &Batch, flow: &mut Flow) -> Result<()> {
        let column = |argument: &Expr| Some(flow.column(argument.as_var()?, Rows::all(batch)));
        let arguments: Vec<_> = aggregate.arguments.iter().filter_map(column).collect();
        let rows = groups.iter().enumerate().map(|(row, group)| (row, *group as usize));
        let is_extreme = matches!(aggregate.function, AggregateFunction::Min | AggregateFunction::Max);
        match (&mut *self, arguments.first().map(|argument| &**argument)) {
            (Self::Counts(counts), None) => rows.for_each(|(row, group)| counts[group] += batch.weight(row)),
            (Self::Counts(counts), Some(values)) => {
                let present = rows.filter(|(row, _)| !matches!(values.cell(*row), Cell::Null));
                present.for_each(|(row, group)| counts[group] += batch.weight(row));
            }
            (Self::Sums(sums), Some(Vector::Words(Kind::Int, words, nulls))) => {
                for (row, group) in rows.filter(|(row, _)| !nulls.has(*row)) {
                    sums[group].integers += i128::from(words[row]) * i128::from(batch.weight(row));
                    sums[group].integer_count += batch.weight(row);
                }
            }
            (Self::Others(all), Some(values)) if is_extreme => {
                let worse =
                    if aggregate.function == AggregateFunction::Min { Ordering::Greater } else { Ordering::Less };
                for (row, group) in rows {
                    let (cell, best) = (values.cell(row), all[group].extreme());
                    if !matches!(cell, Cell::Null) && best.is_none_or(|best| cell.order(Cell::of(best)) != worse) {
                        let input = Input { value: values.value(row), percentile: None };
                        all[group].add(aggregate.function, input, 1, &mut flow.cx.state.budget)?;
                    }
                }
            }
            (_, Some(Vector::Words(kind @ (Kind::Int | Kind::Float), words, nulls)))
                if arguments.len() == 1 && nulls.is_empty() =>
            {
                for (row, group) in rows {
                    self.add_value(
                        aggregate,
                        group,
                        kind.value(words[row]),
                        None,
                        batch.weight(row),
                        &mut flow.cx.state.budget,
                    )?;
                }
            }
            _ => {
                let by_position = (0..arguments.len() as u32).map(|at| Expr::Var(Var(at))).collect();
                let on_values = Aggregate { arguments: by_position, ..*aggregate };
                for (row, group) in rows {
                    let values = [0, 1].map(|at| arguments.get(at).map_or(Value::Null, |column| column.value(row)));
                    let Some(input) = on_values.input(&values, &mut flow.cx)? else { continue };
                    let budget = &mut flow.cx.state.budget;
                    self.add_value(aggregate, group, input.value, input.percentile, batch.weight(row), budget)?;
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn add_value(
        &mut self,
        aggregate: &Aggregate,
        group: usize,
        value: Value,
        percentile: Option<f64>,
        times: i64,
        budget: &mut Budget,
    ) -> Result<()> {
        match self {
            Self::Counts(counts) => counts[group] += times,
            Self::Sums(sums) => sums[group].others.get_or_insert_default().add(aggregate.function, &value, times),
            Self::Others(all) => {
                let input = Input { value, percentile };
                all[group].add(aggregate.function, input, times, budget)?;
            }
        }
        Ok(())
    }

    /// Moves those of some groups out.
    pub fn take(&mut self, groups: &[u32]) -> Self {
        fn take<T: Default>(items: &mut [T], groups: &[u32]) -> Vec<T> {
            groups.iter().map(|group| std::mem::take(&mut items[*group as usize])).collect()
        }
        match self {
            Self::Counts(counts) => Self::Counts(take(counts, groups)),
            Self::Sums(sums) => Self::Sums(take(sums, groups)),
            Self::Others(all) => Self::Others(take(all, groups)),
        }
    }

    /// Adds each of `later` to one of `groups`.
    pub fn merge(
        &mut self,
        later: Self,
        groups: &[u32],
        function: AggregateFunction,
        budget: &mut Budget,
    ) -> Result<()> {
        let groups = groups.iter().map(|group| *group as usize);
        match (self, later) {
            (Self::Counts(counts), Self::Counts(later)) => {
                for (group, count) in groups.zip(later) {
                    counts[group] = add_weights(counts[group], count)?;
                }
            }
            (Self::Sums(sums), Self::Sums(later)) => {
                for (group, later) in groups.zip(later) {
                    let sum = &mut sums[group];
                    sum.integer_count = add_weights(sum.integer_count, later.integer_count)?;
                    sum.integers += later.integers;
                    later.others.inspect(|others| sum.others.get_or_insert_default().merge(others));
                }
            }
            (Self::Others(all), Self::Others(later)) => {
                groups.zip(later).try_for_each(|(group, later)| all[group].merge(function, later, budget))?;
            }
            _ => unreachable!("both are of one aggregate"),
        }
        Ok(())
    }

    pub fn results(self, function: AggregateFunction, flow: &mut Flow) -> Result<Vector> {
        let mut vector = Vector::default();
        match self {
            Self::Counts(counts) => return Ok(Vector::Words(Kind::Int, counts, Default::default())),
            Self::Sums(sums) => {
                for sum in sums {
                    vector.push(Cell::of(&sum.result(function)?));
                }
            }
            Self::Others(all) => {
                for accumulator in all {
                    let result = accumulator.result(function, &mut flow.cx.state.budget)?;
                    vector.push(Cell::of(&flow.cx.built(result)?));
                }
            }
        }
        Ok(vector)
    }
}
