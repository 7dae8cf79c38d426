//! What a query does with the entries of the maps that a procedure yields.

use foldhash::HashMap;
use retegraph_storage::Text;
use retegraph_syntax::ast::UnaryOp;

use super::{Gra, Op};
use crate::Type;
use crate::plan::expr::{Attribute, Expr, Operation, Var};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyUse {
    #[default]
    None,
    /// The query could not tell a node or relationship there from the map of its properties.
    Fields,
    Whole,
}

#[derive(Default)]
pub struct KeyUses {
    of_all: KeyUse,
    by_key: HashMap<Text, KeyUse>,
    /// The variables that stand for a map, or for its entry with a key.
    aliases: HashMap<Var, Option<Text>>,
}

impl KeyUses {
    /// For the maps in one column of the chosen procedures.
    pub fn new(query: &Gra, is_chosen: impl Fn(&str) -> bool, column: usize) -> Self {
        let mut uses = Self::default();
        let mut unseen_calls = query.procedures.iter().filter(|name| is_chosen(name)).count();
        query.plan.walk(&mut |op| {
            if let Op::Projection(items) = op {
                return items.iter().for_each(|(var, expr)| uses.define(*var, expr));
            }
            op.expressions().into_iter().for_each(|expr| uses.visit(expr, KeyUse::Whole));
            op.direct_uses().into_iter().for_each(|var| uses.visit(&Expr::Var(var), KeyUse::Whole));
            if let Op::Procedure { name, yields, .. } = op
                && is_chosen(name)
            {
                unseen_calls = unseen_calls.saturating_sub(1);
                uses.aliases.extend(yields.iter().filter(|item| item.0 == column).map(|item| (item.1, None)));
            }
        });
        query.outputs.iter().for_each(|var| uses.visit(&Expr::Var(*var), KeyUse::Whole));
        // A call inside an expression has variables of its own.
        if unseen_calls > 0 {
            uses.of_all = KeyUse::Whole;
        }
        uses
    }

    pub fn of(&self, key: &str) -> KeyUse {
        self.by_key.get(key).copied().unwrap_or_default().max(self.of_all)
    }

    fn alias_of(&self, expr: &Expr) -> Option<Option<Text>> {
        match expr {
            Expr::Var(var) => self.aliases.get(var).cloned(),
            Expr::Apply(Operation::Key(key), map) if self.alias_of(&map[0]) == Some(None) => Some(Some(key.clone())),
            _ => None,
        }
    }

    fn define(&mut self, var: Var, expr: &Expr) {
        match self.alias_of(expr) {
            Some(alias) => _ = self.aliases.insert(var, alias),
            None => self.visit(expr, KeyUse::Whole),
        }
    }

    fn visit(&mut self, expr: &Expr, how: KeyUse) {
        match (self.alias_of(expr), expr) {
            (Some(Some(key)), _) => _ = self.by_key.insert(key.clone(), self.of(&key).max(how)),
            (Some(None), _) => self.of_all = KeyUse::Whole,
            (None, Expr::Apply(Operation::Unary(UnaryOp::IsNull | UnaryOp::IsNotNull), operands)) => {
                let is_entry_or_other = |operand: &&Expr| self.alias_of(operand) != Some(None);
                operands.first().filter(is_entry_or_other).into_iter().for_each(|it| self.visit(it, KeyUse::Fields));
            }
            (None, Expr::Apply(operation, operands)) => {
                let how = match operation {
                    Operation::Field { .. } | Operation::Attribute(Attribute::Properties) => KeyUse::Fields,
                    Operation::Cast(kind) if Type::MAP.or(Type::ELEMENT).is(*kind) => how,
                    _ => KeyUse::Whole,
                };
                operands.iter().for_each(|operand| self.visit(operand, how));
            }
            _ => {}
        }
    }
}
