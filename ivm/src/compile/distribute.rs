//! Compiles a view for a back end, where only the leaves can read the graph.

use std::sync::Arc;

use retegraph_query::PlanTree;
use retegraph_query::plan::fra::Fra;
use retegraph_storage::{Code, Error, Result, Text};

use super::{Blueprint, Planned, leaves, pushdown, reorder};
use crate::operators::{Backend, RemoteSpec, Spec};

pub fn distribute(plan: &Fra) -> Result<Blueprint> {
    let mut plan = plan.clone();
    reorder::start_at_constants(&mut plan.root, &[]);
    pushdown::push_selections(&mut plan.root);
    let blueprint = Blueprint::compile(&plan, true);
    let beyond = blueprint.nodes.iter().find_map(|node| match &node.spec {
        Spec::Shortest(_) => Some("shortest paths"),
        Spec::Algorithm(call) => Some(call.algorithm.name()),
        Spec::Lookup(lookup) => leaves::recomputed_construct(lookup),
        _ => None,
    });
    beyond.map_or(Ok(blueprint), |construct| {
        Err(Error::new(Code::SemanticError, format!("The cluster engine cannot run {construct}. The local engine can")))
    })
}

impl Blueprint {
    /// The leaves of a view whose other operators run on `backend`. Refuses, by name, what cannot run there.
    pub fn remote(plan: &Fra, backend: Arc<dyn Backend>) -> Result<Self> {
        let Self { mut nodes, no_rows, keys } = distribute(plan)?;
        nodes.retain(|node| node.inputs.is_empty());
        let spec = RemoteSpec::new(backend, plan.clone(), nodes.len());
        nodes.push(Planned::new(Spec::Remote(spec), (0..nodes.len()).collect(), PlanTree::new("Cluster", "", None)));
        Ok(Self { nodes, no_rows, keys })
    }

    /// The operators as the workers run them, down to the leaves.
    pub fn remote_tree(plan: &Fra) -> Result<PlanTree> {
        Ok(distribute(plan)?.tree())
    }

    /// See [`Backend::status`]. A local view has no workers.
    pub fn remote_status(&self) -> Result<Vec<(Text, u64)>> {
        match self.nodes.last().map(|node| &node.spec) {
            Some(Spec::Remote(remote)) => remote.status(),
            _ => Ok(Vec::new()),
        }
    }
}
