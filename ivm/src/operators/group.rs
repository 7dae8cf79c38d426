//! Grouping, and duplicate elimination as grouping with no aggregates.
//!
//! State: for each group, its count and its accumulators. A step retracts the old row of each group it touches and
//! adds the new one. Keys compare by equivalence, so `1` and `1.0` share a group, and the key shown must be one
//! that is still in it. A second input lists the groups that exist even when empty.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use retegraph_query::eval::aggregate::Aggregate;
use retegraph_query::exec::Context;
use retegraph_query::plan::expr::Var;
use retegraph_query::plan::gra::SortKey;
use retegraph_query::rows::{Ranked, Row, RowOrder};
use retegraph_storage::{Result, Value};
use smallvec::SmallVec;

use super::accumulator::Accumulator;
use super::memory::Key;
use super::{Emit, Operator, pick};
use crate::Delta;
use crate::counts::{SortedCounts, growth, shrink};
use crate::delta::Outcome;
use crate::pass::{Pass, When};
use crate::statistics::Footprint;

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

struct State {
    /// Input rows whose key is canonical and need not be ranked, and mentions by the second input.
    plain_rows: i64,
    /// The keys and `first` columns of all other input rows.
    ranked_rows: Option<Box<SortedCounts<Ranked>>>,
    accumulators: SmallVec<[Accumulator; 1]>,
    is_touched: bool,
}

pub struct Group {
    spec: GroupSpec,
    groups: HashMap<Key, State>,
    /// The columns of a ranked row, and the orders of that and of a collected one.
    ranked_columns: Vec<usize>,
    first_order: RowOrder,
    collect_order: RowOrder,
    stored_values: usize,
}

/// The keys of `order` when their columns stand in a row of their own from `offset` on.
fn renumbered(order: &[SortKey], offset: usize) -> RowOrder {
    order.iter().zip(offset as u32..).map(|(key, at)| SortKey { var: Var(at), ..*key }).collect::<Vec<_>>().into()
}

/// A touched group, and the row that it had before the step.
type Touched = (Key, Option<Outcome<Row>>);

impl Group {
    pub fn new(spec: GroupSpec) -> Self {
        Self {
            ranked_columns: spec.keys.iter().copied().chain(spec.first.iter().map(|key| key.var.slot())).collect(),
            first_order: renumbered(&spec.first, spec.keys.len()),
            collect_order: renumbered(&spec.order, 1),
            groups: HashMap::default(),
            stored_values: 0,
            spec,
        }
    }

    fn touch<'g>(
        groups: &'g mut HashMap<Key, State>,
        spec: &GroupSpec,
        key: Key,
        touched: &mut Vec<Touched>,
    ) -> Result<&'g mut State> {
        let state = match groups.entry(key) {
            Entry::Occupied(group) if group.get().is_touched => return Ok(group.into_mut()),
            Entry::Occupied(group) => {
                touched.push((group.key().clone(), group.get().row(spec, group.key())?));
                group.into_mut()
            }
            Entry::Vacant(group) => {
                touched.push((group.key().clone(), None));
                let accumulators = spec.aggregates.iter().map(Accumulator::new).collect();
                group.insert(State { plain_rows: 0, ranked_rows: None, accumulators, is_touched: true })
            }
        };
        state.is_touched = true;
        Ok(state)
    }

    fn add_all(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<Vec<Touched>> {
        let mut touched = Vec::new();
        pass.on(When::After, |cx| {
            inputs[0].rows.iter().try_for_each(|(row, diff)| self.add(row, *diff, &mut touched, output, cx))
        })?;
        for (key, diff) in inputs[1..].iter().flat_map(|domain| &domain.rows) {
            pass.spend(1)?;
            Self::touch(&mut self.groups, &self.spec, key.iter().cloned().collect(), &mut touched)?.plain_rows += diff;
        }
        Ok(touched)
    }

    fn add(
        &mut self,
        row: &Row,
        diff: i64,
        touched: &mut Vec<Touched>,
        output: &mut Delta,
        cx: &mut Context,
    ) -> Result<()> {
        cx.spend(1)?;
        let spec = &self.spec;
        let (exact, loose) = spec.keys.split_at(spec.exact_keys);
        let key: Key =
            exact.iter().map(|at| row[*at].clone()).chain(loose.iter().map(|at| row[*at].canonical())).collect();
        let state = Self::touch(&mut self.groups, spec, key, touched)?;
        let mut stored = 0;
        if spec.first.is_empty() && loose.iter().all(|at| row[*at].is_canonical()) {
            state.plain_rows += diff;
        } else {
            let ranked = Ranked { row: pick(&self.ranked_columns, row, &[]), order: self.first_order.clone() };
            stored += state.ranked_rows.get_or_insert_default().add(ranked, diff);
            state.ranked_rows.take_if(|rows| rows.len() == 0);
        }
        for (aggregate, accumulator) in spec.aggregates.iter().zip(&mut state.accumulators) {
            let Some(input) = output.keep_error(aggregate.input(row, cx), diff)?.flatten() else { continue };
            let rank = |value: Value| Ranked {
                row: [value].into_iter().chain(spec.order.iter().map(|key| row[key.var.slot()].clone())).collect(),
                order: self.collect_order.clone(),
            };
            stored += accumulator.add(aggregate.function, input, rank, diff);
        }
        self.stored_values = self.stored_values.wrapping_add_signed(stored);
        Ok(())
    }
}

impl State {
    /// `None` for a group that has lost its last row.
    fn row(&self, spec: &GroupSpec, key: &[Value]) -> Result<Option<Outcome<Row>>> {
        let shown = match self.ranked_rows.as_ref().and_then(|rows| rows.first()) {
            _ if self.plain_rows > 0 => key,
            Some(first) => &first.row,
            None => return Ok(None),
        };
        let accumulators = spec.aggregates.iter().zip(&self.accumulators);
        let results: Result<SmallVec<[Value; 4]>> =
            accumulators.map(|(aggregate, accumulator)| accumulator.result(aggregate.function)).collect();
        Outcome::of(results.map(|results| pick(&spec.outputs, shown, &results))).map(Some)
    }
}

fn give(row: Outcome<Row>, diff: i64, output: &mut Delta, pass: &mut Pass) -> Result<()> {
    let Some(row) = output.keep(row, diff) else { return Ok(()) };
    pass.spend(1 + row.iter().map(Value::size_in_bytes).sum::<usize>() / 64)?;
    output.push(row, diff);
    Ok(())
}

impl Operator for Group {
    /// The groups stay touched until the fill ends, so no row is made of a group that is still growing.
    fn absorb(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        self.add_all(inputs, output, pass).map(drop)
    }

    fn finish(&mut self, emit: Emit, pass: &mut Pass) -> Result<()> {
        let mut output = Delta::default();
        for (key, state) in &mut self.groups {
            state.is_touched = false;
            state.row(&self.spec, key)?.map_or(Ok(()), |row| give(row, 1, &mut output, pass))?;
            if output.is_full_batch() {
                emit(std::mem::take(&mut output))?;
            }
        }
        emit(output)
    }

    fn step(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let touched = self.add_all(inputs, output, pass)?;
        for (key, before) in touched {
            let Some(state) = self.groups.get_mut(&key) else { continue };
            state.is_touched = false;
            let after = state.row(&self.spec, &key)?;
            if after.is_none() {
                self.groups.remove(&key);
            }
            if before != after {
                for (row, diff) in [(before, -1), (after, 1)].into_iter().filter_map(|(row, diff)| Some((row?, diff))) {
                    give(row, diff, output, pass)?;
                }
            }
        }
        shrink(&mut self.groups);
        Ok(())
    }

    fn growth(&self, rows: usize) -> usize {
        growth(&self.groups, rows)
    }

    fn footprint(&self) -> Footprint {
        let width = self.spec.keys.len() + 4 * self.spec.aggregates.len();
        Footprint::of_rows(self.groups.len(), width) + Footprint::of_rows(self.stored_values, self.spec.order.len())
    }
}
