//! A workload whose right state is known after any fault.
//!
//! It has streams of numbered commits, one client each. The number of a stream's last commit decides all of that
//! stream's data, so a commit that is lost or partial shows. Each stream also deletes, which keeps the graph small.

use std::collections::HashMap;
use std::thread;

use bolt_proto::message::Begin;
use bolt_proto::{Message, Value};
use retegraph_test_support::client::{Client, run};
use retegraph_test_support::server::Server;

use crate::support::{assert_view_is_its_query, integer, run_with};

const ITEMS_KEPT: i64 = 20;
const BATCHES: i64 = 5;
/// Says that the driver will retry the next transaction.
const TELEMETRY: [u8; 3] = [0xB1, 0x54, 0];
/// With their texts, these are more than a part of a checkpoint, and bring one about.
const BULK_NODES: i64 = 3000;
const BULK_TEXT_BYTES: usize = 2000;

const VIEWS: [(&str, &str); 4] = [
    ("totals", "MATCH (w:Writer)-[:WROTE]->(i) RETURN w.id AS id, w.last AS last, count(*) AS items, sum(i.n) AS sum"),
    ("newest", "MATCH (i:Item) RETURN i.writer AS writer, i.n AS n ORDER BY n DESC, writer LIMIT 5"),
    ("chains", "MATCH (a:Item)-[:AFTER*]->(b) RETURN a.writer AS writer, count(*) AS paths"),
    ("bulk", "MATCH (b:Bulk) RETURN b.n AS n, count(*) AS nodes, sum(size(b.text)) AS bytes"),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stream {
    /// Small commits, some of which have a large value.
    Writer(usize),
    /// A writer whose transactions also add to a shared counter. It retries them as a driver does.
    Managed,
    /// The same without retries.
    Unmanaged,
    /// Each statement commits several batches.
    Batched,
    /// Each commit replaces thousands of nodes.
    Bulk,
    /// Each commit replaces a view.
    View,
}

pub const WRITERS: [Stream; 3] = [Stream::Writer(0), Stream::Writer(1), Stream::Writer(2)];
const STREAMS: [Stream; 8] = [
    WRITERS[0],
    WRITERS[1],
    WRITERS[2],
    Stream::Managed,
    Stream::Unmanaged,
    Stream::Batched,
    Stream::Bulk,
    Stream::View,
];
/// The first so many streams have a node with their position as its id.
const WRITER_NODES: usize = 5;

fn text(n: i64, bytes: usize) -> String {
    let mut random = fastrand::Rng::with_seed(n as u64);
    (0..bytes).map(|_| random.alphanumeric()).collect()
}

fn item_text(n: i64) -> String {
    let bytes = match n % 32 {
        2 => 20_000,
        3 => 300_000,
        4 => 4000,
        _ => 100,
    };
    text(n, bytes)
}

fn numbered_view(n: i64) -> String {
    format!("MATCH (w:Writer) OPTIONAL MATCH (b:Bulk) RETURN {n} AS n, w.id AS id, count(b) AS nodes")
}

impl Stream {
    fn commit(self, n: i64) -> Message {
        let id = self.position();
        match self {
            Stream::Writer(_) | Stream::Managed | Stream::Unmanaged => run_with(
                &format!(
                    "MATCH (w:Writer {{id: {id}}}) SET w.last = {n}
                     CREATE (w)-[:WROTE]->(new:Item {{writer: {id}, n: {n}, text: $p}})
                     WITH w, new MATCH (w)-[:WROTE]->(old)
                     FOREACH (_ IN [x IN [1] WHERE old.n = {n} - 1] | CREATE (new)-[:AFTER]->(old))
                     WITH old WHERE old.n = {n} - {ITEMS_KEPT} DETACH DELETE old"
                ),
                item_text(n),
            ),
            Stream::Batched => run(&format!(
                "MATCH (b:Batches) UNWIND range(b.done + 1, {n} * {BATCHES}) AS k
                 CALL (k) {{
                     MATCH (b:Batches) SET b.done = k CREATE (:Batch {{k: k}})
                     WITH k MATCH (old:Batch {{k: k - {ITEMS_KEPT}}}) DELETE old
                 }} IN TRANSACTIONS OF 1 ROW"
            )),
            Stream::Bulk => run_with(
                &format!(
                    "OPTIONAL MATCH (old:Bulk) DELETE old WITH count(*) AS deleted
                     UNWIND range(1, {BULK_NODES}) AS id CREATE (:Bulk {{id: id, n: {n}, text: $p}})"
                ),
                text(n, BULK_TEXT_BYTES),
            ),
            Stream::View => run(&format!("CREATE OR REPLACE VIEW numbered AS {}", numbered_view(n))),
        }
    }

    fn try_commit(self, n: i64, client: &mut Client) -> Result<(), String> {
        if !matches!(self, Stream::Managed | Stream::Unmanaged) {
            return client.try_request(self.commit(n)).map(drop);
        }
        let call = |client: &mut Client, message| {
            client.send([message]).map_err(|error| error.to_string()).and_then(|()| client.reply().map(drop))
        };
        loop {
            if self == Stream::Managed {
                client.try_send_bytes(&TELEMETRY).map_err(|error| error.to_string())?;
                client.reply()?;
            }
            let outcome = call(client, Message::Begin(Begin::new(HashMap::new())))
                .and_then(|()| client.try_request(self.commit(n)))
                .and_then(|_| client.try_query("MATCH (c:Counter) SET c.n = c.n + 1"))
                .and_then(|_| call(client, Message::Commit));
            match outcome {
                Err(failure) if self == Stream::Managed && failure.starts_with("Neo.Transient") => {
                    call(client, Message::Reset)?
                }
                outcome => return outcome,
            }
        }
    }

    /// The number of the last commit, after checking that the data is exactly what that commit left.
    fn stored(self, client: &mut Client) -> i64 {
        let id = self.position();
        match self {
            Stream::Writer(_) | Stream::Managed | Stream::Unmanaged => {
                let last = client.number(&format!("MATCH (w:Writer {{id: {id}}}) RETURN w.last"));
                let first = 1.max(last + 1 - ITEMS_KEPT);
                let item = |n: i64| vec![n.into(), item_text(n).into(), 1.into(), i64::from(n > first).into()];
                let found = client.query(&format!(
                    "MATCH (i:Item {{writer: {id}}})
                     RETURN i.n, i.text, COUNT {{ (i)<-[:WROTE]-() }}, COUNT {{ (i)-[:AFTER]->() }} ORDER BY i.n"
                ));
                assert!(found == (first..=last).map(item).collect::<Vec<Vec<Value>>>(), "{self:?} is torn at {last}");
                last
            }
            Stream::Batched => {
                let done = client.number("MATCH (b:Batches) RETURN b.done");
                let kept: Vec<Value> = (1.max(done + 1 - ITEMS_KEPT)..=done).map(Value::from).collect();
                assert_eq!(client.query("MATCH (b:Batch) RETURN b.k ORDER BY b.k").concat(), kept);
                done / BATCHES
            }
            Stream::Bulk => {
                let groups = client.query("MATCH (b:Bulk) RETURN b.n, b.text, count(*), count(DISTINCT b.id)");
                let Some(last) = groups.first().map(|group| integer(&group[0])) else { return 0 };
                let whole = [last.into(), text(last, BULK_TEXT_BYTES).into(), BULK_NODES.into(), BULK_NODES.into()];
                assert!(groups == [whole], "the bulk is torn at {last}");
                last
            }
            Stream::View => {
                let last = client.number("FROM numbered RETURN DISTINCT n");
                assert_view_is_its_query(client, "numbered", &numbered_view(last));
                last
            }
        }
    }

    fn position(self) -> usize {
        STREAMS.iter().position(|stream| *stream == self).unwrap()
    }
}

#[derive(Clone, Default)]
pub struct Ledger {
    acknowledged: [i64; STREAMS.len()],
    /// The commit after the acknowledged one was cut off before its answer, and may be there.
    in_doubt: [bool; STREAMS.len()],
}

impl Ledger {
    pub fn create(client: &mut Client) -> Ledger {
        client.query("CREATE INDEX by_writer FOR (i:Item) ON (i.writer)");
        client.query("CREATE CONSTRAINT one_writer FOR (w:Writer) REQUIRE w.id IS UNIQUE");
        client.query(&format!("UNWIND range(0, {}) AS id CREATE (:Writer {{id: id, last: 0}})", WRITER_NODES - 1));
        client.query("CREATE (:Counter {n: 0}), (:Batches {done: 0})");
        for (name, query) in VIEWS.into_iter().chain([("numbered", &*numbered_view(0))]) {
            client.query(&format!("CREATE VIEW {name} AS {query}"));
        }
        Ledger::default()
    }

    pub fn commits(&self) -> i64 {
        self.acknowledged.iter().sum()
    }

    pub fn commit(&mut self, client: &mut Client, stream: Stream) -> Result<(), String> {
        let acknowledged = &mut self.acknowledged[stream.position()];
        stream.try_commit(*acknowledged + 1, client).map(|()| *acknowledged += 1)
    }

    /// Runs the streams at once, each until it fails, and `fault` beside them. Returns the failures.
    pub fn write_during(&mut self, clients: Vec<(Stream, Client)>, fault: impl FnOnce()) -> Vec<String> {
        thread::scope(|scope| {
            let writers = clients.into_iter().map(|(stream, mut client)| {
                let mut own = self.clone();
                scope.spawn(move || {
                    let failure = std::iter::repeat_with(|| own.commit(&mut client, stream)).find_map(Result::err);
                    (stream.position(), own, failure.unwrap())
                })
            });
            let writers: Vec<_> = writers.collect();
            fault();
            let ended = writers.into_iter().map(|writer| {
                let (position, own, failure) = writer.join().unwrap();
                self.acknowledged[position] = own.acknowledged[position];
                self.in_doubt[position] = !failure.starts_with("Neo.");
                failure
            });
            ended.collect()
        })
    }

    /// Every acknowledged commit is there, none is partial, and the schema and each view are right.
    pub fn verify(&mut self, server: &Server) {
        let mut client = server.connect();
        for (position, stream) in STREAMS.into_iter().enumerate() {
            let (stored, acknowledged) = (stream.stored(&mut client), self.acknowledged[position]);
            let allowed = acknowledged..=acknowledged + i64::from(std::mem::take(&mut self.in_doubt[position]));
            assert!(allowed.contains(&stored), "{stream:?} is at commit {stored}, and should be at {allowed:?}");
            self.acknowledged[position] = stored;
        }
        let counted: i64 = [Stream::Managed, Stream::Unmanaged].map(|it| self.acknowledged[it.position()]).iter().sum();
        assert_eq!(client.number("MATCH (c:Counter) RETURN c.n"), counted);
        VIEWS.iter().for_each(|(name, query)| assert_view_is_its_query(&mut client, name, query));
        assert_eq!(
            client.query("SHOW RANGE INDEXES YIELD name ORDER BY name").concat(),
            ["by_writer", "one_writer"].map(Value::from)
        );
    }
}

pub fn connect(server: &Server, streams: &[Stream]) -> Vec<(Stream, Client)> {
    let connect = |stream| match stream {
        Stream::Managed => Client::try_connect_as(&server.address, "any/one", (5, 4)).unwrap(),
        _ => server.connect(),
    };
    streams.iter().map(|stream| (*stream, connect(*stream))).collect()
}
