//! Turns the files into batches of elements whose ids are still those of the files.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::SystemTime;

use indicatif::ProgressBar;
use retegraph_engine::{CsvFile, CsvOptions, CsvRow, TextFile};
use retegraph_query::functions::{Clock, Environment};
use retegraph_storage::{Entity, Names, Node, Properties, Token, Value};

use super::builder::{Batch, Id, NodeRow, RelationshipRow, Source};
use super::header::{Column, Header, IdTypes, Role};
use super::layouts::{Apoc, of_gremlin};
use super::values::{Converter, integer};
use super::{Flags, Group, IdType};

const BATCH_ROWS: usize = 1024;
const USUAL_NULL_MARKERS: [&str; 7] = ["NULL", "\\N", "NA", "N/A", "#N/A", "None", "nan"];

pub struct Reader<'a> {
    flags: &'a Flags,
    names: Names,
    id_types: IdTypes,
    progress: &'a ProgressBar,
    batches: SyncSender<Batch>,
    converter: Converter,
    /// Of the row being read.
    properties: Vec<(Token, Value)>,
    labels: Vec<Token>,
    composite_id: String,
    /// In the file being read: how many rows had each gap, and the line of the first.
    gaps: BTreeMap<Gap, (u64, u64)>,
    notes: Vec<String>,
}

/// What neo4j-admin accepts in silence, though it may be a mistake.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Gap {
    ShortRow,
    NoId,
    UnnamedValue,
}

impl Gap {
    fn description(self) -> &'static str {
        match self {
            Self::ShortRow => "rows with fewer fields than the header",
            Self::NoId => "nodes without an id",
            Self::UnnamedValue => "values left out because their column has no name",
        }
    }
}

/// What holds for every row of a group.
struct Layout {
    entity: Entity,
    header: Header,
    /// The labels, or the type, from the command line and the header.
    given: Vec<Token>,
    /// The columns up to the last that has a name.
    width: usize,
    /// It joins labels by colons, and writes `""` for a property that an element lacks.
    is_of_apoc: bool,
}

/// The layouts of a group's rows.
struct Table {
    first: Layout,
    /// For APOC's export, whose first is that of nodes: the column that marks a relationship, and its layout.
    relationships: Option<(usize, Layout)>,
}

impl Table {
    fn layout_of(&self, row: &CsvRow) -> &Layout {
        match &self.relationships {
            Some((start, layout)) if row.fields().nth(*start).flatten().is_some_and(|id| !id.is_empty()) => layout,
            _ => &self.first,
        }
    }
}

impl<'a> Reader<'a> {
    pub fn new(flags: &'a Flags, progress: &'a ProgressBar, batches: SyncSender<Batch>) -> Self {
        let now = SystemTime::now();
        let converter = Converter {
            array_delimiter: flags.array_delimiter,
            trim_strings: flags.trim_strings,
            environment: Environment::new(Some(Clock { transaction: now, statement: now, now: SystemTime::now })),
        };
        let (names, properties, labels, composite_id, gaps, notes) = Default::default();
        Self {
            flags,
            names,
            id_types: IdTypes::new(flags.id_type),
            progress,
            batches,
            converter,
            properties,
            labels,
            composite_id,
            gaps,
            notes,
        }
    }

    /// Returns the names that the rows use, and what the user should know.
    pub fn read_all(mut self) -> Result<(Names, Vec<String>), String> {
        self.flags.groups().try_for_each(|(entity, group)| self.read_group(entity, group))?;
        Ok((self.names, self.notes))
    }

    fn open(&self, path: &Path) -> Result<TextFile, String> {
        let file = File::open(path).map_err(|error| error.to_string());
        file.and_then(|file| TextFile::in_charset(self.progress.wrap_read(file), self.flags.input_encoding))
            .map_err(|cause| format!("cannot read {}: {cause}", path.display()))
    }

    fn read_group(&mut self, entity: Entity, group: &Group) -> Result<(), String> {
        let options = CsvOptions {
            separator: self.flags.delimiter,
            quote: self.flags.quote,
            separator_option: "--delimiter",
            has_escapes: self.flags.legacy_style_quoting,
            ignores_extra_fields: self.flags.ignore_extra_columns,
        };
        let mut csv = CsvFile::new(self.open(&group.files[0])?, options);
        let in_file = |path: &Path, fault| format!("{}, {fault}", path.display());
        let table = self.read_table(entity, group, &mut csv).map_err(|fault| in_file(&group.files[0], fault))?;
        if table.relationships.is_some()
            && entity == Entity::Relationship
            && self.flags.nodes.iter().any(|it| it.files == group.files)
        {
            // They came with the nodes.
            return Ok(());
        }
        let mut ids = table.first.header.ids.clone();
        table.relationships.iter().for_each(|(_, layout)| ids[1..].clone_from_slice(&layout.header.ids[1..]));
        for (position, path) in group.files.iter().enumerate() {
            if position > 0 {
                csv.continue_in(self.open(path)?);
            }
            let source = Arc::new(Source { path: path.clone(), ids: ids.clone() });
            self.read_rows(&table, &source, &mut csv).map_err(|fault| in_file(path, fault))?;
            for (gap, (count, line)) in std::mem::take(&mut self.gaps) {
                self.notes.push(format!(
                    "{}: {count}. The first is at {}, line {line}",
                    gap.description(),
                    path.display()
                ));
            }
            self.notes.extend(csv.notes("--input-encoding ").iter().map(|note| format!("{} {note}", path.display())));
        }
        Ok(())
    }

    fn read_table(&mut self, entity: Entity, group: &Group, csv: &mut CsvFile) -> Result<Table, String> {
        let mut row = CsvRow::default();
        let entries = csv.read_header(&mut row)?.to_vec();
        if entries.is_empty() {
            return Err("line 1: the file is empty, and has no header".into());
        }
        let Some(Apoc { entries: [nodes, relationships], start, has_types }) = Apoc::of(&entries) else {
            let entries = of_gremlin(&entries, entity).unwrap_or(entries);
            return Ok(Table { first: self.layout(entity, &group.prefix, &entries, csv, &row)?, relationships: None });
        };
        let untyped =
            if has_types { "" } else { ", and each value as a string. Export with `useTypes: true` to keep numbers" };
        self.notes
            .push(format!("{} is APOC's export. \"\" was read as no property{untyped}", group.files[0].display()));
        let labels = if entity == Entity::Node { &group.prefix } else { "" };
        let first = Layout { is_of_apoc: true, ..self.layout(Entity::Node, labels, &nodes, csv, &row)? };
        let relationships =
            Layout { is_of_apoc: true, ..self.layout(Entity::Relationship, "", &relationships, csv, &row)? };
        Ok(Table { first, relationships: Some((start, relationships)) })
    }

    /// `prefix` has the labels, or the type, from the command line.
    fn layout(
        &mut self,
        entity: Entity,
        prefix: &str,
        entries: &[String],
        csv: &CsvFile,
        row: &CsvRow,
    ) -> Result<Layout, String> {
        let width = entries.iter().rposition(|entry| !entry.is_empty()).map_or(0, |last| last + 1);
        let header =
            Header::parse(entries, entity, &mut self.id_types, &mut self.names).map_err(|(column, cause)| {
                let notes = csv.notes("--input-encoding ").into_iter().map(|note| format!(". The file {note}"));
                csv.header_fault(row, column, cause) + &notes.collect::<String>()
            })?;
        let mut given = Vec::from_iter(header.label.filter(|_| entity == Entity::Node));
        for name in prefix.split(|c| c == ':' && entity == Entity::Node).filter(|name| !name.is_empty()) {
            given.push(self.intern(name)?);
        }
        if entity == Entity::Relationship && given.is_empty() && !header.has_type() {
            let cause =
                "the relationships have no type. Add a :TYPE column, or give one as in --relationships KNOWS=FILE";
            return Err(format!("line {}: {cause}", row.line()));
        }
        Ok(Layout { entity, header, given, width, is_of_apoc: false })
    }

    fn read_rows(&mut self, table: &Table, source: &Arc<Source>, csv: &mut CsvFile) -> Result<(), String> {
        let mut row = CsvRow::default();
        loop {
            let mut batch = Batch { source: source.clone(), nodes: Vec::new(), relationships: Vec::new() };
            let mut has_more = Ok(true);
            while has_more == Ok(true) && batch.nodes.len() + batch.relationships.len() < BATCH_ROWS {
                has_more = csv.read_row(&mut row);
                if has_more == Ok(true)
                    && let Err((column, cause)) = self.convert(table.layout_of(&row), &row, &mut batch)
                {
                    has_more = Err(csv.fault(row.line(), column, cause));
                }
            }
            // The rows before a fault go first, since one of them may have an earlier fault.
            self.batches.send(batch).map_err(|_| "the import was given up")?;
            if !has_more? {
                return Ok(());
            }
        }
    }

    /// An error comes with its column.
    fn convert(&mut self, layout: &Layout, row: &CsvRow, batch: &mut Batch) -> Result<(), (usize, String)> {
        let (header, line) = (&layout.header, row.line());
        if row.fields().len() < layout.width {
            self.count(Gap::ShortRow, line);
        }
        self.labels.clone_from(&layout.given);
        let mut ids = [None, None, None];
        let fields = row.fields().chain(std::iter::repeat(None));
        for (position, (column, field)) in header.columns.iter().zip(fields).enumerate() {
            // In quotes, the marker is text wherever text can stand.
            let is_text =
                || row.is_quoted(position) && !matches!(column, Column::Property { kind, .. } if !kind.is_text());
            let field = field.filter(|text| !self.flags.null_marker.iter().any(|marker| marker == text) || is_text());
            self.read_field(layout, column, field, line, &mut ids)
                .map_err(|cause| (position, cause + &advice_on_null(field)))?;
        }
        if header.has_composite_id {
            ids[Role::Own as usize] = Some(Id::of_text(&self.composite_id));
            self.composite_id.clear();
        }
        let properties =
            if self.properties.is_empty() { Properties::default() } else { self.properties.drain(..).collect() };
        match (layout.entity, ids) {
            (Entity::Relationship, [_, Some(start), Some(end)]) => {
                let kind = *self.labels.last().ok_or_else(|| {
                    let column = layout.header.columns.iter().position(|column| matches!(column, Column::Type));
                    (column.unwrap_or_default(), "the type is missing".into())
                })?;
                batch.relationships.push(RelationshipRow { line, ends: [start, end], kind, properties });
            }
            (_, [id, ..]) => {
                let node = Node { labels: self.labels.iter().copied().collect(), properties };
                batch.nodes.push(NodeRow { line, id, node });
            }
        }
        Ok(())
    }

    fn read_field(
        &mut self,
        Layout { header, is_of_apoc, .. }: &Layout,
        column: &Column,
        field: Option<&str>,
        line: u64,
        ids: &mut [Option<Id>; 3],
    ) -> Result<(), String> {
        let present = || field.map(str::trim).filter(|text| !text.is_empty());
        match (column, field) {
            (Column::Property { .. }, Some("")) if self.flags.ignore_empty_strings || *is_of_apoc => {}
            (Column::Property { key, kind }, Some(text)) => {
                self.properties.push((*key, self.converter.value(kind, text)?))
            }
            (Column::Id { role, key, kind }, Some(text)) if present().is_some() => {
                let text = self.converter.string(text);
                let number = (*kind == IdType::Integer).then(|| integer(text)).transpose()?;
                if header.has_composite_id {
                    self.composite_id.push_str(text);
                } else {
                    ids[*role as usize] = Some(number.map_or_else(|| Id::of_text(text), Id::Number));
                }
                self.properties.extend(key.map(|key| (key, number.map_or_else(|| text.into(), Value::Int))));
            }
            (Column::Id { role: Role::Own, .. }, _) if !header.has_composite_id => self.count(Gap::NoId, line),
            (Column::Id { .. }, _) => return Err("the id is missing".into()),
            (Column::Labels, Some(text)) => {
                for label in text
                    .split(if *is_of_apoc { ':' } else { self.flags.array_delimiter })
                    .filter(|label| !label.trim().is_empty())
                {
                    let label = self.intern(label)?;
                    self.labels.push(label);
                }
            }
            (Column::Type, Some(text)) if present().is_some() => {
                let kind = self.intern(text)?;
                self.labels.push(kind);
            }
            (Column::Unnamed, _) if present().is_some() => self.count(Gap::UnnamedValue, line),
            _ => {}
        }
        Ok(())
    }

    fn count(&mut self, gap: Gap, line: u64) {
        self.gaps.entry(gap).or_insert((0, line)).0 += 1;
    }

    fn intern(&mut self, name: &str) -> Result<Token, String> {
        self.names.intern(name.trim()).map_err(|error| error.to_string())
    }
}

fn advice_on_null(field: Option<&str>) -> String {
    let marker = field.filter(|text| USUAL_NULL_MARKERS.iter().any(|marker| marker.eq_ignore_ascii_case(text)));
    marker.map(|marker| format!(". If it stands for no value, give --null-marker '{marker}'")).unwrap_or_default()
}
