//! `--auto-views`, as clients and `/metrics` see it.

use bolt_proto::Value;
use retegraph_test_support::client::{Client, eventually};
use retegraph_test_support::server::{READER, with_accounts};

use crate::metrics::scrape;
use crate::site::Site;

const VIEWS: &str = "SHOW VIEWS YIELD name, query, hits, automatic WHERE automatic AND hits > 0 RETURN name, query";

/// Returns the name and the query of the view.
fn read_until_served(client: &mut Client) -> Vec<Value> {
    client.query("UNWIND range(1, 300) AS i CREATE (:N {i: i})");
    eventually(|| {
        for factor in 1..4 {
            let query = format!("MATCH (a:N), (b:N) WHERE a.i * {factor} < b.i RETURN count(*)");
            assert_eq!(client.query(&query), client.query(&format!("CYPHER views=off {query}")));
        }
        client.query(VIEWS).pop()
    })
}

#[test]
fn an_automatic_view_serves_reads_and_is_in_the_metrics() {
    let site = Site::with(|command| command.args(["--auto-views", "64MiB"]));
    let Value::String(name) = &read_until_served(&mut site.connect())[0] else { panic!("a name is a string") };
    let samples = scrape(&site);
    for figure in ["hits_total", "misses_total", "saved_seconds_total", "memory_bytes"] {
        assert!(samples[&format!("retegraph_view_{figure}{{view=\"{name}\"}}")] > 0.0, "{figure}");
    }
}

#[test]
fn the_reader_sees_no_queries_of_others_and_drops_no_view() {
    let site = Site::with(|command| with_accounts(command).env("RETEGRAPH_AUTO_VIEWS", "64MiB"));
    let [Value::String(name), Value::String(_)] = &read_until_served(&mut site.connect())[..] else {
        panic!("the owner sees the query")
    };
    let mut reader = Client::try_connect(&site.bolt, READER).unwrap();
    assert_eq!(reader.query(VIEWS), [[name.as_str().into(), Value::Null]]);
    for statement in ["CALL views.advice()", &format!("DROP VIEW {name}")] {
        assert!(reader.failure(statement).contains("Forbidden"), "{statement}");
    }
}
