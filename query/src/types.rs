//! What is known of a value before the query runs: the kinds it may have. Any value may also be null.

use std::fmt;

use retegraph_storage::{Temporal, Value};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Type {
    kinds: u16,
    /// The kinds of a list's items.
    items: u16,
}

const KIND_NAMES: [&str; 16] = [
    "Boolean",
    "Integer",
    "Float",
    "String",
    "List",
    "Map",
    "Node",
    "Relationship",
    "Path",
    "Date",
    "LocalTime",
    "Time",
    "LocalDateTime",
    "DateTime",
    "Duration",
    "Point",
];

impl Type {
    /// Only ever null.
    pub const NULL: Self = Self { kinds: 0, items: 0 };
    pub const ANY: Self = Self { kinds: u16::MAX, items: u16::MAX };
    pub const BOOLEAN: Self = Self::kind(0);
    pub const INTEGER: Self = Self::kind(1);
    pub const FLOAT: Self = Self::kind(2);
    pub const STRING: Self = Self::kind(3);
    pub const LIST: Self = Self::ANY.list();
    pub const MAP: Self = Self::kind(5);
    pub const NODE: Self = Self::kind(6);
    pub const RELATIONSHIP: Self = Self::kind(7);
    pub const PATH: Self = Self::kind(8);
    pub const DATE: Self = Self::kind(9);
    pub const LOCAL_TIME: Self = Self::kind(10);
    pub const TIME: Self = Self::kind(11);
    pub const LOCAL_DATE_TIME: Self = Self::kind(12);
    pub const DATE_TIME: Self = Self::kind(13);
    pub const DURATION: Self = Self::kind(14);
    pub const POINT: Self = Self::kind(15);

    pub const NUMBER: Self = Self::INTEGER.or(Self::FLOAT);
    pub const ELEMENT: Self = Self::NODE.or(Self::RELATIONSHIP);
    /// Every temporal type but the duration.
    pub const INSTANT: Self =
        Self::DATE.or(Self::LOCAL_TIME).or(Self::TIME).or(Self::LOCAL_DATE_TIME).or(Self::DATE_TIME);
    const SCALAR: Self =
        Self::BOOLEAN.or(Self::NUMBER).or(Self::STRING).or(Self::INSTANT).or(Self::DURATION).or(Self::POINT);
    /// What a property can hold.
    pub const STORABLE: Self = Self::SCALAR.or(Self::SCALAR.list());

    const fn kind(bit: u32) -> Self {
        Self { kinds: 1 << bit, items: 0 }
    }

    pub const fn or(self, other: Self) -> Self {
        Self { kinds: self.kinds | other.kinds, items: self.items | other.items }
    }

    /// A list of this type.
    pub const fn list(self) -> Self {
        Self { kinds: Self::kind(4).kinds, items: self.kinds }
    }

    /// The type of this list's items.
    pub fn item(self) -> Self {
        Self { kinds: self.items, items: u16::MAX }
    }

    /// Whether some value other than null has both types.
    pub fn overlaps(self, other: Self) -> bool {
        self.kinds & other.kinds != 0
    }

    /// Whether a value of this type can be right where `expected` is wanted.
    pub fn may_be(self, expected: Self) -> bool {
        self.kinds == 0 || self.overlaps(expected)
    }

    /// Whether every value of this type is right where `expected` is wanted. Items are not looked at.
    pub fn is(self, expected: Self) -> bool {
        self.kinds & !expected.kinds == 0
    }

    pub fn of(value: &Value) -> Self {
        match value {
            Value::Null => Self::NULL,
            Value::Bool(_) => Self::BOOLEAN,
            Value::Int(_) => Self::INTEGER,
            Value::Float(_) => Self::FLOAT,
            Value::String(_) => Self::STRING,
            Value::List(_) | Value::Bytes(_) => Self::LIST,
            Value::Map(_) => Self::MAP,
            Value::Node(_) => Self::NODE,
            Value::Relationship(_) => Self::RELATIONSHIP,
            Value::Path(_) => Self::PATH,
            Value::Point(_) => Self::POINT,
            Value::Temporal(temporal) => match **temporal {
                Temporal::Date(_) => Self::DATE,
                Temporal::LocalTime(_) => Self::LOCAL_TIME,
                Temporal::Time(_) => Self::TIME,
                Temporal::LocalDateTime(_) => Self::LOCAL_DATE_TIME,
                Temporal::DateTime(_) => Self::DATE_TIME,
                Temporal::Duration(_) => Self::DURATION,
            },
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<&str> = (0..16).filter(|bit| self.kinds >> bit & 1 == 1).map(|bit| KIND_NAMES[bit]).collect();
        match names.as_slice() {
            [] => f.write_str("Null"),
            [only] => f.write_str(only),
            _ if names.len() == KIND_NAMES.len() => f.write_str("Any"),
            [others @ .., last] => write!(f, "{} or {last}", others.join(", ")),
        }
    }
}
