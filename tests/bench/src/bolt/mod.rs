//! The release binary, driven over loopback.

mod client;
pub mod cluster;
mod commits;
mod deferred;
mod feeds;
mod log;
mod lookups;
mod many_views;
mod refusal;
mod replacement;
mod server;
mod stall;
pub mod standby;
mod train;
mod train_replay;
pub mod writers;

use anyhow::Result;
use retegraph::Map;

use crate::Options;
use crate::report::{Timings, time};
pub use client::Client;
pub use server::Server;
pub use train_replay::replay_train;

pub fn measure(options: &Options) -> Result<()> {
    println!("## Writes over Bolt\n\nTimes are median / p99.\n");
    train::measure(options)?;
    many_views::measure(options)?;
    deferred::measure(options)?;
    refusal::measure(options)?;
    commits::measure(options)?;
    log::measure(options)?;
    stall::measure(options)?;
    replacement::measure(options)?;
    feeds::measure(options)?;
    lookups::measure(options)
}

/// Sends the same writes to two servers in short turns, so that drift in the machine's speed meets both.
fn take_turns(clients: &mut [Client; 2], writes: &[(&str, Map)]) -> Result<[Timings; 2]> {
    const WRITES_PER_TURN: usize = 48;
    let mut timings = <[Timings; 2]>::default();
    for turn in writes.chunks(WRITES_PER_TURN) {
        for (client, timings) in clients.iter_mut().zip(&mut timings) {
            for (statement, parameters) in turn {
                timings.0.push(time(|| client.run(statement, parameters))?);
            }
        }
    }
    Ok(timings)
}
