//! A workload whose right state is known after any fault.
//!
//! It has streams of numbered commits, one client each. The number of a stream's last commit decides all of that
//! stream's data, so a commit that is lost or partial shows. Each stream also deletes, which keeps the graph small.

use std::thread;

use bolt_proto::{Message, Value};
use retegraph_test_support::client::{Client, run};
use retegraph_test_support::server::Server;

use crate::support::{assert_view_is_its_query, integer, run_with};

const ITEMS_KEPT: i64 = 20;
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
    /// Each commit replaces thousands of nodes.
    Bulk,
    /// Each commit replaces a view.
    View,
}

pub const WRITERS: [Stream; 3] = [Stream::Writer(0), Stream::Writer(1), Stream::Writer(2)];
const STREAMS: [Stream; 5] = [WRITERS[0], WRITERS[1], WRITERS[2], Stream::Bulk, Stream::View];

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
        match self {
            Stream::Writer(id) => run_with(
                &format!(
                    "MATCH (w:Writer {{id: {id}}}) SET w.last = {n}
                     CREATE (w)-[:WROTE]->(new:Item {{writer: {id}, n: {n}, text: $p}})
                     WITH w, new MATCH (w)-[:WROTE]->(old)
                     FOREACH (_ IN [x IN [1] WHERE old.n = {n} - 1] | CREATE (new)-[:AFTER]->(old))
                     WITH old WHERE old.n = {n} - {ITEMS_KEPT} DETACH DELETE old"
                ),
                item_text(n),
            ),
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

    /// The number of the last commit, after checking that the data is exactly what that commit left.
    fn stored(self, client: &mut Client) -> i64 {
        match self {
            Stream::Writer(id) => {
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
        client.query(&format!("UNWIND range(0, {}) AS id CREATE (:Writer {{id: id, last: 0}})", WRITERS.len() - 1));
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
        client.try_request(stream.commit(*acknowledged + 1)).map(|_| *acknowledged += 1)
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
        VIEWS.iter().for_each(|(name, query)| assert_view_is_its_query(&mut client, name, query));
        assert_eq!(
            client.query("SHOW RANGE INDEXES YIELD name ORDER BY name").concat(),
            ["by_writer", "one_writer"].map(Value::from)
        );
    }
}

pub fn connect(server: &Server, streams: &[Stream]) -> Vec<(Stream, Client)> {
    streams.iter().map(|stream| (*stream, server.connect())).collect()
}
