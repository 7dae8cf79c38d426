//! The stored form of property values.

use serde::{Deserialize, Serialize, Serializer};

use crate::{Date, DateTime, Duration, Floats, LocalDateTime, LocalTime, Point, Region, Temporal, Text, Time, Value};

#[derive(Serialize, Deserialize)]
enum ValueRecord<'a, Items, Singles = NoItems> {
    Bool(bool),
    Int(i64),
    Float(f64),
    String(&'a str),
    Bytes(&'a [u8]),
    List(Items),
    Date {
        days: i64,
    },
    LocalTime {
        nanos: i64,
    },
    Time {
        nanos: i64,
        offset_seconds: i32,
    },
    LocalDateTime {
        seconds: i64,
        nanos: u32,
    },
    DateTime {
        utc_seconds: i64,
        nanos: u32,
        offset_seconds: i32,
        zone: Option<&'a str>,
    },
    Duration {
        months: i64,
        days: i64,
        seconds: i64,
        nanos: u32,
    },
    Point {
        srid: u32,
        x: f64,
        y: f64,
        z: Option<f64>,
    },
    /// A list of floats that 32 bits hold.
    Singles(Singles),
}

/// No stored list holds a list. The type says so, lest damaged bytes nest deeply enough to overflow the stack.
#[derive(Serialize, Deserialize)]
enum NoItems {}

/// A value on its way to the disk.
pub struct Stored<'a>(pub &'a Value);

struct StoredItems<'a>(&'a [Value]);

/// A value on its way back.
#[derive(Deserialize)]
#[serde(from = "ValueRecord<'de, Vec<LoadedItem>, Vec<f32>>")]
pub struct Loaded(pub Value);

#[derive(Deserialize)]
#[serde(from = "ValueRecord<'de, NoItems>")]
struct LoadedItem(Value);

impl Serialize for Stored<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::List(items) => {
                let record = Floats::singles(items).map_or(ValueRecord::List(StoredItems(items)), ValueRecord::Singles);
                record.serialize(serializer)
            }
            single => Single(single).serialize(serializer),
        }
    }
}

impl Serialize for StoredItems<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().map(Single))
    }
}

struct Single<'a>(&'a Value);

impl Serialize for Single<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let record = ValueRecord::<NoItems>::single(self.0);
        record.ok_or_else(|| serde::ser::Error::custom("the value cannot be stored"))?.serialize(serializer)
    }
}

impl From<ValueRecord<'_, Vec<LoadedItem>, Vec<f32>>> for Loaded {
    fn from(record: ValueRecord<Vec<LoadedItem>, Vec<f32>>) -> Self {
        let list = |items: Vec<LoadedItem>| items.into_iter().map(|item| item.0).collect();
        Self(record.into_value(list, |singles| singles.into_iter().map(f64::from).collect()))
    }
}

impl From<ValueRecord<'_, NoItems>> for LoadedItem {
    fn from(record: ValueRecord<NoItems>) -> Self {
        Self(record.into_value(|items| match items {}, |singles| match singles {}))
    }
}

impl<'a, Items, Singles> ValueRecord<'a, Items, Singles> {
    fn single(value: &'a Value) -> Option<Self> {
        Some(match value {
            Value::Bool(boolean) => Self::Bool(*boolean),
            Value::Int(int) => Self::Int(*int),
            Value::Float(float) => Self::Float(*float),
            Value::String(text) => Self::String(text),
            Value::Bytes(bytes) => Self::Bytes(bytes),
            Value::Temporal(temporal) => Self::temporal(temporal),
            Value::Point(point) => Self::Point { srid: point.srid, x: point.x, y: point.y, z: point.z },
            Value::Null | Value::List(_) | Value::Map(_) | Value::Node(_) | Value::Relationship(_) | Value::Path(_) => {
                return None;
            }
        })
    }

    fn temporal(temporal: &'a Temporal) -> Self {
        match *temporal {
            Temporal::Date(Date { days }) => Self::Date { days },
            Temporal::LocalTime(LocalTime { nanos }) => Self::LocalTime { nanos },
            Temporal::Time(Time { local, offset_seconds }) => Self::Time { nanos: local.nanos, offset_seconds },
            Temporal::LocalDateTime(LocalDateTime { seconds, nanos }) => Self::LocalDateTime { seconds, nanos },
            Temporal::DateTime(DateTime { utc_seconds, nanos, offset_seconds, ref zone }) => {
                Self::DateTime { utc_seconds, nanos, offset_seconds, zone: zone.as_deref() }
            }
            Temporal::Duration(Duration { months, days, seconds, nanos }) => {
                Self::Duration { months, days, seconds, nanos }
            }
        }
    }

    fn into_value(self, list: impl FnOnce(Items) -> Value, singles: impl FnOnce(Singles) -> Value) -> Value {
        match self {
            Self::Bool(boolean) => boolean.into(),
            Self::Int(int) => int.into(),
            Self::Float(float) => float.into(),
            Self::String(text) => text.into(),
            Self::Bytes(bytes) => Value::Bytes(bytes.to_vec().into()),
            Self::List(items) => list(items),
            Self::Singles(items) => singles(items),
            Self::Date { days } => Temporal::Date(Date { days }).into(),
            Self::LocalTime { nanos } => Temporal::LocalTime(LocalTime { nanos }).into(),
            Self::Time { nanos, offset_seconds } => {
                Temporal::Time(Time { local: LocalTime { nanos }, offset_seconds }).into()
            }
            Self::LocalDateTime { seconds, nanos } => Temporal::LocalDateTime(LocalDateTime { seconds, nanos }).into(),
            Self::DateTime { utc_seconds, nanos, offset_seconds, zone } => {
                // The instant is what was stored. The zone's rules may have changed since.
                let region = zone.and_then(Region::find);
                let offset_seconds = region.map_or(offset_seconds, |region| region.offset_at(utc_seconds));
                let zone = region.map(|region| region.name().clone()).or_else(|| zone.map(Text::from));
                Temporal::DateTime(DateTime { utc_seconds, nanos, offset_seconds, zone }).into()
            }
            Self::Duration { months, days, seconds, nanos } => {
                Temporal::Duration(Duration { months, days, seconds, nanos }).into()
            }
            Self::Point { srid, x, y, z } => Point { srid, x, y, z }.into(),
        }
    }
}
