//! The database as one connection reaches it. Every login, on either port, passes through here.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use retegraph_engine::frontend::{self, Identity, resolve_database};
use retegraph_protocol::{Backend, Failure, Login, MemoryPool, Session, serve_connection, tune_socket};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::Port;
use super::accounts::Role;
use super::admission::Visitor;
use crate::bolt::{BoltSession, Observed, failure};

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Socket for S {}

/// What a port speaks, inside TLS if that is on.
pub trait Service: Send + Sync + 'static {
    const PROTOCOL: &str;

    fn serve(&self, gateway: Arc<Gateway>, socket: impl Socket) -> impl Future<Output = io::Result<()>> + Send;
}

pub struct Gateway {
    pub port: Arc<Port>,
    pub address: SocketAddr,
    visitor: Arc<Visitor>,
}

impl Gateway {
    pub(super) fn new(port: Arc<Port>, address: SocketAddr, visitor: Arc<Visitor>) -> Arc<Self> {
        Arc::new(Self { port, address, visitor })
    }

    pub(super) async fn serve(self: Arc<Self>, stream: TcpStream, service: Arc<impl Service>) -> io::Result<()> {
        tune_socket(&stream)?;
        match self.port.tls.clone() {
            Some(tls) => service.serve(self, tls.accept(stream).await?).await,
            None => service.serve(self, stream).await,
        }
    }

    pub async fn speak_bolt(self: Arc<Self>, socket: impl Socket) -> io::Result<()> {
        let config = self.port.config.clone();
        serve_connection(socket, self, config).await
    }

    /// For an HTTP request, which has no thread to wait on.
    pub async fn accepts(&self, user: &str, password: &str) -> bool {
        let (role, answer_at) = self.attempt(user, password);
        if answer_at > Instant::now() {
            tokio::time::sleep_until(answer_at.into()).await;
        }
        role.is_some()
    }

    /// The account that matches, and the earliest time at which the client may learn whether one does.
    fn attempt(&self, user: &str, password: &str) -> (Option<Role>, Instant) {
        let Some(accounts) = &self.port.accounts else { return (Some(Role::Owner), Instant::now()) };
        let role = accounts.role_of(user, password);
        if role.is_none() {
            self.port.monitor.login_failed(self.address);
        }
        (role, self.port.throttle.attempt(self.visitor.source, role.is_some(), Instant::now()))
    }
}

impl Backend for Gateway {
    fn open_session(&self, login: &Login) -> Result<Box<dyn Session>, Failure> {
        let [user, password] = [&login.principal, &login.credentials].map(|text| text.as_deref().unwrap_or_default());
        let (role, answer_at) = self.attempt(user, password);
        self.visitor.wait_until(answer_at)?;
        let role = role.ok_or_else(unauthorized)?;
        let identity = Identity {
            is_reader: role == Role::Reader,
            connection_id: login.connection_id.as_str().into(),
            address: self.address.to_string().into(),
            user: user.into(),
            server: self.port.facts.clone(),
        };
        let seat = self.port.admission.seat(&self.visitor);
        let seat = seat.inspect_err(|failure| self.port.monitor.refused(self.address, &failure.message))?;
        self.port.monitor.logged_in(&identity, &login.user_agent);
        let session = BoltSession::new(self.port.database.clone(), identity, seat, self.port.monitor.itemized_from());
        Ok(Box::new(Observed::new(session, self.port.monitor.clone())))
    }

    fn resolve_database(&self, name: Option<&str>) -> Result<String, Failure> {
        resolve_database(name).map(String::from).map_err(failure)
    }
}

impl MemoryPool for Gateway {
    fn reserve_memory(&self, bytes: usize) -> bool {
        frontend::memory_limit(&self.port.database).try_reserve(bytes as u64)
    }

    fn release_memory(&self, bytes: usize) {
        frontend::memory_limit(&self.port.database).release(bytes as u64);
    }
}

fn unauthorized() -> Failure {
    Failure::new("Neo.ClientError.Security.Unauthorized", "The client is unauthorized due to authentication failure.")
        .with_gql_statuses(&[("42NFF", "syntax error or access rule violation - permission/access denied")])
}
