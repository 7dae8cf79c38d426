//! Aggregate functions. Their arithmetic is shared by one-shot queries and views, so that the two agree to the bit.

mod exact;
mod moments;

use retegraph_storage::{Error, Result, Value};
use serde::{Deserialize, Serialize};

pub use moments::Moments;

use crate::Type;
use crate::exec::Context;
use crate::expr::Expr;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Aggregate {
    pub function: AggregateFunction,
    pub distinct: bool,
    /// None for `count(*)`, and two for a percentile.
    pub arguments: Vec<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum AggregateFunction {
    Count,
    Sum,
    Avg,
    Min,
    Max,
    Collect,
    /// What `COLLECT {}` and pattern comprehensions do.
    CollectWithNulls,
    StDev,
    StDevP,
    PercentileCont,
    PercentileDisc,
}

use AggregateFunction::*;

/// What one row gives an aggregate.
pub struct Input {
    pub value: Value,
    pub percentile: Option<f64>,
}

impl AggregateFunction {
    /// Those that a query can name.
    pub const NAMED: [Self; 10] = [Count, Sum, Avg, Min, Max, Collect, StDev, StDevP, PercentileCont, PercentileDisc];

    pub fn find(name: &str) -> Option<Self> {
        Self::NAMED.into_iter().find(|function| function.name().eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        match self {
            Count => "count",
            Sum => "sum",
            Avg => "avg",
            Min => "min",
            Max => "max",
            Collect => "collect",
            CollectWithNulls => "list",
            StDev => "stDev",
            StDevP => "stDevP",
            PercentileCont => "percentileCont",
            PercentileDisc => "percentileDisc",
        }
    }

    pub fn arity(self) -> usize {
        if matches!(self, PercentileCont | PercentileDisc) { 2 } else { 1 }
    }

    pub fn input_type(self) -> Type {
        match self {
            Count | Min | Max | Collect | CollectWithNulls => Type::ANY,
            Sum | Avg => Type::NUMBER.or(Type::DURATION),
            StDev | StDevP | PercentileCont | PercentileDisc => Type::NUMBER,
        }
    }

    pub fn result_type(self, input: Type) -> Type {
        match self {
            Count => Type::INTEGER,
            Min | Max => input,
            Collect | CollectWithNulls => input.list(),
            _ => self.input_type(),
        }
    }

    pub(crate) fn can_fail(self) -> bool {
        self.input_type() != Type::ANY
    }

    /// Whether the order of the rows shows in the result.
    pub fn sees_order(self) -> bool {
        matches!(self, Collect | CollectWithNulls)
    }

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
    pub fn count_rows() -> Self {
        Self { function: Count, distinct: false, arguments: Vec::new() }
    }

    pub(crate) fn sees_duplicates(&self) -> bool {
        !self.distinct && !matches!(self.function, Min | Max)
    }

    /// The checked input from a row, or `None` if the aggregate passes the row over.
    pub fn input(&self, row: &[Value], cx: &mut Context) -> Result<Option<Input>> {
        let value = self.arguments.first().map_or(Ok(Value::Bool(true)), |argument| argument.eval(row, cx))?;
        if value.is_null() && self.function != CollectWithNulls {
            return Ok(None);
        }
        let (name, expected) = (self.function.name(), self.function.input_type());
        if !Type::of(&value).may_be(expected) {
            return Err(Error::type_error(format!(
                "{name}() can only handle {expected}, but got {}",
                value.type_name()
            )));
        }
        let percentile = match self.arguments.get(1).map(|argument| argument.eval(row, cx)).transpose()? {
            Some(given) => {
                Some(given.as_float().filter(|fraction| (0.0..=1.0).contains(fraction)).ok_or_else(|| {
                    Error::argument(format!(
                        "Invalid input {given} for {name}(): it must be a number in the range 0.0 to 1.0"
                    ))
                })?)
            }
            None => None,
        };
        Ok(Some(Input { value, percentile }))
    }
}
