//! PageRank, by power iteration from equal scores.
//!
//! One changed edge moves every score, so nothing is repaired. Nor does it start from the last scores, which would leave
//! a trace of history in the last digits. For the same reason sums are taken in fixed point, where order does not matter.

use retegraph_storage::{Result, Value};

use super::digraph::{Changes, Digraph, Vertex};
use super::memory::{grow, vec_bytes};
use super::work::{Method, Step, Stop, Work};
use crate::plan::algorithm::RankSettings;
use crate::rows::RowBuf;

/// 1.0 in fixed point. No sum is above 2.
const ONE: f64 = (1_u128 << 120) as f64;

fn fixed(number: f64) -> u128 {
    (number * ONE) as u128
}

fn float(sum: u128) -> f64 {
    sum as f64 / ONE
}

pub struct PageRank {
    settings: RankSettings,
    /// By vertex.
    scores: Vec<Option<f64>>,
}

/// A vertex during the rounds.
#[derive(Clone, Default)]
struct Flow {
    edges_out: i64,
    /// What it sends along each of them.
    share: u128,
    received: u128,
}

impl PageRank {
    pub fn new(settings: RankSettings) -> Self {
        Self { settings, scores: Vec::new() }
    }

    /// Returns how far all scores together have moved.
    fn round(&mut self, flows: &mut [Flow], nodes: f64, graph: &Digraph, work: &mut Work) -> Step<f64> {
        // A node with no way out gives its score to all.
        let mut unsent = 0;
        for (flow, score) in flows.iter_mut().zip(&self.scores) {
            work.step()?;
            match (score, flow.edges_out) {
                (None, _) => {}
                (Some(score), 0) => unsent += fixed(*score),
                (Some(score), edges) => flow.share = fixed(score / edges as f64),
            }
        }
        for arc in graph.arcs().iter().filter(|arc| arc.is_live()) {
            work.step()?;
            let [tail, head] = arc.ends.map(|end| end as usize);
            flows[head].received += flows[tail].share * arc.copies as u128;
        }
        let damping = self.settings.damping();
        let base = (1.0 - damping + damping * float(unsent)) / nodes;
        let mut moved = 0;
        for (flow, score) in flows.iter_mut().zip(&mut self.scores) {
            let Some(score) = score else { continue };
            let next = base + damping * float(std::mem::take(&mut flow.received));
            moved += fixed((next - std::mem::replace(score, next)).abs());
        }
        Ok(float(moved))
    }
}

impl Method for PageRank {
    type Result = f64;

    fn fill(&mut self, graph: &Digraph, work: &mut Work) -> Step<()> {
        let nodes = graph.slots().filter(|vertex| graph.is_live(*vertex)).count() as f64;
        self.scores = graph.slots().map(|vertex| graph.is_live(vertex).then_some(1.0 / nodes)).collect();
        let mut flows = Vec::new();
        grow(&mut flows, self.scores.len(), Flow::default(), work.budget)?;
        for arc in graph.arcs() {
            work.step()?;
            flows[arc.ends[0] as usize].edges_out += arc.copies;
        }
        // Each round shrinks the error by the damping factor. Half of the tolerance is left for rounding.
        let damping = self.settings.damping();
        let mut error_bound = 2.0_f64;
        while error_bound > self.settings.tolerance() / 2.0 {
            let moved = self.round(&mut flows, nodes, graph, work)?;
            error_bound = damping * error_bound.min(moved / (1.0 - damping));
        }
        Ok(())
    }

    fn repair(&mut self, _: &Digraph, changes: &Changes, _: &mut Work) -> Step<Vec<Vertex>> {
        if changes.vertices.is_empty() { Ok(Vec::new()) } else { Err(Stop::TooLong) }
    }

    fn result(&self, vertex: Vertex) -> Option<f64> {
        self.scores[vertex as usize]
    }

    fn row(vertex: Vertex, score: f64, value: impl Fn(Vertex) -> Value) -> Result<RowBuf> {
        Ok([value(vertex), score.into()].into_iter().collect())
    }

    fn bytes(&self) -> usize {
        vec_bytes(&self.scores)
    }
}
