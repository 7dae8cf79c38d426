//! Values, the in-memory graph and its durable store.
//!
//! A [`Graph`] is an immutable snapshot that is cloned in O(1). A [`GraphWriter`] turns one snapshot into the
//! next, and [`ChangeSet::between`] recovers what happened between any two. That one diff feeds the views,
//! undoes a transaction, finds conflicts between writers, and gives the patch that the log stores.

mod accounts;
mod catalog;
mod change;
mod disk;
mod error;
mod graph;
mod moment;
mod names;
mod parallel;
mod preload;
mod records;
mod search;
mod sorted_tree;
mod table;
mod value;

pub use accounts::{AccountCatalog, RoleDefinition, UserDefinition};
pub use catalog::{
    Catalog, ConstraintDefinition, ConstraintKind, Engine, IndexDefinition, IndexKind, Refresh, TriggerDefinition,
    TriggerEvent, ViewDefinition, ViewIndexDefinition,
};
pub use change::{
    ChangeSet, Edit, ElementChange, Interval, Lacking, Patch, PatchCounts, Read, ReadSet, Reader, Scan, Seek,
};
pub use disk::{
    Archive, Assembler, Backup, BackupTotals, BulkLoader, Durability, Fork, Forks, FrameKind, Image, Lineage, Listed,
    LogTail, LoggedCommit, Replay, Retention, Store, StoreFigures, StoreId, StoreSettings, Trouble, Until,
};
pub use error::{Code, Error, Reason, Result};
pub use graph::{
    Adjacency, CHUNK_IDS, Chunk, Column, Direction, Ends, Floats, Graph, GraphWriter, Header, IdSet, Index, Kind,
    Labels, Lane, Leases, Link, Mark, Node, Properties, PropertyEdit, Relationship, Run, Spend, Touches, place, slots,
};
pub use moment::Moment;
pub use names::{Name, Names, Token};
pub use parallel::{CORES, STACK_BYTES, map_in_parallel, map_on_threads};
pub use search::{SearchContents, SearchDefinition, SearchKind, Similarity, VectorSettings};
pub use sorted_tree::SortedTree;
pub use value::{
    Date, DateTime, Duration, ElementId, Entity, Excerpt, List, LocalDateTime, LocalTime, Map, NodeId, Path, Point,
    Quoted, Region, RelationshipId, Temporal, Text, Time, Value, backticked, format_float,
};
