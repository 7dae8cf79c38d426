//! The stored form of a graph, and of a change to one: a run of records, each encoded with postcard.
//!
//! These types *are* the format, which is why they repeat those in memory. postcard writes fields and variants
//! by position: a new variant goes last, and any other change needs a new format version.

mod definitions;
mod loading;
mod pages;
mod values;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::graph::IdHistory;
use crate::{
    Catalog, Code, Entity, Error, Graph, Labels, Moment, Names, Node, NodeId, Properties, Relationship, RelationshipId,
    Result, Token,
};
pub use definitions::DefinitionRecord;
use definitions::EntityRecord;
pub use loading::Loader;
pub use pages::{PAGE_BYTES, Page, Pages, Position};
pub use values::{Loaded, Stored};

/// `V` is [`Stored`] or [`Loaded`]. A whole graph needs only the first five kinds, and its time.
#[derive(Serialize, Deserialize)]
pub enum Record<'a, V> {
    Name {
        token: u32,
        text: &'a str,
    },
    Definition(#[serde(borrow)] DefinitionRecord<'a>),
    Node {
        generation: u64,
        node: NodeRecord<V>,
    },
    Relationship {
        generation: u64,
        relationship: RelationshipRecord<V>,
    },
    IdHistory(EntityRecord, IdHistory),
    Labels {
        node: u32,
        labels: Tokens,
    },
    /// A key without a value is removed.
    Properties {
        entity: EntityRecord,
        id: u32,
        entries: Entries<Option<V>>,
    },
    Deleted {
        entity: EntityRecord,
        id: u32,
    },
    Time(Moment),
}

const LARGE_BYTES: usize = 1 << 20;

type Tokens = SmallVec<[u32; 4]>;
pub type Entries<V> = SmallVec<[(u32, V); 4]>;

#[derive(Serialize, Deserialize)]
pub struct NodeRecord<V> {
    pub id: u32,
    labels: Tokens,
    properties: Entries<V>,
}

#[derive(Serialize, Deserialize)]
pub struct RelationshipRecord<V> {
    pub id: u32,
    kind: u32,
    start: u32,
    end: u32,
    properties: Entries<V>,
}

impl<V> Record<'_, V> {
    /// The one that it is about, if any.
    pub fn element(&self) -> Option<(Entity, u32)> {
        match *self {
            Self::Node { node: NodeRecord { id, .. }, .. } | Self::Labels { node: id, .. } => Some((Entity::Node, id)),
            Self::Relationship { relationship: RelationshipRecord { id, .. }, .. } => Some((Entity::Relationship, id)),
            Self::Properties { entity, id, .. } | Self::Deleted { entity, id } => Some((entity.into(), id)),
            Self::Name { .. } | Self::Definition(_) | Self::IdHistory(..) | Self::Time(_) => None,
        }
    }
}

impl<'a> Record<'a, Stored<'a>> {
    pub fn name(names: &'a Names, token: Token) -> Option<Self> {
        Some(Self::Name { token: token.0, text: names.get(token)? })
    }

    /// Those that turn one catalog into another.
    pub fn definitions(old: &'a Catalog, new: &'a Catalog) -> impl Iterator<Item = Self> {
        definitions::differences(old, new).into_iter().map(Self::Definition)
    }

    pub fn id_history(graph: &Graph, entity: Entity) -> Self {
        Self::IdHistory(entity.into(), graph.id_history(entity))
    }

    /// Calls `take` with the element's record, if there is such an element.
    pub fn with_element(
        graph: &Graph,
        entity: Entity,
        id: u32,
        take: impl for<'r> FnOnce(Record<'r, Stored<'r>>) -> Result<()>,
    ) -> Result<()> {
        let generation = graph.generation(entity, id);
        let taken = match entity {
            Entity::Node => graph.node(NodeId(id)).map(|node| take(Record::node(id, generation, &node))),
            Entity::Relationship => {
                graph.relationship(RelationshipId(id)).map(|found| take(Record::relationship(id, generation, &found)))
            }
        };
        taken.unwrap_or(Ok(()))
    }

    pub fn node(id: u32, generation: u64, node: &'a Node) -> Self {
        let node = NodeRecord { id, labels: tokens(&node.labels), properties: entries(&node.properties) };
        Self::Node { generation, node }
    }

    pub fn relationship(id: u32, generation: u64, relationship: &'a Relationship) -> Self {
        let Relationship { kind, start, end, properties } = relationship;
        let properties = entries(properties);
        let relationship = RelationshipRecord { id, kind: kind.0, start: start.0, end: end.0, properties };
        Self::Relationship { generation, relationship }
    }

    pub fn labels(node: u32, labels: &[Token]) -> Self {
        Self::Labels { node, labels: tokens(labels) }
    }

    fn value_bytes(&self) -> usize {
        let bytes = |value: &Stored| value.0.size_in_bytes();
        match self {
            Self::Node { node: NodeRecord { properties, .. }, .. }
            | Self::Relationship { relationship: RelationshipRecord { properties, .. }, .. } => {
                properties.iter().map(|(_, value)| bytes(value)).sum()
            }
            Self::Properties { entries, .. } => entries.iter().filter_map(|(_, value)| value.as_ref()).map(bytes).sum(),
            _ => 0,
        }
    }

    pub fn append_to(&self, bytes: &mut Vec<u8>) -> Result<()> {
        let start = bytes.len();
        // A buffer that grew by doubling would hold a large record twice over.
        let value_bytes = self.value_bytes();
        if value_bytes > LARGE_BYTES {
            bytes.reserve_exact(
                postcard::serialize_with_flavor(self, postcard::ser_flavors::Size::default()).unwrap_or(value_bytes),
            );
        }
        postcard::to_io(self, &mut *bytes).map(drop).map_err(|_| {
            bytes.truncate(start);
            Error::new(Code::Storage, "a property holds a value that cannot be stored")
        })
    }
}

fn tokens(labels: &[Token]) -> Tokens {
    labels.iter().map(|label| label.0).collect()
}

fn entries(properties: &Properties) -> Entries<Stored<'_>> {
    properties.iter().map(|(key, value)| (key.0, Stored(value))).collect()
}

/// Calls `visit` with each of the values that stand one after another in `bytes`.
pub fn for_each<'a, T: Deserialize<'a>>(mut bytes: &'a [u8], mut visit: impl FnMut(T) -> Result<()>) -> Result<()> {
    while !bytes.is_empty() {
        let unreadable = |cause| Error::new(Code::Storage, format!("a record cannot be read: {cause}"));
        let (record, rest) = postcard::take_from_bytes(bytes).map_err(unreadable)?;
        visit(record)?;
        bytes = rest;
    }
    Ok(())
}

impl NodeRecord<Loaded> {
    pub fn load(self, names: &Names) -> Result<Node> {
        Ok(Node { labels: load_labels(&self.labels, names)?, properties: load_properties(self.properties, names)? })
    }
}

impl RelationshipRecord<Loaded> {
    pub fn load(self, names: &Names) -> Result<Relationship> {
        let (kind, properties) = (load_token(self.kind, names)?, load_properties(self.properties, names)?);
        Ok(Relationship { kind, start: NodeId(self.start), end: NodeId(self.end), properties })
    }
}

pub fn load_token(number: u32, names: &Names) -> Result<Token> {
    match names.get(Token(number)) {
        Some(_) => Ok(Token(number)),
        None => Err(Error::new(Code::Storage, format!("name {number} is used but not stored"))),
    }
}

pub fn load_labels(numbers: &[u32], names: &Names) -> Result<Labels> {
    numbers.iter().map(|number| load_token(*number, names)).collect()
}

fn load_properties(entries: Entries<Loaded>, names: &Names) -> Result<Properties> {
    entries.into_iter().map(|(key, value)| Ok((load_token(key, names)?, value.0))).collect()
}
