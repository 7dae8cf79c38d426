//! Where the time of a write went.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use retegraph_storage::{Quoted, Text};

/// The parts of a write's time. They do not overlap. Triggers and the sync belong to the commit, so a statement has
/// them only if it commits by itself.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct WriteTimes {
    /// For the writer lock, and for views that were being filled.
    pub waiting: Duration,
    /// All that is in no other part: planning, reading, writing and checking.
    pub statement: Duration,
    /// Updating views, also for the writes of triggers, and undoing that after a failure.
    pub views: Duration,
    /// The views that the write has reached, slowest first. The rest of `views` went into finding them.
    pub by_view: Vec<(Text, Duration)>,
    pub triggers: Duration,
    /// Until the commit was durable.
    pub sync: Duration,
}

impl WriteTimes {
    /// Each part with its name.
    pub fn parts(&self) -> [(&'static str, Duration); 5] {
        let Self { waiting, statement, views, triggers, sync, .. } = *self;
        [("waiting", waiting), ("statement", statement), ("views", views), ("triggers", triggers), ("sync", sync)]
    }

    pub(crate) fn total(&self) -> Duration {
        self.waiting + self.statement + self.views + self.triggers + self.sync
    }

    /// Gives the statement what the other parts leave of `total`.
    pub(crate) fn fill_up_to(&mut self, total: Duration) {
        self.statement += total.saturating_sub(self.total());
    }

    pub(crate) fn add_by_view(&mut self, times: Vec<(Text, Duration)>) {
        self.by_view.extend(times);
        self.by_view.sort_unstable();
        self.by_view.dedup_by(|next, kept| {
            let is_same_view = next.0 == kept.0;
            if is_same_view {
                kept.1 += next.1;
            }
            is_same_view
        });
        self.by_view.sort_by_key(|(_, time)| std::cmp::Reverse(*time));
    }
}

/// A line for each part, and one for each view.
impl Display for WriteTimes {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let millis = |time: Duration| time.as_secs_f64() * 1000.0;
        for (part, time) in self.parts() {
            writeln!(f, "{:>10.3} ms  {part}", millis(time))?;
            for (view, time) in self.by_view.iter().filter(|_| part == "views") {
                writeln!(f, "{:>10.3} ms    {}", millis(*time), Quoted(view))?;
            }
        }
        Ok(())
    }
}
