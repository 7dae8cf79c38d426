//! Turns the parts of a pattern under a selector, as in `SHORTEST 1 (a)-[:X]->+(b:Hub)-[:Y]->(c)`, into one search.
//!
//! The search gives a list with a path for each part, and the inner nodes and relationships are projections of that.
//! A condition on one of those prunes the search. Any other is tested on each whole path, before it counts.

use retegraph_syntax::ast;

use super::Binder;
use super::function::total_call;
use crate::Type;
use crate::plan::expr::{Attribute, Expr, Operation, Var};
use crate::plan::gra::{Edge, EdgeKind, Op, Part, PathMode, Pattern, Quota, Repetition};

const MAX_PARTS: usize = 16;

impl Binder<'_> {
    /// The edges of `pattern` form a chain. `None` if an inner element is named twice, or a step's condition reads one.
    pub(super) fn search_over_parts(&mut self, pattern: &Pattern, quota: Quota) -> Option<[Op; 2]> {
        let (from, to) = (pattern.edges.first()?.from, pattern.edges.last()?.to);
        let junctions: Vec<Var> = pattern.edges[1..].iter().map(|edge| edge.from).collect();
        let is_inner = |var: Var| junctions.contains(&var) || pattern.edge(var).is_some();
        if pattern.edges.len() > MAX_PARTS
            || pattern.vertices.len() != junctions.len() + 1 + usize::from(from != to)
            || [from, to].iter().chain(&pattern.bound).any(|var| is_inner(*var))
            || pattern.edges.iter().flat_map(Edge::dependencies).any(is_inner)
        {
            return None;
        }
        let paths = self.variables.add("", Type::PATH.list());
        let (mut parts, mut definitions, mut rest) = (Vec::new(), Vec::new(), Expr::Var(paths));
        for edge in &pattern.edges {
            let path = total_call("head", rest.clone());
            rest = total_call("tail", rest);
            let first = |items| total_call("head", total_call(items, path.clone()));
            let once = ast::Repetition { min: 1, max: Some(1) };
            let (rounds, value) = match &edge.kind {
                EdgeKind::Single(hop) => (self.repetition(vec![hop.clone()], once), first("relationships")),
                EdgeKind::Repeated(repetition) => {
                    (Repetition { succession: Vec::new(), ..(**repetition).clone() }, path.clone())
                }
            };
            definitions.push((edge.var, value));
            let mut gate = Vec::new();
            if let Some(junction) = pattern.vertex(edge.from).filter(|_| !parts.is_empty()) {
                definitions.push((edge.from, first("nodes")));
                let has = |label: &_| Expr::Var(rounds.nodes[0]).attribute(Attribute::HasLabel(Clone::clone(label)));
                gate.extend(junction.labels.iter().map(has));
            }
            parts.push(Part { gate, rounds });
        }

        let (mut predicates, mut accept) = (Vec::new(), Vec::new());
        for predicate in &pattern.predicates {
            if predicate.uses_only(|var| !is_inner(var)) {
                predicates.push(predicate.clone());
            } else if !prune_by(predicate, &pattern.edges, &mut parts, [from, to]) || predicate.can_fail() {
                let mut test = predicate.clone();
                test.substitute(&mut |var| definitions.iter().find(|item| item.0 == var).map(|item| item.1.clone()));
                accept.push(test);
            }
        }
        let mut repetition = parts.remove(0).rounds;
        (repetition.later, repetition.mode) = (parts, PathMode::Shortest { quota, accept });
        let search = Pattern {
            vertices: pattern.vertices.iter().filter(|vertex| !is_inner(vertex.var)).cloned().collect(),
            edges: vec![Edge { var: paths, from, to, kind: EdgeKind::Repeated(Box::new(repetition)) }],
            bound: pattern.bound.clone(),
            predicates,
            ..Pattern::default()
        };
        Some([Op::Match(search), Op::Projection(definitions)])
    }
}

/// Adds the condition to the part that has all its inner elements at hand, if there is one.
fn prune_by(condition: &Expr, edges: &[Edge], parts: &mut [Part], ends: [Var; 2]) -> bool {
    let is_outside = |var: Var| !ends.contains(&var) && edges.iter().all(|edge| edge.var != var && edge.from != var);
    for (at, (edge, Part { gate, rounds })) in edges.iter().zip(parts).enumerate() {
        let names = [(edge.from, rounds.nodes[0]), (edge.var, rounds.relationships[0]), (edge.to, rounds.nodes[1])];
        let reads_only = |count: usize| {
            condition.uses_only(|var| is_outside(var) || names[..count].iter().any(|name| name.0 == var))
        };
        let tests = match edge.kind {
            _ if at > 0 && reads_only(1) => gate,
            EdgeKind::Single(_) if reads_only(3) => &mut rounds.filter,
            _ => continue,
        };
        let mut test = condition.clone();
        test.substitute(&mut |var| names.iter().find(|name| name.0 == var).map(|name| Expr::Var(name.1)));
        tests.push(if test.can_fail() { Operation::MayHold.of([test]) } else { test });
        return true;
    }
    false
}
