//! A Cypher graph database with incrementally maintained views.
//!
//! The `retegraph` binary serves a [`Database`] over Bolt. A program can also embed one:
//!
//! ```
//! use retegraph::{Database, Map, Options, Value};
//!
//! let db = Database::in_memory(Options::default());
//! db.run("CREATE VIEW adults AS MATCH (p:Person) WHERE p.age >= 18 RETURN p.name AS name", Map::default())?;
//! db.run("CREATE (:Person {name: $name, age: 30})", Map::from_iter([("name", "Ada")]))?;
//! let rows: Vec<Vec<Value>> = db.run("FROM adults RETURN name", Map::default())?.collect::<Result<_, _>>()?;
//! assert_eq!(rows, [[Value::from("Ada")]]);
//! # Ok::<(), retegraph::Error>(())
//! ```
//!
//! Deeply nested queries recurse. Run them on a thread with [`STACK_BYTES`] of stack, as the server does.
//! A program that serves nothing can depend on `retegraph-engine` instead, which has the same types and no network code.

mod bolt;
mod http;
mod monitor;
mod port;
mod servers;
#[cfg(feature = "cluster")]
mod worker;

pub use monitor::LogLevel;
pub use port::{Accounts, BoltOptions, Origin, Tls};
pub use retegraph_engine::{
    Code, Contents, Counters, CsvFile, CsvOptions, CsvRow, Database, Date, DateTime, Durability, Duration, Error, List,
    LocalDateTime, LocalTime, Map, MemoryGovernor, Node, NodeId, Notification, Options, Path, PlanTree, Point,
    Position, Procedure, Relationship, RelationshipId, Result, Rows, STACK_BYTES, StatementKind, Summary, Temporal,
    Text, TextFile, Time, Transaction, TransactionOptions, Type, Value, Workers, WriteTimes, Writers,
};
pub use retegraph_protocol::Credentials;
pub use servers::{BoltServer, HttpServer};
#[cfg(feature = "cluster")]
pub use worker::Worker;
