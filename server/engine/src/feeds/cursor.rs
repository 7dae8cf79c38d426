//! One consumer's place in a view's feed. It never blocks, but for [`FeedCursor::wait`].

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use retegraph_query::exec::Fed;
use retegraph_query::plan::gra::Column;
use retegraph_query::rows::{RowBuf, ViewRows};
use retegraph_storage::{Error, Graph, Result, Value};

use super::call::Request;
use super::log::{Entry, Log};
use super::watcher::as_map;
use super::{Feeds, POLL};
use crate::snapshot::Snapshot;

/// A subscriber hears this often of commits that left its view alone, so that its cursor stays recent.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

enum Length {
    /// One answer, which ends at the version `until`. If the view fails there, it ends at the last change before.
    Answer {
        until: u64,
        failure: Option<Error>,
        has_changes: bool,
    },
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
    is_over: bool,
    last_marker: Instant,
    rests_until: Instant,
    /// Where the elements of the last row are, if it may have any.
    pub elements: Option<Arc<Graph>>,
}

struct FirstRows {
    rows: ViewRows,
    columns: Arc<[Column]>,
    last: Option<RowBuf>,
}

impl FeedCursor {
    /// Reads the feed as of the commit `at`, which has the view. A subscription then goes on beyond it.
    pub fn open(feeds: &Arc<Feeds>, log: Arc<Log>, request: &Request, at: &Snapshot) -> Result<Self> {
        let rows = at.view_rows(&request.view)?;
        let length = match request.is_endless {
            true => Length::Endless,
            false => Length::Answer { until: at.version, failure: rows.check().err(), has_changes: false },
        };
        let mut first_rows = None;
        if request.since.is_none() {
            rows.check()?;
            first_rows = Some(FirstRows { rows, columns: at.views[&request.view].plan.columns.clone(), last: None });
        }
        feeds.consumers.fetch_add(1, Relaxed);
        Ok(Self {
            feeds: feeds.clone(),
            log,
            length,
            version: request.since.unwrap_or(at.version),
            elements: first_rows.as_ref().map(|_| Arc::new(at.graph.clone())),
            first_rows,
            entries: VecDeque::new(),
            position: 0,
            is_over: false,
            last_marker: Instant::now(),
            rests_until: Instant::now(),
        })
    }

    fn marker(&mut self, version: u64) -> Fed {
        (self.version, self.elements) = (version, None);
        self.is_over = matches!(self.length, Length::Answer { .. });
        Fed::Row([(version as i64).into(), 0.into(), Value::Null])
    }

    pub fn next(&mut self) -> Result<Fed> {
        if self.is_over {
            return Ok(Fed::End);
        }
        if let Some(FirstRows { rows, columns, last }) = &mut self.first_rows {
            if let Some((row, count)) = rows.rows_after(last.as_deref()).next() {
                let row = as_map(columns, last.insert(row));
                return Ok(Fed::Row([(self.version as i64).into(), count.into(), row]));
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
        let Length::Answer { until, failure, has_changes } = &mut self.length else { return self.fetch_endless() };
        let end = match (self.log.between(self.version, *until), failure) {
            (Ok(page), _) if !page.entries.is_empty() => {
                (self.entries, *has_changes) = (page.entries, true);
                return Ok(None);
            }
            (Ok(_), None) => self.log.last_taken(*until).max(self.version),
            // The next call can report the error. This answer is whole up to here.
            _ if *has_changes => self.version,
            (Ok(_), Some(error)) => return Err(error.clone()),
            (Err(error), _) => return Err(error),
        };
        Ok(Some(self.marker(end)))
    }

    fn fetch_endless(&mut self) -> Result<Option<Fed>> {
        let now = Instant::now();
        if now < self.rests_until {
            return Ok(Some(Fed::Later));
        }
        let page = self.log.between(self.version, u64::MAX)?;
        if !page.entries.is_empty() {
            if page.is_last {
                self.rests_until = now + self.feeds.rest();
            }
            (self.entries, self.last_marker) = (page.entries, now);
            return Ok(None);
        }
        if let Some(failure) = page.failure {
            return Err(failure);
        }
        if page.newest > self.version && now >= self.last_marker + PROGRESS_INTERVAL {
            self.last_marker = now;
            return Ok(Some(self.marker(page.newest)));
        }
        Ok(Some(Fed::Later))
    }

    /// Whether this is an answer that would be its marker alone.
    pub fn has_nothing_to_report(&self) -> bool {
        let Length::Answer { until, failure: None, .. } = self.length else { return false };
        self.first_rows.is_none() && self.log.between(self.version, until).is_ok_and(|page| page.entries.is_empty())
    }

    /// Whether the log has a change or a failure after the cursor, at whatever version.
    pub fn has_news(&self) -> bool {
        self.log.has_news(self.version)
    }

    /// Waits for news, but returns soon enough for the caller to notice an interrupt.
    pub fn wait(&self, deadline: Option<Instant>) {
        let now = Instant::now();
        if now < self.rests_until {
            return std::thread::sleep((self.rests_until - now).min(POLL));
        }
        self.log.wait(self.version, deadline.map_or(now + POLL, |deadline| deadline.min(now + POLL)));
    }
}

impl Drop for FeedCursor {
    fn drop(&mut self) {
        self.feeds.consumers.fetch_sub(1, Relaxed);
    }
}
