//! The image against a plain model, through writes of every type of value, and again after loading it.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;
use crate::records::{Loader, Pages, Position};
use crate::{ChangeSet, Date, DateTime, LocalDateTime, RelationshipId, Temporal, Value};

#[derive(Clone, Debug, PartialEq)]
struct Element {
    labels: BTreeSet<Token>,
    properties: BTreeMap<Token, Value>,
    ends: Option<[NodeId; 2]>,
    generation: u64,
}

/// By entity.
type Model = [BTreeMap<u32, Element>; 2];

const ENTITIES: [Entity; 2] = [Entity::Node, Entity::Relationship];

fn value(random: &mut Rng) -> Value {
    let (word, nanos) = (random.i64(..) >> random.u32(..64), random.u32(..1_000_000_000));
    let offset_seconds = random.i32(0..2) * 3600;
    match random.u8(..14) {
        0 => [i64::MIN, i64::MAX, 0][random.usize(..3)].into(),
        1 => [f64::NAN, -0.0, 0.0, 1.0, f64::INFINITY, random.f64()][random.usize(..6)].into(),
        2 => random.bool().into(),
        3 => Temporal::Date(Date { days: word }).into(),
        4 => Temporal::LocalDateTime(LocalDateTime { seconds: word, nanos }).into(),
        5 => Temporal::DateTime(DateTime { utc_seconds: word, nanos, offset_seconds, zone: None }).into(),
        6 => vec![Value::Int(word)].into(),
        7..10 => "é".repeat(random.usize(..100) >> random.u8(..7)).into(),
        10 => Value::Null,
        _ => word.into(),
    }
}

fn write(random: &mut Rng, writer: &mut GraphWriter, model: &mut Model, names: &[Token]) {
    let name = |random: &mut Rng| names[random.usize(..names.len()) >> random.u8(..4)];
    let entries: Vec<_> = (0..random.u8(..4)).map(|_| (name(random), value(random))).collect();
    let entity = ENTITIES[random.usize(..2)];
    let mut pick =
        |entity: Entity| Some(*model[entity as usize].range(random.u32(..400) >> random.u8(..9)..).next()?.0);
    let (chosen, ends) = (pick(entity), pick(Entity::Node).zip(pick(Entity::Node)));
    let (label, choice) = (name(random), random.u8(..10));
    let own = &mut model[entity as usize];
    let id = match (chosen, choice) {
        (Some(id), 0) if entity == Entity::Relationship => {
            writer.delete_relationship(RelationshipId(id));
            return drop(own.remove(&id));
        }
        (Some(id), 0 | 1) if entity == Entity::Node && writer.graph().adjacency(NodeId(id)).is_empty() => {
            writer.delete_node(NodeId(id));
            return drop(own.remove(&id));
        }
        (Some(id), 2) if entity == Entity::Node => {
            let labels = &mut own.get_mut(&id).unwrap().labels;
            let changed = if labels.remove(&label) {
                writer.remove_labels(NodeId(id), &[label])
            } else {
                labels.insert(label);
                writer.add_labels(NodeId(id), &[label])
            };
            return assert_eq!(changed, Ok(1));
        }
        (Some(id), 3) => {
            own.get_mut(&id).unwrap().properties.clear();
            writer.replace_properties(entity, id, &entries).map(|_| id).unwrap()
        }
        (Some(id), 4..7) => writer.set_properties(entity, id, &entries).map(|_| id).unwrap(),
        _ => {
            let ends = ends.filter(|_| entity == Entity::Relationship).map(|(start, end)| [start, end].map(NodeId));
            let properties = entries.iter().cloned().collect();
            let id = match (entity, ends) {
                (Entity::Node, _) => writer.create_node(Node { labels: label.into(), properties }).unwrap().0,
                (_, None) => return,
                (_, Some([start, end])) => {
                    writer.create_relationship(Relationship { kind: label, start, end, properties }).unwrap().0
                }
            };
            let generation = writer.graph().generation(entity, id);
            own.insert(id, Element { labels: [label].into(), properties: BTreeMap::new(), ends, generation });
            id
        }
    };
    let properties = &mut own.get_mut(&id).unwrap().properties;
    properties.extend(entries);
    properties.retain(|_, value| !value.is_null());
}

fn assert_matches(graph: &Graph, model: &Model, names: &[Token]) {
    for (entity, elements) in ENTITIES.into_iter().zip(model) {
        assert!(graph.all(entity).iter().eq(elements.keys().copied()));
        for (&id, element) in elements {
            let header = graph.header(RelationshipId(id)).filter(|_| entity == Entity::Relationship);
            let found = Element {
                labels: graph.labels(entity, id).unwrap().iter().copied().collect(),
                properties: graph.properties(entity, id).unwrap().iter().map(|(k, value)| (k, value.clone())).collect(),
                ends: header.map(|header| [header.start, header.end]),
                generation: graph.generation(entity, id),
            };
            assert_eq!(found, *element, "{entity:?} {id}");
            assert_eq!(graph.stored_value(entity, id, names[1]).as_ref(), element.properties.get(&names[1]));
        }
        for label in names {
            let members: Vec<u32> = elements.iter().filter(|it| it.1.labels.contains(label)).map(|it| *it.0).collect();
            let set = graph.labelled(entity, *label);
            assert_eq!(set.map_or(0, IdSet::len), members.len());
            let next = |from: u32| set?.next(from);
            assert!(std::iter::successors(next(0), |id| next(id + 1)).eq(members));
        }
    }
    let mut links = BTreeSet::new();
    for (&id, element) in &model[1] {
        let ([start, end], kind) = (element.ends.unwrap(), *element.labels.first().unwrap());
        let link = |direction, neighbour| Link {
            lane: Lane::new(direction, kind),
            neighbour,
            relationship: RelationshipId(id),
        };
        links.extend([(start.0, link(Direction::Outgoing, end)), (end.0, link(Direction::Incoming, start))]);
    }
    let of_node = |&id| graph.adjacency(NodeId(id)).to_vec().into_iter().map(move |link| (id, link));
    assert!(model[0].keys().flat_map(of_node).eq(links));
}

/// With a loader for each page, so that many chunks are put together from parts.
fn reloaded(graph: &Graph) -> Graph {
    let mut loader = Loader::default();
    for page in Pages::new(graph.clone(), Position::START..Position::END) {
        let mut part = Loader::default();
        part.add_page(&page.unwrap().bytes).unwrap();
        loader.absorb(part).unwrap();
    }
    loader.finish().unwrap()
}

#[test]
fn reads_diffs_and_loads_agree_with_a_plain_model() {
    let (mut random, mut graph, mut model) = (Rng::with_seed(5), Graph::default(), Model::default());
    let names: Vec<Token> = (0..12).map(|number| graph.intern(&format!("n{number}")).unwrap()).collect();
    for round in 0..150 {
        let (old, old_model, mut writer) = (graph.clone(), model.clone(), GraphWriter::new(graph));
        (0..random.usize(1..200) >> random.u8(..4)).for_each(|_| write(&mut random, &mut writer, &mut model, &names));
        graph = writer.finish();
        let changes = ChangeSet::between(&old, &graph);
        for (entity, (before, after)) in ENTITIES.into_iter().zip(old_model.iter().zip(&model)) {
            let ids: BTreeSet<u32> = before.keys().chain(after.keys()).copied().collect();
            assert!(
                changes.ids(entity).eq(ids.into_iter().filter(|id| before.get(id) != after.get(id))),
                "round {round}"
            );
            for change in changes.elements(entity).filter(|change| change.stays()) {
                let [before, after] = [before, after].map(|elements| &elements[&change.id].properties);
                assert!(change.keys.iter().eq(names.iter().filter(|key| before.get(key) != after.get(key))));
            }
        }
        assert_matches(&old, &old_model, &names);
        if round % 10 == 9 {
            // Loading encodes every column anew, which must not look like a change.
            let loaded = reloaded(&graph);
            assert_matches(&loaded, &model, &names);
            assert!(ChangeSet::between(&graph, &loaded).is_empty());
            assert_eq!(loaded.element_bytes(), graph.element_bytes());
        }
    }
}
