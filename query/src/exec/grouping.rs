//! One-shot grouping. Groups come out in the order in which they first appeared.

use foldhash::HashSet;
use indexmap::IndexMap;
use retegraph_storage::{Result, Value};

use super::stage::equivalence_key;
use super::{Budget, Context};
use crate::eval::aggregate::{Aggregate, AggregateFunction, Input, Moments};
use crate::plan::expr::Var;

#[derive(Default)]
pub struct Groups {
    groups: IndexMap<Box<[Value]>, Group, foldhash::fast::RandomState>,
    produced: usize,
}

struct Group {
    /// The key as the first row had it, if that is not its canonical form.
    shown: Option<Box<[Value]>>,
    accumulators: Box<[Accumulator]>,
}

#[derive(Default)]
pub struct Accumulator {
    seen: Option<Box<HashSet<Value>>>,
    state: State,
}

enum State {
    Count(i64),
    Extreme(Value),
    Moments(Box<Moments>),
    /// The values, and the smallest percentile asked for.
    Values(Vec<Value>, f64),
}

impl Default for State {
    fn default() -> Self {
        Self::Count(0)
    }
}

impl Groups {
    pub fn add(
        &mut self,
        keys: &[Var],
        aggregates: &[(Var, Aggregate)],
        frame: &[Value],
        cx: &mut Context,
    ) -> Result<()> {
        let key = equivalence_key(keys, frame, cx)?;
        let known =
            if keys.is_empty() && !self.groups.is_empty() { Some(0) } else { self.groups.get_index_of(key.as_slice()) };
        let position = known.unwrap_or_else(|| {
            let values = || keys.iter().map(|var| &frame[var.slot()]);
            let shown = (!values().all(Value::is_canonical)).then(|| values().cloned().collect());
            self.groups.insert_full(key.into_boxed_slice(), Group::new(shown, aggregates)).0
        });
        for ((_, aggregate), accumulator) in aggregates.iter().zip(&mut self.groups[position].accumulators) {
            if let Some(input) = aggregate.input(frame, cx)? {
                accumulator.add(aggregate.function, input, 1, &mut cx.state.budget)?;
            }
        }
        Ok(())
    }

    /// Without keys there is one group, even of no rows.
    pub fn finish(&mut self, keys: &[Var], aggregates: &[(Var, Aggregate)]) {
        if keys.is_empty() && self.groups.is_empty() {
            self.groups.insert(Box::default(), Group::new(None, aggregates));
        }
    }

    pub fn next(
        &mut self,
        keys: &[Var],
        aggregates: &[(Var, Aggregate)],
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<bool> {
        let Some((key, group)) = self.groups.get_index_mut(self.produced) else { return Ok(false) };
        self.produced += 1;
        keys.iter().zip(group.shown.as_ref().unwrap_or(key)).for_each(|(var, value)| frame[var.slot()] = value.clone());
        for ((var, aggregate), accumulator) in aggregates.iter().zip(std::mem::take(&mut group.accumulators)) {
            let result = accumulator.result(aggregate.function, &mut cx.state.budget)?;
            frame[var.slot()] = cx.built(result)?;
        }
        Ok(true)
    }
}

impl Group {
    fn new(shown: Option<Box<[Value]>>, aggregates: &[(Var, Aggregate)]) -> Self {
        Self { shown, accumulators: aggregates.iter().map(|item| Accumulator::new(&item.1)).collect() }
    }
}

impl Accumulator {
    pub fn new(aggregate: &Aggregate) -> Self {
        use AggregateFunction::*;
        let state = match aggregate.function {
            Count => State::Count(0),
            Min | Max => State::Extreme(Value::Null),
            Sum | Avg | StDev | StDevP => State::Moments(Box::default()),
            Collect | CollectWithNulls | PercentileCont | PercentileDisc => State::Values(Vec::new(), 1.0),
        };
        let sees_duplicates = !matches!(state, State::Extreme(_));
        Self { seen: (aggregate.distinct && sees_duplicates).then(Box::default), state }
    }

    /// One that will be [merged](Self::merge) into another. Under DISTINCT it must remember its values for that.
    pub fn partial(aggregate: &Aggregate) -> Self {
        match Self::new(aggregate) {
            Self { seen: Some(seen), .. } => Self { seen: Some(seen), state: State::Values(Vec::new(), 1.0) },
            plain => plain,
        }
    }

    #[inline]
    pub fn add(&mut self, function: AggregateFunction, input: Input, times: i64, budget: &mut Budget) -> Result<()> {
        let Input { value, percentile } = input;
        if let (State::Values(_, fraction), Some(percentile)) = (&mut self.state, percentile) {
            *fraction = fraction.min(percentile);
        }
        let times = self.seen.as_mut().map_or(times, |seen| seen.insert(value.canonical()).into());
        match &mut self.state {
            _ if times == 0 => {}
            State::Count(count) => *count += times,
            State::Extreme(best) if best.is_null() || (value < *best) == (function == AggregateFunction::Min) => {
                *best = value
            }
            State::Extreme(_) => {}
            State::Moments(moments) => moments.add(function, &value, times),
            State::Values(values, _) => {
                for _ in 1..times {
                    budget.spend(1)?;
                    values.push(value.clone());
                }
                values.push(value);
            }
        }
        Ok(())
    }

    /// The least or greatest value so far.
    #[inline]
    pub fn extreme(&self) -> Option<&Value> {
        if let State::Extreme(best) = &self.state { Some(best).filter(|best| !best.is_null()) } else { None }
    }

    /// Takes in a [partial](Self::partial) one of later rows.
    pub fn merge(&mut self, function: AggregateFunction, later: Self, budget: &mut Budget) -> Result<()> {
        match (&mut self.state, later.state) {
            (State::Count(count), State::Count(more)) => *count += more,
            (State::Moments(moments), State::Moments(more)) => moments.merge(&more),
            (_, State::Extreme(value)) if !value.is_null() => {
                self.add(function, Input { value, percentile: None }, 1, budget)?
            }
            (_, State::Values(values, fraction)) => {
                for value in values {
                    budget.spend(1)?;
                    self.add(function, Input { value, percentile: Some(fraction) }, 1, budget)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    pub fn result(self, function: AggregateFunction, budget: &mut Budget) -> Result<Value> {
        Ok(match self.state {
            State::Count(count) => count.into(),
            State::Extreme(best) => best,
            State::Moments(moments) => moments.result(function)?,
            State::Values(values, _) if function.sees_order() => values.into(),
            State::Values(mut values, fraction) => {
                budget.sort(&mut values, std::slice::from_ref, Value::cmp)?;
                function.percentile(fraction, values.len(), |rank| values[rank].clone())
            }
        })
    }
}
