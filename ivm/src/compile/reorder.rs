//! Starts a tree of joined get-edges at the leaf that a constant selects.
//!
//! NRA joins them in the order of the text, which a pattern node ignores. A back end stores every partial match, and
//! has far fewer if it goes outwards from a constant.

use std::collections::BTreeSet;

use retegraph_query::plan::algebra::{Join, KeyMatch, Operator};
use retegraph_query::plan::expr::{Expr, Var};
use retegraph_query::plan::fra::FlatRelation;
use retegraph_query::plan::gra::JoinKind;

pub fn start_at_constants(relation: &mut FlatRelation, filter: &[Expr]) {
    let mut leaves = Vec::new();
    if relation.inputs.len() == 2 && collect_leaves(relation, &mut leaves) {
        let pins = |leaf: &FlatRelation, (column, value): (&Expr, &Expr)| {
            value.vars().is_empty() && column.as_var().is_some_and(|var| leaf.schema.contains(&var))
        };
        let is_pinned =
            |leaf: &FlatRelation| filter.iter().flat_map(Expr::equated_sides).any(|sides| pins(leaf, sides));
        if let Some(first @ 1..) = leaves.iter().position(is_pinned) {
            *relation = join_outwards(leaves.remove(first), leaves, &relation.schema);
        }
        return;
    }
    let filter = match &relation.operator {
        Operator::Selection(conjuncts) => conjuncts.as_slice(),
        Operator::AllDifferent(_) => filter,
        _ => &[],
    };
    relation.inputs.iter_mut().for_each(|input| start_at_constants(input, filter));
}

/// Returns whether the relation is nothing but natural joins of get-edges.
fn collect_leaves(relation: &FlatRelation, leaves: &mut Vec<FlatRelation>) -> bool {
    match &relation.operator {
        Operator::GetEdges { .. } => {
            leaves.push(relation.clone());
            true
        }
        Operator::Join(join) => {
            let is_natural = !join.keys.is_empty() && join.keys.iter().all(|(left, right)| left == right);
            (join.kind == JoinKind::Inner && is_natural && join.condition.is_empty())
                && relation.inputs.iter().all(|input| collect_leaves(input, leaves))
        }
        _ => false,
    }
}

/// Each step takes the leaf that shares most with the tree, so a cycle is closed as soon as it can be.
fn join_outwards(mut tree: FlatRelation, mut leaves: Vec<FlatRelation>, wanted: &[Var]) -> FlatRelation {
    let shared = |tree: &FlatRelation, leaf: &FlatRelation| -> Vec<(Var, Var)> {
        leaf.schema.iter().filter(|var| tree.schema.contains(var)).map(|var| (*var, *var)).collect()
    };
    while let Some(next) = (0..leaves.len()).rev().max_by_key(|at| shared(&tree, &leaves[*at]).len()) {
        let leaf = leaves.remove(next);
        let join = Join::new(JoinKind::Inner, shared(&tree, &leaf), KeyMatch::Equality);
        let is_needed = |var: &Var| wanted.contains(var) || leaves.iter().any(|later| later.schema.contains(var));
        let schema: BTreeSet<Var> = tree.schema.iter().chain(&leaf.schema).copied().filter(is_needed).collect();
        let (operator, schema) = (Operator::Join(join), schema.into_iter().collect());
        tree = FlatRelation { operator, inputs: vec![tree, leaf], schema, attributes: Vec::new() };
    }
    tree
}
