//! A projection whose expressions read the clock or the graph: of elements that came through lists, maps or paths, or
//! through a subquery that has no delta rule.
//!
//! State: for each distinct tuple of arguments, its result, the reads that led to it, and its input rows; and the
//! tuples by read. A change evaluates again just the tuples whose reads it invalidates. So does time, by their
//! [deadlines](super::deadlines). A tuple that read nothing and has no deadline is not kept, as its result can never change.
//!
//! The trap: a subquery runs as a one-shot query, whose planner follows statistics and indexes. Those change without
//! invalidating a read. So where the order of its matches could show, the subquery takes them in a fixed order.

use std::collections::BTreeSet;
use std::ops::Range;

use foldhash::HashMap;
use retegraph_query::exec::MatchOrder;
use retegraph_query::functions::Timer;
use retegraph_query::plan::expr::{Expr, Operation};
use retegraph_query::plan::gra::{Op, Plan};
use retegraph_query::rows::{RowBuf, allocated_bytes};
use retegraph_storage::{Code, Entity, Error, Moment, Name, Read, ReadSet, Result, SortedTree, Text, Value};

use super::deadlines::{Deadlines, origin_of_fill};
use super::{Operator, picked};
use crate::Delta;
use crate::delta::Outcome;
use crate::dispatch::{Trigger, Watch};
use crate::pass::{Pass, When};
use crate::state::{Bags, Beside, RowMap, map_bytes, shrink, tree_bytes};
use crate::statistics::Footprint;

/// The columns of an entry: its number, which unlike its slot never changes, and then its results.
const NUMBER: usize = 0;
const RESULTS: usize = 1;

/// The outputs see the input row and then the results.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LookupSpec {
    /// Over the arguments alone.
    pub exprs: Vec<Expr>,
    pub arguments: Vec<usize>,
    pub outputs: Vec<usize>,
    pub width: usize,
    /// The views that subqueries read. They are the operator's further inputs.
    pub views: Vec<Text>,
}

pub struct Lookup {
    spec: LookupSpec,
    match_order: MatchOrder,
    /// By their arguments.
    entries: RowMap,
    /// The entries' numbers, in the same slots.
    numbers: RowMap,
    /// By number, for the entries that have no results.
    failures: HashMap<i64, Error>,
    /// The fingerprints of each entry's reads.
    reads: Beside<Box<[u64]>>,
    read_bytes: usize,
    /// Fingerprints, each with the number of an entry.
    readers: SortedTree<(u64, i64)>,
    /// The input rows, under the number of their entry. The arguments are null there, since the entry has them.
    rows: Bags,
    entries_made: i64,
    /// Present if it reads the clock.
    deadlines: Option<Deadlines>,
}

struct Evaluation {
    result: Outcome<RowBuf>,
    reads: Box<[u64]>,
    span: Range<Moment>,
}

impl LookupSpec {
    pub fn is_timed(&self) -> bool {
        self.exprs.iter().any(Expr::is_timed)
    }

    fn emit(&self, row: &[Value], result: &Outcome<RowBuf>, diff: i64, output: &mut Delta) {
        match result.get() {
            Ok(values) => output.rows.push(picked(&self.outputs, row, values), diff),
            Err(error) => output.add_error_of(output.key_in(row), error.clone(), diff),
        }
    }
}

impl Lookup {
    pub fn new(spec: LookupSpec) -> Self {
        Self {
            match_order: MatchOrder::needed_by(&spec.exprs),
            entries: RowMap::new(spec.arguments.len(), RESULTS + spec.exprs.len()),
            numbers: RowMap::new(1, 0),
            failures: HashMap::default(),
            reads: Beside::default(),
            read_bytes: 0,
            readers: SortedTree::default(),
            rows: Bags::new(spec.width, &[]),
            entries_made: 0,
            deadlines: spec.is_timed().then(Deadlines::default),
            spec,
        }
    }

    fn evaluate(&self, arguments: &[Value], time: Moment, pass: &mut Pass) -> Result<Evaluation> {
        pass.spend(1)?;
        pass.state.reads = Some(ReadSet::default());
        pass.state.match_order = self.match_order;
        if self.deadlines.is_some() {
            // What an earlier run has learnt would spare this one a look at the clock.
            pass.state.restart();
            pass.state.environment.timer = Some(Timer::new(time));
        }
        let result = pass.on(When::After, |cx| self.spec.exprs.iter().map(|expr| expr.eval(arguments, cx)).collect());
        let reads = pass.state.reads.take().unwrap_or_default().into_fingerprints();
        let deadline = pass.state.environment.timer.take().map_or(Moment::NEVER, |timer| timer.deadline());
        Ok(Evaluation { result: Outcome::of(result)?, reads, span: time..deadline })
    }

    /// Also returns whether the tuple must be kept.
    fn evaluate_new(&self, arguments: &[Value], pass: &mut Pass) -> Result<(Evaluation, bool)> {
        let now = pass.graph.time();
        let origin = self.deadlines.as_ref().map(|deadlines| deadlines.origin).filter(|it| *it != Moment::UNSET);
        let Some(origin) = origin else {
            let evaluation = self.evaluate(arguments, now, pass)?;
            let can_change = self.deadlines.is_some() || !evaluation.reads.is_empty();
            return Ok((evaluation, can_change));
        };
        let first = self.evaluate(arguments, origin, pass)?;
        let can_change = first.span.end != Moment::NEVER;
        Ok((if first.span.contains(&now) { first } else { self.evaluate(arguments, now, pass)? }, can_change))
    }

    fn set_span(&mut self, slot: usize, span: &Range<Moment>) {
        let number = self.entries.int(slot, NUMBER);
        self.deadlines.iter_mut().for_each(|deadlines| deadlines.set(slot, number, span));
    }

    fn result(&self, slot: usize) -> Result<Outcome<RowBuf>> {
        Outcome::of(match self.failures.get(&self.entries.int(slot, NUMBER)) {
            Some(error) => Err(error.clone()),
            None => Ok((0..self.spec.exprs.len()).map(|at| self.entries.get(slot, RESULTS + at)).collect()),
        })
    }

    fn set_result(&mut self, slot: usize, result: &Outcome<RowBuf>) {
        let number = self.entries.int(slot, NUMBER);
        match result.get() {
            Ok(values) => {
                self.failures.remove(&number);
                values.iter().enumerate().for_each(|(at, value)| self.entries.set(slot, RESULTS + at, value));
            }
            Err(error) => _ = self.failures.insert(number, error.clone()),
        }
    }

    fn set_reads(&mut self, slot: usize, reads: Box<[u64]>) {
        let (number, kept) = (self.entries.int(slot, NUMBER), self.reads.get_mut(slot));
        if *kept != reads {
            kept.iter().for_each(|read| self.readers.remove(&(*read, number)));
            reads.iter().for_each(|read| self.readers.insert((*read, number)));
            self.read_bytes += allocated_bytes(size_of_val(&*reads));
            self.read_bytes -= allocated_bytes(size_of_val(&*std::mem::replace(kept, reads)));
        }
    }

    /// Returns the number of the row's entry, if it has one.
    fn add_row(&mut self, row: &[Value], diff: i64, output: &mut Delta, pass: &mut Pass) -> Result<Option<i64>> {
        let arguments: RowBuf = picked(&self.spec.arguments, row, &[]).collect();
        if let Some(slot) = self.entries.find(&arguments) {
            self.spec.emit(row, &self.result(slot)?, diff, output);
            let number = self.entries.int(slot, NUMBER);
            return self.store(number, row, diff, pass).map(|()| Some(number));
        }
        let (Evaluation { result, reads, span }, can_change) = self.evaluate_new(&arguments, pass)?;
        self.spec.emit(row, &result, diff, output);
        if !can_change {
            return Ok(None);
        }
        self.entries_made += 1;
        let (slot, number) = (self.entries.slot(&arguments), self.entries_made);
        self.entries.set(slot, NUMBER, &number.into());
        self.numbers.slot(&[number.into()]);
        self.set_result(slot, &result);
        self.set_reads(slot, reads);
        self.set_span(slot, &span);
        self.store(number, row, diff, pass).map(|()| Some(number))
    }

    fn store(&mut self, number: i64, row: &[Value], diff: i64, pass: &mut Pass) -> Result<()> {
        let mut rest = RowBuf::from(row);
        self.spec.arguments.iter().for_each(|column| rest[*column] = Value::Null);
        self.rows.add(number, &rest, diff, &mut pass.state.budget)
    }

    /// Returns the entry's slot if it stays.
    fn drop_if_unused(&mut self, number: i64) -> Option<usize> {
        let slot = self.numbers.find(&[number.into()])?;
        if self.rows.first(number).is_some() {
            return Some(slot);
        }
        self.set_reads(slot, Box::default());
        self.entries.remove(slot);
        self.numbers.remove(slot);
        self.reads.remove(slot, self.entries.len());
        self.deadlines.iter_mut().for_each(|deadlines| deadlines.remove(slot, number, self.entries.len()));
        self.failures.remove(&number);
        shrink(&mut self.failures);
        None
    }

    fn refresh(&mut self, number: i64, output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let Some(slot) = self.drop_if_unused(number) else { return Ok(()) };
        let arguments = self.entries.key(slot);
        let Evaluation { result, reads, span } = self.evaluate(&arguments, pass.graph.time(), pass)?;
        self.set_reads(slot, reads);
        self.set_span(slot, &span);
        let before = self.result(slot)?;
        if result != before {
            for (mut row, copies) in self.rows.rows(number) {
                pass.spend(1)?;
                self.spec.arguments.iter().zip(&arguments).for_each(|(column, value)| row[*column] = value.clone());
                self.spec.emit(&row, &before, -copies, output);
                self.spec.emit(&row, &result, copies, output);
            }
            self.set_result(slot, &result);
        }
        Ok(())
    }

    fn readers(&self, read: u64) -> impl Iterator<Item = i64> {
        let later = self.readers.entries_from(|entry| entry[0].0 < read);
        later.take_while(move |entry| entry[0].0 == read).map(|entry| entry[0].1)
    }
}

impl Operator for Lookup {
    /// Retractions come first, so that nothing is evaluated on an element that is gone.
    fn step(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let now = pass.graph.time();
        if self.deadlines.as_ref().is_some_and(|deadlines| now < deadlines.origin) {
            return Err(Error::new(Code::ViewRebuilding, "A view cannot go back to before it was filled"));
        }
        let mut emptied = Vec::new();
        for (row, diff) in inputs[0].rows.iter().filter(|row| row.1 < 0) {
            emptied.extend(self.add_row(row, diff, output, pass)?);
        }
        let mut stale: BTreeSet<i64> = self.deadlines.iter().flat_map(|deadlines| deadlines.left_behind(now)).collect();
        if !self.readers.is_empty() {
            let changed_views = self.spec.views.iter().zip(&inputs[1..]).filter(|(_, delta)| !delta.is_empty());
            let view_reads = changed_views.map(|(view, _)| Read::View(view).fingerprint());
            let graph_reads = if pass.touched.iter().all(Vec::is_empty) { &[] } else { pass.invalidated() };
            let invalidated: BTreeSet<u64> = graph_reads.iter().copied().chain(view_reads).collect();
            stale.extend(invalidated.into_iter().flat_map(|read| self.readers(read)));
        }
        stale.into_iter().try_for_each(|number| self.refresh(number, output, pass))?;
        for (row, diff) in inputs[0].rows.iter().filter(|row| row.1 > 0) {
            self.add_row(row, diff, output, pass)?;
        }
        emptied.into_iter().for_each(|number| _ = self.drop_if_unused(number));
        Ok(())
    }

    /// A tuple that reads the graph is kept anyway, and needs no origin.
    fn prepare(&mut self, pass: &mut Pass) -> Result<()> {
        if let Some(deadlines) = self.deadlines.as_mut().filter(|_| !self.spec.exprs.iter().any(Expr::reads_graph)) {
            deadlines.origin = origin_of_fill(pass.graph.time());
        }
        Ok(())
    }

    fn validity(&self) -> Option<Range<Moment>> {
        self.deadlines.as_ref().map(Deadlines::validity)
    }

    fn watches(&self) -> Vec<Watch> {
        let mut watches = Vec::new();
        self.spec.exprs.iter().for_each(|expr| watch_expr(expr, &mut watches));
        watches
    }

    fn footprint(&self) -> Footprint {
        let of_reads = self.reads.bytes() + self.read_bytes + tree_bytes(&self.readers);
        let of_deadlines = self.deadlines.as_ref().map_or(0, Deadlines::bytes);
        let others = of_reads + of_deadlines + self.numbers.footprint().bytes + map_bytes(&self.failures);
        self.entries.footprint() + self.rows.footprint() + Footprint::of_bytes(others)
    }
}

/// The changes that could invalidate some read of the expression. An element that is deleted needs no watch here:
/// its rows are retracted, or the subquery that found it is watched.
pub fn watch_expr(expr: &Expr, watches: &mut Vec<Watch>) {
    expr.walk(&mut |part| {
        let trigger = match part {
            Expr::Apply(Operation::Attribute(attribute), _) => Trigger::of(attribute),
            Expr::Apply(Operation::Field { key, maybe_element: true }, _) => Trigger::Property(key.clone()),
            Expr::Apply(Operation::Subscript { maybe_element: true }, _) => Trigger::AnyProperty,
            Expr::Apply(Operation::Subquery(subquery), _) => return watch_plan(&subquery.plan, watches),
            _ => return,
        };
        watches.extend([Entity::Node, Entity::Relationship].map(|entity| Watch {
            entity,
            label: None,
            trigger: trigger.clone(),
        }));
    });
}

pub fn watch_plan(plan: &Plan, watches: &mut Vec<Watch>) {
    plan.walk(&mut |op| {
        op.expressions().into_iter().for_each(|expr| watch_expr(expr, watches));
        let mut watch =
            |entity, label: Option<&Name>, trigger| watches.push(Watch { entity, label: label.cloned(), trigger });
        // The query of a view with parameters is run too. Its reads tell which of all changes matter.
        if matches!(op, Op::GetView(scan) if scan.key.is_some()) {
            for trigger in [Trigger::Existence, Trigger::Labels, Trigger::AnyProperty] {
                [Entity::Node, Entity::Relationship]
                    .into_iter()
                    .for_each(|entity| watch(entity, None, trigger.clone()));
            }
        }
        let Op::Match(pattern) = op else { return };
        for vertex in &pattern.vertices {
            watch(Entity::Node, vertex.labels.first(), Trigger::Existence);
            watch(Entity::Node, vertex.labels.first(), Trigger::Labels);
        }
        for hop in pattern.edges.iter().flat_map(|edge| edge.all_hops()) {
            let types = hop.types.iter().map(Some).chain(hop.types.is_empty().then_some(None));
            types.for_each(|kind| watch(Entity::Relationship, kind, Trigger::Existence));
        }
    });
}
