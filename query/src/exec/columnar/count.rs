//! The steps that run nested steps for each row: counts, tests for existence, and optional matches.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use foldhash::HashMap;
use retegraph_storage::{Entity, Result};

use super::batch::{Batch, add_weights};
use super::flow::{Flow, Onward};
use super::step::{Count, Nested, Tally};
use super::vector::{NONE, Vector};

const PAGE_NODES: usize = 1024;

/// The count of each node that has been counted. Threads share it. Two may count the same node, and get the same.
pub struct Memo {
    /// A count is stored with 1 added, so that 0 is none.
    pages: Vec<OnceLock<Box<[AtomicI64]>>>,
}

impl Memo {
    pub fn new(node_bound: u32) -> Self {
        Self { pages: (0..(node_bound as usize).div_ceil(PAGE_NODES)).map(|_| OnceLock::new()).collect() }
    }

    #[inline]
    fn get(&self, node: u32) -> Option<i64> {
        let stored = self.pages.get(node as usize / PAGE_NODES)?.get()?[node as usize % PAGE_NODES].load(Relaxed);
        (stored != 0).then(|| stored - 1)
    }

    fn set(&self, node: u32, count: i64) {
        if let Some(page) = self.pages.get(node as usize / PAGE_NODES) {
            let page = page.get_or_init(|| (0..PAGE_NODES).map(|_| AtomicI64::new(0)).collect());
            page[node as usize % PAGE_NODES].store(count.saturating_add(1), Relaxed);
        }
    }
}

impl Nested {
    fn start(&self, batch: &Batch, rows: &[u32]) -> Batch {
        let mut start = batch.take(rows, &self.inputs);
        start.weights.clear();
        start.columns.push((self.origin, Vector::Elements(Entity::Node, (0..rows.len() as u32).collect())));
        start
    }

    fn origins<'b>(&self, found: &'b Batch) -> &'b [u32] {
        match found.find(self.origin) {
            Some(Vector::Elements(_, origins)) => origins,
            _ => unreachable!("every nested step keeps the origin"),
        }
    }
}

impl Flow<'_> {
    /// The factor for each row's weight.
    pub fn tally(&mut self, count: &Count, batch: &Batch) -> Result<Vec<i64>> {
        let (nested, tally, memo) = (&count.nested, count.tally, count.memo.as_deref());
        let all_rows = || Vec::from_iter(0..batch.len as u32);
        let only_input = if let [input] = nested.inputs[..] { batch.find(input) } else { None };
        let mut counts = match only_input {
            Some(Vector::Elements(Entity::Node, nodes)) => self.count_by_node(nested, tally, memo, batch, nodes)?,
            _ => self.count_rows(nested, tally, batch, &all_rows())?,
        };
        if let Some(excess) = &count.excess {
            for (count, excess) in counts.iter_mut().zip(self.count_rows(excess, tally, batch, &all_rows())?) {
                // A count that has saturated leaves no true difference.
                *count = add_weights(*count, 0)? - excess;
            }
        }
        for count in &mut counts {
            *count = match tally {
                Tally::Times => *count,
                Tally::TimesOrOnce => (*count).max(1),
                Tally::IfAny => (*count > 0).into(),
                Tally::IfNone => (*count == 0).into(),
            };
        }
        Ok(counts)
    }

    /// Counts each node once: of those that are in a row, and with a memo of all.
    fn count_by_node(
        &mut self,
        nested: &Nested,
        tally: Tally,
        memo: Option<&Memo>,
        batch: &Batch,
        nodes: &[u32],
    ) -> Result<Vec<i64>> {
        let mut counts: Vec<i64> =
            nodes.iter().map(|node| memo.and_then(|memo| memo.get(*node)).unwrap_or(-1)).collect();
        // The first row of each node that is to be counted. Its position here stands in `counts`, negated.
        let (mut firsts, mut positions) = (Vec::new(), HashMap::default());
        for row in 0..nodes.len() {
            if counts[row] >= 0 {
                continue;
            }
            let mut new_position = || {
                firsts.push(row as u32);
                -(firsts.len() as i64)
            };
            counts[row] = match memo {
                _ if row > 0 && nodes[row] == nodes[row - 1] => counts[row - 1],
                Some(_) => *positions.entry(nodes[row]).or_insert_with(new_position),
                None => new_position(),
            };
        }
        let found = self.count_rows(nested, tally, batch, &firsts)?;
        if let Some(memo) = memo {
            firsts.iter().zip(&found).for_each(|(row, count)| memo.set(nodes[*row as usize], *count));
        }
        counts.iter_mut().filter(|count| **count < 0).for_each(|count| *count = found[(-1 - *count) as usize]);
        Ok(counts)
    }

    fn count_rows(&mut self, nested: &Nested, tally: Tally, batch: &Batch, rows: &[u32]) -> Result<Vec<i64>> {
        let mut counts = vec![0_i64; rows.len()];
        let stops_at_first = matches!(tally, Tally::IfAny | Tally::IfNone);
        let outer =
            std::mem::replace(&mut self.settled, stops_at_first.then(|| (nested.origin, vec![false; rows.len()])));
        let outcome = self.push(&nested.steps, nested.start(batch, rows), &mut |flow, found| {
            let origins = nested.origins(&found);
            for (row, origin) in origins.iter().enumerate() {
                counts[*origin as usize] = counts[*origin as usize].saturating_add(found.weight(row));
            }
            if let Some((_, settled)) = &mut flow.settled {
                origins.iter().for_each(|origin| settled[*origin as usize] = true);
            }
            Ok(())
        });
        self.settled = outer;
        outcome.map(|()| counts)
    }

    /// A row without a match goes on with nulls, in its place among the others.
    pub fn optional(&mut self, nested: &Nested, batch: &Batch, onward: &mut Onward) -> Result<()> {
        let mut wanted: Vec<_> = nested.steps.iter().flat_map(|step| step.action.defines()).collect();
        wanted.retain(|var| onward.kept.contains(var));
        // The first row that has not been passed on.
        let mut next = 0;
        self.push(&nested.steps, nested.start(batch, &Vec::from_iter(0..batch.len as u32)), &mut |flow, found| {
            let (mut rows, mut matches) = (Vec::new(), Vec::new());
            for (at, &origin) in nested.origins(&found).iter().enumerate() {
                rows.extend((next..origin).chain([origin]));
                matches.resize(rows.len() - 1, NONE);
                matches.push(at as u32);
                next = origin + 1;
            }
            let mut joined = batch.take(&rows, onward.kept);
            let own = found.columns.iter().filter(|column| wanted.contains(&column.0));
            joined.columns.extend(own.map(|(var, vector)| (*var, vector.take_or_null(&matches))));
            if !found.weights.is_empty() {
                joined = joined.times(matches.iter().map(|at| found.weight(*at as usize)).collect(), onward.kept);
            }
            onward.send(flow, joined)
        })?;
        let mut rest = batch.take(&Vec::from_iter(next..batch.len as u32), onward.kept);
        rest.columns.extend(wanted.iter().map(|var| (*var, Vector::Nulls(rest.len))));
        onward.send(self, rest)
    }
}
