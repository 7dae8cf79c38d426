//! The cluster engine with real worker processes. Its random test is in `server/engine/tests/random`.

mod commands;
mod outages;
mod support;
mod views;

use retegraph_test_support::server::Binary;

const BINARY: Binary = Binary(env!("CARGO_BIN_EXE_retegraph"));
