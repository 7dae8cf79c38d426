//! The cluster engine beside the local one: the time of a write, the rate of a batch, and each process's memory.

use std::time::Duration;

use anyhow::{Result, ensure};
use retegraph::{Map, Value};

use super::{Client, Server, take_turns, train};
use crate::Options;
use crate::graph::{PowerLaw, Update, load};
use crate::report::{Table, duration, mebibytes, time, times, verdict};
use crate::views::View;

const WORKERS: usize = 2;
const BATCH_EDGES: usize = 1000;
const DELETE: &str = "UNWIND $rows AS row MATCH (:V {id: row[0]})-[e:E]->(:V {id: row[1]}) DELETE e";
const INSERT: &str = "UNWIND $rows AS row MATCH (a:V {id: row[0]}), (b:V {id: row[1]}) CREATE (a)-[:E]->(b)";
/// It keeps every pair of vertices that are two hops apart, and has few rows.
const HEAVY: &str =
    "MATCH (a:V)-[:E]->()-[:E]->(c) WITH a, count(DISTINCT c) AS reach RETURN reach, count(*) AS vertices";
/// Lets a process give freed memory back.
const REST: Duration = Duration::from_secs(2);

fn loaded(options: &Options, workers: usize, graph: &PowerLaw) -> Result<(Server, Client)> {
    let server = Server::with_workers(options, "relaxed", workers)?;
    let mut client = server.connect()?;
    load(graph.vertices, &graph.edges, &[], |query, parameters| client.run(query, &parameters).map(drop))?;
    Ok((server, client))
}

/// Each batch deletes edges, and the next puts them back.
fn batches(graph: &PowerLaw, count: usize, seed: u64) -> Vec<(&'static str, Map)> {
    let mut random = fastrand::Rng::with_seed(seed);
    let batch = |_| {
        let edges = random.choose_multiple(graph.edges.iter(), BATCH_EDGES).into_iter();
        let rows: Value = edges.map(|(from, to)| Value::from_iter([i64::from(*from), i64::from(*to)])).collect();
        [DELETE, INSERT].map(|statement| (statement, Map::from_iter([("rows", rows.clone())])))
    };
    (0..count).flat_map(batch).collect()
}

fn speed(options: &Options) -> Result<()> {
    let mut graph = PowerLaw::new(options.size(50_000, 5_000), options.seed);
    let ((_local, first), (_cluster, second)) = (loaded(options, 0, &graph)?, loaded(options, WORKERS, &graph)?);
    let mut clients = [first, second];
    let mut table = Table::new(
        &format!("{} edges, and {WORKERS} workers. A batch has {BATCH_EDGES} edges.", graph.edges.len()),
        "view | one edge, local | one edge, cluster | ratio | edges/s, local | edges/s, cluster | ratio",
    );
    for (name, view) in [
        ("join and count", View::TeamCount),
        ("two-hop paths", View::TwoHopCount),
        ("triangles", View::Triangles),
        ("reachability", View::Reachable),
    ] {
        clients.iter_mut().try_for_each(|client| client.create_view("v", view.query()))?;
        let writes: Vec<_> =
            (0..options.size(500, 50)).flat_map(|_| graph.move_edge()).map(Update::statement).collect();
        let [local, cluster] = take_turns(&mut clients, &writes)?;
        let rates = take_turns(&mut clients, &batches(&graph, options.size(10, 2), options.seed))?;
        let [local_rate, cluster_rate] = rates.map(|timings| BATCH_EDGES as f64 / timings.mean());
        for client in &mut clients {
            client.check_view("v", view.query())?;
            client.query("DROP VIEW v")?;
        }
        let (slower, rate) = (times(cluster.median() / local.median()), times(cluster_rate / local_rate));
        table.row(format!("{name} | {local} | {cluster} | {slower} | {local_rate:.0} | {cluster_rate:.0} | {rate}"));
    }
    Ok(())
}

fn memory(options: &Options) -> Result<()> {
    let graph = PowerLaw::new(options.size(100_000, 10_000), options.seed);
    let mut table = Table::new(
        &format!("Resident memory, with its peak in brackets, for `{HEAVY}` on {} edges.", graph.edges.len()),
        "workers | fill | server before | server after | each worker | largest, against one worker",
    );
    let (mut alone, mut expected) = (0, None);
    for workers in [0, 1, 2, 4] {
        let (server, mut client) = loaded(options, workers, &graph)?;
        std::thread::sleep(REST);
        let (before, fill) = (server.memory()?, time(|| client.create_view("heavy", HEAVY))?);
        std::thread::sleep(REST);
        let after = server.memory()?;
        let rows = client.query("FROM heavy RETURN reach, vertices ORDER BY reach")?;
        ensure!(*expected.get_or_insert_with(|| rows.clone()) == rows, "the engines disagree");
        if workers == 0 {
            client.check_view("heavy", HEAVY)?;
        }
        let largest = after[1..].iter().map(|memory| memory.resident).max().unwrap_or(0);
        alone = if workers == 1 { largest } else { alone };
        let share = 100.0 * largest as f64 / alone as f64;
        let share = match workers {
            0 => String::new(),
            4 => format!("{share:.0}% (target ≤ 40%: {})", verdict(share <= 40.0)),
            _ => format!("{share:.0}%"),
        };
        let cells: Vec<String> =
            after.iter().map(|it| format!("{} ({})", mebibytes(it.resident), mebibytes(it.peak))).collect();
        let name = if workers == 0 { "none: local engine".into() } else { workers.to_string() };
        let (fill, before) = (duration(fill), mebibytes(before[0].resident));
        table.row(format!("{name} | {fill} | {before} | {} | {} | {share}", cells[0], cells[1..].join(", ")));
    }
    Ok(())
}

pub fn measure(options: &Options) -> Result<()> {
    println!("## The cluster engine\n\nTimes are median / p99, over Bolt, with relaxed durability.\n");
    if options.wants("speed") {
        speed(options)?;
    }
    if options.wants("six views") {
        train::compare_engines(options, WORKERS)?;
    }
    if options.wants("memory") { memory(options) } else { Ok(()) }
}
