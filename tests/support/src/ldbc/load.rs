//! Loads files in the form that `neo4j-admin import` takes, through Cypher, so that views see each batch go by.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use retegraph_engine::{Database, Map, Value};

use super::run;

const BATCH_ROWS: usize = 2000;

pub fn integer(field: &str) -> Value {
    Value::Int(field.parse().unwrap_or_else(|_| panic!("{field:?} is not an integer")))
}

pub fn string(field: &str) -> Value {
    Some(field).filter(|field| !field.is_empty()).into()
}

pub fn strings(field: &str) -> Value {
    field.split_terminator(';').collect()
}

pub fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()))
}

/// Each label gets an index on `id`.
pub fn load(db: &Database, folders: &[PathBuf]) {
    let list = |folder: &PathBuf| fs::read_dir(folder).unwrap_or_else(|error| panic!("{}: {error}", folder.display()));
    let paths: BTreeSet<PathBuf> = folders.iter().flat_map(list).map(|entry| entry.expect("an entry").path()).collect();
    let mut files: Vec<(&PathBuf, String)> = paths.iter().map(|path| (path, read(path))).collect();
    files.sort_by_key(|(_, text)| text.starts_with(":START_ID"));
    for (path, text) in &files {
        let mut lines = text.lines().map(|line| line.split('|').collect::<Vec<_>>());
        let header = lines.next().expect("a file has a header");
        let mut rows_by_statement: BTreeMap<String, Vec<Value>> = BTreeMap::new();
        let mut labels = BTreeSet::new();
        let kind = header[0].starts_with(":START_ID").then(|| relationship_type(path));
        for fields in lines {
            let properties = properties(&header, &fields);
            let (statement, row) = if let Some(kind) = &kind {
                let (start, end) = (id_space(header[0]), id_space(header[1]));
                let statement = format!(
                    "UNWIND $rows AS row MATCH (a:{start} {{id: row[0]}}), (b:{end} {{id: row[1]}}) \
                     CREATE (a)-[r:{kind}]->(b) SET r = row[2]"
                );
                (statement, vec![integer(fields[0]), integer(fields[1]), properties].into())
            } else {
                let own = node_labels(&header, &fields);
                labels.extend(own.iter().copied());
                (format!("UNWIND $rows AS row CREATE (n:{}) SET n = row", own.join(":")), properties)
            };
            rows_by_statement.entry(statement).or_default().push(row);
        }
        for label in labels {
            run(db, &format!("CREATE INDEX IF NOT EXISTS FOR (n:{label}) ON (n.id)"), Map::default());
        }
        for (statement, rows) in rows_by_statement {
            for batch in rows.chunks(BATCH_ROWS) {
                run(db, &statement, Map::from_iter([("rows", batch.to_vec())]));
            }
        }
    }
}

/// `Person` in `id:ID(Person)`.
fn id_space(column: &str) -> &str {
    column.split(['(', ')']).nth(1).expect("an id column names its space")
}

fn node_labels<'a>(header: &[&'a str], fields: &[&'a str]) -> Vec<&'a str> {
    let space = id_space(header[0]);
    let listed = header.iter().position(|column| *column == ":LABEL").map(|position| fields[position]);
    [Some(space), listed, matches!(space, "Post" | "Comment").then_some("Message")].into_iter().flatten().collect()
}

/// `IS_PART_OF` for `City_isPartOf_Country.csv`.
fn relationship_type(path: &Path) -> String {
    let name = path.file_name().and_then(|name| name.to_str()?.split('_').nth(1)).expect("a type in the file's name");
    name.chars().flat_map(|c| c.is_uppercase().then_some('_').into_iter().chain(c.to_uppercase())).collect()
}

fn properties(header: &[&str], fields: &[&str]) -> Value {
    let entries = header.iter().zip(fields).filter_map(|(column, field)| match column.split_once(':')? {
        ("", _) => None,
        _ if field.is_empty() => None,
        (key, "STRING") => Some((key, string(field))),
        (key, "STRING[]") => Some((key, strings(field))),
        (key, _) => Some((key, integer(field))),
    });
    Value::Map(entries.collect())
}
