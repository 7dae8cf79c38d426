//! A small blocking client for the command line, over Bolt 5.0 or 4.
//!
//! Rows are read from the socket one at a time, so a result of any size takes the memory of one row.

mod tls;
mod uri;
mod values;
mod wire;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

pub use uri::Uri;
use wire::{Reply, Wire};

use crate::{Failure, Map, RecordWriter, Value};

const HELLO: u8 = 0x01;
const RUN: u8 = 0x10;
const BEGIN: u8 = 0x11;
const COMMIT: u8 = 0x12;
const ROLLBACK: u8 = 0x13;
const PULL: u8 = 0x3F;

/// What the server refuses comes as an [`io::Error`] around a [`Failure`]. A cancellation has the kind `Interrupted`, and
/// holds the `Failure` with which the server has answered it, if any. After either, the transaction is rolled back and
/// the client can run the next statement.
pub struct Client {
    wire: Wire,
    has_open_result: bool,
    is_in_transaction: bool,
    summary: Map,
}

impl Client {
    /// `login` is a user and a password. Any call fails once the server has been silent for `patience`.
    pub fn connect(uri: &Uri, login: Option<(&str, &str)>, patience: Option<Duration>) -> io::Result<Client> {
        let mut wire = Wire::connect(uri, patience)?;
        let mut entries = vec![("user_agent", concat!("retegraph/", env!("CARGO_PKG_VERSION")))];
        match login {
            Some((user, password)) => {
                entries.extend([("scheme", "basic"), ("principal", user), ("credentials", password)]);
            }
            None => entries.push(("scheme", "none")),
        }
        let write = |out: &mut RecordWriter| {
            out.map(entries.len());
            entries.iter().flat_map(|(key, value)| [key, value]).for_each(|text| out.string(text));
        };
        wire.queue(HELLO, 1, write).map_err(io::Error::other)?;
        match wire.receive()? {
            Reply::Success(_) => {
                Ok(Client { wire, has_open_result: false, is_in_transaction: false, summary: Map::new() })
            }
            Reply::Failure(failure) => Err(io::Error::other(failure)),
            _ => Err(unexpected_reply()),
        }
    }

    /// From now on the client waits without limit, and cancels its statement when it finds the flag set, which it
    /// clears. Set again before the server has answered, the flag gives the connection up.
    pub fn cancel_on(&mut self, flag: Arc<AtomicBool>) -> io::Result<()> {
        self.wire.cancel_on(flag)
    }

    /// Starts a statement and returns its column names. Unread rows of the one before are skipped.
    pub fn run(&mut self, query: &str) -> io::Result<Vec<String>> {
        self.run_with(query, &[])
    }

    pub fn run_with(&mut self, query: &str, parameters: &[(String, Value)]) -> io::Result<Vec<String>> {
        self.request(RUN, 3, |out| {
            out.string(query);
            values::write_map(parameters, out);
            out.map(0);
        })?;
        self.pull()?;
        let Some(Value::List(names)) = take(&mut self.success()?, "fields") else { return Err(unexpected_reply()) };
        self.has_open_result = true;
        names.into_iter().map(|name| text(Some(name))).collect()
    }

    /// `None` once the statement has ended well.
    pub fn next_row(&mut self) -> io::Result<Option<Vec<Value>>> {
        while self.has_open_result {
            match self.wire.receive()? {
                _ if self.wire.is_resetting() => return Err(self.recover_from(None)),
                Reply::Record(row) => return Ok(Some(row)),
                Reply::Success(mut metadata) => match take(&mut metadata, "has_more") {
                    Some(Value::Boolean(true)) => self.pull()?,
                    _ => (self.has_open_result, self.summary) = (false, metadata),
                },
                Reply::Failure(failure) => return Err(self.recover_from(Some(failure))),
                Reply::Ignored => return Err(unexpected_reply()),
            }
        }
        Ok(None)
    }

    /// False if [`next_row`](Self::next_row) may have to wait: a good moment to flush output.
    pub fn has_row_at_hand(&self) -> bool {
        self.wire.has_record_at_hand()
    }

    /// What the server said at the end of the last statement, such as `stats` and `plan`.
    pub fn summary(&self) -> &Map {
        &self.summary
    }

    pub fn is_in_transaction(&self) -> bool {
        self.is_in_transaction
    }

    pub fn begin(&mut self) -> io::Result<()> {
        self.begin_with(&[])
    }

    /// For a transaction that only reads. Without a name it has the server's default database.
    pub fn begin_reading(&mut self, database: Option<&str>) -> io::Result<()> {
        let entries = [("mode", "r")].into_iter().chain(database.map(|name| ("db", name)));
        self.begin_with(&entries.map(|(key, text)| (key.into(), Value::String(text.into()))).collect::<Vec<_>>())
    }

    fn begin_with(&mut self, settings: &[(String, Value)]) -> io::Result<()> {
        self.request(BEGIN, 1, |out| values::write_map(settings, out))?;
        self.success()?;
        self.is_in_transaction = true;
        if self.wire.is_resetting() { Err(self.recover_from(None)) } else { Ok(()) }
    }

    pub fn commit(&mut self) -> io::Result<()> {
        self.end_transaction(COMMIT)
    }

    pub fn rollback(&mut self) -> io::Result<()> {
        self.end_transaction(ROLLBACK)
    }

    /// Stops the running statement, and rolls its transaction back.
    pub fn reset(&mut self) -> io::Result<()> {
        (self.has_open_result, self.is_in_transaction) = (false, false);
        self.wire.reset()
    }

    fn end_transaction(&mut self, tag: u8) -> io::Result<()> {
        self.request(tag, 0, |_| {})?;
        self.success()?;
        self.is_in_transaction = false;
        // A cancellation that came too late changes nothing.
        if self.wire.is_resetting() { self.reset() } else { Ok(()) }
    }

    fn request(&mut self, tag: u8, fields: usize, write: impl FnOnce(&mut RecordWriter)) -> io::Result<()> {
        while self.next_row()?.is_some() {}
        self.wire.queue(tag, fields, write).map_err(|failure| self.recover_from(Some(failure)))
    }

    fn pull(&mut self) -> io::Result<()> {
        let all_rows = |out: &mut RecordWriter| values::write_map(&[("n".into(), Value::Integer(-1))], out);
        self.wire.queue(PULL, 1, all_rows).map_err(io::Error::other)
    }

    fn success(&mut self) -> io::Result<Map> {
        match self.wire.receive()? {
            Reply::Success(metadata) => Ok(metadata),
            Reply::Failure(failure) if self.wire.is_resetting() => {
                self.reset().and(Err(io::Error::new(io::ErrorKind::Interrupted, failure)))
            }
            _ if self.wire.is_resetting() => Err(self.recover_from(None)),
            Reply::Failure(failure) => Err(self.recover_from(Some(failure))),
            _ => Err(unexpected_reply()),
        }
    }

    /// `None` is a cancellation. If the connection is lost after a failure, the next call says so.
    fn recover_from(&mut self, failure: Option<Failure>) -> io::Error {
        match (failure, self.reset()) {
            (Some(failure), _) => io::Error::other(failure),
            (None, Ok(())) => io::Error::new(io::ErrorKind::Interrupted, "cancelled"),
            (None, Err(lost)) => lost,
        }
    }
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
