//! The arguments of a graph algorithm. They say which views a query depends on, so they are known when it is compiled.

use retegraph_storage::{Code, Excerpt, Map, Quoted, Result, Text, Value};
use retegraph_syntax::Span;
use retegraph_syntax::ast::{self, ExprKind, ProcedureCall};

use super::{Binder, Signature};
use crate::Type;
use crate::plan::algorithm::{Algorithm, AlgorithmCall, AlgorithmInput, RankSettings};
use crate::plan::expr::Listed;
use crate::plan::gra::MentionForm;

/// The rounds grow with 1 / (1 - damping).
const MAX_DAMPING: f64 = 0.99;
/// Below this, the rounding of floats could outweigh it.
const MIN_TOLERANCE: f64 = 1e-12;

impl Binder<'_> {
    pub(super) fn algorithm_call(
        &mut self,
        mut algorithm: Algorithm,
        call: &ProcedureCall,
        span: Span,
    ) -> Result<(AlgorithmCall, Signature)> {
        let arguments = call.args.as_deref().unwrap_or_default();
        self.check_argument_count(&algorithm.signature(Type::ANY), arguments.len(), span)?;
        let mut ends = Type::NULL;
        let mut inputs = Vec::new();
        for (argument, (_, wanted)) in arguments.iter().zip(algorithm.inputs()) {
            inputs.push(self.algorithm_input(algorithm, argument, wanted, &mut ends)?);
        }
        if let Algorithm::PageRank(settings) = &mut algorithm {
            self.needs_deferring = true;
            if let Some(config) = arguments.get(inputs.len()) {
                *settings = self.rank_settings(config)?;
            }
        }
        Ok((AlgorithmCall { algorithm, inputs }, algorithm.signature(ends)))
    }

    /// Adds the types of the view's nodes to `ends`.
    fn algorithm_input(
        &mut self,
        algorithm: Algorithm,
        argument: &ast::Expr,
        wanted: &[&str],
        ends: &mut Type,
    ) -> Result<AlgorithmInput> {
        let (procedure, span) = (algorithm.name(), argument.span);
        let view = self.view_name(procedure, argument)?;
        let present = self.view_columns(&ast::Name { text: view.to_string(), span }, MentionForm::Argument)?;
        let timing = self.schema.view_timing(&view);
        if let Some(query) = self.schema.keyed_query(&view) {
            let why = if query.parameters.is_empty() { "is recomputed when it is read" } else { "has parameters" };
            let message = format!("{procedure} needs all rows of the view {}, which {why}", Quoted(&view));
            return Err(self.error_with_code(Code::SemanticError, span, message));
        }
        let mut columns = Vec::new();
        for name in wanted {
            let Some(position) = present.iter().position(|column| column.name == *name) else {
                let known = Listed(present.iter().map(|column| Quoted(&column.name)), ", ");
                let message = format!(
                    "{procedure} needs the column {name} in the view {}. The columns are: {known}",
                    Quoted(&view)
                );
                return Err(self.error_with_code(Code::SemanticError, span, message));
            };
            if timing.as_ref().is_some_and(|timing| timing.formula(position).is_some()) {
                let message = format!(
                    "{procedure} cannot use {name} of the view {}, which changes at every instant",
                    Quoted(&view)
                );
                return Err(self.error_with_code(Code::SemanticError, span, message));
            }
            if *name != "weight" {
                *ends = ends.or(present[position].kind);
            }
            columns.push(position);
        }
        Ok(AlgorithmInput { view, columns })
    }

    fn view_name(&mut self, procedure: &str, argument: &ast::Expr) -> Result<Text> {
        if let ExprKind::Variable(name) = &argument.kind
            && self.variable(name, argument.span).is_err()
        {
            return Ok(name.as_str().into());
        }
        match self.constant(procedure, argument)? {
            Value::String(name) => Ok(name),
            other => {
                let message = format!("{procedure} takes the name of a view, as a string, but got {}", Excerpt(&other));
                Err(self.error(argument.span, message))
            }
        }
    }

    /// The plan is then good only for the same values of the parameters in `expr`.
    fn constant(&mut self, procedure: &str, expr: &ast::Expr) -> Result<Value> {
        Ok(match (&expr.kind, self.given_parameters) {
            (ExprKind::Null, _) => Value::Null,
            (ExprKind::Integer(number), _) => (*number).into(),
            (ExprKind::Float(number), _) => (*number).into(),
            (ExprKind::String(text), _) => text.as_str().into(),
            (ExprKind::Map(entries), _) => {
                let entry = |(key, value): &(String, ast::Expr)| {
                    Ok((Text::from(key.as_str()), self.constant(procedure, value)?))
                };
                entries.iter().map(entry).collect::<Result<Map>>()?.into()
            }
            (ExprKind::Parameter(name), Some(given)) => {
                let missing = || {
                    self.error_with_code(Code::ParameterMissing, expr.span, format!("Expected parameter(s): {name}"))
                };
                let value = given.get(name).ok_or_else(missing)?;
                self.fixed_parameters.push((name.as_str().into(), value.clone()));
                value.clone()
            }
            (_, given) => {
                let rule = if given.is_some() { "or be parameters" } else { "in a view or a trigger" };
                return Err(self.error(expr.span, format!("The arguments of {procedure} must be written out {rule}")));
            }
        })
    }

    fn rank_settings(&mut self, config: &ast::Expr) -> Result<RankSettings> {
        let given = self.constant("graph.pageRank", config)?;
        let refusal = |rule: String| {
            self.error_with_code(Code::ArgumentError, config.span, format!("Invalid config for graph.pageRank: {rule}"))
        };
        let Value::Map(entries) = given else { return Err(refusal("it must be a map".into())) };
        let mut damping = RankSettings::DEFAULT.damping();
        let mut tolerance = RankSettings::DEFAULT.tolerance();
        for (key, value) in entries.iter() {
            let (setting, range) = match key.as_str() {
                "dampingFactor" => (&mut damping, 0.0..=MAX_DAMPING),
                "tolerance" => (&mut tolerance, MIN_TOLERANCE..=1.0),
                _ => return Err(refusal("the only keys are dampingFactor and tolerance".into())),
            };
            let outside = || refusal(format!("{key} must be a number from {:?} to {:?}", range.start(), range.end()));
            *setting = value.as_float().filter(|number| range.contains(number)).ok_or_else(outside)?;
        }
        Ok(RankSettings::new(damping, tolerance))
    }
}
