//! How a value that follows from the clock will change, so that a view knows when to look at a row again.
//!
//! Such a value has a *measure*: the number itself, or the nanoseconds of a date, a time or a duration. Its [`Motion`] bounds
//! that measure from now on. Each operation has a rule that makes its result's motion from that of one operand.
//!
//! **A rule may always say less.** An outlook that ends too soon only has the value looked at again. So an operation without
//! a rule is right too: its result stays for as long as its operand does.
//!
//! **Two bounds,** since the calendar is not smooth. `datetime() - duration('P1M')` goes back by a day on several nights of
//! the year. The loose bound holds for ever, and takes a far deadline to within days. The tight one holds until the next
//! midnight or change of summer time, and finds the nanosecond.
//!
//! All times here are nanoseconds from now.

use retegraph_storage::{Code, Error, Moment, Value};
use retegraph_syntax::ast::{BinaryOp, UnaryOp};

use super::Function;
use super::temporal::motion as calendar;

pub const FOREVER: i64 = i64::MAX;
/// Floats are exact below this.
const EXACT: f64 = (1_u64 << 52) as f64;
/// A float this large could overflow on its way.
const HUGE: f64 = 1e200;

#[derive(Clone, Copy, Debug)]
pub struct Motion {
    /// The mean change of the measure in a nanosecond. It is not zero.
    pub(super) rate: f64,
    /// So long the value stays the very same.
    pub still: i64,
    /// So long it never turns back, and is no more than `lead` ahead of its rate. At least `still`.
    pub(super) smooth: i64,
    pub(super) lead: f64,
    /// It is never further than this from where its rate would take it.
    pub(super) drift: f64,
    /// For a duration: which of its parts move.
    pub(super) span: Option<calendar::Span>,
}

/// What becomes of a result. Without a motion it stays as it is.
pub struct Outlook {
    pub motion: Option<Motion>,
    /// How long this holds.
    pub lasts: i64,
}

impl Outlook {
    pub const STEADY: Self = Self::steady_for(FOREVER);

    pub const fn steady_for(lasts: i64) -> Self {
        Self { motion: None, lasts }
    }
}

impl From<Motion> for Outlook {
    fn from(motion: Motion) -> Self {
        Self { motion: Some(motion), lasts: FOREVER }
    }
}

impl Motion {
    pub(super) const OF_CLOCK: Self = Self { rate: 1.0, still: 1, smooth: FOREVER, lead: 0.0, drift: 0.0, span: None };

    fn time_for(self, distance: f64, slack: f64) -> i64 {
        let time = (distance - slack) / self.rate.abs();
        let is_exact = self.rate.abs() == 1.0 && slack == 0.0 && time < EXACT;
        // The cast saturates, and makes zero of a NaN.
        (if is_exact { time } else { time * (1.0 - 1e-12) }) as i64
    }

    /// How long it goes on smoothly, and has advanced by less than `distance`.
    pub(super) fn short_of(self, distance: f64) -> i64 {
        self.time_for(distance, self.lead).min(self.smooth).max(self.still)
    }

    /// How long it has neither gone back by `behind` nor advanced by `ahead`.
    fn within(self, behind: f64, ahead: f64) -> i64 {
        let loosely = if behind > self.drift { self.time_for(ahead, self.drift) } else { 0 };
        loosely.max(self.short_of(ahead))
    }

    /// The same, with the distances by their direction on the scale.
    fn between(self, below: f64, above: f64) -> i64 {
        if self.rate > 0.0 { self.within(below, above) } else { self.within(above, below) }
    }

    pub(super) fn scaled(self, factor: f64) -> Self {
        Self { rate: self.rate * factor, lead: self.lead * factor.abs(), drift: self.drift * factor.abs(), ..self }
    }

    /// For a result that is within `slack` of this.
    pub(super) fn loosened(self, slack: f64) -> Self {
        Self { lead: self.lead + slack, drift: self.drift + slack, ..self }
    }

    pub(super) fn still_for(self, still: i64) -> Self {
        Self { still, smooth: self.smooth.max(still), ..self }
    }

    /// That of `measure / unit`, rounded down.
    pub(super) fn in_units(self, measure: i128, unit: i64) -> Self {
        let rest = measure.rem_euclid(unit.into()) as i64;
        let still = self.between((rest + 1) as f64, (unit - rest) as f64);
        Self { span: None, ..self }.scaled(1.0 / unit as f64).loosened(1.0).still_for(still)
    }

    /// That of an integer division by a positive number, which rounds towards zero.
    pub(super) fn divided(self, number: i64, divisor: i64) -> Self {
        let shift = if number < 0 { divisor - 1 } else { 0 };
        let quotient = self.in_units(i128::from(number) + i128::from(shift), divisor);
        Self { drift: quotient.drift + 1.0, ..quotient }
    }

    pub fn without_rule(self) -> Outlook {
        Outlook::steady_for(self.still)
    }

    /// For an operation that has failed. The types of its operands never change.
    pub fn after_error(self, error: &Error, has_steady_zero: bool) -> Outlook {
        if error.code() == Code::TypeError || has_steady_zero { Outlook::STEADY } else { self.without_rule() }
    }

    /// For a number, which may come to overflow.
    pub(super) fn of_number(self, result: &Value) -> Outlook {
        match *result {
            Value::Int(int) => {
                let [below, above] = [i64::MIN, i64::MAX].map(|end| int.abs_diff(end) as f64 / 2.0);
                Outlook { motion: Some(self), lasts: self.between(below, above) }
            }
            Value::Float(float) if float.abs() < HUGE && (1.0 / HUGE..HUGE).contains(&self.rate.abs()) => {
                self.loosened(rounding(float)).into()
            }
            _ => self.without_rule(),
        }
    }

    /// For any comparison of `value`, which moves so, with one that does not.
    pub fn compared(self, value: &Value, other: &Value) -> Outlook {
        let gap = match (value, other) {
            (Value::Int(a), Value::Int(b)) => (i128::from(*b) - i128::from(*a)) as f64,
            (Value::Temporal(a), Value::Temporal(b)) if a.type_name() == b.type_name() => {
                (calendar::measure(b) - calendar::measure(a)) as f64
            }
            (Value::Map(_), _) => return self.without_rule(),
            _ => match value.as_float().zip(other.as_float()) {
                Some((a, b)) if b.is_finite() => ((b - a).abs() - rounding(a) - rounding(b)).max(0.0).copysign(b - a),
                _ => return Outlook::STEADY,
            },
        };
        Outlook::steady_for(match gap {
            0.0 => self.still,
            ..0.0 => self.between(-gap, f64::INFINITY),
            _ => self.between(f64::INFINITY, gap),
        })
    }

    /// The operand at `at` moves so.
    pub fn binary(self, op: BinaryOp, operands: [&Value; 2], at: usize, result: &Value) -> Outlook {
        let (value, other) = (operands[at], operands[1 - at]);
        if other.is_null() && op != BinaryOp::In {
            return Outlook::STEADY;
        }
        let Some((number, constant)) = value.as_float().zip(other.as_float()) else {
            return match (op, at) {
                (BinaryOp::Add, _) => calendar::shifted(self, value, other, 1, result),
                (BinaryOp::Subtract, 0) => calendar::shifted(self, value, other, -1, result),
                _ => self.without_rule(),
            };
        };
        let exact = matches!(result, Value::Int(_));
        let motion = if exact { self } else { self.loosened(rounding(number)) };
        let positive_divisor = other.as_int().filter(|divisor| *divisor > 0);
        let motion = match (op, at, value.as_int().zip(positive_divisor)) {
            (BinaryOp::Add, ..) | (BinaryOp::Subtract, 0, _) => motion,
            (BinaryOp::Subtract, ..) => motion.scaled(-1.0),
            (BinaryOp::Multiply, ..) if constant == 0.0 && exact => return Outlook::STEADY,
            (BinaryOp::Multiply, ..) => motion.scaled(constant),
            (BinaryOp::Divide, 0, Some((number, divisor))) => motion.divided(number, divisor),
            (BinaryOp::Divide, 0, _) if !exact => motion.scaled(1.0 / constant),
            (BinaryOp::Modulo, 0, Some((number, divisor))) => {
                let smooth = motion.smooth.min(motion.divided(number, divisor).still);
                Self { smooth, drift: f64::INFINITY, ..motion }
            }
            _ => return self.without_rule(),
        };
        motion.of_number(result)
    }

    pub fn unary(self, op: UnaryOp, result: &Value) -> Outlook {
        match op {
            UnaryOp::IsNull | UnaryOp::IsNotNull => Outlook::STEADY,
            UnaryOp::Plus => self.into(),
            UnaryOp::Minus => self.scaled(-1.0).of_number(result),
            UnaryOp::Not => self.without_rule(),
        }
    }

    pub fn field(self, value: &Value, key: &str, result: &Value) -> Outlook {
        match value {
            Value::Temporal(temporal) => calendar::component(self, temporal, &key.to_ascii_lowercase(), result),
            _ => self.without_rule(),
        }
    }

    /// The argument at `at` moves so.
    pub fn call(self, function: Function, arguments: &[Value], at: usize, result: &Value) -> Outlook {
        if function.null_in_null_out && arguments.iter().any(Value::is_null) {
            return Outlook::STEADY;
        }
        let (value, is_alone) = (&arguments[at], arguments.len() == 1);
        match (function.name, value) {
            ("toFloat", Value::Int(_) | Value::Float(_)) | ("toInteger", Value::Int(_)) => self.of_number(result),
            ("floor" | "ceil" | "round", Value::Int(_)) if is_alone => self.of_number(result),
            ("toInteger" | "floor" | "ceil" | "round", Value::Float(float)) if is_alone => {
                let rest = float.rem_euclid(0.5);
                let [below, above] = [rest, 0.5 - rest].map(|distance| distance - rounding(float.abs() + 1.0));
                let still = if rest == 0.0 { self.still } else { self.between(below, above) };
                self.loosened(2.0).still_for(still).of_number(result)
            }
            ("abs", Value::Int(_) | Value::Float(_)) => {
                let is_negative = value.as_float().is_some_and(f64::is_sign_negative);
                let outlook = self.scaled(if is_negative { -1.0 } else { 1.0 }).of_number(result);
                Outlook { lasts: outlook.lasts.min(self.compared(value, &Value::Int(0)).lasts), ..outlook }
            }
            (name, _) => calendar::call(self, name, arguments, at, result).unwrap_or_else(|| self.without_rule()),
        }
    }

    /// For a call that has read the clock, and has succeeded.
    pub fn of_clock(function: Function, arguments: &[Value], now: Moment) -> Outlook {
        match function.name {
            _ if arguments.iter().any(Value::is_null) => Outlook::STEADY,
            "timestamp" => Self::OF_CLOCK.in_units(now.0.into(), 1_000_000).into(),
            name => calendar::reading(name, arguments, now).unwrap_or_else(|| Self::OF_CLOCK.without_rule()),
        }
    }
}

/// More than rounding can add to a float of this size.
fn rounding(float: f64) -> f64 {
    4.0 * f64::EPSILON * float.abs()
}
