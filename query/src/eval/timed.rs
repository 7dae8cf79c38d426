//! Evaluates an expression of a view that reads the clock, and finds its deadline: when its value next changes.
//!
//! The parts that do not move are evaluated once. The rest is evaluated with its [motion](crate::functions::motion), which
//! gives a time before which nothing changes. It is then evaluated at that time, and so on, until the value differs. So a
//! deadline is exact if a few steps reach it, and else too early, which costs a look at the row and no more.

use std::time::SystemTime;

use retegraph_storage::{Moment, Result, Value};
use retegraph_syntax::ast::BinaryOp;
use smallvec::SmallVec;

use super::Context;
use super::expr::apply_to_values;
use crate::functions::Clock;
use crate::functions::motion::{FOREVER, Motion, Outlook};
use crate::plan::expr::{Expr, Operation};

/// Enough to cross the days around a deadline that months have blurred.
const MAX_STEPS: usize = 64;

enum Term<'a> {
    Steady(Result<Value>),
    Moving(&'a Operation, Vec<Term<'a>>),
}

/// Without a timer, as for an estimate, it takes the graph's time.
pub fn evaluate(expr: &Expr, row: &[Value], cx: &mut Context) -> Result<Value> {
    let timer = cx.state.environment.timer.clone();
    let now = timer.as_ref().map_or_else(|| cx.statistics().time(), |timer| timer.now);
    let term = Term::of(expr, row, now, cx)?;
    let (outcome, mut deadline) = term.outcome_at(now, cx)?;
    let Some(timer) = timer else { return outcome };
    // Nothing is gained by looking beyond another part's deadline.
    for _ in 0..MAX_STEPS {
        if deadline >= timer.deadline() {
            break;
        }
        match term.outcome_at(deadline, cx)? {
            (same, later) if same == outcome => deadline = later,
            _ => break,
        }
    }
    timer.expire_by(deadline);
    outcome
}

/// What stands in a `Timed` of its own counts as steady, since it has its own deadline.
fn moves(expr: &Expr) -> bool {
    match expr {
        Expr::Apply(Operation::Clock(_), _) => true,
        Expr::Apply(Operation::Timed, _) => false,
        _ => expr.operands().iter().any(moves),
    }
}

fn unless_interrupted<T>(outcome: Result<T>) -> Result<Result<T>> {
    match outcome {
        Err(error) if error.is_interruption() => Err(error),
        outcome => Ok(outcome),
    }
}

impl<'a> Term<'a> {
    /// Chooses the branch of a `CASE` or a `coalesce`. Whether a value is null does not change with time.
    fn of(expr: &'a Expr, row: &[Value], now: Moment, cx: &mut Context) -> Result<Self> {
        let (Expr::Apply(operation, operands), true) = (expr, moves(expr)) else {
            return unless_interrupted(expr.eval(row, cx)).map(Self::Steady);
        };
        match (operation, operands.as_slice()) {
            (Operation::Case, [branches @ .., default]) => {
                for branch in branches.chunks(2) {
                    match unless_interrupted(branch[0].holds(row, cx))? {
                        Ok(true) => return Self::of(&branch[1], row, now, cx),
                        Ok(false) => {}
                        Err(error) => return Ok(Self::Steady(Err(error))),
                    }
                }
                Self::of(default, row, now, cx)
            }
            (Operation::Coalesce, _) => {
                for operand in operands {
                    let term = Self::of(operand, row, now, cx)?;
                    match term.outcome_at(now, cx)? {
                        (Ok(Value::Null), deadline) => {
                            cx.state.environment.timer.iter().for_each(|timer| timer.expire_by(deadline));
                        }
                        _ => return Ok(term),
                    }
                }
                Ok(Self::Steady(Ok(Value::Null)))
            }
            _ => {
                let terms = operands.iter().map(|operand| Self::of(operand, row, now, cx));
                Ok(Self::Moving(operation, terms.collect::<Result<_>>()?))
            }
        }
    }

    /// With a later time before which it stays.
    fn outcome_at(&self, time: Moment, cx: &mut Context) -> Result<(Result<Value>, Moment)> {
        cx.spend(1)?;
        let mut lasts = FOREVER;
        let outcome = unless_interrupted(self.at(time, &mut lasts, cx))?.map(|(value, motion)| {
            lasts = motion.map_or(lasts, |motion| lasts.min(motion.still));
            value
        });
        Ok((outcome, time.after(lasts.max(1))))
    }

    /// Lowers `lasts` to the time for which the answer holds, also if that is an error.
    fn at(&self, time: Moment, lasts: &mut i64, cx: &mut Context) -> Result<(Value, Option<Motion>)> {
        let (operation, terms) = match self {
            Self::Steady(outcome) => return Ok((outcome.clone()?, None)),
            Self::Moving(operation, terms) => (*operation, terms),
        };
        let (mut values, mut mover) = (SmallVec::<[Value; 3]>::new(), None::<(usize, Motion)>);
        for (at, term) in terms.iter().enumerate() {
            let (value, motion) = term.at(time, lasts, cx)?;
            values.push(value);
            // A rule takes one operand that moves. Of two, the slower is taken as steady until it changes.
            match (motion, mover) {
                (Some(motion), Some((_, other))) => {
                    *lasts = (*lasts).min(motion.still.max(other.still));
                    mover = if motion.still < other.still { Some((at, motion)) } else { mover };
                }
                (Some(motion), None) => mover = Some((at, motion)),
                (None, _) => {}
            }
        }
        let (outcome, outlook) = if let Operation::Clock(function) = operation {
            let clock = Clock { transaction: time.into(), statement: time.into(), now: SystemTime::now };
            let outer = cx.state.environment.clock.replace(clock);
            let outcome = cx.call_function(*function, &values);
            cx.state.environment.clock = outer;
            let outlook = if outcome.is_ok() { Motion::of_clock(*function, &values, time) } else { Outlook::STEADY };
            (outcome, outlook)
        } else {
            let outcome = apply_to_values(operation, &values, cx);
            let outlook =
                mover.map_or(Outlook::STEADY, |(at, motion)| outlook(operation, &values, at, motion, &outcome));
            (outcome, outlook)
        };
        *lasts = (*lasts).min(outlook.lasts);
        Ok((outcome?, outlook.motion))
    }
}

fn outlook(operation: &Operation, values: &[Value], at: usize, motion: Motion, outcome: &Result<Value>) -> Outlook {
    let result = match outcome {
        Ok(result) => result,
        Err(error) => {
            let divides = matches!(operation, Operation::Binary(BinaryOp::Divide | BinaryOp::Modulo));
            return motion.after_error(error, divides && at == 0 && values[1].as_float() == Some(0.0));
        }
    };
    match operation {
        Operation::Compare(_) => motion.compared(&values[at], &values[1 - at]),
        Operation::Binary(op) => motion.binary(*op, [&values[0], &values[1]], at, result),
        Operation::Unary(op) => motion.unary(*op, result),
        Operation::Field { key, .. } => motion.field(&values[0], key.text(), result),
        Operation::Call { function, .. } => motion.call(*function, values, at, result),
        Operation::IsTyped(_) => Outlook::STEADY,
        Operation::Cast(_) if *result == values[0] => motion.into(),
        // Only `datetime({epochMillis: …})` and its kin have a rule for a map.
        Operation::Map(keys) if !keys[at].eq_ignore_ascii_case("timezone") => motion.into(),
        _ => motion.without_rule(),
    }
}
