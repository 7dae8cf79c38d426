//! The headers of other tools, put into the terms of neo4j-admin.

use retegraph_storage::Entity;

const IGNORE: &str = ":IGNORE";

/// What `apoc.export.csv.*` writes: nodes and relationships in one table, each with its own columns.
pub struct Apoc {
    /// By entity.
    pub entries: [Vec<String>; 2],
    /// The column that only a relationship has a value in.
    pub start: usize,
    pub has_types: bool,
}

/// With `useTypes`, APOC writes `_id:id` and `_labels:label`.
fn stem(entry: &str) -> &str {
    entry.split(':').next().unwrap_or(entry)
}

impl Apoc {
    pub fn of(entries: &[String]) -> Option<Self> {
        let stems: Vec<&str> = entries.iter().map(|entry| stem(entry)).collect();
        let start = stems
            .windows(3)
            .position(|three| three == ["_start", "_end", "_type"])
            .filter(|_| stems.starts_with(&["_id", "_labels"]))?;
        let (mut nodes, mut relationships) = (entries.to_vec(), entries.to_vec());
        nodes[..2].clone_from_slice(&[":ID", ":LABEL"].map(String::from));
        nodes[start..].fill(IGNORE.into());
        relationships[..start].fill(IGNORE.into());
        relationships[start..start + 3].clone_from_slice(&[":START_ID", ":END_ID", ":TYPE"].map(String::from));
        Some(Self { entries: [nodes, relationships], start, has_types: entries[0].contains(':') })
    }
}

/// Gremlin's, as Amazon Neptune loads it. `None` for any other header.
pub fn of_gremlin(entries: &[String], entity: Entity) -> Option<Vec<String>> {
    let has = |name: &str| entries.iter().any(|entry| entry == name);
    let translate = |entry: &String| match (entry.as_str(), entity) {
        ("~id", Entity::Node) => ":ID".into(),
        ("~id", Entity::Relationship) => IGNORE.into(),
        ("~label", Entity::Node) => ":LABEL".into(),
        ("~label", Entity::Relationship) => ":TYPE".into(),
        ("~from", _) => ":START_ID".into(),
        ("~to", _) => ":END_ID".into(),
        (property, _) => gremlin_property(property),
    };
    (has("~id") || has("~from")).then(|| entries.iter().map(translate).collect())
}

fn gremlin_property(entry: &str) -> String {
    let (name, kind) = entry.rsplit_once(':').filter(|(name, _)| !name.ends_with('\\')).unwrap_or((entry, "string"));
    let kind = kind.to_lowercase().replace("(single)", "").replace("(set)", "");
    let (item, brackets) = kind.split_at(kind.find('[').unwrap_or(kind.len()));
    let item = match item {
        "bool" => "boolean",
        // Gremlin's dates are instants.
        "date" => "datetime",
        other => other,
    };
    format!("{}:{item}{brackets}", name.replace("\\:", ":"))
}
