//! The two servers that a program can bind.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use retegraph_engine::Database;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::http::{self, Site};
use crate::monitor::Serving;
use crate::port::{self, BoltOptions, Gateway, Listener, Port, Service, Socket};

/// A bound Bolt port, which also takes Bolt over WebSocket. Needs a tokio runtime.
pub struct BoltServer {
    listener: Listener,
    port: Arc<Port>,
}

impl BoltServer {
    /// What [`bind`](Self::bind) would try. The same holds for an [`HttpServer`](crate::HttpServer).
    pub async fn resolve(address: &str, options: &BoltOptions) -> io::Result<Vec<SocketAddr>> {
        port::resolve(address, options.accounts.is_some()).await
    }

    pub async fn bind(database: Database, address: &str, options: BoltOptions) -> io::Result<Self> {
        let listener = Listener::bind(address, options.accounts.is_some()).await?;
        let port = Port::new(database, listener.local_addr()?, options)?;
        Ok(Self { listener, port: Arc::new(port) })
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Gives a function that reads the files of the [`Tls`](crate::Tls) again, for both ports. It logs how that went, and a
    /// failure leaves the certificate as it is.
    pub fn certificate_reloader(&self) -> impl Fn() + Send + use<> {
        let port = Arc::downgrade(&self.port);
        move || port.upgrade().iter().for_each(|port| port.reload_certificate())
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

/// A bound HTTP port. Needs a tokio runtime.
pub struct HttpServer {
    listener: Listener,
    port: Arc<Port>,
    site: Site,
}

impl HttpServer {
    /// Serves the database of `bolt`, under the same [`BoltOptions`](crate::BoltOptions).
    pub async fn bind(bolt: &BoltServer, address: &str) -> io::Result<Self> {
        let port = bolt.port.clone();
        let listener = Listener::bind(address, port.has_accounts()).await?;
        let name = address.rsplit_once(':').map_or(address, |(name, _)| name);
        let names = port.allowed_hosts.iter().cloned().chain([name.into()]).collect();
        Ok(Self { listener, port, site: Site::new(names) })
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Accepts clients until the future is dropped.
    pub async fn serve(self) -> io::Result<()> {
        self.listener.serve(self.port, Arc::new(self.site)).await
    }
}
