//! Indexes, constraints and views are built beside other writers, and come out as if nobody had written meanwhile.

use std::cell::RefCell;
use std::time::Duration;

use fastrand::Rng;
use retegraph_engine::{Code, Database, Map, MemoryGovernor, Options, Transaction, TransactionOptions};
use retegraph_test_support::embedded::{Runs, begin, sorted, views_off};

const ITEMS: &str = "MATCH (i:Item) RETURN i.id AS id, i.kind AS kind";

thread_local! {
    /// Called at each reading of the memory in use on this thread, and so all through a long statement.
    static MEANWHILE: RefCell<Option<Box<dyn FnMut()>>> = const { RefCell::new(None) };
}

fn measure() -> u64 {
    MEANWHILE.with_borrow_mut(|meanwhile| meanwhile.iter_mut().for_each(|call| call()));
    0
}

/// A writer that has to wait fails.
fn items(count: usize) -> Database {
    let mut options = Options::default();
    options.memory_governor = Box::leak(Box::new(MemoryGovernor::new(measure)));
    options.max_memory = Some(1 << 40);
    options.lock_timeout = Duration::from_millis(1);
    let mut db = Database::in_memory(options);
    db.rows(&format!("UNWIND range(1, {count}) AS id CREATE (:Item {{id: id, kind: id % 7}})"));
    db
}

/// Holds `work` at each of its checks of memory, until another client has tried a write. Returns the writes that got through.
fn among_writes(db: &Database, work: impl FnOnce()) -> u64 {
    let version = || begin(db).commit().unwrap();
    let (before, other) = (version(), db.clone());
    let mut id = db.clone().value("MATCH (i:Item) RETURN min(i.id)").as_int().unwrap();
    MEANWHILE.set(Some(Box::new(move || {
        id -= 1;
        let write = || other.run(&format!("CREATE (:Item {{id: {id}, kind: 9}})"), Map::default()).map(drop);
        let outcome = std::thread::scope(|scope| scope.spawn(write).join().unwrap());
        assert!(outcome.is_ok() || outcome.is_err_and(|error| error.code() == Code::LockTimeout));
        // A reading is reused for a millisecond.
        std::thread::sleep(Duration::from_millis(2));
    })));
    work();
    MEANWHILE.set(None);
    version() - before
}

#[test]
fn others_commit_all_through_a_build_and_it_has_their_writes() {
    let by_index = "MATCH (i:Item) WHERE i.id < 1 RETURN i.id";
    let by_view_index = "FROM items WHERE kind = 9 RETURN id";
    let replace = format!("CREATE OR REPLACE VIEW items AS {ITEMS} ORDER BY kind");
    let create = format!("CREATE VIEW items AS {ITEMS}");
    for (before, command, read) in [
        (&[][..], "CREATE INDEX FOR (i:Item) ON (i.id)", by_index),
        (&["CREATE (:Item {id: 0.5, kind: 9})"], "CREATE INDEX FOR (i:Item) ON (i.id)", by_index),
        (&[], "CREATE CONSTRAINT FOR (i:Item) REQUIRE i.id IS UNIQUE", by_index),
        (&["CREATE (:Note)"], "CREATE CONSTRAINT FOR (i:Item) REQUIRE i.id IS NOT NULL", by_index),
        (&["CREATE INDEX FOR (i:Item) ON (i.kind)"], "CREATE CONSTRAINT FOR (i:Item) REQUIRE i.id IS KEY", by_index),
        (&["CREATE (:Item {id: 0.5, kind: 9})"], "CREATE INDEX FOR VIEW items ON (kind)", by_view_index),
        (&["CREATE (:Item {id: 0.5, kind: 9})"], &replace, "FROM copy WHERE kind = 9 RETURN id"),
        (&["DROP VIEW copy", "DROP VIEW items"], &replace, by_view_index),
        (&["DROP VIEW copy", &replace], "CREATE INDEX FOR VIEW items ON (kind)", by_view_index),
    ] {
        let mut db = items(40_000);
        db.rows(&create);
        db.rows("CREATE VIEW copy AS FROM items RETURN id, kind");
        let mut transaction = begin(&db);
        before.iter().for_each(|statement| _ = transaction.rows(statement));
        let commits = among_writes(&db, || _ = transaction.rows(command));
        assert!(commits >= 5, "{commits} commits during {command} after {before:?}");
        transaction.commit().unwrap();
        let expected = sorted(db.rows(&views_off("MATCH (i:Item) WHERE i.kind + 0 = 9 RETURN i.id")));
        assert!(expected.len() as u64 >= commits);
        assert_eq!(sorted(db.rows(read)), expected, "{command} after {before:?}");
    }
}

#[test]
fn the_readers_of_a_replaced_view_are_refilled_beside_writers() {
    let mut db = items(40_000);
    db.rows("CREATE VIEW least AS RETURN 1 AS least");
    db.rows("CREATE VIEW large AS FROM least MATCH (i:Item) WHERE i.kind >= least RETURN i.id AS id");
    let commits = among_writes(&db, || _ = db.clone().rows("CREATE OR REPLACE VIEW least AS RETURN 2 AS least"));
    assert!(commits >= 5, "{commits}");
    let expected = db.value(&views_off("MATCH (i:Item) WHERE i.kind >= 2 RETURN count(i)"));
    assert_eq!(db.value("FROM large RETURN count(id)"), expected);
}

/// A transaction builds on the snapshot that it began with, so all commits since come while it builds.
#[test]
fn a_constraint_is_judged_on_the_data_at_its_end() {
    let mut refusals = 0;
    for seed in 0..300 {
        let mut random = Rng::with_seed(seed);
        let mut db = items(8);
        let rule = ["IS UNIQUE", "IS NOT NULL", "IS KEY"][seed as usize % 3];
        let command = format!("CREATE CONSTRAINT c FOR (i:Item) REQUIRE i.id {rule}");
        let mut write = |db: &mut Database| {
            let (node, id) = (random.usize(..8), random.usize(1..12));
            let changes =
                [&format!("SET i.id = {id}"), "SET i.id = id(i) + 1", "REMOVE i.id", "REMOVE i:Item", "DELETE i"];
            let change = changes[[0, 0, 0, 1, 1, 1, 2, 3, 4][random.usize(..9)]];
            db.rows(&format!("MATCH (i) WHERE id(i) = {node} {change}"));
        };
        (0..seed % 4).for_each(|_| write(&mut db));
        let mut early = begin(&db);
        (0..4).for_each(|_| write(&mut db));
        let outcome = early.try_rows(&command);
        drop(early);
        assert_eq!(outcome, db.try_rows(&command), "seed {seed}");
        refusals += usize::from(outcome.is_err());
    }
    assert!((50..250).contains(&refusals), "{refusals}");
}

fn replacing_a_view(db: &mut Database) -> Transaction {
    db.rows("CREATE VIEW total AS MATCH (i:Item) RETURN count(i) AS total");
    let mut transaction = begin(db);
    transaction.rows("DROP VIEW total");
    transaction.rows("CREATE VIEW total AS MATCH (i:Item) RETURN sum(i.id) AS total");
    transaction.rows("CREATE VIEW twice AS FROM total RETURN 2 * total AS twice");
    transaction.rows("CREATE INDEX by_id FOR (i:Item) ON (i.id)");
    transaction
}

#[test]
fn schema_commands_keep_nobody_waiting_until_their_transaction_goes_on() {
    for commits in [true, false] {
        let mut db = items(3);
        let mut transaction = replacing_a_view(&mut db);
        db.rows("CREATE (:Item {id: 10})");
        assert_eq!(db.value("CALL view.total()"), 4.into());
        assert_eq!(transaction.value("CALL view.twice()"), 32.into());
        assert_eq!(db.try_rows("CREATE ()").unwrap_err().code(), Code::LockTimeout);
        assert_eq!(transaction.value("MATCH (i:Item {id: 10}) RETURN count(i)"), 1.into());
        if commits {
            _ = transaction.commit().unwrap()
        } else {
            transaction.rollback()
        }
        assert_eq!(db.value("CALL view.total()"), if commits { 16 } else { 4 }.into());
    }
}

#[test]
fn a_later_command_sees_the_earlier_ones() {
    for (command, code) in [
        ("CREATE VIEW twice AS RETURN 1 AS one", Code::ViewAlreadyExists),
        ("DROP VIEW total", Code::ViewHasDependants),
        ("CREATE INDEX FOR VIEW twice ON (total)", Code::SemanticError),
        ("CREATE INDEX by_id FOR (i:Item) ON (i.kind)", Code::IndexWithNameAlreadyExists),
        ("CREATE CONSTRAINT FOR VIEW twice REQUIRE EMPTY", Code::ConstraintValidationFailed),
    ] {
        let mut db = items(3);
        assert_eq!(replacing_a_view(&mut db).try_rows(command).unwrap_err().code(), code, "{command}");
        assert_eq!(db.value("CALL view.total()"), 3.into());
    }
}

#[test]
fn the_catalog_stays_while_a_transaction_has_commands_to_finish() {
    let mut db = items(3);
    let transaction = replacing_a_view(&mut db);
    let command = "CREATE VIEW reader AS FROM total RETURN total";
    assert_eq!(db.try_rows(command).unwrap_err().code(), Code::LockTimeout);
    let mut options = TransactionOptions::default();
    options.is_retried = true;
    assert_eq!(db.begin(options).try_rows(command).unwrap_err().code(), Code::LockTimeout);
    transaction.commit().unwrap();
    db.rows(command);
    assert_eq!(db.value("CALL view.reader()"), 6.into());
}

#[test]
fn commands_with_nothing_to_do_make_no_commit() {
    let mut db = items(3);
    db.rows("CREATE INDEX FOR (i:Item) ON (i.id)");
    let (version, mut transaction) = (begin(&db).commit().unwrap(), begin(&db));
    transaction.rows("CREATE INDEX IF NOT EXISTS FOR (i:Item) ON (i.id)");
    transaction.rows("DROP TRIGGER none IF EXISTS");
    assert_eq!(transaction.commit().unwrap(), version);
}
