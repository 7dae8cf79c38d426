//! A statement that reads feeds, and the commit as of which it reads them.
//!
//! A feed is read as of the transaction's snapshot, like everything else. So an answer cannot wait for a later change
//! and then report it. What waits is the statement: if it is the first of its transaction and has given no row yet,
//! nobody has seen the snapshot. When a change comes, the transaction moves to the newest commit, and the statement
//! starts over there.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use retegraph_query::exec::{Budget, Execution, Fed, Host, Source};
use retegraph_query::plan::gra::Gra;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Code, Error, Graph, Quoted, Read, Result, Value};

use super::call::{Request, Shape, collect_answer};
use super::cursor::FeedCursor;
use super::log::Log;
use super::{Feeds, Following};
use crate::procedures::{Reader, Table, is_feed};
use crate::snapshot::Snapshot;

/// How far the statement's transaction is bound to its snapshot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// Nothing of the snapshot has been seen, so the transaction may still move to a later one.
    Free,
    Pinned,
    /// It holds the writer lock, so no change can come.
    Writing,
}

/// Why a run of the statement was abandoned.
enum Detour {
    /// The snapshot has no change to report. `None` waits for ever.
    Wait(Box<FeedCursor>, Option<Instant>),
    /// The view's log starts after the snapshot, or has skipped it. `None` is for the newest commit.
    CatchUp(Option<Arc<Snapshot>>),
}

/// What the statement must do next.
pub enum Progress {
    GoOn,
    Wait,
    /// On a later snapshot, if there is one.
    StartOver(Option<Arc<Snapshot>>),
}

pub struct Feeding {
    pub shape: Shape,
    standing: Standing,
    feeds: Arc<Feeds>,
    /// The commit that the transaction reads. A streamed feed lets go of it once it is open: it may run for weeks.
    at: Option<Arc<Snapshot>>,
    detour: Option<Detour>,
    has_caught_up: bool,
    has_left_skip: bool,
    /// The cursor of a streamed feed.
    cursor: Option<FeedCursor>,
    /// Whether that cursor has no row now, but may have later.
    pub is_waiting: bool,
    new_budget: Arc<dyn Fn() -> Budget + Send + Sync>,
    /// Set for each row, and cleared by each check of the budget.
    has_moved: Option<Arc<AtomicBool>>,
}

/// Records the read, and finds the view's log.
fn follow(feeds: &Arc<Feeds>, request: &Request, at: &Arc<Snapshot>, state: &mut Execution) -> Result<Following> {
    at.view_rows(&request.view)?;
    // No commit has the view that stands for a key, so none could be compared by it.
    let read = if request.key.is_some() { Read::Everything } else { Read::Feed(&request.view) };
    state.reads.iter_mut().for_each(|reads| reads.insert(&read));
    match feeds.follow(&request.view, request.key.clone(), at, &mut state.budget) {
        // The rows at a commit need no log. What has become of the view since is for the next call to report.
        Err(error) if request.since.is_none() && !request.is_endless && !error.is_interruption() => {
            let log = Log::new(request.view.clone(), at.version, None, at.version);
            Ok(Following { log, snapshot: at.clone(), after_skip: None })
        }
        following => following,
    }
}

fn open(feeds: &Arc<Feeds>, following: Following, request: &Request, at: &Snapshot) -> Result<FeedCursor> {
    let newest = if request.is_endless { following.snapshot.version } else { at.version };
    if let Some(since) = request.since.filter(|since| *since > newest) {
        let view = Quoted(&request.view);
        let message = format!("The feed of {view} cannot resume from version {since}: the newest is {newest}");
        return Err(Error::argument(message));
    }
    if let Some((since, fork)) = request.since.and_then(|since| Some((since, feeds.peers.forks.leaving_out(since)?))) {
        let message = format!(
            "The feed of {} cannot resume from version {since}, which is from another history. This database went back \
             to version {}, by a restore, a promotion or a crash that lost commits. Start again with `since` null",
            Quoted(&request.view),
            fork.last_shared
        );
        return Err(Error::new(Code::CursorTooOld, message));
    }
    FeedCursor::open(feeds, following.log, request, at)
}

/// For a statement that writes. `at` is the commit that its transaction started from, and must be published.
pub fn whole_answer(
    feeds: &Arc<Feeds>,
    at: &Arc<Snapshot>,
    plan: &Gra,
    procedure: &str,
    arguments: &[Value],
    state: &mut Execution,
) -> Result<Table> {
    let request = Request::new(procedure, arguments, Shape::Whole, at, state)?;
    let at = &request.lend(at, &state.budget)?;
    let following = follow(feeds, &request, at, state)?;
    collect_answer(open(feeds, following, &request, at)?, plan, &mut state.budget)
}

impl Feeding {
    /// `at` must be published.
    pub fn new(
        feeds: Arc<Feeds>,
        at: Arc<Snapshot>,
        shape: Shape,
        standing: Standing,
        new_budget: impl Fn() -> Budget + Send + Sync + 'static,
    ) -> Self {
        Self {
            shape,
            standing,
            feeds,
            at: Some(at),
            detour: None,
            has_caught_up: false,
            has_left_skip: false,
            cursor: None,
            is_waiting: false,
            new_budget: Arc::new(new_budget),
            has_moved: None,
        }
    }

    /// Call it when something of the snapshot has been seen. It ends a wait.
    pub fn pin(&mut self) {
        if self.standing == Standing::Free {
            self.standing = Standing::Pinned;
        }
    }

    /// Call it before each step of the statement.
    pub fn progress(&mut self, plan: &Gra, budget: &mut Budget) -> Progress {
        let is_free = self.standing == Standing::Free;
        match &self.detour {
            None => {
                self.renew(budget);
                return Progress::GoOn;
            }
            Some(Detour::Wait(cursor, deadline)) => {
                if is_free && !cursor.has_news() && deadline.is_none_or(|deadline| Instant::now() < deadline) {
                    return Progress::Wait;
                }
                self.pin();
            }
            Some(Detour::CatchUp(later)) => self.has_caught_up |= later.is_none(),
        }
        let chosen = if let Some(Detour::CatchUp(later)) = self.detour.take() { later } else { None };
        if self.shape == Shape::Whole {
            *budget = (self.new_budget)();
        }
        let newest = chosen.unwrap_or_else(|| self.feeds.newest());
        let has_same_catalog = |at: &Arc<Snapshot>| Arc::ptr_eq(at.graph.catalog(), newest.graph.catalog());
        let plan_holds = plan.views.is_empty() || self.at.as_ref().is_some_and(has_same_catalog);
        if !is_free || !plan_holds {
            return Progress::StartOver(None);
        }
        self.at = Some(newest.clone());
        Progress::StartOver(Some(newest))
    }

    /// Whether the last step was abandoned. Its error then means nothing.
    pub fn has_detour(&self) -> bool {
        self.detour.is_some()
    }

    /// A streamed feed outlives the query timeout, which therefore counts from about the last row.
    fn renew(&mut self, budget: &mut Budget) {
        if let Some(has_moved) = &self.has_moved {
            has_moved.store(true, Relaxed);
        } else if self.shape != Shape::Whole {
            let has_moved = self.has_moved.insert(Arc::new(true.into())).clone();
            let (new_budget, current) = (self.new_budget.clone(), Mutex::new(Budget::default()));
            *budget = Budget::new(move || {
                let mut current = current.lock();
                if has_moved.swap(false, Relaxed) {
                    *current = new_budget();
                }
                current.check()
            });
        }
    }

    pub fn elements(&self) -> Option<&Arc<Graph>> {
        self.cursor.as_ref()?.elements.as_ref()
    }

    /// Returns within a moment, whether or not there is a row.
    pub fn wait(&self) -> Result<()> {
        match (&self.detour, &self.cursor) {
            (Some(Detour::Wait(cursor, deadline)), _) => cursor.wait(*deadline),
            (_, Some(cursor)) => cursor.wait(None),
            _ => {}
        }
        (self.new_budget)().check()
    }

    fn open(&mut self, procedure: &str, arguments: &[Value], state: &mut Execution) -> Result<FeedCursor> {
        let at = self.at.as_ref().expect("a streamed feed is opened once");
        let request = &Request::new(procedure, arguments, self.shape, at, state)?;
        if request.is_endless && self.standing == Standing::Writing {
            return Err(Error::new(Code::SemanticError, "views.subscribe cannot follow a transaction's write"));
        }
        if let Some(since) = request.since.filter(|since| *since > at.version && self.standing == Standing::Free) {
            // The cursor may be from a server that is ahead of this one.
            self.feeds.peers.wait_for_version(since, false, || self.feeds.newest().version, &mut state.budget)?;
        }
        let at = request.lend(at, &state.budget)?;
        let following = follow(&self.feeds, request, &at, state)?;
        let is_free = self.standing == Standing::Free;
        let lags = !following.log.has_each_commit_after(at.version) || request.since > Some(at.version);
        if is_free && lags && !self.has_caught_up {
            return self.abandon(Detour::CatchUp(None));
        }
        if is_free && following.after_skip.is_some() && !self.has_left_skip {
            self.has_left_skip = true;
            return self.abandon(Detour::CatchUp(following.after_skip));
        }
        let mut cursor = open(&self.feeds, following, request, &at)?;
        if is_free && !request.wait.is_zero() && cursor.has_nothing_to_report(&*self.new_budget)? {
            return self.abandon(Detour::Wait(Box::new(cursor), Instant::now().checked_add(request.wait)));
        }
        Ok(cursor)
    }

    /// The error is an interruption, since nothing on its way up may take that for a value.
    fn abandon<T>(&mut self, detour: Detour) -> Result<T> {
        self.detour = Some(detour);
        Err(Error::new(Code::Terminated, "The statement starts over"))
    }
}

pub struct FeedHost<'a> {
    pub reader: Reader<'a>,
    pub plan: &'a Gra,
    pub feeding: &'a mut Feeding,
}

impl Source for FeedHost<'_> {
    fn graph(&self) -> &Graph {
        self.feeding.elements().map_or(self.reader.graph(), |graph| graph)
    }

    fn view(&self, name: &str) -> Result<ViewRows> {
        self.reader.view(name)
    }

    fn kept_rows(&self, view: &str, key: &[Value], budget: &Budget) -> Result<Option<ViewRows>> {
        self.reader.kept_rows(view, key, budget)
    }

    fn note_miss(&self, view: &str, key: &[Value], took: Duration) {
        self.reader.note_miss(view, key, took);
    }
}

impl Host for FeedHost<'_> {
    fn call(&mut self, procedure: &str, arguments: &[Value], state: &mut Execution) -> Result<Table> {
        if !is_feed(procedure) {
            return self.reader.call(procedure, arguments, state);
        }
        let feeding = &mut *self.feeding;
        let cursor = feeding.open(procedure, arguments, state)?;
        if feeding.shape == Shape::Whole {
            return collect_answer(cursor, self.plan, &mut state.budget);
        }
        (feeding.cursor, feeding.at) = (Some(cursor), None);
        Ok(Table::new())
    }

    fn fed_row(&mut self) -> Result<Fed> {
        let Feeding { cursor, new_budget, .. } = &mut *self.feeding;
        let fed = cursor.as_mut().map_or(Ok(Fed::End), |cursor| cursor.next(&**new_budget))?;
        self.feeding.is_waiting = matches!(fed, Fed::Later);
        Ok(fed)
    }
}
