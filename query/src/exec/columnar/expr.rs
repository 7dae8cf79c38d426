//! Evaluates an expression for many rows at once.
//!
//! Each operand is evaluated for just the rows for which the row evaluator would. So an error here is one that it would
//! raise too. What has no typed form goes through the row evaluator, one operation at a time.

use std::borrow::Cow;

use retegraph_storage::{Entity, Kind, Name, Result, Value};
use smallvec::SmallVec;

use super::batch::{Batch, rows_where};
use super::flow::Flow;
use super::typed;
use super::vector::{Cell, NONE, Nulls, Vector};
use crate::plan::expr::{Attribute, Expr, Operation, Var};

/// If the values that an operation builds for a batch pass this, the batch is halved.
const MAX_BUILT_BYTES: usize = 4 << 20;

/// All rows of a batch, or those of a selection vector.
#[derive(Clone, Copy)]
pub struct Rows<'b, 's> {
    pub batch: &'b Batch,
    pub selection: Option<&'s [u32]>,
}

impl<'b> Rows<'b, '_> {
    pub fn all(batch: &'b Batch) -> Self {
        Self { batch, selection: None }
    }

    pub fn len(self) -> usize {
        self.selection.map_or(self.batch.len, <[u32]>::len)
    }

    /// Turns positions among these rows into rows of the batch.
    pub fn resolve(self, mut positions: Vec<u32>) -> Vec<u32> {
        if let Some(selection) = self.selection {
            positions.iter_mut().for_each(|position| *position = selection[*position as usize]);
        }
        positions
    }
}

/// The positions at which a vector is true.
pub fn true_rows(truths: &Vector, len: usize) -> Vec<u32> {
    match truths {
        Vector::Words(Kind::Bool, words, _) => rows_where(len, |row| words[row] != 0),
        _ => rows_where(len, |row| matches!(truths.cell(row), Cell::Word(Kind::Bool, 1))),
    }
}

impl Flow<'_> {
    /// A variable that the batch lacks has its value from outside the plan.
    pub fn column<'b>(&self, var: Var, rows: Rows<'b, '_>) -> Cow<'b, Vector> {
        match (rows.batch.find(var), rows.selection) {
            (Some(vector), None) => Cow::Borrowed(vector),
            (Some(vector), Some(selection)) => Cow::Owned(vector.take(selection)),
            (None, _) => Cow::Owned(Vector::Constant(self.frame[var.slot()].clone())),
        }
    }

    pub fn eval<'b>(&mut self, expr: &Expr, rows: Rows<'b, '_>) -> Result<Cow<'b, Vector>> {
        if let Some(var) = expr.as_var() {
            return Ok(self.column(var, rows));
        }
        if rows.len() == 0 {
            return Ok(Cow::default());
        }
        let (Expr::Apply(operation, operands), false) = (expr, expr.uses_only(|var| rows.batch.find(var).is_none()))
        else {
            return Ok(Cow::Owned(Vector::Constant(expr.eval(&self.frame, &mut self.cx)?)));
        };
        self.cx.spend(rows.len() / 8)?;
        Ok(Cow::Owned(match operation {
            Operation::And | Operation::Or => self.junction(*operation == Operation::Or, operands, rows)?,
            Operation::Case => self.case(operands, rows)?,
            Operation::Coalesce => self.coalesce(operands, rows)?,
            _ if operation.strict_operands() < operands.len() => self.row_by_row(expr, rows)?,
            _ => self.strictly(operation, operands, rows)?,
        }))
    }

    /// For a caller that needs all values, however large they are.
    pub fn eval_in_halves(&mut self, expr: &Expr, rows: Rows) -> Result<Vector> {
        match self.eval(expr, rows) {
            Err(_) if std::mem::take(&mut self.is_too_wide) => {
                let mut whole = Vector::default();
                for half in rows.resolve((0..rows.len() as u32).collect()).chunks(rows.len().div_ceil(2)) {
                    let values = self.eval_in_halves(expr, Rows { batch: rows.batch, selection: Some(half) })?;
                    (0..half.len()).for_each(|row| whole.push(values.cell(row)));
                }
                Ok(whole)
            }
            values => values.map(Cow::into_owned),
        }
    }

    fn eval_at<'b>(&mut self, expr: &Expr, rows: Rows<'b, '_>, positions: &[u32]) -> Result<Cow<'b, Vector>> {
        if positions.len() == rows.len() {
            return self.eval(expr, rows);
        }
        self.eval(expr, Rows { batch: rows.batch, selection: Some(&rows.resolve(positions.to_vec())) })
    }

    fn strictly(&mut self, operation: &Operation, operands: &[Expr], rows: Rows) -> Result<Vector> {
        let vectors: SmallVec<[Cow<Vector>; 2]> =
            operands.iter().map(|operand| self.eval(operand, rows)).collect::<Result<_>>()?;
        let typed = match (operation, vectors.first().map(Cow::as_ref)) {
            (Operation::Attribute(attribute), Some(Vector::Elements(entity, ids))) => match attribute {
                Attribute::Property(key) => Some(self.property(operands[0].as_var(), *entity, key, ids)),
                Attribute::HasLabel(label) if !ids.contains(&NONE) => Some(self.has_label(*entity, label, ids)),
                _ => None,
            },
            _ => typed::apply(operation, &vectors, rows.len()),
        };
        if let Some(vector) = typed {
            return Ok(vector);
        }
        let on_values =
            Expr::Apply(operation.clone(), (0..operands.len() as u32).map(|at| Expr::Var(Var(at))).collect());
        let mut values = vec![Value::Null; operands.len()];
        self.build(rows.len(), |flow, row| {
            values.iter_mut().zip(&vectors).for_each(|(value, vector)| *value = vector.value(row));
            match operation {
                Operation::Call { function, .. } => flow.cx.call_function(*function, &values),
                _ => on_values.eval(&values, &mut flow.cx),
            }
        })
    }

    fn row_by_row(&mut self, expr: &Expr, rows: Rows) -> Result<Vector> {
        let columns: Vec<(Var, Cow<Vector>)> =
            expr.vars().into_iter().map(|var| (var, self.column(var, rows))).collect();
        self.build(rows.len(), |flow, row| {
            columns.iter().for_each(|(var, vector)| flow.frame[var.slot()] = vector.value(row));
            expr.eval(&flow.frame, &mut flow.cx)
        })
    }

    fn build(&mut self, len: usize, mut value_of: impl FnMut(&mut Self, usize) -> Result<Value>) -> Result<Vector> {
        let (mut vector, mut bytes) = (Vector::default(), 0);
        for row in 0..len {
            if bytes > MAX_BUILT_BYTES {
                return Err(self.too_wide());
            }
            let value = value_of(self, row)?;
            bytes += value.size_in_bytes();
            vector.push(Cell::of(&value));
        }
        Ok(vector)
    }

    fn property(&mut self, element: Option<Var>, entity: Entity, key: &Name, ids: &[u32]) -> Vector {
        let label = element.and_then(|element| self.shared.labels.get(&element));
        self.cx.graph().depend_on_values(entity, label, std::slice::from_ref(key));
        let Some(key) = key.find(self.graph.names()) else { return Vector::Nulls(ids.len()) };
        self.shared.image.property(self.graph, entity, key, ids, &mut self.cx.state.budget)
    }

    fn has_label(&mut self, entity: Entity, label: &Name, ids: &[u32]) -> Vector {
        self.cx.graph().scan(entity, std::slice::from_ref(label));
        let Some(label) = label.find(self.graph.names()) else { return Vector::Constant(false.into()) };
        let members = self.shared.image.members(self.graph, entity, Some(label));
        Vector::of_truths(ids.iter().map(|id| members.has(*id)), Nulls::default())
    }

    /// OR if the truth that decides a row is `true`, and otherwise AND.
    fn junction(&mut self, deciding: bool, operands: &[Expr], rows: Rows) -> Result<Vector> {
        let mut answers = vec![Some(!deciding); rows.len()];
        let mut open: Vec<u32> = (0..rows.len() as u32).collect();
        for operand in operands {
            let truths = self.eval_at(operand, rows, &open)?;
            for (at, position) in open.iter().enumerate() {
                let answer = &mut answers[*position as usize];
                *answer = match truths.cell(at) {
                    Cell::Word(Kind::Bool, word) if (word != 0) == deciding => Some(deciding),
                    Cell::Word(Kind::Bool, _) => *answer,
                    _ => None,
                };
            }
            open.retain(|position| answers[*position as usize] != Some(deciding));
        }
        Ok(answers
            .into_iter()
            .map(|answer| answer.map_or(Cell::Null, |bool| Cell::Word(Kind::Bool, bool.into())))
            .collect())
    }

    fn case(&mut self, operands: &[Expr], rows: Rows) -> Result<Vector> {
        let mut choices = Choices::new(rows.len());
        for branch in operands.chunks(2) {
            let chosen = match branch {
                [test, _] => {
                    let holding = true_rows(&*self.eval_at(test, rows, &choices.open)?, choices.open.len());
                    holding.into_iter().map(|at| choices.open[at as usize]).collect()
                }
                _ => choices.open.clone(),
            };
            let results = self.eval_at(&branch[branch.len() - 1], rows, &chosen)?;
            choices.settle(chosen.into_iter().zip(0..), results);
        }
        Ok(choices.finish())
    }

    fn coalesce(&mut self, operands: &[Expr], rows: Rows) -> Result<Vector> {
        let mut choices = Choices::new(rows.len());
        for operand in operands {
            let results = self.eval_at(operand, rows, &choices.open)?;
            let present = rows_where(choices.open.len(), |at| !matches!(results.cell(at), Cell::Null));
            let chosen: Vec<(u32, u32)> = present.into_iter().map(|at| (choices.open[at as usize], at)).collect();
            choices.settle(chosen, results);
        }
        Ok(choices.finish())
    }
}

/// For an expression that takes each row's value from one of several operands.
struct Choices<'b> {
    /// The positions that have no value yet.
    open: Vec<u32>,
    /// For each position, the results that have its value, and where.
    places: Vec<Option<(usize, u32)>>,
    results: Vec<Cow<'b, Vector>>,
}

impl<'b> Choices<'b> {
    fn new(len: usize) -> Self {
        Self { open: (0..len as u32).collect(), places: vec![None; len], results: Vec::new() }
    }

    /// Takes positions, each with its place in `results`.
    fn settle(&mut self, chosen: impl IntoIterator<Item = (u32, u32)>, results: Cow<'b, Vector>) {
        chosen.into_iter().for_each(|(position, at)| self.places[position as usize] = Some((self.results.len(), at)));
        self.open.retain(|position| self.places[*position as usize].is_none());
        self.results.push(results);
    }

    fn finish(self) -> Vector {
        let cell =
            |place: &Option<(usize, u32)>| place.map_or(Cell::Null, |(of, at)| self.results[of].cell(at as usize));
        self.places.iter().map(cell).collect()
    }
}
