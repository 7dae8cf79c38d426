//! What goes over a link after the handshake. Both ends have the same build, so none of it has a version.

use std::io;
use std::time::Duration;

use retegraph_ivm::Batch;
use retegraph_query::plan::fra::Fra;
use retegraph_query::rows::Row;
use retegraph_storage::{Error, Value};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Rows travel in pieces of about this size, so that a large change does not hold a link up.
const PIECE_BYTES: usize = 256 << 10;

/// The first message of whoever dialled.
#[derive(Serialize, Deserialize)]
pub enum Hello {
    Server { session: u64, index: usize, workers: Vec<String>, timeout: Duration },
    Peer { session: u64, index: usize, from: usize },
}

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// All workers know of the session, and may dial each other.
    Start,
    Install {
        dataflow: u64,
        plan: Box<Fra>,
    },
    /// Every worker gets a last message for each round, with or without rows.
    Step {
        dataflow: u64,
        leaves: Vec<(usize, Vec<(Row, i64)>)>,
        is_last: bool,
    },
    Remove {
        dataflow: u64,
    },
}

/// It is sent after the number of its dataflow, or after [`SESSION`].
#[derive(Serialize, Deserialize)]
pub enum Reply {
    Ready,
    Rows(Vec<(Row, i64)>),
    Done { rows: Vec<(Row, i64)>, errors: Vec<(Error, i64)>, state_bytes: u64 },
    Failed(Error),
}

/// No dataflow has this number.
pub const SESSION: u64 = 0;

pub fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    postcard::to_stdvec(message).map_err(io::Error::other)
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    postcard::from_bytes(bytes).map_err(|error| io::Error::other(format!("a message is malformed: {error}")))
}

pub fn pieces(rows: &Batch) -> impl Iterator<Item = Vec<(Row, i64)>> {
    let mut rows = rows.iter();
    std::iter::from_fn(move || {
        let (mut piece, mut bytes) = (Vec::new(), 0);
        while bytes < PIECE_BYTES
            && let Some((row, count)) = rows.next()
        {
            bytes += size_of::<i64>() + row.iter().map(Value::size_in_bytes).sum::<usize>();
            piece.push((row.into(), count));
        }
        (!piece.is_empty()).then_some(piece)
    })
}
