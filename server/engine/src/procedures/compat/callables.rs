//! SHOW PROCEDURES and SHOW FUNCTIONS, from which editors complete names and show help.

use retegraph_query::eval::aggregate::AggregateFunction;
use retegraph_query::functions::Function;
use retegraph_query::plan::expr::Listed;
use retegraph_query::plan::gra::Column;
use retegraph_query::{Signature, Type};
use retegraph_storage::Value;

use crate::procedures::{Procedure, Procedures, Table};

const TEXT: Type = Type::STRING;

pub const PROCEDURE_COLUMNS: &[(&str, Type)] =
    &[("name", TEXT), ("signature", TEXT), ("description", TEXT), ("mode", TEXT)];
pub const FUNCTION_COLUMNS: &[(&str, Type)] =
    &[("name", TEXT), ("aggregating", Type::BOOLEAN), ("signature", TEXT), ("description", TEXT)];

/// Functions that the binder turns into expressions of their own, with the types of argument and result.
const SPECIAL_FUNCTIONS: [(&str, Type, Type); 8] = [
    ("coalesce", Type::ANY, Type::ANY),
    ("elementId", Type::ELEMENT, Type::STRING),
    ("endNode", Type::RELATIONSHIP, Type::NODE),
    ("exists", Type::ANY, Type::BOOLEAN),
    ("labels", Type::NODE, Type::LIST),
    ("properties", Type::MAP.or(Type::ELEMENT), Type::MAP),
    ("startNode", Type::RELATIONSHIP, Type::NODE),
    ("type", Type::RELATIONSHIP, TEXT),
];

pub fn procedures(procedures: &Procedures) -> Table {
    let list = |columns: &[Column], defaults: &[Value]| {
        let required = std::iter::repeat_n(String::new(), columns.len() - defaults.len());
        let defaults = required.chain(defaults.iter().map(|value| format!(" = {value}")));
        let items =
            columns.iter().zip(defaults).map(|(Column { name, kind }, default)| format!("{name}{default} :: {kind}"));
        items.collect::<Vec<_>>().join(", ")
    };
    let row = |procedure: &Procedure| {
        let Signature { name, inputs, defaults, outputs, writes, .. } = &*procedure.signature;
        vec![
            name.clone().into(),
            format!("{name}({}) :: ({})", list(inputs, defaults), list(outputs, &[])).into(),
            procedure.description.into(),
            if *writes { "WRITE" } else { "READ" }.into(),
        ]
    };
    procedures.all().iter().map(row).collect()
}

/// The names of a function's parameters, and what it gives. In the file, a `*` stands for any one prefix.
fn help(function: &str) -> Option<(&'static str, &'static str)> {
    include_str!("functions.txt").lines().find_map(|line| {
        let (names, rest) = line.split_once('(')?;
        let is_meant = |name: &str| name.strip_prefix('*').map_or(name == function, |end| function.ends_with(end));
        rest.split_once(") ").filter(|_| names.split('|').any(is_meant))
    })
}

fn function_row(name: &str, aggregating: bool, types: &[Type], required: usize, result: Type) -> Vec<Value> {
    let (names, description) = help(name).unwrap_or_default();
    let parameters = names.split(", ").zip(types).enumerate();
    let parameters =
        parameters.map(|(at, (name, kind))| format!("{name}{} :: {kind}", if at < required { "" } else { "?" }));
    let signature = format!("{name}({}) :: {result}", Listed(parameters, ", "));
    vec![name.into(), aggregating.into(), signature.into(), description.into()]
}

pub fn functions() -> Table {
    let scalar = Function::all().map(|it| function_row(it.name, false, it.parameters, it.required, it.returns));
    let special = SPECIAL_FUNCTIONS.map(|(name, argument, result)| function_row(name, false, &[argument], 1, result));
    let of_csv =
        [("file", TEXT), ("linenumber", Type::INTEGER)].map(|(name, result)| function_row(name, false, &[], 0, result));
    let aggregating = AggregateFunction::NAMED.map(|it| {
        let types = &[it.input_type(), Type::NUMBER][..it.arity()];
        function_row(it.name(), true, types, types.len(), it.result_type(it.input_type()))
    });
    let mut rows: Table = scalar.chain(special).chain(of_csv).chain(aggregating).collect();
    rows.sort_unstable_by(|a, b| a[0].as_str().cmp(&b[0].as_str()));
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_function_has_help_that_names_each_parameter() {
        functions().iter().for_each(|row| assert_ne!(row[3], "".into(), "{}", row[0]));
        for function in Function::all() {
            let names = help(function.name).unwrap().0.split_terminator(", ");
            assert_eq!(names.count(), function.parameters.len(), "{function:?}");
        }
    }
}
