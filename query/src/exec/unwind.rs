//! The items that UNWIND and FOREACH go through. A `range()` is counted off, and never built as a list.

use retegraph_storage::{Result, Value};

use super::{Context, unwound};
use crate::functions::{Steps, range_steps};
use crate::plan::expr::{Expr, Operation};

#[derive(Default)]
pub struct Unwinding {
    list: Value,
    position: usize,
    range: Steps,
}

impl Unwinding {
    pub fn new(source: &Expr, frame: &[Value], cx: &mut Context) -> Result<Self> {
        let list = match source {
            Expr::Apply(Operation::Call { function, .. }, operands) if function.name == "range" => {
                let bounds: Vec<Value> = operands.iter().map(|bound| bound.eval(frame, cx)).collect::<Result<_>>()?;
                match range_steps(&bounds) {
                    Ok(range) => return Ok(Self { range, ..Self::default() }),
                    Err(_) => function.call(&bounds, &mut cx.state.environment)?,
                }
            }
            _ => source.eval(frame, cx)?,
        };
        Ok(Self { list, ..Self::default() })
    }
}

impl Iterator for Unwinding {
    type Item = Value;

    fn next(&mut self) -> Option<Value> {
        self.position += 1;
        self.range.next().map(Value::Int).or_else(|| unwound(&self.list).get(self.position - 1).cloned())
    }
}
