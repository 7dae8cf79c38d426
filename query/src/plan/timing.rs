//! What there is to know of a view whose rows depend on the clock.

use super::expr::Expr;

#[derive(Debug, Default)]
pub struct Timing {
    /// If no rows can be kept, and each read runs the query: the reason, as a clause.
    pub recomputed: Option<String>,
    /// For each column that is computed on reading. The view stores what it is computed from, which this reads as variable 0.
    pub formulas: Vec<Option<Expr>>,
    /// What time alone can do to its rows, and to each column.
    pub change: Change,
    pub trends: Vec<Trend>,
}

impl Timing {
    pub fn formula(&self, column: usize) -> Option<&Expr> {
        self.formulas.get(column)?.as_ref()
    }

    pub fn first_formula(&self) -> Option<usize> {
        self.formulas.iter().position(Option::is_some)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Change {
    pub adds_rows: bool,
    pub removes_rows: bool,
}

/// What time alone can do to a value. False counts as less than true.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trend {
    Steady,
    Rises,
    Falls,
    /// It stays, or turns to null.
    Fades,
    /// A list that loses items.
    Shortens,
    Any,
}
