//! The ten nearest of many vectors, by cosine.

use std::time::Instant;

use anyhow::Result;
use fastrand::Rng;
use retegraph::{Map, Value};

use super::Engines;
use crate::Options;
use crate::report::{Table, Timings, at_least, duration};

const DIMENSIONS: usize = 384;
const FACTORS: usize = 32;
const TOPICS: usize = 200;
const NEIGHBOURS: usize = 10;
const WANTED_RECALL: f64 = 0.95;
/// FalkorDB's walk is as broad as the number of neighbours that it is asked for. The first that is enough counts.
const PEER_BREADTHS: [i64; 12] = [10, 14, 20, 26, 34, 44, 56, 72, 96, 128, 256, 512];

fn normal(random: &mut Rng) -> f32 {
    (0..12).map(|_| random.f32()).sum::<f32>() - 6.0
}

/// Like embeddings of texts, the vectors vary by far fewer factors than they have dimensions, and gather around topics.
fn embeddings(count: usize, random: &mut Rng) -> Vec<Vec<f32>> {
    let mut matrix = |rows, columns| -> Vec<Vec<f32>> {
        (0..rows).map(|_| (0..columns).map(|_| normal(random)).collect()).collect()
    };
    let (axes, topics) = (matrix(DIMENSIONS, FACTORS), matrix(TOPICS, FACTORS));
    let embedding = |_| {
        let factors: Vec<f32> = topics[random.usize(..TOPICS)].iter().map(|centre| centre + normal(random)).collect();
        let vector: Vec<f32> = axes.iter().map(|axis| dot(axis, &factors) + 8.0 * (random.f32() - 0.5)).collect();
        let length = dot(&vector, &vector).sqrt();
        vector.iter().map(|item| item / length).collect()
    };
    (0..count).map(embedding).collect()
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// With few digits, since FalkorDB gets its parameters as text.
fn to_value(vector: &[f32]) -> Value {
    vector.iter().map(|item| (f64::from(*item) * 1e5).round() / 1e5).collect()
}

fn nearest(vectors: &[Vec<f32>], query: &[f32]) -> Vec<Value> {
    let mut scores: Vec<(f32, usize)> = vectors.iter().map(|vector| dot(vector, query)).zip(0..).collect();
    scores.select_nth_unstable_by(NEIGHBOURS, |a, b| b.0.total_cmp(&a.0));
    scores[..NEIGHBOURS].iter().map(|(_, id)| Value::from(*id)).collect()
}

/// Returns the recall and the times.
fn try_all(
    trials: &[(Value, Vec<Value>)],
    mut search: impl FnMut(Value) -> Result<Vec<Vec<Value>>>,
) -> Result<(f64, Timings)> {
    let (mut found, mut timings) = (0, Timings::default());
    for (query, expected) in trials {
        let started = Instant::now();
        let rows = search(query.clone())?;
        timings.0.push(started.elapsed().as_secs_f64());
        found += rows.iter().filter(|row| expected.contains(&row[0])).count();
    }
    Ok((found as f64 / (NEIGHBOURS * trials.len()) as f64, timings))
}

pub(super) fn measure(options: &Options, mut engines: Engines) -> Result<()> {
    let (count, queries) = (options.size(100_000, 10_000), 300);
    let mut vectors = embeddings(count + queries, &mut Rng::with_seed(options.seed));
    let queries = vectors.split_off(count);
    let trials: Vec<_> = queries.iter().map(|query| (to_value(query), nearest(&vectors, query))).collect();
    let stored = ["WITH n, row CALL db.create.setNodeVectorProperty(n, 'v', row[1])", "SET n.v = vecf32(row[1])"];
    engines.load(vectors.iter().map(|vector| to_value(vector)), stored)?;
    let built = engines.build_indexes([
        &format!(
            "CREATE VECTOR INDEX near FOR (n:Doc) ON n.v OPTIONS {{indexConfig: {{`vector.dimensions`: {DIMENSIONS}}}}}"
        ),
        &format!(
            "CREATE VECTOR INDEX FOR (n:Doc) ON (n.v) OPTIONS {{dimension: {DIMENSIONS}, similarityFunction: 'cosine'}}"
        ),
    ])?;
    let mut ask_peer = |breadth: i64| {
        let query = "CALL db.idx.vector.queryNodes('Doc', 'v', $k, vecf32($v)) YIELD node, score \
                     RETURN node.id ORDER BY score LIMIT 10";
        try_all(&trials, |vector| {
            Ok(engines.peer.read(query, &Map::from_iter([("k", breadth.into()), ("v", vector)]))?.rows)
        })
    };
    let mut breadth = 0;
    for next in PEER_BREADTHS {
        breadth = next;
        if ask_peer(breadth)?.0 >= WANTED_RECALL {
            break;
        }
    }
    let (peer_recall, peer) = ask_peer(breadth)?;
    let query = "CALL db.index.vector.queryNodes('near', 10, $v) YIELD node RETURN node.id";
    let mut ask = || try_all(&trials, |vector| engines.ours.run(query, &Map::from_iter([("v", vector)])));
    let (recall, ours) = ask().and_then(|_| ask())?;
    let caption = format!("The ten nearest of {count} vectors of {DIMENSIONS} dimensions. {built}");
    let mut table = Table::new(&caption, "engine | recall | mean | queries a second | ratio | target | result");
    let cells =
        |recall, timings: &Timings| format!("{recall:.3} | {} | {:.0}", duration(timings.mean()), 1.0 / timings.mean());
    let ratio =
        if recall >= WANTED_RECALL { at_least(peer.mean() / ours.mean(), 1.0) } else { " | | **missed**".into() };
    table.row(format!("retegraph | {} | {ratio}", cells(recall, &ours)));
    table.row(format!("FalkorDB, asked for {breadth} | {} | | | ", cells(peer_recall, &peer)));
    Ok(())
}
