//! One writer as the others see it, and who is in whose way.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Condvar;
use retegraph_storage::Error;

use super::Claim;
use crate::commit::Holder;

/// In the order in which they give way in a deadlock.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// An explicit transaction that may be told to retry.
    Retried,
    /// An auto-commit statement, which the server repeats itself.
    Repeated,
    /// An explicit transaction that must not fail for a conflict. These take turns.
    Wins,
}

pub enum Want {
    /// To be the one open writer that wins.
    Turn,
    /// To be the only open writer.
    Everything,
    /// To hold the claim until it ends.
    Data(Claim),
    /// To commit now. What it has read is then of no more concern.
    Commit(Claim),
}

pub struct Queued {
    pub want: Want,
    /// It has tried so often that no new writer may start before it.
    pub bars_newcomers: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    /// The other has asked first. That is only fair, and is given up in a deadlock.
    Queue,
    Held,
    /// The other relies on something that the commit would change. That lasts until it ends.
    Reader,
}

pub struct Seat {
    pub holder: Holder,
    pub role: Role,
    pub has_turn: bool,
    pub is_exclusive: bool,
    pub claim: Option<Claim>,
    /// Its place in the queue, from its first conflict until it gets what it wants.
    pub ticket: Option<u64>,
    pub queued: Option<Queued>,
    pub jumps_queue: bool,
    /// For a transaction that has lost before, and has not written yet: its ticket, and until when no other may start.
    pub head_start: Option<(u64, Instant)>,
    pub obstacles: Vec<(u64, Obstacle)>,
    pub idle_since: Option<Instant>,
    /// Why it holds nothing any more, and cannot commit.
    pub loss: Option<Error>,
    pub woken: Arc<Condvar>,
}

impl Want {
    pub fn claim_mut(&mut self) -> Option<&mut Claim> {
        if let Self::Data(claim) | Self::Commit(claim) = self { Some(claim) } else { None }
    }

    fn claim(&self) -> Option<&Claim> {
        if let Self::Data(claim) | Self::Commit(claim) = self { Some(claim) } else { None }
    }

    fn meets(&self, other: &Claim) -> bool {
        match self {
            Self::Turn => false,
            Self::Everything => true,
            Self::Data(claim) => claim.meets(other),
            Self::Commit(claim) => claim.writes_a_read_of(other),
        }
    }
}

impl Seat {
    pub fn new(holder: Holder, role: Role) -> Self {
        Self {
            holder,
            role,
            has_turn: false,
            is_exclusive: false,
            claim: None,
            ticket: None,
            queued: None,
            jumps_queue: false,
            head_start: None,
            obstacles: Vec::new(),
            idle_since: None,
            loss: None,
            woken: Arc::default(),
        }
    }

    pub fn holds_data(&self) -> bool {
        self.is_exclusive || self.claim.is_some()
    }

    /// Whether it has a claim, or is waiting for one.
    pub fn is_writing(&self) -> bool {
        self.holds_data() || self.queued.as_ref().is_some_and(|queued| !matches!(queued.want, Want::Turn))
    }

    pub fn settle(&mut self) {
        let queued = self.queued.as_mut().and_then(|queued| queued.want.claim_mut());
        self.claim.iter_mut().chain(queued).for_each(Claim::settle);
    }

    /// How it is in the way of what `asker` wants. All claims must be settled, unless that is a turn.
    pub fn obstacle_to(&self, asker: &Self, want: &Want) -> Option<Obstacle> {
        let is_held = match want {
            Want::Turn => self.has_turn,
            _ => self.is_exclusive || self.claim.as_ref().is_some_and(|claim| want.meets(claim)),
        };
        if is_held {
            return Some(Obstacle::Held);
        }
        self.is_ahead_of(asker, want).then_some(Obstacle::Queue)
    }

    fn is_ahead_of(&self, asker: &Self, want: &Want) -> bool {
        if asker.jumps_queue || asker.head_start.is_some() {
            return false;
        }
        let is_older = |ticket: u64| asker.ticket.is_none_or(|own| ticket < own);
        let is_newcomer = !asker.holds_data();
        // A head start waits for the turn to be free, so who has the turn must get through.
        if is_newcomer && !asker.has_turn && self.head_start.is_some_and(|(ticket, _)| is_older(ticket)) {
            return true;
        }
        let Some(queued) = self.queued.as_ref().filter(|_| self.ticket.is_some_and(is_older)) else { return false };
        match (want, &queued.want) {
            (Want::Turn, other) => matches!(other, Want::Turn),
            (_, Want::Turn) => false,
            (Want::Everything, _) | (_, Want::Everything) => is_newcomer,
            (_, other) => (queued.bars_newcomers && is_newcomer) || other.claim().is_some_and(|it| want.meets(it)),
        }
    }
}
