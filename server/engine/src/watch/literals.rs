//! Finds the literals of a read that a parameter could stand in for.

use retegraph_query::ast::{
    ClauseKind, Expr, ExprKind, MapProjectionItem, PathPattern, PatternElement, Projection, Query, Span,
};

/// In the order of the text. They are numbers, strings, and whole lists of those, whose length may then vary too.
/// The bounds of a path are no expressions, and a boolean has too few values to be worth a key.
pub fn literals(query: &Query, text: &str) -> Vec<Span> {
    let mut finder = Finder(Vec::new());
    finder.query(query);
    let mut spans = finder.0;
    // The parser makes some literals up from keywords, as in `normalize(s, NFC)`, and copies others.
    spans.retain(|span| span.start < span.end && !text[span.start..].starts_with(char::is_alphabetic));
    spans.sort_by_key(|span| span.start);
    spans.dedup_by(|later, earlier| later.start < earlier.end);
    spans
}

fn is_scalar(expr: &Expr) -> bool {
    matches!(expr.kind, ExprKind::Integer(_) | ExprKind::Float(_) | ExprKind::String(_))
}

struct Finder(Vec<Span>);

impl Finder {
    fn query(&mut self, query: &Query) {
        for clause in query.parts.iter().flatten() {
            match &clause.kind {
                ClauseKind::Match { patterns, filter, .. } => {
                    patterns.iter().for_each(|pattern| self.pattern(pattern));
                    self.all(filter);
                }
                ClauseKind::From { filter, .. } => self.all(filter),
                ClauseKind::Unwind { list, .. } => self.expr(list),
                ClauseKind::With { projection, filter } => {
                    self.projection(projection);
                    self.all(filter);
                }
                ClauseKind::Return(projection) => self.projection(projection),
                ClauseKind::Call(call) => self.all(call.args.iter().flatten().chain(&call.filter)),
                ClauseKind::Subquery(call) => self.query(&call.query),
                _ => {}
            }
        }
    }

    fn projection(&mut self, projection: &Projection) {
        self.all(projection.items.iter().map(|item| &item.expr));
        self.all(projection.order_by.iter().map(|item| &item.expr));
        self.present([&projection.skip, &projection.limit]);
    }

    fn pattern(&mut self, pattern: &PathPattern) {
        for element in &pattern.elements {
            match element {
                PatternElement::Node(node) => self.present([&node.properties, &node.filter]),
                PatternElement::Relationship(edge) => self.present([&edge.properties, &edge.filter]),
                PatternElement::Group(group) => {
                    self.pattern(&group.path);
                    self.present([&group.filter]);
                }
            }
        }
    }

    fn all<'a>(&mut self, exprs: impl IntoIterator<Item = &'a Expr>) {
        exprs.into_iter().for_each(|expr| self.expr(expr));
    }

    fn present<const N: usize>(&mut self, exprs: [&Option<Box<Expr>>; N]) {
        self.all(exprs.into_iter().filter_map(Option::as_deref));
    }

    fn expr(&mut self, expr: &Expr) {
        match &expr.kind {
            ExprKind::Integer(_) | ExprKind::Float(_) | ExprKind::String(_) => self.0.push(expr.span),
            ExprKind::List(items) if items.iter().all(is_scalar) => self.0.push(expr.span),
            ExprKind::Null
            | ExprKind::Boolean(_)
            | ExprKind::Parameter(_)
            | ExprKind::Variable(_)
            | ExprKind::CaseOperand
            | ExprKind::CountStar => {}
            ExprKind::List(items)
            | ExprKind::And(items)
            | ExprKind::Xor(items)
            | ExprKind::Or(items)
            | ExprKind::Call { args: items, .. } => self.all(items),
            ExprKind::Map(entries) => self.all(entries.iter().map(|(_, value)| value)),
            ExprKind::MapProjection { items, .. } => {
                for item in items {
                    if let MapProjectionItem::Entry(_, value) = item {
                        self.expr(value);
                    }
                }
            }
            ExprKind::Property(operand, _)
            | ExprKind::HasLabels(operand, _)
            | ExprKind::Unary(_, operand)
            | ExprKind::IsTyped(operand, _)
            | ExprKind::IsNormalized(operand, _) => self.expr(operand),
            ExprKind::Subscript(left, right)
            | ExprKind::Binary(_, left, right)
            | ExprKind::Quantified { list: left, predicate: right, .. } => self.all([&**left, right]),
            ExprKind::Slice { list, from: first, to: second }
            | ExprKind::ListComprehension { list, filter: first, map: second, .. } => {
                self.expr(list);
                self.present([first, second]);
            }
            ExprKind::Comparison(first, steps) => {
                self.expr(first);
                self.all(steps.iter().map(|(_, operand)| operand));
            }
            ExprKind::Case { operand, branches, default } => {
                self.present([operand, default]);
                self.all(branches.iter().flat_map(|(condition, result)| [condition, result]));
            }
            ExprKind::PatternComprehension { pattern, filter, map } => {
                self.pattern(pattern);
                self.present([filter]);
                self.expr(map);
            }
            ExprKind::Reduce { initial, list, step, .. } => self.all([&**initial, list, step]),
            ExprKind::Pattern(pattern) | ExprKind::ShortestPath(pattern) => self.pattern(pattern),
            ExprKind::Subquery(_, query) => self.query(query),
        }
    }
}
