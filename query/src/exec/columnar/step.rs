//! The steps through which a batch goes. Each keeps the order of its rows.

use std::sync::Arc;

use retegraph_storage::{Direction, Lane};

use super::count::Memo;
use super::hash_join::JoinTable;
use super::image::Members;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{Edge, Plan};

pub struct Step {
    pub action: Action,
    /// The variables that later steps read. No other is passed on.
    pub kept: Vec<Var>,
    /// An estimate of the rows that it gives for each that it gets.
    pub growth: f64,
}

pub enum Action {
    /// Gives a scanned relationship its ends. An undirected edge sees it from both, and a loop once.
    Ends(Box<Edge>),
    Filter(Vec<Check>),
    Compute(Var, Expr),
    Expand(Expand),
    HashJoin {
        table: Arc<JoinTable>,
        key: Expr,
        vertex: Var,
    },
    Count(Nested, Tally, Option<Memo>),
    Optional(Nested),
    /// Runs operators that have no form for batches, a row at a time.
    RowByRow(Plan),
    /// No step may move across this one, since errors or the order of rows would change. It does nothing.
    Fence,
}

pub enum Check {
    Member(Var, Arc<Members>),
    /// Two relationships are not the same.
    Differ(Var, Var),
    Holds(Expr),
}

/// Follows each of the hops to one node. With several, that is an intersection.
pub struct Expand {
    pub hops: Vec<Hop>,
    pub to: Var,
    /// Whether `to` has its value already. There is then one hop.
    pub into: bool,
}

pub struct Hop {
    pub from: Var,
    pub relationship: Var,
    pub directions: &'static [Direction],
    /// `None` for any type.
    pub lanes: Option<Vec<Lane>>,
}

/// Steps that run for each row, and whose rows lead back to it through the column `origin`.
pub struct Nested {
    pub steps: Vec<Step>,
    pub inputs: Vec<Var>,
    pub origin: Var,
}

/// What the number of nested rows does to the weight of their origin.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tally {
    Times,
    TimesOrOnce,
    IfAny,
    IfNone,
}

impl From<Action> for Step {
    fn from(action: Action) -> Self {
        Self { action, kept: Vec::new(), growth: 1.0 }
    }
}

impl Action {
    pub fn uses(&self) -> Vec<Var> {
        let of_check = |check: &Check| match check {
            Check::Member(var, _) => vec![*var],
            Check::Differ(a, b) => vec![*a, *b],
            Check::Holds(expr) => expr.vars(),
        };
        match self {
            Self::Ends(edge) => vec![edge.var],
            Self::Filter(checks) => checks.iter().flat_map(of_check).collect(),
            Self::Compute(_, expr) | Self::HashJoin { key: expr, .. } => expr.vars(),
            Self::Expand(expand) => {
                expand.hops.iter().map(|hop| hop.from).chain(expand.into.then_some(expand.to)).collect()
            }
            Self::Count(nested, ..) | Self::Optional(nested) => nested.inputs.clone(),
            Self::RowByRow(plan) => plan.imports(),
            Self::Fence => Vec::new(),
        }
    }

    pub fn defines(&self) -> Vec<Var> {
        match self {
            Self::Ends(edge) => vec![edge.from, edge.to],
            Self::Compute(var, _) | Self::HashJoin { vertex: var, .. } => vec![*var],
            Self::Expand(Expand { hops, to, into }) => {
                hops.iter().map(|hop| hop.relationship).chain((!into).then_some(*to)).collect()
            }
            Self::Optional(nested) => nested.steps.iter().flat_map(|step| step.action.defines()).collect(),
            Self::RowByRow(plan) => plan.definitions(),
            Self::Filter(_) | Self::Count(..) | Self::Fence => Vec::new(),
        }
    }
}

impl Nested {
    pub fn new(steps: Vec<Step>, origin: Var) -> Self {
        let defined: Vec<Var> = steps.iter().flat_map(|step| step.action.defines()).collect();
        let mut inputs: Vec<Var> = steps.iter().flat_map(|step| step.action.uses()).collect();
        inputs.retain(|var| !defined.contains(var));
        inputs.sort_unstable();
        inputs.dedup();
        Self { steps, inputs, origin }
    }
}
