//! `retegraph promote`

use clap::Args;
use retegraph_engine::frontend::PROMOTE;
use retegraph_protocol::Value;

use crate::{Outcome, remote, terminal};

#[derive(Args)]
pub struct Flags {
    /// The standby, as bolt://HOST:PORT. Stop the old primary first, or cut it off from its clients.
    #[arg(long)]
    uri: String,
}

pub fn run(Flags { uri }: Flags) -> Outcome {
    let mut client = remote::connect(&uri)?;
    let row = client.run(&format!("CALL {PROMOTE}()")).and_then(|_| client.next_row());
    let row = row.map_err(|error| format!("cannot promote {uri}: {error}"))?;
    let Some([Value::Integer(last_shared), Value::Integer(version)]) = row.as_deref() else {
        return Err(format!("{uri} has not said whether it is promoted").into());
    };
    terminal::announce(&format!(
        "{uri} is a primary now. It has all up to commit {last_shared}, and goes on from {version}\n"
    ));
    Ok(())
}
