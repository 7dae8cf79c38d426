//! A view with parameters, in a network of its own: one set of operators for all its keys, and a table for each.
//!
//! A key is a row of the network's first input, so it comes and goes like any other change. Its number stands in all rows that
//! follow from it, and is used again once those are gone.
//!
//! After any failure the whole of it must be thrown away, since its operators may be half updated.

use std::sync::Arc;

use retegraph_query::exec::Budget;
use retegraph_query::rows::{ViewRows, allocated_bytes, heap_bytes};
use retegraph_storage::{ChangeSet, Graph, Moment, Result, Value};

use super::round::{Round, Tables};
use super::{FilledView, ViewStatistics};
use crate::operators::incomplete_key;
use crate::pass::ViewTables;
use crate::{Blueprint, Delta};

/// The slot of the operator that gives the keys.
const KEYS: usize = 0;

pub struct KeyedView {
    /// Its table has no rows, but the errors that belong to no one key.
    view: FilledView,
    /// By number.
    parts: Arc<Vec<Box<[Value]>>>,
    tables: Vec<Option<Box<ViewRows>>>,
    free_numbers: Vec<usize>,
    /// Of the parts and the tables.
    key_bytes: usize,
}

fn bytes_of_parts(parts: &[Value]) -> usize {
    allocated_bytes(size_of_val(parts)) + parts.iter().map(heap_bytes).sum::<usize>()
}

impl KeyedView {
    /// It starts with no keys, and with the state that is the same for all.
    pub fn new(blueprint: Arc<Blueprint>, graph: &Graph, tables: &ViewTables, budget: Budget) -> Result<Self> {
        debug_assert!(blueprint.keys.is_some());
        let view = FilledView::new(blueprint, graph, tables, budget)?;
        Ok(Self { view, parts: Arc::default(), tables: Vec::new(), free_numbers: Vec::new(), key_bytes: 0 })
    }

    pub fn graph(&self) -> &Graph {
        self.view.graph()
    }

    /// Of all keys.
    pub fn deadline(&self) -> Moment {
        self.view.deadline()
    }

    pub fn statistics(&self) -> ViewStatistics {
        self.view.statistics()
    }

    /// Of the operators, the keys and their tables.
    pub fn bytes(&self) -> usize {
        let operators = self.view.network.nodes.iter().flatten().map(|node| node.running.statistics.bytes() as usize);
        let per_number = size_of::<Box<[Value]>>() + size_of::<Option<Box<ViewRows>>>();
        operators.sum::<usize>() + self.key_bytes + self.tables.capacity() * per_number
    }

    /// Fails if the query fails whatever the key.
    pub fn check(&self) -> Result<()> {
        self.view.rows.check()
    }

    /// With the errors that are this key's alone.
    pub fn rows(&self, number: usize) -> &ViewRows {
        self.tables[number].as_ref().expect("a key in use has a table")
    }

    /// Whether the key's rows are no longer all known. It must then be removed, and may be added again.
    pub fn is_incomplete(&self, number: usize) -> bool {
        self.rows(number).errors().any(|(error, _)| *error == incomplete_key())
    }

    /// What [`Self::add`] takes for a key. It fails if an expression over the parameters does.
    pub fn parts_of(&self, key: &[Value], budget: &Budget) -> Result<Box<[Value]>> {
        self.view.blueprint.keys.as_ref().expect("the view has keys").parts_of(key, budget)
    }

    /// Each key is given by its parts. Returns their numbers. `tables` are those of the view's graph.
    pub fn add(&mut self, keys: Vec<Box<[Value]>>, tables: &ViewTables, budget: Budget) -> Result<Vec<usize>> {
        let mut numbers = Vec::new();
        for parts in keys {
            let number = self.free_numbers.pop().unwrap_or(self.tables.len());
            if number == self.tables.len() {
                self.tables.push(None);
                Arc::make_mut(&mut self.parts).push(Box::default());
            }
            let table = self.view.blueprint.empty_table();
            self.key_bytes += bytes_of_parts(&parts) + size_of::<ViewRows>() + table.bytes();
            self.tables[number] = Some(Box::new(table));
            Arc::make_mut(&mut self.parts)[number] = parts;
            numbers.push(number);
        }
        self.change_keys(&numbers, 1, tables, budget).map(|()| numbers)
    }

    /// It takes about as long as adding them did.
    pub fn remove(&mut self, numbers: &[usize], tables: &ViewTables, budget: Budget) -> Result<()> {
        for table in numbers.iter().filter_map(|number| self.tables[*number].take()) {
            self.key_bytes -= size_of::<ViewRows>() + table.bytes();
        }
        self.change_keys(numbers, -1, tables, budget)?;
        for number in numbers {
            self.key_bytes -= bytes_of_parts(&std::mem::take(&mut Arc::make_mut(&mut self.parts)[*number]));
        }
        self.free_numbers.extend(numbers);
        Ok(())
    }

    fn change_keys(&mut self, numbers: &[usize], diff: i64, tables: &ViewTables, budget: Budget) -> Result<()> {
        for number in numbers {
            self.view.network.outputs[KEYS].push_values(&[(*number).into()], diff);
        }
        self.view.network.schedule(KEYS);
        let graph = self.graph().clone();
        self.catch_up(&ChangeSet::between(&graph, &graph), tables, budget).map(drop)
    }

    /// `changes` start from the view's graph. Returns the keys whose tables have changed.
    pub fn catch_up(&mut self, changes: &ChangeSet, tables: &ViewTables, budget: Budget) -> Result<Vec<usize>> {
        let mut round = Round::of_change(changes, Tables::Known(tables), budget);
        round.state.key_parts = Some(self.parts.clone());
        let output = self.view.carry(changes, &mut round)?;
        self.deal_out(output, &mut round.state.budget)
    }

    fn deal_out(&mut self, output: Delta, budget: &mut Budget) -> Result<Vec<usize>> {
        let mut changed = Vec::new();
        let mut edit = |number: usize, edit: &mut dyn FnMut(&mut ViewRows)| {
            let Some(table) = &mut self.tables[number] else { return };
            self.key_bytes -= table.bytes();
            edit(table);
            self.key_bytes += table.bytes();
            changed.extend((changed.last() != Some(&number)).then_some(number));
        };
        for (row, diff) in output.rows.iter() {
            budget.spend(2)?;
            let (number, row) = row.split_last().expect("a row ends with its key");
            edit(number.as_int().unwrap_or_default() as usize, &mut |table| table.add(row, diff));
        }
        for (number, error, diff) in output.key_errors {
            edit(number, &mut |table| table.add_error(error.clone(), diff));
        }
        output.errors.into_iter().for_each(|(error, diff)| self.view.rows.add_error(error, diff));
        changed.sort_unstable();
        changed.dedup();
        Ok(changed)
    }
}
