//! Reads a whole database from any Bolt server, in one transaction and with plain Cypher.

mod schema;

use std::io;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use retegraph_protocol::{Client, Element, Failure, Node, Relationship, Value};
pub use schema::Schema;

use crate::{Outcome, remote};

/// Another server may count a large graph by scanning it.
const PATIENCE: Duration = Duration::from_secs(600);
const PROGRESS_STEP: u64 = 4096;

pub struct Source {
    client: Client,
    schema: Schema,
    /// The nodes and the relationships, as the server counted them first.
    counts: [u64; 2],
    progress: ProgressBar,
}

impl Source {
    /// `flag` is the one that gave the URI.
    pub fn open(flag: &str, uri: &str, database: Option<&str>) -> Outcome<Self> {
        let mut client = remote::connect_by(flag, uri, PATIENCE)?;
        let mut open = || -> Outcome<_> {
            let schema = Schema::read_at_begin(&mut client, database)?;
            Ok((schema, count(&mut client)?))
        };
        let (schema, counts) = open().map_err(|error| format!("cannot read from {uri}: {error}"))?;
        let style = ProgressStyle::with_template("Reading {wide_bar} {human_pos}/{human_len}, {eta} left")?;
        Ok(Self {
            client,
            schema,
            counts,
            progress: ProgressBar::new(counts[0] + counts[1]).with_style(style).with_finish(ProgressFinish::AndClear),
        })
    }

    /// Visits all nodes, and then all relationships. It fails unless they are as many as the server counts afterwards.
    pub fn read<V: Visitor>(&mut self, visitor: &mut V) -> Outcome {
        let mut found = [0, 0];
        self.progress.reset();
        for (count, query) in found.iter_mut().zip(["MATCH (n) RETURN n", "MATCH ()-[r]->() RETURN r"]) {
            self.client.run(query)?;
            while let Some(mut row) = self.client.next_row()? {
                match row
                    .pop()
                    .and_then(|value| if let Value::Element(element) = value { Some(*element) } else { None })
                {
                    Some(Element::Node(node)) => visitor.node(node)?,
                    Some(Element::Relationship(relationship)) => visitor.relationship(relationship)?,
                    _ => {
                        return Err(format!("the server has answered {query} with something else than elements").into());
                    }
                }
                *count += 1;
                if *count % PROGRESS_STEP == 0 {
                    self.progress.inc(PROGRESS_STEP);
                }
            }
        }
        let counted = count(&mut self.client)?;
        if found != counted || found != self.counts {
            let [first, found, counted] =
                [self.counts, found, counted].map(|[nodes, relationships]| format!("{nodes} and {relationships}"));
            return Err(format!("the server counted {first} nodes and relationships, sent {found}, and then counted {counted}. {STOP_WRITERS}").into());
        }
        Ok(())
    }

    /// Ends the transaction, so that the server can let go of its snapshot.
    pub fn close(self) -> (Schema, [u64; 2], ProgressBar) {
        (self.schema, self.counts, self.progress)
    }
}

/// Only retegraph gives a transaction a snapshot.
pub const STOP_WRITERS: &str = "Stop the writes to it, and try again";

pub trait Visitor {
    fn node(&mut self, node: Node) -> Outcome;

    fn relationship(&mut self, relationship: Relationship) -> Outcome;
}

fn count(client: &mut Client) -> Outcome<[u64; 2]> {
    let mut ask = |query| -> Outcome<u64> {
        client.run(query)?;
        match client.next_row()?.as_deref() {
            Some([Value::Integer(count)]) => Ok(u64::try_from(*count)?),
            _ => Err(format!("the server has answered {query} with no count").into()),
        }
    };
    Ok([ask("MATCH (n) RETURN count(n)")?, ask("MATCH ()-[r]->() RETURN count(r)")?])
}

fn refusal_in(error: &io::Error) -> Option<&Failure> {
    error.get_ref()?.downcast_ref()
}

/// What the value is, if no property can hold it as it is.
pub fn unstorable(value: &Value) -> Option<&'static str> {
    let kind = |value: &Value| match value {
        Value::ZonedDateTime { .. } | Value::LocalDateTimeInZone { .. } => {
            std::mem::discriminant(&Value::DateTime { utc_seconds: 0, nanos: 0, offset_seconds: 0 })
        }
        other => std::mem::discriminant(other),
    };
    let is_nested = |item: &Value| {
        matches!(item, Value::Null | Value::List(_) | Value::Map(_) | Value::Bytes(_) | Value::Element(_))
    };
    match value {
        Value::Map(_) => Some("a map"),
        Value::Element(_) => Some("a part of the graph"),
        Value::List(items) if items.iter().any(is_nested) => Some("a list with a null, a list or a map in it"),
        Value::List(items) if items.iter().any(|item| kind(item) != kind(&items[0])) => Some("a list of mixed types"),
        _ => None,
    }
}
