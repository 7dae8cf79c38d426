//! The writer lock. One transaction holds it from its first write to its commit.
//!
//! Between two statements the holder leaves its open write here. So a transaction that waits can roll back one
//! that has idled too long, or past its own timeout, with no timer thread, and an idle one is left alone while
//! nobody waits.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Result};

use crate::Options;
use crate::clients::{Client, Fate};
use crate::writer::{OpenWrite, Writer};

/// How often a waiting transaction looks whether it was interrupted, or the holder has idled too long.
const POLL: Duration = Duration::from_millis(20);

pub struct WriterLock {
    state: Mutex<State>,
    released: Condvar,
    last_holder: AtomicU64,
}

/// A transaction as the lock knows it.
#[derive(Clone)]
pub struct Holder {
    pub id: u64,
    pub deadline: Option<Instant>,
    pub client: Option<Arc<Client>>,
}

enum State {
    Free(Box<Writer>),
    Busy,
    Idle { holder: Holder, since: Instant, write: Box<OpenWrite> },
}

impl Holder {
    /// A transaction that is terminated just as its statement ends still parks its write.
    fn cannot_commit(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() > deadline)
            || self.client.as_ref().is_some_and(|client| client.fate() == Fate::Terminated)
    }

    fn set_blocked(&self, is_blocked: bool) {
        self.client.iter().for_each(|client| client.is_blocked.store(is_blocked, Relaxed));
    }
}

impl WriterLock {
    pub fn new(writer: Writer) -> Self {
        let state = Mutex::new(State::Free(Box::new(writer)));
        Self { state, released: Condvar::new(), last_holder: AtomicU64::new(u64::MAX) }
    }

    pub fn acquire(&self, holder: &Holder, options: &Options, budget: &mut Budget) -> Result<Box<Writer>> {
        let outcome = self.wait_for_writer(holder, options, budget);
        holder.set_blocked(false);
        outcome.inspect(|_| self.last_holder.store(holder.id, Relaxed))
    }

    fn wait_for_writer(&self, waiter: &Holder, options: &Options, budget: &mut Budget) -> Result<Box<Writer>> {
        let (mut state, mut waiting_since) = (self.state.lock(), None);
        loop {
            match std::mem::replace(&mut *state, State::Busy) {
                State::Free(writer) => return Ok(writer),
                State::Idle { holder, since, write }
                    if since.elapsed() >= options.idle_writer_timeout || holder.cannot_commit() =>
                {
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
            waiter.set_blocked(true);
            self.released.wait_for(&mut state, POLL);
        }
    }

    /// The transaction that has the lock, if any has.
    pub fn last_holder(&self) -> u64 {
        self.last_holder.load(Relaxed)
    }

    pub fn release(&self, writer: Box<Writer>) {
        *self.state.lock() = State::Free(writer);
        self.released.notify_one();
    }

    /// Leaves an open write here until the holder's next statement.
    pub fn park(&self, holder: &Holder, write: Box<OpenWrite>) {
        *self.state.lock() = State::Idle { holder: holder.clone(), since: Instant::now(), write };
    }

    /// Takes a parked write up again, unless it has been rolled back.
    pub fn resume(&self, transaction: u64) -> Option<Box<OpenWrite>> {
        let mut state = self.state.lock();
        match std::mem::replace(&mut *state, State::Busy) {
            State::Idle { holder, write, .. } if holder.id == transaction => Some(write),
            other => {
                *state = other;
                None
            }
        }
    }

    /// Undoes a transaction's write and frees the lock, if the write is parked.
    pub fn roll_back(&self, transaction: u64) {
        if let Some(write) = self.resume(transaction) {
            self.release(write.roll_back());
        }
    }
}
