//! Any bytes give a graph or an error. These are changed behind the checksums, which would refuse them first.

use super::format::{pages, patch_of_one_of_everything, with_one_of_everything};
use super::*;
use crate::Patch;
use crate::records::Loader;

fn mutated(random: &mut Rng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..=bytes.len());
        let end = bytes.len().min(at + random.usize(..3));
        let graft = match random.u8(..5) {
            0 => vec![0xFF, 0xFF, 0xFF, 0xFF, random.u8(..16)],
            1 => vec![random.u8(..16)],
            2 => Vec::new(),
            _ => vec![random.u8(..); end - at],
        };
        bytes.splice(at..end, graft);
    }
    bytes
}

fn load_pages(pages: &[u8]) -> Result<Graph> {
    let mut loader = Loader::default();
    loader.add_page(pages)?;
    loader.finish()
}

#[test]
fn changed_records_are_loaded_or_refused() {
    let (mut random, sound) = (seeded(7), pages(&with_one_of_everything(&Graph::default())));
    let mut loaded = 0;
    for _ in 0..3000 {
        if let Ok(graph) = load_pages(&mutated(&mut random, &sound)) {
            assert_same(&load_pages(&pages(&graph)).unwrap(), &graph);
            loaded += 1;
        }
    }
    assert!((100..2900).contains(&loaded), "{loaded} were loaded");
}

#[test]
fn a_changed_patch_is_applied_or_refused() {
    let (mut random, before) = (seeded(8), with_one_of_everything(&Graph::default()));
    let (sound, mut applied) = (patch_of_one_of_everything(&before), 0);
    for _ in 0..3000 {
        let mut graph = load_pages(&pages(&before)).unwrap();
        if Patch::apply_piece(&mutated(&mut random, &sound), &mut graph, &mut |_| ()).is_ok() {
            assert_same(&load_pages(&pages(&graph)).unwrap(), &graph);
            applied += 1;
        }
    }
    assert!((50..2900).contains(&applied), "{applied} were applied");
}

#[test]
fn a_deeply_nested_list_is_refused() {
    let (name, node_with_one_property, list_of_one) = ([0, 0, 1, b'p'], [2, 0, 0, 0, 1, 0], [5, 1]);
    let nested = |depth| [&name[..], &node_with_one_property, &list_of_one.repeat(depth), &[0, 0]].concat();
    assert!(load_pages(&nested(1)).is_ok());
    assert!(load_pages(&nested(1_000_000)).is_err());
}

#[test]
fn changed_frames_of_a_backup_are_loaded_or_refused() {
    let (folder, mut random) = (tempdir().unwrap(), seeded(9));
    let (file, graph) = (folder.path().join("backup"), with_one_of_everything(&Graph::default()));
    let counts = [Entity::Node, Entity::Relationship].map(|entity| graph.all(entity).len() as u64);
    let totals = postcard::to_stdvec(&(1_u64, counts[0], counts[1])).unwrap();
    let sound: Vec<(u8, Vec<u8>)> = vec![(6, pages(&graph)), (5, totals)];
    let mut loaded = 0;
    for _ in 0..1000 {
        let (mut frames, at) = (sound.clone(), random.usize(..sound.len()));
        match random.u8(..6) {
            0 => frames[at].0 = random.u8(..7),
            1 => frames.swap(at, random.usize(..sound.len())),
            2 => frames.insert(at, sound[at].clone()),
            _ => frames[at].1 = mutated(&mut random, &sound[at].1),
        }
        let mut bytes = b"retegraph backup format 2\n".to_vec();
        let mut checksum = crc32fast::Hasher::new();
        checksum.update(&bytes);
        for (kind, content) in frames {
            for piece in [[&[kind], &(content.len() as u64).to_be_bytes()[..]].concat(), content] {
                checksum.update(&piece);
                bytes.extend(piece.into_iter().chain(checksum.clone().finalize().to_be_bytes()));
            }
        }
        std::fs::write(&file, bytes).unwrap();
        loaded += usize::from(Backup::load(&file).is_ok());
    }
    assert!((20..980).contains(&loaded), "{loaded} were loaded");
}
