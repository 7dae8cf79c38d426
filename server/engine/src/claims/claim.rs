//! What one writer relies on, and what it is going to change.

use foldhash::{HashMap, HashSet};
use retegraph_query::rows::RowFilter;
use retegraph_storage::{ChangeSet, Edit, Read, ReadSet, Text};

use crate::snapshot::Snapshot;

/// Past this many, a claim is on all rows of the view.
const MAX_FILTERS: usize = 512;

/// It must be [settled](Self::settle) before it is compared with anything. A writer that meets no other never pays for that.
pub struct Claim {
    pub reads: ReadSet,
    /// Of each view, the rows that pass one of the filters. They are the same with and without the writer's own changes.
    rows: HashMap<Text, Vec<RowFilter>>,
    /// The fingerprints of reads that its commit will invalidate. They only let others wait early, and may be too few.
    writes: HashSet<u64>,
    unsettled: Option<Edit>,
}

impl Default for Claim {
    fn default() -> Self {
        Self::new(ReadSet::of_transaction(), None)
    }
}

impl Claim {
    pub fn new(reads: ReadSet, edit: Option<Edit>) -> Self {
        Self { reads, rows: HashMap::default(), writes: HashSet::default(), unsettled: edit }
    }

    pub fn add_rows(&mut self, view: Text, filter: RowFilter) {
        let filters = self.rows.entry(view).or_default();
        if !filter.narrows() || filters.len() == MAX_FILTERS {
            *filters = vec![RowFilter::default()];
        } else if filters.last().is_none_or(|last| last.narrows() && *last != filter) {
            filters.push(filter);
        }
    }

    /// Any two claims with the same `key` conflict.
    pub fn add_key(&mut self, key: u64) {
        self.reads.insert(&Read::Other(key));
        self.writes.insert(Read::Other(key).fingerprint());
    }

    pub fn absorb(&mut self, later: Self) {
        self.reads.absorb(later.reads);
        for (view, filters) in later.rows {
            filters.into_iter().for_each(|filter| self.add_rows(view.clone(), filter));
        }
        self.writes.extend(later.writes);
        let Some(later) = later.unsettled else { return };
        let apart = match &mut self.unsettled {
            Some(edit) => edit.extend(later),
            None => Some(later),
        };
        if let Some(earlier) = apart.and_then(|later| self.unsettled.replace(later)) {
            earlier.add_to(&mut self.reads, &mut self.writes);
        }
    }

    pub fn settle(&mut self) {
        if let Some(edit) = self.unsettled.take() {
            edit.add_to(&mut self.reads, &mut self.writes);
        }
        self.reads.settle();
    }

    pub fn writes_a_read_of(&self, other: &Self) -> bool {
        other.reads.meets(&self.writes)
    }

    pub fn meets(&self, other: &Self) -> bool {
        self.writes_a_read_of(other) || other.writes_a_read_of(self)
    }

    /// Whether something that it relies on differs between the two snapshots.
    pub fn is_broken(&self, old: &Snapshot, new: &Snapshot) -> bool {
        let is_empty = self.reads.is_empty() && self.rows.is_empty();
        !is_empty && Self::which_are_broken(&[self], old, new)[0]
    }

    /// As [`Self::is_broken`] of each, in one pass over the changes.
    pub fn which_are_broken(claims: &[&Self], old: &Snapshot, new: &Snapshot) -> Vec<bool> {
        let changes = ChangeSet::between(&old.graph, &new.graph);
        let has_other_rows = |claim: &&Self| {
            claim.rows.iter().any(|(view, filters)| rows_differ(view, filters, old, new))
                || (claim.reads.names_views() && !old.has_views_of(new, &claim.reads, &changes))
        };
        let mut broken: Vec<bool> = claims.iter().map(has_other_rows).collect();
        changes.invalidated_reads_of_transactions(&mut |read| {
            let fingerprint = read.fingerprint();
            for (claim, is_broken) in claims.iter().zip(&mut broken) {
                *is_broken = *is_broken || claim.reads.is_invalidated_by(read, fingerprint);
            }
        });
        broken
    }
}

fn rows_differ(view: &Text, filters: &[RowFilter], old: &Snapshot, new: &Snapshot) -> bool {
    let is_same_view = old.views.get(view).zip(new.views.get(view)).is_some_and(|(old, new)| new.has_plan_of(old));
    let is_read = |row: &[_]| filters.iter().any(|filter| filter.holds(row));
    !is_same_view || new.tables[view].differs_from(&old.tables[view], is_read)
}
