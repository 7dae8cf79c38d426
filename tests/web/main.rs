//! The HTTP port, the console, the demo and the clients of the Neo4j ecosystem.

mod administration;
mod automatic;
mod ecosystem;
mod flags;
mod guards;
mod http;
mod log;
mod metrics;
mod roles;
mod site;
mod websocket;

use retegraph_test_support::server::Binary;

const BINARY: Binary = Binary(env!("CARGO_BIN_EXE_retegraph"));
