//! What a long run, or ten times the input, costs.

use std::time::Instant;

use bolt_proto::{Message, Value};
use retegraph_test_support::client::{eventually, run};
use tempfile::tempdir;

use crate::BINARY;
use crate::ledger::{Ledger, Stream, WRITERS};
use crate::support::{MIB, assert_view_is_its_query, folder_bytes, memory_bytes, run_with, short_or_long, start};

/// The peak of `step`'s results in each quarter of the run, in MiB. The last must not be far above the second.
#[track_caller]
fn assert_levels_off(what: &str, steps: usize, slack_bytes: u64, mut step: impl FnMut(usize) -> u64) {
    let peaks =
        [0, 1, 2, 3].map(|quarter| (quarter * steps / 4..(quarter + 1) * steps / 4).map(&mut step).max().unwrap());
    println!("{what}: peaks of {:?} MiB in the quarters of {steps} steps", peaks.map(|peak| peak / MIB));
    assert!(peaks[3] <= peaks[1] + peaks[1] / 4 + slack_bytes, "{what} keeps growing");
}

#[test]
fn disk_use_levels_off_under_overwrites() {
    let runs = [(WRITERS[0], short_or_long(1200, 12_000), 8 * MIB), (Stream::Bulk, short_or_long(12, 80), 32 * MIB)];
    for (stream, steps, bound) in runs {
        let data = tempdir().unwrap();
        let server = start(data.path());
        let mut client = server.connect();
        let mut ledger = Ledger::create(&mut client);
        let mut peak = 0;
        for _ in 0..steps {
            ledger.commit(&mut client, stream).unwrap();
            // The folder is larger while a checkpoint is due.
            peak = peak.max(eventually(|| Some(folder_bytes(data.path())).filter(|bytes| *bytes < bound)));
        }
        println!("disk under {stream:?}: {} MiB after {steps} steps", peak / MIB);
        ledger.verify(&server);
    }
}

#[test]
fn memory_levels_off_under_creates_and_deletes() {
    let views = [
        "MATCH (a:N)-[:E]->(b) RETURN a.key AS key, count(*) AS n, min(b.key) AS least, collect(b.key) AS keys",
        "MATCH (a:N)-[:E*]->(b) RETURN DISTINCT a.key AS a, b.key AS b",
        "MATCH (a:N) OPTIONAL MATCH (b:M {key: a.key}) RETURN a.key AS a, b.key AS b ORDER BY a LIMIT 10",
        "MATCH (a:N) WHERE NOT (a)<--() RETURN [(a)-->(b) | b.key] AS keys",
    ];
    let server = BINARY.server();
    let mut client = server.connect();
    client.query("CREATE INDEX FOR (n:N) ON (n.key)");
    for (number, query) in views.iter().enumerate() {
        client.query(&format!("CREATE VIEW v{number} AS {query}"));
    }
    assert_levels_off("memory", short_or_long(80, 1000), 16 * MIB, |step| {
        client.query("MATCH (n) DETACH DELETE n");
        // No key and no statement text comes twice, so whatever remembers them grows. The padding fills the cache
        // of statements, which is bounded by their text, early in the run.
        let padding = " ".repeat(16 << 10);
        client.query(&format!(
            "UNWIND range(1, 300) AS i WITH 'key {step} ' + i AS key
             CREATE (:N {{key: key}})-[:E]->(:N {{key: key + '.'}})-[:E]->(:M {{key: key}}){padding}"
        ));
        memory_bytes(&server, "VmRSS")
    });
    for (number, query) in views.iter().enumerate() {
        assert_view_is_its_query(&mut client, &format!("v{number}"), query);
    }
}

/// Times are printed and not judged.
#[test]
fn memory_grows_in_step_with_the_input() {
    fn parameter(items: i64) -> Message {
        let query = "UNWIND $p AS id MERGE (n:N {id: id}) WITH n WHERE n.id IN $p CREATE (n)-[:E]->(n)";
        run_with(query, (0..items).map(Value::from).collect::<Vec<_>>())
    }
    fn script(clauses: i64) -> Message {
        let clause = |i: i64| format!("CREATE (n{i}:N {{id: {i}}})-[:E]->(n{}) ", 0.max(i - 1));
        run(&(0..clauses).map(clause).collect::<String>())
    }
    for (what, request, usual) in [("items", parameter as fn(i64) -> Message, 10_000), ("clauses", script, 1000)] {
        let sizes = short_or_long(vec![usual, 10 * usual], vec![usual, 10 * usual, 100 * usual]);
        let grown = sizes.into_iter().map(|size| {
            let server = BINARY.server();
            let mut client = server.connect();
            client.query("CREATE INDEX FOR (n:N) ON (n.id)");
            client.query("CREATE VIEW edges AS MATCH (:N)-[:E]->() RETURN count(*) AS n");
            let (request, before, started) = (request(size), memory_bytes(&server, "VmHWM"), Instant::now());
            client.try_request(request).unwrap();
            let (time, grown) = (started.elapsed(), memory_bytes(&server, "VmHWM") - before);
            println!("{size} {what}: {time:.0?}, {} MiB", grown / MIB);
            assert_eq!(client.number("CALL view.edges()"), size);
            grown
        });
        let grown: Vec<u64> = grown.collect();
        assert!(grown.windows(2).all(|pair| pair[1] < 15 * (pair[0] + MIB)), "{what}: {grown:?}");
    }
}
