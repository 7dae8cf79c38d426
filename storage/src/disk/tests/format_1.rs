//! Stores of format 1, and their migration. They are built from the keys and values that its release wrote.

use super::folders::assert_refused_untouched;
use super::format::with_one_of_everything;
use super::*;
use crate::disk::folder::{CHECKPOINT, MARKER};

type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

const NODE_PAGE: u8 = 3;

fn released_entries() -> Entries {
    let bytes =
        |hex: &str| (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect();
    let lines = include_str!("format-1.txt").lines().filter_map(|line| line.split_once(' '));
    lines.map(|(key, value)| (bytes(key), bytes(value))).collect()
}

fn write_store(path: &Path, entries: Entries) {
    fs::write(path.join(MARKER), "retegraph data format 1\n").unwrap();
    fs::create_dir(path.join("sled")).unwrap();
    let entries: Vec<_> = entries.iter().map(|(key, value)| (key.clone(), &value[..])).collect();
    let mut built = tree::Scratch::new(path, 0).unwrap().build(&entries).unwrap();
    std::io::copy(&mut built, &mut fs::File::create(path.join("sled/db")).unwrap()).unwrap();
}

fn key_of_node_page(entries: &Entries) -> Vec<u8> {
    entries.keys().find(|key| key[0] == NODE_PAGE).unwrap().clone()
}

#[test]
fn reading_leaves_it_as_it_is_and_opening_migrates_it() {
    let (folder, expected) = (tempdir().unwrap(), with_one_of_everything(&Graph::default()));
    let mut entries = released_entries();
    // What a large commit had staged when it was cut short.
    let mut staged = key_of_node_page(&entries);
    staged[12] = 1;
    entries.insert(staged, b"never committed".into());
    write_store(folder.path(), entries);
    fs::write(folder.path().join("sled/snap.0000000000000001.generating"), "half").unwrap();

    let before = files(folder.path());
    assert_same(&Store::read(folder.path()).unwrap().1, &expected);
    assert!(files(folder.path()) == before);
    for _ in 0..2 {
        let (store, graph) = open(folder.path());
        assert_eq!(store.version(), 1);
        assert_same(&graph, &expected);
        assert!(!folder.path().join("sled").exists());
    }
}

#[test]
fn a_migration_that_was_cut_short_starts_again() {
    let (folder, other) = (tempdir().unwrap(), tempdir().unwrap());
    write_store(folder.path(), released_entries());
    // An earlier release may have written to the store since, so these must count for nothing.
    Store::create(other.path(), image(7, with_nodes(&Graph::default(), [1.into()]))).unwrap();
    for name in [CHECKPOINT, "00000001.sled", "00000001.log"] {
        fs::copy(other.path().join(name), folder.path().join(name)).unwrap();
    }
    assert_same(&open(folder.path()).1, &with_one_of_everything(&Graph::default()));
}

#[test]
fn a_missing_or_changed_unit_is_reported_and_not_migrated() {
    type Damage = fn(&mut Entries, Vec<u8>);
    let cases: [(Damage, &str); 5] = [
        (|entries, page| _ = entries.remove(&page), "has lost one of its nodes"),
        (|entries, page| _ = entries.get_mut(&page).unwrap().remove(0), "NodePage 0 fails its checksum"),
        (|entries, _| _ = entries.pop_first(), "the head is missing"),
        (|entries, _| _ = entries.pop_last(), "should have 1 relationships, but has 0"),
        (|entries, _| entries.retain(|key, _| key[0] != 2), "as its checksum"),
    ];
    for (damage, cause) in cases {
        let (folder, mut entries) = (tempdir().unwrap(), released_entries());
        let page = key_of_node_page(&entries);
        damage(&mut entries, page);
        write_store(folder.path(), entries);
        assert_refused_untouched(folder.path(), cause);
    }
}
