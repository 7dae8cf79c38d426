//! The server's side: a link to each worker, and a round of messages for each change.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use retegraph_ivm::Delta;
use retegraph_ivm::remote::Backend;
use retegraph_query::exec::Budget;
use retegraph_query::plan::fra::Fra;
use retegraph_storage::{Code, Error, Result, Text};

use crate::handshake::Credentials;
use crate::link::Link;
use crate::messages::{Hello, Reply, Request, SESSION, decode, encode, pieces};

/// How often a statement that waits for the workers looks at its budget.
const POLL: Duration = Duration::from_millis(20);

pub struct Cluster {
    workers: Vec<String>,
    credentials: Credentials,
    timeout: Duration,
    /// The newest session, or why none could be opened.
    session: Mutex<Result<Arc<Session>>>,
    /// Held while connecting. It says whether the cluster was closed for good.
    is_closed: Mutex<bool>,
    next_dataflow: AtomicU64,
}

/// One unbroken connection to all workers.
struct Session {
    links: Vec<(Text, Arc<Link>)>,
    /// Dataflows with a lower number were lost with an earlier session.
    first_dataflow: u64,
    /// Every worker must see the dataflows come in the same order.
    installing: Mutex<()>,
    /// Deals the pieces of input out in turn.
    turn: AtomicUsize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    failure: Option<Error>,
    /// Where the replies to each round in progress go, with the worker's index.
    rounds: HashMap<u64, Sender<(usize, Vec<u8>)>>,
    bytes: HashMap<u64, Vec<u64>>,
}

fn away(cause: impl std::fmt::Display) -> Error {
    Error::new(Code::ViewRebuilding, format!("Cluster views are unavailable until they are rebuilt: {cause}"))
}

fn blame(worker: &str, cause: impl std::fmt::Display) -> Error {
    away(format!("the worker {worker} failed: {cause}"))
}

impl Cluster {
    /// It is not connected yet. A worker that is silent for `timeout` counts as lost.
    pub fn new(workers: Vec<String>, secret: &str, timeout: Duration) -> io::Result<Self> {
        Ok(Self {
            workers,
            credentials: Credentials::new(secret)?,
            timeout,
            session: Mutex::new(Err(away("the workers have not been reached yet"))),
            is_closed: Mutex::new(false),
            next_dataflow: AtomicU64::new(SESSION + 1),
        })
    }

    fn session(&self) -> Result<Arc<Session>> {
        let session = self.session.lock().clone()?;
        let failure = session.state.lock().failure.clone();
        failure.map_or(Ok(session), Err)
    }

    fn session_of(&self, dataflow: u64) -> Result<Arc<Session>> {
        let session = self.session()?;
        if dataflow < session.first_dataflow { Err(away("a worker was away")) } else { Ok(session) }
    }

    fn open_session(&self) -> Result<Arc<Session>> {
        let await_ready = |link: &Link| match decode(&link.receive()?)? {
            (SESSION, Reply::Failed(cause)) => Err(io::Error::other(cause)),
            _ => Ok(()),
        };
        let (session, mut links) = (fastrand::u64(..), Vec::new());
        for (index, worker) in self.workers.iter().enumerate() {
            let greet = |link: Arc<Link>| {
                link.send(&encode(&Hello::Server {
                    session,
                    index,
                    workers: self.workers.clone(),
                    timeout: self.timeout,
                })?)?;
                link.keep_alive(self.timeout)?;
                await_ready(&link).map(|()| link)
            };
            let link = self.credentials.dial(worker, self.timeout).and_then(greet);
            links.push((Text::from(worker), link.map_err(|error| blame(worker, error))?));
        }
        let (first_dataflow, (installing, turn, state)) = (self.next_dataflow.load(Relaxed), Default::default());
        let session = Arc::new(Session { links, first_dataflow, installing, turn, state });
        session.broadcast(&Request::Start)?;
        for (index, (worker, link)) in session.links.iter().enumerate() {
            let listener = session.clone();
            let listening =
                await_ready(link).and_then(|()| crate::spawn("cluster-link", move || listener.listen(index)));
            listening.map_err(|error| session.fail(blame(worker, error)))?;
        }
        Ok(session)
    }
}

impl Session {
    /// Ends the session, and returns the first cause.
    fn fail(&self, cause: Error) -> Error {
        let mut state = self.state.lock();
        let first = state.failure.get_or_insert(cause).clone();
        state.rounds.clear();
        self.links.iter().for_each(|(_, link)| link.close());
        first
    }

    fn listen(&self, index: usize) {
        let (worker, link) = &self.links[index];
        let pass_on = || match link.receive().and_then(|frame| Ok((decode::<u64>(&frame)?, frame)))? {
            (SESSION, frame) => match decode(&frame)? {
                (SESSION, Reply::Failed(cause)) => Err(io::Error::other(cause)),
                _ => Ok(()),
            },
            (dataflow, frame) => {
                self.state.lock().rounds.get(&dataflow).inspect(|round| _ = round.send((index, frame)));
                Ok(())
            }
        };
        if let Some(cause) = std::iter::repeat_with(pass_on).find_map(io::Result::err) {
            self.fail(blame(worker, cause));
        }
    }

    fn send(&self, index: usize, request: &Request) -> Result<()> {
        let (worker, link) = &self.links[index];
        encode(request).and_then(|frame| link.send(&frame)).map_err(|error| self.fail(blame(worker, error)))
    }

    fn broadcast(&self, request: &Request) -> Result<()> {
        (0..self.links.len()).try_for_each(|index| self.send(index, request))
    }

    /// A small change goes with the message that ends the round, so that each worker gets just one.
    fn send_round(&self, dataflow: u64, leaves: &[&Delta], budget: &mut Budget) -> Result<()> {
        let (count, mut last_pieces) = (self.links.len(), Vec::new());
        for (leaf, delta) in leaves.iter().enumerate() {
            let mut pieces = pieces(&delta.rows).peekable();
            while let Some(piece) = pieces.next() {
                budget.spend(piece.len())?;
                last_pieces.push((leaf, piece));
                if pieces.peek().is_some() {
                    let step = Request::Step { dataflow, leaves: std::mem::take(&mut last_pieces), is_last: false };
                    self.send(self.turn.fetch_add(1, Relaxed) % count, &step)?;
                }
            }
        }
        let first = self.turn.fetch_add(1, Relaxed) % count;
        (first..first + count).try_for_each(|index| {
            self.send(
                index % count,
                &Request::Step { dataflow, leaves: std::mem::take(&mut last_pieces), is_last: true },
            )
        })
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.close();
    }
}

impl Backend for Cluster {
    fn connect(&self) -> Result<()> {
        let is_closed = self.is_closed.lock();
        if !*is_closed && self.session().is_err() {
            let opened = self.open_session();
            *self.session.lock() = opened;
        }
        self.session().map(drop)
    }

    fn install(&self, plan: &Fra) -> Result<u64> {
        let session = self.session()?;
        let _in_order = session.installing.lock();
        let dataflow = self.next_dataflow.fetch_add(1, Relaxed);
        // After this, a session that has not failed has had no successor that could count the number as its own.
        session.broadcast(&Request::Install { dataflow, plan: Box::new(plan.clone()) }).map(|()| dataflow)
    }

    fn step(&self, dataflow: u64, leaves: &[&Delta], budget: &mut Budget) -> Result<Delta> {
        let (session, (round, replies)) = (self.session_of(dataflow)?, channel());
        session.state.lock().rounds.insert(dataflow, round);
        session.send_round(dataflow, leaves, budget)?;
        let (mut output, mut bytes) = (Delta::default(), vec![None; session.links.len()]);
        while bytes.contains(&None) {
            let (index, frame) = match replies.recv_timeout(POLL) {
                Ok(reply) => reply,
                Err(RecvTimeoutError::Timeout) => {
                    budget.check()?;
                    continue;
                }
                Err(RecvTimeoutError::Disconnected) => return Err(session.fail(away("a worker was lost"))),
            };
            budget.spend(frame.len() / 16)?;
            let worker = &session.links[index].0;
            match decode::<(u64, Reply)>(&frame).map_err(|error| session.fail(blame(worker, error)))?.1 {
                Reply::Ready => {}
                Reply::Rows(rows) => output.append(Delta::new(rows.into_iter().collect(), Vec::new())),
                Reply::Done { rows, errors, state_bytes } => {
                    output.append(Delta::new(rows.into_iter().collect(), errors));
                    bytes[index] = Some(state_bytes);
                }
                Reply::Failed(error) => {
                    return Err(error.reworded(format!("{error} (on the worker {worker})")));
                }
            }
        }
        session.state.lock().bytes.insert(dataflow, bytes.into_iter().flatten().collect());
        Ok(output)
    }

    fn status(&self, dataflow: u64) -> Result<Vec<(Text, u64)>> {
        let session = self.session_of(dataflow)?;
        let bytes = session.state.lock().bytes.get(&dataflow).cloned().unwrap_or_default();
        Ok(session.links.iter().map(|(worker, _)| worker.clone()).zip(bytes).collect())
    }

    fn remove(&self, dataflow: u64) {
        let Ok(session) = self.session_of(dataflow) else { return };
        let mut state = session.state.lock();
        state.rounds.remove(&dataflow);
        state.bytes.remove(&dataflow);
        drop(state);
        // If this fails, so does the session, which removes everything.
        let _ = session.broadcast(&Request::Remove { dataflow });
    }

    fn close(&self) {
        let mut is_closed = self.is_closed.lock();
        *is_closed = true;
        self.session.lock().iter().for_each(|session| _ = session.fail(away("the database was closed")));
    }
}
