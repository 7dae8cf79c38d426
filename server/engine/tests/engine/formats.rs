//! Stores and backups of every format version stay readable. `docs/storage.md` says how to add a version.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use retegraph_engine::{Code, Database, Map, Options, Value};
use retegraph_storage::{Backup, ConstraintDefinition, ConstraintKind, Entity, GraphWriter, Image, Store};
use retegraph_test_support::embedded::{Runs, memory, sorted};
use tempfile::tempdir;

const FIXTURES: &[&str] = &["format-1", "format-2"];

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/data").join(name)
}

fn build(database: &Database, fixture: &Path) {
    for statement in fs::read_to_string(fixture.join("graph.cypher")).unwrap().split("\n\n") {
        let parameters = Map::from_iter([("bytes", Value::Bytes(vec![0, 1, 255].into()))]);
        database.run(statement, parameters).expect(statement);
    }
}

fn open(folder: &Path) -> Database {
    Database::open(folder, Options::default()).unwrap()
}

/// As text, in which 1 and 1.0 differ.
fn dump(mut database: Database) -> Vec<String> {
    let queries = [
        "MATCH (n) UNWIND [null] + keys(n) AS key RETURN id(n), elementId(n), labels(n), key, n[key]",
        "MATCH (a)-[r]->(b) UNWIND [null] + keys(r) AS key RETURN id(r), elementId(r), type(r), id(a), id(b), key, r[key]",
        "SHOW INDEXES YIELD createStatement",
        "SHOW CONSTRAINTS YIELD createStatement",
        "SHOW VIEWS YIELD name, query, rows, error",
        "CALL view.slow()",
        "MATCH ()-[r:NEXT {minutes: 3}]->() RETURN r.id",
    ];
    sorted(queries.iter().flat_map(|query| database.rows(query)).map(|row| Value::from(row).to_string()).collect())
}

/// Checks a store and a backup against the script that made them.
fn assert_readable(store: &Path, backup: &Path, fixture: &Path) {
    let (expected, restored) = (memory(), tempdir().unwrap());
    build(&expected, fixture);
    let contents = Database::check(store).unwrap();
    assert_eq!(Database::restore(backup, restored.path()).unwrap(), contents);
    assert_eq!((contents.nodes, contents.relationships, contents.indexes, contents.constraints), (104, 100, 7, 3));
    let sizes: Vec<_> = contents.views.into_iter().map(|(_, rows)| rows.map_err(|error| error.code())).collect();
    assert_eq!(sizes, [Ok(1), Err(Code::ArithmeticError), Ok(14)]);
    for folder in [store, restored.path()] {
        let mut database = open(folder);
        assert_eq!(dump(database.clone()), dump(expected.clone()));
        assert_eq!(database.try_rows("CREATE (:Sample {id: 1})").unwrap_err().code(), Code::ConstraintValidationFailed);
        database.rows("CREATE (s:Stop {name: 'new'})-[:NEXT {id: 0, minutes: 9}]->(s)");
        drop(database);
        assert_eq!(open(folder).value("CALL view.counted()"), Value::Int(15));
    }
}

#[test]
fn every_format_is_read() {
    for fixture in FIXTURES.iter().map(|name| fixture(name)) {
        let folder = tempdir().unwrap();
        let unpacked = Command::new("tar").arg("-xzf").arg(fixture.join("store.tar.gz")).current_dir(&folder).status();
        assert!(unpacked.unwrap().success());
        assert_readable(&folder.path().join("store"), &fixture.join("graph.backup"), &fixture);
    }
}

/// With `RETEGRAPH_WRITE_FIXTURE` set, this also keeps what it wrote as the newest fixture.
#[test]
fn the_present_format_is_written() {
    let (folder, fixture) = (tempdir().unwrap(), fixture(FIXTURES.last().unwrap()));
    let (store, backup) = (folder.path().join("store"), folder.path().join("graph.backup"));
    let mut database = open(&store);
    build(&database, &fixture);
    let pieces = database.rows("BACKUP DATABASE").concat().into_iter().map(|piece| match piece {
        Value::Bytes(bytes) => bytes.to_vec(),
        other => panic!("{other}"),
    });
    fs::write(&backup, pieces.collect::<Vec<_>>().concat()).unwrap();
    drop(database);
    if std::env::var_os("RETEGRAPH_WRITE_FIXTURE").is_some() {
        let archive = fs::File::create_new(fixture.join("store.tar.gz")).expect("a fixture is never replaced");
        let packed = Command::new("tar").args(["-czf", "-", "store"]).current_dir(&folder).stdout(archive).status();
        assert!(packed.unwrap().success());
        fs::copy(&backup, fixture.join("graph.backup")).unwrap();
    }
    assert_readable(&store, &backup, &fixture);
}

#[test]
fn a_broken_constraint_or_view_is_found_behind_good_checksums() {
    let Image { version, graph, .. } = Backup::load(&fixture(FIXTURES[0]).join("graph.backup")).unwrap();
    for cause in ["constraint broken does not hold", "view slow does not compile"] {
        let mut writer = GraphWriter::new(graph.clone());
        let (kind, entity, properties) = (ConstraintKind::Exists, Entity::Node, vec!["absent".into()]);
        let broken = ConstraintDefinition { kind, entity, label: "Stop".into(), properties };
        writer
            .change_catalog(
                |catalog| match cause.starts_with("view") {
                    true => catalog.views.get_mut("slow").unwrap().query = "MATCH (".into(),
                    false => _ = catalog.constraints.insert("broken".into(), broken),
                },
                &mut |_| Ok(()),
            )
            .unwrap();
        let (image, folder) = (Image { version, graph: writer.finish(), lineage: None }, tempdir().unwrap());
        let [store, backup, restored] = ["store", "backup", "restored"].map(|name| folder.path().join(name));
        fs::write(&backup, Backup::new(image.clone()).flat_map(Result::unwrap).collect::<Vec<_>>()).unwrap();
        Store::create(&store, image).unwrap();
        for error in [Database::check(&store).unwrap_err(), Database::restore(&backup, &restored).unwrap_err()] {
            assert!(error.message().contains(cause), "{error}");
        }
        assert!(!restored.exists());
    }
}
