//! `retegraph worker`

use clap::Args;
use retegraph::Worker;

use crate::serve::parse_size;
use crate::{Outcome, environment, terminal};

#[derive(Args)]
pub struct Flags {
    /// The address at which the server and the other workers reach this one.
    #[arg(long, env = "RETEGRAPH_WORKER_LISTEN", value_name = "HOST:PORT")]
    listen: String,
    /// Fail a statement that makes the worker grow past this, such as 4GiB [default: 3/4 of the memory].
    #[arg(long, env = "RETEGRAPH_MAX_MEMORY", value_name = "SIZE", value_parser = parse_size)]
    max_memory: Option<u64>,
}

pub fn run(Flags { listen, max_memory }: Flags) -> Outcome {
    let worker = Worker::bind(&listen, &environment::cluster_secret()?, max_memory);
    let worker = worker.map_err(|error| format!("cannot listen on {listen}: {error}"))?;
    terminal::announce(&format!("retegraph worker is listening on {}\n", worker.local_addr()?));
    match worker.serve()? {}
}
