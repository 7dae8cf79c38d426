//! Folders that must be refused, and folders that must not be.

use super::*;
use crate::disk::folder::{CHECKPOINT, LAST_COMMIT, MARKER};

pub(super) fn assert_refused_untouched(path: &Path, cause: &str) {
    let before = files(path);
    let message = refusal(path);
    assert!(message.contains(cause), "{message}");
    assert!(files(path) == before, "the folder was changed");
}

/// Commits 1 to 5, of 100 nodes each. The first two are in the checkpoint.
fn filled(path: &Path) -> Graph {
    let mut store = Manual::open(path);
    for version in 1..=5 {
        store.commit(with_nodes(&store.graph, (0..100).map(Value::Int)));
        if version == 2 {
            store.checkpointer.fold().unwrap();
        }
    }
    store.graph
}

#[test]
fn what_is_not_ours_is_left_untouched() {
    let root = tempdir().unwrap();
    let file = root.path().join("notes.txt");
    fs::write(&file, "mine").unwrap();
    assert_refused_untouched(&file, "it is a file");
    assert_refused_untouched(root.path(), "not a retegraph data folder, and is not empty: it holds \"notes.txt\"");
    fs::write(root.path().join(MARKER), "something else").unwrap();
    assert_refused_untouched(root.path(), "names no known format");

    let other_program = tempdir().unwrap();
    fs::write(other_program.path().join("db"), "of sled").unwrap();
    assert_refused_untouched(other_program.path(), "not a retegraph data folder");
}

#[test]
fn a_newer_format_is_left_untouched() {
    let folder = tempdir().unwrap();
    filled(folder.path());
    fs::write(folder.path().join(MARKER), "retegraph data format 3\n").unwrap();
    assert_refused_untouched(folder.path(), "newer format 3");
}

#[test]
fn a_folder_is_in_use_until_the_moment_it_is_closed() {
    let root = tempdir().unwrap();
    let path = root.path().join("not/yet/there");
    for version in 1..20 {
        let (store, graph) = open(&path);
        assert!(refusal(&path).contains("in use"));
        commit(&store, version, with_nodes(&graph, [1.into()])).unwrap();
    }
    assert_eq!(open(&path).1.all(Entity::Node).len(), 19);
}

#[test]
fn an_interrupted_creation_is_taken_up_again() {
    for half_made in [None, Some("00000001.log"), Some("checkpoint.new")] {
        let folder = tempdir().unwrap();
        drop(Folder::open(folder.path()).unwrap());
        half_made.inspect(|name| fs::write(folder.path().join(name), "half").unwrap());
        assert_eq!(open(folder.path()).0.version(), 0);
    }
    // Before the last step the data is in place and the marker is empty. The data is kept, whatever it holds.
    let folder = tempdir().unwrap();
    let graph = filled(folder.path());
    fs::write(folder.path().join(MARKER), "").unwrap();
    assert_same(&open(folder.path()).1, &graph);
}

#[test]
fn a_store_keeps_its_identity_and_a_restored_one_gets_another() {
    let (folder, restored) = (tempdir().unwrap(), tempdir().unwrap());
    let id = open(folder.path()).0.id();
    Store::create(restored.path(), image(5, filled(folder.path()))).unwrap();
    assert_eq!(open(folder.path()).0.id(), id);
    assert_ne!(open(restored.path()).0.id(), id);
}

#[test]
fn a_missing_file_is_reported() {
    for name in [CHECKPOINT, "00000001.sled", "00000002.log"] {
        let folder = tempdir().unwrap();
        filled(folder.path());
        fs::remove_file(folder.path().join(name)).unwrap();
        assert_refused_untouched(folder.path(), name);
    }
}

#[test]
fn a_damaged_file_never_opens_as_a_smaller_graph() {
    let mut random = seeded(4);
    for round in 0..36 {
        let folder = tempdir().unwrap();
        let graph = filled(folder.path());
        let name = [CHECKPOINT, "00000001.sled", "00000002.log"][round % 3];
        let mut bytes = fs::read(folder.path().join(name)).unwrap();
        let at = random.usize(..bytes.iter().rposition(|&byte| byte > 1).unwrap());
        if round % 2 == 0 {
            bytes.truncate(at)
        } else {
            bytes[at] ^= 0x10
        }
        fs::write(folder.path().join(name), bytes).unwrap();
        if !name.ends_with("log") {
            assert_refused_untouched(
                folder.path(),
                &format!("damaged or unreadable: the file {name} fails its checksum"),
            );
            continue;
        }
        assert_refused_untouched(folder.path(), "accept the loss");
        fs::remove_file(folder.path().join(LAST_COMMIT)).unwrap();
        let (store, loaded) = open(folder.path());
        let version = store.forks().up_to(u64::MAX)[0].last_shared;
        assert_eq!(loaded.all(Entity::Node).len() as u64, 100 * version);
        assert!(version >= 2 && loaded.element_bytes() < graph.element_bytes());
    }
}

#[test]
fn a_gap_between_two_logs_is_reported() {
    let folder = tempdir().unwrap();
    filled(folder.path());
    let mut store = Manual::open(folder.path());
    let next_file = log::create_file(folder.path(), 3).unwrap();
    store.commits.between_groups(|log| log.cut(next_file)).unwrap();
    store.commit(with_nodes(&store.graph, [1.into()]));
    drop(store);
    assert_eq!(Store::read(folder.path()).unwrap().0, 6);
    fs::write(log::path(folder.path(), 2), "").unwrap();
    assert_refused_untouched(folder.path(), "the commits after 2 and before 6 are missing");
}
