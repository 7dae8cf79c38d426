//! Graph algorithms as views: a fill and a one-shot query beside igraph, and what cutting or adding one edge costs.

use std::collections::HashMap;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use retegraph::{Database, Map, Value};

use crate::Options;
use crate::report::{Table, Timings, at_least, duration, mebibytes, time, times};

/// Its source, its target and its weight.
type Edge = [i64; 3];
/// By algorithm: igraph's time, and the number that sums up its result.
type Answers = HashMap<String, (f64, f64)>;

const CUT: &str =
    "MATCH (:Site {id: $edge[0]})-[r:ROAD {km: $edge[2]}]->(:Site {id: $edge[1]}) WITH r LIMIT 1 DELETE r";
const ADD: &str = "MATCH (a:Site {id: $edge[0]}), (b:Site {id: $edge[1]}) CREATE (a)-[:ROAD {km: $edge[2]}]->(b)";
const TARGET: f64 = 300.0;
const BRIDGE_CUTS: usize = 3;

struct Algorithm {
    name: &'static str,
    call: &'static str,
    summary: &'static str,
}

const COMPONENTS: Algorithm = Algorithm {
    name: "components",
    call: "CALL graph.components('roads') YIELD node, component",
    summary: "sum(component)",
};
const DISTANCES: Algorithm = Algorithm {
    name: "distances",
    call: "CALL graph.distances('roads', 'depots') YIELD node, distance, source, previous",
    summary: "sum(distance)",
};
const STRONG: Algorithm = Algorithm {
    name: "strongComponents",
    call: "CALL graph.strongComponents('roads') YIELD node, component",
    summary: "sum(component)",
};
const RANK: Algorithm = Algorithm {
    name: "pageRank",
    call: "CALL graph.pageRank('roads') YIELD node, score",
    summary: "sum(node * score)",
};

struct Roads {
    db: Database,
    edges: Vec<Edge>,
}

fn random_edges(random: &mut fastrand::Rng, nodes: std::ops::Range<i64>, count: i64) -> Vec<Edge> {
    (0..count).map(|_| [random.i64(nodes.clone()), random.i64(nodes.clone()), random.i64(1..=100)]).collect()
}

/// Some edges from and to one node, which put it among the many that reach one another.
fn ties(node: i64) -> impl Iterator<Item = Edge> {
    (node + 1..node + 9).flat_map(move |other| [[node, other, 50], [other, node, 50]])
}

impl Roads {
    /// Node 0 is the depot.
    fn new(nodes: i64, edges: Vec<Edge>) -> Result<Self> {
        let roads = Self { db: Database::in_memory(Default::default()), edges };
        roads.run("CREATE INDEX FOR (s:Site) ON (s.id)")?;
        roads.run(&format!("UNWIND range(0, {}) AS id CREATE (:Site {{id: id}})", nodes - 1))?;
        for batch in roads.edges.chunks(50_000) {
            let batch: Value = batch.iter().map(|edge| Value::from_iter(*edge)).collect();
            let statement = format!("UNWIND $edges AS edge {}", ADD.replace("$edge", "edge"));
            roads.db.run(&statement, Map::from_iter([("edges", batch)]))?;
        }
        roads.run(
            "CREATE VIEW roads AS MATCH (a)-[r:ROAD]->(b) RETURN a.id AS source, b.id AS target, r.km AS weight",
        )?;
        roads.run("CREATE VIEW depots AS MATCH (s:Site {id: 0}) RETURN s.id AS source")?;
        Ok(roads)
    }

    /// The first value, if it is a number.
    fn run(&self, query: &str) -> Result<f64> {
        let row = self.db.run(query, Map::default())?.next().transpose()?;
        Ok(row.and_then(|row| row[0].as_float()).unwrap_or_default())
    }

    fn write(&self, statement: &str, edge: Edge) -> Result<f64> {
        time(|| Ok(self.db.run(statement, Map::from_iter([("edge", Value::from_iter(edge))]))?))
    }

    /// Returns the time.
    fn fill(&self, algorithm: &Algorithm) -> Result<f64> {
        let options = if algorithm.name == RANK.name { "OPTIONS {refresh: 'deferred'}" } else { "" };
        time(|| self.run(&format!("CREATE VIEW {} {options} AS {}", algorithm.name, algorithm.call)))
    }

    fn check_and_drop(&self, algorithm: &Algorithm, answers: &Answers) -> Result<()> {
        let Algorithm { name, summary, .. } = algorithm;
        let (found, expected) = (self.run(&format!("FROM {name} RETURN {summary}"))?, answers[*name].1);
        let tolerance = if *name == RANK.name { expected * 1e-6 } else { 0.0 };
        ensure!((found - expected).abs() <= tolerance, "{name} sums up to {found}, and in igraph to {expected}");
        self.run(&format!("DROP VIEW {name}")).map(drop)
    }

    fn ask_igraph(&self, python: &Path) -> Result<Answers> {
        let mut command = Command::new(python);
        command.args(["-c", include_str!("../algorithms/igraph_run.py")]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().context("cannot start Python")?;
        serde_json::to_writer(std::io::BufWriter::new(child.stdin.take().context("no pipe")?), &self.edges)?;
        serde_json::from_slice(&child.wait_with_output()?.stdout).context("igraph gave no answer")
    }
}

fn fills(options: &Options, roads: &Roads, python: &Path) -> Result<()> {
    let answers = roads.ask_igraph(python)?;
    let building = duration(answers["building"].0);
    let caption =
        format!("Whole runs. igraph first takes {building} to build its graph from a list of numbered edges.");
    let mut table = Table::new(&caption, "algorithm | fill | memory | one-shot query | igraph | fill / igraph");
    for algorithm in [COMPONENTS, DISTANCES, STRONG, RANK].iter().filter(|it| options.wants(it.name)) {
        let Algorithm { name, call, summary } = algorithm;
        let query = time(|| roads.run(&format!("{call} RETURN {summary}")))?;
        let fill = roads.fill(algorithm)?;
        let memory = roads.run(&format!("SHOW VIEWS YIELD name, memory WHERE name = '{name}' RETURN memory"))?;
        roads.check_and_drop(algorithm, &answers)?;
        let (igraph, memory) = (answers[*name].0, mebibytes(memory as u64));
        let ratio = times(fill / igraph);
        let [fill, query, igraph] = [fill, query, igraph].map(duration);
        table.row(format!("`{name}` | {fill} | {memory} | {query} | {igraph} | {ratio}"));
    }
    Ok(())
}

fn writes(options: &Options, roads: &mut Roads, nodes: i64, random: &mut fastrand::Rng, python: &Path) -> Result<()> {
    let rounds = options.size(5000, 500);
    let caption = format!("{rounds} cuts of a random edge, in turn with {rounds} new random edges.");
    let mut table =
        Table::new(&caption, "views | fill | mean write | median / p99 | slowest | fill / mean | target | result");
    for algorithms in [&[COMPONENTS, DISTANCES][..], &[COMPONENTS], &[DISTANCES], &[STRONG]] {
        let name = algorithms.iter().map(|it| format!("`{}`", it.name)).collect::<Vec<_>>().join(" and ");
        if !options.wants(&name) {
            continue;
        }
        let fill: f64 = algorithms.iter().map(|algorithm| roads.fill(algorithm)).sum::<Result<_>>()?;
        let mut timings = Timings::default();
        for new in random_edges(random, 0..nodes, rounds) {
            let at = random.usize(..roads.edges.len());
            let old = std::mem::replace(&mut roads.edges[at], new);
            timings.0.extend([roads.write(CUT, old)?, roads.write(ADD, new)?]);
        }
        let answers = roads.ask_igraph(python)?;
        algorithms.iter().try_for_each(|algorithm| roads.check_and_drop(algorithm, &answers))?;
        let ratio = at_least(fill / timings.mean(), TARGET);
        let [fill, mean, slowest] = [fill, timings.mean(), timings.percentile(100)].map(duration);
        table.row(format!("{name} | {fill} | {mean} | {timings} | {slowest} | {ratio}"));
    }
    Ok(())
}

/// Rolled back, so that each algorithm gets the same change.
fn batch(options: &Options, roads: &Roads) -> Result<()> {
    const TURN: &str = "MATCH (a)-[r:ROAD]->(b) WHERE r.km % 2 = 1 CREATE (b)-[:ROAD {km: r.km}]->(a) DELETE r";
    let caption = "One statement that turns half of all edges around, and the view's part of its time.";
    let mut table = Table::new(caption, "view | fill | update | update / fill");
    for algorithm in [COMPONENTS, DISTANCES, STRONG].iter().filter(|it| options.wants(it.name)) {
        let name = algorithm.name;
        let fill = roads.fill(algorithm)?;
        let time_of_view = format!("SHOW VIEWS YIELD name, timeMs WHERE name = '{name}' RETURN timeMs / 1000");
        let before = roads.run(&time_of_view)?;
        let mut transaction = roads.db.begin(Default::default());
        transaction.run(TURN, Map::default())?;
        let after = transaction.run(&time_of_view, Map::default())?.next().context("no view")??;
        let update = after[0].as_float().context("no time")? - before;
        transaction.rollback();
        roads.run(&format!("DROP VIEW {name}"))?;
        table.row(format!("`{name}` | {} | {} | {}", duration(fill), duration(update), times(update / fill)));
    }
    Ok(())
}

/// Two random halves, with one road between them. For strong components there is also one back, which stays.
fn bridge(options: &Options, nodes: i64, random: &mut fastrand::Rng, python: &Path) -> Result<()> {
    let half = nodes / 2;
    let mut edges = [random_edges(random, 0..half, nodes), random_edges(random, half..nodes, nodes)].concat();
    let (there, back) = ([0, half, 1], [half, 0, 1]);
    edges.extend(ties(0).chain(ties(half)).chain([there]));
    let mut roads = Roads::new(nodes, edges)?;
    let caption = format!("The worst case: the one bridge between two halves. Medians of {BRIDGE_CUTS}.");
    let mut table = Table::new(&caption, "view | fill | cutting it | adding it | the slower / fill");
    for algorithm in [COMPONENTS, DISTANCES, STRONG].iter().filter(|it| options.wants(it.name)) {
        if algorithm.name == STRONG.name {
            roads.write(ADD, back)?;
            roads.edges.push(back);
        }
        let fill = roads.fill(algorithm)?;
        let (mut cuts, mut additions) = (Timings::default(), Timings::default());
        for _ in 0..BRIDGE_CUTS {
            cuts.0.push(roads.write(CUT, there)?);
            additions.0.push(roads.write(ADD, there)?);
        }
        roads.check_and_drop(algorithm, &roads.ask_igraph(python)?)?;
        let ratio = times(cuts.median().max(additions.median()) / fill);
        let [fill, cut, addition] = [fill, cuts.median(), additions.median()].map(duration);
        table.row(format!("`{}` | {fill} | {cut} | {addition} | {ratio}", algorithm.name));
    }
    Ok(())
}

/// `python` has igraph.
pub fn measure(options: &Options, python: &Path) -> Result<()> {
    let nodes = options.size(300_000, 20_000);
    println!("## Graph algorithms\n\n{nodes} nodes and {} edges.\n", 2 * nodes);
    let mut random = fastrand::Rng::with_seed(options.seed);
    let mut edges: Vec<Edge> = ties(0).collect();
    edges.extend(random_edges(&mut random, 0..nodes, 2 * nodes - edges.len() as i64));
    let mut roads = Roads::new(nodes, edges)?;
    fills(options, &roads, python)?;
    writes(options, &mut roads, nodes, &mut random, python)?;
    batch(options, &roads)?;
    drop(roads);
    bridge(options, nodes, &mut random, python)
}
