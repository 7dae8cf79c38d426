//! The client's socket: requests out, replies in, and a count of the requests that await their answer.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::{Uri, take, text, tls, unexpected_reply};
use crate::chunks::{self, Assembler};
use crate::decode::Decoder;
use crate::handshake::{Dialect, MAGIC, Version};
use crate::{Failure, Limits, Map, RecordWriter, Value, tune_socket};

/// What it proposes. The older ones are for other servers.
const VERSIONS: [Version; 4] = [Version(5, 0), Version(4, 4), Version(4, 3), Version(4, 1)];
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const CANCEL_POLL: Duration = Duration::from_millis(100);
/// Room for the largest and the deepest value that a server builds.
const LIMITS: Limits = Limits { message_bytes: 2 << 30, decoded_bytes: usize::MAX, depth: 300, queued_bytes: 0 };

const RESET: u8 = 0x0F;
const SUCCESS: u8 = 0x70;
const RECORD: u8 = 0x71;
const IGNORED: u8 = 0x7E;
const FAILURE: u8 = 0x7F;

pub(super) trait Stream: Read + Write + Send {}
impl<S: Read + Write + Send> Stream for S {}

pub(super) enum Reply {
    Success(Map),
    Record(Vec<Value>),
    Failure(Failure),
    Ignored,
}

pub(super) struct Wire {
    /// The same socket as under `stream`, for its timeout.
    socket: TcpStream,
    stream: BufReader<Box<dyn Stream>>,
    assembler: Assembler,
    dialect: Dialect,
    writer: RecordWriter,
    unsent: Vec<u8>,
    unanswered: usize,
    cancel: Option<Arc<AtomicBool>>,
    is_resetting: bool,
}

impl Wire {
    pub fn connect(uri: &Uri, patience: Option<Duration>) -> io::Result<Self> {
        let socket = dial(uri)?;
        tune_socket(&socket)?;
        socket.set_read_timeout(patience)?;
        let mut wire = Wire {
            stream: BufReader::with_capacity(64 << 10, tls::wrap(socket.try_clone()?, uri)?),
            socket,
            assembler: Assembler::default(),
            dialect: Dialect::new(VERSIONS[0]),
            writer: RecordWriter::new(Dialect::new(VERSIONS[0]), None),
            unsent: Vec::new(),
            unanswered: 0,
            cancel: None,
            is_resetting: false,
        };
        wire.shake_hands().map(|()| wire)
    }

    fn shake_hands(&mut self) -> io::Result<()> {
        let (proposals, mut answer) = (VERSIONS.map(|Version(major, minor)| [0, 0, minor, major]), [0; 4]);
        self.unsent = [&MAGIC, proposals.as_flattened()].concat();
        self.flush()?;
        self.stream.read_exact(&mut answer).map_err(explain)?;
        match answer {
            [.., minor, major] if proposals.contains(&answer) => {
                self.dialect = Dialect::new(Version(major, minor));
                self.writer = RecordWriter::new(self.dialect, None);
                Ok(())
            }
            // A TLS alert.
            [0x15, 0x03, ..] => Err(io::Error::other("the server expects TLS: use bolt+s:// or bolt+ssc://")),
            _ => Err(io::Error::other("the server does not speak Bolt 5.0 or 4")),
        }
    }

    pub fn cancel_on(&mut self, flag: Arc<AtomicBool>) -> io::Result<()> {
        self.cancel = Some(flag);
        self.socket.set_read_timeout(Some(CANCEL_POLL))
    }

    /// The request goes out with the next [`receive`](Self::receive).
    pub fn queue(&mut self, tag: u8, fields: usize, write: impl FnOnce(&mut RecordWriter)) -> Result<(), Failure> {
        chunks::write_message(&mut self.unsent, self.writer.message(tag, fields, write)?);
        self.unanswered += 1;
        Ok(())
    }

    pub fn has_record_at_hand(&self) -> bool {
        matches!(self.stream.buffer(), [_, _, _, RECORD, ..])
    }

    pub fn is_resetting(&self) -> bool {
        self.is_resetting
    }

    /// Ends what the server is doing, rolls it back, and skips the replies still to come.
    pub fn reset(&mut self) -> io::Result<()> {
        self.start_reset()?;
        while self.unanswered > 0 {
            self.receive()?;
        }
        self.is_resetting = false;
        Ok(())
    }

    fn start_reset(&mut self) -> io::Result<()> {
        if !std::mem::replace(&mut self.is_resetting, true) {
            self.queue(RESET, 0, |_| {}).map_err(io::Error::other)?;
        }
        self.flush()
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.unsent.is_empty() {
            return Ok(());
        }
        let stream = self.stream.get_mut();
        stream.write_all(&std::mem::take(&mut self.unsent)).and_then(|()| stream.flush()).map_err(explain)
    }

    pub fn receive(&mut self) -> io::Result<Reply> {
        self.flush()?;
        let message = self.next_message().map_err(explain)?;
        let decoded = Decoder::new(&message, self.dialect, LIMITS, &mut |_| true).taking_elements().message();
        let (tag, mut fields) = decoded.map_err(|failure| io::Error::new(ErrorKind::InvalidData, failure.message))?;
        self.unanswered = self.unanswered.saturating_sub(usize::from(tag != RECORD));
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
        while self.assembler.unfinished_bytes() <= LIMITS.message_bytes {
            if self.cancel.as_ref().is_some_and(|flag| flag.swap(false, Ordering::Relaxed)) {
                if self.is_resetting {
                    return Err(io::Error::new(ErrorKind::ConnectionAborted, "gave up waiting for the server"));
                }
                self.start_reset()?;
            }
            let mut input = match self.stream.fill_buf() {
                Ok([]) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) if self.cancel.is_some() && is_poll_timeout(&error) => continue,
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
        Err(io::Error::other(format!("the server sent a message of more than {} bytes", LIMITS.message_bytes)))
    }
}

/// On Unix `TimedOut` means that the peer is gone.
fn is_poll_timeout(error: &io::Error) -> bool {
    error.kind() == if cfg!(unix) { ErrorKind::WouldBlock } else { ErrorKind::TimedOut }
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

pub(super) fn explain(error: io::Error) -> io::Error {
    use ErrorKind::{TimedOut, UnexpectedEof, WouldBlock};
    match error.kind() {
        UnexpectedEof => io::Error::new(UnexpectedEof, "the server closed the connection"),
        WouldBlock | TimedOut => io::Error::new(TimedOut, "the server did not answer in time"),
        _ => error,
    }
}
