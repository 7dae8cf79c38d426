//! Turns a pattern into joins of get-edges and get-vertices, and its repetitions into transitive joins.
//!
//! The single edges fall into connected parts, each a join tree of its own that the network can run with no
//! state. Parts and repetitions are then joined outwards from what is known, or else from the most selective part.
//! Only conditions that cannot fail are pushed down: the others must see just the rows that a query would show them.

use retegraph_storage::Result;
use retegraph_syntax::ast::BinaryOp;

use super::join::{equalities, has_value_key, natural_keys};
use super::{Lowering, NestedRelation};
use crate::Type;
use crate::plan::algebra::{Join, Operator};
use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::{Edge, EdgeKind, JoinKind, Op, PathMode, Pattern, Plan, Quota, Repetition, Vertex};

impl Pattern {
    /// The connected parts, repetitions aside. The edges of each come in an order in which they hang together.
    pub(super) fn parts(&self) -> Vec<(Var, Vec<&Edge>)> {
        let mut edges: Vec<&Edge> = self.edges.iter().filter(|edge| edge.repetition().is_none()).collect();
        let (mut parts, mut reached) = (Vec::new(), foldhash::HashSet::default());
        for vertex in &self.vertices {
            if reached.insert(vertex.var) {
                let mut part = Vec::new();
                while let Some(next) =
                    edges.iter().position(|edge| reached.contains(&edge.from) || reached.contains(&edge.to))
                {
                    let edge = edges.remove(next);
                    reached.extend([edge.from, edge.to]);
                    part.push(edge);
                }
                parts.push((vertex.var, part));
            }
        }
        parts
    }
}

impl Lowering<'_> {
    /// Applies, and takes out of `pending`, the conditions whose variables the relation has.
    fn select_ready(&mut self, relation: NestedRelation, pending: &mut Vec<Expr>) -> Result<NestedRelation> {
        let ready = pending.extract_if(.., |conjunct| conjunct.uses_only(|var| relation.has(var))).collect();
        self.select_joined(relation, ready)
    }

    /// `views` are joined like parts of the pattern.
    pub(super) fn pattern(
        &mut self,
        mut relation: NestedRelation,
        pattern: &Pattern,
        views: Vec<NestedRelation>,
    ) -> Result<NestedRelation> {
        let (fallible, mut pending): (Vec<Expr>, Vec<Expr>) =
            pattern.predicates.iter().cloned().partition(Expr::can_fail);
        pending.extend(self.share_constants(pattern));
        let mut parts = Vec::new();
        for (vertex, edges) in pattern.parts() {
            parts.push(self.part(pattern, vertex, &edges, &mut pending)?);
        }
        let within_a_part = |vars: &Vec<Var>| parts.iter().any(|part| vars.iter().all(|var| part.has(*var)));
        let spanning: Vec<Vec<Var>> = pattern
            .different
            .iter()
            .map(|group| pattern.contested(group))
            .filter(|vars| !within_a_part(vars))
            .collect();
        parts.splice(0..0, views);
        let mut repetitions: Vec<&Edge> = pattern.edges.iter().filter(|edge| edge.repetition().is_some()).collect();
        loop {
            let says_nothing = |part: &NestedRelation| matches!(&part.operator, Operator::GetVertices(vertex) if vertex.labels.is_empty());
            let ends_repetition = |var: Var| pattern.edges.iter().any(|edge| edge.from == var || edge.to == var);
            parts.retain(|part| {
                !(says_nothing(part) && relation.has(part.schema[0]) && ends_repetition(part.schema[0]))
            });

            let connected = parts.iter().position(|part| part.schema.iter().any(|var| relation.has(*var)));
            let walkable = repetitions
                .iter()
                .position(|edge| can_follow(edge, &relation) || keeps_tree(edge, &relation, &parts, pattern));
            relation = if let (None, Some(next)) = (connected, walkable) {
                let edge = repetitions.remove(next);
                match pinned_far_end(edge, &relation, &parts, &pattern.predicates).filter(|_| !self.is_narrowed) {
                    Some(far) => {
                        let paths = self.repetition(parts.remove(far), edge)?;
                        let keys = natural_keys(&relation, &paths);
                        self.inner_join(relation, paths, keys, &[])?
                    }
                    None => self.repetition(relation, edge)?,
                }
            } else if let Some(next) = repetitions
                .iter()
                .position(|edge| connected.is_none() && has_open_end(edge, &relation, &parts, &pattern.predicates))
            {
                if ends_anywhere(repetitions[next], &relation, pattern) {
                    self.search_per_start(relation, repetitions.remove(next), pattern)?
                } else {
                    let reach = self.reachability(repetitions[next]);
                    self.repetition(relation, &reach)?
                }
            } else if let Some(next) = connected.or_else(|| most_selective(&parts, &relation, &pattern.predicates)) {
                let part = parts.remove(next);
                self.is_narrowed |= local_conditions(&part, &pattern.predicates).any(names_values);
                let keys = natural_keys(&relation, &part);
                self.inner_join(relation, part, keys, &pattern.predicates)?
            } else {
                break;
            };
            relation = self.select_ready(relation, &mut pending)?;
        }
        for vars in spanning {
            relation = relation.then(Operator::AllDifferent(vars), None)?;
        }
        self.select_joined(relation, fallible)
    }

    /// Notes the constants that the pattern asks of its new nodes, and returns those known of the nodes it is given.
    /// Repeated here they change no row, but keep the network from matching this pattern all over the graph.
    fn share_constants(&mut self, pattern: &Pattern) -> Vec<Expr> {
        for predicate in &pattern.predicates {
            let pinned = predicate
                .equated_sides()
                .find_map(|sides| Some(sides.0.as_attribute().filter(|_| matches!(sides.1, Expr::Literal(_)))?.0));
            let pinned = pinned.filter(|var| pattern.vertex(*var).is_some() && !pattern.bound.contains(var));
            self.constants.extend(pinned.map(|var| (var, predicate.clone())));
        }
        let has_single_edge = |var: Var| {
            pattern.edges.iter().any(|edge| edge.repetition().is_none() && [edge.from, edge.to].contains(&var))
        };
        self.constants
            .iter()
            .filter(|(var, _)| pattern.bound.contains(var) && has_single_edge(*var))
            .map(|known| known.1.clone())
            .collect()
    }

    /// The join tree of one connected part, with the pending conditions that it can test.
    pub(super) fn part(
        &mut self,
        pattern: &Pattern,
        first: Var,
        edges: &[&Edge],
        pending: &mut Vec<Expr>,
    ) -> Result<NestedRelation> {
        let vertex = |var: Var| pattern.vertex(var).cloned().unwrap_or(Vertex { var, labels: Vec::new() });
        let mut tree = None::<NestedRelation>;
        for &edge in edges {
            let leaf = Operator::GetEdges { from: vertex(edge.from), edge: edge.clone(), to: vertex(edge.to) };
            let leaf = NestedRelation::new(leaf, Vec::new(), [edge.from, edge.var, edge.to])?;
            tree = Some(match tree {
                None => leaf,
                Some(tree) => {
                    let keys = natural_keys(&tree, &leaf);
                    self.inner_join(tree, leaf, keys, &[])?
                }
            });
        }
        let mut tree =
            tree.map_or_else(|| NestedRelation::new(Operator::GetVertices(vertex(first)), Vec::new(), [first]), Ok)?;
        for group in &pattern.different {
            let here: Vec<Var> = group.iter().copied().filter(|var| tree.has(*var)).collect();
            let contested = pattern.contested(&here);
            if !contested.is_empty() {
                tree = tree.then(Operator::AllDifferent(contested), None)?;
            }
        }
        self.select_ready(tree, pending)
    }

    /// The paper's outer join, semijoin or antijoin with a pattern, where that is right. Otherwise gives `left` back.
    pub(super) fn join_pattern(
        &mut self,
        left: NestedRelation,
        kind: JoinKind,
        pattern: &Pattern,
    ) -> Result<std::result::Result<NestedRelation, NestedRelation>> {
        let parts = pattern.parts();
        let own = |conjunct: &Expr| {
            !conjunct.can_fail() && conjunct.uses_only(|var| pattern.elements().any(|element| element == var))
        };
        let (mut pending, condition): (Vec<Expr>, Vec<Expr>) = pattern.predicates.iter().cloned().partition(own);
        let [(first, edges)] = parts.as_slice() else { return Ok(Err(left)) };
        let keyless = pattern.bound.is_empty() && condition.iter().any(Expr::can_fail);
        if edges.len() < pattern.edges.len() || keyless || !condition.iter().all(Expr::is_flat) {
            return Ok(Err(left));
        }
        pending.extend(self.share_constants(pattern));
        let right = self.part(pattern, *first, edges, &mut pending)?;
        // Only an inner join can take a list apart.
        if pattern.bound.is_empty()
            && equalities(&left, &right, &condition).is_empty()
            && has_value_key(&left, &right, &condition)
        {
            return Ok(Err(left));
        }
        let mut join =
            Join { kind, keys: natural_keys(&left, &right), fallible_keys: false, condition: condition.clone() };
        if join.keys.is_empty() {
            join.condition.retain(|conjunct| equalities(&left, &right, std::slice::from_ref(conjunct)).is_empty());
        }
        self.join_on(left, right, join, &condition).map(Ok)
    }

    /// An edge that binds the open end of a search to the nodes that a path leads to, so that no other pair is tried.
    fn reachability(&mut self, search: &Edge) -> Edge {
        let mut edge = Edge { var: self.variables.add("", Type::PATH), ..search.clone() };
        if let EdgeKind::Repeated(repetition) = &mut edge.kind {
            (repetition.min, repetition.mode, repetition.path_is_used) = (0, PathMode::Reachable, false);
        }
        edge
    }

    /// Recomputes the paths from a start to all its ends together, which lets them share one breadth-first search.
    fn search_per_start(&mut self, relation: NestedRelation, edge: &Edge, pattern: &Pattern) -> Result<NestedRelation> {
        let mut ends = edge_alone(&self.reachability(edge), |var| var == edge.from);
        pattern.vertex(edge.to).into_iter().for_each(|end| ends.add_vertex(end.clone()));
        let is_on_ends = |test: &&Expr| !test.can_fail() && test.uses_only(|var| var == edge.from || var == edge.to);
        ends.predicates = pattern.predicates.iter().filter(is_on_ends).cloned().collect();
        let plan = Plan(vec![Op::Match(ends), Op::Match(edge_alone(edge, |var| var != edge.var))]);
        let path = edge.repetition().is_some_and(|search| search.path_is_used).then_some(edge.var);
        self.recompute_per_row(relation, plan, path.into_iter().chain([edge.to]).collect())
    }

    fn repetition(&mut self, relation: NestedRelation, edge: &Edge) -> Result<NestedRelation> {
        let Some(repetition) = edge.repetition() else { return Ok(relation) };
        let forward = relation.has(edge.from);
        let (start, end) = edge.ends(forward);
        let path = repetition.path_is_used.then_some(edge.var);
        if !is_plain(repetition) || (matches!(repetition.mode, PathMode::Shortest { .. }) && relation.has(end)) {
            let search = edge_alone(edge, |var| relation.has(var));
            let found = path.into_iter().chain((!relation.has(end)).then_some(end)).collect();
            return self.recompute_per_row(relation, Plan(vec![Op::Match(search)]), found);
        }
        // An end that is known already is found again under another name, and compared.
        let arrival = if relation.has(end) { self.variables.add("", Type::NODE) } else { end };
        let (from, to) = if forward { (start, arrival) } else { (arrival, start) };
        let join = Operator::TransitiveJoin { edge: Edge { from, to, ..edge.clone() }, forward };
        let same_end = (arrival != end).then(|| Expr::equal(Expr::Var(arrival), Expr::Var(end)));
        relation.then(join, path.into_iter().chain([arrival]))?.select(same_end.into_iter().collect())
    }
}

fn edge_alone(edge: &Edge, is_bound: impl Fn(Var) -> bool) -> Pattern {
    let mut pattern = Pattern { edges: vec![edge.clone()], ..Pattern::default() };
    [edge.from, edge.to].into_iter().for_each(|var| pattern.add_vertex(Vertex { var, labels: Vec::new() }));
    pattern.bound = pattern.elements().filter(|var| is_bound(*var)).collect();
    pattern
}

/// Whether a search has its start, and wants paths to every node that fits its end's own conditions.
fn ends_anywhere(search: &Edge, relation: &NestedRelation, pattern: &Pattern) -> bool {
    let accepts_all = matches!(search.repetition(), Some(Repetition { mode: PathMode::Shortest { accept, .. }, .. }) if accept.is_empty());
    let edges_at_end = pattern.edges.iter().filter(|edge| edge.from == search.to || edge.to == search.to);
    accepts_all && relation.has(search.from) && edges_at_end.count() == 1
}

/// Whether each relationship is in or out of the repetition by what it and its two nodes are.
fn is_plain(repetition: &Repetition) -> bool {
    let is_local =
        |test: &Expr| test.is_flat() && !test.can_fail() && test.uses_only(|var| repetition.is_round_variable(var));
    repetition.hops.len() == 1 && repetition.filter.iter().all(is_local)
}

/// Whether a search has one end, and its other is not narrowed down to a few nodes.
fn has_open_end(edge: &Edge, relation: &NestedRelation, parts: &[NestedRelation], filter: &[Expr]) -> bool {
    let is_open = |part: &NestedRelation| {
        (part.has(edge.from) || part.has(edge.to))
            && !is_pinned(part, filter)
            && equalities(relation, part, filter).is_empty()
    };
    edge.repetition().is_some_and(|search| is_plain(search) && matches!(search.mode, PathMode::Shortest { .. }))
        && relation.has(edge.from) != relation.has(edge.to)
        && parts.iter().any(is_open)
}

/// Whether a search for one shortest path is better kept as a tree of paths from its start than pair by pair.
fn keeps_tree(edge: &Edge, relation: &NestedRelation, parts: &[NestedRelation], pattern: &Pattern) -> bool {
    let Some(repetition) = edge.repetition() else { return false };
    let ends_differ = Expr::equal(Expr::Var(edge.from), Expr::Var(edge.to)).negated();
    let needs_no_cycle = repetition.min == 0 || (repetition.min == 1 && pattern.predicates.contains(&ends_differ));
    repetition.mode == (PathMode::Shortest { quota: Quota::Paths(1), accept: Vec::new() })
        && needs_no_cycle
        && relation.has(edge.from)
        && has_open_end(edge, relation, parts, &pattern.predicates)
}

fn local_conditions<'a>(part: &NestedRelation, filter: &'a [Expr]) -> impl Iterator<Item = &'a Expr> {
    filter.iter().filter(|conjunct| !conjunct.vars().is_empty() && conjunct.uses_only(|var| part.has(var)))
}

fn is_pinned(part: &NestedRelation, filter: &[Expr]) -> bool {
    local_conditions(part, filter).flat_map(Expr::equated_sides).any(|(_, value)| value.vars().is_empty())
}

/// Whether the condition compares something with a constant, or looks it up in a list.
pub(super) fn names_values(condition: &Expr) -> bool {
    condition.equated_sides().any(|(_, value)| value.vars().is_empty())
        || matches!(condition, Expr::Apply(Operation::Binary(BinaryOp::In) | Operation::InSorted, _))
}

/// The part at the unknown end of a repetition, if a constant pins it down. Paths are kept for each start, so
/// starting there beats starting from every node of a label.
fn pinned_far_end(edge: &Edge, relation: &NestedRelation, parts: &[NestedRelation], filter: &[Expr]) -> Option<usize> {
    edge.repetition()
        .filter(|repetition| is_plain(repetition) && !matches!(repetition.mode, PathMode::Shortest { .. }))?;
    let far = [edge.from, edge.to].into_iter().find(|end| !relation.has(*end))?;
    parts.iter().position(|part| part.has(far) && is_pinned(part, filter))
}

fn can_follow(edge: &Edge, relation: &NestedRelation) -> bool {
    let is_search = edge.repetition().is_some_and(|repetition| matches!(repetition.mode, PathMode::Shortest { .. }));
    let known_ends = [edge.from, edge.to].into_iter().filter(|var| relation.has(*var)).count();
    known_ends > usize::from(is_search) && edge.dependencies().into_iter().all(|var| relation.has(var))
}

/// Prefers a part that joins on a value, then one that a constant pins down, then one that is filtered at all.
fn most_selective(parts: &[NestedRelation], relation: &NestedRelation, filter: &[Expr]) -> Option<usize> {
    let rank = |part: &NestedRelation| {
        (
            has_value_key(relation, part, filter),
            is_pinned(part, filter),
            local_conditions(part, filter).next().is_some(),
        )
    };
    (0..parts.len()).rev().max_by_key(|position| rank(&parts[*position]))
}
