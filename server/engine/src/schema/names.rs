//! Names that clash. The errors for indexes and constraints are those by which Neo4j's clients recognise each case.

use retegraph_query::plan::gra::Naming;
use retegraph_storage::{Catalog, Code, Error, Quoted, Reason, Result, Text};

/// The given name, or one made from the definition that is still free.
pub fn name_for(given: Option<&Text>, prefix: &str, subject: &str, keys: &[Text], catalog: &Catalog) -> Text {
    let parts = [prefix, subject].into_iter().chain(keys.iter().map(Text::as_str));
    let stem = parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join("_");
    let mut made = (1..).map(|number| if number == 1 { stem.clone() } else { format!("{stem}_{number}") });
    let is_free = |name: &String| !catalog.has_index(name) && !catalog.has_constraint(name);
    given.cloned().or_else(|| made.find(is_free).map(Text::from)).unwrap_or_default()
}

pub fn name_conflict(name: &Text, catalog: &Catalog) -> Option<Error> {
    if catalog.has_constraint(name) {
        return Some(Error::new(
            Code::ConstraintWithNameAlreadyExists,
            format!("There already exists a constraint called '{name}'"),
        ));
    }
    catalog
        .has_index(name)
        .then(|| Error::new(Code::IndexWithNameAlreadyExists, format!("There already exists an index called '{name}'")))
}

/// The error for a definition that `existing` has already.
pub fn duplicate(existing: &Text, given: Option<&Text>, what: &str, code_if_renamed: Code) -> Error {
    let code = if given.is_none_or(|name| name == existing) {
        Code::EquivalentSchemaRuleAlreadyExists
    } else {
        code_if_renamed
    };
    Error::new(code, format!("An equivalent {what} already exists, called '{existing}'"))
        .because((code_if_renamed == Code::ConstraintAlreadyExists).then_some(Reason::EquivalentConstraint))
}

/// A lost column would turn into a fresh variable in a pattern, and a new one would capture a variable of its name.
pub fn check_same_meaning(kind: &str, dependant: &str, before: &Naming, after: &Naming) -> Result<()> {
    let Some((_, name)) = before.symmetric_difference(after).next() else { return Ok(()) };
    let (dependant, name) = (Quoted(dependant), Quoted(name));
    let message = format!(
        "The {kind} {dependant} would change its meaning, since it uses the name {name} and a column of that name \
         would come or go. Keep the old column, or give the new one another name"
    );
    Err(Error::new(Code::SemanticError, message))
}
