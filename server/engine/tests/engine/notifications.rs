//! The notifications on a query's text, as the graph's names come and go.

use retegraph_engine::{Database, Map, Notification, Position};
use retegraph_test_support::embedded::{Runs, begin, memory};

const LABEL: &str = "UnknownLabelWarning";
const TYPE: &str = "UnknownRelationshipTypeWarning";
const KEY: &str = "UnknownPropertyKeyWarning";
const PRODUCT: &str = "CartesianProduct";
const UNBOUNDED: &str = "UnboundedVariableLengthPattern";
const NONE: [&str; 0] = [];

fn sent(db: &mut dyn Runs, statement: &str) -> Vec<Notification> {
    db.start(statement, Map::default()).unwrap().finish().unwrap().notifications
}

fn codes(db: &mut dyn Runs, statement: &str) -> Vec<&'static str> {
    sent(db, statement).iter().map(|it| it.code.strip_prefix("Neo.ClientNotification.Statement.").unwrap()).collect()
}

fn people() -> Database {
    let mut db = memory();
    db.rows("CREATE (:Person {name: 'Ada'})-[:KNOWS {since: 1}]->(:Person)");
    db
}

#[test]
fn each_kind_is_sent_where_it_applies() {
    let mut db = people();
    for (statement, expected) in [
        ("MATCH (a:Person {name: 'Ada'})-[k:KNOWS*..3]->(b), (b)--(c) RETURN b.name", &[][..]),
        ("MATCH (a:Persn)-[:KNOW]->(b:Persn) RETURN a.nme, b.nme", &[LABEL, TYPE, KEY]),
        ("EXPLAIN MATCH (a:KNOWS)-[:Person {snce: 1}]->() RETURN a", &[LABEL, TYPE, KEY]),
        ("MATCH (a)-[r]->() WHERE a:Person|!Robot AND r:LIKES RETURN a {.age}", &[LABEL, TYPE, KEY]),
        ("MATCH (a) WHERE (a)-->(:A) OR EXISTS { (a)-->(:B) } RETURN [(a)-->(c:C) | c]", &[LABEL, LABEL, LABEL]),
        ("WITH {a: 1} AS map RETURN map.other, date().year", &[]),
        ("MATCH (a:Person), (b:Person) RETURN a, b", &[PRODUCT]),
        ("MATCH (a), (c), (a)-->(b), (b)-->(c) RETURN a", &[]),
        ("MATCH (a)-->(b) MATCH (a)-->(), (b)-->() RETURN a", &[]),
        ("MATCH p = shortestPath((a)-[*]->(b)) RETURN p", &[UNBOUNDED]),
        ("MATCH (a) (()-->())+ (b) RETURN b", &[UNBOUNDED]),
        ("MERGE (n:New {id: 1}) WITH n MATCH (m:Newer) SET m.x = m.y", &[]),
        ("MATCH (a:None), (b:None) CREATE (a)-[:T]->(b)", &[PRODUCT]),
        ("CREATE VIEW early AS MATCH (a:Later)-[:SOON]->() RETURN a.then AS a", &[]),
    ] {
        assert_eq!(codes(&mut db, statement), expected, "{statement}");
    }
}

#[test]
fn a_cached_statement_follows_the_names_of_its_snapshot() {
    let mut db = people();
    let read = "MATCH (r:Robot) RETURN r.serial";
    assert_eq!(codes(&mut db, read), [LABEL, KEY]);
    let mut writer = begin(&db);
    writer.rows("CREATE (:Robot {serial: 1})");
    assert_eq!(codes(&mut writer, read), NONE);
    assert_eq!(codes(&mut db, read), [LABEL, KEY]);
    writer.rollback();
    db.rows("CREATE (:Robot)");
    assert_eq!(codes(&mut db, read), [KEY]);
    db.rows("MATCH (r:Robot) DELETE r");
    assert_eq!(codes(&mut db, read), [KEY], "a label that has been in use is no typo");
}

#[test]
fn a_label_that_names_a_view_points_to_from() {
    let mut db = people();
    db.rows("CREATE (:Shop {sales: 1})");
    db.rows("CREATE VIEW sales AS MATCH (s:Shop) RETURN s.sales AS total");
    for statement in
        ["MATCH (s:sales) RETURN s", "MATCH (s:sales) SET s.seen = true", "CREATE VIEW w AS MATCH (s:sales) RETURN s"]
    {
        let [only] = &sent(&mut db, statement)[..] else { panic!("{statement}") };
        assert!(only.code.ends_with(LABEL) && only.description.contains("FROM sales"), "{only:?}");
    }
    db.rows("CREATE (:sales)");
    assert_eq!(codes(&mut db, "MATCH (s:sales) RETURN s"), NONE);
}

#[test]
fn a_position_counts_characters() {
    let sent = sent(&mut people(), "MATCH (é:Persn {nme: 1})\nRETURN é.age");
    let places = sent.iter().map(|it| it.position.map(|Position { offset, line, column }| [offset, line, column]));
    assert_eq!(Vec::from_iter(places), [Some([9, 1, 10]), Some([16, 1, 17]), Some([34, 2, 10])]);
}
