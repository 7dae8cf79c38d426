//! The seam to an engine that keeps a view's state elsewhere.
//!
//! The network keeps only the view's leaves, which read the graph and store nothing, and one operator that sends
//! their changes to a [`Backend`] and gives what comes back. Rollback, stacking and all else then work as for any view.
//! Both sides derive the same [`stages`] from the FRA plan, so a leaf is known by its number.

mod leaves;
mod pushdown;
mod reorder;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) use leaves::{arcs, records};
pub use leaves::{ends_of_record, read_record, reads_ends};
use retegraph_query::PlanTree;
use retegraph_query::exec::{Budget, Execution};
use retegraph_query::fra::Fra;
use retegraph_query::gra::PathMode;
use retegraph_storage::{ChangeSet, Code, Error, Graph, Result, Text};

use crate::blueprint::Planned;
use crate::operators::Operator;
pub use crate::operators::{GroupSpec, JoinSpec, KeyMatch, LookupSpec, Spec, TopSpec, TransitiveSpec, pick};
use crate::pass::Pass;
use crate::{Blueprint, Delta, ViewTables};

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

/// An operator and its inputs, which come earlier. A stage without inputs is a leaf, and the last gives the rows.
/// After its first input, a lookup has records of elements, and a transitive join has arcs.
pub struct Stage {
    pub spec: Spec,
    pub inputs: Vec<usize>,
}

fn distribute(plan: &Fra) -> Result<Blueprint> {
    let mut plan = plan.clone();
    reorder::start_at_constants(&mut plan.root, &[]);
    pushdown::push_selections(&mut plan.root);
    let blueprint = Blueprint::compile(&plan, true);
    let beyond = blueprint.nodes.iter().find_map(|node| match &node.spec {
        Spec::Transitive(spec) if matches!(spec.repetition.mode, PathMode::Shortest { .. }) => Some("shortest paths"),
        Spec::Lookup(lookup) => leaves::recomputed_construct(lookup),
        _ => None,
    });
    beyond.map_or(Ok(blueprint), |construct| {
        Err(Error::new(Code::SemanticError, format!("The cluster engine cannot run {construct}. The local engine can")))
    })
}

pub fn stages(plan: &Fra) -> Result<Vec<Stage>> {
    Ok(distribute(plan)?.nodes.into_iter().map(|node| Stage { spec: node.spec, inputs: node.inputs }).collect())
}

/// A plan on a back end. It equals only itself, so no two views share a dataflow.
#[derive(Clone)]
pub struct RemoteSpec(Arc<RemotePlan>);

struct RemotePlan {
    backend: Arc<dyn Backend>,
    plan: Fra,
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

impl Blueprint {
    /// The leaves of a view whose other operators run on `backend`. Refuses, by name, what cannot run there.
    pub fn remote(plan: &Fra, backend: Arc<dyn Backend>) -> Result<Self> {
        let Self { mut nodes, no_rows } = distribute(plan)?;
        nodes.retain(|node| node.inputs.is_empty());
        let spec = RemoteSpec(Arc::new(RemotePlan { backend, plan: plan.clone(), dataflow: AtomicU64::new(0) }));
        nodes.push(Planned::new(Spec::Remote(spec), (0..nodes.len()).collect(), PlanTree::new("Cluster", "", None)));
        Ok(Self { nodes, no_rows })
    }

    /// The operators as the workers run them, down to the leaves.
    pub fn remote_tree(plan: &Fra) -> Result<PlanTree> {
        Ok(distribute(plan)?.tree())
    }

    /// See [`Backend::status`]. A local view has no workers.
    pub fn remote_status(&self) -> Result<Vec<(Text, u64)>> {
        match self.nodes.last().map(|node| &node.spec) {
            Some(Spec::Remote(RemoteSpec(remote))) => remote.backend.status(remote.dataflow.load(Relaxed)),
            _ => Ok(Vec::new()),
        }
    }
}

pub(crate) struct Remote {
    spec: RemoteSpec,
    dataflow: u64,
}

impl Remote {
    pub fn new(spec: RemoteSpec) -> Self {
        Self { spec, dataflow: 0 }
    }

    /// Starts over. One large round needs several times the room of its result, and writes could reach that result.
    fn fill_in_slices(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        const SLICES: usize = 32;
        self.spec.0.backend.remove(self.dataflow);
        self.prepare(pass)?;
        for at in 0..SLICES {
            let slice = |input: &&Delta| {
                let bound = |at: usize| input.rows.len() * at / SLICES;
                Delta { rows: input.rows[bound(at)..bound(at + 1)].to_vec(), errors: Vec::new() }
            };
            let slices: Vec<Delta> = inputs.iter().map(slice).collect();
            output.append(self.spec.0.backend.step(self.dataflow, &Vec::from_iter(&slices), &mut pass.state.budget)?);
            output.consolidate();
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

/// One of the network's operators that does not read the graph, for a back end to run on its share of the rows.
pub struct Detached {
    operator: Box<dyn Operator>,
    no_graph: Graph,
}

impl Detached {
    pub fn new(spec: &Spec) -> Self {
        Self { operator: spec.operator(), no_graph: Graph::default() }
    }

    /// An operator with state needs consolidated inputs.
    pub fn step(&mut self, inputs: &[&Delta], state: &mut Execution) -> Result<Delta> {
        let (graph, mut output) = (&self.no_graph, Delta::default());
        let (changes, tables) = (ChangeSet::between(graph, graph), &ViewTables::new());
        let (touched, spoiled) = (&Default::default(), &mut None);
        let mut pass = Pass { changes: Some(&changes), graph, tables, state, touched, spoiled };
        self.operator.step(inputs, &mut output, &mut pass).map(|()| output)
    }

    pub fn bytes(&self) -> usize {
        self.operator.footprint().bytes
    }
}
