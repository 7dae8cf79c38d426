//! Drives a list of operators without recursion.
//!
//! A row moves forward until an operator drops it, holds it, or opens on it to make rows of its own. The opened
//! operators form a stack, and the next row comes from the top one. When the stack is empty, the first operator
//! that holds rows (a sort, a grouping) has seen them all, and becomes the source.

use std::sync::Arc;

use retegraph_storage::{Result, Value};
use smallvec::SmallVec;

use super::index_walk::{IndexWalk, Walked};
use super::stage::Stage;
use super::{Context, MatchOrder, columnar, shortcut};
use crate::plan::gra::{Gra, Plan};
use crate::plan::index_order::IndexOrder;

/// What an operator does with a row.
pub enum Verdict {
    Pass,
    /// Passes it, and wants no more.
    PassLast,
    /// Drops it, or holds it back.
    Take,
    /// Drops it, and wants no more.
    Stop,
    Open,
}

/// What an opened operator has put in the frame.
#[derive(PartialEq, Eq)]
pub enum Produced {
    Row,
    /// A row, after which there are no more. Saying so spares an `Eager` the storing of a lone row.
    LastRow,
    /// No row yet. The pipeline rests until it is called again.
    Later,
    Nothing,
}

impl From<bool> for Produced {
    fn from(found: bool) -> Self {
        if found { Self::Row } else { Self::Nothing }
    }
}

#[derive(Default)]
pub struct Pipeline {
    stages: Vec<Stage>,
    open: SmallVec<[usize; 4]>,
    /// The operators before this one will get no more rows.
    drained: usize,
    started: bool,
    /// Present if it runs a whole query.
    query: Option<Arc<Gra>>,
    /// The source of rows, where batches do the work of the first operators.
    stream: Option<Box<columnar::Stream>>,
    /// The source of rows, where the first pattern is matched in the order of an index.
    walk: Option<Box<IndexWalk>>,
}

impl Pipeline {
    pub fn of_query(query: Arc<Gra>) -> Self {
        Self { query: Some(query), ..Self::default() }
    }

    /// Returns where the row in the frame goes first, if it is the source.
    fn start(&mut self, plan: &Plan, frame: &mut [Value], cx: &mut Context) -> Result<Option<usize>> {
        self.started = true;
        cx.spend(plan.0.len() / 8)?;
        if self.stages.is_empty() {
            self.stages = plan.0.iter().map(|op| Stage::new(op, cx.state.match_order)).collect();
        }
        self.drained = shortcut::count_without_rows(&plan.0, frame, cx)?;
        if self.drained > 0 {
            return Ok(Some(self.drained));
        }
        // An index must not decide among ties, or which failure is met, where a view depends on that.
        if cx.state.match_order == MatchOrder::Any
            && let Some(order) = IndexOrder::of(&plan.0, cx)?
        {
            for (stage, projection) in self.stages.iter_mut().zip(&plan.0[..order.pattern]) {
                stage.accept(projection, true, frame, cx)?;
                cx.count_row(projection);
            }
            self.walk = Some(Box::new(IndexWalk::new(order, &plan.0, frame, cx)?));
            return Ok(None);
        }
        self.start_on_all_rows(plan, frame, cx)
    }

    fn start_on_all_rows(&mut self, plan: &Plan, frame: &mut [Value], cx: &mut Context) -> Result<Option<usize>> {
        let outputs = self.query.as_ref().map(|query| &query.outputs[..]);
        let Some(stream) = columnar::start(&plan.0, outputs, frame, cx)? else { return Ok(Some(0)) };
        (self.drained, self.stream) = (stream.ops, Some(stream));
        Ok(None)
    }

    /// Returns where the walk's next row goes, if it has one.
    fn walk_on(&mut self, plan: &Plan, frame: &mut [Value], cx: &mut Context) -> Result<Option<usize>> {
        let Some(walk) = &mut self.walk else { return Ok(None) };
        match walk.next(&plan.0, frame, cx)? {
            Walked::Row => Ok(Some(walk.order.pattern + 1)),
            Walked::End => {
                self.walk = None;
                Ok(None)
            }
            Walked::GaveUp => {
                self.walk = None;
                self.stages.iter_mut().for_each(Stage::reset);
                self.start_on_all_rows(plan, frame, cx)
            }
        }
    }

    /// Makes the next call of [`Self::next`] start over from the frame's row.
    pub fn restart(&mut self) {
        self.stages.iter_mut().for_each(Stage::reset);
        self.open.clear();
        (self.drained, self.started, self.stream, self.walk) = (0, false, None, None);
    }

    pub fn next(&mut self, plan: &Plan, frame: &mut [Value], cx: &mut Context) -> Result<bool> {
        let ops = &plan.0;
        // Where the row in the frame goes next.
        let mut position = if self.started { None } else { self.start(plan, frame, cx)? };
        loop {
            // An operator may touch every slot of the frame.
            cx.spend(1 + frame.len() / 64)?;
            position = if let Some(at) = position {
                if at > 0 {
                    cx.count_row(&ops[at - 1]);
                }
                let Some(op) = ops.get(at) else { return Ok(true) };
                match self.stages[at].accept(op, self.open.is_empty() && self.stream.is_none(), frame, cx)? {
                    Verdict::Pass => Some(at + 1),
                    Verdict::Take => {
                        if let Some(spent) = shortcut::spent_source(&ops[..=at], &self.stages[..=at], &self.open, frame)
                        {
                            self.open.truncate(spent);
                        }
                        if self.walk.as_mut().is_some_and(|walk| walk.order.holder == at && walk.count_taken_row()) {
                            self.open.clear();
                        }
                        None
                    }
                    Verdict::Open => {
                        self.open.push(at);
                        None
                    }
                    verdict @ (Verdict::PassLast | Verdict::Stop) => {
                        self.open.clear();
                        self.stream = None;
                        matches!(verdict, Verdict::PassLast).then_some(at + 1)
                    }
                }
            } else if let Some(&at) = self.open.last() {
                let produced = self.stages[at].produce(&ops[at], frame, cx)?;
                match produced {
                    Produced::Row => {}
                    Produced::Later => return Ok(false),
                    Produced::LastRow | Produced::Nothing => _ = self.open.pop(),
                }
                (produced != Produced::Nothing).then_some(at + 1)
            } else if self.walk.is_some() {
                self.walk_on(plan, frame, cx)?
            } else if let Some(stream) = &mut self.stream {
                let position = stream.next(frame, cx)?.then_some(stream.ops);
                self.stream.take_if(|_| position.is_none());
                position
            } else if self.drained < ops.len() {
                let at = self.drained;
                self.drained += 1;
                if self.stages[at].release(&ops[at], frame, cx)? {
                    self.open.push(at);
                }
                None
            } else {
                return Ok(false);
            };
        }
    }

    /// Runs the plan on the frame's row, and calls `visit` after each row it gives.
    pub fn for_each(
        &mut self,
        plan: &Plan,
        frame: &mut [Value],
        cx: &mut Context,
        mut visit: impl FnMut(&[Value]),
    ) -> Result<()> {
        self.restart();
        while self.next(plan, frame, cx)? {
            visit(frame);
        }
        Ok(())
    }
}
