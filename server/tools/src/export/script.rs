//! The graph as Cypher statements.
//!
//! Relationships find their nodes by a label and a key that the script adds for the time, and takes off at the end.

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
    /// The rows that wait, by the rest of their statement.
    rows: HashMap<String, String>,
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

    fn add(&mut self, clauses: String, ids: std::fmt::Arguments, properties: Map) -> Outcome {
        let mut row = format!("[{ids}, {{");
        for (position, (key, value)) in properties.into_iter().enumerate() {
            check_storable(&key, &value)?;
            self.has_bytes |= matches!(value, Value::Bytes(_));
            write!(row, "{}{}: ", if position == 0 { "" } else { ", " }, backticked(&key))?;
            write_literal(value, &mut row)?;
        }
        row.push_str("}]");
        if row.len() > MAX_ROW_BYTES {
            return Err(format!(
                "an element needs a statement of more than {} MiB. Use `backup` or `copy`",
                MAX_ROW_BYTES >> 20
            )
            .into());
        }
        let mut rows = self.rows.remove(&clauses).map_or_else(String::new, |rows| rows + ",\n");
        self.held_bytes += row.len() + clauses.len();
        rows.push_str(&row);
        if rows.len() >= STATEMENT_BYTES {
            self.held_bytes = self.held_bytes.saturating_sub(rows.len());
            return write_statement(&mut self.out, &clauses, &rows);
        }
        self.rows.insert(clauses, rows);
        if self.held_bytes > HELD_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Outcome {
        let mut waiting: Vec<_> = self.rows.drain().collect();
        waiting.sort_unstable();
        self.held_bytes = 0;
        waiting.iter().try_for_each(|(clauses, rows)| write_statement(&mut self.out, clauses, rows))
    }
}

impl<W: Write> Visitor for Script<W> {
    fn node(&mut self, node: Node) -> Outcome {
        let (mark, labels) =
            (&self.mark, node.labels.iter().map(|label| format!(":{}", backticked(label))).collect::<String>());
        self.add(
            format!("CREATE (n{labels}:{mark} {{{mark}: row[0]}}) SET n += row[1]"),
            format_args!("{}", node.id),
            node.properties,
        )
    }

    fn relationship(&mut self, relationship: Relationship) -> Outcome {
        if !std::mem::replace(&mut self.has_relationships, true) {
            self.flush()?;
        }
        let (Relationship { kind, start, end, properties, .. }, mark) = (relationship, &self.mark);
        let ends = format!("MATCH (a:{mark} {{{mark}: row[0]}}) MATCH (b:{mark} {{{mark}: row[1]}})");
        self.add(
            format!("{ends} CREATE (a)-[r:{}]->(b) SET r = row[2]", backticked(&kind)),
            format_args!("{start}, {end}"),
            properties,
        )
    }
}

fn write_statement(out: &mut impl Write, clauses: &str, rows: &str) -> Outcome {
    Ok(writeln!(out, "UNWIND [\n{rows}\n] AS row {clauses};")?)
}

fn write_literal(value: Value, out: &mut String) -> Outcome {
    match value {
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
