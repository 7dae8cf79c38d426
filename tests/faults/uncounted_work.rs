//! Short statements whose work is far larger than their rows. Each must end near its timeout and within the memory
//! limit: with the right result, or with the error of a limit.

use std::fs;
use std::io::Write;
use std::thread;
use std::time::{Duration, Instant};

use bolt_proto::{Message, Value};
use flate2::Compression;
use flate2::write::GzEncoder;
use retegraph_test_support::client::{Client, eventually};
use retegraph_test_support::server::Server;
use tempfile::{TempDir, tempdir};

use crate::BINARY;
use crate::support::{MIB, memory_bytes};

/// A third above the limit.
const MAX_PEAK: u64 = 171 * MIB;
/// Generous, for a busy machine. Unstopped, most of these statements run for minutes.
const MAX_DURATION: Duration = Duration::from_secs(10);

/// Two equal strings of 8 MiB, which share no memory.
const STRINGS: &str =
    "WITH reduce(s = 'ab', i IN range(1, 22) | s + s) AS a, reduce(s = 'ab', i IN range(1, 22) | s + s) AS b";
const LISTS: &str = "WITH range(1, 500000) AS a, range(1, 500000) AS b";
/// A list of a few kibibytes that takes half a gibibyte when written out.
const NESTED: &str = "reduce(l = [1.0], i IN range(1, 23) | [l, l])";
/// Gives `k`, which is `a` and `b` in turn.
const ALTERNATE: &str = "UNWIND range(1, 50000) AS i WITH i, a, b, CASE i % 2 WHEN 0 THEN a ELSE b END AS k";

struct Limited {
    server: Server,
    client: Client,
    files: TempDir,
}

impl Limited {
    fn new(timeout_seconds: &str) -> Self {
        let files = tempdir().unwrap();
        let flags = ["--max-memory", "128MiB", "--query-timeout", timeout_seconds, "--import-dir"];
        let server = BINARY.server_with(|command| command.args(flags).arg(files.path()));
        Self { client: server.connect(), server, files }
    }

    #[track_caller]
    fn run(&mut self, query: &str) -> Result<Vec<Value>, String> {
        let started = Instant::now();
        let outcome = self.client.try_query(query).map(|rows| rows.concat());
        let duration = started.elapsed();
        let peak = memory_bytes(&self.server, "VmHWM");
        println!("{duration:.2?}, {} MiB, {:.90}: {query:.300}", peak / MIB, format!("{outcome:?}"));
        assert!(duration < MAX_DURATION && peak < MAX_PEAK, "{duration:?} and {} MiB: {query:.300}", peak / MIB);
        self.client.call(Message::Reset);
        outcome
    }

    /// Returns whether it succeeded.
    #[track_caller]
    fn assert_gives_or_is_stopped(&mut self, query: &str, expected: &[Value]) -> bool {
        match self.run(query) {
            Ok(values) => assert_eq!(values, expected, "{query:.300}"),
            Err(failure) if failure.contains("TimedOut") || failure.contains("OutOfMemory") => return false,
            Err(failure) => panic!("{query:.300}: {failure:.300}"),
        }
        true
    }
}

/// Each query gives one integer.
#[track_caller]
fn assert_all_give_or_are_stopped(start: &str, cases: &[(&str, i64)]) {
    let mut limited = Limited::new("0.3");
    for (query, expected) in cases {
        limited.assert_gives_or_is_stopped(&format!("{start} {query}"), &[(*expected).into()]);
    }
}

fn path(relationships: usize) -> String {
    (1..=relationships).fold("(n0)".into(), |path, node| format!("{path}-[:R]->(n{node})"))
}

#[test]
fn a_regex_is_bounded_as_a_whole() {
    let mut limited = Limited::new("5");
    for piece in [r"(?=\\p{L}{50})", r"(?=\\p{L}{1,50}b)", r"(?i)\\p{L}"] {
        let query = format!("RETURN 'a' =~ reduce(p = '', i IN range(1, 300) | p + '{piece}')");
        assert_eq!(limited.run(&query), Ok(vec![false.into()]));
    }
}

#[test]
fn compiling_and_caching_regexes_counts() {
    assert_all_give_or_are_stopped(
        "UNWIND range(1, 200) AS i",
        &[
            (r"RETURN count('a' =~ '\\p{L}{50}' + toString(i))", 200),
            (r"RETURN count('a' =~ '\\p{L}{1,150}' + toString(i))", 200),
            (r"RETURN count('a' =~ reduce(p = '(?i)', j IN range(1, 2000) | p + '[\\p{Any}' + (i * j) + ']'))", 200),
        ],
    );
}

#[test]
fn matching_a_regex_counts() {
    let noise = "reduce(s = '', i IN range(1, 20000) | s + CASE WHEN rand() < 0.5 THEN 'a' ELSE 'b' END)";
    assert_all_give_or_are_stopped(
        STRINGS,
        &[
            ("UNWIND range(1, 800) AS i RETURN count(a =~ '.*c')", 800),
            ("RETURN count(left(a, 500000) =~ '(?:(?=.*$).)*')", 1),
            (&format!("WITH reduce(s = {noise}, i IN range(1, 8) | s + s) AS s RETURN count(s =~ '.*a.{{5000}}')"), 1),
        ],
    );
}

#[test]
fn comparing_counts_by_size() {
    let cases = [
        ("RETURN sum(CASE WHEN a = b THEN 1 END)", 50_000),
        ("RETURN sum(CASE WHEN a <= b THEN 1 END)", 50_000),
        ("RETURN count(DISTINCT k)", 1),
        ("WITH k, count(*) AS n RETURN n", 50_000),
        ("WITH max(k) AS most RETURN count(*)", 1),
    ];
    assert_all_give_or_are_stopped(&format!("{LISTS} {ALTERNATE}"), &cases);
    assert_all_give_or_are_stopped(&format!("{STRINGS} {ALTERNATE}"), &cases);
}

#[test]
fn operators_and_functions_count_by_size() {
    assert_all_give_or_are_stopped(
        STRINGS,
        &[
            (&format!("{ALTERNATE} RETURN count(k CONTAINS 'abb')"), 50_000),
            (&format!("{ALTERNATE} RETURN count(btrim('c', k))"), 50_000),
            (&format!("WITH a + 'é' AS a, b {ALTERNATE} RETURN count(a IS NORMALIZED)"), 50_000),
            (
                "RETURN size(split(left(replace(a, 'b', ''), 500000), [left(replace(a, 'b', ''), 200000) + 'b', 'a']))",
                500_001,
            ),
            (&format!("WITH {NESTED} AS l UNWIND range(1, 1000) AS i RETURN count(valueType(l))"), 1000),
            (&format!("WITH {NESTED} AS l RETURN count(DISTINCT l)"), 1),
        ],
    );
}

#[test]
fn an_error_quotes_only_the_start_of_a_value() {
    let failure =
        Limited::new("5").run(&format!("WITH {{l: {NESTED}}} AS m RETURN percentileCont(1, m.l)")).unwrap_err();
    assert!(failure.contains("ArgumentError") && failure.len() < 500, "{failure:.500}");
}

#[test]
fn a_sort_can_be_stopped() {
    let cases = [
        ("WITH k, i ORDER BY k, (i * 7919) % 10007 RETURN max(i)", 50_000),
        ("WITH k, i ORDER BY k, i DESC LIMIT 20000 RETURN max(i)", 50_000),
    ];
    assert_all_give_or_are_stopped(&format!("{LISTS} {ALTERNATE}"), &cases);
}

#[test]
fn keys_and_rows_of_views_count_by_size() {
    let mut limited = Limited::new("0.3");
    let rows = "MATCH (t:T) WITH range(1, t.n) AS a, range(1, t.n) AS b UNWIND range(1, 20000) AS i \
        WITH i, CASE i % 2 WHEN 0 THEN a ELSE b END AS k";
    for rest in ["RETURN k, i", "RETURN k, count(*) AS n", "RETURN min(k) AS least", "RETURN i ORDER BY k, i LIMIT 3"] {
        limited.client.query(&format!("CREATE OR REPLACE VIEW v AS {rows} {rest}"));
        assert!(!limited.assert_gives_or_is_stopped("CREATE (:T {n: 500000})", &[]));
        // Running out of time has left no error row behind.
        assert_eq!(eventually(|| limited.run("FROM v RETURN count(*) < 2").ok()), [true.into()]);
    }
}

#[test]
fn planning_a_long_pattern_counts() {
    let mut limited = Limited::new("1");
    limited.client.query(&format!("CREATE VIEW v AS MATCH {} RETURN count(*) AS c", path(498)));
    limited.assert_gives_or_is_stopped("CREATE (:N)-[:R]->(:N)", &[]);
    assert_eq!(eventually(|| limited.run("FROM v RETURN c").ok()), [0.into()]);
    let scattered = vec![format!("MATCH (:None){} RETURN 1", ", ()".repeat(990)); 30].join(" UNION ");
    for mode in ["", "EXPLAIN"] {
        limited.assert_gives_or_is_stopped(&format!("{mode} {scattered}"), &[]);
    }
}

#[test]
fn compiling_a_statement_counts() {
    let names: String = (0..20_000).map(|name| format!(",0 AS v{name}")).collect();
    assert_all_give_or_are_stopped(
        "WITH 1 AS one",
        &[(&format!("{names} {} RETURN one", "WITH * ".repeat(20_000)), 1)],
    );
    let endless = "reduce(n = 0, i IN range(1, 100000) | reduce(m = n, j IN range(1, 100000) | m))";
    let mut limited = Limited::new("0.3");
    limited.run("CREATE VIEW base AS MATCH (n) RETURN 1 AS one").unwrap();
    let long = format!("WITH 1 AS one {names} {}", "WITH * ".repeat(20_000));
    for statement in [
        format!("CREATE VIEW v AS MATCH (n) RETURN n LIMIT {endless}"),
        format!("CREATE VIEW v AS {long} RETURN one"),
        format!("EXPLAIN CREATE VIEW v AS {long} RETURN one"),
        format!("CREATE TRIGGER t ON VIEW base WHEN ADDED DO {long} CREATE ()"),
    ] {
        assert!(!limited.assert_gives_or_is_stopped(&statement, &[]));
    }
}

#[test]
fn a_seek_for_many_copies_of_a_value_finds_each_element_once() {
    let mut limited = Limited::new("60");
    limited.run("UNWIND range(1, 2000) AS i CREATE (:N {x: 1})").unwrap();
    for _ in 0..2 {
        let found = limited.run("WITH [i IN range(1, 100000) | 1] AS l MATCH (n:N) WHERE n.x IN l RETURN count(n)");
        assert_eq!(found.unwrap(), [2000.into()]);
        limited.run("CREATE INDEX by_x IF NOT EXISTS FOR (n:N) ON (n.x)").unwrap();
    }
}

#[test]
fn cached_plans_do_not_fill_the_server() {
    let Limited { server, mut client, .. } = Limited::new("5");
    for number in 0..400 {
        assert!(client.query(&format!("MATCH (){} RETURN {number}", "-->()".repeat(498))).is_empty());
    }
    client.query("CREATE (:X)");
    let peak = memory_bytes(&server, "VmHWM");
    assert!(peak < 96 * MIB, "{} MiB", peak / MIB);
}

#[test]
fn skipping_blank_lines_counts() {
    let pack = |text: &[u8]| {
        let mut packed = GzEncoder::new(Vec::new(), Compression::default());
        packed.write_all(text).unwrap();
        packed.finish().unwrap()
    };
    let mut limited = Limited::new("0.3");
    let blank_lines = pack(&[b'\n'; 1 << 20]).repeat(3000);
    fs::write(limited.files.path().join("blank.csv.gz"), [blank_lines, pack(b"a,b\n1,2\n")].concat()).unwrap();
    for (form, rows) in [("", 2), ("WITH HEADERS", 1)] {
        let query = format!("LOAD CSV {form} FROM 'file:///blank.csv.gz' AS r RETURN count(*)");
        limited.assert_gives_or_is_stopped(&query, &[rows.into()]);
    }
}

#[test]
fn one_long_step_can_be_terminated() {
    let mut limited = Limited::new("600");
    let mut other = limited.server.connect();
    for query in [
        format!("{STRINGS} RETURN left(a, 900000) =~ '(?:(?=.*$).)*'"),
        format!("{LISTS} {ALTERNATE} WITH k, i ORDER BY k, (i * 7919) % 10007 RETURN max(i)"),
    ] {
        let failure = thread::scope(|scope| {
            let running = scope.spawn(|| limited.run(&query));
            let show = "SHOW TRANSACTIONS YIELD transactionId, currentQuery WHERE currentQuery STARTS WITH 'WITH'";
            let id = eventually(|| String::try_from(other.query(show).first()?[0].clone()).ok());
            // Lets it get as far as its long step.
            thread::sleep(Duration::from_millis(300));
            other.query(&format!("TERMINATE TRANSACTIONS '{id}'"));
            running.join().unwrap().unwrap_err()
        });
        assert!(failure.contains("Terminated"), "{failure}");
    }
}

#[test]
fn idle_connections_leave_room_for_writers() {
    // Within the usual limit of 1,024 open files.
    const CONNECTIONS: usize = 800;
    let server = BINARY.server_with(|command| command.args(["--max-memory", "96MiB"]));
    let idle_in_transaction = |_| {
        let mut client = server.connect();
        client.begin();
        assert_eq!(client.number("RETURN 1"), 1);
        client
    };
    let mut clients: Vec<Client> = (0..CONNECTIONS).map(idle_in_transaction).collect();
    let threads = || fs::read_dir(format!("/proc/{}/task", server.id())).unwrap().count();
    eventually(|| (threads() < CONNECTIONS / 4).then_some(()));
    server.connect().query("CREATE (:X)");
    // Each transaction goes on from its own snapshot.
    for client in &mut clients {
        assert_eq!(client.number("MATCH (x:X) RETURN count(x)"), 0);
    }
    eventually(|| (threads() < CONNECTIONS / 4).then_some(()));
    drop(clients);
    let mut client = server.connect();
    eventually(|| (client.query("SHOW TRANSACTIONS").len() == 1).then_some(()));
}

#[test]
fn batches_stop_as_rows_do() {
    let mut limited = Limited::new("0.5");
    for _ in 0..10 {
        limited.client.query("MERGE (h:Hub) WITH h UNWIND range(1, 3000) AS i CREATE (h)<-[:R]-(:N {i: i})");
    }
    let large_values = [
        ("MATCH (n:N) WITH CASE n.i % 2 WHEN 0 THEN a ELSE b END AS k, count(*) AS c RETURN c", 30_000),
        ("MATCH (n:N) WITH n, a AS k ORDER BY k, n.i LIMIT 3 RETURN count(*)", 3),
        ("MATCH (n:N) RETURN size(max(CASE n.i % 2 WHEN 0 THEN a ELSE b END))", 8 << 20),
        ("MATCH (n:N) WHERE toString(n.i) CONTAINS a RETURN count(*)", 0),
        ("MATCH (n:N) RETURN max(size(a + n.i))", (8 << 20) + 4),
        ("MATCH (n:N), (m:N) WHERE toString(m.i) = CASE n.i WHEN 0 THEN '' ELSE a END RETURN count(*)", 0),
    ];
    let many_rows = [
        ("MATCH (n:N)-->()<--(m) WHERE n.i + m.i < 0 RETURN count(*)", 0),
        ("MATCH (n:N)-->()<--() RETURN size(collect(n.i))", 30_000 * 29_999),
        ("MATCH (n:N)-->()<--(m) WITH n, m, count(*) AS c RETURN count(*)", 30_000 * 29_999),
        ("MATCH (n:N), (m:N) WITH DISTINCT n.i * 10000 + m.i AS k RETURN count(*)", 9_000_000),
    ];
    for (start, cases) in [(STRINGS, &large_values[..]), ("", &many_rows)] {
        for (query, expected) in cases {
            limited.assert_gives_or_is_stopped(&format!("{start} {query}"), &[(*expected).into()]);
        }
    }
}
