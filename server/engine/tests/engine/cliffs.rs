//! Spellings that invite a bad plan do little work, as queries and as views. [`crate::work`] says how that is told.

use retegraph_engine::Value;
use retegraph_test_support::embedded::{Runs, sorted, views_off};

use crate::work::{large_graph, with_little_work};

#[test]
fn queries_start_where_it_is_cheap() {
    let db = large_graph();
    for (query, expected) in [
        ("MATCH (n) WHERE n:N AND n.id = 7 RETURN n.score", 7),
        ("MATCH (n) WHERE 'N' IN labels(n) AND any(id IN [7, 8] WHERE id = n.id) RETURN sum(n.score)", 15),
        ("MATCH (n:N|Other {id: 7}) RETURN n.score", 7),
        ("MATCH (n:N {id: 0})-[r]-(m) WHERE type(r) = 'NEXT' RETURN count(*)", 0),
        ("MATCH (n:N) WHERE EXISTS { (n)-[:NEXT]->(:N {id: 9}) } RETURN n.id", 8),
        ("MATCH (n:N) WHERE COUNT { (n)-[:NEXT]->(:N {id: 9}) } > 0 RETURN n.id", 8),
        ("MATCH p = shortestPath((a)-[:NEXT*..5]->(b:N {id: 9})) RETURN sum(length(p))", 15),
        (
            "MATCH p = ANY SHORTEST (a:N)-[:LIKES]->+(:N)-[:NEXT]->{2}(b:N) WHERE a.id = 1 AND b.id = 41 RETURN length(p)",
            21,
        ),
        ("MATCH (:N {id: 1})-[:NEXT|LIKES*20]->(b:N {id: 41}) RETURN count(*)", 1),
        (
            "MATCH (:N {id: 1})-[rs:NEXT|LIKES*..60]->() \
             WHERE all(i IN range(0, size(rs) - 2) WHERE type(rs[i]) > type(rs[i + 1])) RETURN count(*)",
            3,
        ),
        ("MATCH (:N {id: 1})-[:NEXT|LIKES*2..30]->(b) RETURN count(DISTINCT b)", 59),
        (
            "MATCH (n:N) WHERE n.id < 60 OPTIONAL MATCH (:N {id: 1})-[:NEXT*..100]->(m) \
             WITH n, collect(m) AS later WHERE NOT n IN later RETURN count(*)",
            2,
        ),
    ] {
        let rows = with_little_work(&db, query).unwrap_or_else(|error| panic!("{query}: {error}"));
        assert_eq!(rows, [[Value::Int(expected)]], "{query}");
    }
}

#[test]
fn writes_do_little_work_under_paths_and_carried_values() {
    let mut db = large_graph();
    db.rows("MATCH (n:N) SET n.marked = n.id IN [90, 95]");
    let views = [
        "MATCH (a:N)-[:NEXT|LIKES*1..5]->(b) WHERE a.marked RETURN count(*)",
        "MATCH (a)-[:NEXT*]->(b:N) WHERE toUpper(b.tag) = 'T150' RETURN count(DISTINCT a)",
        "MATCH p = allShortestPaths((a:N {id: 0})<-[:FOLLOWS|WATCHES*]-(b)) RETURN length(p) AS hops, count(*)",
        "MATCH p = shortestPath((a)-[:FOLLOWS|WATCHES*]->(b:N)) WHERE b.tag ENDS WITH 't0' RETURN nodes(p) AS stops",
        "MATCH p = SHORTEST 2 (a:N {id: 98})-[:NEXT|LIKES]->+(b:N {id: 106}) RETURN p",
        "MATCH p = ANY SHORTEST (a:N {id: 97})-[:NEXT]->{1,6}(m:N)-[:FOLLOWS]->()<-[:FOLLOWS]-(b {id: 7}) RETURN m",
        "MATCH (a:N)-[:NEXT|WATCHES*2..4]->(a) RETURN a.id AS id",
        "MATCH (a) ((x)-[:NEXT]->()-[:WATCHES]->(y) WHERE x.team = y.team)+ (a) RETURN a.id AS id",
        "MATCH (:N {id: 4000}) ((x)-[:NEXT]->()-[:LIKES]->(y) WHERE x.score < y.score){1,900} (b) RETURN count(*)",
        "MATCH (:N {id: 95})-[:NEXT|LIKES*2..20]->(b) RETURN count(DISTINCT b)",
        "MATCH (n:N) WITH count(n) AS everyone MATCH (n:N) WITH everyone, n.team AS team, count(*) AS some \
         RETURN team, 1.0 * some / everyone AS share",
        "MATCH (n:N {team: 9}) WITH collect(n.id) AS ids MATCH (n:N) WHERE NOT n.id IN ids RETURN count(*)",
        "MATCH (me:N {id: 100})-[:NEXT|LIKES]->(n) WITH me, avg(n.score) AS mean \
         MATCH (me)-[:FOLLOWS]->(hub)<-[:FOLLOWS]-(other) WHERE hub.score < mean RETURN count(other)",
        "MATCH (:N {id: 100})-[:FOLLOWS]->()<-[:FOLLOWS]-(a)-[:NEXT]->(b) RETURN a.id > 0 AS found LIMIT 3",
        "MATCH p = (:N {id: 98})-[:NEXT*3]->() \
         RETURN [n IN nodes(p) | COUNT { (a:N)-[:LIKES]->(b) WHERE a.score = n.score OR b.score = n.score }] AS ties",
    ];
    for (number, query) in views.iter().enumerate() {
        db.rows(&format!("CREATE VIEW v{number} AS {query}"));
    }
    for write in [
        "MATCH (hub:N {id: 0}) CREATE (:N {id: 30000, score: 17000, team: 9})-[:FOLLOWS]->(hub)",
        "MATCH (a:N {id: 100}), (b:N {id: 104}) CREATE (a)-[:NEXT]->(b)",
        "MATCH (a:N {id: 104}), (b:N {id: 100}) CREATE (a)-[:WATCHES]->(b)",
        "MATCH (:N {id: 100})-[r:NEXT]->(:N {id: 101}) DELETE r",
        "MATCH (n:N {id: 104}) SET n.score = 3",
        "MATCH (a:N {id: 5000}), (b:N {id: 6000}) CREATE (a)-[:LIKES]->(b)",
        "MATCH (n:N {id: 30000}) DETACH DELETE n",
    ] {
        with_little_work(&db, write).unwrap_or_else(|error| panic!("{write}: {error}"));
    }
    for (number, query) in views.iter().enumerate() {
        let view = db.rows(&format!("CALL view.v{number}()"));
        assert!(sorted(view) == sorted(db.rows(&views_off(query))), "{query}");
    }
}
