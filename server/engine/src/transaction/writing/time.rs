//! Moves a branch on in time. Each commit does, so that its triggers and constraints see the views as they are now.
//!
//! A trigger that time has made due may fail. Then every commit would. So time is *held*: a commit that leaves the timed
//! views of all rules alone keeps the time of the head. Any other must still move, and so fails unless it mends the cause.

use std::sync::atomic::Ordering::Relaxed;

use retegraph_query::exec::Source;
use retegraph_storage::{Moment, Result};

use super::Writing;
use crate::commit::Installed;

impl Writing {
    /// The branch stands on the head, and has the maintainer.
    pub fn move_time(&mut self) -> Result<()> {
        let last = self.branch.last_updated();
        if last.deadlines.is_empty() {
            self.branch.writer().set_time(Moment::UNSET);
            return Ok(());
        }
        if !self.is_tick && (self.commits.clock.is_held.load(Relaxed) || last.lacks_deadline_of_rule()) {
            let writer = self.writer.as_mut().expect("the lock is held");
            let updated = self.branch.open(&mut writer.maintainer, &self.surroundings.budget).update_views()?;
            let (base, snapshot) = (updated.base(), updated.snapshot());
            let is_same = |view| base.tables.get(view).is_some_and(|old| old.is_same(&snapshot.tables[view]));
            if snapshot.timed_views_of_rules().all(is_same) {
                return Ok(());
            }
        }
        self.set_time_to_now();
        Ok(())
    }

    fn set_time_to_now(&mut self) {
        let now = self.commits.clock.now(self.branch.graph());
        self.branch.writer().set_time(now.into());
    }

    /// Commits nothing but the time, and what the triggers make of it.
    pub fn tick(&mut self) -> Result<Installed> {
        self.is_tick = true;
        self.run_next_locked();
        self.repeat(|writing| {
            if !writing.branch.base().deadlines.is_empty() {
                writing.set_time_to_now();
            }
            writing.seal(None, &[])
        })?;
        self.commit()
    }
}
