//! What a full-text index holds for one graph.
//!
//! Each indexed element is a live document in exactly one part. When it changes, it dies there and joins a new segment.
//! Dead documents count in no statistic, so a score depends on the graph alone and not on its history.

use std::sync::Arc;

use retegraph_query::exec::Budget;
use retegraph_storage::{Graph, Result};

use super::Analyzer;
use super::matches::Matches;
use super::segment::{Field, Postings, Segment};
use crate::search::{Hit, Subject};

/// It bounds the memory and the time of one merge.
pub const MAX_SEGMENT: usize = 1 << 17;
const MIN_MERGED_PARTS: usize = 4;

#[derive(Clone, Default)]
pub struct Contents {
    pub graph: Graph,
    pub parts: Vec<Part>,
}

#[derive(Clone)]
pub struct Part {
    segment: Arc<Segment>,
    /// A bit for each document. It is empty while all live.
    dead: Arc<Vec<u64>>,
    live: usize,
    /// By field.
    totals: Vec<Totals>,
}

/// Of the live documents that have a term in a field.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub documents: u64,
    pub terms: u64,
}

impl Part {
    fn new(segment: Segment) -> Self {
        let totals = |field: &Option<Field>| {
            let lengths = field.iter().flat_map(|field| &field.lengths).filter(|length| **length > 0);
            Totals { documents: lengths.clone().count() as u64, terms: lengths.map(|length| u64::from(*length)).sum() }
        };
        let totals = segment.fields.iter().map(totals).collect();
        Self { live: segment.ids.len(), totals, dead: Arc::default(), segment: Arc::new(segment) }
    }

    #[inline]
    pub fn is_live(&self, document: u32) -> bool {
        self.dead.get(document as usize / 64).is_none_or(|word| word >> (document % 64) & 1 == 0)
    }

    pub fn count_live(&self, postings: Postings) -> usize {
        if self.dead.is_empty() { postings.total } else { postings.filter(|it| self.is_live(it.0)).count() }
    }

    pub fn live_documents(&self) -> impl Iterator<Item = u32> {
        (0..self.segment.ids.len() as u32).filter(|document| self.is_live(*document))
    }

    fn remove(&mut self, id: u32) {
        let found = self.segment.ids.binary_search(&id).ok();
        let Some(document) = found.filter(|document| self.is_live(*document as u32)) else { return };
        let dead = Arc::make_mut(&mut self.dead);
        dead.resize(self.segment.ids.len().div_ceil(64), 0);
        dead[document / 64] |= 1 << (document % 64);
        self.live -= 1;
        for (field, totals) in self.segment.fields.iter().zip(&mut self.totals) {
            let length = field.as_ref().map_or(0, |field| field.lengths[document]);
            totals.documents -= u64::from(length > 0);
            totals.terms -= u64::from(length);
        }
    }
}

impl Contents {
    /// Each part, with the number that its first document has among those of all parts.
    pub fn numbered(&self) -> impl Iterator<Item = (u32, &Part)> {
        let mut next = 0;
        self.parts.iter().map(move |part| {
            let first = next;
            next += part.segment.ids.len() as u32;
            (first, part)
        })
    }

    pub fn with_field(&self, field: usize) -> impl Iterator<Item = (u32, &Part, &Field)> {
        self.numbered().filter_map(move |(first, part)| Some((first, part, part.segment.fields[field].as_ref()?)))
    }

    /// Dead ones too.
    pub fn document_count(&self) -> usize {
        self.parts.iter().map(|part| part.segment.ids.len()).sum()
    }

    pub fn totals(&self, field: usize) -> Totals {
        let add = |a: Totals, b: Totals| Totals { documents: a.documents + b.documents, terms: a.terms + b.terms };
        self.parts.iter().map(|part| part.totals[field]).fold(Totals::default(), add)
    }

    pub fn hits(&self, matches: &Matches) -> Vec<Hit> {
        let mut hits = Vec::with_capacity(matches.len());
        for (first, part) in self.numbered() {
            let (ids, rest) = (&part.segment.ids, &matches[hits.len()..]);
            let own = &rest[..rest.partition_point(|(document, _)| ((document - first) as usize) < ids.len())];
            hits.extend(own.iter().map(|(document, score)| Hit::new(ids[(document - first) as usize], *score)));
        }
        hits
    }

    /// For the graph of `subject`, in which the `changed` elements differ.
    pub fn moved(&self, subject: &Subject, changed: &[u32], analyzer: &Analyzer, budget: &mut Budget) -> Result<Self> {
        let mut moved = Self { graph: subject.graph.without_catalog(), parts: self.parts.clone() };
        for part in &mut moved.parts {
            let (first, last) = (part.segment.ids[0], part.segment.ids[part.segment.ids.len() - 1]);
            let within = &changed[changed.partition_point(|id| *id < first)..changed.partition_point(|id| *id <= last)];
            budget.spend(within.len())?;
            within.iter().for_each(|id| part.remove(*id));
        }
        moved.add(subject, changed, analyzer, budget).map(|()| moved)
    }

    fn add(&mut self, subject: &Subject, ids: &[u32], analyzer: &Analyzer, budget: &mut Budget) -> Result<()> {
        for ids in ids.chunks(MAX_SEGMENT) {
            self.parts.push(Part::new(Segment::build(subject, ids, analyzer, budget)?));
        }
        self.parts.retain(|part| part.live > 0);
        Ok(())
    }

    /// With some parts built anew as one of up to `limit` documents, if that is due. `subject` has the same graph.
    pub fn merged(
        &self,
        subject: &Subject,
        limit: usize,
        analyzer: &Analyzer,
        budget: &mut Budget,
    ) -> Result<Option<Self>> {
        let due = self.due_for_merge(limit);
        if due.is_empty() {
            return Ok(None);
        }
        let (mut ids, mut merged) = (Vec::new(), Self { graph: self.graph.clone(), parts: Vec::new() });
        for (position, part) in self.parts.iter().enumerate() {
            match due.contains(&position) {
                true => ids.extend(part.live_documents().map(|document| part.segment.ids[document as usize])),
                false => merged.parts.push(part.clone()),
            }
        }
        ids.sort();
        merged.add(subject, &ids, analyzer, budget).map(|()| Some(merged))
    }

    /// The smallest parts, if the largest of them at least doubles. Or else one that is mostly dead.
    fn due_for_merge(&self, limit: usize) -> Vec<usize> {
        let mut by_size: Vec<usize> = (0..self.parts.len()).collect();
        by_size.sort_by_key(|position| self.parts[*position].live);
        let (mut smaller, mut count) = (0, 0);
        for (rank, size) in by_size.iter().map(|position| self.parts[*position].live).enumerate() {
            if size <= smaller && smaller + size <= limit && rank + 1 >= MIN_MERGED_PARTS {
                count = rank + 1;
            }
            smaller += size;
        }
        let is_wasteful = |part: &Part| part.live <= limit && 2 * part.live < part.segment.ids.len();
        match count {
            0 => self.parts.iter().position(is_wasteful).into_iter().collect(),
            _ => by_size[..count].to_vec(),
        }
    }
}
