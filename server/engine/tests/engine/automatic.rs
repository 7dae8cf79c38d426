//! Automatic views and advice. Each test says how long its reads take, and makes the decisions itself.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use retegraph_engine::internals::{add_queued_keys, assume_read_time, decide_on_automatic_views};
use retegraph_engine::{Code, Database, Map, MemoryGovernor, Options, Value};
use retegraph_test_support::embedded::{Runs, Table, begin, views_off};
use retegraph_test_support::waiting::eventually;

const GRAPH: &str = "UNWIND range(0, 49) AS id CREATE (u:User {id: id, name: 'it\\'s `' + toString(id)}) \
                     WITH u UNWIND range(1, 20) AS n CREATE (u)-[:POSTED]->(:Post {at: n * 50 + u.id})";
const NEWEST: &str = "MATCH (:User {id: $user})-[:POSTED]->(p) RETURN p.at AS at ORDER BY at DESC LIMIT 3";
const NOW: Duration = Duration::ZERO;

fn options(size: Option<u64>) -> Options {
    let mut options = Options::default();
    options.auto_views = size;
    options
}

fn loaded(mut db: Database) -> Database {
    assume_read_time(&db, Duration::from_secs(1));
    db.rows(GRAPH);
    db
}

fn with_flag() -> Database {
    loaded(Database::in_memory(options(Some(1 << 30))))
}

fn read(db: &Database, query: &str, user: i64) {
    let rows = |text: &str| db.run(text, Map::from_iter([("user", user)])).unwrap().collect::<Result<Table, _>>();
    assert_eq!(rows(query).unwrap(), rows(&views_off(query)).unwrap(), "{query}");
}

/// Reads four keys often enough for a view to be made, filled and hit, however dear its fills turn out.
fn keep_reading(db: &Database, ahead: Duration, query: impl Fn(i64) -> String) {
    for _ in 0..24 {
        (0..4).for_each(|user| read(db, &query(user), user));
        decide_on_automatic_views(db, ahead);
        add_queued_keys(db);
    }
}

fn automatic(db: &mut Database, column: &str) -> Vec<Value> {
    db.rows(&format!("SHOW VIEWS YIELD automatic, {column} WHERE automatic RETURN {column}")).concat()
}

fn hits(db: &mut Database) -> i64 {
    db.value("SHOW VIEWS YIELD hits RETURN sum(hits)").as_int().unwrap()
}

#[test]
fn a_read_that_keeps_coming_gets_a_view_that_is_in_no_commit() {
    let folder = tempfile::tempdir().unwrap();
    let mut db = loaded(Database::open(folder.path(), options(Some(1 << 30))).unwrap());
    let version = begin(&db).commit().unwrap();
    keep_reading(&db, NOW, |_| NEWEST.into());
    assert_eq!(automatic(&mut db, "query"), [NEWEST.into()]);
    assert_eq!(automatic(&mut db, "keys"), [4.into()]);
    assert_eq!(begin(&db).commit().unwrap(), version);

    let before = hits(&mut db);
    db.rows("MATCH (u:User {id: 1}) CREATE (u)-[:POSTED]->(:Post {at: 5000})");
    read(&db, NEWEST, 1);
    assert_eq!(hits(&mut db), before + 1);
    db.close().unwrap();
    assert_eq!(Database::open(folder.path(), options(Some(1 << 30))).unwrap().rows("SHOW VIEWS").len(), 0);
}

#[test]
fn pasted_values_become_parameters_as_they_vary() {
    let mut db = with_flag();
    keep_reading(&db, NOW, |user| NEWEST.replace("$user", &user.to_string()));
    assert_eq!(automatic(&mut db, "query"), [NEWEST.replace("$user", "$value1").into()]);
    keep_reading(&db, NOW, |user| NEWEST.replace('3', &(user + 5).to_string()).replace("$user", &user.to_string()));
    assert_eq!(automatic(&mut db, "query"), [NEWEST.replace('3', "$value2").replace("$user", "$value1").into()]);
    assert!(hits(&mut db) > 0);
}

#[test]
fn two_layouts_of_a_query_share_a_view() {
    let mut db = with_flag();
    keep_reading(&db, NOW, |user| if user < 2 { NEWEST.into() } else { NEWEST.replace(" RETURN", "\nRETURN") });
    assert_eq!(automatic(&mut db, "keys"), [4.into()]);
}

#[test]
fn some_reads_get_neither_a_view_nor_advice() {
    let check = |mut db: Database, why: &str| {
        decide_on_automatic_views(&db, NOW);
        assert_eq!((automatic(&mut db, "name"), db.rows("CALL views.advice()")), (vec![], vec![]), "{why}");
    };
    let db = with_flag();
    (0..500).for_each(|user| read(&db, NEWEST, user));
    check(db, "no key returns");

    let db = with_flag();
    assume_read_time(&db, Duration::from_micros(5));
    (0..500).for_each(|_| read(&db, NEWEST, 1));
    check(db, "it is as cheap as a hit");

    let mut db = with_flag();
    for query in ["CYPHER views=off MATCH (p:Post) RETURN count(p)", "MATCH (p:Post) WHERE rand() < 2 RETURN count(p)"]
    {
        (0..20).for_each(|_| _ = db.rows(query));
    }
    check(db, "views are off, or it cannot be one");

    let mut db = with_flag();
    db.rows(&format!("CREATE VIEW newest AS {NEWEST}"));
    keep_reading(&db, NOW, |_| NEWEST.into());
    check(db, "a declared view answers it");
}

#[test]
fn a_view_that_is_not_read_goes() {
    let mut db = with_flag();
    keep_reading(&db, NOW, |_| NEWEST.into());
    decide_on_automatic_views(&db, Duration::from_secs(200));
    assert_eq!(automatic(&mut db, "name").len(), 1);
    decide_on_automatic_views(&db, Duration::from_secs(600));
    assert_eq!(automatic(&mut db, "name").len(), 0);
}

#[test]
fn a_shape_pauses_longer_each_time_that_its_view_has_not_paid() {
    let (mut db, mut clock) = (with_flag(), 0);
    for pause in [10, 20, 40] {
        (0..8).for_each(|_| read(&db, NEWEST, 1));
        decide_on_automatic_views(&db, Duration::from_secs(clock));
        assert_eq!(automatic(&mut db, "name").len(), 1);
        clock += 600;
        decide_on_automatic_views(&db, Duration::from_secs(clock));
        (0..8).for_each(|_| read(&db, NEWEST, 1));
        decide_on_automatic_views(&db, Duration::from_secs(clock + pause / 2));
        assert_eq!(automatic(&mut db, "name").len(), 0, "within a pause of {pause} s");
        clock += pause;
    }
}

#[test]
fn views_give_way_to_changes_of_the_catalog() {
    let mut db = with_flag();
    let source = "CREATE OR REPLACE VIEW posts AS MATCH (u:User)-->(p) RETURN u.id AS user, p.at AS at";
    let query = "FROM posts WHERE user = $user RETURN max(at)";
    db.rows(source);
    keep_reading(&db, NOW, |_| query.into());
    assert_eq!(automatic(&mut db, "dependsOn"), [Value::from_iter(["posts"])]);
    db.rows(&source.replace("p.at", "-p.at"));
    read(&db, query, 1);
    db.rows("DROP VIEW posts");

    keep_reading(&db, NOW, |_| NEWEST.into());
    assert_eq!(automatic(&mut db, "query"), [NEWEST.into()]);
    db.rows(&format!("CREATE VIEW newest AS {NEWEST}"));
    decide_on_automatic_views(&db, NOW);
    assert_eq!(automatic(&mut db, "name"), []);
}

#[test]
fn a_name_serves_only_to_drop_the_view() {
    let mut db = with_flag();
    keep_reading(&db, NOW, |_| NEWEST.into());
    let name = automatic(&mut db, "name")[0].as_str().unwrap().to_string();
    for statement in [
        "CALL view.NAME({user: 1})",
        "CREATE VIEW other AS FROM NAME({user: 1}) RETURN at",
        "CALL views.changes('NAME', null, 0, {user: 1})",
        "CALL views.network('NAME')",
        "PROFILE VIEW NAME",
        "CREATE CONSTRAINT FOR VIEW NAME REQUIRE EMPTY",
        "CREATE OR REPLACE VIEW NAME AS RETURN 1 AS one",
    ] {
        let error = db.try_rows(&statement.replace("NAME", &name)).unwrap_err();
        assert!(error.message().contains("automatic view"), "{statement}: {error}");
    }
    let summary = db.run(&format!("DROP VIEW {name}"), Map::default()).unwrap().finish().unwrap();
    assert_eq!((summary.counters.views_removed, automatic(&mut db, "name")), (1, vec![]));
}

#[test]
fn the_views_stay_within_their_size() {
    const SIZE: i64 = 96 << 10;
    let mut db = loaded(Database::in_memory(options(Some(SIZE as u64))));
    let others = "MATCH (u:User {id: $user}), (p:Post) WHERE p.at % 10 = u.id % 10 RETURN p.at AS at ORDER BY at";
    for round in 0..400 {
        [NEWEST, others].into_iter().for_each(|query| read(&db, query, round % 50));
        decide_on_automatic_views(&db, NOW);
        add_queued_keys(&db);
        let bytes = db.value("SHOW VIEWS YIELD memory RETURN sum(memory)").as_int().unwrap();
        assert!(bytes <= SIZE, "{bytes} bytes");
    }
    let keys: Vec<i64> = automatic(&mut db, "keys").iter().map(|keys| keys.as_int().unwrap()).collect();
    assert!(keys.len() == 2 && keys.iter().all(|keys| *keys > 0) && keys.iter().sum::<i64>() < 100, "{keys:?}");
}

#[test]
fn advice_runs_as_it_is_and_then_answers_the_reads() {
    let mut db = loaded(Database::in_memory(options(None)));
    let by_name = |user| {
        format!("MATCH (:User {{name: 'it\\'s `{user}'}})-->(`p;`) WHERE 'a\"\\'' <> '' RETURN count(`p;`) + 1 // end")
    };
    keep_reading(&db, NOW, by_name);
    (0..2).for_each(|_| keep_reading(&db, NOW, |_| NEWEST.into()));
    assert_eq!(db.rows("SHOW VIEWS").len(), 0);
    let advice = db.rows(
        "CALL views.advice() YIELD statement, reads, repeats, gainMs RETURN statement, reads, repeats, round(gainMs / 1000)",
    );
    assert_eq!(advice.len(), 2);
    assert_eq!(advice[0][1..], [188.into(), 184.into(), Value::Float(184.0)]);
    advice.iter().for_each(|row| _ = db.rows(row[0].as_str().unwrap()));
    assert_eq!(db.rows("CALL views.advice()").len(), 0);
    keep_reading(&db, NOW, by_name);
    keep_reading(&db, NOW, |_| NEWEST.into());
    assert_eq!(db.value("SHOW VIEWS YIELD hits RETURN min(hits)"), 92.into());
}

#[test]
fn views_and_keys_are_given_up_before_a_write_is_refused() {
    const LIMIT: u64 = 1 << 40;
    static USED: AtomicU64 = AtomicU64::new(0);
    static GOVERNOR: MemoryGovernor = MemoryGovernor::new(|| USED.load(Relaxed));
    let mut options = options(Some(1 << 30));
    (options.memory_governor, options.max_memory) = (&GOVERNOR, Some(LIMIT));
    let mut db = loaded(Database::in_memory(options));
    let counted = "MATCH (:User {id: $user})<--(p) RETURN count(p) AS n";
    db.rows(&format!("CREATE VIEW counted AS {counted}"));
    keep_reading(&db, NOW, |_| counted.into());
    keep_reading(&db, NOW, |_| NEWEST.into());
    let keys = "SHOW VIEWS YIELD automatic, keys RETURN collect(keys)";
    assert_eq!(db.value(keys), Value::from_iter([4, 4]));

    USED.store(LIMIT / 5 * 4, Relaxed);
    decide_on_automatic_views(&db, NOW);
    assert_eq!((automatic(&mut db, "name"), db.value(keys)), (vec![], Value::from_iter([4])));

    USED.store(0, Relaxed);
    keep_reading(&db, Duration::from_secs(60), |_| NEWEST.into());
    assert_eq!(db.value(keys), Value::from_iter([4, 4]));
    USED.store(2 * LIMIT, Relaxed);
    let refusal = eventually(|| db.try_rows("CREATE ()").err());
    assert_eq!((refusal.code(), db.value(keys)), (Code::OutOfMemory, Value::from_iter([0])));
}
