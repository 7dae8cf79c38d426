//! Starts `retegraph serve` on a free loopback port, and ends it when dropped.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use tempfile::{TempDir, tempdir};

use super::Client;
use crate::Options;

pub struct Server {
    address: String,
    process: Child,
    _data: TempDir,
}

impl Server {
    pub fn start(options: &Options, durability: &str) -> Result<Self> {
        let (mut command, data) = (Command::new(&options.retegraph), tempdir()?);
        command.args(["serve", "--listen", "127.0.0.1:0", "--durability", durability, "--data"]).arg(data.path());
        let process = command.env_remove("RETEGRAPH_AUTH").stdout(Stdio::piped()).spawn();
        let process = process.with_context(|| format!("cannot start {}", options.retegraph.display()))?;
        let (mut server, mut greeting) = (Self { address: String::new(), process, _data: data }, String::new());
        BufReader::new(server.process.stdout.as_mut().context("its output is piped")?).read_line(&mut greeting)?;
        server.address = greeting.trim_end().split_once("bolt://").context("the server did not start")?.1.into();
        Ok(server)
    }

    pub fn connect(&self) -> Result<Client> {
        Client::connect(&self.address)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
