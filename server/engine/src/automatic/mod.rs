//! Automatic views: makes them for the shapes that the [watcher](crate::watch) finds, and drops those that do not pay.
//!
//! **States of a shape.** It is *watched* until a view would pay. It then *has a view*, which answers its reads, so that the
//! watcher sees them no more. When the view is dropped, or cannot be made, the shape is *paused*, and then watched again.
//!
//! **Invariants.**
//! - An automatic view is in no catalog and in no snapshot. Statements reach it only through weak pointers, and take it for
//!   a hint. So it can go at any moment, on any thread, and no write knows of it.
//! - The views' shares add up to at most the size that was given.
//! - The list of views is never locked while memory is checked, since a failed check drops them.

mod account;
mod advice;
mod decider;
mod proposal;
mod shares;
mod shedding;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::thread::Thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use retegraph_query::exec::Budget;
use retegraph_storage::{Catalog, Text};

use crate::commit::CommitPath;
use crate::keyed::Keyed;
use crate::limits::{Limits, MemoryLimit};
use crate::options::Options;
use crate::procedures::Procedures;
use crate::snapshot::{Snapshot, View, ViewPlan, ViewState};
use crate::statement::StatementCache;
use crate::views::Compiler;
use crate::watch::{Evidence, Run, Watcher};
use account::Account;
pub use decider::start_decider;
use proposal::{Proposal, covers};
use shares::{Claim, divide};

const MAX_VIEWS: usize = 128;
/// The views leave one part in so many of the memory limit to statements.
const SPARE_SHARE: u64 = 4;
const LONGEST_COMPILATION: Duration = Duration::from_secs(1);

pub struct Automatic {
    /// Without one, reads are only watched.
    size: Option<u64>,
    memory: MemoryLimit,
    watcher: Watcher,
    views: Mutex<Vec<Made>>,
    /// The catalog of the last decision. It is held while deciding.
    catalog: Mutex<Weak<Catalog>>,
    decider: OnceLock<Thread>,
    /// Zero, unless a test says how long each read takes. That test then makes the decisions too.
    assumed_nanos: AtomicU64,
    commits: Arc<CommitPath>,
    compiler: Compiler,
    statements: Arc<StatementCache>,
    procedures: Arc<Procedures>,
}

struct Made {
    name: Text,
    shape: u64,
    plan: Arc<ViewPlan>,
    keyed: Arc<Keyed>,
    account: Account,
}

impl Automatic {
    pub fn new(
        options: &Options,
        commits: Arc<CommitPath>,
        compiler: Compiler,
        statements: Arc<StatementCache>,
        procedures: Arc<Procedures>,
    ) -> Arc<Self> {
        let automatic = Arc::new(Self {
            size: options.auto_views,
            memory: options.memory_limit(),
            watcher: Watcher::default(),
            views: Mutex::default(),
            catalog: Mutex::default(),
            decider: OnceLock::new(),
            assumed_nanos: AtomicU64::new(0),
            commits,
            compiler,
            statements,
            procedures,
        });
        let advice = advice::procedure(Arc::downgrade(&automatic));
        automatic.procedures.register(advice).expect("no program has registered a procedure yet");
        automatic.memory.add_cache(Arc::<Self>::downgrade(&automatic));
        automatic
    }

    /// For a read that no view could answer.
    pub fn note(&self, mut run: Run) {
        run.took = self.assumed_time().unwrap_or(run.took);
        if self.watcher.note(&run) {
            self.decider.get().inspect(|decider| decider.unpark());
        }
    }

    fn assumed_time(&self) -> Option<Duration> {
        Some(Duration::from_nanos(self.assumed_nanos.load(Relaxed))).filter(|time| !time.is_zero())
    }

    pub fn assume_time(&self, time: Duration) {
        self.assumed_nanos.store(time.as_nanos() as u64, Relaxed);
    }

    /// Drops views, makes views, and divides the memory anew. Returns whether there are any.
    pub fn decide(&self, now: Instant) -> bool {
        let Some(size) = self.size else { return false };
        let mut catalog = self.catalog.lock();
        let snapshot = self.commits.newest();
        let room = self.room(size);
        self.drop_views(now, |view| !view.account.settle(view.keyed.figures(), now) || room == 0);
        if catalog.as_ptr() != Arc::as_ptr(snapshot.graph.catalog()) {
            *catalog = Arc::downgrade(snapshot.graph.catalog());
            self.drop_outdated(&snapshot, now);
        }
        for evidence in self.watcher.due(now).iter().take_while(|_| !self.commits.fills.is_stopped()) {
            let shape = evidence.template.latest.shape;
            let proposal = if room > 0 { self.propose(evidence, &self.plans(), &snapshot) } else { None };
            if !proposal.is_some_and(|proposal| self.add(proposal, evidence, room, now)) {
                self.watcher.pause(shape, now, false);
            }
        }
        let views = self.views.lock();
        share(room, &views);
        !views.is_empty()
    }

    /// The size, or what the rest of the process leaves if that is less.
    fn room(&self, size: u64) -> u64 {
        let Some(limit) = self.memory.bytes else { return size };
        let own: u64 = self.views.lock().iter().map(|view| view.keyed.figures().bytes).sum();
        let left = || (limit - limit / SPARE_SHARE).saturating_sub(self.memory.used_bytes().saturating_sub(own));
        if left() <= own {
            self.memory.trim();
        }
        size.min(left())
    }

    fn plans(&self) -> Vec<Arc<ViewPlan>> {
        self.views.lock().iter().map(|view| view.plan.clone()).collect()
    }

    fn drop_outdated(&self, snapshot: &Snapshot, now: Instant) {
        let mut outdated = self.plans();
        outdated.retain(|plan| {
            let fits = plan.keyed.as_ref().is_some_and(|keyed| keyed.fits(snapshot));
            !fits || snapshot.views.values().any(|declared| covers(&declared.plan, plan))
        });
        self.drop_views(now, |view| outdated.iter().any(|plan| Arc::ptr_eq(plan, &view.plan)));
    }

    fn propose(&self, evidence: &Evidence, others: &[Arc<ViewPlan>], snapshot: &Snapshot) -> Option<Proposal> {
        let limits = Limits::of_memory(self.memory.sparing_caches());
        let budget: Budget = Limits { statement_timeout: Some(LONGEST_COMPILATION), ..limits }.into_budget();
        Proposal::new(evidence, others, snapshot, &self.compiler, &budget)
    }

    /// It replaces the shape's narrower view. If there are too many, it must be worth more than the least of them.
    fn add(&self, proposal: Proposal, evidence: &Evidence, room: u64, now: Instant) -> bool {
        let shape = evidence.template.latest.shape;
        let name = proposal.automatic_name();
        let Some(keyed) = proposal.plan.keyed.clone() else { return false };
        let mut views = self.views.lock();
        let mut replaced = views.iter().position(|view| view.shape == shape || view.name == name);
        if replaced.is_none() && views.len() >= MAX_VIEWS {
            let worths = views.iter().map(|view| view.account.worth()).enumerate();
            let least = worths.min_by(|a, b| a.1.total_cmp(&b.1));
            let Some((least, _)) = least.filter(|least| least.1 < evidence.recent.gain().as_secs_f64()) else {
                return false;
            };
            self.watcher.pause(views[least].shape, now, false);
            replaced = Some(least);
        }
        let replaced = replaced.map(|position| views.remove(position));
        let account = Account::new(evidence.recent.mean_time(), evidence.total.repeat_time, now);
        views.push(Made { name, shape, plan: proposal.plan, keyed, account });
        share(room, &views);
        self.publish(&views);
        drop(views);
        self.watcher.start_anew(shape);
        replaced.iter().for_each(Made::empty);
        true
    }

    /// Returns whether there was such a view.
    pub fn drop_view(&self, name: &str) -> bool {
        !self.drop_views(Instant::now(), |view| view.name == name).is_empty()
    }

    fn drop_views(&self, now: Instant, must_go: impl FnMut(&mut Made) -> bool) -> Vec<Made> {
        let mut views = self.views.lock();
        let dropped: Vec<Made> = views.extract_if(.., must_go).collect();
        if !dropped.is_empty() {
            self.publish(&views);
        }
        drop(views);
        for view in &dropped {
            self.watcher.pause(view.shape, now, view.account.has_paid());
            view.empty();
        }
        dropped
    }

    fn publish(&self, views: &[Made]) {
        self.statements.views.set_automatic(views.iter().map(|view| (&view.name, &view.plan)));
        let listed = |view: &Made| (view.name.clone(), View { plan: view.plan.clone(), state: ViewState::Ready });
        self.procedures.list_automatic(views.iter().map(listed).collect());
    }
}

impl Made {
    /// A running statement may hold on to it, and must not bring it new keys.
    fn empty(&self) {
        self.keyed.set_max_bytes(0);
        self.keyed.clear();
    }
}

fn share(room: u64, views: &[Made]) {
    let claim = |view: &Made| Claim { worth: view.account.worth(), bytes: view.keyed.figures().bytes };
    let claims: Vec<Claim> = views.iter().map(claim).collect();
    views.iter().zip(divide(room, &claims)).for_each(|(view, bytes)| view.keyed.set_max_bytes(bytes));
}
