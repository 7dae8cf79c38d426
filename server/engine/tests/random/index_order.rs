//! First rows, `min` and `max` from an index, against the same graph without indexes.

use fastrand::Rng;
use retegraph_engine::{Database, Map, Value};
use retegraph_test_support::embedded::{Runs, Table};

use super::writes::pick;
use super::{History, memory, seeds};

/// `full` is on every element, `few` has long runs of ties, and `mixed` has values of every kind.
const KEYS: [&str; 4] = ["full", "few", "sparse", "mixed"];
const MIXED: &str = "[i, i / 7, i / 7 * 1.0, i / 3.0, 'a' + i % 50, '', null, 0.0 / 0, -1.0 / 0, i % 2 = 0, [i % 5], [1, 2], \
                     date('2020-01-01') + duration({days: i % 9}), localtime('12:00'), duration({days: i % 3}), \
                     point({x: i % 2, y: 0})]";

/// `e` is the indexed element, and `m` a node that may be null.
const SOURCES: [&str; 13] = [
    "MATCH (e:N) WHERE TEST WITH e, e AS m",
    "MATCH (e:N) WHERE TEST WITH e, e AS m",
    "MATCH (e:Other:N) WHERE TEST AND e.flag WITH e, e AS m",
    "MATCH (e:N)-[:R]->(m) WHERE TEST",
    "MATCH (m:Other)-[:R*1..2]-(e:N) WHERE TEST",
    "MATCH (e:N) WHERE TEST AND e.id % 97 = 3 AND NOT (e)-[:R]->(:Other) WITH e, e AS m",
    "MATCH (e:N) WHERE TEST OPTIONAL MATCH (e)<-[:R]-(m:Other)",
    "MATCH (e:N) UNWIND range(1, e.id % 3) AS copy WITH e, e AS m WHERE TEST",
    "MATCH (e:N) OPTIONAL MATCH (e)-[:R]->(m) WHERE TEST",
    "MATCH ()-[e:R]->(m) WHERE TEST",
    "MATCH (m:Other)-[e:R]-() WHERE TEST",
    "MATCH (m)-[:R]->()-[e:R]->() WHERE TEST",
    "WITH 2 AS least MATCH (e:N) WHERE e.KEY >= least AND TEST WITH e, e AS m",
];
const TESTS: [&str; 22] = [
    "true",
    "true",
    "true",
    "true",
    "e.KEY IS NOT NULL",
    "e.KEY IS NULL",
    "e.KEY > 1",
    "2 >= e.KEY",
    "e.KEY < $limit",
    "1.5 < e.KEY <= 300",
    "e.KEY >= 2 AND e.KEY > 1.0",
    "e.KEY > 'a' AND e.KEY < 5",
    "e.KEY STARTS WITH 'a1'",
    "e.KEY STARTS WITH ''",
    "e.KEY <= 'a3'",
    "e.KEY >= false",
    "e.KEY > [1]",
    "e.KEY < date('2020-01-05')",
    "e.KEY >= duration({days: 1})",
    "e.KEY > null",
    "e.KEY > e.few",
    "(e.KEY < 3 OR e.few <> 1)",
];
/// Each has one right answer.
const ENDS: [&str; 11] = [
    "RETURN e.KEY ORDER BY e.KEY DIRECTION SKIP $skip LIMIT $limit",
    "RETURN e.id, m.id ORDER BY e.KEY DIRECTION, e.id DESC, m.id SKIP $skip LIMIT $limit",
    "WITH e.KEY AS key, e, m WITH key AS alias, e.id AS id, m.id AS other RETURN * ORDER BY alias DIRECTION, id, other LIMIT 3",
    "WITH e.KEY AS key WHERE key < 200 RETURN key ORDER BY key DIRECTION LIMIT $limit",
    "RETURN DISTINCT e.KEY AS key ORDER BY key DIRECTION LIMIT $limit",
    "WITH e ORDER BY e.KEY DIRECTION, e.id SKIP 2 RETURN e.id SKIP $skip LIMIT $limit",
    "WITH e ORDER BY e.KEY DIRECTION, e.id LIMIT 4 RETURN collect(e.id)",
    "RETURN min(e.KEY)",
    "RETURN max(e.KEY)",
    "WITH DISTINCT e.KEY AS key, e.full AS full RETURN max(key), min(DISTINCT key), max(full)",
    "RETURN max(e.KEY), count(*)",
];

fn graph(size: usize) -> [String; 2] {
    let properties = format!(
        "{{id: i, full: i * 37 % 101 + i / 200, few: i % 3, flag: i % 4 > 0, \
         sparse: CASE WHEN i % 150 <> 2 THEN i % 211 END, mixed: {MIXED}[i * 7 % 16]}}"
    );
    [
        format!("UNWIND range(1, {size}) AS i CREATE (n:N {properties}) WITH n WHERE n.id % 5 < 2 SET n:Other"),
        format!(
            "MATCH (n:N) WITH collect(n) AS all UNWIND range(1, {size}) AS i \
             WITH i, all[i * i % {size}] AS a, all[i * 3 % {size}] AS b CREATE (a)-[:R {properties}]->(b)"
        ),
    ]
}

fn write(random: &mut Rng) -> String {
    let (key, some) = (pick(random, &KEYS[1..]), format!("WHERE e.id % 23 = {}", random.usize(..23)));
    match random.usize(..5) {
        0 => format!("MATCH (e:N) {some} DETACH DELETE e"),
        1 => format!("MATCH (e:N) {some} REMOVE e:N"),
        2 => format!("MATCH (e:N) {some} SET e.{key} = e.mixed"),
        3 => format!("MATCH ()-[e:R]->() {some} SET e.{key} = e.sparse"),
        _ => format!("MATCH (e:N) WHERE e.{key} IS NULL SET e.{key} = 2.0"),
    }
}

fn rows(db: &mut Database, query: &str, parameters: &Map) -> Table {
    let rows: Result<Table, _> = db.start(query, parameters.clone()).and_then(Iterator::collect);
    let rows = rows.unwrap_or_else(|error| panic!("{query}\n{error}"));
    rows.iter().map(|row| row.iter().map(Value::canonical).collect()).collect()
}

#[test]
fn an_index_changes_no_first_row_and_no_extreme() {
    let (mut queries, mut walks, mut given_up) = (0, 0, 0);
    for seed in seeds(0..24) {
        let (mut random, mut history) = (Rng::with_seed(seed), History(seed, Vec::new()));
        let [mut indexed, mut plain] = [memory(), memory()];
        for (target, key) in ["(e:N)", "()-[e:R]-()"].iter().flat_map(|target| KEYS.map(|key| (target, key))) {
            indexed.rows(&format!("CREATE INDEX FOR {target} ON (e.{key})"));
        }
        let mut statements = graph(pick(&mut random, &[12, 150, 700])).to_vec();
        for _ in 0..4 {
            for statement in statements {
                indexed.rows(&statement);
                plain.rows(&statement);
                history.1.push(statement);
            }
            for _ in 0..40 {
                let query = format!("{} {}", pick(&mut random, &SOURCES), pick(&mut random, &ENDS))
                    .replace("TEST", pick(&mut random, &TESTS))
                    .replace("KEY", pick(&mut random, &KEYS))
                    .replace("DIRECTION", pick(&mut random, &["ASC", "DESC"]));
                let query = if random.u8(..6) == 0 && query.contains("max(e.") && !query.contains("count") {
                    format!("UNWIND [1, 2] AS round RETURN COLLECT {{ {query} }}")
                } else {
                    query
                };
                let parameters = Map::from_iter([
                    ("skip", pick(&mut random, &[0, 0, 1, 70])),
                    ("limit", pick(&mut random, &[0, 1, 2, 10, 300])),
                ]);
                let expected = rows(&mut plain, &query, &parameters);
                assert_eq!(rows(&mut indexed, &query, &parameters), expected, "{query} with {parameters:?}");

                let profile = indexed.start(&format!("PROFILE {query}"), parameters).unwrap().finish().unwrap();
                let plan = profile.plan.unwrap().to_string();
                let has_walk = plan.contains("IndexScanInOrder");
                queries += 1;
                walks += usize::from(has_walk);
                given_up += usize::from(has_walk && (plan.contains("LabelScan") || plan.contains("TypeScan")));
            }
            statements = vec![write(&mut random), write(&mut random)];
        }
    }
    println!("{queries} queries: {walks} walked an index, and {given_up} of those gave up");
    assert!(queries < 2000 || (walks > queries / 4 && given_up > 0), "the queries walk too seldom");
}
