//! The threads of `CALL {…} IN CONCURRENT TRANSACTIONS`.
//!
//! Each is a writer of its own, so its batches are checked against those of the others, and repeated, like any. The
//! statement's own writer is their *leader*. It writes nothing meanwhile, and holds no lock.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use foldhash::HashMap;
use parking_lot::RwLock;
use retegraph_query::exec::{Host, Source};
use retegraph_storage::{ChangeSet, Entity, Header, RelationshipId, Result, STACK_BYTES};

use super::write::{Write, WriteHost};
use super::writing::{Surroundings, Writing};
use super::{Extent, new_id};
use crate::branch::Branch;
use crate::commit::{Holder, panicked};
use crate::times::WriteTimes;

/// For all statements together. One that gets none runs its batches on its own thread.
const MAX_EXTRA_THREADS: usize = 64;

static EXTRA_THREADS: AtomicUsize = AtomicUsize::new(0);

struct ExtraThread;

impl ExtraThread {
    fn reserve() -> Option<Self> {
        let add_one = |count| (count < MAX_EXTRA_THREADS).then_some(count + 1);
        EXTRA_THREADS.fetch_update(Relaxed, Relaxed, add_one).ok().map(|_| Self)
    }
}

impl Drop for ExtraThread {
    fn drop(&mut self) {
        EXTRA_THREADS.fetch_sub(1, Relaxed);
    }
}

/// What a statement's concurrent batches have deleted. To its rows that is their own doing, as if the batches had run one
/// after another: a row with such an element is not skipped, and a relationship still has its type and ends.
#[derive(Default)]
pub struct Deletions(RwLock<HashMap<(Entity, u32), Option<Header>>>);

impl Deletions {
    /// Before the branch commits, since the other threads may see its commit at once.
    pub fn note(&self, branch: &Branch) {
        let changes = ChangeSet::between(&branch.base().graph, branch.graph());
        for entity in [Entity::Node, Entity::Relationship] {
            let header = |id| changes.old.header(RelationshipId(id)).filter(|_| entity == Entity::Relationship);
            let deleted: Vec<u32> = changes.ids(entity).filter(|id| changes.is_gone(entity, *id)).collect();
            self.0.write().extend(deleted.into_iter().map(|id| ((entity, id), header(id))));
        }
    }

    pub fn contains(&self, entity: Entity, id: u32) -> bool {
        self.0.read().contains_key(&(entity, id))
    }

    pub fn relationship(&self, id: RelationshipId) -> Option<Header> {
        *self.0.read().get(&(Entity::Relationship, id.0))?
    }
}

/// What one thread has come to.
struct Share {
    outcome: Result<()>,
    committed_batches: u64,
    times: WriteTimes,
}

impl WriteHost<'_, '_> {
    pub(super) fn run_on_threads(&mut self, threads: usize, work: &(dyn Fn(&mut dyn Host) + Sync)) -> Result<()> {
        if self.write.writing.is_exclusive() {
            work(self);
            return Ok(());
        }
        // The times of all threads would add up to more than the statement took, so it reports those of its own.
        let times = std::mem::take(&mut self.write.writing.surroundings.times);
        let leader = &*self;
        let mut shares: Vec<Share> = thread::scope(|scope| {
            let spawn = |reserved: ExtraThread| {
                let builder = thread::Builder::new().name("batches".into()).stack_size(STACK_BYTES);
                let run = move || (leader.run_share(work, WriteTimes::default()), reserved);
                builder.spawn_scoped(scope, run).ok()
            };
            let others: Vec<_> = std::iter::from_fn(ExtraThread::reserve).take(threads - 1).map_while(spawn).collect();
            let own = leader.run_share(work, times);
            let others = others.into_iter().map(|other| other.join().expect("a share catches its panic").0);
            std::iter::once(own).chain(others).collect()
        });
        let writing = &mut *self.write.writing;
        writing.surroundings.times = std::mem::take(&mut shares[0].times);
        writing.committed_batches += shares.iter().map(|share| share.committed_batches).sum::<u64>();
        shares.into_iter().try_for_each(|share| share.outcome)?;
        writing.begin(false)
    }

    fn run_share(&self, work: &(dyn Fn(&mut dyn Host) + Sync), times: WriteTimes) -> Share {
        let (leader, services) = (&*self.write.writing, self.write.services);
        let claimant = leader.claimant.beside(Holder { id: new_id(), ..leader.claimant.holder.clone() });
        let Surroundings { ref budget, clock, memory, itemized_from, .. } = leader.surroundings;
        let surroundings = Surroundings { budget: budget.clone(), clock, memory, times, itemized_from };
        let mut writing = Box::new(Writing::new(services.commits.clone(), claimant, surroundings));
        // The leader knows what others have deleted up to there.
        writing.branch.restart(leader.branch.base().clone());
        writing.watch_deletions();

        let mut write = Write { writing: &mut writing, services, extent: Extent::OneStatement };
        let mut host = WriteHost {
            write: &mut write,
            plan: self.plan,
            time: self.time,
            deletions: self.deletions,
            leader: Some(leader),
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| work(&mut host))).map_err(|_| panicked());
        if outcome.is_err() {
            writing.distrust_views();
        }
        Share { outcome, committed_batches: writing.committed_batches, times: writing.end() }
    }
}
