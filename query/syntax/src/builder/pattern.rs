//! Builds patterns and label expressions.

use super::{Builder, Result};
use crate::ast::*;
use crate::error::SyntaxError;

/// What stands between a relationship's square brackets.
#[derive(Default)]
pub struct Filler {
    pub variable: Option<Name>,
    pub types: Option<LabelExpr>,
    pub length: Option<Repetition>,
    pub properties: Option<Box<Expr>>,
    pub filter: Option<Box<Expr>>,
}

impl Builder<'_> {
    pub fn group(
        &mut self,
        start: usize,
        path: PathPattern,
        filter: Option<Box<Expr>>,
        quantifier: Option<Repetition>,
        end: usize,
    ) -> Result<PatternElement> {
        let span = self.span(start, end);
        self.nest(start, PatternElement::Group(GroupPattern { path, filter, quantifier, span }), end)
    }

    pub fn labels(
        &mut self,
        start: usize,
        operator: fn(Vec<LabelExpr>) -> LabelExpr,
        mut parts: Vec<LabelExpr>,
        end: usize,
    ) -> Result<LabelExpr> {
        if parts.len() == 1 { Ok(parts.remove(0)) } else { self.nest(start, operator(parts), end) }
    }

    pub fn colon_labels(&mut self, start: usize, parts: Vec<LabelExpr>, end: usize) -> Result<LabelExpr> {
        if parts.len() > 1 && !parts.iter().all(|part| matches!(part, LabelExpr::Name(_) | LabelExpr::DynamicAny(_))) {
            let message = "Mixing label expression symbols ('|', '&', '!', and '%') with colon (':') between labels \
                           is not allowed. Please only use one set of symbols";
            return Err(SyntaxError::new(message, Span::new(start, end)));
        }
        self.labels(start, LabelExpr::And, parts, end)
    }
}

pub fn named_path(variable: Name, path: PathPattern) -> PathPattern {
    PathPattern { span: Span::new(variable.span.start, path.span.end), variable: Some(variable), ..path }
}

pub fn select(start: usize, selector: Option<Selector>, path: PathPattern) -> Result<PathPattern> {
    let span = Span::new(start, path.span.end);
    match selector {
        Some(Selector::Any(0) | Selector::Shortest(0) | Selector::ShortestGroups(0)) => {
            Err(SyntaxError::new("The path count needs to be greater than 0", span))
        }
        _ => Ok(PathPattern { selector, span, ..path }),
    }
}

pub fn extend_path(
    mut elements: Vec<PatternElement>,
    relationship: RelationshipPattern,
    node: PatternElement,
) -> Vec<PatternElement> {
    elements.extend([PatternElement::Relationship(relationship), node]);
    elements
}

pub fn relationship(left_head: bool, filler: Filler, right_head: bool, span: Span) -> RelationshipPattern {
    let direction = match (left_head, right_head) {
        (true, false) => Direction::Left,
        (false, true) => Direction::Right,
        _ => Direction::Either,
    };
    let Filler { variable, types, length, properties, filter } = filler;
    RelationshipPattern { variable, types, direction, length, quantifier: None, properties, filter, span }
}

pub fn quantify(plain: RelationshipPattern, (quantifier, at): (Repetition, Span)) -> Result<RelationshipPattern> {
    if plain.length.is_some() {
        return Err(SyntaxError::new("A variable length relationship cannot also have a quantifier", at));
    }
    Ok(RelationshipPattern { quantifier: Some(quantifier), span: Span::new(plain.span.start, at.end), ..plain })
}

pub fn check_bounds((bounds, span): (Repetition, Span)) -> Result<Repetition> {
    let problem = match bounds.max {
        Some(0) => "must not be limited by 0",
        Some(max) if max < bounds.min => "must not have a lower bound which exceeds its upper bound",
        _ => return Ok(bounds),
    };
    Err(SyntaxError::new(format!("A quantifier for a path pattern {problem}"), span))
}
