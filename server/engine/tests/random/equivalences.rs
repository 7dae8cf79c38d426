//! Queries that must agree although they take different ways through the engine. A view and its query share the
//! matcher, so the matcher's shortcuts are held against plain listing here, both one-shot and as views.

use fastrand::Rng;
use retegraph_test_support::embedded::{Runs, sorted, views_off};

use super::writes::{Size, graph, pick, schema_change, write};
use super::{History, memory, seeds};

/// Pairs of queries. `HOP` stands for a variable-length relationship, `ONE` for a single one, `CHECK` for a test of `n`.
const PAIRS: [[&str; 2]; 23] = [
    // Reachability, against trails.
    ["MATCH (a)HOP(b) RETURN DISTINCT a, b", "MATCH p = (a)HOP(b) WITH a, b, count(p) AS paths RETURN a, b"],
    [
        "MATCH (a), (b) WHERE (a)HOP(b) RETURN a, b",
        "MATCH (a), (b) WHERE COUNT { MATCH p = (a)HOP(b) RETURN p } > 0 RETURN a, b",
    ],
    // A tree of shortest paths from each start, against a search for each pair.
    [
        "MATCH p = shortestPath((a)HOP(b)) RETURN p",
        "MATCH (a), (b) WITH collect([a, b]) AS pairs UNWIND pairs AS pair WITH pair[0] AS a, pair[1] AS b \
         MATCH p = shortestPath((a)HOP(b)) RETURN p",
    ],
    // Counts below joins, against counting whole matches.
    [
        "MATCH (n:A)<-[:S]-(a)-[:R]->(b)-[:R]-() WHERE CHECK RETURN a.x, count(b)",
        "MATCH p = (n:A)<-[:S]-(a)-[:R]->(b)-[:R]-() WHERE CHECK RETURN a.x, size(collect(p))",
    ],
    // Searches for shortest paths, against the least of all lengths.
    ["MATCH p = ANY SHORTEST (a)HOP(b) RETURN a, b, length(p)", "MATCH p = (a)HOP(b) RETURN a, b, min(length(p))"],
    [
        "MATCH p = ALL SHORTEST (a)HOP(b) RETURN p",
        "MATCH p = (a)HOP(b) WITH a, b, min(length(p)) AS least, collect(p) AS all UNWIND all AS q \
         WITH q WHERE length(q) = least RETURN q",
    ],
    [
        "MATCH p = SHORTEST 3 (a)HOP(b) RETURN a, b, length(p)",
        "MATCH p = (a)HOP(b) WITH a, b, length(p) AS n ORDER BY n WITH a, b, collect(n)[..3] AS ns UNWIND ns AS n RETURN a, b, n",
    ],
    [
        "MATCH p = ANY SHORTEST (a) (()ONE()ONE())+ (b) RETURN a, b, length(p)",
        "MATCH p = (a) (()ONE()ONE())+ (b) RETURN a, b, min(length(p))",
    ],
    // A test of each step inside the search, against one after it.
    [
        "MATCH p = (a)HOP(b) WHERE all(n IN nodes(p) WHERE CHECK) RETURN p",
        "MATCH p = (a)HOP(b) WHERE size([n IN nodes(p) WHERE CHECK]) = length(p) + 1 RETURN p",
    ],
    [
        "MATCH p = (a)HOP(b)ONE() WHERE none(n IN nodes(p) WHERE n.x + 1 > a.x * 2 OR CHECK) RETURN p",
        "MATCH p = (a)HOP(b)ONE() WITH * SKIP 0 WHERE none(n IN nodes(p) WHERE n.x + 1 > a.x * 2 OR CHECK) RETURN p",
    ],
    [
        "MATCH p = ANY SHORTEST ((a)HOP(b) WHERE all(n IN nodes(p) WHERE toBoolean(n.x))) RETURN a, b, length(p)",
        "MATCH p = (a)HOP(b) WHERE NOT any(n IN nodes(p) WHERE coalesce(n.x, 0) = 0) RETURN a, b, min(length(p))",
    ],
    // Paths from a far end that a constant selects, against those from the near end.
    [
        "MATCH (a) WHERE EXISTS { (a)HOP(n:A {x: 1}) } RETURN a",
        "MATCH (a)HOP(n) WHERE coalesce(n:A AND n.x = 1, false) RETURN DISTINCT a",
    ],
    [
        "MATCH (a) WITH DISTINCT a MATCH p = (n {x: 1})HOP()ONE(a) RETURN p",
        "MATCH p = (n)HOP()ONE(a) WHERE coalesce(n.x = 1, false) RETURN p",
    ],
    // A search for each start, against one for each pair.
    [
        "MATCH p = SHORTEST 2 (a)HOP(n:A) WHERE CHECK RETURN p",
        "MATCH (a), (n:A) WITH collect([a, n]) AS pairs UNWIND pairs AS pair WITH pair[0] AS a, pair[1] AS n \
         MATCH p = SHORTEST 2 (a)HOP(n) WHERE CHECK RETURN p",
    ],
    // A hash join on a computed key, against nested scans. In a view the subquery is run for each row.
    [
        "MATCH (a) RETURN a, [k IN [a.y, 0] | COUNT { WITH k AS v MATCH (n:A) WHERE coalesce(n.x, n.y, 0) = v }]",
        "MATCH (a) RETURN a, [k IN [a.y, 0] | COUNT { WITH k AS v MATCH (n:A) WHERE v IN [coalesce(n.x, n.y, 0)] }]",
    ],
    // A condition from step to step inside the search, against one after it.
    [
        "MATCH p = (a {x: 1})HOP(b) \
         WHERE all(i IN range(0, length(p) - 2) WHERE relationships(p)[i].x <= relationships(p)[i + 1].x) RETURN p",
        "MATCH p = (a {x: 1})HOP(b) WITH p, relationships(p) AS rs \
         WHERE all(i IN range(0, size(rs) - 2) WHERE rs[i].x <= rs[i + 1].x) RETURN p",
    ],
    [
        "MATCH p = (a)HOP(a) WHERE all(i IN range(1, size(relationships(p)) - 1) \
         WHERE relationships(p)[i].x <> relationships(p)[i - 1].x) RETURN p",
        "MATCH p = (a)HOP(b) WITH p, relationships(p) AS rs, a = b AS is_ring \
         WHERE is_ring AND all(i IN range(1, size(rs) - 1) WHERE rs[i].x <> rs[i - 1].x) RETURN p",
    ],
    // Rounds of several hops kept as trails from a selected end, against a pattern with no state.
    [
        "MATCH p = (a) ((m)ONE(n)ONE(o) WHERE m.x <= o.x OR CHECK){0,2} (b {x: 1}) RETURN p",
        "MATCH p = (a) ((m)ONE(n)ONE(o) WHERE m.x <= o.x OR CHECK){0,2} (b) WITH p, b SKIP 0 WHERE b.x = 1 RETURN p",
    ],
    // One search over several parts, against the least of all lengths.
    [
        "MATCH p = ALL SHORTEST (a) (()ONE()){0,2} (n WHERE CHECK)ONE(b:A) RETURN p, n",
        "MATCH p = (a) (()ONE()){0,2} (n WHERE CHECK)ONE(b:A) WITH a, b, min(length(p)) AS least, collect([p, n]) AS all \
         UNWIND all AS found WITH found[0] AS p, found[1] AS n WHERE length(p) = least RETURN p, n",
    ],
    // One wave from the end, against a search for each pair. Ties must fall the same way.
    [
        "MATCH p = SHORTEST 2 (a)HOP(b {x: 1}) RETURN p",
        "MATCH (a), (b {x: 1}) WITH collect([a, b]) AS pairs UNWIND pairs AS pair WITH pair[0] AS a, pair[1] AS b \
         MATCH p = SHORTEST 2 (a)HOP(b) RETURN p",
    ],
    // An unrelated OPTIONAL MATCH that is aggregated once, against once for each row.
    [
        "MATCH (a) OPTIONAL MATCH (n:A) WHERE CHECK WITH a, count(n) AS found, min(n.x) AS least RETURN a, found, least",
        "MATCH (a) OPTIONAL MATCH (n:A) WHERE CHECK AND a IS NOT NULL RETURN a, count(n), min(n.x)",
    ],
    // Index access, against a scan.
    ["MATCH (n:A) WHERE CHECK RETURN n", "MATCH (n) WHERE coalesce(n:A AND CHECK, false) RETURN n"],
    // Intersection and uniqueness, against a filtered product of relationships.
    [
        "MATCH (a)-[r]->(n:A)-[s]-(c)-[t]->(a) WHERE CHECK RETURN r, s, t, c",
        "MATCH ()-[r]->() WITH collect(r) AS all UNWIND all AS r UNWIND all AS s UNWIND all AS t \
         WITH r, s, t, endNode(r) AS n, startNode(t) AS c \
         WHERE r <> s AND s <> t AND t <> r AND endNode(t) = startNode(r) AND n:A AND CHECK \
         AND [startNode(s), endNode(s)] IN [[n, c], [c, n]] RETURN r, s, t, c",
    ],
];

const TESTS: [&str; 11] = [
    "(n.x = 1 OR n.y = 2.0)",
    "(n.x IN [0, 2] OR (n.y = 1 AND n.s = 'a') OR n.x = 0)",
    "n.x = 1",
    "n.y = 1.0",
    "n.x IN [1, 2.0, null]",
    "n.x > 0",
    "n.y <= 1",
    "1 <= n.x AND n.x < 3",
    "n.s STARTS WITH 'a'",
    "n.x = 1 AND n.s = 'a'",
    "n.s > 1",
];

#[test]
fn shortcuts_agree_with_plain_listing() {
    for seed in seeds(0..80) {
        let (mut random, mut db, mut history) = (Rng::with_seed(seed), memory(), History(seed, Vec::new()));
        let size = if seed % 3 == 0 { Size::WITH_HUBS } else { Size::SMALL };
        let lengths: &[&str] =
            if size == Size::SMALL { &["*", "*0..", "*..2", "*..3", "*2..4"] } else { &["*..2", "*0..2", "*..3"] };
        let (left, right) = pick(&mut random, &[("-", "->"), ("<-", "-"), ("-", "-")]);
        let kind = pick(&mut random, &["", ":R"]);
        let hop =
            format!("{left}[{kind}{}{}]{right}", pick(&mut random, lengths), pick(&mut random, &["", "", " {x: 1}"]));
        let (one, test) = (format!("{left}[{kind}]{right}"), pick(&mut random, &TESTS));
        let pairs = PAIRS.iter().filter(|pair| size == Size::SMALL || !pair[0].contains("ONE"));
        let pairs: Vec<[String; 2]> = pairs
            .map(|pair| pair.map(|query| query.replace("HOP", &hop).replace("ONE", &one).replace("CHECK", test)))
            .collect();

        history
            .1
            .extend(pairs.iter().enumerate().map(|(number, pair)| format!("CREATE VIEW v{number} AS {}", pair[0])));
        history.1.extend((0..4).map(|_| schema_change(&mut random)));
        history.1.push(graph(&mut random, size));
        history.1.iter().for_each(|statement| _ = db.rows(statement));
        for round in 0..24 {
            let counts = ["MATCH (n) RETURN count(n)", "MATCH ()-->() RETURN count(*)"]
                .map(|query| db.value(query).as_int().unwrap() as usize);
            let statement = write(&mut random, size, counts);
            history.1.push(statement.clone());
            db.rows(&statement);
            // The first pairs keep the most delicate state.
            for (number, [quick, plain]) in
                pairs.iter().enumerate().filter(|(number, _)| [0, 2, 3].contains(number) || round % 8 == 0)
            {
                let expected = sorted(db.rows(&views_off(plain)));
                assert_eq!(sorted(db.rows(&views_off(quick))), expected, "{quick}");
                assert_eq!(sorted(db.rows(&format!("CALL view.v{number}()"))), expected, "the view of {quick}");
            }
        }
    }
}
