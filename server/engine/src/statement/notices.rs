//! The notifications that a statement's text may earn, under Neo4j's codes.
//!
//! They are cached with the statement, while names come and go. So each run asks its own snapshot which names are
//! unknown. A [`Name`] remembers its token, so that takes a few loads for each.

use retegraph_query::ast::{Deprecated, Span};
use retegraph_query::plan::expr::Listed;
use retegraph_query::{Remark, Remarks};
use retegraph_storage::{Entity, Graph, Name, Quoted};

use crate::rows::{Notification, Position};
use crate::snapshot::Snapshot;

const MAX_NOTIFICATIONS: usize = 20;

/// Which names a statement can be expected to find in the graph.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Read,
    /// It may be the one that brings its names into the graph.
    Write,
    /// A view often comes before its data. It gets a forecast of its cost instead of the remarks on that.
    Definition,
}

pub struct Notices {
    subject: Subject,
    /// In the order of the text.
    remarks: Vec<(Remark, Position)>,
}

impl Notices {
    pub fn new(subject: Subject, remarks: Remarks, deprecations: Vec<(Deprecated, Span)>, text: &str) -> Self {
        let applies = |remark: &Remark| match remark {
            Remark::Label(Entity::Node, _) | Remark::Deprecated(_) => true,
            Remark::Label(..) | Remark::Key(_) => subject == Subject::Read,
            Remark::CartesianProduct(_) | Remark::UnboundedPath => subject != Subject::Definition,
        };
        let deprecations = deprecations.into_iter().map(|(form, span)| (Remark::Deprecated(form), span));
        let mut all: Vec<_> = remarks.into_iter().chain(deprecations).filter(|(remark, _)| applies(remark)).collect();
        all.sort_by_key(|(_, span)| span.start);
        let mut characters = text.char_indices().peekable();
        let mut position = Position { offset: 0, line: 1, column: 1 };
        let mut remarks = Vec::with_capacity(all.len());
        for (remark, span) in all {
            while let Some((_, character)) = characters.next_if(|(at, _)| *at < span.start) {
                position.offset += 1;
                position.line += usize::from(character == '\n');
                position.column = if character == '\n' { 1 } else { position.column + 1 };
            }
            remarks.push((remark, position));
        }
        Self { subject, remarks }
    }

    pub fn estimated_bytes(&self) -> usize {
        self.remarks.len() * size_of::<(Remark, Position)>()
    }

    pub fn notifications(&self, snapshot: &Snapshot) -> Vec<Notification> {
        let due = self.remarks.iter().filter_map(|(remark, position)| {
            Some(Notification { position: Some(*position), ..self.notification(remark, snapshot)? })
        });
        due.take(MAX_NOTIFICATIONS).collect()
    }

    fn notification(&self, remark: &Remark, snapshot: &Snapshot) -> Option<Notification> {
        let graph = &snapshot.graph;
        match remark {
            Remark::Label(entity, name) if is_in_use(graph, *entity, name) => None,
            Remark::Label(Entity::Node, name) if snapshot.views.contains_key(name.text()) => Some(view_as_label(name)),
            Remark::Label(entity, name) if self.subject != Subject::Read || is_known(graph, *entity, name) => None,
            Remark::Label(Entity::Node, name) => Some(unknown_label(name, CHECK_SPELLING)),
            Remark::Label(Entity::Relationship, name) => Some(unknown_type(name)),
            Remark::Key(name) => name.find(graph.names()).is_none().then(|| unknown_key(name)),
            Remark::CartesianProduct(variables) => Some(cartesian_product(variables)),
            Remark::UnboundedPath => Some(unbounded_path()),
            Remark::Deprecated(form) => Some(deprecation(*form)),
        }
    }
}

fn is_in_use(graph: &Graph, entity: Entity, name: &Name) -> bool {
    name.find(graph.names()).is_some_and(|token| graph.labelled(entity, token).is_some())
}

/// For a label or type that no element has. It is no typo if one has had it, or an index names it. The graph keeps one
/// table for all kinds of names, so that counts only if the name is not in use as the other kind.
fn is_known(graph: &Graph, entity: Entity, name: &Name) -> bool {
    let other = if entity == Entity::Node { Entity::Relationship } else { Entity::Node };
    name.find(graph.names()).is_some() && !is_in_use(graph, other, name)
}

const CHECK_SPELLING: &str = "Check its spelling";

fn unrecognized(
    code: &'static str,
    title: &'static str,
    gql_status: (&'static str, &'static str),
    description: String,
) -> Notification {
    Notification { code, title, description, severity: "WARNING", category: "UNRECOGNIZED", gql_status, position: None }
}

fn unknown_label(name: &Name, advice: &str) -> Notification {
    unrecognized(
        "Neo.ClientNotification.Statement.UnknownLabelWarning",
        "The provided label is not in the database.",
        ("01N50", "warn: label does not exist"),
        format!("No node has this label. {advice} (the missing label name is: {})", name.text()),
    )
}

fn view_as_label(name: &Name) -> Notification {
    unknown_label(name, &format!("There is a view of that name, and a view is a table: read it with FROM {name}"))
}

fn unknown_type(name: &Name) -> Notification {
    unrecognized(
        "Neo.ClientNotification.Statement.UnknownRelationshipTypeWarning",
        "The provided relationship type is not in the database.",
        ("01N51", "warn: relationship type does not exist"),
        format!("No relationship has this type. {CHECK_SPELLING} (the missing relationship type is: {})", name.text()),
    )
}

fn unknown_key(name: &Name) -> Notification {
    unrecognized(
        "Neo.ClientNotification.Statement.UnknownPropertyKeyWarning",
        "The provided property key is not in the database",
        ("01N52", "warn: property key does not exist"),
        format!("Nothing has this property. {CHECK_SPELLING} (the missing property name is: {})", name.text()),
    )
}

fn cartesian_product(variables: &[String]) -> Notification {
    let mut description = "No variable connects the patterns of this MATCH, so they build a cartesian product, which \
                           can be large and slow. If that is not meant, connect them"
        .to_string();
    if !variables.is_empty() {
        description += &format!(" (identifier is: ({}))", Listed(variables.iter().map(|name| Quoted(name)), ", "));
    }
    Notification {
        code: "Neo.ClientNotification.Statement.CartesianProduct",
        title: "This query builds a cartesian product between disconnected patterns.",
        description,
        severity: "INFORMATION",
        category: "PERFORMANCE",
        gql_status: ("03N90", "info: cartesian product"),
        position: None,
    }
}

fn unbounded_path() -> Notification {
    Notification {
        code: "Neo.ClientNotification.Statement.UnboundedVariableLengthPattern",
        title: "The provided pattern is unbounded, consider adding an upper limit to the number of node hops.",
        description: "A path of any length can take long to search. Give it an upper bound, as in [*..5]".into(),
        severity: "INFORMATION",
        category: "PERFORMANCE",
        gql_status: ("03N91", "info: unbounded variable length pattern"),
        position: None,
    }
}

fn deprecation(form: Deprecated) -> Notification {
    let (old, new) = match form {
        Deprecated::CreateIndexOn => ("CREATE INDEX ON :Label(key)", "CREATE INDEX FOR (n:Label) ON (n.key)"),
        Deprecated::Btree => ("A BTREE index", "a RANGE index"),
        Deprecated::OnAndAssert => ("CREATE CONSTRAINT ON … ASSERT", "CREATE CONSTRAINT FOR … REQUIRE"),
        Deprecated::DropByDefinition => ("Dropping an index or constraint by its definition", "its name"),
        Deprecated::PropertyExists => ("exists(n.key)", "n.key IS NOT NULL"),
    };
    Notification {
        code: "Neo.ClientNotification.Statement.FeatureDeprecationWarning",
        title: "This feature is deprecated and will be removed in future versions.",
        description: format!("{old} is deprecated. Use {new} instead"),
        severity: "WARNING",
        category: "DEPRECATION",
        gql_status: ("01N01", "warn: feature deprecated with replacement"),
        position: None,
    }
}
