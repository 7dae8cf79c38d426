//! Folding the log into sled.

use super::*;

fn part_numbers(store: &Manual) -> Vec<u64> {
    store.checkpointer.last.parts.iter().map(|part| part.number).collect()
}

fn folder_bytes(path: &Path) -> usize {
    files(path).values().map(Vec::len).sum()
}

/// Nodes that fill so many parts.
fn with_parts(graph: &Graph, parts: usize) -> Graph {
    with_nodes(graph, (0..parts * 420).map(|_| "x".repeat(10_000).into()))
}

fn assert_reopens(store: Manual, path: &Path) -> Manual {
    let (version, graph) = (store.version, store.graph.clone());
    drop(store);
    let store = Manual::open(path);
    assert_eq!(store.version, version);
    assert_same(&store.graph, &graph);
    store
}

#[test]
fn commits_checkpoints_and_restarts_mix() {
    let (mut random, folder) = (seeded(3), tempdir().unwrap());
    let mut store = Manual::open(folder.path());
    for _ in 0..120 {
        match random.u8(..20) {
            0..4 => store.checkpointer.fold().unwrap(),
            4..7 => store = assert_reopens(store, folder.path()),
            7 => store.commit(with_parts(&store.graph, 1)),
            8 => {
                let (mut writer, first) = (GraphWriter::new(store.graph.clone()), random.u32(..1500));
                delete_range(&mut writer, Entity::Node, first..first + random.u32(..900));
                store.commit(writer.finish());
            }
            _ => store.commit(random_change(&mut random, &store.graph, 30)),
        }
    }
    assert_reopens(store, folder.path());
}

#[test]
fn a_checkpoint_writes_only_the_parts_that_have_changed() {
    let folder = tempdir().unwrap();
    let mut store = Manual::open(folder.path());
    store.commit(with_parts(&store.graph, 4));
    assert!(store.needs_checkpoint());
    store.checkpointer.fold().unwrap();
    let before = part_numbers(&store);
    assert!(folder_bytes(folder.path()) < 4 * 420 * 10_000 * 5 / 4, "sled should write each page once");

    let mut writer = GraphWriter::new(store.graph.clone());
    writer.replace_properties(Entity::Node, 600, &[]).unwrap();
    store.commit(writer.finish());
    // The log's changes are known after a restart too.
    let mut store = assert_reopens(store, folder.path());
    assert!(!store.needs_checkpoint());
    store.checkpointer.fold().unwrap();
    let new = part_numbers(&store).into_iter().filter(|number| !before.contains(number));
    assert_eq!((before.len() >= 4, new.count()), (true, 1));
    assert_reopens(store, folder.path());
}

#[test]
fn the_folder_shrinks_after_deletes() {
    let folder = tempdir().unwrap();
    let (store, graph) = open(folder.path());
    let full = with_parts(&graph, 3);
    commit(&store, 1, full.clone()).unwrap();
    let mut writer = GraphWriter::new(full);
    delete_range(&mut writer, Entity::Node, 10..2000);
    let rest = writer.finish();
    commit(&store, 2, rest.clone()).unwrap();
    drop(store);
    // A busy machine may not finish the checkpoint in the time that closing gives it. A start takes it up again.
    while folder_bytes(folder.path()) > 2 << 20 {
        assert_same(&open(folder.path()).1, &rest);
    }
    assert_same(&open(folder.path()).1, &rest);
}

#[test]
fn a_checkpoint_that_fails_loses_nothing_and_stops_no_commit() {
    for obstacle in ["checkpoint.new", "00000002.sled", "00000003.log"] {
        let (mut random, folder) = (seeded(5), tempdir().unwrap());
        let mut store = Manual::open(folder.path());
        store.commit(with_nodes(&store.graph, (0..100).map(Value::Int)));
        store.checkpointer.fold().unwrap();
        store.commit(random_change(&mut random, &store.graph, 30));

        fs::create_dir(folder.path().join(obstacle)).unwrap();
        assert!(store.checkpointer.fold().is_err(), "{obstacle}");
        fs::remove_dir(folder.path().join(obstacle)).unwrap();
        let mut writer = GraphWriter::new(store.graph.clone());
        writer.change_catalog(|_| (), &mut |_| Ok(())).unwrap();
        store.commit(writer.finish());
        if random.bool() {
            store = assert_reopens(store, folder.path());
        }
        store.checkpointer.fold().unwrap();
        let store = assert_reopens(store, folder.path());
        assert_eq!(store.checkpointer.last.version, store.version);
    }
}

#[test]
fn commits_go_on_during_checkpoints() {
    let folder = tempdir().unwrap();
    let Manual { commits, mut checkpointer, graph, .. } = Manual::open(folder.path());
    let newest = Mutex::new((0, graph));
    thread::scope(|scope| {
        let write = || {
            for round in 0..150 {
                let mut head = newest.lock();
                *head = (head.0 + 1, with_nodes(&head.1, [Value::Int(round)]));
                let (version, graph) = head.clone();
                commits.submit(Submitted { version, source: Source::Own(SystemTime::UNIX_EPOCH), graph }).unwrap();
                drop(head);
                commits.wait_for(version).unwrap();
            }
        };
        let writers = [(); 4].map(|()| scope.spawn(write));
        while !writers.iter().all(|writer| writer.is_finished()) {
            checkpointer.fold().unwrap();
        }
    });
    drop((commits, checkpointer));
    assert_same(&open(folder.path()).1, &newest.lock().1);
}
