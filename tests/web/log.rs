//! The log, and the metrics of statements.

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use bolt_proto::Message;
use bolt_proto::message::RunWithMetadata;
use retegraph_test_support::client::{Client, pull_all, run};
use retegraph_test_support::server::{FREE_PORT, with_accounts};
use serde_json::Value;

use crate::BINARY;
use crate::http::{get, get_with};
use crate::metrics::scrape;
use crate::site::Site;

/// Every statement takes longer than this.
const AT_ONCE: &str = "0.000000001";

fn lines(site: &mut Site) -> impl Iterator<Item = String> + use<> {
    BufReader::new(site.child.stderr.take().unwrap()).lines().map(Result::unwrap)
}

fn parsed(line: &str) -> Value {
    serde_json::from_str(line).expect(line)
}

#[test]
fn a_slow_query_is_logged_without_its_secrets_on_one_line() {
    let mut site = Site::with(|command| with_accounts(command).args(["--slow-query", AT_ONCE]).stderr(Stdio::piped()));
    let (mut log, mut client) = (lines(&mut site), site.connect());
    let query = "RETURN $card AS `\"}\n{\u{1b}[2J\u{9b}\u{2028}`,\n 'private' AS text";
    let parameters = HashMap::from([("card".into(), "private".into())]);
    client
        .try_request(Message::RunWithMetadata(RunWithMetadata::new(query.into(), parameters, HashMap::new())))
        .unwrap();
    assert!(client.failure("RETURN date('private')").contains("private"));
    client.query(&format!("RETURN 1 AS {}", "é".repeat(9000)));

    let written = [(); 3].map(|()| log.next().unwrap());
    for line in &written {
        assert!(!line.contains("private") && !line.contains(|c: char| c.is_control() || c == '\u{2028}'), "{line}");
    }
    let [slow, failed, long] = written.map(|line| parsed(&line));
    assert_eq!([&slow["level"], &slow["event"], &slow["user"]], ["warn", "slow_query", "ada"]);
    assert_eq!(slow["query"], query.replace("private", "?"));
    assert!(slow["duration_ms"].is_f64() && slow["time"].as_str().unwrap().ends_with('Z'));
    assert!(failed["code"].as_str().unwrap().starts_with("Neo.ClientError.Statement."));
    assert_eq!(long["query"].as_str().unwrap().chars().count(), 2001);
}

#[test]
fn waiting_for_a_feed_is_not_slow_and_a_commit_can_be() {
    let mut site = Site::with(|command| command.args(["--slow-query", AT_ONCE]).stderr(Stdio::piped()));
    let (log, mut client) = (lines(&mut site), site.connect());
    client.query("CREATE VIEW one AS RETURN 1 AS one");
    client.query("CALL views.changes('one', 1, 20)");
    client.begin();
    client.call(Message::Commit);
    let queries: Vec<Value> = log.take(2).map(|line| parsed(&line)["query"].take()).collect();
    assert_eq!(queries, ["CREATE VIEW one AS RETURN 1 AS one", "COMMIT"]);
}

#[test]
fn the_time_of_a_write_is_split_in_the_log_and_in_its_profile() {
    let mut site = Site::with(|command| command.args(["--slow-query", AT_ONCE]).stderr(Stdio::piped()));
    let (log, mut client) = (lines(&mut site), site.connect());
    client.query("CREATE VIEW bad AS MATCH (n:Bad) RETURN n");
    client.query("CREATE CONSTRAINT FOR VIEW bad REQUIRE EMPTY");
    client.query("CREATE VIEW good AS MATCH (n:Good) RETURN n");
    client.failure("CREATE (:Bad)");
    client.query("RETURN 1");
    client.begin();
    client.query("CREATE (:Good)");
    client.call(Message::Commit);
    let lines: Vec<Value> = log.skip(3).take(4).map(|line| parsed(&line)).collect();
    let [refused, read, write, commit] = &lines[..] else { panic!("{lines:?}") };
    let parts = ["waiting_ms", "statement_ms", "views_ms", "triggers_ms", "sync_ms"];
    for (line, views) in [(refused, vec!["bad"]), (write, vec!["good"]), (commit, vec![])] {
        let sum: f64 = parts.iter().map(|part| line[part].as_f64().unwrap()).sum();
        assert!(sum <= line["duration_ms"].as_f64().unwrap() + 0.001, "{line}");
        assert_eq!(line["by_view_ms"].as_object().unwrap().keys().collect::<Vec<_>>(), views);
    }
    assert!(read["views_ms"].is_null() && write["sync_ms"] == 0.0 && commit["sync_ms"].as_f64() > Some(0.0));

    client.send([run("PROFILE CREATE (:Good)"), pull_all()]).unwrap();
    let summary = [(); 2].map(|()| format!("{:?}", client.receive().unwrap())).concat();
    for text in ["\"TimesMs\"", "\"sync\": Float", "\"ViewTimesMs\": Map({\"good\": Float", " ms    good"] {
        assert!(summary.contains(text), "{text} in {summary}");
    }
}

#[test]
fn the_log_names_the_view_in_which_a_write_ran_out_of_time() {
    let flags = ["--slow-query", AT_ONCE, "--query-timeout", "2"];
    let mut site = Site::with(|command| command.args(flags).stderr(Stdio::piped()));
    let (mut log, mut client) = (lines(&mut site), site.connect());
    client.query("CREATE VIEW endless AS MATCH (a), (b), (c), (d) WHERE a.i + b.i + c.i + d.i < 0 RETURN a.i AS i");
    client.failure("UNWIND range(1, 3000) AS i CREATE ({i: i})");
    let line = parsed(&log.nth(1).unwrap());
    assert!(line["by_view_ms"]["endless"].as_f64() > line["statement_ms"].as_f64(), "{line}");
}

#[test]
fn the_level_info_adds_logins_and_failures() {
    let flags = ["--log-level", "info", "--slow-query", "3600"];
    let mut site = Site::with(|command| with_accounts(command).args(flags).stderr(Stdio::piped()));
    let mut log = lines(&mut site).inspect(|line| assert!(!line.contains("sesame"), "{line}"));
    assert!(log.by_ref().take(2).all(|line| parsed(&line)["event"] == "listening"));
    assert!(Client::try_connect(&site.bolt, "sesame/sesame").is_err());
    let mut client = site.connect();
    client.query("RETURN 1");
    client.failure("RETURN 1 / 0");
    get_with(&site.http, "/", &["Host: other.test"]);
    let events: Vec<Value> = log.take(4).map(|line| parsed(&line)["event"].take()).collect();
    assert_eq!(events, ["login_failed", "login", "query_failed", "refused"]);
}

#[test]
fn a_log_that_nobody_reads_does_not_stall_the_server() {
    let site = Site::with(|command| command.args(["--log-level", "debug"]).stderr(Stdio::piped()));
    let (mut client, query) = (site.connect(), format!("RETURN 1 AS {}", "x".repeat(2000)));
    (0..2000).for_each(|_| assert_eq!(client.number(&query), 1));
    client.failure("RETURN 1 / 0");
    let samples = scrape(&site);
    assert!(samples["retegraph_log_dropped_lines_total"] > 0.0);
    for (name, expected) in [
        ("statements_total{outcome=\"ok\"}", 2000.0),
        ("statements_total{outcome=\"error\"}", 1.0),
        ("statement_duration_seconds_bucket{le=\"+Inf\"}", 2001.0),
        ("statement_duration_seconds_count", 2001.0),
    ] {
        assert_eq!(samples[&format!("retegraph_{name}")], expected, "{name}");
    }
}

#[test]
fn a_disk_error_shows_in_the_log_the_health_and_the_metrics() {
    let data = tempfile::tempdir().unwrap();
    let (plain, mut shell) = (BINARY.serve(data.path(), FREE_PORT), Command::new("sh"));
    shell.args(["-c", "ulimit -f 4096 && exec \"$@\"", "sh"]).arg(plain.get_program()).args(plain.get_args());
    let mut site = Site::start(shell.args(["--http", FREE_PORT, "--log-level", "error"]).stderr(Stdio::piped()));
    let failure = site.connect().failure("UNWIND range(1, 150000) AS i CREATE ({id: randomUUID()})");
    let line = parsed(&lines(&mut site).next().unwrap());
    assert_eq!(line["event"], "server_failure");
    assert_eq!(failure, format!("{}: {}", line["code"].as_str().unwrap(), line["cause"].as_str().unwrap()));
    let health = get(&site.http, "/health");
    assert_eq!((health.status, health.body.as_str()), (503, "{\"status\":\"read-only\"}\n"));
    assert_eq!(scrape(&site)["retegraph_writable"], 0.0);
}

#[test]
fn the_health_and_the_metrics_show_the_views_that_are_filling() {
    let data = tempfile::tempdir().unwrap();
    // The nodes come while the view is pending, so it is the server that meets the fill without end.
    for statement in [
        "CREATE VIEW endless AS MATCH (a), (b), (c), (d) WHERE a.i + b.i + c.i + d.i < 0 RETURN a.i AS i",
        "UNWIND range(1, 3000) AS i CREATE ({i: i})",
    ] {
        let database = retegraph_engine::internals::open_without_filling(data.path(), Default::default()).unwrap();
        database.run(statement, Default::default()).unwrap();
    }
    let site = Site::start(BINARY.serve(data.path(), FREE_PORT).args(["--http", FREE_PORT]));
    let health = get(&site.http, "/health");
    assert_eq!(
        (health.status, parsed(&health.body)),
        (200, parsed(r#"{"status":"ok","views":{"filling":1,"total":1}}"#))
    );
    assert_eq!(scrape(&site)[r#"retegraph_view_filling{view="endless"}"#], 1.0);
    site.connect().query("DROP VIEW endless");
    assert_eq!(get(&site.http, "/health").body, "{\"status\":\"ok\"}\n");
}
