//! The steps through which a batch goes. Each keeps the order of its rows.

use std::sync::Arc;

use retegraph_storage::{Direction, Entity, Lane};

use super::count::Memo;
use super::hash_join::JoinTable;
use super::image::Members;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{Edge, Plan};

#[derive(Clone)]
pub struct Step {
    pub action: Action,
    /// The variables that later steps read. No other is passed on.
    pub kept: Vec<Var>,
    /// An estimate of the rows that it gives for each that it gets.
    pub growth: f64,
}

#[derive(Clone)]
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
    Count(Count),
    Optional(Nested),
    /// Runs operators that have no form for batches, a row at a time.
    RowByRow(Plan),
    /// No step may move across this one, since errors or the order of rows would change. It does nothing.
    Fence,
}

#[derive(Clone)]
pub enum Check {
    Member(Var, Arc<Members>),
    /// The variable does not hold this other element.
    Differ(Var, Barred),
    Holds(Expr),
}

/// An element of the pattern, as one that another must not be.
#[derive(Clone, Copy)]
pub enum Barred {
    Node(Var),
    /// With its ends.
    Relationship(Var, [Var; 2]),
}

/// Counts the rows of nested steps for each row.
#[derive(Clone)]
pub struct Count {
    pub nested: Nested,
    /// Finds those of the nested rows that are not to be counted.
    pub excess: Option<Nested>,
    pub tally: Tally,
    pub memo: Option<Arc<Memo>>,
}

/// Follows each of the hops to one node. With several, that is an intersection.
#[derive(Clone)]
pub struct Expand {
    pub hops: Vec<Hop>,
    pub to: Var,
    /// Whether `to` has its value already. There is then one hop.
    pub into: bool,
    /// If there are any, its one hop takes only the links that are, or lead to, one of these.
    pub only: Vec<Barred>,
}

#[derive(Clone)]
pub struct Hop {
    pub from: Var,
    pub relationship: Var,
    pub directions: &'static [Direction],
    /// `None` for any type.
    pub lanes: Option<Vec<Lane>>,
}

/// Steps that run for each row, and whose rows lead back to it through the column `origin`.
#[derive(Clone)]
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
            Check::Differ(var, other) => vec![*var, other.var()],
            Check::Holds(expr) => expr.vars(),
        };
        match self {
            Self::Ends(edge) => vec![edge.var],
            Self::Filter(checks) => checks.iter().flat_map(of_check).collect(),
            Self::Compute(_, expr) | Self::HashJoin { key: expr, .. } => expr.vars(),
            Self::Expand(Expand { hops, to, into, only }) => {
                let barred = only.iter().flat_map(|barred| barred.ends().iter().copied().chain([barred.var()]));
                hops.iter().map(|hop| hop.from).chain(into.then_some(*to)).chain(barred).collect()
            }
            Self::Count(count) => count.excess.iter().chain([&count.nested]).flat_map(|it| it.inputs.clone()).collect(),
            Self::Optional(nested) => nested.inputs.clone(),
            Self::RowByRow(plan) => plan.imports(),
            Self::Fence => Vec::new(),
        }
    }

    pub fn defines(&self) -> Vec<Var> {
        match self {
            Self::Ends(edge) => vec![edge.from, edge.to],
            Self::Compute(var, _) | Self::HashJoin { vertex: var, .. } => vec![*var],
            Self::Expand(Expand { hops, to, into, .. }) => {
                hops.iter().map(|hop| hop.relationship).chain((!into).then_some(*to)).collect()
            }
            Self::Optional(nested) => nested.steps.iter().flat_map(|step| step.action.defines()).collect(),
            Self::RowByRow(plan) => plan.definitions(),
            Self::Filter(_) | Self::Count(..) | Self::Fence => Vec::new(),
        }
    }
}

impl Barred {
    pub fn var(self) -> Var {
        let (Self::Node(var) | Self::Relationship(var, _)) = self;
        var
    }

    pub fn entity(self) -> Entity {
        if let Self::Node(_) = self { Entity::Node } else { Entity::Relationship }
    }

    pub fn ends(&self) -> &[Var] {
        if let Self::Relationship(_, ends) = self { ends } else { &[] }
    }
}

impl Count {
    pub fn new(nested: Nested, tally: Tally) -> Self {
        Self { nested, excess: None, tally, memo: None }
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
