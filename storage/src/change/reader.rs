//! The graph as a query reads it. Each accessor records its read, so no caller can forget to.
//!
//! A cursor is recorded whole when it is opened. Going on with it records nothing more.

use std::ops::RangeInclusive;
use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::{Interval, Read, ReadSet};
use crate::{
    CHUNK_IDS, Direction, ElementId, Entity, Graph, Header, IdSet, Index, Labels, Lane, Link, Name, Names, NodeId,
    Properties, RelationshipId, Token, Value,
};

pub struct Reader<'a> {
    graph: &'a Graph,
    /// Absent if nobody will ask what was read.
    reads: Option<&'a mut ReadSet>,
}

/// A walk over the elements with some labels or types. It borrows nothing, so the graph may change between two steps.
pub struct Scan {
    entity: Entity,
    /// The sets still to be walked, last first. `None` is the set of all.
    sets: SmallVec<[Option<Token>; 2]>,
    next: u32,
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn new(graph: &'a Graph, reads: Option<&'a mut ReadSet>) -> Self {
        Self { graph, reads }
    }

    #[inline]
    fn record<'r>(&mut self, read: impl FnOnce() -> Read<'r>) {
        if let Some(reads) = &mut self.reads {
            reads.insert(&read());
        }
    }

    #[inline]
    pub fn names(&self) -> &'a Names {
        self.graph.names()
    }

    #[inline]
    pub fn contains(&mut self, entity: Entity, id: u32) -> bool {
        self.record(|| Read::Header(entity, id));
        self.graph.contains(entity, id)
    }

    pub fn element_id(&mut self, entity: Entity, id: u32) -> Option<ElementId> {
        self.contains(entity, id).then(|| self.graph.element_id(entity, id))
    }

    #[inline]
    pub fn header(&mut self, id: RelationshipId) -> Option<Header> {
        self.record(|| Read::Header(Entity::Relationship, id.0));
        self.graph.header(id)
    }

    #[inline]
    pub fn labels(&mut self, entity: Entity, id: u32) -> Option<Labels> {
        self.record(|| Read::Header(entity, id));
        self.graph.labels(entity, id)
    }

    #[inline]
    pub fn has_label(&mut self, entity: Entity, id: u32, label: &Name) -> Option<bool> {
        self.record(|| Read::Header(entity, id));
        self.graph.has_label(entity, id, label)
    }

    #[inline]
    pub fn property(&mut self, entity: Entity, id: u32, key: &Name) -> Option<Value> {
        self.record(|| Read::Property(entity, id, key.text()));
        self.graph.property(entity, id, key)
    }

    pub fn properties(&mut self, entity: Entity, id: u32) -> Option<Properties> {
        self.record(|| Read::Properties(entity, id));
        self.graph.properties(entity, id)
    }

    /// The elements that have one of the labels or types, or all of them if none is given.
    pub fn scan(&mut self, entity: Entity, labels: &[Name]) -> Scan {
        if labels.is_empty() {
            self.record(|| Read::Scan(entity, None));
            return Scan { entity, sets: smallvec![None], next: 0 };
        }
        for label in labels {
            self.record(|| Read::Scan(entity, Some(label.text())));
        }
        let sets = labels.iter().rev().filter_map(|label| label.find(self.names())).map(Some).collect();
        Scan { entity, sets, next: 0 }
    }

    /// How many elements a [`scan`](Self::scan) would give.
    pub fn count(&mut self, entity: Entity, labels: &[Name]) -> usize {
        let scan = self.scan(entity, labels);
        scan.sets.iter().filter_map(|label| self.id_set(entity, *label)).map(IdSet::len).sum()
    }

    #[inline]
    fn id_set(&self, entity: Entity, label: Option<Token>) -> Option<IdSet<'a>> {
        match label {
            Some(label) => self.graph.labelled(entity, label),
            None => Some(self.graph.all(entity)),
        }
    }

    /// See [`Graph::for_each_lane`]. [`Self::links`] then reads the lanes.
    #[inline]
    pub fn for_each_lane(&mut self, node: NodeId, directions: &[Direction], types: &[Name], visit: impl FnMut(Lane)) {
        self.record_links(node, directions, types);
        self.graph.for_each_lane(node, directions, types, visit);
    }

    /// As [`Self::for_each_lane`], for a caller that reads only the links to `target`.
    #[inline]
    pub fn for_each_lane_to(
        &mut self,
        (node, target): (NodeId, NodeId),
        directions: &[Direction],
        types: &[Name],
        visit: impl FnMut(Lane),
    ) {
        let Some(reads) = self.reads.as_mut().filter(|reads| reads.is_of_transaction()) else {
            return self.for_each_lane(node, directions, types, visit);
        };
        for direction in directions {
            let (start, end) = if *direction == Direction::Outgoing { (node, target) } else { (target, node) };
            let kinds = types.iter().map(|kind| Some(kind.text().as_str())).chain(types.is_empty().then_some(None));
            kinds.for_each(|kind| reads.insert(&Read::Between(start, end, kind)));
        }
        self.graph.for_each_lane(node, directions, types, visit);
    }

    /// `None` if no element has ever had the name.
    pub fn token(&mut self, text: &str) -> Option<Token> {
        let token = self.names().find(text);
        if token.is_none() {
            self.record(|| Read::Name(text));
        }
        token
    }

    /// Calls `visit` with the first `limit` links of a range, in a lane that [`Self::for_each_lane`] gave.
    #[inline]
    pub fn links(&self, node: NodeId, range: RangeInclusive<Link>, limit: usize, visit: impl FnMut(Link)) {
        self.graph.adjacency(node).read(range, limit, visit);
    }

    pub fn degree(&mut self, node: NodeId, directions: &[Direction], types: &[Name]) -> usize {
        self.record_links(node, directions, types);
        self.graph.degree(node, directions, types)
    }

    #[inline]
    fn record_links(&mut self, node: NodeId, directions: &[Direction], types: &[Name]) {
        let Some(reads) = &mut self.reads else { return };
        for &direction in directions {
            if types.is_empty() {
                reads.insert(&Read::Links(node, direction, None));
            }
            for kind in types {
                reads.insert(&Read::Links(node, direction, Some(kind.text())));
            }
        }
    }

    /// Where to look for the elements that have one of the `wanted` values, which must be canonical. With several keys,
    /// each value is a list of a part for each. `None` if no element can have the label or the keys.
    pub fn seek(&mut self, entity: Entity, label: Option<&Name>, keys: &[Name], wanted: &[Value]) -> Option<Seek<'a>> {
        let seek = self.unrecorded_seek(entity, label, keys);
        let Some(reads) = &mut self.reads else { return seek };
        let is_by_entry = keys.len() > 1 && reads.is_of_transaction();
        if let Some(index) = seek.as_ref().filter(|_| is_by_entry).and_then(Seek::index) {
            wanted.iter().for_each(|key| reads.insert(&Read::entry(index, key)));
            return seek;
        }
        let label = label.map_or("", |label| label.text());
        for value in wanted {
            // An element can come to match by a change of one part, while it has all the others.
            let parts = value.as_list().filter(|_| keys.len() > 1).unwrap_or(std::slice::from_ref(value));
            for (key, part) in keys.iter().zip(parts) {
                reads.insert(&Read::Seek(entity, label, key.text(), Some(part)));
            }
        }
        seek
    }

    #[inline]
    fn unrecorded_seek(&self, entity: Entity, label: Option<&Name>, keys: &[Name]) -> Option<Seek<'a>> {
        let label = match label {
            Some(label) => Some(label.find(self.names())?),
            None => None,
        };
        let keys = keys.iter().map(|key| key.find(self.names())).collect::<Option<_>>()?;
        Some(Seek { graph: self.graph, entity, label, keys })
    }

    /// For a caller that depends on which elements have the label, and on every value of theirs under these keys.
    pub fn depend_on_values(&mut self, entity: Entity, label: Option<&Name>, keys: &[Name]) {
        let label = label.map(|label| label.text().as_str());
        self.record(|| Read::Scan(entity, label));
        for key in keys {
            self.record(|| Read::Seek(entity, label.unwrap_or(""), key.text(), None));
        }
    }

    /// The index on one key, to read the interval of.
    pub fn index_range(&mut self, entity: Entity, label: &Name, key: &Name, interval: &Interval) -> Option<Arc<Index>> {
        let index = self.graph.index(entity, label.find(self.names())?, &[key.find(self.names())?])?;
        self.reads.iter_mut().for_each(|reads| reads.insert_interval(entity, label.text(), key.text(), interval));
        Some(index.clone())
    }

    /// The elements that have the label of an index on one key, and are not in it.
    pub fn lacking(&mut self, index: &Index) -> Lacking {
        let (entity, label, key) = (index.entity, index.label, index.keys[0]);
        let [label_text, key_text] = [label, key].map(|token| self.names().text(token));
        self.record(|| Read::Scan(entity, Some(&label_text)));
        self.record(|| Read::Seek(entity, &label_text, &key_text, None));
        let unseen = self.id_set(entity, Some(label)).map_or(0, IdSet::len).saturating_sub(index.len());
        Lacking { entity, label, key, unseen, chunk: None, mask: 0 }
    }
}

/// A walk over the elements that lack a key. It goes a chunk at a time, so that its caller can pay for each.
pub struct Lacking {
    entity: Entity,
    label: Token,
    key: Token,
    /// How many lie in later chunks.
    unseen: usize,
    chunk: Option<u32>,
    mask: u64,
}

impl Lacking {
    pub fn next_in_chunk(&mut self) -> Option<u32> {
        let id = self.chunk.filter(|_| self.mask != 0)? * CHUNK_IDS as u32 + self.mask.trailing_zeros();
        self.mask &= self.mask - 1;
        Some(id)
    }

    /// Returns false if no later chunk has any.
    pub fn open_next_chunk(&mut self, reader: &Reader) -> bool {
        let Some(ids) = reader.id_set(self.entity, Some(self.label)).filter(|_| self.unseen > 0) else { return false };
        let from = self.chunk.map_or(Some(0), |chunk| (chunk + 1).checked_mul(CHUNK_IDS as u32));
        let Some(chunk) = from.and_then(|from| ids.next(from)).map(|id| id / CHUNK_IDS as u32) else { return false };
        (self.chunk, self.mask) = (Some(chunk), ids.mask_without(chunk, self.key));
        self.unseen = self.unseen.saturating_sub(self.mask.count_ones() as usize);
        true
    }
}

impl Scan {
    #[inline]
    pub fn next(&mut self, reader: &Reader) -> Option<u32> {
        loop {
            if let Some(id) = reader.id_set(self.entity, *self.sets.last()?).and_then(|ids| ids.next(self.next)) {
                self.next = id + 1;
                return Some(id);
            }
            self.sets.pop();
            self.next = 0;
        }
    }
}

/// A seek whose values have been recorded.
pub struct Seek<'a> {
    graph: &'a Graph,
    pub entity: Entity,
    pub label: Option<Token>,
    pub keys: SmallVec<[Token; 2]>,
}

impl<'a> Seek<'a> {
    pub fn index(&self) -> Option<&'a Index> {
        self.graph.index(self.entity, self.label?, &self.keys).map(Arc::as_ref)
    }

    fn candidates(&self) -> Option<IdSet<'a>> {
        Reader::new(self.graph, None).id_set(self.entity, self.label)
    }

    /// How many elements [`Self::values`] looks at.
    pub fn candidate_count(&self) -> usize {
        self.candidates().map_or(0, IdSet::len)
    }

    /// In place of an index: each value under the first key, with its element.
    pub fn values(&self) -> impl Iterator<Item = (Value, u32)> {
        let ids = self.candidates().into_iter().flat_map(IdSet::iter);
        ids.filter_map(|id| Some((self.graph.stored_value(self.entity, id, self.keys[0])?, id)))
    }
}
