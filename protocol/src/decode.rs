//! PackStream values from untrusted bytes.
//!
//! A declared length is a claim. Before anything is allocated for it, it is checked against the bytes that
//! remain and charged to a memory budget. The budget is needed as well: one byte on the wire becomes a
//! whole `Value`, and nested lists can each claim the same remaining bytes.

use crate::handshake::Dialect;
use crate::value::tag;
use crate::{Element, Failure, Limits, Map, Value};

const NANOS_PER_SECOND: i64 = 1_000_000_000;
const NANOS_PER_DAY: i64 = 86_400 * NANOS_PER_SECOND;
const MAX_OFFSET_SECONDS: i64 = 18 * 3600;

type Result<T> = std::result::Result<T, Failure>;

pub(crate) struct Decoder<'a> {
    input: &'a [u8],
    dialect: Dialect,
    limits: Limits,
    allocated_bytes: usize,
    depth: usize,
    takes_elements: bool,
    /// Whether the values may take this much memory in all.
    has_room: &'a mut dyn FnMut(usize) -> bool,
}

impl<'a> Decoder<'a> {
    pub fn new(input: &'a [u8], dialect: Dialect, limits: Limits, has_room: &'a mut dyn FnMut(usize) -> bool) -> Self {
        Decoder { input, dialect, limits, allocated_bytes: 0, depth: 0, takes_elements: false, has_room }
    }

    /// For what a server sends, which may hold nodes, relationships and paths.
    pub fn taking_elements(self) -> Self {
        Decoder { takes_elements: true, ..self }
    }

    /// The tag and the fields of the one structure that makes up a message.
    pub fn message(mut self) -> Result<(u8, Vec<Value>)> {
        if self.input.len() > self.limits.message_bytes {
            return Err(too_large(self.limits));
        }
        let [marker, tag] = self.array()?;
        if marker & 0xF0 != 0xB0 {
            return Err(Failure::malformed(format!("it starts with 0x{marker:02X}, which is not a structure")));
        }
        let fields = (0..marker & 0x0F).map(|_| self.value()).collect::<Result<_>>()?;
        match self.input.len() {
            0 => Ok((tag, fields)),
            extra => Err(Failure::malformed(format!("{extra} bytes follow its last field"))),
        }
    }

    fn value(&mut self) -> Result<Value> {
        let [marker] = self.array()?;
        Ok(match marker {
            0x00..=0x7F | 0xF0..=0xFF => Value::Integer(i64::from(marker as i8)),
            0xC0 => Value::Null,
            0xC1 => Value::Float(f64::from_be_bytes(self.array()?)),
            0xC2 => Value::Boolean(false),
            0xC3 => Value::Boolean(true),
            0xC8 => Value::Integer(i8::from_be_bytes(self.array()?).into()),
            0xC9 => Value::Integer(i16::from_be_bytes(self.array()?).into()),
            0xCA => Value::Integer(i32::from_be_bytes(self.array()?).into()),
            0xCB => Value::Integer(i64::from_be_bytes(self.array()?)),
            0xCC..=0xCE => Value::Bytes(self.bytes(marker)?),
            0x80..=0x8F | 0xD0..=0xD2 => Value::String(
                String::from_utf8(self.bytes(marker)?).map_err(|_| Failure::malformed("a string is not UTF-8"))?,
            ),
            0x90..=0x9F | 0xD4..=0xD6 => Value::List(self.items(marker, Self::value)?),
            0xA0..=0xAF | 0xD8..=0xDA => Value::Map(self.map(marker)?),
            0xB0..=0xBF => {
                let [tag] = self.array()?;
                let fields = self.items(marker, Self::value)?;
                if self.takes_elements && Element::TAGS.contains(&tag) {
                    return Element::decode(tag, fields).map(|element| Value::Element(element.into()));
                }
                structure(tag, &fields, self.dialect)?
            }
            _ => return Err(Failure::malformed(format!("0x{marker:02X} is not a PackStream marker"))),
        })
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (bytes, rest) =
            self.input.split_first_chunk().ok_or_else(|| Failure::malformed("it ends in the middle of a value"))?;
        self.input = rest;
        Ok(*bytes)
    }

    /// Reads the length that goes with `marker`, and pays for that many items.
    fn length(&mut self, marker: u8, item_bytes: usize) -> Result<usize> {
        let length = match (marker, marker & 0x03) {
            (..0xC0, _) => usize::from(marker & 0x0F),
            (_, 0) => usize::from(u8::from_be_bytes(self.array()?)),
            (_, 1) => usize::from(u16::from_be_bytes(self.array()?)),
            _ => u32::from_be_bytes(self.array()?) as usize,
        };
        if length > self.input.len() {
            let left = self.input.len();
            return Err(Failure::malformed(format!("a value declares a length of {length}, but {left} bytes remain")));
        }
        self.allocated_bytes = self.allocated_bytes.saturating_add(length.saturating_mul(item_bytes));
        if self.allocated_bytes > self.limits.decoded_bytes {
            let limit = self.limits.decoded_bytes;
            return Err(Failure::malformed(format!("its values need more than the limit of {limit} bytes of memory")));
        }
        if !(self.has_room)(self.allocated_bytes) {
            return Err(Failure::no_memory_for("a request"));
        }
        Ok(length)
    }

    fn bytes(&mut self, marker: u8) -> Result<Vec<u8>> {
        let length = self.length(marker, 1)?;
        let (bytes, rest) = self.input.split_at(length);
        self.input = rest;
        Ok(bytes.to_vec())
    }

    fn items<T>(&mut self, marker: u8, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if self.depth == self.limits.depth {
            return Err(Failure::malformed(format!("values are nested deeper than the limit of {}", self.depth)));
        }
        let length = self.length(marker, size_of::<T>())?;
        let mut items = Vec::with_capacity(length);
        self.depth += 1;
        for _ in 0..length {
            items.push(item(self)?);
        }
        self.depth -= 1;
        Ok(items)
    }

    fn map(&mut self, marker: u8) -> Result<Map> {
        self.items(marker, |decoder| match decoder.value()? {
            Value::String(key) => Ok((key, decoder.value()?)),
            other => Err(Failure::malformed(format!("a map key is {}, not a string", other.type_name()))),
        })
    }
}

pub(crate) fn too_large(limits: Limits) -> Failure {
    Failure::malformed(format!("it is larger than the limit of {} bytes", limits.message_bytes))
}

fn structure(tag: u8, fields: &[Value], dialect: Dialect) -> Result<Value> {
    use Value::{Float, Integer};
    Ok(match (tag, fields) {
        (tag::DATE, &[Integer(days)]) => Value::Date { days },
        (tag::LOCAL_TIME, &[Integer(nanos)]) => Value::LocalTime { nanos: time_of_day(nanos)? },
        (tag::TIME, &[Integer(nanos), Integer(offset)]) => {
            Value::Time { nanos: time_of_day(nanos)?, offset_seconds: utc_offset(offset)? }
        }
        (tag::LOCAL_DATE_TIME, &[Integer(seconds), Integer(nanos)]) => {
            Value::LocalDateTime { seconds, nanos: subsecond(nanos)? }
        }
        (tag::DATE_TIME, &[Integer(utc_seconds), Integer(nanos), Integer(offset)]) if dialect.utc => {
            Value::DateTime { utc_seconds, nanos: subsecond(nanos)?, offset_seconds: utc_offset(offset)? }
        }
        (tag::LEGACY_DATE_TIME, &[Integer(local), Integer(nanos), Integer(offset)]) if !dialect.utc => {
            let utc_seconds = local.checked_sub(offset).ok_or_else(|| out_of_range("datetime", local))?;
            Value::DateTime { utc_seconds, nanos: subsecond(nanos)?, offset_seconds: utc_offset(offset)? }
        }
        (tag::ZONED_DATE_TIME, &[Integer(utc_seconds), Integer(nanos), Value::String(ref name)]) if dialect.utc => {
            Value::ZonedDateTime { utc_seconds, nanos: subsecond(nanos)?, zone: name.clone() }
        }
        (tag::LEGACY_ZONED_DATE_TIME, &[Integer(local), Integer(nanos), Value::String(ref name)]) if !dialect.utc => {
            Value::LocalDateTimeInZone { seconds: local, nanos: subsecond(nanos)?, zone: name.clone() }
        }
        (tag::DURATION, &[Integer(months), Integer(days), Integer(seconds), Integer(nanos)]) => {
            Value::Duration { months, days, seconds, nanos }
        }
        (tag::POINT_2D, &[Integer(id), Float(x), Float(y)]) => Value::Point { srid: srid(id)?, x, y, z: None },
        (tag::POINT_3D, &[Integer(id), Float(x), Float(y), Float(z)]) => {
            Value::Point { srid: srid(id)?, x, y, z: Some(z) }
        }
        (tag::NODE | tag::RELATIONSHIP | tag::PATH_RELATIONSHIP | tag::PATH, _) => {
            let message = "Nodes, relationships and paths cannot be sent as parameters";
            return Err(Failure::new("Neo.ClientError.Statement.TypeError", message));
        }
        _ => {
            let types: Vec<_> = fields.iter().map(Value::type_name).collect();
            let (version, types) = (dialect.version, types.join(", "));
            return Err(Failure::malformed(format!("Bolt {version} has no structure 0x{tag:02X} of ({types})")));
        }
    })
}

fn out_of_range(what: &str, number: i64) -> Failure {
    Failure::bad_argument(format!("A parameter's {what} is out of range: {number}"))
}

fn time_of_day(nanos: i64) -> Result<i64> {
    if (0..NANOS_PER_DAY).contains(&nanos) { Ok(nanos) } else { Err(out_of_range("nanosecond of the day", nanos)) }
}

fn subsecond(nanos: i64) -> Result<u32> {
    if (0..NANOS_PER_SECOND).contains(&nanos) { Ok(nanos as u32) } else { Err(out_of_range("nanosecond", nanos)) }
}

fn utc_offset(seconds: i64) -> Result<i32> {
    let valid = (-MAX_OFFSET_SECONDS..=MAX_OFFSET_SECONDS).contains(&seconds);
    if valid { Ok(seconds as i32) } else { Err(out_of_range("offset from UTC", seconds)) }
}

fn srid(id: i64) -> Result<u32> {
    id.try_into().map_err(|_| out_of_range("SRID", id))
}
