//! A plan to take a pattern's matches in the order of an index, for an operator that wants only the first few.

use std::sync::Arc;

use retegraph_storage::{Entity, Name};

use super::expr::{Expr, Var};
use super::steps::MatchPlan;

#[derive(Debug)]
pub(crate) struct IndexOrder {
    /// The positions among the operators of the pattern, and of the sort or the grouping that takes the rows.
    pub pattern: usize,
    pub holder: usize,
    /// That of a LIMIT that follows a sort which has none.
    pub later_limit: Option<usize>,
    /// One for a sort, and one for each `min` and `max`.
    pub walks: Vec<Walk>,
    /// The units of work after which the pattern's usual plan takes over.
    pub allowance: usize,
}

#[derive(Debug)]
pub(crate) struct Walk {
    pub element: Var,
    pub entity: Entity,
    pub label: Name,
    pub key: Name,
    pub descending: bool,
    pub bounds: Bounds,
    /// Whether the elements that lack the key count too. The index does not have them.
    pub needs_nulls: bool,
    /// Matches the rest of the pattern from the element.
    pub plan: Arc<MatchPlan>,
}

/// Both are taken as inclusive. With `prefix`, `lower` is the start of the strings to find.
#[derive(Debug, Default)]
pub(crate) struct Bounds {
    pub lower: Option<Expr>,
    pub upper: Option<Expr>,
    pub prefix: bool,
}
