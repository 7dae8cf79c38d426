//! The check of a new constraint against all data, on a graph that goes on changing.
//!
//! **Invariant.** Each element that breaks a rule in the last graph is a suspect of that rule. So the first suspect that
//! still breaks it is the one that a check of the whole graph would name.

use std::collections::BTreeSet;

use retegraph_query::exec::Budget;
use retegraph_storage::{ChangeSet, ConstraintDefinition, Graph, Result};

use super::graph::{Check, Rule};

const RULES: [Rule; 2] = [Rule::Exists, Rule::Unique];

pub struct Suspects {
    pub constraint: ConstraintDefinition,
    graph: Graph,
    /// For each of the `RULES`.
    ids: [BTreeSet<u32>; 2],
}

impl Suspects {
    /// Each graph that it is given must have the constraint's index.
    pub fn find(constraint: &ConstraintDefinition, graph: &Graph, budget: &mut Budget) -> Result<Self> {
        let mut ids = <[BTreeSet<u32>; 2]>::default();
        for (rule, suspects) in RULES.into_iter().zip(&mut ids) {
            let Some(check) = Check::new(rule, constraint, graph) else { continue };
            for id in check.all_ids() {
                budget.spend(2)?;
                suspects.extend(check.fault(id).map(|_| id));
            }
        }
        Ok(Self { constraint: constraint.clone(), graph: graph.clone(), ids })
    }

    pub fn move_to(&mut self, graph: &Graph, budget: &mut Budget) -> Result<()> {
        let old = std::mem::replace(&mut self.graph, graph.clone());
        let changes = ChangeSet::between(&old, graph);
        for (rule, suspects) in RULES.into_iter().zip(&mut self.ids) {
            let Some(check) = Check::new(rule, &self.constraint, graph) else { continue };
            let old_check = Check::new(rule, &self.constraint, &old);
            for id in changes.ids(self.constraint.entity) {
                budget.spend(2)?;
                if check.fault(id).is_some() {
                    suspects.insert(id);
                    // If one element had the key to itself, that is now at fault too, though it has not changed.
                    suspects.extend(old_check.as_ref().and_then(|old| old.first_with(&check.key_of(id)?)));
                }
            }
            while suspects.first().is_some_and(|id| check.fault(*id).is_none()) {
                budget.spend(2)?;
                suspects.pop_first();
            }
        }
        Ok(())
    }

    /// The first violation in the last graph.
    pub fn violation(&self) -> Result<()> {
        for (rule, suspects) in RULES.into_iter().zip(&self.ids) {
            if let Some(check) = Check::new(rule, &self.constraint, &self.graph) {
                check.run(suspects.iter().copied())?;
            }
        }
        Ok(())
    }
}
