//! Expressions after name resolution. One-shot queries and views evaluate the same trees with the same code.
//!
//! Nearly everything is an operation over operands, so that analyses need no case for each construct. The binder
//! turns every run-time type check into a [`Operation::Cast`], which makes it plain which expressions can fail.

mod display;

use std::sync::Arc;

use retegraph_storage::{Name, Text, Value};
use retegraph_syntax::ast::{BinaryOp, ComparisonOp, NormalForm, Quantifier, TypeExpr, UnaryOp};
use serde::{Deserialize, Serialize};

pub use display::{Listed, Shown};

use crate::Type;
use crate::functions::{Function, Volatility};
use crate::plan::gra::Subquery;

/// A position in a frame or row. In a plan, each variable of the statement has a position of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Var(pub u32);

impl Var {
    #[inline]
    pub fn slot(self) -> usize {
        self.0 as usize
    }
}

/// The names and types of a statement's variables.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Variables(Vec<(Text, Type)>);

impl Variables {
    /// An empty name makes an anonymous variable.
    pub fn add(&mut self, name: impl Into<Text>, kind: Type) -> Var {
        self.0.push((name.into(), kind));
        Var(self.0.len() as u32 - 1)
    }

    pub(crate) fn name_if_anonymous(&mut self, var: Var, name: &str) {
        if self.name(var).is_empty() {
            self.0[var.slot()].0 = name.into();
        }
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn name(&self, var: Var) -> &Text {
        &self.0[var.slot()].0
    }

    pub fn kind(&self, var: Var) -> Type {
        self.0[var.slot()].1
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Expr {
    Literal(Value),
    Parameter(Text),
    Var(Var),
    /// A variable bound by an enclosing comprehension, quantifier, `reduce` or `Let`.
    Local(Var),
    Apply(Operation, Vec<Expr>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Operation {
    List,
    /// The keys of the operands.
    Map(Vec<Text>),
    /// The first map with the entries of the second laid over it.
    Extend,
    /// Reads the graph. The operand is known to be an element or null.
    Attribute(Attribute),
    /// `.key` on what is known to be a map or null.
    Key(Text),
    /// `.key` on anything else.
    Field {
        key: Name,
        maybe_element: bool,
    },
    Subscript {
        maybe_element: bool,
    },
    /// List, from, to.
    Slice,
    /// The operand, after a check of its type. Where a list is due, any other value becomes a list of one.
    Cast(Type),
    And,
    Or,
    Xor,
    /// Whether every operand is true, as a filter decides it: see [`Expr::all_hold`].
    Holds,
    /// Whether the operand is true or fails. It prunes a search, and leaves the error to a test of the whole match.
    MayHold,
    /// A list of the operand's join key, an empty list if the operand fails, or null if it equals nothing.
    JoinKey,
    /// What `JoinKey` gives for the items of a list, once each and at least one.
    JoinKeys,
    /// `IN`, for a sorted list of join keys, by binary search.
    InSorted,
    Unary(UnaryOp),
    Binary(BinaryOp),
    Compare(ComparisonOp),
    IsTyped(Arc<TypeExpr>),
    IsNormalized(NormalForm),
    /// Whether the list of labels has all, or any, of the names that the second operand gives.
    HasLabels {
        any: bool,
    },
    /// Pairs of condition and result, then the default.
    Case,
    Coalesce,
    /// Value, body.
    Let(Var),
    /// List, filter, projection.
    Comprehension(Var),
    /// List, predicate.
    Quantified(Quantifier, Var),
    /// Initial value, list, step.
    Reduce {
        accumulator: Var,
        item: Var,
    },
    /// `total` says that the call cannot fail.
    Call {
        function: Function,
        total: bool,
    },
    /// A node, then pairs of a relationship (or a path) and the node that it leads to.
    Path,
    /// Every `stride`-th node or relationship of a path from `offset` on, one for each `stride` relationships.
    PathItems {
        nodes: bool,
        offset: usize,
        stride: usize,
    },
    /// The operands are the values of the subquery's imports.
    Subquery(Arc<Subquery>),
    /// In a view with parameters: the part at this position of the key whose number is the operand. The text names it.
    KeyPart(usize, Text),
    /// In a view: the operand, which has a `Clock` in it. Evaluating it also finds until when its value stays.
    Timed,
    /// A call that reads the clock, inside `Timed`.
    Clock(Function),
}

/// What an expression can ask of a node or relationship.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Attribute {
    ElementId,
    Property(Name),
    /// All properties as a map. A map stands for itself.
    Properties,
    /// A node's labels, or a list of a relationship's type.
    Labels,
    /// Whether a node has the label, or a relationship the type.
    HasLabel(Name),
    Type,
    Start,
    End,
}

impl Operation {
    pub fn of<const N: usize>(self, operands: [Expr; N]) -> Expr {
        Expr::Apply(self, operands.into())
    }

    fn can_fail(&self) -> bool {
        use Operation::*;
        match self {
            Field { .. } | Subscript { .. } | Slice | Cast(_) | HasLabels { .. } | Reduce { .. } | Timed => true,
            Unary(op) => matches!(op, UnaryOp::Plus | UnaryOp::Minus),
            Binary(op) => !matches!(op, BinaryOp::In | BinaryOp::StartsWith | BinaryOp::EndsWith | BinaryOp::Contains),
            Call { total, .. } => !total,
            Subquery(subquery) => subquery.plan.can_fail(),
            _ => false,
        }
    }

    pub fn reads_graph(&self) -> bool {
        match self {
            Self::Attribute(_) | Self::Subquery(_) => true,
            Self::Field { maybe_element, .. } | Self::Subscript { maybe_element } => *maybe_element,
            _ => false,
        }
    }

    /// How many of the first operands are evaluated whatever their values are.
    pub fn strict_operands(&self) -> usize {
        use Operation::*;
        match self {
            Holds | MayHold | JoinKey | JoinKeys => 0,
            And | Or | Case | Coalesce | Let(_) | Comprehension(_) | Quantified(..) => 1,
            Reduce { .. } => 2,
            _ => usize::MAX,
        }
    }
}

impl Expr {
    pub const NULL: Self = Self::Literal(Value::Null);
    pub const TRUE: Self = Self::Literal(Value::Bool(true));

    pub fn equal(left: Self, right: Self) -> Self {
        Operation::Compare(ComparisonOp::Equal).of([left, right])
    }

    pub fn negated(self) -> Self {
        Operation::Unary(UnaryOp::Not).of([self])
    }

    pub fn attribute(self, attribute: Attribute) -> Self {
        Operation::Attribute(attribute).of([self])
    }

    pub fn operands(&self) -> &[Self] {
        if let Self::Apply(_, operands) = self { operands } else { &[] }
    }

    pub fn as_var(&self) -> Option<Var> {
        if let Self::Var(var) = self { Some(*var) } else { None }
    }

    /// `v.key`, `labels(v)` and the like, directly on a variable.
    pub fn as_attribute(&self) -> Option<(Var, &Attribute)> {
        match self {
            Self::Apply(Operation::Attribute(attribute), operands) => Some((operands[0].as_var()?, attribute)),
            _ => None,
        }
    }

    /// The two sides of an `=`, in both orders.
    pub fn equated_sides(&self) -> impl Iterator<Item = (&Self, &Self)> {
        let sides = match self {
            Self::Apply(Operation::Compare(ComparisonOp::Equal), sides) => Some((&sides[0], &sides[1])),
            _ => None,
        };
        sides.into_iter().flat_map(|(left, right)| [(left, right), (right, left)])
    }

    /// Calls `visit` with this expression and every one inside it. Subqueries are closed, and are not entered.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        self.operands().iter().for_each(|operand| operand.walk(visit));
    }

    pub fn any(&self, test: &impl Fn(&Self) -> bool) -> bool {
        test(self) || self.operands().iter().any(|operand| operand.any(test))
    }

    fn any_operation(&self, test: impl Fn(&Operation) -> bool) -> bool {
        self.any(&|expr| matches!(expr, Self::Apply(operation, _) if test(operation)))
    }

    /// Replaces, from the top down, each expression for which `replacement` has one.
    pub fn rewrite(&mut self, replacement: &mut impl FnMut(&Self) -> Option<Self>) {
        if let Some(new) = replacement(self) {
            *self = new;
        } else if let Self::Apply(_, operands) = self {
            operands.iter_mut().for_each(|operand| operand.rewrite(replacement));
        }
    }

    pub fn substitute(&mut self, value_of: &mut impl FnMut(Var) -> Option<Self>) {
        self.rewrite(&mut |expr| value_of(expr.as_var()?));
    }

    pub fn for_each_var(&self, visit: &mut impl FnMut(Var)) {
        self.walk(&mut |expr| expr.as_var().into_iter().for_each(&mut *visit));
    }

    /// In ascending order, without repeats.
    pub fn vars(&self) -> Vec<Var> {
        let mut vars = Vec::new();
        self.for_each_var(&mut |var| vars.push(var));
        vars.sort_unstable();
        vars.dedup();
        vars
    }

    pub fn uses_only(&self, available: impl Fn(Var) -> bool) -> bool {
        !self.any(&|expr| expr.as_var().is_some_and(|var| !available(var)))
    }

    pub fn uses(&self, var: Var) -> bool {
        !self.uses_only(|other| other != var)
    }

    pub fn can_fail(&self) -> bool {
        match self {
            Self::Apply(Operation::MayHold, _) => false,
            Self::Apply(operation, operands) => operation.can_fail() || operands.iter().any(Self::can_fail),
            _ => false,
        }
    }

    pub fn reads_graph(&self) -> bool {
        self.any_operation(Operation::reads_graph)
    }

    pub fn has_subquery(&self) -> bool {
        self.any_operation(|operation| matches!(operation, Operation::Subquery(_)))
    }

    pub fn is_random(&self) -> bool {
        self.any_operation(
            |operation| matches!(operation, Operation::Call { function, .. } if function.volatility == Volatility::Random),
        )
    }

    /// Whether it may be evaluated anywhere, and any number of times.
    pub fn is_plain(&self) -> bool {
        !self.has_subquery() && !self.is_random()
    }

    /// Whether all it reads of the graph are attributes of variables, which schema inference can turn into columns.
    pub fn reads_only_attributes(&self) -> bool {
        match self {
            _ if self.as_attribute().is_some() => true,
            Self::Apply(operation, operands) => {
                !operation.reads_graph() && operands.iter().all(Self::reads_only_attributes)
            }
            _ => true,
        }
    }

    /// Whether its value follows from a row with such columns.
    pub fn is_flat(&self) -> bool {
        self.reads_only_attributes() && !self.any_operation(|operation| *operation == Operation::Timed)
    }

    /// For an expression of a view. Its subqueries count too.
    pub fn is_timed(&self) -> bool {
        self.any_operation(|operation| match operation {
            Operation::Subquery(subquery) => subquery.plan.any(|op| op.expressions().into_iter().any(Self::is_timed)),
            operation => *operation == Operation::Timed,
        })
    }

    /// Whether it is itself a call that reads the clock, as the binder writes one.
    pub fn is_clock_call(&self) -> bool {
        let Self::Apply(Operation::Call { function, .. }, operands) = self else { return false };
        let is_zone = |key: &Text| key.eq_ignore_ascii_case("timezone");
        match (function.volatility, &operands[function.required.min(operands.len())..]) {
            (Volatility::Clock, _) | (Volatility::ClockByDefault, []) => true,
            (Volatility::ClockByDefault, [Self::Literal(Value::Map(map))]) => map.iter().all(|entry| is_zone(&entry.0)),
            (Volatility::ClockByDefault, [Self::Apply(Operation::Map(keys), _)]) => keys.iter().all(is_zone),
            _ => false,
        }
    }

    /// Splits a condition at its ANDs.
    pub fn push_conjuncts(self, conjuncts: &mut Vec<Self>) {
        match self {
            Self::Apply(Operation::And, operands) => {
                operands.into_iter().for_each(|part| part.push_conjuncts(conjuncts))
            }
            Self::Literal(Value::Bool(true)) => {}
            other => conjuncts.push(other),
        }
    }
}
