//! A projection whose expressions read the graph: of elements that came through lists, maps or paths, or through a
//! subquery that has no delta rule.
//!
//! State: for each distinct tuple of arguments, its result, the reads that led to it, and its input rows; and the
//! tuples by read. A change evaluates again just the tuples whose reads it invalidates. A tuple that read nothing is
//! not kept, as its result can never change.
//!
//! The trap: a subquery runs as a one-shot query, whose planner follows statistics and indexes. Those change without
//! invalidating a read. So where the order of its matches could show, the subquery takes them in a fixed order.

use std::collections::BTreeSet;

use foldhash::HashMap;
use retegraph_query::exec::MatchOrder;
use retegraph_query::plan::expr::{Expr, Operation};
use retegraph_query::plan::gra::{Op, Plan};
use retegraph_query::rows::Row;
use retegraph_storage::{Entity, Name, Read, ReadSet, Result, Text};

use super::{Operator, pick};
use crate::Delta;
use crate::counts::{Counts, growth, shrink};
use crate::delta::Outcome;
use crate::dispatch::{Trigger, Watch};
use crate::pass::{Pass, When};
use crate::statistics::Footprint;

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

struct Entry {
    arguments: Row,
    result: Outcome<Row>,
    reads: Box<[u64]>,
    rows: Counts<Row>,
}

pub struct Lookup {
    spec: LookupSpec,
    match_order: MatchOrder,
    numbers: HashMap<Row, u64>,
    entries: HashMap<u64, Entry>,
    /// Fingerprints of reads, each with the number of an entry.
    readers: BTreeSet<(u64, u64)>,
    entries_made: u64,
    stored_rows: usize,
}

impl LookupSpec {
    fn evaluate(&self, arguments: &Row, order: MatchOrder, pass: &mut Pass) -> Result<(Outcome<Row>, Box<[u64]>)> {
        pass.spend(1)?;
        pass.state.reads = Some(ReadSet::default());
        pass.state.match_order = order;
        let result = pass.on(When::After, |cx| self.exprs.iter().map(|expr| expr.eval(arguments, cx)).collect());
        let reads = pass.state.reads.take().unwrap_or_default().into_fingerprints();
        Ok((Outcome::of(result)?, reads))
    }

    fn emit(&self, row: &Row, result: &Outcome<Row>, diff: i64, output: &mut Delta) {
        if let Some(values) = output.keep(result.clone(), diff) {
            output.push(pick(&self.outputs, row, &values), diff);
        }
    }
}

impl Lookup {
    pub fn new(spec: LookupSpec) -> Self {
        Self {
            match_order: MatchOrder::needed_by(&spec.exprs),
            spec,
            numbers: HashMap::default(),
            entries: HashMap::default(),
            readers: BTreeSet::new(),
            entries_made: 0,
            stored_rows: 0,
        }
    }

    /// Returns the number of the row's entry, if it has one.
    fn add_row(&mut self, row: &Row, diff: i64, output: &mut Delta, pass: &mut Pass) -> Result<Option<u64>> {
        let arguments = pick(&self.spec.arguments, row, &[]);
        let number = match self.numbers.get(&arguments) {
            Some(number) => *number,
            None => {
                let (result, reads) = self.spec.evaluate(&arguments, self.match_order, pass)?;
                if reads.is_empty() {
                    self.spec.emit(row, &result, diff, output);
                    return Ok(None);
                }
                self.entries_made += 1;
                self.readers.extend(reads.iter().map(|read| (*read, self.entries_made)));
                self.numbers.insert(arguments.clone(), self.entries_made);
                self.entries.insert(self.entries_made, Entry { arguments, result, reads, rows: Counts::default() });
                self.entries_made
            }
        };
        let Some(entry) = self.entries.get_mut(&number) else { return Ok(None) };
        self.stored_rows = self.stored_rows.wrapping_add_signed(entry.rows.add(row.clone(), diff));
        pass.spend(1)?;
        self.spec.emit(row, &entry.result, diff, output);
        Ok(Some(number))
    }

    fn drop_if_unused(&mut self, number: u64) {
        let std::collections::hash_map::Entry::Occupied(entry) = self.entries.entry(number) else { return };
        if entry.get().rows.is_empty() {
            let entry = entry.remove();
            self.numbers.remove(&entry.arguments);
            entry.reads.iter().for_each(|read| _ = self.readers.remove(&(*read, number)));
            shrink(&mut self.entries);
            shrink(&mut self.numbers);
        }
    }

    fn refresh(&mut self, number: u64, output: &mut Delta, pass: &mut Pass) -> Result<()> {
        self.drop_if_unused(number);
        let Some(entry) = self.entries.get_mut(&number) else { return Ok(()) };
        let (result, reads) = self.spec.evaluate(&entry.arguments, self.match_order, pass)?;
        entry.reads.iter().for_each(|read| _ = self.readers.remove(&(*read, number)));
        self.readers.extend(reads.iter().map(|read| (*read, number)));
        for (row, copies) in entry.rows.iter().filter(|_| result != entry.result) {
            pass.spend(1)?;
            self.spec.emit(row, &entry.result, -copies, output);
            self.spec.emit(row, &result, copies, output);
        }
        (entry.result, entry.reads) = (result, reads);
        Ok(())
    }
}

impl Operator for Lookup {
    /// Retractions come first, so that nothing is evaluated on an element that is gone.
    fn step(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let mut emptied = Vec::new();
        for (row, diff) in inputs[0].rows.iter().filter(|row| row.1 < 0) {
            emptied.extend(self.add_row(row, *diff, output, pass)?);
        }
        if !self.readers.is_empty() {
            let changed_views = self.spec.views.iter().zip(&inputs[1..]).filter(|(_, delta)| !delta.is_empty());
            let view_reads = changed_views.map(|(view, _)| Read::View(view).fingerprint());
            let graph_reads = if pass.touched.iter().all(Vec::is_empty) { &[] } else { pass.invalidated() };
            let readers = |read: u64| self.readers.range((read, 0)..=(read, u64::MAX)).map(|reader| reader.1);
            let invalidated: BTreeSet<u64> = graph_reads.iter().copied().chain(view_reads).collect();
            let stale: BTreeSet<u64> = invalidated.into_iter().flat_map(readers).collect();
            stale.into_iter().try_for_each(|number| self.refresh(number, output, pass))?;
        }
        for (row, diff) in inputs[0].rows.iter().filter(|row| row.1 > 0) {
            self.add_row(row, *diff, output, pass)?;
        }
        emptied.into_iter().for_each(|number| self.drop_if_unused(number));
        Ok(())
    }

    fn watches(&self) -> Vec<Watch> {
        let mut watches = Vec::new();
        self.spec.exprs.iter().for_each(|expr| watch_expr(expr, &mut watches));
        watches
    }

    fn growth(&self, rows: usize) -> usize {
        growth(&self.entries, rows) + growth(&self.numbers, rows)
    }

    fn footprint(&self) -> Footprint {
        let reads = Footprint { entries: 0, bytes: 40 * self.readers.len() };
        let entries = Footprint::of_rows(self.entries.len(), 6 + self.spec.arguments.len() + self.spec.exprs.len());
        reads + entries + Footprint::of_rows(self.stored_rows, self.spec.width)
    }
}

/// The changes that could invalidate some read of the expression. An element that is deleted needs no watch here:
/// its rows are retracted, or the subquery that found it is watched.
fn watch_expr(expr: &Expr, watches: &mut Vec<Watch>) {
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

fn watch_plan(plan: &Plan, watches: &mut Vec<Watch>) {
    plan.walk(&mut |op| {
        op.expressions().into_iter().for_each(|expr| watch_expr(expr, watches));
        let Op::Match(pattern) = op else { return };
        let mut watch =
            |entity, label: Option<&Name>, trigger| watches.push(Watch { entity, label: label.cloned(), trigger });
        for vertex in &pattern.vertices {
            watch(Entity::Node, vertex.labels.first(), Trigger::Existence);
            watch(Entity::Node, vertex.labels.first(), Trigger::Labels);
        }
        for hop in pattern.edges.iter().flat_map(|edge| edge.hops()) {
            let types = hop.types.iter().map(Some).chain(hop.types.is_empty().then_some(None));
            types.for_each(|kind| watch(Entity::Relationship, kind, Trigger::Existence));
        }
    });
}
