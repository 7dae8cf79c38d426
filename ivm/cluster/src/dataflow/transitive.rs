//! The transitive join: a fixpoint over the arcs, from the distinct starts of the input, joined back on those.
//!
//! Either fixpoint gives rows of start, end and path. An arc is from, to, relationship.

use differential_dataflow::operators::iterate::Variable;
use retegraph_ivm::remote::{TransitiveSpec, pick};
use retegraph_query::plan::gra::PathMode;
use retegraph_query::rows::Row;
use retegraph_storage::{Path, Value};
use timely::order::Product;

use super::Parts;
use super::algebra::{Copies, Key, Meter, Rows, by_column, join, keyed};

type Round = Product<u64, u64>;

pub fn join_paths<'s>(
    parts: &Parts,
    spec: &TransitiveSpec,
    input: Rows<'s, u64>,
    arcs: Rows<'s, u64>,
) -> Rows<'s, u64> {
    let (meter, start, outputs) = (&parts.meter, spec.start, spec.outputs.clone());
    let rows = keyed(input, Box::new(move |row| matches!(row[start], Value::Node(_)).then(|| Key(row[start].clone()))));
    let starts = meter.distinct(rows.clone().map(|(start, _)| start)).as_collection(|start, _| start.0.clone());
    let outer = arcs.scope();
    let paths = outer.iterative::<u64, _, _>(|inner| {
        let (starts, arcs) = (starts.enter(inner), arcs.enter(inner));
        let paths = match spec.repetition.mode {
            PathMode::Reachable => reachable(meter, spec, starts.map(|start| [start].into()), arcs),
            _ => trails(meter, spec, starts.map(|start| [start].into()), arcs),
        };
        paths.leave(outer)
    });
    let paths = meter.table(by_column(paths, 0), if spec.repetition.path_is_used { 8 } else { 3 });
    join(meter.table(rows, outputs.len()), paths, move |_, row, path| Some(pick(&outputs, row, &path[1..])))
}

/// Each trail is made once, in the round of its length. It is kept as its end and its path, in walking order.
fn trails<'s>(meter: &Meter, spec: &TransitiveSpec, starts: Rows<'s, Round>, arcs: Rows<'s, Round>) -> Rows<'s, Round> {
    let (longer, extended) = Variable::new(starts.scope(), Product::new(0, 1));
    let empty = starts.flat_map(|start| {
        let Value::Node(node) = start[0] else { return None };
        Some(Row::from([node.into(), Path { nodes: vec![node], relationships: Vec::new() }.into()]))
    });
    let (all, max) = (empty.concat(extended), spec.max() as usize);
    let may_grow = move |trail: &Row| matches!(&trail[1], Value::Path(path) if path.relationships.len() < max);
    let growing = meter.table(by_column(all.clone().filter(may_grow), 0), 8);
    longer.set(join(growing, meter.table(by_column(arcs, 0), 3), |_, trail, arc| {
        let (Value::Path(path), Value::Node(to), Value::Relationship(by)) = (&trail[1], &arc[1], &arc[2]) else {
            return None;
        };
        (!path.relationships.contains(by)).then(|| {
            let (nodes, relationships) =
                ([&path.nodes[..], &[*to]].concat(), [&path.relationships[..], &[*by]].concat());
            [arc[1].clone(), Path { nodes, relationships }.into()].into()
        })
    }));
    let (min, forward, path_is_used) = (spec.repetition.min, spec.forward, spec.repetition.path_is_used);
    let only_length = spec.repetition.only_length;
    all.flat_map(move |trail| {
        let Value::Path(path) = &trail[1] else { return None };
        let written = match (path_is_used, forward) {
            (false, _) => Value::Null,
            _ if only_length => path.relationships.len().into(),
            (true, true) => trail[1].clone(),
            (true, false) => {
                let (nodes, relationships) = (path.nodes.iter().rev(), path.relationships.iter().rev());
                Path { nodes: nodes.copied().collect(), relationships: relationships.copied().collect() }.into()
            }
        };
        (path.relationships.len() >= min).then(|| [path.nodes[0].into(), trail[0].clone(), written].into())
    })
}

/// Keeps the best way from each start to each node: its distance, its first relationship, the start and the node.
///
/// The distance counts only under an upper bound. The trap is an undirected pattern of at least one step: a start
/// reaches itself only by a cycle, and not by going back the way it came. There each node keeps two ways with different
/// first relationships, so one of them can always take any other relationship home.
fn reachable<'s>(
    meter: &Meter,
    spec: &TransitiveSpec,
    starts: Rows<'s, Round>,
    arcs: Rows<'s, Round>,
) -> Rows<'s, Round> {
    let needs_cycle = spec.repetition.min > 0 && spec.repetition.hops[0].direction.is_none();
    let (max, stride) = (i64::from(spec.max()), i64::from(spec.repetition.max.is_some()));
    let (better, ways) = Variable::new(starts.scope(), Product::new(0, 1));
    let unmoved = starts.map(|start| Row::from([0.into(), Value::Null, start[0].clone(), start[0].clone()]));
    let onward = ways.filter(|way: &Row| way[2] != way[3]).concat(unmoved.clone());
    let onward = meter.table(by_column(onward.filter(move |way| way[0] < Value::Int(max)), 3), 4);
    let stepped = join(onward, meter.table(by_column(arcs, 0), 3), move |_, way, arc| {
        let first = if needs_cycle && way[1].is_null() { &arc[2] } else { &way[1] };
        let distance = way[0].as_int()? + stride;
        (way[1] != arc[2]).then(|| [distance.into(), first.clone(), way[2].clone(), arc[1].clone()].into())
    });
    let best = move |ways: &[(&Row, Copies)]| {
        let second = ways.iter().find(|way| needs_cycle && way.0[1] != ways[0].0[1]);
        [&ways[0]].into_iter().chain(second).map(|way| way.0.clone()).collect()
    };
    let by_pair = |ways| keyed(ways, Box::new(|way| Some(Key::of(&way[2..]))));
    let kept = meter.reduce(by_pair(stepped), 8, Box::new(best)).as_collection(|_, way| way.clone());
    better.set(kept.clone());

    let ends = |way: Row| Row::from([way[2].clone(), way[3].clone(), Value::Null]);
    match (spec.repetition.min, needs_cycle) {
        (0, _) => kept.filter(|way| way[2] != way[3]).concat(unmoved).map(ends),
        (_, false) => kept.map(ends),
        (_, true) => meter
            .distinct(by_pair(kept).map(|(pair, _)| pair))
            .as_collection(|Key(pair), _| pair.as_list().into_iter().flatten().cloned().chain([Value::Null]).collect()),
    }
}
