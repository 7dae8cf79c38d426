//! The random histories, with views that call graph algorithms. Each call is also compared with a plain evaluation, which
//! follows the manual and shares no code with the engine's.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use retegraph_engine::{Options, Value};
use retegraph_test_support::embedded::{Runs, Table, sorted, views_off, with_server_stack};

use super::queries::{Kind, Query, Variable};
use super::writes::{self, pick};
use super::{Acting, Run, STEPS, Size, rules, seeds};

const RANK: &str = "CALL graph.pageRank('v0', {dampingFactor: 0.5, tolerance: 1e-9}) YIELD node, score";
const TOLERANCE: f64 = 1e-9;
/// The views `v2` to `v4`, over the edges in `v0` and the sources in `v1`.
const CALLS: [&str; 3] = [
    "CALL graph.components('v0') YIELD node, component",
    "CALL graph.strongComponents(v0) YIELD node, component",
    "CALL graph.distances('v0', 'v1') YIELD node, distance, source, previous",
];

fn query(text: String, columns: &[&str], may_fail: bool) -> Query {
    let columns = columns.iter().map(|name| Variable { name: (*name).into(), kind: Kind::Other }).collect();
    Query { text, columns, ordered: false, may_fail }
}

/// The edges, the sources, each algorithm alone, and then calls in other places of a query.
fn views(random: &mut Rng) -> Vec<Query> {
    let end = pick(random, &["#", "#", "id(#)", "coalesce(#.y, #.s, id(#))", "[#.x, #.y]"]);
    let [a, b] = ["a", "b"].map(|name| end.replace('#', name));
    let pattern =
        pick(random, &["MATCH (a)-[r]->(b)", "MATCH (a)-[r:R]-(b)", "MATCH (a) OPTIONAL MATCH (a)-[r:R]->(b)"]);
    let (weight, may_fail) = pick(
        random,
        &[
            ("1", false),
            ("coalesce(r.x, 0)", false),
            ("coalesce(r.x, 0) % 2", false),
            ("CASE WHEN r.y >= 0 THEN r.y ELSE coalesce(r.x, 0.0) END", false),
            ("CASE WHEN r.s = 'ab' THEN r.y ELSE 1 END", true),
        ],
    );
    let [components, strong, distances] = CALLS;
    let edges = format!("{pattern} RETURN {weight} AS weight, {b} AS target, {a} AS source");
    let mut views = vec![
        query(edges, &["weight", "target", "source"], false),
        query(format!("MATCH (a:A) WHERE a.x <= 1 RETURN {a} AS source"), &["source"], false),
        query(components.into(), &["node", "component"], false),
        query(strong.into(), &["node", "component"], false),
        query(distances.into(), &["node", "distance", "source", "previous"], may_fail),
    ];
    let used = [
        format!("{strong} RETURN component AS one, count(*) AS other"),
        format!("MATCH (a:B) {components} WHERE node = {a} RETURN a AS one, component AS other"),
        format!("MATCH (a) OPTIONAL {strong} WHERE component = {a} RETURN a AS one, count(node) AS other"),
        format!("MATCH (a) RETURN a AS one, COUNT {{ {components} WHERE component = {a} RETURN node }} AS other"),
        format!("MATCH (a) RETURN a AS one, a.b OR EXISTS {{ {strong} WHERE component = {a} RETURN node }} AS other"),
        format!("{components} RETURN node AS one, component AS other UNION {strong} RETURN node AS one, 1 AS other"),
        format!("{distances} WHERE distance > 0 RETURN source AS one, max(distance) AS other"),
    ];
    let used = used.map(|text| query(text.clone(), &["one", "other"], may_fail && text.contains("distances")));
    views.extend(random.choose_multiple(used, 3));
    views
}

/// Its nodes are positions in `nodes`, which are in order.
struct PlainGraph {
    nodes: Vec<Value>,
    edges: Vec<(usize, usize, Value)>,
    sources: BTreeSet<usize>,
}

impl PlainGraph {
    fn new(edges: &Table, sources: &Table) -> Self {
        let ends = edges.iter().flat_map(|row| &row[1..]).chain(sources.iter().flatten());
        let mut nodes = sorted(ends.filter(|end| !end.is_null()).cloned().collect());
        nodes.dedup_by(|later, earlier| later.order(earlier).is_eq());
        let place = |value: &Value| nodes.iter().position(|node| node.order(value).is_eq());
        let edges = edges.iter().filter_map(|row| Some((place(&row[2])?, place(&row[1])?, row[0].clone()))).collect();
        let sources = sources.iter().filter_map(|row| place(&row[0])).collect();
        Self { nodes, edges, sources }
    }

    /// Names each node's component by the first node that it reaches and that reaches it.
    fn components(&self, is_directed: bool) -> Table {
        let all = 0..self.nodes.len();
        let mut reaches: Vec<Vec<bool>> = all.clone().map(|a| all.clone().map(|b| a == b).collect()).collect();
        for (from, to, _) in &self.edges {
            reaches[*from][*to] = true;
            reaches[*to][*from] |= !is_directed;
        }
        for via in all.clone() {
            for (from, to) in all.clone().flat_map(|from| all.clone().map(move |to| (from, to))) {
                reaches[from][to] |= reaches[from][via] && reaches[via][to];
            }
        }
        let least = |node: usize| all.clone().find(|other| reaches[node][*other] && reaches[*other][node]).unwrap();
        all.clone().map(|node| vec![self.nodes[node].clone(), self.nodes[least(node)].clone()]).collect()
    }

    /// Takes the best edge out of the reached nodes, until there is none. `None` if a weight is invalid.
    fn distances(&self) -> Option<Table> {
        let mut weights = BTreeMap::new();
        for (from, to, weight) in &self.edges {
            weight.as_float().filter(|weight| *weight >= 0.0)?;
            let least = weights.entry((*from, *to)).or_insert(weight);
            *least = weight.min(least);
        }
        let mut reached: BTreeMap<usize, (Value, usize, usize, Option<usize>)> =
            self.sources.iter().map(|source| (*source, (Value::Int(0), 0, *source, None))).collect();
        loop {
            let offers = weights.iter().filter(|((_, to), _)| !reached.contains_key(to));
            let offers = offers.filter_map(|((from, to), weight)| {
                let (distance, idle, source, _) = reached.get(from)?;
                let sum = match (distance, weight) {
                    (Value::Int(distance), Value::Int(weight)) => Value::Int(distance + weight),
                    _ => Value::Float(distance.as_float()? + weight.as_float()?),
                };
                let idle = if sum.order(distance).is_eq() { idle + 1 } else { 0 };
                Some((*to, (sum, idle, *source, Some(*from))))
            });
            let Some((node, best)) = offers.min_by_key(|(_, it)| (it.0.canonical(), it.1, it.2, it.3)) else { break };
            reached.insert(node, best);
        }
        let name = |node: usize| self.nodes[node].clone();
        let rows = reached.into_iter().map(|(node, it)| vec![name(node), it.0, name(it.2), it.3.map(name).into()]);
        Some(rows.collect())
    }

    fn ranks(&self) -> Vec<f64> {
        let count = self.nodes.len() as f64;
        let mut scores = vec![1.0 / count; self.nodes.len()];
        for _ in 0..50 {
            let mut next = vec![0.5 / count; scores.len()];
            for (node, score) in scores.iter().enumerate() {
                let mut targets: Vec<usize> = self.edges.iter().filter(|it| it.0 == node).map(|it| it.1).collect();
                if targets.is_empty() {
                    targets.extend(0..scores.len());
                }
                targets.iter().for_each(|target| next[*target] += 0.5 * score / targets.len() as f64);
            }
            scores = next;
        }
        scores
    }
}

/// Returns how many nodes lie in a strong component that another names, and how many are reached from a source.
fn check_against_plain(session: &mut dyn Runs, views: &[Query], in_transaction: bool) -> [usize; 2] {
    let [edges, sources] = [0, 1].map(|number| session.rows(&views_off(&views[number].text)));
    let graph = PlainGraph::new(&edges, &Table::new());
    let (strong, distances) = (graph.components(true), PlainGraph::new(&edges, &sources).distances());
    let seen = [
        strong.iter().filter(|row| row[0] != row[1]).count(),
        distances.iter().flatten().filter(|row| !row[3].is_null()).count(),
    ];
    for (number, expected) in (2..).zip([Some(graph.components(false)), Some(strong), distances]) {
        // A failure would end the transaction.
        for read in [format!("CALL view.v{number}()"), views_off(&views[number].text)] {
            if expected.is_some() || !in_transaction {
                let found = session.try_rows(&read).ok().map(sorted);
                assert!(found == expected, "{read}\nfound: {found:?}\nplain: {expected:?}\nedges: {edges:?}");
            }
        }
    }
    let ranks = sorted(session.rows("CALL view.ranks()"));
    assert_eq!(ranks, sorted(session.rows(&views_off(RANK))));
    assert!(ranks.iter().map(|row| &row[0]).eq(&graph.nodes));
    let error: f64 =
        ranks.iter().zip(graph.ranks()).map(|(row, plain)| (row[1].as_float().unwrap() - plain).abs()).sum();
    assert!(error <= TOLERANCE, "the ranks are off by {error}");

    let keyed = session.rows("UNWIND [1, 2] AS size FROM at_least({size: size}) RETURN size, component");
    let plain =
        "UNWIND [1, 2] AS size FROM v2 WITH size, component, count(*) AS n WHERE n >= size RETURN size, component";
    assert_eq!(sorted(keyed), sorted(session.rows(&views_off(plain))));
    seen
}

impl Run {
    fn run_with_algorithms(&mut self) -> [usize; 2] {
        let graph = writes::graph(&mut self.random, self.size);
        self.execute(graph);
        views(&mut self.random).into_iter().for_each(|query| self.add_view(query));
        self.execute(format!("CREATE VIEW ranks OPTIONS {{refresh: 'deferred'}} AS {RANK}"));
        let sizes = "WITH component, count(*) AS n WHERE n >= $size RETURN component";
        // A follower has other keys, and compares only the immediate views.
        self.execute(format!("CREATE VIEW at_least OPTIONS {{refresh: 'deferred'}} AS {} {sizes}", CALLS[0]));
        self.remake_view();
        self.check();
        let mut seen = [0, 0];
        for _ in 0..STEPS {
            self.step();
            self.act();
            self.check();
            retegraph_engine::internals::add_queued_keys(&self.database);
            let (views, in_transaction) = (self.views.clone(), self.transaction.is_some());
            let [on_cycles, reached] = check_against_plain(self.session(), &views, in_transaction);
            seen = [seen[0] + on_cycles, seen[1] + reached];
        }
        self.end_transaction("ROLLBACK");
        self.check_against_fresh_views();
        seen
    }
}

#[test]
fn algorithms_equal_their_queries_and_a_plain_evaluation() {
    with_server_stack(|| {
        let (mut runs, mut on_cycles, mut reached) = (0, 0, 0);
        for seed in seeds(0..48) {
            let mut run = Run::new(seed, if seed % 7 == 6 { Size::SMALL } else { Size::WITH_HUBS }, Options::default());
            if seed % 7 == 6 {
                run.acting = Some(Acting::default());
                rules::triggers("").into_iter().for_each(|statement| run.execute(statement));
            }
            let seen = run.run_with_algorithms();
            (runs, on_cycles, reached) = (runs + 1, on_cycles + seen[0], reached + seen[1]);
        }
        println!("{runs} histories: {on_cycles} rows on cycles, {reached} reached from a source");
        assert!(runs < 40 || on_cycles.min(reached) > runs * STEPS, "the histories say too little");
    });
}
