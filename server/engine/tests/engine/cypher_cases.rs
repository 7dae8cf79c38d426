//! Kinds of query that users of graph databases report as wrong. Their right rows are model-derived.
//!
//! A query that only reads is also run as a view, made both before and after the data.

use retegraph_engine::{Code, Database, Map, Options};
use retegraph_test_support::embedded::{Runs, Table, sorted, views_off};

const CHAIN: &str = "CREATE (:P {n: 'a', v: 1})-[:K {w: 1}]->(:P {n: 'b', v: 2})-[:K {w: 2}]->(:P {n: 'c', v: 3})";
const GRID: &str = "UNWIND range(0, 6) AS x UNWIND range(0, 6) AS y CREATE (:C {x: x, y: y, id: x * 7 + y})";

/// Too many trails to list: a query that does not prune runs into the timeout.
fn grid(is_open: &str) -> [String; 2] {
    let neighbours = "(b.x = a.x + 1 AND b.y = a.y) OR (b.x = a.x AND b.y = a.y + 1)";
    [GRID.into(), format!("MATCH (a:C), (b:C) WHERE {neighbours} CREATE (a)-[:R {{open: {is_open}, x: b.x}}]->(b)")]
}

fn database() -> Database {
    let mut options = Options::default();
    options.query_timeout = Some(std::time::Duration::from_secs(60));
    Database::in_memory(options)
}

fn shown(rows: retegraph_engine::Result<Table>) -> String {
    let row = |row: &Vec<_>| row.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
    rows.map_or_else(
        |error| format!("{:?}", error.code()),
        |rows| sorted(rows).iter().map(row).collect::<Vec<_>>().join("; "),
    )
}

/// Each line of the table is `query => rows`, or `query => error code`.
#[track_caller]
fn check(setup: &[impl AsRef<str>], table: &str) {
    for line in table.trim().lines() {
        let (query, expected) = line.trim().rsplit_once(" =>").expect(line);
        let mut db = database();
        let view = |db: &mut Database, name: &str| db.try_rows(&format!("CREATE VIEW {name} AS {query}")).is_ok();
        let is_view = view(&mut db, "early");
        setup.iter().for_each(|statement| _ = db.rows(statement.as_ref()));
        assert_eq!(view(&mut db, "late"), is_view, "{query}");
        assert_eq!(shown(db.try_rows(&views_off(query))), expected.trim(), "{query}");
        let writes = ["CREATE", "SET", "MERGE", "DELETE", "REMOVE"].iter().any(|clause| query.contains(clause));
        assert!(is_view || writes || expected.contains("SyntaxError"), "{query} should be a view");
        for name in ["early", "late"].into_iter().filter(|_| is_view) {
            assert_eq!(shown(db.try_rows(&format!("CALL view.{name}()"))), expected.trim(), "the view of {query}");
        }
    }
}

const NOTHING: &[&str] = &[];

#[test]
fn a_run_of_set_items_reads_before_it_writes() {
    check(
        &["CREATE (:Box {w: 3, h: 8})-[:ON {a: 1, b: 2}]->(:Stat {k: 1, n: 1, mean: 10.0})"],
        "MATCH (b:Box) SET b.w = b.h, b.h = b.w RETURN b.w, b.h => 8, 3
        MATCH ()-[r]->() SET r.a = r.b, r.b = r.a RETURN r.a, r.b => 2, 1
        MERGE (s:Stat {k: 1}) ON MATCH SET s.n = s.n + 1, s.mean = (s.mean * s.n + 20) / (s.n + 1) RETURN s.n, s.mean => 2, 15.0
        MERGE (s:New) ON CREATE SET s.a = 1, s.b = s.a RETURN s.a, s.b => 1, null
        MATCH (b:Box) SET b.w = b.w + 1, b.w = b.w + 2 RETURN b.w => 5
        MATCH (b:Box) SET b.w = null, b.h = b.w RETURN b.w, b.h => null, 3
        MATCH (a:Box), (b:Box) SET a.w = b.h, b.h = a.w RETURN a.w, a.h => 8, 8
        MATCH (b:Box) SET b.w = b.h, b:Seen, b.h = b.w RETURN b.w, b.h => 8, 8
        MATCH (b:Box) SET b += {w: 1}, b.h = b.w RETURN b.w, b.h => 1, 1
        MATCH (b:Box) SET b.w = 1, b += {h: b.w} RETURN b.w, b.h => 1, 1
        MATCH (b:Box) SET b['w'] = b.h, b['h'] = b.w RETURN b.w, b.h => 8, 8
        MATCH (b:Box) SET b.w = b.h SET b.h = b.w RETURN b.w, b.h => 8, 8
        MATCH (b:Box) UNWIND [1, 2] AS i SET b.w = b.h + 1, b.h = b.w RETURN DISTINCT b.w, b.h => 4, 9",
    );
}

#[test]
fn a_subquery_does_not_see_the_writes_of_its_clause() {
    check(
        &["CREATE (:Team {n: 'x', f: 1}), (:Team {n: 'y', f: 1})"],
        "MATCH (t:Team {n: 'x'}) CREATE (t)-[:HAS]->(:Member {others: size([(t)-[:HAS]->(o) | o])}), (l:Log {members: COUNT { (:Member) }}) RETURN l.members => 0
        UNWIND [1, 2, 3] AS i CREATE (t:T {had: EXISTS { (:T) }}) RETURN t.had => false; false; false
        CREATE (:T) CREATE (t:T {before: COUNT { (:T) }}) RETURN t.before => 1
        UNWIND [1, 2] AS i CREATE ()-[r:R {before: COUNT { ()-[:R]->() }}]->() RETURN r.before => 0; 0
        UNWIND [1, 2] AS i CREATE (t:$('L' + COUNT { (:L0) })) RETURN labels(t) => ['L0']; ['L0']
        CREATE (a:T)-[:R]->(), (b {degree: COUNT { (a)-->() }}) RETURN b.degree => 1
        UNWIND [1, 2] AS i CALL (i) { CREATE (t:T {before: COUNT { (:T) }}) RETURN t } RETURN t.before => 0; 1
        FOREACH (i IN [1, 2] | CREATE (:T {before: COUNT { (:T) }})) WITH * MATCH (t:T) RETURN t.before => 0; 1
        MATCH (t:Team) SET t.f = COUNT { (:Team {f: 1}) } + 10 RETURN t.f => 11; 12
        MATCH (t:Team) DELETE CASE WHEN COUNT { (:Team) } = 2 THEN t END WITH count(*) AS n RETURN COUNT { (:Team) } => 0
        MATCH (t:Team), (u:Team) WHERE t <> u REMOVE (CASE WHEN u.f = 1 THEN t END).f RETURN t.f => null; null",
    );
}

#[test]
fn a_condition_on_each_step_prunes_whatever_its_form() {
    check(
        &grid("b.id <> 48"),
        "MATCH (a:C {id: 0}), (b:C {id: 48}) OPTIONAL MATCH p = shortestPath((a)-[:R*]-(b)) WHERE all(r IN relationships(p) WHERE r.open) RETURN length(p) => null
        MATCH (a:C {id: 0}), (b:C {id: 48}) MATCH p = allShortestPaths((a)-[rs:R*]-(b)) WHERE none(r IN rs WHERE NOT r.open) RETURN count(p) => 0
        MATCH p = ANY SHORTEST ((:C {id: 0})-[rs:R]-+(:C {id: 48}) WHERE all(r IN rs WHERE r.open)) RETURN count(p) => 0
        MATCH (a:C {id: 0}), (b:C {id: 42}) WITH a, b, [7, 8, 9, 10, 11, 12, 22, 23, 24, 25, 26, 27, 35, 36, 37, 38, 39, 40] AS walls MATCH p = shortestPath((a)-[:R*]-(b)) WHERE none(n IN nodes(p) WHERE n.id IN walls) RETURN length(p) => 30
        MATCH p = shortestPath((a:C {id: 0})-[:R*]-(b:C {id: 48})) WHERE all(n IN nodes(p) WHERE n.x <> b.x - 3) RETURN count(p) => 0
        MATCH p = shortestPath((:C {id: 0})-[:R*]-(:C {id: 48})) WHERE all(n IN nodes(p) WHERE NOT EXISTS { (n)-[:R {x: 3}]->({x: 3}) }) RETURN count(p) => 0",
    );
    check(
        &grid("a.x = 0 AND b.x = 0"),
        "MATCH p = (a:C {id: 0})-[:R*]-(b) WHERE all(r IN relationships(p) WHERE r.open) RETURN count(*) => 6
        MATCH (a:C {id: 0})-[rs:R*]-(b) WHERE all(r IN rs WHERE r.x * 2 < 1) RETURN count(*) => 6
        MATCH p = (a:C {id: 0})-[:R*]-(b) WHERE all(n IN nodes(p) WHERE n.x = a.x) RETURN count(*) => 6
        MATCH p = (:C {id: 0})-[:R]-()-[:R*]-() WHERE all(r IN relationships(p) WHERE r.open) RETURN count(*) => 5
        MATCH (:C {id: 0}) (()-[:R]-(ns))+ WHERE none(n IN ns WHERE n.x + 0 > 0) RETURN count(*) => 6",
    );
    check(
        &[CHAIN],
        "MATCH p = (:P {n: 'a'})-[*]->() WHERE none(r IN relationships(p) WHERE r.missing) RETURN count(*) => 0
        MATCH p = (:P {n: 'a'})-[*]->(b) WHERE all(n IN nodes(p) WHERE n.v <= b.v) RETURN count(*) => 2
        MATCH p = (:P {n: 'a'})-[*]->() WHERE all(r IN relationships(p) WHERE 1 / (r.w - 2) < 0) RETURN count(*) => ArithmeticError
        MATCH p = (:P {n: 'a'})-[*]->({n: 'b'}) WHERE all(r IN relationships(p) WHERE 1 / (r.w - 2) < 0) RETURN count(*) => 1",
    );
}

#[test]
fn elements_compare_by_id() {
    check(
        &[CHAIN],
        "MATCH (x:P), (y:P) WHERE x < y RETURN count(*) => 3
        MATCH ()-[r]->(), ()-[s]->() WHERE r >= s RETURN r.w, s.w => 2, 1
        MATCH p = (:P {n: 'a'})-[*]->() MATCH q = (:P)-[*]->() WHERE p < q RETURN count(*) => 3
        MATCH (x {n: 'a'})-[r]->(y) RETURN [x, 2] < [y, 1], x <= x, x < r, x < 1 => true, true, null, null
        RETURN duration('P1D') <= duration('P1D'), duration('P1D') < duration('P2D'), point({x: 1, y: 1}) >= point({x: 1, y: 1}) => true, null, true
        RETURN {a: 1} < {a: 2}, {b: 9} < {a: 1, b: 1}, {a: 1} < {a: 'x'} => true, true, null",
    );
}

#[test]
fn a_selector_takes_bound_variables() {
    check(
        &[CHAIN],
        "MATCH ()-[r {w: 2}]->() WITH r AS e MATCH ANY SHORTEST (x:P)-[e]-(y:P) RETURN x.n, y.n => 'b', 'c'; 'c', 'b'
        MATCH ()-[e {w: 2}]->() MATCH p = ALL SHORTEST (x)-[e]->(y) RETURN x.n, length(p) => 'b', 1
        MATCH ()-[e {w: 2}]->() MATCH p = SHORTEST 1 (x)-[:K]->*()-[e]->(y) RETURN x.n, length(p) => 'a', 2; 'b', 1
        MATCH (m {n: 'b'}) MATCH p = ANY (x)-->+(m)-->+(y) RETURN x.n, y.n => 'a', 'c'
        OPTIONAL MATCH ()-[e:None]->() MATCH ANY SHORTEST (x)-[e]-(y) RETURN count(*) => 0",
    );
}

#[test]
fn names_and_keywords() {
    check(
        &["CREATE (:Claim {no: 1})-[:HAS]->(:Note), (:Claim {no: 2}), (:Outer$Inner {a$b: 7})"],
        r"WITH 1 AS `\u0061` RETURN a => 1
        \u0052ETURN\u00201 AS \u0061 => 1
        WITH 1 AS \u0060a b\u0060 RETURN `a b` => 1
        RETURN \u0027a\u0027, 'a\u0027b', '\\u0061' /* C:\users */ => 'a', 'a\'b', '\\u0061'
        RETURN keys({`a\u0060b`: 1}), keys({`a\u0060\u0060b`: 1}) => ['a`b'], ['a`b']
        MATCH (n$1:Outer$Inner) RETURN n$1.a$b => 7
        MATCH (case:Claim) WITH case OPTIONAL MATCH (case)-[:HAS]->(n:Note) RETURN case.no, count(n) => 1, 1; 2, 0
        WITH 1 AS case WITH case UNWIND [case] AS x RETURN case + 1, case - x, case + CASE WHEN x = 1 THEN 5 END => 2, 0, 6
        WITH [4] AS case WITH case CALL { RETURN 1 AS y } RETURN case[0], CASE -y WHEN -1 THEN case END => 4, [4]
        WITH 1 AS case RETURN CASE case WHEN 1 THEN 'one' END, CASE CASE WHEN true THEN 2 END WHEN 2 THEN 'two' END => 'one', 'two'
        WITH true AS case RETURN CASE WHEN case THEN -1 WHEN false THEN 2 END, CASE (1) IS NULL WHEN false THEN 3 END => -1, 3
        WITH 1 AS `null` RETURN null => null
        RETURN CASE 1 END => SyntaxError",
    );
    let mut db = database();
    let rows = db.run("UNWIND$list AS x RETURN x LIMIT$n", Map::from_iter([("list", 5), ("n", 1)]));
    assert_eq!(shown(rows.unwrap().collect()), "5");
    let error = db.try_rows(r"WITH 1 AS \u0061 RETURN b").unwrap_err();
    assert!(error.code() == Code::SyntaxError && error.message().contains("column 25"), "{error}");
}

#[test]
fn an_integer_sum_that_does_not_fit_is_a_float() {
    check(
        &["UNWIND range(1, 6) AS i CREATE (:Event {at: 1700000000000000000})"],
        "MATCH (e:Event) RETURN sum(e.at) = 1.02e19, sum(-e.at) = -1.02e19, valueType(sum(e.at)) => true, true, 'FLOAT NOT NULL'
        UNWIND [9223372036854775807, 1, -2] AS x RETURN sum(x) => 9223372036854775806
        RETURN 9223372036854775807 + 1 => ArithmeticError",
    );
}

#[test]
fn trim_takes_its_side_as_an_argument() {
    check(
        NOTHING,
        "RETURN trim('LEADING', '0', '00120'), trim('TRAILING', '0', '00120'), trim('BOTH', '0', '00120') => '120', '0012', '12'
        RETURN trim('LEADING', ' a '), trim('BOTH', null, 'a'), trim(null, 'a', 'a') => 'a ', null, null
        RETURN trim('MIDDLE', '0', '010') => ArgumentError",
    );
}

#[test]
fn regular_expressions_are_read_as_java_reads_them() {
    check(
        NOTHING,
        r"RETURN 'Anna Berg' =~ '[\\p{L}\\p{N} ]{1,100}', 'ab ' =~ '(?:\\p{L}+ ){1,5000}', 'é' =~ '\\p{L}{2,1000}' => true, true, false
        RETURN 'one\r\ntwo' =~ 'one\\Rtwo', 'a\u2028b' =~ 'a\\Rb', '\n' =~ '\\v', '\t' =~ '\\011' => true, true, true, true
        RETURN 'a\r' =~ 'a.', 'a\u0085' =~ 'a.', 'a\r' =~ '(?s)a.', 'a\r' =~ '(?d)a.' => false, false, true, true
        RETURN 'a\n' =~ 'a$', 'a\n' =~ 'a$\\n', 'a\r\nb' =~ '(?m)a$\\r\\n^b', 'a\r\n' =~ '(?m)a\\r$\\n' => false, true, true, false
        UNWIND ['+12', '-12', '12'] AS s RETURN s, s =~ '[+--][0-9]+' => '+12', true; '-12', true; '12', false
        RETURN '~' =~ '[a~~b]', '5' =~ '[[:digit:]]', ':' =~ '[[:digit:]]', 'b' =~ '[a-c&&[^b]]', ']' =~ '[]a]' => true, false, true, false, true
        RETURN 'Ab' =~ '((?i)a)b', 'AB' =~ '((?i)a)b', 'a b' =~ '(?x)a\\ b # c', 'é' =~ '(?U)\\w' => true, false, true, true
        RETURN 'a' =~ '[b-a]' => SemanticError",
    );
}

#[test]
fn zones_follow_the_present_rules() {
    check(
        NOTHING,
        "RETURN datetime('2026-12-15T12:00[America/Vancouver]').offset, datetime('2025-12-15T12:00[America/Vancouver]').offset => '-07:00', '-08:00'
        RETURN datetime('+500000-07-01T12:00[Europe/Oslo]').offset, datetime('+500000-01-01T12:00[Europe/Oslo]').offset => '+02:00', '+01:00'",
    );
}

#[test]
fn the_functions_of_apoc_aggregate() {
    check(
        &[CHAIN],
        "MATCH (p:P) WITH p ORDER BY p.v DESC RETURN apoc.agg.first(p).n, apoc.agg.last(p.n), apoc.agg.nth(p.n, 1), apoc.agg.slice(p.n, 1), apoc.agg.slice(p.n, 0, 1) => 'c', 'a', 'b', ['b', 'a'], ['c']
        MATCH (p:P) RETURN apoc.agg.median(p.v), apoc.agg.product(p.v + 1), apoc.agg.product(DISTINCT p.v / 2 + 1.5), apoc.agg.percentiles(p.v, [0.3, 1]) => 2.0, 24, 3.75, [1, 3]
        MATCH (p:P) WHERE p.v <> 2 RETURN apoc.agg.statistics(p.v, [0.5]) => {`0.5`: 1, max: 3, mean: 2.0, min: 1, minNonZero: 1.0, stdev: 1.0, total: 2}
        MATCH (p:P) WITH p ORDER BY p.n RETURN apoc.agg.maxItems(p.n, p.v % 2), apoc.agg.minItems(p.n, p.v / 3, 1) => {items: ['a', 'c'], value: 1}, {items: ['a'], value: 0}
        MATCH p = ()-->() WITH apoc.agg.graph(p) AS g RETURN size(g.nodes), size(g.relationships) => 3, 2
        MATCH (p:None) RETURN apoc.agg.first(p), apoc.agg.median(p.v), apoc.agg.slice(p) => null, null, []
        MATCH (p:P) RETURN p.v % 2 AS odd, apoc.agg.product(p.v) ORDER BY apoc.agg.product(p.v) => 0, 2; 1, 3
        MATCH (p:P) WHERE apoc.agg.first(p.v) = 1 RETURN p => SyntaxError",
    );
}

#[test]
fn the_functions_of_apoc_read_the_graph() {
    check(
        &[CHAIN, "MATCH (b {n: 'b'}) CREATE (b)-[:`my loop`]->(b) SET b.json = '{\"a\": [5]}'"],
        r#"MATCH (node:P) RETURN node.n, apoc.node.degree(node), apoc.node.degree(node, 'K>'), apoc.node.degree(node, '<K|my loop'), apoc.node.degree.in(node), apoc.node.degree.out(node, 'K') => 'a', 1, 1, 0, 0, 1; 'b', 3, 1, 2, 2, 1; 'c', 1, 0, 1, 1, 0
        MATCH (a {n: 'a'})-[r]->(node) UNWIND ['K', '<', 'L', 'K`]-(), (x', null] AS types RETURN types, apoc.node.degree(a, types) => '<', 0; 'K', 1; 'K`]-(), (x', 0; 'L', 0; null, 1
        MATCH (a {n: 'a'}) RETURN apoc.node.degree(a, 'K`|`x'), apoc.node.degree(a, 'K\\u0060|x'), apoc.node.degree(null) => 1, 0, null
        MATCH p = ({n: 'a'})-[:K*2]->() RETURN [n IN nodes(p) | apoc.node.degree(n, 'K')], apoc.node.relationship.types(nodes(p)[1]) => [1, 2, 1], ['K', 'my loop']
        MATCH (p:P) WHERE NOT apoc.node.relationship.exists(p, '<K') RETURN apoc.node.relationships.exist(p, 'K>|<K') => {`<K`: false, `K>`: true}
        MATCH (a {n: 'a'})-[r]->() RETURN apoc.label.exists(a, 'P'), apoc.label.exists(r, 'P'), apoc.label.exists(null, 'P'), apoc.node.labels(a), apoc.rel.type(r) => true, false, false, ['P'], 'K'
        MATCH (p:P) WITH collect(p) AS all RETURN [p IN apoc.coll.sortNodes(all, 'v') | p.n], apoc.coll.sortNodes(all, '^v')[0].n, apoc.map.groupBy(all, 'v')['2'].n => ['c', 'b', 'a'], 'a', 'b'
        RETURN apoc.map.fromNodes('P', 'n').c.v, apoc.map.groupByMulti([{k: 1}, {k: 1, x: 2}, {}], 'k') => 3, {`1`: [{k: 1}, {k: 1, x: 2}]}
        MATCH (a {n: 'a'}) RETURN apoc.map.removeKey(a, 'v'), apoc.convert.toJson({in: [a]}) => {n: 'a'}, '{"in":[{"id":"0","labels":["P"],"properties":{"n":"a","v":1},"type":"node"}]}'
        MATCH p = ({n: 'a'})-->() RETURN apoc.json.path(apoc.convert.toJson(p), '$[1].end.properties.n') => 'b'
        RETURN apoc.convert.toJson([null, 1.5, 'a"', date('2020-01-02'), point({x: 1, y: 2})]) => '[null,1.5,"a\\"","2020-01-02",{"crs":"cartesian","x":1.0,"y":2.0,"z":null}]'
        MATCH (b {n: 'b'}) RETURN apoc.convert.getJsonProperty(b, 'json', '$.a[0]'), apoc.convert.getJsonPropertyMap(b, 'json') => 5, {a: [5]}
        MATCH (p:P) CALL (p) { WITH p WHERE apoc.util.validatePredicate(p.v > 2, 'too large', []) FINISH } RETURN p => ProcedureCallFailed
        MATCH (p:P) CALL (p) { MATCH (p)-->(q) WHERE 1 / q.v > 0 FINISH UNION FINISH } RETURN count(p) => 3
        RETURN apoc.date.currentTimestamp() = timestamp() => true
        MATCH (p:P) WHERE apoc.util.validatePredicate(p.v > 2, 'too large', []) RETURN p => ProcedureCallFailed"#,
    );
}
