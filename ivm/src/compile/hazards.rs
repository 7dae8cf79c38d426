//! The parts of a view that can cost far more than a write changes. They follow from its operators, not from the graph.

use retegraph_query::plan::expr::{Expr, Operation};
use retegraph_query::plan::gra::{Edge, Op, PathMode, Plan, Quota, Repetition};

use super::leaves::recomputed_construct;
use super::{Blueprint, Planned};
use crate::operators::{LookupSpec, PatternSpec, Spec};

/// Longer paths than this are as many as if they had no bound, on any graph where that matters.
const MAX_HARMLESS_HOPS: usize = 8;

pub struct Hazard {
    pub kind: HazardKind,
    /// The operator, as the tree of the network shows it.
    pub operator: String,
    pub construct: &'static str,
    /// What to write instead.
    pub advice: &'static str,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HazardKind {
    /// It is run as a query whenever something that it read changes.
    Recomputed,
    Exponential,
}

impl Blueprint {
    pub fn hazards(&self) -> impl Iterator<Item = Hazard> {
        self.nodes.iter().enumerate().flat_map(|(at, node)| hazards_of(at, node))
    }
}

fn hazards_of(at: usize, node: &Planned) -> Vec<Hazard> {
    let hazard = |kind, (construct, advice)| {
        let operator = format!("#{at} {} {}", node.description.operator, node.description.details);
        Hazard { kind, operator, construct, advice }
    };
    let (recomputed, repetitions) = match &node.spec {
        Spec::Transitive(spec) => (None, vec![&spec.repetition]),
        Spec::Pattern(PatternSpec { pattern, .. }) | Spec::Leading(PatternSpec { pattern, .. }, _) => {
            (None, pattern.edges.iter().filter_map(Edge::repetition).collect())
        }
        Spec::Shortest(spec) => (None, spec.search.edges.iter().filter_map(Edge::repetition).collect()),
        Spec::Lookup(lookup) => {
            let repetitions: Vec<&Repetition> = subqueries(lookup).into_iter().flat_map(repetitions_in).collect();
            let is_keyed = |op: &Op| matches!(op, Op::GetView(scan) if scan.key.is_some());
            let advice = match repetitions.is_empty() {
                _ if subqueries(lookup).iter().any(|plan| plan.any(is_keyed)) => "Write its query as a CALL subquery",
                true => "UNWIND the list, and put the subquery in a WITH or a CALL of its own",
                false => "Give the path a low upper bound, or select fewer nodes for it to start from",
            };
            (recomputed_construct(lookup).map(|construct| (construct, advice)), repetitions)
        }
        Spec::Unit | Spec::Keys | Spec::View(_) | Spec::Map(_) | Spec::Join(_) => return Vec::new(),
        Spec::Algorithm(_) | Spec::Group(_) | Spec::Top(_) | Spec::Remote(_) | Spec::Outage(_) => return Vec::new(),
    };
    let exponential = repetitions.into_iter().find_map(growth).map(|found| hazard(HazardKind::Exponential, found));
    recomputed.map(|found| hazard(HazardKind::Recomputed, found)).into_iter().chain(exponential).collect()
}

/// What can grow exponentially in a repetition, and how to avoid it.
fn growth(repetition: &Repetition) -> Option<(&'static str, &'static str)> {
    let most_hops = repetition.parts().map(|part| part.max.unwrap_or(usize::MAX).saturating_mul(part.hops.len()));
    if most_hops.fold(0, usize::saturating_add) <= MAX_HARMLESS_HOPS {
        return None;
    }
    match &repetition.mode {
        PathMode::Trails => Some((
            "all paths of a variable-length pattern",
            "Give the pattern a low upper bound. Or leave the path unused and take its ends with DISTINCT or EXISTS",
        )),
        PathMode::Shortest { accept, .. } if !accept.is_empty() => Some((
            "the paths that a search tries before one passes its condition",
            "Give the pattern a low upper bound, or put the condition on each step, with all() or none()",
        )),
        PathMode::Shortest { quota: Quota::Lengths(_), .. } => Some((
            "all equally short paths between two nodes",
            "Give the pattern a low upper bound, or ask for one path, with shortestPath() or ANY SHORTEST",
        )),
        PathMode::Shortest { .. } | PathMode::Reachable => None,
    }
}

pub(super) fn subqueries(lookup: &LookupSpec) -> Vec<&Plan> {
    lookup.exprs.iter().flat_map(subqueries_in).collect()
}

/// Those that it holds itself, and those inside them.
fn subqueries_in(expr: &Expr) -> Vec<&Plan> {
    let mut plans = Vec::new();
    expr.walk(&mut |part| {
        let Expr::Apply(Operation::Subquery(subquery), _) = part else { return };
        plans.push(&subquery.plan);
        subquery.plan.walk(&mut |op| plans.extend(op.expressions().into_iter().flat_map(subqueries_in)));
    });
    plans
}

fn repetitions_in(plan: &Plan) -> Vec<&Repetition> {
    let mut found = Vec::new();
    plan.walk(&mut |op| {
        if let Op::Match(pattern) = op {
            found.extend(pattern.edges.iter().filter_map(Edge::repetition));
        }
    });
    found
}
