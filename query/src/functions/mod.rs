//! Cypher's scalar functions and operators. Nothing here reads the graph: `labels`, `properties` and their
//! kin are expressions of their own, so that a view can see what it depends on.

pub mod apoc;
mod conversion;
mod declaration;
mod element;
mod list;
mod math;
pub(crate) mod motion;
mod normalization;
pub mod operators;
mod regex;
mod spatial;
mod split;
mod string;
mod temporal;
#[cfg(test)]
mod tests;
mod value_type;
pub mod vector;

use std::collections::HashMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use retegraph_storage::{Code, Error, Moment, Result, Value};
use serde::{Deserialize, Serialize};

pub use declaration::{Declaration, INTERNAL_PREFIX};
pub(crate) use list::{Steps, range_steps};
pub use regex::PatternCache;
pub use spatial::check_point;
pub use temporal::{check_temporal, datetime_at, datetime_in_zone};

use crate::Type;
use crate::budget::Budget;

/// Each module's definitions.
const TABLES: &[&[Definition]] = &[
    apoc::agg::FUNCTIONS,
    apoc::coll::FUNCTIONS,
    apoc::convert::FUNCTIONS,
    apoc::map::FUNCTIONS,
    apoc::meta::FUNCTIONS,
    apoc::number::FUNCTIONS,
    apoc::search::FUNCTIONS,
    apoc::sets::FUNCTIONS,
    apoc::text::FUNCTIONS,
    apoc::util::FUNCTIONS,
    conversion::FUNCTIONS,
    element::FUNCTIONS,
    list::FUNCTIONS,
    math::FUNCTIONS,
    spatial::FUNCTIONS,
    string::FUNCTIONS,
    temporal::FUNCTIONS,
    temporal::apoc::FUNCTIONS,
    temporal::DATE,
    temporal::LOCAL_TIME,
    temporal::TIME,
    temporal::LOCAL_DATE_TIME,
    temporal::DATE_TIME,
    vector::FUNCTIONS,
];

pub struct Definition {
    pub declaration: Declaration,
    /// Whether a null argument makes the result null, without a call of `body`.
    pub null_in_null_out: bool,
    pub volatility: Volatility,
    pub body: Body,
}

type Body = fn(&[Value], &mut Environment) -> Result<Value>;

/// A stable function that is null if one of its arguments is. See [`Declaration`] for the first four.
const fn define(
    heading: &'static str,
    description: &'static str,
    parameters: &'static [Type],
    returns: Type,
    body: Body,
) -> Definition {
    let declaration = Declaration::new(heading, description, parameters, returns);
    Definition { declaration, null_in_null_out: true, volatility: Volatility::Stable, body }
}

impl std::ops::Deref for Definition {
    type Target = Declaration;

    fn deref(&self) -> &Declaration {
        &self.declaration
    }
}

impl Definition {
    const fn taking_nulls(self) -> Self {
        Self { null_in_null_out: false, ..self }
    }

    const fn volatile(self, volatility: Volatility) -> Self {
        Self { volatility, ..self }
    }
}

#[cold]
fn mismatch(expected: &str, found: &Value) -> Error {
    Error::type_error(format!("Type mismatch: expected {expected} but was {}", found.type_name()))
}

#[cold]
fn overflow() -> Error {
    Error::arithmetic("long overflow")
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Volatility {
    /// The arguments decide the result.
    Stable,
    /// Reads the clock when it has only its required arguments, or a map with nothing but a `timezone`.
    ClockByDefault,
    Clock,
    Random,
}

/// What functions may use beside their arguments. One serves a whole statement.
#[derive(Default)]
pub struct Environment {
    /// Absent in a view, which must know of each reading.
    pub clock: Option<Clock>,
    /// Present while an operator of a view evaluates what reads the clock.
    pub timer: Option<Timer>,
    pub patterns: PatternCache,
    /// The statement's own, lent for the time of a call. A function that does more than a quick pass over its arguments
    /// spends from it as it goes.
    pub(crate) budget: Budget,
}

#[derive(Clone, Copy)]
pub struct Clock {
    pub transaction: std::time::SystemTime,
    pub statement: std::time::SystemTime,
    /// For the `.realtime` functions.
    pub now: fn() -> std::time::SystemTime,
}

/// The time for which a view evaluates something, and the first at which that may come out otherwise. Clones share the latter.
#[derive(Clone)]
pub struct Timer {
    pub now: Moment,
    deadline: Arc<AtomicI64>,
}

impl Timer {
    pub fn new(now: Moment) -> Self {
        Self { now, deadline: Arc::new(Moment::NEVER.0.into()) }
    }

    pub fn deadline(&self) -> Moment {
        Moment(self.deadline.load(Relaxed))
    }

    pub(crate) fn expire_by(&self, deadline: Moment) {
        self.deadline.fetch_min(deadline.0, Relaxed);
    }
}

impl Environment {
    pub fn new(clock: Option<Clock>) -> Self {
        Self { clock, ..Self::default() }
    }

    fn clock(&self) -> Result<Clock> {
        let message = "A view can read the clock only where its text says so. Write the map out, as in \
                       datetime({timezone: zone}), and give a time an offset in place of a named zone";
        self.clock.ok_or_else(|| Error::new(Code::SemanticError, message))
    }
}

/// A function as a plan holds it. It is stored by name.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Function(&'static Definition);

impl Function {
    pub fn find(name: &str) -> Option<Self> {
        static BY_NAME: LazyLock<HashMap<String, Function>> =
            LazyLock::new(|| Function::all().map(|function| (function.name.to_lowercase(), function)).collect());
        BY_NAME.get(&name.to_lowercase()).copied()
    }

    pub fn all() -> impl Iterator<Item = Self> {
        TABLES.iter().copied().flatten().map(Self)
    }

    pub fn call(self, arguments: &[Value], environment: &mut Environment) -> Result<Value> {
        if self.null_in_null_out && arguments.iter().any(Value::is_null) {
            return Ok(Value::Null);
        }
        for (argument, expected) in arguments.iter().zip(self.parameters) {
            if !Type::of(argument).may_be(*expected) {
                let (name, found) = (self.name, argument.type_name());
                return Err(Error::type_error(format!(
                    "Invalid input for {name}(): expected {expected} but was {found}"
                )));
            }
        }
        (self.body)(arguments, environment).map_err(|error| self.blame(error))
    }

    #[cold]
    fn blame(self, error: Error) -> Error {
        if error.code() != Code::ProcedureCallFailed {
            return error;
        }
        error
            .reworded(format!("Failed to invoke function `{}`: {error}", self.name.trim_start_matches(INTERNAL_PREFIX)))
    }
}

impl std::ops::Deref for Function {
    type Target = Definition;

    fn deref(&self) -> &Definition {
        self.0
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

impl TryFrom<String> for Function {
    type Error = String;

    fn try_from(name: String) -> std::result::Result<Self, String> {
        Self::find(&name).ok_or_else(|| format!("unknown function {name}"))
    }
}

impl From<Function> for String {
    fn from(function: Function) -> Self {
        function.name.into()
    }
}
