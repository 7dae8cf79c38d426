//! Grouping, and duplicate elimination as grouping with no aggregates.
//!
//! State: for each group a packed row with its key and its counts, and what its accumulators keep. A step retracts the
//! old row of each group it touches and adds the new one. Keys compare by equivalence, so `1` and `1.0` share a group,
//! and the key shown must be one that is still in it. A second input lists the groups that exist even when empty.

use foldhash::HashSet;
use retegraph_query::eval::aggregate::{Aggregate, AggregateFunction};
use retegraph_query::exec::Context;
use retegraph_query::plan::expr::Var;
use retegraph_query::plan::gra::SortKey;
use retegraph_query::rows::RowBuf;
use retegraph_storage::{Result, Value};
use smallvec::SmallVec;

use super::accumulator::Accumulator;
use super::groups::{COMMON_COLUMNS, Groups, PLAIN_ROWS};
use super::{Emit, Operator, picked};
use crate::Delta;
use crate::batch::Batch;
use crate::delta::Outcome;
use crate::pass::{Pass, When};
use crate::state::Bags;
use crate::statistics::Footprint;

/// The groups of so many rows are fetched into the cache together.
const HASHED_AHEAD: usize = 128;
/// The lists that a step works with keep the room for so many groups.
const KEPT_TOUCHED: usize = 64;

/// The outputs see the keys, the `first` columns and the aggregates, in that order.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct GroupSpec {
    pub keys: Vec<usize>,
    /// So many of the first keys compare by identity.
    pub exact_keys: usize,
    pub aggregates: Vec<Aggregate>,
    pub order: Vec<SortKey>,
    pub first: Vec<SortKey>,
    pub outputs: Vec<usize>,
    /// Whether it gives the imports of a subquery.
    pub is_argument: bool,
}

impl GroupSpec {
    pub fn distinct_arguments(keys: Vec<usize>) -> Self {
        let (exact_keys, outputs) = (keys.len(), (0..keys.len()).collect());
        Self {
            keys,
            exact_keys,
            aggregates: Vec::new(),
            order: Vec::new(),
            first: Vec::new(),
            outputs,
            is_argument: true,
        }
    }
}

pub struct Group {
    spec: GroupSpec,
    groups: Groups,
    accumulators: Vec<Accumulator>,
    /// The keys and `first` columns of the input rows that are not plain.
    ranked_rows: Bags,
    ranked_columns: Vec<usize>,
    /// Absent while the view is filled, when no row is made of a group that is still growing.
    touched: Option<Touched>,
    /// The keys of the rows at hand, end to end.
    keys: Vec<Value>,
}

/// The groups that the current step has touched, and the rows that they had before it.
#[derive(Default)]
struct Touched {
    slots: HashSet<usize>,
    before: Vec<(usize, Option<Outcome<RowBuf>>)>,
}

/// The keys of `order` when their columns stand in a row of their own from `offset` on.
pub fn renumbered(order: &[SortKey], offset: usize) -> Vec<SortKey> {
    order.iter().zip(offset as u32..).map(|(key, at)| SortKey { var: Var(at), ..*key }).collect()
}

/// What a row adds to the total of a count, a sum or an average, if that takes no evaluation.
#[inline]
fn plain_input(aggregate: &Aggregate, row: &[Value]) -> Option<i64> {
    let Some(argument) = aggregate.arguments.first() else { return Some(0) };
    match &row[argument.as_var()?.slot()] {
        Value::Int(int) => Some(*int),
        other => (aggregate.function == AggregateFunction::Count && !other.is_null()).then_some(0),
    }
}

impl Group {
    pub fn new(spec: GroupSpec) -> Self {
        let (mut accumulators, mut columns) = (Vec::new(), COMMON_COLUMNS);
        for aggregate in &spec.aggregates {
            let accumulator = Accumulator::new(aggregate, &spec.order, columns);
            columns += accumulator.columns();
            accumulators.push(accumulator);
        }
        let ranked_columns: Vec<_> =
            spec.keys.iter().copied().chain(spec.first.iter().map(|key| key.var.slot())).collect();
        Self {
            groups: Groups::new(spec.keys.len(), columns),
            accumulators,
            ranked_rows: Bags::new(ranked_columns.len(), &renumbered(&spec.first, spec.keys.len())),
            ranked_columns,
            touched: Some(Touched::default()),
            keys: Vec::new(),
            spec,
        }
    }

    /// Notes the row of a group that is about to change.
    #[inline]
    fn touch(&mut self, slot: usize) -> Result<()> {
        if self.touched.as_mut().is_some_and(|touched| touched.slots.insert(slot)) {
            let row = self.row(slot)?;
            self.touched.get_or_insert_default().before.push((slot, row));
        }
        Ok(())
    }

    fn add_all(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        pass.on(When::After, |cx| {
            let mut starts = (0..inputs[0].rows.len()).step_by(HASHED_AHEAD);
            starts.try_for_each(|start| self.add_slice(&inputs[0].rows, start, output, cx))
        })?;
        for (key, diff) in inputs[1..].iter().flat_map(|domain| domain.rows.iter()) {
            pass.spend(1)?;
            let slot = self.groups.map.slot(key);
            self.touch(slot)?;
            self.groups.map.add(slot, PLAIN_ROWS, diff);
        }
        Ok(())
    }

    fn add_slice(&mut self, rows: &Batch, start: usize, output: &mut Delta, cx: &mut Context) -> Result<()> {
        let slice = start..rows.len().min(start + HASHED_AHEAD);
        let (exact, loose) = self.spec.keys.split_at(self.spec.exact_keys);
        let mut hashes = SmallVec::<[u32; HASHED_AHEAD]>::new();
        for (row, _) in rows.range(slice.clone()) {
            cx.spend(1)?;
            let key_start = self.keys.len();
            self.keys.extend(exact.iter().map(|at| row[*at].clone()));
            self.keys.extend(loose.iter().map(|at| row[*at].canonical()));
            hashes.push(self.groups.map.hash(&self.keys[key_start..]));
        }
        self.groups.map.preload(&hashes);
        let width = self.spec.keys.len();
        for (at, (row, diff)) in rows.range(slice).enumerate() {
            cx.spend(0)?;
            let slot = self.groups.map.slot_hashed(hashes[at], &self.keys[at * width..][..width]);
            self.touch(slot)?;
            self.add(slot, row, diff, output, cx)?;
        }
        self.keys.clear();
        Ok(())
    }

    #[inline]
    fn add(&mut self, slot: usize, row: &[Value], diff: i64, output: &mut Delta, cx: &mut Context) -> Result<()> {
        let Self { spec, groups, .. } = self;
        if spec.first.is_empty() && spec.keys[spec.exact_keys..].iter().all(|at| row[*at].is_canonical()) {
            groups.map.add(slot, PLAIN_ROWS, diff);
        } else {
            let ranked: RowBuf = picked(&self.ranked_columns, row, &[]).collect();
            self.ranked_rows.add(groups.tag(slot), &ranked, diff, &mut cx.state.budget)?;
        }
        for (aggregate, accumulator) in spec.aggregates.iter().zip(&mut self.accumulators) {
            if let Some(int) = plain_input(aggregate, row).filter(|_| accumulator.takes_totals()) {
                accumulator.add_integers(groups, slot, i128::from(int) * i128::from(diff), diff);
            } else if let Some(input) = output.keep_error_on(row, aggregate.input(row, cx), diff)?.flatten() {
                accumulator.add(groups, slot, input, (row, diff), &mut cx.state.budget)?;
            }
        }
        Ok(())
    }

    /// `None` for a group that has no rows.
    fn row(&self, slot: usize) -> Result<Option<Outcome<RowBuf>>> {
        let mut columns = if self.groups.map.int(slot, PLAIN_ROWS) > 0 {
            self.groups.map.key(slot)
        } else {
            let Some(first) = self.groups.known_tag(slot).and_then(|tag| self.ranked_rows.first(tag)) else {
                return Ok(None);
            };
            self.ranked_rows.row(first)
        };
        for accumulator in &self.accumulators {
            match accumulator.result(&self.groups, slot) {
                Ok(result) => columns.push(result),
                Err(error) => return Outcome::of(Err(error)).map(Some),
            }
        }
        if !self.spec.outputs.iter().copied().eq(0..columns.len()) {
            columns = picked(&self.spec.outputs, &columns, &[]).collect();
        }
        Outcome::of(Ok(columns)).map(Some)
    }

    fn remove(&mut self, slot: usize) {
        self.groups.map.remove(slot);
        self.accumulators.iter_mut().for_each(|accumulator| accumulator.remove_group(slot, self.groups.map.len()));
    }
}

/// `key` is the number of the key to which the group belongs, in a view with parameters.
fn give(
    row: Option<Outcome<RowBuf>>,
    key: Option<&Value>,
    diff: i64,
    output: &mut Delta,
    pass: &mut Pass,
) -> Result<()> {
    let Some(row) = row.and_then(|row| output.keep(key, row, diff)) else { return Ok(()) };
    pass.spend(1 + row.iter().map(Value::size_in_bytes).sum::<usize>() / 64)?;
    output.rows.push(row, diff);
    Ok(())
}

impl Operator for Group {
    fn prepare(&mut self, _: &mut Pass) -> Result<()> {
        self.touched = None;
        self.groups.start_filling();
        self.ranked_rows.start_loading();
        self.accumulators.iter_mut().for_each(Accumulator::start_filling);
        Ok(())
    }

    fn absorb(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        self.add_all(inputs, output, pass)
    }

    fn finish(&mut self, emit: Emit, pass: &mut Pass) -> Result<()> {
        self.ranked_rows.seal(&mut pass.state.budget)?;
        for accumulator in &mut self.accumulators {
            accumulator.end_filling(&mut self.groups, &mut pass.state.budget)?;
        }
        self.groups.end_filling();
        self.touched = Some(Touched::default());
        let mut output = Delta::default();
        for slot in 0..self.groups.map.len() {
            give(self.row(slot)?, None, 1, &mut output, pass)?;
            if output.is_full_batch() {
                emit(std::mem::take(&mut output))?;
            }
        }
        emit(output)
    }

    fn step(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        self.add_all(inputs, output, pass)?;
        let mut touched = self.touched.take().unwrap_or_default();
        let mut emptied = SmallVec::<[usize; 4]>::new();
        let key_position = self.spec.keys.iter().position(|column| Some(*column) == output.key_column);
        for (slot, before) in touched.before.drain(..) {
            let after = self.row(slot)?;
            emptied.extend(after.is_none().then_some(slot));
            if before != after {
                let key = key_position.map(|at| self.groups.map.key(slot).swap_remove(at));
                give(before, key.as_ref(), -1, output, pass)?;
                give(after, key.as_ref(), 1, output, pass)?;
            }
        }
        // From the end, so that no group is moved that is yet to be removed.
        emptied.sort_unstable();
        for slot in emptied.into_iter().rev() {
            pass.spend(1)?;
            self.remove(slot);
        }
        touched.slots.clear();
        self.touched = Some(if touched.before.capacity() > KEPT_TOUCHED { Touched::default() } else { touched });
        Ok(())
    }

    fn footprint(&self) -> Footprint {
        let own = self.groups.map.footprint() + self.ranked_rows.footprint();
        self.accumulators.iter().fold(own, |all, accumulator| all + accumulator.footprint())
    }
}
