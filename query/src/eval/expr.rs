//! The expression evaluator.

use retegraph_storage::{Code, Error, Map, Name, Path, Result, Value};
use retegraph_syntax::ast::{BinaryOp, ComparisonOp, Quantifier};
use smallvec::SmallVec;

use super::Context;
use crate::Type;
use crate::functions::operators;
use crate::plan::expr::{Attribute, Expr, Operation, Var};

impl Expr {
    /// The value, or `None` if it fails. For a shortcut, which leaves raising the error to the condition behind it.
    pub(crate) fn try_eval(&self, frame: &[Value], cx: &mut Context) -> Result<Option<Value>> {
        match self.eval(frame, cx) {
            Err(error) if error.is_interruption() => Err(error),
            result => Ok(result.ok()),
        }
    }

    #[inline]
    pub fn eval(&self, row: &[Value], cx: &mut Context) -> Result<Value> {
        match self {
            Self::Var(var) => Ok(row[var.slot()].clone()),
            Self::Literal(value) => Ok(value.clone()),
            Self::Apply(operation, operands) => apply(operation, operands, row, cx),
            Self::Parameter(name) => (cx.state.parameters.get(name).cloned())
                .ok_or_else(|| Error::new(Code::ParameterMissing, format!("Expected parameter(s): {name}"))),
            Self::Local(var) => Ok(cx
                .state
                .locals
                .iter()
                .rfind(|local| local.0 == *var)
                .map(|local| local.1.clone())
                .unwrap_or_default()),
        }
    }

    /// Whether a condition is true, as opposed to false or null.
    #[inline]
    pub fn holds(&self, row: &[Value], cx: &mut Context) -> Result<bool> {
        Ok(matches!(self.eval(row, cx)?, Value::Bool(true)))
    }

    /// Whether a row passes a filter. A conjunct that fails raises its error only if no other rejects the row.
    /// So planners may test conjuncts in any order, and a view fails on just the rows on which its query does.
    pub fn all_hold(conjuncts: &[Self], row: &[Value], cx: &mut Context) -> Result<bool> {
        let mut verdict = Ok(true);
        for conjunct in conjuncts {
            match conjunct.holds(row, cx) {
                Ok(true) => {}
                Ok(false) => return Ok(false),
                Err(error) if error.is_interruption() => return Err(error),
                Err(error) => verdict = verdict.and(Err(error)),
            }
        }
        verdict
    }

    fn eval_with(&self, var: Var, value: Value, row: &[Value], cx: &mut Context) -> Result<Value> {
        cx.spend(1)?;
        cx.state.locals.push((var, value));
        let result = self.eval(row, cx);
        cx.state.locals.pop();
        result
    }
}

/// The frequent operations. The rest stand apart to keep this function's stack frame small.
fn apply(operation: &Operation, operands: &[Expr], row: &[Value], cx: &mut Context) -> Result<Value> {
    cx.state.budget.spend_bytes(operands.len() * size_of::<Value>())?;
    match operation {
        Operation::Attribute(attribute) => match &operands[0] {
            Expr::Var(var) => attribute.read(&row[var.slot()], cx),
            operand => attribute.read(&operand.eval(row, cx)?, cx),
        },
        Operation::Compare(op) => Ok(compare(*op, &operands[0].eval(row, cx)?, &operands[1].eval(row, cx)?).into()),
        Operation::And | Operation::Or => {
            let deciding = matches!(operation, Operation::Or);
            let mut answer = Value::Bool(!deciding);
            for operand in operands {
                match operand.eval(row, cx)? {
                    Value::Bool(bool) if bool == deciding => return Ok(deciding.into()),
                    Value::Bool(_) => {}
                    _ => answer = Value::Null,
                }
            }
            Ok(answer)
        }
        Operation::Binary(op) => {
            let (left, right) = (operands[0].eval(row, cx)?, operands[1].eval(row, cx)?);
            operators::on_numbers(*op, &left, &right).unwrap_or_else(|| beyond_numbers(*op, &left, &right, cx))
        }
        Operation::Field { key, .. } => field(&operands[0].eval(row, cx)?, key, cx),
        Operation::KeyPart(position, _) => {
            let number = operands[0].eval(row, cx)?.as_int();
            let parts = number.and_then(|number| cx.state.key_parts.as_ref()?.get(number as usize));
            Ok(parts.and_then(|parts| parts.get(*position)).cloned().unwrap_or_default())
        }
        Operation::Subquery(subquery) => (cx.run_subquery)(subquery, operands, row, cx),
        _ => apply_lazily(operation, operands, row, cx),
    }
}

/// For an operation that takes all its operands.
pub(super) fn apply_to_values(operation: &Operation, values: &[Value], cx: &mut Context) -> Result<Value> {
    match (operation, values) {
        (Operation::Compare(op), [left, right]) => Ok(compare(*op, left, right).into()),
        (Operation::Binary(op), [left, right]) => {
            operators::on_numbers(*op, left, right).unwrap_or_else(|| beyond_numbers(*op, left, right, cx))
        }
        (Operation::Field { key, .. }, [value]) => field(value, key, cx),
        (Operation::Call { function, .. }, _) => cx.call_function(*function, values),
        _ => apply(operation, &values.iter().cloned().map(Expr::Literal).collect::<Vec<_>>(), &[], cx),
    }
}

#[inline(never)]
fn beyond_numbers(op: BinaryOp, left: &Value, right: &Value, cx: &mut Context) -> Result<Value> {
    if op == BinaryOp::In
        && let Some(answer) = cx.state.hashed_lists.contains(left, right)
    {
        return Ok(answer);
    }
    cx.state.budget.spend_bytes(left.size_in_bytes() + right.size_in_bytes())?;
    let result = cx.state.in_environment(|environment| operators::beyond_numbers(op, left, right, environment))?;
    cx.built(result)
}

/// Operations that decide which operands to evaluate, and how often.
#[inline(never)]
fn apply_lazily(operation: &Operation, operands: &[Expr], row: &[Value], cx: &mut Context) -> Result<Value> {
    match (operation, operands) {
        (Operation::Timed, [operand]) => super::timed::evaluate(operand, row, cx),
        (Operation::Holds, _) => Expr::all_hold(operands, row, cx).map(Value::Bool),
        (Operation::MayHold, [test]) => Ok(matches!(test.try_eval(row, cx)?, None | Some(Value::Bool(true))).into()),
        (Operation::JoinKey, [operand]) => match operand.eval(row, cx) {
            Ok(value) => Ok(value.join_key().map(|key| vec![key]).into()),
            Err(error) if error.is_interruption() => Err(error),
            Err(_) => Ok(Vec::new().into()),
        },
        (Operation::JoinKeys, [list]) => match list.try_eval(row, cx)? {
            Some(list @ (Value::List(_) | Value::Null)) => {
                let keys = distinct_join_keys(&list, cx)?;
                let no_key = keys.is_empty().then_some(Value::Null);
                Ok(keys.into_iter().map(|key| Value::from(vec![key])).chain(no_key).collect())
            }
            _ => Ok(vec![Value::from(Vec::new())].into()),
        },
        (Operation::Case, [branches @ .., default]) => {
            for branch in branches.chunks(2) {
                if branch[0].holds(row, cx)? {
                    return branch[1].eval(row, cx);
                }
            }
            default.eval(row, cx)
        }
        (Operation::Coalesce, _) => {
            let mut values = operands.iter().map(|operand| operand.eval(row, cx));
            values.find(|value| !matches!(value, Ok(Value::Null))).unwrap_or(Ok(Value::Null))
        }
        (Operation::Let(var), [value, body]) => body.eval_with(*var, value.eval(row, cx)?, row, cx),
        (Operation::Comprehension(var), [list, filter, projection]) => {
            let Value::List(list) = list.eval(row, cx)? else { return Ok(Value::Null) };
            let (mut items, mut bytes) = (Vec::new(), 0);
            for item in list.iter() {
                if filter.eval_with(*var, item.clone(), row, cx)? == Value::Bool(true) {
                    let item = projection.eval_with(*var, item.clone(), row, cx)?;
                    bytes += item.size_in_bytes();
                    Value::check_size(bytes)?;
                    items.push(item);
                }
            }
            cx.built(items.into())
        }
        (Operation::Quantified(quantifier, var), [list, predicate]) => {
            let Value::List(list) = list.eval(row, cx)? else { return Ok(Value::Null) };
            quantify(*quantifier, list.iter().map(|item| predicate.eval_with(*var, item.clone(), row, cx)))
        }
        (Operation::Reduce { accumulator, item }, [initial, list, step]) => {
            let initial = initial.eval(row, cx)?;
            let Value::List(list) = list.eval(row, cx)? else { return Ok(Value::Null) };
            list.iter().try_fold(initial, |so_far, value| {
                cx.state.locals.push((*accumulator, so_far));
                let next = step.eval_with(*item, value.clone(), row, cx);
                cx.state.locals.pop();
                next
            })
        }
        _ => {
            let values: SmallVec<[Value; 4]> =
                operands.iter().map(|operand| operand.eval(row, cx)).collect::<Result<_>>()?;
            apply_strictly(operation, values, cx)
        }
    }
}

#[inline(never)]
fn apply_strictly(operation: &Operation, values: SmallVec<[Value; 4]>, cx: &mut Context) -> Result<Value> {
    cx.state.budget.spend_bytes(walked_operands(operation, &values).iter().map(Value::size_in_bytes).sum())?;
    match (operation, values.as_slice()) {
        (Operation::List, _) => cx.built(values.into_vec().into()),
        (Operation::Map(keys), _) => cx.built(keys.iter().cloned().zip(values).collect::<Map>().into()),
        (Operation::Extend, [Value::Map(base), Value::Map(top)]) => {
            cx.built(base.iter().chain(top.iter()).cloned().collect::<Map>().into())
        }
        (Operation::Key(key), [Value::Map(map)]) => Ok(map.get(key).cloned().unwrap_or_default()),
        (Operation::Subscript { .. }, [element @ (Value::Node(_) | Value::Relationship(_)), Value::String(key)]) => {
            Attribute::Property(Name::new(key.clone())).read(element, cx)
        }
        (Operation::Subscript { .. }, [container, position]) => operators::subscript(container, position),
        (Operation::Slice, [list, from, to]) => cx.built(operators::slice(list, from, to)?),
        (Operation::Cast(expected), [value]) => cast(value, *expected),
        (Operation::Xor, _) => {
            let flags = values.iter().map(|value| if let Value::Bool(bool) = value { Some(*bool) } else { None });
            Ok(flags.reduce(|a, b| Some(a? != b?)).flatten().into())
        }
        (Operation::InSorted, [item, Value::List(keys)]) => {
            Ok(item.join_key().map(|key| keys.binary_search(&key).is_ok()).into())
        }
        (Operation::Unary(op), [value]) => operators::unary(*op, value),
        (Operation::IsTyped(kind), [value]) => operators::is_typed(value, kind, &mut cx.state.budget).map(Value::Bool),
        (Operation::IsNormalized(form), [value]) => operators::is_normalized(value, *form, &mut cx.state.budget),
        (Operation::HasLabels { any }, [Value::List(labels), wanted]) => {
            let wanted = wanted.as_list().unwrap_or(std::slice::from_ref(wanted));
            if let Some(other) = wanted.iter().find(|name| name.as_str().is_none()) {
                return Err(Error::type_error(format!(
                    "A label or type must be a String, but was {}",
                    other.type_name()
                )));
            }
            for name in wanted {
                cx.spend(0)?;
                if labels.contains(name) == *any {
                    return Ok((*any).into());
                }
            }
            Ok((!any).into())
        }
        (Operation::Call { function, .. }, arguments) => cx.call_function(*function, arguments),
        (Operation::Path, parts) => Ok(join_path(parts).into()),
        (Operation::PathItems { nodes, offset, stride }, [Value::Path(path)]) => {
            let positions = (0..path.relationships.len() / stride).map(|round| round * stride + offset);
            Ok(positions
                .map(|at| if *nodes { path.nodes[at].into() } else { Value::from(path.relationships[at]) })
                .collect())
        }
        // What is left is an operation on null.
        _ => Ok(Value::Null),
    }
}

/// The operands over which an operation may make a whole pass. The others it only reaches into, or passes on.
fn walked_operands<'v>(operation: &Operation, values: &'v [Value]) -> &'v [Value] {
    match operation {
        Operation::List | Operation::Map(_) | Operation::InSorted | Operation::Call { .. } => &[],
        Operation::Key(_)
        | Operation::Subscript { .. }
        | Operation::Slice
        | Operation::Cast(_)
        | Operation::Unary(_) => &values[1..],
        _ => values,
    }
}

/// The join keys of the items that UNWIND would give, in ascending order and once each.
pub(crate) fn distinct_join_keys(list: &Value, cx: &mut Context) -> Result<Vec<Value>> {
    // Converting the list as a whole keeps its shared parts shared.
    let canonical = list.canonical();
    let mut keys = Vec::new();
    for item in unwound(&canonical) {
        cx.spend(0)?;
        keys.extend(item.join_key());
    }
    cx.state.budget.sort_distinct(&mut keys)?;
    Ok(keys)
}

fn compare(op: ComparisonOp, left: &Value, right: &Value) -> Option<bool> {
    let ordered = |test: fn(std::cmp::Ordering) -> bool| left.compare(right).map(|order| order.is_some_and(test));
    match op {
        ComparisonOp::Equal => left.equals(right),
        ComparisonOp::NotEqual => left.equals(right).map(|equal| !equal),
        ComparisonOp::Less => ordered(std::cmp::Ordering::is_lt),
        ComparisonOp::LessOrEqual => ordered(std::cmp::Ordering::is_le),
        ComparisonOp::Greater => ordered(std::cmp::Ordering::is_gt),
        ComparisonOp::GreaterOrEqual => ordered(std::cmp::Ordering::is_ge),
    }
}

fn field(value: &Value, key: &Name, cx: &mut Context) -> Result<Value> {
    match value {
        Value::Map(map) => Ok(map.get(key.text()).cloned().unwrap_or_default()),
        Value::Node(_) | Value::Relationship(_) => Attribute::Property(key.clone()).read(value, cx),
        other => operators::field(other, key.text()),
    }
}

fn cast(value: &Value, expected: Type) -> Result<Value> {
    match value {
        Value::Bytes(bytes) if expected.overlaps(Type::LIST) => {
            Value::check_size(bytes.len().saturating_mul(size_of::<Value>()))?;
            Ok(bytes.iter().map(|byte| i32::from(*byte as i8)).collect())
        }
        _ if Type::of(value).may_be(expected) => Ok(value.clone()),
        _ if expected == Type::LIST => Value::from(vec![value.clone()]).within_limits(),
        _ => Err(Error::type_error(format!("Type mismatch: expected {expected} but was {}", value.type_name()))),
    }
}

fn quantify(quantifier: Quantifier, verdicts: impl Iterator<Item = Result<Value>>) -> Result<Value> {
    let (mut trues, mut unknown) = (0, false);
    for verdict in verdicts {
        match (verdict?, quantifier) {
            (Value::Bool(false), Quantifier::All) | (Value::Bool(true), Quantifier::None) => return Ok(false.into()),
            (Value::Bool(true), Quantifier::Any) => return Ok(true.into()),
            (Value::Bool(true), Quantifier::Single) if trues == 1 => return Ok(false.into()),
            (Value::Bool(verdict), _) => trues += usize::from(verdict),
            _ => unknown = true,
        }
    }
    Ok(match quantifier {
        _ if unknown => Value::Null,
        Quantifier::All | Quantifier::None => true.into(),
        Quantifier::Any | Quantifier::Single => (trues == 1).into(),
    })
}

fn join_path(parts: &[Value]) -> Option<Path> {
    let Value::Node(start) = parts[0] else { return None };
    let mut path = Path { nodes: vec![start], relationships: Vec::new() };
    for hop in parts[1..].chunks(2) {
        match hop {
            [Value::Relationship(relationship), Value::Node(node)] => {
                path.relationships.push(*relationship);
                path.nodes.push(*node);
            }
            [Value::Path(stretch), _] => {
                path.relationships.extend(&stretch.relationships);
                path.nodes.extend(&stretch.nodes[1..]);
            }
            _ => return None,
        }
    }
    Some(path)
}

/// What UNWIND makes of a value: a list's items, nothing for null, and otherwise the value itself.
pub fn unwound(value: &Value) -> &[Value] {
    match value {
        Value::List(list) => list,
        Value::Null => &[],
        other => std::slice::from_ref(other),
    }
}
