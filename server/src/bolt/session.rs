//! One Bolt client's transaction and open results.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use retegraph_protocol::{self as bolt, AccessMode, Failure, Interrupt, Pulled, QueryId, QueryKind, Session};

use super::admission::Seat;
use super::{failure, values};
use crate::clients::{Client, Identity, OpenTransaction};
use crate::memory::Reservation;
use crate::rows::Next;
use crate::{
    Code, Database, Error, PlanTree, Rows, StatementKind, Summary, Transaction, TransactionOptions, Value, memory,
};

const BOOKMARK_PREFIX: &str = "retegraph:";
/// A driver cannot close a result while its PULL is open, so a subscription ends each one early and is asked again.
const LONGEST_PULL: Duration = Duration::from_millis(500);

pub struct BoltSession {
    database: Database,
    client: Arc<Client>,
    interrupt: Arc<AtomicBool>,
    transaction: Option<Transaction>,
    auto_commit: bool,
    /// The commit that the last transaction made or read.
    version: u64,
    results: HashMap<QueryId, Rows>,
    row: Vec<Value>,
    /// Whether the open auto-commit statement has committed writes.
    has_committed: bool,
    /// For the largest row of that statement, from before its commit until its rows are asked for.
    room_for_rows: Option<Reservation>,
    _seat: Seat,
}

fn not_open(what: &str) -> Failure {
    failure(Error::new(Code::TransactionEnded, format!("There is no open {what}")))
}

impl BoltSession {
    pub fn new(database: Database, identity: Identity, seat: Seat) -> Self {
        Self {
            client: database.0.clients.add(identity),
            database,
            interrupt: Arc::default(),
            transaction: None,
            auto_commit: false,
            version: 0,
            results: HashMap::default(),
            row: Vec::new(),
            has_committed: false,
            room_for_rows: None,
            _seat: seat,
        }
    }

    pub fn identity(&self) -> &Identity {
        &self.client.identity
    }

    pub fn reads_feed(&self, id: QueryId) -> bool {
        self.results.get(&id).is_some_and(Rows::reads_feed)
    }

    fn end(&mut self) {
        self.has_committed = false;
        self.room_for_rows = None;
        self.client.end();
        memory::trim_if_grown(self.database.0.options.max_memory);
    }

    /// A commit is visible before its bookmark is handed out, so one that is missing now will never come.
    fn check_bookmark(&self, bookmark: &str) -> Result<(), Error> {
        let newest = self.database.0.snapshot().version;
        let message = match bookmark.strip_prefix(BOOKMARK_PREFIX).and_then(|version| version.parse::<u64>().ok()) {
            Some(version) if version <= newest => return Ok(()),
            Some(_) => format!(
                "The bookmark '{bookmark}' names a commit that this database does not have: its newest is {newest}. \
                 The bookmark is from another database, or from before a restore or a crash with relaxed durability"
            ),
            None => format!("The bookmark '{bookmark}' was not made by retegraph"),
        };
        Err(Error::new(Code::InvalidBookmark, message))
    }

    /// A write whose rows cannot be sent fails here, while it can still be rolled back.
    fn commit_statement(&mut self, rows: &Rows) -> Result<(), Failure> {
        let Some(transaction) = self.transaction.as_ref().filter(|transaction| transaction.has_written()) else {
            return self.commit_if_open();
        };
        let bytes = bolt::Rows::memory_for_row(rows.largest_row_bytes());
        if bytes > 0 && !transaction.has_committed_batches() {
            let room = Reservation::new(self.database.0.options.max_memory, bytes as u64, " to send one of its rows");
            self.room_for_rows = Some(room.map_err(failure)?);
        }
        self.commit_if_open()?;
        self.has_committed = true;
        Ok(())
    }

    fn commit_if_open(&mut self) -> Result<(), Failure> {
        if let Some(transaction) = self.transaction.take() {
            self.version = transaction.commit().map_err(failure)?;
        }
        Ok(())
    }
}

impl Drop for BoltSession {
    fn drop(&mut self) {
        self.database.0.clients.remove(&self.client);
    }
}

impl Session for BoltSession {
    fn interrupt_handle(&self) -> Arc<dyn Interrupt> {
        self.interrupt.clone()
    }

    fn begin(&mut self, options: bolt::TransactionOptions) -> Result<(), Failure> {
        options.bookmarks.iter().try_for_each(|bookmark| self.check_bookmark(bookmark)).map_err(failure)?;
        let settings = TransactionOptions {
            read_only: self.client.identity.is_reader
                || options.mode == AccessMode::Read
                || options.database == "system",
            timeout: options.timeout.filter(|timeout| !timeout.is_zero()),
            interrupt: Some(self.interrupt.clone()),
        };
        self.auto_commit = options.auto_commit;
        let metadata = (!options.metadata.is_empty()).then(|| values::map_from_bolt(options.metadata));
        let metadata = metadata.transpose().map_err(failure)?;
        let transaction =
            Transaction::new(self.database.0.clone(), settings, self.auto_commit, Some(self.client.clone()));
        let (id, started) = (transaction.id(), transaction.started());
        self.client.begin(OpenTransaction { id, database: options.database, started, metadata });
        self.transaction = Some(transaction);
        Ok(())
    }

    /// An auto-commit statement commits here, so that a slow reader of its rows does not hold the writer lock.
    fn run(&mut self, id: QueryId, query: &str, parameters: bolt::Map) -> Result<Vec<String>, Failure> {
        let transaction = self.transaction.as_mut().ok_or_else(|| not_open("transaction"))?;
        self.client.start_query(id, query);
        if !self.results.is_empty() {
            let advice = ". Fetch or discard the transaction's open results first";
            memory::check_room(self.database.0.options.max_memory, advice).map_err(failure)?;
        }
        let rows = values::map_from_bolt(parameters)
            .and_then(|parameters| transaction.run(query, parameters))
            .map_err(failure)?;
        if self.auto_commit {
            self.commit_statement(&rows)?;
        }
        let columns = rows.columns().map(String::from).collect();
        self.results.insert(id, rows);
        Ok(columns)
    }

    fn pull(&mut self, id: QueryId, out: &mut bolt::Rows<'_>) -> Result<Pulled, Failure> {
        let rows = self.results.get_mut(&id).ok_or_else(|| not_open("result"))?;
        let mut first_wait = None;
        self.room_for_rows = None;
        while out.wanted() > 0 {
            self.client.check().map_err(failure)?;
            match rows.poll(&mut self.row).map_err(failure)? {
                Next::Row => out.push(|writer| self.row.iter().for_each(|value| values::write(value, rows, writer)))?,
                Next::End => return self.discard(id).map(Pulled::Done),
                Next::Later => {
                    if first_wait.get_or_insert_with(Instant::now).elapsed() > LONGEST_PULL && rows.is_endless() {
                        break;
                    }
                    out.flush();
                    rows.wait().map_err(failure)?;
                }
            }
        }
        Ok(Pulled::More)
    }

    fn discard(&mut self, id: QueryId) -> Result<bolt::Summary, Failure> {
        self.row.clear();
        let rows = self.results.remove(&id).ok_or_else(|| not_open("result"))?;
        let summary = self.client.check().and_then(|()| rows.finish()).map_err(failure)?;
        if self.results.is_empty() && !self.auto_commit {
            self.client.end_queries();
        }
        Ok(summary_to_bolt(summary))
    }

    fn commit(&mut self) -> Result<String, Failure> {
        self.commit_if_open()?;
        self.end();
        Ok(format!("{BOOKMARK_PREFIX}{}", self.version))
    }

    fn has_committed(&self) -> bool {
        self.has_committed
    }

    fn rollback(&mut self) {
        self.results.clear();
        self.row.clear();
        self.transaction = None;
        self.end();
    }
}

fn summary_to_bolt(Summary { kind, counters, plan }: Summary) -> bolt::Summary {
    let kind = match kind {
        StatementKind::Read => QueryKind::Read,
        StatementKind::Write => QueryKind::Write,
        StatementKind::ReadWrite => QueryKind::ReadWrite,
        StatementKind::Schema => QueryKind::Schema,
    };
    let counters = bolt::Counters {
        nodes_created: counters.nodes_created,
        nodes_deleted: counters.nodes_deleted,
        relationships_created: counters.relationships_created,
        relationships_deleted: counters.relationships_deleted,
        properties_set: counters.properties_set,
        labels_added: counters.labels_added,
        labels_removed: counters.labels_removed,
        indexes_added: counters.indexes_added,
        indexes_removed: counters.indexes_removed,
        constraints_added: counters.constraints_added,
        constraints_removed: counters.constraints_removed,
        system_updates: counters.views_added
            + counters.views_removed
            + counters.triggers_added
            + counters.triggers_removed,
    };
    let is_profile = plan.as_ref().is_some_and(|plan| plan.rows.is_some());
    let plan = plan.map(|plan| plan_to_bolt(&plan, true));
    let (plan, profile) = if is_profile { (None, plan) } else { (plan, None) };
    bolt::Summary { kind, counters, plan, profile }
}

fn plan_to_bolt(plan: &PlanTree, is_root: bool) -> bolt::Map {
    use bolt::Value::{Float, Integer, List, Map, String};
    let rows = plan.rows.map(|rows| Integer(rows as i64));
    let present = |entries: Vec<(&str, Option<bolt::Value>)>| {
        entries.into_iter().filter_map(|(key, value)| Some((key.to_string(), value?))).collect()
    };
    let arguments = present(vec![
        ("Details", Some(String(plan.details.clone()))),
        ("EstimatedRows", plan.estimated_rows.map(Float)),
        ("Rows", rows.clone()),
        ("string-representation", is_root.then(|| String(plan.to_string()))),
    ]);
    present(vec![
        ("operatorType", Some(String(plan.operator.clone()))),
        ("args", Some(Map(arguments))),
        ("identifiers", Some(List(plan.columns.iter().flatten().cloned().map(String).collect()))),
        ("children", Some(List(plan.inputs.iter().map(|input| Map(plan_to_bolt(input, false))).collect()))),
        // Drivers expect the field. Queries read memory, so there are no page hits to count.
        ("dbHits", rows.as_ref().map(|_| Integer(0))),
        ("rows", rows),
    ])
}
