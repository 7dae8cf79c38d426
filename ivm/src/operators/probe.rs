//! Runs a fused pattern against one snapshot, from given elements or from scratch.

use retegraph_query::exec::Context;
use retegraph_query::matcher::{Matcher, PlanCache};
use retegraph_query::plan::expr::Var;
use retegraph_storage::{Result, Value};
use smallvec::SmallVec;

use super::PatternSpec;

/// A way into a pattern: the variables that are given, with a plan and a matcher of its own.
pub struct Probe {
    pub seeds: Vec<Var>,
    plan: PlanCache,
    matcher: Matcher,
    frame: Vec<Value>,
}

impl Probe {
    pub fn new(seeds: Vec<Var>) -> Self {
        Self { seeds, plan: PlanCache::default(), matcher: Matcher::default(), frame: Vec::new() }
    }

    /// Calls `visit` with each match's columns, or the error of its predicates, until that returns false.
    pub fn run(
        &mut self,
        spec: &PatternSpec,
        seeds: &[Value],
        cx: &mut Context,
        admit: &impl Fn(Var, u32) -> bool,
        mut visit: impl FnMut(Result<&[Value]>, &mut Context) -> Result<bool>,
    ) -> Result<()> {
        let pattern = &spec.pattern;
        if self.frame.is_empty() {
            self.frame.resize(pattern.variables().count(), Value::Null);
        }
        for (var, value) in self.seeds.iter().zip(seeds) {
            match (value, var.slot() < pattern.vertices.len()) {
                (Value::Node(_), true) | (Value::Relationship(_), false) => self.frame[var.slot()] = value.clone(),
                _ => return Ok(()),
            }
        }
        self.matcher.open(if self.seeds.is_empty() {
            pattern.plan_for(cx)?
        } else {
            self.plan.seeded(pattern, &self.seeds, cx)?
        });
        let mut columns = SmallVec::<[Value; 8]>::new();
        loop {
            let go_on = match self.matcher.next(pattern, &mut self.frame, cx, admit) {
                Ok(false) => false,
                Ok(true) => {
                    columns.clear();
                    for output in &spec.outputs {
                        columns.push(output.eval(&self.frame, cx)?);
                    }
                    visit(Ok(&columns), cx)?
                }
                Err(error) if error.is_interruption() => return Err(error),
                Err(error) => visit(Err(error), cx)?,
            };
            if !go_on {
                return Ok(());
            }
        }
    }
}
