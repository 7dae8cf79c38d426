//! Answers that need not visit every row: counts of a view, a label, a type or one node's relationships, and the
//! first rows in the order of a view.

use retegraph_storage::{Entity, Result, Value};

use super::Context;
use super::stage::Stage;
use crate::plan::aggregate::AggregateFunction;
use crate::plan::gra::{EdgeKind, Op, Pattern};

/// If the plan starts by counting what is already counted, puts the result in the frame.
/// Returns the number of operators whose work is thereby done.
pub fn count_without_rows(ops: &[Op], frame: &mut [Value], cx: &mut Context) -> Result<usize> {
    let [source, Op::Grouping { keys, aggregates }, ..] = ops else { return Ok(0) };
    let never_null = |var| matches!(source, Op::Match(pattern) if pattern.elements().any(|element| element == var));
    let only_counts = aggregates.iter().all(|(_, aggregate)| {
        aggregate.function == AggregateFunction::Count
            && !aggregate.distinct
            && aggregate.arguments.iter().all(|argument| argument.as_var().is_some_and(never_null))
    });
    let count = match source {
        _ if !only_counts || !keys.is_empty() => None,
        Op::GetView(scan) if scan.joins.is_empty() && scan.key.is_none() && scan.algorithm.is_none() => {
            Some(cx.read_view(&scan.view, Default::default())?.count())
        }
        Op::Match(pattern) if pattern.predicates.is_empty() => {
            count_matches(pattern, frame, cx).map(|count| count as i64)
        }
        _ => None,
    };
    let Some(count) = count else { return Ok(0) };
    aggregates.iter().for_each(|(var, _)| frame[var.slot()] = count.into());
    Ok(2)
}

/// If the last operator is an ORDER BY with a LIMIT, finds among the `open` ones the first whose later rows cannot pass
/// it, as they come in its order.
pub fn spent_source(ops: &[Op], stages: &[Stage], open: &[usize], frame: &[Value]) -> Option<usize> {
    let (Stage::Sort(sorter), Op::SortAndTop(top)) = (stages.last()?, ops.last()?) else { return None };
    let is_in_order = |at: &usize| matches!(&stages[*at], Stage::View(cursor) if cursor.is_in_wanted_order);
    sorter.is_behind(top, frame).then(|| open.iter().position(is_in_order))?
}

fn count_matches(pattern: &Pattern, frame: &[Value], cx: &mut Context) -> Option<usize> {
    match (pattern.vertices.as_slice(), pattern.edges.as_slice()) {
        ([vertex], []) if vertex.labels.len() <= 1 && pattern.bound.is_empty() => {
            Some(cx.graph().count(Entity::Node, &vertex.labels))
        }
        ([a, b], [edge]) if a.labels.is_empty() && b.labels.is_empty() && edge.from != edge.to => {
            let EdgeKind::Single(hop) = &edge.kind else { return None };
            // An undirected pattern would count a self-loop once, and the degrees have it twice.
            hop.direction?;
            match pattern.bound.as_slice() {
                [] => Some(cx.graph().count(Entity::Relationship, &hop.types)),
                [bound] => {
                    let Value::Node(node) = frame[bound.slot()] else { return None };
                    Some(cx.graph().degree(node, hop.directions(*bound == edge.from), &hop.types))
                }
                _ => None,
            }
        }
        _ => None,
    }
}
