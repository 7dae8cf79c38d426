//! Binds a port, and gives each of its connections a task and a place in the lobby.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, lookup_host};

use super::{Gateway, Port, Service};

/// The pause after a failure to accept a connection.
const BACK_OFF: Duration = Duration::from_millis(250);
/// Lets a large pool connect at once, without the kernel dropping some of its attempts.
const BACKLOG: u32 = 4096;

pub struct Listener(TcpListener);

pub async fn resolve(address: &str, has_accounts: bool) -> io::Result<Vec<SocketAddr>> {
    let addresses: Vec<SocketAddr> = lookup_host(address).await?.collect();
    if !has_accounts && addresses.iter().any(|address| !address.ip().is_loopback()) {
        let message = "only a loopback address may be used without a password; set RETEGRAPH_AUTH=user/password";
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, message));
    }
    Ok(addresses)
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // On Windows the option would let another process take the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

impl Listener {
    pub async fn bind(address: &str, has_accounts: bool) -> io::Result<Self> {
        let addresses = resolve(address, has_accounts).await?;
        let none = Err(io::Error::other("the host has no address"));
        addresses.into_iter().fold(none, |bound, address| bound.or_else(|_| listen(address))).map(Self)
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// Accepts clients until the future is dropped.
    pub(crate) async fn serve<S: Service>(self, port: Arc<Port>, service: Arc<S>) -> io::Result<()> {
        port.monitor.listening(S::PROTOCOL, self.local_addr()?);
        loop {
            // Failures here, such as running out of file descriptors, pass.
            let Ok((stream, address)) = self.0.accept().await else {
                tokio::time::sleep(BACK_OFF).await;
                continue;
            };
            let (port, service, visitor) = (port.clone(), service.clone(), port.admission.enter(address.ip()));
            tokio::spawn(async move {
                let gateway = Gateway::new(port.clone(), address, visitor.clone());
                // A task of its own, so that its many wake-ups poll nothing else.
                let mut connection = tokio::spawn(gateway.serve(stream, service));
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
