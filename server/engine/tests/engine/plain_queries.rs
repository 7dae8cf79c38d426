//! Which plain queries a view answers, and that they give what they give under `views=off`.

use retegraph_engine::internals::{add_queued_keys, open_without_filling};
use retegraph_engine::{Code, Database, Map, Options, Result, Value};
use retegraph_test_support::embedded::{Runs, Table, begin, memory, sorted, views_off, with_server_stack};

use crate::work::{large_graph, with_little_work};

const GRAPH: &str = "CREATE (a:P {id: 1, name: 'Ann', age: 30, city: 'Oslo', k: 1}),
    (b:P:Admin {id: 2, name: 'Bob', age: 40, city: 'Oslo', k: 1.0}), (c:P {id: 3, name: 'Cy', age: 0, city: 'Rome', k: '1'}),
    (d:P {id: 4, name: 'Di', age: 20, k: 2}),
    (a)-[:K {w: 1}]->(b), (b)-[:K {w: 2}]->(c), (a)-[:K {w: 3}]->(c), (c)-[:L {w: 4}]->(a), (c)-[:K {w: 5}]->(d)";

fn with_view(query: &str) -> Database {
    let mut db = memory();
    db.rows(GRAPH);
    db.rows(&format!("CREATE VIEW v AS {query}"));
    db
}

fn parameters() -> Map {
    let numbers = [("one", 1), ("uno", 1), ("two", 2)].map(|(name, number)| (name, Value::Int(number)));
    numbers.into_iter().chain([("float", 1.0.into()), ("ids", Value::from_iter([1, 2]))]).collect()
}

fn hits_and_misses(session: &mut dyn Runs) -> [i64; 2] {
    ["hits", "misses"]
        .map(|column| session.value(&format!("SHOW VIEWS YIELD {column} RETURN sum({column})")).as_int().unwrap())
}

/// The columns and the rows. Those are sorted unless the query promises an order.
fn answer(session: &mut dyn Runs, query: &str) -> Result<(Vec<String>, Table)> {
    let rows = session.start(query, parameters())?;
    let columns = rows.columns().map(String::from).collect();
    let rows: Table = rows.collect::<Result<_>>()?;
    Ok((columns, if query.contains("ORDER BY") || query.contains("UNWIND") { rows } else { sorted(rows) }))
}

fn is_explained_by_view(db: &Database, query: &str) -> bool {
    let plan = db.run(&format!("EXPLAIN {query}"), parameters()).unwrap().finish().unwrap().plan.unwrap().to_string();
    plan.contains("GetView") || plan.contains("ViewIndexSeek")
}

/// A line that starts with `VIEW` creates one. After it, `+` marks a query that it must answer, and `-` one that it must not.
#[track_caller]
fn check(table: &str) {
    let (mut db, mut faults) = (memory(), Vec::new());
    for (mark, query) in table.trim().lines().map(|line| line.trim().split_once(' ').expect(line)) {
        if mark == "VIEW" {
            db = with_view(query);
            continue;
        }
        let expected = answer(&mut db, &views_off(query));
        assert!(!matches!(&expected, Err(error) if error.code() == Code::SyntaxError), "{query}: {expected:?}");
        assert_eq!(answer(&mut db, query), expected, "{query}");
        add_queued_keys(&db);
        let [before, _] = hits_and_misses(&mut db);
        assert_eq!(answer(&mut db, query), expected, "{query}");
        if hits_and_misses(&mut db)[0] - before != i64::from(mark == "+") {
            faults.push(format!("{mark} {query}"));
        }
    }
    assert!(faults.is_empty(), "not as marked:\n{}", faults.join("\n"));
}

#[test]
fn other_spellings_of_the_query() {
    check(
        "VIEW MATCH (a:P {city: 'Oslo'})-[r:K]->(b:P) WHERE r.w < 9 AND b.age >= 0 RETURN a.name AS a, b.name AS b
         + MATCH (a:P {city: 'Oslo'})-[r:K]->(b:P) WHERE r.w < 9 AND b.age >= 0 RETURN a.name AS a, b.name AS b
         + match (y:P)<-[e:K]-(x) where 0 <= y.age and x:P and 'Oslo' = x.city and 9 > e.w return y.name, x.name AS x
         + MATCH (a:P) WHERE a.city = 'Oslo' MATCH (a)-[r:K WHERE r.w < 9]->(b:P) WITH a AS x, b WHERE b.age >= 0 RETURN x.name
         - MATCH (a:P {city: 'Oslo'})<-[r:K]-(b:P) WHERE r.w < 9 AND b.age >= 0 RETURN a.name AS a, b.name AS b
         - MATCH (a:P {city: 'Oslo'})-[r:K]-(b:P) WHERE r.w < 9 AND b.age >= 0 RETURN a.name AS a, b.name AS b
         - MATCH (a:P {city: 'Oslo'})-[r:K|L]->(b:P) WHERE r.w < 9 AND b.age >= 0 RETURN a.name AS a, b.name AS b
         - MATCH (a:P {city: 'Oslo'})-[r:K]->(b) WHERE r.w < 9 AND b.age >= 0 RETURN a.name AS a, b.name AS b
         - MATCH (a:P {city: 'Oslo'})-[r:K]->(b:P) WHERE r.w <= 9 AND b.age >= 0 RETURN a.name AS a, b.name AS b
         - MATCH (a:P {city: 'Oslo'})-[r:K]->(b:P) WHERE r.w < 9 RETURN a.name AS a, b.name AS b
         - CYPHER views=off MATCH (a:P {city: 'Oslo'})-[r:K]->(b:P) WHERE r.w < 9 AND b.age >= 0 RETURN a.name
         VIEW MATCH (a)-[:K]-(b)-[:K]-(c) WHERE a.id < c.id RETURN a.id, c.id
         + MATCH (x)-[:K]-(y), (z)-[:K]-(y) WHERE z.id < x.id RETURN x.id, z.id
         - MATCH (a)-[:K]-(b) MATCH (b)-[:K]-(c) WHERE a.id < c.id RETURN a.id, c.id
         VIEW MATCH (a:P) OPTIONAL MATCH (a)-[:K]->(b) RETURN a.id AS id, count(b) AS n, [(a)<--(c) | c.id][0..0] AS l
         + MATCH (x:P) OPTIONAL MATCH (y)<-[:K]-(x) RETURN count(y), [(x)<--(z) | z.id][0..0], x.id
         VIEW MATCH (a:P) WHERE NOT (a)-[:L]->() RETURN a.id AS id UNION MATCH (a:Admin) RETURN a.age AS id
         + MATCH (x:P) WHERE NOT EXISTS { ()<-[:L]-(x) } RETURN x.id AS n UNION MATCH (y:Admin) RETURN y.age AS n
         - MATCH (x:P) WHERE NOT EXISTS { ()<-[:L]-(x) } RETURN x.id AS n UNION MATCH (y:Admin) RETURN y.id AS n
         VIEW MATCH (a:P) RETURN [x IN [1, 2] | [y IN [3] | x]] AS l
         - MATCH (a:P) RETURN [x IN [a.id] | [y IN [3] | y]] AS l
         VIEW MATCH (a:P) OPTIONAL CALL (a) { MATCH (a)-[:L]->() RETURN 1 AS one } RETURN a, one
         + MATCH (b:P) OPTIONAL CALL (b) { MATCH (b)-[:L]->() RETURN 1 AS x } RETURN b.id, x, 1 AS y
         - MATCH (b:P) OPTIONAL CALL (b) { MATCH (b)-[:L]->() RETURN 2 AS x } RETURN b.id, x",
    );
}

#[test]
fn literals_and_parameters_in_the_place_of_parameters() {
    check(
        "VIEW MATCH (a:P {id: $id})-[:K]->(b) RETURN b.name AS name ORDER BY name LIMIT $n
         + MATCH (a:P {id: $one})-[:K]->(b) RETURN b.name AS name ORDER BY name LIMIT $two
         + MATCH (a:P {id: 2})-[:K]->(b) RETURN b.name AS name ORDER BY name LIMIT 1
         + WITH toInteger('3') AS id MATCH (a:P {id: id})-[:K]->(b) RETURN b.name AS name ORDER BY name LIMIT $one + 1
         - MATCH (a:P {id: $absent})-[:K]->(b) RETURN b.name AS name ORDER BY name LIMIT 1
         - MATCH (a:P {id: 1 / 0})-[:K]->(b) RETURN b.name AS name ORDER BY name LIMIT 1
         - MATCH (a:P {id: toInteger(rand())})-[:K]->(b) RETURN b.name AS name ORDER BY name LIMIT 1
         - MATCH (a:P)-[:K]->(b) WHERE a.id = b.k RETURN b.name AS name ORDER BY name LIMIT 1
         VIEW MATCH (a:P {k: $k}) RETURN a.id AS id, $k AS k
         + MATCH (a:P {k: 1}) RETURN a.id, 1
         + MATCH (a:P {k: 1.0}) RETURN a.id, 1.0
         + MATCH (a:P {k: '1'}) RETURN a.id, '1'
         + MATCH (a:P {k: 1}) RETURN a.id, 1.0
         VIEW MATCH (a:P) WHERE a.id >= $x AND a.k = $x RETURN a.name
         + MATCH (a:P) WHERE a.id >= 1 AND a.k = 1 RETURN a.name
         + MATCH (a:P) WHERE a.id >= $one AND a.k = $uno RETURN a.name
         - MATCH (a:P) WHERE a.id >= 1 AND a.k = 2 RETURN a.name
         - MATCH (a:P) WHERE a.id >= $one AND a.k = $two RETURN a.name
         VIEW MATCH (a:P) WHERE a.id IN $ids AND $flag AND a[$key] > $bounds.low AND a.id IN [$a, $b] RETURN a.name
         + MATCH (a:P) WHERE a.id IN [1, 2, 3] AND 1 < 2 AND a['age'] > {low: 35}.low AND a.id IN [2, 3] RETURN a.name
         VIEW MATCH (a)-[r]->() WHERE type(r) = $type AND $label IN labels(a) AND COUNT { (a)<--() } > $n RETURN r.w
         + MATCH (a)-[r]->() WHERE type(r) = 'K' AND 'Admin' IN labels(a) AND COUNT { (a)<--() } > 0 RETURN r.w
         + MATCH (a:P)-[r:L]->() WHERE COUNT { (a)<--() } > 1 RETURN r.w
         VIEW MATCH (a:P) RETURN a.id * $factor AS n
         + MATCH (a:P) RETURN a.id * 2.5
         VIEW MATCH (a:P) RETURN a.age > $age AS old
         + CALL { MATCH (a:P) RETURN a.age > 25 AS old } WITH old WHERE old RETURN count(*)
         VIEW MATCH (a:P {id: 1}) WHERE a.id IN [1, 2] RETURN a.name
         + MATCH (a:P {id: $one}) WHERE a.id IN $ids RETURN a.name
         - MATCH (a:P {id: $two}) WHERE a.id IN $ids RETURN a.name
         - MATCH (a:P {id: $float}) WHERE a.id IN $ids RETURN a.name",
    );
}

#[test]
fn more_on_top() {
    check(
        "VIEW MATCH (a:P)-[r]->(b) RETURN a, r, b.name AS name, b.age + 1 AS next
         + MATCH (a:P)-[r]->(b) WHERE a.age > 20 AND b.name STARTS WITH 'C' RETURN a.name, b.age + 1
         + MATCH (a:P:Admin)-[r:K]->(b) RETURN toUpper(b.name), (b.age + 1) * 2
         + MATCH (a:P)-[r]->(b) WHERE NOT (a)-[:L]->() RETURN DISTINCT b.name
         + MATCH (a:P)-[r]->(b) RETURN a.city, count(b), sum(r.w), max(b.name)
         + MATCH (a:P)-[r]->(b) RETURN r.w ORDER BY b.name DESC, r.w SKIP 1 LIMIT 2
         + MATCH (a:P)-[r]->(b) WITH a, b.name AS name WHERE name <> 'Bob' RETURN name
         + CALL { MATCH (a:P)-[r]->(b) RETURN a, r, b.name AS name, b.age + 1 AS next } RETURN sum(next), count(*)
         - MATCH (a:P)-[r]->(b) RETURN b.age
         - MATCH (a:P)-[r]->(b) WHERE b:Admin RETURN a
         VIEW MATCH (a:P) RETURN a.city AS city, a.k AS k, count(*) AS n, max(a.age) AS age
         + MATCH (a:P) WITH a.city AS city, a.k AS k, count(*) AS n WHERE n > 1 RETURN city
         + MATCH (a:P {city: 'Rome'}) RETURN a.city, a.k, max(a.age)
         - MATCH (a:P) WHERE a.age > 30 RETURN a.city, a.k, max(a.age)
         - MATCH (a:P) WHERE a.k IS :: FLOAT RETURN a.city, a.k, count(*)
         - MATCH (a:P) RETURN a.city, count(*)
         - MATCH (a:P) RETURN a.city, a.k, min(a.age)
         VIEW MATCH (a:P) RETURN count(*) AS n
         + MATCH (a:P) RETURN count(*) + 1
         - MATCH (a:P) WHERE $one = 2 RETURN count(*)
         VIEW MATCH (:P {id: $user})-[:K]->(author)-[:K]->(p:P) RETURN p, author.name AS author ORDER BY p.age DESC
         + MATCH (x:P)<-[:K]-(a)<-[:K]-(me:P) WHERE me.id = 1 AND x.k = $two RETURN a.name, x.city ORDER BY x.age DESC LIMIT 9
         VIEW RETURN 1 AS one
         - MATCH (a:P) RETURN 1 AS one",
    );
}

#[test]
fn order_limits_and_duplicates() {
    check(
        "VIEW MATCH (a:P) RETURN a.name AS name, a.id AS id ORDER BY a.age DESC
         + MATCH (a:P) RETURN a.name ORDER BY a.age DESC SKIP 1 LIMIT $two
         + MATCH (a:P) WHERE a.id > 1 RETURN a.name ORDER BY a.age DESC
         + MATCH (a:P) WITH a ORDER BY a.age DESC RETURN collect(a.name)
         + MATCH (a:P) RETURN a.name ORDER BY a.id
         + MATCH (a:P) RETURN a.id
         - MATCH (a:P) RETURN a.name ORDER BY a.age
         VIEW MATCH (a:P) RETURN a.id AS id ORDER BY id DESC LIMIT 3
         + MATCH (a:P) RETURN a.id ORDER BY a.id DESC SKIP 1 LIMIT 2
         + MATCH (a:P) WITH a.id AS id ORDER BY id DESC LIMIT 3 WHERE id < 4 RETURN id
         - MATCH (a:P) RETURN a.id ORDER BY a.id DESC SKIP 2 LIMIT 2
         - MATCH (a:P) WHERE a.id < 4 RETURN a.id ORDER BY a.id DESC LIMIT 3
         - MATCH (a:P) WHERE a.id < 3 RETURN a.id ORDER BY a.id DESC LIMIT 2
         VIEW UNWIND [3, 1, 2] AS id MATCH (a:P {id: id}) RETURN a.name AS name ORDER BY name
         - UNWIND [3, 1, 2] AS id MATCH (a:P {id: id}) RETURN a.name AS name
         VIEW MATCH (:P {id: 1})-[:K*]->(b) RETURN DISTINCT b.id AS id
         + MATCH (b)<-[:K*]-(:P {id: 1}) RETURN DISTINCT b.id
         - MATCH (:P {id: 1})-[:K*]->(b) RETURN b.id
         - MATCH (:P {id: 1})-[:K*]->(b) RETURN count(*)
         - MATCH (:P {id: 1})-[:K*1..2]->(b) RETURN DISTINCT b.id
         VIEW MATCH p = (a:P {id: 1})-[:K*]->(b) RETURN p, b
         + MATCH (:P {id: 1})-[:K*]->(b) RETURN DISTINCT b.id
         + MATCH (:P {id: 1})-[:K*]->(b) RETURN count(*)
         + MATCH p = (:P {id: 1})-[:K*]->(b) RETURN length(p), b.id
         - MATCH p = (b)<-[:K*]-(:P {id: 1}) RETURN p
         VIEW MATCH p = (a:P {id: 1})-[:K*]->(b) RETURN length(p) AS n
         + MATCH p = (b)<-[:K*]-(:P {id: 1}) RETURN length(p)
         - MATCH p = (a:P {id: 1})-[:K*]->(b) RETURN p",
    );
}

#[test]
fn errors_are_the_querys_own() {
    check(
        "VIEW MATCH (a:P) RETURN a, 1 / a.age AS share
         - MATCH (a:P) RETURN a, 1 / a.age AS share
         - MATCH (a:P) RETURN a.id
         VIEW MATCH (a:P) RETURN a
         + MATCH (a:P) RETURN 1 / a.age
         + MATCH (a:P) WITH a, 1 / a.age AS unused RETURN a.id
         + MATCH (a:P) WHERE 1 / a.age >= 0 AND a.age > 0 RETURN a.id
         + MATCH (a:P) WITH a, 1 / a.age AS share RETURN a.id ORDER BY a.id LIMIT 1
         - MATCH (a:P) WHERE 1 / a.age >= 0 RETURN a.id LIMIT 1
         VIEW MATCH (a:P) WHERE a.age > 0 RETURN a, 100 / a.age AS share
         + MATCH (a:P) WHERE a.age > 0 RETURN 100 / a.age
         - MATCH (a:P) WITH a, 100 / a.age AS share WHERE a.age > 0 RETURN share
         - MATCH (a:P) WHERE 1 / a.age >= 0 WITH a WHERE a.age > 0 RETURN a.id
         VIEW MATCH (a:P) WHERE a.age > 0 AND 1 / a.age >= 0 RETURN a
         - MATCH (a:P) WHERE 1 / a.age >= 0 WITH a WHERE a.age > 0 RETURN a.id
         VIEW MATCH (a:P) WHERE a.age = 0 OR 1 / a.age >= 0 RETURN a
         - MATCH (a:P) WHERE 1 / a.age >= 0 OR a.age = 0 RETURN a.id
         VIEW MATCH (a:P) RETURN a.id AS id, 1 / a.age AS share ORDER BY id LIMIT 2
         + MATCH (a:P) RETURN a.id AS id, 1 / a.age AS share ORDER BY id LIMIT 2
         - MATCH (a:P) WITH a.id AS id, 1 / a.age AS share RETURN id, share ORDER BY id LIMIT 2
         VIEW MATCH (a:P) OPTIONAL MATCH (a)-[:L]->(b) RETURN a, count(b) AS n
         + MATCH (a:P) WHERE a.age + 1 > 30 OPTIONAL MATCH (a)-[:L]->(b) RETURN a, count(b)
         + MATCH (a:P) WHERE 1 / a.age >= 0 OPTIONAL MATCH (a)-[:L]->(b) RETURN a, count(b)
         - MATCH (a:P) WHERE rand() < 2 OPTIONAL MATCH (a)-[:L]->(b) RETURN a, count(b)
         VIEW MATCH (a:P) WITH a UNWIND range(1, a.age) AS year RETURN a, count(*) AS n
         - MATCH (a:P) WHERE 1 / a.age >= 0 WITH a UNWIND range(1, a.age) AS year RETURN a, count(*)
         VIEW MATCH (a:P) RETURN a ORDER BY a.id
         + MATCH (a:P) WITH a, 1 / a.age AS share ORDER BY a.id RETURN share ORDER BY a.id LIMIT 1",
    );
}

const ADULTS: &str = "MATCH (a:P) WHERE a.age > 17 RETURN a.id AS id, a.name AS name ORDER BY id";

#[test]
fn an_oracle_is_never_served() {
    let mut db = with_view(ADULTS);
    assert_eq!(db.rows(&views_off(ADULTS)).len(), 3);
    assert!(!is_explained_by_view(&db, &views_off(ADULTS)) && is_explained_by_view(&db, ADULTS));
    assert_eq!(hits_and_misses(&mut db), [0, 0]);
    for query in [ADULTS, &format!("CYPHER views=on PROFILE {ADULTS}"), "FROM v RETURN id", &views_off("CALL view.v()")]
    {
        assert_eq!(db.rows(query).len(), 3);
    }
    assert_eq!(hits_and_misses(&mut db), [4, 0]);
    db.rows(&format!("CALL {{ {ADULTS} }} CREATE (:Copy {{id: id}})"));
    assert_eq!(hits_and_misses(&mut db), [4, 0]);
}

#[test]
fn a_key_is_served_once_it_is_kept() {
    let mut db = with_view("MATCH (a:P {id: $id}) RETURN a.name AS name");
    let query = "MATCH (p:P {id: 2}) RETURN p.name";
    assert!(is_explained_by_view(&db, query));
    assert_eq!(db.try_rows("MATCH (p:P {id: $id}) RETURN p.name").unwrap_err().code(), Code::ParameterMissing);
    add_queued_keys(&db);
    assert_eq!((hits_and_misses(&mut db), db.value("SHOW VIEWS YIELD keys")), ([0, 0], 0.into()));
    assert_eq!(db.value(query), "Bob".into());
    add_queued_keys(&db);
    assert_eq!([db.value(query), db.value("CALL view.v({id: 2})")], ["Bob", "Bob"].map(Value::from));
    assert_eq!(hits_and_misses(&mut db), [2, 1]);
}

#[test]
fn the_view_that_leaves_least_to_do_answers() {
    let mut db = with_view("MATCH (a:P) RETURN a");
    db.rows("CREATE VIEW w AS MATCH (a:P) WHERE a.age > $age RETURN count(*) AS n");
    for _ in 0..2 {
        assert_eq!(db.value("MATCH (a:P) WHERE a.age > 25 RETURN count(*)"), 2.into());
        add_queued_keys(&db);
    }
    assert_eq!(db.rows("SHOW VIEWS YIELD hits, misses"), [[0, 0], [1, 1]].map(|row| row.map(Value::Int)));
}

#[test]
fn a_transaction_is_served_its_own_snapshot_and_writes() {
    for view in [ADULTS, &ADULTS.replace("17", "$age")] {
        let mut db = with_view(view);
        db.rows(ADULTS);
        add_queued_keys(&db);
        let [before, _] = hits_and_misses(&mut db);
        let (mut reader, mut writer) = (begin(&db), begin(&db));
        writer.rows("MATCH (a:P {id: 3}) SET a.age = 18");
        assert_eq!([writer.rows(ADULTS).len(), db.rows(ADULTS).len()], [4, 3]);
        writer.commit().unwrap();
        assert_eq!([reader.rows(ADULTS).len(), db.rows(ADULTS).len()], [3, 4]);
        assert_eq!(hits_and_misses(&mut db)[0], before + 4, "{view}");
    }
}

#[test]
fn a_view_without_rows_makes_no_query_wait() {
    let folder = tempfile::tempdir().unwrap();
    let mut db = open_without_filling(folder.path(), Options::default()).unwrap();
    db.rows(GRAPH);
    db.rows(&format!("CREATE VIEW v OPTIONS {{refresh: 'deferred'}} AS {ADULTS}"));
    assert_eq!((db.rows(ADULTS).len(), hits_and_misses(&mut db)), (3, [1, 0]));
    db.rows("MATCH (a:P {id: 3}) SET a.age = 18");
    assert_eq!((db.rows(ADULTS).len(), hits_and_misses(&mut db)), (4, [1, 1]));
    assert_eq!(db.value("SHOW VIEWS YIELD state"), "behind".into());
    db.rows(&format!("CREATE OR REPLACE VIEW v AS {ADULTS}"));
    db.close().unwrap();
    let mut db = open_without_filling(folder.path(), Options::default()).unwrap();
    assert_eq!((db.rows(ADULTS).len(), hits_and_misses(&mut db)), (4, [0, 1]));
    assert_eq!(db.value("SHOW VIEWS YIELD state"), "filling".into());
}

#[test]
fn a_cached_statement_follows_the_catalog() {
    let mut db = with_view(ADULTS);
    let mut earlier = begin(&db);
    let expected = db.rows(ADULTS);
    let mut replacing = begin(&db);
    replacing.rows(&format!("CREATE OR REPLACE VIEW v AS {}", ADULTS.replace("17", "25")));
    assert_eq!([replacing.rows(ADULTS), db.rows(ADULTS)], [expected.clone(), expected.clone()]);
    replacing.commit().unwrap();
    assert_eq!([db.rows(ADULTS), earlier.rows(ADULTS)], [expected.clone(), expected.clone()]);
    assert_eq!([hits_and_misses(&mut db), hits_and_misses(&mut earlier)], [[0, 0], [3, 0]]);
    db.rows("DROP VIEW v");
    assert_eq!(db.rows(ADULTS), expected);
}

/// Whether a transaction that was served `read` can write after another's `write`.
fn may_write_after(view: &str, read: &str, write: &str) -> bool {
    let mut db = with_view(view);
    db.rows("CREATE INDEX FOR (a:P) ON (a.id)");
    db.rows(read);
    add_queued_keys(&db);
    let ([before, _], mut transaction) = (hits_and_misses(&mut db), begin(&db));
    transaction.rows(read);
    assert_eq!(hits_and_misses(&mut db)[0], before + 1, "{read}");
    db.rows(write);
    transaction.try_rows("CREATE (:Note)").inspect_err(|error| assert_eq!(error.code(), Code::Outdated)).is_ok()
}

#[test]
fn a_served_read_has_the_conflicts_of_its_query() {
    let read = "MATCH (a:P {id: 1}) WHERE a.age > 17 RETURN a.name, date() > date('2000-01-01')";
    for view in [ADULTS, &ADULTS.replace("17", "$age")] {
        assert!(may_write_after(view, read, "MATCH (a:P {id: 2}) SET a.name = 'Rob'"));
        assert!(!may_write_after(view, read, "MATCH (a:P {id: 1}) SET a.name = 'Anna'"));
        assert!(!may_write_after(view, read, "MATCH (a:P {id: 1}) SET a.age = 3"));
    }
}

/// The query would have stopped at Ann, and never have looked at Di.
#[test]
fn a_served_read_depends_on_the_rows_that_the_view_chose() {
    let view = "MATCH (a:P) WHERE a.age > 17 RETURN a.name AS name ORDER BY a.age";
    let read = "MATCH (a:P) WHERE a.age > 17 RETURN a.name LIMIT 1";
    assert_eq!([read, &views_off(read)].map(|text| with_view(view).value(text)), ["Di", "Ann"].map(Value::from));
    assert!(!may_write_after(view, read, "MATCH (a:P {id: 4}) SET a.age = 3"));
}

#[test]
fn a_query_that_is_quicker_than_the_view_runs_itself() {
    let mut db = large_graph();
    db.rows("CREATE VIEW v AS MATCH (n:N) RETURN n.id AS id, n.tag AS tag, n.score AS score");
    db.rows("CREATE VIEW teams AS MATCH (n:N) RETURN n.team AS team, sum(n.score) AS total");
    let by_tag = "MATCH (n:N {tag: 't7'}) RETURN n.id";
    for query in [
        "MATCH (n:N {id: 7}) RETURN n.tag",
        "MATCH (n:N) RETURN n.tag ORDER BY n.id DESC LIMIT 3",
        "MATCH (n:N) RETURN max(n.id)",
    ] {
        assert!(with_little_work(&db, query).is_ok() && !is_explained_by_view(&db, query), "{query}");
    }
    assert_eq!(hits_and_misses(&mut db), [0, 0]);
    db.rows("CREATE INDEX FOR VIEW v ON (tag)");
    let served = [by_tag, "MATCH (n:N) RETURN n.tag LIMIT 3", "MATCH (n:N {team: 1}) RETURN n.team, sum(n.score)"];
    served.iter().for_each(|query| assert!(with_little_work(&db, query).is_ok(), "{query}"));
    assert_eq!(hits_and_misses(&mut db), [3, 0]);
}

#[test]
fn each_of_many_similar_views_is_found() {
    let mut db = memory();
    let queries = (0..400).flat_map(|k| {
        [
            format!("MATCH (a:P {{id: {k}}}) RETURN a.name"),
            format!("MATCH (a:P) RETURN a.p{k}"),
            format!("MATCH (a:L{k}) RETURN a"),
        ]
    });
    for (query, number) in queries.clone().zip(0..) {
        db.rows(&format!("CREATE VIEW v{number} AS {query}"));
    }
    queries.for_each(|query| drop(db.rows(&query)));
    db.rows("CREATE VIEW unlike AS MATCH (a:P)-->() RETURN a.name, a.age");
    db.rows("MATCH (a:P)-->() RETURN count(*)");
    assert_eq!(db.rows("SHOW VIEWS YIELD hits RETURN DISTINCT hits"), [[1.into()]]);
}

/// Each would take for ever, or overflow the stack, if the search had no bounds.
#[test]
fn matching_gives_up_on_statements_that_are_built_against_it() {
    let repeat =
        |count: usize, part: &dyn Fn(usize) -> String, by: &str| (0..count).map(part).collect::<Vec<_>>().join(by);
    let star = format!("MATCH {}", repeat(14, &|at| format!("(hub:Hub)--(n{at})"), ", "));
    let tests = |operand: &dyn Fn(usize) -> String| repeat(30, &|at| format!("a.id > {}", operand(at)), " AND ");
    let chain = |count, step: &str| format!("MATCH (a:Hub) WITH a.id AS x {} RETURN x", step.repeat(count));
    let cases = [
        (format!("{star} RETURN n0.x"), format!("{star} RETURN n0.y")),
        (
            format!("MATCH (a:Hub) WHERE {} RETURN a.x", tests(&|at| format!("$p{at}"))),
            format!("MATCH (a:Hub) WHERE {} RETURN a.y", tests(&|at| at.to_string())),
        ),
        (chain(60, "WITH x = x AS x "), chain(60, "WITH x = x AS x ").replace("a.id", "a.x")),
        (
            format!("{star} RETURN n0.x"),
            format!(
                "{star} WITH hub, count(*) AS n RETURN EXISTS {{ WITH [{}] AS l }}",
                repeat(20_000, &|_| "n".into(), ", ")
            ),
        ),
        ("MATCH (a:Hub) RETURN a".into(), chain(5000, "WITH x IS NULL AS x ")),
    ];
    with_server_stack(|| {
        for (view, query) in cases {
            assert_eq!(with_view(&view).rows(&query).len(), 0);
        }
    });
}
