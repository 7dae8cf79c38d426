//! SHOW TRANSACTIONS and TERMINATE TRANSACTIONS. Each makes a table at once, which YIELD and WHERE then read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use retegraph_query::ast::{self, ExprKind};
use retegraph_query::plan::gra::Gra;
use retegraph_query::{Signature, Type, before_password, bind_show};
use retegraph_storage::{Code, DateTime, Duration, Error, Map, Result, Temporal, Text, Value};

use crate::access::Level;
use crate::claims::Claims;
use crate::clients::{Activity, Client, Clients, Fate, OpenTransaction};
use crate::commit::CommitPath;
use crate::procedures::{Namespace, Procedures, Table, columns};

const TEXT: Type = Type::STRING;
const SHOWN: &[(&str, Type)] = &[
    ("database", TEXT),
    ("transactionId", TEXT),
    ("currentQueryId", TEXT),
    ("connectionId", TEXT),
    ("clientAddress", TEXT),
    ("username", TEXT),
    ("currentQuery", TEXT),
    ("startTime", TEXT),
    ("status", TEXT),
    ("elapsedTime", Type::DURATION),
    ("metaData", Type::MAP),
    ("waitTime", Type::DURATION),
    ("waits", Type::INTEGER),
    ("conflicts", Type::INTEGER),
    ("retries", Type::INTEGER),
];
/// So many of the last columns take a YIELD.
const HIDDEN: usize = 5;
const TERMINATED: &[(&str, Type)] = &[("transactionId", TEXT), ("username", TEXT), ("message", TEXT)];
const ID_INFIX: &str = "-transaction-";

pub struct Command {
    pub plan: Arc<Gra>,
    source: Signature,
    terminates: bool,
    ids: Vec<ast::Expr>,
}

/// A transaction as it was when the command began.
struct Listed {
    client: Arc<Client>,
    transaction: OpenTransaction,
    query: String,
    query_number: u64,
    fate: Fate,
}

impl Command {
    pub fn new(command: ast::Transactions, text: &str, schema: &Namespace) -> Result<Self> {
        let ast::Transactions { terminates, ids, show } = command;
        let source = match terminates {
            true => Signature::new("TERMINATE TRANSACTIONS", Vec::new(), columns(TERMINATED)),
            false => {
                Signature { hidden_outputs: HIDDEN, ..Signature::new("SHOW TRANSACTIONS", Vec::new(), columns(SHOWN)) }
            }
        };
        Ok(Self { plan: Arc::new(bind_show(&show, &source, text, schema)?), source, terminates, ids })
    }

    /// Carries the command out, and returns the source that its plan reads. `caller` is `None` when embedded.
    pub fn execute(
        &self,
        parameters: &Map,
        caller: Option<&Client>,
        clients: &Clients,
        commits: &CommitPath,
        claims: &Claims,
    ) -> Result<Procedures> {
        let mut ids = BTreeSet::new();
        self.ids.iter().try_for_each(|id| collect_ids(&evaluate(id, parameters)?, &mut ids))?;
        let open: BTreeMap<Text, Listed> =
            clients.all().into_iter().filter_map(Listed::new).map(|listed| (listed.id(), listed)).collect();
        let limited = caller.filter(|caller| caller.pass.level() < Level::Admin).map(|caller| &caller.identity);
        let is_permitted = |listed: &Listed| {
            limited
                .is_none_or(|own| own.user == listed.client.identity.user && own.login == listed.client.identity.login)
        };
        let table = if self.terminates {
            if !ids.iter().filter_map(|id| open.get(id)).all(is_permitted) {
                return Err(Error::new(Code::Forbidden, "Only an admin may terminate the transaction of another user"));
            }
            ids.iter().map(|id| terminate(id, open.get(id), commits, claims)).collect()
        } else {
            let by_number: BTreeMap<u64, &Text> = open.iter().map(|(id, listed)| (listed.transaction.id, id)).collect();
            let obstacles = |listed: &Listed| {
                let mut numbers = claims.obstacles_of(listed.transaction.id);
                numbers.extend(listed.client.is_blocked.load(Ordering::Relaxed).then(|| commits.lock.last_holder()));
                let ids = numbers.iter().filter_map(|number| Some(by_number.get(number)?.as_str()));
                (!numbers.is_empty()).then(|| ids.collect::<Vec<_>>().join(", "))
            };
            let wanted = open.iter().filter(|(id, _)| self.ids.is_empty() || ids.contains(*id));
            let mut shown: Vec<&Listed> = wanted.map(|entry| entry.1).filter(|listed| is_permitted(listed)).collect();
            shown.sort_by_key(|listed| listed.transaction.id);
            shown.into_iter().map(|listed| listed.row(obstacles(listed))).collect::<Table>()
        };
        Ok(Procedures::of_one_table(self.source.clone(), table))
    }
}

fn evaluate(id: &ast::Expr, parameters: &Map) -> Result<Value> {
    match &id.kind {
        ExprKind::String(text) => Ok(text.as_str().into()),
        ExprKind::List(items) => items.iter().map(|item| evaluate(item, parameters)).collect(),
        ExprKind::Parameter(name) => (parameters.get(name).cloned())
            .ok_or_else(|| Error::new(Code::ParameterMissing, format!("Expected parameter(s): {name}"))),
        _ => Err(Error::new(Code::SyntaxError, "A transaction id must be a string, a parameter or a list of them")),
    }
}

fn collect_ids(value: &Value, ids: &mut BTreeSet<Text>) -> Result<()> {
    match value {
        Value::List(items) => items.iter().try_for_each(|item| collect_ids(item, ids)),
        Value::String(id) if id.rsplit_once(ID_INFIX).is_some_and(|(_, number)| number.parse::<u64>().is_ok()) => {
            ids.insert(id.to_lowercase().into());
            Ok(())
        }
        Value::String(_) => Err(Error::argument("A transaction id has the form neo4j-transaction-123")),
        other => Err(Error::type_error(format!("A transaction id must be a String, not {}", other.type_name()))),
    }
}

fn terminate(id: &Text, target: Option<&Listed>, commits: &CommitPath, claims: &Claims) -> Vec<Value> {
    let outcome = target.and_then(|target| Some((target, target.client.terminate(target.transaction.id)?)));
    let message = match outcome {
        None => "Transaction not found.",
        Some((_, Fate::Closing)) => "Unable to terminate closing transaction.",
        Some((target, _)) => {
            commits.roll_back(target.transaction.id);
            claims.oust(target.transaction.id);
            "Transaction terminated."
        }
    };
    vec![id.clone().into(), outcome.map(|(target, _)| target.client.identity.user.clone()).into(), message.into()]
}

impl Listed {
    fn new(client: Arc<Client>) -> Option<Self> {
        let (Activity { transaction, query, query_number }, fate) = client.activity();
        Some(Self { client, transaction: transaction?, query, query_number, fate })
    }

    fn id(&self) -> Text {
        format!("{}{ID_INFIX}{}", self.transaction.database, self.transaction.id).into()
    }

    /// `obstacles` are the ids of the transactions that it is waiting for, if it is waiting.
    fn status(&self, obstacles: Option<String>) -> String {
        match self.fate {
            Fate::Terminated => format!("Terminated with reason: {}", Code::Terminated.status()),
            Fate::Closing => "Closing".into(),
            Fate::Open => obstacles.map_or("Running".into(), |ids| format!("Blocked by: [{ids}]")),
        }
    }

    fn row(&self, obstacles: Option<String>) -> Vec<Value> {
        let OpenTransaction { id, database, started, metadata } = &self.transaction;
        let (elapsed, identity) = (started.0.elapsed(), &self.client.identity);
        let since_epoch = started.1.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let (utc_seconds, nanos) = (since_epoch.as_secs() as i64, since_epoch.subsec_millis() * 1_000_000);
        let start = Temporal::DateTime(DateTime { utc_seconds, nanos, offset_seconds: 0, zone: None });
        let contention = self.client.contention.figures();
        vec![
            database.as_str().into(),
            self.id().into(),
            if self.query.is_empty() { "".into() } else { format!("query-{id}-{}", self.query_number).into() },
            identity.connection_id.clone().into(),
            identity.address.clone().into(),
            identity.user.clone().into(),
            before_password(&self.query).map_or(self.query.as_str().into(), |start| format!("{start} ******").into()),
            start.to_string().into(),
            self.status(obstacles).into(),
            as_value(elapsed),
            metadata.clone().unwrap_or_default().into(),
            as_value(contention.wait_time),
            (contention.waits as i64).into(),
            (contention.conflicts as i64).into(),
            (contention.retries as i64).into(),
        ]
    }
}

fn as_value(time: std::time::Duration) -> Value {
    Temporal::Duration(Duration { months: 0, days: 0, seconds: time.as_secs() as i64, nanos: time.subsec_nanos() })
        .into()
}
