//! The sources other than the graph.

use retegraph_query::exec::no_such_view;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Result, Text};

use super::{Emit, Operator};
use crate::Delta;
use crate::pass::{Pass, When};

/// Gives one empty row when the view is filled, and nothing afterwards.
pub struct Unit;

impl Operator for Unit {
    fn step(&mut self, _: &[&Delta], _: &mut Delta, _: &mut Pass) -> Result<()> {
        Ok(())
    }

    fn finish(&mut self, emit: Emit, _: &mut Pass) -> Result<()> {
        let mut output = Delta::default();
        output.push_values(&[], 1);
        emit(output)
    }
}

/// A view starts with no keys. Those that come and go are put straight into this operator's output.
pub struct Keys;

impl Operator for Keys {
    fn step(&mut self, _: &[&Delta], _: &mut Delta, _: &mut Pass) -> Result<()> {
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

    fn finish(&mut self, emit: Emit, pass: &mut Pass) -> Result<()> {
        let mut output = Delta::default();
        for (row, count) in self.seen.rows() {
            pass.spend(1)?;
            output.rows.push(row, count);
            if output.is_full_batch() {
                emit(std::mem::take(&mut output))?;
            }
        }
        output.errors.extend(self.seen.errors().map(|(error, count)| (error.clone(), count)));
        emit(output)
    }

    fn step(&mut self, _: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let earlier = self.seen.clone();
        self.prepare(pass)?;
        self.seen.rows_changed_since(&earlier, |row, diff| output.push_values(row, diff));
        for (view, when) in [&earlier, &self.seen].into_iter().zip(When::BOTH) {
            output.errors.extend(view.errors().map(|(error, count)| (error.clone(), count * when.sign())));
        }
        Ok(())
    }
}
