//! The seats of all open writers, and the edges by which they wait for each other.

use std::collections::BTreeMap;
use std::time::Instant;

use foldhash::HashSet;
use retegraph_storage::{Code, Error, Result};

use super::Claim;
use super::seat::{Obstacle, Seat, Want};
use crate::snapshot::Snapshot;

#[derive(Default)]
pub struct Table {
    /// By transaction.
    pub seats: BTreeMap<u64, Seat>,
    tickets: u64,
}

impl Table {
    pub fn draw_ticket(&mut self) -> u64 {
        self.tickets += 1;
        self.tickets
    }

    pub fn seat(&mut self, id: u64) -> &mut Seat {
        self.seats.get_mut(&id).expect("a seat stays until its transaction leaves")
    }

    pub fn check(&self, id: u64) -> Result<()> {
        self.seats.get(&id).and_then(|seat| seat.loss.clone()).map_or(Ok(()), Err)
    }

    pub fn others(&self, id: u64) -> impl Iterator<Item = (u64, &Seat)> {
        self.seats.iter().filter(move |(other, _)| **other != id).map(|(other, seat)| (*other, seat))
    }

    /// Of those that have only asked first, it gives the last. So a long queue is a chain, and one wakes at a time.
    pub fn obstacles(&mut self, id: u64, want: &mut Want, commit: Option<[&Snapshot; 2]>) -> Vec<(u64, Obstacle)> {
        self.end_head_starts_past(Instant::now());
        if let Some(claim) = want.claim_mut().filter(|_| self.others(id).any(|(_, seat)| seat.is_writing())) {
            claim.settle();
            self.seats.iter_mut().filter(|(other, _)| **other != id).for_each(|(_, seat)| seat.settle());
        }
        let asker = &self.seats[&id];
        let mut found: Vec<_> =
            self.others(id).filter_map(|(other, seat)| Some((other, seat.obstacle_to(asker, want)?))).collect();
        let place = |other: &u64| self.seats[other].head_start.map(|start| start.0).or(self.seats[other].ticket);
        let last = found.iter().filter(|(_, obstacle)| *obstacle == Obstacle::Queue).map(|it| it.0).max_by_key(place);
        found.retain(|(other, obstacle)| *obstacle != Obstacle::Queue || Some(*other) == last);

        let Some([old, new]) = commit else { return found };
        let (holders, claims): (Vec<u64>, Vec<&Claim>) =
            self.others(id).filter_map(|(other, seat)| Some((other, seat.claim.as_ref()?))).unzip();
        if !claims.is_empty() {
            let broken = holders.into_iter().zip(Claim::which_are_broken(&claims, old, new)).filter(|it| it.1);
            found.extend(broken.map(|(other, _)| (other, Obstacle::Reader)));
        }
        found
    }

    pub fn end_head_starts_past(&mut self, now: Instant) {
        let is_past = |seat: &Seat| seat.head_start.is_some_and(|(_, until)| until <= now);
        while let Some(id) = self.seats.iter().find(|(_, seat)| is_past(seat)).map(|(id, _)| *id) {
            self.seat(id).head_start = None;
            self.reconsider(id);
        }
    }

    /// For after a seat has left the queue. Those behind it go on, unless it now holds what they want.
    pub fn reconsider(&mut self, id: u64) {
        let is_behind = |seat: &Seat| seat.obstacles.contains(&(id, Obstacle::Queue));
        let behind: Vec<u64> = self.others(id).filter(|(_, seat)| is_behind(seat)).map(|(other, _)| other).collect();
        for other in behind {
            [id, other].into_iter().for_each(|id| self.seat(id).settle());
            let (seat, waiter) = (&self.seats[&id], &self.seats[&other]);
            let obstacle = waiter.queued.as_ref().and_then(|queued| seat.obstacle_to(waiter, &queued.want));
            let waiter = self.seat(other);
            waiter.obstacles.extend(obstacle.filter(|it| *it != Obstacle::Queue).map(|it| (id, it)));
            if obstacle != Some(Obstacle::Queue) {
                lift(waiter, |edge| edge == (id, Obstacle::Queue));
            }
        }
    }

    /// The caller frees the seat, after the lock.
    pub fn remove(&mut self, id: u64) -> Option<Seat> {
        let seat = self.seats.remove(&id)?;
        self.seats.values_mut().for_each(|waiter| lift(waiter, |(other, _)| other == id));
        Some(seat)
    }

    /// Takes all that a transaction holds. It learns of that at its next step.
    pub fn oust(&mut self, id: u64, loss: Error) {
        if let Some(old) = self.remove(id) {
            old.woken.notify_one();
            self.seats.insert(
                id,
                Seat { loss: old.loss.or(Some(loss)), woken: old.woken, ..Seat::new(old.holder, old.role) },
            );
        }
    }

    /// For a seat that has just begun to wait. Returns how many transactions it has ousted.
    pub fn break_cycles_through(&mut self, id: u64) -> u64 {
        let mut ousted = 0;
        while let Some(cycle) = self.cycle_through(id) {
            // One with a head start would only wait again.
            let polite = cycle.iter().filter(|(_, obstacle)| *obstacle == Obstacle::Queue);
            if let Some((polite, _)) = polite.min_by_key(|(member, _)| self.seats[member].head_start.is_some()) {
                let seat = self.seat(*polite);
                seat.jumps_queue = true;
                lift(seat, |(_, obstacle)| obstacle == Obstacle::Queue);
                continue;
            }
            // The youngest gives way, so that the oldest gets through.
            let members = cycle.iter().map(|(member, _)| *member);
            let victim = members.min_by_key(|member| (self.seats[member].role, std::cmp::Reverse(*member)));
            let message =
                "The transaction was rolled back, because it and another were waiting for each other. Retry it";
            self.oust(victim.unwrap_or(id), Error::new(Code::Deadlock, message));
            ousted += 1;
        }
        ousted
    }

    /// Each member with the way in which it waits for the next.
    fn cycle_through(&self, start: u64) -> Option<Vec<(u64, Obstacle)>> {
        let mut seen = HashSet::from_iter([start]);
        // Each with how many of its edges have been followed.
        let mut path = vec![(start, 0)];
        while let Some((id, followed)) = path.last_mut() {
            let Some((next, _)) = self.seats[id].obstacles.get(*followed) else {
                path.pop();
                continue;
            };
            *followed += 1;
            if *next == start {
                return Some(
                    path.iter().map(|(id, followed)| (*id, self.seats[id].obstacles[followed - 1].1)).collect(),
                );
            }
            if seen.insert(*next) {
                path.push((*next, 0));
            }
        }
        None
    }
}

fn lift(waiter: &mut Seat, is_lifted: impl Fn((u64, Obstacle)) -> bool) {
    if !waiter.obstacles.is_empty() {
        waiter.obstacles.retain(|edge| !is_lifted(*edge));
        if waiter.obstacles.is_empty() {
            waiter.woken.notify_one();
        }
    }
}
