//! What each column holds, from a header of entries such as `born:int`, `id:ID(Person)` or `at:time{timezone:+02:00}`.

use foldhash::HashMap;
use retegraph_storage::{Entity, Names, Token};

use super::IdType;
use super::values::{ValueType, options_in_braces};

pub enum Column {
    Ignored,
    /// It has no name, so its values are left out.
    Unnamed,
    Property {
        key: Token,
        kind: ValueType,
    },
    Id {
        role: Role,
        key: Option<Token>,
        kind: IdType,
    },
    Labels,
    Type,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Own,
    Start,
    End,
}

#[derive(Clone)]
pub struct IdColumn {
    pub position: usize,
    /// Empty for the space that has no name.
    pub space: String,
}

#[derive(Default)]
pub struct Header {
    pub columns: Vec<Column>,
    /// By role.
    pub ids: [Option<IdColumn>; 3],
    /// From the option `label` of the id.
    pub label: Option<Token>,
    /// Whether a node's id is the text of several columns, joined.
    pub has_composite_id: bool,
}

/// How the ids of each space are read. The ends of relationships follow their nodes.
pub struct IdTypes {
    default: IdType,
    by_space: HashMap<String, IdType>,
}

impl IdTypes {
    pub fn new(default: IdType) -> Self {
        Self {
            default: if default == IdType::Actual { IdType::Integer } else { default },
            by_space: HashMap::default(),
        }
    }

    fn of_column(&mut self, role: Role, space: &str, stated: Option<IdType>) -> IdType {
        if role != Role::Own {
            return stated.or(self.by_space.get(space).copied()).unwrap_or(self.default);
        }
        let kind = stated.unwrap_or(self.default);
        // As text, an end finds nodes of either type.
        self.by_space
            .entry(space.into())
            .and_modify(|known| *known = if *known == kind { kind } else { IdType::String })
            .or_insert(kind);
        kind
    }
}

/// Whether a column with this entry sets that property.
pub fn names_property(entry: &str, key: &str) -> bool {
    Entry::parse(entry.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'))
        .is_ok_and(|entry| entry.name == key)
}

/// An entry taken apart: `name:kind(space){options}`.
struct Entry<'a> {
    name: &'a str,
    kind: String,
    space: &'a str,
    options: Vec<(String, &'a str)>,
}

impl<'a> Entry<'a> {
    fn parse(text: &'a str) -> Result<Self, String> {
        // Brackets in a name, as in `weight (kg)`, are part of it.
        let suffix = |text: &'a str, open, close| {
            let start = text.rfind(open).filter(|&start| text.ends_with(close) && text[..start].contains(':'));
            start.map_or((text, ""), |start| (text[..start].trim_end(), &text[start..]))
        };
        let (text, options) = suffix(text, '{', '}');
        // A type after that of an id has no meaning.
        let is_id = |rest: &'a str| {
            let kind = suffix(rest, '(', ')').0.rsplit_once(':').map_or("", |(_, kind)| kind);
            ["id", "start_id", "end_id"].iter().any(|id| kind.eq_ignore_ascii_case(id))
        };
        let text = text.rsplit_once(':').map(|(rest, _)| rest).filter(|rest| is_id(rest)).unwrap_or(text);
        let (text, space) = suffix(text, '(', ')');
        let (name, kind) = text.rsplit_once(':').unwrap_or((text, "string"));
        Ok(Self {
            name: name.trim(),
            kind: kind.trim().to_lowercase(),
            space: space.trim_matches(['(', ')']).trim(),
            options: if options.is_empty() { Vec::new() } else { options_in_braces(options)? },
        })
    }

    fn take_option(&mut self, name: &str) -> Option<&'a str> {
        self.options.iter().position(|option| option.0 == name).map(|position| self.options.remove(position).1)
    }
}

impl Header {
    /// An error comes with its column.
    pub fn parse(
        entries: &[String],
        entity: Entity,
        id_types: &mut IdTypes,
        names: &mut Names,
    ) -> Result<Self, (usize, String)> {
        if entries[0].parse::<f64>().is_ok() && !entries.iter().any(|entry| entry.contains(':')) {
            return Err((0, "this looks like data, but the first row must be a header".into()));
        }
        let mut header = Header::default();
        for (position, entry) in entries.iter().enumerate() {
            let column = match entry.as_str() {
                "" => Ok(Column::Unnamed),
                text => header.column(text, entity, id_types, names),
            };
            header.columns.push(column.map_err(|cause| (position, cause))?);
        }
        let has = |role: Role| header.ids[role as usize].is_some();
        if entity == Entity::Relationship && !(has(Role::Start) && has(Role::End)) {
            return Err((0, "the header of relationships needs the columns :START_ID and :END_ID".into()));
        }
        Ok(header)
    }

    pub fn has_type(&self) -> bool {
        self.columns.iter().any(|column| matches!(column, Column::Type))
    }

    fn column(
        &mut self,
        text: &str,
        entity: Entity,
        id_types: &mut IdTypes,
        names: &mut Names,
    ) -> Result<Column, String> {
        let mut entry = Entry::parse(text)?;
        let column = match (entry.kind.as_str(), entity) {
            ("ignore", _) => return Ok(Column::Ignored),
            ("id", Entity::Node) => self.id(Role::Own, &mut entry, id_types, names)?,
            ("label", Entity::Node) => Column::Labels,
            ("start_id", Entity::Relationship) => self.id(Role::Start, &mut entry, id_types, names)?,
            ("end_id", Entity::Relationship) => self.id(Role::End, &mut entry, id_types, names)?,
            ("type", Entity::Relationship) if self.has_type() => return Err("there are two :TYPE columns".into()),
            ("type", Entity::Relationship) => Column::Type,
            ("id" | "label", _) => return Err("this column belongs in a file given with --nodes".into()),
            ("start_id" | "end_id" | "type", _) => {
                return Err("this column belongs in a file given with --relationships".into());
            }
            _ => {
                let mut kind = ValueType::named(&entry.kind)?;
                kind.option =
                    kind.option_names().iter().find_map(|name| Some((*name, entry.take_option(name)?.into())));
                Column::Property { key: self.new_key(entry.name, names)?, kind }
            }
        };
        match entry.options.first() {
            Some((name, _)) => Err(format!("this column has no option {name:?}")),
            None => Ok(column),
        }
    }

    fn id(
        &mut self,
        role: Role,
        entry: &mut Entry,
        id_types: &mut IdTypes,
        names: &mut Names,
    ) -> Result<Column, String> {
        let column = IdColumn { position: self.columns.len(), space: entry.space.into() };
        match &self.ids[role as usize] {
            None => self.ids[role as usize] = Some(column),
            Some(_) if role != Role::Own => {
                return Err("an end of several columns is not supported: join them into one".into());
            }
            Some(first) if first.space != column.space => {
                return Err("the columns of one id must name the same space".into());
            }
            Some(_) => self.has_composite_id = true,
        }
        let stated = match entry.take_option("id-type").map(str::to_lowercase).as_deref() {
            None => None,
            Some("string") => Some(IdType::String),
            Some("long" | "int" | "integer" | "short" | "byte") => Some(IdType::Integer),
            Some(other) => return Err(format!("the id-type must be string or long, not {other:?}")),
        };
        let kind = id_types.of_column(role, entry.space, stated);
        if self.has_composite_id {
            id_types.by_space.insert(entry.space.into(), IdType::String);
        }
        if let Some(label) = entry.take_option("label") {
            self.label = Some(names.intern(label).map_err(|error| error.to_string())?);
        }
        let key = (role == Role::Own && !entry.name.is_empty()).then(|| self.new_key(entry.name, names)).transpose()?;
        Ok(Column::Id { role, key, kind })
    }

    fn new_key(&self, name: &str, names: &mut Names) -> Result<Token, String> {
        let new = names.intern(name).map_err(|error| error.to_string())?;
        let is_taken = self.columns.iter().any(
            |column| matches!(column, Column::Property { key, .. } | Column::Id { key: Some(key), .. } if *key == new),
        );
        if is_taken { Err("an earlier column sets the same property".into()) } else { Ok(new) }
    }
}
