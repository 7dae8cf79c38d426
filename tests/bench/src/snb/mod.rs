//! SNB Interactive's reads as one-shot queries, beside FalkorDB.

pub mod mix;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use retegraph::{Database, Map, Value};
use retegraph_test_support::ldbc::statements::{Statement, statements};
use retegraph_test_support::ldbc::{load, run};

use crate::bolt::{Client, Server};
use crate::falkordb::{Answer, FalkorDb, Installation};
use crate::graph::batches;
use crate::report::{Table, Timings, duration, time, times, verdict};
use crate::{Options, data_folder};

/// Both servers have these, and one on `id` for each label.
const INDEXES: [(&str, &str); 4] =
    [("Country", "name"), ("Person", "firstName"), ("Tag", "name"), ("TagClass", "name")];
const READS_PER_TURN: usize = 5;

/// The statements that make the same graph and indexes elsewhere.
fn dump(db: &Database) -> Result<Vec<(String, Map)>> {
    const SOURCES: [&str; 3] = [
        "MATCH (n) UNWIND labels(n) AS label RETURN DISTINCT 'CREATE INDEX FOR (n:' + label + ') ON (n.id)', []",
        "MATCH (n) WITH reduce(text = '', label IN labels(n) | text + ':' + label) AS labels, n \
         RETURN 'UNWIND $rows AS row CREATE (n' + labels + ') SET n = row', collect(properties(n))",
        "MATCH (a)-[r]->(b) RETURN 'UNWIND $rows AS row WITH row[0] AS start, row[1] AS finish, row[2] AS values ' \
         + 'MATCH (a:' + labels(a)[0] + ' {id: start}) MATCH (b:' + labels(b)[0] + ' {id: finish}) ' \
         + 'CREATE (a)-[r:' + type(r) + ']->(b) SET r = values', collect([a.id, b.id, properties(r)])",
    ];
    let mut dump: Vec<_> = index_statements().map(|statement| (statement, Map::default())).collect();
    for row in SOURCES.iter().flat_map(|source| run(db, source, Map::default())) {
        let [Value::String(statement), Value::List(rows)] = &row[..] else { bail!("{row:?} is no statement") };
        let parameters = batches(rows.iter().cloned()).chain(rows.is_empty().then(Map::default));
        dump.extend(parameters.map(|parameters| (statement.to_string(), parameters)));
    }
    Ok(dump)
}

fn index_statements() -> impl Iterator<Item = String> {
    INDEXES.iter().map(|(label, key)| format!("CREATE INDEX FOR (n:{label}) ON (n.{key})"))
}

fn load_embedded(folder: &Path) -> Database {
    let embedded = Database::in_memory(retegraph::Options::default());
    load::load(&embedded, &[folder.join("static"), folder.join("dynamic")]);
    index_statements().for_each(|statement| _ = run(&embedded, &statement, Map::default()));
    embedded
}

/// How long FalkorDB takes for this form of a read, once its plan is cached. Fails unless it gives `expected`.
fn try_form(peer: &mut FalkorDb, text: &str, parameters: &Map, expected: &[Vec<Value>]) -> Result<f64> {
    ensure!(peer.read(text, parameters)?.rows == expected, "it gives other rows");
    let seconds = (0..READS_PER_TURN).map(|_| Ok(peer.read(text, parameters)?.seconds));
    Ok(Timings(seconds.collect::<Result<_>>()?).median())
}

/// The name and the text of the form that FalkorDB runs fastest. `notes` gets the forms that it cannot run.
fn fastest_form(
    peer: &mut FalkorDb,
    read: &Statement,
    expected: &[Vec<Value>],
    notes: &mut Vec<String>,
) -> Option<(&'static str, String)> {
    let (name, mut forms) = (read.name, Vec::new());
    let rewritten = rewrite_of(read).map(|text| ("rewritten", text));
    for (form, text) in [("as written", read.text.clone())].into_iter().chain(rewritten) {
        match try_form(peer, &text, &read.parameters(), expected) {
            Ok(seconds) => forms.push((seconds, form, text)),
            Err(error) => notes.push(format!("- FalkorDB cannot run {name} {form}: {}", gist(&error.to_string()))),
        }
    }
    forms.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, form, text)| (form, text))
}

fn rewrite_of(statement: &Statement) -> Option<String> {
    let rewrites = statements(include_str!("falkordb.cypher"));
    rewrites.into_iter().find(|rewrite| rewrite.name == statement.name).map(|rewrite| rewrite.text)
}

/// Those of a file in `tests/ldbc`.
fn ldbc_statements(file: &str) -> Result<Vec<Statement>> {
    Ok(statements(std::fs::read_to_string(format!("{}/../ldbc/{file}", env!("CARGO_MANIFEST_DIR")))?.leak()))
}

struct Engines {
    embedded: Database,
    ours: Client,
    peer: FalkorDb,
}

#[derive(Default)]
struct ReadTimings {
    ours: Timings,
    peer: Timings,
    embedded: Timings,
    peer_reported: Timings,
}

impl Engines {
    fn take_turns(&mut self, read: &Statement, peer_text: &str, budget: Duration) -> Result<ReadTimings> {
        const MAX_READS: usize = 2_000;
        let (started, parameters, mut timings) = (Instant::now(), read.parameters(), ReadTimings::default());
        while started.elapsed() < budget && timings.ours.0.len() < MAX_READS {
            for _ in 0..READS_PER_TURN {
                timings.ours.0.push(time(|| self.ours.run(&read.text, &parameters))?);
            }
            for _ in 0..READS_PER_TURN {
                let keep_reported = |answer: Answer| timings.peer_reported.0.push(answer.seconds);
                timings.peer.0.push(time(|| self.peer.read(peer_text, &parameters).map(keep_reported))?);
            }
            for _ in 0..READS_PER_TURN {
                timings.embedded.0.push(time(|| Ok(run(&self.embedded, &read.text, parameters.clone())))?);
            }
        }
        Ok(timings)
    }
}

pub fn measure(options: &Options, installation: &Installation) -> Result<()> {
    let Some(folder) = data_folder("snb", "snb") else { return Ok(()) };
    let (embedded, server) = (load_embedded(&folder), Server::start(options, "relaxed")?);
    let mut engines = Engines { embedded, ours: server.connect()?, peer: FalkorDb::start(installation)? };
    for (statement, parameters) in dump(&engines.embedded)? {
        engines.ours.run(&statement, &parameters)?;
        engines.peer.write(&statement, &parameters).with_context(|| format!("FalkorDB failed in {statement}"))?;
    }

    println!("## One-shot SNB Interactive reads\n");
    let mut table = Table::new(
        "Times are median / p99, at the client. The last two columns are medians with no socket.",
        "read | runs | retegraph | FalkorDB | faster by | `Database::run` | as FalkorDB reports",
    );
    let reads = ldbc_statements("snb-reads.cypher")?;
    let (mut measured, mut notes) = (Vec::new(), Vec::new());
    for read in reads.iter().filter(|read| options.wants(read.name)) {
        let (name, parameters, expected) = (read.name, read.parameters(), read.query_rows(&engines.embedded));
        ensure!(engines.ours.run(&read.text, &parameters)? == expected, "{name} gives other rows over Bolt");
        let Some((form, text)) = fastest_form(&mut engines.peer, read, &expected, &mut notes) else {
            notes.push(format!("- {name} is left out of the mean."));
            continue;
        };
        let timings = engines.take_turns(read, &text, Duration::from_millis(options.size(4_000, 200)))?;
        let ReadTimings { ours, peer, embedded, peer_reported } = &timings;
        let (runs, ratio) = (ours.0.len(), times(peer.median() / ours.median()));
        let inside = [embedded, peer_reported].map(|timings| duration(timings.median())).join(" | ");
        table.row(format!("{name}, {form} | {runs} | {ours} | {peer} | {ratio} | {inside}"));
        measured.push(timings);
    }
    drop(table);
    if !notes.is_empty() {
        println!("{}\n", notes.join("\n"));
    }
    summarize(&measured);
    Ok(())
}

/// An error of FalkorDB without its excerpt of the query.
fn gist(error: &str) -> &str {
    error.split_once(" line: ").map_or(error, |(gist, _)| gist).trim_start_matches("errMsg: ")
}

fn summarize(reads: &[ReadTimings]) {
    type Side = fn(&ReadTimings) -> &Timings;
    let rows: [(&str, [Side; 2]); 2] = [
        ("at the client", [|read| &read.ours, |read| &read.peer]),
        ("with no socket", [|read| &read.embedded, |read| &read.peer_reported]),
    ];
    let mean = |side: Side, percent| {
        (reads.iter().map(|read| side(read).percentile(percent).ln()).sum::<f64>() / reads.len() as f64).exp()
    };
    let mut table = Table::new(
        &format!("Geometric means of the medians / of the p99s, over {} reads.", reads.len()),
        "time | retegraph | FalkorDB | faster by | target | result",
    );
    for (name, sides) in rows.into_iter().filter(|_| !reads.is_empty()) {
        let cells = sides.map(|side| format!("{} / {}", duration(mean(side, 50)), duration(mean(side, 99))));
        let ratio = mean(sides[1], 50) / mean(sides[0], 50);
        table.row(format!("{name} | {} | {} | > 1× | {}", cells.join(" | "), times(ratio), verdict(ratio > 1.0)));
    }
}
