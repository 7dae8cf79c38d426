//! The hash tables that a statement builds in place of missing indexes. They make a value join a hash join.
//! It also keeps the results of algorithms.

use std::sync::Arc;

use foldhash::HashMap;
use retegraph_storage::{Entity, Token, Value};
use smallvec::SmallVec;

use crate::plan::algorithm::AlgorithmCall;
use crate::plan::steps::ComputedKey;
use crate::rows::ViewRows;

pub type Ids = SmallVec<[u32; 4]>;

/// By entity, label and key.
pub type SeekTables = HashMap<(Entity, Option<Token>, Token), Table<Value>>;

/// Each holds on to its key, whose address is its identity. A node whose key fails stands under `None`.
pub type ComputedTables = Vec<(Arc<ComputedKey>, Table<Option<Value>>)>;

#[derive(Default)]
pub struct Table<Key> {
    /// The write count at the last seek. A table pays only if the graph stands still.
    pub writes: Option<u64>,
    pub ids: Option<HashMap<Key, Ids>>,
}

pub struct AlgorithmResult {
    pub call: AlgorithmCall,
    /// The rows that its views had.
    pub inputs: Vec<ViewRows>,
    pub rows: ViewRows,
}
