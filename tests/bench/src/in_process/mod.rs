//! View maintenance with no socket and no disk.

mod child;
mod dataflow;
mod embedded;
mod network;

use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::Options;
use crate::graph::{Edge, HUB, PowerLaw, Update};
use crate::report::{Table, Timings, at_least, at_most, duration, mebibytes, time, times};
use crate::views::{Rows, View};
use child::{Child, Outcome};
pub use child::{Side, serve};
use network::NetworkSide;

/// The sides of a ratio take turns, so that drift in the machine's speed meets them all.
const ROUNDS: usize = 20;
/// Lets the allocator give back what loading has freed.
const SETTLE: Duration = Duration::from_millis(1500);

/// The graph at the start.
#[derive(Serialize, Deserialize)]
struct Start {
    vertices: u32,
    edges: Vec<Edge>,
    scores: Vec<i64>,
}

impl From<&PowerLaw> for Start {
    fn from(graph: &PowerLaw) -> Self {
        Self { vertices: graph.vertices, edges: graph.edges.clone(), scores: graph.scores.clone() }
    }
}

/// Holds a graph, and one view of it.
trait Maintainer {
    /// When this returns, the rows are fresh.
    fn apply(&mut self, update: Update) -> Result<()>;

    fn rows(&self) -> Result<Rows>;

    fn time_each(&mut self, updates: &[Update]) -> Result<Vec<f64>> {
        updates.iter().map(|update| time(|| self.apply(*update))).collect()
    }
}

fn compare(view: View, sides: [Side; 3], mut graph: PowerLaw, updates: usize) -> Result<[Outcome; 3]> {
    let start = Start::from(&graph);
    let mut children = sides.iter().map(|side| Child::start(*side, view, &start)).collect::<Result<Vec<_>>>()?;
    std::thread::sleep(SETTLE);
    for _ in 0..ROUNDS {
        let round: Vec<Update> = (0..updates / ROUNDS / 2).flat_map(|_| graph.move_edge()).collect();
        children.iter_mut().try_for_each(|child| child.apply(&round))?;
    }
    let outcomes = children.into_iter().map(|child| child.finish(view, &graph)).collect::<Result<Vec<_>>>()?;
    outcomes.try_into().ok().context("each side has an outcome")
}

pub fn maintenance(options: &Options) -> Result<()> {
    let (vertices, updates) = options.size((100_000, 20_000), (10_000, 4_000));
    let cases = [
        ("join and count: edges per team", View::TeamCount, Side::Dataflow),
        ("join and count: two-hop paths per vertex", View::TwoHopCount, Side::Dataflow),
        ("triangles, against two joins", View::Triangles, Side::Dataflow),
        ("triangles, against a delta query", View::Triangles, Side::DeltaQuery),
        ("reachability from one vertex", View::Reachable, Side::Dataflow),
    ];
    let new_graph = || PowerLaw::new(vertices, options.seed);
    println!("## Maintenance per update\n");
    let mut table = Table::new(
        &format!("{vertices} vertices, {} edges, {updates} updates. Times are median / p99.", new_graph().edges.len()),
        "view | network | `Database::run` | differential-dataflow | faster by | target | result | by the mean",
    );
    let mut measured = Vec::new();
    for (name, view, peer) in cases.into_iter().filter(|case| options.wants(case.0)) {
        let [ours, embedded, peer] = compare(view, [Side::Network, Side::Database, peer], new_graph(), updates)?;
        let ratio = at_least(peer.timings.median() / ours.timings.median(), 2.0);
        let by_mean = times(peer.timings.mean() / ours.timings.mean());
        table.row(format!("{name} | {} | {} | {} | {ratio} | {by_mean}", ours.timings, embedded.timings, peer.timings));
        measured.push((name, ours, embedded, peer));
    }
    drop(table);
    let mut table = Table::new(
        "Resident memory after the updates, the graph included. In brackets are the peak and the time to first rows.",
        "view | network | `Database::run` | differential-dataflow | ratio | target | result",
    );
    for (name, ours, embedded, peer) in measured {
        let ratio = at_most(ours.memory.resident as f64 / peer.memory.resident as f64, 1.0);
        let cells = [ours, embedded, peer].map(|Outcome { memory, load_seconds, .. }| {
            format!("{} ({}, {})", mebibytes(memory.resident), mebibytes(memory.peak), duration(load_seconds))
        });
        table.row(format!("{name} | {} | {ratio}", cells.join(" | ")));
    }
    Ok(())
}

type Writes = fn(&mut PowerLaw) -> [Update; 2];

pub fn scaling(options: &Options) -> Result<()> {
    let (vertices, updates) = options.size((50_000, 10_000), (5_000, 2_000));
    let cases: [(&str, View, Writes); 4] = [
        ("an aggregate on a hub", View::Neighbourhood, PowerLaw::move_hub_edge),
        ("triangles through a hub", View::Triangles, PowerLaw::move_hub_edge),
        ("top-k", View::TopTen, PowerLaw::lead_and_fall),
        ("vertices reachable from one", View::Reachable, PowerLaw::move_edge),
    ];
    let new_graphs =
        || [1, 10].map(|scale| PowerLaw::new(scale * vertices, options.seed).with_large_hub().with_scores());
    let [small, large] =
        new_graphs().map(|graph| format!("{} edges, hub of degree {}", graph.edges.len(), graph.degree(HUB)));
    println!("## One write at ten times the graph\n");
    let mut table = Table::new(
        &format!("{updates} writes at each size, through the network. Times are median / p99."),
        &format!("view | {small} | {large} | ratio | target | result | by the mean"),
    );
    for (name, view, writes) in cases.into_iter().filter(|case| options.wants(case.0)) {
        let (mut graphs, mut timings) = (new_graphs(), <[Timings; 2]>::default());
        let mut sides = [NetworkSide::new(view, (&graphs[0]).into())?, NetworkSide::new(view, (&graphs[1]).into())?];
        for size in (0..ROUNDS).flat_map(|_| [0, 1]) {
            let round: Vec<Update> = (0..updates / ROUNDS / 2).flat_map(|_| writes(&mut graphs[size])).collect();
            timings[size].0.extend(sides[size].time_each(&round)?);
        }
        sides.iter().zip(&graphs).try_for_each(|(side, graph)| view.check(side.rows()?, graph))?;
        let [small, large] = timings;
        let (ratio, by_mean) = (at_most(large.median() / small.median(), 1.5), times(large.mean() / small.mean()));
        table.row(format!("{name} | {small} | {large} | {ratio} | {by_mean}"));
    }
    Ok(())
}
