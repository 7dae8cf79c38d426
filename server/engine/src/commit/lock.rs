//! The writer lock. One transaction holds it from its first write to its commit.
//!
//! Between two statements the holder leaves the writer here. So a transaction that waits can take it from one
//! that has idled too long, or past its own timeout, with no timer thread, and an idle one is left alone while
//! nobody waits.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Result};

use super::Writer;
use crate::clients::{Client, Fate};
use crate::options::Options;

/// How often a waiting transaction looks whether it was interrupted, or the holder has idled too long.
const POLL: Duration = Duration::from_millis(20);

pub struct WriterLock {
    state: Mutex<State>,
    released: Condvar,
    last_holder: AtomicU64,
    lock_timeout: Duration,
    idle_timeout: Duration,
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
    Idle { holder: Holder, since: Instant, writer: Box<Writer> },
}

impl Holder {
    /// For work that is no transaction.
    pub const NOBODY: Self = Self { id: u64::MAX, deadline: None, client: None };

    /// A transaction that is terminated just as its statement ends still parks the writer.
    fn cannot_commit(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() > deadline)
            || self.client.as_ref().is_some_and(|client| client.fate() == Fate::Terminated)
    }

    fn set_blocked(&self, is_blocked: bool) {
        self.client.iter().for_each(|client| client.is_blocked.store(is_blocked, Relaxed));
    }
}

impl WriterLock {
    pub fn new(writer: Writer, options: &Options) -> Self {
        Self {
            state: Mutex::new(State::Free(Box::new(writer))),
            released: Condvar::new(),
            last_holder: AtomicU64::new(Holder::NOBODY.id),
            lock_timeout: options.lock_timeout,
            idle_timeout: options.idle_writer_timeout,
        }
    }

    pub fn acquire(&self, holder: &Holder, budget: &mut Budget) -> Result<Box<Writer>> {
        let outcome = self.wait_for_writer(holder, budget);
        holder.set_blocked(false);
        outcome.inspect(|_| self.last_holder.store(holder.id, Relaxed))
    }

    fn wait_for_writer(&self, waiter: &Holder, budget: &mut Budget) -> Result<Box<Writer>> {
        let mut state = self.state.lock();
        let mut waiting_since = None;
        loop {
            match std::mem::replace(&mut *state, State::Busy) {
                State::Free(writer) => return Ok(writer),
                State::Idle { holder, since, writer }
                    if since.elapsed() >= self.idle_timeout || holder.cannot_commit() =>
                {
                    return Ok(writer);
                }
                held => *state = held,
            }
            budget.check()?;
            if waiting_since.get_or_insert_with(Instant::now).elapsed() >= self.lock_timeout {
                let message = format!("Another transaction held the writer lock for more than {:?}", self.lock_timeout);
                return Err(Error::new(Code::LockTimeout, message));
            }
            waiter.set_blocked(true);
            self.released.wait_for(&mut state, POLL);
        }
    }

    /// Neither waits nor takes the writer from a transaction that idles.
    pub(super) fn acquire_if_free(&self) -> Option<Box<Writer>> {
        let mut state = self.state.lock();
        match std::mem::replace(&mut *state, State::Busy) {
            State::Free(writer) => Some(writer),
            held => {
                *state = held;
                None
            }
        }
    }

    /// The transaction that has the lock, if any has.
    pub fn last_holder(&self) -> u64 {
        self.last_holder.load(Relaxed)
    }

    pub(super) fn release(&self, writer: Box<Writer>) {
        *self.state.lock() = State::Free(writer);
        self.released.notify_one();
    }

    /// Leaves the writer here until the holder's next statement.
    pub fn park(&self, holder: &Holder, writer: Box<Writer>) {
        *self.state.lock() = State::Idle { holder: holder.clone(), since: Instant::now(), writer };
    }

    /// Takes the parked writer up again, unless another transaction has taken it.
    pub fn resume(&self, transaction: u64) -> Option<Box<Writer>> {
        let mut state = self.state.lock();
        match std::mem::replace(&mut *state, State::Busy) {
            State::Idle { holder, writer, .. } if holder.id == transaction => Some(writer),
            other => {
                *state = other;
                None
            }
        }
    }
}
