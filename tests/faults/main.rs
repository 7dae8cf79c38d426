//! The real binary under kills, power cuts, full disks, damage, concurrent clients and a cap on memory.
//! These are short runs. The script `soak` beside this file runs them at full length.
#![cfg(target_os = "linux")]

mod archive;
mod disk_errors;
mod full_server;
mod growth;
mod history;
mod isolation;
mod kills;
mod ledger;
mod memory_cap;
mod mounts;
mod power_cuts;
mod relay;
mod shedding;
mod standby;
mod subscriber;
mod support;
mod uncounted_work;

use retegraph_test_support::server::Binary;

const BINARY: Binary = Binary(env!("CARGO_BIN_EXE_retegraph"));
