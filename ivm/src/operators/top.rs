//! Sort-and-top: the rows whose rank lies in a window.
//!
//! State: all input rows, in three sorted bags: before the window, in it, and after it. A change goes into the bag
//! where it belongs, and then rows move across the borders until the sizes are right again. That is how the window
//! refills when a member leaves. A step costs O(log n) for each row that changes or moves, whatever the limit.

use std::ops::Range;

use foldhash::HashMap;
use retegraph_query::rows::{Ranked, Row, RowOrder};
use retegraph_storage::Result;

use super::{Emit, Operator, pick};
use crate::Delta;
use crate::counts::{SortedCounts, growth, shrink};
use crate::pass::Pass;
use crate::statistics::Footprint;

const WINDOW: usize = 1;
const AFTER: usize = 2;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TopSpec {
    /// Each distinct tuple of these has a window of its own.
    pub partition: Vec<usize>,
    pub order: RowOrder,
    pub window: Range<usize>,
    pub outputs: Vec<usize>,
    pub width: usize,
}

#[derive(Default)]
struct Bags {
    rows: [SortedCounts<Ranked>; 3],
    sizes: [i64; 3],
}

pub struct Top {
    spec: TopSpec,
    partitions: HashMap<Row, Bags>,
    stored_rows: usize,
}

/// Where a change to the bags is reported.
struct Sink<'a> {
    outputs: &'a [usize],
    output: &'a mut Delta,
    stored_rows: &'a mut usize,
}

impl Bags {
    fn add(&mut self, bag: usize, row: Ranked, diff: i64, sink: &mut Sink) {
        if bag == WINDOW {
            sink.output.push(pick(sink.outputs, &row.row, &[]), diff);
        }
        self.sizes[bag] += diff;
        *sink.stored_rows = sink.stored_rows.wrapping_add_signed(self.rows[bag].add(row, diff));
    }

    fn insert(&mut self, row: Ranked, copies: i64, sink: &mut Sink) {
        let bag = (0..AFTER).find(|bag| self.rows[*bag].last().is_some_and(|last| row < *last)).unwrap_or(AFTER);
        self.add(bag, row, copies, sink);
    }

    /// Copies of one row can lie on both sides of a border.
    fn remove(&mut self, row: &Ranked, mut copies: i64, sink: &mut Sink) {
        for bag in (0..=AFTER).rev() {
            let here = self.rows[bag].count(row).min(copies);
            if here > 0 {
                self.add(bag, row.clone(), -here, sink);
                copies -= here;
            }
        }
    }

    fn balance(&mut self, window: &Range<usize>, sink: &mut Sink, pass: &mut Pass) -> Result<()> {
        for (bag, wanted) in [window.start, window.len()].into_iter().enumerate() {
            let wanted = i64::try_from(wanted).unwrap_or(i64::MAX);
            while self.sizes[bag] != wanted {
                let (from, to, row) = if self.sizes[bag] > wanted {
                    (bag, bag + 1, self.rows[bag].last())
                } else {
                    let from = (bag + 1..AFTER).find(|later| self.sizes[*later] > 0).unwrap_or(AFTER);
                    (from, bag, self.rows[from].first())
                };
                let Some(row) = row.cloned() else { break };
                let copies = self.rows[from].count(&row).min((self.sizes[bag] - wanted).abs());
                self.add(from, row.clone(), -copies, sink);
                self.add(to, row, copies, sink);
                pass.spend(2)?;
            }
        }
        Ok(())
    }
}

impl Top {
    pub fn new(spec: TopSpec) -> Self {
        Self { spec, partitions: HashMap::default(), stored_rows: 0 }
    }

    /// Returns the partitions that are left to be balanced.
    fn add_all(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<Vec<Row>> {
        let mut sink = Sink { outputs: &self.spec.outputs, output, stored_rows: &mut self.stored_rows };
        let mut touched = Vec::new();
        for (row, diff) in &inputs[0].rows {
            pass.spend(2)?;
            let key = pick(&self.spec.partition, row, &[]);
            let (bags, ranked) = (
                self.partitions.entry(key.clone()).or_default(),
                Ranked { row: row.clone(), order: self.spec.order.clone() },
            );
            if *diff > 0 {
                bags.insert(ranked, *diff, &mut sink)
            } else {
                bags.remove(&ranked, -diff, &mut sink)
            }
            touched.extend((touched.last() != Some(&key)).then_some(key));
        }
        Ok(touched)
    }
}

impl Operator for Top {
    fn absorb(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        self.add_all(inputs, output, pass).map(drop)
    }

    fn finish(&mut self, emit: Emit, pass: &mut Pass) -> Result<()> {
        let mut output = Delta::default();
        for bags in self.partitions.values_mut() {
            let mut sink =
                Sink { outputs: &self.spec.outputs, output: &mut output, stored_rows: &mut self.stored_rows };
            bags.balance(&self.spec.window, &mut sink, pass)?;
            if output.is_full_batch() {
                emit(std::mem::take(&mut output))?;
            }
        }
        emit(output)
    }

    fn step(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let touched = self.add_all(inputs, output, pass)?;
        let mut sink = Sink { outputs: &self.spec.outputs, output, stored_rows: &mut self.stored_rows };
        for key in touched {
            let Some(bags) = self.partitions.get_mut(&key) else { continue };
            bags.balance(&self.spec.window, &mut sink, pass)?;
            if bags.sizes == [0; 3] {
                self.partitions.remove(&key);
            }
        }
        shrink(&mut self.partitions);
        Ok(())
    }

    fn growth(&self, rows: usize) -> usize {
        growth(&self.partitions, rows)
    }

    fn footprint(&self) -> Footprint {
        Footprint::of_rows(self.stored_rows, self.spec.width)
    }
}
