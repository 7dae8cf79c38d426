//! Group commit, staging and failure.

use std::sync::Barrier;

use super::*;

#[test]
fn random_commits_survive_reopening() {
    let (mut random, folder) = (seeded(1), tempdir().unwrap());
    let (mut expected, mut version) = (Graph::default(), 0);
    for _ in 0..15 {
        let durability = if random.bool() { Durability::Full } else { Durability::Relaxed };
        let (store, mut graph) = Store::open(folder.path(), durability).unwrap();
        assert_same(&graph, &expected);
        assert_eq!(store.version(), version);
        for _ in 0..random.u8(..12) {
            let writes = random.usize(..60);
            graph = random_change(&mut random, &graph, writes);
            version += random.u64(1..3);
            store.submit(version, graph.clone()).unwrap();
            if random.bool() {
                store.wait_for(version).unwrap();
            }
        }
        expected = graph;
    }
}

#[test]
fn one_wait_makes_every_submitted_commit_durable() {
    let folder = tempdir().unwrap();
    let (store, graph) = open(folder.path());
    let (graph, all_submitted) = (Mutex::new((0, graph)), Barrier::new(8));
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                for round in 0..60 {
                    let mut writer = graph.lock();
                    *writer = (writer.0 + 1, with_nodes(&writer.1, [Value::Int(round)]));
                    let version = writer.0;
                    store.submit(version, writer.1.clone()).unwrap();
                    drop(writer);
                    // In the first rounds all eight are in before any waits, so they must share a sync.
                    let group = if round < 10 { 8 } else { 1 };
                    if group > 1 {
                        all_submitted.wait();
                    }
                    store.wait_for(version).unwrap();
                    assert!(store.version() >= version.next_multiple_of(group));
                }
            });
        }
    });
    store.close().unwrap();
    assert_same(&open(folder.path()).1, &graph.lock().1);
}

#[test]
fn relaxed_commits_become_durable_unasked() {
    let folder = tempdir().unwrap();
    let (store, mut graph) = Store::open(folder.path(), Durability::Relaxed).unwrap();
    for version in 1..4 {
        graph = with_nodes(&graph, [1.into()]);
        commit(&store, version, graph.clone()).unwrap();
        while store.version() < version {
            thread::sleep(Duration::from_millis(1));
        }
        assert_eq!(store.shared.state.lock().disk.as_ref().unwrap().image.head.nodes, version);
    }
}

#[test]
fn a_small_commit_rewrites_one_page_and_not_its_large_neighbour() {
    let folder = tempdir().unwrap();
    let mut disk = Disk::open(folder.path()).unwrap();
    let values = ["x".repeat(100_000).into()].into_iter().chain((0..5000).map(Value::Int));
    disk.commit(1, with_nodes(&disk.image.graph, values)).unwrap();
    let mut writer = GraphWriter::new(disk.image.graph.clone());
    writer.replace_properties(Entity::Node, 1, &[]).unwrap();

    let scratch = tempdir().unwrap();
    let mut written = Tree::open(scratch.path()).unwrap();
    disk.image.commit(2, writer.finish(), image::BATCH_BYTES, &mut |batch| written.write(batch)).unwrap();
    let kinds: Vec<u8> = entries(&written).keys().map(|key| key[0]).collect();
    assert_eq!(kinds, [layout::HEAD_KEY[0], layout::Kind::NodePage as u8]);
}

#[test]
fn a_staged_commit_is_atomic_wherever_it_is_cut_short() {
    const SMALL_BATCH: usize = 8000;
    let mut outcomes = Vec::new();
    for batches_allowed in 0.. {
        let (mut random, folder) = (seeded(2), tempdir().unwrap());
        let mut disk = Disk::open(folder.path()).unwrap();
        let old = random_change(&mut random, &with_nodes(&disk.image.graph, (0..300).map(Value::Int)), 60);
        disk.commit(1, old.clone()).unwrap();
        let mut writer = GraphWriter::new(random_change(&mut random, &old, 60));
        delete_range(&mut writer, Entity::Node, 64..192);
        let new = writer.finish();

        let mut batches = 0;
        let finished = disk.image.commit(2, new.clone(), SMALL_BATCH, &mut |batch| {
            batches += 1;
            if batches > batches_allowed { Err("crash".into()) } else { disk.tree.write(batch) }
        });
        let acknowledged = disk.image.head.version;
        disk.close().unwrap();

        let mut disk = Disk::open(folder.path()).unwrap();
        let version = disk.image.head.version;
        assert_eq!(version, acknowledged);
        assert_same(&disk.image.graph, if version == 1 { &old } else { &new });
        let parts: u32 = disk.image.placements.values().map(|placement| placement.parts).sum();
        assert_eq!(entries(&disk.tree).len(), parts as usize + 1, "leftovers remain");

        // The generation that was given up is used again, and must not bring anything back.
        let next = random_change(&mut random, &disk.image.graph, 30);
        disk.image.commit(3, next.clone(), SMALL_BATCH, &mut |batch| disk.tree.write(batch)).unwrap();
        disk.close().unwrap();
        assert_same(&open(folder.path()).1, &next);
        outcomes.push(version);
        if finished.is_ok() {
            break;
        }
    }
    let count = |version| outcomes.iter().filter(|&&outcome| outcome == version).count();
    assert!(outcomes.is_sorted() && count(1) > 2 && count(2) > 2, "{outcomes:?}");
}

#[test]
fn staged_and_in_place_commits_mix() {
    let (mut random, folder) = (seeded(3), tempdir().unwrap());
    let mut disk = Disk::open(folder.path()).unwrap();
    for version in 1..80 {
        let graph = random_change(&mut random, &disk.image.graph, 30);
        let batch_bytes = if random.bool() { 10_000 } else { image::BATCH_BYTES };
        disk.image.commit(version, graph.clone(), batch_bytes, &mut |batch| disk.tree.write(batch)).unwrap();
        let (loaded, leftovers) = load::load(&disk.tree).unwrap();
        assert_same(&loaded.graph, &graph);
        assert!(leftovers.is_empty(), "{leftovers:?}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn after_a_failed_sync_every_commit_fails() {
    let folder = tempdir().unwrap();
    let (store, graph) = open(folder.path());
    commit(&store, 1, with_nodes(&graph, [1.into()])).unwrap();
    // A pipe cannot be synced.
    let pipe = std::os::fd::OwnedFd::from(std::io::pipe().unwrap().0);
    store.shared.state.lock().disk.as_mut().unwrap().tree.data_file = pipe.into();

    for version in [2, 3] {
        store.submit(version, graph.clone()).unwrap();
    }
    let errors = [2, 3].map(|version| store.wait_for(version).unwrap_err());
    assert!(errors[0].message().starts_with("Cannot write to the data folder"), "{}", errors[0]);
    for later in [commit(&store, 4, graph), store.check_writable(), store.wait_for(3), store.close()] {
        assert_eq!(later, Err(errors[1].clone()));
    }
    assert_eq!((store.version(), store.wait_for(1)), (1, Ok(())));
}

#[test]
fn misuse_is_an_error_and_writes_nothing() {
    let folder = tempdir().unwrap();
    let (store, graph) = open(folder.path());
    let message = |outcome: Result<()>| outcome.unwrap_err().message().to_owned();
    assert!(message(commit(&store, 0, graph.clone())).contains("submitted after"));
    assert!(message(store.wait_for(1)).contains("not been submitted"));
    store.close().unwrap();
    assert!(message(commit(&store, 1, graph.clone())).contains("is closed"));

    let (store, _) = open(folder.path());
    assert!(message(commit(&store, 1, graph)).contains("another store"));
    drop(store);
    let (store, graph) = open(folder.path());
    let unstorable = with_nodes(&graph, [NodeId(0).into()]);
    assert!(message(commit(&store, 1, unstorable)).contains("cannot be stored"));
    drop(store);
    assert_eq!(open(folder.path()).0.version(), 0);
}
