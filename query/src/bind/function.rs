//! Binds calls of functions and aggregates.

use retegraph_storage::{Reason, Result};
use retegraph_syntax::Span;
use retegraph_syntax::ast::{self, ExprKind, UnaryOp};

use super::expr::{Typed, properties_of};
use super::forms::{Form, FormCall, declarations};
use super::{Binder, Remark};
use crate::Type;
use crate::functions::{Function, Volatility};
use crate::plan::aggregate::{Aggregate, AggregateFunction};
use crate::plan::expr::{Expr, Operation};
use crate::spelling::suggestion;

/// Functions that cannot fail once their arguments have the right types.
const TOTAL_FUNCTIONS: [&str; 9] =
    ["id", "nodes", "relationships", "length", "size", "keys", "head", "last", "isEmpty"];

/// A call of a function that the binder knows to exist and to be given the right types.
pub(super) fn total_call(name: &str, argument: Expr) -> Expr {
    call(name, true, argument)
}

fn call(name: &str, total: bool, argument: Expr) -> Expr {
    let function = Function::find(name).expect("the binder calls only built-in functions");
    Operation::Call { function, total }.of([argument])
}

/// What to add to the error for an unknown function or procedure.
pub(super) fn advice_on_unknown(name: &str, known: impl IntoIterator<Item: AsRef<str>>) -> String {
    // A name that is spelt rightly can be near one that is supported, so both are said.
    unsupported_library(name).to_string() + &suggestion(name, known).unwrap_or_default()
}

/// Empty, unless the name is from a part of Neo4j that is missing here.
fn unsupported_library(name: &str) -> &'static str {
    const LIBRARIES: [(&[&str], &str); 3] = [
        (&["apoc."], ". SHOW FUNCTIONS and SHOW PROCEDURES list the parts of APOC that are supported"),
        (&["gds."], ". The Graph Data Science library is not supported"),
        (&["genai."], ". The GenAI plugin is not supported: compute embeddings in the application"),
    ];
    let name = name.to_lowercase();
    let library = LIBRARIES.iter().find(|(prefixes, _)| prefixes.iter().any(|prefix| name.starts_with(prefix)));
    library.map_or("", |library| library.1)
}

impl Binder<'_> {
    pub(super) fn function_call(
        &mut self,
        name: &str,
        distinct: bool,
        args: &[ast::Expr],
        span: Span,
    ) -> Result<Typed> {
        if let Some(function) = AggregateFunction::find(name) {
            return self.aggregate(function, distinct, args, span);
        }
        let form = Form::find(name);
        if distinct && !form.is_some_and(|form| form.is_aggregating) {
            return Err(self.error(span, format!("Invalid use of DISTINCT with function '{name}'")));
        }
        if let Some(Form { declaration, is_variadic, bind, .. }) = form {
            let most = if *is_variadic { usize::MAX } else { declaration.parameters.len() };
            self.check_arity(name, declaration.required, most, args, span)?;
            return bind(self, &FormCall { declaration, args, distinct, span });
        }
        match (name.to_lowercase().as_str(), args) {
            ("keys", [subject]) => {
                let map = properties_of(self.expect(subject, Type::MAP.or(Type::ELEMENT))?);
                Ok((total_call("keys", map), Type::STRING.list()))
            }
            ("point", [subject]) => {
                let map = properties_of(self.expect(subject, Type::MAP.or(Type::ELEMENT))?);
                Ok((call("point", false, map), Type::POINT))
            }
            _ => self.scalar_call(name, args, span),
        }
    }

    fn check_arity(&self, name: &str, least: usize, most: usize, args: &[ast::Expr], span: Span) -> Result<()> {
        match args.len() {
            given if given < least => Err(self.error(span, format!("Insufficient parameters for function '{name}'"))),
            given if given > most => Err(self.error(span, format!("Too many parameters for function '{name}'"))),
            _ => Ok(()),
        }
    }

    pub(super) fn exists(&mut self, argument: &ast::Expr) -> Result<Expr> {
        match &argument.kind {
            ExprKind::Pattern(pattern) => self.pattern_predicate(pattern),
            ExprKind::Property(..) | ExprKind::Subscript(..) => {
                self.remark(Remark::Deprecated(ast::Deprecated::PropertyExists), argument.span);
                Ok(Operation::Unary(UnaryOp::IsNotNull).of([self.expr(argument)?.0]))
            }
            _ => Err(self.error(argument.span, "The argument of exists() must be a pattern or a property")),
        }
    }

    fn scalar_call(&mut self, name: &str, args: &[ast::Expr], span: Span) -> Result<Typed> {
        let function = Function::find(name).ok_or_else(|| {
            let known = declarations().into_iter().map(|(declaration, _)| declaration.name);
            self.error(span, format!("Unknown function '{name}'{}", advice_on_unknown(name, known)))
                .because(Reason::UnknownFunction)
        })?;
        self.check_arity(name, function.required, function.parameters.len(), args, span)?;
        let (mut operands, mut kinds) = (Vec::new(), Vec::new());
        for (argument, expected) in args.iter().zip(function.parameters) {
            let (operand, kind) = self.expr(argument)?;
            self.check_type(kind, *expected, argument.span)?;
            // Functions do not read the graph, so an element stands for its properties.
            let wants_map = *expected == Type::MAP.or(Type::ELEMENT);
            operands.push(if wants_map { properties_of((operand, kind)) } else { operand });
            kinds.push(kind);
        }
        if function.volatility == Volatility::Random {
            self.refuse_in_view(span, || format!("call {name}(), which is not deterministic"))?;
        }
        let total = TOTAL_FUNCTIONS.contains(&function.name)
            && kinds.iter().zip(function.parameters).all(|(kind, expected)| kind.is(*expected));
        let result = match function.name {
            "head" | "last" => kinds[0].item(),
            "tail" | "reverse" | "nullIf" => kinds[0],
            _ => function.returns,
        };
        let call = Expr::Apply(Operation::Call { function, total }, operands);
        self.calls_clock |= call.is_clock_call();
        Ok((call, result))
    }

    pub(super) fn count_rows(&mut self, span: Span) -> Result<Typed> {
        self.add_aggregate(Aggregate::count_rows(), Type::INTEGER, span)
    }

    pub(super) fn aggregate(
        &mut self,
        function: AggregateFunction,
        distinct: bool,
        args: &[ast::Expr],
        span: Span,
    ) -> Result<Typed> {
        self.check_arity(function.name(), function.arity(), function.arity(), args, span)?;
        let outer = self.aggregates.take();
        let typed: Vec<Typed> = args.iter().map(|argument| self.expr(argument)).collect::<Result<_>>()?;
        self.aggregates = outer;
        self.check_type(typed[0].1, function.input_type(), args[0].span)?;
        if typed.iter().any(|argument| argument.0.is_random()) {
            return Err(
                self.error(span, "Can't use non-deterministic (random) functions inside of aggregate functions")
            );
        }
        let kind = function.result_type(typed[0].1);
        let arguments = typed.into_iter().map(|argument| argument.0).collect();
        self.add_aggregate(Aggregate { function, distinct, arguments }, kind, span)
    }

    fn add_aggregate(&mut self, aggregate: Aggregate, kind: Type, span: Span) -> Result<Typed> {
        let Some(aggregates) = &mut self.aggregates else {
            let name = aggregate.function.name();
            return Err(self.error(span, format!("Invalid use of aggregating function {name}(...) in this context")));
        };
        let var = aggregates.iter().find(|known| known.1 == aggregate).map(|known| known.0).unwrap_or_else(|| {
            let var = self.variables.add("", kind);
            aggregates.push((var, aggregate));
            var
        });
        Ok((Expr::Var(var), kind))
    }
}
