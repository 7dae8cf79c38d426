use super::*;

fn bytes_of(version: u64, graph: &Graph) -> Vec<u8> {
    let pieces: Vec<_> = Backup::new(image(version, graph.clone())).map(Result::unwrap).collect();
    assert!(pieces.iter().all(|piece| piece.len() <= 128 << 10));
    pieces.concat()
}

#[test]
fn a_backup_becomes_an_equal_store() {
    let (folder, mut random) = (tempdir().unwrap(), seeded(1));
    let changed = (0..5).fold(Graph::default(), |graph, _| random_change(&mut random, &graph, 300));
    // Larger than a piece of the backup, and than a part of the store.
    let large = with_nodes(&changed, ["x".repeat(5 << 20).into()]);
    for (version, graph) in (0..).zip([Graph::default(), changed, large]) {
        let (file, data) = (folder.path().join("backup"), folder.path().join(format!("new/{version}")));
        fs::write(&file, bytes_of(version, &graph)).unwrap();
        assert_eq!(Backup::verify(&file).unwrap().nodes, graph.all(Entity::Node).len() as u64);
        Store::create(&data, Backup::load(&file).unwrap()).unwrap();
        let (store, restored) = open(&data);
        assert_eq!(store.forks().up_to(u64::MAX)[0].last_shared, version);
        assert_same(&restored, &graph);
        commit(&store, store.version() + 1, with_nodes(&restored, [1.into()])).unwrap();
    }
}

#[test]
fn every_truncation_and_every_changed_byte_is_refused_by_name() {
    let folder = tempdir().unwrap();
    let file = folder.path().join("backup");
    let assert_refused = |bytes: &[u8], cause: &str| {
        fs::write(&file, bytes).unwrap();
        for error in [Backup::verify(&file).err(), Backup::load(&file).err()] {
            assert!(error.as_ref().is_some_and(|error| error.message().contains(cause)), "{error:?} is not {cause}");
        }
    };
    let whole = bytes_of(3, &with_nodes(&Graph::default(), [1.into(), "two".into()]));
    let first_frame = whole.iter().position(|&byte| byte == b'\n').unwrap() + 1;
    for position in 0..whole.len() {
        assert_refused(&whole[..position], "truncated");
        let mut changed = whole.clone();
        changed[position] ^= 0x40;
        assert_refused(&changed, if position < first_frame { "not a retegraph backup" } else { "damaged" });
    }
    assert_refused(&[&whole[..], b"\n"].concat(), "damaged");
    assert_refused(&[b"retegraph backup format 3\n", &whole[first_frame..]].concat(), "newer format 3");
}

#[test]
fn a_restore_that_fails_leaves_nothing() {
    let folder = tempdir().unwrap();
    for data in [folder.path(), &folder.path().join("new/data")] {
        let outcome = folder::restore(data, 1, || {
            fs::write(part::path(data, 1), "half")?;
            assert!(refusal(data).contains("in use"));
            Err("the disk is full".into())
        });
        assert_eq!(outcome.unwrap_err().to_string(), "the disk is full");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
    }
}

#[test]
fn a_restore_that_was_cut_short_is_not_opened() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join(folder::MARKER), folder::RESTORING).unwrap();
    assert!(refusal(folder.path()).contains("a restore into it did not finish"));
}
