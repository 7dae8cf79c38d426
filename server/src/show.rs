//! The tables behind the SHOW commands.

use retegraph_query::aggregate::AggregateFunction;
use retegraph_query::expr::Listed;
use retegraph_query::functions::Function;
use retegraph_query::gra::Column;
use retegraph_query::{Signature, Type};
use retegraph_storage::{
    Code, ConstraintDefinition, ConstraintKind, Entity, Error, IndexDefinition, IndexKind, Map, Result, Text, Value,
};

use crate::procedures::{Procedures, Table, columns};
use crate::show_views;
use crate::snapshot::Snapshot;

const TEXT: Type = Type::STRING;
const TEXTS: Type = Type::STRING.list();

/// Functions that the binder turns into expressions of their own.
const SPECIAL_FUNCTIONS: [&str; 7] = ["coalesce", "endNode", "exists", "labels", "properties", "startNode", "type"];

struct Listing {
    /// The last word of the command, in its two spellings.
    nouns: [&'static str; 2],
    /// The words that may stand before it, each with a part of the `type` column by which it selects rows.
    kinds: &'static [(&'static str, &'static str)],
    columns: &'static [(&'static str, Type)],
    /// How many of the last columns appear only with YIELD.
    hidden: usize,
    rows: fn(&Snapshot, &Procedures) -> Table,
}

const LISTINGS: &[Listing] = &[
    Listing {
        nouns: ["VIEWS", "VIEW"],
        kinds: &[("MATERIALIZED", "")],
        columns: show_views::VIEW_COLUMNS,
        hidden: 0,
        rows: |snapshot, _| show_views::views(snapshot),
    },
    Listing {
        nouns: ["TRIGGERS", "TRIGGER"],
        kinds: &[],
        columns: show_views::TRIGGER_COLUMNS,
        hidden: 1,
        rows: |snapshot, _| show_views::triggers(snapshot),
    },
    Listing {
        nouns: ["INDEXES", "INDEX"],
        kinds: &[
            ("RANGE", "RANGE"),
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
        rows: |snapshot, _| [indexes(snapshot), show_views::indexes(snapshot)].concat(),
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
        rows: |snapshot, _| [constraints(snapshot), show_views::constraints(snapshot)].concat(),
    },
    Listing {
        nouns: ["PROCEDURES", "PROCEDURE"],
        kinds: &[],
        columns: &[("name", TEXT), ("signature", TEXT)],
        hidden: 0,
        rows: |_, all| procedures(all),
    },
    Listing {
        nouns: ["FUNCTIONS", "FUNCTION"],
        kinds: &[("BUILT", ""), ("IN", "")],
        columns: &[("name", TEXT), ("aggregating", Type::BOOLEAN)],
        hidden: 0,
        rows: |_, _| functions(),
    },
];

/// The listing that the words after SHOW ask for, and the texts that its rows must have in their type columns.
fn find<'w>(mut words: impl DoubleEndedIterator<Item = &'w str>) -> Option<(&'static Listing, Vec<&'static str>)> {
    let noun = words.next_back()?;
    let listing = LISTINGS.iter().find(|listing| listing.nouns.contains(&noun))?;
    let selector =
        |word: &str| listing.kinds.iter().chain(&[("ALL", "")]).find(|kind| kind.0 == word).map(|kind| kind.1);
    Some((listing, words.map(selector).collect::<Option<_>>()?))
}

/// The source's name is the command itself.
pub fn source(words: &[String]) -> Result<Signature> {
    let name = format!("SHOW {}", words.join(" "));
    let Some((listing, _)) = find(words.iter().map(String::as_str)) else {
        let known = Listed(LISTINGS.iter().map(|listing| listing.nouns[0]).chain(["TRANSACTIONS"]), ", ");
        return Err(Error::new(Code::SyntaxError, format!("{name} is not supported. SHOW can list: {known}")));
    };
    Ok(Signature { hidden_outputs: listing.hidden, ..Signature::new(name, Vec::new(), columns(listing.columns)) })
}

pub fn rows(source: &str, snapshot: &Snapshot, procedures: &Procedures) -> Option<Table> {
    let (listing, selectors) = find(source.strip_prefix("SHOW ")?.split(' '))?;
    let is_selected = |row: &Vec<Value>, selector: &str| {
        let mut types = listing.columns.iter().zip(row).filter(|(column, _)| matches!(column.0, "type" | "entityType"));
        selector.is_empty() || types.any(|(_, value)| value.as_str().is_some_and(|text| text.contains(selector)))
    };
    Some(
        (listing.rows)(snapshot, procedures)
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

fn backticked(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// The pattern after FOR, and the list of its properties.
fn target(entity: Entity, label: &str, keys: &[Text]) -> (String, String) {
    let (variable, pattern) = match entity {
        Entity::Node => ("n", format!("(n:{})", backticked(label))),
        Entity::Relationship => ("r", format!("()-[r:{}]-()", backticked(label))),
    };
    (pattern, format!("({})", Listed(keys.iter().map(|key| format!("{variable}.{}", backticked(key))), ", ")))
}

fn index_type(index: &IndexDefinition) -> String {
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

fn constraint_statement(name: &str, constraint: &ConstraintDefinition) -> String {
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

fn constraint_type(constraint: &ConstraintDefinition) -> String {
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

fn procedures(procedures: &Procedures) -> Table {
    let list = |columns: &[Column], defaults: &[Value]| {
        let required = std::iter::repeat_n(String::new(), columns.len() - defaults.len());
        let defaults = required.chain(defaults.iter().map(|value| format!(" = {value}")));
        let items =
            columns.iter().zip(defaults).map(|(Column { name, kind }, default)| format!("{name}{default} :: {kind}"));
        items.collect::<Vec<_>>().join(", ")
    };
    let row = |signature: &Signature| {
        let Signature { name, inputs, defaults, outputs, .. } = signature;
        vec![name.clone().into(), format!("{name}({}) :: ({})", list(inputs, defaults), list(outputs, &[])).into()]
    };
    procedures.signatures().iter().map(|signature| row(signature)).collect()
}

fn functions() -> Table {
    let scalar = Function::all().map(|function| function.name).chain(SPECIAL_FUNCTIONS).map(|name| (name, false));
    let mut all: Vec<(&str, bool)> =
        scalar.chain(AggregateFunction::NAMED.map(|function| (function.name(), true))).collect();
    all.sort_unstable();
    all.into_iter().map(|(name, aggregating)| vec![name.into(), aggregating.into()]).collect()
}
