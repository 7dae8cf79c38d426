//! Sends the changes of a view's leaves to a back end, which keeps the view's state, and gives what comes back.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use retegraph_query::exec::Budget;
use retegraph_query::plan::fra::Fra;
use retegraph_storage::{Code, Error, Result, Text};

use super::{Emit, Operator};
use crate::Delta;
use crate::pass::Pass;

/// While its workers are away, a back end fails with [`Code::ViewRebuilding`], and never waits long.
pub trait Backend: Send + Sync {
    /// Reaches the workers, unless they are reached. Dataflows from before an outage stay lost.
    fn connect(&self) -> Result<()>;

    /// Starts an empty dataflow, and returns its number.
    fn install(&self, plan: &Fra) -> Result<u64>;

    /// Takes a change for each leaf, and gives the change of the view's stored rows.
    fn step(&self, dataflow: u64, leaves: &[&Delta], budget: &mut Budget) -> Result<Delta>;

    /// Each worker's address with the bytes that it holds, or why the dataflow is lost.
    fn status(&self, dataflow: u64) -> Result<Vec<(Text, u64)>>;

    fn remove(&self, dataflow: u64);

    /// The workers forget all dataflows, and are not dialled again.
    fn close(&self);
}

/// A plan on a back end. It equals only itself, so no two views share a dataflow.
#[derive(Clone)]
pub struct RemoteSpec(Arc<RemotePlan>);

struct RemotePlan {
    backend: Arc<dyn Backend>,
    plan: Fra,
    leaves: usize,
    /// The dataflow that was installed last.
    dataflow: AtomicU64,
}

impl PartialEq for RemoteSpec {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for RemoteSpec {}

impl std::hash::Hash for RemoteSpec {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

impl std::fmt::Debug for RemoteSpec {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("RemoteSpec")
    }
}

impl RemoteSpec {
    pub(crate) fn new(backend: Arc<dyn Backend>, plan: Fra, leaves: usize) -> Self {
        Self(Arc::new(RemotePlan { backend, plan, leaves, dataflow: AtomicU64::new(0) }))
    }

    pub(crate) fn status(&self) -> Result<Vec<(Text, u64)>> {
        self.0.backend.status(self.0.dataflow.load(Relaxed))
    }
}

pub(crate) struct Remote {
    spec: RemoteSpec,
    dataflow: u64,
    /// By input, while the view is filled. The workers get them in one round.
    first_rows: Vec<Delta>,
}

impl Remote {
    pub fn new(spec: RemoteSpec) -> Self {
        Self { first_rows: vec![Delta::default(); spec.0.leaves], spec, dataflow: 0 }
    }

    /// Starts over. One large round needs several times the room of its result, and writes could reach that result.
    fn fill_in_slices(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        const SLICES: usize = 32;
        self.spec.0.backend.remove(self.dataflow);
        self.prepare(pass)?;
        for at in 0..SLICES {
            let slice = |input: &&Delta| {
                let bound = |at: usize| input.rows.len() * at / SLICES;
                Delta::new(input.rows.range(bound(at)..bound(at + 1)).collect(), Vec::new())
            };
            let slices: Vec<Delta> = inputs.iter().map(slice).collect();
            output.append(self.spec.0.backend.step(self.dataflow, &Vec::from_iter(&slices), &mut pass.state.budget)?);
            output.consolidate(&mut pass.state.budget)?;
        }
        Ok(())
    }
}

impl Operator for Remote {
    fn prepare(&mut self, _: &mut Pass) -> Result<()> {
        self.dataflow = self.spec.0.backend.install(&self.spec.0.plan)?;
        self.spec.0.dataflow.store(self.dataflow, Relaxed);
        Ok(())
    }

    fn absorb(&mut self, inputs: &[&Delta], _: &mut Delta, _: &mut Pass) -> Result<()> {
        for (rows, input) in self.first_rows.iter_mut().zip(inputs) {
            rows.rows.append(input.rows.clone());
        }
        Ok(())
    }

    fn finish(&mut self, emit: Emit, pass: &mut Pass) -> Result<()> {
        let (inputs, mut output) = (std::mem::take(&mut self.first_rows), Delta::default());
        self.step(&Vec::from_iter(&inputs), &mut output, pass)?;
        output.consolidate(&mut pass.state.budget)?;
        drop(inputs);
        emit(output)
    }

    fn step(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        match self.spec.0.backend.step(self.dataflow, inputs, &mut pass.state.budget) {
            Ok(delta) => output.append(delta),
            // The write goes on. From here on the view, and each view above it, raises the error in place of rows.
            Err(error) if error.code() == Code::ViewRebuilding && pass.changes.is_some() => {
                output.errors.push((error, 1))
            }
            Err(error) if error.code() == Code::OutOfMemory && pass.changes.is_none() => {
                pass.state.budget.check()?;
                self.fill_in_slices(inputs, output, pass)?
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn loss(&self) -> Option<Error> {
        self.spec.0.backend.status(self.dataflow).err()
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.spec.0.backend.remove(self.dataflow);
    }
}
