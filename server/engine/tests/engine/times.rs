//! `PROFILE` of a write says where its time went. Only what must hold on any machine is checked.

use std::time::{Duration, Instant};

use retegraph_engine::{Database, Map, WriteTimes};
use retegraph_test_support::embedded::{Runs, begin, memory};

fn with_views() -> Database {
    let mut db = memory();
    for statement in [
        "CREATE VIEW a AS MATCH (n:A) RETURN n",
        "CREATE VIEW b AS MATCH (n:B) RETURN n",
        "CREATE VIEW c AS MATCH (n:C) RETURN n",
        "CREATE VIEW later OPTIONS {refresh: 'deferred'} AS MATCH (n:A) RETURN n",
        "CREATE TRIGGER t ON VIEW a WHEN ADDED DO CREATE (:B)",
        "CREATE (:C)",
    ] {
        db.rows(statement);
    }
    db
}

fn times(session: &mut dyn Runs, statement: &str) -> Option<WriteTimes> {
    session.start(statement, Map::default()).unwrap().finish().unwrap().times
}

fn reached(times: &WriteTimes) -> Vec<&str> {
    assert!(times.by_view.is_sorted_by(|a, b| a.1 >= b.1));
    assert!(times.by_view.iter().map(|(_, time)| *time).sum::<Duration>() <= times.views);
    let mut names: Vec<&str> = times.by_view.iter().map(|(name, _)| name.as_str()).collect();
    names.sort_unstable();
    names
}

#[test]
fn the_parts_do_not_overlap_and_name_the_views_that_were_reached() {
    let mut db = with_views();
    for statement in ["PROFILE CREATE (:A)", "PROFILE UNWIND [1, 2] AS i CALL { CREATE (:A) } IN TRANSACTIONS OF 1 ROW"]
    {
        let started = Instant::now();
        let times = times(&mut db, statement).unwrap();
        assert!(times.parts().iter().map(|(_, time)| *time).sum::<Duration>() <= started.elapsed());
        assert!([times.statement, times.views, times.triggers, times.sync].iter().all(|time| !time.is_zero()));
        assert_eq!(reached(&times), ["a", "b"]);
    }
    assert_eq!([times(&mut db, "CREATE (:A)"), times(&mut db, "PROFILE MATCH (n) RETURN n")], [None, None]);
}

#[test]
fn a_statement_of_a_longer_transaction_has_only_its_own_times() {
    let mut transaction = begin(&with_views());
    transaction.rows("CREATE (:C)");
    let times = times(&mut transaction, "PROFILE CREATE (:A)").unwrap();
    assert_eq!((reached(&times), times.triggers, times.sync), (vec!["a"], Duration::ZERO, Duration::ZERO));
}

#[test]
fn the_time_behind_another_writer_is_waiting() {
    const IDLE: Duration = Duration::from_secs(1);
    let mut options = retegraph_engine::Options::default();
    options.idle_writer_timeout = IDLE;
    let mut db = Database::in_memory(options);
    let mut holder = begin(&db);
    holder.rows("MERGE (:A)");
    let times = times(&mut db, "PROFILE CREATE (:A)").unwrap();
    assert!(times.waiting > times.statement + times.views + times.sync, "{times}");
}
