//! Folders that must be refused, and folders that must not be.

use std::fs;

use super::*;
use crate::disk::folder::{LAST_COMMIT, MARKER, TREE, UNFINISHED_TREE};
use crate::disk::layout::Kind;

fn files(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    if path.is_file() {
        return [(path.to_owned(), fs::read(path).unwrap())].into();
    }
    let inside = fs::read_dir(path).unwrap().flat_map(|entry| files(&entry.unwrap().path()));
    inside.chain([(path.to_owned(), Vec::new())]).collect()
}

fn assert_refused_untouched(path: &Path, cause: &str) {
    let before = files(path);
    let message = refusal(path);
    assert!(message.contains(cause), "{message}");
    assert!(files(path) == before, "the folder was changed");
}

/// Commits 1 to 5, of 100 nodes each.
fn filled(path: &Path) -> Graph {
    let (store, mut graph) = open(path);
    for version in 1..=5 {
        graph = with_nodes(&graph, (0..100).map(Value::Int));
        commit(&store, version, graph.clone()).unwrap();
    }
    graph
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
    Tree::open(other_program.path()).unwrap().close().unwrap();
    assert_refused_untouched(other_program.path(), "not a retegraph data folder");
}

#[test]
fn a_newer_format_is_left_untouched() {
    let folder = tempdir().unwrap();
    filled(folder.path());
    fs::write(folder.path().join(MARKER), "retegraph data format 2\n").unwrap();
    assert_refused_untouched(folder.path(), "newer format 2");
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
    for half_made_tree in [false, true] {
        let folder = tempdir().unwrap();
        let interrupted = Folder::open(folder.path(), |tree| {
            if half_made_tree {
                fs::create_dir(tree)?;
                fs::write(tree.join("conf"), "half of a configuration")?;
            }
            Err("crash".into())
        });
        assert!(interrupted.is_err());
        assert_eq!(open(folder.path()).0.version(), 0);
        assert!(!folder.path().join(UNFINISHED_TREE).exists());
    }
    // Before the last step the tree is in place and the marker is empty. The tree is kept, whatever it holds.
    let folder = tempdir().unwrap();
    let graph = filled(folder.path());
    fs::write(folder.path().join(MARKER), "").unwrap();
    assert_same(&open(folder.path()).1, &graph);
}

#[test]
fn a_missing_changed_or_stale_unit_is_reported() {
    type Damage = fn(&mut sled::Batch, &[u8], &[u8]);
    let cases: [(Damage, &str); 4] = [
        (|batch, key, _| batch.remove(key), "should have 500 nodes, but has 436"),
        (|batch, key, value| batch.insert(key, &value[1..]), "NodePage 0 fails its checksum"),
        (|batch, _, _| batch.remove(&layout::HEAD_KEY), "the head is missing"),
        (|batch, key, value| batch.insert(key, value), "as its checksum"),
    ];
    for (damage, cause) in cases {
        let folder = tempdir().unwrap();
        filled(folder.path());
        let mut disk = Disk::open(folder.path()).unwrap();
        let (key, stale) = entries(&disk.tree).into_iter().find(|(key, _)| key[0] == Kind::NodePage as u8).unwrap();
        let mut writer = GraphWriter::new(disk.image.graph.clone());
        writer.replace_properties(Entity::Node, 0, &[]).unwrap();
        disk.commit(6, writer.finish()).unwrap();
        let mut batch = sled::Batch::default();
        damage(&mut batch, &key, &stale);
        disk.tree.write(batch).unwrap();
        disk.close().unwrap();
        let message = refusal(folder.path());
        assert!(message.contains("damaged") && message.contains(cause), "{message}");
    }
}

#[test]
fn a_damaged_file_never_opens_as_a_smaller_graph() {
    let mut random = seeded(4);
    let mut losses_accepted = 0;
    for round in 0..24 {
        let folder = tempdir().unwrap();
        let graph = filled(folder.path());
        if round % 4 < 2 {
            // Reopening makes sled write a snapshot, and recovery then takes another path.
            open(folder.path());
        }
        let path = folder.path().join(TREE).join("db");
        let mut bytes = fs::read(&path).unwrap();
        let at = random.usize(..bytes.iter().rposition(|&byte| byte > 1).unwrap());
        if round % 2 == 0 {
            bytes.truncate(at)
        } else {
            bytes[at] ^= 0x10
        }
        fs::write(&path, bytes).unwrap();
        match Store::open(folder.path(), Durability::Full) {
            Ok((_, loaded)) => assert_same(&loaded, &graph),
            Err(error) if error.message().contains("accept the loss") => {
                fs::remove_file(folder.path().join(LAST_COMMIT)).unwrap();
                let (store, loaded) = open(folder.path());
                assert_eq!(loaded.all(Entity::Node).len() as u64, 100 * store.version());
                losses_accepted += 1;
            }
            Err(error) => assert!(error.message().contains("damaged"), "{error}"),
        }
    }
    assert!(losses_accepted > 0);

    let folder = tempdir().unwrap();
    filled(folder.path());
    fs::remove_dir_all(folder.path().join(TREE)).unwrap();
    assert_refused_untouched(folder.path(), "sled/db is missing");
}
