//! Starts `retegraph serve` and its workers on free loopback ports, and ends them when dropped.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use tempfile::{TempDir, tempdir};

use super::Client;
use crate::Options;
use crate::report::Memory;

pub struct Server {
    process: Process,
    workers: Vec<Process>,
    pub data: TempDir,
}

struct Process {
    address: String,
    child: Child,
}

impl Process {
    fn start(command: &mut Command) -> Result<Self> {
        command.args(["--listen", "127.0.0.1:0"]).env_remove("RETEGRAPH_AUTH").env("RETEGRAPH_CLUSTER_SECRET", "bench");
        let child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
        let child = child.with_context(|| format!("cannot start {}", command.get_program().display()))?;
        let (mut process, mut greeting) = (Self { address: String::new(), child }, String::new());
        BufReader::new(process.child.stdout.as_mut().context("its output is piped")?).read_line(&mut greeting)?;
        let address = greeting.trim_end().rsplit_once(" on ").with_context(|| format!("{command:?} did not start"))?.1;
        process.address = address.trim_start_matches("bolt://").into();
        Ok(process)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

impl Server {
    pub fn start(options: &Options, durability: &str) -> Result<Self> {
        Self::with_workers(options, durability, 0)
    }

    pub fn with_workers(options: &Options, durability: &str, workers: usize) -> Result<Self> {
        Self::with(options, &["--durability", durability], workers)
    }

    pub fn with(options: &Options, flags: &[&str], workers: usize) -> Result<Self> {
        Self::of(&options.retegraph, flags, workers)
    }

    pub fn of(binary: &Path, flags: &[&str], workers: usize) -> Result<Self> {
        let start_worker = |_| Process::start(Command::new(binary).arg("worker"));
        let workers: Vec<Process> = (0..workers).map(start_worker).collect::<Result<_>>()?;
        let (mut command, data) = (Command::new(binary), tempdir()?);
        command.arg("serve").args(flags).arg("--data").arg(data.path()).env_remove("RETEGRAPH_AUTO_VIEWS");
        command.args(workers.iter().flat_map(|worker| ["--workers", &worker.address]));
        Ok(Self { process: Process::start(&mut command)?, workers, data })
    }

    /// Its views are on the workers, if there are any.
    pub fn connect(&self) -> Result<Client> {
        let mut client = Client::connect(&self.process.address)?;
        client.engine = if self.workers.is_empty() { "local" } else { "cluster" };
        Ok(client)
    }

    pub fn address(&self) -> &str {
        &self.process.address
    }

    pub fn process_id(&self) -> u32 {
        self.process.child.id()
    }

    /// That of all its threads so far, in user space and in the kernel.
    pub fn cpu_seconds(&self) -> Result<f64> {
        const TICKS_PER_SECOND: f64 = 100.0;
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.process_id()))?;
        let fields = stat.rsplit_once(") ").context("the kernel tells no times")?.1.split(' ');
        let ticks = fields.skip(11).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()?;
        Ok(ticks / TICKS_PER_SECOND)
    }

    /// The server's, and then each worker's.
    pub fn memory(&self) -> Result<Vec<Memory>> {
        [&self.process].into_iter().chain(&self.workers).map(|process| Memory::of(process.child.id())).collect()
    }
}
