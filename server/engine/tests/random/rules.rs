//! Triggers, constraints and view indexes for the random histories, and what must hold of them.

use fastrand::Rng;
use retegraph_test_support::embedded::{Runs, views_off};

use super::queries::{Kind, Query};
use super::writes::pick;

const THREES: &str = "MATCH (n:A {x: 3}) RETURN n";
const LINKED_TWOS: &str = "MATCH (:B {x: 2})-[r:R]->(:B {x: 2}) RETURN r";
/// No trigger can change it, so the query says before a commit whether that must fail.
pub const CYCLES: &str = "MATCH (n)-[:S*]->(n) RETURN DISTINCT n";

/// Repairs that write what the generated views read, and of which the first can call for the second.
pub fn triggers(options: &str) -> Vec<String> {
    vec![
        format!("CREATE VIEW threes {options} AS {THREES}"),
        format!("CREATE VIEW links {options} AS MATCH (a:B)-[r:R]->(b:B) RETURN a, r, b"),
        format!("CREATE VIEW twos {options} AS FROM links WHERE a.x = 2 AND b.x = 2 RETURN r"),
        format!("CREATE VIEW cycles {options} AS {CYCLES}"),
        "CREATE TRIGGER lower ON VIEW threes WHEN ADDED DO SET n.x = 2, n:B".into(),
        "CREATE TRIGGER cut ON VIEW twos WHEN ADDED DO DELETE r".into(),
        "CREATE TRIGGER mark ON VIEW links WHEN REMOVED DO SET b.s = coalesce(a.s, 'b'), r.x = 0".into(),
        "CREATE CONSTRAINT repaired FOR VIEW twos REQUIRE EMPTY".into(),
    ]
}

pub fn check_repairs(session: &mut dyn Runs) {
    [THREES, LINKED_TWOS].iter().for_each(|query| assert_eq!(session.rows(&views_off(query)).len(), 0, "{query}"));
}

/// On the first columns, in either order, so that a lookup often has one.
pub fn index_change(random: &mut Rng, views: &[Query]) -> String {
    let (view, form) = (random.usize(..views.len()), random.usize(..3));
    let mut columns: Vec<&str> = views[view].columns.iter().take(1 + form.min(1)).map(|it| &it.name[..]).collect();
    if form == 2 {
        columns.reverse();
    }
    match random.usize(..6) {
        0 => format!("DROP INDEX v{view}_{form} IF EXISTS"),
        _ => format!("CREATE INDEX v{view}_{form} IF NOT EXISTS FOR VIEW v{view} ON ({})", columns.join(", ")),
    }
}

fn condition(random: &mut Rng, column: &str) -> String {
    let values = ["0", "1", "1.0", "2", "1.5", "0.0 / 0", "null", "'a'", "'ab'", "true", "[1]", "other", "other"];
    let (a, b) = (pick(random, &values), pick(random, &values));
    match random.usize(..9) {
        0..=2 => format!("{column} = {a}"),
        3 => format!("{column} IN [{a}, {b}, 2]"),
        4 => format!("{column} STARTS WITH {}", pick(random, &["'a'", "''", "null"])),
        5 => format!("{a} {} {column} {} {b}", pick(random, &["<", "<="]), pick(random, &["<", "<="])),
        6 => format!("({column} = {a} OR {b} = {column})"),
        _ => format!("{column} {} {a}", pick(random, &["<", "<=", ">", ">="])),
    }
}

/// A filter right after FROM may use an index, and one behind a SKIP cannot.
pub fn check_lookup(session: &mut dyn Runs, random: &mut Rng, view: usize, query: &Query) {
    let names: Vec<&str> = query.columns.iter().map(|column| &column.name[..]).collect();
    let filtered = names.iter().take(2).filter(|_| random.usize(..4) > 0).collect::<Vec<_>>();
    let node = query.columns.iter().take(2).find(|column| column.kind == Kind::Node).map(|column| &column.name);
    let is_probed = node.is_some() && random.bool();
    let subject =
        |name: &str| if is_probed && node.is_some_and(|it| it == name) { format!("{name}.x") } else { name.into() };
    let conditions = filtered.iter().map(|name| condition(random, &subject(name))).chain(["true".into()]);
    let (filter, columns) = (conditions.collect::<Vec<_>>().join(" AND "), names.join(", "));
    let start = format!("FROM v{view} YIELD {} AS other WITH other LIMIT 3 FROM v{view}", names[0]);
    let between = match node.filter(|_| is_probed && random.bool()) {
        Some(node) => format!("MATCH ({node}){}", pick(random, &["", "-[:R]-(:B {x: 2})", "<-[:S*0..2]-(:A {y: 1})"])),
        None => pick(random, &["", "", "WITH *, 1 AS one", "MATCH (any:B)"]).into(),
    };
    let [found, expected] = ["", "WITH * SKIP 0"].map(|barrier| {
        let rows = session.try_rows(&format!("{start} {barrier} {between} WHERE {filter} RETURN {columns}"));
        rows.ok().map(|rows| if query.ordered { rows } else { retegraph_test_support::embedded::sorted(rows) })
    });
    assert!(found == expected, "v{view} {between} WHERE {filter}\n   found: {found:?}\nexpected: {expected:?}");
}
