//! Values against Cypher's written types: `IS ::` and `valueType()`.

use std::collections::BTreeSet;

use retegraph_storage::{Result, Value};
use retegraph_syntax::ast::{TypeExpr, TypeKind};

use super::list;
use crate::Type;
use crate::budget::Budget;

/// In the order in which a union lists them.
const KINDS: [(Type, TypeKind, &str); 15] = [
    (Type::BOOLEAN, TypeKind::Boolean, "BOOLEAN"),
    (Type::STRING, TypeKind::String, "STRING"),
    (Type::INTEGER, TypeKind::Integer, "INTEGER"),
    (Type::FLOAT, TypeKind::Float, "FLOAT"),
    (Type::DATE, TypeKind::Date, "DATE"),
    (Type::LOCAL_TIME, TypeKind::LocalTime, "LOCAL TIME"),
    (Type::TIME, TypeKind::ZonedTime, "ZONED TIME"),
    (Type::LOCAL_DATE_TIME, TypeKind::LocalDateTime, "LOCAL DATETIME"),
    (Type::DATE_TIME, TypeKind::ZonedDateTime, "ZONED DATETIME"),
    (Type::DURATION, TypeKind::Duration, "DURATION"),
    (Type::POINT, TypeKind::Point, "POINT"),
    (Type::NODE, TypeKind::Node, "NODE"),
    (Type::RELATIONSHIP, TypeKind::Relationship, "RELATIONSHIP"),
    (Type::MAP, TypeKind::Map, "MAP"),
    (Type::PATH, TypeKind::Path, "PATH"),
];
/// Where in `KINDS` the list types belong.
const LIST_POSITION: usize = 14;
/// A union of more list types than this is widened to `LIST<ANY>`.
const MAX_LIST_TYPES: usize = 16;

fn kind_position(value: &Value) -> Option<usize> {
    let found = Type::of(value);
    KINDS.iter().position(|(kind, ..)| *kind == found)
}

pub fn is_typed(value: &Value, expected: &TypeExpr, budget: &mut Budget) -> Result<bool> {
    budget.spend_bytes(size_of::<Value>())?;
    Ok(match (&expected.kind, value) {
        (TypeKind::Nothing, _) => false,
        (_, Value::Null) => expected.nullable,
        (TypeKind::Any, _) => true,
        (TypeKind::PropertyValue, _) => value.is_storable(),
        (TypeKind::Union(members), _) => includes(true, members.iter().map(|member| is_typed(value, member, budget)))?,
        (TypeKind::List(item), Value::List(items)) => {
            !includes(false, items.iter().map(|value| is_typed(value, item, budget)))?
        }
        (TypeKind::List(item), Value::Bytes(bytes)) => {
            !includes(false, bytes.iter().take(1).map(|byte| is_typed(&list::byte(byte), item, budget)))?
        }
        (kind, _) => kind_position(value).is_some_and(|position| KINDS[position].1 == *kind),
    })
}

fn includes(wanted: bool, answers: impl Iterator<Item = Result<bool>>) -> Result<bool> {
    for answer in answers {
        if answer? == wanted {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The narrowest type that the value has.
pub fn describe(value: &Value, budget: &mut Budget) -> Result<String> {
    Ok(Union::of(std::slice::from_ref(value), budget)?.name())
}

#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct Union {
    /// Positions in `KINDS`.
    kinds: BTreeSet<usize>,
    /// The item types of the lists. None covers another.
    lists: Vec<Union>,
    nullable: bool,
    is_any: bool,
}

impl Union {
    fn of(values: &[Value], budget: &mut Budget) -> Result<Self> {
        budget.spend_bytes(size_of::<Self>() + size_of_val(values))?;
        let mut union = Self::default();
        for value in values {
            match value {
                Value::Null => union.nullable = true,
                Value::List(items) => union.add_list(Self::of(items, budget)?),
                Value::Bytes(_) => union.add_list(Self::of(&[Value::Int(0)], budget)?),
                other => union.kinds.extend(kind_position(other)),
            }
        }
        union.lists.sort();
        Ok(union)
    }

    fn add_list(&mut self, items: Self) {
        if !self.lists.iter().any(|known| known.covers(&items)) {
            self.lists.retain(|known| !items.covers(known));
            self.lists.push(items);
        }
        if self.lists.len() > MAX_LIST_TYPES {
            self.lists = vec![Self { is_any: true, nullable: true, ..Self::default() }];
        }
    }

    fn covers(&self, other: &Self) -> bool {
        self.is_any
            || (!other.is_any
                && (self.nullable || !other.nullable)
                && self.kinds.is_superset(&other.kinds)
                && other.lists.iter().all(|theirs| self.lists.iter().any(|ours| ours.covers(theirs))))
    }

    fn name(&self) -> String {
        let plain = |position: &usize| KINDS[*position].2.to_string();
        let members: Vec<String> = (self.kinds.range(..LIST_POSITION).map(plain))
            .chain(self.lists.iter().map(|items| format!("LIST<{}>", items.name())))
            .chain(self.kinds.range(LIST_POSITION..).map(plain))
            .map(|name| if self.nullable { name } else { name + " NOT NULL" })
            .collect();
        match members.as_slice() {
            _ if self.is_any => "ANY".into(),
            [] if self.nullable => "NULL".into(),
            [] => "NOTHING".into(),
            _ => members.join(" | "),
        }
    }
}
