//! Chooses how a view keeps a repetition, and from which end.
//!
//! | Repetition | Kept as |
//! | --- | --- |
//! | closes a ring, or has several hops and no selective end | part of a whole pattern, with no state |
//! | reads only its own rounds | a transitive join from the cheaper end |
//! | a search | distances from the cheaper end, or around both ends of each pair |
//! | any other | a one-shot query for each row, run again when its reads change |

use retegraph_storage::{Engine, Result};

use super::join::{has_value_key, natural_keys};
use super::{Lowering, NestedRelation};
use crate::Type;
use crate::plan::algebra::Operator;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{Edge, Op, PathMode, Pattern, Plan, Vertex};

/// A change is matched from each position in each round, so a whole pattern must be small.
const MAX_WHOLE_ELEMENTS: usize = 24;
/// A vertex that takes less than this share of its label is a selective start.
const SELECTIVE_SHARE: f64 = 0.05;
/// The other end must be so many times cheaper to be preferred to the one at hand.
const GAIN_TO_TURN: f64 = 2.0;
/// What a pair costs beside its search, in relationships looked at.
const PAIR_COST: f64 = 16.0;
/// So many pairs never cost more than a root.
const FEW_PAIRS: f64 = 2.0;

/// Whether a search reads nothing but the elements of its paths.
fn is_repairable(edge: &Edge) -> bool {
    let is_own = |test: &Expr| {
        test.is_plain() && !test.can_fail() && test.uses_only(|var| [edge.from, edge.var, edge.to].contains(&var))
    };
    edge.repetition().is_some_and(|it| it.is_self_contained() && it.accept().iter().all(is_own))
}

/// The vertices that the edges connect with `start`.
fn connected<'e>(start: Var, edges: impl Iterator<Item = &'e Edge>) -> Vec<Var> {
    let (mut reached, mut edges): (_, Vec<&Edge>) = (vec![start], edges.collect());
    while let Some(next) = edges.iter().position(|edge| reached.contains(&edge.from) || reached.contains(&edge.to)) {
        let edge = edges.swap_remove(next);
        reached.extend([edge.from, edge.to]);
    }
    reached
}

fn closes_ring(edge: &Edge, pattern: &Pattern) -> bool {
    connected(edge.from, pattern.edges.iter().filter(|other| other.var != edge.var)).contains(&edge.to)
}

/// The edge by itself. An open end has its labels, and the conditions that are on the ends alone.
fn edge_alone(edge: &Edge, relation: &NestedRelation, pattern: &Pattern, conditions: &[Expr]) -> Pattern {
    let mut alone = Pattern { edges: vec![edge.clone()], ..Pattern::default() };
    for var in [edge.from, edge.to] {
        let open = pattern.vertex(var).filter(|_| !relation.has(var));
        alone.add_vertex(open.cloned().unwrap_or(Vertex { var, labels: Vec::new() }));
        let is_on_ends =
            |test: &&Expr| test.uses(var) && test.is_flat() && test.uses_only(|var| var == edge.from || var == edge.to);
        alone.predicates.extend(conditions.iter().filter(|_| open.is_some()).filter(is_on_ends).cloned());
    }
    alone.bound = alone.elements().filter(|var| relation.has(*var)).collect();
    alone
}

impl Lowering<'_> {
    /// The pattern as one leaf, if that is the better way to keep it. It takes the pending conditions that it can test.
    pub(super) fn whole_pattern(
        &mut self,
        pattern: &Pattern,
        pending: &mut Vec<Expr>,
    ) -> Result<Option<NestedRelation>> {
        let repeated = || pattern.edges.iter().filter_map(|edge| Some((edge, edge.repetition()?)));
        if self.engine != Engine::Local
            || repeated().next().is_none()
            || pattern.variables().count() > MAX_WHOLE_ELEMENTS
        {
            return Ok(None);
        }
        let is_own = |test: &Expr| test.is_flat() && test.uses_only(|var| pattern.variables().any(|own| own == var));
        let reached = connected(pattern.vertices[0].var, pattern.edges.iter());
        let is_possible = pattern.vertices.iter().all(|vertex| reached.contains(&vertex.var))
            && pattern.bound.iter().all(|var| pattern.vertex(*var).is_some())
            && repeated().all(|(_, it)| {
                it.mode == PathMode::Trails && it.filter.iter().all(|test| is_own(test) && !test.can_fail())
            });
        let has_ring = repeated().any(|(edge, _)| closes_ring(edge, pattern));
        if !is_possible || !(has_ring || repeated().any(|(_, it)| it.hops.len() > 1 || !it.is_self_contained())) {
            return Ok(None);
        }
        // A search back from a change to a few starts may have no end, where the search from those starts has one.
        let is_short_ring = has_ring && pattern.bound.is_empty() && repeated().all(|(_, it)| it.max.is_some());
        for vertex in pattern.vertices.iter().filter(|_| !is_short_ring) {
            if self.share_of(vertex.var, pattern, &pattern.predicates)? < SELECTIVE_SHARE {
                return Ok(None);
            }
        }
        pattern.vertices.iter().try_for_each(|vertex| self.estimate_part(pattern, vertex.var, &[], pending))?;
        let predicates = pending.extract_if(.., |test| is_own(test)).collect();
        let whole = Pattern { predicates, bound: Vec::new(), witnesses: Vec::new(), ..pattern.clone() };
        NestedRelation::new(Operator::GetPattern(Box::new(whole)), Vec::new(), pattern.elements()).map(Some)
    }

    /// Joins a repetition of which the relation has at least one end. It may take the part at the other end.
    pub(super) fn follow(
        &mut self,
        relation: NestedRelation,
        edge: &Edge,
        parts: &mut Vec<NestedRelation>,
        pattern: &Pattern,
        conditions: &[Expr],
    ) -> Result<NestedRelation> {
        let costs = self.statistics.paths(edge, pattern);
        let forward = relation.has(edge.from);
        let (near, far) = edge.ends(forward);
        let from_near = self.nodes_of(near) * costs.from_one[usize::from(!forward)];
        let from_far = self.nodes_of(far) * costs.from_one[usize::from(forward)];
        let is_far_cheaper = GAIN_TO_TURN * from_far < from_near;
        let Some(at) = parts.iter().position(|part| part.has(far)).filter(|_| !relation.has(far)) else {
            return self.repetition(relation, edge, forward != is_far_cheaper, pattern, conditions);
        };
        let can_turn = edge.dependencies().iter().all(|var| edge.is_search() && [near, far].contains(var));
        if edge.is_search() {
            let pairs = self.nodes_of(near).max(1.0) * self.nodes_of(far).max(1.0);
            let by_pairs = if pairs <= FEW_PAIRS { 0.0 } else { pairs * (PAIR_COST + costs.between_two) };
            let by_roots = if can_turn { from_near.min(from_far) } else { from_near };
            // Ends that only a join selects are not to be searched for in vain, where that may never end.
            let is_joined = |end: Var| {
                pattern.bound.contains(&end)
                    || pattern.edges.iter().any(|it| it.var != edge.var && [it.from, it.to].contains(&end))
            };
            let open_end = if can_turn && is_far_cheaper { near } else { far };
            let has_accept = edge.repetition().is_some_and(|it| !it.accept().is_empty());
            if by_pairs < by_roots
                || (has_accept && is_joined(open_end))
                || has_value_key(&relation, &parts[at], &pattern.predicates)
            {
                let pairs = self.join_part(relation, parts.remove(at), pattern)?;
                let is_on_pair =
                    |test: &&Expr| test.uses(near) && test.uses(far) && test.uses_only(|var| pairs.has(var));
                let tests = conditions.iter().filter(is_on_pair).cloned().collect();
                return self.repetition(pairs.select(tests)?, edge, forward, pattern, conditions);
            }
        }
        if can_turn && is_far_cheaper {
            self.limit_nodes(near, from_far);
            let paths = self.repetition(parts.remove(at), edge, !forward, pattern, conditions)?;
            let keys = natural_keys(&relation, &paths);
            return self.inner_join(relation, paths, keys, &[]);
        }
        self.limit_nodes(far, from_near);
        self.repetition(relation, edge, forward, pattern, conditions)
    }

    pub(super) fn repetition(
        &mut self,
        relation: NestedRelation,
        edge: &Edge,
        forward: bool,
        pattern: &Pattern,
        conditions: &[Expr],
    ) -> Result<NestedRelation> {
        let mut edge = edge.clone();
        // The cluster has no search. It lists the trails, whose copies nothing can tell.
        if let Some(it) = edge.repetition_mut().filter(|it| it.mode == PathMode::Reachable && !it.walks_decide()) {
            it.mode = if self.engine == Engine::Local { PathMode::Reachable } else { PathMode::Trails };
        }
        let Some(repetition) = edge.repetition() else { return Ok(relation) };
        let (start, end) = edge.ends(forward);
        let path = repetition.path_is_used.then_some(edge.var);
        let is_followed =
            repetition.is_self_contained() && (repetition.hops.len() == 1 || self.engine == Engine::Local);
        if edge.is_search() || !is_followed {
            let alone = edge_alone(&edge, &relation, pattern, conditions);
            let found: Vec<Var> = path.into_iter().chain((!relation.has(end)).then_some(end)).collect();
            return match edge.is_search() && is_repairable(&edge) {
                true => relation.then(Operator::ShortestPaths(Box::new(alone)), found),
                false => self.recompute_per_row(relation, Plan(vec![Op::Match(alone)]), found),
            };
        }
        // An end that is known already is found again under another name, and compared.
        let arrival = if relation.has(end) { self.variables.add("", Type::NODE) } else { end };
        let (from, to) = if forward { (start, arrival) } else { (arrival, start) };
        let join = Operator::TransitiveJoin { edge: Edge { from, to, ..edge.clone() }, forward };
        let same_end = (arrival != end).then(|| Expr::equal(Expr::Var(arrival), Expr::Var(end)));
        relation.then(join, path.into_iter().chain([arrival]))?.select(same_end.into_iter().collect())
    }
}
