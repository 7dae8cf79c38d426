//! SHOW TRANSACTIONS and TERMINATE TRANSACTIONS. Each makes a table at once, which YIELD and WHERE then read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use retegraph_query::ast::{self, ExprKind};
use retegraph_query::plan::gra::Gra;
use retegraph_query::{Signature, Type, bind_show};
use retegraph_storage::{Code, DateTime, Duration, Error, Map, Result, Temporal, Text, Value};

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
];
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
            false => Signature { hidden_outputs: 1, ..Signature::new("SHOW TRANSACTIONS", Vec::new(), columns(SHOWN)) },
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
    ) -> Result<Procedures> {
        let mut ids = BTreeSet::new();
        self.ids.iter().try_for_each(|id| collect_ids(&evaluate(id, parameters)?, &mut ids))?;
        let open: BTreeMap<Text, Listed> =
            clients.all().into_iter().filter_map(Listed::new).map(|listed| (listed.id(), listed)).collect();
        let reader = caller.map(|caller| &caller.identity).filter(|identity| identity.is_reader);
        let is_permitted = |listed: &Listed| reader.is_none_or(|reader| reader.user == listed.client.identity.user);
        let table = if self.terminates {
            if !ids.iter().filter_map(|id| open.get(id)).all(is_permitted) {
                return Err(Error::new(Code::Forbidden, "A read-only user may terminate only their own transactions"));
            }
            ids.iter().map(|id| terminate(id, open.get(id), commits)).collect()
        } else {
            let holder = open.values().find(|listed| listed.transaction.id == commits.lock.last_holder());
            let wanted = open.iter().filter(|(id, _)| self.ids.is_empty() || ids.contains(*id));
            let mut shown: Vec<&Listed> = wanted.map(|entry| entry.1).filter(|listed| is_permitted(listed)).collect();
            shown.sort_by_key(|listed| listed.transaction.id);
            shown.into_iter().map(|listed| listed.row(holder)).collect::<Table>()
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

fn terminate(id: &Text, target: Option<&Listed>, commits: &CommitPath) -> Vec<Value> {
    let outcome = target.and_then(|target| Some((target, target.client.terminate(target.transaction.id)?)));
    let message = match outcome {
        None => "Transaction not found.",
        Some((_, Fate::Closing)) => "Unable to terminate closing transaction.",
        Some((target, _)) => {
            commits.roll_back(target.transaction.id);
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

    fn status(&self, lock_holder: Option<&Listed>) -> String {
        match self.fate {
            Fate::Terminated => format!("Terminated with reason: {}", Code::Terminated.status()),
            Fate::Closing => "Closing".into(),
            Fate::Open if self.client.is_blocked.load(Ordering::Relaxed) => {
                format!("Blocked by: [{}]", lock_holder.map(Listed::id).unwrap_or_default())
            }
            Fate::Open => "Running".into(),
        }
    }

    fn row(&self, lock_holder: Option<&Listed>) -> Vec<Value> {
        let OpenTransaction { id, database, started, metadata } = &self.transaction;
        let (elapsed, identity) = (started.0.elapsed(), &self.client.identity);
        let since_epoch = started.1.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let (utc_seconds, nanos) = (since_epoch.as_secs() as i64, since_epoch.subsec_millis() * 1_000_000);
        let start = Temporal::DateTime(DateTime { utc_seconds, nanos, offset_seconds: 0, zone: None });
        let elapsed = Duration { months: 0, days: 0, seconds: elapsed.as_secs() as i64, nanos: elapsed.subsec_nanos() };
        vec![
            database.as_str().into(),
            self.id().into(),
            if self.query.is_empty() { "".into() } else { format!("query-{id}-{}", self.query_number).into() },
            identity.connection_id.clone().into(),
            identity.address.clone().into(),
            identity.user.clone().into(),
            self.query.as_str().into(),
            start.to_string().into(),
            self.status(lock_holder).into(),
            Temporal::Duration(elapsed).into(),
            metadata.clone().unwrap_or_default().into(),
        ]
    }
}
