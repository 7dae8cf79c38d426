//! What the Bolt port and the HTTP port share: listeners, TLS, accounts, and the limits on connections.

mod accounts;
mod admission;
mod gateway;
mod listener;
pub mod origin;
mod throttle;
mod tls;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use accounts::Accounts;
use accounts::Logins;
use admission::Admission;
pub use gateway::{Gateway, Service, Socket};
pub use listener::{Listener, resolve};
pub use origin::Origin;
use retegraph_engine::frontend::{self, Account, Level, ServerFacts};
use retegraph_engine::{Database, STACK_BYTES};
use retegraph_protocol::Config;
use throttle::Throttle;
pub use tls::Tls;
use tokio::sync::Semaphore;

use crate::monitor::{Connections, LogLevel, Monitor};

const MAX_HTTP_LOGINS: usize = 16;

/// Each connection takes a file descriptor and a thread. The process must be able to open that many files.
/// An [`HttpServer`](crate::HttpServer) shares all of these.
#[derive(Clone)]
#[non_exhaustive]
pub struct BoltOptions {
    /// Without them any login is accepted, so only a loopback address may be bound.
    pub accounts: Option<Accounts>,
    pub tls: Option<Tls>,
    /// Of those that have logged in. A further login is refused with a retryable error.
    pub max_connections: usize,
    /// Connections that have not logged in yet. A further one displaces one of them.
    pub max_pending_logins: usize,
    /// The sites whose pages may open a WebSocket, beside those on the browser's own machine.
    pub allowed_origins: Vec<Origin>,
    /// The names by which the HTTP port may be reached, beside addresses, `localhost` and the name it is bound by.
    pub allowed_hosts: Vec<String>,
    /// What is written to standard error, as JSON lines. Nothing by default.
    pub log_level: LogLevel,
    /// A statement that takes this long counts as slow.
    pub slow_query: Duration,
}

impl Default for BoltOptions {
    fn default() -> Self {
        Self {
            accounts: None,
            tls: None,
            max_connections: 4096,
            max_pending_logins: 1024,
            allowed_origins: Vec::new(),
            allowed_hosts: Vec::new(),
            log_level: LogLevel::Off,
            slow_query: Duration::from_secs(1),
        }
    }
}

/// What all connections share, those to the HTTP port included.
pub struct Port {
    pub database: Database,
    pub monitor: Arc<Monitor>,
    pub allowed_origins: Vec<Origin>,
    pub allowed_hosts: Vec<String>,
    facts: Arc<ServerFacts>,
    pub config: Arc<Config>,
    tls: Option<Tls>,
    accounts: Option<Logins>,
    /// Bounds the threads on which HTTP requests wait for a hash.
    http_logins: Arc<Semaphore>,
    throttle: Throttle,
    admission: Arc<Admission>,
}

impl Port {
    /// `address` is that of the Bolt port.
    pub fn new(database: Database, address: SocketAddr, options: BoltOptions) -> io::Result<Self> {
        let config = Config { fallback_address: address.to_string(), stack_bytes: STACK_BYTES, ..Config::default() };
        let monitor = Arc::new(Monitor::new(options.log_level, options.slow_query)?);
        let listener = Arc::downgrade(&monitor);
        frontend::report_events(&database, move |event| {
            if let Some(monitor) = listener.upgrade() {
                monitor.database_event(event);
            }
        });
        Ok(Self {
            facts: Arc::new(facts(&database, address, &options)),
            database,
            monitor,
            allowed_origins: options.allowed_origins,
            allowed_hosts: options.allowed_hosts,
            config: Arc::new(config),
            tls: options.tls,
            accounts: options.accounts.as_ref().map(Logins::new),
            http_logins: Arc::new(Semaphore::new(MAX_HTTP_LOGINS)),
            throttle: Throttle::new(Instant::now()),
            admission: Admission::new(options.max_connections, options.max_pending_logins),
        })
    }

    /// A failure leaves the certificate as it is.
    pub fn reload_certificate(&self) {
        if let Some(tls) = &self.tls {
            self.monitor.certificate_reloaded(tls.reload());
        }
    }

    pub fn has_accounts(&self) -> bool {
        self.accounts.is_some()
    }

    pub fn connections(&self) -> Connections {
        let (logged_in, pending) = self.admission.counts();
        Connections { logged_in, pending }
    }
}

fn facts(database: &Database, address: SocketAddr, options: &BoltOptions) -> ServerFacts {
    let mut accounts = Vec::new();
    if let Some(Accounts { owner, reader }) = &options.accounts {
        accounts.push(Account { user: owner.user.as_str().into(), level: Level::Admin });
        accounts
            .extend(reader.as_ref().map(|reader| Account { user: reader.user.as_str().into(), level: Level::Reader }));
    }
    let lock_timeout = frontend::options(database).lock_timeout;
    ServerFacts { address, accounts, requires_tls: options.tls.is_some(), lock_timeout }
}
