//! A transaction from its first write on: its branch, its claims, and its use of the writer lock.
//!
//! Each statement, batch and commit is an *attempt*, which may have to be made again:
//!
//! | Step | Does |
//! | --- | --- |
//! | [`Writing::begin`] | moves the branch to the head, and marks it |
//! | the statement | reads and writes the branch, as a rule with no lock, and records its reads |
//! | [`Writing::claim`] or [`Writing::seal`] | checks under the lock that nothing which it has read has changed meanwhile, and asks to hold that, or to commit |
//! | [`Writing::take_back`] | if another writer was in the way: goes back to the mark, and waits for it |
//!
//! **Views.** A writer that has met no other updates them with each statement. Any other does so only to read one and to
//! commit, since the one maintainer must undo a branch before it serves the next.
//!
//! **An exclusive writer** has waited for all others to end, and holds the lock until it ends itself. It records nothing,
//! and makes each attempt once.

mod lock;
mod time;

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use retegraph_query::exec::{Budget, Source};
use retegraph_query::functions::Clock;
use retegraph_storage::{ChangeSet, Code, Edit, Entity, Error, Read, ReadSet, Result, Text};

use super::view_reads::{Glimpse, MAX_GLIMPSES, ViewReads};
use crate::branch::{Branch, Mark, ReadingBranch};
use crate::claims::{Claim, Claimant, Role, Terms, Want, idled};
use crate::clients::Contention;
use crate::commit::{CommitPath, Decided, Installed, Writer, decide};
use crate::constraints;
use crate::limits::MemoryLimit;
use crate::snapshot::Snapshot;
use crate::times::WriteTimes;

/// An attempt that took no longer is repeated under the lock, where no commit can outrun it.
const BRIEF: Duration = Duration::from_millis(1);
/// All other keys of claims are hashes.
const CATALOG_KEY: u64 = 0;

pub struct Writing {
    commits: Arc<CommitPath>,
    pub branch: Branch,
    pub claimant: Claimant,
    /// Present while it holds the lock.
    writer: Option<Box<Writer>>,
    is_exclusive: bool,
    is_contended: bool,
    /// It only moves the views on in time.
    is_tick: bool,
    /// Whether the maintainer may be at its branch.
    has_moved_views: bool,
    /// What it read before its first write, until it holds a claim on that. The first is turned into the second when needed.
    earlier_reads: Option<ReadingBranch>,
    earlier_claim: Option<Claim>,
    glimpses: Vec<Glimpse>,
    attempt: Attempt,
    /// For a statement with batches: what others have deleted since it began.
    gone: Option<HashSet<(Entity, u32)>>,
    pub committed_batches: u64,
    pub surroundings: Surroundings,
}

/// Those of the current statement.
pub struct Surroundings {
    pub budget: Budget,
    pub clock: Clock,
    pub memory: MemoryLimit,
    pub times: WriteTimes,
    /// From so much time in views on, the times name each view.
    pub itemized_from: Duration,
}

#[derive(Default)]
struct Attempt {
    mark: Option<(Mark, Instant)>,
    /// It has met another writer.
    repetition: Option<Repetition>,
    /// Whether the next one runs under the lock. After a brief one it does.
    runs_locked: bool,
    /// A commit has changed what a brief one had read.
    was_outrun: bool,
    /// The branch is decided, and nothing is in the way of its commit for as long as the lock is held.
    is_sealed: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Repetition {
    /// Without letting go of the lock.
    AtOnce,
    /// It has been refused, and has a place in the queue.
    AfterWaiting,
}

impl Writing {
    pub fn new(commits: Arc<CommitPath>, claimant: Claimant, surroundings: Surroundings) -> Self {
        Self {
            branch: Branch::new(commits.head(), &commits.leases),
            commits,
            claimant,
            writer: None,
            is_exclusive: false,
            is_contended: false,
            is_tick: false,
            has_moved_views: false,
            earlier_reads: None,
            earlier_claim: None,
            glimpses: Vec::new(),
            attempt: Attempt::default(),
            gone: None,
            committed_batches: 0,
            surroundings,
        }
    }

    /// Those that must win wait for each other.
    pub fn take_turn(&mut self) -> Result<()> {
        while self.claimant.role == Role::Wins && !self.claimant.ask(Want::Turn, Terms::default())? {
            self.wait()?;
            self.branch.restart(self.commits.head());
        }
        Ok(())
    }

    fn wait(&mut self) -> Result<()> {
        self.unlock();
        let started = Instant::now();
        let outcome = self.claimant.wait(&mut self.surroundings.budget);
        self.surroundings.times.waiting += started.elapsed();
        outcome
    }

    /// Takes over what the transaction has read so far, unless that has changed since.
    pub fn inherit(&mut self, earlier: ReadingBranch) -> Result<()> {
        if earlier.reads.is_empty() {
            return Ok(());
        }
        let (read_at, base) = (earlier.base.clone(), self.branch.base().clone());
        self.earlier_reads = Some(earlier);
        self.check_earlier_reads(&read_at, &base)?;
        // Its first statement may take long, and it must not lose meanwhile.
        if self.claimant.role == Role::Wins && !self.is_exclusive { self.take_seat() } else { Ok(()) }
    }

    /// Holds a claim, be it an empty one. From then on the catalog stays as it is.
    pub fn take_seat(&mut self) -> Result<()> {
        self.attempt.runs_locked = true;
        self.repeat(|writing| writing.claim(None, &[]))?;
        self.unlock();
        Ok(())
    }

    /// For one that will become exclusive later. Two of those would wait for each other then, so the second waits here.
    pub fn claim_catalog(&mut self) -> Result<()> {
        loop {
            let mut claim = Claim::default();
            claim.add_key(CATALOG_KEY);
            self.lock()?;
            if self.claimant.ask(Want::Data(claim), Terms::default())? {
                return self.take_seat();
            }
            self.wait()?;
        }
    }

    fn repeat(&mut self, attempt: impl Fn(&mut Self) -> Result<()>) -> Result<()> {
        loop {
            let outcome = self.begin(false).and_then(|()| attempt(self));
            if outcome.is_ok() || !self.take_back()? {
                return outcome;
            }
        }
    }

    pub fn run_next_locked(&mut self) {
        self.attempt.runs_locked = true;
    }

    /// For after [`Self::take_back`]: whether the attempt was brief, and a commit has outrun it.
    pub fn was_outrun(&self) -> bool {
        self.attempt.was_outrun
    }

    pub fn is_exclusive(&self) -> bool {
        self.is_exclusive
    }

    /// Whether it has met another writer.
    pub fn is_contended(&self) -> bool {
        self.is_contended
    }

    /// For what a statement is about to read.
    pub fn new_reads(&self) -> Option<ReadSet> {
        (!self.is_exclusive).then(ReadSet::of_transaction)
    }

    fn id(&self) -> u64 {
        self.claimant.holder.id
    }

    /// Ends its idling. Fails if it has been rolled back meanwhile. A timeout or a termination is then the likelier cause.
    pub fn wake(&mut self) -> Result<()> {
        if self.is_exclusive && self.writer.is_none() {
            self.writer = self.commits.lock.resume(self.id());
        }
        let has_company = if self.is_exclusive && self.writer.is_none() { Err(idled()) } else { self.claimant.wake() };
        self.is_contended |= has_company.or_else(|loss| self.surroundings.budget.check().and(Err(loss)))?;
        Ok(())
    }

    /// For the end of a statement.
    pub fn rest(&mut self) {
        self.take_times();
        if self.attempt.is_sealed {
            return;
        }
        match self.writer.take_if(|_| self.is_exclusive) {
            Some(writer) => self.commits.lock.park(&self.claimant.holder, writer),
            None => self.unlock(),
        }
        self.claimant.idle();
    }

    /// The error only ends the attempt. Nothing catches one of this kind.
    fn met_another(&mut self, repetition: Repetition) -> Error {
        (self.attempt.repetition, self.is_contended) = (Some(repetition), true);
        self.claimant.count(Contention::add_conflict);
        Error::new(Code::Terminated, "The statement has met another writer")
    }

    fn outdated(&self) -> Error {
        self.claimant.count(Contention::add_conflict);
        Error::new(
            Code::Outdated,
            "Another transaction has changed data that this one has read, so it cannot write. Retry it",
        )
    }

    /// Only if it may meet another writer is it worth running the long queries that views have answered.
    fn claim_earlier_reads(&mut self, exactly: bool) -> Result<()> {
        let Some(mut earlier) = self.earlier_reads.take() else { return Ok(()) };
        earlier.complete_reads(exactly, &self.surroundings.budget)?;
        let (claim, base) = (self.earlier_claim.insert(Claim::new(earlier.reads, None)), &earlier.base);
        ViewReads { claim, base, graph: &base.graph, room_for_glimpses: 0 }.resolve(&[]);
        Ok(())
    }

    fn check_earlier_reads(&mut self, old: &Snapshot, new: &Snapshot) -> Result<()> {
        if old.version == new.version {
            return Ok(());
        }
        self.claim_earlier_reads(true)?;
        let Some(claim) = &mut self.earlier_claim else { return Ok(()) };
        claim.settle();
        if claim.is_broken(old, new) {
            return Err(self.outdated());
        }
        // A read of an index's entry means nothing without that index.
        if !old.graph.catalog().indexes.ptr_eq(&new.graph.catalog().indexes) {
            claim.reads.insert(&Read::Everything);
        }
        Ok(())
    }

    fn catch_up(&mut self, mut head: Arc<Snapshot>) -> Result<()> {
        if Arc::ptr_eq(&head, self.branch.base()) {
            return Ok(());
        }
        let base = self.branch.base().clone();
        // It may have been ousted just now, and the head have changed what it holds.
        self.wake()?;
        if head.version != base.version {
            self.is_contended = true;
            if !self.glimpses.is_empty() {
                head = self.take_maintainer()?;
                self.check_glimpses(&head)?;
            }
            self.check_earlier_reads(&base, &head)?;
            self.note_deletions(&base, &head);
        }
        self.branch.rebase(head)
    }

    fn check_glimpses(&mut self, head: &Snapshot) -> Result<()> {
        let writer = self.writer.as_mut().expect("the lock is held");
        for glimpse in &mut self.glimpses {
            if !glimpse.move_to(head, &mut writer.maintainer, &self.surroundings.budget)? {
                return Err(self.outdated());
            }
        }
        Ok(())
    }

    fn note_deletions(&mut self, old: &Snapshot, new: &Snapshot) {
        let Some(gone) = &mut self.gone else { return };
        let changes = ChangeSet::between(&old.graph, &new.graph);
        for entity in [Entity::Node, Entity::Relationship] {
            gone.extend(changes.ids(entity).filter(|id| changes.is_gone(entity, *id)).map(|id| (entity, id)));
        }
    }

    /// For a statement whose rows hold elements across its own commits.
    pub fn watch_deletions(&mut self) {
        self.branch.writer().pin_ids();
        self.gone.get_or_insert_default();
    }

    pub fn is_gone(&self, entity: Entity, id: u32) -> bool {
        self.gone.as_ref().is_some_and(|gone| !gone.is_empty() && gone.contains(&(entity, id)))
    }

    pub fn become_exclusive(&mut self) -> Result<()> {
        while !self.is_exclusive {
            self.lock()?;
            if self.claimant.ask(Want::Everything, Terms::default())? {
                self.open_at_head()?;
                (self.is_exclusive, self.is_contended) = (true, false);
                (self.earlier_reads, self.earlier_claim, self.glimpses) = (None, None, Vec::new());
            } else {
                self.wait()?;
            }
        }
        Ok(())
    }

    pub fn begin(&mut self, reads_views: bool) -> Result<()> {
        self.wake()?;
        let runs_locked = std::mem::take(&mut self.attempt.runs_locked);
        if !self.is_exclusive {
            let head = if runs_locked { self.lock()?.head().clone() } else { self.commits.head() };
            self.catch_up(head)?;
        }
        if (reads_views || self.is_exclusive) && self.branch.lags() {
            self.open_at_head()?.update_views()?;
        }
        if !runs_locked {
            self.unlock();
        }
        self.attempt.mark = (!self.is_exclusive).then(|| (self.branch.mark(), Instant::now()));
        Ok(())
    }

    /// What the attempt has read and written. `views` are those that it may have read.
    fn claim_of(&mut self, reads: Option<ReadSet>, views: &[Text], room: usize) -> (Claim, Vec<Glimpse>) {
        let touches = self.branch.writer().take_touches();
        self.attempt.runs_locked = self.attempt.mark.as_ref().is_some_and(|(_, started)| started.elapsed() < BRIEF);
        let graph = self.branch.graph();
        let before = self.attempt.mark.as_ref().map(|(mark, _)| mark.graph().clone());
        let edit = before.map(|before| Edit { before, after: graph.clone(), touches });
        let mut claim = Claim::new(reads.unwrap_or_else(ReadSet::of_transaction), edit);
        let view_reads = ViewReads { claim: &mut claim, base: self.branch.base(), graph, room_for_glimpses: room };
        let glimpses = view_reads.resolve(views);
        // It takes time in the size of the statement, which is better spent outside the lock.
        if self.is_contended {
            claim.settle();
        }
        (claim, glimpses)
    }

    /// Takes the lock. Returns whether a commit since the attempt began has changed what it has read. A brief attempt
    /// then ends at once.
    fn is_stale(&mut self, claim: &mut Claim) -> Result<bool> {
        let (head, base) = (self.lock()?.head().clone(), self.branch.base().clone());
        if head.version == base.version {
            return Ok(false);
        }
        self.is_contended = true;
        self.check_earlier_reads(&base, &head)?;
        claim.settle();
        let is_stale = !Arc::ptr_eq(base.graph.catalog(), head.graph.catalog()) || claim.is_broken(&base, &head);
        self.attempt.was_outrun = is_stale && self.attempt.runs_locked;
        if self.attempt.was_outrun { Err(self.met_another(Repetition::AtOnce)) } else { Ok(is_stale) }
    }

    /// Ends the attempt at a statement, after which the transaction stays open.
    pub fn claim(&mut self, reads: Option<ReadSet>, views: &[Text]) -> Result<()> {
        if self.is_exclusive {
            self.branch.writer().take_touches();
            return self.open()?.update_views().map(drop);
        }
        let room = if self.claimant.role == Role::Retried { MAX_GLIMPSES - self.glimpses.len() } else { 0 };
        let (mut claim, glimpses) = self.claim_of(reads, views, room);
        if self.is_contended {
            self.claim_earlier_reads(true)?;
        }
        let is_stale = self.is_stale(&mut claim)?;
        self.claim_earlier_reads(self.is_contended)?;
        let terms = Terms { is_stale, unchecked: Some(&mut self.earlier_claim), ..Terms::default() };
        if !self.claimant.ask(Want::Data(claim), terms)? {
            return Err(self.met_another(Repetition::AfterWaiting));
        }
        self.glimpses.extend(glimpses);
        let (mark, _) = std::mem::take(&mut self.attempt).mark.expect("the attempt has begun");
        if self.branch.lags() && !self.is_contended {
            return self.open_at_head()?.update_views().map(drop);
        }
        self.unlock();
        constraints::check_uniqueness(mark.graph(), self.branch.graph())
    }

    /// Ends the attempt at a statement or a batch that commits by itself, or at a commit. [`Self::install`] comes next.
    pub fn seal(&mut self, reads: Option<ReadSet>, views: &[Text]) -> Result<()> {
        if !self.branch.has_writes() {
            // It is as if it had run at its base.
            self.branch.writer().take_touches();
            self.claimant.leave_queue();
            self.attempt = Attempt { is_sealed: true, ..Attempt::default() };
            return Ok(());
        }
        let (mut claim, _) = self.claim_of(reads, views, 0);
        let is_stale = !self.is_exclusive && self.is_stale(&mut claim)?;
        if is_stale {
            self.claimant.ask(Want::Commit(claim), Terms { is_stale, ..Terms::default() })?;
            return Err(self.met_another(Repetition::AfterWaiting));
        }
        // A mark that has writes must be on the base that the branch has when it goes back.
        let is_commit_only = self.claimant.role != Role::Repeated;
        if !self.is_exclusive {
            self.open_at_head()?;
            if is_commit_only {
                self.attempt.mark = Some((self.branch.mark(), Instant::now()));
            }
        }
        self.move_time()?;
        let writer = self.writer.as_mut().expect("the lock is held");
        let Surroundings { budget, clock, memory, times, .. } = &mut self.surroundings;
        let decided = decide(self.branch.open(&mut writer.maintainer, budget), *clock, *memory, times)?;
        let terms = Terms { commit: Some(decided.before_and_after()), ..Terms::default() };
        if !self.is_exclusive && !self.claimant.ask(Want::Commit(claim), terms)? {
            return Err(self.met_another(Repetition::AfterWaiting));
        }
        self.branch.writer().take_touches();
        self.attempt = Attempt { is_sealed: true, ..Attempt::default() };
        Ok(())
    }

    /// For an attempt that has failed. Returns true if it has only met another writer, and is to be made again.
    pub fn take_back(&mut self) -> Result<bool> {
        let Some(repetition) = self.attempt.repetition.take() else { return Ok(false) };
        if let Some((mark, _)) = self.attempt.mark.take() {
            self.branch.go_back(mark);
        }
        if repetition == Repetition::AfterWaiting {
            self.wait()?;
        }
        self.surroundings.budget.check()?;
        self.claimant.count(Contention::add_retry);
        Ok(true)
    }

    /// Makes a sealed branch the head.
    fn install(&mut self) -> Result<Installed> {
        self.attempt.is_sealed = false;
        if !self.branch.has_writes() {
            return Ok(self.commits.as_installed(self.branch.base()));
        }
        let writer = self.writer.as_mut().expect("a sealed branch with writes has the lock");
        let branch = self.branch.open(&mut writer.maintainer, &self.surroundings.budget).update_views()?;
        let install = if self.is_tick { CommitPath::install_tick } else { CommitPath::install };
        install(&self.commits, Decided::already(branch), &mut writer.head)
    }

    /// All but the wait for the disk, which needs neither the lock nor the claims. It takes no step after this.
    pub fn commit(&mut self) -> Result<Installed> {
        self.surroundings.budget.check()?;
        if !self.attempt.is_sealed {
            self.attempt.runs_locked = self.branch.has_writes();
            if self.attempt.runs_locked { self.repeat(|it| it.seal(None, &[]))? } else { self.wake()? }
        }
        self.claimant.holder.client.iter().try_for_each(|client| client.start_commit())?;
        let installed = self.install();
        // Who is woken takes a moment to come, and finds the lock free by then.
        self.claimant.leave();
        self.release();
        (self.is_exclusive, self.attempt.is_sealed) = (false, true);
        installed
    }

    pub fn commit_batch(&mut self, reads: Option<ReadSet>, views: &[Text]) -> Result<()> {
        self.seal(reads, views)?;
        let has_writes = self.branch.has_writes();
        let installed = self.install()?;
        self.committed_batches += u64::from(has_writes);
        if !self.is_exclusive {
            self.release();
        }
        self.commits.publish_timed(installed, &mut self.surroundings.times).map(drop)
    }

    /// Drops the writes since the last batch. In an exclusive writer it also attaches the views that have been filled since.
    pub fn restart(&mut self) -> Result<()> {
        self.claimant.leave_queue();
        self.attempt = Attempt::default();
        let base = match self.writer.as_mut().filter(|_| self.is_exclusive) {
            Some(writer) => {
                let head = self.commits.prepare_head(writer)?;
                writer.left_for = Some(self.claimant.holder.id);
                head
            }
            None => {
                self.release();
                self.branch.base().clone()
            }
        };
        self.branch.restart(base);
        Ok(())
    }

    /// After a panic, when any operator may be half updated.
    pub fn distrust_views(&mut self) {
        if let Some(writer) = &mut self.writer {
            writer.maintainer.detach_all();
            self.has_moved_views = true;
        }
    }

    /// Frees all that it holds, and returns the times of its last statement or of its commit.
    pub fn end(mut self: Box<Self>) -> WriteTimes {
        self.release();
        std::mem::take(&mut self.surroundings.times)
    }
}

impl Drop for Writing {
    fn drop(&mut self) {
        self.release();
    }
}
