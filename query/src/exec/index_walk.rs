//! Takes a pattern's matches in the order of an index, until the sort or the grouping behind it has enough.
//!
//! The sort still sorts, and the grouping still compares. They are only spared the rows that could not matter. So a walk
//! may stop once the wanted number of rows has arrived, or, if later sort keys break ties, at the next value after that.
//! Nulls sort last, and the index lacks them: they come from a scan after an ascending walk, and before a descending one.
//!
//! A walk that meets few matches could cost far more than the usual plan. It has an allowance of work, and gives up when
//! that is spent. No row has left the holder by then, so the pipeline can start over.

use std::sync::Arc;

use retegraph_storage::{Entity, Lacking, NodeId, RelationshipId, Result, Value};

use super::Context;
use crate::matcher::{Matcher, Range};
use crate::plan::expr::Expr;
use crate::plan::gra::Op;
use crate::plan::index_order::{IndexOrder, Walk};

pub enum Walked {
    Row,
    End,
    GaveUp,
}

pub struct IndexWalk {
    pub order: Arc<IndexOrder>,
    /// How many of the walks have been begun, and what is left of the last.
    begun: usize,
    elements: Option<Elements>,
    /// The element whose matches are being listed.
    current: Option<u32>,
    matcher: Matcher,
    /// The rows that the holder wants of each walk, and those that it has had of this one.
    wanted: usize,
    taken: usize,
    wants_ties: bool,
    allowance: usize,
}

impl IndexWalk {
    pub fn new(order: Arc<IndexOrder>, ops: &[Op], frame: &[Value], cx: &mut Context) -> Result<Self> {
        let (mut wanted, mut wants_ties) = (1, false);
        if let Op::SortAndTop(top) = &ops[order.holder] {
            let window = top.window(frame, cx)?;
            wanted = match order.later_limit.map(|at| &ops[at]) {
                Some(Op::SortAndTop(later)) => window.start.saturating_add(later.window(frame, cx)?.end),
                _ => window.end,
            };
            wants_ties = top.keys.len() > 1;
        }
        let (matcher, allowance) = (Matcher::default(), order.allowance);
        Ok(Self { order, begun: 0, elements: None, current: None, matcher, wanted, taken: 0, wants_ties, allowance })
    }

    /// Notes that a row has reached the holder. Returns whether the further rows of the same match are not needed.
    pub fn count_taken_row(&mut self) -> bool {
        self.taken += 1;
        let has_enough = self.taken >= self.wanted && !self.wants_ties;
        if has_enough {
            (self.elements, self.current) = (None, None);
        }
        has_enough
    }

    /// Puts the next match in the frame.
    pub fn next(&mut self, ops: &[Op], frame: &mut [Value], cx: &mut Context) -> Result<Walked> {
        let Op::Match(pattern) = &ops[self.order.pattern] else { return Ok(Walked::GaveUp) };
        loop {
            if self.elements.is_none() {
                let Some(walk) = self.order.walks.get(self.begun) else { return Ok(Walked::End) };
                (self.elements, self.begun, self.taken) = (Elements::open(walk, frame, cx)?, self.begun + 1, 0);
            }
            if self.elements.is_none() || self.allowance == 0 {
                return Ok(Walked::GaveUp);
            }
            let before = cx.state.budget.units_spent();
            let found = self.current.is_some() && self.matcher.next(pattern, frame, cx, &|_, _| true)?;
            if !found {
                self.move_on(frame, cx)?;
            }
            self.allowance = self.allowance.saturating_sub(cx.state.budget.units_spent().saturating_sub(before));
            if found {
                return Ok(Walked::Row);
            }
        }
    }

    /// Opens the matcher on the next element, or ends this walk.
    fn move_on(&mut self, frame: &mut [Value], cx: &mut Context) -> Result<()> {
        let walk = &self.order.walks[self.begun - 1];
        let next = self.elements.as_mut().map_or(Ok(None), |elements| elements.next(cx))?;
        let mut key = |id: u32| cx.graph().property(walk.entity, id, &walk.key).unwrap_or_default();
        let is_needed = |next: &u32| {
            self.taken < self.wanted || self.current.is_some_and(|last| key(last).order(&key(*next)).is_eq())
        };
        self.current = next.filter(is_needed);
        match self.current {
            Some(id) => {
                frame[walk.element.slot()] = match walk.entity {
                    Entity::Node => NodeId(id).into(),
                    Entity::Relationship => RelationshipId(id).into(),
                };
                cx.count_row(walk);
                self.matcher.open(walk.plan.clone());
            }
            None => self.elements = None,
        }
        Ok(())
    }
}

/// The elements of one walk, in its order.
struct Elements {
    range: Box<Range>,
    /// Those without the key.
    nulls: Option<Lacking>,
    nulls_come_first: bool,
}

impl Elements {
    /// `None` if the index is gone, or a bound fails or is of a type that the index cannot serve.
    fn open(walk: &Walk, frame: &[Value], cx: &mut Context) -> Result<Option<Self>> {
        let mut values = [None, None];
        for (value, bound) in values.iter_mut().zip([&walk.bounds.lower, &walk.bounds.upper]) {
            *value = bound.as_ref().map_or(Ok(None), |bound: &Expr| bound.try_eval(frame, cx))?;
            if value.is_none() && bound.is_some() {
                return Ok(None);
            }
        }
        let indexed = (walk.entity, &walk.label, &walk.key);
        let Some(range) = Range::new(indexed, values, walk.bounds.prefix, &mut cx.graph()) else { return Ok(None) };
        let nulls = walk.needs_nulls.then(|| cx.graph().lacking(range.index()));
        let range = if walk.descending { range.descending() } else { range };
        Ok(Some(Self { range, nulls, nulls_come_first: walk.descending }))
    }

    fn next(&mut self, cx: &mut Context) -> Result<Option<u32>> {
        if !self.nulls_come_first
            && let Some(id) = self.range.next()
        {
            return Ok(Some(id));
        }
        while let Some(nulls) = &mut self.nulls {
            if let Some(id) = nulls.next_in_chunk() {
                return Ok(Some(id));
            }
            cx.spend(1)?;
            if !nulls.open_next_chunk(&cx.graph()) {
                self.nulls = None;
            }
        }
        Ok(self.range.next())
    }
}
