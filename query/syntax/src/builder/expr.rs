//! Builds expressions.

use super::{Builder, Result};
use crate::ast::{BinaryOp, ComparisonOp, Expr, ExprKind, Name, NormalForm, Span, TypeExpr, UnaryOp};
use crate::tagger::type_depth;

/// A predicate without its left operand, as an extended `CASE` writes it.
pub enum Test {
    Unary(UnaryOp),
    Binary(BinaryOp, Expr),
    Typed(TypeExpr),
    Normalized(NormalForm),
    Not(Box<Test>),
}

impl Builder<'_> {
    pub fn expr(&mut self, start: usize, kind: ExprKind, end: usize) -> Result<Expr> {
        self.nest(start, Expr { kind, span: Span::new(start, end) }, end)
    }

    pub fn prefix(&mut self, start: usize, op: UnaryOp, operand: Expr) -> Result<Expr> {
        let end = operand.span.end;
        self.expr(start, ExprKind::Unary(op, Box::new(operand)), end)
    }

    pub fn binary(&mut self, left: Expr, op: BinaryOp, right: Expr) -> Result<Expr> {
        let (start, end) = (left.span.start, right.span.end);
        self.expr(start, ExprKind::Binary(op, Box::new(left), Box::new(right)), end)
    }

    pub fn connective(&mut self, kind: fn(Vec<Expr>) -> ExprKind, mut operands: Vec<Expr>) -> Result<Expr> {
        match &operands[..] {
            [first, .., last] => {
                let (start, end) = (first.span.start, last.span.end);
                self.expr(start, kind(operands), end)
            }
            _ => Ok(operands.remove(0)),
        }
    }

    pub fn comparison(&mut self, first: Expr, steps: Vec<(ComparisonOp, Expr)>) -> Result<Expr> {
        let (start, end) = (first.span.start, steps.last().map_or(first.span.end, |(_, last)| last.span.end));
        self.expr(start, ExprKind::Comparison(Box::new(first), steps), end)
    }

    pub fn test(&mut self, operand: Expr, test: Test, end: usize) -> Result<Expr> {
        let start = operand.span.start;
        let kind = match test {
            Test::Unary(op) => ExprKind::Unary(op, Box::new(operand)),
            Test::Binary(op, right) => ExprKind::Binary(op, Box::new(operand), Box::new(right)),
            Test::Normalized(form) => ExprKind::IsNormalized(Box::new(operand), form),
            Test::Not(test) => ExprKind::Unary(UnaryOp::Not, Box::new(self.test(operand, *test, end)?)),
            Test::Typed(wanted) => {
                self.roots.push((end, type_depth(&wanted)));
                ExprKind::IsTyped(Box::new(operand), wanted)
            }
        };
        self.expr(start, kind, end)
    }
}

pub fn variable(name: Name) -> Expr {
    Expr { kind: ExprKind::Variable(name.text), span: name.span }
}

pub fn case_operand(at: usize) -> Expr {
    Expr { kind: ExprKind::CaseOperand, span: Span::new(at, at) }
}

pub fn call(name: String, distinct: bool, mut args: Vec<Expr>) -> ExprKind {
    if name.eq_ignore_ascii_case("normalize")
        && let [_, form] = &mut args[..]
        && let ExprKind::Variable(word) = &form.kind
        && let word @ ("NFC" | "NFD" | "NFKC" | "NFKD") = word.to_ascii_uppercase().as_str()
    {
        form.kind = ExprKind::String(word.to_string());
    }
    ExprKind::Call { name, distinct, args }
}

pub fn trim(function: &str, characters: Option<Expr>, source: Expr) -> ExprKind {
    call(function.to_string(), false, std::iter::once(source).chain(characters).collect())
}
