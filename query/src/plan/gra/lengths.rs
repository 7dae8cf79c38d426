//! Puts a path's length in its variable, where nothing else is asked of the path.
//!
//! No path is then built or stored, and the distance answers a search for one shortest path.

use foldhash::HashMap;

use super::{Op, Plan};
use crate::functions::Function;
use crate::plan::expr::{Expr, Operation, Var};

/// The path of `length(path)` or `size(relationships(path))`. A path of one repetition is that repetition's variable.
pub(crate) fn measured(expr: &Expr) -> Option<&Expr> {
    let Expr::Apply(Operation::Call { function, total: true }, operands) = expr else { return None };
    let path = match (function.name, operands.first()?) {
        ("length", path) => path,
        ("size", Expr::Apply(Operation::PathItems { nodes: false, stride: 1, .. }, path)) => &path[0],
        ("size", Expr::Apply(Operation::Call { function, total: true }, path)) if function.name == "relationships" => {
            &path[0]
        }
        _ => return None,
    };
    Some(match path {
        Expr::Apply(Operation::Path, parts) if parts.len() == 3 => &parts[1],
        path => path,
    })
}

impl Plan {
    pub(crate) fn keep_only_lengths(&mut self, outputs: &[Var]) {
        if !self.any(|op| matches!(op, Op::Match(pattern) if pattern.has_repetition())) {
            return;
        }
        // First the named paths, which are projections. That leaves lengths of the repetitions in them.
        let named = self.only_measured(outputs);
        let mut shortened = Vec::new();
        self.walk_mut(&mut |op| {
            let Op::Projection(items) = op else { return };
            for (var, expr) in items.iter_mut().filter(|item| named.contains(&item.0)) {
                if let Some(function) =
                    Function::find("length").filter(|_| matches!(expr, Expr::Apply(Operation::Path, _)))
                {
                    *expr = Operation::Call { function, total: true }.of([expr.clone()]);
                    shortened.push(*var);
                }
            }
        });
        self.read_as_lengths(&shortened);

        let repeated = self.only_measured(outputs);
        shortened.clear();
        self.walk_mut(&mut |op| {
            let Op::Match(pattern) = op else { return };
            for at in 0..pattern.edges.len() {
                let (var, has_rivals) = (pattern.edges[at].var, pattern.rivals(&pattern.edges[at]).next().is_some());
                if let Some(repetition) =
                    pattern.edges[at].repetition_mut().filter(|_| repeated.contains(&var) && !has_rivals)
                {
                    repetition.only_length = true;
                    shortened.push(var);
                }
            }
        });
        self.read_as_lengths(&shortened);
    }

    /// The variables of which every use is for a length.
    fn only_measured(&mut self, outputs: &[Var]) -> Vec<Var> {
        let mut other_uses = HashMap::<Var, isize>::default();
        let mut found = Vec::new();
        self.walk(&mut |op| op.own_uses().into_iter().for_each(|var| *other_uses.entry(var).or_default() += 1));
        self.walk_mut(&mut |op| {
            for expr in op.reading_expressions_mut() {
                expr.walk(&mut |part| found.extend(measured(part).and_then(Expr::as_var)));
            }
        });
        found.iter().for_each(|var| *other_uses.entry(*var).or_default() -= 1);
        found.sort_unstable();
        found.dedup();
        found.retain(|var| other_uses[var] == 0 && !outputs.contains(var));
        found
    }

    fn read_as_lengths(&mut self, vars: &[Var]) {
        let is_shortened = |path: &&Expr| path.as_var().is_some_and(|var| vars.contains(&var));
        self.walk_mut(&mut |op| {
            for expr in op.reading_expressions_mut() {
                expr.rewrite(&mut |part| measured(part).filter(is_shortened).cloned());
            }
        });
    }

    /// Does not enter the plans of updates.
    fn walk_mut(&mut self, visit: &mut impl FnMut(&mut Op)) {
        for op in &mut self.0 {
            visit(op);
            match op {
                Op::Join { right, .. } => right.walk_mut(visit),
                Op::Union { branches, .. } => branches.iter_mut().for_each(|branch| branch.0.walk_mut(visit)),
                _ => {}
            }
        }
    }
}

impl Op {
    pub(crate) fn reading_expressions_mut(&mut self) -> Vec<&mut Expr> {
        match self {
            Self::Match(pattern) => pattern.expressions_mut().collect(),
            Self::Selection(exprs) => exprs.iter_mut().collect(),
            Self::Projection(items) => items.iter_mut().map(|item| &mut item.1).collect(),
            Self::Grouping { aggregates, .. } => aggregates.iter_mut().flat_map(|item| &mut item.1.arguments).collect(),
            _ => Vec::new(),
        }
    }
}
