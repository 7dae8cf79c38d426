//! The views that can answer a statement. They are found once, and kept with its plan.
//!
//! Declared views change with the catalog, and so does the whole statement. Automatic views come and go without it. They
//! have an epoch of their own, and a statement looks through them again when that has moved.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use retegraph_query::plan::gra::Gra;
use retegraph_query::rewrite::{Candidates, Rewrite};
use retegraph_storage::{Catalog, Text};

use crate::snapshot::{Snapshot, ViewPlan};

/// An automatic view's plan. A declared view has none here, and is found in the snapshot by its name.
type Automatic = Option<Weak<ViewPlan>>;

pub struct Match {
    pub view: Text,
    pub automatic: Automatic,
    pub rewrite: Rewrite,
}

/// Those of one statement, with the best first.
pub struct Matches {
    pub declared: Vec<Match>,
    /// With the epoch that they were found in.
    automatic: Mutex<(u64, Option<Arc<[Match]>>)>,
}

/// All views, filed so that a statement quickly finds its own.
#[derive(Default)]
pub struct ViewDirectory {
    /// Those of the catalog that was last asked about.
    declared: Mutex<(Weak<Catalog>, Arc<Candidates<Automatic>>)>,
    automatic: Mutex<Arc<Candidates<Automatic>>>,
    /// Zero until there has been an automatic view.
    epoch: AtomicU64,
}

impl Matches {
    pub fn estimated_bytes(&self) -> usize {
        self.declared.iter().map(|found| found.rewrite.plan.estimated_bytes()).sum()
    }
}

fn matches_among(candidates: &Candidates<Automatic>, query: &Gra) -> Vec<Match> {
    let found = candidates.rewrites(query).into_iter();
    found
        .map(|(view, automatic, rewrite)| Match { view: view.clone(), automatic: automatic.clone(), rewrite })
        .collect()
}

impl ViewDirectory {
    pub fn matches(&self, query: &Gra, snapshot: &Snapshot) -> Matches {
        let declared = if snapshot.views.is_empty() { Vec::new() } else { matches_among(&self.of(snapshot), query) };
        Matches { declared, automatic: Mutex::default() }
    }

    fn of(&self, snapshot: &Snapshot) -> Arc<Candidates<Automatic>> {
        let mut declared = self.declared.lock();
        let (catalog, candidates) = &mut *declared;
        if catalog.as_ptr() != Arc::as_ptr(snapshot.graph.catalog()) {
            *catalog = Arc::downgrade(snapshot.graph.catalog());
            let timeless = snapshot.views.iter().filter(|(_, view)| view.plan.timing.is_none());
            Arc::make_mut(candidates).set(timeless.map(|(name, view)| (name, &view.plan.query, None)));
        }
        candidates.clone()
    }

    /// Replaces the automatic views. It keeps none of them alive.
    pub fn set_automatic<'v>(&self, views: impl Iterator<Item = (&'v Text, &'v Arc<ViewPlan>)>) {
        let mut candidates = self.automatic.lock();
        Arc::make_mut(&mut candidates).set(views.map(|(name, plan)| (name, &plan.query, Some(Arc::downgrade(plan)))));
        self.epoch.fetch_add(1, Ordering::Release);
    }

    /// The automatic views for `query`, whose `matches` remember them.
    pub fn automatic_matches(&self, matches: &Matches, query: &Gra) -> Option<Arc<[Match]>> {
        let epoch = self.epoch.load(Ordering::Acquire);
        if epoch == 0 {
            return None;
        }
        let mut known = matches.automatic.lock();
        if known.0 < epoch {
            let candidates = self.automatic.lock().clone();
            let found = matches_among(&candidates, query);
            *known = (epoch, (!found.is_empty()).then(|| found.into()));
        }
        known.1.clone()
    }
}
