//! The first few matches of a pattern, by the ids of their elements.
//!
//! State: all matches up to some last one, about twice as many as are wanted. A small change is matched as in any
//! [pattern](super::pattern). One with many matches is given up, and the first are searched for again, vertex by vertex
//! in ascending order. With so many matches about, that search soon has enough.

use std::collections::BTreeMap;

use retegraph_query::exec::Context;
use retegraph_query::plan::expr::{Expr, Var};
use retegraph_query::rows::{Row, heap_bytes};
use retegraph_storage::{Result, Value};

use super::pattern::PatternNode;
use super::probe::Probe;
use super::{Emit, Operator, PatternSpec};
use crate::Delta;
use crate::dispatch::Watch;
use crate::pass::{Pass, When};
use crate::statistics::Footprint;

/// Beside twice the wanted rows, so many more are kept, and so many more are listed before a search in order takes over.
const SPARE_ROWS: usize = 16;
const SPARE_LISTED: usize = 128;
const FIRST_CANDIDATES: usize = 16;

pub struct Leading {
    count: usize,
    /// Its rows are the elements and then the outputs, and so are the kept ones.
    changes: PatternNode,
    whole: PatternSpec,
    /// For each vertex but the last: its edges to the earlier vertices, which give its candidates.
    prefixes: Vec<PatternSpec>,
    /// For each vertex, with the earlier ones given.
    probes: Vec<Probe>,
    /// By their elements.
    kept: BTreeMap<Row, Row>,
    /// The elements of the last match that is known of. `None` if all are.
    last: Option<Row>,
    bytes: usize,
}

impl Leading {
    pub fn new(mut whole: PatternSpec, count: usize) -> Self {
        whole.outputs.splice(0..0, whole.pattern.elements().map(Expr::Var).collect::<Vec<_>>());
        let prefix = |last: usize| {
            let mut pattern = whole.pattern.clone();
            pattern.vertices.truncate(last + 1);
            pattern.edges.retain(|edge| edge.from.slot().max(edge.to.slot()) == last);
            let elements: Vec<Var> = pattern.elements().collect();
            pattern.predicates.retain(|test| test.uses_only(|var| elements.contains(&var)));
            pattern.different.iter_mut().for_each(|group| group.retain(|edge| elements.contains(edge)));
            let (pattern, _) = pattern.numbered();
            PatternSpec { pattern, outputs: vec![Expr::Var(Var(last as u32))] }
        };
        let prefixes = (0..whole.pattern.vertices.len() - 1).map(prefix).collect();
        let mut changes = PatternNode::new(whole.clone());
        changes.most_rows = 2 * count + SPARE_LISTED;
        let probes =
            (0..whole.pattern.vertices.len() as u32).map(|given| Probe::new((0..given).map(Var).collect())).collect();
        Self { count, changes, whole, prefixes, probes, kept: BTreeMap::new(), last: None, bytes: 0 }
    }

    fn room(&self) -> usize {
        2 * self.count + SPARE_ROWS
    }

    fn width(&self) -> usize {
        self.whole.pattern.vertices.len() + self.whole.pattern.edges.len()
    }

    fn keep(&mut self, row: &[Value]) {
        let (elements, outputs) = row.split_at(self.width());
        self.kept.insert(elements.into(), outputs.into());
    }

    fn trim(&mut self) {
        while self.kept.len() > self.room() {
            self.kept.pop_last();
            self.last = self.kept.last_key_value().map(|last| last.0.clone());
        }
    }

    /// Up to `most` rows of a pattern whose first vertices are given.
    fn rows(spec: &PatternSpec, given: &[Value], most: usize, probe: &mut Probe, cx: &mut Context) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        probe.run(spec, given, cx, &|_, _| true, |row, _| {
            rows.push(row?.into());
            Ok(rows.len() < most)
        })?;
        Ok(rows)
    }

    /// Keeps the first matches that start with the given vertices, until there are more than there is room for.
    fn search(&mut self, given: &mut Vec<Value>, probes: &mut [Probe], cx: &mut Context) -> Result<()> {
        let (probe, later) = probes.split_first_mut().expect("each vertex has a probe");
        let Some(prefix) = self.prefixes.get(given.len()) else {
            Self::rows(&self.whole, given, usize::MAX, probe, cx)?.iter().for_each(|row| self.keep(row));
            return Ok(());
        };
        // One lane of a node is sorted, so a hub's need not be read to its end.
        let is_sorted = matches!(&prefix.pattern.edges[..], [edge] if edge.hops()[0].direction.is_some() && edge.hops()[0].types.len() == 1);
        let (depth, mut most, mut tried) = (given.len(), if is_sorted { FIRST_CANDIDATES } else { usize::MAX }, 0);
        loop {
            let mut nodes = Vec::new();
            probe.run(&self.prefixes[depth], given, cx, &|_, _| true, |row, _| {
                nodes.extend(if let [Value::Node(node)] = row? { Some(*node) } else { None });
                Ok(nodes.len() < most)
            })?;
            let has_all = nodes.len() < most;
            nodes.sort_unstable();
            nodes.dedup();
            for node in &nodes[tried..] {
                given.push((*node).into());
                self.search(given, later, cx)?;
                given.pop();
                if self.kept.len() > self.room() {
                    return Ok(());
                }
            }
            if has_all {
                return Ok(());
            }
            (most, tried) = (most.saturating_mul(4), nodes.len());
        }
    }

    fn refill(&mut self, cx: &mut Context) -> Result<()> {
        // Where matches are few, the planner's order may be far the better way to them.
        let some = Self::rows(&self.whole, &[], self.changes.most_rows, &mut Probe::new(Vec::new()), cx)?;
        if some.len() == self.changes.most_rows {
            return self.refill_in_order(cx);
        }
        (self.kept, self.last) = (BTreeMap::new(), None);
        some.iter().for_each(|row| self.keep(row));
        self.trim();
        Ok(())
    }

    fn refill_in_order(&mut self, cx: &mut Context) -> Result<()> {
        (self.kept, self.last) = (BTreeMap::new(), None);
        let mut probes = std::mem::take(&mut self.probes);
        let outcome = self.search(&mut Vec::new(), &mut probes, cx);
        self.probes = probes;
        self.trim();
        outcome
    }

    fn emit(&mut self, sign: i64, output: &mut Delta) {
        self.kept.values().take(self.count).for_each(|row| output.push_values(row, sign));
        let values = self.kept.iter().flat_map(|(elements, outputs)| elements.iter().chain(outputs.iter()));
        self.bytes = values.map(|value| size_of::<Value>() + heap_bytes(value)).sum();
    }
}

impl Operator for Leading {
    fn prepare(&mut self, pass: &mut Pass) -> Result<()> {
        self.changes.prepare(pass)
    }

    fn finish(&mut self, emit: Emit, pass: &mut Pass) -> Result<()> {
        pass.on(When::After, |cx| self.refill(cx))?;
        let mut output = Delta::default();
        self.emit(1, &mut output);
        emit(output)
    }

    fn step(&mut self, _: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let (mut delta, width) = (Delta::default(), self.width());
        self.changes.step(&[], &mut delta, pass)?;
        let is_whole = delta.rows.len() < self.changes.most_rows;
        let is_known = |row: &&[Value]| self.last.as_ref().is_none_or(|last| row[..width] <= last[..]);
        let mut near: Vec<(&[Value], i64)> = delta.rows.iter().filter(|row| is_known(&row.0)).collect();
        if is_whole && near.is_empty() {
            return Ok(());
        }
        self.emit(-1, output);
        near.sort_unstable_by_key(|row| row.1);
        for (row, diff) in near {
            if diff < 0 { _ = self.kept.remove(&Row::from(&row[..width])) } else { self.keep(row) }
        }
        self.trim();
        if !is_whole && delta.rows.counts().iter().all(|count| *count > 0) {
            pass.on(When::After, |cx| self.refill_in_order(cx))?;
        } else if !is_whole || (self.last.is_some() && self.kept.len() < self.count) {
            pass.on(When::After, |cx| self.refill(cx))?;
        }
        self.emit(1, output);
        Ok(())
    }

    fn watches(&self) -> Vec<Watch> {
        self.changes.watches()
    }

    fn footprint(&self) -> Footprint {
        self.changes.footprint() + Footprint { entries: self.kept.len(), bytes: self.bytes }
    }
}
