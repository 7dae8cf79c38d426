//! The logged-in clients and what each is doing, for SHOW TRANSACTIONS and TERMINATE TRANSACTIONS.
//!
//! A client is registered once, at login. A transaction only touches its own client's record, so it shares no
//! lock with others and allocates nothing. Terminating and committing race for one atomic, which makes a
//! transaction that was reported as terminated unable to commit.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use retegraph_query::exec::Execution;
use retegraph_storage::{Code, Error, Map, Result, Text};

use crate::access::{Directory, Level, Login, Pass};

const MAX_SHOWN_QUERY_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct Clients(Mutex<BTreeMap<Text, Arc<Client>>>);

pub struct Identity {
    pub connection_id: Text,
    pub address: Text,
    pub user: Text,
    pub login: Login,
    pub server: Arc<ServerFacts>,
}

/// What a client may learn of the server it has reached. It holds no secret and no path.
pub struct ServerFacts {
    pub address: SocketAddr,
    /// Those from the environment. Empty if any login is accepted.
    pub accounts: Vec<Account>,
    pub requires_tls: bool,
    pub lock_timeout: Duration,
}

pub struct Account {
    pub user: Text,
    pub level: Level,
}

/// Stands for the caller in the query of a trigger, which may do what the architect who made it may.
pub struct Trigger;

/// The client that a statement runs for. `None` for an embedding program or a trigger.
pub fn client_of(state: &Execution) -> Option<&Client> {
    state.caller.as_ref()?.downcast_ref()
}

/// For a step of a running statement. `what` completes "may not".
pub fn permit(state: &Execution, level: Level, what: impl FnOnce() -> String) -> Result<()> {
    match client_of(state) {
        Some(client) => client.pass.permit(level, what),
        None if state.caller.is_some() && level > Level::Architect => {
            Err(Error::new(Code::Forbidden, format!("A trigger may not {}", what())))
        }
        None => Ok(()),
    }
}

pub struct Client {
    pub identity: Identity,
    pub pass: Pass,
    /// It is waiting for the writer lock.
    pub is_blocked: AtomicBool,
    /// That of its transaction.
    pub contention: Contention,
    /// From so much time in views on, the times of its writes name each view.
    pub itemized_from: Duration,
    fate: AtomicU8,
    activity: Mutex<Activity>,
}

/// What other writers have cost.
#[derive(Default)]
pub struct Contention {
    waits: AtomicU64,
    wait_micros: AtomicU64,
    conflicts: AtomicU64,
    retries: AtomicU64,
}

#[derive(Clone, Copy)]
pub struct ContentionFigures {
    pub waits: u64,
    pub wait_time: Duration,
    /// How often a statement or a commit has met another writer, whether it was repeated or has failed.
    pub conflicts: u64,
    /// How often the server has repeated one.
    pub retries: u64,
}

impl Contention {
    pub fn add_wait(&self) {
        self.waits.fetch_add(1, Relaxed);
    }

    pub fn add_wait_time(&self, time: Duration) {
        self.wait_micros.fetch_add(time.as_micros() as u64, Relaxed);
    }

    pub fn add_conflict(&self) {
        self.conflicts.fetch_add(1, Relaxed);
    }

    pub fn add_retry(&self) {
        self.retries.fetch_add(1, Relaxed);
    }

    fn counters(&self) -> [&AtomicU64; 4] {
        [&self.waits, &self.wait_micros, &self.conflicts, &self.retries]
    }

    fn reset(&self) {
        self.counters().iter().for_each(|counter| counter.store(0, Relaxed));
    }

    pub fn figures(&self) -> ContentionFigures {
        let [waits, wait_micros, conflicts, retries] = self.counters().map(|counter| counter.load(Relaxed));
        ContentionFigures { waits, wait_time: Duration::from_micros(wait_micros), conflicts, retries }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Open,
    Terminated,
    /// Its writes are being committed, or have been.
    Closing,
}

#[derive(Clone, Default)]
pub struct Activity {
    pub transaction: Option<OpenTransaction>,
    /// Empty between statements.
    pub query: String,
    pub query_number: u64,
}

#[derive(Clone)]
pub struct OpenTransaction {
    pub id: u64,
    pub database: String,
    pub started: (Instant, SystemTime),
    pub metadata: Option<Map>,
}

impl Clients {
    pub fn add(&self, identity: Identity, directory: Arc<Directory>, itemized_from: Duration) -> Arc<Client> {
        let fate = AtomicU8::new(Fate::Open as u8);
        let client = Arc::new(Client {
            pass: Pass::new(identity.user.clone(), identity.login, directory),
            identity,
            itemized_from,
            fate,
            is_blocked: AtomicBool::new(false),
            contention: Contention::default(),
            activity: Mutex::default(),
        });
        self.0.lock().insert(client.identity.connection_id.clone(), client.clone());
        client
    }

    pub fn remove(&self, client: &Client) {
        self.0.lock().remove(&client.identity.connection_id);
    }

    pub fn all(&self) -> Vec<Arc<Client>> {
        self.0.lock().values().cloned().collect()
    }
}

impl Client {
    pub fn begin(&self, transaction: OpenTransaction) {
        let mut activity = self.activity.lock();
        activity.transaction = Some(transaction);
        activity.query.clear();
        self.contention.reset();
        self.fate.store(Fate::Open as u8, Relaxed);
    }

    pub fn start_query(&self, number: u64, text: &str) {
        let mut end = text.len().min(MAX_SHOWN_QUERY_BYTES);
        while !text.is_char_boundary(end) {
            end -= 1;
        }
        let mut activity = self.activity.lock();
        activity.query.clear();
        activity.query.push_str(&text[..end]);
        activity.query_number = number;
    }

    pub fn end_queries(&self) {
        self.activity.lock().query.clear();
    }

    pub fn end(&self) {
        self.activity.lock().transaction = None;
    }

    pub fn activity(&self) -> (Activity, Fate) {
        let activity = self.activity.lock();
        (activity.clone(), self.fate())
    }

    pub fn is_in_transaction(&self) -> bool {
        self.activity.lock().transaction.is_some()
    }

    pub fn fate(&self) -> Fate {
        [Fate::Open, Fate::Terminated, Fate::Closing][usize::from(self.fate.load(Relaxed))]
    }

    #[inline]
    pub fn check(&self) -> Result<()> {
        let fate = self.fate.load(Relaxed);
        if fate != Fate::Closing as u8 {
            self.pass.check()?;
        }
        if fate == Fate::Terminated as u8 {
            return Err(Error::new(Code::Terminated, "The transaction was terminated by TERMINATE TRANSACTIONS"));
        }
        Ok(())
    }

    /// Passes the point after which the transaction cannot be terminated.
    pub fn start_commit(&self) -> Result<()> {
        self.decide(Fate::Closing);
        self.check()
    }

    /// `None` if the client is no longer in that transaction.
    pub fn terminate(&self, id: u64) -> Option<Fate> {
        let activity = self.activity.lock();
        activity.transaction.as_ref().filter(|transaction| transaction.id == id)?;
        self.decide(Fate::Terminated);
        Some(self.fate())
    }

    fn decide(&self, fate: Fate) {
        let _ = self.fate.compare_exchange(Fate::Open as u8, fate as u8, Relaxed, Relaxed);
    }
}
