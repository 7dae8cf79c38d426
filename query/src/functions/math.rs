//! Mathematical functions.

use std::cmp::Ordering;
use std::f64::consts;

use retegraph_storage::{Error, Excerpt, Result, Value};

use super::string::text;
use super::{Definition, Volatility, define, overflow};
use crate::Type;

const NUMBER: Type = Type::NUMBER;

/// A function from one number to a float.
macro_rules! real {
    ($heading:literal, $description:literal, $function:expr) => {
        define($heading, $description, &[NUMBER], Type::FLOAT, |args, _| Ok(args[0].as_float().map($function).into()))
    };
}

pub const FUNCTIONS: &[Definition] = &[
    define("abs(input)", "The number without its sign.", &[NUMBER], NUMBER, |args, _| match &args[0] {
        Value::Int(int) => int.checked_abs().map(Value::Int).ok_or_else(overflow),
        other => Ok(number(other).abs().into()),
    }),
    define("sign(input)", "-1, 0 or 1.", &[NUMBER], Type::INTEGER, |args, _| {
        Ok(Value::Int(number(&args[0]).partial_cmp(&0.0).map_or(0, |sign| sign as i64)))
    }),
    define("isNaN(input)", "Whether the value is NaN.", &[NUMBER], Type::BOOLEAN, |args, _| {
        Ok(number(&args[0]).is_nan().into())
    }),
    define(
        "round(value, precision?, mode?)",
        "The number rounded to some decimal places, none by default.",
        &[NUMBER, NUMBER, Type::STRING],
        Type::FLOAT,
        |args, _| round(args).map(Value::Float),
    ),
    define("rand()", "A random number from 0 up to, but without, 1.", &[], Type::FLOAT, |_, _| {
        Ok(fastrand::f64().into())
    })
    .volatile(Volatility::Random),
    define("e()", "The base of the natural logarithm.", &[], Type::FLOAT, |_, _| Ok(consts::E.into())),
    define("pi()", "The ratio of a circle's circumference to its diameter.", &[], Type::FLOAT, |_, _| {
        Ok(consts::PI.into())
    }),
    define("atan2(y, x)", "The angle of a point, in radians.", &[NUMBER, NUMBER], Type::FLOAT, |args, _| {
        Ok(number(&args[0]).atan2(number(&args[1])).into())
    }),
    real!("ceil(input)", "The number rounded up.", f64::ceil),
    real!("floor(input)", "The number rounded down.", f64::floor),
    real!("exp(input)", "e to this power.", f64::exp),
    real!("log(input)", "The natural logarithm.", f64::ln),
    real!("log10(input)", "The logarithm to base 10.", f64::log10),
    real!("sqrt(input)", "The square root.", f64::sqrt),
    real!("sin(input)", "The sine of an angle in radians.", f64::sin),
    real!("cos(input)", "The cosine of an angle in radians.", f64::cos),
    real!("tan(input)", "The tangent of an angle in radians.", f64::tan),
    real!("cot(input)", "The cotangent of an angle in radians.", |angle| 1.0 / angle.tan()),
    real!("asin(input)", "The arcsine, in radians.", f64::asin),
    real!("acos(input)", "The arccosine, in radians.", f64::acos),
    real!("atan(input)", "The arctangent, in radians.", f64::atan),
    real!("degrees(input)", "An angle in radians, as degrees.", f64::to_degrees),
    real!("radians(input)", "An angle in degrees, as radians.", f64::to_radians),
    real!("haversin(input)", "Half the versine of an angle in radians.", |angle| (1.0 - angle.cos()) / 2.0),
];

/// An argument that `Function::call` has found to be a number.
fn number(argument: &Value) -> f64 {
    argument.as_float().unwrap_or(f64::NAN)
}

/// Rounds the shortest decimal form of the number, so that 2.675 is a tie although the float lies below it.
pub(super) fn round(args: &[Value]) -> Result<f64> {
    let value = number(&args[0]);
    let precision = args.get(1).map_or(0, |precision| number(precision) as i32);
    if precision < 0 {
        return Err(Error::argument("Precision argument to 'round()' cannot be negative"));
    }
    // With neither digits nor a mode, ties go towards positive infinity.
    let mode = args.get(2).map_or(if precision == 0 && value < 0.0 { "HALF_DOWN" } else { "HALF_UP" }, text);
    let decimal = value.abs().to_string();
    let (whole, fraction) = decimal.split_once('.').unwrap_or((&decimal, ""));
    let (kept, dropped) = fraction.split_at(fraction.len().min(precision as usize));
    // No float with a fraction has more than 17 significant digits.
    let truncated: u64 = format!("{whole}{kept}").parse().unwrap_or(0);
    let against_half = dropped.cmp("5");
    let away_from_zero = match mode {
        "UP" => true,
        "DOWN" => false,
        "CEILING" => value > 0.0,
        "FLOOR" => value < 0.0,
        "HALF_UP" => against_half.is_ge(),
        "HALF_DOWN" => against_half.is_gt(),
        "HALF_EVEN" => against_half.is_gt() || (against_half == Ordering::Equal && truncated % 2 == 1),
        _ => {
            let modes = "CEILING, FLOOR, UP, DOWN, HALF_EVEN, HALF_UP or HALF_DOWN";
            return Err(Error::argument(format!("Unknown rounding mode '{}': use {modes}", Excerpt(mode))));
        }
    };
    if dropped.is_empty() {
        return Ok(value + 0.0);
    }
    let rounded = format!("{}e-{precision}", truncated + u64::from(away_from_zero)).parse().unwrap_or(value);
    // Adding zero turns -0.0 into 0.0.
    Ok(rounded.copysign(value) + 0.0)
}
