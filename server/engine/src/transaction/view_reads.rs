//! Turns what a writer has read of views into something that can be kept true until it commits.
//!
//! | The read | Is kept true by |
//! | --- | --- |
//! | of a view that the writer's own changes cannot reach | a claim on the rows that passed its filter |
//! | of any other view, in a small transaction that may be retried | a [`Glimpse`] |
//! | any other, one that depends on the clock, and a query that a view has answered | a claim on all that the query may read |
//!
//! The trap is in the second and third: two changes can make a row together that neither makes alone. So it is not enough
//! that another's commit leaves the rows at the head as they are.

use std::hash::BuildHasher;

use foldhash::HashSet;
use foldhash::fast::FixedState;
use retegraph_ivm::add_possible_reads;
use retegraph_query::exec::{Budget, SkippedQuery, ViewRead};
use retegraph_query::plan::gra::Gra;
use retegraph_storage::{ChangeSet, Graph, Read, ReadSet, Result, Text};

use crate::claims::Claim;
use crate::snapshot::Snapshot;
use crate::views::{FillFor, Maintainer, State};

/// With more writes, a branch is taken to reach every view, and is too large to be carried through them again and again.
const FEW_WRITES: u64 = 512;
pub const MAX_GLIMPSES: usize = 16;

/// Rows that were read with some of the transaction's own writes. They are worked out again on each newer base.
pub struct Glimpse {
    base: Graph,
    /// All of the same graph.
    reads: Vec<ViewRead>,
}

impl Glimpse {
    /// Returns false if the rows that were read are others there.
    pub fn move_to(&mut self, head: &Snapshot, maintainer: &mut Maintainer, budget: &Budget) -> Result<bool> {
        let graph = self.reads[0].graph.rebased(&self.base, &head.graph)?;
        let mut snapshot = head.clone();
        maintainer.move_to(&mut snapshot, State::new(&graph, head.views.clone(), FillFor::Statement), budget)?;
        for read in &mut self.reads {
            let rows = snapshot.view_rows(&read.view)?;
            if rows.differs_from(&read.rows, |row| read.filter.holds(row)) {
                return Ok(false);
            }
            (read.rows, read.graph) = (rows, graph.clone());
        }
        self.base = head.graph.clone();
        Ok(true)
    }
}

pub struct ViewReads<'a> {
    pub claim: &'a mut Claim,
    pub base: &'a Snapshot,
    /// The writer's graph after the reads.
    pub graph: &'a Graph,
    /// How many more the transaction may have.
    pub room_for_glimpses: usize,
}

impl ViewReads<'_> {
    /// `views` are those that the statement may have read.
    pub fn resolve(mut self, views: &[Text]) -> Vec<Glimpse> {
        let (mut glimpses, mut wholly) = (Vec::new(), HashSet::default());
        if self.claim.reads.names_views() && !self.graph.shares_elements_with(&self.base.graph) {
            self.claim.reads.settle();
            let is_plain = |view: &&Text| self.base.keyed(view).is_none();
            wholly.extend(
                views.iter().filter(is_plain).filter(|view| self.claim.reads.contains(&Read::View(view))).cloned(),
            );
        }
        if self.claim.reads.names_views() && !self.base.deadlines.is_empty() {
            self.claim.reads.settle();
            let is_read =
                |view: &&Text| self.base.keyed(view).is_none() && self.claim.reads.contains(&Read::View(view));
            wholly.extend(self.base.deadlines.keys().filter(is_read).cloned());
        }
        for work in self.claim.reads.take_postponed() {
            match work.downcast::<ViewRead>() {
                Ok(read) if wholly.contains(&read.view) => {}
                Ok(read) => wholly.extend(self.add(*read, &mut glimpses)),
                Err(work) => {
                    let skipped = work.downcast::<SkippedQuery>().expect("nothing else is postponed");
                    add_possible_reads_below(&skipped.plan, self.base, &mut self.claim.reads);
                }
            }
        }
        for view in wholly.iter().filter_map(|view| self.base.views.get(view)) {
            add_possible_reads_below(&view.plan.query, self.base, &mut self.claim.reads);
        }
        glimpses
    }

    /// Returns the view if all that its query may read must be claimed.
    fn add(&mut self, read: ViewRead, glimpses: &mut Vec<Glimpse>) -> Option<Text> {
        let view = self.base.views.get(&read.view)?;
        if self.base.deadlines.contains_key(&read.view) {
            self.claim.reads.insert(&Read::View(&read.view));
            return Some(read.view);
        }
        let is_small = read.graph.element_writes().saturating_sub(self.base.graph.element_writes()) <= FEW_WRITES;
        let is_reached = || !is_small || reaches(&read.graph, &view.plan.query, self.base);
        if read.graph.shares_elements_with(&self.base.graph) || !is_reached() {
            match view.needs_lending() {
                true => self.claim.reads.insert(&Read::View(&read.view)),
                false => self.claim.add_rows(read.view, read.filter),
            }
            return None;
        }
        let same = glimpses.iter().position(|it| it.reads[0].graph.shares_elements_with(&read.graph));
        if !is_small || view.needs_lending() || (same.is_none() && glimpses.len() >= self.room_for_glimpses) {
            return Some(read.view);
        }
        // Another that changes and reads these rows had better wait than fail at its commit.
        if read.rows.differs_from(&self.base.tables[&read.view], |row| read.filter.holds(row)) {
            self.claim.add_key(FixedState::default().hash_one((&read.view, &read.filter)));
        }
        match same {
            Some(at) => glimpses[at].reads.push(read),
            None => glimpses.push(Glimpse { base: self.base.graph.clone(), reads: vec![read] }),
        }
        None
    }
}

/// Whether the changes from `base` to `graph` could change the query's rows, on any base.
fn reaches(graph: &Graph, query: &Gra, base: &Snapshot) -> bool {
    let mut reads = ReadSet::of_transaction();
    add_possible_reads_below(query, base, &mut reads);
    reads.settle();
    let mut is_reached = false;
    ChangeSet::between(&base.graph, graph)
        .invalidated_reads_of_transactions(&mut |read| is_reached |= reads.contains(read));
    is_reached
}

/// Those of the query, and of all views below it.
fn add_possible_reads_below(query: &Gra, snapshot: &Snapshot, reads: &mut ReadSet) {
    let (mut queries, mut seen) = (vec![query], HashSet::default());
    while let Some(query) = queries.pop() {
        add_possible_reads(query, reads);
        let below = query.views.iter().filter(|view| seen.insert(*view)).filter_map(|view| snapshot.views.get(view));
        queries.extend(below.map(|view| &*view.plan.query));
    }
}
