//! Batches against the row engine, and against themselves on other numbers of threads.

use fastrand::Rng;
use retegraph_engine::internals::Tuning;
use retegraph_engine::{Database, Value};
use retegraph_test_support::embedded::{Runs, as_bag, sorted, views_off, with_server_stack};

use super::queries::Generator;
use super::writes::{Size, graph, pick, schema_change};
use super::{History, comparable, memory, seeds};

/// Takes every query in batches, which are so small that a few rows fill several.
pub fn tiny(seed: u64) -> Tuning {
    let mut random = Rng::with_seed(seed);
    let (morsel_work, batch_rows) = (pick(&mut random, &[8, 64, 4096]), pick(&mut random, &[1, 3, 7, 100]));
    Tuning { min_work: 0.0, morsel_work, batch_rows, threads: 2 }
}

fn never() -> Tuning {
    Tuning { min_work: f64::INFINITY, ..Tuning::default() }
}

#[test]
fn generated_queries_give_the_rows_of_the_row_engine() {
    with_server_stack(|| {
        for seed in seeds(0..150) {
            let (mut random, mut db, mut history) = (Rng::with_seed(seed), memory(), History(seed, Vec::new()));
            let size = if seed % 2 == 0 { Size::WITH_HUBS } else { Size::SMALL };
            history.1.extend((0..2).map(|_| schema_change(&mut random)));
            history.1.push(graph(&mut random, size));
            history.1.iter().for_each(|statement| _ = db.rows(statement));
            for _ in 0..30 {
                let query = Generator::new(&mut random, &[], size).view();
                let [expected, found] = [never(), tiny(seed)].map(|tuning| tuning.during(|| db.try_rows(&query.text)));
                assert_eq!(comparable(&query, found), comparable(&query, expected), "{}", query.text);
            }
        }
    });
}

/// `KEY` and `OTHER` stand for property keys, `HOP` for a relationship and `OP` for a comparison.
const QUERIES: [&str; 38] = [
    "WITH 1 AS least MATCH (a)-[r]-(b) WHERE r.KEY OP least RETURN least, b.OTHER, count(*)",
    "UNWIND [2, 0, 2.0, 's1'] AS x MATCH (a:A {KEY: x})HOP(b) RETURN x, a, b",
    "UNWIND [3, 1, 2] AS x MATCH (a:B)HOP() WITH a, collect(x) AS xs RETURN a, xs[0], xs[-1]",
    "MATCH (a:A) WITH a.int AS key, avg(a.float) AS mean MATCH (b)HOP(c) WHERE c.KEY OP mean RETURN key, count(*)",
    "MATCH (a)HOP(b)<-[:R]-(c) RETURN count(*)",
    "MATCH (a:A)HOP(b)HOP(c:B)-[:U]->() WHERE a <> c AND b <> c RETURN a.KEY, count(*)",
    "MATCH (a:A:B)-[:S]-()-[:S|T]-()-[r:S]-(d) WHERE r.int > 0 AND a <> d RETURN count(*)",
    "MATCH (a)HOP(b) WHERE id(a) OP id(b) RETURN b.text, b.mixed, toString(b.int), min(a.KEY), count(*)",
    "MATCH (a) WHERE a.KEY OP a.OTHER RETURN a",
    "MATCH (a:A)HOP(b) WHERE a.KEY OP b.KEY OR b.OTHER IS NULL RETURN count(*), count(b.KEY)",
    "MATCH (a) WHERE a.KEY OP 2 AND NOT a.OTHER OP 's1' RETURN a.KEY",
    "MATCH (a) RETURN a, a.KEY OP 1.5, a.text STARTS WITH 's1', a.int * a.float - a.sparse, a.int % 3, a:B",
    "MATCH (a) RETURN a, CASE WHEN a.int = 0 THEN a.KEY WHEN 6 / a.int > 2 THEN a.text END, coalesce(a.sparse, a.KEY)",
    "MATCH (a) WHERE 6 / a.int > 1 AND a.int <> 0 RETURN a",
    "MATCH (a)HOP(b) RETURN sum(a.KEY + b.int)",
    "MATCH (a)HOP(b) RETURN b.KEY, count(*), sum(a.float), avg(a.int), stDev(a.float), max(a.OTHER), min(a.text)",
    "MATCH (a)HOP(b)HOP() RETURN a.KEY, b.OTHER, sum(a.sparse), percentileCont(b.int, 0.3), collect(b.text)",
    "MATCH (a)HOP(b) RETURN a.int, count(DISTINCT b.KEY)",
    "MATCH (a)HOP(b) RETURN count(DISTINCT b), sum(DISTINCT a.int), collect(DISTINCT a.text)",
    "MATCH ()-[r]->(b:B) RETURN DISTINCT r.KEY, type(r), b.OTHER",
    "MATCH (a)-[r:R {int: 1}]-(b) RETURN a, r, b",
    "MATCH (a)HOP(b)HOP(c)HOP(a) RETURN a.int, count(*)",
    "MATCH (a)-[r]->(b)-[s]->(c), (a)-[t]-(c) WHERE r.int OP t.int RETURN r, s, t",
    "MATCH (:A)<-[:S]-(a)-[:R]->(:B)-[:T]-(:A), (a)-[:U]->() RETURN a.KEY, count(*)",
    "MATCH (a:A), (b:B) WHERE a.KEY = b.OTHER RETURN a.int, count(*)",
    "MATCH (a:A)HOP(c), (b:A:B) WHERE c.KEY = b.KEY AND b.int > 1 AND a.int < b.int RETURN a, b",
    "MATCH (a:B {int: 1}), (b:A:B) RETURN a.text, sum(b.int)",
    "MATCH (a) OPTIONAL MATCH (a)HOP(b:B) WHERE b.KEY OP a.KEY RETURN a, b, b.text",
    "MATCH (a:A) OPTIONAL MATCH (a)HOP(b)HOP(:B) OPTIONAL MATCH (b)HOP() RETURN a.int, count(*), count(b)",
    "MATCH (a)HOP(b) WHERE NOT (b)HOP(a) AND EXISTS { (b)HOP(c:A)HOP() WHERE c.int OP a.int } RETURN a, b",
    "MATCH (a)HOP(b) WITH b, count(*) AS degree RETURN degree, count(*) ORDER BY degree",
    "MATCH (a)HOP(b) WITH b, sum(a.int) AS total WHERE total > 3 MATCH (b)HOP(c) RETURN c.KEY, max(total)",
    "MATCH (a)HOP(b) RETURN a.KEY AS key, id(b) AS id ORDER BY key DESC, id SKIP 3 LIMIT 20",
    "MATCH (a)HOP() RETURN a.text AS text ORDER BY text LIMIT 50",
    "MATCH (a:A)-[:R*..2]->(b) RETURN b.KEY, count(*)",
    "MATCH (a:A) UNWIND [3, 1, 2] AS x OPTIONAL MATCH (a)-[:R]->(b {int: x}) WITH a, collect(x) AS xs RETURN a, toString(xs[0]), size(xs)",
    "MATCH (a:B) RETURN a, size(range(0, 40000 + a.int)), COUNT { (a)HOP() }",
    "CALL { MATCH (a)HOP(b) RETURN b.KEY AS key, count(*) AS n } MATCH (c:B {int: 0}) RETURN key, n, count(c)",
];

const KEYS: [&str; 7] = ["int", "float", "text", "date", "sparse", "mixed", "absent"];

/// Several chunks of nodes, of which the first are hubs. Deleting some leaves holes.
fn large_graph(random: &mut Rng) -> [String; 2] {
    let properties = |random: &mut Rng| {
        let mixed = ["1", "1.0", "2", "'s1'", "true", "[1]", "[1.0]", "0.0 / 0", "-0.0", "9007199254740993", "null"];
        format!(
            "{{int: {}, float: {} / 10.0, text: 's{}', date: date('2020-01-0{}'), sparse: {}, mixed: {}}}",
            random.u8(..5),
            random.i8(-20..40),
            random.u8(..30),
            random.u8(1..9),
            pick(random, &["null", "null", "null", "2", "9223372036854775807"]),
            pick(random, &mixed),
        )
    };
    let node = |number| format!("(n{number}{} {})", pick(random, &["", ":A", ":A", ":B", ":A:B"]), properties(random));
    let mut parts: Vec<String> = (0..200).map(node).collect();
    for _ in 0..500 {
        let end = if random.u8(..3) == 0 { 0 } else { random.usize(..200) >> random.u8(..3) };
        let (start, kind) = (random.usize(..200) >> random.u8(..2), pick(random, &["R", "R", "S", "T", "U"]));
        parts.push(format!("(n{start})-[:{kind} {}]->(n{end})", properties(random)));
    }
    [format!("CREATE {}", parts.join(", ")), "MATCH (n) WHERE id(n) % 17 = 5 DETACH DELETE n".into()]
}

fn as_sets(db: &mut Database, query: &str) -> Option<Vec<Vec<Value>>> {
    let cell = |value: &Value| if value.as_list().is_some() { as_bag(value) } else { value.clone() }.canonical();
    Some(sorted(db.try_rows(query).ok()?.iter().map(|row| row.iter().map(cell).collect()).collect()))
}

#[test]
fn columns_of_every_type_give_the_same_rows_on_any_number_of_threads() {
    for seed in seeds(0..12) {
        let (mut random, mut db, _history) = (Rng::with_seed(seed), memory(), History(seed, Vec::new()));
        large_graph(&mut random).iter().for_each(|statement| _ = db.rows(statement));
        for template in QUERIES {
            let query = (template.replace("KEY", pick(&mut random, &KEYS)).replace("OTHER", pick(&mut random, &KEYS)))
                .replace("HOP", pick(&mut random, &["-[:R]->", "<-[:R|S]-", "-[:R]-", "-->", "-[:S|Unknown]-"]))
                .replace(" OP ", pick(&mut random, &[" = ", " <> ", " < ", " <= ", " > ", " >= "]));
            let direct = views_off(&query);
            let (tuning, expected) = (tiny(seed), never().during(|| as_sets(&mut db, &direct)));
            assert_eq!(tuning.during(|| as_sets(&mut db, &direct)), expected, "{query}");
            let [alone, together] = [1, 8].map(|threads| Tuning { threads, ..tuning }.during(|| db.try_rows(&direct)));
            assert_eq!(alone, together, "{query}");
            db.rows("DROP VIEW v IF EXISTS");
            tuning.during(|| db.rows(&format!("CREATE VIEW v AS {query}")));
            assert_eq!(as_sets(&mut db, "CALL view.v()"), expected, "the view of {query}");
        }
    }
}

/// The counts of patterns with far more matches than could be listed.
#[test]
fn branches_are_counted_and_not_listed() {
    let mut db = memory();
    db.rows("CREATE (hub:Hub) WITH hub UNWIND range(1, 30000) AS i CREATE (hub)<-[:R]-(leaf:Leaf)-[:S]->(hub)");
    for (pattern, count) in [
        ("(a)-[:R]->(:Hub)<-[:R]-(b)", 30_000 * 29_999),
        ("(a)-[:R]->(:Hub)<-[:S]-(b:Leaf) WHERE a <> b", 30_000 * 29_999),
        ("(hub:Hub) MATCH (hub)<-[:R]-() MATCH (hub)<-[:R]-() OPTIONAL MATCH (hub)<-[:S]-()", 30_000_i64.pow(3)),
    ] {
        let query = format!("MATCH {pattern} RETURN count(*)");
        assert_eq!(tiny(0).during(|| db.value(&query)), Value::Int(count), "{query}");
    }
}

#[test]
fn a_long_sort_has_the_order_of_short_ones() {
    let mut db = memory();
    let values = "[null, true, false, 0.0 / 0, -0.0, 0, 1.5, -7, 9007199254740993, 9007199254740992.0, [1], {a: 1}, '', \
                  'a long common start, and then b', 'a long common start, and then a', 'é', date('2020-01-01')]";
    for direction in ["ASC", "DESC"] {
        let sort = |copies| {
            format!(
                "UNWIND range(1, {copies}) AS i UNWIND {values} AS x WITH x ORDER BY x {direction} RETURN DISTINCT x"
            )
        };
        assert_eq!(db.rows(&sort(100)), db.rows(&sort(1)));
    }
}
