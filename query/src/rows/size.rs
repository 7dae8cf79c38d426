//! The memory that stored things take.

use retegraph_storage::{Path, Point, Temporal, Text, Value};

/// The counts in front of a shared allocation.
const SHARED: usize = 16;
/// What a list or a map keeps beside its items.
const COLLECTION: usize = 64;

/// What an allocator sets aside for a request: it has four sizes of blocks for each power of two.
#[inline]
pub fn allocated_bytes(requested: usize) -> usize {
    let step = (requested.next_power_of_two() / 8).clamp(16, 4096);
    (requested + step - 1) & !(step - 1)
}

/// The memory that a value points to, whether or not another shares it. It does not walk a list, and is the same for
/// identical values, so what was counted when a value came can be taken off when it goes.
#[inline]
pub fn heap_bytes(value: &Value) -> usize {
    match value {
        Value::Null | Value::Bool(_) | Value::Int(_) | Value::Float(_) | Value::Node(_) | Value::Relationship(_) => 0,
        _ => value.size_in_bytes() - size_of::<Value>() + overhead(value),
    }
}

/// What [`Value::size_in_bytes`] leaves out. The first item of a list or map stands for all.
fn overhead(value: &Value) -> usize {
    match value {
        Value::String(text) => allocated_bytes(SHARED + text.len()) - text.len(),
        Value::Bytes(_) => allocated_bytes(SHARED + size_of::<Vec<u8>>()),
        Value::List(list) => COLLECTION + list.len() * list.first().map_or(0, overhead),
        Value::Map(map) => {
            COLLECTION + map.len() * (size_of::<Text>() + map.first().map_or(0, |(_, item)| overhead(item)))
        }
        Value::Path(_) => SHARED + allocated_bytes(SHARED + size_of::<Path>()),
        Value::Temporal(_) => allocated_bytes(SHARED + size_of::<Temporal>()),
        Value::Point(_) => allocated_bytes(SHARED + size_of::<Point>()),
        _ => 0,
    }
}
