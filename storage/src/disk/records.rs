//! The stored form of names, elements and the catalog, encoded with postcard.
//!
//! These types *are* the format, which is why they repeat those in memory. postcard writes fields and variants
//! by position: a new variant goes last, and any other change needs a new format version.

use serde::{Deserialize, Serialize};

use super::Fallible;
use crate::{
    Catalog, ConstraintDefinition, ConstraintKind, Date, DateTime, Duration, Engine, Entity, Graph, GraphLoader,
    IndexDefinition, IndexKind, LocalDateTime, LocalTime, Names, Node, NodeId, Point, Properties, Region, Relationship,
    RelationshipId, Temporal, Text, Time, Token, TriggerDefinition, TriggerEvent, Value, ViewDefinition,
    ViewIndexDefinition,
};

#[derive(Serialize, Deserialize)]
struct NodeRecord<'a> {
    id: u32,
    labels: Vec<u32>,
    #[serde(borrow)]
    properties: Vec<(u32, ValueRecord<'a>)>,
}

#[derive(Serialize, Deserialize)]
struct RelationshipRecord<'a> {
    id: u32,
    kind: u32,
    start: u32,
    end: u32,
    #[serde(borrow)]
    properties: Vec<(u32, ValueRecord<'a>)>,
}

#[derive(Serialize, Deserialize)]
enum ValueRecord<'a, Item = ItemRecord<'a>> {
    Bool(bool),
    Int(i64),
    Float(f64),
    String(&'a str),
    Bytes(&'a [u8]),
    List(Vec<Item>),
    Date { days: i64 },
    LocalTime { nanos: i64 },
    Time { nanos: i64, offset_seconds: i32 },
    LocalDateTime { seconds: i64, nanos: u32 },
    DateTime { utc_seconds: i64, nanos: u32, offset_seconds: i32, zone: Option<&'a str> },
    Duration { months: i64, days: i64, seconds: i64, nanos: u32 },
    Point { srid: u32, x: f64, y: f64, z: Option<f64> },
}

/// No stored list holds a list. The type says so, lest damaged bytes nest deeply enough to overflow the stack.
#[derive(Serialize, Deserialize)]
struct ItemRecord<'a>(#[serde(borrow)] ValueRecord<'a, NoItem>);

#[derive(Serialize, Deserialize)]
enum NoItem {}

#[derive(Serialize, Deserialize)]
enum DefinitionRecord<'a> {
    Index { name: &'a str, kind: IndexKindRecord, on: SubjectRecord<'a> },
    Constraint { name: &'a str, kind: ConstraintKindRecord, on: SubjectRecord<'a> },
    View { name: &'a str, query: &'a str },
    ViewIndex { name: &'a str, view: &'a str, columns: Vec<&'a str> },
    ViewConstraint { name: &'a str, view: &'a str },
    Trigger { name: &'a str, view: &'a str, event: TriggerEventRecord, query: &'a str },
    ClusterView { name: &'a str, query: &'a str },
}

#[derive(Serialize, Deserialize)]
struct SubjectRecord<'a> {
    entity: EntityRecord,
    label: &'a str,
    properties: Vec<&'a str>,
}

/// Declares the stored twin of a plain enum, with conversions both ways.
macro_rules! stored_enum {
    ($record:ident for $source:ident { $($variant:ident),* }) => {
        #[derive(Serialize, Deserialize)]
        enum $record { $($variant),* }

        impl From<$source> for $record {
            fn from(source: $source) -> Self {
                match source { $($source::$variant => Self::$variant),* }
            }
        }

        impl From<$record> for $source {
            fn from(record: $record) -> Self {
                match record { $($record::$variant => Self::$variant),* }
            }
        }
    };
}

stored_enum!(EntityRecord for Entity { Node, Relationship });
stored_enum!(IndexKindRecord for IndexKind { Range, Text, Point, Lookup });
stored_enum!(ConstraintKindRecord for ConstraintKind { Unique, Exists, Key });
stored_enum!(TriggerEventRecord for TriggerEvent { Added, Removed });

pub fn encode_names(names: &[Text]) -> Fallible<Vec<u8>> {
    Ok(postcard::to_stdvec(&names.iter().map(Text::as_str).collect::<Vec<_>>())?)
}

pub fn load_names(content: &[u8], names: &Names, count: &mut u32) -> Fallible<()> {
    for name in postcard::from_bytes::<Vec<&str>>(content)? {
        if names.intern(name)? != Token(*count) {
            return Err(format!("the name {name:?} is stored twice").into());
        }
        *count += 1;
    }
    Ok(())
}

/// Appends nothing if there is no such element.
pub fn append_element(page: &mut Vec<u8>, graph: &Graph, entity: Entity, id: u32) -> Fallible<()> {
    match entity {
        Entity::Node => graph.node_record(NodeId(id)).map_or(Ok(()), |node| append_node(page, id, node)),
        Entity::Relationship => {
            graph.relationship_record(RelationshipId(id)).map_or(Ok(()), |record| append_relationship(page, id, record))
        }
    }
}

pub fn append_node(page: &mut Vec<u8>, id: u32, Node { labels, properties }: &Node) -> Fallible<()> {
    let labels = labels.iter().map(|label| label.0).collect();
    postcard::to_io(&NodeRecord { id, labels, properties: property_records(properties)? }, page)?;
    Ok(())
}

pub fn append_relationship(page: &mut Vec<u8>, id: u32, relationship: &Relationship) -> Fallible<()> {
    let Relationship { kind, start, end, properties } = relationship;
    let properties = property_records(properties)?;
    postcard::to_io(&RelationshipRecord { id, kind: kind.0, start: start.0, end: end.0, properties }, page)?;
    Ok(())
}

pub fn load_nodes(mut content: &[u8], loader: &mut GraphLoader, names: u32) -> Fallible<()> {
    while !content.is_empty() {
        let (NodeRecord { id, labels, properties }, rest) = postcard::take_from_bytes(content)?;
        let labels = labels.into_iter().map(|label| token(label, names)).collect::<Fallible<_>>()?;
        loader.add_node(NodeId(id), Node { labels, properties: load_properties(properties, names)? })?;
        content = rest;
    }
    Ok(())
}

pub fn load_relationships(mut content: &[u8], loader: &mut GraphLoader, names: u32) -> Fallible<()> {
    while !content.is_empty() {
        let (RelationshipRecord { id, kind, start, end, properties }, rest) = postcard::take_from_bytes(content)?;
        let (kind, properties) = (token(kind, names)?, load_properties(properties, names)?);
        let relationship = Relationship { kind, start: NodeId(start), end: NodeId(end), properties };
        loader.add_relationship(RelationshipId(id), relationship)?;
        content = rest;
    }
    Ok(())
}

fn token(number: u32, names: u32) -> Fallible<Token> {
    if number < names { Ok(Token(number)) } else { Err(format!("name {number} is used but not stored").into()) }
}

fn property_records(properties: &Properties) -> Fallible<Vec<(u32, ValueRecord<'_>)>> {
    properties.iter().map(|(key, value)| Ok((key.0, ValueRecord::new(value)?))).collect()
}

fn load_properties(records: Vec<(u32, ValueRecord)>, names: u32) -> Fallible<Properties> {
    records.into_iter().map(|(key, value)| Ok((token(key, names)?, value.into_value()))).collect()
}

impl<'a> ValueRecord<'a> {
    fn new(value: &'a Value) -> Fallible<Self> {
        let Value::List(items) = value else { return Self::single(value) };
        items.iter().map(|item| ValueRecord::single(item).map(ItemRecord)).collect::<Fallible<_>>().map(Self::List)
    }

    fn into_value(self) -> Value {
        self.into_value_with(|item| item.0.into_value_with(|nested| match nested {}))
    }
}

impl<'a, Item> ValueRecord<'a, Item> {
    fn single(value: &'a Value) -> Fallible<Self> {
        Ok(match value {
            Value::Bool(boolean) => Self::Bool(*boolean),
            Value::Int(int) => Self::Int(*int),
            Value::Float(float) => Self::Float(*float),
            Value::String(text) => Self::String(text),
            Value::Bytes(bytes) => Self::Bytes(bytes),
            Value::Temporal(temporal) => Self::temporal(temporal),
            Value::Point(point) => Self::Point { srid: point.srid, x: point.x, y: point.y, z: point.z },
            Value::Null | Value::List(_) | Value::Map(_) | Value::Node(_) | Value::Relationship(_) | Value::Path(_) => {
                return Err(format!("a property holds a {}, which cannot be stored", value.type_name()).into());
            }
        })
    }

    fn temporal(temporal: &'a Temporal) -> Self {
        match *temporal {
            Temporal::Date(Date { days }) => Self::Date { days },
            Temporal::LocalTime(LocalTime { nanos }) => Self::LocalTime { nanos },
            Temporal::Time(Time { local, offset_seconds }) => Self::Time { nanos: local.nanos, offset_seconds },
            Temporal::LocalDateTime(LocalDateTime { seconds, nanos }) => Self::LocalDateTime { seconds, nanos },
            Temporal::DateTime(DateTime { utc_seconds, nanos, offset_seconds, ref zone }) => {
                Self::DateTime { utc_seconds, nanos, offset_seconds, zone: zone.as_deref() }
            }
            Temporal::Duration(Duration { months, days, seconds, nanos }) => {
                Self::Duration { months, days, seconds, nanos }
            }
        }
    }

    fn into_value_with(self, item_value: impl Fn(Item) -> Value) -> Value {
        match self {
            Self::Bool(boolean) => boolean.into(),
            Self::Int(int) => int.into(),
            Self::Float(float) => float.into(),
            Self::String(text) => text.into(),
            Self::Bytes(bytes) => Value::Bytes(bytes.to_vec().into()),
            Self::List(items) => items.into_iter().map(item_value).collect(),
            Self::Date { days } => Temporal::Date(Date { days }).into(),
            Self::LocalTime { nanos } => Temporal::LocalTime(LocalTime { nanos }).into(),
            Self::Time { nanos, offset_seconds } => {
                Temporal::Time(Time { local: LocalTime { nanos }, offset_seconds }).into()
            }
            Self::LocalDateTime { seconds, nanos } => Temporal::LocalDateTime(LocalDateTime { seconds, nanos }).into(),
            Self::DateTime { utc_seconds, nanos, offset_seconds, zone } => {
                // The instant is what was stored. The zone's rules may have changed since.
                let region = zone.and_then(Region::find);
                let offset_seconds = region.map_or(offset_seconds, |region| region.offset_at(utc_seconds));
                let zone = region.map(|region| region.name().clone()).or_else(|| zone.map(Text::from));
                Temporal::DateTime(DateTime { utc_seconds, nanos, offset_seconds, zone }).into()
            }
            Self::Duration { months, days, seconds, nanos } => {
                Temporal::Duration(Duration { months, days, seconds, nanos }).into()
            }
            Self::Point { srid, x, y, z } => Point { srid, x, y, z }.into(),
        }
    }
}

impl<'a> SubjectRecord<'a> {
    fn new(entity: Entity, label: &'a str, properties: &'a [Text]) -> Self {
        Self { entity: entity.into(), label, properties: properties.iter().map(Text::as_str).collect() }
    }

    fn into_parts(self) -> (Entity, Text, Vec<Text>) {
        (self.entity.into(), self.label.into(), self.properties.into_iter().map(Text::from).collect())
    }
}

pub fn encode_catalog(catalog: &Catalog) -> Fallible<Vec<u8>> {
    let Catalog { indexes, constraints, views, view_indexes, view_constraints, triggers } = catalog;
    let mut records = Vec::new();
    for (name, IndexDefinition { kind, entity, label, properties }) in indexes {
        let on = SubjectRecord::new(*entity, label, properties);
        records.push(DefinitionRecord::Index { name, kind: (*kind).into(), on });
    }
    for (name, ConstraintDefinition { kind, entity, label, properties }) in constraints {
        let on = SubjectRecord::new(*entity, label, properties);
        records.push(DefinitionRecord::Constraint { name, kind: (*kind).into(), on });
    }
    records.extend(views.iter().map(|(name, ViewDefinition { query, engine })| match engine {
        Engine::Local => DefinitionRecord::View { name, query },
        Engine::Cluster => DefinitionRecord::ClusterView { name, query },
    }));
    for (name, ViewIndexDefinition { view, columns }) in view_indexes {
        records.push(DefinitionRecord::ViewIndex { name, view, columns: columns.iter().map(Text::as_str).collect() });
    }
    records.extend(view_constraints.iter().map(|(name, view)| DefinitionRecord::ViewConstraint { name, view }));
    for (name, TriggerDefinition { view, event, query }) in triggers {
        records.push(DefinitionRecord::Trigger { name, view, event: (*event).into(), query });
    }
    Ok(postcard::to_stdvec(&records)?)
}

pub fn decode_catalog(content: &[u8]) -> Fallible<Catalog> {
    let mut catalog = Catalog::default();
    for record in postcard::from_bytes::<Vec<DefinitionRecord>>(content)? {
        match record {
            DefinitionRecord::Index { name, kind, on } => {
                let (entity, label, properties) = on.into_parts();
                catalog.indexes.insert(name.into(), IndexDefinition { kind: kind.into(), entity, label, properties });
            }
            DefinitionRecord::Constraint { name, kind, on } => {
                let (entity, label, properties) = on.into_parts();
                let definition = ConstraintDefinition { kind: kind.into(), entity, label, properties };
                catalog.constraints.insert(name.into(), definition);
            }
            DefinitionRecord::View { name, query } => {
                catalog.views.insert(name.into(), ViewDefinition { query: query.into(), engine: Engine::Local });
            }
            DefinitionRecord::ClusterView { name, query } => {
                catalog.views.insert(name.into(), ViewDefinition { query: query.into(), engine: Engine::Cluster });
            }
            DefinitionRecord::ViewIndex { name, view, columns } => {
                let columns = columns.into_iter().map(Text::from).collect();
                catalog.view_indexes.insert(name.into(), ViewIndexDefinition { view: view.into(), columns });
            }
            DefinitionRecord::ViewConstraint { name, view } => {
                catalog.view_constraints.insert(name.into(), view.into());
            }
            DefinitionRecord::Trigger { name, view, event, query } => {
                let definition = TriggerDefinition { view: view.into(), event: event.into(), query: query.into() };
                catalog.triggers.insert(name.into(), definition);
            }
        }
    }
    Ok(catalog)
}
