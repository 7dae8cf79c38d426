//! Operations on whole vectors of one type. Each gives `None` where it does not apply, or where a row would fail. The
//! caller then evaluates row by row, which has the one definition of every operation, and of its errors.

use std::borrow::Cow;

use retegraph_storage::{Kind, Value};
use retegraph_syntax::ast::{BinaryOp, ComparisonOp, UnaryOp};

use super::kernels::{compare_floats, compare_ints};
use super::vector::{Cell, MAX_COPIED_BYTES, NONE, Nulls, Vector};
use crate::Type;
use crate::plan::expr::Operation;

/// A float holds every integer up to here.
const MAX_EXACT_INT: u64 = 1 << 53;

pub fn apply(operation: &Operation, operands: &[Cow<Vector>], len: usize) -> Option<Vector> {
    match (operation, operands) {
        (Operation::Compare(op), [left, right]) => compare(*op, left, right, len),
        (Operation::Binary(op), [left, right]) => match op {
            BinaryOp::StartsWith => test_texts(left, right, len, |a, b| a.starts_with(b)),
            BinaryOp::EndsWith => test_texts(left, right, len, |a, b| a.ends_with(b)),
            BinaryOp::Contains => test_texts(left, right, len, |a, b| a.contains(b)),
            _ => arithmetic(*op, left, right, len),
        },
        (Operation::Unary(op @ (UnaryOp::IsNull | UnaryOp::IsNotNull)), [operand]) => {
            let holds = |row| matches!(operand.cell(row), Cell::Null) == (*op == UnaryOp::IsNull);
            Some(Vector::of_truths((0..len).map(holds), Nulls::default()))
        }
        (Operation::Unary(UnaryOp::Not), [operand]) => {
            let Vector::Words(Kind::Bool, words, nulls) = &**operand else { return None };
            Some(Vector::of_truths(words.iter().map(|word| *word == 0), nulls.clone()))
        }
        (Operation::Call { function, .. }, [operand]) if function.name == "id" => {
            let Vector::Elements(_, ids) = &**operand else { return None };
            let words = || ids.iter().map(|id| i64::from(*id)).collect();
            (!ids.contains(&NONE)).then(|| Vector::Words(Kind::Int, words(), Nulls::default()))
        }
        (Operation::Cast(expected), [operand]) => {
            let sample = match &**operand {
                Vector::Words(kind, ..) => kind.value(0),
                Vector::Texts(..) => "".into(),
                Vector::Elements(entity, _) => Cell::Element(*entity, 0).value(),
                _ => return None,
            };
            Type::of(&sample).may_be(*expected).then(|| Vector::clone(operand))
        }
        _ => None,
    }
}

fn compare(op: ComparisonOp, left: &Vector, right: &Vector, len: usize) -> Option<Vector> {
    if let (Vector::Elements(entity, a), Vector::Elements(other, b)) = (left, right) {
        let words = |ids: &[u32]| ids.iter().map(|id| i64::from(*id)).collect::<Vec<_>>();
        let applies = entity == other && !a.contains(&NONE) && !b.contains(&NONE);
        return applies.then(|| Vector::Words(Kind::Bool, compare_ints(op, &words(a), &words(b)), Nulls::default()));
    }
    let Some(((left_kind, a, left_nulls), (right_kind, b, right_nulls))) = left.words(len).zip(right.words(len)) else {
        return match op {
            ComparisonOp::Equal => test_texts(left, right, len, |a, b| a == b),
            ComparisonOp::NotEqual => test_texts(left, right, len, |a, b| a != b),
            ComparisonOp::Less => test_texts(left, right, len, |a, b| a < b),
            ComparisonOp::LessOrEqual => test_texts(left, right, len, |a, b| a <= b),
            ComparisonOp::Greater => test_texts(left, right, len, |a, b| a > b),
            ComparisonOp::GreaterOrEqual => test_texts(left, right, len, |a, b| a >= b),
        };
    };
    let is_exact =
        |kind, words: &[i64]| kind != Kind::Int || words.iter().all(|int| int.unsigned_abs() <= MAX_EXACT_INT);
    let truths = if left_kind == right_kind && left_kind != Kind::Float {
        compare_ints(op, &a, &b)
    } else if is_exact(left_kind, &a) && is_exact(right_kind, &b) {
        compare_floats(op, &as_floats(left_kind, a)?, &as_floats(right_kind, b)?)
    } else {
        return None;
    };
    Some(Vector::of_words(Kind::Bool, truths, left_nulls.union(right_nulls)))
}

fn as_floats(kind: Kind, words: Cow<[i64]>) -> Option<Cow<[i64]>> {
    match kind {
        Kind::Float => Some(words),
        Kind::Int => Some(words.iter().map(|int| (*int as f64).to_bits() as i64).collect()),
        _ => None,
    }
}

fn test_texts(left: &Vector, right: &Vector, len: usize, test: impl Fn(&str, &str) -> bool) -> Option<Vector> {
    let rows = 0..len;
    Some(match (left, right) {
        (Vector::Texts(a, nulls), Vector::Constant(Value::String(b))) if b.len() <= MAX_COPIED_BYTES => {
            Vector::of_truths(rows.map(|row| test(a.get(row), b)), nulls.clone())
        }
        (Vector::Texts(a, nulls), Vector::Texts(b, more_nulls)) => {
            Vector::of_truths(rows.map(|row| test(a.get(row), b.get(row))), nulls.union(more_nulls))
        }
        _ => return None,
    })
}

fn arithmetic(op: BinaryOp, left: &Vector, right: &Vector, len: usize) -> Option<Vector> {
    let ((left_kind, a, left_nulls), (right_kind, b, right_nulls)) = left.words(len).zip(right.words(len))?;
    let nulls = left_nulls.union(right_nulls);
    if (left_kind, right_kind) == (Kind::Int, Kind::Int) && op != BinaryOp::Power {
        let ints = match op {
            BinaryOp::Add => on_ints(&a, &b, &nulls, i64::checked_add),
            BinaryOp::Subtract => on_ints(&a, &b, &nulls, i64::checked_sub),
            BinaryOp::Multiply => on_ints(&a, &b, &nulls, i64::checked_mul),
            BinaryOp::Divide => on_ints(&a, &b, &nulls, i64::checked_div),
            BinaryOp::Modulo => on_ints(&a, &b, &nulls, i64::checked_rem),
            _ => None,
        };
        return Some(Vector::of_words(Kind::Int, ints?, nulls));
    }
    let (a, b) = (as_floats(left_kind, a)?, as_floats(right_kind, b)?);
    let floats = match op {
        BinaryOp::Add => on_floats(&a, &b, |a, b| a + b),
        BinaryOp::Subtract => on_floats(&a, &b, |a, b| a - b),
        BinaryOp::Multiply => on_floats(&a, &b, |a, b| a * b),
        BinaryOp::Divide => on_floats(&a, &b, |a, b| a / b),
        BinaryOp::Modulo => on_floats(&a, &b, |a, b| a % b),
        BinaryOp::Power => on_floats(&a, &b, f64::powf),
        _ => return None,
    };
    Some(Vector::of_words(Kind::Float, floats, nulls))
}

fn on_ints(left: &[i64], right: &[i64], nulls: &Nulls, op: impl Fn(i64, i64) -> Option<i64>) -> Option<Vec<i64>> {
    let mut has_failed = false;
    let result = |(row, (a, b)): (usize, (&i64, &i64))| {
        op(*a, *b).unwrap_or_else(|| {
            has_failed |= !nulls.has(row);
            0
        })
    };
    let results = left.iter().zip(right).enumerate().map(result).collect();
    (!has_failed).then_some(results)
}

fn on_floats(left: &[i64], right: &[i64], op: impl Fn(f64, f64) -> f64) -> Vec<i64> {
    let float = |bits: &i64| f64::from_bits(*bits as u64);
    left.iter().zip(right).map(|(a, b)| op(float(a), float(b)).to_bits() as i64).collect()
}
