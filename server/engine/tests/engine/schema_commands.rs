//! Schema commands with parameters, and in the forms of Neo4j 4.

use retegraph_engine::{Code, Database, Map, Result, Summary, Value};
use retegraph_test_support::embedded::{Runs, begin, memory};

fn run(db: &Database, statement: &str, name: impl Into<Value>) -> Result<Summary> {
    db.run(statement, Map::from_iter([("name", name.into())]))?.finish()
}

fn names(db: &mut Database, kind: &str) -> String {
    db.value(&format!("SHOW {kind} YIELD name ORDER BY name RETURN collect(name)")).to_string()
}

#[test]
fn a_name_comes_from_each_run_s_parameter_and_stays_data() {
    let mut db = memory();
    db.rows("CREATE VIEW v AS MATCH (n:L) RETURN n.p AS p");
    for (kind, create) in [
        ("INDEX", "CREATE INDEX $name IF NOT EXISTS FOR (n:L) ON (n.p)"),
        ("INDEX", "CREATE TEXT INDEX $name FOR ()-[r:T]-() ON (r.p) OPTIONS {indexConfig: $anything}"),
        ("INDEX", "CREATE LOOKUP INDEX $name FOR (n) ON EACH labels(n)"),
        ("INDEX", "CREATE INDEX $name FOR VIEW v ON (p)"),
        ("CONSTRAINT", "CREATE CONSTRAINT $name FOR (n:L) REQUIRE n.p IS UNIQUE"),
        ("CONSTRAINT", "CREATE CONSTRAINT $name FOR VIEW v REQUIRE EMPTY"),
    ] {
        for name in ["first", "a` FOR (n:M) ON (n.q) //"] {
            run(&db, create, name).unwrap();
            assert_eq!(db.value(&format!("SHOW {kind} YIELD name")), name.into(), "{create}");
            run(&db, &format!("DROP {kind} $name"), name).unwrap();
            assert_eq!(names(&mut db, kind), "[]");
        }
    }
}

#[test]
fn the_commands_of_one_transaction_each_have_their_own_name() {
    let mut db = memory();
    let mut transaction = begin(&db);
    let create = "CREATE INDEX $name FOR (n:L) ON (n.p)";
    for (statement, name) in [(create, "a"), ("DROP INDEX $name", "a"), (create, "b")] {
        transaction.run(statement, Map::from_iter([("name", Value::from(name))])).unwrap();
    }
    transaction.commit().unwrap();
    assert_eq!(names(&mut db, "INDEXES"), "['b']");
}

#[test]
fn a_bad_name_or_bad_options_are_refused() {
    let db = memory();
    let vector = |options: &str| format!("CREATE VECTOR INDEX FOR (n:L) ON n.p OPTIONS {options}");
    for (statement, name, code) in [
        ("DROP INDEX $other IF EXISTS".into(), Value::Null, Code::ParameterMissing),
        ("CREATE INDEX $name FOR (n:L) ON n.p".into(), 7.into(), Code::TypeError),
        ("CREATE INDEX $name FOR (n:L) ON n.p".into(), "".into(), Code::ArgumentError),
        (vector("$name"), 7.into(), Code::TypeError),
        (vector("{a: 1 / toInteger($name)}"), "0".into(), Code::ArithmeticError),
        (vector("{a: $other}"), Value::Null, Code::ParameterMissing),
        (vector("{a: COUNT { () }}"), Value::Null, Code::SyntaxError),
    ] {
        assert_eq!(run(&db, &statement, name).unwrap_err().code(), code, "{statement}");
    }
}

#[test]
fn the_forms_of_neo4j_4_work_and_are_deprecated() {
    let mut db = memory();
    let deprecated = |db: &Database, statement: &str| {
        let summary = run(db, statement, "n").unwrap();
        assert_eq!(Vec::from_iter(summary.notifications.iter().map(|it| it.category)), ["DEPRECATION"], "{statement}");
    };
    for (kind, definition, listed) in [
        ("INDEX", "ON :L(p)", "RANGE"),
        ("INDEX", "ON:L(p, `q r`)", "RANGE"),
        ("CONSTRAINT", "ON (n:L) ASSERT n.p IS UNIQUE", "UNIQUENESS"),
        ("CONSTRAINT", "ON (n:L) ASSERT (n.p, n.q) IS NODE KEY", "NODE_KEY"),
        ("CONSTRAINT", "ON (n:L) ASSERT exists(n.p)", "NODE_PROPERTY_EXISTENCE"),
        ("CONSTRAINT", "ON ()-[r:T]-() ASSERT EXISTS (r.p)", "RELATIONSHIP_PROPERTY_EXISTENCE"),
    ] {
        deprecated(&db, &format!("CREATE {kind} {definition}"));
        assert_eq!(db.value(&format!("SHOW {kind} YIELD type")), listed.into());
        deprecated(&db, &format!("DROP {kind} {definition}"));
        assert_eq!(names(&mut db, kind), "[]");
        let missing = db.try_rows(&format!("DROP {kind} {definition}")).unwrap_err();
        assert!(matches!(missing.code(), Code::IndexDropFailed | Code::ConstraintDropFailed));
    }
    deprecated(&db, "CREATE BTREE INDEX b FOR (n:L) ON (n.p) OPTIONS {indexProvider: 'native-btree-1.0'}");
    deprecated(&db, "CREATE CONSTRAINT $name IF NOT EXISTS ON (n:L) ASSERT n.q IS UNIQUE");
    deprecated(&db, "CREATE CONSTRAINT FOR (n:L) ASSERT n.q IS NOT NULL");
    deprecated(&db, "MATCH (n:L) WHERE exists(n.p) RETURN n");
    assert_eq!(names(&mut db, "BTREE INDEXES"), "['b', 'n']");
    assert!(db.try_rows("DROP INDEX ON :L(q)").unwrap_err().message().contains("belongs to the constraint"));
}

#[test]
fn administration_commands_have_a_status_of_their_own() {
    let mut db = memory();
    for statement in [
        "CREATE DATABASE other IF NOT EXISTS",
        "CREATE OR REPLACE DATABASE $name",
        "USE system DROP DATABASE other",
        "CYPHER 5 STOP DATABASE neo4j",
        "ALTER DATABASE neo4j SET ACCESS READ ONLY",
        "ALTER USER ada SET HOME DATABASE neo4j",
        "ALTER USER ada REMOVE HOME DATABASE",
        "CREATE USER ada SET ENCRYPTED PASSWORD '1,a,b'",
        "CREATE ROLE copy AS COPY OF reader",
        "GRANT READ {*} ON GRAPH * TO reader",
        "GRANT ROLE MANAGEMENT ON DBMS TO reader",
        "REVOKE DENY WRITE ON GRAPH * FROM reader",
        "DENY READ ON VIEW v TO reader",
        "GRANT TRAVERSE ON GRAPH * TO reader",
        "SHOW SERVERS",
        "SHOW ALIASES FOR DATABASE",
        "SHOW USER $name PRIVILEGES",
    ] {
        let status = db.try_rows(statement).unwrap_err().status();
        assert_eq!(status, "Neo.ClientError.Statement.UnsupportedAdministrationCommand", "{statement}");
    }
}

#[test]
fn indexes_and_constraints_stay_right_as_others_come_and_go() {
    let mut db = memory();
    db.rows("CREATE (:A:B {p: 1, q: 1})-[:A {p: 1}]->(:B {p: 2, q: 1})");
    for number in 0..40 {
        db.rows(&format!("CREATE CONSTRAINT FOR (n:Other{number}) REQUIRE (n.p, n.q) IS NODE KEY"));
    }
    for command in [
        "CREATE INDEX range FOR (n:A) ON (n.p)",
        "CREATE TEXT INDEX text FOR (n:A) ON (n.p)",
        "CREATE INDEX pair FOR (n:B) ON (n.q, n.p)",
        "CREATE INDEX link FOR ()-[r:A]-() ON (r.p)",
        "CREATE CONSTRAINT one FOR (n:B) REQUIRE n.p IS UNIQUE",
        "CREATE CONSTRAINT some FOR (n:Later) REQUIRE n.z IS NOT NULL",
        "DROP INDEX range",
        "MATCH (n:B {p: 2}) SET n:A, n.p = 3",
    ] {
        db.rows(command);
    }
    let counts = "RETURN [COUNT { (:A {p: 3}) }, COUNT { (:A {p: 2}) }, COUNT { (:B {q: 1, p: 3}) }, \
                  COUNT { ()-[:A {p: 1}]->() }]";
    assert_eq!(db.value(counts).to_string(), "[1, 0, 1, 1]");
    for (write, constraint) in [("CREATE (:A:B {p: 3})", "one"), ("MATCH (n:A {p: 1}) SET n:Later", "some")] {
        assert_eq!(db.try_rows(write).unwrap_err().code(), Code::ConstraintValidationFailed, "{write}");
        db.rows(&format!("DROP CONSTRAINT {constraint}"));
        db.rows(write);
    }
    assert!(db.try_rows("CREATE (:Other39 {p: 1})").is_err());
}
