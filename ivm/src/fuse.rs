//! Recognises the parts of an FRA plan that only join get-edges and get-vertices, and fuses each into one pattern.

use foldhash::HashMap;
use retegraph_query::algebra::{Join, Operator};
use retegraph_query::expr::{Expr, Var};
use retegraph_query::fra::FlatRelation;
use retegraph_query::gra::{JoinKind, Pattern};

use crate::operators::PatternSpec;

#[derive(Clone)]
pub struct Fused {
    pub pattern: Pattern,
    /// What each column that is no element stands for.
    columns: HashMap<Var, Expr>,
}

impl Fused {
    pub fn leaf(relation: &FlatRelation) -> Option<Self> {
        let mut pattern = Pattern::default();
        match &relation.operator {
            Operator::GetVertices(vertex) => pattern.add_vertex(vertex.clone()),
            Operator::GetEdges { from, edge, to } => {
                [from, to].into_iter().for_each(|vertex| pattern.add_vertex(vertex.clone()));
                pattern.edges.push(edge.clone());
            }
            _ => return None,
        }
        Some(Self { pattern, columns: relation.attributes.iter().cloned().collect() })
    }

    /// A predicate that can fail must do so on the rows of this pattern, whether or not they go on to match more.
    pub fn can_fail(&self) -> bool {
        self.pattern.predicates.iter().any(Expr::can_fail)
    }

    fn unflatten(&self, expr: &Expr) -> Expr {
        let mut expr = expr.clone();
        expr.substitute(&mut |var| self.columns.get(&var).cloned());
        expr
    }

    /// Takes in a unary operator, if it can.
    pub fn absorb(&mut self, operator: &Operator) -> bool {
        match operator {
            Operator::Projection(items) if items.iter().all(|item| item.1.operands().is_empty()) => {
                let items: Vec<(Var, Expr)> = items.iter().map(|(var, expr)| (*var, self.unflatten(expr))).collect();
                self.columns.extend(items);
            }
            _ if self.can_fail() => return false,
            Operator::Selection(conjuncts) => {
                let conjuncts: Vec<Expr> = conjuncts.iter().map(|conjunct| self.unflatten(conjunct)).collect();
                self.pattern.predicates.extend(conjuncts);
            }
            Operator::AllDifferent(edges) => self.pattern.different.push(edges.clone()),
            _ => return false,
        }
        true
    }

    pub fn can_join(&self, join: &Join, right: &Self) -> bool {
        let on_vertex =
            |(a, b): &(Var, Var)| a == b && self.pattern.vertex(*a).is_some() && right.pattern.vertex(*a).is_some();
        let natural = join.kind == JoinKind::Inner && join.condition.is_empty() && !join.keys.is_empty();
        natural && join.keys.iter().all(on_vertex) && !self.can_fail() && !right.can_fail()
    }

    pub fn join(mut self, right: Self) -> Self {
        self.pattern.absorb(right.pattern);
        self.columns.extend(right.columns);
        self
    }

    /// The pattern with its variables numbered from zero, so that equal patterns of different views compare equal.
    pub fn spec(&self, schema: &[Var]) -> PatternSpec {
        let numbers: HashMap<Var, Var> = self.pattern.elements().zip((0..).map(Var)).collect();
        let renumber = |mut expr: Expr| {
            expr.substitute(&mut |var| Some(Expr::Var(numbers[&var])));
            expr
        };
        let mut pattern = self.pattern.clone();
        let edge_vars = pattern.edges.iter_mut().flat_map(|edge| [&mut edge.var, &mut edge.from, &mut edge.to]);
        let vertex_vars = pattern.vertices.iter_mut().map(|vertex| &mut vertex.var);
        edge_vars.chain(vertex_vars).chain(pattern.different.iter_mut().flatten()).for_each(|var| *var = numbers[var]);
        pattern.predicates = pattern.predicates.into_iter().map(renumber).collect();
        PatternSpec { pattern, outputs: schema.iter().map(|var| renumber(self.unflatten(&Expr::Var(*var)))).collect() }
    }
}
