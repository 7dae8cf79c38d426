//! What a server has acknowledged within its limits, it can open again within them. No write gets past them.

use std::path::Path;

use bolt_proto::Message;
use retegraph_test_support::client::{Client, eventually, run};
use retegraph_test_support::server::{FREE_PORT, Server};
use tempfile::{TempDir, tempdir};

use crate::BINARY;
use crate::support::{MIB, folder_bytes, memory_bytes, run_with};

/// A third more than the limit, which is the room that the manual asks for.
const ROOM: u64 = 171 * MIB;
const FULL: &str = "The server is full";
const PAD: &str = "CREATE (:Pad {l: range(1, 10000)})";
const PAIRS: &str = "CREATE VIEW v AS MATCH (a:N), (b:N) RETURN sum(a.i + b.i) AS t";

struct Limited {
    server: Server,
    client: Client,
    data: TempDir,
}

fn serve(data: &Path) -> Server {
    Server::start(BINARY.serve(data, FREE_PORT).args(["--max-memory", "128MiB", "--durability", "relaxed"]))
}

impl Limited {
    fn new() -> Self {
        let data = tempdir().unwrap();
        let server = serve(data.path());
        Self { client: server.connect(), server, data }
    }

    #[track_caller]
    fn assert_peak_fits(&self) {
        let peak = memory_bytes(&self.server, "VmHWM");
        println!("a peak of {} MiB", peak / MIB);
        assert!(peak <= ROOM, "a peak of {} MiB", peak / MIB);
    }

    #[track_caller]
    fn restart(self) -> Self {
        self.assert_peak_fits();
        assert!(self.server.terminate().success());
        let server = serve(self.data.path());
        Self { client: server.connect(), server, data: self.data }
    }

    fn attempt(&mut self, request: Message) -> Result<(), String> {
        self.client.try_request(request).map(drop).inspect_err(|_| self.client.call(Message::Reset))
    }

    /// Runs `statement(0)`, `statement(1)` and so on, until one is refused for memory.
    #[track_caller]
    fn repeat_until_refused(&mut self, statement: impl Fn(usize) -> String) -> String {
        let refusal = (0..1500).find_map(|round| self.attempt(run(&statement(round))).err());
        self.assert_peak_fits();
        refusal.filter(|refusal| refusal.contains("OutOfMemory")).expect("memory should run out")
    }

    fn roll_back(&mut self, statements: impl IntoIterator<Item = String>) {
        self.client.begin();
        statements.into_iter().for_each(|statement| _ = self.client.query(&statement));
        self.client.call(Message::Rollback);
    }
}

fn twenty_five_nodes(k: usize) -> String {
    format!("UNWIND range(1, 25) AS i CREATE (:N {{i: {k} * 25 + i}})")
}

#[test]
fn statements_that_fail_leave_no_names_behind() {
    let mut limited = Limited::new();
    limited.client.query("CREATE (:Tag)");
    let long = "WITH reduce(s = 'x', i IN range(1, 13) | s + s) AS s MATCH (t:Tag) UNWIND range(1, 100000) AS i";
    limited.client.query(&format!("{long} REMOVE t:$(s + i), t[s + i]"));
    for write in ["CREATE (:$(s + 'a' + i))", "CREATE (t)-[:$(s + 'b' + i)]->(t)", "CREATE (n) SET n[s + i] = 1"] {
        assert!(limited.client.failure(&format!("{long} {write}")).contains("OutOfMemory"));
    }
    limited.client.query("CREATE (:Invoice)");
    let mut limited = limited.restart();
    limited.client.query("CREATE (:Order)");
    assert!(memory_bytes(&limited.server, "VmRSS") < 64 * MIB && folder_bytes(limited.data.path()) < MIB);
}

#[test]
fn a_view_that_cannot_be_filled_again_blocks_no_write() {
    let mut limited = Limited::new();
    limited.client.query("UNWIND range(1, 100000) AS i CREATE (:Item {n: i})");
    limited.client.query("CREATE VIEW v AS MATCH (i:Item) RETURN collect(i.n) AS l");
    assert!(limited.repeat_until_refused(|_| PAD.into()).contains(FULL));
    limited.roll_back(["DROP VIEW v".into()]);
    limited.client.query("MATCH (p:Pad) WITH p LIMIT 1 DELETE p");
    limited.client.query("DROP VIEW v");
    limited.client.query("MATCH (p:Pad) DELETE p");
    eventually(|| limited.attempt(run("CREATE ()")).ok());
    limited.assert_peak_fits();
}

#[test]
fn a_view_that_grew_in_small_steps_is_filled_again_within_the_limit() {
    let (mut limited, nodes) = (Limited::new(), 2000);
    limited.client.query(PAIRS);
    (0..nodes / 25).for_each(|k| _ = limited.client.query(&twenty_five_nodes(k)));
    let sum = |nodes: usize| (nodes * nodes * (nodes + 1)) as i64;
    limited.roll_back(["DROP VIEW v".into()]);
    limited.client.query(&twenty_five_nodes(nodes / 25));
    assert_eq!(limited.client.number("FROM v RETURN t"), sum(nodes + 25));
    let mut limited = limited.restart();
    assert_eq!(limited.client.number("FROM v RETURN t"), sum(nodes + 25));
    limited.assert_peak_fits();
}

#[test]
fn a_rollback_undoes_its_work_on_views_within_the_limit() {
    let mut limited = Limited::new();
    limited.client.query(PAIRS);
    limited.roll_back((0..80).map(twenty_five_nodes));
    limited.client.query("CREATE (:N {i: 21})");
    assert_eq!(limited.client.number("FROM v RETURN t"), 42);
    limited.assert_peak_fits();
}

#[test]
fn a_value_counts_once_for_each_element_that_holds_it() {
    let mut limited = Limited::new();
    limited.client.query("UNWIND range(1, 400) AS i CREATE (:Doc {n: i})");
    let large = "WITH reduce(s = 'x', i IN range(1, 20) | s + s) AS s";
    for write in ["MATCH (d:Doc) SET d.body = s", "MATCH (d:Doc) SET d += {parts: [s]}"] {
        assert!(limited.client.failure(&format!("{large} {write}")).contains("OutOfMemory"));
    }
    limited.client.query(&format!("{large} MATCH (d:Doc {{n: 1}}) SET d.body = s"));
    limited.repeat_until_refused(|n| format!("MATCH (a:Doc {{n: 1}}), (b:Doc {{n: {n}}}) SET b.body = a.body"));
    let mut limited = limited.restart();
    limited.client.query("MATCH (d:Doc) REMOVE d.body");
    eventually(|| limited.attempt(run("CREATE ()")).ok());
    limited.assert_peak_fits();
}

#[test]
fn a_delete_that_adds_more_than_it_frees_is_refused_on_a_full_server() {
    let mut limited = Limited::new();
    limited.client.query("UNWIND range(0, 9999) AS i CREATE (:Job {n: i})");
    limited.client.query("CREATE VIEW jobs AS MATCH (j:Job) RETURN j.n AS n");
    limited.client.query("CREATE TRIGGER t ON VIEW jobs WHEN REMOVED DO CREATE (:Log {l: range(n, n + 10000)})");
    assert!(limited.repeat_until_refused(|n| format!("MATCH (j:Job {{n: {n}}}) DELETE j")).contains(FULL));
    limited.client.query("DROP TRIGGER t");
    for write in [
        format!("MATCH (j:Job) WITH j LIMIT 5 DELETE j WITH count(*) AS n {PAD}"),
        format!("CALL () {{ {PAD} }} IN TRANSACTIONS"),
    ] {
        assert!(limited.repeat_until_refused(|_| write.clone()).contains(FULL));
    }
    limited.client.query("MATCH (l:Log) CALL (l) { DELETE l } IN TRANSACTIONS OF 50 ROWS");
    limited.assert_peak_fits();
}

#[test]
fn a_view_that_grows_by_small_writes_stays_within_the_limit_and_opens_again() {
    let mut limited = Limited::new();
    limited.client.query("CREATE VIEW v AS MATCH (a:N), (b:N) RETURN a.i * 100000 + b.i AS k, count(*) AS c");
    limited.repeat_until_refused(|k| format!("UNWIND range(1, 5) AS i CREATE (:N {{i: {k} * 5 + i}})"));
    let nodes = limited.client.number("MATCH (n:N) RETURN count(n)");
    assert_eq!(limited.restart().client.number("FROM v RETURN count(*)"), nodes * nodes);
}

#[test]
fn one_element_cannot_grow_too_large_to_be_stored() {
    let mut limited = Limited::new();
    limited.client.query("CREATE (:Large)");
    let text = "reduce(s = 'x', i IN range(1, 22) | s + s)";
    limited.repeat_until_refused(|key| format!("MATCH (n:Large) SET n.p{key} = {text}"));
    let keys = limited.client.number("MATCH (n:Large) RETURN size(keys(n))");
    assert!((4..8).contains(&keys), "{keys} keys of 4 MiB");
    let mut limited = limited.restart();
    assert_eq!(limited.client.number("MATCH (n:Large) RETURN size(keys(n))"), keys);
    // Before the restart it would at times overlap the checkpoint of these writes, and each holds a copy of the node.
    limited.client.query("BACKUP DATABASE");
    limited.assert_peak_fits();
}

#[test]
fn indexes_count() {
    let mut limited = Limited::new();
    for _ in 0..4 {
        limited.client.query("UNWIND range(1, 50000) AS i CREATE (:N {a: i, b: i, c: i, d: i})");
    }
    let key = |number: usize| ["n.a", "n.b", "n.c", "n.d"][number % 4];
    limited.repeat_until_refused(|n| format!("CREATE INDEX FOR (n:N) ON ({}, {})", key(n), key(n + 1 + n / 4)));
    limited.restart().assert_peak_fits();
}

#[test]
fn a_change_that_reaches_many_views_counts() {
    let mut limited = Limited::new();
    for i in 0..1000 {
        limited.client.query(&format!("CREATE VIEW v{i} AS MATCH (a:A) WHERE a.x + a.y = {i} RETURN count(*) AS c"));
    }
    let failure = limited.client.failure("UNWIND range(1, 100000) AS i CREATE (:A {x: 1, y: 1})");
    assert!(failure.contains("OutOfMemory"), "{failure}");
    limited.client.query("CREATE (:A {x: 1, y: 1})");
    assert_eq!(limited.client.number("FROM v2 RETURN c"), 1);
    limited.assert_peak_fits();
}

#[test]
fn a_full_server_is_emptied_within_the_limit_and_its_folder_shrinks() {
    let (mut limited, mut random) = (Limited::new(), fastrand::Rng::with_seed(1));
    limited.client.query("UNWIND range(1, 100000) AS i CREATE (:Item {n: i})");
    limited.client.query("CREATE VIEW v AS MATCH (i:Item) RETURN collect(i.n) AS l");
    let mut text = || (0..200_000).map(|_| random.alphanumeric()).collect::<String>();
    while limited.attempt(run_with("CREATE (:Pad {s: $p})", text())).is_ok() {}
    let mut limited = limited.restart();
    assert_eq!(limited.client.number("FROM v RETURN size(l)"), 100_000);
    limited.client.query("MATCH (p:Pad) DELETE p");
    eventually(|| (folder_bytes(limited.data.path()) <= 8 * MIB).then_some(()));
    limited.assert_peak_fits();
}
