//! The log: one JSON object a line, on standard error.
//!
//! A thread of its own does the writing, so a pipe that nobody reads cannot stall the server. Lines that find the
//! queue full are dropped, and counted.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, SystemTime};

use chrono::{DateTime, SecondsFormat, Utc};
use retegraph_tools::json;

const QUEUED_LINES: usize = 1024;
pub const MAX_TEXT_CHARS: usize = 2000;

/// Each level includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum LogLevel {
    Off,
    /// Failures of the server itself.
    Error,
    /// Slow statements, and outages of cluster views.
    Warn,
    /// Logins, refusals and failed statements.
    Info,
    /// Every statement.
    Debug,
}

pub struct Log {
    level: LogLevel,
    queue: SyncSender<String>,
    pub dropped_lines: AtomicU64,
}

/// A line in the making.
pub struct Line(Vec<(&'static str, serde_json::Value)>);

impl Log {
    pub fn new(level: LogLevel) -> io::Result<Self> {
        let (queue, lines) = sync_channel::<String>(QUEUED_LINES);
        if level != LogLevel::Off {
            let write = move || lines.iter().for_each(|line| _ = io::stderr().write_all(line.as_bytes()));
            std::thread::Builder::new().name("log".into()).spawn(write)?;
        }
        Ok(Self { level, queue, dropped_lines: AtomicU64::new(0) })
    }

    pub fn is_on(&self) -> bool {
        self.level != LogLevel::Off
    }

    pub fn write(&self, level: LogLevel, event: &str, fields: impl FnOnce(Line) -> Line) {
        if level > self.level {
            return;
        }
        let time = DateTime::<Utc>::from(SystemTime::now()).to_rfc3339_opts(SecondsFormat::Millis, true);
        let line = Line(Vec::new()).text("time", &time).text("level", &format!("{level:?}").to_lowercase());
        let Line(entries) = fields(line.text("event", event));
        if self.queue.try_send(json::compact(&json::Object(entries)) + "\n").is_err() {
            self.dropped_lines.fetch_add(1, Relaxed);
        }
    }
}

impl Line {
    pub fn text(mut self, key: &'static str, text: &str) -> Self {
        self.0.push((key, cut(text).into()));
        self
    }

    pub fn millis(mut self, key: &'static str, time: Duration) -> Self {
        self.0.push((key, as_millis(time)));
        self
    }

    pub fn millis_by_name<'a>(mut self, key: &'static str, times: impl Iterator<Item = (&'a str, Duration)>) -> Self {
        self.0.push((key, times.map(|(name, time)| (cut(name), as_millis(time))).collect()));
        self
    }
}

fn cut(text: &str) -> String {
    match text.char_indices().nth(MAX_TEXT_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

fn as_millis(time: Duration) -> serde_json::Value {
    (time.as_micros() as f64 / 1000.0).into()
}
