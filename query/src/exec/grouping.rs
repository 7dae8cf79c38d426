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

struct Accumulator {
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
                accumulator.add(aggregate.function, input);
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
    fn new(aggregate: &Aggregate) -> Self {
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

    fn add(&mut self, function: AggregateFunction, Input { value, percentile }: Input) {
        if let (State::Values(_, fraction), Some(percentile)) = (&mut self.state, percentile) {
            *fraction = fraction.min(percentile);
        }
        if self.seen.as_mut().is_some_and(|seen| !seen.insert(value.canonical())) {
            return;
        }
        match &mut self.state {
            State::Count(count) => *count += 1,
            State::Extreme(best) if best.is_null() || (value < *best) == (function == AggregateFunction::Min) => {
                *best = value
            }
            State::Extreme(_) => {}
            State::Moments(moments) => moments.add(function, &value, 1),
            State::Values(values, _) => values.push(value),
        }
    }

    fn result(self, function: AggregateFunction, budget: &mut Budget) -> Result<Value> {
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
