//! The state of a comparison between a view's plan and a query's, and how it backtracks.
//!
//! A comparison is plain code that calls [`Matcher::choose`] wherever it has to guess, such as which edge of the query
//! an edge of the view is. If it fails later, [`Matcher::search`] undoes its findings and runs it again, with the next
//! alternative for the last guess. So the stack is only as deep as the plans are. The first guess is the item at the
//! same position, which is right for a query that is written like the view.
//!
//! Every step takes fuel. Without fuel all comparisons fail, and the query simply runs.

use foldhash::fast::RandomState;
use indexmap::IndexSet;
use retegraph_storage::Text;

use super::outline::Outline;
use crate::plan::expr::{Expr, Var};

/// Variables stand for their expressions, so a chain of `WITH`s nests deeper than the parser lets one expression.
const MAX_DEPTH: usize = 200;
const PARTS_PER_STEP: usize = 4;

/// What holds for the whole statement, its subqueries included.
pub struct Findings {
    pub arguments: Vec<(Text, Expr)>,
    pub conditions: Vec<(Expr, Expr)>,
    pub fuel: usize,
    pub leeway: Leeway,
    /// Whether a comparison has failed that a condition would have saved.
    pub wants_conditions: bool,
    depth: usize,
}

/// What a comparison may add to the findings, to make two constants equal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Leeway {
    Nothing,
    Arguments,
    ArgumentsAndConditions,
}

impl Findings {
    pub fn new(fuel: usize) -> Self {
        let (arguments, conditions) = Default::default();
        Self { arguments, conditions, fuel, leeway: Leeway::Arguments, wants_conditions: false, depth: 0 }
    }
}

/// In each pair, the view's comes first.
pub struct Matcher<'m> {
    pub view: &'m Outline<'m>,
    pub query: &'m Outline<'m>,
    pub findings: &'m mut Findings,
    /// Variables that have the same value.
    pub pairs: IndexSet<(Var, Var), RandomState>,
    /// Repeated edges whose paths have the same length.
    pub paths: Vec<(Var, Var)>,
    /// The variables of the comprehensions that are being compared, innermost last.
    pub locals: Vec<(Var, Var)>,
    /// The addresses of the optional plans that are being compared, of both sides.
    pub entered: Vec<usize>,
    guesses: Guesses,
}

/// Those of the innermost search.
#[derive(Default)]
struct Guesses {
    /// For each guess, how many alternatives to pass over.
    skipped: Vec<usize>,
    /// How many guesses this run has made.
    made: usize,
}

impl<'m> Matcher<'m> {
    pub fn new(view: &'m Outline<'m>, query: &'m Outline<'m>, findings: &'m mut Findings) -> Self {
        let (pairs, paths, locals, entered, guesses) = Default::default();
        Self { view, query, findings, pairs, paths, locals, entered, guesses }
    }

    /// Returns whether that could change the outcome of the last search.
    pub fn allow_conditions(&mut self) -> bool {
        self.findings.leeway = Leeway::ArgumentsAndConditions;
        self.findings.wants_conditions
    }

    pub fn spend(&mut self, steps: usize) -> Option<()> {
        self.findings.fuel = self.findings.fuel.saturating_sub(steps);
        require(self.findings.fuel > 0)
    }

    /// For a quick pass over so many parts of a plan, to copy or test them.
    pub fn pass_over(&mut self, size: usize) -> Option<()> {
        self.spend(size / PARTS_PER_STEP)
    }

    /// Takes a step that may recurse.
    pub fn descend<T>(&mut self, step: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        self.enter()?;
        let outcome = step(self);
        self.leave();
        outcome
    }

    pub fn enter(&mut self) -> Option<()> {
        self.spend(1)?;
        require(self.findings.depth < MAX_DEPTH)?;
        self.findings.depth += 1;
        Some(())
    }

    pub fn leave(&mut self) {
        self.findings.depth -= 1;
    }

    /// Runs `goal` with all its guesses, until it succeeds. Those then stand for good. A failure leaves no findings.
    pub fn search<T>(&mut self, mut goal: impl FnMut(&mut Self) -> Option<T>) -> Option<T> {
        let outer = std::mem::take(&mut self.guesses);
        let (pairs, paths) = (self.pairs.len(), self.paths.len());
        let Findings { leeway, .. } = *self.findings;
        let (arguments, conditions) = (self.findings.arguments.len(), self.findings.conditions.len());
        let found = loop {
            if let Some(found) = self.descend(&mut goal) {
                break Some(found);
            }
            self.pairs.truncate(pairs);
            self.paths.truncate(paths);
            self.findings.arguments.truncate(arguments);
            self.findings.conditions.truncate(conditions);
            self.findings.leeway = leeway;
            let Guesses { skipped, made } = &mut self.guesses;
            skipped.truncate(std::mem::take(made));
            let Some(last) = skipped.last_mut() else { break None };
            *last += 1;
        };
        self.guesses = outer;
        found
    }

    /// Guesses which of `count` alternatives fits, starting at `first`. The enclosing search may come back for another.
    pub fn choose(
        &mut self,
        count: usize,
        first: usize,
        mut fits: impl FnMut(&mut Self, usize) -> Option<()>,
    ) -> Option<usize> {
        let Guesses { skipped, made } = &self.guesses;
        let (guess, skipped) = (*made, skipped.get(*made).copied().unwrap_or(0));
        for turn in skipped..count {
            self.spend(1)?;
            let alternative = (first + turn) % count;
            if self.search(|matcher| fits(matcher, alternative)).is_some() {
                let Guesses { skipped, made } = &mut self.guesses;
                skipped.resize(skipped.len().max(guess + 1), 0);
                (skipped[guess], *made) = (turn, guess + 1);
                return Some(alternative);
            }
        }
        None
    }

    /// As [`Self::choose`], where one alternative that fits is as good as another.
    pub fn find(
        &mut self,
        count: usize,
        first: usize,
        mut fits: impl FnMut(&mut Self, usize) -> Option<()>,
    ) -> Option<usize> {
        self.search(|matcher| matcher.choose(count, first, &mut fits))
    }

    /// Gives each of the view's `wanted` items one of the query's `offered` ones for itself. Returns their positions.
    pub fn assign(
        &mut self,
        wanted: usize,
        offered: usize,
        mut fits: impl FnMut(&mut Self, usize, usize) -> Option<()>,
    ) -> Option<Vec<usize>> {
        require(wanted <= offered)?;
        self.spend(offered)?;
        let (mut assigned, mut is_taken) = (Vec::<usize>::new(), vec![false; offered]);
        for item in 0..wanted {
            let first = assigned.last().map_or(0, |last| last + 1);
            let found = self.choose(offered, first, |matcher, other| {
                require(!is_taken[other])?;
                fits(matcher, item, other)
            })?;
            is_taken[found] = true;
            assigned.push(found);
        }
        Some(assigned)
    }
}

pub fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}
