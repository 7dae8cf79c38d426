//! What a database gives up before a statement is refused for memory: its automatic views, and then all other keys.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Automatic;
use crate::keyed::Keyed;
use crate::limits::Cache;

/// Work on a view stops at its next check. The wait must end anyway, since this very thread may be doing that work.
const PATIENCE: Duration = Duration::from_millis(500);

impl Cache for Automatic {
    fn shed(&self) -> bool {
        let dropped = self.drop_views(Instant::now(), |_| true);
        let mut views: Vec<Arc<Keyed>> = dropped.into_iter().map(|view| view.keyed).collect();
        if views.is_empty() {
            views = self.compiler.roster.views();
            views.retain(|view| view.holds_memory());
        }
        views.iter().for_each(|view| view.clear());
        let deadline = Instant::now() + PATIENCE;
        for view in &views {
            view.clear_within(deadline.saturating_duration_since(Instant::now()));
        }
        !views.is_empty()
    }
}
