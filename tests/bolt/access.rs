//! Accounts, and the limits on connections.

use std::io::Read;
use std::net::TcpStream;
use std::process::{Command, Stdio};

use bolt_proto::Message;
use retegraph_test_support::client::{Client, GIVE_UP, eventually, pull_all, run};
use retegraph_test_support::server::{FREE_PORT, OWNER, READER, Server, with_accounts};
use tempfile::tempdir;

use crate::BINARY;

/// A server whose limit on open files is set by `ulimit` with these arguments.
fn under_file_limit(limit: &str, data: &std::path::Path) -> Server {
    let (plain, mut shell) = (BINARY.serve(data, FREE_PORT), Command::new("sh"));
    shell.arg("-c").arg(format!("ulimit {limit} && exec \"$@\"")).arg("sh");
    Server::start(with_accounts(shell.arg(plain.get_program()).args(plain.get_args())).stderr(Stdio::piped()))
}

#[test]
fn the_reader_reads_and_changes_nothing() {
    let server = BINARY.server_with(with_accounts);
    let (mut owner, mut reader) = (server.log_in(OWNER), server.log_in(READER));
    owner.query("CREATE (:Item {id: 1})");
    owner.query("CREATE INDEX by_id FOR (i:Item) ON (i.id)");
    owner.query("CREATE VIEW items AS MATCH (i:Item) RETURN i.id AS id");
    for query in [
        "CREATE ()",
        "MATCH (i:Item) SET i.id = 2",
        "PROFILE MATCH (i) DELETE i",
        "CALL { MERGE (:Other) } IN TRANSACTIONS",
        "CREATE VIEW more AS RETURN 1 AS one",
        "DROP VIEW items",
        "DROP INDEX by_id",
        "CREATE CONSTRAINT FOR (i:Item) REQUIRE i.id IS NOT NULL",
    ] {
        assert!(reader.failure(query).starts_with("Neo.ClientError.Security.Forbidden"), "{query}");
        reader.begin();
        assert!(reader.try_query(query).is_err(), "{query}");
        reader.call(Message::Reset);
    }
    assert_eq!(reader.number("FROM items RETURN sum(id)"), 1);
    assert_eq!(reader.number("MATCH (n) RETURN count(n)"), 1);
}

#[test]
fn the_right_password_gets_in_among_wrong_ones_and_no_secret_is_printed() {
    let server = BINARY.server_with(|command| with_accounts(command).stderr(Stdio::piped()));
    std::thread::scope(|scope| {
        for _ in 0..50 {
            scope.spawn(|| {
                for wrong in ["ada/guess", "bob/open/sesame"] {
                    let refusal = Client::try_connect(&server.address, wrong).err().unwrap();
                    assert!(refusal.starts_with("Neo.ClientError.Security.Unauthorized"), "{refusal}");
                }
            });
        }
        assert!(Client::try_connect(&server.address, "ada/open").is_err());
        assert!(server.log_in(OWNER).failure("RETURN 'private' / 2").contains("Error"));
    });
    assert_eq!(server.later_output(), "");
}

#[test]
fn a_client_over_the_limit_is_told_so() {
    let server = BINARY.server_with(|command| command.args(["--max-connections", "2"]));
    let (first, mut second) = (server.connect(), server.connect());
    let refusal = Client::try_connect(&server.address, "/").err().unwrap();
    assert!(refusal.starts_with("Neo.TransientError") && refusal.contains("limit of 2 connections"), "{refusal}");
    assert_eq!(second.number("RETURN 1"), 1);
    drop(first);
    assert_eq!(eventually(|| Client::try_connect(&server.address, "/").ok()).number("RETURN 2"), 2);
}

#[test]
fn connections_that_never_log_in_make_room_for_one_that_does() {
    let data = tempdir().unwrap();
    let server = under_file_limit("-n 128", data.path());
    let mut earlier = server.log_in(OWNER);
    let silent: Vec<_> = (0..200).map(|_| TcpStream::connect(&server.address).unwrap()).collect();
    assert_eq!(server.log_in(OWNER).number("CREATE () RETURN 1"), 1);
    assert_eq!(earlier.number("MATCH (n) RETURN count(n)"), 1);
    silent[0].set_read_timeout(Some(GIVE_UP)).unwrap();
    assert_eq!((&silent[0]).read(&mut [0]).unwrap(), 0);
    assert!(server.later_output().contains("128 open files allows only 48 connections"));
}

#[test]
fn a_thousand_connections_are_served_despite_a_low_soft_limit() {
    assert!(rlimit::increase_nofile_limit(4096).unwrap() >= 2048, "the test needs more open files");
    let data = tempdir().unwrap();
    let server = under_file_limit("-S -n 256", data.path());
    let mut clients: Vec<_> = (0..1000).map(|_| server.log_in(OWNER)).collect();
    clients.iter_mut().for_each(Client::begin);
    assert_eq!(clients[0].number("SHOW TRANSACTIONS YIELD connectionId RETURN count(DISTINCT connectionId)"), 1000);
    for client in &mut clients {
        client.call(Message::Commit);
        client.send([run("CREATE ()"), pull_all()]).unwrap();
    }
    for client in &mut clients {
        client.reply().and_then(|_| client.reply()).unwrap();
    }
    assert_eq!(clients[0].number("MATCH (n) RETURN count(n)"), 1000);
}
