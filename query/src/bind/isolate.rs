//! Keeps the subqueries of a CREATE, REMOVE or DELETE from seeing the writes of their own clause.
//!
//! An expression that holds a subquery or a CASE is computed for all rows before the clause starts, as if by a WITH.
//! So `UNWIND [1, 2] AS i CREATE (:T {before: COUNT { (:T) }})` gives both nodes a 0. An expression that uses an
//! element which the same CREATE makes has to stay where it is.

use crate::Type;
use crate::plan::expr::{Expr, Operation, Var, Variables};
use crate::plan::gra::{Assignment, Creation, NameSource, Op, PropertySource, Update};

/// Returns the projection that must come before the update, if it needs one.
pub(super) fn isolate_subqueries(update: &mut Update, variables: &mut Variables) -> Option<Op> {
    let mut isolation = Isolation { variables, first_created: None, items: Vec::new() };
    match update {
        Update::Create(creations) => {
            isolation.first_created = creations.iter().map(Creation::var).min();
            creations.iter_mut().for_each(|creation| isolation.creation(creation));
        }
        Update::Set(removals) => removals.iter_mut().for_each(|removal| isolation.removal(removal)),
        Update::Delete { targets, .. } => targets.iter_mut().for_each(|target| isolation.expression(target)),
        Update::Merge(_) | Update::Foreach { .. } => {}
    }
    (!isolation.items.is_empty()).then_some(Op::Projection(isolation.items))
}

struct Isolation<'a> {
    variables: &'a mut Variables,
    /// The variables from this one on belong to the clause.
    first_created: Option<Var>,
    items: Vec<(Var, Expr)>,
}

impl Isolation<'_> {
    fn creation(&mut self, creation: &mut Creation) {
        let (names, properties) = match creation {
            Creation::Node { labels, properties, .. } => (labels.as_mut_slice(), properties),
            Creation::Relationship { kind, properties, .. } => (std::slice::from_mut(kind), properties),
            Creation::Path { .. } => return,
        };
        self.names(names);
        match properties {
            PropertySource::Map(map) => self.expression(map),
            // A map is one expression, so one such subquery keeps all its entries in place.
            PropertySource::Entries(entries) if entries.iter().any(|entry| self.searches_from_created(&entry.1)) => {}
            PropertySource::Entries(entries) => entries.iter_mut().for_each(|entry| self.expression(&mut entry.1)),
        }
    }

    fn removal(&mut self, removal: &mut Assignment) {
        let (target, names) = match removal {
            Assignment::Property { target, key, .. } => (target, std::slice::from_mut(key)),
            Assignment::Labels { target, labels, .. } => (target, labels.as_mut_slice()),
            Assignment::Properties { .. } => return,
        };
        self.expression(target);
        self.names(names);
    }

    fn names(&mut self, names: &mut [NameSource]) {
        for name in names {
            if let NameSource::Dynamic(expr) = name {
                self.expression(expr);
            }
        }
    }

    fn expression(&mut self, expr: &mut Expr) {
        let has_case = expr.any(&|part| matches!(part, Expr::Apply(Operation::Case, _)));
        if (has_case || expr.has_subquery()) && !self.uses_created(expr) {
            let var = self.variables.add("", Type::ANY);
            self.items.push((var, std::mem::replace(expr, Expr::Var(var))));
        }
    }

    fn uses_created(&self, expr: &Expr) -> bool {
        self.first_created.is_some_and(|first| !expr.uses_only(|var| var < first))
    }

    fn searches_from_created(&self, expr: &Expr) -> bool {
        expr.any(&|part| matches!(part, Expr::Apply(Operation::Subquery(_), _)) && self.uses_created(part))
    }
}
