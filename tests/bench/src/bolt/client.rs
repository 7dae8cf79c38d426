//! The product's own Bolt client, with the engine's values. The benchmarks send no graph elements and no times.

use anyhow::{Context, Result, anyhow, bail, ensure};
use retegraph::{Map, Value};
use retegraph_protocol as bolt;
use retegraph_test_support::embedded::views_off;

pub struct Client {
    /// That of the views it creates.
    pub engine: &'static str,
    client: bolt::Client,
}

impl Client {
    pub fn connect(address: &str) -> Result<Self> {
        let uri = format!("bolt://{address}").parse().map_err(|cause| anyhow!("{address}: {cause}"))?;
        Ok(Self { engine: "local", client: bolt::Client::connect(&uri, None, None)? })
    }

    /// Runs a statement as a transaction of its own.
    pub fn run(&mut self, query: &str, parameters: &Map) -> Result<Vec<Vec<Value>>> {
        self.client.run_with(query, &map_to_bolt(parameters)?).with_context(|| format!("in {query}"))?;
        std::iter::from_fn(|| self.next_row().transpose()).collect::<Result<_>>().with_context(|| format!("in {query}"))
    }

    /// Reads a result that has no end, until `visit` says no.
    pub fn stream(&mut self, query: &str, mut visit: impl FnMut(&[Value]) -> bool) -> Result<()> {
        self.client.run(query)?;
        while visit(&self.next_row()?.context("the result has ended")?) {}
        Ok(())
    }

    fn next_row(&mut self) -> Result<Option<Vec<Value>>> {
        self.client.next_row()?.map(|row| row.into_iter().map(from_bolt).collect()).transpose()
    }

    pub fn query(&mut self, query: &str) -> Result<Vec<Vec<Value>>> {
        self.run(query, &Map::default())
    }

    pub fn create_view(&mut self, name: &str, query: &str) -> Result<()> {
        self.query(&format!("CREATE VIEW {name} OPTIONS {{engine: '{}'}} AS {query}", self.engine)).map(drop)
    }

    /// Fails unless the view has the rows of its query.
    pub fn check_view(&mut self, name: &str, query: &str) -> Result<()> {
        let (mut rows, mut expected) = (self.query(&format!("CALL view.{name}()"))?, self.query(&views_off(query))?);
        rows.sort();
        expected.sort();
        ensure!(rows == expected, "wrong rows ({} for {}) from {query}", rows.len(), expected.len());
        Ok(())
    }
}

fn map_to_bolt(map: &Map) -> Result<bolt::Map> {
    map.iter().map(|(key, value)| Ok((key.to_string(), to_bolt(value)?))).collect()
}

fn to_bolt(value: &Value) -> Result<bolt::Value> {
    Ok(match value {
        Value::Null => bolt::Value::Null,
        Value::Bool(truth) => bolt::Value::Boolean(*truth),
        Value::Int(number) => bolt::Value::Integer(*number),
        Value::Float(number) => bolt::Value::Float(*number),
        Value::String(text) => bolt::Value::String(text.to_string()),
        Value::List(items) => bolt::Value::List(items.iter().map(to_bolt).collect::<Result<_>>()?),
        Value::Map(map) => bolt::Value::Map(map_to_bolt(map)?),
        other => bail!("cannot send {other}"),
    })
}

fn from_bolt(value: bolt::Value) -> Result<Value> {
    Ok(match value {
        bolt::Value::Null => Value::Null,
        bolt::Value::Boolean(truth) => truth.into(),
        bolt::Value::Integer(number) => number.into(),
        bolt::Value::Float(number) => number.into(),
        bolt::Value::String(text) => text.into(),
        bolt::Value::List(items) => items.into_iter().map(from_bolt).collect::<Result<_>>()?,
        bolt::Value::Map(entries) => {
            Value::Map(entries.into_iter().map(|(key, value)| Ok((key, from_bolt(value)?))).collect::<Result<_>>()?)
        }
        other => bail!("cannot receive {other:?}"),
    })
}
