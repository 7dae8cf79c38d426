//! Runs one side in a process of its own, so that its resident size is its own. The two talk in lines of JSON.

use std::io::{BufRead, BufReader, BufWriter, Write, stdin, stdout};
use std::process::{ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::dataflow::DataflowSide;
use super::embedded::DatabaseSide;
use super::network::NetworkSide;
use super::{Maintainer, Start};
use crate::graph::{PowerLaw, Update};
use crate::report::Memory;
use crate::report::Timings;
use crate::views::View;

#[derive(Clone, Copy, ValueEnum)]
pub enum Side {
    Network,
    Database,
    Dataflow,
    /// Triangles on differential-dataflow, with no stored partial matches.
    DeltaQuery,
}

fn send(output: impl Write, message: &impl Serialize) -> Result<()> {
    let mut output = BufWriter::new(output);
    serde_json::to_writer(&mut output, message)?;
    writeln!(output)?;
    Ok(output.flush()?)
}

fn receive<T: DeserializeOwned>(input: impl BufRead) -> Result<T> {
    Ok(serde_json::from_str(&input.lines().next().context("the other process has ended")??)?)
}

/// The child's half: loads, times rounds of updates until an empty one comes, and then tells its size and rows.
pub fn serve(side: Side, view: View) -> Result<()> {
    let start: Start = receive(stdin().lock())?;
    let started = std::time::Instant::now();
    let mut maintainer: Box<dyn Maintainer> = match side {
        Side::Network => Box::new(NetworkSide::new(view, start)?),
        Side::Database => Box::new(DatabaseSide::new(view, start)?),
        Side::Dataflow => Box::new(DataflowSide::new(view, start)?),
        Side::DeltaQuery => Box::new(DataflowSide::triangles_by_delta_query(start)),
    };
    send(stdout(), &started.elapsed().as_secs_f64())?;
    loop {
        let updates: Vec<Update> = receive(stdin().lock())?;
        if updates.is_empty() {
            return send(stdout(), &(Memory::of(std::process::id())?, maintainer.rows()?));
        }
        send(stdout(), &maintainer.time_each(&updates)?)?;
    }
}

pub struct Outcome {
    pub load_seconds: f64,
    pub timings: Timings,
    pub memory: Memory,
}

/// The process ends when its input is closed.
pub struct Child {
    process: std::process::Child,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
    load_seconds: f64,
    timings: Timings,
}

fn argument(value: impl ValueEnum) -> Result<String> {
    Ok(value.to_possible_value().context("every value has a name")?.get_name().into())
}

impl Child {
    pub(super) fn start(side: Side, view: View, start: &Start) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["side", &argument(side)?, &argument(view)?]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.spawn()?;
        let (mut input, output) = process.stdin.take().zip(process.stdout.take()).context("both are piped")?;
        let mut output = BufReader::new(output);
        send(&mut input, start)?;
        Ok(Self { load_seconds: receive(&mut output)?, process, input, output, timings: Timings::default() })
    }

    fn ask<T: DeserializeOwned>(&mut self, updates: &[Update]) -> Result<T> {
        send(&mut self.input, &updates)?;
        receive(&mut self.output)
    }

    pub fn apply(&mut self, updates: &[Update]) -> Result<()> {
        self.ask::<Vec<f64>>(updates).map(|seconds| self.timings.0.extend(seconds))
    }

    /// Checks the rows against `graph`.
    pub fn finish(mut self, view: View, graph: &PowerLaw) -> Result<Outcome> {
        let (memory, rows) = self.ask(&[])?;
        ensure!(self.process.wait()?.success(), "a side has failed");
        view.check(rows, graph)?;
        Ok(Outcome { load_seconds: self.load_seconds, timings: self.timings, memory })
    }
}
