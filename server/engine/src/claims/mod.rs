//! Keeps open writers from changing what another relies on. That makes them serializable, in the order of their commits.
//!
//! A statement runs first, and asks for its [`Claim`] afterwards. If something is in the way, it is undone, waits, and runs
//! again. Its client sees none of that, unless two wait for each other and one must give way.
//!
//! **Invariants.**
//! - No commit breaks a claim that another transaction holds. Each commit is checked against all of them, with the writes of
//!   its triggers and the changes of its views. Claims are granted and commits checked under the writer lock, so neither
//!   slips past the other.
//! - All else only saves work or keeps things fair: that a statement waits for the writes which others have announced, and
//!   for those that have asked first.
//! - Nobody waits here with the writer lock. An exclusive writer keeps that lock, and has nobody left to wait for.
//! - The catalog does not change while a claim is held, since only an exclusive writer changes it.

mod claim;
mod losers;
mod seat;
mod table;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Result};

use crate::clients::Contention;
use crate::commit::{Holder, POLL};
use crate::options::Options;
use crate::snapshot::Snapshot;
pub use claim::Claim;
pub use losers::{Losers, Loss};
use seat::{Obstacle, Queued, Seat};
pub use seat::{Role, Want};
use table::Table;

/// After so many tries of one statement, no new writer may start before it.
const PATIENT_TRIES: u32 = 3;

pub struct Claims {
    table: Mutex<Table>,
    pub losers: Losers,
    /// Of all transactions together.
    pub contention: Contention,
    pub deadlocks: AtomicU64,
    lock_timeout: Duration,
    idle_timeout: Duration,
}

impl Claims {
    pub fn new(options: &Options) -> Arc<Self> {
        Arc::new(Self {
            table: Mutex::default(),
            losers: Losers::new(options.lock_timeout / 2),
            contention: Contention::default(),
            deadlocks: AtomicU64::new(0),
            lock_timeout: options.lock_timeout,
            idle_timeout: options.idle_writer_timeout,
        })
    }

    /// The transactions that this one is waiting for.
    pub fn obstacles_of(&self, id: u64) -> Vec<u64> {
        let mut ids: Vec<u64> =
            self.table.lock().seats.get(&id).iter().flat_map(|it| &it.obstacles).map(|it| it.0).collect();
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    /// Frees what a transaction holds, which can no longer commit.
    pub fn oust(&self, id: u64) {
        self.table.lock().oust(id, idled());
    }
}

pub fn idled() -> Error {
    Error::new(Code::LockTimeout, "The transaction was rolled back, because it idled while another was waiting for it")
}

/// A transaction's part in the claims. Dropping it frees all that it holds.
pub struct Claimant {
    claims: Arc<Claims>,
    pub holder: Holder,
    pub role: Role,
    /// An auto-commit statement that meets nobody never takes a seat.
    is_seated: bool,
    /// How often it has asked in vain for what it wants now.
    tries: u32,
}

/// Why a request is more than its [`Want`].
#[derive(Default)]
pub struct Terms<'a> {
    /// The statement must run again anyway, and asks only for its place in the queue.
    pub is_stale: bool,
    /// For a commit: the head, and what is to follow it.
    pub commit: Option<[&'a Snapshot; 2]>,
    /// Taken and held with the rest if that is granted, whatever others are about to write.
    pub unchecked: Option<&'a mut Option<Claim>>,
}

impl Claimant {
    pub fn new(claims: &Arc<Claims>, holder: Holder, role: Role) -> Self {
        Self { claims: claims.clone(), holder, role, is_seated: false, tries: 0 }
    }

    /// For a part of the same statement. If this one holds a claim then so does that, or else it would queue behind a
    /// writer that waits for this one to end.
    pub fn beside(&self, holder: Holder) -> Self {
        let mut other = Self::new(&self.claims, holder, self.role);
        let mut table = self.claims.table.lock();
        if table.seats.get(&self.holder.id).is_some_and(Seat::holds_data) {
            other.take_seat(&mut table);
            table.seat(other.holder.id).claim = Some(Claim::default());
        }
        other
    }

    pub fn count(&self, add: impl Fn(&Contention)) {
        add(&self.claims.contention);
        self.holder.client.iter().for_each(|client| add(&client.contention));
    }

    /// Fails if it has been ousted. Returns whether other transactions are writing.
    pub fn wake(&self) -> Result<bool> {
        let mut table = self.claims.table.lock();
        table.seats.get_mut(&self.holder.id).into_iter().for_each(|seat| seat.idle_since = None);
        table.check(self.holder.id).map(|()| table.others(self.holder.id).any(|(_, seat)| seat.is_writing()))
    }

    /// Between two statements.
    pub fn idle(&self) {
        if self.is_seated {
            self.claims.table.lock().seat(self.holder.id).idle_since = Some(Instant::now());
        }
    }

    fn take_seat(&mut self, table: &mut Table) {
        if !std::mem::replace(&mut self.is_seated, true) {
            table.seats.insert(self.holder.id, Seat::new(self.holder.clone(), self.role));
        }
    }

    /// Returns whether it is granted. If not, the caller must let go of the writer lock, [wait](Self::wait) and ask again.
    /// Only a turn may be asked for without that lock.
    pub fn ask(&mut self, mut want: Want, terms: Terms) -> Result<bool> {
        let (claims, id) = (self.claims.clone(), self.holder.id);
        let mut table = claims.table.lock();
        if table.seats.is_empty() && !terms.is_stale && matches!(want, Want::Commit(_)) {
            return Ok(true);
        }
        self.take_seat(&mut table);
        table.check(id)?;
        let obstacles = if table.seats.len() > 1 { table.obstacles(id, &mut want, terms.commit) } else { Vec::new() };
        if obstacles.is_empty() && !terms.is_stale {
            self.tries = 0;
            grant(table.seat(id), want, terms.unchecked.and_then(Option::take));
            table.reconsider(id);
            return Ok(true);
        }
        self.tries += 1;
        let ticket = table.draw_ticket();
        let seat = table.seat(id);
        seat.ticket.get_or_insert(ticket);
        seat.queued = Some(Queued { want, bars_newcomers: self.tries >= PATIENT_TRIES });
        seat.obstacles = obstacles;
        claims.deadlocks.fetch_add(table.break_cycles_through(id), Relaxed);
        Ok(false)
    }

    /// Frees all that it holds.
    pub fn leave(&mut self) {
        if std::mem::take(&mut self.is_seated) {
            // A large claim is freed after the lock.
            let seat = self.claims.table.lock().remove(self.holder.id);
            drop(seat);
        }
    }

    /// For one that has been refused, and wants nothing any more.
    pub fn leave_queue(&mut self) {
        if std::mem::take(&mut self.tries) > 0 {
            let mut table = self.claims.table.lock();
            grant(table.seat(self.holder.id), Want::Commit(Claim::default()), None);
            table.reconsider(self.holder.id);
        }
    }

    /// Until nothing is in the way that was there when it asked. Those that idle too long meanwhile are ousted.
    pub fn wait(&self, budget: &mut Budget) -> Result<()> {
        let (Claims { table, lock_timeout, idle_timeout, .. }, id) = (&*self.claims, self.holder.id);
        let mut table = table.lock();
        if table.seat(id).obstacles.is_empty() {
            return table.check(id);
        }
        self.count(Contention::add_wait);
        let (started, woken) = (Instant::now(), table.seat(id).woken.clone());
        let outcome = loop {
            table.end_head_starts_past(Instant::now());
            let is_in_vain = |other: &u64| {
                let seat = &table.seats[other];
                seat.idle_since.is_some_and(|since| since.elapsed() >= *idle_timeout || seat.holder.cannot_commit())
            };
            let held = table.seats[&id].obstacles.iter().filter(|(_, obstacle)| *obstacle != Obstacle::Queue);
            let idlers: Vec<u64> = held.map(|(other, _)| *other).filter(is_in_vain).collect();
            idlers.into_iter().for_each(|other| table.oust(other, idled()));
            if table.seat(id).obstacles.is_empty() {
                break table.check(id);
            }
            if started.elapsed() >= *lock_timeout {
                let message = format!("Another transaction was in the way of this one for more than {lock_timeout:?}");
                break Err(Error::new(Code::LockTimeout, message));
            }
            if woken.wait_for(&mut table, POLL).timed_out()
                && let Err(error) = budget.check()
            {
                break Err(error);
            }
        };
        let waited = started.elapsed();
        self.count(|contention| contention.add_wait_time(waited));
        outcome
    }

    /// Lets the open writers end and keeps new ones from starting, each for `patience` at most, so that what the
    /// transaction is about to read stays as it is until it writes.
    pub fn take_head_start(&mut self, patience: Duration, budget: &mut Budget) -> Result<()> {
        let (claims, id) = (self.claims.clone(), self.holder.id);
        let mut table = claims.table.lock();
        self.take_seat(&mut table);
        let ahead = table.others(id).filter(|(_, seat)| seat.head_start.is_some() || seat.ticket.is_some()).count();
        let longest = (patience * (1 + ahead as u32)).min(claims.lock_timeout / 2);
        let (ticket, deadline) = (table.draw_ticket(), Instant::now() + longest);
        table.seat(id).head_start = Some((ticket, deadline + patience));
        let woken = table.seat(id).woken.clone();
        let is_ahead = |seat: &Seat| {
            let place = seat.head_start.map(|start| start.0).or(seat.ticket);
            seat.has_turn || seat.holds_data() || place.is_some_and(|place| place < ticket)
        };
        while Instant::now() < deadline {
            table.end_head_starts_past(Instant::now());
            let Some((other, _)) = table.others(id).filter(|(_, seat)| is_ahead(seat)).last() else { break };
            table.seat(id).obstacles = vec![(other, Obstacle::Queue)];
            table.break_cycles_through(id);
            woken.wait_for(&mut table, POLL);
            table.seat(id).obstacles.clear();
            budget.check()?;
        }
        table.seat(id).head_start = Some((ticket, Instant::now() + patience));
        Ok(())
    }
}

fn grant(seat: &mut Seat, want: Want, unchecked: Option<Claim>) {
    (seat.ticket, seat.queued, seat.jumps_queue) = (None, None, false);
    match want {
        Want::Turn => return seat.has_turn = true,
        Want::Everything => (seat.is_exclusive, seat.claim) = (true, None),
        Want::Data(claim) => {
            for more in unchecked.into_iter().chain([claim]) {
                match &mut seat.claim {
                    Some(held) => held.absorb(more),
                    None => seat.claim = Some(more),
                }
            }
        }
        Want::Commit(_) => {}
    }
    seat.head_start = None;
}

impl Drop for Claimant {
    fn drop(&mut self) {
        self.leave();
    }
}
