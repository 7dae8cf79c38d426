//! A read of a view, with what the filter after it lets the read skip.

use retegraph_storage::Text;
use retegraph_syntax::ast::{BinaryOp, ComparisonOp};
use serde::{Deserialize, Serialize};

use super::Column;
use crate::expr::{Expr, Operation, Var};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ViewScan {
    pub view: Text,
    /// The names of all the view's columns.
    pub columns: Vec<Text>,
    /// The columns to bind, by position.
    pub binds: Vec<(usize, Var)>,
    /// The columns that must equal a variable that is already bound.
    pub joins: Vec<(usize, Var)>,
    /// The columns that the next operator equates with a value from before. Rows that differ may be skipped.
    pub lookups: Vec<(usize, Expr)>,
    /// Its other tests of a column against a value from before, which only an index can use.
    pub bounds: Vec<(usize, Bound, Expr)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Bound {
    AtLeast,
    Above,
    AtMost,
    Below,
    Prefix,
    AnyOf,
}

impl ViewScan {
    pub fn new(view: Text, columns: &[Column], binds: Vec<(usize, Var)>) -> Self {
        let columns = columns.iter().map(|column| column.name.clone()).collect();
        Self { view, columns, binds, joins: Vec::new(), lookups: Vec::new(), bounds: Vec::new() }
    }

    pub fn look_up_by(&mut self, conjuncts: &[Expr]) {
        let column_of = |var: Var| self.binds.iter().find(|bind| bind.1 == var).map(|bind| bind.0);
        let locate = |column: &Expr, value: &Expr| {
            column_of(column.as_var()?).filter(|_| value.uses_only(|var| column_of(var).is_none()))
        };
        let sides = conjuncts.iter().flat_map(Expr::equated_sides);
        self.lookups = sides.filter_map(|(column, value)| Some((locate(column, value)?, value.clone()))).collect();
        let tests = conjuncts.iter().flat_map(bounding_sides);
        self.bounds =
            tests.filter_map(|(column, bound, value)| Some((locate(column, value)?, bound, value.clone()))).collect();
    }

    pub(crate) fn key_columns(&self) -> impl Iterator<Item = usize> {
        self.joins.iter().map(|join| join.0).chain(self.lookups.iter().map(|lookup| lookup.0))
    }

    /// Of some indexes, each with its columns, the one that narrows the read most, and how many of its first columns
    /// are equated. The column after those may be bounded.
    pub(crate) fn best_index<I, C: AsRef<[usize]>>(&self, indexes: impl Iterator<Item = (I, C)>) -> Option<(I, usize)> {
        let rated = indexes.map(|(index, columns)| {
            let columns = columns.as_ref();
            let equated = columns.iter().take_while(|column| self.key_columns().any(|key| key == **column)).count();
            let is_bounded = self.bounds.iter().any(|bound| Some(&bound.0) == columns.get(equated));
            (index, (equated, is_bounded, std::cmp::Reverse(columns.len())))
        });
        let useful = rated.filter(|(_, (equated, is_bounded, _))| *equated > 0 || *is_bounded);
        useful.max_by_key(|(_, rating)| *rating).map(|(index, rating)| (index, rating.0))
    }
}

/// Each way to read a conjunct as a bound on one of its sides.
fn bounding_sides(conjunct: &Expr) -> Vec<(&Expr, Bound, &Expr)> {
    let Expr::Apply(operation, operands) = conjunct else { return Vec::new() };
    let [left, right] = operands.as_slice() else { return Vec::new() };
    let both_ways = |on_left, on_right| vec![(left, on_left, right), (right, on_right, left)];
    match operation {
        Operation::Compare(ComparisonOp::Less) => both_ways(Bound::Below, Bound::Above),
        Operation::Compare(ComparisonOp::LessOrEqual) => both_ways(Bound::AtMost, Bound::AtLeast),
        Operation::Compare(ComparisonOp::Greater) => both_ways(Bound::Above, Bound::Below),
        Operation::Compare(ComparisonOp::GreaterOrEqual) => both_ways(Bound::AtLeast, Bound::AtMost),
        Operation::Binary(BinaryOp::StartsWith) => vec![(left, Bound::Prefix, right)],
        Operation::Binary(BinaryOp::In) | Operation::InSorted => vec![(left, Bound::AnyOf, right)],
        _ => Vec::new(),
    }
}
