//! The tables behind the SHOW commands.

mod search;
mod views;

use retegraph_query::plan::expr::Listed;
use retegraph_query::{Signature, Type};
pub use retegraph_storage::backticked;
use retegraph_storage::{
    Code, ConstraintDefinition, ConstraintKind, Entity, Error, IndexDefinition, IndexKind, Map, Result, Text, Value,
};

use crate::access::{Level, Login};
use crate::procedures::compat::{accounts, administration, callables};
use crate::procedures::resolve_database;
use crate::procedures::{Call, Table, columns};
use crate::snapshot::Snapshot;

const TEXT: Type = Type::STRING;
const TEXTS: Type = Type::STRING.list();
/// A SHOW command is about administration if one of its words starts so.
const ADMINISTRATION_NOUNS: [&str; 5] = ["SERVER", "PRIVILEGE", "ALIAS", "USER", "ROLE"];

struct Listing {
    /// The end of the command, in its two spellings.
    nouns: [&'static str; 2],
    /// The words that may stand before it, each with a part of the `type` column by which it selects rows.
    kinds: &'static [(&'static str, &'static str)],
    columns: &'static [(&'static str, Type)],
    /// How many of the last columns appear only with YIELD.
    hidden: usize,
    rows: fn(&Call) -> Table,
}

const LISTINGS: &[Listing] = &[
    Listing {
        nouns: ["VIEWS", "VIEW"],
        kinds: &[("MATERIALIZED", "")],
        columns: views::VIEW_COLUMNS,
        hidden: 1,
        rows: views::views,
    },
    Listing {
        nouns: ["TRIGGERS", "TRIGGER"],
        kinds: &[],
        columns: views::TRIGGER_COLUMNS,
        hidden: 1,
        rows: |call| views::triggers(call.snapshot),
    },
    Listing {
        nouns: ["INDEXES", "INDEX"],
        kinds: &[
            ("RANGE", "RANGE"),
            ("BTREE", "RANGE"),
            ("TEXT", "TEXT"),
            ("POINT", "POINT"),
            ("LOOKUP", "LOOKUP"),
            ("FULLTEXT", "FULLTEXT"),
            ("VECTOR", "VECTOR"),
        ],
        columns: &[
            ("id", Type::INTEGER),
            ("name", TEXT),
            ("state", TEXT),
            ("populationPercent", Type::FLOAT),
            ("type", TEXT),
            ("entityType", TEXT),
            ("labelsOrTypes", TEXTS),
            ("properties", TEXTS),
            ("indexProvider", TEXT),
            ("owningConstraint", TEXT),
            ("lastRead", Type::DATE_TIME),
            ("readCount", Type::INTEGER),
            ("trackedSince", Type::DATE_TIME),
            ("options", Type::MAP),
            ("failureMessage", TEXT),
            ("createStatement", TEXT),
        ],
        hidden: 4,
        rows: |call| [indexes(call.snapshot), views::indexes(call.snapshot), search::indexes(call.snapshot)].concat(),
    },
    Listing {
        nouns: ["CONSTRAINTS", "CONSTRAINT"],
        kinds: &[
            ("UNIQUE", "UNIQUENESS"),
            ("UNIQUENESS", "UNIQUENESS"),
            ("EXIST", "EXISTENCE"),
            ("EXISTENCE", "EXISTENCE"),
            ("KEY", "KEY"),
            ("PROPERTY", ""),
            ("TYPE", "PROPERTY_TYPE"),
            ("NODE", "NODE"),
            ("REL", "RELATIONSHIP"),
            ("RELATIONSHIP", "RELATIONSHIP"),
        ],
        columns: &[
            ("id", Type::INTEGER),
            ("name", TEXT),
            ("type", TEXT),
            ("entityType", TEXT),
            ("labelsOrTypes", TEXTS),
            ("properties", TEXTS),
            ("ownedIndex", TEXT),
            ("propertyType", TEXT),
            ("options", Type::MAP),
            ("createStatement", TEXT),
        ],
        hidden: 2,
        rows: |call| [constraints(call.snapshot), views::constraints(call.snapshot)].concat(),
    },
    Listing {
        nouns: ["PROCEDURES", "PROCEDURE"],
        kinds: &[],
        columns: callables::PROCEDURE_COLUMNS,
        hidden: 0,
        rows: |call| callables::procedures(call.procedures),
    },
    Listing {
        nouns: ["FUNCTIONS", "FUNCTION"],
        kinds: &[("BUILT", ""), ("IN", "")],
        columns: callables::FUNCTION_COLUMNS,
        hidden: 0,
        rows: |_| callables::functions(),
    },
    Listing {
        nouns: ["DATABASES", "DATABASE"],
        kinds: &[("DEFAULT", "standard"), ("HOME", "standard")],
        columns: administration::DATABASE_COLUMNS,
        hidden: 0,
        rows: administration::databases,
    },
    Listing { nouns: ["USERS", "USER"], kinds: &[], columns: accounts::USER_COLUMNS, hidden: 0, rows: accounts::users },
    Listing {
        nouns: ["CURRENT USER"; 2],
        kinds: &[],
        columns: accounts::USER_COLUMNS,
        hidden: 0,
        rows: accounts::current_user,
    },
    Listing { nouns: ["ROLES", "ROLE"], kinds: &[], columns: &[("role", TEXT)], hidden: 0, rows: accounts::roles },
    Listing {
        nouns: ["ROLES WITH USERS", "ROLE WITH USER"],
        kinds: &[],
        columns: accounts::MEMBER_COLUMNS,
        hidden: 0,
        rows: accounts::members,
    },
    Listing {
        nouns: ["PRIVILEGES", "PRIVILEGE"],
        kinds: &[],
        columns: accounts::PRIVILEGE_COLUMNS,
        hidden: 0,
        rows: accounts::privileges,
    },
];

/// The listing that the words after SHOW ask for, and the texts that its rows must have in their type columns.
fn find(command: &str) -> Option<(&'static Listing, Vec<&'static str>)> {
    if let Some(name) = command.strip_prefix("DATABASE ") {
        let kind = resolve_database(Some(name)).map_or("missing", administration::database_type);
        return Some((find("DATABASES")?.0, vec![kind]));
    }
    LISTINGS.iter().find_map(|listing| {
        let kinds = listing.nouns.iter().find_map(|noun| command.strip_suffix(noun))?;
        let selector = |word: &str| {
            let word = word.strip_suffix(' ')?;
            listing.kinds.iter().chain(&[("ALL", "")]).find(|kind| kind.0 == word).map(|kind| kind.1)
        };
        Some((listing, kinds.split_inclusive(' ').map(selector).collect::<Option<_>>()?))
    })
}

/// The source's name is the command itself.
pub fn source(words: &[String]) -> Result<Signature> {
    let name = format!("SHOW {}", words.join(" "));
    let Some((listing, _)) = find(&words.join(" ")) else {
        let known = Listed(LISTINGS.iter().map(|listing| listing.nouns[0]).chain(["TRANSACTIONS"]), ", ");
        let is_administration = words.iter().any(|word| ADMINISTRATION_NOUNS.iter().any(|noun| word.starts_with(noun)));
        let code = if is_administration { Code::UnsupportedAdministrationCommand } else { Code::SyntaxError };
        return Err(Error::new(code, format!("{name} is not supported. SHOW can list: {known}")));
    };
    Ok(Signature { hidden_outputs: listing.hidden, ..Signature::new(name, Vec::new(), columns(listing.columns)) })
}

/// The least level that may read the source. Views and transactions are listed as far as the caller may see them.
pub fn level(source: &str, login: Option<Login>) -> Level {
    match source.strip_prefix("SHOW ").and_then(find).map(|(listing, _)| listing.nouns[0]) {
        Some("VIEWS" | "PROCEDURES" | "FUNCTIONS" | "DATABASES" | "CURRENT USER") => Level::Guest,
        Some("USERS" | "ROLES") if login == Some(Login::Reader) => Level::Reader,
        Some("USERS" | "ROLES" | "ROLES WITH USERS" | "PRIVILEGES") => Level::Admin,
        _ => Level::Reader,
    }
}

pub fn rows(source: &str, call: &Call) -> Option<Table> {
    let (listing, selectors) = find(source.strip_prefix("SHOW ")?)?;
    let is_selected = |row: &Vec<Value>, selector: &str| {
        let mut types = listing.columns.iter().zip(row).filter(|(column, _)| matches!(column.0, "type" | "entityType"));
        selector.is_empty() || types.any(|(_, value)| value.as_str().is_some_and(|text| text.contains(selector)))
    };
    Some(
        (listing.rows)(call)
            .into_iter()
            .filter(|row| selectors.iter().all(|selector| is_selected(row, selector)))
            .collect(),
    )
}

fn entity_name(entity: Entity) -> &'static str {
    if entity == Entity::Node { "NODE" } else { "RELATIONSHIP" }
}

/// Neo4j's name for the code behind an index of this kind.
fn provider(kind: IndexKind) -> &'static str {
    match kind {
        IndexKind::Range => "range-1.0",
        IndexKind::Text => "text-2.0",
        IndexKind::Point => "point-1.0",
        IndexKind::Lookup => "token-lookup-1.0",
    }
}

fn options(index: &IndexDefinition) -> Value {
    Map::from_iter([("indexConfig", Value::Map(Map::default())), ("indexProvider", provider(index.kind).into())]).into()
}

/// The pattern after FOR, and the list of its properties.
fn target(entity: Entity, label: &str, keys: &[Text]) -> (String, String) {
    let (variable, pattern) = match entity {
        Entity::Node => ("n", format!("(n:{})", backticked(label))),
        Entity::Relationship => ("r", format!("()-[r:{}]-()", backticked(label))),
    };
    (pattern, format!("({})", Listed(keys.iter().map(|key| format!("{variable}.{}", backticked(key))), ", ")))
}

pub fn index_type(index: &IndexDefinition) -> String {
    format!("{:?}", index.kind).to_uppercase()
}

fn index_statement(name: &str, index: &IndexDefinition) -> String {
    let (pattern, on) = match (index.kind, index.entity) {
        (IndexKind::Lookup, Entity::Node) => ("(n)".into(), "EACH labels(n)".into()),
        (IndexKind::Lookup, Entity::Relationship) => ("()-[r]-()".into(), "EACH type(r)".into()),
        _ => target(index.entity, &index.label, &index.properties),
    };
    format!("CREATE {} INDEX {} FOR {pattern} ON {on}", index_type(index), backticked(name))
}

pub fn constraint_statement(name: &str, constraint: &ConstraintDefinition) -> String {
    let (pattern, keys) = target(constraint.entity, &constraint.label, &constraint.properties);
    let rule = match constraint.kind {
        ConstraintKind::Unique => "UNIQUE".into(),
        ConstraintKind::Exists => "NOT NULL".into(),
        ConstraintKind::Key => format!("{} KEY", entity_name(constraint.entity)),
    };
    format!("CREATE CONSTRAINT {} FOR {pattern} REQUIRE {keys} IS {rule}", backticked(name))
}

fn indexes(snapshot: &Snapshot) -> Table {
    let catalog = snapshot.graph.catalog();
    let rows = catalog.indexes.iter().enumerate().map(|(position, (name, index))| {
        let unless_lookup = |value: Value| if index.kind == IndexKind::Lookup { Value::Null } else { value };
        let owner = catalog.constraints.get(name);
        vec![
            (position + 1).into(),
            name.clone().into(),
            "ONLINE".into(),
            100.0.into(),
            index_type(index).into(),
            entity_name(index.entity).into(),
            unless_lookup(Value::from_iter([index.label.clone()])),
            unless_lookup(index.properties.iter().cloned().collect()),
            provider(index.kind).into(),
            owner.map(|_| name.clone()).into(),
            // Reads of an index are not tracked.
            Value::Null,
            Value::Null,
            Value::Null,
            options(index),
            "".into(),
            owner.map_or_else(|| index_statement(name, index), |owner| constraint_statement(name, owner)).into(),
        ]
    });
    rows.collect()
}

pub fn constraint_type(constraint: &ConstraintDefinition) -> String {
    match (constraint.kind, entity_name(constraint.entity)) {
        (ConstraintKind::Unique, "NODE") => "UNIQUENESS".into(),
        (ConstraintKind::Unique, entity) => format!("{entity}_UNIQUENESS"),
        (ConstraintKind::Exists, entity) => format!("{entity}_PROPERTY_EXISTENCE"),
        (ConstraintKind::Key, entity) => format!("{entity}_KEY"),
    }
}

fn constraints(snapshot: &Snapshot) -> Table {
    let catalog = snapshot.graph.catalog();
    let rows = catalog.constraints.iter().enumerate().map(|(position, (name, constraint))| {
        vec![
            (catalog.indexes.len() + position + 1).into(),
            name.clone().into(),
            constraint_type(constraint).into(),
            entity_name(constraint.entity).into(),
            Value::from_iter([constraint.label.clone()]),
            constraint.properties.iter().cloned().collect(),
            catalog.indexes.contains_key(name).then(|| name.clone()).into(),
            Value::Null,
            catalog.indexes.get(name).map(options).into(),
            constraint_statement(name, constraint).into(),
        ]
    });
    rows.collect()
}
