//! What the script of the graph algorithms cannot show: parameters, and profiles.

use retegraph_engine::{Map, Result, Value};
use retegraph_test_support::embedded::{Runs, Table, begin, memory};

#[test]
fn one_text_names_other_views_with_other_parameters() {
    let mut db = memory();
    for (name, label) in [("first", "A"), ("second", "B")] {
        db.rows(&format!("CREATE VIEW {name} AS MATCH (n:{label}) RETURN n.x AS source, n.x + 1 AS target"));
    }
    db.rows("CREATE (:A {x: 1}), (:B {x: 5})");
    // This answers the query for one value of its parameter alone.
    db.rows("CREATE VIEW least AS CALL graph.components('first') YIELD component RETURN DISTINCT component");
    let run = |session: &mut dyn Runs, query: &str, edges: &str| {
        let config = Map::from_iter([("dampingFactor", if edges == "first" { 0.0 } else { 0.5 })]);
        let parameters = Map::from_iter([("edges", Value::from(edges)), ("config", config.into())]);
        session.start(query, parameters).unwrap().collect::<Result<Table>>().unwrap().concat()
    };
    for (edges, least, score) in [("first", 1, 0.5), ("second", 5, 0.6), ("first", 1, 0.5)] {
        let read = "CALL graph.components($edges) YIELD component RETURN DISTINCT component";
        assert_eq!(run(&mut db, read, edges), [least.into()]);
        let write = "CALL graph.components($edges) YIELD node CREATE (n:Seen {x: node}) RETURN min(n.x)";
        assert_eq!(run(&mut begin(&db), write, edges), [least.into()]);
        let rank = "CALL graph.pageRank('first', $config) YIELD score RETURN round(max(score), 4)";
        assert_eq!(run(&mut db, rank, edges), [score.into()]);
    }
}

#[test]
fn a_profile_shows_the_state_of_an_algorithm() {
    let mut db = memory();
    db.rows("CREATE VIEW edges AS UNWIND range(1, 100) AS n RETURN n AS source, n + 1 AS target");
    db.rows("CREATE VIEW parts AS CALL graph.components('edges')");
    let operators = db.rows("PROFILE VIEW parts");
    let found = operators.iter().find(|row| row[0].as_str().unwrap().contains("graph.components(edges)")).unwrap();
    assert_eq!([&found[1], &found[3]], [&201.into(), &101.into()]);
}
