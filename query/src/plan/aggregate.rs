//! Aggregate functions, as a plan names them.

use serde::{Deserialize, Serialize};

use super::expr::Expr;
use crate::Type;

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
}

impl Aggregate {
    pub fn count_rows() -> Self {
        Self { function: Count, distinct: false, arguments: Vec::new() }
    }

    pub(crate) fn sees_duplicates(&self) -> bool {
        !self.distinct && !matches!(self.function, Min | Max)
    }
}
