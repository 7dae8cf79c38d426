//! The seam to an engine that keeps a view's state elsewhere.
//!
//! The network keeps only the view's leaves, which read the graph and store nothing, and one operator that sends
//! their changes to a [`Backend`] and gives what comes back. Rollback, stacking and all else then work as for any view.
//! Both sides derive the same [`stages`] from the FRA plan, so a leaf is known by its number.

use retegraph_query::exec::Execution;
use retegraph_query::plan::fra::Fra;
use retegraph_storage::{ChangeSet, Graph, Result};

use crate::compile::distribute;
pub use crate::compile::{ends_of_record, read_record, reads_ends};
use crate::operators::Operator;
pub use crate::operators::{Backend, GroupSpec, JoinSpec, KeyMatch, LookupSpec, Spec, TopSpec, TransitiveSpec, pick};
use crate::pass::Pass;
use crate::{Delta, ViewTables};

/// An operator and its inputs, which come earlier. A stage without inputs is a leaf, and the last gives the rows.
/// After its first input, a lookup has records of elements, and a transitive join has arcs.
pub struct Stage {
    pub spec: Spec,
    pub inputs: Vec<usize>,
}

pub fn stages(plan: &Fra) -> Result<Vec<Stage>> {
    Ok(distribute(plan)?.nodes.into_iter().map(|node| Stage { spec: node.spec, inputs: node.inputs }).collect())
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
        let (touched, invalidated) = (&Default::default(), &mut None);
        let mut pass = Pass { changes: Some(&changes), graph, tables, state, touched, invalidated };
        self.operator.step(inputs, &mut output, &mut pass).map(|()| output)
    }

    pub fn bytes(&self) -> usize {
        self.operator.footprint().bytes
    }
}
