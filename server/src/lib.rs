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

mod bolt;
mod clients;
mod cluster;
mod compat;
mod constraints;
mod database;
mod feeds;
mod files;
mod http;
mod limits;
mod lock;
mod memory;
mod monitor;
mod offline;
mod procedures;
mod rows;
mod schema;
mod show;
mod show_views;
mod snapshot;
mod statement;
mod transaction;
mod transaction_commands;
mod triggers;
mod view_fill;
mod view_reports;
mod view_schema;
mod views;
mod writer;

pub use bolt::{Accounts, BoltOptions, BoltServer, Credentials, Tls};
#[cfg(feature = "cluster")]
pub use cluster::Worker;
pub use cluster::Workers;
pub use database::{Database, Options};
pub use files::{CsvFile, CsvOptions, CsvRow, TextFile};
pub use http::{HttpServer, Origin};
pub use monitor::LogLevel;
pub use offline::Contents;
pub use procedures::Procedure;
pub use retegraph_ivm::STACK_BYTES;
pub use retegraph_query::exec::Counters;
pub use retegraph_query::{PlanTree, Type};
pub use retegraph_storage::{
    Code, Date, DateTime, Durability, Duration, Error, List, LocalDateTime, LocalTime, Map, NodeId, Path, Point,
    RelationshipId, Result, Temporal, Text, Time, Value,
};
pub use rows::{Node, Relationship, Rows, StatementKind, Summary};
pub use transaction::{Transaction, TransactionOptions};
