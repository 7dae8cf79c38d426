//! `CALL {…} IN CONCURRENT TRANSACTIONS`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use retegraph_engine::internals::observe_commits;
use retegraph_engine::{Code, Database, Map, Options, Value};
use retegraph_test_support::embedded::{Runs, begin, memory, views_off};

fn count(db: &mut Database, pattern: &str) -> i64 {
    db.value(&views_off(&format!("MATCH {pattern} RETURN count(*)"))).as_int().unwrap()
}

/// The clock holds each batch that asks for it, until four are inside at once.
#[test]
fn so_many_batches_run_at_once() {
    static ARRIVED: AtomicUsize = AtomicUsize::new(0);
    static HAS_COMMITTED: AtomicBool = AtomicBool::new(false);
    let mut options = Options::default();
    options.clock = || {
        // The statement's own thread reads the clock before its batches too.
        if HAS_COMMITTED.load(Relaxed) || std::thread::current().name() == Some("batches") {
            ARRIVED.fetch_add(1, Relaxed);
            let has_met = (0..60_000).any(|_| {
                std::thread::sleep(Duration::from_millis(1));
                ARRIVED.load(Relaxed) >= 4
            });
            assert!(has_met, "no other batch has come");
        }
        SystemTime::now()
    };
    let mut db = Database::in_memory(options);
    observe_commits(&db, |_| HAS_COMMITTED.store(true, Relaxed));
    let call = "CALL () { CREATE ({at: datetime.realtime()}) } IN 4 CONCURRENT TRANSACTIONS OF 1 ROW";
    db.rows(&format!("UNWIND range(1, 8) AS i {call}"));
    assert!(ARRIVED.load(Relaxed) >= 4);
    assert_eq!(count(&mut db, "()"), 8);
}

#[test]
fn merges_make_one_node_and_no_update_is_lost() {
    for schema in
        ["RETURN 1", "CREATE INDEX FOR (k:Key) ON (k.id)", "CREATE CONSTRAINT FOR (k:Key) REQUIRE k.id IS UNIQUE"]
    {
        let mut db = memory();
        db.rows(schema);
        db.rows("CREATE VIEW total AS MATCH (k:Key) RETURN sum(k.uses) AS total");
        let body = "MERGE (k:Key {id: i * 7 % 50}) SET k.uses = coalesce(k.uses, 0) + 1 CREATE (k)<-[:USES]-(:Use)";
        let query = format!("UNWIND range(1, 3000) AS i CALL (i) {{ {body} }} IN 8 CONCURRENT TRANSACTIONS OF 13 ROWS");
        let counters = db.run(&query, Map::default()).unwrap().finish().unwrap().counters;
        assert_eq!((counters.nodes_created, counters.relationships_created), (3050, 3000));
        assert_eq!((counters.labels_added, counters.properties_set), (3050, 3050));
        assert_eq!((count(&mut db, "(:Key)"), count(&mut db, "(:Key {uses: 60})<--()")), (50, 3000));
        assert_eq!(db.value("CALL view.total()"), 3000.into());
    }
}

#[test]
fn each_batch_reads_views_as_of_its_commit() {
    let mut db = memory();
    db.rows("CREATE VIEW size AS MATCH (t:Ticket) RETURN count(t) AS size");
    let body = "FROM size CREATE (:Ticket {number: size})";
    db.rows(&format!("UNWIND range(1, 300) AS i CALL () {{ {body} }} IN 4 CONCURRENT TRANSACTIONS OF 2 ROWS"));
    assert_eq!(db.value("MATCH (t:Ticket) RETURN count(DISTINCT t.number)"), 300.into());
}

#[test]
fn rows_keep_their_order_and_later_clauses_see_all_batches() {
    let mut db = memory();
    let call = "CALL (i) { CREATE (n:N {i: i}) RETURN n } IN 3 CONCURRENT TRANSACTIONS OF 2 ROWS";
    let rows = db.rows(&format!("UNWIND range(1, 4001) AS i {call} RETURN n.i, COUNT {{ (:N) }}"));
    assert_eq!(rows, (1..=4001).map(|i| vec![i.into(), 4001.into()]).collect::<Vec<Vec<Value>>>());
}

#[test]
fn what_one_batch_deletes_keeps_no_other_from_its_rows() {
    let mut db = memory();
    db.rows("CREATE (hub) WITH hub UNWIND range(1, 2000) AS i CREATE (hub)-[:R]->()");
    let call = "CALL (a, b) { DETACH DELETE a, b } IN 4 CONCURRENT TRANSACTIONS OF 1 ROW";
    let rows = db.rows(&format!("MATCH (a)-[r]->(b) {call} RETURN type(r), count(*)"));
    assert_eq!(rows, [["R".into(), Value::from(2000)]]);
    assert_eq!(count(&mut db, "()"), 0);
}

#[test]
fn the_status_and_the_error_tell_what_is_committed() {
    let load =
        "UNWIND range(-500, 4499) AS i CALL (i) { CREATE ({i: i, x: 1 / i}) } IN 4 CONCURRENT TRANSACTIONS OF 2 ROWS";
    let tally = "REPORT STATUS AS s RETURN count(CASE WHEN s.committed THEN 1 END), count(s.errorMessage), \
                 count(CASE WHEN NOT s.started THEN 1 END)";
    let mut db = memory();
    assert_eq!(db.rows(&format!("{load} ON ERROR CONTINUE {tally}")), [[4998, 2, 0].map(Value::from)]);
    assert_eq!(count(&mut db, "()"), 4998);

    let mut db = memory();
    let rows = db.rows(&format!("{load} ON ERROR BREAK {tally}"));
    let committed = count(&mut db, "()");
    assert_eq!(rows, [[committed, 2, 4998 - committed].map(Value::from)]);
    assert!((500..4000).contains(&committed), "{committed}");

    let mut db = memory();
    let error = db.try_rows(load).unwrap_err();
    assert_eq!(error.code(), Code::ArithmeticError);
    assert!(error.message().ends_with(&format!("(Transactions committed: {})", count(&mut db, "()") / 2)), "{error}");
}

#[test]
fn the_concurrency_is_checked_and_capped() {
    let mut db = memory();
    let query =
        |n: &str| format!("UNWIND range(1, 100) AS i CALL () {{ CREATE () }} IN {n} CONCURRENT TRANSACTIONS OF 1 ROW");
    let run = |n: Value| db.run(&query("$n"), Map::from_iter([("n", n)])).map(drop).map_err(|error| error.code());
    for n in [1, -1, i64::MAX, i64::MIN] {
        assert_eq!(run(n.into()), Ok(()));
    }
    for n in [0.into(), 1.5.into(), "two".into(), Value::Null] {
        assert_eq!(run(n), Err(Code::ArgumentError));
    }
    for n in ["0", "-1", "i", "'two'"] {
        assert!(db.try_rows(&query(n)).is_err(), "{n}");
    }
    db.rows(&query(""));
    assert_eq!(count(&mut db, "()"), 500);
}

#[test]
fn a_timeout_stops_every_thread() {
    let mut options = Options::default();
    options.query_timeout = Some(Duration::from_millis(20));
    let body = "UNWIND range(1, 10000) AS a UNWIND range(1, 10000) AS b UNWIND range(1, 10000) AS c WITH sum(a * b % c) AS n CREATE ({n: n})";
    let query =
        format!("UNWIND range(1, 9) AS i CALL () {{ {body} }} IN 3 CONCURRENT TRANSACTIONS OF 1 ROW ON ERROR CONTINUE");
    assert_eq!(Database::in_memory(options).try_rows(&query).unwrap_err().code(), Code::TimedOut);
}

/// The load keeps the catalog as it is, since it reads a view. Its later batches must not queue behind the command.
#[test]
fn a_schema_command_that_waits_for_the_load_does_not_stop_it() {
    let mut db = memory();
    db.rows("CREATE VIEW one AS RETURN 1 AS one");
    let has_started = Arc::new(AtomicBool::new(false));
    let flag = has_started.clone();
    observe_commits(&db, move |_| flag.store(true, Relaxed));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !has_started.load(Relaxed) {
                std::thread::yield_now();
            }
            db.clone().rows("CREATE INDEX FOR (n:N) ON (n.x)");
        });
        let call = "CALL () { FROM one CREATE (:N {x: one}) } IN 2 CONCURRENT TRANSACTIONS OF 1 ROW";
        db.clone().rows(&format!("UNWIND range(1, 3000) AS i {call}"));
    });
    assert_eq!(begin(&db).value("MATCH (n:N {x: 1}) RETURN count(n)"), 3000.into());
}

#[test]
fn a_statement_that_writes_outside_its_batches_runs_them_in_turn() {
    let mut db = memory();
    let call = "CALL (hub) { CREATE (hub)-[:R]->() } IN 4 CONCURRENT TRANSACTIONS OF 3 ROWS";
    db.rows(&format!("CREATE (hub:Hub) WITH hub UNWIND range(1, 100) AS i {call}"));
    assert_eq!(count(&mut db, "(:Hub)-->()"), 100);
}
