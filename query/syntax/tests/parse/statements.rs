use retegraph_syntax::ast::{ClauseKind, Mode, PatternElement, Span, StatementKind};
use retegraph_syntax::parse;

use super::{assert_holds, assert_same, kind, query, statement_shape};

pub const EQUIVALENT: &[(&str, &str)] = &[
    ("cypher 5 runtime=slotted match (n) return n offset 1;", "MATCH (n) RETURN n SKIP 1"),
    ("MATCH (n:L) USING TEXT INDEX n:L(p) USING SCAN n:L USING JOIN ON n WHERE x FINISH", "MATCH (n:L) WHERE x FINISH"),
    ("MATCH (n) ORDER BY n.x DESC LIMIT 1 RETURN *", "MATCH (n) WITH * ORDER BY n.x DESCENDING LIMIT 1 RETURN *"),
    ("MATCH (a IS A)<-[IS T]->(b)", "MATCH ALL (a:A)-[:T]-(b)"),
    ("MATCH ()-[*]-()-[*2]-()-[*..3 WHERE x]-()", "MATCH ()-[*1..]-()-[*2..2]-()-[*1..3 WHERE x]-()"),
    ("MATCH ()-->+()--*()<--{2}()-[]->{,3}()", "MATCH ()-->{1,}()--{0,}()<--{2,2}()-->{0,3}()"),
    ("MATCH any = ANY SHORTEST (a), ALL SHORTEST PATHS (b)", "MATCH any = SHORTEST 1 (a), SHORTEST 1 GROUPS (b)"),
    ("SET n.k = 1, n IS A REMOVE n.k, n:A:$(b)", "SET n.k = 1, n:A REMOVE n['k'], n:A:$all(b)"),
    ("NODETACH DELETE a, b", "DELETE a, b"),
    ("FROM v YIELD * RETURN 1 UNION DISTINCT RETURN 1", "FROM v RETURN 1 UNION RETURN 1"),
    ("CREATE MATERIALIZED VIEW view AS RETURN 1", "CREATE VIEW `view` AS RETURN 1"),
    ("CREATE INDEX FOR (n:L) ON n.p", "CREATE RANGE INDEX FOR (n:L) ON (n.p)"),
    ("CREATE BTREE INDEX $i FOR (n:L) ON (n.p)", "CREATE INDEX $`i` FOR (n:L) ON (n.p)"),
    ("CREATE CONSTRAINT ON (n:L) ASSERT n.p IS UNIQUE", "CREATE CONSTRAINT FOR (n:L) REQUIRE n.p IS UNIQUE"),
    ("CREATE CONSTRAINT on ON (n:L) ASSERT exists(n.p)", "CREATE CONSTRAINT `on` FOR (n:L) REQUIRE n.p IS NOT NULL"),
    ("CREATE CONSTRAINT ON ()-[r:T]-() ASSERT EXISTS r.p", "CREATE CONSTRAINT FOR ()-[r:T]-() REQUIRE r.p IS NOT NULL"),
];

pub const FRAGMENTS: &[(&str, &str)] = &[
    (
        "MATCH (s) ((a)-[r]->(b) WHERE r.x > 1){1,3} (t)",
        "quantifier: Some(Repetition { min: 1, max: Some(3) }) }), Node",
    ),
    ("MATCH SHORTEST 2 (p = (a)-->+(b) WHERE x)", "Shortest(2)), elements: [Group("),
    ("OPTIONAL MATCH p = allShortestPaths((a $x)-[*]-(b))", "Some(AllShortestPaths)"),
    ("CREATE index = (a)", "Create([PathPattern { variable: Some(Name { text: index })"),
    ("MERGE (a) ON MATCH SET a += m ON CREATE SET a = m SET a:L", "on_create: [Replace"),
    ("FOREACH (x IN a | SET x:A DETACH DELETE x)", "Delete { detach: true"),
    ("FOREACH (x IN [y IN a | y:A] | CREATE (:B))", "body: [Clause { kind: Create("),
    ("LOAD CSV WITH HEADERS FROM $u AS row FIELDTERMINATOR ';'", "field_terminator: Some(;)"),
    ("CALL db.labels", "name: Name { text: db.labels }, args: None"),
    ("OPTIONAL CALL view.match() YIELD a AS b WHERE b", "column: Name { text: a }, variable: Name { text: b }"),
    ("CALL p() YIELD * RETURN 1", "yields: Some(All)"),
    ("CALL (*) { FINISH } IN CONCURRENT TRANSACTIONS", "concurrent: true, concurrency: None"),
    ("CALL (a) { FINISH } IN 2 CONCURRENT TRANSACTIONS ON ERROR BREAK OF 5 ROWS REPORT STATUS AS s", "Break"),
    ("CALL { FINISH } IN TRANSACTIONS RETURN x IN transactions", "Variable(transactions)"),
    ("WITH DISTINCT * FROM busy YIELD person AS p WHERE p.x", "From { optional: false, view: Name { text: busy }"),
    ("RETURN `a b`, (a), count( * )", "column: a b }"),
    ("RETURN count( * ) /* c */", "column: count( * ) }"),
    ("CREATE VIEW v IF NOT EXISTS OPTIONS {a: 1} AS CREATE (n)", "or_replace: false, if_not_exists: true"),
    ("DROP MATERIALIZED VIEW if IF EXISTS", "DropView { name: Name { text: if }, if_exists: true, cascades: false }"),
    ("DROP VIEW cascade CASCADE", "DropView { name: Name { text: cascade }, if_exists: false, cascades: true }"),
    ("ALTER VIEW rename RENAME TO to", "RenameView { name: Name { text: rename }, new_name: Name { text: to } }"),
    ("CREATE INDEX for IF NOT EXISTS FOR ()-[r:T]-() ON (r.a, r.on)", "[Name { text: a }, Name { text: on }]"),
    ("CREATE LOOKUP INDEX IF NOT EXISTS FOR (n) ON EACH labels(n)", "kind: Lookup, name: None, if_not_exists: true"),
    ("CREATE FULLTEXT INDEX f FOR (n:A|B) ON EACH [n.a] OPTIONS $o", "labels: [Name { text: A }, Name { text: B }]"),
    ("CREATE CONSTRAINT FOR (n:L) REQUIRE (n.a, n.b) IS NODE KEY", "kind: Key"),
    ("CREATE CONSTRAINT c FOR ()-[r:T]->() REQUIRE r.a IS UNIQUE", "kind: Unique"),
    ("CREATE CONSTRAINT c FOR (n:L) REQUIRE n.a IS NOT NULL", "kind: NotNull"),
    ("CREATE CONSTRAINT c FOR (n:L) REQUIRE n.a IS :: LIST<STRING NOT NULL>", "kind: String, nullable: false"),
    ("DROP CONSTRAINT c", "DropConstraint"),
    ("show transaction where x", "terminates: false, ids: []"),
    ("TERMINATE TRANSACTIONS 'a', $b, ['c'] YIELD message", "terminates: true"),
    ("backup database;", "Backup"),
    ("show range indexes where x", "words: [RANGE, INDEXES], yields: None, filter: Some("),
    ("SHOW VIEWS YIELD name AS n, rows ORDER BY n LIMIT 1 WHERE rows > 0 RETURN n", "returns: Some("),
];

#[test]
fn synonyms() {
    assert_same(statement_shape, EQUIVALENT);
}

#[test]
fn trees() {
    assert_holds(statement_shape, FRAGMENTS);
}

#[test]
fn any_keyword_is_a_name() {
    let words = "all and any as asc by call case collect contains count create cypher delete desc detach distinct \
                 drop else end ends exists explain finish for foreach from group if in index is limit load match merge \
                 none not of offset on optional or order path reduce remove return rows set shortest shortestPath \
                 show single skip starts then to trim type union unwind use using view when where with xor yield";
    let templates = [
        "MATCH (@:@ {@: 1})-[@:@]->(@), @ = (@) WHERE @.@ = @ AND @:@ RETURN @ AS @, count(@) AS a ORDER BY @ LIMIT 1",
        "UNWIND [@, {@: @}] AS @ WITH @ WHERE (@)-->(@) SET @.@ = @ DELETE @",
        "WITH 1 AS a, @ MATCH (n) FROM @ YIELD @ AS @ RETURN [@ IN @ | @] AS a",
    ];
    for word in words.split(' ') {
        for template in templates {
            let quoted = template.replace('@', &format!("`{word}`"));
            assert_same(statement_shape, &[(&template.replace('@', word), &quoted)]);
        }
    }
}

#[test]
fn prefixes() {
    let statement = parse("CYPHER planner=cost PROFILE USE a.`b c` RETURN 1").unwrap();
    assert_eq!((statement.mode, statement.database.unwrap().text.as_str()), (Mode::Profile, "a.b c"));
    assert_eq!(parse("explain CREATE VIEW v AS RETURN 1").unwrap().mode, Mode::Explain);
}

#[test]
fn the_views_option() {
    for prefix in ["CYPHER views=off", "cypher 5 runtime=slotted VIEWS = Off a=b EXPLAIN", "PROFILE CYPHER views=off"] {
        assert!(!parse(&format!("{prefix} RETURN 1")).unwrap().may_use_views, "{prefix}");
    }
    for prefix in ["", "CYPHER views=on", "CYPHER runtime=off"] {
        assert!(parse(&format!("{prefix} RETURN 1")).unwrap().may_use_views, "{prefix}");
    }
    for text in ["CYPHER views=of RETURN 1", "CYPHER views='off' RETURN 1", "CYPHER views=0 RETURN 1", "CYPHER views="]
    {
        assert_eq!(parse(text).unwrap_err().message, "The option views must be on or off", "{text}");
    }
}

#[test]
fn spans_hold_no_trailing_blanks() {
    let text = "CREATE OR REPLACE VIEW v AS  MATCH (é) RETURN é // why\n;";
    let StatementKind::CreateView(view) = kind(text) else { panic!("not a view") };
    assert_eq!(&text[view.query.span.start..view.query.span.end], "MATCH (é) RETURN é");

    let text = "FINISH  MATCH (a)  -[r]-  (b)  FINISH";
    let source = |span: Span| &text[span.start..span.end];
    let clause = &query(text).parts[0][1];
    assert_eq!(source(clause.span), "MATCH (a)  -[r]-  (b)");
    let ClauseKind::Match { patterns, .. } = &clause.kind else { panic!("not a MATCH") };
    let PatternElement::Relationship(relationship) = &patterns[0].elements[1] else { panic!("not a relationship") };
    assert_eq!(source(relationship.span), "-[r]-");
}
