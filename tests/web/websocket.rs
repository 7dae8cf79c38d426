//! Bolt over WebSocket, on both ports.

use std::collections::HashMap;
use std::net::TcpStream;

use bolt_proto::Message;
use bolt_proto::message::Hello;
use retegraph_test_support::client::{eventually, pull_all, run};
use retegraph_test_support::server::{OWNER, READER, with_accounts};
use tokio_tungstenite::tungstenite::{self, Message as Frame, WebSocket};

use crate::http::{dial, get_with};
use crate::site::Site;

const OPENING: [&str; 4] = [
    "Connection: keep-alive, Upgrade",
    "Upgrade: websocket",
    "Sec-WebSocket-Version: 13",
    "Sec-WebSocket-Key: MDEyMzQ1Njc4OWFiY2RlZg==",
];

struct Socket(WebSocket<TcpStream>);

impl Socket {
    fn open(address: &str, account: &str) -> Self {
        let mut socket = Self(tungstenite::client(format!("ws://{address}/bolt"), dial(address)).unwrap().0);
        // A message may end anywhere.
        for piece in [&[0x60, 0x60, 0xB0][..], &[], &[0x17, 0, 0, 4, 4], &[0; 12]] {
            socket.0.send(Frame::binary(piece.to_vec())).unwrap();
        }
        assert_eq!(socket.0.read().unwrap(), Frame::binary(vec![0, 0, 4, 4]));
        let (user, password) = account.split_once('/').unwrap();
        let hello = [("user_agent", "test"), ("scheme", "basic"), ("principal", user), ("credentials", password)];
        socket.send(Message::Hello(Hello::new(HashMap::from(hello.map(|(key, text)| (key.into(), text.into()))))));
        socket
    }

    fn send(&mut self, message: Message) {
        message.into_chunks().unwrap().into_iter().for_each(|chunk| self.0.send(Frame::Binary(chunk)).unwrap());
    }

    fn query(&mut self, query: &str) -> &mut Self {
        self.send(run(query));
        self.send(pull_all());
        self
    }

    /// Reads until `text` has come, and returns the number of bytes.
    #[track_caller]
    fn expect(&mut self, text: &str) -> usize {
        let mut received = Vec::new();
        loop {
            let searched = received.len().saturating_sub(text.len());
            received.extend_from_slice(&self.0.read().expect(text).into_data());
            if received[searched..].windows(text.len()).any(|window| window == text.as_bytes()) {
                return received.len();
            }
        }
    }

    fn is_closed(&mut self) -> bool {
        std::iter::repeat_with(|| self.0.read()).find(|frame| !matches!(frame, Ok(Frame::Binary(_)))).is_some_and(
            |end| !matches!(end, Err(tungstenite::Error::Io(error)) if error.kind() == std::io::ErrorKind::WouldBlock),
        )
    }
}

fn status(address: &str, headers: &[&str]) -> u16 {
    get_with(address, "/bolt", &[&OPENING, headers].concat()).status
}

#[test]
fn foreign_pages_are_refused() {
    let site = Site::with(|command| command.env("RETEGRAPH_ALLOW_ORIGIN", "https://App.test:443/,http://b.test:81"));
    for address in [&site.bolt, &site.http] {
        assert_eq!(status(address, &[]), 101);
        for origin in ["https://app.test", "http://b.test:81", &format!("http://{}", site.http)] {
            assert_eq!(status(address, &[&format!("Origin: {origin}")]), 101, "{origin}");
        }
        for origin in ["http://app.test", "https://app.test:8", "http://b.test", "http://localhost.test", "null", "é"]
        {
            assert_eq!(status(address, &[&format!("Origin: {origin}")]), 403, "{origin}");
        }
        assert_eq!(status(address, &["Host: rebound.test", "Origin: http://rebound.test"]), 403);
    }
    assert_eq!(status(&site.bolt, &["Origin: http://localhost:3000"]), 101);
    assert_eq!(status(&site.http, &["Origin: http://localhost:3000"]), 403);
}

#[test]
fn the_accounts_hold_on_both_ports() {
    let site = Site::with(with_accounts);
    for address in [&site.bolt, &site.http] {
        let mut stranger = Socket::open(address, "ada/guess");
        stranger.expect("Security.Unauthorized");
        assert!(stranger.is_closed());
        Socket::open(address, READER).query("CREATE ()").expect("Security.Forbidden");
        Socket::open(address, OWNER).query("CREATE ()").expect("bookmark");
    }
    assert_eq!(site.connect().number("MATCH (n) RETURN count(n)"), 2);
}

#[test]
fn the_ports_share_the_limit_on_connections() {
    let site = Site::with(|command| command.args(["--max-connections", "1"]));
    let _first = site.connect();
    Socket::open(&site.http, OWNER).expect("limit of 1 connections");
}

#[test]
fn large_requests_and_results_pass() {
    let (site, text) = (Site::new(), "x".repeat(300_000));
    let mut socket = Socket::open(&site.bolt, OWNER);
    assert!(socket.query(&format!("UNWIND range(1, 40) AS i RETURN '{text}' AS text")).expect("bookmark") > 12_000_000);
}

#[test]
fn a_query_stops_when_its_page_goes_away() {
    let site = Site::new();
    let (mut socket, mut client) = (Socket::open(&site.http, OWNER), site.connect());
    let mut wait_for = |count| {
        eventually(|| (client.number("SHOW TRANSACTIONS YIELD status RETURN count(*)") == count).then_some(()));
    };
    socket.query("UNWIND range(1, 1000000) AS a UNWIND range(1, 1000000) AS b RETURN sum(a % b)");
    wait_for(2);
    socket.0.close(None).unwrap();
    wait_for(1);
}

#[test]
fn text_and_oversized_messages_close_the_connection() {
    let site = Site::new();
    for (frame, code) in [(Frame::text("RETURN 1"), 1003), (Frame::binary(vec![0; 200_000]), 1009)] {
        let mut socket = Socket::open(&site.bolt, OWNER);
        socket.expect("Neo4j/");
        socket.0.send(frame).unwrap();
        let Frame::Close(Some(farewell)) = socket.0.read().unwrap() else { panic!("it should close with a code") };
        assert_eq!(u16::from(farewell.code), code);
    }
    assert_eq!(site.connect().number("RETURN 1"), 1);
}

#[test]
fn another_version_is_refused_with_ours() {
    let site = Site::new();
    let opening = OPENING.map(|header| header.replace("13", "8"));
    for address in [&site.bolt, &site.http] {
        let refusal = get_with(address, "/bolt", &opening.each_ref().map(String::as_str));
        assert_eq!((refusal.status, refusal.header("sec-websocket-version")), (426, Some("13")));
    }
}
