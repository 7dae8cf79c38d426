//! A statement that commits by itself, and is refused, does not reach the views that no rule depends on.

use retegraph_engine::{Code, Database, Value};
use retegraph_test_support::embedded::{Runs, memory, sorted, views_off};

use super::work::rows_passed_on;

const MEMBERSHIPS: &str = "MATCH (u:User)-[:MEMBER_OF*]->(g:Group) RETURN DISTINCT u.id AS user, g.id AS group";
const CLOSE_CYCLE: &str =
    "MATCH (top:Group {id: 20}), (foot:Group {id: 0}) CREATE (top)-[:MEMBER_OF {new: true}]->(foot)";

/// The users are members of group 1, which is a member of group 2, and so on. Group 0 is a member of group 1 too.
fn nested_groups() -> Database {
    let mut db = memory();
    for statement in [
        "UNWIND range(0, 20) AS id CREATE (:Group {id: id})",
        "MATCH (a:Group), (b:Group) WHERE b.id = a.id + 1 CREATE (a)-[:MEMBER_OF]->(b)",
        "MATCH (g:Group {id: 1}) UNWIND range(1, 50) AS id CREATE (:User {id: id})-[:MEMBER_OF]->(g)",
        &format!("CREATE VIEW memberships AS {MEMBERSHIPS}"),
        "CREATE VIEW cycles AS MATCH (g:Group)-[:MEMBER_OF*]->(g) RETURN DISTINCT g",
        "CREATE CONSTRAINT acyclic FOR VIEW cycles REQUIRE EMPTY",
    ] {
        db.rows(statement);
    }
    db
}

/// How many row changes `work` has caused in the view of memberships. That must then be right, and stay so.
fn work_for_memberships(db: &mut Database, work: impl FnOnce(&mut Database)) -> i64 {
    let before = rows_passed_on(db, "memberships");
    work(db);
    let caused = rows_passed_on(db, "memberships") - before;
    for write in ["RETURN 1", "MATCH (g:Group {id: 9}) CREATE (:User {id: 0})-[:MEMBER_OF]->(g)"] {
        db.rows(write);
        assert!(sorted(db.rows("CALL view.memberships()")) == sorted(db.rows(MEMBERSHIPS)));
    }
    caused
}

fn refuse(db: &mut Database, statement: &str) {
    assert_eq!(db.try_rows(statement).unwrap_err().code(), Code::ConstraintValidationFailed);
}

#[test]
fn a_refused_statement_or_batch_reaches_only_the_views_of_rules() {
    let mut db = nested_groups();
    db.rows("CREATE CONSTRAINT FOR (u:User) REQUIRE u.id IS NOT NULL");
    assert_eq!(work_for_memberships(&mut db, |db| refuse(db, CLOSE_CYCLE)), 0);
    let nameless = "MATCH (g:Group {id: 1}) CREATE (:User)-[:MEMBER_OF]->(g)";
    assert_eq!(work_for_memberships(&mut db, |db| refuse(db, nameless)), 0);
    let batch =
        format!("CALL {{ {CLOSE_CYCLE} }} IN TRANSACTIONS ON ERROR CONTINUE REPORT STATUS AS s RETURN s.committed");
    assert_eq!(work_for_memberships(&mut db, |db| assert_eq!(db.value(&batch), false.into())), 0);
    let allowed = "MATCH (top:Group {id: 20}) CREATE (top)-[:MEMBER_OF]->(:Group {id: 21})";
    assert!(work_for_memberships(&mut db, |db| drop(db.rows(allowed))) >= 50);
}

#[test]
fn triggers_that_do_not_mend_it_change_nothing_about_that() {
    let mut db = nested_groups();
    db.rows("CREATE VIEW links AS MATCH (:Group)-[m:MEMBER_OF]->() RETURN m");
    db.rows("CREATE TRIGGER audit ON VIEW links WHEN ADDED DO CREATE (:Note {cycles: COUNT { FROM cycles }})");
    assert_eq!(work_for_memberships(&mut db, |db| refuse(db, CLOSE_CYCLE)), 0);
    assert_eq!(db.value("MATCH (n:Note) RETURN count(n)"), Value::Int(0));
}

#[test]
fn the_other_views_get_the_net_change_of_a_statement_that_a_trigger_mends() {
    let mut db = nested_groups();
    db.rows("CREATE TRIGGER cut ON VIEW cycles WHEN ADDED DO MATCH (g)-[m {new: true}]->() DELETE m");
    assert_eq!(work_for_memberships(&mut db, |db| drop(db.rows(CLOSE_CYCLE))), 0);
    let with_a_user = format!("{CLOSE_CYCLE} CREATE (:User {{id: 99}})-[:MEMBER_OF]->(top)");
    assert!((1..20).contains(&work_for_memberships(&mut db, |db| drop(db.rows(&with_a_user)))));
    assert_eq!(db.value("FROM memberships WHERE user = 99 RETURN group"), 20.into());
}

#[test]
fn views_that_share_operators_or_a_family_with_a_constraint_stay_right() {
    let mut db = memory();
    let query = |k: usize| format!("MATCH (n:N) WHERE n.x = {k} RETURN n.x AS x, count(*) AS n");
    (0..6).for_each(|k| drop(db.rows(&format!("CREATE VIEW v{k} AS {}", query(k)))));
    db.rows("CREATE VIEW crowded AS FROM v0 WHERE n > 1 RETURN x");
    db.rows("CREATE CONSTRAINT FOR VIEW crowded REQUIRE EMPTY");
    for round in 0..2 {
        db.rows("MATCH (n) DELETE n WITH count(*) AS gone UNWIND range(0, 7) AS x CREATE (:N {x: x})");
        refuse(&mut db, "UNWIND range(0, 7) AS x CREATE (:N {x: x})");
        db.rows("MATCH (n:N) SET n.x = (n.x + 1) % 7");
        for k in 0..6 + round {
            assert_eq!(db.rows(&format!("CALL view.v{k}()")), db.rows(&views_off(&query(k))));
        }
        // That makes the family anew.
        db.rows(&format!("CREATE VIEW v6 IF NOT EXISTS AS {}", query(6)));
    }
}
