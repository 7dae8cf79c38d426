//! What operators see of the server's work: the log and the metrics. Each event is a method, which feeds both.

mod log;
mod metrics;
mod statements;

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

pub(crate) use log::Log;
pub use log::LogLevel;
pub use metrics::{Connections, exposition};
use retegraph_engine::frontend::{Event, Identity};
pub use statements::Statement;
use statements::StatementCounts;

pub struct Monitor {
    log: Log,
    slow_query: Duration,
    started: SystemTime,
    is_stopping: AtomicBool,
    failed_logins: AtomicU64,
    refusals: AtomicU64,
    statements: StatementCounts,
}

/// Dropping it tells the monitor that the server is stopping.
pub struct Serving<'a>(pub &'a Monitor);

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        self.0.is_stopping.store(true, Relaxed);
    }
}

impl Monitor {
    pub fn new(level: LogLevel, slow_query: Duration) -> io::Result<Self> {
        Ok(Self {
            log: Log::new(level)?,
            slow_query,
            started: SystemTime::now(),
            is_stopping: AtomicBool::new(false),
            failed_logins: AtomicU64::new(0),
            refusals: AtomicU64::new(0),
            statements: StatementCounts::default(),
        })
    }

    pub fn listening(&self, protocol: &str, address: SocketAddr) {
        self.log.write(LogLevel::Info, "listening", |line| {
            line.text("protocol", protocol).text("address", &address.to_string())
        });
    }

    pub fn logged_in(&self, identity: &Identity, agent: &str) {
        self.log.write(LogLevel::Info, "login", |line| {
            let line = line.text("connection", &identity.connection_id).text("client", &identity.address);
            line.text("user", &identity.user).text("agent", agent)
        });
    }

    /// Leaves the user name out, since people type their password in its place.
    pub fn login_failed(&self, client: SocketAddr) {
        self.failed_logins.fetch_add(1, Relaxed);
        self.log.write(LogLevel::Info, "login_failed", |line| line.text("client", &client.to_string()));
    }

    pub fn database_event(&self, event: Event) {
        match event {
            Event::ViewLost { view, cause } => {
                self.log
                    .write(LogLevel::Warn, "view_lost", |line| line.text("view", view).text("cause", cause.message()));
            }
            Event::CheckpointFailed { cause } => {
                self.log.write(LogLevel::Warn, "checkpoint_failed", |line| line.text("cause", cause.message()));
            }
            Event::ArchiveFailed { cause } => {
                self.log.write(LogLevel::Error, "archive_failed", |line| line.text("cause", cause.message()));
            }
            Event::FollowingFailed { cause } => {
                self.log.write(LogLevel::Warn, "following_failed", |line| line.text("cause", cause));
            }
            Event::FollowingResumed { version } => {
                self.log.write(LogLevel::Warn, "following_resumed", |line| line.text("version", &version.to_string()));
            }
            Event::Promoted { last_shared, version } => self.log.write(LogLevel::Warn, "promoted", |line| {
                line.text("last_shared", &last_shared.to_string()).text("version", &version.to_string())
            }),
            Event::TickFailed { cause } => {
                self.log.write(LogLevel::Warn, "tick_failed", |line| line.text("cause", cause.message()));
            }
            Event::ViewRebuilt { view } => {
                self.log.write(LogLevel::Warn, "view_rebuilt", |line| line.text("view", view))
            }
        }
    }

    pub fn certificate_reloaded(&self, outcome: io::Result<()>) {
        match outcome {
            Ok(()) => self.log.write(LogLevel::Info, "certificate_reloaded", |line| line),
            Err(error) => self
                .log
                .write(LogLevel::Error, "certificate_not_reloaded", |line| line.text("cause", &error.to_string())),
        }
    }

    pub fn refused(&self, client: SocketAddr, reason: &str) {
        self.refusals.fetch_add(1, Relaxed);
        self.log
            .write(LogLevel::Info, "refused", |line| line.text("client", &client.to_string()).text("reason", reason));
    }
}
