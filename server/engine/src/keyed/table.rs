//! The rows of a view's keys as readers find them, and the choice of which keys to keep.
//!
//! **Which graphs the rows are right for.** Each move of the operators starts an *epoch*, and an entry says since which epoch
//! its rows have been the same. The table knows the graphs of the last few epochs. So a reader of one of those has a hit
//! unless its own key has changed since.
//!
//! **Which keys stay.** A key's worth is the query time that its reads have saved for each of its bytes. Its rank is that
//! worth, on top of the rank of the last key that had been dropped when it was last read. So a key that is no longer read
//! sinks, however useful it once was.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use retegraph_ivm::{Blueprint, ViewStatistics};
use retegraph_query::rows::{ViewRows, allocated_bytes, heap_bytes};
use retegraph_storage::{Graph, Moment, Value};

use super::Key;
use super::visits::Visits;

/// Each keeps the pages of an old graph alive.
const MAX_KNOWN: usize = 4;
/// One part in so many of the memory is for the queue, and one in so many for counting visits.
const QUEUE_SHARE: u64 = 10;
const VISITS_SHARE: u64 = 64;
const MAX_VISITS_BYTES: u64 = 256 << 10;
/// Once keys have had to leave, a new one must have been asked for so often.
const VISITS_WHEN_FULL: i8 = 3;
const MOST_VISITS: i8 = 16;
/// Keys are added in batches of about so much query time, so that readers soon get a turn.
const BATCH_TIME: Duration = Duration::from_micros(500);
const MAX_BATCH_KEYS: usize = 256;
const MAX_COUNTED_READS: u32 = 1000;

/// When a key is first kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    OnFirstMiss,
    /// When it has come back, and its misses have cost about what its fill will. A key then wastes at most as much again.
    OnReturn,
}

/// Each with the time that the key's query takes.
pub enum Found {
    Rows(ViewRows),
    /// The key is kept, but its rows are not known to be right for the graph.
    Elsewhere(Duration),
    Queued(Duration),
    Nothing,
}

#[derive(Clone, Copy, Default)]
pub struct Figures {
    pub keys: usize,
    pub bytes: u64,
    pub hits: u64,
    pub misses: u64,
    /// What the queries of the hits would have taken.
    pub saved: Duration,
    /// The time spent on adding and removing keys, and on following changes.
    pub upkeep: Duration,
}

pub struct Entry {
    pub number: usize,
    pub rows: ViewRows,
    pub since: u64,
    pub cost: Duration,
    /// With an estimate of its share of the operators' state.
    pub bytes: usize,
    reads: u32,
    rank: f64,
}

struct Known {
    graph: Graph,
    epoch: u64,
    /// Whether the query fails there whatever the key.
    is_failing: bool,
}

pub struct Table {
    admission: Admission,
    pub max_bytes: u64,
    pub entries: HashMap<Key, Entry>,
    /// Oldest first.
    known: Vec<Known>,
    pub epoch: u64,
    /// Each with the time of its query. A key stays here until it is an entry, or has been refused.
    queued: HashMap<Key, Duration>,
    /// It may have keys that are no longer queued.
    queue_order: VecDeque<Key>,
    queue_bytes: usize,
    /// No key is added before then.
    pub paused_until: Option<Instant>,
    pins: HashMap<Key, usize>,
    visits: Visits,
    /// How many times as long as its query a key has lately taken to add.
    queries_per_fill: f64,
    /// The rank of the last key that was dropped, while keys are being dropped.
    floor: Option<f64>,
    key_bytes: usize,
    pub operator_bytes: usize,
    /// What the kept keys took at the end of the last turn. Within a turn, new keys come before others leave.
    pub settled_bytes: usize,
    pub network: Option<(Arc<Blueprint>, ViewStatistics)>,
    pub figures: Figures,
    is_on_roster: bool,
}

fn bytes_of(key: &[Value]) -> usize {
    allocated_bytes(2 * size_of::<usize>() + size_of_val(key)) + key.iter().map(heap_bytes).sum::<usize>()
}

fn bytes_in_queue(key: &[Value]) -> usize {
    bytes_of(key) + 2 * size_of::<(Key, Key, Duration)>()
}

impl Entry {
    fn note_read(&mut self, floor: Option<f64>) {
        self.reads = MAX_COUNTED_READS.min(self.reads + 1);
        self.rank = floor.unwrap_or(0.0) + f64::from(self.reads) * self.cost.as_secs_f64() / self.bytes as f64;
    }
}

impl Table {
    pub fn new(admission: Admission, max_bytes: u64) -> Self {
        Self {
            admission,
            max_bytes,
            entries: HashMap::default(),
            known: Vec::new(),
            epoch: 0,
            queued: HashMap::default(),
            queue_order: VecDeque::new(),
            queue_bytes: 0,
            paused_until: None,
            pins: HashMap::default(),
            visits: Visits::default(),
            queries_per_fill: 0.0,
            floor: None,
            key_bytes: 0,
            operator_bytes: 0,
            settled_bytes: 0,
            network: None,
            figures: Figures::default(),
            is_on_roster: false,
        }
    }

    pub fn find(&mut self, key: &[Value], is_graph: impl Fn(&Graph) -> bool) -> Found {
        let Some(entry) = self.entries.get_mut(key) else {
            let cost = self.queued.get(key).filter(|_| self.has_due_keys());
            return cost.map_or(Found::Nothing, |cost| Found::Queued(*cost));
        };
        let is_right = |known: &&Known| known.epoch >= entry.since && is_graph(&known.graph);
        let Some(known) = self.known.iter().rev().find(is_right) else { return Found::Elsewhere(entry.cost) };
        if known.is_failing || entry.rows.check().is_err() {
            return Found::Nothing;
        }
        entry.note_read(self.floor);
        self.figures.hits += 1;
        self.figures.saved += entry.cost;
        Found::Rows(entry.rows.clone())
    }

    pub fn time_reached(&self) -> Moment {
        self.known.last().map_or(Moment::UNSET, |known| known.graph.time())
    }

    pub fn take_back_hit(&mut self, key: &[Value]) {
        self.figures.hits -= 1;
        self.figures.saved =
            self.figures.saved.saturating_sub(self.entries.get(key).map_or(Duration::ZERO, |it| it.cost));
    }

    /// Returns whether the key has been put in an empty queue.
    pub fn note_miss(&mut self, key: &[Value], took: Duration) -> bool {
        self.figures.misses += 1;
        // An element's id may come to stand for another.
        if self.entries.contains_key(key) || self.queued.contains_key(key) || key.iter().any(Value::has_element) {
            return false;
        }
        let when_full = if self.floor.is_some() { VISITS_WHEN_FULL } else { 1 };
        let needed_visits = match self.admission {
            _ if self.pins.contains_key(key) => 1,
            Admission::OnFirstMiss => when_full,
            Admission::OnReturn => (self.queries_per_fill as i8).clamp(2, MOST_VISITS).max(when_full),
        };
        if needed_visits > 1 {
            self.count_visits();
        }
        let has_room = (self.queue_bytes + bytes_in_queue(key)) as u64 <= self.max_bytes / QUEUE_SHARE;
        self.visits.add(key) >= needed_visits && has_room && self.enqueue(key.into(), took)
    }

    pub fn note_fill(&mut self, took: Duration, query_time: Duration) {
        let ratio = took.div_duration_f64(query_time).min(2.0 * f64::from(MOST_VISITS));
        self.queries_per_fill += (ratio - self.queries_per_fill) / 4.0;
    }

    fn count_visits(&mut self) {
        if self.visits.bytes() == 0 {
            self.visits = Visits::with_bytes((self.max_bytes / VISITS_SHARE).min(MAX_VISITS_BYTES) as usize);
        }
    }

    /// Returns whether the queue was empty.
    pub fn enqueue(&mut self, key: Key, cost: Duration) -> bool {
        let was_empty = self.queued.is_empty();
        if self.queued.insert(key.clone(), cost).is_none() {
            self.queue_bytes += bytes_in_queue(&key);
            self.queue_order.push_back(key);
        }
        was_empty
    }

    fn dequeue(&mut self, key: &[Value]) {
        if self.queued.remove(key).is_some() {
            self.queue_bytes -= bytes_in_queue(key);
        }
        if self.queued.is_empty() {
            self.empty_queue();
        }
    }

    pub fn empty_queue(&mut self) {
        (self.queued, self.queue_order, self.queue_bytes) = Default::default();
    }

    pub fn has_due_keys(&self) -> bool {
        !self.queued.is_empty() && self.paused_until.is_none_or(|until| until <= Instant::now())
    }

    /// The key with the time of its query, if it is queued.
    pub fn queued(&self, key: &[Value]) -> Option<(Key, Duration)> {
        self.queued.get_key_value(key).map(|(key, cost)| (key.clone(), *cost))
    }

    /// The keys that have waited longest. They stay queued.
    pub fn next_batch(&mut self) -> Vec<(Key, Duration)> {
        while self.queue_order.front().is_some_and(|key| !self.queued.contains_key(key)) {
            self.queue_order.pop_front();
        }
        let mean_bytes = self.kept_bytes().checked_div(self.entries.len());
        let most = mean_bytes.map_or(1, |bytes| (self.room() / 16 / bytes.max(1)).clamp(1, MAX_BATCH_KEYS));
        let (mut batch, mut time) = (Vec::<(Key, Duration)>::new(), Duration::ZERO);
        for (key, cost) in self.queue_order.iter().take(most).filter_map(|key| self.queued(key)) {
            if time < BATCH_TIME && batch.iter().all(|other| other.0 != key) {
                time += cost;
                batch.push((key, cost));
            }
        }
        batch
    }

    /// For a queued key that cannot be kept. It must be asked for many times before it is tried again.
    pub fn refuse(&mut self, key: &[Value]) {
        self.dequeue(key);
        self.count_visits();
        self.visits.bar(key);
    }

    pub fn insert(&mut self, key: Key, number: usize, rows: ViewRows, cost: Duration, operator_bytes: usize) {
        self.dequeue(&key);
        self.visits.forget(&key);
        self.key_bytes += bytes_of(&key);
        let bytes = operator_bytes + bytes_of(&key) + size_of::<(Key, Entry)>();
        let mut entry = Entry { number, rows, since: self.epoch, cost, bytes, reads: 0, rank: 0.0 };
        entry.note_read(self.floor);
        self.entries.insert(key, entry);
    }

    pub fn remove(&mut self, key: &[Value]) -> Option<Entry> {
        let entry = self.entries.remove(key)?;
        self.key_bytes -= bytes_of(key);
        if self.entries.len() < self.entries.capacity() / 4 {
            self.entries.shrink_to_fit();
        }
        Some(entry)
    }

    /// The bytes that the kept keys may take.
    pub fn room(&self) -> usize {
        usize::try_from(self.max_bytes - self.max_bytes / QUEUE_SHARE)
            .unwrap_or(usize::MAX)
            .saturating_sub(self.visits.bytes())
    }

    /// The operators list each key once more.
    pub fn kept_bytes(&self) -> usize {
        self.operator_bytes + self.key_bytes + self.entries.capacity() * (size_of::<(Key, Entry)>() + size_of::<Key>())
    }

    /// Takes out the least useful keys, with about so many bytes in all, and returns their numbers.
    pub fn take_least_useful(&mut self, bytes: usize) -> Vec<usize> {
        self.count_visits();
        let unpinned = self.entries.iter().filter(|(key, _)| !self.pins.contains_key(*key));
        let mut ranked: Vec<(f64, Key)> = unpinned.map(|(key, entry)| (entry.rank, key.clone())).collect();
        ranked.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let (mut numbers, mut freed) = (Vec::new(), 0);
        for (rank, key) in ranked {
            let Some(entry) = (freed < bytes).then(|| self.remove(&key)).flatten() else { break };
            self.floor = Some(rank);
            freed += entry.bytes;
            numbers.push(entry.number);
        }
        numbers
    }

    /// Starts the epoch of a graph. Returns the graph that this displaces, to be freed after the lock.
    pub fn arrive_at(&mut self, graph: Graph, is_failing: bool) -> Option<Graph> {
        self.epoch += 1;
        self.known.push(Known { graph, epoch: self.epoch, is_failing });
        (self.known.len() > MAX_KNOWN).then(|| self.known.remove(0).graph)
    }

    /// Returns them, to be freed after the lock.
    pub fn forget_earlier_graphs(&mut self) -> Vec<Graph> {
        self.known.drain(..self.known.len().saturating_sub(1)).map(|known| known.graph).collect()
    }

    /// For when the operators are gone. Returns what is to be freed after the lock.
    pub fn clear(&mut self) -> impl Sized + use<> {
        (self.floor, self.key_bytes, self.operator_bytes, self.network) = (None, 0, 0, None);
        (std::mem::take(&mut self.entries), std::mem::take(&mut self.known))
    }

    pub fn pin(&mut self, key: Key) {
        if !self.entries.contains_key(&key) && !self.queued.contains_key(&key) {
            self.enqueue(key.clone(), Duration::ZERO);
        }
        *self.pins.entry(key).or_default() += 1;
    }

    pub fn unpin(&mut self, key: &[Value]) {
        let Some(count) = self.pins.get_mut(key) else { return };
        *count -= 1;
        if *count == 0 {
            self.pins.remove(key);
        }
    }

    /// Returns whether it was not on it.
    pub fn join_roster(&mut self) -> bool {
        !std::mem::replace(&mut self.is_on_roster, true)
    }

    pub fn leave_roster_if_idle(&mut self) -> bool {
        self.is_on_roster = self.network.is_some() || !self.queued.is_empty();
        !self.is_on_roster
    }

    pub fn figures(&self) -> Figures {
        let bytes = (self.settled_bytes + self.queue_bytes + self.visits.bytes()) as u64;
        Figures { keys: self.entries.len(), bytes, ..self.figures }
    }

    pub fn row_count(&self) -> i64 {
        self.entries.values().fold(0, |count, entry| count.saturating_add(entry.rows.count()))
    }
}
