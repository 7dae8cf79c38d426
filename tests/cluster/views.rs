//! Cluster views while all workers are up.

use std::process::Stdio;
use std::time::Duration;

use retegraph::{Code, Database, Options, Value};

use crate::BINARY;
use crate::support::{CLUSTER, compare, patient_options, rows, states, try_rows};

#[test]
fn state_is_spread_over_the_workers_and_kept_off_the_server() {
    let workers = [(); 3].map(|()| BINARY.worker());
    let db = Database::in_memory(patient_options(&workers));
    rows(
        &db,
        "UNWIND range(1, 3000) AS id CREATE (:A {id: id, tags: range(id, id + 20)}), (:B {id: id, tags: range(id, id + 20)})",
    );
    // Long lists as keys must find the same worker from every process.
    let query = "MATCH (a:A), (b:B) WHERE a.tags = b.tags RETURN count(*) AS pairs, sum(a.id - b.id) AS gap";
    rows(&db, &format!("CREATE VIEW pairs {CLUSTER} AS {query}"));
    rows(&db, "MATCH (b:B) WHERE b.id % 2 = 0 DELETE b");
    assert_eq!(rows(&db, "CALL view.pairs()"), [[Value::Int(1500), Value::Int(0)]]);

    let shown = rows(&db, "SHOW VIEWS YIELD engine, state, memory, workerMemory").concat();
    let [engine, state, Value::Int(on_server), Value::Map(by_worker)] = &shown[..] else { panic!("{shown:?}") };
    assert_eq!([engine.as_str(), state.as_str()], [Some("cluster"), Some("ready")]);
    let bytes = workers.each_ref().map(|worker| by_worker.get(&worker.address).unwrap().as_int().unwrap());
    assert!(bytes.iter().all(|own| *own > 100 * on_server && 2 * own < bytes.iter().sum()), "{shown:?}");
}

#[test]
fn a_pattern_is_joined_outwards_from_its_constant() {
    let workers = [BINARY.worker()];
    let db = Database::in_memory(patient_options(&workers));
    rows(
        &db,
        "CREATE (hub) WITH hub UNWIND range(1, 300) AS id CREATE (:A)-[:R]->(hub)-[:S]->(:B)-[:T]->(:C {id: id})",
    );
    let query = "MATCH (a:A)-[:R]->()-[:S]->(b)-[:T]->(:C {id: 7}) RETURN a, b";
    rows(&db, &format!("CREATE VIEW near {CLUSTER} AS {query}"));
    compare(&db, "near", query).unwrap();
    let bytes =
        &rows(&db, &format!("SHOW VIEWS YIELD workerMemory RETURN workerMemory.`{}`", workers[0].address))[0][0];
    assert!(*bytes < Value::Int(300 * 300 * 8), "it keeps every pair of an A and a B: {bytes}");
}

#[test]
fn elements_are_read_through_paths_groups_and_other_views() {
    let workers = [(); 2].map(|()| BINARY.worker());
    let db = Database::in_memory(patient_options(&workers));
    rows(&db, "CREATE VIEW links AS MATCH ()-[r]->() RETURN r");
    let queries = [
        "MATCH p = (:A)-[*1..3]->(b) RETURN [n IN nodes(p) | n.name] AS names, labels(b) AS labels",
        "FROM links RETURN startNode(r).name AS start, type(r) AS type, properties(r) AS properties",
        "MATCH (a)-->() WITH a, count(*) AS n RETURN a.name AS name, a:A AS is, n",
        "MATCH (a:A)-[*]-(b) RETURN DISTINCT a.name AS a, b.name AS b",
        "MATCH (a:A), (b) WHERE a.n = b.n + 1 RETURN a.name AS a, b.name AS b",
    ];
    queries.iter().zip(0..).for_each(|(query, n)| _ = rows(&db, &format!("CREATE VIEW v{n} {CLUSTER} AS {query}")));
    for write in [
        "CREATE (:A {name: 'a', n: 2})-[:R {w: 1}]->({name: 'b', n: 1})-[:S]->(:B {name: 'c'})",
        "MATCH (b {name: 'b'}) SET b.name = 'z', b:A",
        "MATCH (a {name: 'a'}), (c:B) CREATE (a)-[:R]->(c)",
        "MATCH (b {name: 'z'}) DETACH DELETE b",
    ] {
        rows(&db, write);
        queries.iter().zip(0..).for_each(|(query, n)| compare(&db, &format!("v{n}"), query).unwrap());
    }
}

#[test]
fn what_the_engine_cannot_run_is_refused_by_name() {
    let workers = [BINARY.worker()];
    let db = Database::in_memory(patient_options(&workers));
    for (query, construct) in [
        ("MATCH p = shortestPath((a:A)-[*]->(b:B)) RETURN p", "shortest paths"),
        ("MATCH (a:A) ((x)-->(y)-->(z))+ (b) RETURN b", "a quantified path of several relationships"),
        ("MATCH (a:A) RETURN [b IN [a] | EXISTS { (a)-->(b) }] AS loops", "a subquery over a comprehension"),
    ] {
        let error = try_rows(&db, &format!("CREATE VIEW v {CLUSTER} AS {query}")).unwrap_err();
        assert!(error.code() == Code::SemanticError && error.message().contains(construct), "{error}");
    }
    let alone = Database::in_memory(Options::default());
    let error = try_rows(&alone, &format!("CREATE VIEW v {CLUSTER} AS RETURN 1 AS one")).unwrap_err();
    assert!(error.code() == Code::ArgumentError && error.message().contains("--workers"), "{error}");
}

#[test]
fn a_runaway_view_fails_its_statement_and_nothing_else() {
    const TRAILS: &str = "MATCH p = (:Stop)-[:NEXT*]->() RETURN count(p) AS trails";
    for (memory, timeout, code) in [("96MiB", None, Code::OutOfMemory), ("8GiB", Some(2), Code::TimedOut)] {
        let workers =
            [(); 2].map(|()| BINARY.worker_with(&["--listen", "127.0.0.1:0", "--max-memory", memory], Stdio::null()));
        let mut options = patient_options(&workers);
        options.query_timeout = timeout.map(Duration::from_secs);
        let db = Database::in_memory(options);
        rows(&db, &format!("CREATE VIEW trails {CLUSTER} AS {TRAILS}"));
        rows(&db, "UNWIND range(1, 5) AS id CREATE (:Stop {id: id})");
        let error = try_rows(&db, "MATCH (a:Stop), (b:Stop) CREATE (a)-[:NEXT]->(b)").unwrap_err();
        assert!(error.code() == code && error.message().contains("the view trails"), "{error}");
        rows(&db, "MATCH (a:Stop), (b:Stop {id: a.id + 1}) CREATE (a)-[:NEXT]->(b)");
        assert_eq!((rows(&db, "CALL view.trails()"), states(&db)), (vec![vec![10.into()]], vec!["ready".into()]));
    }
}

#[test]
fn too_many_copies_of_a_row_are_an_error_and_no_wrong_count() {
    let workers = [(); 2].map(|()| BINARY.worker());
    let db = Database::in_memory(patient_options(&workers));
    let query = "MATCH (a:A), (b:A), (c:A), (d:A), (e:A), (f:A), (g:A) RETURN count(*) AS n";
    rows(&db, &format!("CREATE VIEW cube {CLUSTER} AS {query}"));
    assert_eq!(try_rows(&db, "UNWIND range(1, 1000) AS n CREATE (:A)").unwrap_err().code(), Code::OutOfMemory);
    rows(&db, "CREATE (:A), (:A)");
    assert_eq!(rows(&db, "CALL view.cube()"), [[Value::Int(128)]]);
}
