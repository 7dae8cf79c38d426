//! Expressions written back as Cypher, for plans.

use std::fmt::{self, Display, Formatter};

use retegraph_storage::Quoted;
use retegraph_syntax::ast::{BinaryOp, ComparisonOp, UnaryOp};

use super::{Attribute, Expr, Operation, Var, Variables};

/// Something that needs the names of variables to be displayed.
pub struct Shown<'a, T>(pub &'a T, pub &'a Variables);

/// Items with a separator between them.
pub struct Listed<I>(pub I, pub &'static str);

impl<I: Iterator<Item: Display> + Clone> Display for Listed<I> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut items = self.0.clone().enumerate();
        items.try_for_each(|(position, item)| write!(f, "{}{item}", if position == 0 { "" } else { self.1 }))
    }
}

impl Variables {
    pub fn show<'a, T>(&'a self, item: &'a T) -> Shown<'a, T> {
        Shown(item, self)
    }

    pub fn list<'a, T>(&'a self, items: &'a [T], separator: &'static str) -> impl Display + 'a
    where
        Shown<'a, T>: Display,
    {
        Listed(items.iter().map(|item| self.show(item)), separator)
    }
}

impl Display for Shown<'_, Var> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.1.name(*self.0).as_str() {
            "" => write!(f, "_{}", self.0.0),
            name => f.write_str(name),
        }
    }
}

/// A column and its definition.
impl Display for Shown<'_, (Var, Expr)> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (name, value) = (self.1.show(&self.0.0).to_string(), self.1.show(&self.0.1).to_string());
        if name == value { f.write_str(&value) } else { write!(f, "{value} AS {name}") }
    }
}

impl Display for Shown<'_, Expr> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0 {
            Expr::Literal(value) => value.fmt(f),
            Expr::Parameter(name) => write!(f, "${name}"),
            Expr::Var(var) | Expr::Local(var) => self.1.show(var).fmt(f),
            Expr::Apply(operation, operands) => write_operation(f, operation, operands, self.1),
        }
    }
}

fn write_operation(f: &mut Formatter<'_>, operation: &Operation, operands: &[Expr], names: &Variables) -> fmt::Result {
    use Operation::*;
    let at = |position: usize| names.show(&operands[position]);
    let enclosed = |position: usize| match &operands[position] {
        Expr::Apply(And | Or | Xor | Holds | Unary(_) | Binary(_) | Compare(_), _) => format!("({})", at(position)),
        _ => at(position).to_string(),
    };
    let infix = |symbol| Listed((0..operands.len()).map(enclosed), symbol);
    let all = names.list(operands, ", ");
    match operation {
        List => write!(f, "[{all}]"),
        Map(keys) => {
            let entries = keys.iter().enumerate().map(|(position, key)| format!("{}: {}", Quoted(key), at(position)));
            write!(f, "{{{}}}", Listed(entries, ", "))
        }
        Attribute(attribute) => write_attribute(f, attribute, &enclosed(0)),
        Key(key) => write!(f, "{}.{}", enclosed(0), Quoted(key)),
        Field { key, .. } => write!(f, "{}.{key}", enclosed(0)),
        Subscript { .. } => write!(f, "{}[{}]", enclosed(0), at(1)),
        Slice => write!(f, "{}[{}..{}]", enclosed(0), at(1), at(2)),
        Timed => f.write_str(&at(0).to_string()),
        Cast(_) | MayHold => f.write_str(&enclosed(0)),
        And | Holds => infix(" AND ").fmt(f),
        Or => infix(" OR ").fmt(f),
        InSorted => infix(" IN ").fmt(f),
        Xor => infix(" XOR ").fmt(f),
        Binary(op) => infix(binary_symbol(*op)).fmt(f),
        Compare(op) => infix(comparison_symbol(*op)).fmt(f),
        Unary(UnaryOp::Not) => write!(f, "NOT {}", enclosed(0)),
        Unary(UnaryOp::Plus) => write!(f, "+{}", enclosed(0)),
        Unary(UnaryOp::Minus) => write!(f, "-{}", enclosed(0)),
        Unary(UnaryOp::IsNull) => write!(f, "{} IS NULL", enclosed(0)),
        Unary(UnaryOp::IsNotNull) => write!(f, "{} IS NOT NULL", enclosed(0)),
        IsTyped(kind) => write!(f, "{} IS :: {:?}", enclosed(0), kind.kind),
        IsNormalized(form) => write!(f, "{} IS {form:?} NORMALIZED", enclosed(0)),
        Case => {
            let branches = (0..operands.len() / 2).map(|n| format!("WHEN {} THEN {}", at(2 * n), at(2 * n + 1)));
            write!(f, "CASE {} ELSE {} END", Listed(branches, " "), at(operands.len() - 1))
        }
        Let(var) => write!(f, "let({} = {} | {})", names.show(var), at(0), at(1)),
        Comprehension(var) => write!(f, "[{} IN {} WHERE {} | {}]", names.show(var), at(0), at(1), at(2)),
        Quantified(quantifier, var) => {
            write!(f, "{}({} IN {} WHERE {})", format!("{quantifier:?}").to_lowercase(), names.show(var), at(0), at(1))
        }
        Reduce { accumulator, item } => {
            write!(f, "reduce({} = {}, {} IN {} | {})", names.show(accumulator), at(0), names.show(item), at(1), at(2))
        }
        Call { function, .. } | Clock(function) => write!(f, "{}({all})", function.name),
        KeyPart(_, text) => f.write_str(text),
        Extend => write!(f, "extend({all})"),
        JoinKey => write!(f, "key({all})"),
        JoinKeys => write!(f, "keys of ({all})"),
        HasLabels { any } => write!(f, "{}({all})", if *any { "hasAny" } else { "hasAll" }),
        Coalesce => write!(f, "coalesce({all})"),
        Path => write!(f, "path({all})"),
        PathItems { nodes, offset, stride } => {
            write!(f, "{}({all})", if *nodes { "nodes" } else { "relationships" })?;
            if *stride > 1 || *nodes { write!(f, "[{offset}, step {stride}]") } else { Ok(()) }
        }
        Subquery(subquery) => write!(f, "{}({all})", if subquery.result.is_some() { "subquery" } else { "exists" }),
    }
}

fn write_attribute(f: &mut Formatter<'_>, attribute: &Attribute, element: &str) -> fmt::Result {
    match attribute {
        Attribute::Property(key) => write!(f, "{element}.{key}"),
        Attribute::HasLabel(label) => write!(f, "{element}:{label}"),
        Attribute::Properties => write!(f, "properties({element})"),
        Attribute::ElementId => write!(f, "elementId({element})"),
        Attribute::Labels => write!(f, "labels({element})"),
        Attribute::Type => write!(f, "type({element})"),
        Attribute::Start => write!(f, "startNode({element})"),
        Attribute::End => write!(f, "endNode({element})"),
    }
}

fn binary_symbol(op: BinaryOp) -> &'static str {
    match op {
        BinaryOp::Add => " + ",
        BinaryOp::Subtract => " - ",
        BinaryOp::Multiply => " * ",
        BinaryOp::Divide => " / ",
        BinaryOp::Modulo => " % ",
        BinaryOp::Power => " ^ ",
        BinaryOp::Concat => " || ",
        BinaryOp::In => " IN ",
        BinaryOp::StartsWith => " STARTS WITH ",
        BinaryOp::EndsWith => " ENDS WITH ",
        BinaryOp::Contains => " CONTAINS ",
        BinaryOp::Matches => " =~ ",
    }
}

fn comparison_symbol(op: ComparisonOp) -> &'static str {
    match op {
        ComparisonOp::Equal => " = ",
        ComparisonOp::NotEqual => " <> ",
        ComparisonOp::Less => " < ",
        ComparisonOp::LessOrEqual => " <= ",
        ComparisonOp::Greater => " > ",
        ComparisonOp::GreaterOrEqual => " >= ",
    }
}
