//! Tells each step the edges bound before it with which it must not share a relationship.
//!
//! A list for each step would be quadratic in the length of a path. But edges with the same types in the same MATCH
//! clauses have the same rivals. So they share one list, and each sees the part that is bound by its turn.

use std::sync::Arc;

use foldhash::HashMap;
use retegraph_storage::{Name, Result};
use smallvec::SmallVec;

use crate::budget::Budget;
use crate::plan::expr::Var;
use crate::plan::gra::{Edge, Pattern};
use crate::plan::steps::{Rivals, Step};

/// Positions in [`Pattern::different`].
type Groups = SmallVec<[usize; 2]>;

/// Edges that have the same rivals.
#[derive(Default)]
struct Class {
    rivals: Vec<Var>,
    /// How many of the edges, in the order of the steps, have been considered.
    considered: usize,
    /// The steps, each with the number of rivals that it sees.
    members: Vec<(usize, usize)>,
}

#[allow(clippy::mutable_key_type, reason = "a name caches its token, but hashes and compares by its text")]
pub(super) fn assign(steps: &mut [Step], pattern: &Pattern, budget: &mut Budget) -> Result<()> {
    let mut groups_of = HashMap::<Var, Groups>::default();
    for (group, edges) in pattern.different.iter().enumerate() {
        edges.iter().for_each(|edge| groups_of.entry(*edge).or_default().push(group));
    }
    let mut classes = HashMap::<(SmallVec<[&[Name]; 1]>, &Groups), Class>::default();
    let mut earlier: Vec<(&Edge, &Groups)> = Vec::new();
    for (position, step) in steps.iter().enumerate() {
        let Some(edge) = step.action.edge().map(|at| &pattern.edges[at]) else { continue };
        let Some(groups) = groups_of.get(&edge.var) else { continue };
        let class = classes.entry((edge.hops().iter().map(|hop| &hop.types[..]).collect(), groups)).or_default();
        for (other, other_groups) in &earlier[class.considered..] {
            budget.spend_bytes(size_of_val(&other.hops()[0].types[..]))?;
            if groups.iter().any(|group| other_groups.contains(group)) && edge.may_share_relationship_with(other) {
                class.rivals.push(other.var);
            }
        }
        class.considered = earlier.len();
        class.members.push((position, class.rivals.len()));
        earlier.push((edge, groups));
    }
    for class in classes.into_values() {
        let list: Arc<[Var]> = class.rivals.into();
        for (position, count) in class.members {
            steps[position].rivals = Rivals { list: list.clone(), count };
        }
    }
    Ok(())
}
