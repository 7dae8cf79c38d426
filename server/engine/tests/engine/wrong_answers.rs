//! A view's rows depend on the graph alone, a plan on one catalog, and a transaction's reads on its snapshot.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use retegraph_engine::{Code, Database, Map, TransactionOptions, Value};
use retegraph_test_support::embedded::{Runs, begin, memory};

#[test]
fn a_cached_plan_does_not_outlive_its_view() {
    let replaced = ["CREATE OR REPLACE VIEW open AS MATCH (o:Order) RETURN o"];
    let remade =
        ["DROP VIEW open", "CREATE VIEW open AS MATCH (o:Order) RETURN o", "CREATE INDEX FOR VIEW open ON (o)"];
    for change in [&replaced[..], &remade] {
        let mut db = memory();
        db.rows("UNWIND range(1, 300) AS i CREATE (:Draft {no: i}), (:Order {no: i})");
        db.rows("CREATE INDEX FOR (d:Draft) ON (d.no)");
        db.rows("CREATE VIEW open AS MATCH (o:Draft) RETURN o");
        db.rows("CREATE INDEX FOR VIEW open ON (o)");
        let (lookup, mut earlier) = ("FROM open MATCH (o {no: 7}) RETURN labels(o)[0]", begin(&db));
        assert_eq!(db.value(lookup), "Draft".into());
        change.iter().for_each(|statement| _ = db.rows(statement));
        assert_eq!(db.value(lookup), "Order".into());
        assert_eq!(earlier.value(lookup), "Draft".into());
    }
}

fn roll_back_many_nodes(db: &mut Database, _: &str) {
    begin(db).rows("UNWIND range(1, 100) AS i CREATE (:P {n: 'z'})");
}

fn interrupt_the_update(db: &mut Database, _: &str) {
    let (flag, mut options) = (Arc::new(AtomicBool::new(false)), TransactionOptions::default());
    options.interrupt = Some(flag.clone());
    let mut transaction = db.begin(options);
    flag.store(true, Ordering::Relaxed);
    let error = transaction.try_rows("UNWIND range(1, 100) AS i CREATE (:P {n: 'x'}), (:Q {n: 'y'})").unwrap_err();
    assert_eq!(error.code(), Code::Terminated);
}

fn shift_the_statistics(db: &mut Database, query: &str) {
    db.rows("UNWIND range(1, 200) AS i CREATE (:Other)");
    db.rows(&format!("CREATE VIEW w AS {query}"));
}

#[test]
fn a_recomputed_subquery_leaves_no_row_behind() {
    let guarded = "CASE WHEN t.n = 't' THEN COLLECT { MATCH (p:P), (q:Q) RETURN p.n + q.n } END";
    let local = "[x IN [t.n] | COLLECT { MATCH (p:P), (q:Q) RETURN x + p.n + q.n }]";
    for list in [guarded, local] {
        for disturb in [roll_back_many_nodes, interrupt_the_update, shift_the_statistics] {
            let (mut db, query) = (memory(), format!("MATCH (t:Team) RETURN {list} AS l"));
            db.rows(
                "CREATE (:Team {n: 't'}), (:P {n: 'a'}), (:P {n: 'b'}), (:Q {n: '1'}), (:Q {n: '2'}), (:Q {n: '3'})",
            );
            db.rows(&format!("CREATE VIEW v AS {query}"));
            db.rows("CREATE (:P {n: 'c'}), (:P {n: 'd'})");
            disturb(&mut db, &query);
            db.rows(&format!("CREATE VIEW w IF NOT EXISTS AS {query}"));
            db.rows("CREATE VIEW above AS FROM v RETURN size(collect(l)) AS n");
            assert_eq!(db.rows("FROM v RETURN l"), db.rows("FROM w RETURN l"));
            db.rows("MATCH (t:Team) DELETE t");
            assert_eq!(db.rows("FROM v RETURN l UNION ALL FROM w RETURN l").len(), 0, "{query}");
            assert_eq!(db.value("FROM above RETURN n"), 0.into());
        }
    }
}

fn on_call() -> Database {
    let mut db = memory();
    db.rows("CREATE (:Doc {n: 'a', on: true}), (:Doc {n: 'b', on: true})");
    db.rows("CREATE VIEW oncall AS MATCH (d:Doc {on: true}) RETURN d.n AS n");
    db
}

#[test]
fn a_read_of_a_feed_is_validated() {
    for read in ["WHERE diff > 0 RETURN row.n", "RETURN row LIMIT 1", "RETURN sum(diff)"] {
        let db = on_call();
        let mut doctors = [begin(&db), begin(&db)];
        for doctor in &mut doctors {
            doctor.rows(&format!("CALL views.changes('oncall') YIELD diff, row {read}"));
        }
        let [mut first, mut second] = doctors;
        first.rows("MATCH (d:Doc {n: 'a'}) SET d.on = false");
        first.commit().unwrap();
        assert_eq!(second.try_rows("MATCH (d:Doc {n: 'b'}) SET d.on = false").unwrap_err().code(), Code::Outdated);
    }
}

#[test]
fn a_feed_is_read_as_of_the_snapshot() {
    let mut db = on_call();
    let mut reader = begin(&db);
    assert_eq!(reader.value("FROM oncall RETURN count(*)"), 2.into());
    db.rows("CREATE (:Doc {on: true})");
    assert_eq!(reader.value("CALL views.changes('oncall') YIELD diff RETURN sum(diff)"), 2.into());
    assert_eq!(reader.rows("CALL views.changes('oncall') YIELD diff WHERE diff > 0").len(), 2);
    // No change can reach this snapshot, so there is nothing to wait for.
    assert_eq!(reader.rows("CALL views.changes('oncall', 2, 3600000)"), [[2.into(), 0.into(), Value::Null]]);
}

#[test]
fn a_connected_node_is_checked_at_commit() {
    let mut db = memory();
    db.rows("CREATE VIEW comments AS MATCH (:Post)<-[r]-() RETURN count(r) AS n");
    db.rows("UNWIND [1, 2, 3] AS n CREATE (:Post {n: n})<-[:ON {n: n}]-(:Comment)");
    let mut transaction = begin(&db);
    transaction.rows("MATCH (p:Post {n: 1}) DELETE p");
    assert_eq!(transaction.value("FROM comments RETURN n"), 2.into());
    transaction.rows("MATCH ()-[r {n: 1}]->() DELETE r");
    transaction.commit().unwrap();
    db.rows("MATCH (p:Post {n: 2})<-[r]-() DELETE p WITH r FROM comments DELETE r");

    let mut transaction = begin(&db);
    transaction.rows("MATCH (p:Post) DELETE p");
    assert_eq!(transaction.commit().unwrap_err().code(), Code::ConstraintValidationFailed);
    assert_eq!(db.value("FROM comments RETURN n"), 1.into());
    assert_eq!(db.value("MATCH (n) RETURN count(n)"), 4.into());
}

#[test]
fn a_failure_after_a_committed_batch_says_so() {
    let db = memory();
    let batches = "UNWIND [1, 2, 0] AS i CALL (i) { CREATE (:N {n: 2 / i}) } IN TRANSACTIONS OF 1 ROW";
    let error = db.run(batches, Map::default()).err().unwrap();
    assert_eq!((error.code(), error.message()), (Code::ArithmeticError, "/ by zero (Transactions committed: 2)"));
}
