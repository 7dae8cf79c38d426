//! What is stored, byte for byte.

use super::*;
use crate::{
    ConstraintDefinition, ConstraintKind, Date, DateTime, IndexDefinition, IndexKind, LocalDateTime, LocalTime, Point,
    Temporal, Time,
};

pub(super) fn with_one_of_everything(graph: &Graph) -> Graph {
    let instant = DateTime { utc_seconds: -5, nanos: 6, offset_seconds: 3600, zone: None };
    let temporals = [
        Temporal::Date(Date { days: -1 }),
        Temporal::LocalTime(LocalTime { nanos: 2 }),
        Temporal::Time(Time { local: LocalTime { nanos: 3 }, offset_seconds: -60 }),
        Temporal::LocalDateTime(LocalDateTime { seconds: 4, nanos: 5 }),
        Temporal::DateTime(instant.clone()),
        Temporal::DateTime(DateTime { zone: Some("CET".into()), ..instant }),
        Temporal::Duration(crate::Duration { months: 1, days: -2, seconds: 3, nanos: 4 }),
    ];
    let points = [None, Some(3.0)].map(|z| Point { srid: 7203, x: 1.0, y: 2.0, z });
    let mut values: Vec<Value> = vec![true.into(), i64::MIN.into(), (-0.0).into(), f64::NAN.into(), "é".into()];
    values.extend([Value::Bytes(vec![0, 255].into()), Vec::new().into(), [1, 2].into_iter().collect()]);
    values.extend(temporals.map(Value::from).into_iter().chain(points.map(Value::from)));

    let mut writer = GraphWriter::new(with_nodes(graph, values));
    let kind = writer.intern("T").unwrap();
    let properties = [(kind, 7.into())].into_iter().collect();
    writer.create_relationship(Relationship { kind, start: NodeId(1), end: NodeId(2), properties }).unwrap();
    let (entity, label, properties) = (Entity::Node, crate::Text::from("L"), vec!["p".into()]);
    let index =
        IndexDefinition { kind: IndexKind::Range, entity, label: label.clone(), properties: properties.clone() };
    let constraint =
        ConstraintDefinition { kind: ConstraintKind::Key, entity: Entity::Relationship, label, properties };
    let define = |catalog: &mut crate::Catalog| {
        catalog.indexes.insert("i".into(), index);
        catalog.constraints.insert("c".into(), constraint);
        catalog.views.insert(
            "v".into(),
            ViewDefinition {
                max_memory: None,
                query: "RETURN 1".into(),
                engine: crate::Engine::Local,
                refresh: crate::Refresh::Immediate,
            },
        );
    };
    writer.change_catalog(define, &mut |_| Ok(())).unwrap();
    writer.finish()
}

#[test]
fn every_kind_of_value_and_definition_comes_back() {
    let folder = tempdir().unwrap();
    let (store, graph) = open(folder.path());
    let graph = with_one_of_everything(&graph);
    commit(&store, 1, graph.clone()).unwrap();
    drop(store);
    let (_, loaded) = open(folder.path());
    assert_same(&loaded, &graph);
    let label = loaded.names().find("L").unwrap();
    assert_eq!(loaded.indexes_on(Entity::Node, label).count(), 1);
    assert_eq!(loaded.constraints_on(Entity::Relationship, label).count(), 1);
}

pub(super) fn pages(graph: &Graph) -> Vec<u8> {
    let pages = Pages::new(graph.clone(), Position::START..Position::END);
    Pages::unplaced(graph).unwrap().into_iter().chain(pages.flat_map(|page| page.unwrap().bytes)).collect()
}

/// A patch with every kind of record that a page lacks.
pub(super) fn patch_of_one_of_everything(graph: &Graph) -> Vec<u8> {
    let mut writer = GraphWriter::new(graph.clone());
    writer.delete_relationship(RelationshipId(0));
    writer.delete_node(NodeId(3));
    let mut writer = GraphWriter::new(with_nodes(&writer.finish(), [1.into()]));
    let (old, new) = (writer.intern("p").unwrap(), writer.intern("q").unwrap());
    writer.add_labels(NodeId(0), &[new]).unwrap();
    writer.set_properties(Entity::Node, 1, &[(old, Value::Null), (new, 2.into())]).unwrap();
    writer.change_catalog(|catalog| _ = catalog.views.remove("v"), &mut |_| Ok(())).unwrap();
    crate::Patch::encode(&ChangeSet::between(graph, &writer.finish()), &mut |_| Ok(())).unwrap()
}

/// If this fails, existing data folders and backups can no longer be read.
#[test]
fn the_records_of_format_2_are_unchanged() {
    let graph = with_one_of_everything(&Graph::default());
    let hex = |bytes: Vec<u8>| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let lines = format!("{}\n{}\n", hex(pages(&graph)), hex(patch_of_one_of_everything(&graph)));
    assert_eq!(lines, include_str!("format-2.txt"));
}

#[test]
fn huge_properties_stay_inside_sleds_file() {
    let folder = tempdir().unwrap();
    let mut store = Manual::open(folder.path());
    for bytes in [9 << 20, 600_000, 4096, 4097] {
        store.commit(with_nodes(&store.graph, ["x".repeat(bytes).into(), Value::Bytes(vec![7; bytes].into())]));
    }
    store.checkpointer.fold().unwrap();
    let graph = store.graph.clone();
    drop(store);
    assert_same(&open(folder.path()).1, &graph);
}

/// If this fails, stored definitions can no longer be read.
#[test]
fn the_records_of_what_builds_on_views_are_unchanged() {
    let mut catalog = crate::Catalog::default();
    let view = |engine, refresh| ViewDefinition { query: "q".into(), engine, refresh, max_memory: None };
    catalog.views.insert("v".into(), view(crate::Engine::Cluster, crate::Refresh::Immediate));
    let bounded = ViewDefinition { max_memory: Some(300), ..view(crate::Engine::Local, crate::Refresh::Immediate) };
    catalog.views.insert("b".into(), bounded);
    catalog.views.insert("d".into(), view(crate::Engine::Local, crate::Refresh::Deferred));
    catalog.view_indexes.insert("i".into(), crate::ViewIndexDefinition { view: "v".into(), columns: vec!["x".into()] });
    catalog.view_constraints.insert("c".into(), "v".into());
    for (name, event) in [("a", crate::TriggerEvent::Added), ("r", crate::TriggerEvent::Removed)] {
        catalog.triggers.insert(name.into(), crate::TriggerDefinition { view: "v".into(), event, query: "q".into() });
    }
    let stored =
        b"\x07\x09\x01b\x01q\x00\xac\x02\x08\x01d\x01q\x06\x01v\x01q\x03\x01i\x01v\x01\x01x\x04\x01c\x01v\x05\x01a\x01v\x00\x01q\x05\x01r\x01v\x01\x01q";
    let mut loader = crate::records::Loader::default();
    loader.add_listed_definitions(stored).unwrap();
    assert_eq!(**loader.finish().unwrap().catalog(), catalog);
}

/// If this fails, stored definitions can no longer be read.
#[test]
fn the_records_of_search_indexes_are_unchanged() {
    use crate::{SearchDefinition, SearchKind, Similarity, VectorSettings};
    let index = |entity, kind| {
        let (labels, properties) = (vec!["A".into(), "B".into()], vec!["p".into()]);
        SearchDefinition { entity, labels, properties, kind, contents: Default::default() }
    };
    let settings = VectorSettings {
        dimensions: Some(3),
        similarity: Similarity::Euclidean,
        is_quantized: true,
        links: 16,
        candidates: 100,
    };
    let fulltext = SearchKind::Fulltext { analyzer: "x".into(), is_eventually_consistent: false };
    let mut catalog = crate::Catalog::default();
    catalog.search_indexes.insert("f".into(), index(Entity::Node, fulltext));
    catalog.search_indexes.insert("v".into(), index(Entity::Relationship, SearchKind::Vector(settings)));
    let stored = b"\x02\x0a\x01f\x00\x02\x01A\x01B\x01\x01p\x00\x01x\x00\x0a\x01v\x01\x02\x01A\x01B\x01\x01p\x01\x01\x03\x01\x01\x10\x64";
    let mut loader = crate::records::Loader::default();
    loader.add_listed_definitions(stored).unwrap();
    assert_eq!(**loader.finish().unwrap().catalog(), catalog);
}

/// If this fails, stored accounts can no longer be read.
#[test]
fn the_records_of_accounts_are_unchanged() {
    let mut catalog = crate::Catalog::default();
    let user = crate::UserDefinition {
        created: 7,
        password_hash: "h".into(),
        must_change_password: true,
        is_suspended: false,
        roles: ["r".into()].into(),
    };
    catalog.accounts.users.insert("u".into(), user);
    catalog.accounts.roles.insert("r".into(), crate::RoleDefinition { views: [("v".into(), 9)].into() });
    let mut loader = crate::records::Loader::default();
    loader.add_listed_definitions(b"\x02\x0b\x01u\x07\x01h\x01\x00\x01\x01r\x0c\x01r\x01\x01v\x09").unwrap();
    assert_eq!(**loader.finish().unwrap().catalog(), catalog);
}

#[test]
fn long_lists_of_floats_keep_every_bit() {
    let list = |last: Value| Value::from_iter((0..20).map(|item| Value::from(f64::from(item) / 4.0)).chain([last]));
    let lists =
        [0.5, -0.0, 0.0, 0.1, f64::NAN, f64::INFINITY, 1e300].map(Value::from).into_iter().chain([1.into()]).map(list);
    let folder = tempdir().unwrap();
    let (store, empty) = open(folder.path());
    commit(&store, 1, with_nodes(&empty, lists.clone())).unwrap();
    drop(store);
    let loaded = open(folder.path()).1;
    let values = (0..8).map(|id| loaded.properties(Entity::Node, id).unwrap().iter().next().unwrap().1.clone());
    assert_eq!(format!("{:?}", values.collect::<Vec<_>>()), format!("{:?}", lists.collect::<Vec<_>>()));
}

#[test]
fn a_datetime_keeps_its_instant_when_the_rules_of_its_zone_change() {
    let at = |offset_seconds, zone: &str| -> Value {
        let zone = Some(zone.into());
        crate::Temporal::DateTime(crate::DateTime { utc_seconds: 1_797_364_800, nanos: 0, offset_seconds, zone }).into()
    };
    let folder = tempdir().unwrap();
    let (store, empty) = open(folder.path());
    commit(&store, 1, with_nodes(&empty, [at(-8 * 3600, "America/Vancouver"), at(3600, "No/Longer")])).unwrap();
    drop(store);
    let loaded = open(folder.path()).1;
    assert_same(&loaded, &with_nodes(&Graph::default(), [at(-7 * 3600, "America/Vancouver"), at(3600, "No/Longer")]));
}
