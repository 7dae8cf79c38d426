//! Runs a graph algorithm for a one-shot query. A statement keeps the result for as long as the inputs stay the same.

use retegraph_storage::Result;

use super::{Budget, Context};
use crate::algorithms::solver;
use crate::eval::tables::AlgorithmResult;
use crate::plan::algorithm::AlgorithmCall;
use crate::rows::{RowFilter, ViewRows};

impl AlgorithmCall {
    /// Any row of the result can depend on any edge, so each input counts as read whole.
    pub(super) fn rows(&self, cx: &mut Context) -> Result<ViewRows> {
        let inputs = self.inputs.iter().map(|input| cx.read_view(&input.view, RowFilter::default()));
        let inputs: Vec<ViewRows> = inputs.collect::<Result<_>>()?;
        let results = &mut cx.state.algorithm_results;
        if let Some(at) = results.iter().position(|known| known.call == *self) {
            if results[at].inputs.iter().zip(&inputs).all(|(earlier, now)| earlier.is_same(now)) {
                return results[at].rows.check().map(|()| results[at].rows.clone());
            }
            results.swap_remove(at);
        }
        let rows = self.solve(&inputs, &mut cx.state.budget)?;
        results.push(AlgorithmResult { call: self.clone(), inputs, rows: rows.clone() });
        rows.check().map(|()| rows)
    }

    fn solve(&self, inputs: &[ViewRows], budget: &mut Budget) -> Result<ViewRows> {
        let mut rows = ViewRows::new(self.algorithm.width(), Default::default());
        let mut solver = solver(self);
        for (input, table) in inputs.iter().enumerate() {
            for (row, count) in table.rows() {
                if let Some(error) = solver.add(input, &row, count, budget)? {
                    rows.add_error(error, count);
                }
            }
        }
        let mut sorter = rows.sorter();
        solver.settle(budget, &mut |row, count, budget| {
            match row {
                Ok(row) => sorter.push(row, count, budget)?,
                Err(error) => rows.add_error(error, count),
            }
            Ok(())
        })?;
        drop(solver);
        rows.load(sorter, budget)?;
        Ok(rows)
    }
}
