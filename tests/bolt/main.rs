//! The real binary, as drivers, a raw Bolt client and a shell see it. Each test has a server of its own.

mod access;
mod backups;
mod command_line;
mod drivers;
mod interruptions;
mod legacy;
mod platform;
mod restarts;
mod rust_driver;
mod statuses;
mod subscriptions;
mod tls;
mod transactions;
mod users;

use retegraph_test_support::server::Binary;

const BINARY: Binary = Binary(env!("CARGO_BIN_EXE_retegraph"));
