//! Keeps the logs of all views together within one size.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use retegraph_storage::Result;

use super::log::{Entry, Log};

#[derive(Default)]
pub struct History {
    /// The log, version and size of every entry, oldest first.
    entries: VecDeque<(Weak<Log>, u64, usize)>,
    bytes: usize,
}

impl History {
    /// Counts an entry that the log has.
    pub fn note(&mut self, log: &Arc<Log>, version: u64, bytes: usize) {
        self.entries.push_back((Arc::downgrade(log), version, bytes));
        self.bytes += bytes;
    }

    /// Has the log take a commit, with its changes or with the view's error.
    pub fn append(&mut self, log: &Arc<Log>, version: u64, outcome: Result<Option<Entry>>) {
        if let Ok(Some(entry)) = &outcome {
            self.note(log, version, entry.bytes);
        }
        let failure = outcome.as_ref().err().cloned();
        log.append(version, outcome.ok().flatten(), failure);
    }

    /// An entry stays until those after it fill the history, so even the largest can be delivered.
    pub fn cut_to(&mut self, most_bytes: usize) {
        while let Some((log, version, bytes)) = self.entries.front() {
            if self.bytes - bytes <= most_bytes {
                return;
            }
            log.upgrade().inspect(|log| log.forget_up_to(*version));
            self.bytes -= bytes;
            self.entries.pop_front();
        }
    }
}
