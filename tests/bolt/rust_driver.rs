//! neo4rs, which speaks Bolt 4.1: no element ids, and datetimes in local seconds.

use std::collections::HashMap;
use std::time::Duration;

use chrono::{DateTime, NaiveDate};
use neo4rs::{BoltNull, BoltType, ConfigBuilder, Error, Graph, Node, Path, Point2D, Query, Relation, Row, Txn, query};
use retegraph_test_support::server::Server;

use crate::BINARY;

async fn connect(server: &Server, password: &str) -> Graph {
    let config = ConfigBuilder::new().uri(format!("bolt://{}", server.address)).user("ada").password(password);
    Graph::connect(config.fetch_size(7).build().unwrap()).await.unwrap()
}

async fn rows(graph: &Graph, query: impl Into<Query>) -> Vec<Row> {
    let (mut stream, mut rows) = (graph.execute(query.into()).await.unwrap(), Vec::new());
    while let Some(row) = stream.next().await.unwrap() {
        rows.push(row);
    }
    rows
}

async fn total_in(transaction: &mut Txn) -> i64 {
    let mut stream = transaction.execute(query("CALL view.stock()")).await.unwrap();
    let row = stream.next(transaction.handle()).await.unwrap().unwrap();
    row.get("total").unwrap()
}

fn code(outcome: Result<(), Error>) -> String {
    match outcome {
        Err(Error::Neo4j(error)) => error.code().into(),
        other => panic!("expected a status code, got {other:?}"),
    }
}

#[tokio::test]
async fn a_view_follows_commits_and_rollbacks() {
    let server = BINARY.server();
    let graph = connect(&server, "anything").await;
    let add = |amount: i64| query("CREATE (:Item {amount: $amount})").param("amount", amount);
    let total = async || rows(&graph, "FROM stock RETURN total").await[0].get::<i64>("total").unwrap();
    graph.run(query("CREATE VIEW stock AS MATCH (i:Item) RETURN sum(i.amount) AS total")).await.unwrap();
    graph.run(add(1)).await.unwrap();

    let mut transaction = graph.start_txn().await.unwrap();
    transaction.run(add(10)).await.unwrap();
    assert_eq!((total_in(&mut transaction).await, total().await), (11, 1));
    transaction.rollback().await.unwrap();

    let mut transaction = graph.start_txn().await.unwrap();
    transaction.run(add(100)).await.unwrap();
    transaction.commit().await.unwrap();
    assert_eq!(total().await, 101);
}

#[tokio::test]
async fn two_results_are_read_in_turn() {
    let server = BINARY.server();
    let mut transaction = connect(&server, "anything").await.start_txn().await.unwrap();
    let mut up = transaction.execute(query("UNWIND range(1, 30) AS n RETURN n")).await.unwrap();
    let mut down = transaction.execute(query("UNWIND range(1, 30) AS n RETURN -n AS n")).await.unwrap();
    for n in 1..=30 {
        for (stream, expected) in [(&mut up, n), (&mut down, -n)] {
            assert_eq!(stream.next(transaction.handle()).await.unwrap().unwrap().get::<i64>("n").unwrap(), expected);
        }
    }
    assert!(up.next(transaction.handle()).await.unwrap().is_none());
    transaction.commit().await.unwrap();
}

#[tokio::test]
async fn values_travel_both_ways() {
    let server = BINARY.server();
    let graph = connect(&server, "anything").await;
    let noon = NaiveDate::from_ymd_opt(2024, 7, 1).unwrap().and_hms_opt(12, 0, 0).unwrap();
    let with_offset = DateTime::parse_from_rfc3339("2024-07-01T12:00:00-03:30").unwrap();
    let cases: [(&str, BoltType); 12] = [
        ("[true, false]", vec![true, false].into()),
        ("-9223372036854775808", i64::MIN.into()),
        ("0.25", 0.25.into()),
        ("'żółć'", "żółć".into()),
        ("{a: 1}", HashMap::from([("a", 1)]).into()),
        ("date('2024-07-01')", noon.date().into()),
        ("localtime('12:00')", noon.time().into()),
        ("time('12:00-03:30')", (noon.time(), *with_offset.offset()).into()),
        ("localdatetime('2024-07-01T12:00')", noon.into()),
        ("datetime('2024-07-01T12:00-03:30')", with_offset.into()),
        ("datetime('2024-07-01T12:00[Europe/Oslo]')", (noon, "Europe/Oslo").into()),
        ("[-1, -16, -17]", vec![-1, -16, -17].into()),
    ];
    for (literal, value) in cases {
        let text = format!("RETURN $value = {literal} AS understood, {literal} AS sent");
        let row = &rows(&graph, query(&text).param("value", value.clone())).await[0];
        assert!(row.get::<bool>("understood").unwrap(), "{literal}");
        assert_eq!(row.get::<BoltType>("sent").unwrap(), value, "{literal}");
    }
    let (none, span) = (BoltType::Null(BoltNull), Duration::from_millis(90_500));
    let rest = query("RETURN $none AS none, $span + duration('PT90.5S') AS span, point({x: 1, y: 2}) AS point");
    let row = &rows(&graph, rest.param("none", none).param("span", span)).await[0];
    assert_eq!(row.get::<Duration>("span").unwrap(), 2 * span);
    assert_eq!(row.get::<Option<i64>>("none").unwrap(), None);
    assert_eq!(
        row.get::<Point2D>("point").map(|point| (point.sr_id(), point.x(), point.y())).unwrap(),
        (7203, 1.0, 2.0)
    );
}

#[tokio::test]
async fn elements_and_paths_arrive_whole() {
    let server = BINARY.server();
    let graph = connect(&server, "anything").await;
    let row = &rows(&graph, "CREATE p = (a:A {n: 1})<-[r:R {w: 2}]-(b:B) RETURN a, r, p, id(b) AS b").await[0];
    let (a, r, p): (Node, Relation, Path) = (row.get("a").unwrap(), row.get("r").unwrap(), row.get("p").unwrap());
    let b: i64 = row.get("b").unwrap();
    assert_eq!((a.labels(), a.get::<i64>("n").unwrap()), (vec!["A"], 1));
    assert_eq!((r.start_node_id(), r.typ(), r.end_node_id(), r.get::<i64>("w").unwrap()), (b, "R", a.id(), 2));
    assert_eq!(p.nodes().iter().map(Node::id).collect::<Vec<_>>(), [a.id(), b]);
    assert_eq!(p.indices(), [-1, 1]);
}

#[tokio::test]
async fn errors_carry_their_codes() {
    let server = BINARY.server_with(|command| command.env("RETEGRAPH_AUTH", "ada/secret"));
    let graph = connect(&server, "secret").await;
    assert_eq!(code(graph.run(query("RETRUN 1")).await), "Neo.ClientError.Statement.SyntaxError");
    assert_eq!(code(graph.run(query("FROM nowhere RETURN *")).await), "Neo.ClientError.Schema.ViewNotFound");
    assert_eq!(rows(&graph, "RETURN 1").await.len(), 1);
    // `run` would retry the login for up to a minute.
    let refused = connect(&server, "wrong").await.start_txn().await.map(drop);
    assert!(matches!(refused, Err(Error::AuthenticationError(_))), "{refused:?}");
}
