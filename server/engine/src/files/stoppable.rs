//! Lets a statement's budget stop the reading of a file.

use std::io::{self, Read};
use std::sync::{Arc, OnceLock};

use retegraph_query::exec::Budget;
use retegraph_storage::Error;

/// Errors become text on their way up through unpacking and parsing, so the budget's own is kept here.
#[derive(Clone)]
pub struct Stopper {
    budget: Budget,
    interruption: Arc<OnceLock<Error>>,
}

impl Stopper {
    pub fn new(budget: &Budget) -> Self {
        Self { budget: budget.clone(), interruption: Arc::default() }
    }

    pub fn watch<R: Read>(&self, input: R) -> Stoppable<R> {
        Stoppable { input, stopper: self.clone() }
    }

    pub fn interruption(&self) -> Option<Error> {
        self.interruption.get().cloned()
    }
}

pub struct Stoppable<R> {
    input: R,
    stopper: Stopper,
}

impl<R: Read> Read for Stoppable<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Stopper { budget, interruption } = &mut self.stopper;
        match budget.check() {
            Ok(()) => self.input.read(buffer),
            Err(error) => Err(io::Error::other(interruption.get_or_init(|| error).to_string())),
        }
    }
}
