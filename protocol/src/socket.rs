//! The options of a TCP socket that carries Bolt, at either end.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};

/// The kernel of a live peer answers the probes, however long its program is idle. A peer that has vanished without
/// closing is given up after two minutes.
const KEEP_ALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10)).with_retries(6);

/// Sends small messages at once, and turns TCP keep-alive on.
pub fn tune_socket<'s>(socket: impl Into<SockRef<'s>>) -> io::Result<()> {
    let socket = socket.into();
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&KEEP_ALIVE)
}
