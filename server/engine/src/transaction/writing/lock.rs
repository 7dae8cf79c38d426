//! A writer's use of the writer lock, and of the maintainer behind it.

use std::sync::Arc;
use std::time::Instant;

use retegraph_storage::Result;

use super::{BRIEF, Repetition, Surroundings, Writing};
use crate::branch::OpenBranch;
use crate::claims::Role;
use crate::clients::Contention;
use crate::commit::Writer;
use crate::snapshot::Snapshot;

impl Writing {
    pub(super) fn lock(&mut self) -> Result<&mut Writer> {
        if self.writer.is_none() {
            let started = Instant::now();
            let writer = self.commits.lock.acquire(&self.claimant.holder, &mut self.surroundings.budget);
            let waited = started.elapsed();
            self.surroundings.times.waiting += waited;
            if waited > BRIEF {
                self.claimant.count(Contention::add_wait);
                self.claimant.count(|contention| contention.add_wait_time(waited));
            }
            self.writer = Some(writer?);
        }
        Ok(self.writer.as_mut().expect("the lock is held"))
    }

    pub(super) fn take_times(&mut self) {
        let id = self.id();
        if let Some(writer) = self.writer.as_mut().filter(|writer| writer.left_for == Some(id)) {
            let time = writer.maintainer.recent_time();
            if self.is_contended && self.claimant.role != Role::Repeated && time > 2 * BRIEF {
                self.commits.lock.keep_for(id, time);
            }
            writer.maintainer.take_times(&mut self.surroundings.times, self.surroundings.itemized_from);
        }
    }

    pub(super) fn unlock(&mut self) {
        self.take_times();
        if let Some(writer) = self.writer.take_if(|_| !self.is_exclusive) {
            self.commits.pass_on(writer);
        }
    }

    /// Frees the lock, and undoes in the views what is not committed.
    pub(super) fn release(&mut self) {
        let Surroundings { times, itemized_from, .. } = &mut self.surroundings;
        let has_moved_views = std::mem::take(&mut self.has_moved_views);
        match self.writer.take() {
            Some(writer) if has_moved_views => self.commits.release_timed(writer, times, *itemized_from),
            Some(writer) => self.commits.pass_on(writer),
            None if has_moved_views => return self.commits.roll_back(self.claimant.holder.id),
            None => {}
        }
        if self.is_contended && has_moved_views {
            self.commits.lock.stop_keeping_for(self.id());
        }
    }

    /// Takes the lock and the maintainer. Returns the head.
    pub(super) fn take_maintainer(&mut self) -> Result<Arc<Snapshot>> {
        let id = self.id();
        self.lock()?;
        let writer = self.writer.as_mut().expect("the lock is held");
        self.has_moved_views = true;
        if writer.left_for != Some(id) {
            self.commits.prepare_head(writer)?;
            writer.left_for = Some(id);
        }
        Ok(writer.head().clone())
    }

    /// For between two statements: takes the maintainer, and moves to the head.
    pub(super) fn open_at_head(&mut self) -> Result<OpenBranch<'_>> {
        let head = self.take_maintainer()?;
        self.catch_up(head)?;
        self.open()
    }

    /// For within a statement, whose base must stay. If the head has moved on, the attempt is made again under the lock.
    pub fn open(&mut self) -> Result<OpenBranch<'_>> {
        if !Arc::ptr_eq(&self.take_maintainer()?, self.branch.base()) && !self.is_exclusive {
            self.attempt.runs_locked = true;
            return Err(self.met_another(Repetition::AtOnce));
        }
        let writer = self.writer.as_mut().expect("the lock is held");
        Ok(self.branch.open(&mut writer.maintainer, &self.surroundings.budget))
    }
}
