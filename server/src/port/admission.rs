//! Bounds the connections, and with them the threads and file descriptors.
//!
//! A connection is in the *lobby* until it logs in, and then has a *seat*. The two are counted apart, so those who
//! never log in take nothing from those who have. A full lobby does not turn a newcomer away, as that would let idle
//! sockets shut the door: it closes the oldest connection of the address that has the most.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::{Condvar, Mutex};
use retegraph_protocol::Failure;
use tokio::sync::Notify;

pub struct Admission {
    max_seats: usize,
    max_in_lobby: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    seats: usize,
    arrivals: u64,
    lobby: BTreeMap<u64, Arc<Visitor>>,
}

/// One connection.
pub struct Visitor {
    number: u64,
    /// The client's address. One IPv6 host commands a whole /64, so the rest of such an address is zero.
    pub source: IpAddr,
    is_out: Mutex<bool>,
    /// These wake its thread and its task when it is out.
    thread: Condvar,
    task: Notify,
}

/// Dropping it puts a connection that is still open back in the lobby.
pub struct Seat(Arc<Admission>, Arc<Visitor>);

impl Admission {
    pub fn new(max_seats: usize, max_in_lobby: usize) -> Arc<Self> {
        Arc::new(Self { max_seats, max_in_lobby, state: Mutex::default() })
    }

    pub fn enter(&self, address: IpAddr) -> Arc<Visitor> {
        let source = match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        let mut state = self.state.lock();
        state.arrivals += 1;
        let (number, is_out) = (state.arrivals, Mutex::new(false));
        let visitor = Arc::new(Visitor { number, source, is_out, thread: Condvar::new(), task: Notify::new() });
        self.add_to_lobby(&mut state, visitor.clone());
        visitor
    }

    /// How many connections have a seat, and how many are in the lobby.
    pub fn counts(&self) -> (usize, usize) {
        let state = self.state.lock();
        (state.seats, state.lobby.len())
    }

    pub fn leave(&self, visitor: &Visitor) {
        visitor.put_out();
        self.state.lock().lobby.remove(&visitor.number);
    }

    pub fn seat(self: &Arc<Self>, visitor: &Arc<Visitor>) -> Result<Seat, Failure> {
        let mut state = self.state.lock();
        if state.seats >= self.max_seats {
            return Err(no_room(format!("The server has reached its limit of {} connections", self.max_seats)));
        }
        state.lobby.remove(&visitor.number).ok_or_else(crowded_out)?;
        state.seats += 1;
        Ok(Seat(self.clone(), visitor.clone()))
    }

    fn add_to_lobby(&self, state: &mut State, visitor: Arc<Visitor>) {
        if state.lobby.len() >= self.max_in_lobby {
            let mut counts = HashMap::<IpAddr, usize>::default();
            state.lobby.values().for_each(|other| *counts.entry(other.source).or_default() += 1);
            let unwanted = state.lobby.values().min_by_key(|other| Reverse(counts[&other.source]));
            if let Some(other) = unwanted.map(|other| other.number).and_then(|number| state.lobby.remove(&number)) {
                other.put_out();
            }
        }
        state.lobby.insert(visitor.number, visitor);
    }
}

impl Visitor {
    /// Blocks the connection's thread, but not for longer than the connection lasts.
    pub fn wait_until(&self, time: Instant) -> Result<(), Failure> {
        let mut is_out = self.is_out.lock();
        self.thread.wait_while_until(&mut is_out, |is_out| !*is_out && Instant::now() < time, time);
        if *is_out { Err(crowded_out()) } else { Ok(()) }
    }

    /// Ready when the connection is to be closed.
    pub async fn is_unwanted(&self) {
        self.task.notified().await;
    }

    fn put_out(&self) {
        *self.is_out.lock() = true;
        self.thread.notify_one();
        self.task.notify_one();
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let Seat(admission, visitor) = self;
        let mut state = admission.state.lock();
        state.seats -= 1;
        if !*visitor.is_out.lock() {
            admission.add_to_lobby(&mut state, visitor.clone());
        }
    }
}

fn no_room(message: String) -> Failure {
    Failure::new("Neo.TransientError.Request.NoThreadsAvailable", message).with_gql_statuses(&[(
        "51N38",
        "system configuration or operation exception - failed to acquire execution thread",
    )])
}

fn crowded_out() -> Failure {
    no_room("Too many connections are waiting to log in".into())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_full_lobby_closes_the_oldest_of_the_busiest_address() {
        let admission = Admission::new(1, 3);
        let enter = |last| admission.enter(IpAddr::from([127, 0, 0, last]));
        let seated = enter(2);
        let seat = admission.seat(&seated).unwrap();
        let visitors = [1, 2, 2, 2, 3].map(enter);
        assert_eq!(visitors.each_ref().map(|visitor| *visitor.is_out.lock()), [false, true, true, false, false]);
        assert!(visitors[1].wait_until(Instant::now() + Duration::from_secs(3600)).is_err());
        assert!(admission.seat(&visitors[0]).is_err_and(|failure| failure.message.contains("limit of 1")));
        admission.leave(&seated);
        drop(seat);
        assert!(admission.seat(&visitors[1]).is_err());
        assert!(admission.seat(&visitors[0]).is_ok());
    }
}
