//! The order in which a pattern's variables are bound, and how.

use std::sync::Arc;

use parking_lot::Mutex;
use retegraph_storage::{Graph, Name};

use super::computed::ComputedKey;
use crate::expr::{Expr, Var};
use crate::gra::Pattern;

#[derive(Debug, Default)]
pub struct MatchPlan {
    /// The first is always [`Action::Start`].
    pub(crate) steps: Vec<Step>,
    /// The statistics that it was made for.
    pub(super) epoch: u64,
    pub(super) work: f64,
}

impl MatchPlan {
    /// In rows looked at.
    pub fn estimated_work(&self) -> f64 {
        self.work
    }

    /// The variable that the outermost loop binds.
    pub fn first_variable(&self) -> Option<Var> {
        self.steps.iter().find_map(|step| step.relationship.or(step.vertices.first().copied()))
    }
}

#[derive(Debug)]
pub(crate) struct Step {
    pub action: Action,
    /// The vertices that get their value here, and the labels to check on them.
    pub vertices: Vec<Var>,
    pub labels: Vec<(Var, Name)>,
    /// The single edge that gets its value here.
    pub relationship: Option<Var>,
    /// The edges bound before, with which this step's edge must not share a relationship.
    pub rivals: Vec<Var>,
    /// The predicates that have all their variables from here on.
    pub predicates: Vec<usize>,
    pub estimated_rows: f64,
}

/// Edges are positions in the pattern. `forward` goes from the vertex written first.
#[derive(Clone, Debug)]
pub(crate) enum Action {
    /// Checks the vertices that arrive bound.
    Start,
    Scan {
        vertex: Var,
        access: Access,
    },
    ScanEdge {
        edge: usize,
        access: Access,
    },
    /// `into` says that both ends are bound, and `completes` that the intersection at that step did it.
    Expand {
        edge: usize,
        forward: bool,
        into: bool,
        completes: Option<usize>,
    },
    /// Binds a vertex from whichever of its bound neighbours, or its index, has the fewest candidates at the time.
    /// The steps after it probe the other edges. This keeps cyclic patterns cheap beside hubs.
    Intersect {
        vertex: Var,
        sources: Vec<(usize, bool)>,
        seek: Option<Seek>,
    },
}

#[derive(Clone, Debug)]
pub(crate) enum Access {
    /// The elements with one of these labels or types, or all of them.
    Scan(Vec<Name>),
    Seek(Seek),
    /// One seek for each operand of an OR.
    AnyOf(Vec<Seek>),
    Computed(Arc<ComputedKey>),
    /// Both bounds are taken as inclusive. With `prefix`, `lower` is the start of the strings to find.
    Range {
        label: Name,
        key: Name,
        lower: Option<Expr>,
        upper: Option<Expr>,
        prefix: bool,
    },
    /// An id, an element id or a relationship. With `many`, a list of them.
    Id {
        value: Expr,
        many: bool,
    },
}

/// Equality on one property, or on all of a composite index. With `many`, the one value is a list to find any of.
#[derive(Clone, Debug)]
pub(crate) struct Seek {
    pub label: Option<Name>,
    pub keys: Vec<Name>,
    pub values: Vec<Expr>,
    pub many: bool,
}

/// A plan that is made on first use, and again when the graph's statistics have drifted.
/// It is no part of a pattern's identity.
#[derive(Debug, Default)]
pub struct PlanCache(Mutex<Option<Arc<MatchPlan>>>);

impl PlanCache {
    fn get(&self, graph: &Graph, make: impl FnOnce() -> MatchPlan) -> Arc<MatchPlan> {
        let mut cached = self.0.lock();
        cached.take_if(|plan| plan.epoch != graph.statistics_epoch());
        cached.get_or_insert_with(|| Arc::new(make())).clone()
    }

    /// The plan that starts from `seeds` and only follows relationships, so its cost stays local.
    pub fn seeded(&self, pattern: &Pattern, seeds: &[Var], graph: &Graph) -> Arc<MatchPlan> {
        self.get(graph, || super::planner::plan(pattern, seeds, true, graph))
    }
}

impl Pattern {
    /// A plan that no statistics and no index have a say in.
    pub(crate) fn constant_plan(&self) -> Arc<MatchPlan> {
        Arc::new(super::planner::plan(self, &self.bound, false, &Graph::default()))
    }

    pub fn plan_for(&self, graph: &Graph) -> Arc<MatchPlan> {
        self.plan.get(graph, || super::planner::plan(self, &self.bound, false, graph))
    }
}

impl Clone for PlanCache {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl PartialEq for PlanCache {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for PlanCache {}

impl std::hash::Hash for PlanCache {
    fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
}
