//! Brings cluster views back after an outage.
//!
//! A view whose state is lost, and each view above it, is replaced by a stand-in that raises `ViewRebuilding`. Every
//! writer does that first, and so does the thread here. It then dials the workers until they answer, and fills each
//! view again beside the writers, as CREATE VIEW does. Both steps are commits that change no data, so readers and feeds
//! learn of them as of any other.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Result, Text};

use crate::database::Shared;
use crate::limits::Limits;
use crate::lock::Holder;
use crate::snapshot::{Snapshot, View};
use crate::transaction::guarded;
use crate::views::{self, Prefilled};
use crate::writer::OpenWrite;

const INTERVAL: Duration = Duration::from_millis(200);
const LONGEST_DIAL_PAUSE: Duration = Duration::from_secs(1);
/// A fill that fails, perhaps by ending a worker, is costly.
const LONGEST_FILL_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Repairs {
    stop: Arc<AtomicBool>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Repairs {
    pub fn start(&self, database: Weak<Shared>) -> std::io::Result<()> {
        let stop = self.stop.clone();
        let builder = std::thread::Builder::new().name("cluster-repair".into()).stack_size(crate::STACK_BYTES);
        *self.thread.lock() = Some(builder.spawn(move || watch(&database, &stop))?);
        Ok(())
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

fn watch(database: &Weak<Shared>, stop: &Arc<AtomicBool>) {
    let (mut dial_pause, mut fill_pause) = (INTERVAL, INTERVAL);
    let mut pause = INTERVAL;
    loop {
        std::thread::park_timeout(pause);
        let Some(shared) = database.upgrade().filter(|_| !stop.load(Relaxed)) else { return };
        let (interrupt, max_memory) = (Some(stop.clone()), shared.options.max_memory);
        let limits = Limits { interrupt, max_memory, client: None, transaction_timeout: None, statement_timeout: None };
        if announce_losses(&shared, &limits).and_then(|()| shared.backend.connect()).is_err() {
            dial_pause = (2 * dial_pause).min(LONGEST_DIAL_PAUSE);
            pause = dial_pause;
        } else if rebuild_all(&shared, &limits).is_err() {
            fill_pause = (2 * fill_pause).min(LONGEST_FILL_PAUSE);
            pause = fill_pause;
        } else {
            (dial_pause, fill_pause, pause) = (INTERVAL, INTERVAL, INTERVAL);
        }
    }
}

/// Runs `work` as a transaction of its own. It changes no data, so no trigger fires.
fn commit(shared: &Shared, mut budget: Budget, work: impl FnOnce(&mut OpenWrite) -> Result<()>) -> Result<()> {
    let holder = Holder { id: u64::MAX, deadline: None, client: None };
    let mut write = OpenWrite::new(shared.lock.acquire(&holder, &shared.options, &mut budget)?);
    let committed = guarded(&mut write, |write| {
        write.restore_views()?;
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
    if snapshot.views.iter().any(is_news) { commit(shared, limits.clone().into_budget(), |_| Ok(())) } else { Ok(()) }
}

fn is_due(snapshot: &Snapshot, name: &Text) -> bool {
    snapshot.outage(name).is_some() && snapshot.views[name].sources.iter().all(|it| snapshot.outage(it).is_none())
}

/// A view that cannot be filled does not keep the others from it.
fn rebuild_all(shared: &Shared, limits: &Limits) -> Result<()> {
    let (mut tried, mut outcome) = (Vec::new(), Ok(()));
    loop {
        let snapshot = shared.snapshot();
        let Some(name) = snapshot.views.keys().find(|name| is_due(&snapshot, name) && !tried.contains(*name)) else {
            return outcome;
        };
        tried.push(name.clone());
        let budget = limits.clone().into_budget();
        let view = snapshot.views[name].clone();
        let rebuilt = Prefilled::of(name, view, &snapshot, shared, &budget).and_then(|prefilled| {
            commit(shared, budget.clone(), |write| match prefilled {
                Some(prefilled) if is_due(&write.synced, name) => views::revive(name, prefilled, write, &budget),
                _ => Err(Error::new(Code::ViewRebuilding, "The view has changed meanwhile")),
            })
        });
        outcome = outcome.and(rebuilt);
        crate::memory::trim_when_idle();
    }
}
