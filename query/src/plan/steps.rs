//! The order in which a pattern's variables are bound, and how.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use retegraph_storage::{Name, Result};

use super::expr::{Attribute, Expr, Var};
use super::gra::Pattern;
use super::index_order::IndexOrder;

#[derive(Debug, Default)]
pub struct MatchPlan {
    /// The first is always [`Action::Start`].
    pub(crate) steps: Vec<Step>,
    /// The statistics that it was made for.
    pub(crate) epoch: u64,
    pub(crate) work: f64,
    /// What to try before this plan, if only the first rows in some order are wanted.
    pub(crate) index_order: OnceLock<Option<Arc<IndexOrder>>>,
}

impl MatchPlan {
    /// In rows looked at.
    pub fn estimated_work(&self) -> f64 {
        self.work
    }

    pub fn estimated_rows(&self) -> f64 {
        self.steps.last().map_or(1.0, |step| step.estimated_rows)
    }

    pub(crate) fn starts_with_seek(&self) -> bool {
        let first = self.steps.get(1).map(|step| &step.action);
        matches!(
            first,
            Some(Action::Scan { access: Access::Seek(_), .. } | Action::ScanEdge { access: Access::Seek(_), .. })
        )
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
    pub rivals: Rivals,
    /// The predicates that have all their variables from here on.
    pub predicates: Vec<usize>,
    pub estimated_rows: f64,
    /// That of all steps up to this one.
    pub estimated_work: f64,
}

/// The start of a list that several steps share.
#[derive(Debug, Default)]
pub(crate) struct Rivals {
    pub list: Arc<[Var]>,
    pub count: usize,
}

impl std::ops::Deref for Rivals {
    type Target = [Var];

    fn deref(&self) -> &[Var] {
        &self.list[..self.count]
    }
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

impl Action {
    /// The edge to which it gives a value.
    pub fn edge(&self) -> Option<usize> {
        match self {
            Self::ScanEdge { edge, .. } | Self::Expand { edge, .. } => Some(*edge),
            Self::Start | Self::Scan { .. } | Self::Intersect { .. } => None,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Access {
    /// The elements with one of these labels or types, or all of them.
    Scan(Vec<Name>),
    Seek(Seek),
    /// One access for each operand of an OR.
    AnyOf(Vec<Access>),
    /// The nodes that the vertex has in the matches of one of [`Pattern::witnesses`].
    Witness {
        pattern: Arc<Pattern>,
        vertex: Var,
    },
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

/// A key that is computed from a node's properties, and the value that it must equal.
#[derive(Debug)]
pub(crate) struct ComputedKey {
    pub label: Option<Name>,
    /// The node is variable 0.
    pub key: Expr,
    pub properties: Vec<Name>,
    pub value: Expr,
}

impl ComputedKey {
    /// `None` unless `key` is a function of the node's properties alone.
    pub fn new(node: Var, label: Option<Name>, key: &Expr, value: &Expr) -> Option<Self> {
        let mut properties = Vec::new();
        let mut mentions = 0;
        key.walk(&mut |part| match part.as_attribute() {
            Some((_, Attribute::Property(name))) => properties.push(name.clone()),
            _ => mentions += usize::from(part.as_var().is_some()),
        });
        if key.vars() != [node] || !key.is_flat() || key.as_attribute().is_some() || mentions != properties.len() {
            return None;
        }
        let mut key = key.clone();
        key.substitute(&mut |_| Some(Expr::Var(Var(0))));
        Some(Self { label, key, properties, value: value.clone() })
    }
}

/// A plan that is made on first use, and again when the graph's statistics have drifted.
/// It is no part of a pattern's identity.
#[derive(Debug, Default)]
pub struct PlanCache(Mutex<Option<Arc<MatchPlan>>>);

impl PlanCache {
    /// Plans without the lock, since a statement that waits for it cannot be stopped.
    pub(crate) fn get(
        &self,
        statistics_epoch: u64,
        make: impl FnOnce() -> Result<MatchPlan>,
    ) -> Result<Arc<MatchPlan>> {
        if let Some(plan) = self.0.lock().as_ref().filter(|plan| plan.epoch == statistics_epoch) {
            return Ok(plan.clone());
        }
        let made = Arc::new(make()?);
        let mut cached = self.0.lock();
        cached.take_if(|plan| plan.epoch != statistics_epoch);
        Ok(cached.get_or_insert(made).clone())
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
