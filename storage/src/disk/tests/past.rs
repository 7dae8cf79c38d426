//! Kept commits, their replay, and the versions of other histories.

use std::time::Duration;

use super::*;

fn keeping(path: &Path, retention: Retention) -> Manual {
    let store = Store::open_with(path, &StoreSettings { retention, ..StoreSettings::default() }).unwrap().0;
    store.keep_commits();
    drop(store);
    Manual::keeping(path, retention)
}

fn replay(store: &Manual, version: u64) -> Result<Replay> {
    Replay::new(&store.checkpointer.kept, version, (store.version, &store.graph), &mut |_| Ok(()))
}

fn assert_is_at(replay: &Replay, graphs: &[Graph]) {
    let (found, expected) = (replay.graph(), &graphs[replay.version() as usize]);
    let changes = ChangeSet::between(found, expected);
    assert!(changes.is_empty(), "at {}: {:?} {:?}", replay.version(), changes.nodes, changes.relationships);
    assert_eq!((found.catalog(), found.element_bytes()), (expected.catalog(), expected.element_bytes()));
    for node in (0..found.id_bound(Entity::Node)).map(NodeId) {
        assert!(found.adjacency(node).to_vec() == expected.adjacency(node).to_vec(), "the links of {node:?}");
    }
}

/// The size of the files that a start does not need.
fn kept_bytes(store: &Manual, path: &Path) -> u64 {
    let present = &store.checkpointer.last;
    let parts = present.parts.iter().map(|part| part::path(path, part.number));
    let needed: Vec<_> = parts.chain([log::path(path, present.first_log)]).collect();
    let is_kept = |file: &PathBuf| file.extension().is_some() && !needed.contains(file) && file != path;
    files(path).iter().filter(|(file, _)| is_kept(file)).map(|(_, bytes)| bytes.len() as u64).sum()
}

#[test]
fn a_replay_gives_the_graph_of_each_commit_among_checkpoints_and_restarts() {
    let (mut random, folder) = (seeded(6), tempdir().unwrap());
    let mut store = keeping(folder.path(), Retention::default());
    let (mut graphs, mut lagging) = (vec![store.graph.clone()], None::<Replay>);
    for _ in 0..150 {
        match random.u8(..12) {
            0 => store.checkpointer.fold().unwrap(),
            1 => {
                drop((store, lagging.take()));
                store = Manual::open(folder.path());
            }
            2..5 => {
                let found = lagging.insert(replay(&store, random.u64(..=store.version)).unwrap());
                assert_is_at(found, &graphs);
            }
            _ => {
                let writes = random.usize(..60);
                store.commit(random_change(&mut random, &store.graph, writes));
                graphs.push(store.graph.clone());
            }
        }
        // It also goes on into commits that were made after it began.
        while let Some(lagging) = lagging.as_mut().filter(|it| it.version() < store.version && random.u8(..8) > 0) {
            lagging.advance(&mut |_| Ok(())).unwrap();
            assert_is_at(lagging, &graphs);
        }
    }
}

#[test]
fn kept_commits_stay_within_their_size_and_their_time() {
    let (mut random, folder) = (seeded(7), tempdir().unwrap());
    let retention = Retention { bytes: 3 << 19, time: Duration::from_secs(3600) };
    let mut store = keeping(folder.path(), retention);
    let mut overtaken = replay(&store, 0).unwrap();
    for _ in 0..12 {
        store.commit(random_change(&mut random, &store.graph, 30));
        store.checkpointer.fold().unwrap();
        assert!((1..=retention.bytes).contains(&kept_bytes(&store, folder.path())));
        replay(&store, store.version - 1).unwrap();
    }
    let oldest = store.checkpointer.kept.oldest().version;
    let advanced = (0..2).try_for_each(|_| overtaken.advance(&mut |_| Ok(())));
    for error in [replay(&store, oldest - 1).err().unwrap(), advanced.unwrap_err()] {
        assert_eq!(error, Error::new(Code::CursorTooOld, format!("the commits on disk start after version {oldest}")));
    }
    store.checkpointer.kept.trim(SystemTime::now() + 2 * retention.time);
    assert_eq!(kept_bytes(&store, folder.path()), 0);
    replay(&store, store.version).unwrap();
}

#[test]
fn the_loss_of_a_kept_file_costs_only_past_commits() {
    for name in ["00000002.base", "00000002.log", "00000001.sled"] {
        for is_removed in [true, false] {
            let folder = tempdir().unwrap();
            let mut store = keeping(folder.path(), Retention::default());
            for version in 1..4 {
                let mut writer = GraphWriter::new(store.graph.clone());
                delete_range(&mut writer, Entity::Node, 0..1);
                store.commit(with_nodes(&writer.finish(), [Value::Int(version)]));
                store.checkpointer.fold().unwrap();
            }
            let (graph, file) = (store.graph.clone(), folder.path().join(name));
            drop(store);
            if is_removed { fs::remove_file(file) } else { fs::write(file, "damage") }.unwrap();
            let store = Manual::open(folder.path());
            assert_same(&store.graph, &graph);
            replay(&store, 2).unwrap();
            // An earlier base can stand in for one that is dropped.
            match replay(&store, 1) {
                Ok(found) => assert_eq!(found.graph().all(Entity::Node).len(), 1),
                Err(error) => assert_eq!(error.code(), Code::CursorTooOld),
            }
        }
    }
}

#[test]
fn a_replay_stops_when_its_budget_does() {
    let folder = tempdir().unwrap();
    let (store, graph) = open(folder.path());
    let graph = with_nodes(&graph, [1.into()]);
    commit(&store, 1, graph.clone()).unwrap();
    let stop = Error::new(Code::TimedOut, "too late");
    assert_eq!(store.replay(0, (1, &graph), &mut |_| Err(stop.clone())).err(), Some(stop));
}

fn copy(from: &Path, to: &Path) {
    for entry in fs::read_dir(from).unwrap().map(|entry| entry.unwrap()) {
        fs::write(to.join(entry.file_name()), fs::read(entry.path()).unwrap()).unwrap();
    }
}

#[test]
fn a_store_forks_only_when_it_may_have_gone_back() {
    let [folder, crashed, copied, restored] = [(); 4].map(|()| tempdir().unwrap());
    for (version, durability) in (1..).zip([Durability::Relaxed, Durability::Full, Durability::Relaxed]) {
        let (store, graph) = Store::open(folder.path(), durability).unwrap();
        assert_eq!((store.version(), store.forks().up_to(u64::MAX)), (version - 1, vec![]));
        commit(&store, version, with_nodes(&graph, [1.into()])).unwrap();
        store.sync(version).unwrap();
        copy(folder.path(), crashed.path());
    }
    copy(folder.path(), copied.path());
    Store::create(restored.path(), image(3, Store::read(folder.path()).unwrap().1)).unwrap();
    // The files of the crash go back in place, so that the folder is no copy.
    copy(crashed.path(), folder.path());
    let mut firsts = Vec::new();
    for path in [folder.path(), copied.path(), restored.path()] {
        let forks = open(path).0.forks().up_to(u64::MAX);
        assert!(forks.len() == 1 && forks[0].last_shared == 3 && forks[0].leaves_out(1 << 40));
        let (store, graph) = open(path);
        assert_eq!((store.version(), store.forks().up_to(u64::MAX)), (forks[0].first_own, forks.clone()));
        assert_eq!(graph.all(Entity::Node).len(), 3);
        assert!(!firsts.contains(&store.version()) && store.version() < 1 << 53);
        firsts.push(store.version());
    }
}

#[test]
fn a_fork_that_a_crash_has_cut_short_is_made_again_whatever_the_clock_says() {
    let (folder, mut history) = (tempdir().unwrap(), History::default());
    history.forks.push(Fork::after(7, SystemTime::now()));
    assert!(history.resume(folder.path(), 7) && history.forks.is_empty());
    let fork = Fork::after(7, SystemTime::UNIX_EPOCH);
    assert!(fork.leaves_out(8) && fork.leaves_out(1 << 32) && !fork.leaves_out(7));
}
