//! The work of a write follows the change and not the graph.
//!
//! Nothing is timed. A statement looks at its interrupt flag once for every few thousand rows, links or values that
//! it or a view touches. So a statement that succeeds while the flag is set has done little work.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use retegraph_engine::{Code, Database, Result, TransactionOptions, Value};
use retegraph_test_support::embedded::{Runs, Table, memory, sorted, views_off};

/// Node 0 is a hub that all 20,000 others follow. They also form a ring, and each likes the one after the next.
pub fn large_graph() -> Database {
    let mut db = memory();
    db.rows("CREATE INDEX FOR (n:N) ON (n.id)");
    db.rows("UNWIND range(0, 20000) AS id CREATE (:N {id: id, score: id, team: id % 5, tag: 't' + id})");
    db.rows(
        "MATCH (n:N), (hub:N {id: 0}) WHERE n.id > 0 \
         MATCH (next:N {id: n.id % 20000 + 1}), (later:N {id: (n.id + 1) % 20000 + 1}) \
         CREATE (n)-[:FOLLOWS]->(hub), (n)-[:NEXT]->(next), (n)-[:LIKES]->(later)",
    );
    db
}

pub fn with_little_work(db: &Database, statement: &str) -> Result<Table> {
    let (flag, mut options) = (Arc::new(AtomicBool::new(true)), TransactionOptions::default());
    options.interrupt = Some(flag.clone());
    let mut transaction = db.begin(options);
    let rows = transaction.try_rows(statement)?;
    flag.store(false, Ordering::Relaxed);
    transaction.commit().map(|_| rows)
}

#[test]
fn small_writes_do_little_work_in_any_view() {
    let mut db = large_graph();
    assert_eq!(with_little_work(&db, "MATCH (n:N) RETURN sum(n.score)").unwrap_err().code(), Code::Terminated);
    let views = [
        "MATCH (n:N) WHERE n.score > 5 RETURN n.id AS id",
        "MATCH (n:N) RETURN DISTINCT n.team AS team",
        "MATCH (n:N) RETURN n.team AS team, sum(n.score), min(n.score), max(n.score), stDev(n.score), count(DISTINCT n.tag)",
        "MATCH (n:N) RETURN n.tag AS tag ORDER BY n.score DESC SKIP 10000 LIMIT 5000",
        "MATCH (a:N), (b:N) WHERE a.score = b.id + 1 RETURN count(*)",
        "MATCH (a:N), (b:N) WHERE a.score IN [b.id, b.score, b.id + 1] RETURN count(*)",
        "MATCH (a:N) OPTIONAL MATCH (b:N) WHERE b.id IN [a.score, a.id] RETURN count(b)",
        "MATCH (n:N) OPTIONAL MATCH (n)<-[:FOLLOWS]-(f:N) WITH n, count(f) AS fans RETURN n.name AS name, fans",
        "MATCH (n:N) WHERE NOT (n)<-[:FOLLOWS]-(:N {team: 9}) RETURN count(*)",
        "MATCH (n:N) RETURN n.id AS id, COUNT { (n)<-[:FOLLOWS]-() } AS fans",
        "MATCH (a)-[:FOLLOWS]->(hub)<-[:FOLLOWS]-(b)<-[:NEXT]-(a) RETURN count(*)",
        "MATCH (:N {tag: 't7'})-[:FOLLOWS]->(hub)<-[:FOLLOWS]-(other) RETURN other.id AS id",
        "MATCH (:N {id: 1})-[:NEXT|LIKES*]->(m) RETURN count(DISTINCT m)",
        "MATCH (a:N)-[:NEXT*1..3]->(b) RETURN a.id AS a, b.id AS b",
        "MATCH p = shortestPath((:N {id: 90})-[:NEXT|LIKES*]->(:N {id: 120})) RETURN length(p)",
        "MATCH (n:N) WITH {node: n} AS m RETURN m.node.score AS score",
        "MATCH (:N)-[:FOLLOWS]->(n)-[:WATCHES]->(m) RETURN m.id AS id, count(*) AS audience",
        "MATCH p = shortestPath((:N {id: 50})-[:NEXT|LIKES*..40]->(m)) RETURN m.id AS id, length(p) AS hops",
        "FROM v0 RETURN count(*) AS n",
        "MATCH (n:N) RETURN n",
        "FROM v19 YIELD n AS a FROM v19 YIELD n AS b WHERE b.team <> 3 MATCH (a)-[:NEXT]->(b) RETURN count(*)",
        "MATCH (a:N), (b:N) WHERE a.team = b.team AND a.score IN [b.id, b.score] RETURN count(*)",
    ];
    views.iter().enumerate().for_each(|(number, query)| _ = db.rows(&format!("CREATE VIEW v{number} AS {query}")));
    for write in [
        "MATCH (hub:N {id: 0}) CREATE (:N {id: 30000, score: 17000, team: 1})-[:FOLLOWS]->(hub)",
        "MATCH (n:N {id: 100}) SET n.score = -1, n.team = 2",
        "MATCH (hub:N {id: 0}) SET hub.name = 'hub'",
        "MATCH (:N {id: 200})-[r:FOLLOWS]->() DELETE r",
        "MATCH (:N {id: 100})-[r:NEXT]->() DELETE r",
        "MATCH (a:N {id: 100}), (b:N {id: 104}) CREATE (a)-[:NEXT]->(b)",
        "MATCH (hub:N {id: 0}), (n:N {id: 9}) CREATE (hub)-[:WATCHES]->(n)",
        "MATCH (n:N {id: 30000}) DETACH DELETE n",
    ] {
        with_little_work(&db, write).unwrap_or_else(|error| panic!("{write}: {error}"));
    }
    for (number, query) in views.iter().enumerate() {
        let view = db.rows(&format!("CALL view.v{number}()"));
        assert!(sorted(view) == sorted(db.rows(&views_off(query))), "{query}");
    }
}

/// Changes this large are spread over the cores.
#[test]
fn large_writes_leave_views_right() {
    let mut db = large_graph();
    let query = "MATCH (a:N)-[:NEXT]->(b)-[:LIKES]->(c) WHERE a.team <> c.team RETURN a.id, c.score";
    db.rows(&format!("CREATE VIEW v AS {query}"));
    for write in [
        "MATCH (n:N) WHERE n.id % 3 = 0 SET n.team = 0, n.score = -n.score",
        "MATCH (n:N)-[r:NEXT]->(m) WHERE n.id % 2 = 0 DELETE r CREATE (m)-[:NEXT]->(n)",
        "MATCH (n:N) WHERE n.id % 7 = 1 DETACH DELETE n",
    ] {
        db.rows(write);
        assert!(sorted(db.rows("CALL view.v()")) == sorted(db.rows(&views_off(query))), "{write}");
    }
}

#[test]
fn a_write_does_not_pay_for_views_that_differ_in_a_constant() {
    let mut db = large_graph();
    for id in 1..=100 {
        db.rows(&format!(
            "CREATE VIEW near{id} AS MATCH (:N {{id: {id}}})-[:NEXT]->()-[:NEXT]->(m) RETURN m.score AS score"
        ));
        db.rows(&format!("CREATE VIEW over{id} AS MATCH (n:N) WHERE n.score > {} RETURN count(*) AS n", 30_000 + id));
    }
    with_little_work(&db, "MATCH (n:N) WHERE n.id IN range(52, 72) SET n.score = 30002 - n.id % 2 * 9").unwrap();
    let scores = ["near49", "near50", "near51", "over1", "over2"].map(|view| db.value(&format!("CALL view.{view}()")));
    assert_eq!(scores, [51, 30002, 29993, 11, 0].map(Value::Int));
}

#[test]
fn the_profile_of_a_view_shows_what_each_operator_keeps_and_has_passed_on() {
    let mut db = large_graph();
    db.rows("CREATE VIEW teams AS MATCH (n:N)-[:NEXT]->() RETURN n.team AS team, count(*) AS size");
    let profile = |db: &mut Database| -> Vec<(String, [i64; 3])> {
        let figures = |row: &[Value]| [1, 2, 3].map(|column| row[column].as_int().unwrap());
        db.rows("PROFILE VIEW teams").iter().map(|row| (row[0].as_str().unwrap().into(), figures(row))).collect()
    };
    let before = profile(&mut db);
    db.rows("MATCH (n:N {id: 1}) SET n.team = 2");
    let after = profile(&mut db);
    let names: Vec<&str> = after.iter().filter_map(|operator| operator.0.split(' ').nth(1)).collect();
    assert_eq!(names, ["Pattern", "Grouping", "View"]);
    assert_eq!([0, 1, 2].map(|at| after[at].1[0]), [0, 5, 5], "rows kept");
    assert_eq!([0, 1, 2].map(|at| after[at].1[2] - before[at].1[2]), [2, 4, 4], "rows passed on");
    let memory: i64 = after.iter().map(|operator| operator.1[1]).sum();
    assert_eq!(db.rows("SHOW VIEWS YIELD rows, memory"), [[Value::Int(5), Value::Int(memory)]]);
    assert_eq!(db.try_rows("PROFILE VIEW other").unwrap_err().code(), Code::ViewNotFound);
}

#[test]
fn paths_are_kept_from_the_end_that_a_constant_selects() {
    let mut db = large_graph();
    db.rows("CREATE VIEW cut_off AS MATCH (n:N) WHERE NOT EXISTS { (:N {id: 1})-[:NEXT*]->(n) } RETURN n.id AS id");
    db.rows("MATCH (:N {id: 19998})-[r:NEXT]->() DELETE r");
    assert_eq!(db.rows("FROM cut_off RETURN id ORDER BY id"), [0, 1, 19999, 20000].map(|id| [Value::Int(id)]));
    let kept: i64 = db.rows("PROFILE VIEW cut_off").iter().filter_map(|operator| operator[1].as_int()).sum();
    assert!(kept < 10 * 20_000, "{kept} entries");
}

#[test]
fn shortest_paths_are_searched_only_between_connected_nodes() {
    let mut db = large_graph();
    db.rows(
        "CREATE VIEW ways AS MATCH p = ALL SHORTEST (a:N {team: 1})-[:NEXT|LIKES]->{1,3}(b:N) \
         RETURN count(*) AS paths, sum(length(p)) AS hops",
    );
    assert_eq!(db.rows("CALL view.ways()"), [[4000 * 9, 4000 * 20].map(Value::Int)]);
}

#[test]
fn a_page_in_index_order_keeps_its_ties() {
    let mut db = large_graph();
    db.rows("CREATE INDEX FOR (n:N) ON (n.team)");
    for (order, expected) in [("n.team, n.id DESC", 19_998), ("n.team DESC, n.id", 4), ("n.id DESC, n.team", 19_999)] {
        let query = format!("MATCH (n:N) WHERE n.team > 2 RETURN n.id ORDER BY {order} LIMIT 1");
        assert_eq!(db.value(&query), Value::Int(expected), "{query}");
    }
}

#[test]
fn first_rows_and_extremes_come_from_an_index() {
    let mut db = large_graph();
    db.rows("MATCH (n:N)-[r:NEXT]->() SET r.at = n.id, n.rank = CASE WHEN n.id <> 9000 THEN n.id END");
    db.rows("MATCH (n:N {id: 0}) SET n.rank = 'first'");
    let reads = [
        ("MATCH (n:N) WHERE n.rank IS NOT NULL RETURN n.id ORDER BY n.rank DESC LIMIT 1", 20_000),
        ("MATCH (n:N) RETURN n.id ORDER BY n.rank DESC LIMIT 1", 9000),
        ("MATCH (n:N) RETURN n.id ORDER BY n.rank LIMIT 1", 0),
        ("MATCH (n:N) WHERE n.rank < 700 AND n.team = 2 RETURN n.id ORDER BY n.rank DESC SKIP 1 LIMIT 1", 692),
        ("MATCH (n:N) WHERE n.tag STARTS WITH 't1' RETURN n.id ORDER BY n.tag DESC LIMIT 1", 19_999),
        ("MATCH (m)-[:NEXT]->(n:N) WITH m, n.rank AS rank WHERE rank > 5 RETURN m.id ORDER BY rank LIMIT 1", 5),
        ("MATCH (n:N) WITH n ORDER BY n.tag DESC RETURN n.id LIMIT 1", 9999),
        ("MATCH ()-[r:NEXT]->(m) RETURN m.id ORDER BY r.at DESC LIMIT 1", 1),
        ("MATCH ()-[r:NEXT]->() RETURN max(r.at) - min(r.at)", 19_999),
        ("MATCH (n:N)-[:LIKES]->(:N {team: 3}) RETURN max(n.rank)", 19_996),
        ("RETURN COLLECT { MATCH (n:N) WHERE n.rank > 0 RETURN min(n.rank) }[0]", 1),
    ];
    reads.iter().for_each(|(read, _)| assert!(with_little_work(&db, read).is_err(), "{read}"));
    for on in ["(n:N) ON (n.rank)", "(n:N) ON (n.tag)", "()-[r:NEXT]-() ON (r.at)"] {
        db.rows(&format!("CREATE INDEX FOR {on}"));
    }
    for (read, expected) in reads {
        assert_eq!(with_little_work(&db, read), Ok(vec![vec![Value::Int(expected)]]), "{read}");
    }
    let from_a_seek = "MATCH (:N {id: 3})-[:NEXT]->(n:N) RETURN n.id ORDER BY n.rank DESC LIMIT 1";
    assert_eq!(with_little_work(&db, from_a_seek), Ok(vec![vec![Value::Int(4)]]));
}

#[test]
fn a_walk_over_an_index_gives_up_if_the_matches_lie_at_its_far_end() {
    let db = large_graph();
    let query = "PROFILE MATCH (n:N) WHERE n.score < 6000 RETURN n.id ORDER BY n.id DESC LIMIT 2";
    let mut rows = db.run(query, Default::default()).unwrap();
    assert_eq!(rows.by_ref().collect::<Result<Table>>().unwrap(), [5999, 5998].map(|id| [Value::Int(id)]));
    let plan = rows.finish().unwrap().plan.unwrap();
    let mut steps = std::iter::successors(Some(&plan), |step| step.inputs.first());
    let walked = steps.find(|step| step.operator == "NodeIndexScanInOrder").and_then(|step| step.rows);
    assert!(walked.is_some_and(|rows| rows < 10_000), "{plan}");
}

#[test]
fn a_join_on_computed_keys_is_hashed_and_still_fails() {
    let mut db = large_graph();
    let join = "MATCH (a:N), (b:N) WHERE toUpper(a.tag) = toUpper(b.tag) RETURN count(*)";
    assert_eq!(db.value(join), Value::Int(20_001));
    let late_failure = "UNWIND [1, 2, 3] AS x MATCH (n:N) WHERE n.id * 2 = 6 / (3 - x) RETURN count(*)";
    assert_eq!(db.try_rows(late_failure).unwrap_err().code(), Code::ArithmeticError);
    db.rows("CREATE (:N {tag: 5})");
    assert_eq!(db.try_rows(join).unwrap_err().code(), Code::TypeError);
}

#[test]
fn all_shortest_paths_from_one_node_share_a_search() {
    let mut db = large_graph();
    let query =
        "MATCH p = ALL SHORTEST (:N {id: 7})-[:NEXT|LIKES]-{1,9}(b:N) RETURN length(p) AS hops, count(*) AS paths";
    db.rows(&format!("CREATE VIEW hops AS {query}"));
    db.rows("MATCH (:N {id: 9})-[r:LIKES]->() DELETE r");
    assert_eq!(sorted(db.rows("CALL view.hops()")), sorted(db.rows(&views_off(query))));
    let mut operators = db.rows("PROFILE VIEW hops").into_iter();
    let searches = operators.find(|operator| operator[0].as_str().is_some_and(|name| name.contains("ShortestPaths")));
    let entries = searches.and_then(|operator| operator[1].as_int());
    assert!(entries.is_some_and(|entries| entries < 50), "one start, and a distance for each node: {entries:?}");
}

#[test]
fn shortest_paths_to_many_ends_look_through_a_hub_once() {
    let mut db = large_graph();
    let query = "MATCH p = ALL SHORTEST (:N {id: 7})-[:FOLLOWS|NEXT]-+(b:N) WHERE b.id <> 7 \
                 RETURN length(p) AS hops, count(*) ORDER BY hops";
    // The hub and two neighbours. Then all others over the hub, and two of them also along the ring.
    assert_eq!(db.rows(query), [[1, 3], [2, 19_997 + 2]].map(|row| row.map(Value::Int)));
}

#[test]
fn a_view_is_hashed_for_many_lookups() {
    let mut db = large_graph();
    db.rows("CREATE VIEW scores AS MATCH (n:N) RETURN n.id AS id, n.score AS score");
    let lookups = |rows: &str| format!("UNWIND {rows} AS row FROM scores WHERE id = row.id RETURN sum(score)");
    assert_eq!(
        db.value(&lookups("[i IN range(1, 20000) | {id: i * 1.0}] + [{id: null}, {}]")),
        Value::Int(200_010_000)
    );
    assert_eq!(db.try_rows(&lookups("[{id: 1}, {id: 2}, 3]")).unwrap_err().code(), Code::TypeError);
}

#[test]
fn a_long_list_in_each_row_is_not_walked_for_each() {
    let mut db = large_graph();
    db.rows(
        "CREATE VIEW ranks AS MATCH (n:N) WITH n ORDER BY n.score DESC WITH collect(n) AS all \
         UNWIND range(0, size(all) - 1) AS rank RETURN rank, all[rank].id AS id",
    );
    db.rows("MATCH (n:N {id: 5}) SET n.score = 7.5");
    assert_eq!(db.value("FROM ranks WHERE id = 5 RETURN rank"), Value::Int(19_993));
}

#[test]
fn a_join_on_a_stored_list_does_not_copy_it_for_each_item() {
    let mut db = memory();
    let plans = db.rows("EXPLAIN CREATE VIEW v AS MATCH (a:A), (b:B) WHERE a.id IN b.ids RETURN a.id AS id");
    let flat = plans.iter().find(|row| row[0] == "FRA".into()).unwrap()[1].as_str().unwrap();
    let join = flat.lines().find(|line| line.contains("Join")).unwrap();
    assert!(flat.contains("Unwind") && !join.contains("b.ids"), "{flat}");
}

#[test]
fn counts_and_first_rows_need_no_walk() {
    let mut db = large_graph();
    db.rows("CREATE VIEW all AS MATCH (n:N) RETURN n.id AS id ORDER BY id DESC");
    for (query, expected) in [
        ("FROM all RETURN count(*)", 20001),
        ("FROM all RETURN id LIMIT 1", 20000),
        ("MATCH (n:N) RETURN count(n)", 20001),
        ("MATCH ()-[r:NEXT]->() RETURN count(r)", 20000),
        ("MATCH (n:N {id: 0}) RETURN COUNT { (n)<-[:FOLLOWS]-() }", 20000),
        ("MATCH (:N {id: 0})<-[:FOLLOWS]-(n:N {id: 15000}) RETURN n.score", 15000),
        ("MATCH (n:N)-[:NEXT]->() RETURN n.id LIMIT 1", 1),
        ("MATCH (n:N) WHERE n.id > 50 RETURN n.score ORDER BY n.id SKIP 2 LIMIT 1", 53),
        ("MATCH (n:N) WHERE n.id = 7 OR n.id IN [7, 8] OR (n.id = 9 AND n.team = 0) RETURN sum(n.id)", 15),
    ] {
        assert_eq!(with_little_work(&db, query), Ok(vec![vec![Value::Int(expected)]]), "{query}");
    }
}

#[test]
fn reads_through_a_view_index_and_writes_with_triggers_do_little_work() {
    let mut db = large_graph();
    db.rows(
        "CREATE VIEW scores AS MATCH (n:N) RETURN n, n.team AS team, n.id AS id, n.tag AS tag ORDER BY n.score DESC",
    );
    db.rows("CREATE VIEW negative AS FROM scores WHERE id < 0 RETURN n");
    db.rows("CREATE VIEW nodes AS FROM scores WITH n AS node RETURN DISTINCT node");
    db.rows("CREATE TRIGGER mend ON VIEW negative WHEN ADDED DO SET n.id = -n.id");
    db.rows("CREATE CONSTRAINT FOR VIEW negative REQUIRE EMPTY");
    let reads = [
        ("FROM scores WHERE team = 2 AND id = 7 RETURN id", 1),
        ("FROM scores WHERE team = 2 AND id < 20 RETURN id", 4),
        ("FROM scores WHERE id > 19990 RETURN id", 10),
        ("FROM scores WHERE id IN [5, 6] RETURN id", 2),
        ("FROM scores WHERE team = 0 AND tag IN ['t5', 't6'] RETURN id", 1),
        ("FROM scores WHERE id = 5 OR id = 6 RETURN id", 2),
        ("FROM scores WHERE team IN [0, 1] AND id = 6 RETURN id", 1),
        ("FROM scores MATCH (n)-[:NEXT]->(m) WHERE id = 5 RETURN m", 1),
        ("FROM scores WHERE id > 500 RETURN id ORDER BY id LIMIT 3", 3),
        ("FROM scores WHERE team = 2 RETURN id ORDER BY id DESC LIMIT 3", 3),
        ("FROM scores RETURN id ORDER BY tag DESC LIMIT 3", 3),
        ("UNWIND [1, -1] AS id OPTIONAL FROM scores RETURN tag", 2),
        ("FROM scores WHERE tag STARTS WITH 't1999' RETURN id", 11),
        ("MATCH (:N {id: 3})-[:NEXT]->(n) FROM scores RETURN id", 1),
        ("FROM scores WHERE n.id = 3 RETURN id", 1),
        ("FROM nodes WHERE node.id IN [3, 4] RETURN node", 2),
        ("FROM scores MATCH (n {id: 3}) RETURN id", 1),
        ("FROM scores MATCH (:N {id: 3})-[:NEXT*1..2]->(n) RETURN id", 2),
        ("MATCH (a:N {id: 3}) CALL view.scores() YIELD n MATCH (a)-[:NEXT|LIKES]->(n) RETURN n", 2),
        ("UNWIND [1, 2] AS id CALL view.scores() YIELD id AS other WHERE other = id RETURN id", 2),
    ];
    reads.iter().for_each(|(read, _)| assert!(with_little_work(&db, read).is_err(), "{read}"));
    ["team, id", "id", "tag", "n"]
        .iter()
        .for_each(|on| _ = db.rows(&format!("CREATE INDEX FOR VIEW scores ON ({on})")));
    db.rows("CREATE INDEX FOR VIEW nodes ON (node)");
    with_little_work(&db, "MATCH (n:N {id: 7}) SET n.id = -7").unwrap();
    reads.iter().for_each(|(read, rows)| assert_eq!(with_little_work(&db, read).expect(read).len(), *rows, "{read}"));
}

#[test]
fn an_index_on_a_view_keeps_its_order_and_does_not_delay_a_limit() {
    let mut db = large_graph();
    db.rows(
        "CREATE VIEW ranked AS MATCH (n:N) RETURN n.score AS score, n.tag AS tag, n.team AS team ORDER BY score DESC",
    );
    let filters = [
        "score < 10000",
        "100 < score <= 9000",
        "tag > 't1'",
        "tag STARTS WITH 't11'",
        "team IN [1, 3]",
        "team = 2 AND score >= 15000",
    ];
    let read = |db: &mut Database| filters.map(|filter| db.rows(&format!("FROM ranked WHERE {filter} RETURN score")));
    let expected = read(&mut db);
    ["score", "tag", "team, score"]
        .iter()
        .for_each(|on| _ = db.rows(&format!("CREATE INDEX FOR VIEW ranked ON ({on})")));
    assert!(read(&mut db) == expected);
    for (filter, expected) in filters.iter().zip(expected) {
        let first = with_little_work(&db, &format!("FROM ranked WHERE {filter} RETURN score LIMIT 3"));
        assert_eq!(first.expect(filter), expected[..3]);
    }
    for filter in ["team IN [1, 3]", "tag > 't1'"] {
        with_little_work(&db, &format!("FROM ranked WHERE {filter} RETURN tag ORDER BY score LIMIT 3")).expect(filter);
    }
}

/// Large enough for many pages and for ties that span them. A sort behind a SKIP sees every row.
#[test]
fn a_sort_that_stops_early_gives_the_rows_of_one_that_does_not() {
    let (mut db, mut random) = (memory(), fastrand::Rng::with_seed(6));
    db.rows(
        "UNWIND range(1, 1500) AS id CREATE (:N {id: id, few: id % 3, \
         mixed: [id, id / 7, id / 7 * 1.0, 'a' + id % 50, null, 0.0 / 0, true][id * id % 13 % 7]})",
    );
    db.rows("CREATE VIEW v AS MATCH (n:N) RETURN n.id AS id, n.few AS few, n.mixed AS mixed ORDER BY few DESC, id");
    let filters = [
        "true",
        "few = 1",
        "few IN [0, 2]",
        "mixed > 40",
        "9 <= mixed < 190",
        "mixed STARTS WITH 'a1'",
        "id % 40 = 0",
        "few = 2 AND id > 600",
        "few < 2 AND mixed > 100",
    ];
    for index in ["id", "few, mixed", "mixed", "few", "id, few"] {
        for _ in 0..60 {
            let [filter, key, direction, more] =
                [&filters[..], &["id", "few", "mixed"], &["", "DESC"], &["", ", id DESC"]]
                    .map(|choices| *random.choice(choices).unwrap());
            let end = format!("RETURN id ORDER BY {key} {direction} {more} SKIP {} LIMIT 150", random.usize(..200));
            let [found, expected] =
                ["", "WITH * SKIP 0"].map(|barrier| db.rows(&format!("FROM v {barrier} WHERE {filter} {end}")));
            assert_eq!(found, expected, "before the index on {index}: {filter} {end}");
        }
        db.rows(&format!("CREATE INDEX FOR VIEW v ON ({index})"));
    }
}

/// The row changes that the view's operators have passed on since they were filled, that fill included.
pub fn rows_passed_on(db: &mut Database, view: &str) -> i64 {
    db.rows(&format!("PROFILE VIEW {view}")).iter().map(|operator| operator[3].as_int().unwrap()).sum()
}
