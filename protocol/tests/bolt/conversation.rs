//! The state machine, as a well-behaved client sees it.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bolt_proto::{Message, Value};
use retegraph_protocol::{AccessMode, Config, TransactionOptions};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::client::*;

fn pull(n: i64, qid: i64) -> Vec<u8> {
    request(0x3F, [map([("n", n.into()), ("qid", qid.into())])])
}

fn discard(n: i64, qid: i64) -> Vec<u8> {
    request(0x2F, [map([("n", n.into()), ("qid", qid.into())])])
}

#[tokio::test]
async fn the_handshake_picks_the_best_version_in_the_first_usable_range() {
    let cases: [([u32; 4], u32); 5] = [
        ([0x01FF, 0x08_0805, 0x02_0404, 0x03], 0x0805),
        ([0x0104, 0x04, 0, 0], 0x0104),
        ([0x01_0505, 0, 0, 0], 0x0405),
        ([0x06, 0xFF_FF05, 0, 0], 0x0805),
        ([0x0505, 0x04, 0x03, 0x06], 0),
    ];
    for (proposals, chosen) in cases {
        let mut client = Client::dial(Config::default());
        client.stream.write_all(&[&MAGIC[..], &proposals.map(u32::to_be_bytes).concat()].concat()).await.unwrap();
        assert_eq!(client.stream.read_u32().await.unwrap(), chosen);
        assert_eq!(client.hang_up().await.is_ok(), chosen != 0);
    }
}

#[tokio::test]
async fn an_auto_commit_query_has_a_full_summary() {
    for version in VERSIONS {
        let mut client = Client::new(version).await;
        let header = client.call(&run("2")).await;
        assert_eq!(header["fields"], vec!["x"].into());
        assert!(header.contains_key("t_first") && !header.contains_key("qid"));
        assert_eq!(header.get("db"), (version == LATEST).then_some(&"neo4j".into()));
        client.expect(&[PULL_ALL], "0 1").await;
        let mut summary = client.success().await;
        assert!(matches!(summary.remove("t_last"), Some(Value::Integer(0..))));
        assert_eq!(summary.remove("statuses").is_some(), version >= (5, 6));
        let expected = map([
            ("type", "rw".into()),
            ("db", "neo4j".into()),
            ("bookmark", "mark".into()),
            ("stats", map([("nodes-created", 2.into()), ("contains-updates", true.into())])),
            ("plan", map([("operatorType", "Mock".into())])),
        ]);
        assert_eq!(Value::Map(summary), expected);
        client.send(&[GOODBYE]).await;
        assert_eq!(client.rest().await, b"");
        assert_eq!(client.mock.log(), "begin 2 commit");
    }
}

#[tokio::test]
async fn a_transaction_interleaves_its_results() {
    for version in VERSIONS {
        let mut client = Client::new(version).await;
        let extra = [("mode", "r".into()), ("tx_timeout", 600_000.into()), ("bookmarks", vec!["b"].into())];
        client.call(&request(0x11, [map(extra)])).await;
        let expected = TransactionOptions {
            is_retried: false,
            auto_commit: false,
            mode: AccessMode::Read,
            database: "neo4j".into(),
            timeout: Some(Duration::from_secs(600)),
            bookmarks: vec!["b".into()],
            metadata: Vec::new(),
        };
        assert_eq!(*client.mock.options.lock(), Some(expected));
        for (qid, query) in [(0, "5"), (1, "6"), (2, "7")] {
            assert_eq!(client.call(&run(query)).await["qid"], qid.into());
        }
        client.expect(&[&pull(2, 0), &pull(1, -1), &discard(2, 0), &pull(9, 0)], "0 1 more 0 more more 4 ok").await;
        client.expect(&[&discard(-1, 1)], "ok").await;
        assert_eq!(client.call(COMMIT).await["bookmark"], "mark".into());
        client.expect(&[BEGIN, ROLLBACK, BEGIN, &pull(1, 3)], "ok ok ok ArgumentError").await;
        assert_eq!(client.mock.log(), "begin 5 6 7 discard discard commit begin rollback begin rollback");
    }
}

#[tokio::test]
async fn a_failure_rolls_back_and_ignores_until_reset() {
    for version in VERSIONS {
        let mut client = Client::new(version).await;
        client.expect(&[BEGIN, &run("fail"), PULL_ALL, COMMIT], "ok").await;
        let failure = client.failure().await;
        assert_eq!(failure["message"], "bad query".into());
        assert_eq!(failure.contains_key("code"), version < (5, 7));
        for key in ["neo4j_code", "gql_status", "description"] {
            assert_eq!(failure.contains_key(key), version >= (5, 7));
        }
        assert_eq!(client.replies(2).await, "ignored ignored");
        assert_eq!(client.mock.log(), "begin fail rollback");
        client.expect(&[RESET, &run("1"), PULL_ALL], "ok ok 0 ok").await;
    }
}

#[tokio::test]
async fn a_discard_that_a_reset_has_overtaken_succeeds() {
    let mut client = Client::new(LATEST).await;
    client.expect(&[&run("5"), &pull(1, -1)], "ok 0 more").await;
    client.expect(&[RESET, &discard(-1, -1), &run("1"), PULL_ALL], "ok ok ok 0 ok").await;
    client.expect(&[&discard(-1, -1)], "Invalid").await;
}

#[tokio::test]
async fn the_connection_survives_panics_and_bad_arguments() {
    let mut client = Client::new(LATEST).await;
    client.expect(&[&run("panic"), PULL_ALL], "UnknownError ignored").await;
    client.expect(&[RESET, &run("lopsided"), PULL_ALL], "ok ok UnknownError").await;
    client.expect(&[RESET, &echo(b"\xB1t\xFF"), &echo(b"\xB1t\xFF")], "ok ArgumentError ignored").await;
    client.expect(&[RESET, &request(0x11, [map([("db", "other".into())])])], "ok DatabaseNotFound").await;
    client.expect(&[RESET, &request(0x11, [map([("imp_user", "you".into())])])], "ok ArgumentError").await;
    client.expect(&[RESET, &run("1"), PULL_ALL], "ok ok 0 ok").await;
    assert_eq!(client.mock.log(), "begin panic rollback begin lopsided rollback begin 1 commit");
}

#[tokio::test(flavor = "multi_thread")]
async fn reset_interrupts_earlier_work_and_spares_later_work() {
    let mut client = Client::new(LATEST).await;
    for _ in 0..50 {
        client.mock.calls.lock().clear();
        client.send(&[BEGIN, &run("block"), PULL_ALL, COMMIT]).await;
        until(|| client.mock.log() == "begin block").await;
        let requests = [RESET, &run("2"), RESET, &run("1"), PULL_ALL];
        client.expect(&requests, "ok Terminated ignored ignored ok ignored ok ok 0 ok").await;
        assert_eq!(client.mock.log(), "begin block rollback begin 1 commit");
    }
}

#[tokio::test]
async fn a_disconnect_or_a_dropped_future_interrupts_and_rolls_back() {
    for drop_future in [false, true] {
        let mut client = Client::new(LATEST).await;
        let mock = client.mock.clone();
        client.send(&[&run("block"), PULL_ALL]).await;
        until(|| mock.log() == "begin block").await;
        if drop_future {
            client.server.abort();
            client.rest().await;
        } else {
            client.hang_up().await.unwrap();
        }
        assert_eq!(mock.log(), "begin block rollback");
    }
}

#[tokio::test]
async fn rows_arrive_while_the_query_is_still_running() {
    let mut client = Client::new(LATEST).await;
    client.expect(&[&run("trickle"), PULL_ALL], "ok 0").await;
    client.expect(&[RESET], "Terminated ok").await;
}

#[tokio::test]
async fn a_pipeline_is_answered_in_one_write() {
    let config = Config { flush_interval: Duration::from_secs(600), ..Config::default() };
    let mut client = Client::with_config(LATEST, config).await;
    client.server_writes.store(0, SeqCst);
    client.expect(&[BEGIN, &run("3"), PULL_ALL, COMMIT], "ok ok 0 1 2 ok ok").await;
    assert_eq!(client.server_writes.load(SeqCst), 1);
}

#[tokio::test]
async fn an_unread_result_holds_a_bounded_buffer_and_can_be_reset() {
    let mut client = Client::with_config(LATEST, Config { reply_buffer_bytes: 8192, ..Config::default() }).await;
    client.expect(&[&run("endless"), PULL_ALL], "ok").await;
    for row in 0..20_000 {
        assert_eq!(client.replies(1).await, row.to_string());
        // A record takes at least 8 bytes, and the stream itself holds 4096.
        assert!(client.mock.rows_pushed.load(SeqCst) < row + (8192 + 4096) / 8 + 4);
    }
    client.send(&[RESET]).await;
    until(|| client.mock.log() == "begin endless rollback").await;
    while let Message::Record(_) = client.receive().await {}
    client.expect(&[&run("1"), PULL_ALL], "ok ok 0 ok").await;
}

#[tokio::test]
async fn route_names_the_dialled_address_in_every_role() {
    for version in VERSIONS {
        let mut client = Client::new(version).await;
        let target = if version >= (4, 4) { map([]) } else { Value::Null };
        client.send(&[&request(0x66, [map([("address", "here:1".into())]), Value::List(vec![]), target])]).await;
        if version < (4, 3) {
            client.refused("has no request 0x66").await;
            continue;
        }
        let table: Metadata = client.success().await["rt"].clone().try_into().unwrap();
        let server = |role: &str| map([("role", role.into()), ("addresses", vec!["here:1"].into())]);
        assert_eq!(table["servers"], Value::List(["ROUTE", "READ", "WRITE"].map(server).into()));
        assert_eq!(table.get("db"), (version >= (4, 4)).then_some(&"neo4j".into()));
    }
}

#[tokio::test]
async fn a_client_can_log_off_and_on_again() {
    let mut client = Client::handshake(LATEST, Config::default()).await;
    let hello = client.call(b"\xB1\x01\xA0").await;
    assert_eq!(hello["server"], "Neo4j/5.26.0".into());
    assert_eq!(hello["hints"], map([("ssr.enabled", true.into()), ("telemetry.enabled", true.into())]));
    let logon = login(0x6A, "secret");
    client.expect(&[&logon, b"\xB1\x54\x01", LOGOFF, &logon, &run("1"), PULL_ALL], "ok ok ok ok ok 0 ok").await;
    client.expect(&[LOGOFF, &run("1")], "ok").await;
    client.refused("RUN is not allowed before LOGON").await;
}

#[tokio::test]
async fn a_wrong_password_closes_the_connection() {
    for version in VERSIONS {
        let mut client = Client::handshake(version, Config::default()).await;
        client.send(&[&login(0x01, "guess"), &login(0x6A, "guess"), &run("1")]).await;
        if version >= (5, 1) {
            client.success().await;
        }
        client.refused("wrong password").await;
        assert_eq!(client.mock.log(), "");
    }
}

#[tokio::test]
async fn a_change_of_user_is_never_ignored() {
    let mut client = Client::new(LATEST).await;
    client.send(&[&run("block")]).await;
    until(|| client.mock.log() == "begin block").await;
    client.expect(&[LOGOFF, &login(0x6A, "guess"), RESET], "Terminated ok").await;
    client.refused("wrong password").await;

    let mut client = Client::new(LATEST).await;
    client.expect(&[LOGOFF, &login(0x6A, "secret"), RESET, &run("1"), PULL_ALL], "ok ok ok ok 0 ok").await;
    client.expect(&[&run("fail"), LOGOFF], "SyntaxError").await;
    client.refused("LOGOFF is not allowed").await;
}

#[tokio::test]
async fn goodbye_interrupts_the_work_before_it() {
    let mut client = Client::new(LATEST).await;
    client.send(&[&run("block"), PULL_ALL]).await;
    until(|| client.mock.log() == "begin block").await;
    client.expect(&[GOODBYE], "Terminated ignored").await;
    assert_eq!(client.rest().await, b"");
    assert_eq!(client.mock.log(), "begin block rollback");
}

#[tokio::test]
async fn a_waiting_request_is_kept_alive() {
    let config = Config { keep_alive_interval: Duration::from_millis(1), ..Config::default() };
    let mut client = Client::with_config(LATEST, config).await;
    client.send(&[&run("block")]).await;
    until(|| client.mock.log() == "begin block").await;
    for _ in 0..3 {
        assert_eq!(client.stream.read_u16().await.unwrap(), 0);
    }
    client.expect(&[RESET], "Terminated ok").await;
}

#[test]
fn a_tuned_socket_probes_its_peer() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let socket = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    retegraph_protocol::tune_socket(&socket).unwrap();
    assert!(socket2::SockRef::from(&socket).keepalive().unwrap() && socket.nodelay().unwrap());
}

#[tokio::test]
async fn a_failure_after_a_commit_invites_no_retry() {
    let mut client = Client::new(LATEST).await;
    client.expect(&[&run("committed"), PULL_ALL], "ok").await;
    let failure = client.failure().await;
    assert_eq!(failure["neo4j_code"], "Neo.DatabaseError.Statement.ExecutionFailed".into());
    assert_eq!(failure["message"], "no room. The statement's writes were committed before this failure".into());
}
