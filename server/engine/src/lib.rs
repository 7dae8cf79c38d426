//! A Cypher graph database with incrementally maintained views, to embed in a program. It has no network code.
//!
//! ```
//! use retegraph_engine::{Database, Map, Options, Value};
//!
//! let db = Database::in_memory(Options::default());
//! db.run("CREATE VIEW adults AS MATCH (p:Person) WHERE p.age >= 18 RETURN p.name AS name", Map::default())?;
//! db.run("CREATE (:Person {name: $name, age: 30})", Map::from_iter([("name", "Ada")]))?;
//! let rows: Vec<Vec<Value>> = db.run("FROM adults RETURN name", Map::default())?.collect::<Result<_, _>>()?;
//! assert_eq!(rows, [[Value::from("Ada")]]);
//! # Ok::<(), retegraph_engine::Error>(())
//! ```
//!
//! Deeply nested queries recurse. Run them on a thread with [`STACK_BYTES`] of stack, as the server does.

mod access;
mod automatic;
mod background;
mod branch;
mod claims;
mod clients;
mod clock;
mod commit;
mod constraints;
mod database;
mod deferred;
mod feeds;
mod files;
mod filler;
#[doc(hidden)]
pub mod frontend;
mod indexer;
#[doc(hidden)]
pub mod internals;
mod keeper;
mod keyed;
mod limits;
mod options;
mod peers;
mod pending;
mod procedures;
mod refresher;
mod repair;
mod replication;
mod rows;
mod schema;
mod search;
mod snapshot;
mod statement;
mod times;
mod transaction;
mod views;
mod watch;

pub use database::{Contents, Database};
pub use files::{Charset, CsvFile, CsvOptions, CsvRow, TextFile};
pub use limits::MemoryGovernor;
pub use options::{Options, Workers, Writers};
pub use procedures::Procedure;
pub use retegraph_ivm::STACK_BYTES;
pub use retegraph_query::exec::Counters;
pub use retegraph_query::{PlanTree, Type};
pub use retegraph_storage::{
    Code, Date, DateTime, Durability, Duration, Error, List, LocalDateTime, LocalTime, Map, NodeId, Path, Point,
    RelationshipId, Result, Temporal, Text, Time, Value,
};
pub use rows::{Node, Notification, Position, Relationship, Rows, StatementKind, Summary};
pub use times::WriteTimes;
pub use transaction::{Transaction, TransactionOptions};
