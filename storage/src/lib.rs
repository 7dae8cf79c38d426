//! Values, the in-memory graph and its durable store.
//!
//! A [`Graph`] is an immutable snapshot that is cloned in O(1). A [`GraphWriter`] turns one snapshot into the
//! next, and [`ChangeSet::between`] recovers what happened between any two. That one diff feeds the views,
//! undoes a transaction, validates a reader that starts to write, and tells the disk which pages to rewrite.

mod catalog;
mod changes;
mod disk;
mod error;
mod gql;
mod graph;
mod names;
mod preload;
mod reads;
mod sorted_tree;
mod value;

pub use catalog::{
    Catalog, ConstraintDefinition, ConstraintKind, Engine, Entity, IndexDefinition, IndexKind, TriggerDefinition,
    TriggerEvent, ViewDefinition, ViewIndexDefinition,
};
pub use changes::ChangeSet;
pub use disk::{Backup, BackupTotals, BulkLoader, Durability, Store};
pub use error::{Code, Error, Result};
pub use gql::Reason;
pub use graph::{
    Adjacency, Direction, Graph, GraphLoader, GraphWriter, IdSet, Index, Labels, Lane, Link, Node, NodeId, Properties,
    Relationship, RelationshipId,
};
pub use names::{Name, Names, Token};
pub use reads::{Read, ReadSet};
pub use sorted_tree::SortedTree;
pub use value::{
    Date, DateTime, Duration, List, LocalDateTime, LocalTime, Map, Path, Point, Quoted, Region, Temporal, Text, Time,
    Value, format_float,
};
