//! Moves conditions from above a tree of joins towards its leaves.
//!
//! A pattern node tests its conditions as it matches. A back end that stores both sides of each join needs them early.
//! Only conditions that cannot fail move, and only through operators that cannot, so the same rows raise errors.

use retegraph_query::plan::algebra::Operator;
use retegraph_query::plan::expr::Expr;
use retegraph_query::plan::fra::FlatRelation;
use retegraph_query::plan::gra::JoinKind;

pub fn push_selections(relation: &mut FlatRelation) {
    relation.inputs.iter_mut().for_each(push_selections);
    if let (Operator::Selection(conjuncts), [input]) = (&mut relation.operator, relation.inputs.as_mut_slice()) {
        conjuncts.retain(|conjunct| conjunct.can_fail() || !push_below(input, conjunct));
    }
}

/// Returns whether the relation's inputs now test the condition.
fn push_below(relation: &mut FlatRelation, condition: &Expr) -> bool {
    let lets_through = match &relation.operator {
        Operator::Join(join) => join.kind == JoinKind::Inner && join.condition.is_empty(),
        Operator::AllDifferent(_) => true,
        Operator::Selection(conjuncts) => !conjuncts.iter().any(Expr::can_fail),
        _ => false,
    };
    let has_columns =
        |input: &&mut FlatRelation| lets_through && condition.uses_only(|var| input.schema.contains(&var));
    let mut is_tested = false;
    for input in relation.inputs.iter_mut().filter(has_columns) {
        if !push_below(input, condition) {
            select(input, condition.clone());
        }
        is_tested = true;
    }
    is_tested
}

fn select(relation: &mut FlatRelation, condition: Expr) {
    let (operator, schema) = (Operator::Selection(vec![condition]), relation.schema.clone());
    let input =
        std::mem::replace(relation, FlatRelation { operator, inputs: Vec::new(), schema, attributes: Vec::new() });
    relation.inputs.push(input);
}
