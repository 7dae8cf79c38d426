//! What a commit writes to disk, and what a checkpoint beside it costs.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use retegraph::{Map, Value};

use super::{Client, Server};
use crate::Options;
use crate::report::{Table, Timings, at_most, mebibytes, time, verdict};

const ROUNDS: i64 = 5;
const UPDATES: i64 = 1000;
const QUIET: Duration = Duration::from_secs(1);

/// A checkpoint starts a new log file first, and removes the old one last.
fn has_checkpoint_under_way(data: &Path) -> Result<bool> {
    let names = std::fs::read_dir(data)?.flatten().map(|entry| entry.path());
    Ok(names.filter(|name| name.extension().is_some_and(|extension| extension == "log")).count() > 1)
}

/// Makes small commits until none has met a checkpoint for a while. The timings are without one, and with one.
fn commit_until_quiet(server: &Server, client: &mut Client, timings: &mut [Timings; 2]) -> Result<()> {
    let mut quiet_since = Instant::now();
    while quiet_since.elapsed() < QUIET {
        let seconds = time(|| client.query("CREATE (:Event {number: 1})"))?;
        let is_under_way = has_checkpoint_under_way(server.data.path())?;
        timings[usize::from(is_under_way)].0.push(seconds);
        if is_under_way {
            quiet_since = Instant::now();
        }
    }
    Ok(())
}

/// What the process has handed to the system so far, its answers to clients included.
fn written_bytes(server: &Server) -> Result<u64> {
    let counts = std::fs::read_to_string(format!("/proc/{}/io", server.process_id()))?;
    let written = counts.split_once("wchar:").and_then(|(_, rest)| rest.split_whitespace().next());
    Ok(written.context("the kernel counts no writes")?.parse()?)
}

pub fn measure(options: &Options) -> Result<()> {
    if !options.wants("log") {
        return Ok(());
    }
    let (server, nodes) = (Server::start(options, "full")?, options.size(250_000, 25_000) as i64);
    let mut client = server.connect()?;
    let text = |round: i64| Value::from(format!("{round:0400}"));
    let parameters = |round| Map::from_iter([("nodes", nodes.into()), ("text", text(round))]);
    client.query("CREATE INDEX FOR (d:Doc) ON (d.id)")?;
    client.run("UNWIND range(1, $nodes) AS id CREATE (:Doc {id: id, text: $text})", &parameters(0))?;
    commit_until_quiet(&server, &mut client, &mut Default::default())?;

    let before = written_bytes(&server)?;
    let scattered =
        format!("UNWIND range(1, {UPDATES}) AS i MATCH (d:Doc {{id: i * 7919 % $nodes + 1}}) SET d.score = i");
    client.run(&scattered, &parameters(0))?;
    let written = written_bytes(&server)? - before;
    ensure!(client.query("MATCH (d:Doc) RETURN count(d.score)")? == [[Value::Int(UPDATES)]], "updates are missing");
    let mut table = Table::new(
        &format!("One commit sets an integer on {UPDATES} of {nodes} nodes, each with 400 bytes of text."),
        "written | target | result",
    );
    table.row(format!(
        "{:.0} KiB | < {} | {}",
        written as f64 / 1024.0,
        mebibytes(1 << 20),
        verdict(written < 1 << 20)
    ));
    drop(table);

    let mut timings = <[Timings; 2]>::default();
    for round in 1..=ROUNDS {
        client.run("MATCH (d:Doc) SET d.text = $text", &parameters(round))?;
        commit_until_quiet(&server, &mut client, &mut timings)?;
    }
    let [without, with] = timings;
    ensure!(!with.0.is_empty(), "no commit has met a checkpoint");
    let mut table = Table::new(
        "A small commit with fsync, while a checkpoint writes all those nodes again.",
        "during a checkpoint | without one | ratio of p99 | target | result",
    );
    table.row(format!("{with} | {without} | {}", at_most(with.percentile(99) / without.percentile(99), 3.0)));
    Ok(())
}
