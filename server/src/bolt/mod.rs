//! Serves a database over Bolt: the listener, and the glue between the protocol and transactions.

mod accounts;
mod admission;
mod session;
mod throttle;
mod tls;
mod values;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use accounts::{Accounts, Credentials};
use accounts::{Digests, Role};
use admission::{Admission, Visitor};
use retegraph_protocol::{Backend, Config, ElementIds, Failure, Login, Session, serve_connection};
use throttle::Throttle;
pub use tls::Tls;
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};

use crate::clients::Identity;
use crate::statement::resolve_database;
use crate::{Database, Error, STACK_BYTES, memory};

/// The pause after a failure to accept a connection.
const BACK_OFF: Duration = Duration::from_millis(250);
/// Lets a large pool connect at once, without the kernel dropping some of its attempts.
const BACKLOG: u32 = 4096;
/// The spelling of Cypher's `elementId()`, so that a client can look up an element it was sent.
const ELEMENT_IDS: ElementIds = ElementIds { node_prefix: "4:retegraph:", relationship_prefix: "5:retegraph:" };

/// Each connection takes a file descriptor and a thread. The process must be able to open that many files.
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
}

impl Default for BoltOptions {
    fn default() -> Self {
        Self { accounts: None, tls: None, max_connections: 4096, max_pending_logins: 1024 }
    }
}

/// A bound Bolt port. Needs a tokio runtime.
pub struct BoltServer {
    listener: TcpListener,
    port: Arc<Port>,
}

/// What all connections share.
struct Port {
    database: Database,
    config: Arc<Config>,
    tls: Option<Tls>,
    accounts: Option<Digests>,
    throttle: Throttle,
    admission: Arc<Admission>,
}

/// The database as one connection reaches it.
struct Gateway {
    port: Arc<Port>,
    address: SocketAddr,
    visitor: Arc<Visitor>,
}

fn failure(error: Error) -> Failure {
    Failure::new(error.code().status(), error.message())
}

impl BoltServer {
    /// What [`bind`](Self::bind) would try.
    pub async fn resolve(address: &str, options: &BoltOptions) -> io::Result<Vec<SocketAddr>> {
        let addresses: Vec<SocketAddr> = lookup_host(address).await?.collect();
        if options.accounts.is_none() && addresses.iter().any(|address| !address.ip().is_loopback()) {
            let message = "only a loopback address may be used without a password; set RETEGRAPH_AUTH=user/password";
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, message));
        }
        Ok(addresses)
    }

    pub async fn bind(database: Database, address: &str, options: BoltOptions) -> io::Result<Self> {
        let addresses = Self::resolve(address, &options).await?;
        let none = Err(io::Error::other("the host has no address"));
        let listener = addresses.into_iter().fold(none, |bound, address| bound.or_else(|_| listen(address)))?;
        let config = Config {
            fallback_address: listener.local_addr()?.to_string(),
            element_ids: ELEMENT_IDS,
            stack_bytes: STACK_BYTES,
            ..Config::default()
        };
        let port = Port {
            database,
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
        loop {
            // Failures here, such as running out of file descriptors, pass.
            let Ok((stream, address)) = self.listener.accept().await else {
                tokio::time::sleep(BACK_OFF).await;
                continue;
            };
            let (port, visitor) = (self.port.clone(), self.port.admission.enter(address.ip()));
            tokio::spawn(async move {
                let gateway = Arc::new(Gateway { port: port.clone(), address, visitor: visitor.clone() });
                // A task of its own, so that its many wake-ups poll nothing else.
                let mut connection = tokio::spawn(gateway.serve(stream));
                tokio::select! {
                    _ = &mut connection => {}
                    () = visitor.is_unwanted() => connection.abort(),
                }
                port.admission.leave(&visitor);
            });
            // Lets a displaced connection close before the next is taken.
            tokio::task::yield_now().await;
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // On Windows the option would let another process take the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

impl Gateway {
    async fn serve(self: Arc<Self>, stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let port = self.port.clone();
        match &port.tls {
            Some(tls) => serve_connection(tls.accept(stream).await?, self, port.config.clone()).await,
            None => serve_connection(stream, self, port.config.clone()).await,
        }
    }

    fn authenticate(&self, user: &str, password: &str) -> Result<Role, Failure> {
        let Some(accounts) = &self.port.accounts else { return Ok(Role::Owner) };
        let role = accounts.role_of(user, password);
        self.visitor.wait_until(self.port.throttle.attempt(self.visitor.source, role.is_some(), Instant::now()))?;
        let message = "The client is unauthorized due to authentication failure.";
        role.ok_or_else(|| Failure::new("Neo.ClientError.Security.Unauthorized", message))
    }
}

impl Backend for Gateway {
    fn open_session(&self, login: &Login) -> Result<Box<dyn Session>, Failure> {
        let [user, password] = [&login.principal, &login.credentials].map(|text| text.as_deref().unwrap_or_default());
        let identity = Identity {
            is_reader: self.authenticate(user, password)? == Role::Reader,
            connection_id: login.connection_id.as_str().into(),
            address: self.address.to_string().into(),
            user: user.into(),
        };
        let seat = self.port.admission.seat(&self.visitor)?;
        Ok(Box::new(session::BoltSession::new(self.port.database.clone(), identity, seat)))
    }

    fn resolve_database(&self, name: Option<&str>) -> Result<String, Failure> {
        resolve_database(name).map(String::from).map_err(failure)
    }

    fn reserve_memory(&self, bytes: usize) -> bool {
        memory::reserve(self.port.database.0.options.max_memory, bytes as u64)
    }

    fn release_memory(&self, bytes: usize) {
        memory::release(bytes as u64);
    }
}
