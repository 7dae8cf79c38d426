//! SHOW PROCEDURES and SHOW FUNCTIONS, from which editors complete names and show help.

use retegraph_query::functions::{Declaration, INTERNAL_PREFIX};
use retegraph_query::plan::gra::Column;
use retegraph_query::{Signature, Type, declarations};
use retegraph_storage::Value;

use crate::procedures::{Procedure, Procedures, Table};

const TEXT: Type = Type::STRING;

pub const PROCEDURE_COLUMNS: &[(&str, Type)] =
    &[("name", TEXT), ("signature", TEXT), ("description", TEXT), ("mode", TEXT)];
pub const FUNCTION_COLUMNS: &[(&str, Type)] =
    &[("name", TEXT), ("aggregating", Type::BOOLEAN), ("signature", TEXT), ("description", TEXT)];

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
    procedures
        .all()
        .iter()
        .filter(|procedure| !procedure.signature.name.starts_with(INTERNAL_PREFIX))
        .map(row)
        .collect()
}

pub fn functions() -> Table {
    let row = |(declaration, is_aggregating): (Declaration, bool)| {
        let Declaration { name, description, parameters, required, returns, .. } = declaration;
        let parameters = declaration.parameter_names().zip(parameters).enumerate();
        let parameters =
            parameters.map(|(at, (name, kind))| format!("{name}{} :: {kind}", if at < required { "" } else { "?" }));
        let signature = format!("{name}({}) :: {returns}", parameters.collect::<Vec<_>>().join(", "));
        vec![name.into(), is_aggregating.into(), signature.into(), description.into()]
    };
    declarations().into_iter().map(row).collect()
}
