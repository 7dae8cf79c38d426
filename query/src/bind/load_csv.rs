//! LOAD CSV, and the functions `linenumber` and `file`, which read variables that it defines without a name.

use retegraph_storage::{Code, Result};
use retegraph_syntax::Span;
use retegraph_syntax::ast;

use super::expr::Typed;
use super::{Binder, Purpose};
use crate::Type;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{CsvFormat, LoadCsv, Op};

/// Where the row of the latest LOAD CSV came from.
#[derive(Clone, Copy)]
pub(super) struct CsvPlace {
    line: Var,
    file: Var,
}

impl Binder<'_> {
    pub(super) fn load_csv(
        &mut self,
        url: &ast::Expr,
        variable: &ast::Name,
        with_headers: bool,
        terminator: Option<&str>,
        span: Span,
    ) -> Result<Op> {
        self.refuse_in_view(span, || "use LOAD CSV: its rows must follow from the graph alone".into())?;
        if self.purpose == Purpose::Trigger {
            return Err(self.error_with_code(Code::SemanticError, span, "A trigger cannot use LOAD CSV"));
        }
        let separator = terminator.map(|text| {
            let separator = text.parse::<char>().ok().filter(|c| !matches!(c, '"' | '\n' | '\r'));
            let refusal = "CSV field terminator can only be one character wide, and not a quote or a line break";
            separator.ok_or_else(|| self.error(span, refusal))
        });
        let format = CsvFormat { with_headers, separator: separator.transpose()? };
        let url = self.expect(url, Type::STRING)?.0;
        let row = self.declare(variable, if with_headers { Type::MAP } else { Type::STRING.list() })?;
        let (line, file) = (self.variables.add("", Type::INTEGER), self.variables.add("", Type::STRING));
        self.csv_place = Some(CsvPlace { line, file });
        Ok(Op::LoadCsv(Box::new(LoadCsv { url, format, row, line, file })))
    }

    /// Both are null where no LOAD CSV is in scope.
    pub(super) fn csv_function(&self, lowercase_name: &str) -> Typed {
        let read = |var: fn(CsvPlace) -> Var| self.csv_place.map_or(Expr::NULL, |place| Expr::Var(var(place)));
        match lowercase_name {
            "file" => (read(|place| place.file), Type::STRING),
            _ => (read(|place| place.line), Type::INTEGER),
        }
    }
}

/// Whether the operator sees the graph at most through its expressions.
fn is_relational(op: &Op) -> bool {
    use Op::*;
    matches!(
        op,
        Selection(_) | Projection(_) | Distinct(_) | SortAndTop(_) | Grouping { .. } | LoadCsv(_) | Unwind { .. }
    )
}

fn ignores_graph(op: &Op) -> bool {
    is_relational(op) && !op.expressions().into_iter().any(Expr::reads_graph)
}

/// Lets the rows of a file flow into a statement's first write, if nothing between the two reads the graph.
pub(super) fn stream_into_first_write(ops: &mut Vec<Op>) {
    let Some(barrier) = ops.iter().position(|op| matches!(op, Op::Eager(_))) else { return };
    let Some(load) = ops[..barrier].iter().position(|op| matches!(op, Op::LoadCsv(_))) else { return };
    let finds_no_element = |op: &Op| is_relational(op) && !op.expressions().into_iter().any(Expr::has_subquery);
    if ops[..barrier].iter().all(finds_no_element) {
        ops.remove(barrier);
    } else if ops[load..barrier].iter().all(ignores_graph) {
        ops[load..=barrier].rotate_right(1);
    }
}

/// Lets the rows of the last batches flow on, if nothing after them reads the graph or could stop them early.
pub(super) fn stream_out_of_batches(ops: &mut Vec<Op>) {
    let takes_all = |op: &&Op| ignores_graph(op) && !matches!(op, Op::SortAndTop(top) if top.limit.is_some());
    let end = ops.len() - ops.iter().rev().take_while(takes_all).count();
    if let [.., Op::InTransactions(_), Op::Eager(_)] = &ops[..end] {
        ops.remove(end - 1);
    }
}
