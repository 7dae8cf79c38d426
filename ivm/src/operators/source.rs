//! The sources other than the graph.

use retegraph_query::exec::no_such_view;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Result, Text};

use super::Operator;
use crate::Delta;
use crate::pass::{Pass, When};

/// Gives one empty row when the view is filled, and nothing afterwards.
pub struct Unit;

impl Operator for Unit {
    fn step(&mut self, _: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        if pass.changes.is_none() {
            output.push_values(&[], 1);
        }
        Ok(())
    }
}

/// Gives another view's rows, and then how they change, to a view that is not attached yet.
pub struct OtherView {
    name: Text,
    seen: ViewRows,
}

impl OtherView {
    pub fn new(name: Text) -> Self {
        Self { name, seen: ViewRows::default() }
    }
}

impl Operator for OtherView {
    fn prepare(&mut self, pass: &mut Pass) -> Result<()> {
        self.seen = pass.tables.get(&self.name).cloned().ok_or_else(|| no_such_view(&self.name))?;
        Ok(())
    }

    fn step(&mut self, _: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let earlier = if pass.changes.is_some() { self.seen.clone() } else { ViewRows::default() };
        self.prepare(pass)?;
        self.seen.rows_changed_since(&earlier, |row, diff| output.push_values(row, diff));
        for (view, when) in [&earlier, &self.seen].into_iter().zip(When::BOTH) {
            output.errors.extend(view.errors().map(|(error, count)| (error.clone(), count * when.sign())));
        }
        Ok(())
    }
}
