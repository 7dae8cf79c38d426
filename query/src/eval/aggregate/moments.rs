//! The running totals behind `sum`, `avg`, `stDev` and `stDevP`. Values can be taken out again exactly.

use retegraph_storage::{Duration, Error, Result, Temporal, Value};
use retegraph_syntax::ast::BinaryOp;

use super::AggregateFunction;
use super::exact::{Exact, Term};
use crate::functions::{Environment, operators};

const NANOS_PER_SECOND: i128 = 1_000_000_000;

#[derive(Clone, Default)]
pub struct Moments {
    count: i64,
    floats: i64,
    sum: Exact,
    /// What plain sums of finite numbers do without.
    rare: Option<Box<Rare>>,
}

#[derive(Clone, Default)]
struct Rare {
    squares: Exact,
    nans: i64,
    /// Positive and negative.
    infinities: [i64; 2],
    durations: i64,
    /// Months, days and nanoseconds.
    duration_sum: [i128; 3],
}

impl Moments {
    /// Adds a number or duration `times` times; a negative `times` takes it out.
    pub fn add(&mut self, function: AggregateFunction, value: &Value, times: i64) {
        self.count += times;
        self.floats += if matches!(value, Value::Float(_)) { times } else { 0 };
        let term = match value {
            Value::Int(int) => Term((*int).into(), 0),
            Value::Float(float) if float.is_finite() => Term::of_float(*float),
            other => return self.rare.get_or_insert_default().add(other, times),
        };
        self.sum.add(term, times);
        if matches!(function, AggregateFunction::StDev | AggregateFunction::StDevP) {
            self.rare.get_or_insert_default().squares.add(term.squared(), times);
        }
    }

    /// Adds `count` integers whose total is `sum`. Not for `stDev` and `stDevP`, which need their squares too.
    pub fn add_integers(&mut self, sum: i128, count: i64) {
        self.count += count;
        self.sum.add(Term(sum, 0), 1);
    }

    /// Adds all that was added to `other`.
    pub fn merge(&mut self, other: &Moments) {
        self.count += other.count;
        self.floats += other.floats;
        self.sum.merge(&other.sum);
        if let Some(rare) = &other.rare {
            self.rare.get_or_insert_default().merge(rare);
        }
    }

    /// The memory that it points to.
    pub fn heap_bytes(&self) -> usize {
        self.sum.heap_bytes() + self.rare.as_ref().map_or(0, |rare| size_of::<Rare>() + rare.squares.heap_bytes())
    }

    pub fn result(&self, function: AggregateFunction) -> Result<Value> {
        let nothing_rare = Rare::default();
        let rare = self.rare.as_deref().unwrap_or(&nothing_rare);
        if rare.durations > 0 {
            return rare.duration_result(function, self.count);
        }
        let special = match (rare.nans, rare.infinities) {
            (0, [0, 0]) => None,
            (0, [_, 0]) => Some(f64::INFINITY),
            (0, [0, _]) => Some(f64::NEG_INFINITY),
            _ => Some(f64::NAN),
        };
        Ok(match function {
            // Only the total decides, so that the order of the rows cannot.
            AggregateFunction::Sum if self.floats == 0 => {
                self.sum.to_int().map_or_else(|| self.sum.quotient(1).into(), Value::Int)
            }
            AggregateFunction::Sum => special.unwrap_or_else(|| self.sum.quotient(1)).into(),
            AggregateFunction::Avg if self.count == 0 => Value::Null,
            AggregateFunction::Avg => special.unwrap_or_else(|| self.sum.quotient(self.count)).into(),
            _ if self.count < 2 => Value::Float(0.0),
            _ if special.is_some() => Value::Float(f64::NAN),
            _ => {
                let degrees = self.count - i64::from(function == AggregateFunction::StDev);
                Exact::variance(&self.sum, &rare.squares, self.count, degrees).sqrt().into()
            }
        })
    }
}

impl Rare {
    fn add(&mut self, value: &Value, times: i64) {
        match value {
            Value::Float(float) if float.is_infinite() => self.infinities[usize::from(*float < 0.0)] += times,
            Value::Temporal(temporal) => {
                let Temporal::Duration(duration) = **temporal else { return };
                let nanos = i128::from(duration.seconds) * NANOS_PER_SECOND + i128::from(duration.nanos);
                self.durations += times;
                for (sum, part) in
                    self.duration_sum.iter_mut().zip([duration.months.into(), duration.days.into(), nanos])
                {
                    *sum = sum.wrapping_add(part.wrapping_mul(times.into()));
                }
            }
            _ => self.nans += times,
        }
    }

    fn merge(&mut self, other: &Self) {
        self.squares.merge(&other.squares);
        self.nans += other.nans;
        self.durations += other.durations;
        for (count, more) in self.infinities.iter_mut().zip(other.infinities) {
            *count += more;
        }
        for (sum, part) in self.duration_sum.iter_mut().zip(other.duration_sum) {
            *sum = sum.wrapping_add(part);
        }
    }

    fn duration_result(&self, function: AggregateFunction, count: i64) -> Result<Value> {
        let name = function.name();
        if self.durations < count {
            return Err(Error::type_error(format!("{name}() cannot mix numbers and durations")));
        }
        let [months, days, nanos] = self.duration_sum;
        let fit = |part: i128| {
            i64::try_from(part).map_err(|_| Error::arithmetic(format!("The result of {name}() is too long")))
        };
        let seconds = fit(nanos.div_euclid(NANOS_PER_SECOND))?;
        let sum = Duration {
            months: fit(months)?,
            days: fit(days)?,
            seconds,
            nanos: nanos.rem_euclid(NANOS_PER_SECOND) as u32,
        };
        let sum = Value::from(Temporal::Duration(sum));
        match function {
            AggregateFunction::Avg => {
                operators::binary(BinaryOp::Divide, &sum, &count.into(), &mut Environment::default())
            }
            _ => Ok(sum),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merged_parts_give_what_the_whole_gives() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..500 {
            for function in [AggregateFunction::Sum, AggregateFunction::Avg, AggregateFunction::StDev] {
                let mut whole = Moments::default();
                let mut parts = [(); 3].map(|()| Moments::default());
                for _ in 0..random.usize(..12) {
                    let value = match random.u8(..20) {
                        0 => Value::Float(f64::INFINITY),
                        1..8 => Value::Float((random.f64() - 0.5) * 10f64.powi(random.i32(-100..100))),
                        _ => Value::Int(random.i64(..) >> random.u32(..64)),
                    };
                    whole.add(function, &value, 3);
                    let part = &mut parts[random.usize(..3)];
                    match value {
                        Value::Int(int) if function != AggregateFunction::StDev => {
                            part.add_integers(3 * i128::from(int), 3);
                        }
                        _ => part.add(function, &value, 3),
                    }
                }
                let mut merged = Moments::default();
                parts.iter().for_each(|part| merged.merge(part));
                assert_eq!(merged.result(function).unwrap(), whole.result(function).unwrap());
            }
        }
    }
}
