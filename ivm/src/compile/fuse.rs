//! Recognises the parts of an FRA plan that only join get-edges and get-vertices, and fuses each into one pattern.

use foldhash::HashMap;
use retegraph_query::plan::algebra::{Join, Operator};
use retegraph_query::plan::expr::{Expr, Operation, Var};
use retegraph_query::plan::fra::FlatRelation;
use retegraph_query::plan::gra::{JoinKind, Pattern};

use crate::operators::PatternSpec;

/// The search for a branch to count is cubic.
const MAX_EDGES_TO_SPLIT: usize = 16;

#[derive(Clone)]
pub struct Fused {
    /// With a repetition it is neither joined with another, nor split, nor probed.
    pub pattern: Pattern,
    /// What each column that is no element stands for.
    columns: HashMap<Var, Expr>,
}

/// A pattern in two parts that share one vertex. Of `counted`, only the number of matches at that vertex matters.
pub struct Split {
    pub rest: Fused,
    pub counted: Fused,
    pub cut: Var,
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
            Operator::GetPattern(whole) | Operator::GetFirst(whole, _) => pattern = (**whole).clone(),
            _ => return None,
        }
        Some(Self { pattern, columns: relation.attributes.iter().cloned().collect() })
    }

    /// The relation as one pattern without repetitions, if it can be one. Its columns may be computed.
    pub fn whole(relation: &FlatRelation) -> Option<Self> {
        let Some(input) = relation.inputs.first() else {
            let is_plain = matches!(relation.operator, Operator::GetVertices(_) | Operator::GetEdges { .. });
            return Self::leaf(relation).filter(|_| is_plain);
        };
        let mut fused = Self::whole(input)?;
        let never_fails = |expr: &Expr| !expr.can_fail() || matches!(expr, Expr::Apply(Operation::JoinKey, _));
        match &relation.operator {
            Operator::Join(join) => {
                let right = Self::whole(&relation.inputs[1])?;
                fused.can_join(join, &right).then(|| fused.join(right))
            }
            // A computed column is not put into another, which could double the expression each time.
            Operator::Projection(items)
                if items.iter().all(|item| never_fails(&item.1) && fused.is_shallow(&item.1)) =>
            {
                fused.project(items);
                Some(fused)
            }
            operator => fused.absorb(operator).then_some(fused),
        }
    }

    fn is_shallow(&self, expr: &Expr) -> bool {
        let is_computed = |column: &Expr| !column.operands().is_empty() && column.as_attribute().is_none();
        expr.uses_only(|var| !self.columns.get(&var).is_some_and(is_computed))
    }

    fn project(&mut self, items: &[(Var, Expr)]) {
        let items: Vec<(Var, Expr)> = items.iter().map(|(var, expr)| (*var, self.unflatten(expr))).collect();
        self.columns.extend(items);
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
            Operator::Projection(items) if items.iter().all(|item| item.1.operands().is_empty()) => self.project(items),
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
        natural
            && join.keys.iter().all(on_vertex)
            && [self, right].iter().all(|side| !side.can_fail() && !side.pattern.has_repetition())
    }

    pub fn join(mut self, right: Self) -> Self {
        self.pattern.absorb(right.pattern);
        self.columns.extend(right.columns);
        self
    }

    /// Pushes a count below the join: finds the largest branch of the pattern that gives no column. Kept as a
    /// number for each node at its root, it spares a change elsewhere the listing of that branch's matches.
    pub fn split_off_counted(&self, schema: &[Var]) -> Option<Split> {
        let pattern = &self.pattern;
        if !(2..=MAX_EDGES_TO_SPLIT).contains(&pattern.edges.len())
            || self.can_fail()
            || pattern.has_repetition()
            || self.spec(&[]).is_pinned()
        {
            return None;
        }
        let shown: Vec<Var> = schema.iter().flat_map(|column| self.unflatten(&Expr::Var(*column)).vars()).collect();
        let roots = pattern.edges.iter().flat_map(|edge| [(edge.from, edge.var), (edge.to, edge.var)]);
        let branches = roots.map(|(cut, edge)| (cut, self.branch(cut, edge))).filter(|(_, branch)| {
            let has_vertex = branch.iter().any(|var| pattern.vertex(*var).is_some());
            has_vertex
                && !branch.iter().any(|var| shown.contains(var))
                && pattern.edges.iter().any(|edge| !branch.contains(&edge.var))
        });
        let (cut, branch) = branches.rev().max_by_key(|(_, branch)| branch.len())?;
        let part = |inside: bool| {
            let (belongs, mut part) = (|var: &Var| branch.contains(var) == inside, self.clone());
            part.pattern.vertices.retain(|vertex| vertex.var == cut || belongs(&vertex.var));
            part.pattern.edges.retain(|edge| belongs(&edge.var));
            part.pattern.different.iter_mut().for_each(|group| group.retain(belongs));
            part.pattern
                .predicates
                .retain(|predicate| predicate.vars().iter().any(|var| branch.contains(var)) == inside);
            part
        };
        Some(Split { rest: part(false), counted: part(true), cut })
    }

    /// The elements that hang together with an edge when the vertex `cut` is taken out: through their ends,
    /// through a predicate, or by having to differ.
    fn branch(&self, cut: Var, edge: Var) -> Vec<Var> {
        let pattern = &self.pattern;
        let by_edges = pattern.edges.iter().map(|edge| {
            [edge.var, edge.from, edge.to].into_iter().chain(pattern.rivals(edge).map(|rival| rival.var)).collect()
        });
        let mut ties: Vec<Vec<Var>> = by_edges.chain(pattern.predicates.iter().map(Expr::vars)).collect();
        let mut branch = vec![edge];
        while let Some(tie) = ties.iter().position(|tie| tie.iter().any(|var| branch.contains(var))) {
            for var in ties.swap_remove(tie) {
                branch.extend((var != cut && !branch.contains(&var)).then_some(var));
            }
        }
        branch
    }

    /// The pattern with its variables numbered from zero, so that equal patterns of different views compare equal.
    pub fn spec(&self, schema: &[Var]) -> PatternSpec {
        let (pattern, numbers) = self.pattern.numbered();
        let output = |var: &Var| {
            let mut expr = self.unflatten(&Expr::Var(*var));
            expr.substitute(&mut |var| Some(Expr::Var(numbers[&var])));
            expr
        };
        PatternSpec { pattern, outputs: schema.iter().map(output).collect() }
    }
}
