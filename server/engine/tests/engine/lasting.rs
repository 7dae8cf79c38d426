//! What must not outlast a failed statement, and what must outlast a restart.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use retegraph_engine::internals::wait_for_views;
use retegraph_engine::{Code, Database, MemoryGovernor, Options, Value};
use retegraph_test_support::embedded::{Runs, begin, memory};
use tempfile::tempdir;

fn open(folder: &Path) -> Database {
    Database::open(folder, Options::default()).unwrap()
}

fn backup(database: &mut Database) -> Vec<u8> {
    let piece = |piece| if let Value::Bytes(bytes) = piece { bytes.to_vec() } else { panic!("{piece}") };
    database.rows("BACKUP DATABASE").concat().into_iter().flat_map(piece).collect()
}

fn restored(database: &mut Database, folder: &Path) -> Database {
    std::fs::write(folder.join("backup"), backup(database)).unwrap();
    Database::restore(folder.join("backup"), folder.join("restored")).unwrap();
    open(&folder.join("restored"))
}

fn stored_bytes(folder: &Path) -> u64 {
    std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().metadata().unwrap().len()).sum()
}

#[test]
fn only_a_commit_that_stores_a_name_keeps_it() {
    let mut database = memory();
    database.rows("CREATE (:Tag)");
    database.rows("MATCH (t:Tag) UNWIND range(1, 1100000) AS i REMOVE t:$('Unkept' + i)");
    database.rows("MATCH (t:Tag) SET t.unkept = null, t += {unkeptToo: null} CREATE ({unkeptEither: null})");
    database.rows("CREATE VIEW v AS MATCH (n:Unkept) RETURN n.unkept AS x");
    for failing in [
        "CREATE (:Unkept {unkept: 1})-[:UNKEPT]->() RETURN 1 / 0",
        "UNWIND range(1, 1100000) AS i CREATE (:$('Unkept' + i))",
        "UNWIND [0] AS i CALL (i) { CREATE (:Unkept {x: 1 / i}) } IN TRANSACTIONS",
    ] {
        assert!(database.try_rows(failing).is_err(), "{failing}");
    }
    begin(&database).rows("CREATE INDEX FOR (n:Unkept) ON (n.unkept)");
    database.rows("DROP VIEW v");
    database.rows("CREATE (:Kept)");
    let stored = String::from_utf8_lossy(&backup(&mut database)).to_lowercase();
    assert!(stored.contains("kept") && !stored.contains("unkept"));
}

#[test]
fn a_plan_and_a_view_follow_a_name_that_goes_and_comes_again() {
    let mut database = memory();
    database.rows("CREATE VIEW v AS MATCH (n:A {k: 1}) RETURN count(n) AS n");
    let reads = ["CYPHER views=off MATCH (n:A {k: 1}) RETURN count(n)", "FROM v RETURN n"];
    let mut transaction = begin(&database);
    transaction.rows("CREATE (:A {k: 1})");
    assert_eq!(reads.map(|read| transaction.value(read)), [1, 1].map(Value::Int));
    drop(transaction);
    database.rows("CREATE (:B {j: 1})");
    assert_eq!(reads.map(|read| database.value(read)), [0, 0].map(Value::Int));
    database.rows("CREATE (:A {k: 1})");
    assert_eq!(reads.map(|read| database.value(read)), [1, 1].map(Value::Int));
}

#[test]
fn an_element_id_never_names_another_element() {
    const CREATE: &str = "CREATE (n)-[r:R]->(n) RETURN elementId(n), elementId(r), id(n) + id(r)";
    let folder = tempdir().unwrap();
    let mut database = open(&folder.path().join("data"));
    database.rows("CREATE VIEW ids AS MATCH (n)-[r]->() RETURN elementId(n) AS n, [x IN [r] | elementId(x)][0] AS r");
    let mut seen = BTreeSet::new();
    for round in 0..9 {
        let stale = Value::from_iter(seen.iter().cloned());
        if round % 3 == 1 {
            seen.extend(begin(&database).rows(CREATE)[0][..2].to_vec());
        }
        let created = database.rows(CREATE).concat();
        assert_eq!(created[2], Value::Int(0), "ids stay dense");
        assert!(created[..2].iter().all(|id| seen.insert(id.clone())), "{created:?} in {seen:?}");
        assert_eq!(database.rows("CALL view.ids()"), [&created[..2]]);
        for (pattern, id) in [("(e)", &created[0]), ("()-[e]->()", &created[1])] {
            let mut found =
                |ids: String| database.value(&format!("MATCH {pattern} WHERE elementId(e) IN {ids} RETURN count(e)"));
            assert_eq!([found(stale.to_string()), found(format!("[{id}]"))], [0, 1].map(Value::Int));
        }
        let deleted = database.rows("MATCH (n)-[r]->() DETACH DELETE n RETURN elementId(n), elementId(r)");
        assert_eq!(deleted, [&created[..2]]);
        if round == 3 {
            drop(database);
            database = open(&folder.path().join("data"));
        } else if round == 6 {
            database = restored(&mut database, folder.path());
        }
    }
    assert!(seen.contains(&"4:retegraph:0".into()) && seen.contains(&"5:retegraph:0".into()));
}

#[test]
fn a_transaction_that_read_an_element_notices_its_twin() {
    let mut database = memory();
    database.rows("CREATE (:A {x: 1})");
    let mut reader = begin(&database);
    reader.rows("MATCH (a:A) RETURN a");
    database.rows("MATCH (a:A) DELETE a");
    database.rows("CREATE (:A {x: 1})");
    assert_eq!(reader.try_rows("CREATE ()").unwrap_err().code(), Code::Outdated);
}

#[test]
fn deleting_in_batches_frees_the_ids_for_later_statements() {
    let mut database = memory();
    for _ in 0..3 {
        assert_eq!(database.value("UNWIND range(1, 100) AS i CREATE (n) RETURN max(id(n))"), Value::Int(99));
        database.rows("MATCH (n) CALL (n) { DELETE n } IN TRANSACTIONS OF 10 ROWS");
    }
    // The statement's own rows may hold what it has deleted, also after a batch that fails.
    database.rows("UNWIND range(0, 99) AS i CREATE ({i: i})");
    let batches = "MATCH (n) CALL (n) { WITH 1 / (n.i - 50) AS x DELETE n CREATE (m) RETURN m }
                   IN TRANSACTIONS OF 10 ROWS ON ERROR CONTINUE RETURN min(id(m))";
    assert_eq!(database.value(batches), Value::Int(100));
}

#[test]
fn a_view_with_very_many_copies_of_a_row_opens_again() {
    let folder = tempdir().unwrap();
    let mut database = open(&folder.path().join("data"));
    let joins = ["A", "B", "C", "D", "E"].map(|label| format!("MATCH (:{label}) WITH 1 AS k")).join(" ");
    database.rows(&format!("CREATE VIEW v AS {joins} RETURN count(*) AS n"));
    for label in ["A", "B", "C", "D"] {
        database.rows(&format!("UNWIND range(1, 5000) AS i CREATE (:{label})"));
    }
    // The view grows in steps that each fit, up to its bound.
    let steps = (0..30).take_while(|_| database.try_rows("UNWIND range(1, 100) AS i CREATE (:E)").is_ok()).count();
    assert_eq!(steps, 18);
    database.rows("CREATE (:Unrelated)");
    let expected = Value::Int(5000_i64.pow(4) * 1800);
    assert_eq!(restored(&mut database, folder.path()).value("FROM v RETURN n"), expected);
    drop(database);
    assert_eq!(open(&folder.path().join("data")).value("FROM v RETURN n"), expected);
}

#[test]
fn a_view_that_cannot_be_filled_says_why_and_blocks_only_what_needs_it() {
    static STEP: AtomicU64 = AtomicU64::new(0);
    static USED: AtomicU64 = AtomicU64::new(0);
    static GOVERNOR: MemoryGovernor = MemoryGovernor::new(|| {
        // Only fills find memory short: the one at the start, and those in the background.
        let is_fill = std::thread::current().name() != Some("client");
        if is_fill && STEP.load(Relaxed) > 0 { USED.fetch_add(STEP.load(Relaxed), Relaxed) } else { 0 }
    });
    let folder = tempdir().unwrap();
    let mut database = open(folder.path());
    database.rows("UNWIND range(1, 700) AS i CREATE (:N {i: i})");
    for view in ["large", "dropped"] {
        database.rows(&format!("CREATE VIEW {view} AS MATCH (a:N), (b:N) RETURN sum(a.i + b.i) AS t"));
    }
    database.rows("CREATE VIEW negative AS FROM large WHERE t < 0 RETURN t");
    database.rows("CREATE CONSTRAINT c FOR VIEW negative REQUIRE EMPTY");
    database.rows("CREATE VIEW small AS MATCH (m:M) RETURN count(m) AS n");
    drop(database);

    STEP.store(1 << 30, Relaxed);
    let mut options = Options::default();
    (options.max_memory, options.memory_governor) = (Some(1 << 30), &GOVERNOR);
    let mut database = Database::open(folder.path(), options).unwrap();
    let client = move || {
        for view in ["large", "negative"] {
            let error = database.try_rows(&format!("FROM {view} RETURN t")).unwrap_err();
            assert!(error.code() == Code::ViewRebuilding && error.message().contains("more memory"), "{error}");
        }
        database.rows("DROP VIEW dropped");
        // A fill that is being tried again can make the server look full for a moment.
        while database.try_rows("CREATE (:M)").is_err_and(|error| error.code() == Code::OutOfMemory) {}
        assert_eq!(database.value("FROM small RETURN n"), Value::Int(1));
        let refusals = std::iter::repeat_with(|| database.try_rows("CREATE (:N {i: 0})").unwrap_err().code());
        assert_eq!(refusals.take(100).find(|code| *code != Code::OutOfMemory), Some(Code::ViewRebuilding));

        STEP.store(0, Relaxed);
        while database.try_rows("CREATE (:N {i: 701})").is_err() {
            std::thread::sleep(Duration::from_millis(20));
        }
        assert_eq!(database.value("FROM large RETURN t"), Value::Int(701 * 701 * 702));
        assert_eq!(
            database.try_rows("CREATE (:N {i: -1000000})").unwrap_err().code(),
            Code::ConstraintValidationFailed
        );
    };
    std::thread::Builder::new().name("client".into()).spawn(client).unwrap().join().unwrap();
}

#[test]
fn a_feed_goes_on_over_a_view_that_is_filled_in_the_background() {
    let mut database = memory();
    database.rows("UNWIND range(1, 1200) AS i CREATE (:N {i: 1})");
    database.rows("CREATE VIEW v AS MATCH (a:N), (b:N) WHERE id(a) >= 0 RETURN count(id(a) + id(b)) AS n");
    let since = database.value("CALL views.changes('v') YIELD version RETURN max(version)");
    begin(&database).rows("DROP VIEW v");
    database.rows("CREATE (:N)");
    wait_for_views(&database).unwrap();
    let changes = format!("CALL views.changes('v', {since}) YIELD diff, row WHERE diff <> 0 RETURN diff, row.n");
    assert_eq!(database.rows(&changes), [[-1, 1200 * 1200], [1, 1201 * 1201]].map(|row| row.map(Value::Int)));
}

#[test]
fn a_deep_stack_of_views_stores_and_opens_each_view_once() {
    let folder = tempdir().unwrap();
    let mut database = open(folder.path());
    database.rows("CREATE VIEW v9999 AS MATCH (n:N) RETURN n.x AS x");
    // Each name sorts before that of its source.
    for number in (9400..9999).rev() {
        database.rows(&format!("CREATE VIEW v{number} AS FROM v{} RETURN x", number + 1));
    }
    assert!(stored_bytes(folder.path()) < 300 << 10, "the catalog is not written whole each time");
    drop(database);
    let mut database = open(folder.path());
    database.rows("CREATE OR REPLACE VIEW v9999 AS MATCH (n:N) RETURN n.x + 1 AS x");
    database.rows("CREATE (:N {x: 1})");
    assert_eq!(database.value("FROM v9400 RETURN x"), Value::Int(2));
}

#[test]
fn search_indexes_outlast_a_restart_and_a_backup() {
    let (folder, elsewhere) = (tempdir().unwrap(), tempdir().unwrap());
    let mut database = open(folder.path());
    for statement in [
        "CREATE FULLTEXT INDEX words FOR (n:Doc) ON EACH [n.text] OPTIONS {indexConfig: {`fulltext.analyzer`: 'english'}}",
        "CALL db.index.vector.createNodeIndex('near', 'Doc', 'v', 2, 'euclidean')",
        "UNWIND range(1, 5) AS i CREATE (n:Doc {text: 'running ' + i}) WITH * CALL db.create.setNodeVectorProperty(n, 'v', [i / 3.0, 1])",
    ] {
        database.rows(statement);
    }
    let answers = |database: &mut Database| {
        [
            "CALL db.index.fulltext.queryNodes('words', 'runs 2') YIELD node, score RETURN node.text, score",
            "CALL db.index.vector.queryNodes('near', 3, [1, 1]) YIELD node, score RETURN node.v, score",
            "SHOW INDEXES YIELD createStatement",
        ]
        .map(|query| database.rows(query))
    };
    let expected = answers(&mut database);
    assert_eq!(expected.each_ref().map(Vec::len), [5, 3, 2]);
    assert_eq!(answers(&mut restored(&mut database, elsewhere.path())), expected);
    database.close().unwrap();
    drop(database);
    assert_eq!(answers(&mut open(folder.path())), expected);
}
