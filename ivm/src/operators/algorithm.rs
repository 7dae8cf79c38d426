//! A graph algorithm over the rows of other views. The [solver](retegraph_query::algorithms) has all the state.

use retegraph_query::algorithms::{Solver, solver};
use retegraph_query::plan::algorithm::AlgorithmCall;
use retegraph_storage::{Result, Value};

use super::{Emit, Operator};
use crate::Delta;
use crate::pass::Pass;
use crate::statistics::Footprint;

pub struct Algorithm(Box<dyn Solver>);

impl Algorithm {
    pub fn new(call: &AlgorithmCall) -> Self {
        Self(solver(call))
    }
}

fn push(output: &mut Delta, row: Result<&[Value]>, diff: i64) {
    match row {
        Ok(row) => output.rows.push(row.iter().cloned(), diff),
        Err(error) => output.add_error(error, diff),
    }
}

impl Operator for Algorithm {
    fn step(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        self.absorb(inputs, output, pass)?;
        self.0.settle(&mut pass.state.budget, &mut |row, diff, _| {
            push(output, row, diff);
            Ok(())
        })
    }

    fn absorb(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        for (input, delta) in inputs.iter().enumerate() {
            for (row, diff) in delta.rows.iter() {
                if let Some(error) = self.0.add(input, row, diff, &mut pass.state.budget)? {
                    output.add_error(error, diff);
                }
            }
        }
        Ok(())
    }

    fn finish(&mut self, emit: Emit, pass: &mut Pass) -> Result<()> {
        let mut output = Delta::default();
        self.0.settle(&mut pass.state.budget, &mut |row, diff, _| {
            push(&mut output, row, diff);
            if output.is_full_batch() { emit(std::mem::take(&mut output)) } else { Ok(()) }
        })?;
        emit(output)
    }

    fn footprint(&self) -> Footprint {
        Footprint { entries: self.0.entries(), bytes: self.0.bytes() }
    }
}
