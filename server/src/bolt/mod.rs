//! Serves a database over Bolt: the listener, and the glue between the protocol and transactions.

mod accounts;
mod admission;
mod gateway;
mod listener;
mod observed;
mod session;
mod throttle;
mod tls;
mod values;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use accounts::Digests;
pub use accounts::{Accounts, Credentials};
use admission::Admission;
pub(crate) use gateway::{Gateway, Service, Socket};
pub(crate) use listener::Listener;
use retegraph_protocol::{Config, ElementIds, Failure};
use throttle::Throttle;
pub use tls::Tls;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::compat::ServerFacts;
use crate::http::{self, Origin};
use crate::monitor::{LogLevel, Monitor, Serving};
use crate::{Database, Error, STACK_BYTES};

/// The spelling of Cypher's `elementId()`, so that a client can look up an element it was sent.
const ELEMENT_IDS: ElementIds = ElementIds { node_prefix: "4:retegraph:", relationship_prefix: "5:retegraph:" };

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

/// A bound Bolt port, which also takes Bolt over WebSocket. Needs a tokio runtime.
pub struct BoltServer {
    listener: Listener,
    pub(crate) port: Arc<Port>,
}

/// What all connections share, those to the HTTP port included.
pub(crate) struct Port {
    pub database: Database,
    pub monitor: Arc<Monitor>,
    pub allowed_origins: Vec<Origin>,
    pub allowed_hosts: Vec<String>,
    facts: Arc<ServerFacts>,
    config: Arc<Config>,
    tls: Option<Tls>,
    accounts: Option<Digests>,
    throttle: Throttle,
    admission: Arc<Admission>,
}

impl Port {
    pub fn has_accounts(&self) -> bool {
        self.accounts.is_some()
    }

    /// Those that have logged in, and the others.
    pub fn connections(&self) -> (usize, usize) {
        self.admission.counts()
    }
}

fn failure(error: Error) -> Failure {
    Failure::new(error.status(), error.message()).with_gql_statuses(error.gql_statuses())
}

impl BoltServer {
    /// What [`bind`](Self::bind) would try. The same holds for an [`HttpServer`](crate::HttpServer).
    pub async fn resolve(address: &str, options: &BoltOptions) -> io::Result<Vec<SocketAddr>> {
        listener::resolve(address, options.accounts.is_some()).await
    }

    pub async fn bind(database: Database, address: &str, options: BoltOptions) -> io::Result<Self> {
        let listener = Listener::bind(address, options.accounts.is_some()).await?;
        let config = Config {
            fallback_address: listener.local_addr()?.to_string(),
            element_ids: ELEMENT_IDS,
            stack_bytes: STACK_BYTES,
            ..Config::default()
        };
        let monitor = Arc::new(Monitor::new(options.log_level, options.slow_query)?);
        database.0.repairs.report_to(&monitor);
        let port = Port {
            facts: Arc::new(ServerFacts::new(listener.local_addr()?, &options, &database.0.options)),
            database,
            monitor,
            allowed_origins: options.allowed_origins,
            allowed_hosts: options.allowed_hosts,
            config: Arc::new(config),
            tls: options.tls,
            accounts: options.accounts.as_ref().map(Digests::new),
            throttle: Throttle::new(Instant::now()),
            admission: Admission::new(options.max_connections, options.max_pending_logins),
        };
        Ok(Self { listener, port: Arc::new(port) })
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Accepts clients until the future is dropped.
    pub async fn serve(self) -> io::Result<()> {
        let _serving = Serving(&self.port.monitor);
        self.listener.serve(self.port.clone(), Arc::new(BoltService)).await
    }
}

struct BoltService;

impl Service for BoltService {
    const PROTOCOL: &str = "bolt";

    async fn serve(&self, gateway: Arc<Gateway>, socket: impl Socket) -> io::Result<()> {
        // The buffer only serves to peek: a longer read goes past it.
        let mut socket = BufReader::with_capacity(1, socket);
        let start = tokio::time::timeout(gateway.port.config.login_timeout, socket.fill_buf()).await??;
        match start {
            b"G" => http::serve_websocket_only(gateway, socket).await,
            _ => gateway.speak_bolt(socket).await,
        }
    }
}
