//! Views with parameters: what they keep, what a write makes them do, and what a transaction may rely on.

use fastrand::Rng;
use retegraph_engine::internals::add_queued_keys;
use retegraph_engine::{Code, Database, Map, Options, Value};
use retegraph_test_support::embedded::{Runs, Table, begin, memory, views_off};

const POSTS: &str = "MATCH (:User {id: $user})-[:WROTE]->(p) RETURN p.at AS at ORDER BY at DESC";

fn users(count: usize) -> Database {
    let mut db = memory();
    db.rows("CREATE INDEX FOR (u:User) ON (u.id)");
    db.rows(&format!(
        "UNWIND range(1, {count}) AS id CREATE (u:User {{id: id}}) FOREACH (at IN [1, 2, 3] | CREATE (u)-[:WROTE]->({{at: at}}))"
    ));
    db
}

fn figure(db: &mut Database, column: &str) -> i64 {
    db.value(&format!("SHOW VIEWS YIELD name, {column} WHERE name = 'v' RETURN {column}")).as_int().unwrap()
}

/// Reads the keys of these users, and returns how many rows they have.
fn read_users(db: &mut Database, first: usize, last: usize) -> i64 {
    let count = db.value(&format!("UNWIND range({first}, {last}) AS id FROM v({{user: id}}) RETURN count(*)"));
    add_queued_keys(db);
    count.as_int().unwrap()
}

/// The rows that all operators have passed on.
fn work(db: &mut Database) -> i64 {
    db.rows("PROFILE VIEW v").iter().map(|row| row[3].as_int().unwrap()).sum()
}

#[test]
fn a_write_costs_the_same_however_many_other_keys_are_kept() {
    let queries = [
        POSTS,
        "MATCH (u:User)-[:WROTE]->(p) WHERE u.id IN [$user, -$user] RETURN count(p) AS posts",
        "MATCH (u:User) WHERE u.id = toInteger($user) OPTIONAL MATCH (u)-[:WROTE]->(p) RETURN collect(p.at) AS all",
        "MATCH (u:User) WHERE u.id + 1 = $user + 1 RETURN COUNT { (u)-[:WROTE*]->() } AS posts",
        "CALL { MATCH (u:User {id: $user}) RETURN u UNION RETURN null AS u } MATCH (u)-->(p) RETURN p ORDER BY p LIMIT 9",
    ];
    for query in queries {
        let works = [10, 300].map(|keys| {
            let mut db = users(300);
            db.rows(&format!("CREATE VIEW v AS {query}"));
            read_users(&mut db, 1, keys);
            assert_eq!(figure(&mut db, "keys"), keys as i64, "{query}");
            let before = work(&mut db);
            db.rows("MATCH (u:User {id: 7}) CREATE (u)-[:WROTE]->({at: 4}), (:User {id: 0})");
            read_users(&mut db, 7, 7);
            assert_eq!(figure(&mut db, "misses"), keys as i64, "{query}");
            work(&mut db) - before
        });
        assert!(works[0] > 0 && works[0] == works[1], "{query}: {works:?}");
    }
}

#[test]
fn state_follows_the_keys_and_not_the_graph() {
    let query = "MATCH (:User {id: $user})-[:WROTE]->(p) WITH p WHERE NOT (p)-[:REPLY]->()-->() \
                 OPTIONAL MATCH (p)<-[:WROTE]-(u)-[:WROTE]->(q {at: 1}) RETURN p, count(q) AS others";
    let bytes = [100, 3000].map(|count| {
        let mut db = users(count);
        db.rows(&format!("CREATE VIEW v AS {query}"));
        assert_eq!(read_users(&mut db, 1, 20), 60);
        assert_eq!(figure(&mut db, "keys"), 20);
        let stored = db.rows("PROFILE VIEW v");
        let is_join = |row: &&Vec<Value>| !row[0].as_str().unwrap().contains("Pattern");
        stored.iter().filter(is_join).map(|row| row[1].as_int().unwrap()).sum::<i64>()
    });
    assert!(bytes[0] > 0 && bytes[1] <= 2 * bytes[0], "{bytes:?}");
}

#[test]
fn memory_stays_within_its_bound_and_the_keys_in_use_stay() {
    let mut db = users(3000);
    db.rows(&format!("CREATE VIEW v OPTIONS {{maxMemory: '200KiB'}} AS {POSTS}"));
    for first in (0..4).flat_map(|_| (11..3000).step_by(20)) {
        assert_eq!(read_users(&mut db, first, first + 9), 30);
        (0..5).for_each(|_| _ = read_users(&mut db, 1, 10));
        assert!(figure(&mut db, "memory") <= 200 << 10);
    }
    let (keys, misses) = (figure(&mut db, "keys"), figure(&mut db, "misses"));
    assert!((50..1000).contains(&keys), "{keys} keys");
    read_users(&mut db, 1, 10);
    assert_eq!(figure(&mut db, "misses"), misses);
}

#[test]
fn a_key_that_is_too_large_takes_no_other_along() {
    let mut db = users(10);
    db.rows("MATCH (u:User {id: 10}) UNWIND range(4, 50000) AS at CREATE (u)-[:WROTE]->({at: at})");
    db.rows(&format!("CREATE VIEW v OPTIONS {{maxMemory: '64KiB'}} AS {POSTS}"));
    read_users(&mut db, 1, 9);
    assert_eq!(read_users(&mut db, 10, 10), 50000);
    assert_eq!(figure(&mut db, "keys"), 9);
    assert!(figure(&mut db, "memory") <= 64 << 10);
}

#[test]
fn the_bound_outlives_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let mut db = Database::open(folder.path(), Options::default()).unwrap();
    db.rows("CREATE VIEW v OPTIONS {maxMemory: 20000} AS UNWIND range(1, 20) AS i RETURN i + $user AS sum");
    db.close().unwrap();
    let mut db = Database::open(folder.path(), Options::default()).unwrap();
    (1..200).for_each(|user| _ = read_users(&mut db, user, user));
    assert!(figure(&mut db, "keys") > 0 && figure(&mut db, "memory") <= 20000);
}

/// A key keeps only some rows beyond its limit, so here many come and go around it.
#[test]
fn the_first_rows_stay_right_when_the_spare_ones_run_out() {
    let query = "MATCH (p:Post) WHERE p.topic <= $topic RETURN p.at AS at, p.topic AS topic ORDER BY at, topic SKIP $s LIMIT $n";
    let (mut db, mut random) = (memory(), Rng::with_seed(3));
    db.rows(&format!("CREATE VIEW v AS {query}"));
    let keys = [(0, 0, 5), (2, 0, 1), (2, 40, 10), (1, 3, 0), (2, 0, 1000)]
        .map(|(topic, s, n)| Map::from_iter([("topic", Value::Int(topic)), ("s", s.into()), ("n", n.into())]));
    for step in 0..400 {
        let (at, count) = (random.usize(..200), random.usize(1..if step % 10 == 0 { 300 } else { 20 }));
        db.rows(&match random.usize(..6) {
            0 | 1 => {
                format!("UNWIND range(1, {count}) AS i CREATE (:Post {{at: ({at} + i * 37) % 200, topic: i % 3}})")
            }
            2 | 3 => format!("MATCH (p:Post) WITH p ORDER BY p.at LIMIT {count} DELETE p"),
            4 => format!("MATCH (p:Post) WHERE p.at < {count} SET p.at = p.at + {at}"),
            _ => format!("MATCH (p:Post) WHERE p.at > {at} SET p.at = p.at - {count}"),
        });
        for key in &keys {
            let whole = Map::from_iter([("key", Value::Map(key.clone()))]);
            let rows =
                |text: &str, parameters| db.run(text, parameters).unwrap().map(Result::unwrap).collect::<Table>();
            assert_eq!(rows("CALL view.v($key)", whole), rows(&views_off(query), key.clone()), "step {step}, {key:?}");
        }
        add_queued_keys(&db);
    }
    let (hits, misses) = (figure(&mut db, "hits"), figure(&mut db, "misses"));
    assert!(hits > 10 * misses, "{hits} hits, {misses} misses");
}

#[test]
fn a_miss_is_answered_and_kept_beside_an_open_writer() {
    let mut db = users(10);
    db.rows(&format!("CREATE VIEW v AS {POSTS}"));
    let mut writer = begin(&db);
    writer.rows("MATCH (u:User {id: 1}) CREATE (u)-[:WROTE]->({at: 4})");
    assert_eq!([read_users(&mut db, 1, 1), read_users(&mut db, 1, 1)], [3, 3]);
    assert_eq!(writer.rows("CALL view.v({user: 1})").len(), 4);
    assert_eq!(read_users(&mut db, 1, 1), 3);
    assert_eq!([figure(&mut db, "hits"), figure(&mut db, "misses")], [3, 1]);
}

#[test]
fn a_transaction_conflicts_only_by_the_keys_that_it_has_read() {
    for is_kept in [false, true] {
        for (user, outcome) in [(1, Err(Code::Outdated)), (2, Ok(()))] {
            let mut db = users(100);
            db.rows(&format!("CREATE VIEW v AS {POSTS}"));
            if is_kept {
                read_users(&mut db, 1, 2);
            }
            let mut transaction = begin(&db);
            assert_eq!(transaction.rows("CALL view.v({user: 1})").len(), 3);
            assert_eq!(figure(&mut db, "hits"), i64::from(is_kept));
            db.rows(&format!("MATCH (u:User {{id: {user}}}) CREATE (u)-[:WROTE]->({{at: 4}})"));
            assert_eq!(transaction.try_rows("CREATE (:Seen)").map(drop).map_err(|error| error.code()), outcome);
        }
    }
}

#[test]
fn a_subscription_holds_its_key_while_others_come_and_go() {
    let mut db = users(1000);
    db.rows(&format!("CREATE VIEW v OPTIONS {{maxMemory: '32KiB'}} AS {POSTS}"));
    let feed =
        db.run("CALL views.subscribe('v', null, {user: 1000}) YIELD diff, row RETURN diff, row.at", Map::default());
    let mut feed = feed.unwrap().map(Result::unwrap).filter(|row| row[0] != Value::Int(0));
    assert_eq!(feed.by_ref().take(3).map(|row| row[1].as_int().unwrap()).collect::<Vec<_>>(), [3, 2, 1]);
    for first in (0..4).flat_map(|_| (1..900).step_by(5)) {
        read_users(&mut db, first, first + 4);
    }
    db.rows("MATCH (u:User) WHERE u.id >= 999 CREATE (u)-[:WROTE]->({at: u.id})");
    assert_eq!(feed.next().unwrap(), [Value::Int(1), Value::Int(1000)]);
    let misses = figure(&mut db, "misses");
    assert_eq!(read_users(&mut db, 1000, 1000), 4);
    assert_eq!(figure(&mut db, "misses"), misses);
    db.rows("DROP VIEW v");
}

#[test]
fn a_chain_of_views_with_parameters_has_an_end() {
    let mut db = memory();
    db.rows("CREATE VIEW v0 AS RETURN $n AS n");
    let create = |depth: usize| format!("CREATE VIEW v{depth} AS FROM v{}({{n: $n + 1}}) RETURN n", depth - 1);
    (1..=8).for_each(|depth| _ = db.rows(&create(depth)));
    for _ in 0..2 {
        assert_eq!(db.value("CALL view.v7({n: 1})"), Value::Int(8));
        add_queued_keys(&db);
    }
    assert!(db.try_rows(&create(9)).unwrap_err().message().starts_with("At most 8 views with parameters"));
}
