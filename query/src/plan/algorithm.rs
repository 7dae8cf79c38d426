//! The graph algorithms that a query can call, and the views that a call runs on.

use std::fmt;

use retegraph_storage::{Map, Quoted, Text};
use serde::{Deserialize, Serialize};

use super::Signature;
use super::gra::Column;
use crate::Type;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Algorithm {
    Components,
    StrongComponents,
    Distances,
    PageRank(RankSettings),
}

/// The bits of two floats, since plans are hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RankSettings {
    damping: u64,
    tolerance: u64,
}

impl RankSettings {
    pub(crate) const DEFAULT: Self = Self::new(0.85, 1e-7);

    pub(crate) const fn new(damping: f64, tolerance: f64) -> Self {
        Self { damping: damping.to_bits(), tolerance: tolerance.to_bits() }
    }

    pub(crate) fn damping(self) -> f64 {
        f64::from_bits(self.damping)
    }

    /// The most by which all scores together may differ from the exact ones.
    pub(crate) fn tolerance(self) -> f64 {
        f64::from_bits(self.tolerance)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct AlgorithmCall {
    pub algorithm: Algorithm,
    /// The edges come first.
    pub inputs: Vec<AlgorithmInput>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct AlgorithmInput {
    pub view: Text,
    /// Where the view has the columns that [`Algorithm::inputs`] names.
    pub columns: Vec<usize>,
}

impl Algorithm {
    pub const ALL: [Self; 4] =
        [Self::Components, Self::StrongComponents, Self::Distances, Self::PageRank(RankSettings::DEFAULT)];

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|algorithm| algorithm.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Components => "graph.components",
            Self::StrongComponents => "graph.strongComponents",
            Self::Distances => "graph.distances",
            Self::PageRank(_) => "graph.pageRank",
        }
    }

    pub fn description(self) -> &'static str {
        match self {
            Self::Components => "The weakly connected components of a view of edges, each named by its least member.",
            Self::StrongComponents => {
                "The strongly connected components of a view of edges, each named by its least member."
            }
            Self::Distances => "The distance of each node from its nearest source, along a view of weighted edges.",
            Self::PageRank(_) => "The PageRank of each node in a view of edges. The scores add up to 1.",
        }
    }

    /// The arguments that name views, each with the columns that its view must have.
    pub(crate) fn inputs(self) -> &'static [(&'static str, &'static [&'static str])] {
        match self {
            Self::Distances => &[("edges", &["source", "target", "weight"]), ("sources", &["source"])],
            _ => &[("edges", &["source", "target"])],
        }
    }

    /// `ends` is the type of the graph's nodes.
    pub fn signature(self, ends: Type) -> Signature {
        let column = |(name, kind): &(&str, Type)| Column { name: (*name).into(), kind: *kind };
        let outputs: &[_] = match self {
            Self::Components | Self::StrongComponents => &[("node", ends), ("component", ends)],
            Self::Distances => &[("node", ends), ("distance", Type::NUMBER), ("source", ends), ("previous", ends)],
            Self::PageRank(_) => &[("node", ends), ("score", Type::FLOAT)],
        };
        let inputs = self.inputs().iter().map(|input| column(&(input.0, Type::STRING))).collect();
        let mut signature = Signature::new(self.name(), inputs, outputs.iter().map(column).collect());
        if let Self::PageRank(_) = self {
            signature.inputs.push(column(&("config", Type::MAP)));
            signature.defaults.push(Map::default().into());
        }
        signature
    }

    pub fn width(self) -> usize {
        if self == Self::Distances { 4 } else { 2 }
    }
}

impl fmt::Display for AlgorithmCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let views = super::expr::Listed(self.inputs.iter().map(|input| Quoted(&input.view)), ", ");
        write!(f, "{}({views}", self.algorithm.name())?;
        if let Algorithm::PageRank(settings) = self.algorithm {
            write!(f, ", {{dampingFactor: {:?}, tolerance: {:?}}}", settings.damping(), settings.tolerance())?;
        }
        f.write_str(")")
    }
}
