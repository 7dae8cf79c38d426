//! Distances from the nearest source, kept with a shortest-path tree.
//!
//! Each vertex that is reached has a *label*. That of a source is fixed. Any other is the best *offer*: the label of a
//! neighbour, carried along the arc. Offers compare by their *key*, and then by the order of their sources and of their
//! previous vertices. The key is the distance, and then the number of arcs at the path's end that have added nothing to it.
//! So a key rises with every arc, even one of weight zero or one that a float sum absorbs. Therefore just one labelling
//! fits a graph, and `previous` never forms a cycle.
//!
//! A repair has two moves, after Ramalingam and Reps:
//!
//! - A vertex that gets a better offer takes it, and is *queued* to make its own offers, in the order of keys. That is
//!   Dijkstra's algorithm.
//! - A vertex whose parent no longer offers its label is *in doubt*. If another neighbour offers as much, only its parent
//!   changes. Otherwise it loses its label, and its children are in doubt. Those that have lost theirs then take the best
//!   offer that is left.
//!
//! The trap: a better label can make a worse offer, as when it comes from a greater source with fewer zero weights. So
//! the first move can call for the second. A child's key is above its parent's throughout, which is all that either needs.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use retegraph_storage::{Error, Excerpt, Result, Value};

use super::digraph::{ArcId, BACKWARD, Changes, Digraph, FORWARD, NONE, Vertex};
use super::length::{Length, Magnitude};
use super::memory::{grow, vec_bytes};
use super::work::{Method, Step, Work};
use crate::rows::RowBuf;

type Key = (Magnitude, u32);
type Queue = BinaryHeap<Reverse<(Key, Vertex)>>;

#[derive(Clone, Copy, PartialEq)]
pub struct Label {
    distance: Length,
    /// The arcs at the end of the path that have added nothing.
    idle_arcs: u32,
    source: Vertex,
    /// `NONE` for a source.
    previous: Vertex,
}

impl Label {
    fn of_source(source: Vertex) -> Self {
        Self { distance: Length::default(), idle_arcs: 0, source, previous: NONE }
    }

    #[inline]
    fn key(&self) -> Key {
        (self.distance.magnitude(), self.idle_arcs)
    }

    /// No offer has the key of a source, so `NONE` is compared only with itself.
    #[inline]
    fn compare(&self, other: &Self, graph: &Digraph) -> Ordering {
        (self.key().cmp(&other.key()))
            .then_with(|| graph.order(self.source, other.source))
            .then_with(|| graph.order(self.previous, other.previous))
            .then_with(|| self.distance.cmp(&other.distance))
    }
}

#[derive(Default)]
pub struct Distances {
    /// By vertex.
    labels: Vec<Option<Label>>,
    is_queued: Vec<bool>,
}

/// One fill or repair.
struct Run<'a, 'w> {
    graph: &'a Digraph,
    labels: &'a mut [Option<Label>],
    is_queued: &'a mut [bool],
    /// An entry counts only while its vertex is queued and has its key.
    queue: Queue,
    in_doubt: Queue,
    touched: Vec<Vertex>,
    work: &'a mut Work<'w>,
}

impl Run<'_, '_> {
    #[inline]
    fn offer(&self, arc: ArcId) -> Option<Label> {
        let previous = Some(self.graph.arc(arc)).filter(|arc| arc.is_live())?.ends[FORWARD];
        let label = self.labels[previous as usize]?;
        let distance = label.distance.plus(self.graph.weight(arc));
        let idle_arcs = if distance.magnitude() == label.distance.magnitude() { label.idle_arcs + 1 } else { 0 };
        Some(Label { distance, idle_arcs, source: label.source, previous })
    }

    fn best_offer(&mut self, vertex: Vertex) -> Step<Option<Label>> {
        if self.graph.is_source(vertex) {
            return Ok(Some(Label::of_source(vertex)));
        }
        let mut best: Option<Label> = None;
        for link in self.graph.links(vertex, BACKWARD) {
            self.work.step()?;
            best = best.into_iter().chain(self.offer(link.arc)).min_by(|a, b| a.compare(b, self.graph));
        }
        Ok(best)
    }

    /// Tells a vertex what `from` now offers. That is `NONE` for the offer of being a source.
    #[inline]
    fn consider(&mut self, vertex: Vertex, from: Vertex, offer: Option<Label>) {
        match (offer, self.labels[vertex as usize]) {
            (Some(offer), None) => self.take(vertex, offer),
            (Some(offer), Some(label)) if offer.compare(&label, self.graph).is_lt() => self.take(vertex, offer),
            (_, Some(label)) if label.previous == from && offer != Some(label) => {
                self.in_doubt.push(Reverse((label.key(), vertex)));
            }
            _ => {}
        }
    }

    fn take(&mut self, vertex: Vertex, label: Label) {
        let former = self.labels[vertex as usize].replace(label);
        let was_queued = std::mem::replace(&mut self.is_queued[vertex as usize], true);
        if !was_queued || former.is_none_or(|former| former.key() != label.key()) {
            self.queue.push(Reverse((label.key(), vertex)));
        }
    }

    /// In the order of keys, so that each vertex that could offer as much is beyond doubt by then.
    fn resolve_doubts(&mut self) -> Step<()> {
        let mut unlabelled = Vec::new();
        while let Some(Reverse((_, vertex))) = self.in_doubt.pop() {
            self.work.step()?;
            let Some(label) = self.labels[vertex as usize] else { continue };
            self.touched.push(vertex);
            let as_good = self.best_offer(vertex)?.filter(|best| *best == Label { previous: best.previous, ..label });
            self.labels[vertex as usize] = as_good;
            if as_good.is_none() {
                unlabelled.push(vertex);
                for link in self.graph.links(vertex, FORWARD) {
                    self.work.step()?;
                    self.consider(link.far, vertex, None);
                }
            }
        }
        let offers: Vec<_> = unlabelled.iter().map(|vertex| self.best_offer(*vertex)).collect::<Step<_>>()?;
        for (vertex, offer) in unlabelled.into_iter().zip(offers) {
            self.consider(vertex, NONE, offer);
        }
        Ok(())
    }

    fn finish(mut self) -> Step<Vec<Vertex>> {
        loop {
            if !self.in_doubt.is_empty() {
                self.resolve_doubts()?;
            }
            let Some(Reverse((key, vertex))) = self.queue.pop() else { return Ok(self.touched) };
            self.work.step()?;
            let is_current = self.labels[vertex as usize].is_some_and(|label| label.key() == key);
            if !is_current || !std::mem::take(&mut self.is_queued[vertex as usize]) {
                continue;
            }
            self.touched.push(vertex);
            for link in self.graph.links(vertex, FORWARD) {
                self.work.step()?;
                self.consider(link.far, vertex, self.offer(link.arc));
            }
        }
    }
}

impl Distances {
    fn run<'a, 'w>(&'a mut self, graph: &'a Digraph, work: &'a mut Work<'w>) -> Result<Run<'a, 'w>> {
        let Self { labels, is_queued } = self;
        grow(labels, graph.slots().len(), None, work.budget)?;
        grow(is_queued, graph.slots().len(), false, work.budget)?;
        Ok(Run { graph, labels, is_queued, queue: Queue::new(), in_doubt: Queue::new(), touched: Vec::new(), work })
    }
}

impl Method for Distances {
    type Result = Label;

    fn fill(&mut self, graph: &Digraph, work: &mut Work) -> Step<()> {
        *self = Self::default();
        let mut run = self.run(graph, work)?;
        for source in graph.sources() {
            run.work.step()?;
            run.take(source, Label::of_source(source));
        }
        run.finish().map(drop)
    }

    fn repair(&mut self, graph: &Digraph, changes: &Changes, work: &mut Work) -> Step<Vec<Vertex>> {
        let mut run = self.run(graph, work)?;
        for &vertex in &changes.vertices {
            run.work.step()?;
            run.consider(vertex, NONE, graph.is_source(vertex).then(|| Label::of_source(vertex)));
        }
        for &arc in &changes.arcs {
            run.work.step()?;
            let [tail, head] = graph.arc(arc).ends;
            run.consider(head, tail, run.offer(arc));
        }
        run.finish()
    }

    fn result(&self, vertex: Vertex) -> Option<Label> {
        self.labels[vertex as usize]
    }

    fn row(vertex: Vertex, label: Label, value: impl Fn(Vertex) -> Value) -> Result<RowBuf> {
        let Some(distance) = label.distance.value() else {
            let node = Excerpt(value(vertex));
            return Err(Error::arithmetic(format!("Integer overflow in graph.distances, in the distance of {node}")));
        };
        let previous = if label.previous == NONE { Value::Null } else { value(label.previous) };
        Ok(RowBuf::from_buf([value(vertex), distance, value(label.source), previous]))
    }

    fn bytes(&self) -> usize {
        vec_bytes(&self.labels) + vec_bytes(&self.is_queued)
    }
}
