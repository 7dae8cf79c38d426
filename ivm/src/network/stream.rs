//! Gives a new view's operators their first rows as a stream, so that a fill needs about the memory of the state it makes.
//!
//! To fill an operator, each of its inputs is filled in turn, and hands it one batch after another. The operator takes a
//! batch in slices, which stay small while few rows give many, and hands on its own output whenever that makes a batch.
//! The inputs come from the last to the first, so a join has its right side before the left one streams past.
//!
//! An operator with several consumers keeps its output for the later ones. If that grows large, and running the operator
//! again would give the same, it is run again.

use std::time::{Duration, Instant};

use retegraph_query::exec::{Budget, Execution};
use retegraph_storage::{Graph, Result};
use smallvec::SmallVec;

use super::Running;
use crate::operators::{Emit, Spec};
use crate::pass::{Pass, ViewTables};
use crate::{Blueprint, Delta};

const MAX_SLICE_ROWS: usize = 256;
/// A slice that gives more than this halves the next.
const SLICE_OUTPUT_BYTES: usize = 256 << 10;
const BATCH_BYTES: usize = 1 << 20;
const MAX_KEPT_ROWS: usize = 1 << 17;

pub(super) struct Stream<'a> {
    blueprint: &'a Blueprint,
    world: World<'a>,
    /// By position in the blueprint.
    stages: Vec<Stage>,
}

#[derive(Clone, Copy)]
struct World<'a> {
    graph: &'a Graph,
    tables: &'a ViewTables,
    budget: &'a Budget,
}

struct Stage {
    /// Taken while it runs.
    running: Option<Running>,
    has_run: bool,
    can_run_again: bool,
    waiting_consumers: usize,
    kept: Option<Delta>,
}

impl<'a> Stream<'a> {
    /// `operators` are those of the blueprint, prepared.
    pub fn new(
        blueprint: &'a Blueprint,
        operators: Vec<Running>,
        graph: &'a Graph,
        tables: &'a ViewTables,
        budget: &'a Budget,
    ) -> Self {
        let mut stages = Vec::<Stage>::new();
        for (planned, running) in blueprint.nodes.iter().zip(operators) {
            for (side, input) in planned.inputs.iter().enumerate() {
                stages[*input].waiting_consumers += usize::from(planned.spec.needs_first_rows(side));
            }
            let can_run_again =
                planned.spec.is_stateless() && planned.inputs.iter().all(|input| stages[*input].can_run_again);
            stages.push(Stage {
                running: Some(running),
                has_run: false,
                can_run_again,
                waiting_consumers: 0,
                kept: None,
            });
        }
        Self { blueprint, world: World { graph, tables, budget }, stages }
    }

    /// Gives `emit` the view's rows, and returns the operators with their state.
    pub fn run(mut self, emit: Emit) -> Result<Vec<Running>> {
        self.produce(self.stages.len() - 1, emit)?;
        // An operator with inputs has state to fill even if nobody needs its rows. A leaf may be only probed.
        for at in (0..self.stages.len()).rev() {
            if !self.stages[at].has_run && !self.blueprint.nodes[at].inputs.is_empty() {
                self.produce(at, &mut |_| Ok(()))?;
            }
        }
        Ok(self.stages.into_iter().filter_map(|stage| stage.running).collect())
    }

    fn produce(&mut self, at: usize, emit: Emit) -> Result<()> {
        let stage = &mut self.stages[at];
        stage.waiting_consumers = stage.waiting_consumers.saturating_sub(1);
        let is_needed_again = stage.waiting_consumers > 0;
        if let Some(kept) = stage.kept.take() {
            stage.kept = is_needed_again.then(|| kept.clone());
            return emit(kept);
        }
        let can_run_again = stage.can_run_again;
        let mut kept = is_needed_again.then(Delta::default);
        self.fill(at, &mut |batch| {
            if let Some(rows) = &mut kept {
                batch.rows.iter().for_each(|(row, diff)| rows.rows.push(row.iter().cloned(), diff));
                rows.errors.extend_from_slice(&batch.errors);
                kept.take_if(|rows| can_run_again && rows.rows.len() > MAX_KEPT_ROWS);
            }
            emit(batch)
        })?;
        self.stages[at].kept = kept;
        Ok(())
    }

    fn fill(&mut self, at: usize, emit: Emit) -> Result<()> {
        let planned = &self.blueprint.nodes[at];
        let mut running = self.stages[at].running.take().expect("no operator is its own input");
        let mut filling = Filling {
            running: &mut running,
            spec: &planned.spec,
            inputs: planned.inputs.len(),
            world: self.world,
            state: Execution::new(self.world.budget.clone()),
            slice_rows: 1,
            outlet: Outlet { emit, copies: 0, rows: 0, time: Duration::ZERO },
            time: Duration::ZERO,
        };
        for (side, input) in planned.inputs.iter().enumerate().rev() {
            if planned.spec.needs_first_rows(side) {
                self.produce(*input, &mut |batch| filling.absorb(side, batch))?;
            }
        }
        filling.finish()?;
        let Filling { outlet, time, .. } = filling;
        if !std::mem::replace(&mut self.stages[at].has_run, true) {
            running.copies = outlet.copies;
            running.statistics.record(running.operator.footprint(), outlet.rows, time.saturating_sub(outlet.time));
        }
        self.stages[at].running = Some(running);
        Ok(())
    }
}

/// An operator that is being filled.
struct Filling<'a, 'e> {
    running: &'a mut Running,
    spec: &'a Spec,
    inputs: usize,
    world: World<'a>,
    state: Execution,
    slice_rows: usize,
    outlet: Outlet<'e>,
    /// Its own, and that of the outlet.
    time: Duration,
}

/// Where an operator's rows go, and what has gone there.
struct Outlet<'e> {
    emit: Emit<'e>,
    copies: i64,
    rows: usize,
    time: Duration,
}

impl Outlet<'_> {
    fn send(&mut self, batch: Delta) -> Result<()> {
        batch.add_to_total(&mut self.copies)?;
        self.rows += batch.rows.len();
        let started = Instant::now();
        (self.emit)(batch)?;
        self.time += started.elapsed();
        Ok(())
    }
}

impl World<'_> {
    fn with_pass<T>(self, state: &mut Execution, work: impl FnOnce(&mut Pass) -> T) -> T {
        let Self { graph, tables, .. } = self;
        work(&mut Pass { changes: None, graph, tables, state, touched: &Default::default(), invalidated: &mut None })
    }
}

impl Filling<'_, '_> {
    fn absorb(&mut self, side: usize, batch: Delta) -> Result<()> {
        let started = Instant::now();
        let errors = if side < self.spec.inputs_whose_errors_pass() { batch.errors } else { Vec::new() };
        let (mut output, mut output_bytes) = (Delta { errors, ..Delta::default() }, 0);
        let (mut next_slice, mut slice, none) = (batch.rows.into_slices(), Delta::default(), Delta::default());
        while next_slice(self.slice_rows, &mut slice.rows) {
            let inputs: SmallVec<[&Delta; 2]> =
                (0..self.inputs).map(|at| if at == side { &slice } else { &none }).collect();
            let rows_before = output.rows.len();
            self.world.with_pass(&mut self.state, |pass| self.running.operator.absorb(&inputs, &mut output, pass))?;
            let bytes = output.rows.size_in_bytes(rows_before);
            self.slice_rows = match bytes > SLICE_OUTPUT_BYTES {
                true => self.slice_rows.div_ceil(2),
                false => MAX_SLICE_ROWS.min(2 * self.slice_rows),
            };
            output_bytes += bytes;
            if output.is_full_batch() || output_bytes > BATCH_BYTES {
                self.outlet.send(std::mem::take(&mut output))?;
                output_bytes = 0;
            }
        }
        if !output.is_empty() {
            self.outlet.send(output)?;
        }
        self.time += started.elapsed();
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        let started = Instant::now();
        let mut emit = |batch| self.outlet.send(batch);
        self.world.with_pass(&mut self.state, |pass| self.running.operator.finish(&mut emit, pass))?;
        self.time += started.elapsed();
        Ok(())
    }
}
