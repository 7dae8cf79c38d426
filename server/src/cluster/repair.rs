//! Brings cluster views back after an outage.
//!
//! A view whose state is lost, and each view above it, is replaced by a stand-in that raises `ViewRebuilding`. Every
//! writer does that first, and so does the thread here. It then dials the workers until they answer, and fills each
//! view again beside the writers, as CREATE VIEW does. Both steps, and a new cause of delay, are commits that change no data, so readers and feeds
//! learn of them as of any other.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Result, Text};

use crate::database::Shared;
use crate::limits::Limits;
use crate::lock::Holder;
use crate::monitor::Monitor;
use crate::snapshot::{Snapshot, View};
use crate::transaction::guarded;
use crate::view_fill::{self, Prefilled};
use crate::writer::OpenWrite;

const INTERVAL: Duration = Duration::from_millis(200);
const LONGEST_DIAL_PAUSE: Duration = Duration::from_secs(1);
/// A fill that fails, perhaps by ending a worker, is costly.
const LONGEST_FILL_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Repairs {
    stop: Arc<AtomicBool>,
    thread: Mutex<Option<JoinHandle<()>>>,
    awaited_version: AtomicU64,
    monitor: Mutex<Weak<Monitor>>,
}

impl Repairs {
    pub fn start(&self, database: Weak<Shared>) -> std::io::Result<()> {
        let stop = self.stop.clone();
        let builder = std::thread::Builder::new().name("cluster-repair".into()).stack_size(crate::STACK_BYTES);
        *self.thread.lock() = Some(builder.spawn(move || watch(&database, &stop))?);
        Ok(())
    }

    pub fn report_to(&self, monitor: &Arc<Monitor>) {
        *self.monitor.lock() = Arc::downgrade(monitor);
    }

    /// A writer has made stand-ins. If it does not commit, the thread must, since it only rebuilds what readers miss.
    pub fn await_commit(&self, version: u64) {
        self.awaited_version.store(version, Relaxed);
    }

    /// Waits for the thread, unless it is the caller: it may hold the database's last handle.
    pub fn stop(&self) {
        self.stop.store(true, Relaxed);
        let thread = self.thread.lock().take();
        if let Some(thread) = thread.filter(|thread| thread.thread().id() != std::thread::current().id()) {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

/// What the thread remembers of a view that is being rebuilt.
#[derive(Default)]
struct Patient {
    logged_cause: Option<Error>,
    /// When its last fill failed, and how long the next waits.
    setback: Option<(Instant, Duration)>,
}

type Patients = HashMap<Text, Patient>;

fn watch(database: &Weak<Shared>, stop: &Arc<AtomicBool>) {
    let (mut pause, mut patients) = (INTERVAL, Patients::default());
    loop {
        std::thread::park_timeout(pause);
        let Some(shared) = database.upgrade().filter(|_| !stop.load(Relaxed)) else { return };
        let (interrupt, max_memory) = (Some(stop.clone()), shared.options.max_memory);
        let limits = Limits { interrupt, max_memory, client: None, transaction_timeout: None, statement_timeout: None };
        let announced = announce_losses(&shared, &limits);
        log_changes(&shared, &mut patients);
        pause = match announced.and_then(|()| shared.backend.connect()) {
            Ok(()) => {
                rebuild_all(&shared, &limits, &mut patients);
                INTERVAL
            }
            Err(cause) => {
                let snapshot = shared.snapshot();
                let due = snapshot.views.keys().filter(|name| is_due(&snapshot, name));
                restate(&shared, &limits, due, &cause);
                (2 * pause).min(LONGEST_DIAL_PAUSE)
            }
        };
        log_changes(&shared, &mut patients);
    }
}

fn log_changes(shared: &Shared, patients: &mut Patients) {
    let (snapshot, monitor) = (shared.snapshot(), shared.repairs.monitor.lock().upgrade());
    for (name, _) in patients.extract_if(|name, _| snapshot.outage(name).is_none()) {
        monitor.iter().filter(|_| snapshot.views.contains_key(&name)).for_each(|monitor| monitor.view_rebuilt(&name));
    }
    let Some(monitor) = monitor else { return };
    for (name, cause) in snapshot.views.keys().filter_map(|name| Some((name, snapshot.outage(name)?))) {
        if patients.entry(name.clone()).or_default().logged_cause.replace(cause.clone()).as_ref() != Some(cause) {
            monitor.view_lost(name, cause.message());
        }
    }
}

/// Runs `work` as a transaction of its own. It changes no data, so no trigger fires.
fn commit(shared: &Shared, mut budget: Budget, work: impl FnOnce(&mut OpenWrite) -> Result<()>) -> Result<()> {
    let holder = Holder { id: u64::MAX, deadline: None, client: None };
    let mut write = OpenWrite::new(shared.lock.acquire(&holder, &shared.options, &mut budget)?);
    let committed = guarded(&mut write, |write| {
        write.restore_views(shared)?;
        work(write)?;
        write.change_catalog(|_| ())?;
        write.commit(shared, true)
    });
    shared.lock.release(if committed.is_ok() { write.writer } else { write.roll_back() });
    shared.publish(committed?)
}

/// Tells readers, who would otherwise learn of it only with the next write.
fn announce_losses(shared: &Shared, limits: &Limits) -> Result<()> {
    let snapshot = shared.snapshot();
    let is_news =
        |(name, view): (&Text, &Arc<View>)| view.blueprint.remote_status().is_err() && snapshot.outage(name).is_none();
    let is_awaited = snapshot.version < shared.repairs.awaited_version.load(Relaxed);
    if is_awaited || snapshot.views.iter().any(is_news) {
        commit(shared, limits.clone().into_budget(), |_| Ok(()))
    } else {
        Ok(())
    }
}

fn is_due(snapshot: &Snapshot, name: &Text) -> bool {
    snapshot.outage(name).is_some() && snapshot.views[name].sources.iter().all(|it| snapshot.outage(it).is_none())
}

/// Has the views say why they are still away, unless they do.
fn restate<'a>(shared: &Shared, limits: &Limits, views: impl Iterator<Item = &'a Text>, cause: &Error) {
    let (snapshot, cause) = (shared.snapshot(), view_fill::as_outage(cause.clone()));
    let mut budget = limits.clone().into_budget();
    let outdated: Vec<&Text> = views.filter(|name| snapshot.outage(name) != Some(&cause)).collect();
    if !outdated.is_empty() && budget.check().is_ok() {
        // If this fails, the old cause stands until the next attempt.
        let _ = commit(shared, budget, |write| {
            outdated.iter().try_for_each(|name| view_fill::restate_outage(name, cause.clone(), write, shared))
        });
    }
}

/// A view that cannot be filled does not keep the others from it.
fn rebuild_all(shared: &Shared, limits: &Limits, patients: &mut Patients) {
    let mut tried = Vec::new();
    loop {
        let snapshot = shared.snapshot();
        let setback = |name: &Text| patients.get(name)?.setback;
        let is_next = |name: &&Text| {
            is_due(&snapshot, name)
                && !tried.contains(*name)
                && setback(name).is_none_or(|(at, pause)| at.elapsed() > pause)
        };
        let Some(name) = snapshot.views.keys().find(is_next) else { return };
        tried.push(name.clone());
        if rebuild(name, &snapshot, shared, limits).is_err() {
            let pause = (2 * setback(name).map_or(INTERVAL, |(_, pause)| pause)).min(LONGEST_FILL_PAUSE);
            patients.entry(name.clone()).or_default().setback = Some((Instant::now(), pause));
        }
        crate::memory::trim_when_idle();
    }
}

fn rebuild(name: &Text, snapshot: &Snapshot, shared: &Shared, limits: &Limits) -> Result<()> {
    let budget = limits.clone().into_budget();
    let prefilled = Prefilled::of(name, snapshot.views[name].clone(), snapshot, shared, &budget)
        .inspect_err(|cause| restate(shared, limits, [name].into_iter(), cause))?;
    commit(shared, budget.clone(), |write| match prefilled {
        Some(prefilled) if is_due(&write.synced, name) => view_fill::revive(name, prefilled, write, shared, &budget),
        _ => Err(Error::new(Code::ViewRebuilding, "The view has changed meanwhile")),
    })
}
