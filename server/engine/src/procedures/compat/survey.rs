//! What the graph holds, found by reading all of it. Nothing is sampled, so a rare property is never missed.
//!
//! Results are in the order of names, so that they do not depend on the order in which data arrived.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use retegraph_query::exec::Budget;
use retegraph_storage::{Entity, Graph, Labels, RelationshipId, Result, Text, Token, Value};

/// The type of a property's value, by the names of [`Value::type_name`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Kind {
    pub is_list: bool,
    pub item: &'static str,
}

impl Kind {
    fn of(value: &Value) -> Self {
        match value {
            Value::List(items) => Self { is_list: true, item: items.first().map_or("String", Value::type_name) },
            Value::Bytes(_) => Self { is_list: true, item: "Byte" },
            scalar => Self { is_list: false, item: scalar.type_name() },
        }
    }
}

/// Some elements, and for each key how many of them have a value of each kind.
#[derive(Default)]
pub struct Group {
    pub count: usize,
    pub properties: BTreeMap<Text, BTreeMap<Kind, usize>>,
}

/// The elements by their set of labels, or by their type.
pub fn by_label_set(graph: &Graph, entity: Entity, budget: &mut Budget) -> Result<BTreeMap<BTreeSet<Text>, Group>> {
    let mut tallies = HashMap::<Labels, (usize, HashMap<(Token, Kind), usize>)>::default();
    for (labels, properties) in
        graph.all(entity).iter().filter_map(|id| graph.labels(entity, id).zip(graph.properties(entity, id)))
    {
        budget.spend(labels.len() + properties.len() + 1)?;
        let (count, kinds) = tallies.entry(labels).or_default();
        *count += 1;
        properties.iter().for_each(|(key, value)| *kinds.entry((key, Kind::of(value))).or_default() += 1);
    }
    let mut groups = BTreeMap::new();
    for (labels, (count, kinds)) in tallies {
        budget.spend(labels.len() + kinds.len())?;
        let mut group = Group { count, ..Group::default() };
        for ((key, kind), count) in kinds {
            group.properties.entry(graph.names().text(key)).or_default().insert(kind, count);
        }
        groups.insert(labels.iter().map(|label| graph.names().text(*label)).collect(), group);
    }
    Ok(groups)
}

/// An element counts under each of its labels.
pub fn by_label(sets: &BTreeMap<BTreeSet<Text>, Group>, budget: &mut Budget) -> Result<BTreeMap<Text, Group>> {
    let mut groups = BTreeMap::<Text, Group>::new();
    for (label, part) in sets.iter().flat_map(|(labels, part)| labels.iter().map(move |label| (label, part))) {
        budget.spend(part.properties.len() + 1)?;
        let group = groups.entry(label.clone()).or_default();
        group.count += part.count;
        for (key, kinds) in &part.properties {
            let all = group.properties.entry(key.clone()).or_default();
            kinds.iter().for_each(|(kind, count)| *all.entry(*kind).or_default() += count);
        }
    }
    Ok(groups)
}

/// The relationships of one type at the nodes of one label.
#[derive(Default)]
pub struct Links {
    pub count: usize,
    /// How many of them have each label at their other end.
    pub others: BTreeMap<Text, usize>,
}

/// By label and type: the outgoing relationships, and the incoming ones.
pub fn links(graph: &Graph, budget: &mut Budget) -> Result<[BTreeMap<(Text, Text), Links>; 2]> {
    let mut tallies = HashMap::<(Token, [Labels; 2]), usize>::default();
    for record in graph.all(Entity::Relationship).iter().filter_map(|id| graph.header(RelationshipId(id))) {
        let ends = [record.start, record.end].map(|id| graph.labels(Entity::Node, id.0).unwrap_or_default());
        budget.spend(ends[0].len() + ends[1].len() + 1)?;
        *tallies.entry((record.kind, ends)).or_default() += 1;
    }
    let (mut sides, text) = ([BTreeMap::<_, Links>::new(), BTreeMap::new()], |name| graph.names().text(name));
    for ((kind, ends), count) in tallies {
        for (side, label) in [0, 1].into_iter().flat_map(|side| ends[side].iter().map(move |label| (side, label))) {
            budget.spend(ends[1 - side].len() + 1)?;
            let links = sides[side].entry((text(*label), text(kind))).or_default();
            links.count += count;
            ends[1 - side].iter().for_each(|other| *links.others.entry(text(*other)).or_default() += count);
        }
    }
    Ok(sides)
}
