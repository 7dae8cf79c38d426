//! Aggregate functions, as a plan names them.

use serde::{Deserialize, Serialize};

use super::expr::Expr;
use crate::Type;
use crate::functions::Declaration;

const NUMBER: Type = Type::NUMBER;
const SUMMABLE: Type = NUMBER.or(Type::DURATION);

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
    pub(crate) const NAMED: &[(Self, Declaration)] = &[
        (
            Count,
            Declaration::new("count(input)", "The number of values that are not null.", &[Type::ANY], Type::INTEGER),
        ),
        (Sum, Declaration::new("sum(input)", "The sum of the values.", &[SUMMABLE], SUMMABLE)),
        (Avg, Declaration::new("avg(input)", "The mean of the values.", &[SUMMABLE], SUMMABLE)),
        (Min, Declaration::new("min(input)", "The least of the values.", &[Type::ANY], Type::ANY)),
        (Max, Declaration::new("max(input)", "The greatest of the values.", &[Type::ANY], Type::ANY)),
        (
            Collect,
            Declaration::new("collect(input)", "A list of the values that are not null.", &[Type::ANY], Type::LIST),
        ),
        (StDev, Declaration::new("stDev(input)", "The standard deviation of a sample.", &[NUMBER], NUMBER)),
        (StDevP, Declaration::new("stDevP(input)", "The standard deviation of a whole population.", &[NUMBER], NUMBER)),
        (
            PercentileCont,
            Declaration::new(
                "percentileCont(input, percentile)",
                "The percentile of the values, interpolated.",
                &[NUMBER, NUMBER],
                NUMBER,
            ),
        ),
        (
            PercentileDisc,
            Declaration::new(
                "percentileDisc(input, percentile)",
                "The value nearest to the percentile.",
                &[NUMBER, NUMBER],
                NUMBER,
            ),
        ),
    ];

    pub fn find(name: &str) -> Option<Self> {
        Self::NAMED.iter().find(|named| named.1.name.eq_ignore_ascii_case(name)).map(|named| named.0)
    }

    pub fn name(self) -> &'static str {
        Self::NAMED.iter().find(|named| named.0 == self).map_or("list", |named| named.1.name)
    }

    pub fn arity(self) -> usize {
        if matches!(self, PercentileCont | PercentileDisc) { 2 } else { 1 }
    }

    pub fn input_type(self) -> Type {
        match self {
            Count | Min | Max | Collect | CollectWithNulls => Type::ANY,
            Sum | Avg => SUMMABLE,
            StDev | StDevP | PercentileCont | PercentileDisc => NUMBER,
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
