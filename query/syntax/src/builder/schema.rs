//! Builds the commands for views and schema. The grammar takes any pattern after `FOR`; its shape is checked here.

use super::Result;
use crate::ast::*;
use crate::error::SyntaxError;

/// What an index covers.
pub enum IndexOn {
    /// Each is a variable and a key.
    Properties(Vec<(Name, Name)>),
    /// `labels(n)` or `type(r)`
    Function(String, Name),
}

/// What follows `REQUIRE`.
pub struct Requirement {
    /// Each is a variable and a key.
    pub properties: Vec<(Name, Name)>,
    /// The `NODE` or `RELATIONSHIP` after `IS`.
    pub entity: Option<EntityKind>,
    pub kind: ConstraintKind,
}

pub fn create_view(view: CreateView, head: Span) -> Result<StatementKind> {
    if view.or_replace && view.if_not_exists {
        return Err(SyntaxError::new("CREATE VIEW cannot have both OR REPLACE and IF NOT EXISTS", head));
    }
    Ok(StatementKind::CreateView(view))
}

pub fn create_trigger(trigger: CreateTrigger) -> Result<StatementKind> {
    if trigger.or_replace && trigger.if_not_exists {
        let message = "CREATE TRIGGER cannot have both OR REPLACE and IF NOT EXISTS";
        return Err(SyntaxError::new(message, trigger.name.span));
    }
    Ok(StatementKind::CreateTrigger(trigger))
}

pub fn create_view_index(
    kind: IndexKind,
    name: Option<SchemaName>,
    if_not_exists: bool,
    view: Name,
    columns: Vec<Name>,
) -> Result<StatementKind> {
    if kind != IndexKind::Range {
        return Err(SyntaxError::new("An index on a view can only be a range index", view.span));
    }
    Ok(StatementKind::CreateViewIndex { name, if_not_exists, view, columns })
}

/// `EMPTY` is no keyword, since `REQUIRE empty.id IS UNIQUE` reads a variable.
pub fn create_view_constraint(
    name: Option<SchemaName>,
    if_not_exists: bool,
    view: Name,
    rule: Name,
) -> Result<StatementKind> {
    if !rule.text.eq_ignore_ascii_case("EMPTY") {
        return Err(SyntaxError::new("A constraint on a view can only REQUIRE EMPTY", rule.span));
    }
    Ok(StatementKind::CreateViewConstraint { name, if_not_exists, view })
}

pub fn create_index(
    kind: IndexKind,
    name: Option<SchemaName>,
    if_not_exists: bool,
    pattern: PathPattern,
    on: IndexOn,
    options: Option<Expr>,
) -> Result<StatementKind> {
    let span = pattern.span;
    let target = target(pattern)?;
    let lookup_function = if target.entity == EntityKind::Node { "labels" } else { "type" };
    let properties = match (kind, on) {
        (IndexKind::Lookup, IndexOn::Function(function, variable))
            if function.eq_ignore_ascii_case(lookup_function) && target.labels.is_empty() =>
        {
            check_variable(&target, &variable)?;
            Vec::new()
        }
        (IndexKind::Lookup, _) => {
            let message = "A lookup index is FOR (n) ON EACH labels(n), or FOR ()-[r]-() ON EACH type(r)";
            return Err(SyntaxError::new(message, span));
        }
        (_, IndexOn::Function(_, variable)) => {
            return Err(SyntaxError::new("Only a lookup index can be on a function", variable.span));
        }
        (_, IndexOn::Properties(properties)) => {
            if kind != IndexKind::Fulltext || target.labels.is_empty() {
                check_one_label(&target, span)?;
            }
            keys(&target, properties)?
        }
    };
    if let (IndexKind::Text | IndexKind::Point | IndexKind::Vector, [_, second, ..]) = (kind, &properties[..]) {
        return Err(SyntaxError::new("A text, point or vector index takes a single property", second.span));
    }
    Ok(StatementKind::CreateIndex(CreateIndex { kind, name, if_not_exists, target, properties, options }))
}

/// `CREATE INDEX ON :Label(key, …)`
pub fn create_index_on(
    kind: IndexKind,
    name: Option<SchemaName>,
    if_not_exists: bool,
    (target, properties): (SchemaTarget, Vec<Name>),
) -> Result<StatementKind> {
    if kind != IndexKind::Range {
        return Err(SyntaxError::new("This kind of index needs FOR (n:Label) ON …", target.variable.span));
    }
    Ok(StatementKind::CreateIndex(CreateIndex { kind, name, if_not_exists, target, properties, options: None }))
}

/// A bare `:Label`, which has no variable.
pub fn label_target(label: Name) -> SchemaTarget {
    let variable = Name { text: String::new(), span: label.span };
    SchemaTarget { entity: EntityKind::Node, variable, labels: vec![label] }
}

pub fn constraint(
    name: Option<SchemaName>,
    if_not_exists: bool,
    pattern: PathPattern,
    Requirement { properties, entity, kind }: Requirement,
    options: Option<Expr>,
) -> Result<CreateConstraint> {
    let span = pattern.span;
    let target = target(pattern)?;
    check_one_label(&target, span)?;
    if entity.is_some_and(|entity| entity != target.entity) {
        return Err(SyntaxError::new("The NODE or RELATIONSHIP after IS does not agree with the pattern", span));
    }
    let properties = keys(&target, properties)?;
    if let (ConstraintKind::NotNull | ConstraintKind::Type(_), [_, second, ..]) = (&kind, &properties[..]) {
        return Err(SyntaxError::new("An existence or type constraint takes a single property", second.span));
    }
    Ok(CreateConstraint { name, if_not_exists, target, properties, kind, options })
}

fn target(pattern: PathPattern) -> Result<SchemaTarget> {
    read_target(&pattern)
        .ok_or_else(|| SyntaxError::new("Expected (n:Label) or ()-[r:TYPE]-() after FOR", pattern.span))
}

fn read_target(pattern: &PathPattern) -> Option<SchemaTarget> {
    use PatternElement::{Node, Relationship};
    let PathPattern { variable: None, selector: None, elements, .. } = pattern else { return None };
    let is_empty = |node: &NodePattern| {
        matches!(node, NodePattern { variable: None, labels: None, properties: None, filter: None, .. })
    };
    let (entity, variable, labels) = match &elements[..] {
        [Node(NodePattern { variable, labels, properties: None, filter: None, .. })] => {
            (EntityKind::Node, variable, labels)
        }
        [Node(from), Relationship(edge), Node(to)]
            if is_empty(from)
                && is_empty(to)
                && edge.length.or(edge.quantifier).is_none()
                && edge.properties.is_none()
                && edge.filter.is_none() =>
        {
            (EntityKind::Relationship, &edge.variable, &edge.types)
        }
        _ => return None,
    };
    let alternatives = match labels {
        Some(LabelExpr::Or(alternatives)) => alternatives,
        other => other.as_slice(),
    };
    let labels = alternatives.iter().map(|label| match label {
        LabelExpr::Name(LabelName::Static(name)) => Some(name.clone()),
        _ => None,
    });
    Some(SchemaTarget { entity, variable: variable.clone()?, labels: labels.collect::<Option<_>>()? })
}

fn check_one_label(target: &SchemaTarget, span: Span) -> Result<()> {
    if target.labels.len() == 1 {
        return Ok(());
    }
    Err(SyntaxError::new("Expected exactly one label or relationship type after FOR", span))
}

fn check_variable(target: &SchemaTarget, used: &Name) -> Result<()> {
    if used.text == target.variable.text {
        return Ok(());
    }
    Err(SyntaxError::new(format!("Variable `{}` not defined", used.text), used.span))
}

fn keys(target: &SchemaTarget, properties: Vec<(Name, Name)>) -> Result<Vec<Name>> {
    properties.into_iter().map(|(variable, key)| check_variable(target, &variable).map(|()| key)).collect()
}
