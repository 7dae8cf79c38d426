//! Moves the conditions of a MATCH into its searches for paths, where they prune or select.
//!
//! `all(r IN relationships(p) WHERE r.open)` is tested at each step. Tested on whole paths only, it would let a search
//! list every trail of the graph first.
//!
//! The trap is a test that can fail. Which steps a search tries depends on its plan, and a view must raise an error
//! just when its query does. So a step on which the test fails passes, and the whole conjunct is kept to raise the
//! error on a complete match.

use retegraph_syntax::ast::{BinaryOp, Quantifier};

use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::{Edge, PathMode, Pattern, Repetition};

pub(super) fn is_shortest(edge: &Edge) -> bool {
    edge.repetition().is_some_and(|repetition| matches!(repetition.mode, PathMode::Shortest { .. }))
}

pub(super) fn repetition_mut(pattern: &mut Pattern, var: Var) -> Option<&mut Repetition> {
    pattern.edges.iter_mut().find(|edge| edge.var == var)?.repetition_mut()
}

/// Each group of conjuncts comes with the shortest-path searches that obey it. The others select their paths first.
/// Returns what is left to test on each match.
pub(super) fn place_conjuncts(groups: [(Vec<Expr>, &[Var]); 2], pattern: &mut Pattern) -> Vec<Expr> {
    let all_searches: Vec<Var> = pattern.edges.iter().filter(|edge| is_shortest(edge)).map(|edge| edge.var).collect();
    let pinned = pinned_vertices(pattern, groups.iter().flat_map(|group| &group.0));
    let mut rest = Vec::new();
    for (conjuncts, searches) in groups {
        for conjunct in conjuncts {
            if all_searches.iter().any(|edge| conjunct.uses(*edge) && !searches.contains(edge)) {
                rest.push(conjunct);
                continue;
            }
            // With several searches in it, the last can see the others' paths.
            let search = searches.iter().rfind(|edge| conjunct.uses(**edge)).copied();
            let each = EachElement::of(&conjunct, pattern);
            if let Some(each) = each.filter(|each| each.can_prune(pattern, &pinned, search.is_some())) {
                each.place(pattern, &mut rest);
                rest.extend(conjunct.can_fail().then_some(conjunct));
                continue;
            }
            super::succession::prune_by(&conjunct, pattern);
            match search.and_then(|edge| repetition_mut(pattern, edge)).map(|repetition| &mut repetition.mode) {
                Some(PathMode::Shortest { accept, .. }) => accept.push(conjunct),
                _ => rest.push(conjunct),
            }
        }
    }
    rest
}

/// The vertices that arrive bound, or that a conjunct narrows to given values. A match is likely to start from them.
fn pinned_vertices<'e>(pattern: &Pattern, conjuncts: impl Iterator<Item = &'e Expr>) -> Vec<Var> {
    let is_given = |var: Var| pattern.bound.contains(&var) || pattern.elements().all(|element| element != var);
    let mut pinned = pattern.bound.clone();
    for conjunct in conjuncts {
        let membership = match conjunct {
            Expr::Apply(Operation::Binary(BinaryOp::In), sides) => Some((&sides[0], &sides[1])),
            _ => None,
        };
        for (subject, value) in conjunct.equated_sides().chain(membership) {
            if let [var] = subject.vars()[..]
                && value.uses_only(is_given)
            {
                pinned.push(var);
            }
        }
    }
    pinned.retain(|var| pattern.vertex(*var).is_some());
    pinned
}

/// `all(item IN list WHERE test)` or its like with `none`, over the nodes or relationships of a path with a repetition.
struct EachElement {
    item: Var,
    /// What must be true of each.
    test: Expr,
    /// The variables that the items pass through, each with its repeated edge if it belongs to one.
    subjects: Vec<(Var, Option<Var>)>,
}

impl EachElement {
    fn of(conjunct: &Expr, pattern: &Pattern) -> Option<Self> {
        let Expr::Apply(Operation::Quantified(quantifier, item), operands) = conjunct else { return None };
        let test = match quantifier {
            _ if operands[1].is_random() => return None,
            Quantifier::All => operands[1].clone(),
            Quantifier::None => operands[1].clone().negated(),
            Quantifier::Any | Quantifier::Single => return None,
        };
        let subjects = subjects_of(&operands[0], pattern)?;
        subjects.iter().any(|subject| subject.1.is_some()).then_some(Self { item: *item, test, subjects })
    }

    /// Whatever the test reads must be matched before the search starts. That must not force a scan which the match
    /// could do without. A search for shortest paths needs both its ends first in any case.
    fn can_prune(&self, pattern: &Pattern, pinned: &[Var], is_shortest: bool) -> bool {
        let starts_anywhere = pinned.is_empty();
        self.test.uses_only(|var| match pattern.edge(var) {
            _ if pattern.bound.contains(&var) => true,
            Some(edge) => is_shortest && edge.repetition().is_none(),
            None => pattern.vertex(var).is_none() || is_shortest || starts_anywhere || pinned.contains(&var),
        })
    }

    /// Adds the test to each search's filter. Those of single nodes and relationships go to `conjuncts`.
    fn place(&self, pattern: &mut Pattern, conjuncts: &mut Vec<Expr>) {
        for &(subject, edge) in &self.subjects {
            let mut test = self.test.clone();
            test.rewrite(&mut |part| (*part == Expr::Local(self.item)).then_some(Expr::Var(subject)));
            if test.can_fail() {
                test = Operation::MayHold.of([test]);
            }
            match edge.and_then(|edge| repetition_mut(pattern, edge)) {
                Some(repetition) => test.push_conjuncts(&mut repetition.filter),
                None => test.push_conjuncts(conjuncts),
            }
        }
    }
}

fn subjects_of(list: &Expr, pattern: &Pattern) -> Option<Vec<(Var, Option<Var>)>> {
    let Expr::Apply(operation, operands) = list else { return None };
    let (wants_nodes, parts) = match (operation, operands.as_slice()) {
        (Operation::PathItems { nodes, offset, .. }, [Expr::Var(edge)]) => {
            let repetition = pattern.edge(*edge)?.repetition()?;
            let round = if *nodes { &repetition.nodes } else { &repetition.relationships };
            return Some(vec![(round[*offset], Some(*edge))]);
        }
        (Operation::Call { function, .. }, [Expr::Apply(Operation::Path, parts)]) => match function.name {
            "nodes" => (true, parts),
            "relationships" => (false, parts),
            _ => return None,
        },
        _ => return None,
    };
    let mut subjects = Vec::new();
    if wants_nodes {
        subjects.push((parts[0].as_var()?, None));
    }
    for link in parts[1..].chunks(2) {
        let edge = pattern.edge(link[0].as_var()?)?;
        match edge.repetition() {
            None => subjects.push((if wants_nodes { edge.to } else { edge.var }, None)),
            Some(repetition) => {
                let round = if wants_nodes { &repetition.nodes[1..] } else { &repetition.relationships };
                subjects.extend(round.iter().map(|var| (*var, Some(edge.var))));
            }
        }
    }
    Some(subjects)
}
