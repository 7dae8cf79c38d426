//! The writer lock. One transaction holds it from its first write to its commit.
//!
//! Between two statements the holder leaves its open write here. So a transaction that waits can roll back one
//! that has idled too long, with no timer thread, and an idle one is left alone while nobody waits.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Result};

use crate::Options;
use crate::writer::{OpenWrite, Writer};

/// How often a waiting transaction looks whether it was interrupted, or the holder has idled too long.
const POLL: Duration = Duration::from_millis(20);

pub struct WriterLock {
    state: Mutex<State>,
    released: Condvar,
}

enum State {
    Free(Box<Writer>),
    Busy,
    Idle { holder: u64, since: Instant, write: Box<OpenWrite> },
}

impl WriterLock {
    pub fn new(writer: Writer) -> Self {
        Self { state: Mutex::new(State::Free(Box::new(writer))), released: Condvar::new() }
    }

    pub fn acquire(&self, options: &Options, budget: &mut Budget) -> Result<Box<Writer>> {
        let (mut state, mut waiting_since) = (self.state.lock(), None);
        loop {
            match std::mem::replace(&mut *state, State::Busy) {
                State::Free(writer) => return Ok(writer),
                State::Idle { since, write, .. } if since.elapsed() >= options.idle_writer_timeout => {
                    drop(state);
                    return Ok(write.roll_back());
                }
                held => *state = held,
            }
            budget.check()?;
            if waiting_since.get_or_insert_with(Instant::now).elapsed() >= options.lock_timeout {
                let message =
                    format!("Another transaction held the writer lock for more than {:?}", options.lock_timeout);
                return Err(Error::new(Code::LockTimeout, message));
            }
            self.released.wait_for(&mut state, POLL);
        }
    }

    pub fn release(&self, writer: Box<Writer>) {
        *self.state.lock() = State::Free(writer);
        self.released.notify_one();
    }

    /// Leaves an open write here until the holder's next statement.
    pub fn park(&self, holder: u64, write: Box<OpenWrite>) {
        *self.state.lock() = State::Idle { holder, since: Instant::now(), write };
    }

    /// Takes a parked write up again, unless it has been rolled back.
    pub fn resume(&self, transaction: u64) -> Result<Box<OpenWrite>> {
        let mut state = self.state.lock();
        match std::mem::replace(&mut *state, State::Busy) {
            State::Idle { holder, write, .. } if holder == transaction => Ok(write),
            other => {
                *state = other;
                let message =
                    "The transaction was rolled back, because it idled with the writer lock while another was waiting";
                Err(Error::new(Code::LockTimeout, message))
            }
        }
    }
}
