//! What statements see while the views are being filled after a start.
//!
//! Most of these databases fill a view only when a statement waits for it, so each test decides what is pending.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use retegraph_engine::frontend::{Event, report_events};
use retegraph_engine::internals::{open_without_filling, wait_for_views};
use retegraph_engine::{Code, Database, Map, Options, Transaction, TransactionOptions, Value};
use retegraph_test_support::embedded::{Runs, begin};
use tempfile::{TempDir, tempdir};

const VIEWS: [&str; 4] = [
    "CREATE (:A {x: 1}), (:A {x: 2}), (:B {x: 10})",
    "CREATE VIEW a AS MATCH (n:A) RETURN n.x AS x",
    "CREATE VIEW b AS MATCH (n:B) RETURN n.x AS x",
    "CREATE VIEW total AS FROM a RETURN sum(x) AS total",
];
const TOTAL: &str = "FROM total RETURN total";
const ENDLESS: &str = "MATCH (a:E), (b:E), (c:E), (d:E) WHERE a.i + b.i + c.i + d.i < 0 RETURN a.i AS i";

fn stored(statements: &[&str]) -> TempDir {
    let folder = tempdir().unwrap();
    let mut database = Database::open(folder.path(), Options::default()).unwrap();
    VIEWS.iter().chain(statements).for_each(|statement| drop(database.rows(statement)));
    folder
}

fn restarted(statements: &[&str]) -> (TempDir, Database) {
    let folder = stored(statements);
    let database = open_without_filling(folder.path(), Options::default()).unwrap();
    (folder, database)
}

/// The nodes come while the views are pending, so nothing ever has to maintain them.
fn with_endless_views(count: usize, statements: &[&str]) -> TempDir {
    let views: Vec<String> = (0..count).map(|number| format!("CREATE VIEW _endless{number} AS {ENDLESS}")).collect();
    let views: Vec<&str> = views.iter().map(String::as_str).chain(statements.iter().copied()).collect();
    let (folder, mut database) = restarted(&views);
    database.rows("UNWIND range(1, 3000) AS i CREATE (:E {i: i})");
    folder
}

fn filling(session: &mut dyn Runs) -> String {
    session.value("SHOW VIEWS YIELD name, state WHERE state = 'filling' RETURN collect(name)").to_string()
}

fn names(names: &[&str]) -> String {
    Value::from_iter(names.iter().copied()).to_string()
}

fn version(database: &Database) -> u64 {
    begin(database).commit().unwrap()
}

fn reader(database: &Database) -> Transaction {
    let mut transaction = begin(database);
    transaction.rows("RETURN 1");
    transaction
}

fn ints<const N: usize>(rows: &[[i64; N]]) -> Vec<Vec<Value>> {
    rows.iter().map(|row| row.map(Value::Int).to_vec()).collect()
}

#[test]
fn a_statement_waits_only_for_its_own_views_and_a_fill_is_no_commit_and_no_loss() {
    let (_folder, mut database) = restarted(&[]);
    let lost = Arc::new(Mutex::new(Vec::new()));
    let sink = lost.clone();
    report_events(&database, move |event| {
        if let Event::ViewLost { view, .. } | Event::ViewRebuilt { view } = event {
            sink.lock().unwrap().push(view.to_string());
        }
    });
    database.rows("CREATE (:A {x: 3})");
    database.rows("BACKUP DATABASE");
    database.rows("EXPLAIN FROM b RETURN x");
    let shown = database
        .rows("SHOW VIEWS YIELD name, rows, error, progress WHERE name = 'a' RETURN rows, error, progress.stage");
    assert_eq!(shown, [[Value::Null, Value::Null, "queued".into()]]);
    assert_eq!(filling(&mut database), names(&["a", "b", "total"]));

    let before = version(&database);
    assert_eq!(database.value(TOTAL), Value::Int(6));
    assert_eq!(filling(&mut database), names(&["b"]));
    assert_eq!(database.value("RETURN COUNT { FROM b }"), Value::Int(1));
    assert_eq!(version(&database), before);
    database.close().unwrap();
    assert_eq!(*lost.lock().unwrap(), [""; 0]);
}

#[test]
fn a_later_statement_gets_the_rows_of_its_own_snapshot() {
    let (_folder, mut database) = restarted(&["CREATE INDEX FOR VIEW a ON (x)"]);
    let mut readers = Vec::new();
    for _ in 0..8 {
        let mut options = TransactionOptions::default();
        options.read_only = true;
        readers.push(database.begin(options));
        readers.last_mut().unwrap().rows("RETURN 1");
        database.rows("CREATE (:A {x: 1})");
    }
    for (writes, reader) in (0..).zip(&mut readers) {
        assert_eq!(reader.value(TOTAL), Value::Int(3 + writes));
        assert_eq!(reader.value("FROM a WHERE x = 1 RETURN count(*)"), Value::Int(1 + writes));
        assert_eq!(reader.value("CALL views.changes('a') YIELD diff RETURN sum(diff)"), Value::Int(2 + writes));
    }
}

#[test]
fn a_writer_reads_its_own_writes_and_holds_no_reader_up() {
    for commits in [true, false] {
        let (_folder, mut database) = restarted(&[]);
        let mut writer = begin(&database);
        writer.rows("CREATE (:A {x: 3}), (:B {x: 20})");
        assert_eq!(database.value(TOTAL), Value::Int(3));
        assert_eq!(writer.value(TOTAL), Value::Int(6));
        assert_eq!(writer.value("CREATE (:B {x: 30}) WITH 1 AS one FROM b RETURN sum(x)"), Value::Int(60));
        assert_eq!(database.value("FROM b RETURN sum(x)"), Value::Int(10));
        assert_eq!(writer.value("CALL views.changes('b') YIELD diff RETURN sum(diff)"), Value::Int(1));
        if commits {
            writer.commit().unwrap();
        } else {
            writer.rollback();
        }
        database.rows("CREATE (:A {x: 100})");
        assert_eq!(database.value(TOTAL), Value::Int(if commits { 106 } else { 103 }));
        assert_eq!(database.value("FROM b RETURN sum(x)"), Value::Int(if commits { 60 } else { 10 }));
        assert_eq!(filling(&mut database), names(&[]));
    }
}

#[test]
fn a_read_of_a_pending_view_conflicts_only_with_a_change_of_its_rows() {
    let writes = [("CREATE (:C)", true), ("CREATE (:A {x: 0})", true), ("CREATE (:A {x: 1})", false)];
    for (write, succeeds) in writes {
        for reads_first in [true, false] {
            let (_folder, mut database) = restarted(&[]);
            let mut transaction = reader(&database);
            if reads_first {
                transaction.rows(TOTAL);
            }
            database.rows(write);
            assert_eq!(transaction.value(TOTAL), Value::Int(3));
            let outcome = transaction.try_rows("CREATE ()").map(drop).map_err(|error| error.code());
            assert_eq!(outcome, if succeeds { Ok(()) } else { Err(Code::Outdated) }, "after {write}");
        }
    }
}

#[test]
fn a_write_waits_for_the_views_of_constraints_and_triggers() {
    let (_folder, mut database) = restarted(&[
        "CREATE VIEW negative AS FROM a WHERE x < 0 RETURN x",
        "CREATE CONSTRAINT FOR VIEW negative REQUIRE EMPTY",
        "CREATE VIEW c AS MATCH (n:C) RETURN n.x AS y",
        "CREATE (:C {x: 1})",
        "CREATE TRIGGER t ON VIEW c WHEN ADDED DO FROM b CREATE (:Fired {sum: x + y})",
    ]);
    assert_eq!(database.try_rows("CREATE (:A {x: -1})").unwrap_err().code(), Code::ConstraintValidationFailed);
    assert_eq!(filling(&mut database), names(&["total"]));
    database.rows("CREATE (:C {x: 2})");
    assert_eq!(database.rows("MATCH (f:Fired) RETURN f.sum"), ints(&[[12]]));
}

#[test]
fn schema_commands_work_on_pending_views() {
    let cases = [
        ("CREATE VIEW above AS FROM total RETURN total + 1 AS n", "FROM above RETURN n", 9),
        ("CREATE OR REPLACE VIEW a AS FROM b RETURN x", TOTAL, 10),
        ("CREATE INDEX FOR VIEW a ON (x)", "FROM a WHERE x = 5 RETURN count(*)", 1),
        ("DROP VIEW total", "SHOW VIEWS YIELD name RETURN count(*)", 3),
        ("CREATE CONSTRAINT FOR VIEW none REQUIRE EMPTY", "SHOW CONSTRAINTS YIELD name RETURN count(*)", 1),
        (
            "CREATE TRIGGER t ON VIEW a WHEN ADDED DO FROM b YIELD x AS y CREATE (:F {n: x + y})",
            "MATCH (f:F) RETURN sum(f.n)",
            15,
        ),
    ];
    for (command, read, expected) in cases {
        for earlier in [None, Some("RETURN 1"), Some("CREATE (:Other)")] {
            let (_folder, mut database) = restarted(&["CREATE VIEW none AS FROM a WHERE x < 0 RETURN x"]);
            let mut transaction = begin(&database);
            for statement in earlier.into_iter().chain([command, "CREATE (:A {x: 5})"]) {
                transaction.rows(statement);
            }
            transaction.commit().unwrap();
            assert_eq!(database.value(read), Value::Int(expected), "{command} after {earlier:?}");
        }
    }
}

#[test]
fn a_feed_resumes_from_before_the_restart() {
    let changes = |view: &str, since: u64| {
        format!(
            "CALL views.changes({view}, {since}) YIELD version, diff, row WHERE diff <> 0 RETURN version, diff, row.total"
        )
    };
    for view in ["'total'", "toLower('TOTAL')"] {
        let (_folder, mut database) = restarted(&[]);
        let since = version(&database);
        assert_eq!(database.rows(&changes(view, since)), ints::<3>(&[]));
        database.rows("CREATE (:A {x: 3})");
        let next = since as i64 + 1;
        assert_eq!(database.rows(&changes(view, since)), ints(&[[next, -1, 3], [next, 1, 6]]));
    }
}

#[test]
fn a_subscription_has_the_commit_of_a_writer_that_began_before_the_fill() {
    let (_folder, mut database) = restarted(&[]);
    let since = version(&database);
    let mut writer = begin(&database);
    writer.rows("CREATE (:A {x: 3})");
    let subscribe =
        format!("CALL views.subscribe('total', {since}) YIELD diff, row WHERE diff <> 0 RETURN diff, row.total");
    let feed = database.run(&subscribe, Map::default()).unwrap();
    writer.commit().unwrap();
    database.rows("CREATE (:A {x: 4})");
    let rows: Vec<_> = feed.take(4).map(Result::unwrap).collect();
    assert_eq!(rows, ints(&[[-1, 3], [1, 6], [-1, 6], [1, 10]]));
}

#[test]
fn views_that_are_filled_apart_share_their_operators() {
    let pairs = "MATCH (n:A) WITH DISTINCT n.x AS x RETURN count(x)";
    let (_folder, mut database) =
        restarted(&[&format!("CREATE VIEW one AS {pairs} AS n"), &format!("CREATE VIEW two AS {pairs} + 1 AS n")]);
    database.rows("FROM one RETURN n");
    database.rows("CREATE (:A {x: 3})");
    database.rows("MATCH (n:A {x: 3}) DELETE n");
    database.rows("FROM two RETURN n");
    let [one, two] = ["one", "two"].map(|view| database.rows(&format!("PROFILE VIEW {view}")).swap_remove(0));
    assert_eq!(one, two, "the first operator has one history");
}

#[test]
fn fills_without_end_hold_up_neither_the_start_nor_other_views_nor_the_stop() {
    let cores = std::thread::available_parallelism().unwrap().get();
    let folder = with_endless_views(cores + 1, &[]);
    let mut database = Database::open(folder.path(), Options::default()).unwrap();
    database.rows("CREATE (:A {x: 3})");
    assert_eq!(database.value(TOTAL), Value::Int(6));

    let mut options = TransactionOptions::default();
    options.timeout = Some(Duration::from_millis(20));
    assert_eq!(database.begin(options).try_rows("FROM _endless0 RETURN i").unwrap_err().code(), Code::TimedOut);
    database.rows("DROP VIEW _endless0");
    database.rows("CREATE OR REPLACE VIEW _endless1 AS RETURN 1 AS i");
    assert_eq!(database.value("FROM _endless1 RETURN i"), Value::Int(1));
}

#[test]
fn closing_ends_the_statements_that_wait() {
    let folder = with_endless_views(1, &[]);
    let mut database = open_without_filling(folder.path(), Options::default()).unwrap();
    let mut waiter = database.clone();
    let waiting = std::thread::spawn(move || waiter.try_rows("FROM _endless0 RETURN i"));
    while database.rows("SHOW VIEWS YIELD progress WHERE progress.steps > 0 RETURN 1").is_empty() {
        std::thread::yield_now();
    }
    database.close().unwrap();
    assert_eq!(waiting.join().unwrap().unwrap_err().code(), Code::Terminated);
}

#[test]
fn batches_go_on_while_views_are_attached() {
    let folder = stored(&["UNWIND range(1, 11000) AS i CREATE (:A {x: 0})"]);
    let mut database = Database::open(folder.path(), Options::default()).unwrap();
    database.rows("UNWIND range(1, 50) AS i CALL () { CREATE (:A {x: 1}) } IN TRANSACTIONS OF 1 ROW");
    assert_eq!(database.value(TOTAL), Value::Int(53));
    wait_for_views(&database).unwrap();
    assert_eq!(filling(&mut database), names(&[]));
}

#[test]
fn the_query_timeout_does_not_count_the_wait() {
    let folder = stored(&[]);
    let mut options = Options::default();
    options.query_timeout = Some(Duration::ZERO);
    let mut database = open_without_filling(folder.path(), options).unwrap();
    assert_eq!(database.value(TOTAL), Value::Int(3));
}
