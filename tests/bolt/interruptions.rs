//! However a transaction is cut short, graph and views roll back together and the server goes on.

use bolt_proto::Message;
use retegraph_test_support::client::{Client, pull_all, run};
use retegraph_test_support::server::Server;

use crate::BINARY;

const ENDLESS: &str = "UNWIND range(1, 99999) AS a UNWIND range(1, 99999) AS b UNWIND range(1, 99999) AS c \
                       WITH a + b + c AS sum WHERE sum % 2 = 3 RETURN sum";
/// Quick in itself, but gives the view `trails` more rows than any machine could count.
const EXPLOSION: &str = "MATCH (a:Stop), (b:Stop) CREATE (a)-[:NEXT]->(b)";

fn prepare(server: &Server) -> Client {
    let mut client = server.connect();
    client.query("UNWIND range(1, 10) AS id CREATE (:Stop {id: id})");
    client.query("CREATE VIEW stops AS MATCH (s:Stop) RETURN sum(s.id) AS total");
    client.query("CREATE VIEW trails AS MATCH p = (:Stop)-[:NEXT*]->(:Stop) RETURN p");
    client
}

fn begin_writing(client: &mut Client) {
    client.begin();
    client.query("MATCH (s:Stop {id: 1}) CREATE (s)-[:NEXT]->(:Stop {id: 100})");
    assert_eq!(client.number("FROM stops RETURN total"), 155);
}

/// Readers never see an open write, so only a further write shows that the network was rolled back too.
#[track_caller]
fn assert_rolled_back(client: &mut Client) {
    assert_eq!(client.number("CYPHER views=off MATCH (s:Stop) RETURN sum(s.id)"), 55);
    assert_eq!(client.number("FROM stops RETURN total"), 55);
    client.begin();
    client.query("MATCH (s:Stop {id: 1}) CREATE (s)<-[:NEXT]-(:Stop {id: 5})");
    assert_eq!(client.number("MATCH ()-[r]->() RETURN count(r)"), 1);
    assert_eq!(client.number("FROM stops RETURN total"), 60);
    assert_eq!(client.number("FROM trails RETURN count(*)"), 1);
    client.call(Message::Rollback);
}

/// The replies to the head of a pipeline are held back until the server is busy with its tail.
fn start_long_query(client: &mut Client, query: &str) {
    client.send([run("RETURN 1"), pull_all(), run(query), pull_all()]).unwrap();
    client.reply().unwrap();
    client.reply().unwrap();
}

fn reset_interrupts(query: &str) {
    let server = BINARY.server();
    let mut client = prepare(&server);
    // A RESET may also overtake the query before it starts, which is no interruption.
    let was_interrupted = (0..20).any(|_| {
        begin_writing(&mut client);
        start_long_query(&mut client, query);
        client.send([Message::Reset]).unwrap();
        let (opened, rows) = (client.reply(), client.reply());
        client.reply().unwrap();
        assert_rolled_back(&mut client);
        opened.and(rows).unwrap_err().starts_with("Neo.ClientError.Transaction.Terminated")
    });
    assert!(was_interrupted);
}

#[test]
fn reset_interrupts_an_endless_query() {
    reset_interrupts(ENDLESS);
}

#[test]
fn reset_interrupts_an_exploding_view_update() {
    reset_interrupts(EXPLOSION);
}

#[test]
fn a_malformed_message_closes_only_its_connection() {
    let server = BINARY.server();
    let mut bystander = prepare(&server);
    let deep = [&b"\xB3\x10\x81x\xA1\x81p"[..], &[0x91; 10_000], b"\xC0\xA0"].concat();
    let unknown_request = b"\xB0\x55";
    let truncated = b"\xB3\x10\x88RET";
    let huge_list = b"\xB3\x10\x81x\xA1\x81p\xD6\x7F\xFF\xFF\xFF";
    for message in [&deep[..], unknown_request, truncated, huge_list] {
        let mut client = server.connect();
        begin_writing(&mut client);
        client.send_bytes(message);
        let failure = client.reply().unwrap_err();
        assert!(failure.starts_with("Neo.ClientError.Request.Invalid"), "{failure}");
        assert_eq!(client.receive().unwrap_err().kind(), std::io::ErrorKind::UnexpectedEof);
        assert_rolled_back(&mut bystander);
    }
}

#[test]
fn a_client_that_vanishes_is_rolled_back() {
    let server = BINARY.server();
    let mut bystander = prepare(&server);
    let unread_rows = "UNWIND range(1, 99999) AS a UNWIND range(1, 99999) AS b RETURN a, b";
    for running in [None, Some(ENDLESS), Some(EXPLOSION), Some(unread_rows)] {
        let mut client = server.connect();
        begin_writing(&mut client);
        if let Some(query) = running {
            start_long_query(&mut client, query);
        }
        drop(client);
        assert_rolled_back(&mut bystander);
    }
}

#[test]
fn the_query_timeout_fails_one_statement() {
    let server = BINARY.server_with(|command| command.args(["--query-timeout", "1.5"]));
    let mut client = prepare(&server);
    for query in [ENDLESS, EXPLOSION] {
        begin_writing(&mut client);
        let failure = client.failure(query);
        assert!(failure.contains("TransactionTimedOut") && failure.contains("1.5s"), "{failure}");
        assert_rolled_back(&mut client);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn the_memory_limit_fails_one_statement() {
    let server = BINARY.server_with(|command| command.args(["--max-memory", "128MiB"]));
    let mut client = prepare(&server);
    let rows = "UNWIND range(1, 9999) AS a UNWIND range(1, 9999) AS b";
    let [sort, collect, create] = ["RETURN a, b ORDER BY b", "RETURN size(collect([a, b]))", "CREATE (:Stop {id: b})"]
        .map(|end| format!("{rows} {end}"));
    for query in [&sort, &collect, &create, EXPLOSION] {
        begin_writing(&mut client);
        let failure = client.failure(query);
        assert!(failure.contains("OutOfMemory") && failure.contains("128 MiB"), "{query}: {failure}");
        assert_rolled_back(&mut client);
    }
}
