//! The updating clauses. They run one-shot only, so they have no place in the later algebras.

use retegraph_storage::Name;
use serde::{Deserialize, Serialize};

use super::Plan;
use crate::plan::expr::{Expr, Var};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Update {
    Create(Vec<Creation>),
    Merge(Box<Merge>),
    /// SET and REMOVE.
    Set(Vec<Assignment>),
    Delete {
        detach: bool,
        targets: Vec<Expr>,
    },
    Foreach {
        var: Var,
        list: Expr,
        body: Plan,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Merge {
    pub find: Plan,
    /// Binds the same variables as `find`.
    pub create: Vec<Creation>,
    pub on_create: Vec<Assignment>,
    pub on_match: Vec<Assignment>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Creation {
    Node { var: Var, labels: Vec<NameSource>, properties: PropertySource },
    Relationship { var: Var, kind: NameSource, start: Var, end: Var, properties: PropertySource },
    Path { var: Var, value: Expr },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Assignment {
    /// A null value removes the property.
    Property {
        target: Expr,
        key: NameSource,
        value: Expr,
    },
    /// `=` replaces all properties, `+=` only those given.
    Properties {
        target: Expr,
        source: PropertySource,
        replace: bool,
    },
    Labels {
        target: Expr,
        labels: Vec<NameSource>,
        add: bool,
    },
}

/// A label, type or key.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum NameSource {
    Static(Name),
    /// A string, or a list of them.
    Dynamic(Expr),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PropertySource {
    Entries(Vec<(Name, Expr)>),
    /// A map, or an element to copy from.
    Map(Expr),
}

impl Update {
    /// The expressions outside nested plans.
    pub(super) fn expressions(&self) -> Vec<&Expr> {
        let mut found = Vec::new();
        let (creations, assignments) = match self {
            Self::Create(creations) => (creations.as_slice(), [&[][..]; 2]),
            Self::Merge(merge) => (merge.create.as_slice(), [merge.on_create.as_slice(), &merge.on_match]),
            Self::Set(assignments) => (&[][..], [assignments.as_slice(), &[]]),
            Self::Delete { targets, .. } => return targets.iter().collect(),
            Self::Foreach { list, .. } => return vec![list],
        };
        for creation in creations {
            match creation {
                Creation::Node { labels, properties, .. } => {
                    found.extend(labels.iter().filter_map(NameSource::expression).chain(properties.expressions()));
                }
                Creation::Relationship { kind, properties, .. } => {
                    found.extend(kind.expression().into_iter().chain(properties.expressions()));
                }
                Creation::Path { value, .. } => found.push(value),
            }
        }
        for assignment in assignments.into_iter().flatten() {
            match assignment {
                Assignment::Property { target, key, value } => {
                    found.extend([target, value].into_iter().chain(key.expression()))
                }
                Assignment::Properties { target, source, .. } => found.extend(source.expressions().chain([target])),
                Assignment::Labels { target, labels, .. } => {
                    found.extend(labels.iter().filter_map(NameSource::expression).chain([target]));
                }
            }
        }
        found
    }

    pub(crate) fn creations(&self) -> &[Creation] {
        match self {
            Self::Create(creations) => creations,
            Self::Merge(merge) => &merge.create,
            _ => &[],
        }
    }
}

impl Creation {
    pub fn var(&self) -> Var {
        let (Self::Node { var, .. } | Self::Relationship { var, .. } | Self::Path { var, .. }) = self;
        *var
    }
}

impl NameSource {
    fn expression(&self) -> Option<&Expr> {
        if let Self::Dynamic(expr) = self { Some(expr) } else { None }
    }
}

impl PropertySource {
    fn expressions(&self) -> impl Iterator<Item = &Expr> {
        let (entries, map) = match self {
            Self::Entries(entries) => (entries.as_slice(), None),
            Self::Map(map) => (&[][..], Some(map)),
        };
        entries.iter().map(|entry| &entry.1).chain(map)
    }
}
