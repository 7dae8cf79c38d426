//! Random graphs, with every type of value and awkward names, come back equal from `copy` and from both exports.

use fastrand::Rng;
use retegraph::{Database, Map, Options, Value};
use retegraph_storage::backticked;

use crate::support::{Running, Scratch, finish, rows};

const TEXTS: [&str; 28] = [
    "a", "Total", "NULL", "é😀", " ", ",", ";", "|", "\"", "'", "`", "\\", "\\\"", "\\u0060", "\n", "\r\n", "\r", "\t",
    "\0", "\u{1a}", "\u{feff}", ":", "{x}", "(y)", "//", "/*", "$p", "=1+1",
];
const VALUES: [&str; 28] = [
    "true",
    "false",
    "0",
    "-9223372036854775808",
    "9223372036854775807",
    "1.0",
    "-0.0",
    "0.1",
    "1.7976931348623157e308",
    "4.9e-324",
    "0.0/0.0",
    "-1.0/0.0",
    "date('2024-02-29')",
    "date({year: -12345, month: 1, day: 2})",
    "localtime('00:00')",
    "localtime('23:59:59.000000001')",
    "time('12:00:01.5-03:30')",
    "localdatetime({year: 99999, month: 12, day: 31, hour: 1})",
    "datetime('1969-12-31T23:59:59.999Z')",
    "datetime('2024-10-27T02:30+01:00[Europe/Oslo]')",
    "datetime('1850-01-01T00:00[Europe/Oslo]')",
    "duration('PT0S')",
    "duration({months: -14, days: 3, seconds: -3661, nanoseconds: 5})",
    "point({x: 0.1, y: -1e-7})",
    "point({x: 1, y: 2, z: 3})",
    "point({longitude: -179.5, latitude: 89.25})",
    "point({longitude: 1, latitude: 2, height: 1e20})",
    "''",
];
const SCHEMA: &str = "SHOW INDEXES YIELD createStatement|SHOW CONSTRAINTS YIELD createStatement|SHOW VIEWS YIELD createStatement, rows|\
                      SHOW TRIGGERS YIELD createStatement";

fn text(random: &mut Rng) -> String {
    (0..random.usize(..4)).map(|_| TEXTS[random.usize(..TEXTS.len())]).collect()
}

/// Eight that differ. CSV cannot keep spaces at their ends.
fn names(random: &mut Rng) -> Vec<String> {
    (0..8).map(|number| backticked(&format!("n{}{number}", text(random).replace('\0', "")))).collect()
}

fn value(random: &mut Rng) -> String {
    let scalar = VALUES[random.usize(..VALUES.len())];
    let strings = |count, random: &mut Rng| (0..count).map(|_| text(random)).collect::<Value>().to_string();
    match random.usize(..10) {
        0 | 1 => Value::from(text(random)).to_string(),
        2 => strings(random.usize(..3), random),
        3 => format!("[{}]", vec![scalar; random.usize(1..3)].join(", ")),
        4 => format!("toByteArray({:?})", (0..random.usize(..3)).map(|_| random.u8(..)).collect::<Vec<_>>()),
        _ => scalar.into(),
    }
}

fn properties(serial: usize, keys: &[String], random: &mut Rng) -> String {
    let own: Vec<&String> = keys.iter().filter(|_| random.u8(..3) == 0).collect();
    let entries: String = own.iter().map(|key| format!(", {key}: {}", value(random))).collect();
    format!("{{serial: {serial}{entries}}}")
}

fn fill(database: &Database, random: &mut Rng) {
    let [labels, keys] = [(); 2].map(|()| names(random));
    let run = |statement: String| database.run(&statement, Map::default()).expect(&statement);
    for serial in 0..80 {
        let own: String = labels.iter().filter(|_| random.u8(..4) == 0).map(|label| format!(":{label}")).collect();
        run(format!("CREATE ({own} {})", properties(serial, &keys, random)));
    }
    for serial in 0..120 {
        let ([a, b], kind) = ([(); 2].map(|()| random.usize(..80)), &labels[random.usize(..8)]);
        run(format!(
            "MATCH (a {{serial: {a}}}), (b {{serial: {b}}}) CREATE (a)-[:{kind} {}]->(b)",
            properties(serial, &keys, random)
        ));
    }
    let ([a, b, c, d, e, f, g, h], [k, l, ..]) = (&labels[..], &keys[..]) else { unreachable!() };
    for statement in [
        "MATCH (n) WHERE n.serial % 9 = 0 DETACH DELETE n".into(),
        format!("CREATE INDEX {a} FOR (n:{a}) ON (n.{k}, n.{l})"),
        format!("CREATE TEXT INDEX {b} FOR ()-[r:{b}]-() ON (r.{k})"),
        format!("CREATE FULLTEXT INDEX {c} FOR (n:{a}|{c}) ON EACH [n.{k}]"),
        format!("CREATE VECTOR INDEX {d} FOR (n:{d}) ON n.{l}"),
        "CREATE LOOKUP INDEX FOR (n) ON EACH labels(n)".into(),
        format!("CREATE CONSTRAINT {e} FOR (n:{e}) REQUIRE n.serial IS NODE KEY"),
        format!("CREATE CONSTRAINT {f} FOR ()-[r:{f}]-() REQUIRE r.serial IS NOT NULL"),
        format!("CREATE VIEW {h} AS MATCH (n:{a})\nRETURN n.serial AS serial, ';' AS text"),
        format!("CREATE VIEW above OPTIONS {{refresh: 'deferred'}} AS FROM {h} RETURN sum(serial) AS total // all"),
        format!("CREATE VIEW none AS FROM {h} WHERE serial < 0 RETURN serial"),
        format!("CREATE INDEX {g} FOR VIEW {h} ON (serial)"),
        "CREATE CONSTRAINT empty FOR VIEW none REQUIRE EMPTY".into(),
        format!("CREATE TRIGGER {g} ON VIEW {h} WHEN ADDED DO CREATE (:Fired) // once"),
    ] {
        run(statement);
    }
}

fn contents(scratch: &Scratch, folder: &str) -> Vec<Vec<String>> {
    let database = Database::open(scratch.path(folder), Options::default()).unwrap();
    // Unlike its literal, the type tells bytes from a list.
    let typed = "[key IN keys | [key, x[key], valueType(x[key])]]";
    let sorted = |list: &str| format!("COLLECT {{ UNWIND {list} AS item RETURN item ORDER BY item }}");
    let keys = sorted("keys(x)");
    let graph = [
        format!("MATCH (x) WITH x, {keys} AS keys RETURN {}, {typed} ORDER BY x.serial", sorted("labels(x)")),
        format!(
            "MATCH (a)-[x]->(b) WITH *, {keys} AS keys RETURN a.serial, type(x), b.serial, {typed} ORDER BY x.serial"
        ),
        "FROM above RETURN total".into(),
    ];
    graph.into_iter().chain(SCHEMA.split('|').map(String::from)).map(|query| rows(&database, &query)).collect()
}

fn serving(scratch: &Scratch, folder: &str) -> (Running, String) {
    let mut server = Running::start(scratch.serve().args(["--data", folder]));
    let uri = server.uri();
    (server, uri)
}

/// The commands that an export has printed, without the program's name.
fn export(scratch: &Scratch, uri: &str, to: &str, format: &str) -> Vec<Vec<String>> {
    let printed = finish(scratch.retegraph("export").args(["--uri", uri, "--to", to, "--format", format])).success();
    printed.lines().skip(1).map(|line| line.split_whitespace().skip(1).map(String::from).collect()).collect()
}

#[test]
fn copy_and_both_exports_give_an_equal_graph_and_schema() {
    let seeds = std::env::var("RETEGRAPH_SOAK").map_or(5, |rounds| rounds.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let scratch = Scratch::with(&[]);
        fill(&Database::open(scratch.path("original"), Options::default()).unwrap(), &mut Rng::with_seed(seed));
        let expected = contents(&scratch, "original");
        assert!(expected.iter().all(|rows| !rows.is_empty()));
        let (_source, uri) = serving(&scratch, "original");
        let copied = finish(scratch.retegraph("copy").args(["--from", &uri, "--data", "copied"]));
        assert_eq!(copied.err, "");
        copied.success();
        for command in export(&scratch, &uri, "out/tables", "csv") {
            let imported = finish(scratch.retegraph(&command[0]).args(&command[1..]));
            assert_eq!(imported.err, "");
            imported.success();
        }
        let (mut target, target_uri) = serving(&scratch, "scripted");
        for command in export(&scratch, &uri, "graph.cypher", "cypher") {
            finish(scratch.retegraph(&command[0]).args(&command[1..]).args(["--uri", &target_uri])).success();
        }
        assert_eq!(target.interrupt(), Some(0));
        for folder in ["copied", "DIR", "scripted"] {
            for (found, expected) in contents(&scratch, folder).iter().zip(&expected) {
                assert_eq!(found.len(), expected.len(), "{folder}");
                found.iter().zip(expected).for_each(|(found, expected)| assert_eq!(found, expected, "{folder}"));
            }
        }
    }
}

#[test]
fn columns_that_come_late_and_many_labels_keep_their_values() {
    let scratch = Scratch::with(&[]);
    let original = Database::open(scratch.path("original"), Options::default()).unwrap();
    rows(&original, "UNWIND range(1, 12000) AS n CREATE (x:A {n: n}) SET x['late' + n / 5000] = n");
    rows(&original, "UNWIND range(1, 700) AS n CREATE (x:$('L' + n % 200) {n: -n}) SET x['own' + n] = n");
    let all = "MATCH (x) RETURN labels(x), properties(x) ORDER BY x.n";
    let expected = rows(&original, all);
    drop(original);
    let (_source, uri) = serving(&scratch, "original");
    export(&scratch, &uri, "out", "csv");
    let imported = scratch.import("@out/import.args");
    assert_eq!((imported.code, imported.err.as_str()), (Some(0), ""));
    assert!(rows(&scratch.imported(), all) == expected);
}

#[test]
fn a_failure_leaves_nothing_behind() {
    let scratch = Scratch::with(&[]);
    rows(&Database::open(scratch.path("original"), Options::default()).unwrap(), "CREATE (:A), ({`padded `: 1})");
    let (source, uri) = serving(&scratch, "original");
    let export = finish(scratch.retegraph("export").args(["--uri", &uri, "--to", "out", "--format", "csv"]));
    export.assert_failed("cannot name the property \"padded \". Use --format cypher");
    drop(source);
    finish(scratch.retegraph("copy").args(["--from", &uri, "--data", "copied"])).assert_failed("cannot connect");
    assert_eq!(std::fs::read_dir(scratch.root()).unwrap().count(), 1);
}
