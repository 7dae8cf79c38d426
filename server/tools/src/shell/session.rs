//! Runs statements and commands on one connection.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use clap::ValueEnum;
use retegraph_protocol::{Client, Map, Value};
use retegraph_storage::Quoted;
use signal_hook::consts::SIGINT;

use super::output::{Format, Output, Style};
use super::server::{Server, all_rows, failure_in};
use super::{summary, values, watch};
use crate::terminal::printable;

/// The usage and the meaning of each command.
pub const COMMANDS: [(&str, &str); 14] = [
    (":begin", "Start a transaction"),
    (":commit", "Commit it"),
    (":rollback", "Roll it back"),
    (":param NAME => VALUE", "Set $NAME to the value of an expression; also :param {a: 1, b: 2}"),
    (":param clear", "Forget the parameters"),
    (":params", "List the parameters"),
    (":schema", "List the labels, relationship types, indexes and constraints"),
    (":views", "List the views, in short"),
    (":watch VIEW", "Show a view's rows as they change, until Ctrl-C"),
    (":source FILE", "Run a script"),
    (":format table|csv|json", "Choose how rows are written"),
    (":use DATABASE", "Accept the name of the one database"),
    (":help", "Show this"),
    (":exit", "Leave; also :quit and Ctrl-D"),
];
const KEYS: &str = "A statement ends with a semicolon. Tab completes, Ctrl-R searches the history, and Ctrl-C cancels.";
const MAX_SCRIPT_DEPTH: usize = 8;
/// A statement with none of these only reads.
const WRITING_WORDS: &str = "ALTER CALL CREATE DELETE DROP GRANT INSERT MERGE REMOVE RENAME REVOKE SET";
const SCHEMA_LISTINGS: [&str; 4] = [
    "CALL db.labels()",
    "CALL db.relationshipTypes()",
    "SHOW INDEXES YIELD name AS index, type, labelsOrTypes, properties, state",
    "SHOW CONSTRAINTS YIELD name AS constraint, type, labelsOrTypes, properties",
];
const VIEW_LISTING: &str = "SHOW VIEWS YIELD name, state, rows, memory, columns, error";
const CANCELLED: &str = "Cancelled";
const IN_DOUBT: &str = "It may or may not have committed.";

/// Why an entry did not run to its end.
pub enum Stop {
    Failed(String),
    Cancelled(String),
    OutputClosed,
}

impl Stop {
    pub fn at(self, place: &str) -> Self {
        self.reworded(|message| format!("{place}: {message}"))
    }

    fn with_note(self, note: &str) -> Self {
        self.reworded(|message| format!("{message}\n{note}"))
    }

    fn reworded(self, reword: impl FnOnce(String) -> String) -> Self {
        match self {
            Self::Failed(message) => Self::Failed(reword(message)),
            Self::Cancelled(message) => Self::Cancelled(reword(message)),
            Self::OutputClosed => self,
        }
    }
}

/// For errors of the output. Those of the connection go through [`Session::request`].
impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe { Self::OutputClosed } else { Self::Failed(error.to_string()) }
    }
}

pub struct Session {
    pub server: Arc<Server>,
    pub style: Style,
    /// `None` once the connection is lost. The next request makes a new one.
    client: Option<Client>,
    cancel: Arc<AtomicBool>,
    parameters: Map,
    has_exited: bool,
    /// How many `:source` commands are running.
    script_depth: usize,
}

impl Session {
    pub fn new(server: Server, mut client: Client, style: Style) -> io::Result<Self> {
        let cancel = Arc::<AtomicBool>::default();
        signal_hook::flag::register(SIGINT, cancel.clone())?;
        client.cancel_on(cancel.clone())?;
        Ok(Self {
            server: server.into(),
            style,
            client: Some(client),
            cancel,
            parameters: Map::new(),
            has_exited: false,
            script_depth: 0,
        })
    }

    pub fn has_exited(&self) -> bool {
        self.has_exited
    }

    pub fn is_in_transaction(&self) -> bool {
        self.client.as_ref().is_some_and(Client::is_in_transaction)
    }

    pub fn parameter_names(&self) -> Vec<String> {
        self.parameters.iter().map(|(name, _)| name.clone()).collect()
    }

    /// Forgets a Ctrl-C that came too late for its statement.
    pub fn clear_cancellation(&self) {
        self.cancel.store(false, Ordering::Relaxed);
    }

    /// Stops a statement whose rows are no longer wanted.
    pub fn reset(&mut self) {
        self.client.take_if(|client| client.reset().is_err());
    }

    pub fn request<T>(&mut self, work: impl FnOnce(&mut Client, &Map) -> io::Result<T>) -> Result<T, Stop> {
        let client = match &mut self.client {
            Some(client) => client,
            none => {
                let mut client =
                    self.server.connect().map_err(|error| Stop::Failed(self.server.cannot_connect(&error)))?;
                client.cancel_on(self.cancel.clone())?;
                none.insert(client)
            }
        };
        work(client, &self.parameters).map_err(|error| match failure_in(&error) {
            failure if error.kind() == io::ErrorKind::Interrupted => {
                // Such as the batches that stay.
                let news = failure.filter(|failure| failure.message.contains("committed"));
                Stop::Cancelled(news.map_or(CANCELLED.into(), |news| format!("{CANCELLED}: {}", news.message)))
            }
            Some(failure) => Stop::Failed(failure.to_string()),
            None => {
                self.client = None;
                Stop::Failed(format!("The connection to {} is lost: {error}", self.server.address))
            }
        })
    }

    pub fn execute(&mut self, entry: &str) -> Result<(), Stop> {
        let was_in_transaction = self.is_in_transaction();
        let outcome = match entry.strip_prefix(':') {
            _ if self.has_exited => Ok(()),
            // The script's own entries say what became of the transaction.
            Some(command) if command.to_lowercase().starts_with("source") => return self.command(command),
            Some(command) => self.command(command),
            None => self.statement(entry),
        };
        outcome.map_err(|stop| match (was_in_transaction && !self.is_in_transaction(), &self.client) {
            (true, None) if entry.eq_ignore_ascii_case(":commit") => stop.with_note(IN_DOUBT),
            (true, _) => stop.with_note("The transaction was rolled back."),
            (false, _) => stop,
        })
    }

    fn statement(&mut self, query: &str) -> Result<(), Stop> {
        let (started, may_commit) = (Instant::now(), !self.is_in_transaction() && may_write(query));
        let mut is_sent = false;
        let answer = self.request(|client, parameters| {
            is_sent = true;
            client.run_with(query, parameters)
        });
        let columns = answer.map_err(|stop| match (may_commit && is_sent, &self.client, &stop) {
            (true, None, _) => stop.with_note(IN_DOUBT),
            (true, _, Stop::Cancelled(message)) if message == CANCELLED => stop.with_note("Nothing was committed."),
            _ => stop,
        })?;
        let mut output = Output::new(self.style, columns);
        let next_row = |client: &mut Client, _: &Map| Ok(client.next_row()?.map(|row| (row, client.has_row_at_hand())));
        loop {
            match self.request(next_row) {
                Ok(Some((row, is_next_at_hand))) => output.add(&row, is_next_at_hand)?,
                Ok(None) => break,
                // The server commits before it names the columns.
                Err(stop) if may_commit => {
                    return Err(stop.with_note("The statement had run to its end, so whatever it wrote is committed."));
                }
                Err(stop) => return Err(stop),
            }
        }
        let (elapsed, metadata) = (started.elapsed(), self.request(|client, _| Ok(client.summary().clone()))?);
        let rows = output.finish(summary::is_only_explained(&metadata))?;
        Ok(summary::print(&metadata, rows, elapsed, self.style)?)
    }

    fn command(&mut self, text: &str) -> Result<(), Stop> {
        let (name, argument) = text.split_at(text.find(|c: char| !c.is_alphanumeric()).unwrap_or(text.len()));
        let refuse = |message: &str| Err(Stop::Failed(message.into()));
        match (name.to_lowercase().as_str(), argument.trim(), self.is_in_transaction()) {
            ("begin", "", true) => return refuse("A transaction is open already"),
            ("commit" | "rollback", "", false) => return refuse("There is no open transaction"),
            ("watch", _, true) => return refuse("End the transaction before :watch"),
            ("begin", "", _) => self.request(|client, _| client.begin())?,
            ("commit", "", _) => self.request(|client, _| client.commit())?,
            ("rollback", "", _) => self.request(|client, _| client.rollback())?,
            ("param" | "params", "" | "list", _) => self.list_parameters()?,
            ("param" | "params", "clear", _) => self.parameters.clear(),
            ("param" | "params", setting, _) => self.set_parameters(setting)?,
            ("schema", "", _) => SCHEMA_LISTINGS.iter().try_for_each(|listing| self.statement(listing))?,
            ("views", "", _) => self.statement(VIEW_LISTING)?,
            ("watch", view, _) if !view.is_empty() => watch::watch(self, &unquoted(view))?,
            ("source", path, _) if !path.is_empty() => self.source(path.trim_matches(['"', '\'']))?,
            ("format", format, _) => match Format::from_str(format, true) {
                Ok(format) => self.style.format = format,
                Err(_) => return refuse("Usage: :format table|csv|json"),
            },
            ("use", database, _) if !database.is_empty() => {
                let query = format!("USE {} SHOW VIEWS YIELD name LIMIT 0", Quoted(&unquoted(database)));
                self.request(|client, _| all_rows(client, &query, &[]))?;
            }
            ("help", ..) => {
                let lines = COMMANDS.map(|(usage, meaning)| format!("{usage:24}{meaning}\n"));
                writeln!(io::stdout(), "{}\n{KEYS}", lines.concat())?;
            }
            ("exit" | "quit", "", _) => self.has_exited = true,
            (name, ..) => {
                let known = COMMANDS.iter().find(|(usage, _)| usage[1..].split(' ').next() == Some(name));
                return refuse(&match known {
                    Some((usage, _)) => format!("Usage: {usage}"),
                    None => format!("There is no command :{name}. :help lists them"),
                });
            }
        }
        Ok(())
    }

    fn source(&mut self, path: &str) -> Result<(), Stop> {
        if self.script_depth == MAX_SCRIPT_DEPTH {
            return Err(Stop::Failed(format!(":source is nested more than {MAX_SCRIPT_DEPTH} deep")));
        }
        let file = File::open(path).map_err(|error| Stop::Failed(format!("cannot read {path}: {error}")))?;
        self.script_depth += 1;
        let outcome = super::run_entries(self, Some(path), file, &AtomicBool::default());
        self.script_depth -= 1;
        outcome
    }

    fn list_parameters(&self) -> io::Result<()> {
        self.parameters.iter().try_for_each(|(name, value)| {
            writeln!(io::stdout(), ":param {} => {}", printable(&Quoted(name).to_string()), values::literal(value))
        })
    }

    /// Takes `name => value`, `name: value` or a map. The server works the values out.
    pub fn set_parameters(&mut self, setting: &str) -> Result<(), Stop> {
        let usage = || Stop::Failed("A parameter is set as NAME => VALUE, or as {NAME: VALUE, …}".into());
        let setting = setting.trim();
        let query = if setting.starts_with('{') {
            format!("RETURN {setting}\nAS parameters")
        } else {
            let (name, value) = split_setting(setting).ok_or_else(usage)?;
            format!("RETURN {{{}: {value}\n}} AS parameters", Quoted(&unquoted(name)))
        };
        let mut rows = self.request(|client, parameters| all_rows(client, &query, parameters))?;
        let Some(Value::Map(entries)) = rows.pop().and_then(|mut row| row.pop()) else { return Err(usage()) };
        if entries.iter().any(|(_, value)| holds_element(value)) {
            return Err(Stop::Failed("Nodes, relationships and paths cannot be parameters".into()));
        }
        self.parameters.retain(|(old, _)| entries.iter().all(|(new, _)| new != old));
        self.parameters.extend(entries);
        Ok(())
    }
}

fn split_setting(setting: &str) -> Option<(&str, &str)> {
    let mut is_quoted = false;
    let name_end = setting.find(|c: char| {
        is_quoted ^= c == '`';
        !(is_quoted || c.is_alphanumeric() || c == '_' || c == '`')
    })?;
    let (name, rest) = setting.split_at(name_end);
    let value = ["=>", ":", "="].into_iter().find_map(|sign| rest.trim_start().strip_prefix(sign))?;
    (!name.is_empty()).then_some((name, value))
}

fn unquoted(name: &str) -> String {
    let inner = name.strip_prefix('`').and_then(|name| name.strip_suffix('`'));
    inner.map_or_else(|| name.into(), |inner| inner.replace("``", "`"))
}

fn holds_element(value: &Value) -> bool {
    match value {
        Value::List(items) => items.iter().any(holds_element),
        Value::Map(entries) => entries.iter().any(|(_, value)| holds_element(value)),
        other => matches!(other, Value::Element(_)),
    }
}

fn may_write(query: &str) -> bool {
    let mut words = query.split(|c: char| !c.is_alphanumeric());
    words.any(|word| WRITING_WORDS.split(' ').any(|writing| word.eq_ignore_ascii_case(writing)))
}
