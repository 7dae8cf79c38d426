//! A worker process: accepts links, and runs a session for each server.

mod mesh;
mod session;

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error};

use crate::handshake::Credentials;
use crate::link::Link;
use crate::messages::{Hello, Reply, Request, SESSION, decode, encode};

/// Until a connection has proved the secret, it has this long, and so many may wait at once.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_STRANGERS: usize = 64;

/// How the process keeps within its memory.
pub struct MemoryPolicy {
    /// The budget for a round.
    pub new_budget: Box<dyn Fn() -> Budget + Send + Sync>,
    /// Called when much has been freed.
    pub give_back: fn(),
}

pub struct Worker {
    listener: TcpListener,
    shared: Arc<Shared>,
}

/// A link to another worker, with its index.
type Peer = (usize, Arc<Link>);

struct Shared {
    credentials: Credentials,
    memory: MemoryPolicy,
    strangers: AtomicUsize,
    /// The sessions that wait for other workers to dial, by their number and this worker's index in them.
    forming: Mutex<HashMap<(u64, usize), Sender<Peer>>>,
}

impl Worker {
    pub fn bind(address: &str, secret: &str, memory: MemoryPolicy) -> io::Result<Self> {
        let (credentials, (strangers, forming)) = (Credentials::new(secret)?, Default::default());
        let shared = Arc::new(Shared { credentials, memory, strangers, forming });
        Ok(Self { listener: TcpListener::bind(address)?, shared })
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Never returns. `report` hears why each connection was refused, or its session has ended.
    pub fn serve(self, report: impl Fn(SocketAddr, &io::Error) + Send + Sync + 'static) -> ! {
        let report = Arc::new(report);
        loop {
            let Ok((socket, address)) = self.listener.accept() else {
                // Most likely there are no files left, for the moment.
                std::thread::sleep(Duration::from_millis(50));
                continue;
            };
            let (shared, report) = (self.shared.clone(), report.clone());
            let answer = move || shared.answer(socket).unwrap_or_else(|error| report(address, &error));
            if self.shared.strangers.fetch_add(1, Relaxed) >= MAX_STRANGERS || crate::spawn("session", answer).is_err()
            {
                self.shared.strangers.fetch_sub(1, Relaxed);
            }
        }
    }
}

impl Shared {
    fn answer(&self, socket: TcpStream) -> io::Result<()> {
        let accepted = self.credentials.accept(socket, HANDSHAKE_TIMEOUT);
        self.strangers.fetch_sub(1, Relaxed);
        let link = accepted?;
        match decode(&link.receive()?)? {
            Hello::Peer { session, index, from } => {
                self.forming.lock().get(&(session, index)).inspect(|peers| _ = peers.send((from, link)));
                Ok(())
            }
            Hello::Server { session, index, workers, timeout } => {
                link.keep_alive(timeout)?;
                let peers = self.meet_peers(&link, (session, index), &workers, timeout);
                self.forming.lock().remove(&(session, index));
                let outcome = peers.and_then(|peers| session::run(&link, peers, &workers, &self.memory));
                if let Err(cause) = &outcome {
                    let _ = reply(&link, SESSION, &Reply::Failed(Error::new(Code::ViewRebuilding, cause.to_string())));
                }
                link.close();
                (self.memory.give_back)();
                outcome
            }
        }
    }

    /// A link to each worker but this one. Each dials those before it.
    fn meet_peers(
        &self,
        server: &Link,
        (session, own): (u64, usize),
        workers: &[String],
        timeout: Duration,
    ) -> io::Result<Vec<Option<Arc<Link>>>> {
        let ((sender, dialled_in), mut peers) = (channel(), vec![None; workers.len()]);
        self.forming.lock().insert((session, own), sender);
        reply(server, SESSION, &Reply::Ready)?;
        let _: Request = decode(&server.receive()?)?;
        for (index, worker) in workers.iter().enumerate().take(own) {
            let greet = |link: Arc<Link>| {
                link.send(&encode(&Hello::Peer { session, index, from: own })?)?;
                link.keep_alive(timeout).map(|()| link)
            };
            let link = self.credentials.dial(worker, timeout).and_then(greet);
            peers[index] = Some(link.map_err(|error| io::Error::other(format!("it cannot reach {worker}: {error}")))?);
        }
        while let Some(missing) = (own + 1..workers.len()).find(|index| peers[*index].is_none()) {
            let late = |_| io::Error::other(format!("{} did not reach it in time", workers[missing]));
            let (from, link) = dialled_in.recv_timeout(timeout).map_err(late)?;
            link.keep_alive(timeout)?;
            peers[from] = Some(link);
        }
        reply(server, SESSION, &Reply::Ready).map(|()| peers)
    }
}

fn reply(server: &Link, dataflow: u64, reply: &Reply) -> io::Result<()> {
    server.send(&encode(&(dataflow, reply))?)
}
