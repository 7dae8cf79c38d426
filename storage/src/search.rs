//! The definitions of full-text and vector indexes. Only these are stored: what an index holds is derived from the graph.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, OnceLock};

use crate::{Entity, Text};

#[derive(Clone, Debug, PartialEq)]
pub struct SearchDefinition {
    pub entity: Entity,
    /// An element is indexed if it has one of these labels or types.
    pub labels: Vec<Text>,
    pub properties: Vec<Text>,
    pub kind: SearchKind,
    pub contents: SearchContents,
}

impl SearchDefinition {
    /// As in Neo4j, other settings make no other index.
    pub fn is_equivalent(&self, other: &Self) -> bool {
        std::mem::discriminant(&self.kind) == std::mem::discriminant(&other.kind)
            && self.entity == other.entity
            && self.properties == other.properties
            && self.labels.len() == other.labels.len()
            && self.labels.iter().all(|label| other.labels.contains(label))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum SearchKind {
    Fulltext { analyzer: Text, is_eventually_consistent: bool },
    Vector(VectorSettings),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct VectorSettings {
    /// Without it, a search finds the vectors that have the size of its own.
    pub dimensions: Option<u16>,
    pub similarity: Similarity,
    pub is_quantized: bool,
    /// HNSW's `M`: the links of each vector.
    pub links: u16,
    /// HNSW's `efConstruction`: the candidates for those links.
    pub candidates: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Similarity {
    Cosine,
    Euclidean,
}

/// A place for what an index holds. All snapshots with the definition share it, so it goes with the last of them.
/// It counts for nothing when definitions are compared.
#[derive(Clone, Default)]
pub struct SearchContents(Arc<OnceLock<Box<dyn Any + Send + Sync>>>);

impl SearchContents {
    /// Each call must name the same type.
    pub fn get<T: Any + Default + Send + Sync>(&self) -> &T {
        let contents = self.0.get_or_init(|| Box::new(T::default()));
        contents.downcast_ref().expect("an index keeps its kind")
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl PartialEq for SearchContents {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for SearchContents {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("..")
    }
}
