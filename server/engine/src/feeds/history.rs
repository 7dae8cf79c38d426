//! Keeps the logs of all views together within one size.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use retegraph_storage::Result;

use super::log::{Entry, Log, Stretch};

pub struct History {
    /// The log, version and size of every entry, oldest first.
    entries: VecDeque<(Weak<Log>, u64, usize)>,
    bytes: usize,
    most_bytes: usize,
}

impl History {
    pub fn new(most_bytes: usize) -> Self {
        Self { entries: VecDeque::new(), bytes: 0, most_bytes }
    }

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

    /// A stretch counts as one entry, and as the oldest.
    pub fn prepend(&mut self, log: &Arc<Log>, stretch: Stretch) {
        let (version, bytes) = (stretch.until, stretch.bytes);
        if self.bytes + bytes <= self.most_bytes && log.prepend(stretch) && bytes > 0 {
            self.entries.push_front((Arc::downgrade(log), version, bytes));
            self.bytes += bytes;
        }
    }

    /// An entry stays until those after it fill the history, so even the largest can be delivered.
    pub fn cut(&mut self) {
        while let Some((log, version, bytes)) = self.entries.front() {
            if self.bytes - bytes <= self.most_bytes {
                return;
            }
            log.upgrade().inspect(|log| log.forget_up_to(*version));
            self.bytes -= bytes;
            self.entries.pop_front();
        }
    }
}
