//! Fills a view on a snapshot, in a network of its own, so that writers need not wait for it. A deferred view stays there.

use std::sync::Arc;

use retegraph_query::exec::Budget;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{ChangeSet, Graph, Moment, Result};

use super::round::{Round, Tables, apply};
use super::stream::Stream;
use super::{Inheritance, Network, Running, ViewStatistics};
use crate::compile::Planned;
use crate::dispatch::Dispatcher;
use crate::operators::{Spec, origin_of_fill};
use crate::pass::ViewTables;
use crate::{Blueprint, Delta};

/// A view whose operators hold the state of one snapshot, and share nothing with other views yet.
pub struct FilledView {
    pub(super) blueprint: Arc<Blueprint>,
    /// An operator's slot is its position in the blueprint.
    pub(super) network: Network,
    graph: Graph,
    /// Its operators cannot go back beyond this.
    origin: Moment,
    pub rows: ViewRows,
}

impl FilledView {
    /// `tables` must have the views that this one reads.
    pub fn new(blueprint: Arc<Blueprint>, graph: &Graph, tables: &ViewTables, budget: Budget) -> Result<Self> {
        Self::inheriting(None, blueprint, graph, tables, budget)
    }

    /// With an inheritance, the view that it replaces is still there. So it also takes more time to spare memory.
    pub fn inheriting(
        inheritance: Option<Inheritance>,
        blueprint: Arc<Blueprint>,
        graph: &Graph,
        tables: &ViewTables,
        budget: Budget,
    ) -> Result<Self> {
        let budget = if inheritance.is_some() { budget.sparing_memory() } else { budget };
        let mut round = Round::of_filling(graph, tables, budget.clone());
        let prepare = |planned: &Planned| Running::prepare(&planned.spec, &mut round.pass(&Default::default()));
        let mut operators: Vec<Running> = blueprint.nodes.iter().map(prepare).collect::<Result<_>>()?;

        if let Some(inheritance) = inheritance {
            inheritance.pass_on(&blueprint, &mut operators, graph, tables);
        }

        let mut rows = blueprint.no_rows.clone();
        let mut sorter = rows.sorter();
        let operators = Stream::new(&blueprint, operators, graph, tables, &budget).run(&mut |batch| {
            batch.errors.into_iter().for_each(|(error, count)| rows.add_error(error, count));
            batch.rows.iter().try_for_each(|(row, count)| sorter.push(row, count, &mut round.state.budget))
        })?;
        rows.load(sorter, &mut round.state.budget)?;

        let mut network = Network::default();
        for (planned, running) in blueprint.nodes.iter().zip(operators) {
            let running = Running { key_column: planned.key_column, ..running };
            network.insert(Arc::new((planned.spec.clone(), planned.inputs.clone())), running);
        }
        let origin = if network.timers.is_empty() { Moment::UNSET } else { origin_of_fill(graph.time()) };
        Ok(Self { blueprint, network, graph: graph.clone(), origin, rows })
    }

    /// The graph whose state it holds.
    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    /// The first time at which its rows may be others, as long as those of the views that it reads stay.
    pub fn deadline(&self) -> Moment {
        self.network.nodes.last().and_then(|node| node.as_ref()?.deadline).unwrap_or(Moment::NEVER)
    }

    pub fn statistics(&self) -> ViewStatistics {
        let mut statistics = ViewStatistics::default();
        for (at, (planned, node)) in self.blueprint.nodes.iter().zip(self.network.nodes.iter().flatten()).enumerate() {
            if !matches!(planned.spec, Spec::View(_)) {
                statistics.add(at, planned, &node.running.statistics);
            }
        }
        statistics
    }

    /// Moves to any other snapshot. Returns how many elements had changed. After a failure it must be thrown away.
    pub fn catch_up(&mut self, graph: &Graph, tables: &ViewTables, mut budget: Budget) -> Result<usize> {
        if graph.time() < self.origin {
            *self = Self::new(self.blueprint.clone(), graph, tables, budget)?;
            return Ok(usize::MAX);
        }
        let old = self.graph.clone();
        let changes = ChangeSet::between(&old, graph);
        let output = self.carry(&changes, &mut Round::of_change(&changes, Tables::Known(tables), budget.clone()))?;
        apply(&output, &mut self.rows, &mut budget)?;
        Ok(changes.nodes.len() + changes.relationships.len())
    }

    /// Moves the operators, and returns what the last one gives. `changes` start from the view's graph.
    pub(super) fn carry(&mut self, changes: &ChangeSet, round: &mut Round) -> Result<Delta> {
        self.graph = changes.new.clone();
        self.network.dispatch(changes, &mut round.state.budget)?;
        for (slot, planned) in self.blueprint.nodes.iter().enumerate() {
            if matches!(planned.spec, Spec::View(_)) {
                self.network.schedule(slot);
            }
        }
        self.network.carry(round)?;
        let output = std::mem::take(&mut self.network.outputs[self.blueprint.nodes.len() - 1]);
        self.network.end_round();
        Ok(output)
    }
}

impl Blueprint {
    /// The view's table before it is filled.
    pub fn empty_table(&self) -> ViewRows {
        self.no_rows.clone()
    }

    /// If not, the changes can reach the view only through the views that it reads.
    pub fn watches_any(&self, changes: &ChangeSet) -> bool {
        let mut dispatcher = Dispatcher::default();
        for watch in self.nodes.iter().flat_map(|planned| planned.spec.operator().watches()) {
            dispatcher.subscribe(0, &watch);
        }
        let mut is_watched = false;
        let outcome = dispatcher.dispatch(changes, &mut |_, _, _| {
            is_watched = true;
            Ok(())
        });
        is_watched || outcome.is_err()
    }
}
