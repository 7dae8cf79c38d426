//! A small blocking client for the command line. It runs auto-commit statements over Bolt 5.0.
//!
//! Rows are read from the socket one at a time, so a result of any size takes the memory of one row.
//! A row cannot hold nodes, relationships or paths.

mod tls;
mod uri;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

pub use uri::Uri;

use crate::chunks::{self, Assembler};
use crate::decode::Decoder;
use crate::handshake::{Dialect, MAGIC, Version};
use crate::{Config, ElementIds, Failure, Limits, Map, RecordWriter, Value};

const VERSION: Version = Version(5, 0);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

const HELLO: u8 = 0x01;
const RESET: u8 = 0x0F;
const RUN: u8 = 0x10;
const PULL: u8 = 0x3F;
const SUCCESS: u8 = 0x70;
const RECORD: u8 = 0x71;
const IGNORED: u8 = 0x7E;
const FAILURE: u8 = 0x7F;

trait Stream: Read + Write + Send {}
impl<S: Read + Write + Send> Stream for S {}

/// What the server refuses comes as an [`io::Error`] around a [`Failure`]. After such an error of a statement the
/// client can run the next one.
pub struct Client {
    stream: BufReader<Box<dyn Stream>>,
    assembler: Assembler,
    writer: RecordWriter,
    limits: Limits,
    has_open_result: bool,
}

enum Reply {
    Success(Map),
    Record(Vec<Value>),
    Failure(Failure),
    Ignored,
}

impl Client {
    /// `login` is a user and a password. Any call fails once the server has been silent for `patience`.
    pub fn connect(uri: &Uri, login: Option<(&str, &str)>, patience: Option<Duration>) -> io::Result<Client> {
        let socket = dial(uri)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(patience)?;
        let mut client = Client {
            stream: BufReader::with_capacity(64 << 10, tls::wrap(socket, uri)?),
            assembler: Assembler::default(),
            writer: RecordWriter::new(Dialect::new(VERSION), ElementIds::default(), None),
            limits: Config::default().limits,
            has_open_result: false,
        };
        client.shake_hands()?;
        let mut entries = vec![("user_agent", concat!("retegraph/", env!("CARGO_PKG_VERSION")))];
        match login {
            Some((user, password)) => {
                entries.extend([("scheme", "basic"), ("principal", user), ("credentials", password)]);
            }
            None => entries.push(("scheme", "none")),
        }
        client.send(HELLO, 1, |out| {
            out.map(entries.len());
            entries.iter().flat_map(|(key, value)| [key, value]).for_each(|text| out.string(text));
        })?;
        match client.receive()? {
            Reply::Success(_) => Ok(client),
            Reply::Failure(failure) => Err(io::Error::other(failure)),
            _ => Err(unexpected_reply()),
        }
    }

    /// Starts a statement and returns its column names. Unread rows of the one before are skipped.
    pub fn run(&mut self, query: &str) -> io::Result<Vec<String>> {
        while self.next_row()?.is_some() {}
        self.send(RUN, 3, |out| {
            out.string(query);
            out.map(0);
            out.map(0);
        })?;
        self.send(PULL, 1, |out| {
            out.map(1);
            out.string("n");
            out.integer(-1);
        })?;
        match self.receive()? {
            Reply::Success(mut metadata) => {
                self.has_open_result = true;
                let Some(Value::List(names)) = take(&mut metadata, "fields") else { return Err(unexpected_reply()) };
                names.into_iter().map(|name| text(Some(name))).collect()
            }
            Reply::Failure(failure) => Err(self.recover_from(failure)),
            _ => Err(unexpected_reply()),
        }
    }

    /// `None` once the statement has ended well.
    pub fn next_row(&mut self) -> io::Result<Option<Vec<Value>>> {
        if !self.has_open_result {
            return Ok(None);
        }
        let reply = self.receive()?;
        self.has_open_result = matches!(reply, Reply::Record(_));
        match reply {
            Reply::Record(row) => Ok(Some(row)),
            Reply::Success(_) => Ok(None),
            Reply::Failure(failure) => Err(self.recover_from(failure)),
            Reply::Ignored => Err(unexpected_reply()),
        }
    }

    fn shake_hands(&mut self) -> io::Result<()> {
        let (proposal, mut answer) = ([0, 0, VERSION.1, VERSION.0], [0; 4]);
        self.write(&[MAGIC, proposal, [0; 4], [0; 4], [0; 4]].concat())?;
        self.stream.read_exact(&mut answer).map_err(explain)?;
        match answer {
            _ if answer == proposal => Ok(()),
            // A TLS alert.
            [0x15, 0x03, ..] => Err(io::Error::other("the server expects TLS: use bolt+s:// or bolt+ssc://")),
            _ => Err(io::Error::other(format!("the server does not speak Bolt {VERSION}"))),
        }
    }

    /// If the connection is lost as well, the next call says so.
    fn recover_from(&mut self, failure: Failure) -> io::Error {
        if self.send(RESET, 0, |_| {}).is_ok() {
            while matches!(self.receive(), Ok(Reply::Ignored)) {}
        }
        io::Error::other(failure)
    }

    fn send(&mut self, tag: u8, fields: usize, write: impl FnOnce(&mut RecordWriter)) -> io::Result<()> {
        let mut wire = Vec::new();
        chunks::write_message(&mut wire, self.writer.message(tag, fields, write).map_err(io::Error::other)?);
        self.write(&wire)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let stream = self.stream.get_mut();
        stream.write_all(bytes).and_then(|()| stream.flush()).map_err(explain)
    }

    fn receive(&mut self) -> io::Result<Reply> {
        let message = self.next_message().map_err(explain)?;
        let decoded = Decoder::new(&message, Dialect::new(VERSION), self.limits, &mut |_| true).message();
        let (tag, mut fields) = decoded.map_err(io::Error::other)?;
        Ok(match (tag, fields.pop()) {
            (SUCCESS, Some(Value::Map(metadata))) => Reply::Success(metadata),
            (RECORD, Some(Value::List(row))) => Reply::Record(row),
            (FAILURE, Some(Value::Map(mut metadata))) => {
                Reply::Failure(Failure::new(text(take(&mut metadata, "code"))?, text(take(&mut metadata, "message"))?))
            }
            (IGNORED, None) => Reply::Ignored,
            _ => return Err(unexpected_reply()),
        })
    }

    fn next_message(&mut self) -> io::Result<Vec<u8>> {
        while self.assembler.unfinished_bytes() <= self.limits.message_bytes {
            let mut input = match self.stream.fill_buf() {
                Ok([]) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                input => input?,
            };
            let available = input.len();
            let message = self.assembler.next_message(&mut input);
            let used = available - input.len();
            self.stream.consume(used);
            if let Some(message) = message {
                return Ok(message);
            }
        }
        Err(io::Error::other(format!("the server sent a message of more than {} bytes", self.limits.message_bytes)))
    }
}

fn dial(uri: &Uri) -> io::Result<TcpStream> {
    let mut last_error = io::Error::other("the host has no address");
    for address in (uri.host.as_str(), uri.port).to_socket_addrs()? {
        match TcpStream::connect_timeout(&address, CONNECT_TIMEOUT) {
            Ok(socket) => return Ok(socket),
            Err(error) => last_error = error,
        }
    }
    Err(last_error)
}

fn take(map: &mut Map, key: &str) -> Option<Value> {
    map.iter().rposition(|entry| entry.0 == key).map(|position| map.remove(position).1)
}

fn text(value: Option<Value>) -> io::Result<String> {
    if let Some(Value::String(text)) = value { Ok(text) } else { Err(unexpected_reply()) }
}

fn unexpected_reply() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the server sent an unexpected reply")
}

fn explain(error: io::Error) -> io::Error {
    use io::ErrorKind::{TimedOut, UnexpectedEof, WouldBlock};
    match error.kind() {
        UnexpectedEof => io::Error::new(UnexpectedEof, "the server closed the connection"),
        WouldBlock | TimedOut => io::Error::new(TimedOut, "the server did not answer in time"),
        _ => error,
    }
}
