//! What a schema command takes from its statement's parameters. It is worked out at each run, so none of it is cached.

use retegraph_query::ast::{self, SchemaName};
use retegraph_query::bind_constant;
use retegraph_query::exec::{Context, Execution};
use retegraph_storage::{Code, Error, Graph, Map, Result, Text, Value};

use crate::procedures::Namespace;
use crate::snapshot::Views;

pub struct Arguments<'a> {
    /// What the command was parsed from.
    pub text: &'a str,
    pub state: &'a mut Execution,
}

impl Arguments<'_> {
    pub(super) fn name(&self, name: &SchemaName) -> Result<Text> {
        let parameter = match name {
            SchemaName::Written(name) => return Ok(name.text.as_str().into()),
            SchemaName::Parameter(parameter) => parameter,
        };
        match self.state.parameters.get(parameter) {
            Some(Value::String(name)) if name.is_empty() || name.contains('\0') => {
                Err(Error::argument(format!("The name in ${parameter} must not be empty or hold a null character")))
            }
            Some(Value::String(name)) => Ok(name.clone()),
            Some(other) => {
                Err(Error::type_error(format!("The name in ${parameter} must be a String, not {}", other.type_name())))
            }
            None => Err(Error::new(Code::ParameterMissing, format!("Expected parameter(s): {parameter}"))),
        }
    }

    pub(super) fn optional_name(&self, name: &Option<SchemaName>) -> Result<Option<Text>> {
        name.as_ref().map(|name| self.name(name)).transpose()
    }

    /// Empty for the kinds of index that have none: those accept any, and ignore them.
    pub(super) fn options(&mut self, create: &ast::CreateIndex) -> Result<Map> {
        let has_options = matches!(create.kind, ast::IndexKind::Fulltext | ast::IndexKind::Vector);
        let Some(options) = create.options.as_ref().filter(|_| has_options) else { return Ok(Map::default()) };
        let no_views = Views::default();
        let options =
            bind_constant(options, "OPTIONS", self.text, &Namespace::built_in(&no_views, &self.state.budget))?;
        match options.eval(&[], &mut Context::reading(&Graph::default(), self.state))? {
            Value::Map(options) => Ok(options),
            other => Err(Error::type_error(format!("OPTIONS must be a Map, not {}", other.type_name()))),
        }
    }
}
