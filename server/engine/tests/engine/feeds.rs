//! Change feeds and view constraints among threads. `../scripts/view_feeds.txt` has the single-threaded stories.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use retegraph_engine::{Code, Database, Durability, Map, Options, Rows, TransactionOptions, Value};
use retegraph_test_support::embedded::{Runs, begin, memory, views_off};

const VIEW: &str = "CREATE VIEW numbers AS MATCH (n:N) RETURN n.n AS n";

fn subscribe(db: &Database) -> Rows {
    db.run("CALL views.subscribe('numbers') YIELD version, diff, row RETURN version, diff, row.n", Map::default())
        .unwrap()
}

fn numbers(rows: &mut Rows) -> [Option<i64>; 3] {
    let row = rows.next().unwrap().unwrap();
    [0, 1, 2].map(|column| row[column].as_int())
}

fn with_view(options: Options) -> Database {
    let mut db = Database::in_memory(options);
    db.rows(VIEW);
    db
}

#[test]
fn subscribers_get_every_commit_of_concurrent_writers_once_and_in_order() {
    for durability in [Durability::Full, Durability::Relaxed] {
        let (folder, mut options) = (tempfile::tempdir().unwrap(), Options::default());
        options.durability = durability;
        let mut db = Database::open(folder.path(), options).unwrap();
        db.rows(VIEW);
        db.rows("CREATE (:N {n: 0})");
        let subscriptions = [(); 3].map(|()| subscribe(&db));
        std::thread::scope(|scope| {
            for mut db in vec![db.clone(); 4] {
                scope.spawn(move || (0..50).for_each(|_| _ = db.rows("MATCH (n:N) SET n.n = n.n + 1")));
            }
            for mut rows in subscriptions {
                let (mut db, noted) = (db.clone(), folder.path().join("last-commit"));
                scope.spawn(move || {
                    for n in 0..=200 {
                        if n > 0 {
                            assert_eq!(numbers(&mut rows), [Some(n + 2), Some(-1), Some(n - 1)]);
                        }
                        assert_eq!(numbers(&mut rows), [Some(n + 2), Some(1), Some(n)]);
                        assert_eq!(numbers(&mut rows), [Some(n + 2), Some(0), None]);
                        assert!(db.value("FROM numbers RETURN n") >= Value::Int(n), "readers lag behind the feed");
                        let durable = i64::from_be_bytes(*std::fs::read(&noted).unwrap().first_chunk().unwrap());
                        assert!(durable >= n + 2, "the feed is ahead of the disk");
                    }
                });
            }
        });
    }
}

#[test]
fn a_slow_consumer_loses_its_place_and_a_quiet_view_keeps_its_cursor() {
    let mut options = Options::default();
    options.feed_history = 4096;
    let mut db = with_view(options);
    db.rows("CREATE VIEW quiet AS MATCH (q:Q) RETURN q");
    db.rows("CALL views.changes('quiet')");
    let (mut slow, mut quick) = (subscribe(&db), subscribe(&db));
    assert_eq!([numbers(&mut slow), numbers(&mut quick)], [[Some(2), Some(0), None]; 2]);
    // Each of these commits is larger than the whole history.
    for version in 3..6 {
        db.rows("UNWIND range(1, 500) AS n CREATE (:N {n: n})");
        (1..=500).for_each(|n| assert_eq!(numbers(&mut quick), [Some(version), Some(1), Some(n)]));
        assert_eq!(numbers(&mut quick), [Some(version), Some(0), None]);
    }
    assert_eq!(db.rows("CALL views.changes('quiet', 2)"), [[5.into(), 0.into(), Value::Null]]);
    let error = slow.next().unwrap().unwrap_err();
    assert!(error.code() == Code::CursorTooOld && error.message().contains("too slow"), "{error}");
    assert_eq!(db.try_rows("CALL views.changes('numbers', 3)").unwrap_err().code(), Code::CursorTooOld);
    assert_eq!(db.rows("CALL views.changes('numbers', 4)").len(), 501);
}

#[test]
fn a_dropped_view_ends_its_feed_after_the_last_change() {
    let mut db = with_view(Options::default());
    let mut rows = subscribe(&db);
    for statement in ["CREATE (:N {n: 7})", "DROP VIEW numbers", VIEW] {
        db.rows(statement);
    }
    assert_eq!([(); 3].map(|()| numbers(&mut rows)[1]), [Some(0), Some(1), Some(0)]);
    assert_eq!(rows.next().unwrap().unwrap_err().message(), "The view numbers was dropped at version 3");
    assert_eq!(db.try_rows("CALL views.changes('numbers', 2)").unwrap_err().code(), Code::CursorTooOld);
}

#[test]
fn a_long_poll_wakes_for_a_change_and_outlasts_the_query_timeout() {
    let mut options = Options::default();
    options.query_timeout = Some(Duration::from_millis(150));
    let mut db = with_view(options);
    let mut subscription = subscribe(&db);
    let poll = db.run("CALL views.changes('numbers', 1, 3600000) YIELD version, diff", Map::default()).unwrap();
    assert_eq!(db.rows("CALL views.changes('numbers', 1, 300)"), [[1.into(), 0.into(), Value::Null]]);
    let answer = std::thread::spawn(|| poll.map(Result::unwrap).collect::<Vec<_>>());
    db.rows("CREATE (:Other)");
    db.rows("CREATE (:N {n: 1})");
    assert_eq!(answer.join().unwrap(), [[3.into(), 1.into()], [3.into(), 0.into()]]);
    assert!((0..3).any(|_| numbers(&mut subscription) == [Some(3), Some(1), Some(1)]));
}

#[test]
fn an_interrupt_or_closing_the_database_ends_a_subscription() {
    let folder = tempfile::tempdir().unwrap();
    let mut db = Database::open(folder.path(), Options::default()).unwrap();
    db.rows(VIEW);
    let (flag, mut options) = (Arc::new(AtomicBool::new(false)), TransactionOptions::default());
    options.interrupt = Some(flag.clone());
    let mut transaction = db.begin(options);
    let mut interrupted = transaction.run("CALL views.subscribe('numbers', 1)", Map::default()).unwrap();
    flag.store(true, Ordering::Relaxed);
    assert_eq!(interrupted.next().unwrap().unwrap_err().code(), Code::Terminated);

    let mut orphaned = subscribe(&db);
    drop((db, transaction));
    assert!(orphaned.nth(1).unwrap().unwrap_err().message().contains("closed"));
    Database::open(folder.path(), Options::default()).expect("a subscription does not keep the folder open");
}

/// Each write is harmless on the graph that its transaction began with.
#[test]
fn constraints_hold_under_concurrent_writers() {
    let rules = [
        "MATCH (e:E)-[:REPORTS_TO*]->(e) RETURN DISTINCT e",
        "MATCH (e:E)-[:REPORTS_TO]->() WITH e, count(*) AS managers WHERE managers > 1 RETURN e",
        "MATCH (e:E) WHERE e.balance < 0 RETURN e",
    ];
    let mut db = memory();
    db.rows("UNWIND range(0, 5) AS id CREATE (:E {id: id, balance: 10})");
    for (number, rule) in rules.iter().enumerate() {
        db.rows(&format!("CREATE VIEW rule{number} AS {rule}"));
        db.rows(&format!("CREATE CONSTRAINT c{number} FOR VIEW rule{number} REQUIRE EMPTY"));
    }
    let write = |seed| {
        let (mut db, mut random, mut refusals) = (db.clone(), fastrand::Rng::with_seed(seed), String::new());
        for _ in 0..300 {
            let pair = format!("MATCH (a:E {{id: {}}}), (b:E {{id: {}}})", random.u8(..6), random.u8(..6));
            let changes = [
                "CREATE (a)-[:REPORTS_TO]->(b)",
                "MATCH (a)-[r]->() DELETE r",
                "SET a.balance = a.balance - 7 SET b.balance = b.balance + 7",
            ];
            let mut transaction = begin(&db);
            transaction.rows(&format!("{pair} {}", changes[random.usize(..3)]));
            if let Err(error) = transaction.commit() {
                assert_eq!(error.code(), Code::ConstraintValidationFailed);
                refusals += error.message();
            }
            rules.iter().for_each(|rule| assert_eq!(db.rows(&views_off(rule)).len(), 0, "{rule}"));
        }
        refusals
    };
    let refusals: String = std::thread::scope(|scope| {
        [0, 1, 2, 3].map(|seed| scope.spawn(move || write(seed))).map(|thread| thread.join().unwrap()).concat()
    });
    assert!(["c0", "c1", "c2"].iter().all(|name| refusals.contains(name)));
    assert_eq!(db.value("MATCH (e:E) RETURN sum(e.balance)"), Value::Int(60));
}

#[test]
fn what_builds_on_views_survives_a_backup() {
    let (mut db, folder) = (with_view(Options::default()), tempfile::tempdir().unwrap());
    db.rows("CREATE VIEW large AS FROM numbers WHERE n > 9 RETURN n");
    db.rows("CREATE INDEX FOR VIEW numbers ON (n)");
    db.rows("CREATE CONSTRAINT FOR VIEW large REQUIRE EMPTY");
    db.rows("CREATE TRIGGER copy ON VIEW numbers WHEN ADDED DO CREATE (:Copy {n: n})");
    db.rows("CREATE (:N {n: 1})");
    let pieces = db.rows("BACKUP DATABASE").concat().into_iter();
    let bytes = pieces.flat_map(|piece| if let Value::Bytes(bytes) = piece { bytes.to_vec() } else { Vec::new() });
    let [backup, store] = ["backup", "store"].map(|name| folder.path().join(name));
    std::fs::write(&backup, bytes.collect::<Vec<u8>>()).unwrap();
    Database::restore(&backup, &store).unwrap();

    let mut restored = Database::open(&store, Options::default()).unwrap();
    for show in ["SHOW INDEXES YIELD *", "SHOW CONSTRAINTS YIELD *", "SHOW TRIGGERS YIELD *"] {
        assert_eq!(restored.rows(show), db.rows(show));
    }
    restored.rows("CREATE (:N {n: 2})");
    assert_eq!(restored.try_rows("CREATE (:N {n: 10})").unwrap_err().code(), Code::ConstraintValidationFailed);
    assert_eq!(restored.value("MATCH (c:Copy) RETURN collect(c.n)"), Value::from_iter([1, 2]));
}
