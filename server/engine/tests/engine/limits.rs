//! Statements that are huge, deep or endless either work or fail alone.

use std::time::Duration;

use retegraph_engine::{Code, Database, Map, Options, Procedure, Value};
use retegraph_test_support::embedded::{Runs, memory, views_off, with_server_stack};

fn impatient() -> Database {
    let mut options = Options::default();
    options.query_timeout = Some(Duration::from_millis(200));
    Database::in_memory(options)
}

const DENSE: &str =
    "UNWIND range(1, 12) AS id CREATE (n:D) WITH collect(n) AS ns UNWIND ns AS a UNWIND ns AS b CREATE (a)-[:E]->(b)";

#[test]
fn a_view_that_explodes_fails_the_write_by_name_and_stays_right() {
    let mut db = impatient();
    db.rows("CREATE (:D)-[:E]->(:D)");
    db.rows("CREATE VIEW nodes AS MATCH (n:D) RETURN count(*) AS n");
    db.rows("CREATE VIEW trails AS MATCH (:D)-[:E*]->() RETURN count(*) AS n");
    db.rows("CREATE VIEW doubled AS FROM trails RETURN 2 * n AS n");
    let error = db.try_rows(DENSE).unwrap_err();
    assert!(error.code() == Code::TimedOut && error.message().contains("view trails"), "{error}");
    db.rows("MATCH (:D)-->(b) CREATE (b)-[:E]->(:D)");
    assert_eq!(
        ["nodes", "trails", "doubled"].map(|view| db.value(&format!("CALL view.{view}()"))),
        [3, 3, 6].map(Value::Int)
    );
}

#[test]
fn a_family_that_explodes_is_named_by_one_of_its_views() {
    let mut db = impatient();
    let walk = "-[:E]->()".repeat(9);
    for bound in 1..=5 {
        db.rows(&format!("CREATE VIEW walks{bound} AS MATCH (n:D){walk} WHERE n.size > {bound} RETURN DISTINCT n"));
    }
    let error = db.try_rows(&DENSE.replace("(n:D)", "(n:D {size: 9})")).unwrap_err();
    assert!(error.message().contains("view walks1"), "{error}");
    assert_eq!(db.value("FROM walks5 RETURN count(*)"), Value::Int(0));
}

#[test]
fn endless_statements_stop_at_the_timeout() {
    let mut db = impatient();
    db.rows(DENSE);
    for statement in [
        "MATCH (:D)-[*]->() RETURN count(*)",
        "MATCH p = shortestPath((a)-[*]->(b)) WHERE length(p) > 1000 RETURN count(*)",
        "CREATE VIEW trails AS MATCH (:D)-[*]->() RETURN count(*)",
        "CREATE VIEW product AS MATCH (a), (b), (c), (d), (e), (f), (g), (h) RETURN *",
        "WITH range(1, 9999) AS xs RETURN reduce(n = 0, a IN xs | n + size([b IN xs WHERE any(c IN xs WHERE c < 0)]))",
        "WITH range(1, 9999) AS xs FOREACH (a IN xs | FOREACH (b IN xs | CREATE (:Many)))",
    ] {
        assert_eq!(db.try_rows(statement).unwrap_err().code(), Code::TimedOut, "{statement}");
    }
    assert_eq!(db.value("MATCH (n) RETURN count(n)"), Value::Int(12));
    assert!(db.rows("SHOW VIEWS").is_empty());
}

#[test]
fn values_that_grow_without_bound_are_refused() {
    let mut db = memory();
    for (query, cause) in [
        ("RETURN range(1, 10000000000)", "too large"),
        ("RETURN reduce(list = [], i IN range(1, 60) | [list, list])", "too large"),
        ("RETURN reduce(list = [], i IN range(1, 100000) | [list])", "too deep"),
        ("RETURN reduce(map = {}, i IN range(1, 100000) | {inner: map})", "too deep"),
    ] {
        let error = db.try_rows(query).unwrap_err();
        assert!(error.message().contains(cause), "{query}: {error}");
    }
}

#[test]
fn long_scripts_and_parameters_work() {
    let mut db = memory();
    let repeated = |clause: &dyn Fn(usize) -> String| (1..=10_000).map(clause).collect::<String>();
    db.rows("CREATE INDEX FOR (n:M) ON (n.id)");
    db.rows(&format!(
        "CREATE (n0:C) {}",
        repeated(&|i| format!("CREATE (n{i}:C {{id: {i}}})-[:AFTER]->(n{}) ", i - 1))
    ));
    db.rows(
        &(repeated(&|i| format!("MERGE (m{i}:M {{id: {i}}}) ")) + &repeated(&|i| format!("MERGE (m{i})-[:TO]->(m1) "))),
    );
    assert_eq!(db.value("MATCH ()-->() RETURN count(*)"), Value::Int(20_000));
    assert_eq!(
        db.value("MATCH p = (:C {id: 10000})-[*]->(first) WHERE first.id IS NULL RETURN length(p)"),
        Value::Int(10_000)
    );
    assert_eq!(
        db.value(&format!(
            "MATCH (m:M {{id: 7}}) WHERE false {} RETURN m.id",
            repeated(&|i| format!("OR m.id = {i} "))
        )),
        Value::Int(7)
    );
    let ids = Map::from_iter([("ids", (0..100_000).collect::<Value>())]);
    let rows = db.run("MATCH (n) WHERE n.id IN $ids RETURN count(*)", ids).unwrap();
    assert_eq!(rows.collect::<Vec<_>>(), [Ok(vec![Value::Int(20_000)])]);
}

#[test]
fn the_deepest_statements_fit_the_stack_or_are_refused() {
    with_server_stack(|| {
        let mut db = memory();
        db.rows("CREATE (n {x: 1})-[:R]->(n)");
        db.rows("CREATE VIEW v AS RETURN 1");
        let shapes = [
            ("MATCH (n) RETURN ", "[", "n.x", "]", " AS x"),
            ("MATCH (n) RETURN ", "1 + ", "n.x", "", " AS x"),
            ("MATCH (n) RETURN ", "CASE ", "n.x", " WHEN 1 THEN 1 WHEN 2 THEN 2 END", " AS x"),
            ("MATCH (n) WHERE ", "EXISTS { MATCH (n) WHERE ", "true", " }", " RETURN n.x AS x"),
            ("MATCH (n) RETURN ", "COUNT { MATCH (n) WHERE 0 < ", "1", " }", " AS x"),
            ("MATCH (n) RETURN ", "[(n)-->() | ", "1", "]", " AS x"),
            ("", "CALL { ", "RETURN 1 AS x", " } RETURN x", ""),
            ("MATCH (n) ", "OPTIONAL MATCH (n)-[*]->() WITH DISTINCT n ", "", "", "RETURN n.x AS x"),
            ("MATCH (n)", "-->()", "", "", " RETURN count(*) AS x"),
        ];
        for (start, open, core, close, end) in shapes {
            let mut worked = 0;
            for depth in [20, 50, 80, 120, 240, 490, 5000] {
                let query = format!("{start}{}{core}{}{end}", open.repeat(depth), close.repeat(depth));
                let view = db
                    .try_rows(&format!("CREATE OR REPLACE VIEW v AS {query}"))
                    .and_then(|_| db.try_rows("CALL view.v()"));
                match (db.try_rows(&views_off(&query)), view) {
                    (direct, Ok(view)) => assert_eq!((direct, worked += 1).0, Ok(view), "{open} × {depth}"),
                    (_, Err(error)) => {
                        assert!(matches!(error.code(), Code::SyntaxError | Code::SemanticError), "{error}")
                    }
                }
            }
            assert!(worked >= 2, "{open}");
        }
    });
}

#[test]
fn a_panic_fails_its_transaction_and_leaves_the_views_right() {
    let mut db = memory();
    db.register_procedure(Procedure::new("test.panic", &[], &[], |_| panic!("on purpose"))).unwrap();
    db.rows("CREATE VIEW nodes AS MATCH (n) RETURN count(*) AS n");
    assert_eq!(db.try_rows("CREATE () WITH 1 AS one CALL test.panic()").unwrap_err().code(), Code::Internal);
    db.rows("CREATE ()");
    assert_eq!(db.value("CALL view.nodes()"), Value::Int(1));
}
