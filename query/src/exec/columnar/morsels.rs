//! The first rows of a stage, cut into morsels for the threads to take.
//!
//! The cuts depend on the graph and the plan, never on the number of threads. Results are put together in the order of
//! their morsels. So any number of threads gives the same rows in the same order.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use retegraph_storage::{CHUNK_IDS, Entity, Graph, Name, ReadSet, Result, Token, Value, map_on_threads, slots};

use super::Shared;
use super::batch::Batch;
use super::flow::{Consumer, Flow};
use super::step::Step;
use super::vector::Vector;
use crate::eval::{Context, Execution};
use crate::functions::Environment;
use crate::plan::expr::Var;

/// A few elements may hold most of the work, and each morsel has a cost of its own. This many balance the two.
const MIN_MORSELS: usize = 64;

/// The rows before a scan, for each of which it is made.
pub type Inputs = Vec<Vec<(Var, Value)>>;

pub enum Morsels {
    Elements {
        var: Var,
        entity: Entity,
        elements: Elements,
        /// The chunks or ids in one morsel.
        size: usize,
        inputs: Inputs,
    },
    /// The groups of the stage before.
    Batches(Vec<Batch>),
}

pub enum Elements {
    /// Those in these chunks that have one of the labels. `None` stands for any.
    Scanned(Vec<u32>, Vec<Option<Token>>),
    Listed(Vec<u32>),
}

/// `work` is an estimate for all `count` items.
fn morsel_size(count: usize, work: f64, morsel_work: usize) -> usize {
    count.div_ceil(((work / morsel_work as f64) as usize).max(MIN_MORSELS.min(work as usize / 2048)).max(1)).max(1)
}

impl Morsels {
    /// The elements with one of the labels or types, or all of them if none is given.
    pub fn of_scan(var: Var, entity: Entity, labels: &[Name], work: f64, shared: &Shared, cx: &mut Context) -> Self {
        cx.graph().scan(entity, labels);
        let graph = cx.statistics();
        let tokens = labels.iter().filter_map(|label| label.find(graph.names())).map(Some);
        let labels: Vec<Option<Token>> = tokens.chain(labels.is_empty().then_some(None)).collect();
        let set_of =
            |label: &Option<Token>| label.map_or(Some(graph.all(entity)), |label| graph.labelled(entity, label));
        let mut chunks: Vec<u32> = labels.iter().filter_map(set_of).flat_map(|set| set.chunks()).collect();
        chunks.sort();
        chunks.dedup();
        let count: usize = labels.iter().filter_map(set_of).map(|set| set.len()).sum();
        let size = morsel_size(chunks.len(), work.max(count as f64), shared.tuning.morsel_work);
        let elements = Elements::Scanned(chunks, labels);
        // A chunk of a few costly elements is cut further.
        if count > 0 && work / count as f64 * CHUNK_IDS as f64 > 4.0 * shared.tuning.morsel_work as f64 {
            return Self::of_ids(var, entity, elements.ids(0..usize::MAX, entity, graph), work, shared);
        }
        Self::Elements { var, entity, elements, size, inputs: vec![Vec::new()] }
    }

    pub fn of_ids(var: Var, entity: Entity, ids: Vec<u32>, work: f64, shared: &Shared) -> Self {
        let size = morsel_size(ids.len(), work.max(ids.len() as f64), shared.tuning.morsel_work);
        Self::Elements { var, entity, elements: Elements::Listed(ids), size, inputs: vec![Vec::new()] }
    }

    pub fn for_each_of(mut self, rows: Inputs) -> Self {
        if let Self::Elements { inputs, .. } = &mut self {
            *inputs = rows;
        }
        self
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Elements { elements, size, inputs, .. } => inputs.len() * elements.len().div_ceil(*size),
            Self::Batches(batches) => batches.len(),
        }
    }

    pub fn scanned(&self) -> Option<Var> {
        if let Self::Elements { var, .. } = self { Some(*var) } else { None }
    }

    pub fn rows(&self, at: usize, graph: &Graph) -> Batch {
        match self {
            Self::Elements { var, entity, elements, size, inputs } => {
                let for_each_input = elements.len().div_ceil(*size);
                let (input, start) = (&inputs[at / for_each_input], at % for_each_input * size);
                let ids = elements.ids(start..start + size, *entity, graph);
                let mut rows = Batch::new(ids.len(), vec![(*var, Vector::Elements(*entity, ids))]);
                rows.columns.extend(input.iter().map(|(var, value)| (*var, Vector::Constant(value.clone()))));
                rows
            }
            Self::Batches(batches) => batches[at].clone(),
        }
    }
}

impl Elements {
    fn len(&self) -> usize {
        let (Self::Scanned(items, _) | Self::Listed(items)) = self;
        items.len()
    }

    fn ids(&self, range: Range<usize>, entity: Entity, graph: &Graph) -> Vec<u32> {
        let (chunks, labels) = match self {
            Self::Listed(ids) => return ids[range.start..range.end.min(ids.len())].to_vec(),
            Self::Scanned(chunks, labels) => (&chunks[range.start..range.end.min(chunks.len())], labels),
        };
        let mut ids = Vec::new();
        for (first, chunk) in chunks.iter().filter_map(|at| Some((at * CHUNK_IDS as u32, graph.chunk(entity, *at)?))) {
            match labels.iter().fold(0, |mask, label| mask | chunk.mask(*label)) {
                u64::MAX => ids.extend(first..first + CHUNK_IDS as u32),
                mask => ids.extend(slots(mask).map(|slot| first + slot as u32)),
            }
        }
        ids
    }
}

impl Flow<'_> {
    pub fn run(&mut self, morsels: &Morsels, at: usize, steps: &[Step], consumer: &mut Consumer) -> Result<()> {
        let rows = morsels.rows(at, self.graph);
        if rows.len <= self.shared.tuning.batch_rows {
            return self.push(steps, rows, consumer);
        }
        let (positions, vars) = (Vec::from_iter(0..rows.len as u32), rows.vars());
        let mut batches = positions.chunks(self.shared.tuning.batch_rows);
        batches.try_for_each(|positions| self.push(steps, rows.take(positions, &vars), consumer))
    }
}

impl Shared {
    /// Runs `work` for each morsel of a range, on all cores. The results are in order, and end with the first error.
    pub fn for_each_morsel<R: Send>(
        &self,
        range: Range<usize>,
        cx: &mut Context,
        work: impl Fn(&mut Flow, usize) -> Result<R> + Sync,
    ) -> Vec<Result<R>> {
        let (source, first_failure) = (cx.source(), AtomicUsize::new(usize::MAX));
        let Execution { parameters, environment, budget, reads, .. } = &*cx.state;
        let (clock, timer, records_reads) = (environment.clock, &environment.timer, reads.is_some());
        let run = |turn: usize| {
            if first_failure.load(Relaxed) < turn {
                return None;
            }
            // A state keeps what it has learnt, such as compiled regular expressions, from one morsel to the next.
            let mut state = self.idle_states.lock().pop().unwrap_or_default();
            (state.parameters, state.budget) = (parameters.clone(), budget.clone());
            state.environment = Environment { clock, timer: timer.clone(), ..state.environment };
            state.reads = state.reads.or_else(|| records_reads.then(ReadSet::of_transaction));
            let (graph, cx, frame) = (source.graph(), Context::reading(source, &mut state), self.frame.clone());
            let mut flow = Flow { shared: self, graph, cx, frame, settled: None, is_too_wide: false };
            let result = flow.cx.state.budget.check().and_then(|()| work(&mut flow, range.start + turn));
            self.idle_states.lock().push(state);
            Some(result.inspect_err(|_| _ = first_failure.fetch_min(turn, Relaxed)))
        };
        let mut results = map_on_threads(self.tuning.threads, range.len(), run);
        results.truncate(first_failure.into_inner().saturating_add(1));
        if let Some(reads) = &mut cx.state.reads {
            self.idle_states.lock().iter_mut().filter_map(|state| state.reads.take()).for_each(|own| reads.absorb(own));
        }
        results.into_iter().flatten().collect()
    }
}
