//! Joins rows with the nodes whose key equals theirs. With a constant key, it is a cross product.

use retegraph_storage::{Entity, Kind, Name, Result};

use super::Shared;
use super::batch::{Batch, rows_where};
use super::expr::Rows;
use super::flow::{Flow, Onward};
use super::fold::optimize;
use super::keys::{Keys, hash_rows};
use super::morsels::Morsels;
use super::step::{Action, Step};
use super::vector::{Cell, NONE, Vector};
use crate::eval::Context;
use crate::plan::expr::{Expr, Var};

pub struct JoinTable {
    keys: Keys,
    /// Where the nodes of each key start, and where those of the last end.
    starts: Vec<u32>,
    nodes: Vec<u32>,
}

/// Whether the value equals itself, as null and NaN do not. For such values, `=` is equivalence.
fn can_match(cell: Cell) -> bool {
    match cell {
        Cell::Null => false,
        Cell::Word(Kind::Float, _) | Cell::Other(_) => cell.value().join_key().is_some(),
        _ => true,
    }
}

impl JoinTable {
    /// Of the nodes with the first of the labels that pass the steps. `None` if an expression fails on one of them.
    pub fn build(
        vertex: Var,
        labels: &[Name],
        mut steps: Vec<Step>,
        key: &Expr,
        shared: &mut Shared,
        cx: &mut Context,
    ) -> Result<Option<Self>> {
        cx.graph().scan(Entity::Node, labels);
        let key_var = shared.new_var();
        steps.push(Action::Compute(key_var, key.clone()).into());
        let steps = optimize(steps, &[vertex, key_var], None, shared);
        let morsels = Morsels::of_scan(vertex, Entity::Node, &labels[..labels.len().min(1)], 0.0, shared, cx);
        let list = |flow: &mut Flow, at: usize| {
            let mut batches = Vec::new();
            flow.run(&morsels, at, &steps, &mut |_, batch| {
                batches.push(batch);
                Ok(())
            })?;
            Ok(batches)
        };
        let batches = match shared.for_each_morsel(0..morsels.len(), cx, list).into_iter().collect::<Result<Vec<_>>>() {
            Err(error) if !error.is_interruption() => return Ok(None),
            batches => batches?,
        };
        let (mut keys, mut numbers, mut nodes) = (Keys::new(1), Vec::new(), Vec::new());
        for batch in batches.into_iter().flatten() {
            cx.spend(batch.len)?;
            let [(_, own_nodes), (_, own_keys)] = &batch.columns[..] else {
                unreachable!("the steps keep two columns")
            };
            let rows = rows_where(batch.len, |row| can_match(own_keys.cell(row)));
            let own_keys = own_keys.take(&rows);
            numbers.extend(keys.insert(&[&own_keys], &hash_rows(&[&own_keys], rows.len(), &shared.hasher)));
            nodes.extend(own_nodes.take(&rows).ids(Entity::Node, rows.len()).iter());
        }
        Ok(Some(Self::grouped(keys, &numbers, &nodes)))
    }

    fn grouped(keys: Keys, numbers: &[u32], unsorted: &[u32]) -> Self {
        let (mut starts, mut nodes) = (vec![0; keys.len() + 1], vec![0; unsorted.len()]);
        numbers.iter().for_each(|number| starts[*number as usize] += 1);
        (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
        for (number, node) in numbers.iter().zip(unsorted).rev() {
            starts[*number as usize] -= 1;
            nodes[starts[*number as usize] as usize] = *node;
        }
        Self { keys, starts, nodes }
    }

    fn nodes_of(&self, number: u32) -> &[u32] {
        match number {
            NONE => &[],
            _ => &self.nodes[self.starts[number as usize] as usize..self.starts[number as usize + 1] as usize],
        }
    }

    pub fn probe(
        &self,
        flow: &mut Flow,
        key: &Expr,
        vertex: Var,
        batch: &mut Batch,
        onward: &mut Onward,
    ) -> Result<()> {
        let keys = flow.eval(key, Rows::all(batch))?;
        if batch.len > 1 && keys.is_heavy(batch.len) {
            return Err(flow.too_wide());
        }
        let numbers = self.keys.find(&[&keys], &hash_rows(&[&keys], batch.len, &flow.shared.hasher));
        if !onward.kept.contains(&vertex) {
            let counts = numbers.iter().map(|number| self.nodes_of(*number).len() as i64).collect();
            return onward.send(flow, std::mem::take(batch).times(counts, onward.kept));
        }
        let (mut rows, mut nodes, batch_rows) = (Vec::new(), Vec::new(), flow.shared.tuning.batch_rows);
        let mut send = |flow: &mut Flow, rows: &mut Vec<u32>, nodes: &mut Vec<u32>| {
            let mut joined = batch.take(&std::mem::take(rows), onward.kept);
            joined.columns.push((vertex, Vector::Elements(Entity::Node, std::mem::take(nodes))));
            onward.send(flow, joined)
        };
        for (row, number) in numbers.into_iter().enumerate() {
            for piece in self.nodes_of(number).chunks(batch_rows) {
                if flow.is_settled(batch, row) {
                    break;
                }
                nodes.extend_from_slice(piece);
                rows.resize(nodes.len(), row as u32);
                if rows.len() >= batch_rows {
                    send(flow, &mut rows, &mut nodes)?;
                }
            }
        }
        send(flow, &mut rows, &mut nodes)
    }
}
