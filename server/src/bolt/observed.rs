//! A session that tells the monitor how each statement went.

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use retegraph_protocol::{Failure, Interrupt, Map, Pulled, QueryId, Rows, Session, Summary, TransactionOptions};

use super::session::BoltSession;
use crate::monitor::{Monitor, Statement};

pub struct Observed {
    session: BoltSession,
    monitor: Arc<Monitor>,
    open: HashMap<QueryId, Statement>,
    auto_commit: bool,
}

impl Observed {
    pub fn new(session: BoltSession, monitor: Arc<Monitor>) -> Self {
        Self { session, monitor, open: HashMap::default(), auto_commit: false }
    }

    /// Adds the time of `step` to its statement, which ends with a failure or with an answer that `is_last`.
    fn timed<T>(
        &mut self,
        id: QueryId,
        step: impl FnOnce(&mut BoltSession) -> Result<T, Failure>,
        is_last: impl FnOnce(&T) -> bool,
    ) -> Result<T, Failure> {
        let started = Instant::now();
        let outcome = step(&mut self.session);
        let times = self.session.take_times();
        if let Some(statement) = self.open.get_mut(&id) {
            statement.busy = statement.busy.map(|busy| busy + started.elapsed());
            statement.times = statement.times.take().or(times);
        }
        if outcome.as_ref().map_or(true, is_last)
            && let Some(statement) = self.open.remove(&id)
        {
            self.monitor.statement_ended(statement, self.session.identity(), outcome.as_ref().err());
        }
        outcome
    }
}

impl Session for Observed {
    fn interrupt_handle(&self) -> Arc<dyn Interrupt> {
        self.session.interrupt_handle()
    }

    fn begin(&mut self, options: TransactionOptions) -> Result<(), Failure> {
        self.auto_commit = options.auto_commit;
        self.session.begin(options)
    }

    fn run(&mut self, id: QueryId, query: &str, parameters: Map) -> Result<Vec<String>, Failure> {
        self.open.insert(id, self.monitor.statement_began(query));
        let columns = self.timed(id, |session| session.run(id, query, parameters), |_| false)?;
        if self.session.reads_feed(id) || retegraph_engine::frontend::Standby::is_fetch(query) {
            self.open.entry(id).and_modify(|statement| statement.busy = None);
        }
        Ok(columns)
    }

    fn pull(&mut self, id: QueryId, rows: &mut Rows<'_>) -> Result<Pulled, Failure> {
        self.timed(id, |session| session.pull(id, rows), |pulled| matches!(pulled, Pulled::Done(_)))
    }

    fn discard(&mut self, id: QueryId) -> Result<Summary, Failure> {
        self.timed(id, |session| session.discard(id), |_| true)
    }

    fn commit(&mut self) -> Result<String, Failure> {
        // An auto-commit statement has committed already.
        let started = (!self.auto_commit).then(Instant::now);
        let outcome = self.session.commit();
        if let Some(started) = started {
            let times = self.session.take_times();
            self.monitor.commit_ended(started.elapsed(), times, self.session.identity(), outcome.as_ref().err());
        }
        outcome
    }

    fn has_committed(&self) -> bool {
        self.session.has_committed()
    }

    fn rollback(&mut self) {
        self.session.rollback();
        for (_, statement) in self.open.drain() {
            self.monitor.statement_ended(statement, self.session.identity(), None);
        }
    }
}
