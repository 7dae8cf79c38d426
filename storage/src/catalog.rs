//! The definitions of indexes, constraints, views, triggers and accounts. They are part of a snapshot, and so are transactional.

use imbl::OrdMap;

use crate::{AccountCatalog, Entity, SearchDefinition, Text};

/// Each map is keyed by the definition's name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Catalog {
    pub indexes: OrdMap<Text, IndexDefinition>,
    pub constraints: OrdMap<Text, ConstraintDefinition>,
    pub views: OrdMap<Text, ViewDefinition>,
    /// Indexes and constraints share one space of names, whether they are on the graph or on a view.
    pub view_indexes: OrdMap<Text, ViewIndexDefinition>,
    /// The view that each requires to be empty.
    pub view_constraints: OrdMap<Text, Text>,
    pub triggers: OrdMap<Text, TriggerDefinition>,
    /// The full-text and vector indexes.
    pub search_indexes: OrdMap<Text, SearchDefinition>,
    pub accounts: AccountCatalog,
}

impl Catalog {
    pub(crate) fn definition_count(&self) -> usize {
        let Self { indexes, constraints, views, view_indexes, view_constraints, triggers, search_indexes, accounts } =
            self;
        let on_views = view_indexes.len() + view_constraints.len() + triggers.len();
        let of_accounts = accounts.users.len() + accounts.roles.len();
        indexes.len() + search_indexes.len() + constraints.len() + views.len() + on_views + of_accounts
    }

    pub fn has_index(&self, name: &str) -> bool {
        self.indexes.contains_key(name)
            || self.view_indexes.contains_key(name)
            || self.search_indexes.contains_key(name)
    }

    pub fn has_constraint(&self, name: &str) -> bool {
        self.constraints.contains_key(name) || self.view_constraints.contains_key(name)
    }

    pub fn indexes_on<'a>(&'a self, view: &'a str) -> impl Iterator<Item = (&'a Text, &'a ViewIndexDefinition)> {
        self.view_indexes.iter().filter(move |(_, index)| index.view == view)
    }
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
    pub engine: Engine,
    pub refresh: Refresh,
    /// The bytes that a view with parameters may keep, if its options say so.
    pub max_memory: Option<u64>,
}

/// When a view is brought up to date. Only a local view can be deferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refresh {
    Immediate,
    Deferred,
}

/// What keeps a view up to date.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Local,
    Cluster,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ViewIndexDefinition {
    pub view: Text,
    pub columns: Vec<Text>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TriggerDefinition {
    pub view: Text,
    pub event: TriggerEvent,
    /// The Cypher text after `DO`.
    pub query: Text,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TriggerEvent {
    Added,
    Removed,
}
