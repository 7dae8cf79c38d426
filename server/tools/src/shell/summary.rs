//! What follows a statement's rows: its plan, its notifications, and a line with its counts.

use std::io::{self, Write};
use std::time::Duration;

use retegraph_protocol::{Map, Value};

use super::output::{Format, Style};
use crate::terminal;

/// Each counter, the word before it, and what it counts in the singular and the plural.
const COUNTERS: [(&str, &str, [&str; 2]); 12] = [
    ("nodes-created", "created", ["node", "nodes"]),
    ("relationships-created", "created", ["relationship", "relationships"]),
    ("nodes-deleted", "deleted", ["node", "nodes"]),
    ("relationships-deleted", "deleted", ["relationship", "relationships"]),
    ("properties-set", "set", ["property", "properties"]),
    ("labels-added", "added", ["label", "labels"]),
    ("labels-removed", "removed", ["label", "labels"]),
    ("indexes-added", "added", ["index", "indexes"]),
    ("indexes-removed", "removed", ["index", "indexes"]),
    ("constraints-added", "added", ["constraint", "constraints"]),
    ("constraints-removed", "removed", ["constraint", "constraints"]),
    ("system-updates", "changed", ["definition", "definitions"]),
];

fn find<'a>(mut map: &'a Map, path: &[&str]) -> Option<&'a Value> {
    let (last, outer) = path.split_last()?;
    let get = |map: &'a Map, key: &str| map.iter().find(|entry| entry.0 == key).map(|entry| &entry.1);
    for key in outer {
        let Value::Map(inner) = get(map, key)? else { return None };
        map = inner;
    }
    get(map, last)
}

pub fn is_only_explained(metadata: &Map) -> bool {
    find(metadata, &["plan"]).is_some()
}

pub fn counted(count: u64, [one, many]: [&str; 2]) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// Bolt 5.6 moved notifications among the statuses, where they are those with a description.
/// Each comes with whether it is a warning.
fn notifications(metadata: &Map) -> impl Iterator<Item = (&str, bool)> {
    let lists = ["notifications", "statuses"].into_iter().filter_map(|key| find(metadata, &[key]));
    let items = lists.flat_map(|list| if let Value::List(items) = list { &items[..] } else { &[] });
    items.filter_map(|item| {
        let Value::Map(item) = item else { return None };
        let Value::String(description) = find(item, &["description"])? else { return None };
        let severity = find(item, &["severity"]).or_else(|| find(item, &["diagnostic_record", "_severity"]));
        Some((description.as_str(), matches!(severity, Some(Value::String(severity)) if severity == "WARNING")))
    })
}

/// `rows` is absent for a statement without columns. CSV and JSON keep standard output to themselves.
pub fn print(metadata: &Map, rows: Option<u64>, elapsed: Duration, style: Style) -> io::Result<()> {
    let is_table = style.format == Format::Table;
    let mut out: Box<dyn Write> = if is_table { Box::new(io::stdout()) } else { Box::new(io::stderr()) };
    let plan = ["plan", "profile"].into_iter().find_map(|key| find(metadata, &[key, "args", "string-representation"]));
    if let Some(Value::String(plan)) = plan {
        writeln!(out, "{}", terminal::printable_lines(plan))?;
    }
    // A script of many like statements would repeat a note for each.
    for (text, is_warning) in notifications(metadata).filter(|(_, is_warning)| *is_warning || style.is_timed) {
        let kind = if is_warning { "warning" } else { "note" };
        writeln!(io::stderr(), "{kind}: {}", terminal::printable_lines(text))?;
    }
    if !is_table && !style.is_timed {
        return Ok(());
    }
    let mut parts = Vec::from_iter(rows.map(|rows| counted(rows, ["row", "rows"])));
    for (key, verb, nouns) in COUNTERS {
        if let Some(&Value::Integer(count @ 1..)) = find(metadata, &["stats", key]) {
            parts.push(format!("{verb} {}", counted(count.unsigned_abs(), nouns)));
        }
    }
    parts.extend(style.is_timed.then(|| format!("{:.1} ms", elapsed.as_secs_f64() * 1e3)));
    if parts.is_empty() { Ok(()) } else { writeln!(out, "({})", parts.join(", ")) }
}
