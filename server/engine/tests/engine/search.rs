//! Search indexes that are large enough to have segments and networks.

use fastrand::Rng;
use retegraph_engine::{Database, Map, Value};
use retegraph_test_support::embedded::{Runs, Table, begin, memory};

const DIMENSIONS: usize = 12;

fn vector(random: &mut Rng) -> Value {
    (0..DIMENSIONS).map(|_| random.f64() - 0.5).collect()
}

fn with(runs: &mut impl Runs, query: &str, value: Value) -> Table {
    runs.start(query, Map::from_iter([("value", value)])).unwrap().map(Result::unwrap).collect()
}

/// Each row that it finds must have its exact score.
fn recall(runs: &mut impl Runs, similarity: &str, random: &mut Rng) -> f64 {
    let exact = format!(
        "MATCH (n:Doc) RETURN n.id, vector.similarity.{similarity}(n.v, $value) AS score ORDER BY score DESC LIMIT 10"
    );
    let indexed = format!(
        "CALL db.index.vector.queryNodes('near', 10, $value) YIELD node, score \
         WHERE node:Doc AND score = vector.similarity.{similarity}(node.v, $value) RETURN node.id, score"
    );
    let found = (0..20).map(|_| {
        let query = vector(random);
        let (expected, rows) = (with(runs, &exact, query.clone()), with(runs, &indexed, query));
        assert_eq!(rows.len(), 10);
        rows.iter().filter(|row| expected.contains(row)).count()
    });
    found.sum::<usize>() as f64 / 200.0
}

#[test]
fn a_large_vector_index_finds_the_neighbours_of_each_snapshot() {
    for similarity in ["cosine", "euclidean"] {
        let (mut db, random) = (memory(), &mut Rng::with_seed(1));
        let vectors = (0..4000).map(|_| vector(random)).collect();
        with(&mut db, "UNWIND range(0, 3999) AS id CREATE (:Doc {id: id, v: $value[id]})", vectors);
        let options = format!("{{indexConfig: {{`vector.similarity_function`: '{similarity}'}}}}");
        db.rows(&format!("CREATE VECTOR INDEX near FOR (n:Doc) ON n.v OPTIONS {options}"));
        db.rows("CALL db.awaitIndexes()");
        assert_eq!(db.value("SHOW VECTOR INDEXES YIELD state"), "ONLINE".into());
        let mut reader = begin(&db);
        assert!(recall(&mut reader, similarity, random) >= 0.95);
        let mut writer = begin(&db);
        writer.rows("MATCH (n:Doc) WHERE n.id % 30 = 0 DELETE n");
        writer.rows("MATCH (n:Doc) WHERE n.id % 30 = 1 SET n.v = reverse(n.v)");
        writer.rows("MATCH (n:Doc) WHERE n.id % 30 = 2 REMOVE n:Doc");
        assert!(recall(&mut writer, similarity, random) >= 0.95);
        writer.commit().unwrap();
        db.rows("CALL db.awaitIndex('near')");
        assert!(recall(&mut db, similarity, random) >= 0.95);
        assert!(recall(&mut reader, similarity, random) >= 0.95);
    }
}

#[test]
fn scores_after_many_changes_are_those_of_a_fresh_index() {
    let create = "CREATE FULLTEXT INDEX words FOR (n:Doc) ON EACH [n.text]";
    let mut db = memory();
    db.rows(create);
    let search = |db: &mut Database| {
        let query = "CALL db.index.fulltext.queryNodes('words', $value) YIELD node, score RETURN node.id, score";
        ["a3 b5", "\"a1 b1\"", "c1*", "c17~1", "+a2 -b2"].map(|text| with(db, query, text.into()))
    };
    for round in 0..12 {
        let add = "UNWIND range($value * 500, $value * 500 + 499) AS i CREATE (:Doc {id: i, text: 'a' + i % 7 + ' b' + i % 11 + ' c' + i % 97})";
        with(&mut db, add, round.into());
        with(&mut db, "MATCH (n:Doc) WHERE n.id % 40 = $value SET n.text = n.text + ' a3'", round.into());
        with(&mut db, "MATCH (n:Doc) WHERE n.id % 50 = $value DELETE n", round.into());
        search(&mut db);
    }
    let changed = search(&mut db);
    assert!(changed.iter().all(|rows| rows.len() > 10));
    db.rows("DROP INDEX words");
    db.rows(create);
    assert_eq!(changed, search(&mut db));
}

#[test]
fn the_create_statement_of_an_index_makes_the_same_index() {
    let mut db = memory();
    db.rows("CREATE FULLTEXT INDEX `a``b` FOR ()-[r:`T 1`|U]-() ON EACH [r.`x.y`, r.z] OPTIONS {indexConfig: {`fulltext.analyzer`: 'keyword'}}");
    db.rows("CREATE VECTOR INDEX FOR (n:L) ON n.v OPTIONS {indexConfig: {`vector.dimensions`: 3, `vector.hnsw.m`: 8}}");
    let mut copy = memory();
    for statement in db.rows("SHOW INDEXES YIELD createStatement").concat() {
        copy.rows(statement.as_str().unwrap());
    }
    assert_eq!(copy.rows("SHOW INDEXES YIELD *"), db.rows("SHOW INDEXES YIELD *"));
}
