//! The functions that the binder turns into expressions of their own, so that a view can see what they read.

use retegraph_storage::Result;
use retegraph_syntax::{Span, ast};

use super::Binder;
use super::expr::{Typed, properties_of};
use crate::Type;
use crate::functions::{Declaration, Function, INTERNAL_PREFIX};
use crate::plan::aggregate::AggregateFunction;
use crate::plan::expr::{Attribute, Expr, Operation};

const TABLES: &[&[Form]] = &[FORMS, super::apoc::FORMS];

pub(super) struct Form {
    pub declaration: Declaration,
    pub is_aggregating: bool,
    /// Whether its last parameter may be given any number of times.
    pub is_variadic: bool,
    pub bind: Bind,
}

pub(super) type Bind = fn(&mut Binder, &FormCall) -> Result<Typed>;

/// A call with as many arguments as its function takes.
pub(super) struct FormCall<'a> {
    pub declaration: &'static Declaration,
    pub args: &'a [ast::Expr],
    pub distinct: bool,
    pub span: Span,
}

pub(super) const fn form(
    heading: &'static str,
    description: &'static str,
    parameters: &'static [Type],
    returns: Type,
    bind: Bind,
) -> Form {
    let declaration = Declaration::new(heading, description, parameters, returns);
    Form { declaration, is_aggregating: false, is_variadic: false, bind }
}

const FORMS: &[Form] = &[
    form(
        "elementId(input)",
        "The id of a node or relationship, as a string.",
        &[Type::ELEMENT],
        Type::STRING,
        |binder, call| binder.attribute_call(call, Attribute::ElementId),
    ),
    form("labels(input)", "The labels of a node.", &[Type::NODE], Type::STRING.list(), |binder, call| {
        binder.attribute_call(call, Attribute::Labels)
    }),
    form("type(input)", "The type of a relationship.", &[Type::RELATIONSHIP], Type::STRING, |binder, call| {
        binder.attribute_call(call, Attribute::Type)
    }),
    form(
        "startNode(input)",
        "The node at which a relationship starts.",
        &[Type::RELATIONSHIP],
        Type::NODE,
        |binder, call| binder.attribute_call(call, Attribute::Start),
    ),
    form(
        "endNode(input)",
        "The node at which a relationship ends.",
        &[Type::RELATIONSHIP],
        Type::NODE,
        |binder, call| binder.attribute_call(call, Attribute::End),
    ),
    form(
        "properties(input)",
        "The properties of a node or relationship, as a map.",
        &[Type::MAP.or(Type::ELEMENT)],
        Type::MAP,
        |binder, call| Ok((properties_of(binder.expect(&call.args[0], call.declaration.parameters[0])?), Type::MAP)),
    ),
    Form {
        is_variadic: true,
        ..form(
            "coalesce(input)",
            "The first of any number of arguments that is not null.",
            &[Type::ANY],
            Type::ANY,
            |binder, call| {
                binder.exprs(call.args).map(|(operands, kind)| (Expr::Apply(Operation::Coalesce, operands), kind))
            },
        )
    },
    form(
        "exists(input)",
        "Whether a pattern has a match, or a property a value.",
        &[Type::ANY],
        Type::BOOLEAN,
        |binder, call| Ok((binder.exists(&call.args[0])?, Type::BOOLEAN)),
    ),
    form("file()", "The path of the file that LOAD CSV is reading.", &[], Type::STRING, |binder, _| {
        Ok(binder.csv_function("file"))
    }),
    form("linenumber()", "The line on which the row of LOAD CSV starts.", &[], Type::INTEGER, |binder, _| {
        Ok(binder.csv_function("linenumber"))
    }),
];

impl Form {
    fn all() -> impl Iterator<Item = &'static Self> {
        TABLES.iter().copied().flatten()
    }

    pub fn find(name: &str) -> Option<&'static Self> {
        Self::all().find(|form| form.declaration.name.eq_ignore_ascii_case(name))
    }
}

/// Every function that a query can call, by name, and whether it aggregates.
pub fn declarations() -> Vec<(Declaration, bool)> {
    let scalar = Function::all().map(|function| (function.declaration, false));
    let forms = Form::all().map(|form| (form.declaration, form.is_aggregating));
    let aggregates = AggregateFunction::NAMED.iter().map(|(_, declaration)| (*declaration, true));
    let mut all: Vec<_> = scalar.chain(forms).chain(aggregates).collect();
    all.retain(|(declaration, _)| !declaration.name.starts_with(INTERNAL_PREFIX));
    all.sort_by_key(|(declaration, _)| declaration.name);
    all
}

impl Binder<'_> {
    pub(super) fn attribute_call(&mut self, call: &FormCall, attribute: Attribute) -> Result<Typed> {
        let subject = self.expect(&call.args[0], call.declaration.parameters[0])?.0;
        Ok((subject.attribute(attribute), call.declaration.returns))
    }
}
