//! Fills a new view on a snapshot, apart from the network, so that writers need not wait for it.

use std::sync::Arc;

use retegraph_query::exec::{Budget, Execution};
use retegraph_query::rows::ViewRows;
use retegraph_storage::{ChangeSet, Graph, Result};

use super::{Running, apply, touch};
use crate::dispatch::Dispatcher;
use crate::operators::Spec;
use crate::pass::{Pass, ViewTables};
use crate::{Blueprint, Delta};

/// A view whose operators hold the state of one snapshot, and belong to no network yet.
pub struct FilledView {
    pub(super) blueprint: Arc<Blueprint>,
    pub(super) operators: Vec<Running>,
    graph: Graph,
    pub rows: ViewRows,
}

impl FilledView {
    /// `tables` must have the views that this one reads.
    pub fn new(blueprint: Arc<Blueprint>, graph: &Graph, tables: &ViewTables, budget: Budget) -> Result<Self> {
        let planned = &blueprint.nodes;
        // The last operator that needs each one's first rows. A pattern that is only probed is never listed.
        let mut last_reader = vec![None; planned.len()];
        last_reader[planned.len() - 1] = Some(planned.len());
        for (at, node) in planned.iter().enumerate().rev() {
            let read = node.inputs.iter().enumerate().filter(|(side, _)| node.spec.needs_first_rows(*side));
            read.for_each(|(_, input)| _ = last_reader[*input].get_or_insert(at));
        }
        let (mut state, mut outputs, mut operators) = (Execution::new(budget), Vec::<Delta>::new(), Vec::new());
        for (at, node) in planned.iter().enumerate() {
            let mut output = Delta::default();
            operators.push(Pass::filling(graph, tables, &mut state, |pass| {
                let mut running = Running::prepare(&node.spec, pass)?;
                // An operator with inputs has state to fill, whether or not its own rows are needed.
                if last_reader[at].is_some() || !node.inputs.is_empty() {
                    let inputs: Vec<&Delta> = node.inputs.iter().map(|input| &outputs[*input]).collect();
                    running.step(&node.spec, &inputs, &mut output, pass)?;
                }
                Ok(running)
            })?);
            for input in node.inputs.iter().filter(|input| last_reader[**input] == Some(at)) {
                outputs[*input] = Delta::default();
            }
            outputs.push(output);
        }
        let (mut rows, mut first) = (blueprint.no_rows.clone(), outputs.pop().unwrap_or_default());
        first.rows.sort_unstable_by(|a, b| rows.compare(&a.0, &b.0));
        apply(&first, &mut rows, &mut state.budget)?;
        Ok(Self { blueprint, operators, graph: graph.clone(), rows })
    }

    /// Moves on to a later snapshot. Returns how many elements had changed.
    pub fn catch_up(&mut self, graph: &Graph, tables: &ViewTables, budget: Budget) -> Result<usize> {
        let (changes, mut dispatcher) = (ChangeSet::between(&self.graph, graph), Dispatcher::default());
        for (at, running) in self.operators.iter().enumerate() {
            running.subscriptions.iter().for_each(|subscription| dispatcher.subscribe(at, subscription.clone()));
        }
        let mut touched = vec![[Vec::new(), Vec::new()]; self.operators.len()];
        dispatcher.dispatch(&changes, &mut |at, entity, id| touch(&mut touched[at], entity, id));

        let (mut state, mut spoiled, mut outputs) = (Execution::new(budget), None, Vec::<Delta>::new());
        for ((node, running), touched) in self.blueprint.nodes.iter().zip(&mut self.operators).zip(&touched) {
            let (inputs, mut output): (Vec<&Delta>, _) =
                (node.inputs.iter().map(|input| &outputs[*input]).collect(), Delta::default());
            let is_reached = touched.iter().any(|ids| !ids.is_empty()) || inputs.iter().any(|input| !input.is_empty());
            if is_reached || matches!(node.spec, Spec::View(_)) {
                let mut pass =
                    Pass { changes: Some(&changes), graph, tables, state: &mut state, touched, spoiled: &mut spoiled };
                running.step(&node.spec, &inputs, &mut output, &mut pass)?;
            }
            outputs.push(output);
        }
        apply(&outputs[outputs.len() - 1], &mut self.rows, &mut state.budget)?;
        let changed = changes.nodes.len() + changes.relationships.len();
        self.graph = graph.clone();
        Ok(changed)
    }
}
