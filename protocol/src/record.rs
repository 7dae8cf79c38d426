//! Encodes a row straight into a reused buffer, in whichever form the connection's Bolt version wants.
//!
//! Containers are written as a header and then their items. A wrong count would shift every later byte, so
//! the writer keeps a balance of the values still owed, and a record that does not come out even is not sent.

use std::fmt::Display;
use std::io::Write;

use crate::Failure;
use crate::handshake::Dialect;
use crate::lease::{FREE_BYTES, Lease};
use crate::value::tag;

const RECORD: u8 = 0x71;
/// A record is held by a buffer that doubles as it grows, and then by the connection's output as well.
pub(crate) const COPIES: usize = 3;

/// The two names of a node or a relationship. The text is sent from Bolt 5 on.
#[derive(Clone, Copy)]
pub struct Ids<'a> {
    pub number: u64,
    pub text: &'a dyn Display,
}

/// Each method writes one value.
pub struct RecordWriter {
    bytes: Vec<u8>,
    dialect: Dialect,
    values_owed: i64,
    failure: Option<Failure>,
    lease: Option<Lease>,
}

impl RecordWriter {
    pub(crate) fn new(dialect: Dialect, lease: Option<Lease>) -> Self {
        RecordWriter { bytes: Vec::new(), dialect, values_owed: 0, failure: None, lease }
    }

    pub(crate) fn record(&mut self, columns: usize, write: impl FnOnce(&mut Self)) -> Result<&[u8], Failure> {
        self.message(RECORD, 1, |writer| {
            writer.list(columns);
            write(writer);
        })
    }

    #[inline]
    pub(crate) fn message(&mut self, tag: u8, fields: usize, write: impl FnOnce(&mut Self)) -> Result<&[u8], Failure> {
        self.bytes.clear();
        self.values_owed = 1;
        self.failure = None;
        self.structure(tag, fields);
        write(self);
        match self.failure.take() {
            Some(failure) => Err(failure),
            None if self.values_owed != 0 => Err(Failure::internal("a record has the wrong number of values")),
            None => Ok(&self.bytes),
        }
    }

    /// Gives back the memory that an unusually large record took.
    pub(crate) fn shrink_to(&mut self, bytes: usize) {
        self.bytes.clear();
        self.bytes.shrink_to(bytes);
        self.lease.iter_mut().for_each(|lease| lease.shrink_to(0));
    }

    /// A row can hold one value many times over, so its record can be far larger than the memory that it takes.
    #[inline]
    fn make_room(&mut self, more_bytes: usize) -> bool {
        let bytes = COPIES * (self.bytes.len() + more_bytes);
        bytes <= FREE_BYTES || self.reserve(bytes)
    }

    #[cold]
    fn reserve(&mut self, bytes: usize) -> bool {
        if self.failure.is_none() && self.lease.as_mut().is_some_and(|lease| !lease.cover(bytes)) {
            self.fail(Failure::no_memory_for("a row"));
        }
        if self.failure.is_some() {
            self.bytes.clear();
        }
        self.failure.is_none()
    }

    /// Abandons the record: nothing of it is sent, and `Rows::push` returns this failure.
    pub fn fail(&mut self, failure: Failure) {
        self.failure.get_or_insert(failure);
    }

    pub fn null(&mut self) {
        self.marker(0xC0, []);
    }

    pub fn boolean(&mut self, value: bool) {
        self.marker(0xC2 | u8::from(value), []);
    }

    pub fn integer(&mut self, value: i64) {
        // neo4rs 0.8, which speaks Bolt 4.1, reads a negative one-byte integer as unsigned: -1 would become 255.
        if (0..=127).contains(&value) || ((-16..0).contains(&value) && self.dialect.since(4, 2)) {
            self.marker(value as u8, []);
        } else if let Ok(value) = i8::try_from(value) {
            self.marker(0xC8, value.to_be_bytes());
        } else if let Ok(value) = i16::try_from(value) {
            self.marker(0xC9, value.to_be_bytes());
        } else if let Ok(value) = i32::try_from(value) {
            self.marker(0xCA, value.to_be_bytes());
        } else {
            self.marker(0xCB, value.to_be_bytes());
        }
    }

    pub fn float(&mut self, value: f64) {
        self.marker(0xC1, value.to_be_bytes());
    }

    pub fn string(&mut self, value: &str) {
        self.header(0x80, 0xD0, value.len());
        if self.make_room(value.len()) {
            self.bytes.extend_from_slice(value.as_bytes());
        }
    }

    pub fn bytes(&mut self, value: &[u8]) {
        self.long_header(0xCC, value.len());
        if self.make_room(value.len()) {
            self.bytes.extend_from_slice(value);
        }
    }

    /// To be followed by `length` values.
    pub fn list(&mut self, length: usize) {
        self.make_room(length);
        self.header(0x90, 0xD4, length);
        self.values_owed += length as i64;
    }

    /// To be followed by `length` pairs of a string and a value.
    pub fn map(&mut self, length: usize) {
        self.header(0xA0, 0xD8, length);
        self.values_owed += 2 * length as i64;
    }

    /// `properties` writes one map.
    pub fn node(
        &mut self,
        id: Ids,
        labels: impl IntoIterator<Item: AsRef<str>, IntoIter: ExactSizeIterator>,
        properties: impl FnOnce(&mut Self),
    ) {
        self.element(tag::NODE, &[id], |writer| {
            let labels = labels.into_iter();
            writer.list(labels.len());
            labels.for_each(|label| writer.string(label.as_ref()));
            properties(writer);
        });
    }

    /// `properties` writes one map.
    pub fn relationship(&mut self, id: Ids, start: Ids, end: Ids, kind: &str, properties: impl FnOnce(&mut Self)) {
        self.element(tag::RELATIONSHIP, &[id, start, end], |writer| {
            writer.string(kind);
            properties(writer);
        });
    }

    /// A relationship inside a [`path`](Self::path), which has no ends of its own.
    pub fn path_relationship(&mut self, id: Ids, kind: &str, properties: impl FnOnce(&mut Self)) {
        self.element(tag::PATH_RELATIONSHIP, &[id], |writer| {
            writer.string(kind);
            properties(writer);
        });
    }

    /// A path of `length` steps. `node` writes the node at each position in `0..=length`, `relationship`
    /// the [`path_relationship`](Self::path_relationship) of each step in `0..length`, and `is_forward`
    /// says whether that relationship starts at the node before it.
    pub fn path(
        &mut self,
        length: usize,
        mut node: impl FnMut(&mut Self, usize),
        mut relationship: impl FnMut(&mut Self, usize),
        mut is_forward: impl FnMut(usize) -> bool,
    ) {
        self.structure(tag::PATH, 3);
        self.list(length + 1);
        (0..=length).for_each(|position| node(self, position));
        self.list(length);
        (0..length).for_each(|step| relationship(self, step));
        self.list(2 * length);
        for step in 0..length {
            // Relationships are numbered from 1, so that the sign can carry the direction.
            let number = step as i64 + 1;
            self.integer(if is_forward(step) { number } else { -number });
            self.integer(number);
        }
    }

    /// Days since 1970-01-01.
    pub fn date(&mut self, days: i64) {
        self.integers(tag::DATE, &[days]);
    }

    /// Nanoseconds since midnight.
    pub fn local_time(&mut self, nanos: i64) {
        self.integers(tag::LOCAL_TIME, &[nanos]);
    }

    /// Nanoseconds since midnight on the local clock.
    pub fn time(&mut self, nanos: i64, offset_seconds: i32) {
        self.integers(tag::TIME, &[nanos, offset_seconds.into()]);
    }

    pub fn local_date_time(&mut self, seconds: i64, nanos: u32) {
        self.integers(tag::LOCAL_DATE_TIME, &[seconds, nanos.into()]);
    }

    /// With a `zone`, `offset_seconds` is that zone's offset at this instant.
    pub fn date_time(&mut self, utc_seconds: i64, nanos: u32, offset_seconds: i32, zone: Option<&str>) {
        let (offset_tag, zone_tag, seconds) = if self.dialect.utc {
            (tag::DATE_TIME, tag::ZONED_DATE_TIME, utc_seconds)
        } else {
            (tag::LEGACY_DATE_TIME, tag::LEGACY_ZONED_DATE_TIME, utc_seconds.saturating_add(offset_seconds.into()))
        };
        self.structure(if zone.is_some() { zone_tag } else { offset_tag }, 3);
        self.integer(seconds);
        self.integer(nanos.into());
        match zone {
            Some(zone) => self.string(zone),
            None => self.integer(offset_seconds.into()),
        }
    }

    pub fn duration(&mut self, months: i64, days: i64, seconds: i64, nanos: i64) {
        self.integers(tag::DURATION, &[months, days, seconds, nanos]);
    }

    pub fn point(&mut self, srid: u32, x: f64, y: f64, z: Option<f64>) {
        match z {
            None => self.structure(tag::POINT_2D, 3),
            Some(_) => self.structure(tag::POINT_3D, 4),
        }
        self.integer(srid.into());
        [x, y].into_iter().chain(z).for_each(|coordinate| self.float(coordinate));
    }

    /// Ids, the two fields that `middle` writes, and from Bolt 5 on the same ids as element ids.
    /// The ids after the first are those of a relationship's ends.
    fn element(&mut self, tag: u8, ids: &[Ids], middle: impl FnOnce(&mut Self)) {
        let element_ids = if self.dialect.since(5, 0) { ids } else { &[] };
        self.structure(tag, ids.len() + 2 + element_ids.len());
        ids.iter().for_each(|id| self.integer(id.number as i64));
        middle(self);
        element_ids.iter().for_each(|id| self.formatted(id.text));
    }

    /// Writes a string without allocating it. Its header is known only afterwards, and is moved in front.
    fn formatted(&mut self, text: &dyn Display) {
        let start = self.bytes.len();
        write!(self.bytes, "{text}").expect("a vector takes any write");
        let length = self.bytes.len() - start;
        self.header(0x80, 0xD0, length);
        self.bytes[start..].rotate_left(length);
    }

    fn integers(&mut self, tag: u8, fields: &[i64]) {
        self.structure(tag, fields.len());
        fields.iter().for_each(|&field| self.integer(field));
    }

    fn structure(&mut self, tag: u8, fields: usize) {
        self.marker(0xB0 | fields as u8, [tag]);
        self.values_owed += fields as i64;
    }

    fn header(&mut self, tiny_marker: u8, long_marker: u8, length: usize) {
        if length < 16 { self.marker(tiny_marker | length as u8, []) } else { self.long_header(long_marker, length) }
    }

    fn long_header(&mut self, marker: u8, length: usize) {
        if let Ok(length) = u8::try_from(length) {
            self.marker(marker, [length]);
        } else if let Ok(length) = u16::try_from(length) {
            self.marker(marker + 1, length.to_be_bytes());
        } else if let Ok(length) = i32::try_from(length) {
            self.marker(marker + 2, length.to_be_bytes());
        } else {
            self.fail(Failure::bad_argument(format!("A value of length {length} is too large for Bolt")));
        }
    }

    fn marker<const N: usize>(&mut self, marker: u8, payload: [u8; N]) {
        self.values_owed -= 1;
        self.bytes.push(marker);
        self.bytes.extend_from_slice(&payload);
    }
}
