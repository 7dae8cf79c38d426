//! The Train Benchmark through the Rust client. The Python part plans the writes and checks the answers.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use retegraph::{Map, Value};
use serde::{Deserialize, Serialize};

use super::train::{load, statements};
use super::{Client, Server};
use crate::report::{Memory, time};
use crate::{Options, data_folder};

#[derive(Deserialize)]
struct Step {
    write: String,
    constraint: String,
    values: BTreeMap<String, Parameter>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Parameter {
    Integer(i64),
    String(String),
}

/// As `Trace` in `train/runner.py`.
#[derive(Default, Serialize)]
struct Trace<'a> {
    load_s: f64,
    first_results_s: f64,
    resident_mib: f64,
    peak_mib: f64,
    counts: Vec<BTreeMap<&'a str, i64>>,
    write_one: Vec<f64>,
    write_all: Vec<f64>,
    rows: BTreeMap<&'a str, Vec<Vec<i64>>>,
}

impl Step {
    fn parameters(&self) -> Map {
        let value = |parameter: &Parameter| match parameter {
            Parameter::Integer(number) => Value::Int(*number),
            Parameter::String(text) => text.as_str().into(),
        };
        self.values.iter().map(|(name, parameter)| (name.as_str(), value(parameter))).collect()
    }
}

fn integer(value: &Value) -> Result<i64> {
    let Value::Int(number) = value else { bail!("{value} is no integer") };
    Ok(*number)
}

fn count(client: &mut Client, view: &str) -> Result<i64> {
    integer(&client.query(&format!("FROM {view} RETURN count(*)"))?[0][0])
}

pub fn replay_train(options: &Options, copies: i64) -> Result<()> {
    let steps: Vec<Step> = serde_json::from_reader(std::io::stdin().lock())?;
    let folder = data_folder("train", "the Rust client").context("there is no Train model")?;
    let views = statements(include_str!("../../train/queries.cypher"));
    let writes = statements(include_str!("../../train/writes.cypher"));
    let server = Server::start(options, "full")?;
    let mut client = server.connect()?;
    let mut trace = Trace { load_s: time(|| load(&mut client, &folder, copies))?, ..Trace::default() };

    let loaded = Instant::now();
    views.iter().try_for_each(|(name, query)| client.create_view(name, query))?;
    trace.counts.push(views.keys().map(|&view| Ok((view, count(&mut client, view)?))).collect::<Result<_>>()?);
    trace.first_results_s = loaded.elapsed().as_secs_f64();

    for step in &steps {
        let parameters = step.parameters();
        let started = Instant::now();
        client.run(&writes[step.write.as_str()], &parameters)?;
        let mut counts = BTreeMap::from([(step.constraint.as_str(), count(&mut client, &step.constraint)?)]);
        trace.write_one.push(started.elapsed().as_secs_f64());
        for &view in views.keys().filter(|&&view| view != step.constraint) {
            counts.insert(view, count(&mut client, view)?);
        }
        trace.write_all.push(started.elapsed().as_secs_f64());
        trace.counts.push(counts);
    }

    let memory = Memory::of(server.process_id())?;
    trace.resident_mib = memory.resident as f64 / f64::from(1 << 20);
    trace.peak_mib = memory.peak as f64 / f64::from(1 << 20);
    for &view in views.keys() {
        let rows = client.query(&format!("CALL view.{view}()"))?;
        trace.rows.insert(view, rows.iter().map(|row| row.iter().map(integer).collect()).collect::<Result<_>>()?);
    }
    println!("{}", serde_json::to_string(&trace)?);
    Ok(())
}
