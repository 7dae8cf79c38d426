//! `retegraph shell` in scripts and pipes. `terminal.py` drives it on a pseudo-terminal.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::support::{Finished, Running, Scratch, finish, gzipped, rows, utf16};

struct Site {
    uri: String,
    server: Running,
    scratch: Scratch,
}

impl Site {
    fn new() -> Self {
        let scratch = Scratch::with(&[]);
        Self::serving(&mut scratch.serve(), scratch)
    }

    fn serving(serve: &mut Command, scratch: Scratch) -> Self {
        let mut server = Running::start(serve);
        Self { uri: server.uri(), server, scratch }
    }

    fn shell(&self) -> Command {
        let mut command = self.scratch.retegraph("shell");
        command.env("RETEGRAPH_URI", &self.uri);
        command
    }

    fn run(&self, arguments: &[&str]) -> Finished {
        finish(self.shell().args(arguments))
    }

    fn csv(&self, script: &str) -> String {
        self.run(&["--format", "csv", script]).success()
    }
}

#[test]
fn tables_are_aligned_and_show_text_as_text() {
    let query =
        r"CREATE p = (a:City {name: '東京'})<-[r:TO {km: 1.5}]-() RETURN p, 7 AS n, '\u001B[2J\u202E\n' AS `a	b`";
    let expected = r#"+--------------------------------------------+---+---------------------+
| p                                          | n | a\tb                |
+--------------------------------------------+---+---------------------+
| (:City {name: "東京"})<-[:TO {km: 1.5}]-() | 7 | "\u001B[2J\u202E\n" |
+--------------------------------------------+---+---------------------+
(1 row, created 2 nodes, created 1 relationship, set 2 properties, added 1 label)
"#;
    let site = Site::new();
    assert_eq!(site.run(&[query]).success(), expected);
    let error = site.run(&[r"RETURN date('\u001B[2J')"]);
    error.assert_failed(r"\u001B[2J");
    assert!(!error.err.contains('\x1b'));
    assert!(site.run(&["EXPLAIN MATCH (n:City) RETURN n"]).success().contains("City"));
}

#[test]
fn a_notification_goes_to_standard_error() {
    let created = Site::new().run(&["--format", "csv", "CREATE VIEW paths AS MATCH p = ()-[*]->() RETURN p"]);
    assert!(created.err.starts_with("warning: The view ") && created.err.contains("upper bound"), "{}", created.err);
    assert_eq!(created.success(), "");
}

#[test]
fn json_has_every_kind_of_value() {
    let query = r"CREATE p = (a:A {k: [1, 2]})<-[r:R]-() RETURN a, r, p, {x: null, y: true} AS map, 0.0 / 0.0 AS nan,
        '\u009B\\' AS text, datetime('2024-07-01T12:00[Europe/Oslo]') AS at, point({x: 1, y: 1e10}) AS point";
    let (site, a) = (Site::new(), json!({"id": 0, "labels": ["A"], "properties": {"k": [1, 2]}}));
    let r = json!({"id": 0, "type": "R", "start": 1, "end": 0, "properties": {}});
    let expected = json!([{
        "a": a, "r": r, "p": {"nodes": [a, {"id": 1, "labels": [], "properties": {}}], "relationships": [r]},
        "map": {"x": null, "y": true}, "nan": "NaN", "text": "\u{9b}\\", "at": "2024-07-01T12:00+02:00[Europe/Oslo]",
        "point": {"srid": 7203, "x": 1.0, "y": 1e10},
    }]);
    let out = site.run(&["--format", "json", query]).success();
    assert!(!out.contains('\u{9b}'));
    assert_eq!(serde_json::from_str::<serde_json::Value>(&out).unwrap(), expected);
    assert_eq!(site.run(&["--format", "json", "UNWIND [] AS x RETURN x"]).success(), "[]\n");
}

#[test]
fn csv_is_exact_or_safe_for_spreadsheets() {
    let site = Site::new();
    let query = r#"UNWIND ['=1+1', ' @a', '', null, 'a,"b"\nc', '-'] AS text RETURN text, -1 AS `+n`"#;
    site.scratch.write("out.csv", site.csv(query));
    assert_eq!(
        rows(
            &site.scratch.loading_from("."),
            "LOAD CSV WITH HEADERS FROM 'file:///out.csv' AS r RETURN collect([r.text])"
        ),
        [r#"[['=1+1'], [' @a'], [''], [null], ['a,"b"\nc'], ['-']]"#]
    );
    assert_eq!(
        site.run(&["--format", "csv", "--spreadsheet-safe", query]).success(),
        "text,\"'+n\"\n\"'=1+1\",-1\n\"' @a\",-1\n\"\",-1\n,-1\n\"a,\"\"b\"\"\nc\",-1\n\"'-\",-1\n"
    );
}

#[test]
fn the_auto_of_browser_scripts_is_passed_over() {
    let script =
        ":auto UNWIND [1, 2] AS i\nCALL (i) { CREATE (:auto ) } IN TRANSACTIONS;\nMATCH (n:auto ) RETURN count(n) AS n";
    assert_eq!(Site::new().csv(script), "n\n2\n");
}

#[test]
fn a_script_runs_other_scripts() {
    let site = Site::new();
    site.scratch.write("my/a.cypher", "CREATE ({n: $n});\n:param n => $n + 1");
    site.scratch.write("loop.cypher", "\n:source loop.cypher");
    let script =
        ":param n => 1\n:begin\n:source my/a.cypher\n:source 'my/a.cypher'\n:commit\nMATCH (a) RETURN sum(a.n) AS n;";
    assert_eq!(site.csv(&format!("{script}\nexit\nRETURN 1 / 0")), "n\n3\n");
    site.run(&[":source loop.cypher"]).assert_failed("loop.cypher, line 2: :source is nested more than 8 deep");
    site.run(&[":source none"]).assert_failed("cannot read none");
}

#[test]
fn parameters_keep_their_values() {
    let site = Site::new();
    let values = "[1, 1.0, 'a', {k: null}, date('2024-01-31'), time('10:00+01:00'), localtime('10:00'), duration('-PT0.5S'), \
        localdatetime('2024-01-31T10:00'), datetime('2024-10-27T02:30+01:00[Europe/Oslo]'), point({x: 1, y: 2, z: 3})]";
    let script = format!(":param all => {values}\n:param {{\n`a b`: $n + 1\n}}\nRETURN size($all) AS a, $`a b` AS b");
    assert_eq!(site.run(&["--format=csv", "-P", "n => 1", &script]).success(), "a,b\n11,2\n");
    assert_eq!(
        site.csv(&format!(":param all: {values}\nRETURN $all AS v")),
        site.csv(&format!("RETURN {values} AS v"))
    );
    assert_eq!(site.csv(":param a => 1\n:param clear\n:param b => ';'\n:params"), ":param b => \";\"\n");
    site.run(&[":param a"]).assert_failed("NAME => VALUE");
}

/// In the form that APOC's `export.cypher` gives.
const EXPORT: &str = r#":begin
CREATE RANGE INDEX FOR (n:City) ON (n.name);
CREATE CONSTRAINT UNIQUE_IMPORT_NAME FOR (node:`UNIQUE IMPORT LABEL`) REQUIRE (node.`UNIQUE IMPORT ID`) IS UNIQUE;
CREATE CONSTRAINT code IF NOT EXISTS FOR (node:Country) REQUIRE (node.code) IS NODE KEY;
:commit
CALL db.awaitIndexes(300);
:param rows => [{_id:0, properties:{name:"Tromsø; \"north\"\n:commit", founded:date('1794-06-20')}}]
:begin
UNWIND $rows AS row
CREATE (n:`UNIQUE IMPORT LABEL`{`UNIQUE IMPORT ID`: row._id}) SET n += row.properties SET n:City;
UNWIND [{code:"NO", properties:{url:"x://y"}}] AS row
CREATE (n:Country{code: row.code}) SET n += row.properties;
:commit
:begin
UNWIND [{start: {_id:0}, end: {code:"NO"}, properties:{}}] AS row
MATCH (start:`UNIQUE IMPORT LABEL`{`UNIQUE IMPORT ID`: row.start._id})
MATCH (end:Country{code: row.end.code})
CREATE (start)-[r:IN]->(end) SET r += row.properties;
:commit
:begin
MATCH (n:`UNIQUE IMPORT LABEL`)  WITH n LIMIT 20000 REMOVE n:`UNIQUE IMPORT LABEL` REMOVE n.`UNIQUE IMPORT ID`;
:commit
:begin
DROP CONSTRAINT UNIQUE_IMPORT_NAME;
:commit
"#;

#[test]
fn a_script_exported_from_neo4j_loads() {
    let older = EXPORT.replace("\n:commit\n", "\nCOMMIT\n").replace(":begin", "BEGIN");
    let older = older.replace("CALL db.awaitIndexes(300);", "SCHEMA AWAIT");
    for script in [EXPORT.into(), utf16(&EXPORT.replace('\n', "\r\n")), gzipped(&older)] {
        let site = Site::new();
        site.scratch.write("export.cypher", script);
        site.run(&["--file", "export.cypher"]).success();
        let check = ":use neo4j\nMATCH (c:City)-[:IN]->(n) RETURN labels(c), c.founded, size(c.name), n.url; \
            SHOW CONSTRAINTS YIELD name";
        assert_eq!(
            site.csv(check),
            "labels(c),c.founded,size(c.name),n.url\n\"[\"\"City\"\"]\",1794-06-20,23,x://y\nname\ncode\n"
        );
    }
}

#[test]
fn a_script_stops_at_its_first_error() {
    let site = Site::new();
    site.scratch
        .write("s.cypher", "CREATE (:Kept);\n:begin\nCREATE (:Lost);\n// next\nRETURN\n1 / 0;\n:commit\nCREATE ();");
    let finished = site.run(&["--file", "s.cypher"]);
    finished.assert_failed("s.cypher, line 5: Neo.ClientError.Statement.ArithmeticError");
    finished.assert_failed("rolled back");
    site.run(&[":begin\nCREATE (:Lost)"]).assert_failed("without :commit");
    site.run(&[":begin\nCREATE (:Lost);\n:rollback\n:exit\nCREATE (:Lost)"]).success();
    for (script, cause) in [
        (":commit", "no open transaction"),
        (":frobnicate", "no command :frobnicate"),
        (":watch", "Usage: :watch VIEW"),
        (":watch none", "no view named none"),
        (":use other", "other"),
        ("/* CREATE ();", "Unterminated comment"),
    ] {
        site.run(&[script]).assert_failed(cause);
    }
    site.run(&["--file", "missing.cypher"]).assert_failed("cannot read missing.cypher");
    assert_eq!(site.run(&["--format", "xml"]).code, Some(2));
    assert_eq!(site.csv("MATCH (n) RETURN labels(n)[0] AS label"), "label\nKept\n");
}

#[test]
fn signals_and_closed_pipes_have_their_exit_codes() {
    let site = Site::new();
    let endless = "UNWIND range(1, 1000000000000) AS n WITH n WHERE n = 1 RETURN n";
    let mut shell = Running::start(
        site.shell().args(["--format=csv", &format!(":begin\nCREATE ();{endless}")]).stderr(Stdio::null()),
    );
    assert_eq!([shell.line(), shell.line()], ["n", "1"]);
    assert_eq!(shell.interrupt(), Some(130));
    assert_eq!(site.csv("MATCH (n) RETURN count(n) AS n"), "n\n0\n");

    let mut shell = Running::start(site.shell().arg("--format=csv").stdin(Stdio::piped()));
    let mut input = shell.child.stdin.take().unwrap();
    input.write_all(b"RETURN 1 AS n;\n").unwrap();
    assert_eq!([shell.line(), shell.line()], ["n", "1"]);
    drop(input);
    assert_eq!(shell.child.wait().unwrap().code(), Some(0));

    let mut many = site.shell();
    let mut shell = many
        .args(["--format=csv", "UNWIND range(1, 1000000000000) AS n RETURN n"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    drop(shell.stdout.take());
    assert_eq!(shell.wait().unwrap().code(), Some(141));
}

#[test]
fn a_write_that_is_cut_short_says_what_became_of_it() {
    let mut site = Site::new();
    let endless = "UNWIND range(1, 1000000000000) AS n";
    let start = |site: &Site, query: &str, sign: &str| {
        let shell = Running::start(site.shell().args(["--format=csv", query]).stderr(Stdio::piped()));
        while site.csv(sign).lines().count() < 2 {}
        shell
    };
    let last_words = |mut shell: Running| {
        shell.skip_output();
        std::io::read_to_string(shell.child.stderr.take().unwrap()).unwrap()
    };
    let is_running = "SHOW TRANSACTIONS YIELD currentQuery WHERE currentQuery STARTS WITH 'CREATE'";
    let never_ends = format!("CREATE (:Never) WITH 1 AS one {endless} RETURN count(n)");
    let cases = [
        (never_ends.as_str(), is_running, "Nothing was committed"),
        (
            "UNWIND range(1, 10000000) AS n CALL { CREATE (:Batch) } IN TRANSACTIONS OF 1 ROW",
            "MATCH (n:Batch) RETURN n LIMIT 1",
            "Transactions committed: ",
        ),
        (
            "CREATE (:Late) WITH 1 AS one UNWIND range(1, 300000) AS n RETURN n",
            "MATCH (n:Late) RETURN n",
            "whatever it wrote is committed",
        ),
    ];
    for (query, sign, truth) in cases {
        let shell = start(&site, query, sign);
        shell.send_interrupt();
        let words = last_words(shell);
        assert!(words.contains("Cancelled") && words.contains(truth), "{words}");
    }
    assert_eq!(site.csv("MATCH (n:Never) RETURN n"), "n\n");

    let shell = start(&site, &never_ends, is_running);
    site.server.child.kill().unwrap();
    assert!(last_words(shell).contains("It may or may not have committed"));
}

#[test]
fn watching_into_a_pipe_lists_the_changes() {
    let site = Site::new();
    site.csv("CREATE VIEW `my view` AS MATCH (n) RETURN n.z AS z, n.a AS a; CREATE ({z: 1, a: 'x'})");
    let mut watchers = ["csv", "json", "table"].map(|format| {
        Running::start(site.shell().args(["--format", format, ":watch `my view`"]).stderr(Stdio::null()))
    });
    assert_eq!(watchers[0].line(), "version,diff,z,a");
    let json = r#"{"version": 2, "diff": 1, "row": {"z": 1, "a": "x"}}"#;
    assert_eq!(watchers.each_mut().map(Running::line), ["2,1,1,x", json, "2 +1 {z: 1, a: \"x\"}"]);
    site.csv("MATCH (n) DELETE n");
    assert_eq!(watchers[0].line(), "3,-1,1,x");
    assert_eq!(watchers[0].interrupt(), Some(130));
    site.csv("DROP VIEW `my view`");
    assert_eq!(watchers[1].child.wait().unwrap().code(), Some(1));
}

#[test]
fn credentials_and_tls() {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let stranger = rcgen::generate_simple_self_signed(["other".into()]).unwrap();
    let (certificate, key) = (identity.cert.pem(), identity.signing_key.serialize_pem());
    let scratch = Scratch::with(&[("cert.pem", &certificate), ("key.pem", &key), ("other.pem", &stranger.cert.pem())]);
    let mut serve = scratch.serve();
    let site =
        Site::serving(serve.args(["--tls-cert=cert.pem", "--tls-key=key.pem"]).env("RETEGRAPH_AUTH", "a/b"), scratch);
    let run = |scheme: &str, trusted: &str, account: Option<&str>| {
        let mut shell = site.shell();
        shell.env("SSL_CERT_FILE", trusted).env_remove("SSL_CERT_DIR").envs(account.map(|it| ("RETEGRAPH_AUTH", it)));
        finish(shell.args(["--format=csv", "--uri", &site.uri.replace("bolt+s", scheme), "RETURN 1 AS n"]))
    };
    assert_eq!(run("bolt+s", "cert.pem", Some("a/b")).success(), "n\n1\n");
    assert_eq!(run("neo4j+ssc", "other.pem", Some("a/b")).success(), "n\n1\n");
    run("bolt+s", "other.pem", Some("a/b")).assert_failed("TLS handshake failed");
    run("bolt", "cert.pem", Some("a/b")).assert_failed("expects TLS");
    run("bolt+s", "cert.pem", Some("a/wrong")).assert_failed("Unauthorized");
    run("bolt+s", "cert.pem", None).assert_failed("Set RETEGRAPH_AUTH");
}

#[test]
fn on_a_terminal() {
    let scratch = Scratch::with(&[]);
    let mut python = scratch.command("python3");
    python.args(["-B", concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/tools/terminal.py")]);
    let finished = finish(python.env("RETEGRAPH_BINARY", env!("CARGO_BIN_EXE_retegraph")));
    assert!(finished.code == Some(0) && finished.err.ends_with("OK\n"), "{}", finished.err);
}
