//! Checks of uniqueness, existence and key constraints. Each looks only at the elements that changed.
//! Uniqueness holds after every statement. Existence holds at commit, so a property can be set after a CREATE.

use retegraph_query::plan::expr::Listed;
use retegraph_storage::{
    ChangeSet, Code, ConstraintDefinition, ConstraintKind, Entity, Error, Graph, IdSet, Properties, Reason, Result,
    Token,
};

#[derive(Clone, Copy)]
enum Rule {
    Unique,
    Exists,
}

impl Rule {
    fn is_part_of(self, constraint: &ConstraintDefinition) -> bool {
        matches!(
            (self, constraint.kind),
            (_, ConstraintKind::Key) | (Self::Unique, ConstraintKind::Unique) | (Self::Exists, ConstraintKind::Exists)
        )
    }
}

/// Whether the graph has a constraint that is checked only at commit.
pub fn has_checks_at_commit(graph: &Graph) -> bool {
    let catalog = graph.catalog();
    !catalog.view_constraints.is_empty() || catalog.constraints.values().any(|it| Rule::Exists.is_part_of(it))
}

pub fn check_uniqueness(old: &Graph, new: &Graph) -> Result<()> {
    check_changes(Rule::Unique, old, new)
}

pub fn check_existence(old: &Graph, new: &Graph) -> Result<()> {
    check_changes(Rule::Exists, old, new)
}

/// Checks a new constraint against the whole graph.
pub fn check_all(constraint: &ConstraintDefinition, graph: &Graph) -> Result<()> {
    let ids = graph.names().find(&constraint.label).and_then(|label| graph.labelled(constraint.entity, label));
    [Rule::Exists, Rule::Unique]
        .into_iter()
        .try_for_each(|rule| check(rule, constraint, ids.into_iter().flat_map(IdSet::iter), graph))
}

fn check_changes(rule: Rule, old: &Graph, new: &Graph) -> Result<()> {
    let mut changes = None;
    for constraint in new.catalog().constraints.values().filter(|constraint| rule.is_part_of(constraint)) {
        let changes = changes.get_or_insert_with(|| ChangeSet::between(old, new));
        check(rule, constraint, changes.ids(constraint.entity), new)?;
    }
    Ok(())
}

fn check(rule: Rule, constraint: &ConstraintDefinition, ids: impl Iterator<Item = u32>, graph: &Graph) -> Result<()> {
    let entity = constraint.entity;
    let Some(label) = graph.names().find(&constraint.label).filter(|_| rule.is_part_of(constraint)) else {
        return Ok(());
    };
    let keys: Vec<Option<Token>> = constraint.properties.iter().map(|key| graph.names().find(key)).collect();
    let index = graph.index(entity, label, &keys.iter().flatten().copied().collect::<Vec<_>>());
    for id in ids.filter(|id| graph.labels(entity, *id).is_some_and(|labels| labels.contains(&label))) {
        let properties = graph.properties(entity, id).unwrap_or_default();
        match rule {
            Rule::Exists => {
                if let Some(missing) = keys.iter().position(|key| key.and_then(|key| properties.get(key)).is_none()) {
                    let rest = format!("must have the property `{}`", constraint.properties[missing]);
                    return Err(violation(constraint, id, "with", &rest).because(Reason::MissingProperty));
                }
            }
            Rule::Unique => {
                let other = index.and_then(|index| index.seek(&index.key_of(&properties)?).find(|other| *other != id));
                if let Some(other) = other {
                    let rest = shared_values(constraint, &keys, &properties);
                    return Err(
                        violation(constraint, other, "already exists with", &rest).because(Reason::DuplicateKey)
                    );
                }
            }
        }
    }
    Ok(())
}

fn shared_values(constraint: &ConstraintDefinition, keys: &[Option<Token>], properties: &Properties) -> String {
    let pairs = constraint
        .properties
        .iter()
        .zip(keys)
        .filter_map(|(name, key)| Some(format!("`{name}` = {}", properties.get((*key)?)?)));
    format!("and {} {}", if keys.len() == 1 { "property" } else { "properties" }, Listed(pairs, ", "))
}

/// Clients match on Neo4j's wording: `Node(7) already exists with label `L` and property `k` = 1`.
fn violation(constraint: &ConstraintDefinition, id: u32, verb: &str, rest: &str) -> Error {
    let ConstraintDefinition { entity, label, .. } = constraint;
    let kind = if *entity == Entity::Node { "label" } else { "type" };
    Error::new(Code::ConstraintValidationFailed, format!("{entity:?}({id}) {verb} {kind} `{label}` {rest}"))
}
