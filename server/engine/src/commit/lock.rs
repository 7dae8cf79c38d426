//! The writer lock. It guards the head and the maintainer, and is held for a moment: to grant a claim, to update the views,
//! or to commit.
//!
//! Only an exclusive writer holds it until it ends. Between two statements that one leaves the writer here. So a transaction
//! that waits can take it from one that has idled too long, or past its own timeout, with no timer thread, and an idle one is
//! left alone while nobody waits.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Result};

use super::Writer;
use crate::clients::{Client, Fate};
use crate::options::Options;

/// How often a waiting transaction looks whether it was interrupted, or the holder has idled too long.
pub const POLL: Duration = Duration::from_millis(20);
/// Who comes when the lock is free takes it, which saves a switch of threads, unless another has waited this long.
const UNFAIR_FOR: Duration = Duration::from_millis(5);

pub struct WriterLock {
    door: Mutex<Door>,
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

struct Door {
    state: State,
    waiters: usize,
    /// Since when there have been waiters, of which none has got the lock.
    unserved_since: Option<Instant>,
    /// Until then only this transaction gets it.
    kept_for: Option<(u64, Instant)>,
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
    pub fn cannot_commit(&self) -> bool {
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
            door: Mutex::new(Door {
                state: State::Free(Box::new(writer)),
                waiters: 0,
                unserved_since: None,
                kept_for: None,
            }),
            released: Condvar::new(),
            last_holder: AtomicU64::new(Holder::NOBODY.id),
            lock_timeout: options.lock_timeout,
            idle_timeout: options.idle_writer_timeout,
        }
    }

    pub fn acquire(&self, holder: &Holder, budget: &mut Budget) -> Result<Box<Writer>> {
        let mut door = self.door.lock();
        let is_due_to_others = door.unserved_since.is_some_and(|since| since.elapsed() > UNFAIR_FOR);
        let at_once = if is_due_to_others && door.kept_for.is_none() { None } else { self.take(&mut door, holder) };
        let outcome = at_once.map_or_else(|| self.wait_for_writer(&mut door, holder, budget), Ok);
        outcome.inspect(|_| self.last_holder.store(holder.id, Relaxed))
    }

    fn take(&self, door: &mut Door, taker: &Holder) -> Option<Box<Writer>> {
        door.kept_for.take_if(|(_, until)| *until <= Instant::now());
        match std::mem::replace(&mut door.state, State::Busy) {
            State::Free(writer) if door.kept_for.is_none_or(|(id, _)| id == taker.id) => Some(writer),
            State::Idle { holder, since, writer } if since.elapsed() >= self.idle_timeout || holder.cannot_commit() => {
                Some(writer)
            }
            held => {
                door.state = held;
                None
            }
        }
    }

    fn wait_for_writer(
        &self,
        door: &mut MutexGuard<Door>,
        waiter: &Holder,
        budget: &mut Budget,
    ) -> Result<Box<Writer>> {
        let started = Instant::now();
        door.waiters += 1;
        door.unserved_since.get_or_insert(started);
        waiter.set_blocked(true);
        let outcome = loop {
            let nap =
                door.kept_for.map_or(POLL, |(_, until)| POLL.min(until.saturating_duration_since(Instant::now())));
            self.released.wait_for(door, nap);
            if let Some(writer) = self.take(door, waiter) {
                break Ok(writer);
            }
            if let Err(error) = budget.check() {
                break Err(error);
            }
            if started.elapsed() >= self.lock_timeout {
                let message = format!("Another transaction held the writer lock for more than {:?}", self.lock_timeout);
                break Err(Error::new(Code::LockTimeout, message));
            }
        };
        waiter.set_blocked(false);
        door.waiters -= 1;
        door.unserved_since = (door.waiters > 0).then(Instant::now);
        outcome
    }

    /// Neither waits nor takes the writer from a transaction that idles.
    pub(super) fn acquire_if_free(&self) -> Option<Box<Writer>> {
        let mut door = self.door.lock();
        match std::mem::replace(&mut door.state, State::Busy) {
            State::Free(writer) => Some(writer),
            held => {
                door.state = held;
                None
            }
        }
    }

    /// For a holder whose changes took long to carry through the views. It would have to do that again after each other
    /// writer, so it gets as long to go on undisturbed.
    pub fn keep_for(&self, transaction: u64, time: Duration) {
        self.door.lock().kept_for = Some((transaction, Instant::now() + time));
    }

    pub fn stop_keeping_for(&self, transaction: u64) {
        if self.door.lock().kept_for.take_if(|(id, _)| *id == transaction).is_some() {
            self.released.notify_one();
        }
    }

    /// The transaction that has the lock, if any has.
    pub fn last_holder(&self) -> u64 {
        self.last_holder.load(Relaxed)
    }

    pub(super) fn release(&self, writer: Box<Writer>) {
        self.door.lock().state = State::Free(writer);
        self.released.notify_one();
    }

    /// Leaves the writer here until the holder's next statement.
    pub fn park(&self, holder: &Holder, writer: Box<Writer>) {
        self.door.lock().state = State::Idle { holder: holder.clone(), since: Instant::now(), writer };
    }

    /// Takes the parked writer up again, unless another transaction has taken it.
    pub fn resume(&self, transaction: u64) -> Option<Box<Writer>> {
        let mut door = self.door.lock();
        match std::mem::replace(&mut door.state, State::Busy) {
            State::Idle { holder, writer, .. } if holder.id == transaction => Some(writer),
            other => {
                door.state = other;
                None
            }
        }
    }
}
