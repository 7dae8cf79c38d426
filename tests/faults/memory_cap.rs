//! Statements and clients that would take any amount of memory, against a server that the kernel caps.

use std::collections::HashMap;
use std::thread;

use bolt_proto::Message;
use bolt_proto::message::Pull;
use retegraph_test_support::client::{Client, eventually, pull_all, run};
use retegraph_test_support::server::{FREE_PORT, Server};
use tempfile::{TempDir, tempdir};

use crate::BINARY;
use crate::ledger::{Ledger, WRITERS};
use crate::support::{MIB, assert_view_is_its_query, memory_bytes, run_with, through};

const LIMIT: u64 = 192 * MIB;
/// What a machine has if the limit is its default.
const MACHINE: u64 = LIMIT / 3 * 4;
/// The kernel also counts what is reserved and never touched: 16 MiB of stack for each thread, and the allocator's
/// arena of 1 GiB. So the cap only ends a runaway, and it is the peak resident size that must fit [`MACHINE`].
const CAP: u64 = 1536 * MIB;
const CLIENTS: usize = 12;

const ENDLESS: &str = "UNWIND range(1, 100000) AS a UNWIND range(1, 100000) AS b";
const DENSE: &str =
    "UNWIND range(1, 12) AS id CREATE (n:D) WITH collect(n) AS ns UNWIND ns AS a UNWIND ns AS b CREATE (a)-[:E]->(b)";
const PATHS: &str = "MATCH p = (:D)-[:E*]->() RETURN p";

fn pull_one() -> Message {
    Message::Pull(Pull::new(HashMap::from([("n".into(), 1.into())])))
}

struct Capped {
    server: Server,
    ledger: Ledger,
    _data: TempDir,
}

impl Capped {
    fn new() -> Capped {
        let data = tempdir().unwrap();
        let mut command = BINARY.serve(data.path(), FREE_PORT);
        command.args(["--max-memory", &LIMIT.to_string()]);
        let shell = format!("ulimit -d {} && exec \"$@\"", CAP >> 10);
        let server = Server::start(through(&["sh", "-c", &shell, "sh"], &command).env("TOKIO_WORKER_THREADS", "2"));
        Capped { ledger: Ledger::create(&mut server.connect()), server, _data: data }
    }

    /// The client stays connected, as one in a pool does.
    #[track_caller]
    fn assert_fails_alone(&mut self, query: &str) -> String {
        let (mut client, nodes) = (self.server.connect(), "MATCH (n) RETURN count(n)");
        let before = client.number(nodes);
        let failure = client.try_query(query).map(|rows| rows.len()).expect_err("it should fail");
        assert!(failure.contains("OutOfMemory"), "{query:.200}: {failure:.200}");
        client.call(Message::Reset);
        assert_eq!(client.number(nodes), before);
        self.assert_recovers(query);
        failure
    }

    #[track_caller]
    fn assert_recovers(&mut self, what: &str) {
        let peak = memory_bytes(&self.server, "VmHWM");
        assert!(peak < MACHINE, "{what:.200}: a peak of {} MiB", peak / MIB);
        let mut client = self.server.connect();
        let large = "UNWIND range(1, 300000) AS i RETURN size(collect('item ' + i))";
        assert_eq!(client.number(large), 300_000);
        self.ledger.commit(&mut client, WRITERS[0]).unwrap();
        self.ledger.verify(&self.server);
        let after = eventually(|| Some(memory_bytes(&self.server, "VmRSS")).filter(|resident| *resident < LIMIT / 2));
        println!("peak {} MiB, then {} MiB: {what:.120}", peak / MIB, after / MIB);
    }

    /// Each client stays connected until all have their answer. Some must be refused.
    #[track_caller]
    fn assert_crowd_is_bounded(&mut self, what: &str, work: impl Fn(&mut Client) -> Result<(), String> + Sync) {
        let mut clients = [(); CLIENTS].map(|()| self.server.connect());
        let failures: Vec<String> = thread::scope(|scope| {
            let threads = clients.each_mut().map(|client| scope.spawn(|| work(client)));
            threads.into_iter().filter_map(|thread| thread.join().unwrap().err()).collect()
        });
        assert!(!failures.is_empty(), "{what}");
        assert!(failures.iter().all(|failure| failure.contains("OutOfMemory")), "{what}: {failures:?}");
        for client in &mut clients {
            client.send([Message::Reset]).unwrap();
            while client.reply().is_err() {}
        }
        self.assert_recovers(what);
    }
}

#[test]
fn all_paths_of_a_dense_graph() {
    let mut capped = Capped::new();
    let mut client = capped.server.connect();
    client.query("CREATE (:D)-[:E]->(:D)");
    client.query(&format!("CREATE VIEW paths AS {PATHS}"));
    assert!(capped.assert_fails_alone(DENSE).contains("view paths"));
    client.query("CREATE (:D)-[:E]->(:D)");
    assert_view_is_its_query(&mut client, "paths", PATHS);
    client.query("DROP VIEW paths");
    client.query(DENSE);
    capped.assert_fails_alone(&format!("{PATHS} ORDER BY length(p)"));
    assert!(capped.assert_fails_alone(&format!("CREATE VIEW paths AS {PATHS}")).contains("view paths"));
    assert!(client.query("SHOW VIEWS WHERE name = 'paths'").is_empty());
}

#[test]
fn statements_that_explode() {
    let mut capped = Capped::new();
    capped.assert_fails_alone("RETURN reduce(s = 'x', i IN range(1, 60) | s + s)");
    for end in [
        "CREATE (:Item {writer: 9, n: b})",
        "RETURN collect([a, b])",
        "RETURN a, b ORDER BY b",
        "WITH DISTINCT a, b RETURN count(*)",
        "RETURN a, b, count(*)",
        "MATCH (w:Writer {id: 0}) SET w.last = w.last RETURN a, b",
    ] {
        capped.assert_fails_alone(&format!("{ENDLESS} {end}"));
    }
}

#[test]
fn a_long_statement_outlives_the_explosion_of_another() {
    let mut capped = Capped::new();
    let mut bystander = capped.server.connect();
    bystander.send([run(&format!("{ENDLESS} RETURN max(a + b)")), pull_all()]).unwrap();
    bystander.reply().unwrap();
    capped.assert_fails_alone(&format!("{ENDLESS} RETURN collect([a, b])"));
    bystander.send([Message::Reset]).unwrap();
    let failure = bystander.reply().unwrap_err();
    assert!(failure.contains("Terminated"), "{failure}");
}

#[test]
fn a_huge_row_and_a_huge_text() {
    let mut capped = Capped::new();
    capped.assert_fails_alone("WITH reduce(s = 'x', i IN range(1, 20) | s + s) AS s RETURN [i IN range(1, 900) | s]");
    capped.assert_fails_alone(&format!("RETURN size([{}1])", "1,".repeat(8 << 20)));
}

#[test]
fn a_transaction_of_many_small_writes() {
    let mut capped = Capped::new();
    let mut client = capped.server.connect();
    client.begin();
    let write = || client.try_request(run_with("CREATE (:Blob {text: $p})", "x".repeat(50_000))).err();
    let failure = std::iter::repeat_with(write).flatten().next().unwrap();
    assert!(failure.contains("OutOfMemory"), "{failure}");
    capped.assert_recovers("small writes");
}

/// `RETURN size($p)`, where `$p` has this marker and `length` bytes of 1.
fn huge_request(marker: u8, length: u64) -> Vec<u8> {
    let start = [b"\xB3\x10\x8FRETURN size($p)\xA1\x81p", &[marker][..], &(length as u32).to_be_bytes()].concat();
    [&start[..], &vec![1; length as usize], b"\xA0"].concat()
}

#[test]
fn many_clients_with_huge_messages() {
    const STRING: u8 = 0xD2;
    const LIST: u8 = 0xD6;
    let mut capped = Capped::new();
    let send = |client: &mut Client, request: &[u8]| {
        client.send_bytes(request);
        client.send([pull_all()]).unwrap();
        client.reply().and(client.reply()).map(drop)
    };
    for (marker, length) in [(STRING, 127 * MIB), (LIST, 20 * MIB)] {
        let request = huge_request(marker, length);
        capped.assert_crowd_is_bounded("huge messages", |client| send(client, &request));
    }
    send(&mut capped.server.connect(), &huge_request(STRING, 8 * MIB)).unwrap();
}

#[test]
fn many_clients_that_each_build_a_huge_value() {
    let mut capped = Capped::new();
    for value in ["range(1, 2500000)", "reduce(s = 'x', i IN range(1, 25) | s + s)"] {
        capped.assert_crowd_is_bounded("huge values", |client| {
            let query = format!("WITH {value} AS value UNWIND range(1, 9) AS i RETURN size(value) + i");
            client.send([run(&query), pull_one()]).unwrap();
            client.reply().and(client.reply()).map(drop)
        });
    }
}

#[test]
fn many_clients_with_open_results() {
    let mut capped = Capped::new();
    let sorted = || vec![run("UNWIND range(1, 20000) AS i RETURN i ORDER BY -i"), pull_one()];
    let unread = || vec![run_with("RETURN $p", "x".repeat(50_000))];
    for requests in [&sorted as &(dyn Fn() -> Vec<Message> + Sync), &unread] {
        capped.assert_crowd_is_bounded("open results", |client| {
            client.begin();
            std::iter::repeat_with(requests).flatten().try_for_each(|request| {
                client.send([request]).unwrap();
                client.reply().map(drop)
            })
        });
    }
}

#[test]
fn a_write_whose_row_cannot_be_sent_is_rolled_back() {
    let server = BINARY.server_with(|command| command.args(["--max-memory", "128MiB"]));
    let mut client = server.connect();
    client.query("CREATE (:Account {balance: 100})");
    let failure = client.failure(
        "MATCH (a:Account) SET a.balance = a.balance - 10 \
         WITH reduce(s = 'x', i IN range(1, 24) | s + s) AS s RETURN s AS a, s AS b, s AS c",
    );
    assert!(failure.contains("OutOfMemory"), "{failure}");
    assert_eq!(client.number("MATCH (a:Account) RETURN a.balance"), 100);
}

#[test]
fn a_collect_misses_no_delete_on_a_full_server() {
    let items = "MATCH (i:Item) WITH collect(i.n) AS l";
    for is_constrained in [false, true] {
        let server = BINARY.server_with(|command| command.args(["--max-memory", "128MiB", "--durability", "relaxed"]));
        let mut client = server.connect();
        client.query("UNWIND range(1, 100000) AS i CREATE (:Item {n: i})");
        client.query(&format!("CREATE VIEW v AS {items} RETURN size(l) AS n"));
        if is_constrained {
            client.query(&format!("CREATE VIEW short AS {items} WHERE size(l) < 100000 RETURN size(l) AS n"));
            client.query("CREATE CONSTRAINT FOR VIEW short REQUIRE EMPTY");
        }
        while client.try_query("CREATE (:Pad {l: range(1, 10000)})").is_ok() {}
        client.call(Message::Reset);
        for step in ["MATCH (i:Item {n: 1}) DELETE i", "MATCH (p:Pad) DELETE p", "MATCH (i:Item {n: 2}) DELETE i"] {
            let outcome = client.try_query(step);
            client.call(Message::Reset);
            assert!(outcome.is_ok() || step.contains("Item"), "{outcome:?}");
            let count = client.number("MATCH (i:Item) RETURN count(i)");
            assert_eq!(client.number("FROM v RETURN n"), count, "after {step}");
            assert!(count == 100_000 || !is_constrained);
        }
    }
}
