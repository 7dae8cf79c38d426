//! Values as a client sends them, the same in every Bolt version.

mod element;

pub use element::{Element, Node, Relationship};

/// Entries in the order they were sent. Of two with the same key, the later one counts.
pub type Map = Vec<(String, Value)>;

/// Dates and times count from 1970-01-01 or from midnight. Times of day, nanosecond fields and offsets are
/// checked to be in range; days and seconds since 1970 can be any `i64`.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Boolean(bool),
    Integer(i64),
    Float(f64),
    String(String),
    Bytes(Vec<u8>),
    List(Vec<Value>),
    Map(Map),
    Date {
        days: i64,
    },
    LocalTime {
        nanos: i64,
    },
    /// `nanos` is the time on the local clock.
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
    },
    ZonedDateTime {
        utc_seconds: i64,
        nanos: u32,
        zone: String,
    },
    /// Before Bolt 5, a datetime in a named zone is sent as that zone's clocks show it.
    LocalDateTimeInZone {
        seconds: i64,
        nanos: u32,
        zone: String,
    },
    /// Not normalised: `nanos` may be negative or exceed a second.
    Duration {
        months: i64,
        days: i64,
        seconds: i64,
        nanos: i64,
    },
    Point {
        srid: u32,
        x: f64,
        y: f64,
        z: Option<f64>,
    },
    /// Only in the rows that a [`Client`](crate::Client) reads.
    Element(Box<Element>),
}

impl Value {
    pub(crate) fn type_name(&self) -> &'static str {
        match self {
            Value::Null => "null",
            Value::Boolean(_) => "a boolean",
            Value::Integer(_) => "an integer",
            Value::Float(_) => "a float",
            Value::String(_) => "a string",
            Value::Bytes(_) => "a byte array",
            Value::List(_) => "a list",
            Value::Map(_) => "a map",
            Value::Point { .. } => "a point",
            Value::Element(_) => "a part of the graph",
            _ => "a temporal value",
        }
    }
}

/// The tags of PackStream structures.
pub(crate) mod tag {
    pub const NODE: u8 = b'N';
    pub const RELATIONSHIP: u8 = b'R';
    pub const PATH_RELATIONSHIP: u8 = b'r';
    pub const PATH: u8 = b'P';
    pub const DATE: u8 = b'D';
    pub const TIME: u8 = b'T';
    pub const LOCAL_TIME: u8 = b't';
    pub const LOCAL_DATE_TIME: u8 = b'd';
    pub const DATE_TIME: u8 = b'I';
    pub const ZONED_DATE_TIME: u8 = b'i';
    pub const LEGACY_DATE_TIME: u8 = b'F';
    pub const LEGACY_ZONED_DATE_TIME: u8 = b'f';
    pub const DURATION: u8 = b'E';
    pub const POINT_2D: u8 = b'X';
    pub const POINT_3D: u8 = b'Y';
}
