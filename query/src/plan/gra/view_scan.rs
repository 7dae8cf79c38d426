//! A read of a view, with what the operators after it let the read skip.

use std::cmp::Reverse;

use retegraph_storage::{Name, Text};
use retegraph_syntax::ast::{BinaryOp, ComparisonOp};
use serde::{Deserialize, Serialize};

use super::{Column, KeyedRead, Op, Plan, Probe, SortKey};
use crate::plan::algorithm::AlgorithmCall;
use crate::plan::expr::{Expr, Operation, Var};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ViewScan {
    pub view: Text,
    /// Present if the view has parameters. No worker runs such a read.
    #[serde(skip)]
    pub key: Option<Box<KeyedRead>>,
    /// Present if the rows are those of an algorithm. `view` is then its view of edges, and `columns` are its own.
    pub algorithm: Option<Box<AlgorithmCall>>,
    /// The names of all the view's columns.
    pub columns: Vec<Text>,
    /// See [`Gra::column_labels`](super::Gra::column_labels). It may be left empty.
    pub labels: Vec<Vec<Name>>,
    /// The columns to bind, by position.
    pub binds: Vec<(usize, Var)>,
    /// The columns that must equal a variable that is already bound.
    pub joins: Vec<(usize, Var)>,
    /// The columns that a later filter equates with a value from before. Rows that differ may be skipped.
    pub lookups: Vec<(usize, Expr)>,
    /// Its other tests of a column against a value from before, which only an index can use.
    pub bounds: Vec<(usize, Bound, Expr)>,
    /// The columns by which a later ORDER BY with a LIMIT sorts first. Read by the first, the view can be left early.
    pub wanted_order: Vec<SortKey>,
    pub probes: Vec<Probe>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Bound {
    AtLeast,
    Above,
    AtMost,
    Below,
    Prefix,
    AnyOf,
}

impl ViewScan {
    pub fn new(view: Text, columns: &[Column], labels: Vec<Vec<Name>>, binds: Vec<(usize, Var)>) -> Self {
        let columns = columns.iter().map(|column| column.name.clone()).collect();
        Self {
            view,
            key: None,
            algorithm: None,
            columns,
            labels,
            binds,
            joins: Vec::new(),
            lookups: Vec::new(),
            bounds: Vec::new(),
            wanted_order: Vec::new(),
            probes: Vec::new(),
        }
    }

    /// The views that it names.
    pub fn views(&self) -> impl Iterator<Item = &Text> {
        let further = self.algorithm.iter().flat_map(|call| &call.inputs[1..]);
        std::iter::once(&self.view).chain(further.map(|input| &input.view))
    }

    fn column_of(&self, var: Var) -> Option<usize> {
        self.binds.iter().find(|bind| bind.1 == var).map(|bind| bind.0)
    }

    fn look_ahead(&mut self, later: &[Op]) {
        (self.lookups, self.bounds, self.probes) = Default::default();
        let mut unknown: Vec<Var> = self.binds.iter().map(|bind| bind.1).collect();
        for op in later {
            unknown.extend(op.own_definitions());
            match op {
                Op::Selection(conjuncts) if conjuncts.iter().all(Expr::is_plain) => {
                    self.look_up_by(conjuncts, &unknown);
                    self.probes.extend(Probe::of_filter(self, conjuncts, &unknown));
                }
                Op::Match(pattern) if pattern.predicates.iter().all(Expr::is_plain) => {
                    self.look_up_by(&pattern.predicates, &unknown);
                    self.probes.extend(Probe::of_pattern(self, pattern, &unknown));
                }
                Op::Projection(_) => {}
                _ => break,
            }
            // A row that is skipped must not take an error with it.
            if op.can_fail() {
                break;
            }
        }
        self.wanted_order = match later.iter().find(|op| !reads_row_by_row(op)) {
            Some(Op::SortAndTop(top)) if top.limit.is_some() => top
                .keys
                .iter()
                .map_while(|key| Some(SortKey { var: Var(self.column_of(key.var)? as u32), ..*key }))
                .collect(),
            _ => Vec::new(),
        };
    }

    /// `unknown` are the variables that have no value yet when the view is read.
    fn look_up_by(&mut self, conjuncts: &[Expr], unknown: &[Var]) {
        let locate = |column: &Expr, value: &Expr| {
            self.column_of(column.as_var()?).filter(|_| value.uses_only(|var| !unknown.contains(&var)))
        };
        let sides = conjuncts.iter().flat_map(Expr::equated_sides);
        let lookups: Vec<_> =
            sides.filter_map(|(column, value)| Some((locate(column, value)?, value.clone()))).collect();
        let tests = conjuncts.iter().flat_map(bounding_sides);
        let bounds: Vec<_> =
            tests.filter_map(|(column, bound, value)| Some((locate(column, &value)?, bound, value))).collect();
        self.lookups.extend(lookups);
        self.bounds.extend(bounds);
    }

    pub(crate) fn key_columns(&self) -> impl Iterator<Item = usize> {
        self.joins.iter().map(|join| join.0).chain(self.lookups.iter().map(|lookup| lookup.0))
    }

    /// Of some indexes, each with its columns, those that help, the likeliest first, and how many of their first
    /// columns are equated. The column after those may be bounded.
    pub(crate) fn useful_indexes<I, C: AsRef<[usize]>>(
        &self,
        indexes: impl Iterator<Item = (I, C)>,
    ) -> Vec<(I, usize)> {
        let rated = indexes.map(|(index, columns)| {
            let columns = columns.as_ref();
            let equated = self.equated_among(columns);
            let next = columns.get(equated).copied();
            let narrowing = |(column, bound, _): &(usize, Bound, Expr)| match bound {
                _ if Some(*column) != next => 0,
                Bound::AnyOf => 1 + self.equated_among(&columns[equated + 1..]),
                _ => 1,
            };
            let is_in_order = self.wanted_order.first().is_some_and(|key| Some(key.var.slot()) == next)
                && self.sorts_by_all(&columns[equated..]);
            (index, (equated, self.bounds.iter().map(narrowing).max().unwrap_or(0), is_in_order), columns.len())
        });
        let mut useful: Vec<_> = rated.filter(|(_, rating, _)| *rating != (0, 0, false)).collect();
        useful.sort_by_key(|(_, rating, width)| (Reverse(*rating), *width));
        useful.into_iter().map(|(index, rating, _)| (index, rating.0)).collect()
    }

    /// If so, an index on them leaves the sort's ties in the view's order, as no index would.
    pub(crate) fn sorts_by_all(&self, columns: &[usize]) -> bool {
        columns.iter().all(|column| self.wanted_order.iter().any(|key| key.var.slot() == *column))
    }

    /// How many of `columns`, from the first, are equated.
    pub(crate) fn equated_among(&self, columns: &[usize]) -> usize {
        columns.iter().take_while(|column| self.key_columns().any(|key| key == **column)).count()
    }
}

impl Plan {
    /// Tells each read of a view, outside nested plans, what follows it.
    pub(crate) fn narrow_view_scans(&mut self) {
        const LOOK_AHEAD: usize = 32;
        let mut rest = self.0.as_mut_slice();
        while let Some((op, later)) = rest.split_first_mut() {
            if let Op::GetView(scan) = op {
                scan.look_ahead(&later[..later.len().min(LOOK_AHEAD)]);
            }
            rest = later;
        }
    }
}

/// Whether what it makes of a row depends on no other, and has no effect.
fn reads_row_by_row(op: &Op) -> bool {
    match op {
        Op::Join { right, .. } => !right.any(|op| matches!(op, Op::Update(_) | Op::Procedure { .. })),
        op => matches!(op, Op::Match(_) | Op::GetView(_) | Op::Selection(_) | Op::Projection(_) | Op::Unwind { .. }),
    }
}

/// Reads `x = a OR x = b` as `x IN [a, b]`.
fn as_choice(alternatives: &[Expr]) -> Option<(&Expr, Bound, Expr)> {
    alternatives.first()?.equated_sides().find_map(|(subject, _)| {
        let value = |alternative: &Expr| Some(alternative.equated_sides().find(|sides| sides.0 == subject)?.1.clone());
        let values = alternatives.iter().map(value).collect::<Option<_>>()?;
        Some((subject, Bound::AnyOf, Expr::Apply(Operation::List, values)))
    })
}

/// Each way to read a conjunct as a bound on one of its sides.
pub(super) fn bounding_sides(conjunct: &Expr) -> Vec<(&Expr, Bound, Expr)> {
    let Expr::Apply(operation, operands) = conjunct else { return Vec::new() };
    if *operation == Operation::Or {
        return Vec::from_iter(as_choice(operands));
    }
    let [left, right] = operands.as_slice() else { return Vec::new() };
    let both_ways = |on_left, on_right| vec![(left, on_left, right.clone()), (right, on_right, left.clone())];
    match operation {
        Operation::Compare(ComparisonOp::Less) => both_ways(Bound::Below, Bound::Above),
        Operation::Compare(ComparisonOp::LessOrEqual) => both_ways(Bound::AtMost, Bound::AtLeast),
        Operation::Compare(ComparisonOp::Greater) => both_ways(Bound::Above, Bound::Below),
        Operation::Compare(ComparisonOp::GreaterOrEqual) => both_ways(Bound::AtLeast, Bound::AtMost),
        Operation::Binary(BinaryOp::StartsWith) => vec![(left, Bound::Prefix, right.clone())],
        Operation::Binary(BinaryOp::In) | Operation::InSorted => vec![(left, Bound::AnyOf, right.clone())],
        _ => Vec::new(),
    }
}
