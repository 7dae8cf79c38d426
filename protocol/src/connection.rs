//! Bolt's state machine, on the connection's own thread.
//!
//! Every request gets one closing reply, in order. A FAILURE rolls the transaction back at once, and all
//! requests are then IGNORED until RESET; so are those that a RESET or a GOODBYE has overtaken in the queue.
//! A failure before login, a malformed request and one that is out of place also close the connection.
//!
//! A change of user is never IGNORED: it is carried out, or the connection closes. Some drivers do not read
//! its replies, and would go on with the rights of the user before.
//!
//! The thread is not from a pool: sessions waiting for a lock could fill any pool, and then the COMMIT that
//! would release the lock could not run. An idle connection gives its thread up, and gets a new one with its next
//! request.

use std::any::Any;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{io, thread};

use bolt_proto::Message;

use crate::handshake::{Dialect, Version};
use crate::lease::Lease;
use crate::link::{Link, Next};
use crate::metadata::Metadata;
use crate::notifications::Filter;
use crate::reply::{self, Completion};
use crate::request::{Begin, Demand, Request, Target, Token};
use crate::{Backend, Failure, Login, Map, Pulled, QueryId, RecordWriter, Rows, Session, TransactionOptions};

type Result<T> = std::result::Result<T, Failure>;

pub(crate) fn spawn(link: Arc<Link>, backend: Arc<dyn Backend>, version: Version) -> io::Result<()> {
    static CONNECTIONS: AtomicU64 = AtomicU64::new(0);
    let dialect = Dialect::new(version);
    let connection = Connection {
        writer: RecordWriter::new(dialect, Some(Lease::new(backend.clone()))),
        request_lease: Lease::new(backend.clone()),
        link,
        backend,
        id: format!("bolt-{}", CONNECTIONS.fetch_add(1, Ordering::Relaxed)),
        dialect,
        client: None,
        session: None,
        transaction: None,
        health: Health::Good,
        is_next_retried: false,
    };
    start_thread(Box::new(connection))
}

/// If the system gives no thread, the connection is dropped, and so ends.
fn start_thread(mut connection: Box<Connection>) -> io::Result<()> {
    let builder = thread::Builder::new().name(connection.id.clone()).stack_size(connection.link.config.stack_bytes);
    let serve = move || {
        connection.serve();
        if connection.health != Health::Closing {
            connection.writer.shrink_to(0);
            connection.link.clone().rest(Box::new(move || _ = start_thread(connection)));
        }
    };
    builder.spawn(serve).map(drop)
}

struct Connection {
    link: Arc<Link>,
    backend: Arc<dyn Backend>,
    id: String,
    dialect: Dialect,
    writer: RecordWriter,
    /// For the values of the request that is being answered.
    request_lease: Lease,
    /// Whether TELEMETRY has announced that the driver would run the next transaction again.
    is_next_retried: bool,
    /// Known after HELLO.
    client: Option<Client>,
    session: Option<Box<dyn Session>>,
    transaction: Option<Transaction>,
    health: Health,
}

struct Client {
    user_agent: String,
    dialled_address: Option<String>,
    notifications: Filter,
}

#[derive(PartialEq)]
enum Health {
    Good,
    /// Nothing has been run since a RESET ended a transaction.
    JustReset,
    Failed,
    Closing,
}

struct Transaction {
    auto_commit: bool,
    database: String,
    notifications: Filter,
    queries_run: u64,
    open_results: BTreeMap<QueryId, OpenResult>,
}

struct OpenResult {
    columns: usize,
    has_rows: bool,
    streaming_time: Duration,
}

impl Drop for Connection {
    fn drop(&mut self) {
        // Even if a session panics while it rolls back or is dropped, the task must learn that we are done.
        let _ = catch_unwind(AssertUnwindSafe(|| self.roll_back()));
        let _ = catch_unwind(AssertUnwindSafe(|| drop(self.session.take())));
        self.link.finish();
    }
}

impl Connection {
    /// Returns when the connection is closing or idle.
    fn serve(&mut self) {
        while self.health != Health::Closing {
            match self.link.next() {
                Next::Request { message, interrupted } => {
                    let outcome = catch_unwind(AssertUnwindSafe(|| self.answer(message, interrupted)));
                    self.request_lease.shrink_to(0);
                    if let Err(failure) = outcome.unwrap_or_else(|panic| Err(panic_failure(&*panic))) {
                        self.fail(failure);
                    }
                }
                Next::Refused(failure) => self.fail(failure),
                Next::Closed => self.health = Health::Closing,
                Next::Idle => return,
            }
        }
    }

    fn fail(&mut self, mut failure: Failure) {
        if self.session.as_ref().is_some_and(|session| session.has_committed()) {
            failure = failure.after_commit();
        }
        let told = self.link.send(reply::failure(&failure, self.dialect)).is_ok();
        let recoverable = told && self.session.is_some() && !failure.breaks_protocol();
        self.health = if recoverable { Health::Failed } else { Health::Closing };
        self.roll_back();
    }

    fn roll_back(&mut self) {
        if let (Some(_), Some(session)) = (self.transaction.take(), &mut self.session) {
            session.rollback();
        }
    }

    fn answer(&mut self, message: Vec<u8>, interrupted: bool) -> Result<()> {
        let logged_in = self.session.is_some();
        // The session makes its own copy of the values.
        let has_room = |bytes| self.request_lease.cover(2 * bytes);
        let request = match message[..] {
            [] => Err(Failure::no_memory_for("a request")),
            _ => Request::decode(&message, self.dialect, self.link.config.limits_when(logged_in), has_room),
        };
        drop(message);
        let metadata = match request {
            Err(failure) if failure.breaks_protocol() => return Err(failure),
            Ok(Request::Goodbye) => {
                self.health = Health::Closing;
                return Ok(());
            }
            request if !logged_in => self.admit(request?)?,
            Ok(Request::Reset) => {
                self.health = if self.transaction.is_some() { Health::JustReset } else { Health::Good };
                self.roll_back();
                self.is_next_retried = false;
                self.link.reset_done();
                Metadata::default()
            }
            Ok(request @ (Request::Hello { .. } | Request::Logon(_))) => {
                return Err(out_of_place(&request, "after login"));
            }
            // The RESET behind it would end the transaction and the failure anyway.
            Ok(Request::Logoff) if interrupted => self.log_off(),
            Ok(request @ Request::Logoff) if self.health == Health::Failed => {
                return Err(out_of_place(&request, "between a failure and RESET"));
            }
            _ if interrupted || self.health == Health::Failed => return self.link.send(Message::Ignored),
            // The JavaScript driver may answer the last batch after it has sent RESET, and then reuse the connection.
            Ok(Request::Discard(_)) if self.health == Health::JustReset => Metadata::default(),
            request => {
                self.health = Health::Good;
                self.execute(request?)?
            }
        };
        self.link.send(reply::success(metadata))
    }

    fn admit(&mut self, request: Request) -> Result<Metadata> {
        match (request, &self.client) {
            (Request::Hello { user_agent, address, wants_utc, token, notifications }, None) => {
                self.client = Some(Client { user_agent, dialled_address: address, notifications });
                let patched = wants_utc && self.dialect.since(4, 3) && !self.dialect.utc;
                self.dialect.utc |= patched;
                let lease = Some(Lease::new(self.backend.clone()));
                self.writer = RecordWriter::new(self.dialect, lease);
                if !self.dialect.since(5, 1) {
                    self.log_in(token)?;
                }
                // With this hint, drivers stop asking for a routing table before every query.
                let hints = Metadata::default().with_some("ssr.enabled", self.dialect.since(5, 8).then_some(true));
                // With this one, they say which transactions they would retry.
                let hints = hints.with_some("telemetry.enabled", self.dialect.since(5, 4).then_some(true));
                Ok(Metadata::default()
                    .with("server", self.link.config.server_agent.as_str())
                    .with("connection_id", self.id.as_str())
                    .with_some("hints", self.dialect.since(4, 3).then_some(hints))
                    .with_some("patch_bolt", patched.then(|| vec!["utc"])))
            }
            (Request::Logon(token), Some(_)) => self.log_in(token).map(|()| Metadata::default()),
            (request, None) => Err(out_of_place(&request, "before HELLO")),
            (request, Some(_)) => Err(out_of_place(&request, "before LOGON")),
        }
    }

    fn log_in(&mut self, Token { scheme, principal, credentials }: Token) -> Result<()> {
        let user_agent = self.client.as_ref().map(|client| client.user_agent.clone()).unwrap_or_default();
        let login = Login { connection_id: self.id.clone(), user_agent, scheme, principal, credentials };
        let session = self.backend.open_session(&login)?;
        self.link.logged_in(session.interrupt_handle());
        self.session = Some(session);
        Ok(())
    }

    fn log_off(&mut self) -> Metadata {
        self.roll_back();
        self.link.logged_off();
        self.session = None;
        Metadata::default()
    }

    fn execute(&mut self, request: Request) -> Result<Metadata> {
        let auto_commit = self.transaction.as_ref().map(|transaction| transaction.auto_commit);
        match (request, auto_commit) {
            (Request::Run { query, parameters, begin }, None) => {
                let metadata = self.begin(begin, true)?;
                self.run(&query, parameters, metadata)
            }
            (Request::Run { query, parameters, .. }, Some(false)) => self.run(&query, parameters, Metadata::default()),
            (Request::Pull(demand), Some(_)) => self.stream(demand, true),
            (Request::Discard(demand), Some(_)) => self.stream(demand, false),
            (Request::Begin(begin), None) => self.begin(begin, false),
            (Request::Commit, Some(false)) => self.commit(Metadata::default()),
            (Request::Rollback, Some(false)) => {
                self.roll_back();
                Ok(Metadata::default())
            }
            (Request::Route { address, target }, None) => self.route(address, &target),
            (Request::Telemetry { is_retried }, None) => {
                self.is_next_retried = is_retried;
                Ok(Metadata::default())
            }
            (Request::Logoff, None) => Ok(self.log_off()),
            (request, None) => Err(out_of_place(&request, "outside a transaction")),
            (request, Some(false)) => Err(out_of_place(&request, "inside a transaction")),
            (request, Some(true)) => Err(out_of_place(&request, "while an auto-commit result is open")),
        }
    }

    fn resolve(&self, target: &Target) -> Result<String> {
        if target.impersonated_user.is_some() {
            return Err(Failure::bad_argument("Impersonation is not supported"));
        }
        self.backend.resolve_database(named_database(target))
    }

    fn route(&self, address: Option<String>, target: &Target) -> Result<Metadata> {
        let proper_name = self.resolve(target)?;
        // Drivers file the table under this name, and then look for it under the one they asked for.
        let database = named_database(target).map_or(proper_name, String::from);
        // The address that the client dialled is the one known to work, whatever lies between us.
        let dialled = address.as_ref().or_else(|| self.client.as_ref()?.dialled_address.as_ref());
        let address = dialled.unwrap_or(&self.link.config.fallback_address);
        Ok(reply::routing_table(&self.backend.routes(address), self.dialect.since(4, 4).then_some(database)))
    }

    fn begin(&mut self, begin: Begin, auto_commit: bool) -> Result<Metadata> {
        let Begin { target, mode, timeout, bookmarks, metadata, notifications } = begin;
        let is_retried = std::mem::take(&mut self.is_next_retried) && !auto_commit;
        let database = self.resolve(&target)?;
        let announce = self.dialect.since(5, 8) && named_database(&target).is_none();
        let reply = Metadata::default().with_some("db", announce.then_some(database.as_str()));
        self.transaction = Some(Transaction {
            auto_commit,
            database: database.clone(),
            notifications: self.client.as_ref().map_or(notifications, |client| notifications.or(client.notifications)),
            queries_run: 0,
            open_results: BTreeMap::new(),
        });
        let (session, _) = open(&mut self.session, &mut self.transaction);
        session.begin(TransactionOptions { auto_commit, is_retried, mode, database, timeout, bookmarks, metadata })?;
        Ok(reply)
    }

    fn run(&mut self, query: &str, parameters: Map, reply: Metadata) -> Result<Metadata> {
        let (session, transaction) = open(&mut self.session, &mut self.transaction);
        let limit = self.link.config.max_open_results;
        if transaction.open_results.len() >= limit {
            return Err(Failure::bad_argument(format!("A transaction cannot have more than {limit} open results")));
        }
        let started = Instant::now();
        let id = transaction.queries_run;
        transaction.queries_run += 1;
        let fields = session.run(id, query, parameters)?;
        transaction
            .open_results
            .insert(id, OpenResult { columns: fields.len(), has_rows: false, streaming_time: Duration::ZERO });
        Ok(reply
            .with("fields", fields)
            .with("t_first", started.elapsed().as_millis() as i64)
            // Our own key. It tells a client that never gets the summary, as after a RESET, that the writes stay.
            .with_some("committed", session.has_committed().then_some(true))
            .with_some("qid", (!transaction.auto_commit).then_some(id as i64)))
    }

    fn stream(&mut self, demand: Demand, send_rows: bool) -> Result<Metadata> {
        let (session, transaction) = open(&mut self.session, &mut self.transaction);
        let id = demand.query.unwrap_or(transaction.queries_run.saturating_sub(1));
        let Some(result) = transaction.open_results.get_mut(&id) else {
            return Err(Failure::bad_argument(format!("There is no open result with qid {id}")));
        };
        let started = Instant::now();
        let reads_rows = send_rows || demand.rows.is_some();
        let pulled = if reads_rows {
            let wanted = demand.rows.unwrap_or(u64::MAX);
            let mut rows = Rows {
                link: &self.link,
                writer: send_rows.then_some(&mut self.writer),
                columns: result.columns,
                wanted,
            };
            let pulled = session.pull(id, &mut rows);
            result.has_rows |= rows.wanted < wanted;
            self.writer.shrink_to(self.link.config.reply_buffer_bytes);
            pulled?
        } else {
            Pulled::Done(session.discard(id)?)
        };
        result.streaming_time += started.elapsed();
        let Pulled::Done(mut summary) = pulled else {
            return Ok(Metadata::default().with("has_more", true));
        };
        let completion = if result.columns == 0 || summary.plan.is_some() {
            Completion::NoResult
        } else if result.has_rows {
            Completion::Rows
        } else if reads_rows {
            Completion::NoRows
        } else {
            Completion::Unknown
        };
        summary.notifications.retain(|notification| transaction.notifications.lets_pass(notification));
        let reply = reply::summary(summary, completion, self.dialect)
            .with("t_last", result.streaming_time.as_millis() as i64)
            .with("db", transaction.database.as_str());
        transaction.open_results.remove(&id);
        if transaction.auto_commit { self.commit(reply) } else { Ok(reply) }
    }

    fn commit(&mut self, reply: Metadata) -> Result<Metadata> {
        let (session, transaction) = open(&mut self.session, &mut self.transaction);
        while let Some((id, _)) = transaction.open_results.pop_first() {
            session.discard(id)?;
        }
        // A session need not notice an interrupt, but work that its client has called off must not commit.
        if self.link.is_interrupted() {
            return Err(Failure::terminated());
        }
        let bookmark = session.commit()?;
        self.transaction = None;
        Ok(reply.with("bookmark", bookmark))
    }
}

fn open<'a>(
    session: &'a mut Option<Box<dyn Session>>,
    transaction: &'a mut Option<Transaction>,
) -> (&'a mut Box<dyn Session>, &'a mut Transaction) {
    session.as_mut().zip(transaction.as_mut()).expect("the state machine only gets here inside a transaction")
}

fn named_database(target: &Target) -> Option<&str> {
    target.database.as_deref().filter(|name| !name.is_empty())
}

fn out_of_place(request: &Request, when: &str) -> Failure {
    Failure::out_of_place(format!("{} is not allowed {when}", request.name()))
}

fn panic_failure(panic: &(dyn Any + Send)) -> Failure {
    let text = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref::<&str>().copied());
    Failure::internal(text.unwrap_or("the request panicked"))
}
