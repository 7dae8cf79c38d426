//! Random graphs and writes. Few nodes, labels, types and values make cycles, self-loops, parallel relationships,
//! nulls and ties common.

use fastrand::Rng;

pub const LABELS: [&str; 2] = ["A", "B"];
pub const TYPES: [&str; 2] = ["R", "S"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Size {
    nodes: usize,
    relationships: usize,
}

impl Size {
    /// Small enough to list every trail.
    pub const SMALL: Self = Self { nodes: 5, relationships: 8 };
    pub const WITH_HUBS: Self = Self { nodes: 16, relationships: 36 };
}

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// `x` is an integer, `y` any number, `s` a string, `b` a boolean and `l` a list. Each may be absent.
fn property(random: &mut Rng) -> (&'static str, &'static str) {
    match random.usize(..10) {
        0..=3 => ("x", pick(random, &["0", "1", "1", "2", "2", "3", "null"])),
        4 | 5 => ("y", pick(random, &["1", "1.0", "2", "0.1", "-0.0", "1e20", "0.0 / 0", "1.0 / 0", "null"])),
        6 => ("s", pick(random, &["'a'", "'ab'", "'b'", "null"])),
        7 | 8 => ("b", pick(random, &["true", "true", "true", "false", "null"])),
        _ => ("l", pick(random, &["[]", "[1]", "[2, 1]", "[1, 2, 1]", "null"])),
    }
}

fn properties(random: &mut Rng) -> String {
    let entries: Vec<String> =
        (0..random.usize(1..8)).map(|_| property(random)).map(|(key, value)| format!("{key}: {value}")).collect();
    format!("{{{}}}", entries.join(", "))
}

fn new_node(random: &mut Rng, name: &str) -> String {
    format!("({name}{} {})", pick(random, &["", ":A", ":A", ":B", ":A:B"]), properties(random))
}

fn new_link(random: &mut Rng) -> String {
    format!("-[:{} {}]->", pick(random, &["R", "R", "S"]), properties(random))
}

/// Favours the first node, which so becomes a hub.
fn node_number(random: &mut Rng, size: Size) -> usize {
    if size == Size::WITH_HUBS && random.usize(..4) == 0 { 0 } else { random.usize(..size.nodes) }
}

pub fn graph(random: &mut Rng, size: Size) -> String {
    let mut parts: Vec<String> = (0..size.nodes).map(|number| new_node(random, &format!("n{number}"))).collect();
    for _ in 1..size.relationships {
        parts.push(format!("(n{}){}(n{})", node_number(random, size), new_link(random), node_number(random, size)));
    }
    format!("CREATE {}", parts.join(", "))
}

fn assignment(random: &mut Rng, target: &str) -> String {
    match (random.usize(..6), property(random)) {
        (0, _) => format!("SET {target} {} {}", pick(random, &["=", "+="]), properties(random)),
        (1, (key, _)) => format!("REMOVE {target}.{key}"),
        (2, _) => format!("SET {target}.x = ({target}.x + 1) % 4"),
        (_, (key, value)) => format!("SET {target}.{key} = {value}"),
    }
}

/// One to three changes in one statement. `counts` are the graph's nodes and relationships.
pub fn write(random: &mut Rng, size: Size, counts: [usize; 2]) -> String {
    let changes: Vec<String> = (0..pick(random, &[1, 1, 2, 3])).map(|_| change(random, size, counts)).collect();
    changes.join(" WITH count(*) AS done ")
}

fn change(random: &mut Rng, size: Size, [nodes, relationships]: [usize; 2]) -> String {
    let node =
        |random: &mut Rng, name: &str| format!("MATCH ({name}) WHERE id({name}) = {}", node_number(random, size));
    let some = |random: &mut Rng, name: &str, count: usize| match random.usize(..5) {
        0 => format!("id({name}) % 3 = {}", random.usize(..3)),
        _ => format!("id({name}) = {}", random.usize(..count)),
    };
    let some_nodes = format!("MATCH (n) WHERE {}", some(random, "n", size.nodes));
    let some_relationships = format!("MATCH (a)-[r]->(b) WHERE {}", some(random, "r", size.relationships));
    let (a, b, has_room) = (node(random, "a"), node(random, "b"), relationships < size.relationships);
    match random.usize(..16) {
        0..=2 if nodes < size.nodes => format!("{a} CREATE (a){}{}", new_link(random), new_node(random, "")),
        3 if nodes < size.nodes => format!("CREATE {}", new_node(random, "")),
        0..=4 if has_room => format!("{a} {b} CREATE (a){}(b)", new_link(random)),
        5 if has_room => format!("{a} {b} MERGE (a)-[r:{}]-(b) ON MATCH SET r.x = 1", pick(random, &TYPES)),
        0..=6 => format!("{some_relationships} DELETE r"),
        7 => format!("{some_relationships} DELETE r CREATE (b){}(a)", new_link(random)),
        8 => format!("{a} DETACH DELETE a"),
        9 | 10 => format!("{some_nodes} {} n:{}", pick(random, &["SET", "REMOVE"]), pick(random, &LABELS)),
        11 | 12 => format!("{some_relationships} {}", assignment(random, "r")),
        _ => format!("{some_nodes} {}", assignment(random, "n")),
    }
}

pub fn schema_change(random: &mut Rng) -> String {
    let targets = [
        ("(e:A)", "e.x"),
        ("(e:B)", "e.x"),
        ("(e:A)", "e.y"),
        ("(e:A)", "e.s"),
        ("(e:A)", "e.x, e.s"),
        ("()-[e:R]-()", "e.x"),
    ];
    let number = random.usize(..targets.len());
    match random.usize(..4) {
        0 => format!("DROP INDEX i{number} IF EXISTS"),
        _ => format!("CREATE INDEX i{number} IF NOT EXISTS FOR {} ON ({})", targets[number].0, targets[number].1),
    }
}
