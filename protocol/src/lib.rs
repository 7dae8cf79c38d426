//! The server side of Bolt 4.1 to 4.4 and 5.0 to 5.8. It knows nothing of Cypher: a database plugs in
//! through [`Backend`] and [`Session`], and a listener hands each socket to [`serve_connection`].
//! The command line reaches a server through [`Client`].
//!
//! A connection is a tokio task (`transport`), which keeps reading the socket, and a thread
//! (`connection`), which decodes requests, calls the session and writes the replies. `link` joins them.
//!
//! bolt-proto encodes SUCCESS, FAILURE and IGNORED. Requests go through our own decoder, because
//! bolt-proto trusts declared lengths and nesting, and records through our own writer, because bolt-proto
//! stops at Bolt 4.4 and builds every value on the heap first.

mod backend;
mod chunks;
mod client;
mod config;
mod connection;
mod decode;
mod failure;
#[doc(hidden)]
pub mod fuzz;
mod handshake;
mod interrupt;
mod lease;
mod link;
mod metadata;
mod notifications;
mod record;
mod reply;
mod request;
mod rows;
mod socket;
mod terms;
mod transport;
mod value;

pub use backend::{Backend, Routes, Session};
pub use client::{Client, Uri};
pub use config::{Config, Limits};
pub use failure::Failure;
pub use interrupt::Interrupt;
pub use lease::MemoryPool;
pub use record::{Ids, RecordWriter};
pub use rows::Rows;
pub use socket::tune_socket;
pub use terms::{
    AccessMode, Counters, Credentials, Login, Notification, Pulled, QueryId, QueryKind, Summary, TransactionOptions,
};
pub use transport::serve_connection;
pub use value::{Element, Map, Node, Relationship, Value};
