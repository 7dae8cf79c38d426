//! Full-text indexes, with Lucene's query syntax and scores.
//!
//! The [contents](Contents) for one graph never change. Those for another graph are derived from them, and share their
//! segments. The index keeps the contents that the indexer has reached, and the last few that searches have derived.

mod analyzer;
mod contents;
mod lexer;
mod matches;
mod parser;
mod phrase;
mod searcher;
mod segment;
mod terms;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use retegraph_query::exec::Budget;
use retegraph_storage::{Graph, Result, SearchDefinition, SearchKind};

use super::{Hit, LARGE_BACKLOG, Subject, best, wait_for};
pub use analyzer::{ANALYZERS, Analyzer};
use contents::{Contents, MAX_SEGMENT};
use searcher::Searcher;

/// A search merges no larger segment.
const SMALL_SEGMENT: usize = 256;
const MAX_DERIVED: usize = 4;
/// Derived contents hold a graph, which may have been rolled back.
const KEEP_DERIVED: Duration = Duration::from_secs(1);
/// The indexer's contents have fewer segments, which is worth so many writes.
const PREFERENCE: u64 = 1000;

#[derive(Default)]
struct Index {
    known: Mutex<Known>,
    /// Held through a large catch-up, so that others wait for it and do not repeat it.
    turn: Mutex<()>,
}

#[derive(Default)]
struct Known {
    followed: Arc<Contents>,
    /// With the time of their last use, latest last.
    derived: Vec<(Arc<Contents>, Instant)>,
}

impl Known {
    /// A guess, on which only the cost depends.
    fn nearest(&self, graph: &Graph) -> Arc<Contents> {
        let distance = |contents: &Contents, handicap: u64| match contents.graph.shares_elements_with(graph) {
            true => 0,
            false => 1 + handicap + contents.graph.element_writes().abs_diff(graph.element_writes()),
        };
        let handicap = if self.followed.parts.is_empty() { 0 } else { PREFERENCE };
        let derived = self.derived.iter().rev().map(|(contents, _)| (contents, distance(contents, handicap)));
        let all = [(&self.followed, distance(&self.followed, 0))].into_iter().chain(derived);
        all.min_by_key(|(_, distance)| *distance).map_or(&self.followed, |(contents, _)| contents).clone()
    }

    fn note(&mut self, contents: &Arc<Contents>, base: &Arc<Contents>) {
        if !Arc::ptr_eq(contents, &self.followed) {
            self.derived.retain(|(derived, _)| !Arc::ptr_eq(derived, base));
            self.derived.drain(..self.derived.len().saturating_sub(MAX_DERIVED - 1));
            self.derived.push((contents.clone(), Instant::now()));
        }
    }
}

fn analyzer_of(index: &SearchDefinition) -> &'static Analyzer {
    let name = if let SearchKind::Fulltext { analyzer, .. } = &index.kind { analyzer.as_str() } else { "" };
    Analyzer::find(name).unwrap_or(Analyzer::DEFAULT)
}

fn contents_for(subject: &Subject, budget: &mut Budget) -> Result<Arc<Contents>> {
    let (index, analyzer, mut turn) = (subject.index.contents.get::<Index>(), analyzer_of(subject.index), None);
    loop {
        let base = index.known.lock().nearest(subject.graph);
        let changed = subject.changed_since(&base.graph, budget)?;
        if changed.len() > LARGE_BACKLOG && turn.is_none() {
            turn = Some(wait_for(&index.turn, budget)?);
            continue;
        }
        let mut contents = base.clone();
        if !base.graph.shares_elements_with(subject.graph) {
            let moved = base.moved(subject, &changed, analyzer, budget)?;
            contents = Arc::new(moved.merged(subject, SMALL_SEGMENT, analyzer, budget)?.unwrap_or(moved));
        }
        index.known.lock().note(&contents, &base);
        return Ok(contents);
    }
}

pub(super) fn follow(index: &SearchDefinition, graph: &Graph, budget: &mut Budget) -> Result<bool> {
    let (subject, known) = (Subject::new(index, graph), &index.contents.get::<Index>().known);
    known.lock().derived.retain(|(_, used)| used.elapsed() < KEEP_DERIVED);
    let reached = contents_for(&subject, budget)?;
    let replace = |contents: &Arc<Contents>| {
        let mut known = known.lock();
        known.derived.retain(|(derived, _)| !Arc::ptr_eq(derived, contents));
        // The old contents are freed after the lock.
        std::mem::replace(&mut known.followed, contents.clone())
    };
    replace(&reached);
    let merged = reached.merged(&subject, MAX_SEGMENT, analyzer_of(index), budget)?;
    Ok(merged.map(|merged| replace(&Arc::new(merged))).is_some())
}

pub(super) fn catch_up(index: &SearchDefinition, graph: &Graph, budget: &mut Budget) -> Result<()> {
    contents_for(&Subject::new(index, graph), budget).map(drop)
}

pub(super) fn backlog(index: &SearchDefinition, graph: &Graph) -> usize {
    let base = index.contents.get::<Index>().known.lock().nearest(graph);
    Subject::new(index, graph).changed_since(&base.graph, &mut Budget::default()).map_or(0, |changed| changed.len())
}

/// The `count` best matches. `analyzer` is for the text of the search, if that is not to have the index's.
pub fn search(
    index: &SearchDefinition,
    graph: &Graph,
    text: &str,
    analyzer: Option<&'static Analyzer>,
    count: usize,
    budget: &mut Budget,
) -> Result<Vec<Hit>> {
    let query = parser::parse(text)?;
    let contents = contents_for(&Subject::new(index, graph), budget)?;
    let analyzer = analyzer.unwrap_or_else(|| analyzer_of(index));
    let mut searcher = Searcher { contents: &contents, fields: &index.properties, analyzer, budget };
    let matches = searcher.run(&query, None)?.unwrap_or_default();
    Ok(best(contents.hits(&matches), count))
}
