//! Carries a batch through steps on one thread. A step hands its rows on as soon as they make a batch, so a flow holds
//! about one batch for each step, however many rows there are.

use retegraph_storage::{Code, Direction, Entity, Error, Graph, Result, Value, place};

use super::Shared;
use super::batch::{Batch, rows_where};
use super::expr::{Rows, true_rows};
use super::step::{Action, Check, Step};
use super::vector::{Cell, Vector};
use crate::eval::Context;
use crate::exec::pipeline::Pipeline;
use crate::plan::expr::Var;
use crate::plan::gra::{Edge, Op, Plan};

/// Rows that are made one at a time go on once they take this much.
const MAX_BATCH_BYTES: usize = 1 << 20;

pub struct Flow<'a> {
    pub shared: &'a Shared,
    pub graph: &'a Graph,
    pub cx: Context<'a>,
    /// For what goes row by row. It starts with the values from outside the plan.
    pub frame: Vec<Value>,
    /// Inside a test for existence: the column of origins, and those that have been found.
    pub settled: Option<(Var, Vec<bool>)>,
    pub is_too_wide: bool,
}

/// Takes the rows that have passed all steps.
pub type Consumer<'o> = dyn FnMut(&mut Flow, Batch) -> Result<()> + 'o;

/// Where a step's rows go.
pub struct Onward<'s, 'o> {
    pub kept: &'s [Var],
    steps: &'s [Step],
    consumer: &'s mut Consumer<'o>,
}

impl Onward<'_, '_> {
    pub fn send(&mut self, flow: &mut Flow, batch: Batch) -> Result<()> {
        flow.push(self.steps, batch, self.consumer)
    }
}

impl Flow<'_> {
    pub fn push(&mut self, steps: &[Step], mut batch: Batch, consumer: &mut Consumer) -> Result<()> {
        if batch.len == 0 {
            return Ok(());
        }
        self.cx.spend(1 + batch.len / 4)?;
        let Some((step, rest)) = steps.split_first() else { return consumer(self, batch) };
        let (kept, onward) = (&step.kept, &mut Onward { kept: &step.kept, steps: rest, consumer });
        let outcome = match &step.action {
            Action::Filter(checks) => {
                self.filter(checks, &batch).map(|rows| Some(std::mem::take(&mut batch).narrow(&rows, kept)))
            }
            Action::Compute(var, expr) => self.eval(expr, Rows::all(&batch)).map(|it| it.into_owned()).map(|vector| {
                batch.columns.push((*var, vector));
                batch.columns.retain(|column| kept.contains(&column.0));
                Some(std::mem::take(&mut batch))
            }),
            Action::Count(count) => {
                let factors = self.tally(count, &batch);
                factors.map(|factors| Some(std::mem::take(&mut batch).times(factors, kept)))
            }
            Action::Ends(edge) => Ok(Some(self.ends(edge, std::mem::take(&mut batch), kept))),
            Action::Expand(expand) => self.expand(expand, &mut batch, onward).map(|()| None),
            Action::HashJoin { table, key, vertex } => {
                table.probe(self, key, *vertex, &mut batch, onward).map(|()| None)
            }
            Action::Optional(nested) => self.optional(nested, &batch, onward).map(|()| None),
            Action::RowByRow(plan) => self.row_by_row_ops(plan, &batch, onward).map(|()| None),
            Action::Fence => Ok(Some(std::mem::take(&mut batch))),
        };
        match outcome {
            Ok(rows) => rows.map_or(Ok(()), |rows| onward.send(self, rows)),
            Err(_) if std::mem::take(&mut self.is_too_wide) => {
                let (rows, vars) = (Vec::from_iter(0..batch.len as u32), batch.vars());
                rows.chunks(batch.len.div_ceil(2))
                    .try_for_each(|half| self.push(steps, batch.take(half, &vars), consumer))
            }
            Err(error) => Err(error),
        }
    }

    /// For a step that has passed nothing on, and has more than one row. It gets them again in two halves.
    pub fn too_wide(&mut self) -> Error {
        self.is_too_wide = true;
        Error::new(Code::Internal, "A batch is too wide")
    }

    pub fn is_heavy(&self, batch: &Batch, vars: impl IntoIterator<Item = Var>) -> bool {
        vars.into_iter().any(|var| self.column(var, Rows::all(batch)).is_heavy(batch.len))
    }

    /// Whether a test for existence has its answer for the row, so that it needs no more matches.
    #[inline]
    pub fn is_settled(&self, batch: &Batch, row: usize) -> bool {
        let Some((origin, settled)) = &self.settled else { return false };
        matches!(batch.find(*origin), Some(Vector::Elements(_, origins)) if settled[origins[row] as usize])
    }

    /// The rows that pass. Each check sees only those that have passed the others.
    fn filter(&mut self, checks: &[Check], batch: &Batch) -> Result<Vec<u32>> {
        let mut selection: Option<Vec<u32>> = None;
        for check in checks {
            let rows = Rows { batch, selection: selection.as_deref().filter(|rows| rows.len() < batch.len) };
            let len = rows.len();
            let passed = match check {
                Check::Holds(condition) => true_rows(&*self.eval(condition, rows)?, len),
                Check::Member(var, members) => {
                    let column = self.column(*var, rows);
                    let nodes = column.ids(Entity::Node, len);
                    rows_where(len, |row| members.has(nodes[row]))
                }
                Check::Differ(var, other) => {
                    let columns = [*var, other.var()].map(|var| self.column(var, rows));
                    let [a, b] = columns.each_ref().map(|column| column.ids(other.entity(), len));
                    rows_where(len, |row| a[row] != b[row])
                }
            };
            selection = Some(rows.resolve(passed));
        }
        Ok(selection.unwrap_or_default())
    }

    fn ends(&self, edge: &Edge, batch: Batch, kept: &[Var]) -> Batch {
        let scanned = self.column(edge.var, Rows::all(&batch));
        let direction = edge.hops()[0].direction;
        let side = usize::from(direction == Some(Direction::Incoming));
        let [mut ids, mut from, mut to] = [(); 3].map(|()| Vec::with_capacity(batch.len));
        for together in scanned.ids(Entity::Relationship, batch.len).chunk_by(|a, b| place(*a).0 == place(*b).0) {
            let Some(all_ends) = self.graph.ends(place(together[0]).0) else { continue };
            if direction.is_some() && edge.from != edge.to {
                ids.extend_from_slice(together);
                from.extend(together.iter().map(|id| all_ends[place(*id).1][side]));
                to.extend(together.iter().map(|id| all_ends[place(*id).1][1 - side]));
                continue;
            }
            for &id in together {
                let ends = all_ends[place(id).1];
                let sides = if ends[0] == ends[1] { 1 } else { 2 * usize::from(edge.from != edge.to) };
                ids.extend(std::iter::repeat_n(id, sides));
                from.extend(&ends[..sides]);
                to.extend(ends.iter().rev().take(sides));
            }
        }
        let len = ids.len();
        let mut columns = vec![(edge.var, Vector::Elements(Entity::Relationship, ids))];
        columns.extend([(edge.from, from), (edge.to, to)].map(|(var, ids)| (var, Vector::Elements(Entity::Node, ids))));
        columns.dedup_by_key(|column| column.0);
        // The scan gives no other columns but constant ones.
        columns.extend(batch.columns.iter().filter(|column| column.0 != edge.var).cloned());
        columns.retain(|column| kept.contains(&column.0));
        Batch::new(len, columns)
    }

    fn row_by_row_ops(&mut self, plan: &Plan, batch: &Batch, onward: &mut Onward) -> Result<()> {
        let (mut wanted, imports) = (plan.definitions(), plan.imports());
        wanted.dedup();
        wanted.retain(|var| onward.kept.contains(var));
        let no_columns = || wanted.iter().map(|var| (*var, Vector::default())).collect::<Vec<_>>();
        let (mut rows, mut columns, mut bytes) = (Vec::new(), no_columns(), 0);
        // The order in which such a plan gives a row's copies would show.
        let repeats = gives_order(plan);
        let mut send = |flow: &mut Self, rows: Vec<u32>, columns: Vec<(Var, Vector)>| {
            let mut joined = batch.take(&rows, onward.kept);
            joined.columns.extend(columns);
            joined.weights.truncate(if repeats { 0 } else { rows.len() });
            onward.send(flow, joined)
        };
        // Later steps use the flow's own frame.
        let (mut pipeline, mut frame) = (Pipeline::default(), self.frame.clone());
        let inputs: Vec<_> = batch.columns.iter().filter(|column| imports.contains(&column.0)).collect();
        for row in 0..batch.len {
            inputs.iter().for_each(|(var, vector)| frame[var.slot()] = vector.value(row));
            for _ in 0..if repeats { batch.weight(row) } else { 1 } {
                pipeline.restart();
                while pipeline.next(plan, &mut frame, &mut self.cx)? {
                    rows.push(row as u32);
                    for (var, vector) in &mut columns {
                        bytes += frame[var.slot()].size_in_bytes();
                        vector.push(Cell::of(&frame[var.slot()]));
                    }
                    if rows.len() >= self.shared.tuning.batch_rows || bytes > MAX_BATCH_BYTES {
                        send(self, std::mem::take(&mut rows), std::mem::replace(&mut columns, no_columns()))?;
                        bytes = 0;
                    }
                }
            }
        }
        send(self, rows, columns)
    }
}

/// Whether Cypher promises an order of the rows that the plan gives for one row.
pub fn gives_order(plan: &Plan) -> bool {
    plan.any(|op| matches!(op, Op::Unwind { .. } | Op::SortAndTop(_) | Op::Union { .. }))
}
