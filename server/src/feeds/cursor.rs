//! One consumer's place in a view's feed. It never blocks, but for [`FeedCursor::wait`].

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::{Duration, Instant};

use retegraph_query::exec::{Budget, Fed};
use retegraph_query::gra::Column;
use retegraph_query::rows::{Row, ViewRows};
use retegraph_storage::{Error, Graph, Quoted, Result, Text, Value};

use super::log::{Entry, Log};
use super::watcher::as_map;
use super::{Feeds, Following, POLL};

/// A subscriber hears this often of commits that left its view alone, so that its cursor stays recent.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub enum Length {
    /// One answer, for which it waits until the deadline, or for ever without one.
    Answer(Option<Instant>),
    Endless,
}

pub struct FeedCursor {
    feeds: Arc<Feeds>,
    log: Arc<Log>,
    length: Length,
    /// Every change up to this version has been given out.
    version: u64,
    first_rows: Option<FirstRows>,
    entries: VecDeque<Arc<Entry>>,
    /// The next row of the first entry.
    position: usize,
    /// The version at which the answer ends, once that is known.
    until: Option<u64>,
    is_over: bool,
    last_marker: Instant,
    rests_until: Instant,
    /// Where the elements of the last row are, if it may have any.
    pub elements: Option<Arc<Graph>>,
}

struct FirstRows {
    rows: ViewRows,
    columns: Arc<[Column]>,
    last: Option<Row>,
}

impl FeedCursor {
    pub fn open(
        feeds: &Arc<Feeds>,
        view: &Text,
        since: Option<u64>,
        length: Length,
        budget: &mut Budget,
    ) -> Result<Self> {
        let Following { log, snapshot } = feeds.follow(view, budget)?;
        if let Some(since) = since.filter(|since| *since > snapshot.version) {
            let (view, newest) = (Quoted(view), snapshot.version);
            return Err(Error::argument(format!(
                "The feed of {view} cannot resume from version {since}: the newest is {newest}"
            )));
        }
        let mut first_rows = None;
        if since.is_none() {
            let rows = snapshot.view_rows(view)?;
            rows.check()?;
            first_rows = Some(FirstRows { rows, columns: snapshot.views[view].columns.clone(), last: None });
        }
        feeds.consumers.fetch_add(1, Relaxed);
        Ok(Self {
            feeds: feeds.clone(),
            log,
            length,
            version: since.unwrap_or(snapshot.version),
            elements: first_rows.as_ref().map(|_| Arc::new(snapshot.graph.clone())),
            first_rows,
            entries: VecDeque::new(),
            position: 0,
            until: None,
            is_over: false,
            last_marker: Instant::now(),
            rests_until: Instant::now(),
        })
    }

    fn marker(&mut self, version: u64) -> Fed {
        (self.version, self.elements) = (version, None);
        self.is_over = matches!(self.length, Length::Answer(_));
        Fed::Row([(version as i64).into(), 0.into(), Value::Null])
    }

    pub fn next(&mut self) -> Result<Fed> {
        if self.is_over {
            return Ok(Fed::End);
        }
        if let Some(FirstRows { rows, columns, last }) = &mut self.first_rows {
            if let Some((row, count)) = rows.rows_after(last.as_deref()).next() {
                *last = Some(row.into());
                return Ok(Fed::Row([(self.version as i64).into(), count.into(), as_map(columns, row)]));
            }
            self.first_rows = None;
            return Ok(self.marker(self.version));
        }
        loop {
            let Some(entry) = self.entries.front() else {
                match self.fetch()? {
                    Some(fed) => return Ok(fed),
                    None => continue,
                }
            };
            if let Some((row, diff)) = entry.rows.get(self.position) {
                self.position += 1;
                self.elements.clone_from(&entry.elements[usize::from(*diff > 0)]);
                return Ok(Fed::Row([(entry.version as i64).into(), (*diff).into(), row.clone()]));
            }
            (self.version, self.position) = (entry.version, 0);
            self.entries.pop_front();
            if matches!(self.length, Length::Endless) {
                return Ok(self.marker(self.version));
            }
        }
    }

    /// Takes more entries, or says what comes in their place.
    fn fetch(&mut self) -> Result<Option<Fed>> {
        let now = Instant::now();
        if now < self.rests_until {
            return Ok(Some(Fed::Later));
        }
        // Read first: whatever is recorded by now is in the log when we look.
        let recorded = self.feeds.recorded.load(Acquire).max(self.version);
        let (entries, newest) = match self.log.after(self.version) {
            // The next call can report it. This answer is whole up to here.
            Err(_) if self.until.is_some() => return Ok(Some(self.marker(self.version))),
            found => found?,
        };
        self.entries = entries;
        Ok(match self.length {
            Length::Endless if !self.entries.is_empty() => {
                if self.entries.back().is_some_and(|entry| entry.version == newest) {
                    self.rests_until = now + self.feeds.rest();
                }
                self.last_marker = now;
                None
            }
            Length::Endless if recorded > self.version && now >= self.last_marker + PROGRESS_INTERVAL => {
                self.last_marker = now;
                Some(self.marker(recorded))
            }
            Length::Endless => Some(Fed::Later),
            Length::Answer(deadline)
                if self.entries.is_empty() && self.until.is_none() && deadline.is_none_or(|it| now < it) =>
            {
                Some(Fed::Later)
            }
            Length::Answer(_) => {
                let until = *self.until.get_or_insert(recorded.max(newest));
                self.entries.retain(|entry| entry.version <= until);
                self.entries.is_empty().then(|| self.marker(until))
            }
        })
    }

    /// Call it after [`Fed::Later`]. It returns soon enough for the caller to notice an interrupt.
    pub fn wait(&self) {
        let now = Instant::now();
        match self.length {
            _ if now < self.rests_until => std::thread::sleep((self.rests_until - now).min(POLL)),
            Length::Answer(Some(deadline)) => self.log.wait(self.version, deadline.min(now + POLL)),
            _ => self.log.wait(self.version, now + POLL),
        }
    }
}

impl Drop for FeedCursor {
    fn drop(&mut self) {
        self.feeds.consumers.fetch_sub(1, Relaxed);
    }
}
