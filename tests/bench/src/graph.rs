//! Seeded power-law graphs, and updates to them.
//!
//! Each new vertex attaches to earlier ones, chosen in proportion to their degree, so the graph is connected. Some
//! of its edges close a triangle, as in Holme and Kim's model. Directions are random, so it is full of cycles.
//! There are never loops or parallel edges.

use std::collections::HashSet;

use anyhow::Result;
use fastrand::Rng;
use retegraph::{Map, Value};
use serde::{Deserialize, Serialize};

const EDGES_PER_VERTEX: usize = 4;
const TRIANGLE_CHANCE: f64 = 0.3;
pub const MAX_SCORE: i64 = 1_000_000_000;
/// The oldest vertex, and so one of high degree.
pub const HUB: u32 = 0;

pub type Edge = (u32, u32);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Update {
    Insert(Edge),
    Delete(Edge),
    Score(u32, i64),
}

impl Update {
    pub fn statement(self) -> (&'static str, Map) {
        let ends = |(from, to): Edge| [i64::from(from), i64::from(to)];
        let (statement, [a, b]) = match self {
            Self::Insert(edge) => ("MATCH (a:V {id: $a}), (b:V {id: $b}) CREATE (a)-[:E]->(b)", ends(edge)),
            Self::Delete(edge) => ("MATCH (:V {id: $a})-[e:E]->(:V {id: $b}) DELETE e", ends(edge)),
            Self::Score(vertex, score) => ("MATCH (a:V {id: $a}) SET a.score = $b", [vertex.into(), score]),
        };
        (statement, Map::from_iter([("a", a), ("b", b)]))
    }
}

/// A property of every vertex.
pub fn team(vertex: u32) -> u32 {
    vertex % 100
}

/// It follows the updates that it makes up.
pub struct PowerLaw {
    pub vertices: u32,
    pub edges: Vec<Edge>,
    /// Empty if the vertices have no score.
    pub scores: Vec<i64>,
    present: HashSet<Edge>,
    rng: Rng,
}

impl PowerLaw {
    pub fn new(vertices: u32, seed: u64) -> Self {
        let rng = Rng::with_seed(seed);
        let mut graph = Self { vertices, edges: vec![(0, 1)], scores: Vec::new(), present: [(0, 1)].into(), rng };
        let mut neighbours = vec![vec![1], vec![0]];
        for vertex in 2..vertices {
            let mut chosen: Vec<u32> = Vec::new();
            while chosen.len() < EDGES_PER_VERTEX.min(vertex as usize) {
                let closing = chosen.last().filter(|_| graph.rng.f64() < TRIANGLE_CHANCE);
                let closing = closing.and_then(|last| graph.rng.choice(&neighbours[*last as usize]).copied());
                let other = closing.unwrap_or_else(|| graph.vertex_by_degree());
                if !chosen.contains(&other) {
                    chosen.push(other);
                }
            }
            for &other in &chosen {
                neighbours[other as usize].push(vertex);
                graph.connect(vertex, other);
            }
            neighbours.push(chosen);
        }
        graph
    }

    /// Joins the hub to a tenth of the vertices, so that its degree grows as the graph does.
    pub fn with_large_hub(mut self) -> Self {
        for _ in self.degree(HUB)..self.vertices as usize / 10 {
            self.insert(|graph| (HUB, graph.vertex()));
        }
        self
    }

    pub fn with_scores(mut self) -> Self {
        self.scores = (0..self.vertices).map(|_| self.rng.i64(0..MAX_SCORE)).collect();
        self
    }

    pub fn degree(&self, vertex: u32) -> usize {
        self.edges.iter().filter(|(from, to)| *from == vertex || *to == vertex).count()
    }

    fn vertex(&mut self) -> u32 {
        self.rng.u32(..self.vertices)
    }

    fn vertex_by_degree(&mut self) -> u32 {
        let (from, to) = self.edges[self.rng.usize(..self.edges.len())];
        if self.rng.bool() { from } else { to }
    }

    /// Adds an edge in a random direction, unless it would be a loop or is there.
    fn connect(&mut self, a: u32, b: u32) -> Option<Edge> {
        let edge = if self.rng.bool() { (a, b) } else { (b, a) };
        (a != b && self.present.insert(edge)).then(|| self.edges.push(edge)).map(|()| edge)
    }

    fn insert(&mut self, ends: impl Fn(&mut Self) -> (u32, u32)) -> Update {
        loop {
            let (a, b) = ends(self);
            if let Some(edge) = self.connect(a, b) {
                return Update::Insert(edge);
            }
        }
    }

    fn delete(&mut self, is_wanted: impl Fn(Edge) -> bool) -> Update {
        loop {
            let at = self.rng.usize(..self.edges.len());
            if is_wanted(self.edges[at]) {
                self.present.remove(&self.edges[at]);
                return Update::Delete(self.edges.swap_remove(at));
            }
        }
    }

    /// Deletes any edge, and inserts one that keeps the skew: one of its ends is chosen by degree.
    pub fn move_edge(&mut self) -> [Update; 2] {
        [self.delete(|_| true), self.insert(|graph| (graph.vertex(), graph.vertex_by_degree()))]
    }

    pub fn move_hub_edge(&mut self) -> [Update; 2] {
        [self.delete(|(from, to)| from == HUB || to == HUB), self.insert(|graph| (HUB, graph.vertex()))]
    }

    /// Gives a vertex the highest score, and then a random one.
    pub fn lead_and_fall(&mut self) -> [Update; 2] {
        let (vertex, score) = (self.vertex(), self.rng.i64(0..MAX_SCORE));
        self.scores[vertex as usize] = score;
        [Update::Score(vertex, MAX_SCORE), Update::Score(vertex, score)]
    }
}

/// Loads a graph with Cypher statements, and indexes the vertices' ids.
pub fn load(vertices: u32, edges: &[Edge], scores: &[i64], mut run: impl FnMut(&str, Map) -> Result<()>) -> Result<()> {
    run("CREATE INDEX FOR (n:V) ON (n.id)", Map::default())?;
    let vertex = |id: u32| [Some(id.into()), Some(team(id).into()), scores.get(id as usize).copied()];
    let create = "UNWIND $rows AS row CREATE (:V {id: row[0], team: row[1], score: row[2]})";
    batches((0..vertices).map(|id| Value::from_iter(vertex(id)))).try_for_each(|rows| run(create, rows))?;
    let connect = "UNWIND $rows AS row MATCH (a:V {id: row[0]}), (b:V {id: row[1]}) CREATE (a)-[:E]->(b)";
    let edges = edges.iter().map(|(from, to)| Value::from_iter([i64::from(*from), i64::from(*to)]));
    batches(edges).try_for_each(|rows| run(connect, rows))
}

/// The parameters for statements that unwind `$rows`.
pub fn batches(mut rows: impl Iterator<Item = Value>) -> impl Iterator<Item = Map> {
    const BATCH_ROWS: usize = 5_000;
    std::iter::from_fn(move || {
        let batch: Vec<Value> = rows.by_ref().take(BATCH_ROWS).collect();
        (!batch.is_empty()).then(|| Map::from_iter([("rows", batch)]))
    })
}
