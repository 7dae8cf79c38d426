//! Two servers that differ only in `--auto-views`, and get the same statements.

use anyhow::{Result, bail, ensure};
use retegraph::{Map, Value};

use crate::Options;
use crate::bolt::{Client, Server};
use crate::report::time;

const SIZE: &str = "1GiB";

pub type Step<'a> = (&'a str, Map);

/// In each array the server with the flag comes first.
pub struct Pair {
    clients: [Client; 2],
    servers: [Server; 2],
}

pub struct Played {
    pub seconds: [f64; 2],
    /// With what a server does in the background during the other's turn.
    pub cpu_seconds: [f64; 2],
    /// The rows of each step.
    pub answers: Vec<Vec<Vec<Value>>>,
}

impl Pair {
    pub fn start(options: &Options) -> Result<Self> {
        let with = Server::with(options, &["--durability", "relaxed", "--auto-views", SIZE], 0)?;
        let servers = [with, Server::start(options, "relaxed")?];
        Ok(Self { clients: [servers[0].connect()?, servers[1].connect()?], servers })
    }

    pub fn load(&mut self, statement: &str, parameters: &Map) -> Result<()> {
        self.clients.iter_mut().try_for_each(|client| client.run(statement, parameters).map(drop))
    }

    /// Fails unless both give the same rows for each step. The servers take turns, so that drift in the machine's speed
    /// meets both. The turns are long, so that little of the background's work falls outside the measured time.
    pub fn play(&mut self, steps: &[Step]) -> Result<Played> {
        const TURNS: usize = 4;
        let cpu_before = self.cpu_seconds()?;
        let (mut seconds, mut answers) = ([0.0; 2], [Vec::new(), Vec::new()]);
        for turn in steps.chunks(steps.len().div_ceil(TURNS)) {
            for (side, client) in self.clients.iter_mut().enumerate() {
                for (statement, parameters) in turn {
                    seconds[side] += time(|| client.run(statement, parameters).map(|rows| answers[side].push(rows)))?;
                }
            }
        }
        let cpu_after = self.cpu_seconds()?;
        let [with, without] = answers;
        for (step, (with, without)) in steps.iter().zip(with.iter().zip(&without)) {
            ensure!(with == without, "with --auto-views, {step:?} gives {with:?} and not {without:?}");
        }
        Ok(Played { seconds, cpu_seconds: [0, 1].map(|side| cpu_after[side] - cpu_before[side]), answers: without })
    }

    fn cpu_seconds(&self) -> Result<[f64; 2]> {
        Ok([self.servers[0].cpu_seconds()?, self.servers[1].cpu_seconds()?])
    }

    /// How many automatic views there are now, and their bytes.
    pub fn views(&mut self) -> Result<(i64, u64)> {
        let rows = self.clients[0].query("SHOW VIEWS YIELD memory RETURN count(*), sum(memory)")?;
        let [Value::Int(views), Value::Int(bytes)] = rows[0][..] else { bail!("SHOW VIEWS gave {rows:?}") };
        Ok((views, bytes as u64))
    }
}
