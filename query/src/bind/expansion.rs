//! Functions that are written in Cypher. A call becomes the function's expression, so planners and views need to know
//! nothing of it. That expression has a binder of its own, which sees its arguments and none of the caller's names.

use retegraph_storage::Result;
use retegraph_syntax::ast::{ClauseKind, StatementKind};

use super::Binder;
use super::expr::Typed;
use super::forms::FormCall;
use crate::Type;
use crate::plan::expr::{Expr, Operation};

impl Binder<'_> {
    /// `body` has a variable for each of the function's parameters. One that the call leaves out is null.
    pub(super) fn expand(&mut self, call: &FormCall, body: &str) -> Result<Typed> {
        let arguments = self.named_arguments(call, 0)?;
        self.expand_with(call, arguments, body)
    }

    /// Those from the position `first` on.
    pub(super) fn named_arguments(&mut self, call: &FormCall, first: usize) -> Result<Vec<(&'static str, Typed)>> {
        let parameters = call.declaration.parameter_names().zip(call.declaration.parameters).enumerate().skip(first);
        let bind = |(at, (name, kind)): (usize, (&'static str, &Type))| match call.args.get(at) {
            Some(argument) => Ok((name, self.expect(argument, *kind)?)),
            None => Ok((name, (Expr::NULL, *kind))),
        };
        parameters.map(bind).collect()
    }

    pub(super) fn expand_with(&mut self, call: &FormCall, arguments: Vec<(&str, Typed)>, body: &str) -> Result<Typed> {
        let text = format!("RETURN {body}");
        let StatementKind::Query(query) = crate::parse(&text)?.kind else { unreachable!("RETURN starts a query") };
        let ClauseKind::Return(projection) = &query.parts[0][0].kind else { unreachable!("it starts with RETURN") };
        let mut inner = Binder::new(&text, self.schema, self.purpose);
        inner.variables = std::mem::take(&mut self.variables);
        let mut shared = Vec::new();
        for (name, (value, kind)) in arguments {
            if let Some(var) = value.as_var() {
                inner.scope.visible.insert(name.into(), var);
            } else {
                let var = inner.variables.add(name, kind);
                inner.locals.push((name.into(), var));
                shared.push((var, value));
            }
        }
        let bound = inner.expr(&projection.items[0].expr);
        self.variables = inner.variables;
        self.procedures.append(&mut inner.procedures);
        self.calls_clock |= inner.calls_clock;
        let (mut body, kind) = bound?;
        for (var, value) in shared.into_iter().rev() {
            if value.can_fail() || body.any(&|part| *part == Expr::Local(var)) {
                body = Operation::Let(var).of([value, body]);
            }
        }
        Ok((body, if call.declaration.returns == Type::ANY { kind } else { call.declaration.returns }))
    }
}
