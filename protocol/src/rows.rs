//! Where a session puts the rows that one PULL asks for.

use crate::lease::FREE_BYTES;
use crate::link::Link;
use crate::record::COPIES;
use crate::{Failure, RecordWriter};

pub struct Rows<'a> {
    pub(crate) link: &'a Link,
    /// `None` when the rows are being discarded.
    pub(crate) writer: Option<&'a mut RecordWriter>,
    pub(crate) columns: usize,
    pub(crate) wanted: u64,
}

impl Rows<'_> {
    /// What the backend will be asked to reserve while a row of this size is sent.
    pub fn memory_for_row(row_bytes: usize) -> usize {
        row_bytes.saturating_mul(COPIES).saturating_sub(FREE_BYTES).next_multiple_of(FREE_BYTES)
    }

    /// How many more rows the client has asked for; in effect endless if it asked for all.
    pub fn wanted(&self) -> u64 {
        self.wanted
    }

    /// Sends a row, for which `write` writes one value per column. Blocks while the client is behind with
    /// reading, and fails once the client has sent RESET or gone: return that failure from `pull`.
    pub fn push(&mut self, write: impl FnOnce(&mut RecordWriter)) -> Result<(), Failure> {
        self.wanted = self.wanted.checked_sub(1).ok_or_else(|| Failure::internal("more rows than were asked for"))?;
        match &mut self.writer {
            Some(writer) => self.link.send_record(writer.record(self.columns, write)?),
            None if self.link.is_interrupted() => Err(Failure::terminated()),
            None => Ok(()),
        }
    }

    /// Sends the rows so far now, not within `Config::flush_interval`. Call it before waiting for more.
    pub fn flush(&mut self) {
        self.link.flush();
    }
}
