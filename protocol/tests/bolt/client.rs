//! The tests' Bolt client on a stream in memory, whose other end is a connection to the mock.

use std::collections::HashMap;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll};
use std::time::Duration;

use bolt_proto::message::Record;
use bolt_proto::{Message, Value};
use retegraph_protocol::{Config, serve_connection};
pub use retegraph_test_support::client::MAGIC;
use retegraph_test_support::client::decode;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, ReadBuf};
use tokio::task::JoinHandle;

use crate::mock::Mock;

pub type Version = (u8, u8);
pub type Metadata = HashMap<String, Value>;

pub const VERSIONS: [Version; 12] =
    [(4, 1), (4, 2), (4, 3), (4, 4), (5, 0), (5, 1), (5, 2), (5, 3), (5, 4), (5, 6), (5, 7), (5, 8)];
pub const LATEST: Version = (5, 8);
pub const GOODBYE: &[u8] = b"\xB0\x02";
pub const RESET: &[u8] = b"\xB0\x0F";
pub const BEGIN: &[u8] = b"\xB1\x11\xA0";
pub const COMMIT: &[u8] = b"\xB0\x12";
pub const ROLLBACK: &[u8] = b"\xB0\x13";
pub const PULL_ALL: &[u8] = b"\xB1\x3F\xA1\x81n\xFF";
pub const LOGOFF: &[u8] = b"\xB0\x6B";

pub fn map<const N: usize>(entries: [(&str, Value); N]) -> Value {
    Value::Map(entries.into_iter().map(|(key, value)| (key.into(), value)).collect())
}

pub fn encode(value: Value) -> Vec<u8> {
    let chunks = Message::Record(Record::new(vec![value])).into_chunks().unwrap();
    chunks.iter().flat_map(|chunk| &chunk[2..]).skip(3).copied().collect()
}

pub fn request<const N: usize>(tag: u8, fields: [Value; N]) -> Vec<u8> {
    [0xB0 | N as u8, tag].into_iter().chain(fields.into_iter().flat_map(encode)).collect()
}

pub fn run(query: &str) -> Vec<u8> {
    request(0x10, [query.into(), map([]), map([])])
}

pub fn echo(encoded: &[u8]) -> Vec<u8> {
    [b"\xB3\x10\x84echo\xA1\x81p", encoded, b"\xA0"].concat()
}

/// HELLO (0x01) or LOGON (0x6A).
pub fn login(tag: u8, password: &str) -> Vec<u8> {
    request(tag, [map([("scheme", "basic".into()), ("principal", "me".into()), ("credentials", password.into())])])
}

pub fn frame(messages: &[&[u8]]) -> Vec<u8> {
    let mut wire = Vec::new();
    for message in messages {
        for chunk in message.chunks(1000) {
            wire.extend((chunk.len() as u16).to_be_bytes());
            wire.extend(chunk);
        }
        wire.extend([0, 0]);
    }
    wire
}

pub async fn until(condition: impl Fn() -> bool) {
    while !condition() {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

pub struct Client {
    pub stream: DuplexStream,
    pub mock: Mock,
    pub server: JoinHandle<io::Result<()>>,
    pub server_writes: Arc<AtomicUsize>,
    version: Version,
}

impl Client {
    pub fn dial(config: Config) -> Client {
        let (stream, far_end) = tokio::io::duplex(4096);
        let (mock, server_writes) = (Mock::default(), Arc::<AtomicUsize>::default());
        let far_end = CountingWrites(far_end, server_writes.clone());
        let server = tokio::spawn(serve_connection(far_end, Arc::new(mock.clone()), Arc::new(config)));
        Client { stream, mock, server, server_writes, version: (0, 0) }
    }

    pub async fn handshake(version: Version, config: Config) -> Client {
        let mut client = Client { version, ..Client::dial(config) };
        let proposal = [0, 0, version.1, version.0];
        client.stream.write_all(&[MAGIC, proposal, [0; 4], [0; 4], [0; 4]].concat()).await.unwrap();
        assert_eq!(client.stream.read_u32().await.unwrap().to_be_bytes(), proposal);
        client
    }

    pub async fn with_config(version: Version, config: Config) -> Client {
        let mut client = Client::handshake(version, config).await;
        client.call(&login(0x01, "secret")).await;
        if version >= (5, 1) {
            client.call(&login(0x6A, "secret")).await;
        }
        client
    }

    pub async fn new(version: Version) -> Client {
        Client::with_config(version, Config::default()).await
    }

    pub async fn send(&mut self, messages: &[&[u8]]) {
        self.stream.write_all(&frame(messages)).await.unwrap();
    }

    pub async fn receive_bytes(&mut self) -> Vec<u8> {
        let mut message = Vec::new();
        loop {
            let mut chunk = vec![0; self.stream.read_u16().await.unwrap().into()];
            if chunk.is_empty() && !message.is_empty() {
                return message;
            }
            self.stream.read_exact(&mut chunk).await.unwrap();
            message.extend(chunk);
        }
    }

    pub async fn receive(&mut self) -> Message {
        decode(&self.receive_bytes().await)
    }

    /// The next replies in short, such as `ok 0 1 more`; a failure is the last word of its code.
    pub async fn replies(&mut self, count: usize) -> String {
        let mut words = Vec::new();
        for _ in 0..count {
            words.push(match self.receive().await {
                Message::Success(success) if success.metadata().contains_key("has_more") => "more".into(),
                Message::Success(_) => "ok".into(),
                Message::Ignored => "ignored".into(),
                Message::Record(record) => i64::try_from(record.fields()[0].clone()).unwrap().to_string(),
                Message::Failure(failure) => self.code(failure.metadata()).rsplit('.').next().unwrap().to_owned(),
                other => panic!("unexpected {other:?}"),
            });
        }
        words.join(" ")
    }

    pub async fn expect(&mut self, messages: &[&[u8]], replies: &str) {
        self.send(messages).await;
        assert_eq!(self.replies(replies.split(' ').count()).await, replies, "Bolt {:?}", self.version);
    }

    pub async fn success(&mut self) -> Metadata {
        match self.receive().await {
            Message::Success(success) => success.metadata().clone(),
            other => panic!("expected SUCCESS, got {other:?}"),
        }
    }

    pub async fn call(&mut self, message: &[u8]) -> Metadata {
        self.send(&[message]).await;
        self.success().await
    }

    pub async fn failure(&mut self) -> Metadata {
        match self.receive().await {
            Message::Failure(failure) => failure.metadata().clone(),
            other => panic!("expected FAILURE, got {other:?}"),
        }
    }

    /// Expects a FAILURE that names `cause`, and then the end of the stream.
    pub async fn refused(&mut self, cause: &str) {
        let message = String::try_from(self.failure().await["message"].clone()).unwrap();
        assert!(message.contains(cause), "'{message}' should say '{cause}'");
        assert_eq!(self.rest().await, b"");
    }

    pub async fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        self.stream.read_to_end(&mut rest).await.unwrap();
        rest
    }

    pub async fn hang_up(self) -> io::Result<()> {
        drop(self.stream);
        self.server.await.unwrap()
    }

    fn code(&self, failure: &Metadata) -> String {
        failure[if self.version >= (5, 7) { "neo4j_code" } else { "code" }].clone().try_into().unwrap()
    }
}

struct CountingWrites(DuplexStream, Arc<AtomicUsize>);

impl AsyncRead for CountingWrites {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for CountingWrites {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.1.fetch_add(1, SeqCst);
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
