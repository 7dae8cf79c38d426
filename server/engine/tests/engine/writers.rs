//! Which writers overlap, and who gives way when they meet. A short lock timeout turns each wait into an error.

use std::time::Duration;

use retegraph_engine::frontend::Status;
use retegraph_engine::{Code, Database, Options, Result, Transaction, TransactionOptions, Value, Writers};
use retegraph_test_support::embedded::{Runs, begin, sorted, views_off};
use retegraph_test_support::waiting::eventually;

/// Only for a wait that must time out. A writer that a busy machine has slowed keeps the lock longer than this.
const IMPATIENT: Duration = Duration::from_millis(5);
const PATIENT: Duration = Duration::from_secs(120);

fn database(writers: Writers, lock_timeout: Duration) -> Database {
    let mut options = Options::default();
    (options.writers, options.lock_timeout, options.idle_writer_timeout) = (writers, lock_timeout, PATIENT);
    let mut db = Database::in_memory(options);
    for statement in [
        "UNWIND range(1, 100) AS i CREATE (:A {t: 1, id: i, v: 0}), (:B {id: i, v: 0, g: i % 10})",
        "CREATE (:Hub {id: 0})",
        "CREATE INDEX FOR (a:A) ON (a.t, a.id)",
        "CREATE INDEX FOR (b:B) ON (b.id)",
        "CREATE CONSTRAINT FOR (u:U) REQUIRE u.key IS UNIQUE",
        "CREATE FULLTEXT INDEX words FOR (b:B) ON EACH [b.text]",
        "CREATE VIEW bs AS MATCH (b:B) RETURN b.id AS id, b.v AS v",
        "CREATE INDEX FOR VIEW bs ON (id)",
        "CREATE VIEW sums AS MATCH (b:B) RETURN b.g AS g, sum(b.v) AS total",
        "CREATE VIEW pairs AS MATCH (l:Left), (r:Right) WHERE l.k = r.k RETURN l.k AS k",
    ] {
        db.rows(statement);
    }
    db
}

fn retried(db: &Database) -> Transaction {
    let mut options = TransactionOptions::default();
    options.is_retried = true;
    db.begin(options)
}

fn code<T>(outcome: Result<T>) -> Option<Code> {
    outcome.err().map(|error| error.code())
}

fn wait_until_somebody_waits(db: &Database, before: u64) {
    eventually(|| (Status::of(db).contention().waits > before).then_some(()));
}

/// A statement, another's commit, and whether that changes what the statement relies on.
const CASES: &[(&str, &str, bool)] = &[
    ("MATCH (b:B {id: 5}) RETURN b.v", "CREATE (:B {id: 5000})", false),
    ("MATCH (b:B {id: 5}) RETURN b.v", "MATCH (b:B {id: 5}) SET b.v = 1", true),
    ("MATCH (b:B {id: 500}) RETURN b.v", "CREATE (:B {id: 500})", true),
    ("MATCH (a:A {t: 1, id: 5}) RETURN a.v", "CREATE (:A {t: 1, id: 5000})", false),
    ("MATCH (a:A {t: 1, id: 5}) RETURN a.v", "CREATE (:A {t: 1.0, id: 5})", true),
    ("MATCH (a:A {t: 2, id: 5}) RETURN a.v", "MATCH (a:A {t: 1, id: 5}) SET a.t = 2", true),
    ("MATCH (b:B) WHERE 5 <= b.id <= 6 RETURN b.v", "CREATE (:B {id: 6000})", false),
    ("MATCH (b:B) WHERE 5 <= b.id <= 6 RETURN b.v", "CREATE (:B {id: 5.5})", true),
    ("MATCH (b:B) WHERE b.id > 99 RETURN b.v", "CREATE (:B {id: 'text'})", false),
    ("MATCH (b:B) WHERE b.id > 99 RETURN b.v", "MATCH (b:B {id: 100}) REMOVE b:B", true),
    ("MATCH (b:B) WHERE b.id STARTS WITH 'a' RETURN b.v", "CREATE (:B {id: 'c'})", false),
    ("MATCH (b:B) WHERE b.id STARTS WITH 'a' RETURN b.v", "CREATE (:B {id: 'az'})", true),
    ("FROM bs WHERE id = 5 RETURN v", "MATCH (b:B {id: 90}) SET b.v = 1", false),
    ("FROM bs WHERE id = 5 RETURN v", "MATCH (b:B {id: 5}) SET b.v = 1", true),
    ("FROM bs WHERE id IN [5, 500] RETURN v", "CREATE (:B {id: 501})", false),
    ("FROM bs WHERE id IN [5, 500] RETURN v", "CREATE (:B {id: 500})", true),
    ("FROM sums WHERE g < 2 RETURN total", "MATCH (b:B {id: 2}) SET b.v = 1", false),
    ("FROM sums WHERE g < 2 RETURN total", "MATCH (b:B {id: 11}) SET b.v = 1", true),
    (
        "CALL db.index.fulltext.queryNodes('words', 'a') YIELD node RETURN node",
        "MATCH (b:B {id: 5}) SET b.v = 1",
        false,
    ),
    (
        "CALL db.index.fulltext.queryNodes('words', 'a') YIELD node RETURN node",
        "MATCH (b:B {id: 5}) SET b.text = 'a'",
        true,
    ),
    ("CALL db.index.fulltext.queryNodes('words', 'a') YIELD node RETURN node", "CREATE (:B {text: 'a'})", true),
    ("FROM sums RETURN count(*)", "CREATE (:B {g: 10})", true),
    ("CALL views.changes('sums') YIELD row RETURN row", "MATCH (b:B {id: 11}) SET b.v = 1", true),
    ("MATCH (h:Hub), (b:B {id: 1}) RETURN EXISTS { (h)-[:R]->(b) }", "MATCH (h:Hub) CREATE (h)-[:R]->()", false),
    (
        "MATCH (h:Hub), (b:B {id: 1}) RETURN EXISTS { (h)-[:R]->(b) }",
        "MATCH (h:Hub), (b:B {id: 1}) CREATE (h)-[:R]->(b)",
        true,
    ),
];

const WRITES: &[(&str, &str, bool)] = &[
    ("MATCH (b:B {id: 5}) SET b.v = 1", "MATCH (b:B {id: 5}) SET b.other = 2", false),
    ("MATCH (b:B {id: 5}) SET b.v = 0", "MATCH (b:B {id: 5}) SET b.v = 2", true),
    ("MATCH (b:B {id: 5}) SET b.v = 1 SET b.v = 0", "MATCH (b:B {id: 5}) SET b.v = 2", true),
    ("MATCH (b:B {id: 5}) SET b = {id: 5}", "MATCH (b:B {id: 5}) SET b.other = 2", true),
    ("MATCH (b:B {id: 5}) REMOVE b.unheard", "MATCH (b:B {id: 5}) SET b.unheard = 2", true),
    ("MATCH (b:B {id: 5}) REMOVE b:Hub", "MATCH (b:B {id: 5}) SET b:Hub", true),
    ("MATCH (b:B {id: 5}) DETACH DELETE b", "MATCH (b:B {id: 5}) CREATE (b)-[:R]->()", true),
    ("MATCH (b:B {id: 5}) CREATE (b)-[:R]->()", "MATCH (b:B {id: 5}) DETACH DELETE b", true),
    ("MATCH (h:Hub) CREATE (h)-[:New]->(:New {new: 1})", "MATCH (h:Hub) CREATE (h)-[:New]->(:New {new: 2})", false),
    ("MATCH (h:Hub), (b:B {id: 1}) MERGE (h)-[:R]->(b)", "MATCH (h:Hub), (b:B {id: 2}) MERGE (h)-[:R]->(b)", false),
    ("MERGE (:M {id: 1})", "MERGE (:M {id: 2})", false),
    ("MERGE (:M {id: 1})", "MERGE (:M {id: 1})", true),
    ("CALL apoc.cypher.run('MATCH (b:B {id: 5}) RETURN b.v')", "CREATE (:B {id: 5000})", false),
    ("CALL apoc.cypher.run('MATCH (b:B {id: 5}) RETURN b.v')", "MATCH (b:B {id: 5}) SET b.v = 1", true),
    ("CALL apoc.cypher.run('CALL db.labels()')", "CREATE (:New)", true),
    ("CALL apoc.periodic.iterate('MATCH (b:B {id: 500}) RETURN b', 'SET b.v = 1')", "CREATE (:B {id: 501})", false),
    ("CALL apoc.periodic.iterate('MATCH (b:B {id: 500}) RETURN b', 'SET b.v = 1')", "CREATE (:B {id: 500})", true),
    (
        "MATCH (h:Hub) CALL apoc.path.subgraphNodes(h, {relationshipFilter: 'R>'}) YIELD node RETURN 1",
        "MATCH (h:Hub) CREATE (h)-[:S]->()",
        false,
    ),
    (
        "MATCH (h:Hub) CALL apoc.path.subgraphNodes(h, {relationshipFilter: 'R>'}) YIELD node RETURN 1",
        "MATCH (h:Hub) CREATE (h)-[:R]->()",
        true,
    ),
    (
        "MATCH (h:Hub), (b:B {id: 1}) CALL apoc.refactor.mergeNodes([h, b]) YIELD node RETURN 1",
        "MATCH (b:B {id: 2}) CREATE (b)-[:R]->()",
        false,
    ),
    (
        "MATCH (h:Hub), (b:B {id: 1}) CALL apoc.refactor.mergeNodes([h, b]) YIELD node RETURN 1",
        "MATCH (b:B {id: 1}) CREATE (b)-[:R]->()",
        true,
    ),
    ("CALL apoc.merge.node(['M'], {id: 1}) YIELD node RETURN 1", "CREATE (:M {id: 2})", false),
    ("CALL apoc.merge.node(['M'], {id: 1}) YIELD node RETURN 1", "CREATE (:M {id: 1})", true),
    ("CALL apoc.merge.node(['B'], {id: 500}) YIELD node RETURN 1", "CREATE (:B {id: 500})", true),
    ("CREATE (:U {key: 1})", "CREATE (:U {key: 2})", false),
    ("CREATE (:U {key: 1})", "CREATE (:U {key: 1})", true),
    // Neither makes a row alone.
    (
        "MATCH (a:A {t: 1, id: 5}) SET a.t = 2 WITH 1 AS one MATCH (a:A {t: 2, id: 0}) RETURN a.v",
        "MATCH (a:A {t: 1, id: 5}) SET a.id = 0",
        true,
    ),
    ("MATCH (h:Hub) SET h:B WITH 1 AS one MATCH (b:B {id: 500}) RETURN b.v", "MATCH (h:Hub) SET h.id = 500", true),
    ("CREATE (:Left {k: 1}) WITH 1 AS one CALL view.pairs() YIELD k RETURN k", "CREATE (:Right {k: 1})", true),
];

fn contents(db: &mut Database) -> Vec<Vec<Vec<Value>>> {
    let nodes = views_off("MATCH (n) RETURN size(labels(n)), properties(n), COUNT { (n)--() }");
    [&nodes, "FROM bs RETURN *", "FROM sums RETURN *", "FROM pairs RETURN *"].map(|query| sorted(db.rows(query))).into()
}

#[test]
fn a_read_before_the_first_write_conflicts_only_by_what_it_read() {
    for (read, other, conflicts) in CASES {
        let mut db = database(Writers::Safe, PATIENT);
        let mut transaction = begin(&db);
        transaction.rows(read);
        db.rows(other);
        let outcome = code(transaction.try_rows("CREATE (:Z)"));
        assert_eq!(outcome, conflicts.then_some(Code::Outdated), "{read} against {other}");
    }
}

#[test]
fn a_commit_waits_only_for_a_writer_that_relies_on_what_it_changes() {
    for (statement, other, conflicts) in CASES.iter().chain(WRITES) {
        for order in [[statement, "CREATE (:Z)"], ["CREATE (:Z)", statement]] {
            let lock_timeout = if *conflicts { IMPATIENT } else { PATIENT };
            let [mut db, mut serial] = [(); 2].map(|()| database(Writers::Safe, lock_timeout));
            let mut transaction = begin(&db);
            order.iter().for_each(|statement| _ = transaction.rows(statement));
            assert_eq!(code(db.try_rows(other)), conflicts.then_some(Code::LockTimeout), "{order:?} against {other}");
            transaction.commit().unwrap();
            (!conflicts).then_some(other).into_iter().chain(&order).for_each(|statement| _ = serial.rows(statement));
            assert_eq!(contents(&mut db), contents(&mut serial), "{order:?} against {other}");
        }
    }
}

#[test]
fn transactions_that_nobody_retries_take_turns_unless_all_may_overlap() {
    for (writers, outcome) in [(Writers::Safe, Some(Code::LockTimeout)), (Writers::All, None)] {
        let db = database(writers, outcome.map_or(PATIENT, |_| IMPATIENT));
        let [mut first, mut second, mut third] = [begin(&db), begin(&db), retried(&db)];
        first.rows("CREATE (:X)");
        third.rows("CREATE (:X)");
        assert_eq!(code(second.try_rows("CREATE (:X)")), outcome);
    }
}

#[test]
fn open_writers_get_ids_of_their_own_and_see_each_commit_in_their_views() {
    let mut db = database(Writers::Safe, PATIENT);
    db.rows("MATCH (a:A) WHERE a.id % 2 = 0 DELETE a");
    let mut transactions: Vec<Transaction> = (0..10).map(|_| retried(&db)).collect();
    let mut ids = Vec::new();
    for round in 1..=8 {
        for (g, transaction) in transactions.iter_mut().enumerate() {
            ids.push(
                transaction.value(&format!("CREATE (b:B:Fresh {{g: {g}, v: 1, fresh: {round}}}) RETURN elementId(b)")),
            );
            assert_eq!(transaction.value(&format!("FROM sums WHERE g = {g} RETURN total")), Value::Int(round));
        }
        db.rows("CREATE (:B {g: 10, v: 1})");
    }
    transactions.into_iter().rev().for_each(|transaction| _ = transaction.commit().unwrap());
    assert_eq!(sorted(db.rows("MATCH (b:Fresh) RETURN elementId(b)").concat()), sorted(ids));
    assert_eq!(db.rows("FROM sums RETURN DISTINCT total"), [[Value::Int(8)]]);
}

#[test]
fn a_retried_transaction_fails_if_its_own_writes_and_anothers_change_the_rows_that_it_read() {
    for (k, outcome) in [(1, Some(Code::Outdated)), (2, None)] {
        let mut db = database(Writers::Safe, PATIENT);
        let mut transaction = retried(&db);
        transaction.rows("CREATE (:Left {k: 1})");
        assert_eq!(transaction.rows("FROM pairs RETURN k").len(), 0);
        db.rows(&format!("CREATE (:Right {{k: {k}}})"));
        assert_eq!(code(transaction.commit()), outcome);
    }
}

#[test]
fn in_a_deadlock_the_transaction_that_will_be_retried_gives_way() {
    for retried_waits_first in [true, false] {
        let mut db = database(Writers::Safe, PATIENT);
        let add = |transaction: &mut Transaction, id| {
            transaction.try_rows(&format!("MATCH (b:B {{id: {id}}}) SET b.v = b.v + 1"))
        };
        let mut pair = [retried(&db), begin(&db)];
        pair.rotate_left(usize::from(!retried_waits_first));
        let [mut first, mut second] = pair;
        add(&mut first, 1).and_then(|_| add(&mut second, 2)).unwrap();
        let waits = Status::of(&db).contention().waits;
        let mut outcomes = std::thread::scope(|scope| {
            let first = scope.spawn(move || code(add(&mut first, 2).and_then(|_| first.commit())));
            wait_until_somebody_waits(&db, waits);
            let second = code(add(&mut second, 1).and_then(|_| second.commit()));
            [first.join().unwrap(), second]
        });
        outcomes.rotate_left(usize::from(!retried_waits_first));
        assert_eq!(outcomes, [Some(Code::Deadlock), None]);
        assert_eq!(db.rows("FROM bs WHERE id <= 2 RETURN v"), [[Value::Int(1)], [Value::Int(1)]]);
        assert_eq!(Status::of(&db).deadlocks(), 1);
    }
}

#[test]
fn writers_of_one_key_wait_for_each_other_and_see_no_error() {
    const ADD: &str = "MERGE (c:Counter {id: 1}) SET c.n = coalesce(c.n, 0) + 1";
    let mut db = database(Writers::Safe, PATIENT);
    std::thread::scope(|scope| {
        for kind in 0..6 {
            let mut db = db.clone();
            scope.spawn(move || {
                for _ in 0..100 {
                    if kind % 3 == 0 {
                        db.rows(ADD);
                        continue;
                    }
                    let mut transaction = if kind % 3 == 1 { retried(&db) } else { begin(&db) };
                    transaction.rows("CREATE (:Visit)");
                    transaction.rows(ADD);
                    transaction.commit().unwrap();
                }
            });
        }
    });
    assert_eq!(db.value("MATCH (c:Counter) RETURN c.n"), Value::Int(600));
}

/// The others write until it is through, so it hangs if it starves.
#[test]
fn long_transactions_get_through_a_stream_of_short_ones() {
    const SLOW: &str = "MATCH (b:B) WITH sum(b.v) AS total UNWIND range(1, 200000) AS i WITH total, max(i) AS i";
    let mut db = database(Writers::All, PATIENT);
    std::thread::scope(|scope| {
        for id in 1..=2 {
            let mut db = db.clone();
            scope.spawn(move || {
                while db.value("MATCH (d:Done) RETURN count(d)") != Value::Int(2) {
                    db.rows(&format!("MATCH (b:B {{id: {id}}}) SET b.v = b.v + 1"));
                }
            });
        }
        eventually(|| (db.value("FROM bs WHERE id = 1 RETURN v") != Value::Int(0)).then_some(()));
        db.rows(&format!("{SLOW} CREATE (:Done {{total: total}})"));
        loop {
            let mut transaction = begin(&db);
            transaction.rows(&format!("{SLOW} RETURN total"));
            match transaction.try_rows("CREATE (:Done)").and_then(|_| transaction.commit()) {
                Ok(_) => break,
                Err(error) => assert!(error.is_retryable(), "{error}"),
            }
        }
    });
}

#[test]
fn others_commit_between_batches_and_a_row_whose_node_they_deleted_is_skipped() {
    let mut db = database(Writers::Safe, PATIENT);
    let mut holder = begin(&db);
    holder.rows("MATCH (b:B {id: 3}) SET b.v = 10");
    let waits = Status::of(&db).contention().waits;
    std::thread::scope(|scope| {
        let mut loader = db.clone();
        let batches =
            "MATCH (b:B) WHERE b.id <= 5 WITH b ORDER BY b.id CALL (b) { SET b.v = b.v + 1 } IN TRANSACTIONS OF 1 ROW";
        scope.spawn(move || loader.rows(batches));
        wait_until_somebody_waits(&db, waits);
        db.rows("MATCH (b:B {id: 4}) DELETE b");
        db.rows("CREATE (:B {id: 0, v: 0})");
        holder.commit().unwrap();
    });
    let values = db.rows("FROM bs WHERE id <= 5 RETURN v ORDER BY id").concat();
    assert_eq!(values, [0, 1, 1, 11, 1].map(Value::Int));
}

#[test]
fn a_schema_command_waits_for_the_open_writers() {
    let mut db = database(Writers::Safe, IMPATIENT);
    let mut transaction = retried(&db);
    transaction.rows("CREATE (:K {key: 1}), (:K {key: 1})");
    let constraint = "CREATE CONSTRAINT FOR (k:K) REQUIRE k.key IS UNIQUE";
    assert_eq!(code(db.try_rows(constraint)), Some(Code::LockTimeout));
    transaction.commit().unwrap();
    assert_eq!(code(db.try_rows(constraint)), Some(Code::ConstraintCreationFailed));
}
