//! One server's dataflows on this worker.
//!
//! Requests are taken between steps, and never wait for a round. So a view that is being filled does not hold the
//! others up, and a runaway one can be removed.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::Thread;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use retegraph_ivm::remote::stages;
use retegraph_query::exec::Budget;
use timely::WorkerConfig;
use timely::worker::Worker;

use super::mesh::{self, Sweeper};
use super::{MemoryPolicy, reply};
use crate::dataflow::{Dataflow, Evaluator};
use crate::link::Link;
use crate::messages::{Reply, Request, decode, pieces};

/// Rows are sent before the end of their round once there are this many.
const EARLY_ROWS: usize = 4096;
/// A round that took this long has freed enough to give back.
const LARGE_ROUND: Duration = Duration::from_millis(200);

/// Where other threads leave a request, or the cause of the session's end.
#[derive(Clone)]
pub struct Inbox(Sender<io::Result<Request>>, Thread);

impl Inbox {
    pub fn post(&self, request: io::Result<Request>) {
        let _ = self.0.send(request);
        self.1.unpark();
    }
}

struct Session<'a> {
    server: &'a Link,
    memory: &'a MemoryPolicy,
    dataflows: HashMap<u64, Dataflow>,
    /// The dataflows whose round has all its input from the server, and since when.
    rounds: HashMap<u64, Instant>,
    evaluator: Rc<Evaluator>,
    sweeper: Sweeper,
    timely: Worker,
}

/// Runs until a link fails, which is also how a server leaves.
pub fn run(
    server: &Arc<Link>,
    peers: Vec<Option<Arc<Link>>>,
    workers: &[String],
    memory: &MemoryPolicy,
) -> io::Result<()> {
    let (sender, requests) = channel();
    let inbox = Inbox(sender, std::thread::current());
    let (link, from_server) = (server.clone(), inbox.clone());
    crate::spawn("session-link", move || {
        let mut is_open = true;
        while is_open {
            let request = link.receive().and_then(|frame| decode(&frame));
            is_open = request.is_ok();
            from_server.post(request.inspect_err(|_| link.close()));
        }
    })?;
    let (allocator, threads) = mesh::join(&peers, workers, &inbox)?;
    let mut timely = Worker::new(WorkerConfig::default(), allocator, Some(Instant::now()));
    let (dataflows, rounds, evaluator) = Default::default();
    let mut session =
        Session { server, memory, dataflows, rounds, evaluator, sweeper: Sweeper::new(&mut timely), timely };
    let outcome = catch_unwind(AssertUnwindSafe(|| session.serve(&requests)));
    peers.iter().flatten().for_each(|peer| peer.close());
    drop(session);
    drop(threads);
    outcome.unwrap_or_else(|_| Err(io::Error::other("it had an internal error")))
}

impl Session<'_> {
    fn serve(&mut self, requests: &Receiver<io::Result<Request>>) -> io::Result<()> {
        loop {
            requests.try_iter().try_for_each(|request| self.take(request?))?;
            if self.sweeper.go_on() {
                (self.memory.give_back)();
            }
            self.timely.step_or_park(None);
            if !self.rounds.is_empty() {
                self.stop_failed_rounds()?;
                self.send_output()?;
                if self.rounds.is_empty() {
                    self.evaluator.renew(Budget::default());
                }
            }
        }
    }

    fn take(&mut self, request: Request) -> io::Result<()> {
        match request {
            Request::Start => {}
            Request::Install { dataflow, plan } => {
                let stages = stages(&plan).map_err(io::Error::other)?;
                self.dataflows.insert(dataflow, Dataflow::new(&mut self.timely, &stages, &self.evaluator));
            }
            Request::Step { dataflow, leaves, is_last } => {
                let unknown = || io::Error::other("it was sent rows for a view that it does not have");
                let running = self.dataflows.get_mut(&dataflow).ok_or_else(unknown)?;
                leaves.into_iter().for_each(|(leaf, rows)| running.give(leaf, rows));
                if is_last {
                    running.end_round();
                    if self.rounds.is_empty() {
                        self.evaluator.renew((self.memory.new_budget)());
                    }
                    self.rounds.insert(dataflow, Instant::now());
                }
            }
            Request::Remove { dataflow } => {
                self.rounds.remove(&dataflow);
                let Some(removed) = self.dataflows.remove(&dataflow) else { return Ok(()) };
                if removed.stop(&mut self.timely) {
                    self.sweeper.start();
                }
            }
        }
        Ok(())
    }

    /// Memory is shared. A lack of it that no round has met itself is laid to the one that has run longest.
    fn stop_failed_rounds(&mut self) -> io::Result<()> {
        let failure = |number: &u64| Some((*number, self.dataflows[number].failure()?));
        let mut failed: Vec<_> = self.rounds.keys().filter_map(failure).collect();
        if failed.is_empty() {
            let oldest = self.rounds.iter().min_by_key(|(_, started)| **started).map(|(number, _)| *number);
            failed.extend(oldest.zip(self.evaluator.check_budget().err()));
        }
        for (number, cause) in failed {
            self.take(Request::Remove { dataflow: number })?;
            self.evaluator.renew((self.memory.new_budget)());
            reply(self.server, number, &Reply::Failed(cause))?;
        }
        Ok(())
    }

    fn send_output(&mut self) -> io::Result<()> {
        for (number, started) in self.rounds.clone() {
            let dataflow = &self.dataflows[&number];
            let is_done = dataflow.is_done();
            let rows = dataflow.take_rows(if is_done { 0 } else { EARLY_ROWS });
            let mut pieces: Vec<_> = pieces(&rows).collect();
            let last = pieces.pop_if(|_| is_done).unwrap_or_default();
            pieces.into_iter().try_for_each(|piece| reply(self.server, number, &Reply::Rows(piece)))?;
            if is_done {
                self.rounds.remove(&number);
                let (errors, state_bytes) = (dataflow.take_errors(), dataflow.state_bytes());
                reply(self.server, number, &Reply::Done { rows: last, errors, state_bytes })?;
                if started.elapsed() > LARGE_ROUND {
                    self.sweeper.start();
                }
            }
        }
        Ok(())
    }
}
