//! Feeds that resume from the commits on disk.

use std::fs;
use std::path::Path;

use retegraph_engine::{Code, Database, Durability, Map, Options, Value};
use retegraph_test_support::embedded::{Runs, begin};
use retegraph_test_support::waiting::eventually;
use tempfile::tempdir;

const VIEW: &str = "CREATE VIEW numbers AS MATCH (n:N) RETURN n.n AS n";

fn open(folder: &Path, change: impl FnOnce(&mut Options)) -> Database {
    let mut options = Options::default();
    options.durability = Durability::Relaxed;
    change(&mut options);
    Database::open(folder, options).unwrap()
}

fn restart(db: Database, folder: &Path) -> Database {
    db.close().unwrap();
    open(folder, |_| ())
}

fn version(db: &Database) -> i64 {
    begin(db).commit().unwrap() as i64
}

/// Each change as its diff and its number.
fn changes(db: &mut Database, since: i64) -> String {
    let query = format!("CALL views.changes('numbers', {since}) YIELD diff, row WHERE diff <> 0 RETURN [diff, row.n]");
    Value::from(db.rows(&query).concat()).to_string()
}

#[track_caller]
fn assert_too_old(db: &mut Database, since: i64, cause: &str) {
    let error = db.try_rows(&format!("CALL views.changes('numbers', {since})")).unwrap_err();
    assert_eq!(error.code(), Code::CursorTooOld);
    assert!(error.message().contains(cause) && error.message().ends_with("`since` null"), "{error}");
}

/// Writes enough for a checkpoint, and waits until that is the folder's.
fn bring_about_a_checkpoint(db: &mut Database, folder: &Path) {
    let list = || fs::read(folder.join("checkpoint")).unwrap();
    let before = list();
    db.rows(&format!("UNWIND range(1, 500) AS i CREATE (:Ballast {{text: '{}'}})", "x".repeat(10_000)));
    eventually(|| (list() != before).then_some(()));
}

#[test]
fn elements_are_as_they_were_after_checkpoints_and_restarts() {
    let folder = tempdir().unwrap();
    let mut db = open(folder.path(), |_| ());
    db.rows("CREATE VIEW links AS MATCH (a:N)-[r]->() RETURN a, r");
    db.rows("CREATE (:N {n: 1})-[:R {w: 1}]->()");
    let read = format!(
        "CALL views.changes('links', {}) YIELD version, diff, row
         RETURN version, diff, elementId(row.a), labels(row.a), properties(row.a), type(row.r), properties(row.r)",
        version(&db)
    );
    db.rows(&read);
    for statement in ["MATCH (a:N) SET a:M, a.n = 2", "MATCH ()-[r]->() SET r = {v: 2}", "MATCH (a:N) DETACH DELETE a"]
    {
        bring_about_a_checkpoint(&mut db, folder.path());
        db.rows(statement);
    }
    db.rows("CREATE (a:N {other: 3})-[:S]->(a)");
    let recorded = db.rows(&read);
    assert_eq!(recorded.len(), 7);
    assert_eq!(restart(db, folder.path()).rows(&read), recorded);
}

#[test]
fn past_what_is_kept_the_error_says_why() {
    for (is_followed, keep_commits) in [(true, 0), (false, 1 << 30)] {
        let folder = tempdir().unwrap();
        let mut db = open(folder.path(), |options| options.keep_commits = keep_commits);
        db.rows(VIEW);
        if is_followed {
            assert_eq!(changes(&mut db, 1), "[]");
        }
        bring_about_a_checkpoint(&mut db, folder.path());
        db.rows("CREATE (:N {n: 1})");
        let mut db = restart(db, folder.path());
        assert_too_old(&mut db, 1, "the commits on disk start after version 2. --keep-commits");
        assert_eq!(changes(&mut db, 2), "[[1, 1]]");
    }
}

#[test]
fn a_view_that_is_replaced_goes_on_unless_it_has_other_columns() {
    let folder = tempdir().unwrap();
    let mut db = open(folder.path(), |_| ());
    db.rows("CREATE (:N {n: 1})");
    db.rows(VIEW);
    db.rows("CREATE VIEW below OPTIONS {refresh: 'deferred'} AS MATCH (n:N) RETURN 10 * n.n AS n");
    db.rows("CREATE OR REPLACE VIEW numbers AS FROM below RETURN n");
    db.rows("CREATE OR REPLACE VIEW below AS MATCH (n:N) RETURN 100 / n.n AS n");
    // The changes while it fails come as one.
    ["0", "2"].iter().for_each(|n| _ = db.rows(&format!("MATCH (n:N) SET n.n = {n}")));
    db = restart(db, folder.path());
    assert_too_old(&mut db, 1, "created after");
    assert_too_old(&mut db, 6, "could not be read then");
    assert_eq!(changes(&mut db, 2), "[[-1, 1], [1, 10], [-1, 10], [1, 100], [-1, 100], [1, 50]]");

    db.rows("CREATE OR REPLACE VIEW numbers AS MATCH (n:N) RETURN n.n AS n, 1 AS one");
    assert_too_old(&mut db, 2, "got other columns at version 8");
    db.rows("DROP VIEW numbers");
    db.rows(VIEW);
    assert_too_old(&mut restart(db, folder.path()), 8, "was dropped at version 9");
}

#[test]
fn a_crowd_resumes_beside_a_writer_whatever_the_history_holds() {
    const COMMITS: i64 = 1500;
    for feed_history in [0, 1 << 26] {
        let folder = tempdir().unwrap();
        let mut db = open(folder.path(), |_| ());
        db.rows(VIEW);
        db.rows("CREATE (:N {n: 0})");
        let count = |db: &mut Database| (0..COMMITS).for_each(|_| _ = db.rows("MATCH (n:N) SET n.n = n.n + 1"));
        count(&mut db);
        db.close().unwrap();
        let db = open(folder.path(), |options| options.feed_history = feed_history);
        std::thread::scope(|scope| {
            scope.spawn(|| count(&mut db.clone()));
            for first in [0, 1, 700, 0, COMMITS] {
                let query = format!(
                    "CALL views.subscribe('numbers', {first} + 2) YIELD version, diff, row WHERE diff <> 0
                     RETURN version - 2, diff, row.n"
                );
                let mut rows = db.run(&query, Map::default()).unwrap();
                scope.spawn(move || {
                    for change in (first + 1..=2 * COMMITS).flat_map(|n| [[n, -1, n - 1], [n, 1, n]]) {
                        assert_eq!(rows.next().unwrap().unwrap(), change.map(Value::Int));
                    }
                });
            }
        });
    }
}

#[test]
fn a_poll_waits_if_the_replay_finds_nothing() {
    let folder = tempdir().unwrap();
    let mut db = open(folder.path(), |_| ());
    db.rows(VIEW);
    db.rows("CREATE (:Other)");
    db = restart(db, folder.path());
    let poll = db.run("CALL views.changes('numbers', 1, 3600000) YIELD version, diff", Map::default()).unwrap();
    let answer = std::thread::spawn(|| poll.map(Result::unwrap).collect::<Vec<_>>());
    db.rows("CREATE (:N {n: 1})");
    assert_eq!(answer.join().unwrap(), [[3.into(), 1.into()], [3.into(), 0.into()]]);
}

#[test]
fn a_restored_database_knows_the_versions_that_it_has_lost() {
    let folder = tempdir().unwrap();
    let [first, backup, second] = ["first", "backup", "second"].map(|name| folder.path().join(name));
    let mut db = open(&first, |_| ());
    db.rows(VIEW);
    db.rows("CREATE (:N {n: 1})");
    let pieces = db.rows("BACKUP DATABASE").concat().into_iter();
    let bytes = pieces.flat_map(|piece| if let Value::Bytes(bytes) = piece { bytes.to_vec() } else { Vec::new() });
    fs::write(&backup, bytes.collect::<Vec<u8>>()).unwrap();
    db.rows("CREATE (:N {n: 2})");

    Database::restore(&backup, &second).unwrap();
    let mut restored = open(&second, |_| ());
    (7..10).for_each(|n| _ = restored.rows(&format!("CREATE (:N {{n: {n}}})")));
    for _ in 0..2 {
        assert_too_old(&mut restored, version(&db), "another history");
        assert_too_old(&mut restored, 1, "start after version 2");
        assert_eq!(changes(&mut restored, 2), "[[1, 7], [1, 8], [1, 9]]");
        restored = restart(restored, &second);
    }
}
