//! The graph as Cypher statements.
//!
//! Relationships find their nodes by a label and a key that the script adds for the time, and takes off at the end.

use std::collections::hash_map::Entry;
use std::fmt::Write as _;
use std::io::Write;

use foldhash::HashMap;
use retegraph_protocol::{Map, Node, Relationship, Value};
use retegraph_storage::{StoreId, backticked};

use super::fields::check_storable;
use crate::Outcome;
use crate::source::Visitor;
use crate::values::from_bolt;

const STATEMENT_BYTES: usize = 128 << 10;
const HELD_BYTES: usize = 8 << 20;
/// A server takes no longer statement.
const MAX_ROW_BYTES: usize = 30 << 20;

pub struct Script<W> {
    out: W,
    /// The name of that label and key. It is random, so no graph has it.
    mark: String,
    /// The rows that wait, by the labels of their nodes, or later by the type of their relationships.
    rows: HashMap<Vec<String>, String>,
    held_bytes: usize,
    has_relationships: bool,
    has_bytes: bool,
}

impl<W: Write> Script<W> {
    pub fn begin(mut out: W) -> Outcome<Self> {
        let mark = format!("export_{:.12}", StoreId::random().to_string());
        writeln!(out, "CREATE INDEX {mark} FOR (n:{mark}) ON (n.{mark});\nCALL db.awaitIndexes();")?;
        Ok(Self { out, mark, rows: HashMap::default(), held_bytes: 0, has_relationships: false, has_bytes: false })
    }

    /// Returns a warning if Neo4j cannot run it.
    pub fn finish(mut self, schema: &[String]) -> Outcome<Option<String>> {
        self.flush()?;
        let Self { out, mark, .. } = &mut self;
        writeln!(
            out,
            "MATCH (n:{mark}) CALL {{ WITH n REMOVE n:{mark}, n.{mark} }} IN TRANSACTIONS OF 10000 ROWS;\nDROP INDEX {mark};"
        )?;
        schema.iter().try_for_each(|statement| writeln!(out, "{statement};"))?;
        out.flush()?;
        let warning = "the script makes byte arrays with toByteArray(), which Neo4j lacks. For Neo4j, use --format csv";
        Ok(self.has_bytes.then(|| warning.into()))
    }

    fn add(&mut self, names: Vec<String>, ids: &[i64], properties: Map) -> Outcome {
        let mut entry = match self.rows.entry(names) {
            Entry::Occupied(entry) => entry,
            Entry::Vacant(entry) => {
                self.held_bytes += entry.key().iter().map(|name| size_of::<String>() + name.len()).sum::<usize>();
                entry.insert_entry(String::new())
            }
        };
        let (before, rows) = (entry.get().len(), entry.get_mut());
        rows.push_str(if before == 0 { "[" } else { ",\n[" });
        for id in ids {
            write!(rows, "{id}")?;
            rows.push_str(", ");
        }
        rows.push('{');
        for (position, (key, value)) in properties.into_iter().enumerate() {
            check_storable(&key, &value)?;
            self.has_bytes |= matches!(value, Value::Bytes(_));
            rows.push_str(if position == 0 { "" } else { ", " });
            rows.push_str(&backticked(&key));
            rows.push_str(": ");
            write_literal(value, rows)?;
        }
        rows.push_str("}]");
        if rows.len() - before > MAX_ROW_BYTES {
            let limit = MAX_ROW_BYTES >> 20;
            return Err(format!("an element needs a statement of more than {limit} MiB. Use `backup` or `copy`").into());
        }
        self.held_bytes += rows.len() - before;
        if rows.len() >= STATEMENT_BYTES {
            let (names, rows) = entry.remove_entry();
            self.held_bytes -= rows.len();
            return self.write_statement(&names, &rows);
        }
        if self.held_bytes > HELD_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Outcome {
        let mut waiting: Vec<_> = self.rows.drain().collect();
        waiting.sort_unstable();
        self.held_bytes = 0;
        waiting.iter().try_for_each(|(names, rows)| self.write_statement(names, rows))
    }

    fn write_statement(&mut self, names: &[String], rows: &str) -> Outcome {
        let (mark, names) = (&self.mark, names.iter().map(|name| format!(":{}", backticked(name))).collect::<String>());
        let clauses = if self.has_relationships {
            let ends = format!("MATCH (a:{mark} {{{mark}: row[0]}}) MATCH (b:{mark} {{{mark}: row[1]}})");
            format!("{ends} CREATE (a)-[r{names}]->(b) SET r = row[2]")
        } else {
            format!("CREATE (n{names}:{mark} {{{mark}: row[0]}}) SET n += row[1]")
        };
        Ok(writeln!(self.out, "UNWIND [\n{rows}\n] AS row {clauses};")?)
    }
}

impl<W: Write> Visitor for Script<W> {
    fn node(&mut self, Node { id, labels, properties, .. }: Node) -> Outcome {
        self.add(labels, &[id], properties)
    }

    fn relationship(&mut self, Relationship { kind, start, end, properties, .. }: Relationship) -> Outcome {
        if !self.has_relationships {
            self.flush()?;
            self.has_relationships = true;
        }
        self.add(vec![kind], &[start, end], properties)
    }
}

fn write_literal(value: Value, out: &mut String) -> Outcome {
    match value {
        Value::Integer(integer) => write!(out, "{integer}")?,
        Value::Float(float) if !float.is_finite() => {
            write!(out, "{:.1}/0.0", if float.is_nan() { 0.0 } else { float.signum() })?
        }
        Value::Bytes(bytes) => write!(out, "toByteArray({bytes:?})")?,
        Value::List(items) => {
            out.push('[');
            for (position, item) in items.into_iter().enumerate() {
                out.push_str(if position == 0 { "" } else { ", " });
                write_literal(item, out)?;
            }
            out.push(']');
        }
        other => write!(out, "{}", from_bolt(other)?)?,
    }
    Ok(())
}
