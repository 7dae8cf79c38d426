//! `apoc.meta.data` and `apoc.meta.schema`: the graph's shape, as tools hand it to a language model.

use std::collections::{BTreeMap, BTreeSet};

use retegraph_query::Type;
use retegraph_query::functions::apoc::apoc_type_name;
use retegraph_storage::{Catalog, ConstraintKind, Entity, Error, Map, Quoted, Result, Text, Value};

use super::map;
use super::survey::{self, Group, Links};
use crate::procedures::{Call, Definition, Procedure, Table};

const TEXT: Type = Type::STRING;
const FLAG: Type = Type::BOOLEAN;

pub fn procedures() -> Vec<Procedure> {
    vec![
        configurable("apoc.meta.data", "A row for each property and each outgoing link of each label and type.")
            .gives(&[("label", TEXT), ("property", TEXT), ("count", Type::INTEGER)])
            .gives(&[("unique", FLAG), ("index", FLAG), ("existence", FLAG), ("type", TEXT), ("array", FLAG)])
            .gives(&[("other", TEXT.list()), ("elementType", TEXT)])
            .reading(data),
        configurable("apoc.meta.schema", "A map of each label and type to its properties and relationships.")
            .gives(&[("value", Type::MAP)])
            .reading(schema),
    ]
}

pub fn configurable(name: &str, description: &'static str) -> Definition {
    Definition::new(name, description).takes(&[("config", Type::MAP)], [map([])])
}

/// The settings that only trade accuracy for time can be ignored. One that selects cannot.
pub fn check_config(arguments: &[Value]) -> Result<()> {
    let Some(Value::Map(config)) = arguments.first() else { return Ok(()) };
    config.iter().find(|(key, _)| !matches!(key.as_str(), "sample" | "maxRels")).map_or(Ok(()), |(key, _)| {
        Err(Error::argument(format!("The setting {} is not supported. Filter the result instead", Quoted(key))))
    })
}

struct Property {
    key: Text,
    count: usize,
    /// That of most of its values.
    type_name: String,
    is_unique: bool,
    is_indexed: bool,
    is_required: bool,
}

fn properties(catalog: &Catalog, entity: Entity, label: &Text, group: &Group) -> Vec<Property> {
    let indexes = catalog.indexes.values().filter(|index| index.entity == entity && index.label == *label);
    let indexed: BTreeSet<&Text> = indexes.flat_map(|index| &index.properties).collect();
    let rules: Vec<_> = catalog.constraints.values().filter(|it| it.entity == entity && it.label == *label).collect();
    let described = group.properties.iter().filter_map(|(key, kinds)| {
        let (kind, _) = kinds.iter().max_by_key(|(_, count)| **count)?;
        let rules = || rules.iter().filter(|rule| rule.properties.contains(key));
        Some(Property {
            key: key.clone(),
            count: kinds.values().sum(),
            type_name: apoc_type_name(if kind.is_list { "List" } else { kind.item }),
            is_unique: rules().any(|rule| rule.kind != ConstraintKind::Exists && rule.properties.len() == 1),
            is_indexed: indexed.contains(key),
            is_required: rules().any(|rule| rule.kind != ConstraintKind::Unique),
        })
    });
    described.collect()
}

fn element_type(entity: Entity) -> Value {
    if entity == Entity::Node { "node" } else { "relationship" }.into()
}

fn data(call: &mut Call) -> Result<Table> {
    check_config(call.arguments)?;
    let (graph, budget, mut rows) = (&call.snapshot.graph, &mut call.state.budget, Table::new());
    let [outgoing, _] = survey::links(graph, budget)?;
    for entity in [Entity::Node, Entity::Relationship] {
        let mut add = |label: &Text, property: Property, other: Value| {
            let Property { key, count, type_name, is_unique, is_indexed, is_required } = property;
            let (start, is_list) = ([label.clone().into(), key.into(), count.into()], type_name == "LIST");
            let end = [type_name.into(), is_list.into(), other, element_type(entity)];
            rows.push([&start[..], &[is_unique, is_indexed, is_required].map(Value::from), &end].concat());
        };
        for (label, group) in survey::by_label(&survey::by_label_set(graph, entity, budget)?, budget)? {
            budget.spend(group.properties.len() + 1)?;
            properties(graph.catalog(), entity, &label, &group)
                .into_iter()
                .for_each(|it| add(&label, it, Vec::new().into()));
        }
        for ((label, kind), Links { count, others }) in &outgoing {
            budget.spend(others.len() + 1)?;
            let (subject, key) = if entity == Entity::Node { (label, kind.clone()) } else { (kind, label.clone()) };
            let (type_name, count) = ("RELATIONSHIP".into(), *count);
            let link = Property { key, count, type_name, is_unique: false, is_indexed: false, is_required: false };
            add(subject, link, others.keys().cloned().collect());
        }
    }
    Ok(rows)
}

fn property_map(catalog: &Catalog, entity: Entity, label: &Text, group: &Group) -> Value {
    let entries = properties(catalog, entity, label, group).into_iter().map(|it| {
        let (indexed, unique, existence) = (it.is_indexed.into(), it.is_unique.into(), it.is_required.into());
        (
            it.key,
            map([("type", it.type_name.into()), ("indexed", indexed), ("unique", unique), ("existence", existence)]),
        )
    });
    Map::from_iter(entries).into()
}

fn schema(call: &mut Call) -> Result<Table> {
    check_config(call.arguments)?;
    let (graph, budget) = (&call.snapshot.graph, &mut call.state.budget);
    let label_sets = survey::by_label_set(graph, Entity::Node, budget)?;
    let labels = survey::by_label(&label_sets, budget)?;
    let (mut value, mut type_properties) = (BTreeMap::<Text, Value>::new(), BTreeMap::new());
    for (kind, group) in survey::by_label(&survey::by_label_set(graph, Entity::Relationship, budget)?, budget)? {
        let properties = property_map(graph.catalog(), Entity::Relationship, &kind, &group);
        type_properties.insert(kind.clone(), properties.clone());
        let name = if labels.contains_key(&kind) { format!("{kind} (RELATIONSHIP)").into() } else { kind };
        let entity = element_type(Entity::Relationship);
        value.insert(name, map([("type", entity), ("count", group.count.into()), ("properties", properties)]));
    }

    let mut companions = BTreeMap::<&Text, BTreeSet<Text>>::new();
    for (label, set) in label_sets.keys().flat_map(|set| set.iter().map(move |label| (label, set))) {
        budget.spend(set.len())?;
        companions.entry(label).or_default().extend(set.iter().filter(|other| *other != label).cloned());
    }
    // A type has one entry under a label. Where it runs both ways, that is the outgoing one.
    let ([outgoing, incoming], mut relationships) =
        (survey::links(graph, budget)?, BTreeMap::<_, BTreeMap<_, _>>::new());
    for (direction, side) in [("in", incoming), ("out", outgoing)] {
        for ((label, kind), Links { count, others }) in side {
            let (labels, properties) = (others.into_keys().collect(), type_properties.get(&kind).cloned().into());
            let entry = [
                ("direction", direction.into()),
                ("count", count.into()),
                ("labels", labels),
                ("properties", properties),
            ];
            relationships.entry(label).or_default().insert(kind, map(entry));
        }
    }
    for (label, group) in labels {
        budget.spend(group.properties.len() + 1)?;
        let entry = map([
            ("type", element_type(Entity::Node)),
            ("count", group.count.into()),
            ("labels", companions.remove(&label).unwrap_or_default().into_iter().collect()),
            ("properties", property_map(graph.catalog(), Entity::Node, &label, &group)),
            ("relationships", Map::from_iter(relationships.remove(&label).unwrap_or_default()).into()),
        ]);
        value.insert(label, entry);
    }
    Ok(vec![vec![Value::from(Map::from_iter(value)).within_limits()?]])
}
