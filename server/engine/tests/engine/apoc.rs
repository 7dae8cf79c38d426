//! APOC's procedures against the limits, other writers and the import folder. The scripts `apoc_*.txt` have their results.

use std::time::Duration;

use retegraph_engine::{Code, Database, Map, Options, TransactionOptions, Value};
use retegraph_test_support::embedded::{Runs, begin, memory, with_server_stack};

#[test]
fn a_runaway_call_stops_at_the_timeout() {
    let mut options = Options::default();
    options.query_timeout = Some(Duration::from_millis(50));
    let mut db = Database::in_memory(options);
    db.rows("UNWIND range(1, 9) AS id CREATE (n:D {v: 0}) WITH collect(n) AS ns UNWIND ns AS a UNWIND ns AS b CREATE (a)-[:E]->(b)");
    for statement in [
        "CALL apoc.periodic.commit('MATCH (n:D) WITH n LIMIT 1 SET n.v = n.v + 1 RETURN count(*)')",
        "CALL apoc.periodic.iterate('UNWIND range(1, 1000000000000) AS i RETURN i', 'RETURN i', {batchSize: 1})",
        "CALL apoc.periodic.iterate('UNWIND range(1, 1000000000000) AS i RETURN i', 'FINISH', {batchSize: 1e15})",
        "CALL apoc.cypher.runTimeboxed('MATCH (:D)-[*]->() RETURN count(*)', {}, 600000)",
        "CALL apoc.path.expandConfig(0, {minLevel: 1000})",
        "CALL apoc.path.expandConfig(0, {labelFilter: '>None', uniqueness: 'NONE', bfs: false})",
        "CALL apoc.create.uuids(1000000000000)",
        "RETURN apoc.text.replace(apoc.text.repeat('a', 1000000), 'a*b', '')",
    ] {
        assert_eq!(db.try_rows(statement).unwrap_err().code(), Code::TimedOut, "{statement}");
        assert_eq!(begin(&db).try_rows(statement).unwrap_err().code(), Code::TimedOut, "{statement}");
    }
}

#[test]
fn a_timebox_keeps_the_rows_that_came_in_time() {
    let query = "RETURN 1 AS n UNION ALL UNWIND range(1, 1000000000000) AS i WITH i WHERE i < 0 RETURN i AS n";
    let rows =
        memory().rows(&format!("CALL apoc.cypher.runTimeboxed('{query}', {{}}, 200) YIELD value RETURN value.n"));
    assert_eq!(rows, [[Value::Int(1)]]);
}

#[test]
fn endless_nesting_is_refused_within_the_stack() {
    with_server_stack(|| {
        let call = "CALL apoc.cypher.run($q, {q: $q}) YIELD value RETURN value AS x";
        for (open, close, depth) in
            [("", "", 0), ("CALL { ", " } RETURN x", 240), ("RETURN COLLECT { ", " } AS x", 115)]
        {
            let query = format!("{}{call}{}", open.repeat(depth), close.repeat(depth));
            let rows = memory().run(&query, Map::from_iter([("q", query.as_str())]));
            let error = rows.and_then(|rows| rows.collect::<Result<Vec<_>, _>>()).unwrap_err();
            assert!(error.message().contains("may nest only 8 deep"), "{error}");
        }
    });
}

#[test]
fn a_read_only_transaction_cannot_write_through_a_procedure() {
    let mut db = memory();
    for statement in [
        "CALL apoc.cypher.run('CREATE ()')",
        "CALL apoc.cypher.run('CALL apoc.cypher.doIt(\"CREATE ()\")')",
        "CALL apoc.cypher.doIt('CREATE ()')",
        "CALL apoc.cypher.runManyReadOnly('RETURN 1; CREATE ()')",
        "CALL apoc.cypher.runTimeboxed('CREATE ()', {}, 1000)",
        "CALL apoc.cypher.runSchema('CREATE INDEX FOR (a:A) ON (a.x)')",
        "CALL apoc.when(true, 'CALL apoc.create.node([], {})')",
        "CALL apoc.case([], 'CREATE ()')",
        "CALL apoc.periodic.iterate('RETURN 1 AS one', 'CREATE ()')",
        "RETURN apoc.cypher.runFirstColumnSingle('CREATE (n) RETURN n', {})",
    ] {
        let mut options = TransactionOptions::default();
        options.read_only = true;
        assert_eq!(db.begin(options).try_rows(statement).unwrap_err().code(), Code::AccessMode, "{statement}");
    }
    assert_eq!(db.value("MATCH (n) RETURN count(n)"), Value::Int(0));
}

#[test]
fn periodic_batches_lose_no_update_of_other_writers() {
    let mut db = memory();
    db.rows("UNWIND range(1, 4) AS id CREATE (:Counter {n: 0})");
    db.rows("CREATE VIEW total AS MATCH (c:Counter) RETURN sum(c.n) AS n");
    let iterate = "CALL apoc.periodic.iterate('MATCH (c:Counter) UNWIND range(1, 50) AS i RETURN c', 'SET c.n = c.n + 1', {batchSize: 2})";
    std::thread::scope(|scope| {
        for (statement, times) in [(iterate, 2), (iterate, 2), ("MATCH (c:Counter) SET c.n = c.n + 1", 50)] {
            let mut db = db.clone();
            scope.spawn(move || (0..times).for_each(|_| _ = db.rows(statement)));
        }
    });
    assert_eq!(db.value("CALL view.total()"), Value::Int(1000));
}

#[test]
fn json_is_loaded_from_the_import_folder_alone() {
    let folder = tempfile::tempdir().unwrap();
    let import = folder.path().join("import");
    std::fs::create_dir(&import).unwrap();
    std::fs::write(folder.path().join("outside.json"), "{}").unwrap();
    for (name, text) in [("lines.json", "{\"a\": [1, 2]}\r\n[{\"a\": 3}, {\"a\": 4}]\n"), ("cut.json", "{\n\"a\":")] {
        std::fs::write(import.join(name), text).unwrap();
    }
    let mut options = Options::default();
    options.import_dir = Some(import);
    let mut db = Database::in_memory(options);
    let mut load = |call: &str| match db.try_rows(&format!("CALL apoc.load.{call} YIELD value RETURN collect(value)")) {
        Ok(rows) => rows[0][0].to_string(),
        Err(error) => error.to_string(),
    };
    assert_eq!(load("json('file:///lines.json')"), "[{a: [1, 2]}, {a: 3}, {a: 4}]");
    assert_eq!(load("json('lines.json', '$.a')"), "[{result: [1, 2]}]");
    assert_eq!(load("jsonArray('lines.json', '$.a')"), "[1, 2]");
    assert_eq!(load("json('cut.json')"), "Invalid JSON: EOF while parsing a value at line 2 column 4");
    assert_eq!(load("json('cut.json', '', {failOnError: false})"), "[]");
    assert_eq!(load("json('../outside.json')"), "Cannot load from ../outside.json: it leads out of the import folder");
    assert!(load("json('data:,{}')").starts_with("Only the import folder can be read"));
    assert_eq!(
        memory().try_rows("CALL apoc.load.json('lines.json')").unwrap_err().code(),
        Code::ExternalResourceFailed
    );
}

#[test]
fn no_validation_is_planned_away() {
    let mut db = memory();
    db.rows("CREATE (:N {ok: true})-[:R]->(:N {ok: false})");
    let (call, test) =
        ("CALL apoc.util.validate(NOT n.ok, 'no', [])", "apoc.util.validatePredicate(NOT n.ok, 'no', [])");
    for statement in [
        format!("MATCH (n:N) {call} RETURN count(*)"),
        format!("MATCH (n:N) CALL (n) {{ {call} }} RETURN count(*)"),
        format!("MATCH (n:N) CALL (*) {{ CALL (*) {{ {call} }} }} SET n.seen = true"),
        format!("MATCH (n:N) CALL (n) {{ FINISH UNION {call} }} FINISH"),
        format!("MATCH (n:N) CALL (n) {{ WITH n WHERE {test} FINISH }} RETURN count(*)"),
        format!("MATCH (m:N) OPTIONAL CALL (m) {{ MATCH (m)-->(n) {call} RETURN n }} RETURN count(m)"),
        format!("MATCH (n:N) WITH n, {test} AS unused RETURN count(*)"),
        format!("MATCH (n:N) WHERE {test} RETURN count(*)"),
        format!("MATCH (n:N) WITH n WHERE {test} DETACH DELETE n"),
    ] {
        assert_eq!(
            db.try_rows(&statement).map_err(|error| error.code()),
            Err(Code::ProcedureCallFailed),
            "{statement}"
        );
    }
}
