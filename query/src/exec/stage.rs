//! The run-time state of each GRA operator.

use std::collections::VecDeque;

use foldhash::HashSet;
use retegraph_storage::{Result, Value};

use super::batches::Batches;
use super::grouping::Groups;
use super::load_csv::Loading;
use super::match_order::SortedMatches;
use super::pipeline::{Pipeline, Produced, Verdict};
use super::replay::RightInput;
use super::sort::Sorter;
use super::unwind::Unwinding;
use super::view_scan::ViewCursor;
use super::{Context, Fed, MatchOrder, update};
use crate::matcher::Matcher;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{JoinKind, Kept, Op, Update};

pub enum Stage {
    Stateless,
    Match(Box<Matcher>),
    SortedMatch(Box<SortedMatches>),
    View(Box<ViewCursor>),
    Distinct(HashSet<Box<[Value]>>),
    Grouping(Box<Groups>),
    Sort(Box<Sorter>),
    Unwind(Unwinding),
    LoadCsv(Loading),
    Batches(Box<Batches>),
    Join {
        right: Box<RightInput>,
        matched: bool,
        padding: Vec<Var>,
    },
    Union {
        branches: Vec<Pipeline>,
        current: usize,
    },
    /// Rows that were held back or computed ahead, with the plan that an update runs for each row.
    Buffer(Buffer, Box<Pipeline>),
}

/// Stored rows, first in first out.
#[derive(Clone, Default)]
pub struct Buffer {
    values: VecDeque<Value>,
    rows: usize,
}

impl Kept {
    pub(super) fn slots(&self, frame_size: usize) -> impl Iterator<Item = usize> + '_ {
        let whole_frame = 0..if self.0.is_none() { frame_size } else { 0 };
        self.0.iter().flatten().map(|var| var.slot()).chain(whole_frame)
    }
}

impl Buffer {
    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn push(&mut self, values: impl Iterator<Item = Value>) {
        self.values.extend(values);
        self.rows += 1;
    }

    pub fn save(&mut self, kept: &Kept, frame: &[Value]) {
        self.push(kept.slots(frame.len()).map(|slot| frame[slot].clone()));
    }

    /// Takes the first value of the next row, whose others must then be popped.
    pub fn take_first_value(&mut self) -> Value {
        self.values.pop_front().unwrap_or_default()
    }

    pub fn pop_into(&mut self, slots: impl Iterator<Item = usize>, frame: &mut [Value]) -> Produced {
        if self.rows == 0 {
            return Produced::Nothing;
        }
        slots.for_each(|slot| frame[slot] = self.values.pop_front().unwrap_or_default());
        self.rows -= 1;
        if self.rows > 0 {
            return Produced::Row;
        }
        self.values.shrink_to(64);
        Produced::LastRow
    }

    pub fn restore(&mut self, kept: &Kept, frame: &mut [Value]) -> Produced {
        self.pop_into(kept.slots(frame.len()), frame)
    }
}

/// The key under which DISTINCT and grouping see the variables' values.
pub fn equivalence_key(vars: &[Var], frame: &[Value], cx: &mut Context) -> Result<smallvec::SmallVec<[Value; 4]>> {
    let mut key = smallvec::SmallVec::new();
    for var in vars {
        key.push(frame[var.slot()].canonical());
        cx.spend(0)?;
    }
    Ok(key)
}

impl Stage {
    pub fn new(op: &Op, order: MatchOrder) -> Self {
        match op {
            Op::Match(_) if order == MatchOrder::Fixed => Self::SortedMatch(Box::default()),
            Op::Match(_) => Self::Match(Box::default()),
            Op::GetView(_) => Self::View(Box::default()),
            Op::Selection(_) | Op::Projection(_) => Self::Stateless,
            Op::Update(Update::Create(_) | Update::Set(_) | Update::Delete { .. }) => Self::Stateless,
            Op::Distinct(_) => Self::Distinct(HashSet::default()),
            Op::Grouping { .. } => Self::Grouping(Box::default()),
            Op::SortAndTop(_) | Op::Shortest { .. } => Self::Sort(Box::default()),
            Op::Unwind { .. } => Self::Unwind(Unwinding::default()),
            Op::LoadCsv(_) => Self::LoadCsv(Loading::default()),
            Op::InTransactions(_) => Self::Batches(Box::default()),
            Op::Join { kind, right } => {
                let padding = if *kind == JoinKind::LeftOuter { right.definitions() } else { Vec::new() };
                Self::Join { right: Box::new(RightInput::new(right)), matched: false, padding }
            }
            Op::Union { branches, .. } => {
                Self::Union { branches: branches.iter().map(|_| Pipeline::default()).collect(), current: 0 }
            }
            Op::Eager(_) | Op::Procedure { .. } | Op::Update(_) => Self::Buffer(Buffer::default(), Box::default()),
        }
    }

    /// Forgets the rows seen so far.
    pub fn reset(&mut self) {
        match self {
            Self::Distinct(seen) => *seen = HashSet::default(),
            Self::Grouping(groups) => **groups = Groups::default(),
            Self::Sort(sorter) => **sorter = Sorter::default(),
            Self::Batches(batches) => **batches = Batches::default(),
            Self::Buffer(buffer, _) => *buffer = Buffer::default(),
            Self::Join { right, .. } => right.forget(),
            _ => {}
        }
    }

    /// Takes the row in the frame. `is_last` says that no other will follow.
    pub fn accept(&mut self, op: &Op, is_last: bool, frame: &mut [Value], cx: &mut Context) -> Result<Verdict> {
        let pass_if = |passes: bool| Ok(if passes { Verdict::Pass } else { Verdict::Take });
        match (self, op) {
            (Self::Match(matcher), Op::Match(pattern)) => matcher.open(pattern.plan_for(cx)?),
            (Self::SortedMatch(matches), Op::Match(pattern)) => matches.open(pattern, frame, cx)?,
            (_, Op::Selection(conjuncts)) => return pass_if(Expr::all_hold(conjuncts, frame, cx)?),
            (_, Op::Projection(items)) => {
                for (var, expr) in items {
                    frame[var.slot()] = expr.eval(frame, cx)?;
                }
                return Ok(Verdict::Pass);
            }
            (Self::Grouping(groups), Op::Grouping { keys, aggregates }) => {
                return groups.add(keys, aggregates, frame, cx).map(|()| Verdict::Take);
            }
            (Self::Distinct(seen), Op::Distinct(keys)) => {
                let key = equivalence_key(keys, frame, cx)?;
                return pass_if(!seen.contains(key.as_slice()) && seen.insert(key.into_boxed_slice()));
            }
            (Self::Sort(sorter), Op::SortAndTop(top)) => return sorter.accept(top, frame, cx),
            (Self::Sort(sorter), Op::Shortest { end, length, kept, .. }) => {
                return Ok(sorter.hold_path(*end, *length, kept, frame));
            }
            (Self::View(cursor), Op::GetView(scan)) => cursor.open(scan, frame, cx)?,
            (Self::Unwind(items), Op::Unwind { list, .. }) => *items = Unwinding::new(list, frame, cx)?,
            (Self::Join { right, matched, .. }, Op::Join { kind, right: plan }) => {
                right.restart(cx);
                *matched = false;
                if matches!(kind, JoinKind::Semi | JoinKind::Anti) {
                    return pass_if(right.has_row(plan, frame, cx)? == (*kind == JoinKind::Semi));
                }
            }
            (Self::Union { branches, current }, _) => {
                branches.iter_mut().for_each(Pipeline::restart);
                *current = 0;
            }
            (Self::Buffer(buffer, _), Op::Eager(_)) if is_last && buffer.rows == 0 => return Ok(Verdict::Pass),
            (Self::Buffer(buffer, _), Op::Eager(kept)) => {
                buffer.save(kept, frame);
                return cx.spend(kept.0.as_ref().map_or(frame.len(), Vec::len) / 4).map(|()| Verdict::Take);
            }
            (Self::LoadCsv(rows), Op::LoadCsv(load)) => *rows = Loading::open(load, frame, cx)?,
            (Self::Batches(batches), Op::InTransactions(call)) => return batches.accept(call, frame, cx),
            (Self::Buffer(buffer, _), Op::Procedure { name, arguments, yields, has_columns, .. }) => {
                let arguments: Vec<Value> =
                    arguments.iter().map(|argument| argument.eval(frame, cx)).collect::<Result<_>>()?;
                for row in cx.call(name, &arguments)? {
                    buffer.push(yields.iter().map(|(position, _)| row.get(*position).cloned().unwrap_or_default()));
                }
                if !has_columns {
                    return Ok(Verdict::Pass);
                }
            }
            (Self::Buffer(buffer, find), Op::Update(Update::Merge(merge))) => {
                update::merge(merge, find, buffer, frame, cx)?
            }
            (Self::Buffer(_, pipeline), Op::Update(Update::Foreach { var, list, body })) => {
                for item in Unwinding::new(list, frame, cx)? {
                    frame[var.slot()] = item;
                    pipeline.for_each(body, frame, cx, |_| {})?;
                }
                return Ok(Verdict::Pass);
            }
            (_, Op::Update(update)) => return update::apply(update, frame, cx).map(|()| Verdict::Pass),
            _ => unreachable!("each stage is made for its operator"),
        }
        Ok(Verdict::Open)
    }

    /// Called once the operator has had its last row. Returns whether it has rows to produce.
    pub fn release(&mut self, op: &Op, frame: &mut [Value], cx: &mut Context) -> Result<bool> {
        match (self, op) {
            (Self::Grouping(groups), Op::Grouping { keys, aggregates }) => groups.finish(keys, aggregates),
            (Self::Sort(sorter), Op::SortAndTop(top)) => sorter.finish(top, frame, cx)?,
            (Self::Sort(sorter), Op::Shortest { quota, .. }) => sorter.keep_shortest(*quota, cx)?,
            (Self::Batches(batches), Op::InTransactions(call)) => batches.finish(call, frame, cx)?,
            (_, op) => return Ok(matches!(op, Op::Eager(_))),
        }
        Ok(true)
    }

    pub fn produce(&mut self, op: &Op, frame: &mut [Value], cx: &mut Context) -> Result<Produced> {
        Ok(match (self, op) {
            (Self::Match(matcher), Op::Match(pattern)) => matcher.next(pattern, frame, cx, &|_, _| true)?.into(),
            (Self::SortedMatch(matches), Op::Match(pattern)) => matches.next(pattern, frame)?.into(),
            (Self::View(cursor), Op::GetView(scan)) => cursor.next(scan, frame, cx)?.into(),
            (Self::Grouping(groups), Op::Grouping { keys, aggregates }) => {
                groups.next(keys, aggregates, frame, cx)?.into()
            }
            (
                Self::Sort(sorter),
                Op::SortAndTop(crate::plan::gra::SortAndTop { kept, .. }) | Op::Shortest { kept, .. },
            ) => sorter.next(kept, frame).into(),
            (Self::Unwind(items), Op::Unwind { item, .. }) => {
                items.next().map(|value| frame[item.slot()] = value).is_some().into()
            }
            (Self::Join { right, matched, padding }, Op::Join { kind, right: plan }) => {
                if right.next(plan, frame, cx)? {
                    *matched = true;
                    Produced::Row
                } else if *kind == JoinKind::LeftOuter && !*matched {
                    padding.iter().for_each(|var| frame[var.slot()] = Value::Null);
                    Produced::LastRow
                } else {
                    Produced::Nothing
                }
            }
            (Self::Union { branches: pipelines, current }, Op::Union { branches, outputs }) => {
                while let Some((plan, sources)) = branches.get(*current) {
                    if pipelines[*current].next(plan, frame, cx)? {
                        outputs
                            .iter()
                            .zip(sources)
                            .for_each(|(to, from)| frame[to.slot()] = frame[from.slot()].clone());
                        return Ok(Produced::Row);
                    }
                    *current += 1;
                }
                Produced::Nothing
            }
            (Self::Buffer(buffer, _), Op::Eager(kept)) => buffer.restore(kept, frame),
            (Self::LoadCsv(rows), Op::LoadCsv(load)) => rows.next(load, frame, cx)?.into(),
            (Self::Batches(batches), Op::InTransactions(call)) => batches.next(call, frame),
            (Self::Buffer(buffer, _), Op::Procedure { yields, .. }) if buffer.rows == 0 => match cx.fed_row()? {
                Fed::Row(row) => {
                    yields.iter().for_each(|(position, var)| frame[var.slot()] = row[*position].clone());
                    Produced::Row
                }
                Fed::Later => Produced::Later,
                Fed::End => Produced::Nothing,
            },
            (Self::Buffer(buffer, _), Op::Procedure { yields, .. }) => {
                buffer.pop_into(yields.iter().map(|item| item.1.slot()), frame)
            }
            (Self::Buffer(buffer, _), Op::Update(Update::Merge(merge))) => {
                update::next_merged(merge, buffer, frame, cx)?
            }
            _ => Produced::Nothing,
        })
    }
}
