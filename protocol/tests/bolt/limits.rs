//! Bad input, and the bounds on what a client can make the server hold.

use std::io::ErrorKind;
use std::time::Duration;

use retegraph_protocol::{Config, Limits};
use tokio::io::AsyncWriteExt;

use crate::client::*;

#[tokio::test]
async fn other_protocols_are_turned_away() {
    let mut client = Client::dial(Config::default());
    client.stream.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
    assert!(client.rest().await.starts_with(b"HTTP/1.1 400"));
    assert!(client.hang_up().await.unwrap_err().to_string().contains("HTTP"));

    let mut client = Client::dial(Config::default());
    client.stream.write_all(b"\x16\x03\x01\x02").await.unwrap();
    assert_eq!(client.rest().await, b"");
    assert_eq!(client.hang_up().await.unwrap_err().kind(), ErrorKind::InvalidData);
}

#[tokio::test]
async fn a_client_that_never_logs_in_is_dropped() {
    let config = Config { login_timeout: Duration::from_millis(500), ..Config::default() };
    let mut logged_off = Client::with_config(LATEST, config.clone()).await;
    let mut logged_in = Client::with_config(LATEST, config.clone()).await;
    logged_off.call(LOGOFF).await;
    for mut client in [Client::dial(config.clone()), Client::handshake(LATEST, config).await, logged_off] {
        assert_eq!(client.rest().await, b"");
        assert_eq!(client.hang_up().await.unwrap_err().kind(), ErrorKind::TimedOut);
    }
    logged_in.expect(&[RESET], "ok").await;
}

#[tokio::test]
async fn a_malformed_or_misplaced_request_rolls_back_and_closes() {
    let cases: [(&[u8], &str); 7] = [
        (b"\x01\x02", "not a structure"),
        (b"\xB0\x77", "no request 0x77"),
        (b"\xB1\x10\x80", "RUN takes 3 fields, not 1"),
        (b"\xB3\x10\x01\xA0\xA0", "the query must be a string, not an integer"),
        (b"\xB1\x3F\xA1\x81n\x00", "n must be a positive number"),
        (BEGIN, "BEGIN is not allowed inside a transaction"),
        (b"\xB1\x01\xA0", "HELLO is not allowed after login"),
    ];
    for (message, cause) in cases {
        let mut client = Client::new(LATEST).await;
        client.expect(&[BEGIN, message, COMMIT], "ok").await;
        client.refused(cause).await;
        assert_eq!(client.mock.log(), "begin rollback");
    }
}

#[tokio::test]
async fn a_message_without_end_is_cut_off() {
    let unfinished = |bytes| frame(&[&vec![1; bytes]]).strip_suffix(&[0, 0]).unwrap().to_vec();
    let mut client = Client::handshake(LATEST, Config::default()).await;
    client.stream.write_all(&unfinished(50_000)).await.unwrap();
    client.refused("larger than the limit of 32768 bytes").await;

    let limits = Limits { message_bytes: 100_000, ..Config::default().limits };
    let mut client = Client::with_config(LATEST, Config { limits, ..Config::default() }).await;
    client.stream.write_all(&unfinished(200_000)).await.unwrap();
    client.refused("larger than the limit of 100000 bytes").await;
}

#[tokio::test]
async fn a_large_request_may_be_pipelined_behind_the_login() {
    let mut client = Client::handshake(LATEST, Config::default()).await;
    let large = echo(&encode("x".repeat(500_000).into()));
    client.expect(&[&login(0x01, ""), &login(0x6A, "secret"), &large], "ok ok ok").await;
}

#[tokio::test]
async fn a_long_pipeline_is_held_back_and_a_disconnect_behind_it_is_noticed() {
    let limits = Limits { queued_bytes: 1000, ..Config::default().limits };
    let mut client = Client::with_config(LATEST, Config { limits, ..Config::default() }).await;
    let mock = client.mock.clone();
    client.send(&[&run("block")]).await;
    let flood = frame(&vec![PULL_ALL; 5000]);
    let writing = tokio::time::timeout(Duration::from_millis(200), client.stream.write_all(&flood));
    assert!(writing.await.is_err(), "the server read the whole pipeline");
    until(|| mock.log() == "begin block").await;
    assert_eq!(client.hang_up().await.unwrap_err().kind(), ErrorKind::BrokenPipe);
    assert_eq!(mock.log(), "begin block rollback");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pipeline_longer_than_the_queue_is_answered_in_full() {
    let limits = Limits { queued_bytes: 100, ..Config::default().limits };
    let mut client = Client::with_config(LATEST, Config { limits, ..Config::default() }).await;
    client.send(&[BEGIN, ROLLBACK].repeat(2000)).await;
    assert_eq!(client.replies(4000).await, ["ok"; 4000].join(" "));
}

#[tokio::test]
async fn open_results_are_bounded() {
    let mut client = Client::with_config(LATEST, Config { max_open_results: 2, ..Config::default() }).await;
    client.expect(&[BEGIN, &run("1"), &run("1"), &run("1")], "ok ok ok ArgumentError").await;
}
