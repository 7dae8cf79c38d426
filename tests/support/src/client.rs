//! A blocking Bolt 4.4 client, for what no driver would send. bolt-proto encodes and decodes its messages.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use bolt_proto::message::{Begin, Hello, Pull, RunWithMetadata};
use bolt_proto::{Message, Value};

pub use crate::waiting::{GIVE_UP, eventually};

pub const MAGIC: [u8; 4] = [0x60, 0x60, 0xB0, 0x17];

pub struct Client(TcpStream);

pub fn run(query: &str) -> Message {
    Message::RunWithMetadata(RunWithMetadata::new(query.into(), HashMap::new(), HashMap::new()))
}

pub fn pull_all() -> Message {
    Message::Pull(Pull::new(HashMap::from([("n".into(), (-1).into())])))
}

impl Client {
    /// `account` is `user/password`.
    pub fn try_connect(address: &str, account: &str) -> Result<Client, String> {
        Client::try_connect_as(address, account, (4, 4))
    }

    /// Only plain values can be read from a later version than 4.4.
    pub fn try_connect_as(address: &str, account: &str, (major, minor): (u8, u8)) -> Result<Client, String> {
        let mut stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(GIVE_UP)).unwrap();
        let mut version = [0, 0, minor, major];
        stream.write_all(&[MAGIC, version, [0; 4], [0; 4], [0; 4]].concat()).unwrap();
        stream.read_exact(&mut version).unwrap();
        assert_eq!(version, [0, 0, minor, major]);
        let mut client = Client(stream);
        let (user, password) = account.split_once('/').unwrap();
        let hello = [("user_agent", "test"), ("scheme", "basic"), ("principal", user), ("credentials", password)];
        let hello = Message::Hello(Hello::new(hello.map(|(key, value)| (key.into(), value.into())).into()));
        client.send([hello.clone()]).unwrap();
        if (major, minor) >= (5, 1) {
            client.reply()?;
            let mut logon = hello.into_chunks().unwrap()[0][2..].to_vec();
            logon[1] = 0x6A;
            client.send_bytes(&logon);
        }
        client.reply().map(|_| client)
    }

    /// In one write, so that they arrive together.
    pub fn send(&mut self, messages: impl IntoIterator<Item = Message>) -> io::Result<()> {
        let chunks = messages.into_iter().flat_map(|message| message.into_chunks().unwrap());
        self.0.write_all(&chunks.flatten().collect::<Vec<u8>>())
    }

    pub fn send_bytes(&mut self, message: &[u8]) {
        self.try_send_bytes(message).unwrap();
    }

    pub fn try_send_bytes(&mut self, message: &[u8]) -> io::Result<()> {
        self.0.write_all(&frame(message))
    }

    pub fn receive_bytes(&mut self) -> io::Result<Vec<u8>> {
        let (mut message, mut length) = (Vec::new(), [0; 2]);
        loop {
            self.0.read_exact(&mut length)?;
            let mut chunk = vec![0; u16::from_be_bytes(length).into()];
            if chunk.is_empty() && !message.is_empty() {
                return Ok(message);
            }
            self.0.read_exact(&mut chunk)?;
            message.extend(chunk);
        }
    }

    pub fn receive(&mut self) -> io::Result<Message> {
        Ok(decode(&self.receive_bytes()?))
    }

    /// The records up to the next closing reply. If that is no success, `code: message` or `IGNORED`.
    pub fn reply(&mut self) -> Result<Vec<Vec<Value>>, String> {
        let mut rows = Vec::new();
        loop {
            match self.receive().map_err(|error| error.to_string())? {
                Message::Record(record) => rows.push(record.fields().to_vec()),
                Message::Success(_) => return Ok(rows),
                Message::Failure(failure) => {
                    let text = |key: &str| String::try_from(failure.metadata()[key].clone()).unwrap();
                    return Err(format!("{}: {}", text("code"), text("message")));
                }
                Message::Ignored => return Err("IGNORED".into()),
                other => panic!("unexpected {other:?}"),
            }
        }
    }

    pub fn call(&mut self, message: Message) {
        self.send([message]).unwrap();
        self.reply().unwrap();
    }

    pub fn begin(&mut self) {
        self.call(Message::Begin(Begin::new(HashMap::new())));
    }

    /// Since Bolt 5.4, drivers say first which of their APIs begins it. 0 is a transaction function.
    pub fn try_begin_as(&mut self, api: Option<u8>) -> Result<(), String> {
        let mut bytes = api.map_or(Vec::new(), |api| frame(&[0xB1, 0x54, api]));
        bytes.extend(frame(&[0xB1, 0x11, 0xA0]));
        self.0.write_all(&bytes).map_err(|error| error.to_string())?;
        api.map_or(Ok(()), |_| self.reply().map(drop))?;
        self.reply().map(drop)
    }

    pub fn try_commit(&mut self) -> Result<(), String> {
        self.send([Message::Commit]).map_err(|error| error.to_string())?;
        self.reply().map(drop)
    }

    pub fn reset(&mut self) {
        self.call(Message::Reset);
    }

    pub fn try_query(&mut self, query: &str) -> Result<Vec<Vec<Value>>, String> {
        self.try_request(run(query))
    }

    pub fn try_request(&mut self, run: Message) -> Result<Vec<Vec<Value>>, String> {
        self.send([run, pull_all()]).map_err(|error| error.to_string())?;
        let (opened, rows) = (self.reply(), self.reply());
        opened.and(rows)
    }

    #[track_caller]
    pub fn query(&mut self, query: &str) -> Vec<Vec<Value>> {
        self.try_query(query).expect(query)
    }

    /// The one integer that a query gives.
    #[track_caller]
    pub fn number(&mut self, query: &str) -> i64 {
        match self.query(query).concat()[..] {
            [Value::Integer(number)] => number,
            ref other => panic!("{query} gave {other:?}"),
        }
    }

    /// Runs a query that must fail, and resets the connection.
    #[track_caller]
    pub fn failure(&mut self, query: &str) -> String {
        let failure = self.try_query(query).expect_err(query);
        self.call(Message::Reset);
        failure
    }
}

/// A whole message, without its chunks' sizes.
pub fn decode(message: &[u8]) -> Message {
    match pin!(Message::from_stream(&frame(message)[..])).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(message) => message.unwrap(),
        Poll::Pending => unreachable!("a slice is always ready"),
    }
}

pub fn frame(message: &[u8]) -> Vec<u8> {
    let chunks = message.chunks(u16::MAX.into()).chain([&[][..]]);
    chunks.flat_map(|chunk| [&(chunk.len() as u16).to_be_bytes(), chunk].concat()).collect()
}
