//! The arithmetic of aggregates. One-shot queries and views share it, so that the two agree to the bit.

mod exact;
mod moments;

use retegraph_storage::{Error, Excerpt, Result, Value};

pub use moments::Moments;

use super::Context;
use crate::Type;
use crate::plan::aggregate::AggregateFunction::{CollectWithNulls, PercentileDisc};
pub use crate::plan::aggregate::{Aggregate, AggregateFunction};

/// What one row gives an aggregate.
pub struct Input {
    pub value: Value,
    pub percentile: Option<f64>,
}

impl AggregateFunction {
    /// A percentile of `count` numbers, of which `nth` gives one by its rank.
    pub fn percentile(self, fraction: f64, count: usize, nth: impl Fn(usize) -> Value) -> Value {
        if count == 0 {
            return Value::Null;
        }
        if self == PercentileDisc {
            return nth(((fraction * count as f64).ceil() as usize).clamp(1, count) - 1);
        }
        let rank = fraction * (count - 1) as f64;
        let [below, above] = [rank.floor(), rank.ceil()].map(|rank| nth(rank as usize).as_float().unwrap_or(f64::NAN));
        Value::Float(if rank.fract() == 0.0 { below } else { below * (rank.ceil() - rank) + above * rank.fract() })
    }
}

impl Aggregate {
    /// The checked input from a row, or `None` if the aggregate passes the row over.
    pub fn input(&self, row: &[Value], cx: &mut Context) -> Result<Option<Input>> {
        cx.spend(0)?;
        let value = self.arguments.first().map_or(Ok(Value::Bool(true)), |argument| argument.eval(row, cx))?;
        if value.is_null() && self.function != CollectWithNulls {
            return Ok(None);
        }
        let expected = self.function.input_type();
        if !Type::of(&value).may_be(expected) {
            return Err(Error::type_error(format!(
                "{}() can only handle {expected}, but got {}",
                self.function.name(),
                value.type_name()
            )));
        }
        let percentile = match self.arguments.get(1).map(|argument| argument.eval(row, cx)).transpose()? {
            Some(given) => {
                Some(given.as_float().filter(|fraction| (0.0..=1.0).contains(fraction)).ok_or_else(|| {
                    Error::argument(format!(
                        "Invalid input {} for {}(): it must be a number in the range 0.0 to 1.0",
                        Excerpt(&given),
                        self.function.name()
                    ))
                })?)
            }
            None => None,
        };
        Ok(Some(Input { value, percentile }))
    }
}
