//! Flat relational algebra (FRA), and the schema inference that leads to it.
//!
//! Going down the NRA plan, each operator adds the attributes that its expressions read (`p.name`, `labels(p)`) to
//! those required of its input, and uses a column in their place. An attribute travels to the leaf that binds its
//! element. Columns that nothing requires are dropped on the way.
//!
//! Where an element comes from no leaf (out of a list, a map, a path or `coalesce`), a `Lookup` reads the
//! attribute. One also does so above a grouping or a top-k, where the paper carries attributes through: there are
//! fewer rows above, and renaming a node then costs one row and not its whole group. It is also the one operator that reads
//! the clock.

use std::collections::BTreeSet;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::plan::algebra::Operator;
use crate::plan::expr::{Attribute, Expr, Operation, Var, Variables};
use crate::plan::gra::{JoinKind, Keys, SortKey};
use crate::plan::nra::{NestedRelation, Nra, result_tree};
use crate::{PlanTree, Type};

/// A view's query in FRA. It is plain data: any engine that has the expression evaluator can run it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fra {
    pub root: FlatRelation,
    pub outputs: Vec<Var>,
    pub order: Vec<SortKey>,
    pub variables: Variables,
    pub keys: Option<Keys>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FlatRelation {
    pub operator: Operator,
    pub inputs: Vec<FlatRelation>,
    /// The flat schema, in ascending order.
    pub schema: Vec<Var>,
    /// For get-vertices and get-edges: the columns that are attributes of its elements.
    pub attributes: Vec<(Var, Expr)>,
}

impl Fra {
    pub fn flatten(nested: &Nra) -> Self {
        let mut inference = Inference {
            variables: nested.variables.clone(),
            columns: HashMap::default(),
            attributes: HashMap::default(),
        };
        let (outputs, order, keys) = (nested.outputs.clone(), nested.order.clone(), nested.keys.clone());
        let hidden = order.iter().map(|key| key.var).chain(keys.iter().map(|keys| keys.var));
        let root = inference.flatten(&nested.root, &outputs.iter().copied().chain(hidden).collect());
        Self { root, outputs, order, variables: inference.variables, keys }
    }

    /// The columns of a stored row: the declared ones, then those that only the order needs.
    pub fn stored_columns(&self) -> Vec<Var> {
        self.outputs
            .iter()
            .copied()
            .chain(self.order.iter().map(|key| key.var).filter(|var| !self.outputs.contains(var)))
            .collect()
    }

    /// The order, with positions in a stored row for variables.
    pub fn row_order(&self) -> super::RowOrder {
        let columns = self.stored_columns();
        let position =
            |key: &SortKey| Some(SortKey { var: Var(columns.iter().position(|var| *var == key.var)? as u32), ..*key });
        std::sync::Arc::new(self.order.iter().filter_map(position).collect())
    }

    pub fn tree(&self) -> PlanTree {
        result_tree(&self.variables, &self.outputs, &self.order, self.root.tree(&self.variables))
    }
}

impl FlatRelation {
    fn new(operator: Operator, inputs: Vec<Self>, schema: &Required) -> Self {
        Self { operator, inputs, schema: schema.iter().copied().collect(), attributes: Vec::new() }
    }

    fn tree(&self, names: &Variables) -> PlanTree {
        self.operator.describe(names, &self.schema, self.inputs.iter().map(|input| input.tree(names)).collect())
    }
}

type Required = BTreeSet<Var>;

struct Inference {
    variables: Variables,
    /// The column of each attribute, and the reverse.
    columns: HashMap<(Var, Attribute), Var>,
    attributes: HashMap<Var, (Var, Attribute)>,
}

/// What an operator needs from below.
#[derive(Default)]
struct Needs {
    columns: Required,
    lookups: Vec<(Var, Expr)>,
}

impl Inference {
    fn column(&mut self, element: Var, attribute: &Attribute) -> Var {
        *self.columns.entry((element, attribute.clone())).or_insert_with(|| {
            let name = self.variables.show(&Expr::Var(element).attribute(attribute.clone())).to_string();
            let column = self.variables.add(name, Type::ANY);
            self.attributes.insert(column, (element, attribute.clone()));
            column
        })
    }

    /// The variable that a column is, or is an attribute of.
    fn source(&self, column: Var) -> Var {
        self.attributes.get(&column).map_or(column, |attribute| attribute.0)
    }

    fn definition(&self, column: Var) -> Option<(Var, Expr)> {
        self.attributes
            .get(&column)
            .map(|(element, attribute)| (column, Expr::Var(*element).attribute(attribute.clone())))
    }

    /// Rewrites an expression to read nothing but columns, and notes them. This is the paper's algorithm 2.
    fn extract(&mut self, expr: &mut Expr, needs: &mut Needs) {
        if expr.reads_only_attributes() {
            expr.rewrite(&mut |part| {
                part.as_attribute().map(|(element, attribute)| Expr::Var(self.column(element, attribute)))
            });
        }
        if !expr.is_flat() {
            let column = self.variables.add("", Type::ANY);
            needs.lookups.push((column, std::mem::replace(expr, Expr::Var(column))));
        }
        needs.columns.extend(expr.vars());
    }

    /// A relation with the needed columns, some of them looked up on top of `input`.
    fn supply(&mut self, input: &NestedRelation, needs: Needs) -> FlatRelation {
        if needs.lookups.is_empty() {
            return self.flatten(input, &needs.columns);
        }
        let input = self.flatten(input, &below_lookups(&needs.columns, &needs.lookups));
        FlatRelation::new(Operator::Lookup(needs.lookups), vec![input], &needs.columns)
    }

    /// The relation with exactly the required columns. This is the paper's algorithm 1.
    fn flatten(&mut self, relation: &NestedRelation, required: &Required) -> FlatRelation {
        let late = required.iter().filter(|column| !lets_attributes_through(relation, self.source(**column)));
        let lookups: Vec<(Var, Expr)> = late.filter_map(|column| self.definition(*column)).collect();
        if lookups.is_empty() {
            return self.flatten_operator(relation, required);
        }
        let input = self.flatten_operator(relation, &below_lookups(required, &lookups));
        FlatRelation::new(Operator::Lookup(lookups), vec![input], required)
    }

    fn flatten_operator(&mut self, relation: &NestedRelation, required: &Required) -> FlatRelation {
        let mut operator = relation.operator.clone();
        let Some(input) = relation.inputs.first() else {
            let attributes = required.iter().filter_map(|column| self.definition(*column)).collect();
            return FlatRelation { attributes, ..FlatRelation::new(operator, Vec::new(), required) };
        };
        let from_input = |inference: &Self, input: &NestedRelation, columns: &Required| -> Required {
            columns.iter().copied().filter(|column| input.has(inference.source(*column))).collect()
        };
        let mut needs = Needs { columns: from_input(self, input, required), lookups: Vec::new() };
        let mut others = Vec::new();
        match &mut operator {
            Operator::Selection(conjuncts) => {
                if !conjuncts.iter().all(Expr::is_flat) {
                    *conjuncts = vec![Expr::Apply(Operation::Holds, std::mem::take(conjuncts))];
                }
                conjuncts.iter_mut().for_each(|conjunct| self.extract(conjunct, &mut needs));
            }
            Operator::Projection(items) => {
                self.projection(items, required, &mut needs);
                if items.is_empty() {
                    return self.flatten(input, required);
                }
            }
            Operator::AllDifferent(edges) => needs.columns.extend(edges.iter()),
            Operator::TransitiveJoin { edge, forward } => needs.columns.extend([edge.ends(*forward).0]),
            Operator::ShortestPaths(search) => needs.columns.extend(&search.bound),
            Operator::Unwind { list, .. } => self.extract(list, &mut needs),
            Operator::SortAndTop(top) => {
                needs.columns.extend(top.order.iter().map(|key| key.var).chain(top.partition.clone()))
            }
            Operator::Grouping(grouping) => {
                needs.columns = grouping.partition.iter().chain(&grouping.keys).copied().collect();
                if required
                    .iter()
                    .all(|var| needs.columns.contains(var) || grouping.first.iter().all(|key| key.var != *var))
                {
                    grouping.first.clear();
                }
                needs.columns.extend(grouping.order.iter().chain(&grouping.first).map(|key| key.var));
                grouping
                    .aggregates
                    .iter_mut()
                    .flat_map(|item| &mut item.1.arguments)
                    .for_each(|argument| self.extract(argument, &mut needs));
                others.extend(
                    relation
                        .inputs
                        .get(1)
                        .map(|domain| self.flatten(domain, &grouping.partition.iter().copied().collect())),
                );
            }
            Operator::Union => others.extend(relation.inputs[1..].iter().map(|branch| self.flatten(branch, required))),
            Operator::Join(_) | Operator::Apply { .. } => {
                let (mut both, mut right_keys) =
                    (Needs { columns: required.clone(), lookups: Vec::new() }, Required::new());
                if let Operator::Join(join) = &mut operator {
                    join.condition.iter_mut().for_each(|conjunct| self.extract(conjunct, &mut both));
                    both.columns.extend(join.keys.iter().map(|key| key.0));
                    right_keys.extend(join.keys.iter().map(|key| key.1));
                } else if let Operator::Apply { imports, .. } = &operator {
                    both.columns.extend(imports);
                    right_keys.extend(imports);
                }
                needs.columns = from_input(self, input, &both.columns);
                if matches!(&operator, Operator::Join(join) if join.kind == JoinKind::Inner) {
                    // Where both sides have the element, a leaf on the right spares a lookup on the left.
                    let is_better_right = |element| has_leaf(&relation.inputs[1], element) && !has_leaf(input, element);
                    needs.columns.retain(|column| !self.attributes.get(column).is_some_and(|of| is_better_right(of.0)));
                }
                right_keys.extend(both.columns.difference(&needs.columns));
                others.push(self.flatten(&relation.inputs[1], &right_keys));
            }
            _ => {}
        }
        others.insert(0, self.supply(input, needs));
        FlatRelation::new(operator, others, required)
    }

    /// Keeps the items that are required or may fail. An attribute of an alias is the attribute of what it names.
    fn projection(&mut self, items: &mut Vec<(Var, Expr)>, required: &Required, needs: &mut Needs) {
        let of_alias = |column: &Var| {
            let (alias, attribute) = self.attributes.get(column)?;
            Some((*column, items.iter().find(|item| item.0 == *alias)?.1.clone().attribute(attribute.clone())))
        };
        let through_aliases: Vec<(Var, Expr)> = required.iter().filter_map(of_alias).collect();
        items.retain(|(var, expr)| required.contains(var) || expr.can_fail());
        items.extend(through_aliases);
        items.iter_mut().for_each(|item| self.extract(&mut item.1, needs));
    }
}

/// Whether an attribute of the element can be asked of the operator's inputs, or of the leaf that it is.
fn lets_attributes_through(relation: &NestedRelation, element: Var) -> bool {
    match &relation.operator {
        Operator::Argument | Operator::GetView { .. } | Operator::Grouping(_) | Operator::SortAndTop(_) => false,
        Operator::Projection(items) => items.iter().all(|item| item.0 != element || item.1.as_var().is_some()),
        Operator::Unwind { .. } | Operator::TransitiveJoin { .. } | Operator::ShortestPaths(_) => {
            relation.inputs[0].has(element)
        }
        _ => true,
    }
}

fn has_leaf(relation: &NestedRelation, element: Var) -> bool {
    let below = || relation.inputs.is_empty() || relation.inputs.iter().any(|input| has_leaf(input, element));
    relation.has(element) && lets_attributes_through(relation, element) && below()
}

/// The columns that a `Lookup` needs of its input in order to give `required`.
fn below_lookups(required: &Required, lookups: &[(Var, Expr)]) -> Required {
    let passed = required.iter().copied().filter(|column| lookups.iter().all(|lookup| lookup.0 != *column));
    passed.chain(lookups.iter().flat_map(|lookup| lookup.1.vars())).collect()
}
