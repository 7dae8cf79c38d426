//! The log, group commit and failure.

use std::sync::Barrier;
use std::time::Duration;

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
            store.submit(version, SystemTime::UNIX_EPOCH, graph.clone()).unwrap();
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
                    store.submit(version, SystemTime::UNIX_EPOCH, writer.1.clone()).unwrap();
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
        let checkpoint = Checkpoint::read(folder.path()).unwrap();
        let (stored, _) = Tail::replay(folder.path(), &checkpoint, Graph::default()).unwrap();
        assert_same(&stored.graph, &graph);
    }
}

/// The length of a log file without its zeros.
fn log_bytes(folder: &Path, number: u64) -> usize {
    fs::read(log::path(folder, number)).unwrap().iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)
}

#[test]
fn a_commit_logs_about_what_it_has_changed() {
    let folder = tempdir().unwrap();
    let mut store = Manual::open(folder.path());
    store.commit(with_nodes(&store.graph, (0..20_000).map(|_| "x".repeat(400).into())));
    let before = log_bytes(folder.path(), 1);
    let mut writer = GraphWriter::new(store.graph.clone());
    let key = writer.intern("score").unwrap();
    for id in (0..20_000).step_by(20) {
        writer.set_properties(Entity::Node, id, &[(key, 1_000_000.into())]).unwrap();
    }
    store.commit(writer.finish());
    assert!((1000..16_000).contains(&(log_bytes(folder.path(), 1) - before)));
}

#[test]
fn a_log_that_is_cut_anywhere_gives_its_whole_commits() {
    let (mut random, folder) = (seeded(2), tempdir().unwrap());
    let mut store = Manual::open(folder.path());
    let mut states = vec![(0, store.graph.clone())];
    for (writes, nodes) in [(5, 1), (60, 200), (1, 1), (30, 1)] {
        let changed = random_change(&mut random, &store.graph, writes);
        store.commit(with_nodes(&changed, (0..nodes).map(|_| "x".repeat(1000).into())));
        states.push((log_bytes(folder.path(), 1), store.graph.clone()));
    }
    drop(store);
    let whole = fs::read(log::path(folder.path(), 1)).unwrap();
    assert!(states[2].0 > 100_000, "one commit should have several frames");
    for _ in 0..60 {
        // A power cut can leave out a block, and keep those after it.
        let (end, _) = states[random.usize(1..states.len())];
        let hole = random.usize(..end);
        let mut torn = whole.clone();
        if random.bool() {
            torn.truncate(hole)
        } else {
            torn[hole] = !torn[hole]
        }
        fs::write(log::path(folder.path(), 1), torn).unwrap();
        fs::remove_file(folder.path().join(folder::LAST_COMMIT)).unwrap();

        let mut store = Manual::open(folder.path());
        assert_same(&store.graph, &states[store.version as usize].1);
        assert!(states[store.version as usize].0 <= hole && hole < states[store.version as usize + 1].0 + 8);
        // What stood behind the hole must not come back behind a new commit.
        store.commit(with_nodes(&store.graph, [1.into()]));
        let (version, graph) = (store.version, store.graph.clone());
        drop(store);
        let store = Manual::open(folder.path());
        assert_eq!(store.version, version);
        assert_same(&store.graph, &graph);
    }
}

#[test]
fn the_log_of_another_store_is_not_replayed() {
    let (ours, other) = (tempdir().unwrap(), tempdir().unwrap());
    let mut store = Manual::open(other.path());
    store.commit(with_nodes(&store.graph, [1.into()]));
    drop(open(ours.path()));
    fs::copy(log::path(other.path(), 1), log::path(ours.path(), 1)).unwrap();
    assert_eq!(open(ours.path()).0.version(), 0);
}

#[test]
#[cfg(target_os = "linux")]
fn after_a_failed_sync_every_commit_fails() {
    let folder = tempdir().unwrap();
    let (store, graph) = open(folder.path());
    commit(&store, 1, with_nodes(&graph, [1.into()])).unwrap();
    // A pipe can be written, but not synced.
    let (_reader, writer) = std::io::pipe().unwrap();
    let pipe = std::os::fd::OwnedFd::from(writer);
    store.commits.log.lock().replace_file(pipe.into());

    for version in [2, 3] {
        store.submit(version, SystemTime::UNIX_EPOCH, graph.clone()).unwrap();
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
