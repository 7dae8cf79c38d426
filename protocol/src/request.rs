//! The messages a client can send, and which Bolt version has which.

use std::time::Duration;

use crate::decode::Decoder;
use crate::handshake::Dialect;
use crate::notifications::Filter;
use crate::{AccessMode, Failure, Limits, Map, QueryId, Value};

/// RESET and GOODBYE interrupt the work before them. They have no fields, so they are recognised without decoding.
pub(crate) fn interrupts(message: &[u8]) -> bool {
    matches!(message, [0xB0, 0x0F | 0x02])
}

type Result<T> = std::result::Result<T, Failure>;

pub(crate) enum Request {
    Hello { user_agent: String, address: Option<String>, wants_utc: bool, token: Token, notifications: Filter },
    Logon(Token),
    Logoff,
    Goodbye,
    Reset,
    Telemetry { is_retried: bool },
    Route { address: Option<String>, target: Target },
    Begin(Begin),
    Run { query: String, parameters: Map, begin: Begin },
    Pull(Demand),
    Discard(Demand),
    Commit,
    Rollback,
}

pub(crate) struct Token {
    pub scheme: String,
    pub principal: Option<String>,
    pub credentials: Option<String>,
}

pub(crate) struct Target {
    pub database: Option<String>,
    pub impersonated_user: Option<String>,
}

pub(crate) struct Begin {
    pub target: Target,
    pub mode: AccessMode,
    pub timeout: Option<Duration>,
    pub bookmarks: Vec<String>,
    pub metadata: Map,
    pub notifications: Filter,
}

pub(crate) struct Demand {
    /// `None` is all of them.
    pub rows: Option<u64>,
    /// `None` is the latest.
    pub query: Option<QueryId>,
}

impl Request {
    pub fn decode(
        message: &[u8],
        dialect: Dialect,
        limits: Limits,
        mut has_room: impl FnMut(usize) -> bool,
    ) -> Result<Request> {
        let (tag, values) = Decoder::new(message, dialect, limits, &mut has_room).message()?;
        let (name, field_count) = match tag {
            0x01 => ("HELLO", 1),
            0x02 => ("GOODBYE", 0),
            0x0F => ("RESET", 0),
            0x10 => ("RUN", 3),
            0x11 => ("BEGIN", 1),
            0x12 => ("COMMIT", 0),
            0x13 => ("ROLLBACK", 0),
            0x2F => ("DISCARD", 1),
            0x3F => ("PULL", 1),
            0x54 if dialect.since(5, 4) => ("TELEMETRY", 1),
            0x66 if dialect.since(4, 3) => ("ROUTE", 3),
            0x6A if dialect.since(5, 1) => ("LOGON", 1),
            0x6B if dialect.since(5, 1) => ("LOGOFF", 0),
            _ => return Err(Failure::malformed(format!("Bolt {} has no request 0x{tag:02X}", dialect.version))),
        };
        if values.len() != field_count {
            return Err(Failure::malformed(format!("{name} takes {field_count} fields, not {}", values.len())));
        }
        let mut values = values.into_iter();
        let mut next = |name| Field { name, value: values.next().unwrap_or(Value::Null) };
        Ok(match tag {
            0x01 => hello(next("HELLO's field").entries()?)?,
            0x02 => Request::Goodbye,
            0x0F => Request::Reset,
            0x10 => Request::Run {
                query: next("the query").string()?.ok_or_else(|| Failure::malformed("the query is null"))?,
                parameters: next("the parameters").entries()?.0,
                begin: begin(next("RUN's last field").entries()?)?,
            },
            0x11 => Request::Begin(begin(next("BEGIN's field").entries()?)?),
            0x12 => Request::Commit,
            0x13 => Request::Rollback,
            0x2F => Request::Discard(demand(next("DISCARD's field").entries()?)?),
            0x3F => Request::Pull(demand(next("PULL's field").entries()?)?),
            // 0 stands for a transaction function, and 3 for `execute_query`.
            0x54 => Request::Telemetry { is_retried: matches!(next("TELEMETRY's field").integer()?, Some(0 | 3)) },
            0x66 => {
                let address = next("the routing context").entries()?.take("address").string()?;
                next("the bookmarks").strings()?;
                let target = if dialect.since(4, 4) {
                    target(&mut next("ROUTE's last field").entries()?)?
                } else {
                    Target { database: next("the database").string()?, impersonated_user: None }
                };
                Request::Route { address, target }
            }
            0x6A => Request::Logon(token(&mut next("LOGON's field").entries()?)?),
            _ => Request::Logoff,
        })
    }

    pub fn name(&self) -> &'static str {
        match self {
            Request::Hello { .. } => "HELLO",
            Request::Logon(_) => "LOGON",
            Request::Logoff => "LOGOFF",
            Request::Goodbye => "GOODBYE",
            Request::Reset => "RESET",
            Request::Telemetry { .. } => "TELEMETRY",
            Request::Route { .. } => "ROUTE",
            Request::Begin(_) => "BEGIN",
            Request::Run { .. } => "RUN",
            Request::Pull(_) => "PULL",
            Request::Discard(_) => "DISCARD",
            Request::Commit => "COMMIT",
            Request::Rollback => "ROLLBACK",
        }
    }
}

fn hello(mut entries: Entries) -> Result<Request> {
    Ok(Request::Hello {
        user_agent: entries.take("user_agent").string()?.unwrap_or_default(),
        address: entries.take("routing").entries()?.take("address").string()?,
        wants_utc: entries.take("patch_bolt").strings()?.iter().any(|patch| patch == "utc"),
        token: token(&mut entries)?,
        notifications: notification_filter(&mut entries)?,
    })
}

fn notification_filter(entries: &mut Entries) -> Result<Filter> {
    // Bolt 5.6 renamed the list.
    let lists = ["notifications_disabled_classifications", "notifications_disabled_categories"];
    let disabled = lists.map(|name| entries.take(name)).into_iter().find(|list| list.value != Value::Null);
    Ok(Filter::new(entries.take("notifications_minimum_severity").string()?, disabled.map(Field::strings).transpose()?))
}

fn token(entries: &mut Entries) -> Result<Token> {
    Ok(Token {
        scheme: entries.take("scheme").string()?.unwrap_or_else(|| "none".into()),
        principal: entries.take("principal").string()?,
        credentials: entries.take("credentials").string()?,
    })
}

fn target(entries: &mut Entries) -> Result<Target> {
    Ok(Target { database: entries.take("db").string()?, impersonated_user: entries.take("imp_user").string()? })
}

fn begin(mut entries: Entries) -> Result<Begin> {
    let mode = match entries.take("mode").string()?.as_deref() {
        None | Some("w") => AccessMode::Write,
        Some("r") => AccessMode::Read,
        Some(other) => return Err(Failure::malformed(format!("mode must be 'r' or 'w', not '{other:.20}'"))),
    };
    let timeout = match entries.take("tx_timeout").integer()? {
        Some(millis @ ..0) => return Err(Failure::bad_argument(format!("tx_timeout is negative: {millis}"))),
        millis => millis.map(|millis| Duration::from_millis(millis as u64)),
    };
    Ok(Begin {
        target: target(&mut entries)?,
        mode,
        timeout,
        bookmarks: entries.take("bookmarks").strings()?,
        metadata: entries.take("tx_metadata").entries()?.0,
        notifications: notification_filter(&mut entries)?,
    })
}

fn demand(mut entries: Entries) -> Result<Demand> {
    let rows = match entries.take("n").integer()? {
        Some(-1) => None,
        Some(n @ 1..) => Some(n as u64),
        _ => return Err(Failure::malformed("n must be a positive number of rows, or -1 for all")),
    };
    let query = match entries.take("qid").integer()? {
        None | Some(-1) => None,
        Some(id @ 0..) => Some(id as u64),
        Some(id) => return Err(Failure::malformed(format!("qid must be -1 or more, not {id}"))),
    };
    Ok(Demand { rows, query })
}

struct Entries(Map);

impl Entries {
    fn take(&mut self, name: &'static str) -> Field {
        let entry = self.0.iter_mut().rfind(|(key, _)| key == name);
        Field { name, value: entry.map_or(Value::Null, |(_, value)| std::mem::replace(value, Value::Null)) }
    }
}

/// A value with the name that an error gives it. Null stands for absent.
struct Field {
    name: &'static str,
    value: Value,
}

impl Field {
    fn wrong_type(&self, expected: &str) -> Failure {
        Failure::malformed(format!("{} must be {expected}, not {}", self.name, self.value.type_name()))
    }

    fn integer(self) -> Result<Option<i64>> {
        match self.value {
            Value::Null => Ok(None),
            Value::Integer(integer) => Ok(Some(integer)),
            _ => Err(self.wrong_type("an integer")),
        }
    }

    fn string(self) -> Result<Option<String>> {
        match self.value {
            Value::Null => Ok(None),
            Value::String(string) => Ok(Some(string)),
            _ => Err(self.wrong_type("a string")),
        }
    }

    fn strings(self) -> Result<Vec<String>> {
        let name = self.name;
        match self.value {
            Value::Null => Ok(Vec::new()),
            Value::List(items) => {
                items.into_iter().flat_map(|value| Field { name, value }.string().transpose()).collect()
            }
            _ => Err(self.wrong_type("a list of strings")),
        }
    }

    fn entries(self) -> Result<Entries> {
        match self.value {
            Value::Null => Ok(Entries(Map::new())),
            Value::Map(map) => Ok(Entries(map)),
            _ => Err(self.wrong_type("a map")),
        }
    }
}

#[cfg(test)]
mod tests;
