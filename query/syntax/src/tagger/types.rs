//! Reads the type after `::`. It becomes one token, because its `<`, `|` and `NOT` would clash with the operators.

use super::input::Input;
use crate::ast::{TypeExpr, TypeKind};
use crate::error::SyntaxError;

const MAX_TYPE_DEPTH: usize = 32;

/// Longer names come before their prefixes.
const SIMPLE_TYPES: &[(&str, TypeKind)] = &[
    ("NOTHING", TypeKind::Nothing),
    ("NULL", TypeKind::Null),
    ("BOOL|BOOLEAN", TypeKind::Boolean),
    ("STRING|VARCHAR", TypeKind::String),
    ("INT|INTEGER", TypeKind::Integer),
    ("SIGNED INTEGER", TypeKind::Integer),
    ("FLOAT", TypeKind::Float),
    ("DATE", TypeKind::Date),
    ("LOCAL TIME", TypeKind::LocalTime),
    ("ZONED TIME", TypeKind::ZonedTime),
    ("LOCAL DATETIME", TypeKind::LocalDateTime),
    ("ZONED DATETIME", TypeKind::ZonedDateTime),
    ("TIME WITHOUT TIMEZONE", TypeKind::LocalTime),
    ("TIME WITHOUT TIME ZONE", TypeKind::LocalTime),
    ("TIME WITH TIMEZONE", TypeKind::ZonedTime),
    ("TIME WITH TIME ZONE", TypeKind::ZonedTime),
    ("TIMESTAMP WITHOUT TIMEZONE", TypeKind::LocalDateTime),
    ("TIMESTAMP WITHOUT TIME ZONE", TypeKind::LocalDateTime),
    ("TIMESTAMP WITH TIMEZONE", TypeKind::ZonedDateTime),
    ("TIMESTAMP WITH TIME ZONE", TypeKind::ZonedDateTime),
    ("DURATION", TypeKind::Duration),
    ("POINT", TypeKind::Point),
    ("NODE|VERTEX", TypeKind::Node),
    ("ANY NODE|VERTEX", TypeKind::Node),
    ("RELATIONSHIP|EDGE", TypeKind::Relationship),
    ("ANY RELATIONSHIP|EDGE", TypeKind::Relationship),
    ("PATH|PATHS", TypeKind::Path),
    ("MAP", TypeKind::Map),
    ("ANY MAP", TypeKind::Map),
    ("PROPERTY VALUE", TypeKind::PropertyValue),
    ("ANY PROPERTY VALUE", TypeKind::PropertyValue),
    ("ANY VALUE", TypeKind::Any),
    ("ANY", TypeKind::Any),
];

/// Returns the type at `at` and the index after it. The bar at `separator` belongs to a comprehension.
pub fn read(input: &Input, at: usize, separator: Option<usize>) -> Result<(TypeExpr, usize), SyntaxError> {
    let mut reader = Reader { input, at };
    Ok((reader.union(0, separator)?, reader.at))
}

pub fn depth(of: &TypeExpr) -> usize {
    1 + match &of.kind {
        TypeKind::List(item) => depth(item),
        TypeKind::Union(members) => members.iter().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

struct Reader<'a> {
    input: &'a Input<'a>,
    at: usize,
}

impl Reader<'_> {
    fn eat(&mut self, phrase: &str) -> bool {
        let mut steps = phrase.split(' ').zip(self.at..);
        let found = steps.all(|(step, at)| step.split('|').any(|word| self.input.is(at, word)));
        if found {
            self.at += phrase.split(' ').count();
        }
        found
    }

    fn expected(&self, what: &str) -> SyntaxError {
        SyntaxError::invalid_input(self.input.source(self.at), what, self.input.span(self.at))
    }

    fn check_depth(&self, depth: usize) -> Result<(), SyntaxError> {
        if depth < MAX_TYPE_DEPTH {
            return Ok(());
        }
        let message = format!("The type is nested too deeply: the limit is {MAX_TYPE_DEPTH} levels");
        Err(SyntaxError::new(message, self.input.span(self.at)))
    }

    fn union(&mut self, level: usize, separator: Option<usize>) -> Result<TypeExpr, SyntaxError> {
        self.check_depth(level)?;
        let start = self.input.span(self.at);
        let mut members = vec![self.member(level)?];
        while self.input.is(self.at, "|") && Some(self.at) != separator {
            self.at += 1;
            members.push(self.member(level)?);
        }
        let nullable = members[0].nullable;
        if members.iter().any(|member| member.nullable != nullable) {
            let message = "All types in a Closed Dynamic Union must be nullable, or be appended with `NOT NULL`";
            return Err(SyntaxError::new(message, start));
        }
        Ok(if members.len() == 1 { members.remove(0) } else { TypeExpr { kind: TypeKind::Union(members), nullable } })
    }

    fn member(&mut self, level: usize) -> Result<TypeExpr, SyntaxError> {
        let mut member = if self.eat("LIST|ARRAY") {
            if !self.eat("<") {
                return Err(self.expected("'<'"));
            }
            let item = self.up_to_closing_angle(level)?;
            self.with_nullability(TypeKind::List(Box::new(item)))
        } else if self.eat("ANY <") || self.eat("ANY VALUE <") {
            self.up_to_closing_angle(level)?
        } else {
            let (_, kind) =
                SIMPLE_TYPES.iter().find(|(name, _)| self.eat(name)).ok_or_else(|| self.expected("a type"))?;
            self.with_nullability(kind.clone())
        };
        while self.eat("LIST|ARRAY") {
            self.check_depth(level + depth(&member))?;
            member = self.with_nullability(TypeKind::List(Box::new(member)));
        }
        Ok(member)
    }

    fn up_to_closing_angle(&mut self, level: usize) -> Result<TypeExpr, SyntaxError> {
        let inner = self.union(level + 1, None)?;
        if self.eat(">") { Ok(inner) } else { Err(self.expected("'>'")) }
    }

    fn with_nullability(&mut self, kind: TypeKind) -> TypeExpr {
        TypeExpr { kind, nullable: !(self.eat("NOT NULL") || self.eat("!")) }
    }
}
