//! Runs patterns that differ only in a constant as one.
//!
//! A thousand views of `(:Account {id: 7})-->()-->(x)`, each with an id of its own, would each have to look at every
//! new relationship. Instead one pattern asks for any of the ids and adds the id to its rows, and a sorted table
//! hands each row to the members whose constant it fits. The members themselves no longer watch the graph.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use retegraph_query::ast::ComparisonOp;
use retegraph_query::exec::Budget;
use retegraph_query::plan::expr::{Expr, Operation};
use retegraph_storage::{Graph, Result, Value};

use super::round::Round;
use super::{Network, Running};
use crate::Delta;
use crate::operators::{PatternSpec, Spec, Unit};
use crate::pass::ViewTables;

/// Fewer patterns than this are cheaper on their own.
const MIN_MEMBERS: usize = 4;

/// A pattern with one comparison of an attribute and a constant taken out.
#[derive(PartialEq, Eq, Hash)]
struct Template {
    rest: PatternSpec,
    attribute: Expr,
    op: ComparisonOp,
}

/// The patterns of one template.
#[derive(Default)]
struct Patterns {
    /// Those that are in no family, with their constants.
    ungrouped: BTreeMap<usize, Value>,
    family: Option<usize>,
}

#[derive(Default)]
pub struct Families {
    by_template: HashMap<Arc<Template>, Patterns>,
    /// The templates of each pattern. A member keeps only that of its family, with its constant.
    templates_of: HashMap<usize, Vec<(Arc<Template>, Value)>>,
    /// The templates that have gained an ungrouped pattern.
    grown: Vec<Arc<Template>>,
}

/// The members of a family, by their constants. The attribute is the last column of the family's rows.
pub struct Routes {
    op: ComparisonOp,
    members: BTreeMap<Value, Vec<usize>>,
}

/// Errors have no column to be routed by, so a pattern that can fail has no template.
fn templates(spec: &PatternSpec) -> Vec<(Template, Value)> {
    let template = |(position, predicate): (usize, &Expr)| {
        let Expr::Apply(Operation::Compare(op), sides) = predicate else { return None };
        let (Some(_), Expr::Literal(constant)) = (sides[0].as_attribute(), &sides[1]) else { return None };
        let is_routable =
            *op == ComparisonOp::Equal || (*op != ComparisonOp::NotEqual && constant.as_float().is_some());
        let (constant, mut rest) = (constant.join_key().filter(|_| is_routable)?, spec.clone());
        rest.pattern.predicates.remove(position);
        Some((Template { rest, attribute: sides[0].clone(), op: *op }, constant))
    };
    const MAX_TEMPLATES: usize = 8;
    let predicates = &spec.pattern.predicates;
    if predicates.iter().any(Expr::can_fail) {
        Vec::new()
    } else {
        predicates.iter().enumerate().filter_map(template).take(MAX_TEMPLATES).collect()
    }
}

impl Template {
    /// The pattern that gives the rows of all these constants, which are sorted.
    fn for_all(&self, constants: Vec<Value>) -> PatternSpec {
        let (operation, operand) = match self.op {
            ComparisonOp::Equal => (Operation::InSorted, constants.into()),
            ComparisonOp::Less | ComparisonOp::LessOrEqual => {
                (Operation::Compare(self.op), constants.last().cloned().into())
            }
            _ => (Operation::Compare(self.op), constants.first().cloned().into()),
        };
        let mut spec = self.rest.clone();
        spec.pattern.predicates.push(operation.of([self.attribute.clone(), Expr::Literal(operand)]));
        spec.outputs.push(self.attribute.clone());
        spec
    }
}

impl Routes {
    pub fn members(&self) -> impl Iterator<Item = usize> {
        self.members.values().flatten().copied()
    }

    fn members_for(&self, value: &Value) -> impl Iterator<Item = usize> {
        use std::ops::Bound::{Excluded, Included, Unbounded};
        let value = value.canonical();
        let constants = match self.op {
            ComparisonOp::Greater => (Unbounded, Excluded(value)),
            ComparisonOp::GreaterOrEqual => (Unbounded, Included(value)),
            ComparisonOp::Less => (Excluded(value), Unbounded),
            ComparisonOp::LessOrEqual => (Included(value), Unbounded),
            _ => (Included(value.clone()), Included(value)),
        };
        self.members.range(constants).flat_map(|(_, members)| members).copied()
    }
}

impl Families {
    pub fn register(&mut self, spec: &Spec, slot: usize) {
        let Spec::Pattern(pattern) = spec else { return };
        for (template, constant) in templates(pattern) {
            let template =
                self.by_template.get_key_value(&template).map_or_else(|| Arc::new(template), |known| known.0.clone());
            self.by_template.entry(template.clone()).or_default().ungrouped.insert(slot, constant.clone());
            self.templates_of.entry(slot).or_default().push((template.clone(), constant));
            self.grown.push(template);
        }
    }

    /// The family that gives a pattern its rows, if one does.
    pub fn family_of(&self, slot: usize) -> impl Iterator<Item = usize> {
        let templates = self.templates_of.get(&slot).into_iter().flatten();
        templates.filter_map(|(template, _)| self.by_template.get(template)?.family)
    }

    /// Takes a pattern off the lists of ungrouped ones, and returns its templates.
    fn withdraw(&mut self, slot: usize) -> Vec<(Arc<Template>, Value)> {
        let templates = self.templates_of.remove(&slot).unwrap_or_default();
        for (template, _) in &templates {
            let Some(patterns) = self.by_template.get_mut(template) else { continue };
            patterns.ungrouped.remove(&slot);
            if patterns.ungrouped.is_empty() && patterns.family.is_none() {
                self.by_template.remove(template);
            }
        }
        templates
    }
}

impl Network {
    /// Merges the patterns of newly attached views into families. `graph` is the one that the network is at.
    pub fn form_families(&mut self, graph: &Graph) -> Result<()> {
        while let Some(template) = self.families.grown.pop() {
            let Some(patterns) = self.families.by_template.get(&template) else { continue };
            if patterns.ungrouped.len() >= if patterns.family.is_some() { 1 } else { MIN_MEMBERS } {
                self.enlarge_family(template, graph)?;
            }
        }
        Ok(())
    }

    fn enlarge_family(&mut self, template: Arc<Template>, graph: &Graph) -> Result<()> {
        let Patterns { ungrouped, family } = &self.families.by_template[&template];
        let (ungrouped, old) = (ungrouped.clone(), *family);
        let old_routes = old.and_then(|old| self.nodes[old].as_ref()?.routes.as_ref());
        let old_constants = old_routes.into_iter().flat_map(|routes| routes.members.keys());
        let mut constants: Vec<Value> = old_constants.chain(ungrouped.values()).cloned().collect();
        constants.sort();
        constants.dedup();
        let spec = Spec::Pattern(template.for_all(constants));
        let no_tables = ViewTables::new();
        let mut round = Round::of_filling(graph, &no_tables, Budget::default());
        let running = Running::prepare(&spec, &mut round.pass(&Default::default()))?;

        let mut members = old.and_then(|old| self.node(old).routes.take()).map(|old| old.members).unwrap_or_default();
        ungrouped.iter().for_each(|(slot, constant)| members.entry(constant.clone()).or_default().push(*slot));
        old.into_iter().for_each(|old| self.discard(old));
        let family = self.insert(Arc::new((spec, Vec::new())), running);
        // It must run before its members, some of which are older.
        self.node(family).age = 0;
        self.node(family).routes = Some(Routes { op: template.op, members });
        self.families.by_template.entry(template.clone()).or_default().family = Some(family);
        for (slot, constant) in ungrouped {
            self.families.withdraw(slot);
            self.families.templates_of.insert(slot, vec![(template.clone(), constant)]);
            self.unsubscribe(slot);
            self.node(slot).running.operator = Box::new(Unit);
        }
        Ok(())
    }

    /// The family goes on asking for the constant until it is next enlarged. Nobody gets those rows.
    pub(super) fn leave_family(&mut self, slot: usize) {
        for (template, constant) in self.families.withdraw(slot) {
            let Some(family) = self.families.by_template.get(&template).and_then(|patterns| patterns.family) else {
                continue;
            };
            let Some(Routes { members, .. }) = &mut self.node(family).routes else { continue };
            if members.get_mut(&constant).is_some_and(|slots| {
                slots.retain(|member| *member != slot);
                slots.is_empty()
            }) {
                members.remove(&constant);
            }
            if members.is_empty() {
                self.discard(family);
                self.families.by_template.entry(template.clone()).or_default().family = None;
                self.families
                    .by_template
                    .retain(|_, patterns| patterns.family.is_some() || !patterns.ungrouped.is_empty());
            }
        }
    }

    /// Hands a family's rows to its members, as their output.
    pub(super) fn route(&mut self, slot: usize, rows: &Delta, budget: &mut Budget) -> Result<()> {
        let Some(routes) = self.node(slot).routes.take() else { return Ok(()) };
        let outcome = rows.rows.iter().try_for_each(|(row, diff)| {
            let Some((value, columns)) = row.split_last() else { return Ok(()) };
            routes.members_for(value).try_for_each(|member| {
                self.schedule(member);
                self.outputs[member].push_values(columns, diff);
                budget.spend(1)
            })
        });
        self.node(slot).routes = Some(routes);
        outcome
    }
}
