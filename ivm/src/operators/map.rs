//! The operators that treat each row alone: selection, projection, unwind, all-different and union.
//! They are linear, `Δf(R) = f(ΔR)`, and so have no state. A union is the identity on several inputs.

use retegraph_query::exec::{Context, unwound};
use retegraph_query::plan::expr::{Expr, Var};
use retegraph_storage::{RelationshipId, Result, Value};
use smallvec::SmallVec;

use super::Operator;
use crate::Delta;
use crate::pass::{Pass, When};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct MapSpec {
    pub action: MapAction,
    pub outputs: Vec<Expr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum MapAction {
    Keep,
    /// Expressions whose values nothing uses, but whose failure must show.
    Evaluate(Vec<Expr>),
    Select(Vec<Expr>),
    AllDifferent(Vec<usize>),
    /// The outputs see the item and its position after the row's own columns.
    Unwind(Expr),
}

impl Operator for MapSpec {
    fn step(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        pass.on(When::After, |cx| {
            for (row, diff) in inputs.iter().flat_map(|input| input.rows.iter()) {
                let mapped = self.map(row, diff, output, cx);
                output.keep_error_on(row, mapped, diff)?;
            }
            Ok(())
        })
    }
}

impl MapSpec {
    fn map(&self, row: &[Value], diff: i64, output: &mut Delta, cx: &mut Context) -> Result<()> {
        cx.spend(1)?;
        let passes = match &self.action {
            MapAction::Keep => true,
            MapAction::Evaluate(exprs) => {
                exprs.iter().try_for_each(|expr| expr.eval(row, cx).map(drop)).map(|()| true)?
            }
            MapAction::Select(conjuncts) => Expr::all_hold(conjuncts, row, cx)?,
            MapAction::AllDifferent(columns) => all_different(columns.iter().map(|at| &row[*at])),
            MapAction::Unwind(list) => {
                let mut wide: Vec<Value> = row.iter().cloned().chain([Value::Null, Value::Null]).collect();
                for (position, item) in unwound(&list.eval(row, cx)?).iter().enumerate() {
                    cx.spend(1)?;
                    (wide[row.len()], wide[row.len() + 1]) = (item.clone(), position.into());
                    output.push_values(&self.project(&wide, cx)?, diff);
                }
                false
            }
        };
        let unchanged = || self.outputs.iter().map(Expr::as_var).eq((0..row.len() as u32).map(|at| Some(Var(at))));
        if passes && unchanged() {
            output.rows.push(row.iter().cloned(), diff);
        } else if passes {
            output.push_values(&self.project(row, cx)?, diff);
        }
        Ok(())
    }

    fn project(&self, row: &[Value], cx: &mut Context) -> Result<SmallVec<[Value; 8]>> {
        self.outputs.iter().map(|expr| expr.eval(row, cx)).collect()
    }
}

fn all_different<'a>(values: impl Iterator<Item = &'a Value>) -> bool {
    let mut relationships = SmallVec::<[RelationshipId; 16]>::new();
    for value in values {
        match value {
            Value::Relationship(relationship) => relationships.push(*relationship),
            Value::Path(path) => relationships.extend_from_slice(&path.relationships),
            _ => {}
        }
    }
    relationships.sort_unstable();
    relationships.windows(2).all(|pair| pair[0] != pair[1])
}
