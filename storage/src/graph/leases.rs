//! Hands out ids and names to writers that work side by side.
//!
//! **Invariants.**
//! - An id is leased to one writer at a time, and only if the newest commit has no element with it. A lease ends when its
//!   writer is dropped, so a commit must be noted before that.
//! - All open writers get the same token for the same new name.
//! - While a writer is *pinned*, no id of an element that it may have seen is used again. That is for a statement whose rows
//!   hold elements across its own commits.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Graph;
use super::ids::{MAX_ID, Vacancies};
use crate::{Entity, Names, Result, Text, Token};

/// Leases double up to this, so that a large write seldom asks and a small one leaves no gap.
const MAX_LEASE_IDS: u32 = 4096;

pub struct Leases(Mutex<Ledger>);

struct Ledger {
    /// By entity, as of the newest commit.
    vacancies: [Vacancies; 2],
    names: Arc<Names>,
    /// By entity: the end of each lease, by its start.
    leased: [BTreeMap<u32, u32>; 2],
    /// Each with the number of its leases.
    new_names: HashMap<Text, (Token, usize)>,
    pins: usize,
}

impl Leases {
    pub fn new(newest: &Graph) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Ledger {
            vacancies: newest.vacancies(),
            names: newest.names.clone(),
            leased: Default::default(),
            new_names: HashMap::default(),
            pins: 0,
        })))
    }

    pub fn note_commit(&self, newest: &Graph) {
        let mut ledger = self.0.lock();
        (ledger.vacancies, ledger.names) = (newest.vacancies(), newest.names.clone());
    }
}

/// What one writer has leased.
pub(super) struct Lessee {
    leases: Arc<Leases>,
    /// By entity.
    stocks: [Stock; 2],
    names: Vec<Text>,
    pub is_pinned: bool,
}

#[derive(Default)]
struct Stock {
    unused: Range<u32>,
    /// When those were leased, no element had ever had this id or a greater one.
    first_never_used: u32,
    last_size: u32,
    starts: Vec<u32>,
}

impl Lessee {
    pub fn new(leases: Arc<Leases>) -> Self {
        Self { leases, stocks: Default::default(), names: Vec::new(), is_pinned: false }
    }

    pub fn pin(&mut self) {
        if !std::mem::replace(&mut self.is_pinned, true) {
            self.leases.0.lock().pins += 1;
        }
    }

    /// An id among `own`, greater than those before, and whether an element may have had it.
    #[inline]
    pub fn next_id(&mut self, entity: Entity, own: &Vacancies, graph: &Graph) -> Option<(u32, bool)> {
        if self.stocks[entity as usize].unused.is_empty() {
            self.lease(entity, own, graph);
        }
        let stock = &mut self.stocks[entity as usize];
        stock.unused.next().map(|id| (id, id < stock.first_never_used))
    }

    fn lease(&mut self, entity: Entity, own: &Vacancies, graph: &Graph) {
        let ledger = &mut *self.leases.0.lock();
        let (committed, leased) = (&ledger.vacancies[entity as usize], &mut ledger.leased[entity as usize]);
        let stock = &mut self.stocks[entity as usize];
        stock.first_never_used = graph.issued.first_unused(entity);
        let reuses_below = match ledger.pins {
            0 => u32::MAX,
            1 if self.is_pinned => own.next_fresh,
            _ => 0,
        };
        let mut start = stock.unused.end;
        loop {
            let mut next = committed.next(own.next(start));
            if next >= reuses_below {
                next = next.max(stock.first_never_used);
            }
            next = leased.range(..=next).next_back().map_or(next, |(_, end)| next.max(*end));
            if std::mem::replace(&mut start, next) == next {
                break;
            }
        }
        stock.last_size = (2 * stock.last_size).clamp(1, MAX_LEASE_IDS);
        let mut limit = leased.range(start..).next().map_or(MAX_ID + 1, |(next, _)| *next);
        limit = limit.min(start.saturating_add(stock.last_size));
        if start < reuses_below {
            limit = limit.min(reuses_below);
        }
        let end = (start..limit).find(|id| !own.has(*id) || !committed.has(*id)).unwrap_or(limit);
        if start >= end {
            return;
        }
        stock.unused = start..end;
        // One lease over many scattered ids lets other writers skip them all at once.
        match leased.range_mut(..start).next_back().filter(|(before, _)| stock.starts.last() == Some(before)) {
            Some((_, own_end)) => *own_end = end,
            None => {
                leased.insert(start, end);
                stock.starts.push(start);
            }
        }
    }

    /// Adds a name that `names` lacks.
    pub fn intern(&mut self, text: &str, names: &mut Names) -> Result<Token> {
        let mut ledger = self.leases.0.lock();
        if let Some(token) = ledger.names.find(text) {
            return names.adopt(token, text).map(|()| token);
        }
        let token = match ledger.new_names.get(text) {
            Some((token, _)) => names.adopt(*token, text).map(|()| *token)?,
            None => names.intern(text)?,
        };
        let text = names.text(token);
        ledger.new_names.entry(text.clone()).or_insert((token, 0)).1 += 1;
        self.names.push(text);
        Ok(token)
    }
}

impl Drop for Lessee {
    fn drop(&mut self) {
        if !self.is_pinned && self.names.is_empty() && self.stocks.iter().all(|stock| stock.starts.is_empty()) {
            return;
        }
        let ledger = &mut *self.leases.0.lock();
        ledger.pins -= usize::from(self.is_pinned);
        for (stock, leased) in self.stocks.iter().zip(&mut ledger.leased) {
            stock.starts.iter().for_each(|start| _ = leased.remove(start));
        }
        for name in &self.names {
            if let Some((_, leases)) = ledger.new_names.get_mut(name) {
                *leases -= 1;
                if *leases == 0 {
                    ledger.new_names.remove(name);
                }
            }
        }
        if ledger.new_names.is_empty() {
            ledger.new_names.shrink_to(64);
        }
    }
}
