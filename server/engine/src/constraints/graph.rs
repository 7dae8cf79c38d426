//! Checks of uniqueness, existence and key constraints. Each looks only at the elements that changed.
//! Uniqueness holds after every statement. Existence holds at commit, so a property can be set after a CREATE.

use retegraph_query::plan::expr::Listed;
use retegraph_storage::{
    ChangeSet, Code, ConstraintDefinition, ConstraintKind, Entity, Error, Graph, IdSet, Index, Properties, Reason,
    Result, Token, Value,
};

#[derive(Clone, Copy)]
pub(super) enum Rule {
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
    !graph.catalog().view_constraints.is_empty() || graph.has_existence_constraints()
}

pub fn check_uniqueness(old: &Graph, new: &Graph) -> Result<()> {
    check_changes(Rule::Unique, old, new)
}

pub fn check_existence(old: &Graph, new: &Graph) -> Result<()> {
    if new.has_existence_constraints() { check_changes(Rule::Exists, old, new) } else { Ok(()) }
}

fn check_changes(rule: Rule, old: &Graph, new: &Graph) -> Result<()> {
    if new.catalog().constraints.is_empty() {
        return Ok(());
    }
    let changes = ChangeSet::between(old, new);
    for constraint in changes.constraints() {
        Check::new(rule, constraint, new).map_or(Ok(()), |check| check.run(changes.ids(constraint.entity)))?;
    }
    Ok(())
}

/// One rule of a constraint, in one graph.
pub(super) struct Check<'a> {
    rule: Rule,
    constraint: &'a ConstraintDefinition,
    graph: &'a Graph,
    label: Token,
    keys: Vec<Option<Token>>,
    index: Option<&'a Index>,
}

pub(super) enum Fault {
    /// The position of the property.
    Lacks(usize),
    SharesKeyWith(u32),
}

impl<'a> Check<'a> {
    /// `None` if no element can break it.
    pub fn new(rule: Rule, constraint: &'a ConstraintDefinition, graph: &'a Graph) -> Option<Self> {
        let label = graph.names().find(&constraint.label).filter(|_| rule.is_part_of(constraint))?;
        let keys: Vec<Option<Token>> = constraint.properties.iter().map(|key| graph.names().find(key)).collect();
        let index = graph.index(constraint.entity, label, &keys.iter().flatten().copied().collect::<Vec<_>>());
        Some(Self { rule, constraint, graph, label, keys, index: index.map(|index| &**index) })
    }

    pub fn all_ids(&self) -> impl Iterator<Item = u32> {
        self.graph.labelled(self.constraint.entity, self.label).into_iter().flat_map(IdSet::iter)
    }

    fn properties(&self, id: u32) -> Properties {
        self.graph.properties(self.constraint.entity, id).unwrap_or_default()
    }

    pub fn key_of(&self, id: u32) -> Option<Value> {
        self.index?.key_of(&self.properties(id))
    }

    pub fn first_with(&self, key: &Value) -> Option<u32> {
        self.index?.seek(key).next()
    }

    pub fn fault(&self, id: u32) -> Option<Fault> {
        self.graph.labels(self.constraint.entity, id).filter(|labels| labels.contains(&self.label))?;
        match self.rule {
            Rule::Exists => {
                let properties = self.properties(id);
                self.keys.iter().position(|key| key.and_then(|key| properties.get(key)).is_none()).map(Fault::Lacks)
            }
            Rule::Unique => self.index?.seek(&self.key_of(id)?).find(|other| *other != id).map(Fault::SharesKeyWith),
        }
    }

    /// Fails for the first of the elements that is at fault.
    pub fn run(&self, mut ids: impl Iterator<Item = u32>) -> Result<()> {
        let constraint = self.constraint;
        match ids.find_map(|id| Some((id, self.fault(id)?))) {
            None => Ok(()),
            Some((id, Fault::Lacks(missing))) => {
                let rest = format!("must have the property `{}`", constraint.properties[missing]);
                Err(violation(constraint, id, "with", &rest).because(Reason::MissingProperty))
            }
            Some((id, Fault::SharesKeyWith(other))) => {
                let rest = shared_values(constraint, &self.keys, &self.properties(id));
                Err(violation(constraint, other, "already exists with", &rest).because(Reason::DuplicateKey))
            }
        }
    }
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
