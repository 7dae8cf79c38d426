//! Fills a new view on a snapshot, in a network of its own, so that writers need not wait for it.

use std::sync::Arc;

use retegraph_query::exec::Budget;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{ChangeSet, Graph, Result};

use super::round::{Round, Tables, apply};
use super::{Network, Running};
use crate::Blueprint;
use crate::operators::Spec;
use crate::pass::ViewTables;

/// A view whose operators hold the state of one snapshot, and share nothing with other views yet.
pub struct FilledView {
    pub(super) blueprint: Arc<Blueprint>,
    /// An operator's slot is its position in the blueprint.
    pub(super) network: Network,
    graph: Graph,
    pub rows: ViewRows,
}

impl FilledView {
    /// `tables` must have the views that this one reads.
    pub fn new(blueprint: Arc<Blueprint>, graph: &Graph, tables: &ViewTables, budget: Budget) -> Result<Self> {
        let mut round = Round::of_filling(graph, tables, budget);
        let mut network = Network::default();
        for planned in &blueprint.nodes {
            let running = Running::prepare(&planned.spec, &mut round.pass(&Default::default()))?;
            let slot = network.insert(Arc::new((planned.spec.clone(), planned.inputs.clone())), running);
            // An operator with inputs has state to fill. A leaf runs only if its rows are needed, not just probed.
            if !planned.inputs.is_empty() || slot + 1 == blueprint.nodes.len() {
                network.schedule(slot);
            }
            for (side, input) in planned.inputs.iter().enumerate() {
                if planned.spec.needs_first_rows(side) {
                    network.schedule(*input);
                }
            }
        }
        let mut view = Self { rows: blueprint.no_rows.clone(), blueprint, network, graph: graph.clone() };
        view.run(round)?;
        Ok(view)
    }

    /// Moves on to a later snapshot. Returns how many elements had changed.
    pub fn catch_up(&mut self, graph: &Graph, tables: &ViewTables, budget: Budget) -> Result<usize> {
        let old = std::mem::replace(&mut self.graph, graph.clone());
        let changes = ChangeSet::between(&old, graph);
        self.network.dispatch(&changes);
        for (slot, planned) in self.blueprint.nodes.iter().enumerate() {
            if matches!(planned.spec, Spec::View(_)) {
                self.network.schedule(slot);
            }
        }
        self.run(Round::of_change(&changes, Tables::Known(tables), budget))?;
        Ok(changes.nodes.len() + changes.relationships.len())
    }

    fn run(&mut self, mut round: Round) -> Result<()> {
        self.network.carry(&mut round)?;
        let mut output = std::mem::take(&mut self.network.outputs[self.blueprint.nodes.len() - 1]);
        self.network.end_round();
        apply(&mut output, &mut self.rows, &mut round.state.budget)
    }
}
