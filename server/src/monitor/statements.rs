//! Counts, times and logs the statements of clients.
//!
//! The log must be safe to ship elsewhere. So it has no parameters, no strings from a statement's text, and of an
//! error only its code, since a message can quote values.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use retegraph_engine::WriteTimes;
use retegraph_engine::frontend::Identity;
use retegraph_protocol::Failure;
use retegraph_query::before_password;
use retegraph_storage::{Code, Reason};

use super::log::{Line, MAX_TEXT_CHARS};
use super::{LogLevel, Monitor};

/// The upper bounds of the histogram.
pub const BUCKET_MICROS: [u64; 12] =
    [100, 250, 1000, 2500, 10_000, 25_000, 100_000, 250_000, 1_000_000, 2_500_000, 10_000_000, 60_000_000];
const MAX_LOGGED_VIEWS: usize = 10;

#[derive(Default)]
pub struct StatementCounts {
    pub succeeded: AtomicU64,
    pub failed: AtomicU64,
    pub slow: AtomicU64,
    /// The last has no bound.
    pub buckets: [AtomicU64; BUCKET_MICROS.len() + 1],
    pub micros: AtomicU64,
}

pub struct Statement {
    /// As much of the text as the log would show.
    text: String,
    /// The time spent in it, without that between its client's requests. `None` for a feed, which waits by design.
    pub busy: Option<Duration>,
    /// For a write.
    pub times: Option<WriteTimes>,
}

impl Monitor {
    pub fn statement_began(&self, text: &str) -> Statement {
        let wanted = if self.log.is_on() { text.len().min(4 * MAX_TEXT_CHARS) } else { 0 };
        let end = (0..=wanted).rfind(|end| text.is_char_boundary(*end)).unwrap_or(0);
        let text = before_password(&text[..end]).unwrap_or(&text[..end]);
        Statement { text: text.into(), busy: Some(Duration::ZERO), times: None }
    }

    /// Views that take less than this together have not made a write slow, and the log does not name them.
    pub fn itemized_from(&self) -> Duration {
        self.slow_query / 100
    }

    pub fn statement_ended(&self, statement: Statement, client: &Identity, failure: Option<&Failure>) {
        let counts = &self.statements;
        if failure.is_some() { &counts.failed } else { &counts.succeeded }.fetch_add(1, Relaxed);
        if let Some(micros) = statement.busy.map(|busy| busy.as_micros() as u64) {
            counts.buckets[BUCKET_MICROS.partition_point(|bound| *bound < micros)].fetch_add(1, Relaxed);
            counts.micros.fetch_add(micros, Relaxed);
        }
        self.report(&statement, client, failure);
    }

    /// The commit of an explicit transaction runs its triggers and waits for the disk, so it too can be slow.
    pub fn commit_ended(
        &self,
        busy: Duration,
        times: Option<WriteTimes>,
        client: &Identity,
        failure: Option<&Failure>,
    ) {
        self.report(&Statement { text: "COMMIT".into(), busy: Some(busy), times }, client, failure);
    }

    fn report(&self, statement: &Statement, client: &Identity, failure: Option<&Failure>) {
        let &Statement { ref text, busy, ref times } = statement;
        let is_slow = busy.is_some_and(|busy| busy >= self.slow_query);
        if is_slow {
            self.statements.slow.fetch_add(1, Relaxed);
        }
        let failed_with = |code: Code| failure.is_some_and(|failure| failure.code == code.status());
        let commit_failed = failure.is_some_and(|failure| Reason::CommitFailed.status() == Some(&failure.code));
        // A write that meets the closed store during a stop is no cause for alarm.
        let is_disk_error = commit_failed && !self.is_stopping.load(Relaxed);
        let (level, event) = match failure {
            _ if is_disk_error || failed_with(Code::Internal) => (LogLevel::Error, "server_failure"),
            _ if is_slow => (LogLevel::Warn, "slow_query"),
            Some(_) => (LogLevel::Info, "query_failed"),
            None => (LogLevel::Debug, "query"),
        };
        self.log.write(level, event, |mut line| {
            line = busy.into_iter().fold(line, |line, busy| line.millis("duration_ms", busy));
            line = times.iter().fold(line, with_times);
            line = line.text("connection", &client.connection_id).text("client", &client.address);
            line = line.text("user", &client.user).text("query", &without_strings(text));
            match failure {
                Some(failure) if commit_failed => line.text("code", &failure.code).text("cause", &failure.message),
                Some(failure) => line.text("code", &failure.code),
                None => line,
            }
        });
    }
}

fn with_times(line: Line, times: &WriteTimes) -> Line {
    let line = line.millis("waiting_ms", times.waiting).millis("statement_ms", times.statement);
    let line = line.millis("views_ms", times.views).millis("triggers_ms", times.triggers).millis("sync_ms", times.sync);
    let slowest = times.by_view.iter().take(MAX_LOGGED_VIEWS);
    line.millis_by_name("by_view_ms", slowest.map(|(view, time)| (view.as_str(), *time)))
}

/// Puts `'?'` for each string and drops each comment, which may hold an old string. The text need not be valid.
fn without_strings(text: &str) -> String {
    let (mut kept, mut rest) = (String::new(), text);
    while let Some(first) = rest.chars().next() {
        let after = &rest[first.len_utf8()..];
        let (shown, remainder) = match first {
            '\'' | '"' => {
                let mut is_escaped = false;
                let is_end = |c| {
                    let was_escaped = std::mem::take(&mut is_escaped);
                    is_escaped = !was_escaped && c == '\\';
                    !was_escaped && c == first
                };
                ("'?'", after.split_once(is_end).map_or("", |parts| parts.1))
            }
            '/' if after.starts_with('/') => ("", after.find(['\n', '\r']).map_or("", |end| &after[end..])),
            '/' if after.starts_with('*') => (" ", after[1..].split_once("*/").map_or("", |parts| parts.1)),
            '`' => after.find('`').map_or(("`", ""), |end| rest.split_at(end + 2)),
            _ => rest.split_at(first.len_utf8()),
        };
        kept.push_str(shown);
        rest = remainder;
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_string_is_left() {
        for (text, expected) in [
            (r#"SET n.a = 'x\'y', n.é = "x'y\\", n.c = 1 / 2"#, "SET n.a = '?', n.é = '?', n.c = 1 / 2"),
            ("MATCH (`it's`) // it's\nRETURN /*/ \"*/'secret', '//'", "MATCH (`it's`) \nRETURN  '?', '?'"),
            ("RETURN 'cut o", "RETURN '?'"),
            ("RETURN `open 'secret'", "RETURN `"),
        ] {
            assert_eq!(without_strings(text), expected);
        }
    }
}
