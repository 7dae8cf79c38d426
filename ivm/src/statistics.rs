//! The size and the cost of each operator. Readers see them without taking the writer's lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use retegraph_storage::Text;

use crate::Blueprint;
use crate::operators::Spec;

#[derive(Debug, Default)]
pub struct OperatorStatistics {
    entries: AtomicU64,
    bytes: AtomicU64,
    rows_out: AtomicU64,
    nanos: AtomicU64,
}

/// An estimate of what an operator stores.
#[derive(Clone, Copy, Default)]
pub struct Footprint {
    pub entries: usize,
    pub bytes: usize,
}

impl Footprint {
    /// Entries of a hash table or tree that each own a row of `width` values.
    pub fn of_rows(entries: usize, width: usize) -> Self {
        Self { entries, bytes: entries * (64 + 16 * width) }
    }
}

impl std::ops::Add for Footprint {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { entries: self.entries + other.entries, bytes: self.bytes + other.bytes }
    }
}

impl OperatorStatistics {
    /// Only the writer calls this, so plain loads and stores are enough.
    pub(crate) fn record(&self, footprint: Footprint, rows_out: usize, elapsed: Duration) {
        self.entries.store(footprint.entries as u64, Relaxed);
        self.bytes.store(footprint.bytes as u64, Relaxed);
        self.rows_out.store(self.rows_out.load(Relaxed) + rows_out as u64, Relaxed);
        self.nanos.store(self.nanos.load(Relaxed) + elapsed.as_nanos() as u64, Relaxed);
    }

    pub fn stored_entries(&self) -> u64 {
        self.entries.load(Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// The row changes that it has passed on, its first filling included.
    pub fn rows_out(&self) -> u64 {
        self.rows_out.load(Relaxed)
    }

    pub fn time(&self) -> Duration {
        Duration::from_nanos(self.nanos.load(Relaxed))
    }
}

/// A view's operators, each with its description, inputs first. One that views share counts for each of them.
#[derive(Clone, Debug, Default)]
pub struct ViewStatistics(pub Vec<(String, Arc<OperatorStatistics>)>);

/// An operator with its place in a view's network.
#[derive(Default)]
pub struct OperatorReport {
    pub name: String,
    pub details: String,
    /// The positions of earlier operators.
    pub inputs: Vec<usize>,
    /// The view whose rows it stands for. It then has no figures of its own.
    pub source: Option<Text>,
    pub statistics: Arc<OperatorStatistics>,
}

impl ViewStatistics {
    /// Operators that are not those of the blueprint are given as a chain.
    pub fn network(&self, blueprint: &Blueprint) -> Vec<OperatorReport> {
        let source = |spec: &Spec| if let Spec::View(name) = spec { Some(name.clone()) } else { None };
        if blueprint.nodes.iter().filter(|node| source(&node.spec).is_none()).count() != self.0.len() {
            let link = |(at, (name, statistics)): (usize, (String, _))| OperatorReport {
                name,
                inputs: Vec::from_iter(at.checked_sub(1)),
                statistics,
                ..Default::default()
            };
            return self.0.iter().cloned().enumerate().map(link).collect();
        }
        let mut own = self.0.iter().map(|(_, statistics)| statistics.clone());
        let reports = blueprint.nodes.iter().map(|node| OperatorReport {
            name: node.description.operator.clone(),
            details: node.description.details.clone(),
            inputs: node.inputs.clone(),
            source: source(&node.spec),
            statistics: source(&node.spec).map_or_else(|| own.next(), |_| None).unwrap_or_default(),
        });
        reports.collect()
    }

    pub fn bytes(&self) -> u64 {
        self.0.iter().map(|(_, operator)| operator.bytes()).sum()
    }

    pub fn time(&self) -> Duration {
        self.0.iter().map(|(_, operator)| operator.time()).sum()
    }
}
