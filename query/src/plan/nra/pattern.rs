//! Turns a pattern into joins of get-edges and get-vertices, and its repetitions into transitive joins.
//!
//! The single edges fall into connected parts, each a join tree of its own that the network can run with no
//! state. Parts and [repetitions](super::paths) are then joined outwards from what is known, or else from the most
//! selective part. A condition that can fail must see just the rows that a query would show it. So it is tested last, and
//! what is pushed down is a copy that lets a failing row pass.

use retegraph_storage::Result;

use super::join::{equalities, has_value_key, natural_keys};
use super::{Lowering, NestedRelation};
use crate::plan::algebra::{Join, KeyMatch, Operator};
use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::{Edge, JoinKind, Pattern, Vertex};

impl Pattern {
    /// The connected parts, repetitions aside. The edges of each come in an order in which they hang together.
    /// `first` is such a part, and is kept apart from what it touches. Each comes with one of its vertices.
    pub(super) fn parts<'p>(&'p self, first: Option<(Var, Vec<&'p Edge>)>) -> Vec<(Var, Vec<&'p Edge>)> {
        let (first_vertex, first) = first.map_or((None, Vec::new()), |(vertex, edges)| (Some(vertex), edges));
        let is_left = |edge: &&Edge| edge.repetition().is_none() && !first.contains(edge);
        let mut edges: Vec<&Edge> = self.edges.iter().filter(is_left).collect();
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
                let is_in_first =
                    first_vertex == Some(vertex.var) || first.iter().any(|it| [it.from, it.to].contains(&vertex.var));
                if !part.is_empty() || !is_in_first {
                    parts.push((vertex.var, part));
                }
            }
        }
        parts.splice(0..0, first_vertex.map(|vertex| (vertex, first)));
        parts
    }
}

impl Lowering<'_> {
    /// Applies, and takes out of `pending`, the conditions whose variables the relation has.
    pub(super) fn select_ready(&mut self, relation: NestedRelation, pending: &mut Vec<Expr>) -> Result<NestedRelation> {
        let mut ready: Vec<Expr> =
            pending.extract_if(.., |conjunct| conjunct.uses_only(|var| relation.has(var))).collect();
        let relation = self.join_collected(relation, &mut ready)?;
        self.select_joined(relation, ready)
    }

    /// `views` are joined like parts of the pattern.
    pub(super) fn pattern(
        &mut self,
        mut relation: NestedRelation,
        pattern: &Pattern,
        views: Vec<NestedRelation>,
    ) -> Result<NestedRelation> {
        let (mut last, mut pending): (Vec<Expr>, Vec<Expr>) =
            pattern.predicates.iter().cloned().partition(|test| test.can_fail());
        if views.is_empty()
            && let Some(whole) = self.whole_pattern(pattern, &mut pending)?
        {
            let keys = natural_keys(&relation, &whole);
            relation = self.inner_join(relation, whole, keys, &pattern.predicates)?;
            relation = self.select_ready(relation, &mut pending)?;
            relation = self.join_collected(relation, &mut last)?;
            return self.select_joined(relation, last);
        }
        pending.extend(self.share_constants(pattern));
        let edges_by_part = pattern.parts(self.part_for_changing_values(pattern));
        let mut repetitions: Vec<&Edge> = pattern.edges.iter().filter(|edge| edge.repetition().is_some()).collect();
        if edges_by_part.len() + repetitions.len() + views.len() > 1 || relation.operator != Operator::Unit {
            let is_in_one_part = |test: &Expr| {
                edges_by_part.iter().any(|(first, edges)| {
                    test.uses_only(|var| {
                        var == *first || edges.iter().any(|it| [it.from, it.var, it.to].contains(&var))
                    })
                })
            };
            let can_prune = |test: &&Expr| {
                test.reads_only_attributes()
                    && (is_in_one_part(test) || test.vars().len() == 1)
                    && repetitions.iter().all(|edge| !test.uses(edge.var))
            };
            pending.extend(last.iter().filter(can_prune).map(|test| Operation::MayHold.of([test.clone()])));
        }
        let conditions = pending.clone();
        let mut parts = Vec::new();
        for (vertex, edges) in edges_by_part {
            self.estimate_part(pattern, vertex, &edges, &conditions)?;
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
        loop {
            let says_nothing = |part: &NestedRelation| matches!(&part.operator, Operator::GetVertices(vertex) if vertex.labels.is_empty());
            let ends_repetition = |var: Var| pattern.edges.iter().any(|edge| edge.from == var || edge.to == var);
            parts.retain(|part| {
                !(says_nothing(part) && relation.has(part.schema[0]) && ends_repetition(part.schema[0]))
            });

            let connected = parts.iter().position(|part| part.schema.iter().any(|var| relation.has(*var)));
            let walkable = repetitions.iter().position(|edge| can_follow(edge, &relation));
            relation = if let (None, Some(next)) = (connected, walkable) {
                self.follow(relation, repetitions.remove(next), &mut parts, pattern, &conditions)?
            } else if let Some(next) = connected.or_else(|| self.most_selective(&parts, &relation, &pattern.predicates))
            {
                self.join_part(relation, parts.remove(next), pattern)?
            } else {
                break;
            };
            relation = self.select_ready(relation, &mut pending)?;
        }
        for vars in spanning {
            relation = relation.then(Operator::AllDifferent(vars), None)?;
        }
        relation = self.join_collected(relation, &mut last)?;
        self.select_joined(relation, last)
    }

    pub(super) fn join_part(
        &mut self,
        relation: NestedRelation,
        part: NestedRelation,
        pattern: &Pattern,
    ) -> Result<NestedRelation> {
        let keys = natural_keys(&relation, &part);
        self.estimate_join(&keys, &part, pattern)?;
        self.inner_join(relation, part, keys, &pattern.predicates)
    }

    /// Prefers a part that joins on a value, and then the one with the fewest nodes.
    fn most_selective(&self, parts: &[NestedRelation], relation: &NestedRelation, filter: &[Expr]) -> Option<usize> {
        let rank = |part: &NestedRelation| {
            let fewest = part.schema.iter().filter_map(|var| self.nodes.get(var)).copied().reduce(f64::min);
            let own = filter.iter().filter(|test| !test.vars().is_empty() && test.uses_only(|var| part.has(var)));
            let is_pinned = own.clone().flat_map(Expr::equated_sides).any(|(_, value)| value.vars().is_empty());
            (
                has_value_key(relation, part, filter),
                std::cmp::Reverse(fewest.map(f64::to_bits)),
                is_pinned,
                own.count() > 0,
            )
        };
        (0..parts.len()).rev().max_by_key(|position| rank(&parts[*position]))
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
        let parts = pattern.parts(None);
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
        let mut join = Join::new(kind, natural_keys(&left, &right), KeyMatch::Equality);
        join.condition = condition.clone();
        if join.keys.is_empty() {
            join.condition.retain(|conjunct| equalities(&left, &right, std::slice::from_ref(conjunct)).is_empty());
        }
        self.join_on(left, right, join, &condition).map(Ok)
    }
}

/// Whether the relation has an end of the repetition, and all that its conditions read but the other end of a search.
fn can_follow(edge: &Edge, relation: &NestedRelation) -> bool {
    let is_at_hand = |var: Var| relation.has(var) || (edge.is_search() && [edge.from, edge.to].contains(&var));
    (relation.has(edge.from) || relation.has(edge.to)) && edge.dependencies().into_iter().all(is_at_hand)
}
