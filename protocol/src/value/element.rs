//! Nodes, relationships and paths, as a client reads them.

use super::{Map, Value, tag};
use crate::Failure;

#[derive(Clone, Debug, PartialEq)]
pub enum Element {
    Node(Node),
    Relationship(Relationship),
    /// Each step is a relationship, and the node that it leads to.
    Path {
        start: Node,
        steps: Vec<(Relationship, Node)>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub id: i64,
    pub labels: Vec<String>,
    pub properties: Map,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Relationship {
    pub id: i64,
    pub kind: String,
    pub start: i64,
    pub end: i64,
    pub properties: Map,
}

impl Element {
    pub(crate) const TAGS: [u8; 4] = [tag::NODE, tag::RELATIONSHIP, tag::PATH_RELATIONSHIP, tag::PATH];

    pub(crate) fn decode(tag: u8, mut fields: Vec<Value>) -> Result<Self, Failure> {
        use Value::{Integer, List, Map, String};
        use std::mem::take;
        let relationship = |id, start, end, kind: &mut _, properties: &mut _| {
            Some(Self::Relationship(Relationship { id, start, end, kind: take(kind), properties: take(properties) }))
        };
        let element = match (tag, &mut fields[..]) {
            (tag::NODE, [Integer(id), List(labels), Map(properties), ..]) => {
                let labels =
                    take(labels).into_iter().map(|label| if let String(label) = label { Some(label) } else { None });
                labels
                    .collect::<Option<_>>()
                    .map(|labels| Self::Node(Node { id: *id, labels, properties: take(properties) }))
            }
            (tag::RELATIONSHIP, [Integer(id), Integer(start), Integer(end), String(kind), Map(properties), ..]) => {
                relationship(*id, *start, *end, kind, properties)
            }
            // Its path gives it its ends.
            (tag::PATH_RELATIONSHIP, [Integer(id), String(kind), Map(properties), ..]) => {
                relationship(*id, 0, 0, kind, properties)
            }
            (tag::PATH, [List(nodes), List(relationships), List(numbers)]) => path(nodes, relationships, numbers),
            _ => None,
        };
        element.ok_or_else(|| Failure::malformed("a node, relationship or path has the wrong fields"))
    }
}

/// `numbers` has a pair for each step: a relationship, from 1 and negative if it points back, and a node.
fn path(nodes: &[Value], relationships: &[Value], numbers: &[Value]) -> Option<Element> {
    let element = |list: &[Value], position: u64| match list.get(usize::try_from(position).ok()?)? {
        Value::Element(element) => Some(Element::clone(element)),
        _ => None,
    };
    let Element::Node(start) = element(nodes, 0)? else { return None };
    let (mut steps, mut from) = (Vec::new(), start.id);
    for pair in numbers.chunks(2) {
        let &[Value::Integer(number), Value::Integer(position)] = pair else { return None };
        let Element::Relationship(step) = element(relationships, number.unsigned_abs().checked_sub(1)?)? else {
            return None;
        };
        let Element::Node(to) = element(nodes, position.try_into().ok()?)? else { return None };
        let (start, end) = if number > 0 { (from, to.id) } else { (to.id, from) };
        from = to.id;
        steps.push((Relationship { start, end, ..step }, to));
    }
    Some(Element::Path { start, steps })
}
