//! Stands in for a view whose state is lost.
//!
//! It gives an error in place of rows, and another copy for each change that could have reached the view. So a write
//! after which the table is the same has left the true rows alone, and a constraint on them still holds.

use std::ops::Range;

use retegraph_storage::{Error, Moment, Result};

use super::{Emit, Operator, Spec};
use crate::Delta;
use crate::dispatch::Watch;
use crate::pass::Pass;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct OutageSpec {
    /// The view's own operators. Its inputs are the views that they read.
    pub replaced: Vec<Spec>,
    pub error: Error,
}

impl Operator for OutageSpec {
    fn step(&mut self, _: &[&Delta], output: &mut Delta, _: &mut Pass) -> Result<()> {
        output.errors.push((self.error.clone(), 1));
        Ok(())
    }

    fn finish(&mut self, emit: Emit, _: &mut Pass) -> Result<()> {
        emit(Delta { errors: vec![(self.error.clone(), 1)], ..Delta::default() })
    }

    /// It knows no deadline, so any other time could give other rows.
    fn validity(&self) -> Option<Range<Moment>> {
        self.replaced.iter().any(|spec| matches!(spec, Spec::Lookup(lookup) if lookup.is_timed())).then(Range::default)
    }

    fn watches(&self) -> Vec<Watch> {
        self.replaced.iter().flat_map(|spec| spec.operator().watches()).collect()
    }
}
