//! What an expression can ask of a node or relationship. Each answer is recorded as a read.

use retegraph_storage::{Entity, Error, Map, Name, Read, RelationshipId, Result, Value};
use serde::{Deserialize, Serialize};

use crate::exec::Context;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Attribute {
    Property(Name),
    /// All properties as a map. A map stands for itself.
    Properties,
    /// A node's labels, or a list of a relationship's type.
    Labels,
    /// Whether a node has the label, or a relationship the type.
    HasLabel(Name),
    Type,
    Start,
    End,
}

impl Attribute {
    pub fn read(&self, element: &Value, cx: &mut Context) -> Result<Value> {
        let (entity, id) = match element {
            Value::Node(id) => (Entity::Node, id.0),
            Value::Relationship(id) => (Entity::Relationship, id.0),
            Value::Null => return Ok(Value::Null),
            Value::Map(_) if *self == Self::Properties => return Ok(element.clone()),
            other => {
                return Err(Error::type_error(format!(
                    "Expected a node or relationship, but got {}",
                    other.type_name()
                )));
            }
        };
        cx.record(|| match self {
            Self::Property(key) => Read::Property(entity, id, key.text()),
            Self::Properties => Read::Properties(entity, id),
            _ => Read::Header(entity, id),
        });
        self.read_stored(entity, id, cx)
            .or_else(|| cx.host.attribute_from_elsewhere(self, element))
            .ok_or_else(|| entity.deleted(id))
    }

    #[inline]
    fn read_stored(&self, entity: Entity, id: u32, cx: &Context) -> Option<Value> {
        let graph = cx.host.graph();
        let names = graph.names();
        let former = || cx.host.former_elements()?.content(entity, id);
        let content = || graph.content(entity, id).or_else(former);
        let relationship = || {
            let id = RelationshipId(id);
            graph.relationship(id).or_else(|| cx.host.deleted_relationship(id))
        };
        Some(match self {
            Self::Property(key) => {
                let (_, properties) = content()?;
                key.find(names).and_then(|key| properties.get(key)).cloned().unwrap_or_default()
            }
            Self::Properties => {
                content()?.1.iter().map(|(key, value)| (names.text(key), value.clone())).collect::<Map>().into()
            }
            Self::Labels => content()?.0.iter().map(|label| names.text(*label)).collect(),
            Self::HasLabel(label) => {
                let (labels, _) = content()?;
                label.find(names).is_some_and(|label| labels.contains(&label)).into()
            }
            Self::Type => names.text(relationship()?.kind).into(),
            Self::Start => relationship()?.start.into(),
            Self::End => relationship()?.end.into(),
        })
    }
}
