//! The real binary under kills, power cuts, full disks, damage, concurrent clients and a cap on memory.
//! These are short runs. The script `soak` beside this file runs them at full length.
#![cfg(target_os = "linux")]

#[allow(dead_code)]
#[path = "../bolt/client.rs"]
mod client;
#[allow(dead_code)]
#[path = "../bolt/server.rs"]
mod server;

mod disk_errors;
mod growth;
mod history;
mod isolation;
mod kills;
mod ledger;
mod memory_cap;
mod mounts;
mod power_cuts;
mod support;
