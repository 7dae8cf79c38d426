//! Small samples of the graph, for a [forecast](super::forecast).

use retegraph_query::exec::Context;
use retegraph_query::matcher::Matcher;
use retegraph_query::plan::expr::Var;
use retegraph_query::plan::gra::{Edge, EdgeKind, PathMode, Pattern, Repetition, Vertex};
use retegraph_storage::{CHUNK_IDS, Direction, Entity, Graph, IdSet, Name, RelationshipId, Result, Value};

const SAMPLED_VALUES: usize = 256;
const SAMPLED_STARTS: usize = 8;
const MAX_COUNTED_PATHS: usize = 20_000;

/// The elements with one of the labels or types, or all if there is none.
pub fn sets<'g>(graph: &'g Graph, entity: Entity, names: &[Name]) -> Vec<IdSet<'g>> {
    if names.is_empty() {
        return vec![graph.all(entity)];
    }
    names.iter().filter_map(|name| graph.labelled(entity, name.find(graph.names())?)).collect()
}

pub fn count(graph: &Graph, entity: Entity, names: &[Name]) -> f64 {
    sets(graph, entity, names).into_iter().map(IdSet::len).sum::<usize>() as f64
}

/// About `size` ids from all over the largest of the sets.
fn sample(entity: Entity, names: &[Name], size: usize, cx: &mut Context) -> Result<Vec<u32>> {
    let Some(ids) = sets(cx.statistics(), entity, names).into_iter().max_by_key(|ids| ids.len()) else {
        return Ok(Vec::new());
    };
    let stride = ids.len() / size;
    // Values often repeat in step with ids, so the steps are uneven.
    let is_taken =
        |position: usize, stride: usize| (position.wrapping_mul(0x9E37_79B9) >> 11).is_multiple_of(stride.max(1));
    let taken = match stride / CHUNK_IDS {
        0 => ids.iter().enumerate().filter(|(at, _)| is_taken(*at, stride)).map(|(_, id)| id).take(2 * size).collect(),
        chunks => {
            let taken = ids.chunks().enumerate().filter(|(at, _)| is_taken(*at, chunks));
            let some_id = |(at, chunk): (usize, u32)| ids.next(chunk * CHUNK_IDS as u32 + (at % 61) as u32);
            taken.filter_map(some_id).take(2 * size).collect()
        }
    };
    let work = ids.len() / CHUNK_IDS + size;
    cx.spend(work)?;
    Ok(taken)
}

/// How many different values there are under a key: one over the chance that two elements have the same.
pub fn distinct_values(entity: Entity, names: &[Name], key: &Name, cx: &mut Context) -> Result<f64> {
    let ids = sample(entity, names, SAMPLED_VALUES, cx)?;
    let graph = cx.statistics();
    let mut values: Vec<Value> = ids.into_iter().filter_map(|id| graph.property(entity, id, key)).collect();
    values.retain(|value| !value.is_null() && value.size_in_bytes() < 1024);
    values.sort_unstable();
    let pairs = |count: usize| (count * count.saturating_sub(1)) as f64;
    let equal_pairs: f64 = values.chunk_by(Value::eq).map(|equal| pairs(equal.len())).sum();
    let all = count(graph, entity, names);
    Ok(if equal_pairs > 0.0 { all.min(pairs(values.len()) / equal_pairs) } else { all })
}

/// What a repetition finds from one node that it can leave.
pub struct Spread {
    /// Trails if it lists them, and otherwise ends.
    pub paths: f64,
    /// There were more trails than a sample counts.
    pub is_lower_bound: bool,
}

pub fn spread(repetition: &Repetition, forward: bool, cx: &mut Context) -> Result<Spread> {
    let mut whole = spread_of_part(repetition, forward, cx)?;
    for part in &repetition.later {
        let rounds = Repetition { mode: PathMode::Reachable, ..part.rounds.clone() };
        let paths = whole.paths * spread_of_part(&rounds, forward, cx)?.paths;
        whole.paths = paths.min(count(cx.statistics(), Entity::Node, &[]));
    }
    Ok(whole)
}

fn spread_of_part(repetition: &Repetition, forward: bool, cx: &mut Context) -> Result<Spread> {
    let hop = &repetition.hops[if forward { 0 } else { repetition.hops.len() - 1 }];
    let (pattern, start) = search_from_one_end(repetition, forward);
    let (plan, mut matcher) = (pattern.plan_for(cx)?, Matcher::default());
    let mut frame = vec![Value::Null; pattern.edges[0].var.slot() + 1];
    let mut counts = Vec::new();
    for id in sample(Entity::Relationship, &hop.types, SAMPLED_STARTS, cx)? {
        let Some(header) = cx.statistics().header(RelationshipId(id)) else { continue };
        let leaves_start = hop.directions(forward)[0] == Direction::Outgoing;
        frame[start.slot()] = if leaves_start { header.start } else { header.end }.into();
        matcher.open(plan.clone());
        let mut paths = 0;
        while paths < MAX_COUNTED_PATHS && matcher.next(&pattern, &mut frame, cx, &|_, _| true)? {
            paths += 1;
        }
        counts.push(paths);
    }
    let graph = cx.statistics();
    let most_ends = count(graph, Entity::Node, &[]).min(count(graph, Entity::Relationship, &hop.types) + 1.0);
    let lists_trails = repetition.mode == PathMode::Trails;
    let paths = counts.iter().map(|&paths| match paths {
        _ if !lists_trails && (paths == MAX_COUNTED_PATHS || paths as f64 > most_ends) => most_ends,
        _ => (paths - usize::from(repetition.min > 0 && paths > 0)) as f64,
    });
    Ok(Spread {
        paths: paths.sum::<f64>() / counts.len().max(1) as f64,
        is_lower_bound: lists_trails && counts.contains(&MAX_COUNTED_PATHS),
    })
}

/// It has no lower bound, so that each step of the search is a match and the count of those limits its work.
fn search_from_one_end(repetition: &Repetition, forward: bool) -> (Pattern, Var) {
    let mut search =
        Repetition { min: 0, path_is_used: false, only_length: false, later: Vec::new(), ..repetition.clone() };
    search.filter.retain(|test| !test.can_fail() && test.uses_only(|var| repetition.is_round_variable(var)));
    let only_reaches = repetition.mode != PathMode::Trails && search.walks_decide();
    search.mode = if only_reaches { PathMode::Reachable } else { PathMode::Trails };
    let last = repetition.nodes.iter().chain(&repetition.relationships).max().map_or(0, |var| var.0);
    let [from, to, var] = [1, 2, 3].map(|offset| Var(last + offset));
    let start = if forward { from } else { to };
    let pattern = Pattern {
        vertices: [from, to].map(|var| Vertex { var, labels: Vec::new() }).into(),
        edges: vec![Edge { var, from, to, kind: EdgeKind::Repeated(Box::new(search)) }],
        bound: vec![start],
        ..Pattern::default()
    };
    (pattern, start)
}
