//! What a server knows of the others: its own role, its standbys or its primary, and how far each has got.

use std::net::SocketAddr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::thread::Thread;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::{Condvar, Mutex};
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Forks, LogTail, Result, Text};

use crate::options::Options;

/// A standby that has been behind for longer is sent no reads.
const MAX_LAG_FOR_READS: Duration = Duration::from_secs(5);
/// As in Neo4j.
const BOOKMARK_PATIENCE: Duration = Duration::from_secs(30);
const BOOKMARK_POLL: Duration = Duration::from_micros(500);
const TTL_ALONE: Duration = Duration::from_secs(300);
const TTL_WITH_PEERS: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    Standby,
    /// It takes no more commits from anyone.
    Stopping,
}

pub struct Peers {
    role: AtomicU8,
    pub forks: Forks,
    /// Where a standby sends writers.
    primary: Option<Text>,
    /// How long a commit waits for a standby, if it must.
    patience: Option<Duration>,
    state: Mutex<State>,
    confirmed: Condvar,
    /// Held by a standby while it applies commits, and while its role changes.
    pub applying: Mutex<()>,
    /// The thread that fetches a standby's commits. It is woken when a client waits for one.
    pub follower: OnceLock<Thread>,
}

#[derive(Default)]
struct State {
    /// By connection.
    standbys: HashMap<Text, Link>,
    /// The newest commit that some standby has had on disk.
    confirmed: u64,
    own: Progress,
    is_following: bool,
    is_closed: bool,
}

struct Link {
    address: Text,
    progress: Progress,
    /// Taken out while it is read.
    tail: Option<LogTail>,
}

/// How far a standby has got.
#[derive(Clone, Copy)]
struct Progress {
    version: u64,
    /// The primary's newest commit, as last heard of.
    newest: u64,
    /// It has all that the primary had then.
    caught_up_to: Instant,
    /// What it must reach next for that time to move on.
    goal: (u64, Instant),
}

pub struct Lag {
    pub commits: u64,
    pub time: Duration,
}

/// A routing table.
pub struct Routes {
    pub ttl: Duration,
    pub routers: Vec<String>,
    pub readers: Vec<String>,
    pub writers: Vec<String>,
}

impl Default for Progress {
    fn default() -> Self {
        Self { version: 0, newest: 0, caught_up_to: Instant::now(), goal: (0, Instant::now()) }
    }
}

impl Progress {
    fn note(&mut self, version: u64, newest: u64) {
        (self.version, self.newest) = (version, newest);
        if version >= self.goal.0 {
            let reached = std::mem::replace(&mut self.goal, (newest, Instant::now()));
            self.caught_up_to = if version >= newest { self.goal.1 } else { reached.1 };
        }
    }
}

impl Peers {
    pub fn new(options: &Options, forks: Forks) -> Self {
        let role = if options.primary.is_some() { Role::Standby } else { Role::Primary };
        let (state, confirmed, applying, follower) = Default::default();
        let patience = options.require_standby.then_some(options.lock_timeout);
        Self {
            role: (role as u8).into(),
            forks,
            primary: options.primary.clone(),
            patience,
            state,
            confirmed,
            applying,
            follower,
        }
    }

    pub fn role(&self) -> Role {
        [Role::Primary, Role::Standby, Role::Stopping][usize::from(self.role.load(SeqCst))]
    }

    pub fn set_role(&self, role: Role) {
        self.role.store(role as u8, SeqCst);
    }

    pub fn check_primary(&self) -> Result<()> {
        let message = match (self.role(), &self.primary) {
            (Role::Primary, _) => return Ok(()),
            (Role::Standby, Some(primary)) => {
                format!("This server is a standby, and takes no write. Write to {primary}")
            }
            _ => "This server is stopping, and takes no more writes".into(),
        };
        Err(Error::new(Code::NotALeader, message))
    }

    pub fn requires_standby(&self) -> bool {
        self.patience.is_some() && self.role() != Role::Standby
    }

    /// Returns once a standby has the commit on disk.
    pub fn wait_for_standby(&self, version: u64) -> Result<()> {
        let mut state = self.state.lock();
        let is_awaited = |state: &mut State| state.confirmed < version && !state.is_closed;
        self.confirmed.wait_while_for(&mut state, is_awaited, self.patience.unwrap_or_default());
        if state.confirmed >= version {
            return Ok(());
        }
        let message = "No standby has confirmed the commit, and --require-standby asks for one. The commit is on this \
                       server's disk, and takes effect when a standby has it. It is lost if a standby is promoted before";
        Err(Error::new(Code::FailedAfterCommit, message))
    }

    pub fn confirm(&self, version: u64) {
        let mut state = self.state.lock();
        state.confirmed = state.confirmed.max(version);
        self.confirmed.notify_all();
    }

    /// A standby asks for the commits after those that it has. Returns its place in the log, if it has asked before.
    pub fn note_request(&self, connection: &Text, address: Text, version: u64, newest: u64) -> Option<LogTail> {
        let mut state = self.state.lock();
        let long_ago = || Instant::now().checked_sub(MAX_LAG_FOR_READS).unwrap_or_else(Instant::now);
        let new = || Link {
            address,
            progress: Progress { caught_up_to: long_ago(), goal: (newest, Instant::now()), ..Progress::default() },
            tail: None,
        };
        let link = state.standbys.entry(connection.clone()).or_insert_with(new);
        link.progress.note(version, newest);
        let tail = link.tail.take();
        drop(state);
        self.confirm(version);
        tail
    }

    pub fn keep_place(&self, connection: &Text, tail: LogTail) {
        if let Some(link) = self.state.lock().standbys.get_mut(connection) {
            link.tail = Some(tail);
        }
    }

    pub fn forget(&self, connection: &str) {
        if self.state.lock().standbys.remove(connection).is_some() {
            self.confirmed.notify_all();
        }
    }

    /// Waits up to `patience` until each connected standby has the commit.
    pub fn wait_for_all(&self, version: u64, patience: Duration) {
        let is_awaited = |state: &mut State| state.standbys.values().any(|link| link.progress.version < version);
        self.confirmed.wait_while_for(&mut self.state.lock(), is_awaited, patience);
    }

    pub fn close(&self) {
        self.state.lock().is_closed = true;
        self.confirmed.notify_all();
    }

    /// For a standby. `newest` is its primary's newest commit, or `None` if that cannot be reached.
    pub fn note_own(&self, version: u64, newest: Option<u64>) {
        let mut state = self.state.lock();
        state.is_following = newest.is_some();
        newest.inspect(|newest| state.own.note(version, *newest));
    }

    /// For a standby, with whether it reaches its primary. While it does not, the time keeps growing.
    pub fn own_lag(&self) -> Option<(Lag, bool)> {
        let state = self.state.lock();
        let mut lag = self.lag(state.own, state.own.newest);
        if !state.is_following {
            lag.time = state.own.caught_up_to.elapsed();
        }
        (self.role() == Role::Standby).then_some((lag, state.is_following))
    }

    /// By address. A standby that has come back may have its old connection too, for a while.
    pub fn standby_lags(&self, newest: u64) -> Vec<(Text, Lag)> {
        let state = self.state.lock();
        let mut lags: Vec<_> =
            state.standbys.values().map(|link| (link.address.clone(), self.lag(link.progress, newest))).collect();
        lags.sort_by_key(|(address, lag)| (address.clone(), lag.commits));
        lags.dedup_by_key(|(address, _)| address.clone());
        lags
    }

    fn lag(&self, progress: Progress, newest: u64) -> Lag {
        let commits = self.forks.commits_between(progress.version, newest);
        Lag { commits, time: if commits == 0 { Duration::ZERO } else { progress.caught_up_to.elapsed() } }
    }

    /// For a client that names a commit. It waits while `newest` is less, if the commit `may_come` or this is a standby.
    pub fn wait_for_version(
        &self,
        version: u64,
        may_come: bool,
        newest: impl Fn() -> u64,
        budget: &mut Budget,
    ) -> Result<()> {
        let started = Instant::now();
        while newest() < version && (may_come || self.role() == Role::Standby) {
            if started.elapsed() > BOOKMARK_PATIENCE {
                let message =
                    format!("This server has not got the commit {version} in time: its newest is {}", newest());
                return Err(Error::new(Code::BookmarkTimeout, message));
            }
            self.follower.get().inspect(|follower| follower.unpark());
            budget.check()?;
            std::thread::sleep(BOOKMARK_POLL.max(started.elapsed() / 50));
        }
        Ok(())
    }

    /// For the client at the address `client`, which knows this server as `own`.
    pub fn routes(&self, own: &str, client: &str) -> Routes {
        let own = vec![own.to_owned()];
        if let Some(primary) = self.primary.as_ref().filter(|_| self.role() == Role::Standby) {
            let writers = vec![primary.to_string()];
            return Routes { ttl: TTL_WITH_PEERS, routers: [&own[..], &writers].concat(), readers: own, writers };
        }
        let state = self.state.lock();
        let is_of_use = |link: &&Link| {
            link.progress.caught_up_to.elapsed() < MAX_LAG_FOR_READS
                && (is_loopback(client) || !is_loopback(&link.address))
        };
        let mut standbys: Vec<String> =
            state.standbys.values().filter(is_of_use).map(|link| link.address.to_string()).collect();
        standbys.sort();
        standbys.dedup();
        Routes {
            ttl: if state.confirmed == 0 && state.standbys.is_empty() { TTL_ALONE } else { TTL_WITH_PEERS },
            routers: [&own[..], &standbys].concat(),
            readers: if standbys.is_empty() { own.clone() } else { standbys },
            writers: own,
        }
    }
}

fn is_loopback(address: &str) -> bool {
    address.starts_with("localhost:")
        || address.parse::<SocketAddr>().is_ok_and(|it| it.ip().to_canonical().is_loopback())
}
