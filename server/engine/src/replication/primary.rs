//! Serves the log to standbys.

use std::net::SocketAddr;
use std::time::Duration;

use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, FrameKind, LogTail, Quoted, Result, Store, Text, Value};

use super::{kind, store_of};
use crate::commit::Holder;
use crate::peers::Role;
use crate::procedures::{Call, Table};
use crate::transaction::Services;

/// An answer ends with the frame that takes it past this.
const ANSWER_BYTES: usize = 512 << 10;
/// Even a full server sends a row of this size.
const ROW_BYTES: usize = 64 << 10;
const LONGEST_WAIT: Duration = Duration::from_millis(500);
const HAND_OVER_PATIENCE: Duration = Duration::from_secs(5);
const MAX_ADDRESS_BYTES: usize = 300;

/// The last commit that a standby has on disk.
struct Position<'a> {
    history: &'a str,
    /// The first version of its last fork, or 0.
    last_fork: u64,
    version: u64,
}

impl Position<'_> {
    /// The kind of row that says why the log is of no use to it.
    fn obstacle(&self, store: &Store, newest: u64) -> Result<Option<&'static str>> {
        let Self { history, last_fork, version } = *self;
        let (own, forks) = (store.id().to_string(), store.forks());
        let refuse =
            |cause: String| Err(Error::new(Code::OtherHistory, format!("The standby is of another history: {cause}")));
        if history != own {
            return match version {
                0 => Ok(Some(kind::BEHIND)),
                _ => refuse(format!("it has the history {}, and the primary has {}", Quoted(history), Quoted(&own))),
            };
        }
        if last_fork != 0 && forks.up_to(last_fork).last().is_none_or(|fork| fork.first_own != last_fork) {
            return refuse(format!(
                "it has left the primary's history {own}, and has had its own since commit {last_fork}"
            ));
        }
        if version > newest {
            return refuse(format!("it has commit {version}, and the primary's history {own} ends at commit {newest}"));
        }
        Ok(forks.leaving_out(version).map(|_| kind::DIVERGED))
    }
}

pub fn fetch(services: &Services, call: &mut Call) -> Result<Table> {
    let (commits, store) = (&services.commits, store_of(services)?);
    let number = |at: usize| {
        call.arguments[at]
            .as_int()
            .and_then(|it| u64::try_from(it).ok())
            .ok_or_else(|| Error::argument("A version must be 0 or more"))
    };
    let position = Position { history: call.text(0)?, last_fork: number(1)?, version: number(2)? };
    let (connection, client) =
        call.caller().map_or_else(Default::default, |it| (it.connection_id.clone(), it.address.clone()));
    // From now on, so that the log reaches back to a copy that the standby may take next.
    store.keep_commits();
    let head = commits.head();
    let last_row = |kind: &str| vec![kind.into(), (store.version() as i64).into(), Value::Null];
    if let Some(obstacle) = position.obstacle(store, head.version)? {
        return Ok(vec![last_row(obstacle)]);
    }
    // A backup can hold a commit that is not durable yet.
    store.sync(position.version)?;
    let address =
        call.arguments[3].as_str().filter(|it| it.len() <= MAX_ADDRESS_BYTES).map(|it| reachable(it, &client));
    let known =
        address.and_then(|address| commits.peers.note_request(&connection, address, position.version, store.version()));
    if commits.peers.requires_standby() && position.version == head.version {
        // The writer may have given up waiting.
        commits.publish_base(&head)?;
    }
    drop(head);
    let longest = services.options.query_timeout.map_or(LONGEST_WAIT, |timeout| LONGEST_WAIT.min(timeout / 2));
    let patience = if known.is_some() { longest } else { Duration::ZERO };
    let read = known.map_or_else(|| store.tail(position.version), Ok).and_then(|mut tail| {
        let durable = store.wait_for_later(tail.version(), patience);
        let rows = frames(&mut tail, durable)?;
        let is_urgent =
            tail.version() < durable || commits.peers.requires_standby() || commits.peers.role() == Role::Stopping;
        commits.peers.keep_place(&connection, tail);
        Ok((rows, if is_urgent { kind::MORE } else { kind::END }))
    });
    let (mut rows, last) = match read {
        Ok(answer) => answer,
        Err(error) if error.code() == Code::CursorTooOld => (Table::new(), kind::BEHIND),
        Err(error) => return Err(error),
    };
    rows.push(last_row(last));
    Ok(rows)
}

/// A standby that listens on all its addresses is reached at the one that it calls from.
fn reachable(address: &str, client: &str) -> Text {
    match (address.parse::<SocketAddr>(), client.parse::<SocketAddr>()) {
        (Ok(own), Ok(seen)) if own.ip().is_unspecified() => {
            SocketAddr::new(seen.ip().to_canonical(), own.port()).to_string().into()
        }
        _ => address.into(),
    }
}

fn frames(tail: &mut LogTail, durable: u64) -> Result<Table> {
    let (mut rows, mut bytes) = (Table::new(), 0);
    let [part, piece, commit] = [kind::PART, kind::PIECE, kind::COMMIT].map(Value::from);
    while tail.version() < durable && bytes < ANSWER_BYTES {
        tail.next_frame(|kind, content| {
            let (parts, last) = content.split_at(content.len() / ROW_BYTES * ROW_BYTES);
            let last = (if kind == FrameKind::Commit { &commit } else { &piece }, last);
            for (kind, chunk) in parts.chunks(ROW_BYTES).map(|chunk| (&part, chunk)).chain([last]) {
                rows.push(vec![kind.clone(), Value::Null, Value::Bytes(chunk.to_vec().into())]);
                bytes += chunk.len() + 3 * size_of::<Value>();
            }
        })?;
    }
    Ok(rows)
}

/// For a primary that is about to stop. It takes no more writes, and gives its connected standbys a moment to get the last.
pub fn hand_over(services: &Services) {
    let (commits, peers) = (&services.commits, &services.commits.peers);
    let Some(store) = commits
        .store()
        .filter(|store| peers.role() == Role::Primary && !peers.standby_lags(store.version()).is_empty())
    else {
        return;
    };
    peers.set_role(Role::Stopping);
    // A writer that has passed the check of the role still holds the lock.
    let holder = Holder { deadline: Some(std::time::Instant::now() + HAND_OVER_PATIENCE), ..Holder::NOBODY };
    if let Ok(writer) = commits.lock.acquire(&holder, &mut Budget::default()) {
        commits.pass_on(writer);
    }
    let last = commits.head().version;
    if store.sync(last).is_ok() {
        peers.wait_for_all(last, HAND_OVER_PATIENCE);
    }
}
