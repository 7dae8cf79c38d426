//! A read of a view that is narrowed by what follows it gives the rows of one that is not, in the same order.

use fastrand::Rng;
use retegraph_test_support::embedded::{Runs, memory};

const VIEWS: &[&str] = &[
    "MATCH (a:A)-[r:R]->(b) RETURN a, r, b, a.k AS k",
    "MATCH (a:A) OPTIONAL MATCH (a)-[r:R {w: 1}]->(b:B) RETURN a, r, b, a.k AS k",
    "MATCH (a) OPTIONAL MATCH (a:B)-[r]->(b) UNWIND [1, 2] AS copy RETURN a, r, b, a.k AS k",
    "MATCH (a:B)-[r]->(b) RETURN a, r, b, b.k AS k UNION MATCH (a:A)<-[r]-(b:A) RETURN a, r, b, 0 AS k",
];

/// `#` stands for a random id.
const CLAUSES: &[&str] = &[
    "WITH * WHERE a.id = #",
    "WITH * WHERE b.id IN [#, #, null] AND k < 3",
    "WITH * WHERE b.id = # OR b.id = #",
    "WITH * WHERE b.id IS NULL AND a.id > #",
    "WITH * WHERE a.k = 1 AND b.id < # AND a.id <> b.id",
    "WITH * WHERE b.id = outer.id AND 1 / b.k > 0",
    "MATCH (a {id: #})",
    "MATCH (b:B {k: 2}) WHERE k = 1",
    "MATCH (a:A {id: #})-[:R]->(b)",
    "MATCH (:A {id: #})-[r]-()",
    "MATCH (outer)-[:R]-(b)",
    "MATCH (outer)-[:R*0..2]->(a) WHERE a.k = k",
    "MATCH (outer)-[link:R]->()-[:R]->(b) WHERE link <> r AND 1 / b.k > 0",
    "MATCH (outer)(()-[link:R WHERE link.w = k]->()){1,2}(a)",
    "WITH *, a.id + 1 AS next MATCH (outer)--(b) WHERE b.id > next",
];

#[test]
fn probes_lose_no_row_and_no_error() {
    let (mut db, mut random) = (memory(), Rng::with_seed(1));
    db.rows("CREATE INDEX FOR (n:A) ON (n.id)");
    db.rows(
        "UNWIND range(0, 399) AS id CREATE (n:$([['A'], ['B'], ['A', 'B']][id % 3]) {id: id, k: id % 4}) \
         WITH collect(n) AS all UNWIND range(0, 999) AS i WITH i, all[i % 397] AS a, all[i * i % 389] AS b \
         CREATE (a)-[:R {w: i % 3}]->(b)",
    );
    let (mut compared_rows, mut errors) = (0, 0);
    for _ in 0..40 {
        let order = random.choice(["", "ORDER BY k DESC", "ORDER BY b.id, k"]).unwrap();
        let body = random.choice(VIEWS).unwrap();
        db.rows("DROP VIEW v IF EXISTS");
        db.rows(&format!("CREATE VIEW v AS CALL () {{ {body} }} RETURN a, r, b, k {order}"));
        for on in ["a", "b", "r", "k, a", "b, k", "k"].into_iter().filter(|_| random.usize(..3) == 0) {
            db.rows(&format!("CREATE INDEX FOR VIEW v ON ({on})"));
        }
        for _ in 0..12 {
            let starts = random.choice([1, 1, 12]).unwrap();
            let mut text = format!(
                "MATCH (outer:A) WHERE outer.id >= # WITH outer ORDER BY outer.id LIMIT {starts} FROM v @ {} \
                 RETURN outer, a, r, b, k",
                random.choice(CLAUSES).unwrap()
            );
            while text.contains('#') {
                text = text.replacen('#', &random.usize(..400).to_string(), 1);
            }
            let [mut found, mut expected] =
                ["", "WITH * SKIP 0"].map(|barrier| db.try_rows(&text.replace('@', barrier)));
            if order.is_empty() {
                [&mut found, &mut expected].into_iter().flatten().for_each(|rows| rows.sort());
            }
            assert!(found == expected, "{body} {order}\n{text}");
            (compared_rows, errors) =
                (compared_rows + found.as_ref().map_or(0, Vec::len), errors + usize::from(found.is_err()));
        }
    }
    assert!(compared_rows > 5000 && errors > 5, "{compared_rows} rows, {errors} errors");
}
