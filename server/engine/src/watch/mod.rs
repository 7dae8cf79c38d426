//! Watches the reads that no view answers, to learn which would gain from one. It is always on.
//!
//! A read goes only as far as it has to, so most cost next to nothing and leave nothing behind:
//!
//! | A read that | Costs |
//! | --- | --- |
//! | is about as cheap as a hit | one count, in its own [`Wording`] |
//! | is dearer | a hash of its key, a slot of the [`Sketch`], and a look into the table of shapes |
//! | has a key that came before | a place for its shape in that table, where its later runs are tallied |
//!
//! The table forgets the shape that was seen longest ago. Nothing here can change an answer: it only suggests views.

mod literals;
mod shape;
mod sketch;
mod tally;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use retegraph_storage::{Graph, Map, Text};

pub use shape::{Template, Wording};
use sketch::Sketch;
pub use tally::{HIT_TIME, Tally};

/// Even a lookup can take this long on a core that was idle.
const CHEAP: Duration = Duration::from_micros(50);
const MAX_SHAPES: usize = 512;
/// The recent tally is halved at so many runs.
const RECENT_RUNS: u64 = 512;
const FIRST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// A read that has ended well.
pub struct Run<'a> {
    pub wording: &'a Arc<Wording>,
    /// The parameters that its query names.
    pub uses: &'a [Text],
    pub parameters: &'a Map,
    pub took: Duration,
    /// The commit that it read.
    pub version: u64,
    /// See [`catalog_of`].
    pub catalog: usize,
}

#[derive(Clone)]
pub struct Evidence {
    pub template: Template,
    /// Both start anew when a view is tried.
    pub recent: Tally,
    pub total: Tally,
    version: u64,
    catalog: usize,
    /// The table's count of runs, at this shape's last.
    seen: u64,
    /// Until when no view is tried, and the length of that pause.
    pause: Option<(Instant, Duration)>,
}

#[derive(Default)]
struct Table {
    shapes: HashMap<u64, Evidence>,
    runs: u64,
}

#[derive(Default)]
pub struct Watcher {
    sketch: Sketch,
    table: Mutex<Table>,
}

/// A number that changes with the catalog. It may come again, which at worst misleads one decision.
pub fn catalog_of(graph: &Graph) -> usize {
    Arc::as_ptr(graph.catalog()).addr()
}

impl Evidence {
    /// Whether the last run had the views of this graph to choose from.
    pub fn is_of_catalog(&self, graph: &Graph) -> bool {
        self.catalog == catalog_of(graph)
    }

    fn new(run: &Run) -> Self {
        let (recent, total) = Default::default();
        Self {
            template: Template::new(run.wording),
            recent,
            total,
            version: run.version,
            catalog: run.catalog,
            seen: 0,
            pause: None,
        }
    }

    fn add(&mut self, run: &Run, is_repeat: bool) {
        let tally = Tally {
            runs: 1,
            time: run.took,
            repeats: is_repeat.into(),
            repeat_time: if is_repeat { run.took } else { Duration::ZERO },
            cheap_runs: run.wording.cheap_runs.swap(0, Relaxed).into(),
            commits: run.version.saturating_sub(self.version),
        };
        self.version = self.version.max(run.version);
        self.catalog = run.catalog;
        self.template.add(run.wording);
        if self.recent.runs >= RECENT_RUNS {
            self.recent = self.recent.halved();
        }
        self.recent += tally;
        self.total += tally;
    }

    fn is_due(&self, now: Instant) -> bool {
        self.recent.would_pay() && self.pause.is_none_or(|(until, _)| until <= now)
    }
}

impl Watcher {
    /// Returns whether a view should now be tried for its shape.
    pub fn note(&self, run: &Run) -> bool {
        if run.took < CHEAP {
            run.wording.cheap_runs.fetch_add(1, Relaxed);
            return false;
        }
        let earlier_runs = self.sketch.add(run.wording.key(run.uses, run.parameters));
        let mut table = self.table.lock();
        let Table { shapes, runs } = &mut *table;
        if !shapes.contains_key(&run.wording.shape) {
            if earlier_runs == 0 {
                return false;
            }
            if shapes.len() >= MAX_SHAPES
                && let Some((&oldest, _)) = shapes.iter().min_by_key(|(_, evidence)| evidence.seen)
            {
                shapes.remove(&oldest);
            }
        }
        let evidence = shapes.entry(run.wording.shape).or_insert_with(|| Evidence::new(run));
        *runs += 1;
        evidence.seen = *runs;
        evidence.add(run, earlier_runs >= 2);
        evidence.is_due(Instant::now())
    }

    /// The shapes for which a view would pay, with the greatest gain first.
    pub fn promising(&self) -> Vec<Evidence> {
        self.select(|evidence| evidence.recent.would_pay())
    }

    /// Those of them that are not paused.
    pub fn due(&self, now: Instant) -> Vec<Evidence> {
        self.select(|evidence| evidence.is_due(now))
    }

    fn select(&self, is_wanted: impl Fn(&Evidence) -> bool) -> Vec<Evidence> {
        let mut found: Vec<_> = self.table.lock().shapes.values().filter(|shape| is_wanted(shape)).cloned().collect();
        found.sort_by_key(|evidence| (std::cmp::Reverse(evidence.total.gain()), evidence.seen));
        found
    }

    /// For a shape that has got its view. What is tallied from now on are the runs that the view does not cover.
    pub fn start_anew(&self, shape: u64) {
        if let Some(evidence) = self.table.lock().shapes.get_mut(&shape) {
            (evidence.recent, evidence.total) = Default::default();
        }
    }

    /// Each pause of a shape is twice as long as the one before, unless a view has paid in between.
    pub fn pause(&self, shape: u64, now: Instant, has_paid: bool) {
        if let Some(evidence) = self.table.lock().shapes.get_mut(&shape) {
            let last = evidence.pause.filter(|_| !has_paid);
            let length = last.map_or(FIRST_PAUSE, |(_, length)| (2 * length).min(LONGEST_PAUSE));
            evidence.pause = Some((now + length, length));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::shape::tests::wording;
    use super::*;

    const SLOW: Duration = Duration::from_millis(1);

    /// Each run is a key, its time and its commit.
    fn would_pay(runs: impl Iterator<Item = (i64, Duration, u64)>) -> bool {
        let (watcher, wording) = (Watcher::default(), wording("MATCH (n {id: $id}) RETURN n"));
        let mut was_due = false;
        for (number, (id, took, version)) in (0..).zip(runs) {
            let parameters = &Map::from_iter([("id", id), ("unused", number)]);
            was_due |=
                watcher.note(&Run { wording: &wording, uses: &["id".into()], parameters, took, version, catalog: 0 });
        }
        was_due
    }

    #[test]
    fn a_view_pays_for_dear_reads_whose_keys_return() {
        assert!(would_pay((0..50).map(|run| (run % 20, SLOW, 0))));
        assert!(would_pay((0..50).map(|run| (run % 20, SLOW, 9 * run as u64))));
        assert!(would_pay((0..9_000).map(|run| (if run < 8_000 { run / 2 } else { 0 }, SLOW, 0))));
    }

    #[test]
    fn a_view_pays_for_no_others() {
        assert!(!would_pay((0..100_000).map(|run| (run, SLOW, 0))), "no key returns");
        assert!(!would_pay((0..10_000).map(|run| (run / 2, SLOW, 0))), "each key returns once");
        assert!(!would_pay((0..10_000).map(|run| (0, SLOW, 1000 * run))), "there are too many commits");
        let cheap_but_for_stalls = |run| if run % 100 == 99 { 10 * SLOW } else { HIT_TIME };
        assert!(!would_pay((0..10_000).map(|run| (0, cheap_but_for_stalls(run), 0))));
    }

    #[test]
    fn a_shape_that_keeps_coming_outlasts_any_number_of_others() {
        let watcher = Watcher::default();
        let run = |text: &str| {
            watcher.note(&Run {
                wording: &wording(text),
                uses: &[],
                parameters: &Map::default(),
                took: SLOW,
                version: 0,
                catalog: 0,
            })
        };
        for number in 0..4 * MAX_SHAPES {
            let other = format!("MATCH (n) RETURN n.p{number}");
            [&other, &other, "MATCH (n) RETURN n"].into_iter().for_each(|text| _ = run(text));
        }
        assert_eq!(watcher.table.lock().shapes.len(), MAX_SHAPES);
        let counts: Vec<u64> = watcher.promising().iter().map(|evidence| evidence.total.runs).collect();
        assert!(matches!(counts[..], [runs] if runs > 3 * MAX_SHAPES as u64), "{counts:?}");
    }
}
