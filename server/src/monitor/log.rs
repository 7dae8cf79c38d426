//! The log: one JSON object a line, on standard error.
//!
//! A thread of its own does the writing, so a pipe that nobody reads cannot stall the server. Lines that find the
//! queue full are dropped, and counted.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, SystemTime};

use chrono::{DateTime, SecondsFormat, Utc};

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
pub struct Line(String);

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
        let line = Line(format!("{{\"time\":\"{time}\"")).text("level", &format!("{level:?}").to_lowercase());
        if self.queue.try_send(fields(line.text("event", event)).0 + "}\n").is_err() {
            self.dropped_lines.fetch_add(1, Relaxed);
        }
    }
}

impl Line {
    /// Escapes more than JSON asks for: whatever a terminal or an editor may take as a command or a line break.
    pub fn text(mut self, key: &str, text: &str) -> Self {
        let _ = write!(self.0, ",\"{key}\":\"");
        let mut chars = text.chars();
        for c in chars.by_ref().take(MAX_TEXT_CHARS) {
            match c {
                '"' | '\\' => self.0.extend(['\\', c]),
                '\n' => self.0.push_str("\\n"),
                '\0'..' ' | '\u{7f}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                    let _ = write!(self.0, "\\u{:04x}", u32::from(c));
                }
                _ => self.0.push(c),
            }
        }
        self.0.push_str(if chars.next().is_some() { "…\"" } else { "\"" });
        self
    }

    pub fn millis(mut self, key: &str, time: Duration) -> Self {
        let _ = write!(self.0, ",\"{key}\":{:.3}", time.as_secs_f64() * 1000.0);
        self
    }
}
