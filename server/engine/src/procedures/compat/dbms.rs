//! `dbms.*`: what tools ask about the server when they connect.

use retegraph_query::Type;
use retegraph_storage::{Entity, Result, Value};

use super::administration::{self, Setting};
use super::{accounts, map};
use crate::access::Level;
use crate::procedures::{Call, Definition, Procedure, Table};

/// The Neo4j release whose Cypher this server speaks. Clients choose their syntax by it.
const NEO4J_VERSION: &str = "5.26.0";
const TEXT: Type = Type::STRING;
const SETTING_COLUMNS: &[(&str, Type)] = &[("name", TEXT), ("description", TEXT), ("value", TEXT)];

pub fn procedures() -> Vec<Procedure> {
    vec![
        Definition::new("dbms.components", "The release of Neo4j whose Cypher this server speaks.")
            .needs(Level::Guest)
            .gives(&[("name", TEXT), ("versions", TEXT.list()), ("edition", TEXT)])
            .reading(|_| Ok(vec![vec!["Neo4j Kernel".into(), Value::from_iter([NEO4J_VERSION]), "community".into()]])),
        Definition::new("dbms.licenseAgreementDetails", "Says that there is no agreement to accept, and no trial.")
            .needs(Level::Guest)
            .gives(&[("status", TEXT), ("daysLeftOnTrial", Type::INTEGER), ("totalTrialDays", Type::INTEGER)])
            .reading(|_| Ok(vec![vec!["yes".into(), 0.into(), 0.into()]])),
        Definition::new("dbms.showCurrentUser", "The account of this connection.")
            .needs(Level::Guest)
            .gives(&[("username", TEXT), ("roles", TEXT.list()), ("flags", TEXT.list())])
            .reading(current_user),
        Definition::new("dbms.clientConfig", "The server's settings, under Neo4j's names.")
            .needs(Level::Guest)
            .gives(SETTING_COLUMNS)
            .reading(|call| Ok(settings(call, ""))),
        Definition::new("dbms.listConfig", "The server's settings whose name contains a text.")
            .takes(&[("searchString", TEXT)], ["".into()])
            .gives(SETTING_COLUMNS)
            .reading(|call| Ok(settings(call, &call.text(0)?.to_lowercase()))),
        Definition::new("dbms.queryJmx", "The counts of the graph, as Neo4j's metrics. A * in the name is any text.")
            .takes(&[("query", TEXT)], [])
            .gives(&[("name", TEXT), ("description", TEXT), ("attributes", Type::MAP)])
            .reading(beans),
    ]
}

fn current_user(call: &mut Call) -> Result<Table> {
    let row = |user: Vec<Value>| user.into_iter().take(2).chain([Vec::new().into()]).collect();
    Ok(accounts::current_user(call).into_iter().map(row).collect())
}

fn settings(call: &Call, part: &str) -> Table {
    let all = call.caller().into_iter().flat_map(|caller| administration::settings(&caller.server));
    let row = |Setting { name, description, value }| [name, description, &value].map(Value::from).into();
    all.filter(|setting| setting.name.contains(part)).map(row).collect()
}

fn fits(name: &str, pattern: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return name == pattern };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = name.strip_prefix(start).and_then(|name| name.strip_suffix(end));
    inner.and_then(|inner| middle.split('*').try_fold(inner, |left, part| Some(left.split_once(part)?.1))).is_some()
}

fn beans(call: &mut Call) -> Result<Table> {
    let (graph, pattern) = (&call.snapshot.graph, call.text(0)?);
    let figures = [
        ("ids_in_use.node", "The nodes.", graph.all(Entity::Node).len()),
        ("ids_in_use.relationship", "The relationships.", graph.all(Entity::Relationship).len()),
        ("ids_in_use.relationship_type", "The types in use.", graph.labels_in_use(Entity::Relationship).count()),
        ("transaction.last_committed_tx_id", "The number of the last commit.", call.snapshot.version as usize),
    ];
    let rows = figures.into_iter().filter_map(|(metric, description, value)| {
        let name = format!("neo4j.metrics:name=neo4j.database.neo4j.{metric}");
        let attribute = map([("description", description.into()), ("value", value.into())]);
        fits(&name, pattern).then(|| vec![name.into(), description.into(), map([("Value", attribute)])])
    });
    Ok(rows.collect())
}
