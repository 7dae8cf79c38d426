//! SUCCESS, FAILURE and IGNORED, and what goes into their maps.

use bolt_proto::message::{self, Message};

use crate::failure::GqlStatus;
use crate::handshake::Dialect;
use crate::metadata::Metadata;
use crate::{Counters, Failure, Map, Notification, QueryKind, Summary, Value};

const UNEXPECTED_ERROR: GqlStatus = ("50N42", "general processing exception - unexpected error");

pub(crate) fn success(metadata: Metadata) -> Message {
    Message::Success(message::Success::new(metadata.0))
}

pub(crate) fn failure(failure: &Failure, dialect: Dialect) -> Message {
    let code = failure.code.as_ref();
    let metadata = if dialect.since(5, 7) {
        // Without a GQL status and its description, drivers drop the message.
        let (status, causes) = failure.gql_statuses.split_first().unwrap_or((&UNEXPECTED_ERROR, &[]));
        gql_error(failure, *status, causes).with("neo4j_code", code)
    } else {
        Metadata::default().with("message", failure.message.as_str()).with("code", code)
    };
    Message::Failure(message::Failure::new(metadata.0))
}

fn gql_error(failure: &Failure, (status, condition): GqlStatus, causes: &[GqlStatus]) -> Metadata {
    let classification = match failure.code.split('.').nth(1) {
        Some("ClientError") => "CLIENT_ERROR",
        Some("TransientError") => "TRANSIENT_ERROR",
        _ => "DATABASE_ERROR",
    };
    Metadata::default()
        .with("message", failure.message.as_str())
        .with("gql_status", status)
        .with("description", format!("error: {condition}. {}", failure.message))
        .with("diagnostic_record", Metadata::default().with("_classification", classification))
        .with_some("cause", causes.split_first().map(|(cause, deeper)| gql_error(failure, *cause, deeper)))
}

/// How a result ended, which Bolt 5.6 and later tell as a GQLSTATUS.
#[derive(Clone, Copy)]
pub(crate) enum Completion {
    Rows,
    NoRows,
    /// The statement returns no table at all.
    NoResult,
    /// It was discarded before its first row, so there may have been none.
    Unknown,
}

fn statuses(completion: Completion, notifications: &[Notification]) -> Vec<Metadata> {
    let (status, description) = match completion {
        Completion::Rows => ("00000", "note: successful completion"),
        Completion::NoResult => ("00001", "note: successful completion - omitted result"),
        Completion::NoRows => ("02000", "note: no data"),
        Completion::Unknown => ("02N42", "note: no data - unknown subcondition"),
    };
    let outcome = Metadata::default().with("gql_status", status).with("status_description", description);
    let mut statuses = vec![(status, outcome)];
    statuses.extend(notifications.iter().map(|notification| (notification.gql_status.0, notification.status())));
    // GQL ranks them by their class: no data, warning, success, information.
    statuses.sort_by_key(|(status, _)| ["02", "01", "00", "03"].iter().position(|class| status.starts_with(class)));
    statuses.into_iter().map(|(_, status)| status).collect()
}

pub(crate) fn summary(summary: Summary, completion: Completion, dialect: Dialect) -> Metadata {
    let kind = match summary.kind {
        QueryKind::Read => "r",
        QueryKind::Write => "w",
        QueryKind::ReadWrite => "rw",
        QueryKind::Schema => "s",
    };
    let (notifications, has_statuses) = (&summary.notifications, dialect.since(5, 6));
    let plain: Vec<Metadata> = notifications.iter().filter(|_| !has_statuses).map(Notification::plain).collect();
    Metadata::default()
        .with("type", kind)
        .with_some("statuses", has_statuses.then(|| statuses(completion, notifications)))
        .with_some("notifications", (!plain.is_empty()).then_some(plain))
        .with_some("stats", (summary.counters != Counters::default()).then(|| stats(summary.counters)))
        .with_some("plan", summary.plan.map(plan_map))
        .with_some("profile", summary.profile.map(plan_map))
}

fn stats(counters: Counters) -> Metadata {
    let updates = [
        ("nodes-created", counters.nodes_created),
        ("nodes-deleted", counters.nodes_deleted),
        ("relationships-created", counters.relationships_created),
        ("relationships-deleted", counters.relationships_deleted),
        ("properties-set", counters.properties_set),
        ("labels-added", counters.labels_added),
        ("labels-removed", counters.labels_removed),
        ("indexes-added", counters.indexes_added),
        ("indexes-removed", counters.indexes_removed),
        ("constraints-added", counters.constraints_added),
        ("constraints-removed", counters.constraints_removed),
    ];
    let mut stats = Metadata::default().with("contains-updates", updates.iter().any(|&(_, count)| count > 0));
    for (key, count) in updates.into_iter().filter(|&(_, count)| count > 0) {
        stats = stats.with(key, count as i64);
    }
    if counters.system_updates > 0 {
        stats = stats.with("system-updates", counters.system_updates as i64).with("contains-system-updates", true);
    }
    stats
}

fn plan_map(map: Map) -> Metadata {
    Metadata(map.into_iter().map(|(key, value)| (key, plan_value(value))).collect())
}

fn plan_value(value: Value) -> bolt_proto::Value {
    match value {
        Value::Null => bolt_proto::Value::Null,
        Value::Boolean(boolean) => boolean.into(),
        Value::Integer(integer) => integer.into(),
        Value::Float(float) => float.into(),
        Value::String(string) => string.into(),
        Value::List(items) => bolt_proto::Value::List(items.into_iter().map(plan_value).collect()),
        Value::Map(map) => plan_map(map).into(),
        // A plan is for people to read, and bolt-proto's structures do not suit every version.
        other => format!("{other:?}").into(),
    }
}

pub(crate) fn routing_table(routes: &crate::Routes, database: Option<String>) -> Metadata {
    let server = |(role, addresses): (&str, &Vec<String>)| {
        Metadata::default().with("role", role).with("addresses", addresses.clone())
    };
    let servers = [("ROUTE", &routes.routers), ("READ", &routes.readers), ("WRITE", &routes.writers)];
    let table = Metadata::default()
        .with("ttl", routes.ttl.as_secs() as i64)
        .with_some("db", database)
        .with("servers", Vec::from(servers.map(server)));
    Metadata::default().with("rt", table)
}
