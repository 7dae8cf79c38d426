//! The server is stopped in the middle of concurrent writes, and started again on the same folder.
#![cfg(unix)]

use std::sync::mpsc;
use std::thread;

use retegraph_test_support::client::{pull_all, run};
use retegraph_test_support::server::{FREE_PORT, Server};
use tempfile::tempdir;

use crate::BINARY;

const WRITERS: usize = 3;

/// Each writer commits pairs of nodes numbered from 1. Returns how many commits of each were acknowledged.
fn stop_while_writing(server: Server, round: usize, stop: fn(Server)) -> [i64; WRITERS] {
    let (progress, commits) = mpsc::channel();
    let writers = std::array::from_fn(|writer| {
        let (mut client, progress) = (server.connect(), progress.clone());
        let item = move |n| format!("(:Item {{round: {round}, writer: {writer}, n: {n}}})");
        thread::spawn(move || {
            let acknowledged =
                (1..).take_while(|&n| client.try_query(&format!("CREATE {0}-[:TWIN]->{0}", item(n))).is_ok());
            acknowledged.inspect(|_| progress.send(()).unwrap()).count() as i64
        })
    });
    drop(progress);
    assert_eq!(commits.iter().take(60).count(), 60);
    stop(server);
    writers.map(|writer| writer.join().unwrap())
}

fn acknowledged_commits_survive(durability: &str, stop: fn(Server)) {
    let data = tempdir().unwrap();
    let start = || Server::start(BINARY.serve(data.path(), FREE_PORT).args(["--durability", durability]));
    let mut server = start();
    let mut client = server.connect();
    client.query("CREATE INDEX by_round FOR (i:Item) ON (i.round)");
    client.query("CREATE VIEW pairs AS MATCH (i:Item)-[:TWIN]->() RETURN i.round AS round, i.writer AS writer, count(*) AS pairs");
    for round in 0..3 {
        let acknowledged = stop_while_writing(server, round, stop);
        server = start();
        client = server.connect();
        for (writer, acknowledged) in acknowledged.into_iter().enumerate() {
            let pairs =
                client.number(&format!("FROM pairs WHERE round = {round} AND writer = {writer} RETURN sum(pairs)"));
            // One more commit may have been durable without its reply.
            assert!((acknowledged..=acknowledged + 1).contains(&pairs), "{pairs} of {acknowledged} commits");
            let sum = client.number(&format!("MATCH (i:Item {{round: {round}, writer: {writer}}}) RETURN sum(i.n)"));
            assert_eq!(sum, pairs * (pairs + 1));
        }
        assert_eq!(client.query("SHOW RANGE INDEXES YIELD name"), [["by_round".into()]]);
    }
}

fn terminate(server: Server) {
    assert_eq!(server.terminate().code(), Some(0));
}

#[test]
fn after_sigterm() {
    acknowledged_commits_survive("full", terminate);
}

#[test]
fn after_sigterm_with_relaxed_durability() {
    acknowledged_commits_survive("relaxed", terminate);
}

#[test]
fn after_sigkill() {
    acknowledged_commits_survive("full", Server::kill);
}

#[test]
fn a_transaction_that_is_still_running_leaves_nothing() {
    for stop in [terminate, Server::kill] {
        let data = tempdir().unwrap();
        let server = Server::start(&mut BINARY.serve(data.path(), FREE_PORT));
        let mut client = server.connect();
        client.query("CREATE VIEW nodes AS MATCH (n) RETURN count(*) AS nodes");
        client.begin();
        client.query("CREATE ()");
        client
            .send([run("UNWIND range(1, 999999) AS a UNWIND range(1, 999999) AS b RETURN max(a + b)"), pull_all()])
            .unwrap();
        stop(server);
        let server = Server::start(&mut BINARY.serve(data.path(), FREE_PORT));
        assert_eq!(server.connect().number("FROM nodes RETURN nodes"), 0);
    }
}
