//! Values to and from JSON.

use std::fmt;

use foldhash::HashMap;
use retegraph_storage::{Error, Map, Path, Result, Value};
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde_json::Deserializer;

use super::{Items, Output, failed, items, reserve};
use crate::budget::Budget;
use crate::functions::operators::field;

/// An escape such as `\u0001`.
const MAX_BYTES_PER_BYTE: usize = 6;

pub fn read(text: &str, budget: &mut Budget) -> Result<Value> {
    let (mut input, mut reader) = (Deserializer::from_str(text), Reader { budget, refusal: None });
    let value = reader.deserialize(&mut input).and_then(|value| input.end().map(|()| value));
    value.map_err(|cause| reader.explain(&cause))
}

/// Any number of values, one after another.
pub fn read_documents(text: &str, budget: &mut Budget) -> Result<Vec<Value>> {
    // This kind of input knows its line at all times, so that asking for the end is cheap.
    let (mut input, mut reader) = (Deserializer::from_reader(text.as_bytes()), Reader { budget, refusal: None });
    let mut documents = Vec::new();
    while input.end().is_err() {
        documents.push(reader.deserialize(&mut input).map_err(|cause| reader.explain(&cause))?);
    }
    Ok(documents)
}

struct Reader<'a> {
    budget: &'a mut Budget,
    /// The parser's errors are only text, so one of the limits is kept here.
    refusal: Option<Error>,
}

impl Reader<'_> {
    fn explain(&mut self, cause: &serde_json::Error) -> Error {
        self.refusal.take().unwrap_or_else(|| failed(format!("Invalid JSON: {cause}")))
    }

    fn paid<E: de::Error>(&mut self, payment: Result<()>) -> std::result::Result<(), E> {
        payment.map_err(|error| E::custom(self.refusal.insert(error)))
    }
}

impl<'de> DeserializeSeed<'de> for &mut Reader<'_> {
    type Value = Value;

    fn deserialize<D: de::Deserializer<'de>>(self, input: D) -> std::result::Result<Value, D::Error> {
        let payment = self.budget.spend(1);
        self.paid::<D::Error>(payment)?;
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Reader<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value")
    }

    fn visit_unit<E>(self) -> std::result::Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, flag: bool) -> std::result::Result<Value, E> {
        Ok(flag.into())
    }

    fn visit_i64<E>(self, int: i64) -> std::result::Result<Value, E> {
        Ok(int.into())
    }

    fn visit_u64<E>(self, int: u64) -> std::result::Result<Value, E> {
        Ok(i64::try_from(int).map_or(Value::Float(int as f64), Value::Int))
    }

    fn visit_f64<E>(self, float: f64) -> std::result::Result<Value, E> {
        Ok(float.into())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> std::result::Result<Value, E> {
        let payment = reserve(text.len(), self.budget);
        self.paid(payment).map(|()| text.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut input: A) -> std::result::Result<Value, A::Error> {
        let mut list = Items::default();
        while let Some(item) = input.next_element_seed(&mut *self)? {
            let payment = list.push(item, self.budget);
            self.paid::<A::Error>(payment)?;
        }
        Ok(list.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> std::result::Result<Value, A::Error> {
        let mut entries = Vec::new();
        while let Some(key) = input.next_key::<String>()? {
            entries.push((key.into(), input.next_value_seed(&mut *self)?));
        }
        Ok(Map::from(entries).into())
    }
}

pub fn path_elements(path: &Path) -> Vec<Value> {
    let hops =
        path.relationships.iter().zip(&path.nodes[1..]).flat_map(|(link, node)| [(*link).into(), (*node).into()]);
    std::iter::once(path.nodes[0].into()).chain(hops).collect()
}

/// `descriptions` has the map that stands for each node and relationship.
pub fn write(value: &Value, descriptions: &HashMap<&Value, &Value>, budget: &mut Budget) -> Result<Value> {
    let mut output = Output::default();
    write_to(&mut output, value, descriptions, budget).map(|()| output.into())
}

fn write_to(
    output: &mut Output,
    value: &Value,
    descriptions: &HashMap<&Value, &Value>,
    budget: &mut Budget,
) -> Result<()> {
    let write = |output: &mut Output, value: &Value, budget: &mut Budget| write_to(output, value, descriptions, budget);
    match value {
        Value::Float(float) if !float.is_finite() => write_string(output, &value.to_string(), budget),
        Value::Null | Value::Bool(_) | Value::Int(_) | Value::Float(_) => output.push(&value.to_string(), budget),
        Value::String(text) => write_string(output, text, budget),
        Value::Temporal(temporal) => write_string(output, &temporal.to_string(), budget),
        Value::List(_) | Value::Bytes(_) => output.push_all(["[", ",", "]"], &items(value)?, budget, write),
        Value::Path(path) => output.push_all(["[", ",", "]"], &path_elements(path), budget, write),
        Value::Map(map) => output.push_all(["{", ",", "}"], map, budget, |output, (key, value), budget| {
            write_string(output, key, budget)?;
            output.push(":", budget)?;
            write(output, value, budget)
        }),
        Value::Node(_) | Value::Relationship(_) => {
            write(output, descriptions.get(value).copied().unwrap_or(&Value::Null), budget)
        }
        Value::Point(point) => {
            let keys =
                if field(value, "latitude").is_ok() { ["longitude", "latitude", "height"] } else { ["x", "y", "z"] };
            let coordinates = keys.into_iter().zip([point.x.into(), point.y.into(), Value::from(point.z)]);
            write(output, &coordinates.chain([("crs", field(value, "crs")?)]).collect::<Map>().into(), budget)
        }
    }
}

fn write_string(output: &mut Output, text: &str, budget: &mut Budget) -> Result<()> {
    let escapes = text.bytes().filter(|byte| *byte < b' ' || matches!(byte, b'"' | b'\\')).count();
    reserve(text.len() + escapes * MAX_BYTES_PER_BYTE, budget)?;
    output.push(&serde_json::to_string(text).expect("every string can be written"), budget)
}
