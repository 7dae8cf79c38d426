//! The views over a generated graph, each with a plain evaluation to check its rows against.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashSet};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use retegraph::Value;

use crate::graph::{HUB, PowerLaw, team};

pub type Rows = Vec<Vec<i64>>;

#[derive(Clone, Copy, ValueEnum)]
pub enum View {
    TeamCount,
    TwoHopCount,
    Triangles,
    Reachable,
    Neighbourhood,
    TopTen,
}

impl View {
    pub fn query(self) -> &'static str {
        match self {
            Self::TeamCount => "MATCH ()-[:E]->(b:V) RETURN b.team AS team, count(*) AS edges",
            Self::TwoHopCount => "MATCH (a:V)-[:E]->()-[:E]->() RETURN a.id AS a, count(*) AS paths",
            Self::Triangles => {
                "MATCH (a:V)-[:E]->(b:V)-[:E]->(c:V), (a)-[:E]->(c) RETURN a.id AS a, b.id AS b, c.id AS c"
            }
            Self::Reachable => "MATCH (:V {id: 0})-[:E*0..]->(b:V) RETURN DISTINCT b.id AS b",
            Self::Neighbourhood => {
                "MATCH (a:V)-[:E]-(b:V) RETURN a.id AS a, count(*) AS n, sum(b.score) AS total, max(b.score) AS best"
            }
            Self::TopTen => "MATCH (a:V) RETURN a.id AS a, a.score AS score ORDER BY score DESC, a LIMIT 10",
        }
    }

    fn evaluate(self, graph: &PowerLaw) -> Rows {
        let mut targets = vec![Vec::new(); graph.vertices as usize];
        graph.edges.iter().for_each(|(from, to)| targets[*from as usize].push(*to));
        let (edges, after) = (graph.edges.iter().copied(), |vertex: u32| &targets[vertex as usize]);
        match self {
            Self::TeamCount => sums(edges.map(|(_, b)| (team(b), 1))),
            Self::TwoHopCount => sums(edges.map(|(a, b)| (a, after(b).len() as i64))),
            Self::Triangles => {
                let present: HashSet<_> = edges.clone().collect();
                let paths = edges.flat_map(|(a, b)| after(b).iter().map(move |c| [a, b, *c]));
                paths.filter(|[a, _, c]| present.contains(&(*a, *c))).map(|row| row.map(i64::from).into()).collect()
            }
            Self::Reachable => {
                let (mut reached, mut pending) = (BTreeSet::from([HUB]), vec![HUB]);
                while let Some(vertex) = pending.pop() {
                    pending.extend(after(vertex).iter().filter(|next| reached.insert(**next)));
                }
                reached.into_iter().map(|vertex| vec![vertex.into()]).collect()
            }
            Self::Neighbourhood => {
                let mut groups = BTreeMap::<u32, Vec<i64>>::new();
                for (a, b) in edges.flat_map(|(a, b)| [(a, b), (b, a)]) {
                    groups.entry(a).or_default().push(graph.scores[b as usize]);
                }
                let row = |(a, scores): (u32, Vec<i64>)| {
                    Some(vec![a.into(), scores.len() as i64, scores.iter().sum(), *scores.iter().max()?])
                };
                groups.into_iter().filter_map(row).collect()
            }
            Self::TopTen => {
                let ranked: BTreeSet<_> = graph.scores.iter().copied().map(Reverse).zip(0..).collect();
                ranked.into_iter().take(10).map(|(Reverse(score), a)| vec![a, score]).collect()
            }
        }
    }

    pub fn check(self, mut rows: Rows, graph: &PowerLaw) -> Result<()> {
        let mut expected = self.evaluate(graph);
        expected.sort();
        rows.sort();
        ensure!(rows == expected, "wrong rows ({} for {}) from {}", rows.len(), expected.len(), self.query());
        Ok(())
    }
}

fn sums(terms: impl Iterator<Item = (u32, i64)>) -> Rows {
    let mut sums = BTreeMap::new();
    terms.filter(|(_, term)| *term > 0).for_each(|(key, term)| *sums.entry(key).or_insert(0) += term);
    sums.into_iter().map(|(key, sum)| vec![key.into(), sum]).collect()
}

pub fn integers(row: &[Value]) -> Result<Vec<i64>> {
    row.iter().map(|value| value.as_int().with_context(|| format!("{value} is not an integer"))).collect()
}
