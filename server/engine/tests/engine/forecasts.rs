//! What a view will cost is said before it is paid: by the estimates of EXPLAIN, and by notifications.

use retegraph_engine::{Database, Map, Notification};
use retegraph_test_support::embedded::{Runs, memory};

fn notifications(db: &Database, statement: &str) -> Vec<Notification> {
    db.run(statement, Map::default()).unwrap().finish().unwrap().notifications
}

#[test]
fn a_view_names_its_parts_that_are_recomputed_or_can_grow_exponentially() {
    let db = memory();
    let [recomputed, exponential] = ["ViewPartIsRecomputed", "ViewCanGrowExponentially"];
    let cases: [(&str, &[(&str, &str)]); 11] = [
        ("MATCH (a)-[:R]->(b) RETURN a, count(b)", &[]),
        ("MATCH (a)-[:R*]->(b) RETURN DISTINCT a, b", &[]),
        ("MATCH p = (a)-[:R*..3]->(b) RETURN p", &[]),
        ("MATCH (n) WITH {n: n} AS map RETURN map.n.name", &[]),
        ("MATCH p = SHORTEST 2 (a:A)-[:R]->+(b) RETURN p", &[]),
        ("MATCH p = ALL SHORTEST (a:A)-[:R]->+(b) RETURN p", &[(exponential, "ANY SHORTEST")]),
        ("MATCH (a)-[:R*]->(a) RETURN a", &[(exponential, "upper bound")]),
        ("MATCH (a)-[:R*]->(b) RETURN a, b", &[(exponential, "DISTINCT")]),
        ("MATCH p = (a)-[:R*..30]->(b) RETURN p", &[(exponential, "upper bound")]),
        (
            "MATCH (a) RETURN reduce(n = 0, k IN [1, 2] | n + COUNT { (a)-->(b) WHERE b.x = n })",
            &[(recomputed, "CALL")],
        ),
        (
            "MATCH (a) RETURN reduce(n = 0, k IN [1, 2] | n + COUNT { (a)-[*]->(b) WHERE b.x = n })",
            &[(recomputed, "upper bound"), (exponential, "DISTINCT")],
        ),
    ];
    for (query, expected) in cases {
        let sent = notifications(&db, &format!("CREATE OR REPLACE VIEW costly AS {query}"));
        assert_eq!(sent.len(), expected.len(), "{query}\n{sent:?}");
        for (Notification { code, description, .. }, (kind, advice)) in sent.iter().zip(expected) {
            assert_eq!(code.strip_prefix("Neo.ClientNotification.Statement."), Some(*kind), "{query}");
            assert!(["costly", advice, "deferred"].iter().all(|part| description.contains(part)), "{description}");
        }
        assert_eq!(notifications(&db, &format!("EXPLAIN CREATE VIEW costly AS {query}")), sent);
        assert_eq!(notifications(&db, &format!("CREATE VIEW costly IF NOT EXISTS AS {query}")), []);
    }
    let deferred = notifications(&db, "CREATE VIEW v OPTIONS {refresh: 'deferred'} AS MATCH p = ()-[*]->() RETURN p");
    assert!(matches!(&deferred[..], [only] if !only.description.contains("deferred")), "{deferred:?}");
}

/// The figures for rows, entries of state and a write.
fn estimates(db: &mut Database, query: &str) -> [f64; 3] {
    let stages = db.rows(&format!("EXPLAIN CREATE VIEW v AS {query}"));
    let network = stages[3][1].as_str().unwrap();
    ["Estimated rows:", "Estimated state", "Estimated cost of a write"].map(|line| {
        let mut words = network.split_once(line).unwrap().1.split_whitespace();
        words.find_map(|word| word.parse().ok()).unwrap()
    })
}

/// 3,000 people in 30 cities, who each know three others.
fn people() -> Database {
    let mut db = memory();
    db.rows("UNWIND range(0, 2999) AS id CREATE (:Person {id: id, city: id % 30, age: id % 70})");
    db.rows(
        "MATCH (p:Person) WITH collect(p) AS all UNWIND all AS p UNWIND [7, 31, 101] AS step \
         WITH p, all[(p.id * step + 1) % 3000] AS other CREATE (p)-[:KNOWS]->(other)",
    );
    db
}

#[test]
fn estimated_rows_and_state_are_of_the_right_size() {
    let mut db = people();
    db.rows("CREATE VIEW adults AS MATCH (p:Person) WHERE p.age > 17 RETURN p");
    for query in [
        "MATCH (a:Person)-[:KNOWS]->(b)-[:KNOWS]->(c) RETURN a, c",
        "MATCH (a:Person)-[:KNOWS]->() RETURN a.city, count(*)",
        "MATCH (a:Person), (b:Person) WHERE a.city = b.age RETURN a, b",
        "MATCH (a:Person) RETURN a ORDER BY a.age LIMIT 10",
        "MATCH (:Person {id: 5})-[:KNOWS*]->(b) RETURN DISTINCT b",
        "MATCH p = (:Person {city: 5})-[:KNOWS*..4]->() RETURN p",
        "MATCH (a:Person {city: 5})-[:KNOWS*..4]->(b) RETURN b.city, count(*)",
        "MATCH p = ANY SHORTEST (:Person {id: 5})-[:KNOWS]->+(b) RETURN b, length(p)",
        "MATCH (a:Person)-[:KNOWS]->(b) RETURN a, b LIMIT 20",
        "FROM adults RETURN p",
    ] {
        let [rows, entries, _] = estimates(&mut db, query);
        db.rows(&format!("CREATE OR REPLACE VIEW v AS {query}"));
        let real_rows = db.value("FROM v RETURN count(*)").as_float().unwrap();
        let kept: f64 = db.rows("PROFILE VIEW v").iter().filter_map(|operator| operator[1].as_float()).sum();
        for (estimate, real) in [(rows, real_rows), (rows + entries, kept)] {
            assert!((real / 5.0..=real * 5.0).contains(&estimate), "{query}: {estimate} for {real}");
        }
    }
}

#[test]
fn a_write_is_estimated_dearer_if_it_changes_more() {
    let mut db = people();
    let [local, paths, whole] = [
        "MATCH (a:Person)-[:KNOWS]->() RETURN a.city, count(*)",
        "MATCH p = (:Person)-[:KNOWS*..4]->() RETURN p",
        "MATCH (a:Person) WITH avg(a.age) AS mean MATCH (b:Person) RETURN b, b.age - mean",
    ]
    .map(|query| estimates(&mut db, query)[2]);
    assert!(local < 20.0 && (50.0..2000.0).contains(&paths) && whole >= 3000.0, "{local}, {paths}, {whole}");

    let stages = db.rows("EXPLAIN CREATE VIEW v AS MATCH p = (:Person {id: 1})-[:KNOWS*]->() RETURN p");
    assert!(stages[3][1].as_str().unwrap().contains("Estimated rows: more than"));
}
