//! One form for the conditions that people spell in several ways, so that planners need know only that one.
//!
//! Each rewrite keeps the value, nulls included, and the rows on which a query fails.

use retegraph_storage::{Name, Value};
use retegraph_syntax::ast::{BinaryOp, ComparisonOp, Quantifier};

use crate::plan::expr::{Attribute, Expr, Operation, Var};
use crate::plan::gra::{EdgeKind, JoinKind, Op, Pattern};

/// More of them would only lengthen planning.
const MAX_WITNESSES: usize = 4;

/// `any(item IN list WHERE item = x)` is `x IN list`, and `none` is its negation.
pub(super) fn quantified(quantifier: Quantifier, item: Var, list: Expr, test: Expr) -> Expr {
    let is_item = |expr: &Expr| *expr == Expr::Local(item);
    let is_sought = |value: &Expr| !value.any(&is_item) && !value.can_fail() && value.is_plain();
    let (wanted_op, is_negated) = match quantifier {
        Quantifier::Any => (ComparisonOp::Equal, false),
        Quantifier::None => (ComparisonOp::Equal, true),
        Quantifier::All => (ComparisonOp::NotEqual, true),
        Quantifier::Single => return Operation::Quantified(quantifier, item).of([list, test]),
    };
    if let Expr::Apply(Operation::Compare(op), sides) = &test
        && let Some(at) = (0..2).find(|at| *op == wanted_op && is_item(&sides[1 - at]) && is_sought(&sides[*at]))
    {
        let found = membership(sides[at].clone(), list);
        return if is_negated { found.negated() } else { found };
    }
    Operation::Quantified(quantifier, item).of([list, test])
}

/// `'Label' IN labels(n)` is `n:Label`.
pub(super) fn membership(item: Expr, list: Expr) -> Expr {
    match (&item, list.as_attribute()) {
        (Expr::Literal(Value::String(label)), Some((node, Attribute::Labels))) => {
            Expr::Var(node).attribute(Attribute::HasLabel(Name::new(label.clone())))
        }
        _ => Operation::Binary(BinaryOp::In).of([item, list]),
    }
}

/// `COUNT {…} > 0`, `size([…]) = 0` and their like, as a test of existence or its negation.
pub(super) fn as_existence(conjunct: &Expr) -> Option<Expr> {
    use ComparisonOp::*;
    let Expr::Apply(Operation::Compare(op), sides) = conjunct else { return None };
    let exists = match (op, &sides[1]) {
        (Greater | NotEqual, Expr::Literal(Value::Int(0))) | (GreaterOrEqual, Expr::Literal(Value::Int(1))) => true,
        (Equal, Expr::Literal(Value::Int(0))) | (Less, Expr::Literal(Value::Int(1))) => false,
        _ => return None,
    };
    let (counted, function) = match &sides[0] {
        Expr::Apply(Operation::Call { function, .. }, list) if function.name == "size" => (&list[0], "list"),
        count => (count, "count"),
    };
    let Expr::Apply(Operation::Subquery(subquery), _) = counted else { return None };
    let Some(Op::Grouping { aggregates, .. }) = subquery.plan.0.last().filter(|_| subquery.result.is_some()) else {
        return None;
    };
    // A test of existence stops at the first row, and would miss the errors of later ones.
    if aggregates[0].1.function.name() != function || subquery.plan.can_fail() {
        return None;
    }
    let mut subquery = (**subquery).clone();
    subquery.plan.0.pop();
    subquery.plan.annotate(&[], false);
    subquery.result = None;
    let test = Expr::Apply(Operation::Subquery(subquery.into()), counted.operands().to_vec());
    Some(if exists { test } else { test.negated() })
}

/// The element and the types of `r:A`, `type(r) = 'A'`, `type(r) IN ['A', 'B']` or an OR of those.
fn type_test(test: &Expr) -> Option<(Var, Vec<Name>)> {
    let name = |value: &Value| Some(Name::new(value.as_str()?));
    let typed = |expr: &Expr| Some(expr.as_attribute().filter(|it| *it.1 == Attribute::Type)?.0);
    match test {
        Expr::Apply(Operation::Attribute(Attribute::HasLabel(kind)), subject) => {
            Some((subject[0].as_var()?, vec![kind.clone()]))
        }
        Expr::Apply(Operation::Or, operands) => {
            let parts: Vec<(Var, Vec<Name>)> = operands.iter().map(type_test).collect::<Option<_>>()?;
            let var = parts.first()?.0;
            parts
                .iter()
                .all(|part| part.0 == var)
                .then(|| (var, parts.iter().flat_map(|part| part.1.clone()).collect()))
        }
        Expr::Apply(Operation::Binary(BinaryOp::In), sides) => {
            let Expr::Literal(list) = &sides[1] else { return None };
            Some((typed(&sides[0])?, list.as_list()?.iter().map(name).collect::<Option<_>>()?))
        }
        _ => test.equated_sides().find_map(|(subject, value)| {
            let Expr::Literal(value) = value else { return None };
            Some((typed(subject)?, vec![name(value)?]))
        }),
    }
}

/// Moves the test into the hop's types, if it is of that relationship's type and the hop takes any so far.
fn take_type_test(test: &Expr, relationship: Var, types: &mut Vec<Name>) -> bool {
    let Some((_, found)) = type_test(test).filter(|it| it.0 == relationship && types.is_empty()) else { return false };
    types.extend(found.into_iter().collect::<indexmap::IndexSet<Name>>());
    !types.is_empty()
}

/// Moves the tests of labels and types from the conditions into the vertices and hops.
pub(super) fn settle_labels(pattern: &mut Pattern) {
    let Pattern { vertices, edges, predicates, .. } = pattern;
    predicates.retain(|predicate| {
        if let Some((var, Attribute::HasLabel(label))) = predicate.as_attribute()
            && let Some(vertex) = vertices.iter_mut().find(|vertex| vertex.var == var)
        {
            vertex.labels.extend((!vertex.labels.contains(label)).then(|| label.clone()));
            return false;
        }
        let subject = type_test(predicate).and_then(|(var, _)| edges.iter_mut().find(|edge| edge.var == var));
        !subject.is_some_and(|edge| match &mut edge.kind {
            EdgeKind::Single(hop) => take_type_test(predicate, edge.var, &mut hop.types),
            EdgeKind::Repeated(_) => false,
        })
    });
    for repetition in edges.iter_mut().filter_map(|edge| edge.repetition_mut()) {
        for (hop, var) in repetition.hops.iter_mut().zip(&repetition.relationships) {
            repetition.filter.retain(|test| !take_type_test(test, *var, &mut hop.types));
        }
    }
}

/// Lets the pattern before a semijoin start from the nodes that the semijoin's own pattern finds.
pub(super) fn offer_witness(ops: &mut [Op], semijoin: &Op) {
    let Op::Join { kind: JoinKind::Semi, right } = semijoin else { return };
    let Some(Op::Match(demanded)) = right.0.first() else { return };
    // A row that is never made must not take an error with it.
    let is_harmless_filter =
        |op: &&mut Op| matches!(op, Op::Join { kind: JoinKind::Semi | JoinKind::Anti, right } if !right.can_fail());
    let Some(Op::Match(pattern)) = ops.iter_mut().rev().take(MAX_WITNESSES).find(|op| !is_harmless_filter(op)) else {
        return;
    };
    let stands_alone = demanded.edges.iter().all(|edge| {
        !demanded.bound.contains(&edge.var)
            && edge.repetition().is_none_or(|it| it.is_self_contained() && it.accept().is_empty())
    });
    if !stands_alone || pattern.expressions().chain(demanded.expressions()).any(Expr::can_fail) {
        return;
    }
    let mut witness = Pattern { bound: Vec::new(), witnesses: Vec::new(), ..demanded.clone() };
    witness.predicates.retain(|test| test.uses_only(|var| demanded.elements().any(|element| element == var)));
    // With no condition, it would list every match in the graph to save a probe for each node.
    if !witness.predicates.is_empty() || witness.vertices.iter().any(|vertex| !vertex.labels.is_empty()) {
        for vertex in pattern.vertices.iter().filter(|vertex| demanded.bound.contains(&vertex.var)) {
            witness.add_vertex(vertex.clone());
        }
        pattern.witnesses.push(witness);
    }
}
