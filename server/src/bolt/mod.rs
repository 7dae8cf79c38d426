//! Serves a database over Bolt: the listener, and the glue between the protocol and transactions.

mod session;
mod values;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use retegraph_protocol::{Backend, Config, ElementIds, Failure, Login, Session, serve_connection};
use subtle::ConstantTimeEq;
use tokio::net::{TcpListener, lookup_host};
use tokio::sync::Semaphore;

use crate::statement::resolve_database;
use crate::{Database, Error, STACK_BYTES};

/// Each has a thread. Further clients wait in the kernel's queue until one leaves.
const MAX_CONNECTIONS: usize = 4096;
/// The pause after a wrong password, and after a failure to accept a connection.
const BACK_OFF: Duration = Duration::from_millis(250);
/// The spelling of Cypher's `elementId()`, so that a client can look up an element it was sent.
const ELEMENT_IDS: ElementIds = ElementIds { node_prefix: "4:retegraph:", relationship_prefix: "5:retegraph:" };

/// The user name and password that clients must give.
#[derive(Clone)]
pub struct Credentials {
    pub user: String,
    pub password: String,
}

/// A bound Bolt port. Needs a tokio runtime.
pub struct BoltServer {
    listener: TcpListener,
    backend: Arc<Gateway>,
}

struct Gateway {
    database: Database,
    credentials: Option<Credentials>,
}

fn failure(error: Error) -> Failure {
    Failure::new(error.code().status(), error.message())
}

impl BoltServer {
    /// What [`bind`](Self::bind) would try. Without credentials any login is accepted, so only loopback will do.
    pub async fn resolve(address: &str, credentials: Option<&Credentials>) -> io::Result<Vec<SocketAddr>> {
        let addresses: Vec<SocketAddr> = lookup_host(address).await?.collect();
        if credentials.is_none() && addresses.iter().any(|address| !address.ip().is_loopback()) {
            let message = "only a loopback address may be used without a password; set RETEGRAPH_AUTH=user/password";
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, message));
        }
        Ok(addresses)
    }

    pub async fn bind(database: Database, address: &str, credentials: Option<Credentials>) -> io::Result<Self> {
        let addresses = Self::resolve(address, credentials.as_ref()).await?;
        Ok(Self {
            listener: TcpListener::bind(addresses.as_slice()).await?,
            backend: Arc::new(Gateway { database, credentials }),
        })
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Accepts clients until the future is dropped.
    pub async fn serve(self) -> io::Result<()> {
        let config = Arc::new(Config {
            fallback_address: self.local_addr()?.to_string(),
            element_ids: ELEMENT_IDS,
            stack_bytes: STACK_BYTES,
            ..Config::default()
        });
        let seats = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(seat) = seats.clone().acquire_owned().await {
            // Failures here, such as running out of file descriptors, pass.
            let Ok((stream, _)) = self.listener.accept().await else {
                tokio::time::sleep(BACK_OFF).await;
                continue;
            };
            let (backend, config) = (self.backend.clone(), config.clone());
            tokio::spawn(async move {
                let _seat = seat;
                stream.set_nodelay(true)?;
                serve_connection(stream, backend, config).await
            });
        }
        Ok(())
    }
}

impl Backend for Gateway {
    fn open_session(&self, login: &Login) -> Result<Box<dyn Session>, Failure> {
        if let Some(Credentials { user, password }) = &self.credentials {
            let matches = |given: &Option<String>, wanted: &str| {
                given.as_deref().unwrap_or_default().as_bytes().ct_eq(wanted.as_bytes())
            };
            if !bool::from(matches(&login.principal, user) & matches(&login.credentials, password)) {
                std::thread::sleep(BACK_OFF);
                return Err(Failure::new(
                    "Neo.ClientError.Security.Unauthorized",
                    "The client is unauthorized due to authentication failure.",
                ));
            }
        }
        Ok(Box::new(session::BoltSession::new(self.database.clone())))
    }

    fn resolve_database(&self, name: Option<&str>) -> Result<String, Failure> {
        resolve_database(name).map(String::from).map_err(failure)
    }
}
