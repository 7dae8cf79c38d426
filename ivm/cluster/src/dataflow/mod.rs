//! A view's stages as a differential dataflow. Each view has a clock of its own, which ticks once for each round.
//!
//! Joins, lookups and transitive joins are differential's own operators. Grouping and top-k are the network's, each
//! worker running one on its share of the keys, since differential's `reduce` reads a whole group for each change.
//! An expression that fails gives a counted error, which goes straight to the output.

mod algebra;
mod borrowed;
mod evaluator;
mod join;
mod lookup;
mod transitive;

use std::cell::RefCell;
use std::rc::Rc;

use algebra::{Copies, Meter, Rows};
use differential_dataflow::input::InputSession;
use differential_dataflow::{AsCollection, VecCollection};
pub use evaluator::Evaluator;
use retegraph_ivm::remote::{KeyMatch, Spec, Stage};
use retegraph_ivm::{Batch, Delta};
use retegraph_query::rows::Row;
use retegraph_storage::{Error, Result};
use timely::dataflow::ProbeHandle;
use timely::dataflow::channels::pact::Pipeline;
use timely::dataflow::operators::Operator;
use timely::worker::Worker;

/// Stopping a dataflow with more state than this frees memory that is worth giving back.
const LARGE_STATE_BYTES: u64 = 1 << 20;

pub struct Dataflow {
    index: usize,
    operators: std::ops::Range<usize>,
    leaves: Vec<InputSession<u64, Row, Copies>>,
    time: u64,
    probe: ProbeHandle<u64>,
    parts: Parts,
}

/// What the operators of one dataflow share.
#[derive(Clone)]
struct Parts {
    evaluator: Rc<Evaluator>,
    output: Rc<RefCell<Delta>>,
    meter: Meter,
}

type Outcomes<'s> = VecCollection<'s, u64, Result<Row>, Copies>;

impl Parts {
    /// Passes the rows on. The errors are in the output by then, and so before the round is over.
    fn keep_errors<'s>(&self, outcomes: Outcomes<'s>) -> Rows<'s, u64> {
        let output = self.output.clone();
        let split = outcomes.inner.unary(Pipeline, "Errors", |_, _| {
            move |input, rows| {
                input.for_each(|capability, updates| {
                    let mut rows = rows.session(&capability);
                    for (outcome, time, copies) in updates.drain(..) {
                        match outcome {
                            Ok(row) => rows.give((row, time, copies)),
                            Err(error) => output.borrow_mut().add_error(error, copies.0),
                        }
                    }
                })
            }
        });
        split.container::<Vec<_>>().as_collection()
    }

    fn stage<'s>(&self, spec: &Spec, mut inputs: Vec<Rows<'s, u64>>) -> Rows<'s, u64> {
        match spec {
            Spec::Join(join) if join.key_match == KeyMatch::Fallible => borrowed::fallible_join(self, join, inputs),
            Spec::Join(join) => join::join(self, join, inputs.remove(0), inputs.remove(0)),
            Spec::Transitive(paths) => transitive::join_paths(self, paths, inputs.remove(0), inputs.remove(0)),
            Spec::Lookup(lookup) => lookup::look_up(self, lookup, inputs.remove(0), inputs),
            Spec::Group(group) => borrowed::group(self, group, inputs),
            Spec::Top(top) => borrowed::top(self, top, inputs.remove(0)),
            row_by_row => borrowed::map(self, row_by_row, inputs.remove(0).concatenate(inputs)),
        }
    }
}

impl Dataflow {
    pub fn new(worker: &mut Worker, stages: &[Stage], evaluator: &Rc<Evaluator>) -> Self {
        let parts = Parts { evaluator: evaluator.clone(), output: Rc::default(), meter: Meter::default() };
        let (index, probe, mut leaves) = (worker.next_dataflow_index(), ProbeHandle::new(), Vec::new());
        let first_operator = worker.peek_identifier();
        worker.dataflow(|scope| {
            let mut built: Vec<Rows<u64>> = Vec::new();
            for Stage { spec, inputs } in stages {
                built.push(if inputs.is_empty() {
                    let mut leaf = InputSession::new();
                    let rows = leaf.to_collection(scope);
                    leaves.push(leaf);
                    rows
                } else {
                    parts.stage(spec, inputs.iter().map(|input| built[*input].clone()).collect())
                });
            }
            let output = parts.output.clone();
            let collect = move |(row, _, copies): &(Row, u64, Copies)| output.borrow_mut().push_values(row, copies.0);
            built.pop().map(|rows| rows.inspect(collect).probe_with(&probe));
        });
        Self { index, operators: first_operator..worker.peek_identifier(), leaves, time: 0, probe, parts }
    }

    pub fn give(&mut self, leaf: usize, rows: Vec<(Row, i64)>) {
        rows.into_iter().for_each(|(row, copies)| self.leaves[leaf].update(row, Copies(copies)));
    }

    pub fn end_round(&mut self) {
        self.time += 1;
        for leaf in &mut self.leaves {
            leaf.advance_to(self.time);
            leaf.flush();
        }
    }

    /// Why this worker's rows cannot be trusted, from now on.
    pub fn failure(&self) -> Option<Error> {
        evaluator::failure_among(self.operators.clone())
    }

    /// Whether all workers have finished the round.
    pub fn is_done(&self) -> bool {
        !self.probe.less_than(&self.time)
    }

    /// Takes this worker's changes to the view, if there are at least so many.
    pub fn take_rows(&self, least: usize) -> Batch {
        let rows = &mut self.parts.output.borrow_mut().rows;
        if rows.len() >= least { std::mem::take(rows) } else { Batch::default() }
    }

    pub fn take_errors(&self) -> Vec<(Error, i64)> {
        std::mem::take(&mut self.parts.output.borrow_mut().errors)
    }

    pub fn state_bytes(&self) -> u64 {
        self.parts.meter.bytes() as u64
    }

    /// Returns whether that may have freed much.
    pub fn stop(self, worker: &mut Worker) -> bool {
        let is_large = !self.is_done() || self.state_bytes() > LARGE_STATE_BYTES;
        worker.drop_dataflow(self.index);
        is_large
    }
}
