//! The one value type, for properties, parameters, expressions and rows. It is 16 bytes and cheap to clone.
//!
//! Nodes and relationships are ids: their labels and properties are read from a snapshot when needed.

mod canonical;
mod collections;
mod compare;
mod display;
mod element_id;
mod ids;
mod region;
mod temporal;
mod unshare;
mod walks;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use collections::{List, Map};
pub use display::{Excerpt, Quoted, backticked, format_float};
pub use element_id::ElementId;
pub use ids::{Entity, NodeId, RelationshipId};
pub use region::Region;
pub use temporal::{Date, DateTime, Duration, LocalDateTime, LocalTime, Temporal, Time};

/// An immutable, shared string.
pub type Text = arcstr::ArcStr;

/// A Cypher value. `==`, `Hash` and `Ord` tell apart all that a user could: `1` is not `1.0`, and NaN is itself.
/// For Cypher's own relations see [`Value::equals`], [`Value::compare`] and [`Value::order`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    String(Text),
    Bytes(Arc<Vec<u8>>),
    List(List),
    Map(Map),
    Node(NodeId),
    Relationship(RelationshipId),
    Path(Arc<Path>),
    Temporal(Arc<Temporal>),
    Point(Arc<Point>),
}

/// There is one node more than there are relationships.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Path {
    pub nodes: Vec<NodeId>,
    pub relationships: Vec<RelationshipId>,
}

/// For geographic points `x` is the longitude, `y` the latitude and `z` the height.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Point {
    pub srid: u32,
    pub x: f64,
    pub y: f64,
    pub z: Option<f64>,
}

impl Value {
    /// Calls `visit` with each node and relationship in the value, at any depth.
    #[doc(hidden)]
    pub fn for_each_element(&self, visit: &mut impl FnMut(Entity, u32)) {
        Self::count_walk(size_of::<Self>());
        match self {
            Self::Node(id) => visit(Entity::Node, id.0),
            Self::Relationship(id) => visit(Entity::Relationship, id.0),
            Self::List(list) => list.iter().for_each(|item| item.for_each_element(visit)),
            Self::Map(map) => map.iter().for_each(|entry| entry.1.for_each_element(visit)),
            Self::Path(path) => {
                path.nodes.iter().for_each(|id| visit(Entity::Node, id.0));
                path.relationships.iter().for_each(|id| visit(Entity::Relationship, id.0));
            }
            _ => {}
        }
    }

    #[doc(hidden)]
    pub fn has_element(&self) -> bool {
        let mut found = false;
        self.for_each_element(&mut |_, _| found = true);
        found
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn as_int(&self) -> Option<i64> {
        if let Self::Int(int) = self { Some(*int) } else { None }
    }

    /// The value of an integer or a float.
    pub fn as_float(&self) -> Option<f64> {
        match self {
            Self::Int(int) => Some(*int as f64),
            Self::Float(float) => Some(*float),
            _ => None,
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    pub fn as_list(&self) -> Option<&[Value]> {
        if let Self::List(list) = self { Some(list) } else { None }
    }

    /// The type as error messages name it.
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Null => "Null",
            Self::Bool(_) => "Boolean",
            Self::Int(_) => "Integer",
            Self::Float(_) => "Float",
            Self::String(_) => "String",
            Self::Bytes(_) => "ByteArray",
            Self::List(_) => "List",
            Self::Map(_) => "Map",
            Self::Node(_) => "Node",
            Self::Relationship(_) => "Relationship",
            Self::Path(_) => "Path",
            Self::Temporal(temporal) => temporal.type_name(),
            Self::Point(_) => "Point",
        }
    }

    /// Whether a property can hold the value: a scalar, or a list of scalars of one type. Null is absence.
    pub fn is_storable(&self) -> bool {
        let is_scalar = |value: &Self| {
            use Value::*;
            matches!(value, Bool(_) | Int(_) | Float(_) | String(_) | Temporal(_) | Point(_))
        };
        let same_type =
            |a: &Self, b: &Self| a.type_name() == b.type_name() || (a.as_float().is_some() && b.as_float().is_some());
        match self {
            Self::List(list) => {
                Self::count_walk(size_of_val::<[Self]>(list));
                list.iter().all(|item| is_scalar(item) && same_type(item, &list[0]))
            }
            Self::Bytes(_) => true,
            other => is_scalar(other),
        }
    }
}

macro_rules! value_from {
    ($($source:ty => |$value:ident| $built:expr,)*) => {$(
        impl From<$source> for Value {
            fn from($value: $source) -> Self {
                $built
            }
        }
    )*};
}

value_from! {
    bool => |value| Self::Bool(value),
    i64 => |value| Self::Int(value),
    i32 => |value| Self::Int(value.into()),
    usize => |value| Self::Int(value as i64),
    f64 => |value| Self::Float(value),
    &str => |value| Self::String(value.into()),
    String => |value| Self::String(value.into()),
    Text => |value| Self::String(value),
    Vec<Value> => |value| Self::List(value.into()),
    Map => |value| Self::Map(value),
    NodeId => |value| Self::Node(value),
    RelationshipId => |value| Self::Relationship(value),
    Path => |value| Self::Path(Arc::new(value)),
    Temporal => |value| Self::Temporal(Arc::new(value)),
    Point => |value| Self::Point(Arc::new(value)),
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

/// Collects into a list.
impl<T: Into<Value>> FromIterator<T> for Value {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        items.into_iter().map(Into::into).collect::<Vec<Value>>().into()
    }
}
