//! What a server may tune, and the bounds on what one client can make it hold.

use std::time::Duration;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

#[derive(Clone, Debug)]
pub struct Config {
    /// Sent in the reply to HELLO. Some drivers refuse one that does not start with `Neo4j/`.
    pub server_agent: String,
    /// Put in routing tables when the client does not say which address it dialled.
    pub fallback_address: String,
    /// The time allowed for handshake and login together, and for a new login after LOGOFF.
    pub login_timeout: Duration,
    pub limits_before_login: Limits,
    pub limits: Limits,
    /// Results that one transaction may hold open at once.
    pub max_open_results: usize,
    /// A session that has this much unsent output waits for its client to read.
    pub reply_buffer_bytes: usize,
    /// While a session is busy, the replies it has produced go out within twice this time.
    pub flush_interval: Duration,
    /// While a request is being worked on, a NOOP goes out this often, so that no proxy takes the connection for idle.
    pub keep_alive_interval: Duration,
    /// The stack of the thread on which a connection's session runs.
    pub stack_bytes: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub message_bytes: usize,
    /// The memory one message may take once decoded.
    pub decoded_bytes: usize,
    /// The nesting of lists, maps and structures.
    pub depth: usize,
    /// The socket is not read while pipelined requests of this total size wait for their turn.
    pub queued_bytes: usize,
}

impl Default for Config {
    fn default() -> Self {
        Config {
            server_agent: "Neo4j/5.26.0".into(),
            fallback_address: "localhost:7687".into(),
            login_timeout: Duration::from_secs(30),
            limits_before_login: Limits {
                message_bytes: 32 * KIB,
                decoded_bytes: 128 * KIB,
                depth: 8,
                queued_bytes: 32 * KIB,
            },
            limits: Limits { message_bytes: 128 * MIB, decoded_bytes: 1024 * MIB, depth: 128, queued_bytes: 4 * MIB },
            max_open_results: 4096,
            reply_buffer_bytes: 64 * KIB,
            flush_interval: Duration::from_millis(5),
            // Proxies commonly allow a minute.
            keep_alive_interval: Duration::from_secs(30),
            stack_bytes: 16 * MIB,
        }
    }
}

impl Config {
    pub(crate) fn limits_when(&self, logged_in: bool) -> Limits {
        if logged_in { self.limits } else { self.limits_before_login }
    }
}
