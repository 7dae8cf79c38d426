//! What all snapshots share of a deferred view: one set of operators, and the rows of the last few graphs.
//!
//! The maintainer has nothing of such a view, so a write does not even ask whether it could have changed it. Rows follow
//! from a graph's elements, and its time if the view reads the clock, and are kept under that key. They are thus right for whoever has that graph: a reader
//! of any commit, or a branch that may yet be rolled back.
//!
//! **States.** The operators rest here at some graph, or are with a [`Turn`] that takes them to another, or are absent.
//! A turn that fails drops them, since they may be half updated, and the next one fills the view.
//!
//! **Invariants.**
//! - A turn lasts for one move, and never for a transaction.
//! - Who finds the operators taken waits for them only about as long as a fill would take, and then fills the view
//!   itself. The exception is a turn to the same graph, whose work it would only repeat.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use retegraph_ivm::FilledView;
use retegraph_query::exec::Budget;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Entity, Error, Graph, Moment, Result};

/// Each keeps the pages of an old graph alive.
const MAX_KNOWN: usize = 4;
/// How often a statement that waits looks whether it was interrupted.
const POLL: Duration = Duration::from_millis(10);
const PATIENCE_BEFORE_FIRST_FILL: Duration = Duration::from_secs(1);
/// A fill of the empty graph is not free. It counts as one of so many elements.
const BASE_ELEMENTS: usize = 100;
const MAX_HALVINGS: u32 = 4;

pub struct Deferred {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    operators: Option<FilledView>,
    /// Oldest first.
    known: Vec<Known>,
    follows: Follows,
    /// Where the running turns are going.
    targets: Vec<Graph>,
    waiters: usize,
    costs: Costs,
    time: Duration,
    last_wanted: Option<Instant>,
    /// Why the background could not catch up, until someone has.
    failure: Option<Error>,
}

struct Known {
    graph: Graph,
    rows: ViewRows,
    deadline: Option<Moment>,
}

/// What a view's rows follow from.
#[derive(Clone, Copy, Default)]
pub enum Follows {
    #[default]
    Elements,
    ElementsAndTime,
}

impl Follows {
    pub fn of(reads_clock: bool) -> Self {
        if reads_clock { Self::ElementsAndTime } else { Self::Elements }
    }

    /// Whether the view has the same rows on both. It may say no in vain.
    pub fn same(self, a: &Graph, b: &Graph) -> bool {
        match self {
            Self::Elements => a.shares_elements_with(b),
            Self::ElementsAndTime => a.has_rows_of(b),
        }
    }
}

/// What decides between following a change and filling afresh.
#[derive(Clone, Copy, Default)]
pub struct Costs {
    /// With the size of its graph.
    last_fill: Option<(Duration, usize)>,
    /// How often in a row following a change was given up.
    pub times_given_up: u32,
}

fn size_of_graph(graph: &Graph) -> usize {
    BASE_ELEMENTS + graph.all(Entity::Node).len() + graph.all(Entity::Relationship).len()
}

impl Costs {
    pub fn note_fill(&mut self, took: Duration, graph: &Graph) {
        self.last_fill = Some((took, size_of_graph(graph)));
    }

    fn of_fill(&self, graph: &Graph) -> Option<Duration> {
        self.last_fill.map(|(took, size)| took.mul_f64(size_of_graph(graph) as f64 / size as f64))
    }

    /// Following may take as long as a fill, so a wrong choice costs at most double. That time halves with each wrong
    /// choice in a row, so a view that always changes wholly costs little more than its fills.
    pub fn time_to_follow(&self, graph: &Graph) -> Duration {
        self.of_fill(graph).unwrap_or_default() / (1 << self.times_given_up.min(MAX_HALVINGS))
    }
}

pub enum Claim<'a> {
    Known(ViewRows),
    Turn(Box<Turn<'a>>),
}

/// The right to take the operators to one graph.
pub struct Turn<'a> {
    deferred: &'a Deferred,
    graph: Graph,
    pub stopwatch: Stopwatch,
    pub operators: Option<FilledView>,
    pub costs: Costs,
}

/// Times work, without the pauses of the background.
#[derive(Clone)]
pub struct Stopwatch {
    started: Instant,
    paused_nanos: Arc<AtomicU64>,
    paused_before: u64,
}

impl Stopwatch {
    fn new(paused_nanos: Arc<AtomicU64>) -> Self {
        Self { started: Instant::now(), paused_before: paused_nanos.load(Relaxed), paused_nanos }
    }

    /// One that starts now, and has the same pauses.
    pub fn lap(&self) -> Self {
        Self::new(self.paused_nanos.clone())
    }

    pub fn leave_out(&self, pause: Duration) {
        self.paused_nanos.fetch_add(pause.as_nanos() as u64, Relaxed);
    }

    pub fn elapsed(&self) -> Duration {
        let paused = Duration::from_nanos(self.paused_nanos.load(Relaxed) - self.paused_before);
        self.started.elapsed().saturating_sub(paused)
    }
}

impl State {
    fn rows_for(&self, graph: &Graph) -> Option<ViewRows> {
        self.known.iter().find(|known| self.follows.same(&known.graph, graph)).map(|known| known.rows.clone())
    }

    /// Returns what that displaces, to be freed after the lock.
    fn remember(&mut self, graph: &Graph, rows: &ViewRows, deadline: Option<Moment>) -> Option<Known> {
        let same = self.known.iter().position(|known| self.follows.same(&known.graph, graph));
        let deadline = deadline.or_else(|| self.known[same?].deadline);
        let displaced = same.or((self.known.len() == MAX_KNOWN).then_some(0)).map(|at| self.known.remove(at));
        self.known.push(Known { graph: graph.clone(), rows: rows.clone(), deadline });
        displaced
    }

    fn is_at(&self, graph: &Graph) -> bool {
        self.operators.as_ref().is_some_and(|operators| self.follows.same(operators.graph(), graph))
    }

    fn is_worth_waiting(&self, graph: &Graph, waited: Duration) -> bool {
        let patience = self.costs.of_fill(graph).map_or(PATIENCE_BEFORE_FIRST_FILL, |fill| fill.max(POLL));
        // The operators are of no use where one change after another has been too costly to follow.
        let may_get_operators =
            self.operators.is_none() && !self.targets.is_empty() && waited < patience && self.costs.times_given_up < 2;
        may_get_operators || self.targets.iter().any(|target| self.follows.same(target, graph))
    }
}

impl Deferred {
    pub fn new(reads_clock: bool) -> Self {
        Self {
            state: Mutex::new(State { follows: Follows::of(reads_clock), ..State::default() }),
            changed: Condvar::new(),
        }
    }

    /// That of its rows for the graph, if they are known and the views that it reads stay.
    pub fn deadline_at(&self, graph: &Graph) -> Option<Moment> {
        self.state.lock().known.iter().find(|known| known.graph.has_rows_of(graph))?.deadline
    }

    /// Where a reader has left the operators.
    pub fn time_reached(&self) -> Moment {
        self.state.lock().operators.as_ref().map_or(Moment::UNSET, |operators| operators.graph().time())
    }

    /// Of the operators that are at rest, and their rows.
    pub fn bytes(&self) -> usize {
        self.state.lock().operators.as_ref().map_or(0, |it| it.statistics().bytes() as usize + it.rows.bytes())
    }

    /// Frees the operators and all rows, unless someone has wanted them within that time.
    pub fn free_if_unused_for(&self, time: Duration) {
        let mut state = self.state.lock();
        if state.last_wanted.is_some_and(|wanted| wanted.elapsed() >= time) {
            let freed = (state.operators.take(), std::mem::take(&mut state.known));
            drop(state);
            drop(freed);
        }
    }

    pub fn rows_for(&self, graph: &Graph) -> Option<ViewRows> {
        self.state.lock().rows_for(graph)
    }

    /// Those that were last worked out or read, for whichever graph.
    pub fn last_rows(&self) -> Option<ViewRows> {
        self.state.lock().known.last().map(|known| known.rows.clone())
    }

    /// Takes known rows that have been read. They may have gained or lost an index for that.
    pub fn remember(&self, graph: &Graph, rows: &ViewRows) {
        let mut state = self.state.lock();
        state.last_wanted = Some(Instant::now());
        let displaced = state.remember(graph, rows, None);
        let is_there = state.is_at(graph);
        if let Some(operators) = state.operators.as_mut().filter(|_| is_there) {
            operators.rows = rows.clone();
        }
        drop(state);
        drop(displaced);
    }

    /// For a statement or a feed. It waits while the turn of another is likely to spare it work.
    pub fn claim(&self, graph: &Graph, budget: &Budget) -> Result<Claim<'_>> {
        let started = Instant::now();
        loop {
            let mut state = self.state.lock();
            state.last_wanted = Some(Instant::now());
            if let Some(rows) = state.rows_for(graph) {
                return Ok(Claim::Known(rows));
            }
            if !state.is_worth_waiting(graph, started.elapsed()) {
                return Ok(Claim::Turn(Box::new(self.start_turn(&mut state, graph))));
            }
            state.waiters += 1;
            if state.waiters == 1 {
                // The background ends its pause.
                self.changed.notify_all();
            }
            let has_timed_out = self.changed.wait_for(&mut state, POLL).timed_out();
            state.waiters -= 1;
            drop(state);
            if has_timed_out || started.elapsed() > POLL {
                budget.clone().check()?;
            }
        }
    }

    /// For the background, unless the operators are there, or others have wanted them since `idle_since`. Rows for other
    /// graphs are then forgotten too.
    pub fn claim_if_idle(&self, graph: &Graph, idle_since: Instant) -> Option<Turn<'_>> {
        let mut state = self.state.lock();
        if !state.targets.is_empty() || state.last_wanted.is_some_and(|wanted| wanted > idle_since) {
            return None;
        }
        let is_there = state.is_at(graph) && state.rows_for(graph).is_some();
        // Until a turn ends, the last rows still give the view's size.
        let end = state.known.len().saturating_sub(usize::from(!is_there));
        let forgotten: Vec<_> =
            state.known.extract_if(..end, |known| !known.graph.shares_elements_with(graph)).collect();
        let turn = (!is_there).then(|| self.start_turn(&mut state, graph));
        drop(state);
        drop(forgotten);
        turn
    }

    /// Lets go of all other graphs, whoever wants them. Returns whether the operators were at one.
    pub fn keep_only(&self, graph: &Graph) -> bool {
        let mut state = self.state.lock();
        let operators = state.operators.take_if(|operators| !operators.graph().shares_elements_with(graph));
        let forgotten: Vec<_> = state.known.extract_if(.., |known| !known.graph.shares_elements_with(graph)).collect();
        drop(state);
        drop(forgotten);
        operators.is_some()
    }

    fn start_turn(&self, state: &mut State, graph: &Graph) -> Turn<'_> {
        state.targets.push(graph.clone());
        let (operators, costs) = (state.operators.take(), state.costs);
        Turn { deferred: self, graph: graph.clone(), stopwatch: Stopwatch::new(Arc::default()), operators, costs }
    }

    /// Takes the operators that `CREATE VIEW` has filled.
    pub fn adopt(&self, operators: FilledView, took: Duration) {
        let mut state = self.state.lock();
        state.remember(operators.graph(), &operators.rows, Some(operators.deadline()));
        state.costs.note_fill(took, operators.graph());
        state.time += took;
        state.operators = Some(operators);
    }

    /// During a turn: whether another has filled the view meanwhile.
    pub fn is_overtaken(&self) -> bool {
        self.state.lock().operators.is_some()
    }

    /// Rests within a turn of the background, unless or until someone waits for it. Returns how long that was.
    pub fn pause(&self, longest: Duration) -> Duration {
        let started = Instant::now();
        self.changed.wait_while_for(&mut self.state.lock(), |state| state.waiters == 0, longest);
        started.elapsed()
    }

    /// Frees the rows too, since memory may be what was short.
    pub fn give_up(&self, cause: Error) {
        let mut state = self.state.lock();
        state.failure = Some(cause);
        let forgotten = std::mem::take(&mut state.known);
        drop(state);
        drop(forgotten);
    }

    pub fn failure(&self) -> Option<Error> {
        self.state.lock().failure.clone()
    }

    /// That of all its turns.
    pub fn time(&self) -> Duration {
        self.state.lock().time
    }
}

impl Turn<'_> {
    /// `operators` have arrived at the turn's graph.
    pub fn finish(self, operators: FilledView) {
        let mut state = self.deferred.state.lock();
        let displaced = state.remember(&self.graph, &operators.rows, Some(operators.deadline()));
        let displaced = (displaced, state.operators.replace(operators));
        state.costs = self.costs;
        state.failure = None;
        drop(state);
        drop(displaced);
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut state = self.deferred.state.lock();
        if let Some(at) = state.targets.iter().position(|target| target.has_rows_of(&self.graph)) {
            state.targets.swap_remove(at);
        }
        state.time += self.stopwatch.elapsed();
        drop(state);
        self.deferred.changed.notify_all();
    }
}
