//! The definitions of indexes, constraints and views. They are part of a snapshot, and so are transactional.

use imbl::OrdMap;

use crate::Text;

/// Each map is keyed by the definition's name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Catalog {
    pub indexes: OrdMap<Text, IndexDefinition>,
    pub constraints: OrdMap<Text, ConstraintDefinition>,
    pub views: OrdMap<Text, ViewDefinition>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Entity {
    Node,
    Relationship,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndexKind {
    Range,
    Text,
    Point,
    /// Stands for the label and type sets that the graph always keeps. It has no label and no properties.
    Lookup,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IndexDefinition {
    pub kind: IndexKind,
    pub entity: Entity,
    /// The label or relationship type.
    pub label: Text,
    pub properties: Vec<Text>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConstraintKind {
    Unique,
    Exists,
    /// Both unique and existing.
    Key,
}

/// A unique or key constraint owns the index of the same name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConstraintDefinition {
    pub kind: ConstraintKind,
    pub entity: Entity,
    /// The label or relationship type.
    pub label: Text,
    pub properties: Vec<Text>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ViewDefinition {
    /// The Cypher text. Plans and rows are derived from it on every start.
    pub query: Text,
}
