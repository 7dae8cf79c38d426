//! Reads an attribute of a node or relationship.

use retegraph_storage::{Entity, Error, Header, Names, Reader, RelationshipId, Result, Value};

use super::{Context, Source};
use crate::plan::expr::Attribute;

impl Attribute {
    pub fn read(&self, element: &Value, cx: &mut Context) -> Result<Value> {
        let (entity, id) = match element {
            Value::Node(id) => (Entity::Node, id.0),
            Value::Relationship(id) => (Entity::Relationship, id.0),
            Value::Null => return Ok(Value::Null),
            Value::Map(_) if *self == Self::Properties => return Ok(element.clone()),
            other => {
                let message = format!("Expected a node or relationship, but got {}", other.type_name());
                return Err(Error::type_error(message));
            }
        };
        if let Some(value) = self.read_stored(entity, id, &mut cx.graph()) {
            return Ok(value);
        }
        let source = cx.source();
        let value = source.attribute_from_elsewhere(self, element).or_else(|| self.read_deleted(entity, id, source));
        value.ok_or_else(|| entity.deleted(id))
    }

    #[inline]
    fn read_stored(&self, entity: Entity, id: u32, graph: &mut Reader) -> Option<Value> {
        let names = graph.names();
        Some(match self {
            Self::Property(key) => graph.property(entity, id, key)?,
            Self::ElementId => graph.element_id(entity, id)?.to_string().into(),
            Self::Properties => graph.properties(entity, id)?.to_map(names).into(),
            Self::Labels => graph.labels(entity, id)?.iter().map(|label| names.text(*label)).collect(),
            Self::HasLabel(label) => graph.has_label(entity, id, label)?.into(),
            Self::Type | Self::Start | Self::End => self.read_header(graph.header(RelationshipId(id))?, names),
        })
    }

    #[cold]
    fn read_deleted(&self, entity: Entity, id: u32, source: &dyn Source) -> Option<Value> {
        if *self == Self::ElementId {
            return Some(source.graph().element_id(entity, id).to_string().into());
        }
        if matches!(self, Self::Type | Self::Start | Self::End) {
            return Some(self.read_header(source.deleted_relationship(RelationshipId(id))?, source.graph().names()));
        }
        self.read_stored(entity, id, &mut Reader::new(source.former_elements()?, None))
    }

    fn read_header(&self, header: Header, names: &Names) -> Value {
        match self {
            Self::Start => header.start.into(),
            Self::End => header.end.into(),
            _ => names.text(header.kind).into(),
        }
    }
}
