//! One consumer's place in a view's feed. It blocks only in [`FeedCursor::wait`], and to replay what the log lacks.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use retegraph_query::exec::{Budget, Fed};
use retegraph_query::plan::gra::Column;
use retegraph_query::rows::{RowBuf, ViewRows};
use retegraph_storage::{Error, Graph, Result, Value};

use super::call::Request;
use super::log::{Entry, Log, Page};
use super::resume::Resume;
use super::watcher::as_map;
use super::{Feeds, POLL};
use crate::snapshot::Snapshot;

/// A subscriber hears this often of commits that left its view alone, so that its cursor stays recent.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// Gives the budget for one step of a replay.
type NewBudget<'a> = &'a dyn Fn() -> Budget;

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
    resume: Resume,
    /// The entries that were last replayed hold every change up to this version.
    replayed: u64,
    length: Length,
    /// Every change up to this version has been given out.
    version: u64,
    /// For the metrics: it has nothing left to give up to this version.
    place: Arc<AtomicU64>,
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
        let place = Arc::new(AtomicU64::new(request.since.unwrap_or(at.version)));
        let view = request.key.as_ref().map_or(&request.view, |key| key.view());
        feeds.places.lock().insert(Arc::as_ptr(&place).addr(), (view.clone(), place.clone()));
        Ok(Self {
            feeds: feeds.clone(),
            resume: Resume::new(feeds.clone(), log.clone(), request.key.clone()),
            replayed: 0,
            place,
            log,
            length,
            version: request.since.map_or(at.version, |since| feeds.peers.forks.past(since)),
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
        self.place.fetch_max(version, Relaxed);
        self.is_over = matches!(self.length, Length::Answer { .. });
        Fed::Row([(version as i64).into(), 0.into(), Value::Null])
    }

    pub fn next(&mut self, budget: NewBudget) -> Result<Fed> {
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
                match self.fetch(budget)? {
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

    /// What comes after the cursor, from the log or from a replay. A replay may move the cursor over commits that left the
    /// view alone. `None` if it has found only such commits so far.
    fn page(&mut self, until: u64, budget: NewBudget) -> Result<Option<Page>> {
        self.version = self.version.max(self.replayed);
        if let Some(page) = self.log.between(self.version, until) {
            self.resume.rest();
            return Ok(Some(page));
        }
        let Some(stretch) = self.resume.step(self.version, until, &mut budget())? else { return Ok(None) };
        self.replayed = stretch.until;
        let page = Page { entries: stretch.entries, is_last: false, newest: stretch.until, failure: None };
        Ok(Some(page).filter(|page| !page.entries.is_empty()))
    }

    fn page_of_answer(&mut self, until: u64, budget: NewBudget) -> Result<Page> {
        loop {
            if let Some(page) = self.page(until, budget)? {
                return Ok(page);
            }
        }
    }

    /// Takes more entries, or says what comes in their place.
    fn fetch(&mut self, budget: NewBudget) -> Result<Option<Fed>> {
        let Length::Answer { until, .. } = self.length else { return self.fetch_endless(budget) };
        let page = self.page_of_answer(until, budget);
        let Length::Answer { failure, has_changes, .. } = &mut self.length else { unreachable!("it was an answer") };
        let end = match (page, failure) {
            (Ok(page), _) if !page.entries.is_empty() => {
                (self.entries, *has_changes) = (page.entries, true);
                return Ok(None);
            }
            (Ok(_), None) => self.log.last_taken(until).max(self.version),
            (Err(error), _) if error.is_interruption() => return Err(error),
            // The next call can report the error. This answer is whole up to here.
            _ if *has_changes => self.version,
            (Ok(_), Some(error)) => return Err(error.clone()),
            (Err(error), _) => return Err(error),
        };
        Ok(Some(self.marker(end)))
    }

    fn fetch_endless(&mut self, budget: NewBudget) -> Result<Option<Fed>> {
        let now = Instant::now();
        if now < self.rests_until {
            return Ok(Some(Fed::Later));
        }
        let Some(page) = self.page(u64::MAX, budget)? else {
            // A consumer that is cut off during a long replay need not repeat all of it.
            let is_due = self.replayed > self.version && self.last_marker.elapsed() >= PROGRESS_INTERVAL;
            return Ok(is_due.then(|| {
                self.last_marker = Instant::now();
                self.marker(self.replayed)
            }));
        };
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
        self.place.fetch_max(page.newest, Relaxed);
        if page.newest > self.version && now >= self.last_marker + PROGRESS_INTERVAL {
            self.last_marker = now;
            return Ok(Some(self.marker(page.newest)));
        }
        Ok(Some(Fed::Later))
    }

    /// Whether this is an answer that would be its marker alone.
    pub fn has_nothing_to_report(&mut self, budget: NewBudget) -> Result<bool> {
        let Length::Answer { failure: None, .. } = self.length else { return Ok(false) };
        if self.first_rows.is_some() {
            return Ok(false);
        }
        let has_nothing = self.fetch(budget)?.is_some();
        self.is_over = false;
        Ok(has_nothing)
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
        self.feeds.places.lock().remove(&Arc::as_ptr(&self.place).addr());
    }
}
