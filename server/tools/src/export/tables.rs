//! The graph as the files of neo4j-admin's import, in one pass.
//!
//! The elements of one label or type share a file, and its first rows are held while they still bring new columns.
//! An element that fits no open file starts another. So a property with two types is split over two files.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use foldhash::HashMap;
use retegraph_protocol::{Map, Node, Relationship, Value};
use retegraph_storage::{Entity, Excerpt};

use super::fields::{EMPTY, Kind, check_storable, kind_of, write_field, write_integer, write_quoted};
use crate::Outcome;
use crate::import::names_property;
use crate::source::Visitor;

pub const ARGUMENTS: &str = "import.args";
const HELD_BYTES: usize = 128 << 10;
const MAX_OPEN_FILES: usize = 128;
/// Further labels and types share their files.
const MAX_GROUPS: usize = 48;
/// A file takes no further columns beyond these, since each costs every row a comma.
const MAX_COLUMNS: usize = 512;
/// As the importer has it.
const MAX_ROW_BYTES: usize = 16 << 20;
const USE_CYPHER: &str = "Use --format cypher";

pub struct Tables {
    folder: PathBuf,
    delimiter: char,
    /// Those that could be the delimiter, but occur in an array or a label.
    taken: BTreeSet<char>,
    /// Whose elements come now.
    entity: Entity,
    /// The open files, by label or type. The one that was used last is first.
    groups: HashMap<String, Vec<Table>>,
    arguments: Vec<String>,
    /// A key with a value of the type [`EMPTY`].
    empty_key: Option<String>,
    row: String,
    /// For each property of the element, its column and its position.
    places: Vec<(usize, usize)>,
}

struct Table {
    path: PathBuf,
    first_columns: &'static str,
    columns: Vec<(String, Kind)>,
    positions: HashMap<String, usize>,
    /// Each with its number of columns. They wait until the header is settled.
    held: Vec<(String, usize)>,
    held_bytes: usize,
    out: Option<BufWriter<File>>,
}

fn delimiters() -> impl Iterator<Item = char> {
    [';', '|', '\u{1f}'].into_iter().chain('\u{e000}'..='\u{f8ff}')
}

fn is_delimiter(c: &char) -> bool {
    matches!(c, ';' | '|' | '\u{1f}' | '\u{e000}'..='\u{f8ff}')
}

fn entry(key: &str, kind: Kind) -> String {
    format!("{key}:{}{}", kind.name, if kind.is_array { "[]" } else { "" })
}

impl Table {
    /// Fills `places`, and returns how many of the properties would need a new column. `None` if one has another type here.
    fn place(&self, properties: &Map, places: &mut Vec<(usize, usize)>) -> Option<usize> {
        places.clear();
        let mut new = 0;
        for (position, (key, value)) in properties.iter().enumerate() {
            let is_in_order = self.columns.get(position).is_some_and(|column| column.0 == *key);
            let known = if is_in_order { Some(position) } else { self.positions.get(key).copied() };
            if known.is_some_and(|column| self.columns[column].1 != kind_of(value)) {
                return None;
            }
            places.push((known.unwrap_or(self.columns.len() + new), position));
            new += usize::from(known.is_none());
        }
        Some(new)
    }

    fn add_columns(&mut self, properties: &Map) -> Outcome {
        for (key, value) in properties {
            if !self.positions.contains_key(key) {
                if !names_property(&entry(key, kind_of(value)), key) {
                    return Err(format!(
                        "a CSV header cannot name the property {:?}. {USE_CYPHER}",
                        Excerpt(key).to_string()
                    )
                    .into());
                }
                self.positions.insert(key.clone(), self.columns.len());
                self.columns.push((key.clone(), kind_of(value)));
            }
        }
        Ok(())
    }

    fn add_row(&mut self, row: &str, columns: usize) -> Outcome {
        if let Some(out) = &mut self.out {
            return write_row(out, row, self.columns.len() - columns);
        }
        self.held.push((row.into(), columns));
        self.held_bytes += row.len() + size_of::<(String, usize)>();
        if self.held_bytes > HELD_BYTES { self.settle() } else { Ok(()) }
    }

    fn settle(&mut self) -> Outcome {
        let (mut out, mut header) =
            (BufWriter::with_capacity(HELD_BYTES, File::create(&self.path)?), String::from(self.first_columns));
        for (key, kind) in &self.columns {
            header.push(',');
            match entry(key, *kind) {
                plain if key.chars().all(|c| c.is_alphanumeric() || c == '_') => header.push_str(&plain),
                other => write_quoted([other.as_str()], ',', &mut header),
            }
        }
        write_row(&mut out, &header, 0)?;
        for (row, columns) in std::mem::take(&mut self.held) {
            write_row(&mut out, &row, self.columns.len() - columns)?;
        }
        self.out = Some(out);
        Ok(())
    }

    fn close(mut self) -> Outcome {
        if self.out.is_none() {
            self.settle()?;
        }
        Ok(self.out.iter_mut().try_for_each(Write::flush)?)
    }
}

fn write_row(out: &mut impl Write, row: &str, empty_fields: usize) -> Outcome {
    out.write_all(row.as_bytes())?;
    (0..empty_fields).try_for_each(|_| out.write_all(b","))?;
    Ok(out.write_all(b"\n")?)
}

impl Tables {
    pub fn new(folder: &Path, delimiter: char) -> Self {
        let (taken, groups, empty_key, row, places) = Default::default();
        let settings = ["--delimiter=,", "--multiline-fields=true", "--id-type=integer"].map(String::from);
        let arguments =
            settings.into_iter().chain([format!("--array-delimiter=U+{:04X}", u32::from(delimiter))]).collect();
        Self {
            folder: folder.into(),
            delimiter,
            taken,
            entity: Entity::Node,
            groups,
            arguments,
            empty_key,
            row,
            places,
        }
    }

    /// One with which to start again, if the data has this one.
    pub fn better_delimiter(&self) -> Outcome<Option<char>> {
        let free = || {
            delimiters()
                .find(|c| !self.taken.contains(c))
                .ok_or_else(|| format!("the arrays leave no delimiter free. {USE_CYPHER}"))
        };
        Ok(self.taken.contains(&self.delimiter).then(free).transpose()?)
    }

    /// Returns a warning if Neo4j cannot import the files.
    pub fn finish(mut self) -> Outcome<Option<String>> {
        if !self.arguments.iter().any(|argument| argument.starts_with("--nodes")) {
            self.new_table("").close()?;
        }
        self.close_all()?;
        std::fs::write(self.folder.join(ARGUMENTS), self.arguments.join("\n") + "\n")?;
        Ok(self.empty_key.map(|key| {
            let key = Excerpt(key).to_string();
            format!("neo4j-admin cannot import an empty list, as in {key:?}, and will refuse the type `empty`. For Neo4j, use --format cypher")
        }))
    }

    fn close_all(&mut self) -> Outcome {
        self.groups.drain().flat_map(|(_, tables)| tables).try_for_each(Table::close)
    }

    fn new_table(&mut self, group: &str) -> Table {
        let (flag, first_columns) = if self.entity == Entity::Node {
            ("nodes", ":ID,:LABEL")
        } else {
            ("relationships", ":START_ID,:END_ID,:TYPE")
        };
        let plain: String = group.chars().filter(|c| c.is_ascii_alphanumeric() || *c == '_').take(40).collect();
        let number = self.arguments.iter().rev().take_while(|argument| argument[2..].starts_with(flag)).count() + 1;
        let name = format!("{flag}-{number}{}{plain}.csv", if plain.is_empty() { "" } else { "-" });
        self.arguments.push(format!("--{flag}={name}"));
        let (columns, positions, held) = Default::default();
        Table { path: self.folder.join(name), first_columns, columns, positions, held, held_bytes: 0, out: None }
    }

    /// Makes the first of a group's tables one that has the columns, and fills `places`. Returns that group.
    fn choose_table<'a>(&mut self, name: &'a str, properties: &Map) -> Outcome<&'a str> {
        let group = if self.groups.len() < MAX_GROUPS || self.groups.contains_key(name) { name } else { "" };
        let mut outgrown = None;
        if let Some(tables) = self.groups.get_mut(group) {
            for at in 0..tables.len() {
                let Some(new) = tables[at].place(properties, &mut self.places) else { continue };
                let has_room = tables[at].columns.len() + new <= MAX_COLUMNS;
                if new == 0 || (has_room && tables[at].out.is_none()) {
                    tables[..=at].rotate_right(1);
                    return if new == 0 { Ok(group) } else { tables[0].add_columns(properties).map(|()| group) };
                }
                outgrown = outgrown.or(has_room.then_some(at));
            }
        }
        let mut table = self.new_table(group);
        if let Some(old) = outgrown.zip(self.groups.get_mut(group)).map(|(at, tables)| tables.remove(at)) {
            (table.columns, table.positions) = (old.columns.clone(), old.positions.clone());
            old.close()?;
        }
        if self.groups.values().map(Vec::len).sum::<usize>() >= MAX_OPEN_FILES {
            self.groups
                .values_mut()
                .max_by_key(|tables| tables.len())
                .and_then(Vec::pop)
                .map(Table::close)
                .transpose()?;
        }
        table.place(properties, &mut self.places);
        table.add_columns(properties)?;
        self.groups.entry(group.into()).or_default().insert(0, table);
        Ok(group)
    }

    /// `self.row` has the ids.
    fn add(&mut self, names: &[String], mut properties: Map) -> Outcome {
        if let Some(name) = names.iter().find(|name| name.trim() != *name) {
            return Err(format!(
                "CSV cannot keep the spaces around the name {:?}. {USE_CYPHER}",
                Excerpt(name).to_string()
            )
            .into());
        }
        properties.retain(|(_, value)| *value != Value::Null);
        for (key, value) in &properties {
            check_storable(key, value)?;
            let items = if let Value::List(items) = value { &items[..] } else { &[] };
            let texts = items.iter().filter_map(|item| if let Value::String(text) = item { Some(text) } else { None });
            self.taken.extend(texts.flat_map(|text| text.chars().filter(is_delimiter)));
            if self.empty_key.is_none() && kind_of(value) == EMPTY {
                self.empty_key = Some(key.clone());
            }
        }
        if self.taken.contains(&self.delimiter) {
            // The rest is read only to learn which delimiter is free.
            return Ok(());
        }
        let group = self.choose_table(names.first().map_or("", String::as_str), &properties)?;
        write_quoted(names.iter().map(String::as_str), self.delimiter, &mut self.row);
        self.places.sort_unstable();
        let mut columns = 0;
        for &(column, position) in &self.places {
            self.row.extend(std::iter::repeat_n(',', column + 1 - columns));
            write_field(&properties[position].1, self.delimiter, &mut self.row)?;
            columns = column + 1;
        }
        if self.row.len() + MAX_COLUMNS > MAX_ROW_BYTES {
            return Err(format!(
                "an element needs a row of more than {} MiB. {USE_CYPHER}, or `backup`",
                MAX_ROW_BYTES >> 20
            )
            .into());
        }
        self.groups.get_mut(group).expect("it was just chosen")[0].add_row(&self.row, columns)
    }

    fn start_row(&mut self, ids: &[i64]) {
        self.row.clear();
        for id in ids {
            write_integer(*id, &mut self.row);
            self.row.push(',');
        }
    }
}

impl Visitor for Tables {
    fn node(&mut self, node: Node) -> Outcome {
        self.taken.extend(node.labels.iter().flat_map(|label| label.chars().filter(is_delimiter)));
        self.start_row(&[node.id]);
        self.add(&node.labels, node.properties)
    }

    fn relationship(&mut self, relationship: Relationship) -> Outcome {
        if std::mem::replace(&mut self.entity, Entity::Relationship) == Entity::Node {
            self.close_all()?;
        }
        self.start_row(&[relationship.start, relationship.end]);
        self.add(&[relationship.kind], relationship.properties)
    }
}
