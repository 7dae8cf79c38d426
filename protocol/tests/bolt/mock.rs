//! A database whose queries are single words, and which logs the calls it gets.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use retegraph_protocol::*;

#[derive(Clone, Default)]
pub struct Mock {
    pub calls: Arc<Mutex<Vec<String>>>,
    pub options: Arc<Mutex<Option<TransactionOptions>>>,
    pub rows_pushed: Arc<AtomicU64>,
}

impl Mock {
    pub fn log(&self) -> String {
        self.calls.lock().join(" ")
    }

    fn note(&self, call: &str) {
        self.calls.lock().push(call.into());
    }
}

impl retegraph_protocol::MemoryPool for Mock {}

impl Backend for Mock {
    fn open_session(&self, login: &Login) -> Result<Box<dyn Session>, Failure> {
        if login.credentials.as_deref() != Some("secret") {
            return Err(Failure::new("Neo.ClientError.Security.Unauthorized", "wrong password"));
        }
        Ok(Box::new(MockSession { mock: self.clone(), stop: Arc::default(), results: HashMap::new() }))
    }

    fn resolve_database(&self, name: Option<&str>) -> Result<String, Failure> {
        match name {
            None | Some("neo4j") => Ok("neo4j".into()),
            Some(name) => Err(Failure::new("Neo.ClientError.Database.DatabaseNotFound", name)),
        }
    }
}

struct MockSession {
    mock: Mock,
    stop: Arc<AtomicBool>,
    results: HashMap<QueryId, Cursor>,
}

struct Cursor {
    query: String,
    parameters: Map,
    next: i64,
    end: i64,
}

impl MockSession {
    fn check(&self) -> Result<(), Failure> {
        if self.stop.load(SeqCst) {
            Err(Failure::new("Neo.ClientError.Transaction.Terminated", "stop"))
        } else {
            Ok(())
        }
    }

    fn block(&self) -> Result<(), Failure> {
        loop {
            self.check()?;
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Session for MockSession {
    fn interrupt_handle(&self) -> Arc<dyn Interrupt> {
        self.stop.clone()
    }

    fn begin(&mut self, options: TransactionOptions) -> Result<(), Failure> {
        self.mock.note("begin");
        *self.mock.options.lock() = Some(options);
        self.check()
    }

    /// A number gives that many rows.
    fn run(&mut self, id: QueryId, query: &str, parameters: Map) -> Result<Vec<String>, Failure> {
        self.mock.note(query);
        match query {
            "fail" => return Err(Failure::new("Neo.ClientError.Statement.SyntaxError", "bad query")),
            "panic" => panic!("mock panic"),
            "block" => self.block()?,
            _ => {}
        }
        let end = if query == "endless" { i64::MAX } else { query.parse().unwrap_or(1) };
        self.results.insert(id, Cursor { query: query.into(), parameters, next: 0, end });
        Ok(vec!["x".into()])
    }

    fn pull(&mut self, id: QueryId, rows: &mut Rows<'_>) -> Result<Pulled, Failure> {
        let cursor = self.results.get_mut(&id).unwrap();
        while cursor.next < cursor.end {
            if rows.wanted() == 0 {
                return Ok(Pulled::More);
            }
            rows.push(|writer| match cursor.query.as_str() {
                "echo" => write(writer, &cursor.parameters[0].1),
                "graph" => write_graph(writer),
                "committed" => writer.fail(Failure::new("Neo.TransientError.General.OutOfMemoryError", "no room")),
                "lopsided" => writer.list(2),
                _ => writer.integer(cursor.next),
            })?;
            cursor.next += 1;
            self.mock.rows_pushed.fetch_add(1, SeqCst);
        }
        if cursor.query == "trickle" {
            self.block()?;
        }
        Ok(Pulled::Done(summary()))
    }

    fn discard(&mut self, _: QueryId) -> Result<Summary, Failure> {
        self.mock.note("discard");
        Ok(summary())
    }

    fn commit(&mut self) -> Result<String, Failure> {
        self.mock.note("commit");
        Ok("mark".into())
    }

    fn has_committed(&self) -> bool {
        self.results.values().any(|cursor| cursor.query == "committed")
    }

    fn rollback(&mut self) {
        self.mock.note("rollback");
    }
}

fn summary() -> Summary {
    Summary {
        kind: QueryKind::ReadWrite,
        counters: Counters { nodes_created: 2, ..Counters::default() },
        plan: Some(vec![("operatorType".into(), Value::String("Mock".into()))]),
        ..Summary::default()
    }
}

fn write_graph(writer: &mut RecordWriter) {
    writer.list(3);
    let ids = |number, text| retegraph_protocol::Ids { number, text };
    let (nodes, relationships) = (["n0", "n1", "n2"], ["r0", "r1"]);
    writer.node(ids(1, &"n1"), ["A"], |writer| write(writer, &Value::Map(vec![("k".into(), Value::Integer(5))])));
    writer.relationship(ids(7, &"r7"), ids(1, &"n1"), ids(20, &"n20"), "T", |writer| writer.map(0));
    writer.path(
        2,
        |writer, position| {
            writer.node(retegraph_protocol::Ids { number: position as u64, text: &nodes[position] }, ["A"], |writer| {
                writer.map(0)
            })
        },
        |writer, step| {
            writer.path_relationship(
                retegraph_protocol::Ids { number: step as u64, text: &relationships[step] },
                "T",
                |writer| writer.map(0),
            )
        },
        |step| step == 0,
    );
}

fn write(writer: &mut RecordWriter, value: &Value) {
    match *value {
        Value::Null => writer.null(),
        Value::Boolean(value) => writer.boolean(value),
        Value::Integer(value) => writer.integer(value),
        Value::Float(value) => writer.float(value),
        Value::String(ref value) => writer.string(value),
        Value::Bytes(ref value) => writer.bytes(value),
        Value::List(ref items) => {
            writer.list(items.len());
            items.iter().for_each(|item| write(writer, item));
        }
        Value::Map(ref entries) => {
            writer.map(entries.len());
            for (key, value) in entries {
                writer.string(key);
                write(writer, value);
            }
        }
        Value::Date { days } => writer.date(days),
        Value::LocalTime { nanos } => writer.local_time(nanos),
        Value::Time { nanos, offset_seconds } => writer.time(nanos, offset_seconds),
        Value::LocalDateTime { seconds, nanos } => writer.local_date_time(seconds, nanos),
        Value::DateTime { utc_seconds, nanos, offset_seconds } => {
            writer.date_time(utc_seconds, nanos, offset_seconds, None);
        }
        Value::ZonedDateTime { utc_seconds, nanos, ref zone } => {
            assert_eq!(zone, "Asia/Tokyo");
            writer.date_time(utc_seconds, nanos, 9 * 3600, Some(zone));
        }
        Value::LocalDateTimeInZone { seconds, nanos, ref zone } => {
            assert_eq!(zone, "Asia/Tokyo");
            writer.date_time(seconds - 9 * 3600, nanos, 9 * 3600, Some(zone));
        }
        Value::Duration { months, days, seconds, nanos } => writer.duration(months, days, seconds, nanos),
        Value::Point { srid, x, y, z } => writer.point(srid, x, y, z),
        Value::Element(_) => unreachable!("a request holds no part of the graph"),
    }
}
