//! Tells from an expression's text how often its value changes, and marks the parts that need a deadline.
//!
//! This mirrors the [rules](crate::functions::motion) that find deadlines from values. Where the two disagree, a view costs
//! more than was foreseen, and is still right.

use retegraph_storage::Value;
use retegraph_syntax::ast::{BinaryOp, UnaryOp};

use crate::functions::Function;
use crate::functions::operators::on_numbers;
use crate::plan::expr::{Expr, Operation};

const HOUR: f64 = 3600.0;
const DAY: f64 = 24.0 * HOUR;
const INSTANT: f64 = 1e-9;
/// No larger expression is copied to where it is used, which could double it each time.
pub const MAX_COPIED_PARTS: usize = 200;

#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// It changes seldom or never, and all its readings of the clock are marked.
    Steady,
    /// It follows the clock by known rules, and is not marked yet.
    Moving(Steps),
    /// It can change at any instant, and no rule says when.
    Restless,
}

/// Both are in seconds.
#[derive(Clone, Copy, PartialEq)]
pub struct Steps {
    /// From one change to the next.
    apart: f64,
    /// For a number: how long it takes to change by one.
    unit: f64,
}

impl Steps {
    /// A stored row with such a value would have to be replaced all the time.
    pub fn are_quick(self) -> bool {
        self.apart < HOUR
    }

    fn at_least(self, apart: f64) -> Self {
        Self { apart: self.apart.max(apart), ..self }
    }

    fn counting(self, unit: f64) -> Self {
        Self { apart: self.apart.max(unit), unit }
    }
}

/// What an operation makes of an operand that moves.
enum Effect {
    Moves(Steps),
    /// Its result changes only now and then, at times that can be worked out.
    Decides,
    /// Its result may change whenever the operand does.
    Unknown,
}

pub fn size(expr: &Expr) -> usize {
    1 + expr.operands().iter().map(size).sum::<usize>()
}

/// The value of arithmetic on literals.
pub fn constant(expr: &Expr) -> Option<Value> {
    match expr {
        Expr::Literal(value) => Some(value.clone()),
        Expr::Apply(Operation::Binary(op), sides) => {
            on_numbers(*op, &constant(&sides[0])?, &constant(&sides[1])?)?.ok()
        }
        _ => None,
    }
}

fn wrap(expr: &mut Expr) {
    *expr = Operation::Timed.of([std::mem::replace(expr, Expr::NULL)]);
}

/// Marks an expression whose value is taken as it is. Returns false if that changes too often to be stored.
pub fn settle(expr: &mut Expr) -> bool {
    let pace = mark(expr);
    settled(expr, pace) == Pace::Steady
}

fn settled(expr: &mut Expr, pace: Pace) -> Pace {
    let Pace::Moving(steps) = pace else { return pace };
    wrap(expr);
    if steps.are_quick() { Pace::Restless } else { Pace::Steady }
}

/// It leaves the plans of subqueries to its caller.
pub fn mark(expr: &mut Expr) -> Pace {
    inline_moving_local(expr);
    let is_clock_call = expr.is_clock_call();
    let Expr::Apply(operation, operands) = expr else { return Pace::Steady };
    let passes_on = |at: usize| match operation {
        Operation::Case => at % 2 == 1 || at + 1 == operands.len(),
        Operation::Coalesce => true,
        Operation::Subquery(_) => false,
        _ => !is_clock_call && operation.strict_operands() == usize::MAX,
    };
    let passed: Vec<bool> = (0..operands.len()).map(passes_on).collect();
    let mut moving = Vec::new();
    for (operand, is_passed) in operands.iter_mut().zip(passed) {
        let pace = mark(operand);
        match if is_passed { pace } else { settled(operand, pace) } {
            Pace::Steady => {}
            Pace::Moving(steps) => moving.push(steps),
            Pace::Restless => return Pace::Restless,
        }
    }
    if let (Operation::Call { function, .. }, true) = (&*operation, is_clock_call) {
        let Some((function, steps)) = of_clock(*function, operands) else { return Pace::Restless };
        *operation = Operation::Clock(function);
        return Pace::Moving(steps);
    }
    let Some(steps) = moving.iter().copied().min_by(|a, b| a.apart.total_cmp(&b.apart)) else { return Pace::Steady };
    match effect(operation, operands, steps) {
        _ if matches!(operation, Operation::Case | Operation::Coalesce) => Pace::Moving(steps),
        _ if moving.iter().filter(|steps| steps.are_quick()).count() > 1 => Pace::Restless,
        Effect::Moves(steps) => Pace::Moving(steps),
        Effect::Decides => {
            wrap(expr);
            Pace::Steady
        }
        Effect::Unknown => settled(expr, Pace::Moving(steps)),
    }
}

/// The binder gives a name to the middle of `a < b < c`, and to the subject of a `CASE`.
fn inline_moving_local(expr: &mut Expr) {
    while let Expr::Apply(Operation::Let(var), operands) = expr
        && operands[0].any(&Expr::is_clock_call)
        && size(&operands[0]) + size(&operands[1]) <= MAX_COPIED_PARTS
    {
        let (local, mut body) = (Expr::Local(*var), operands[1].clone());
        body.rewrite(&mut |part| (*part == local).then(|| operands[0].clone()));
        *expr = body;
    }
}

/// Two transactions that read at one instant differ in the time at which they began, so that has no steps.
fn of_clock(function: Function, operands: &[Expr]) -> Option<(Function, Steps)> {
    let (kind, method) = function.name.split_once('.').unwrap_or((function.name, ""));
    let apart = match kind {
        "timestamp" => 1e-3,
        "date" => DAY,
        _ => INSTANT,
    };
    let steps = Steps { apart, unit: apart };
    match method {
        "transaction" => None,
        "realtime" => Some((Function::find(&format!("{kind}.statement"))?, steps)),
        "truncate" => Some((function, steps.at_least(truncation(operands)))),
        _ => Some((function, steps)),
    }
}

fn truncation(operands: &[Expr]) -> f64 {
    constant(&operands[0]).as_ref().and_then(Value::as_str).map_or(INSTANT, length_of)
}

/// For a unit of truncation, or a field of an instant or a duration.
fn length_of(name: &str) -> f64 {
    let name = name.to_ascii_lowercase();
    let lengths =
        [("nano", INSTANT), ("micro", 1e-6), ("millis", 1e-3), ("second", 1.0), ("minute", 60.0), ("hour", HOUR)];
    let name = name.strip_prefix("epoch").unwrap_or(&name);
    lengths.iter().find(|(start, _)| name.starts_with(start)).map_or(DAY, |(_, length)| *length)
}

fn effect(operation: &Operation, operands: &[Expr], steps: Steps) -> Effect {
    let factor = |at: usize| constant(&operands[at]).and_then(|value| value.as_float()).map(f64::abs);
    let moves_first =
        operands.get(1).is_none_or(|second| !second.any(&|it| matches!(it, Expr::Apply(Operation::Clock(_), _))));
    Effect::Moves(match operation {
        Operation::Compare(_) | Operation::IsTyped(_) | Operation::Unary(UnaryOp::IsNull | UnaryOp::IsNotNull) => {
            return Effect::Decides;
        }
        Operation::Binary(BinaryOp::Add | BinaryOp::Subtract) | Operation::Unary(_) | Operation::Cast(_) => steps,
        Operation::Binary(BinaryOp::Multiply) => {
            Steps { unit: factor(0).or(factor(1)).map_or(0.0, |factor| steps.unit / factor), ..steps }
        }
        Operation::Binary(BinaryOp::Divide) if moves_first => match constant(&operands[1]) {
            Some(Value::Int(divisor)) if steps.apart >= steps.unit => steps.counting(steps.unit * divisor as f64),
            _ => Steps { unit: factor(1).map_or(0.0, |divisor| steps.unit * divisor), ..steps },
        },
        Operation::Binary(BinaryOp::Modulo) if moves_first && factor(1).is_some_and(|it| it * steps.unit >= HOUR) => {
            steps
        }
        Operation::Field { key, .. } => {
            let name = key.text().to_ascii_lowercase();
            let steps = steps.counting(length_of(&name));
            let goes_round = name.contains("of") || ["minute", "second"].iter().any(|unit| name.ends_with(unit));
            if goes_round && steps.apart < 60.0 {
                return Effect::Unknown;
            }
            steps
        }
        Operation::Map(keys) if keys.iter().all(|key| is_key_of_instant(key)) => steps,
        Operation::Call { function, .. } => return of_call(function.name, operands, steps),
        _ => return Effect::Unknown,
    })
}

fn is_key_of_instant(key: &str) -> bool {
    ["epochMillis", "epochSeconds", "datetime", "timezone"].iter().any(|known| key.eq_ignore_ascii_case(known))
}

fn of_call(name: &str, operands: &[Expr], steps: Steps) -> Effect {
    Effect::Moves(match name {
        "abs" | "toFloat" | "datetime" | "localdatetime" | "time" | "localtime" => steps,
        "duration.between" | "duration.inSeconds" | "datetime.fromepoch" | "datetime.fromepochmillis" => steps,
        "toInteger" | "floor" | "ceil" | "round" if operands.len() == 1 => steps.at_least(steps.unit),
        "date" | "date.truncate" | "duration.inDays" | "duration.inMonths" => steps.at_least(DAY),
        _ if name.ends_with(".truncate") => steps.at_least(truncation(operands)),
        _ => return Effect::Unknown,
    })
}
