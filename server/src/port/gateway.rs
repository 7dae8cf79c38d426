//! The database as one connection reaches it. Every login, on either port, passes through here.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use retegraph_engine::frontend::{self, Identity, Level, Login, Precedence, Rights, Turn, resolve_database};
use retegraph_protocol::{self as bolt, Backend, Failure, MemoryPool, Routes, Session, serve_connection, tune_socket};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::Port;
use super::admission::Visitor;
use crate::bolt::{BoltSession, Observed, failure};

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Socket for S {}

/// What a port speaks, inside TLS if that is on.
pub trait Service: Send + Sync + 'static {
    const PROTOCOL: &str;

    fn serve(&self, gateway: Arc<Gateway>, socket: impl Socket) -> impl Future<Output = io::Result<()>> + Send;
}

#[derive(Clone)]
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

    /// For an HTTP request, which has no thread to wait on. `None` for a wrong login.
    pub async fn level_of(&self, user: &str, password: &str) -> Option<Level> {
        let mut attempt = self.attempt(user, password);
        if attempt.hashing.is_some() {
            let permit = self.port.http_logins.clone().acquire_owned().await;
            let (gateway, user, password) = (self.clone(), user.to_string(), password.to_string());
            let verify = move || (gateway.verify(attempt, &user, &password), drop(permit));
            attempt = tokio::task::spawn_blocking(verify).await.ok()?.0;
        }
        if attempt.answer_at > Instant::now() {
            tokio::time::sleep_until(attempt.answer_at.into()).await;
        }
        Some(Rights::of(user, attempt.login?, &frontend::accounts(&self.port.database))?.level)
    }

    /// What is not recognised at once counts as wrong from now on, so a guesser who hangs up before the hash pays too.
    fn attempt(&self, user: &str, password: &str) -> Attempt {
        let (Port { accounts, throttle, database, .. }, source, now) =
            (&*self.port, self.visitor.source, Instant::now());
        let Some(accounts) = accounts else {
            return Attempt { login: Some(Login::Owner), answer_at: now, hashing: None };
        };
        let stored = frontend::accounts(database);
        let login = accounts.recognise(user, password, &stored);
        let precedence = if throttle.is_in_debt(source, now) { Precedence::Last } else { Precedence::First };
        let hashing = (login.is_none() && !stored.users.is_empty()).then_some(precedence);
        if login.is_none() && hashing.is_none() {
            self.port.monitor.login_failed(self.address);
        }
        Attempt { login, answer_at: throttle.attempt(source, login.is_some(), now), hashing }
    }

    /// Blocks for the hash, if one is due. That bounds the guesses by itself, so a right password need not wait after it.
    fn verify(&self, attempt: Attempt, user: &str, password: &str) -> Attempt {
        let Some((precedence, accounts)) = attempt.hashing.zip(self.port.accounts.as_ref()) else { return attempt };
        let turn = Turn::take(precedence, || self.visitor.wait_until(Instant::now())).ok();
        let login =
            turn.and_then(|turn| accounts.verify(user, password, &frontend::accounts(&self.port.database), turn));
        if login.is_none() {
            self.port.monitor.login_failed(self.address);
            return Attempt { hashing: None, ..attempt };
        }
        self.port.throttle.forgive(self.visitor.source);
        Attempt { login, answer_at: Instant::now(), hashing: None }
    }
}

#[derive(Clone, Copy)]
struct Attempt {
    /// The account that matches.
    login: Option<Login>,
    /// The earliest time at which the client may learn whether one does.
    answer_at: Instant,
    /// Present if it takes a hash to be sure that none does.
    hashing: Option<Precedence>,
}

impl Backend for Gateway {
    fn open_session(&self, login: &bolt::Login) -> Result<Box<dyn Session>, Failure> {
        let [user, password] = [&login.principal, &login.credentials].map(|text| text.as_deref().unwrap_or_default());
        let attempt = self.verify(self.attempt(user, password), user, password);
        self.visitor.wait_until(attempt.answer_at)?;
        let identity = Identity {
            login: attempt.login.ok_or_else(unauthorized)?,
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

    fn routes(&self, own: &str) -> Routes {
        let frontend::Routes { ttl, routers, readers, writers } =
            frontend::routes(&self.port.database, own, &self.address.to_string());
        Routes { ttl, routers, readers, writers }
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
