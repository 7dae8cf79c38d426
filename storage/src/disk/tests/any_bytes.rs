//! Any bytes give a graph or an error. These are changed behind the checksums, which would refuse them first.

use super::format::with_one_of_everything;
use super::*;
use crate::disk::layout::{HEAD_KEY, Head, Key};
use crate::{Catalog, GraphLoader};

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

/// The names, the catalog, the nodes and the relationships, as both a store and a backup hold them.
fn parts_of(graph: &Graph) -> [Vec<u8>; 4] {
    let elements = |entity| {
        let mut page = Vec::new();
        graph.all(entity).iter().for_each(|id| records::append_element(&mut page, graph, entity, id).unwrap());
        page
    };
    let names = records::encode_names(&graph.names().texts_from(0)).unwrap();
    [names, records::encode_catalog(graph.catalog()).unwrap(), elements(Entity::Node), elements(Entity::Relationship)]
}

fn load_parts([names, catalog, nodes, relationships]: &[Vec<u8>; 4]) -> Fallible<Graph> {
    let (mut loader, mut name_count) = (GraphLoader::default(), 0);
    records::load_names(names, loader.names(), &mut name_count)?;
    let catalog: Catalog = records::decode_catalog(catalog)?;
    records::load_nodes(nodes, &mut loader, name_count)?;
    records::load_relationships(relationships, &mut loader, name_count)?;
    Ok(loader.finish(catalog)?)
}

#[test]
fn changed_records_are_loaded_or_refused() {
    let (mut random, sound) = (seeded(7), parts_of(&with_one_of_everything(&Graph::default())));
    let mut loaded = 0;
    for _ in 0..5000 {
        let (mut parts, part) = (sound.clone(), random.usize(..4));
        parts[part] = mutated(&mut random, &parts[part]);
        if let Ok(graph) = load_parts(&parts) {
            assert_same(&load_parts(&parts_of(&graph)).unwrap(), &graph);
            loaded += 1;
        }
    }
    assert!((200..4800).contains(&loaded), "{loaded} were loaded");
}

#[test]
fn a_deeply_nested_list_is_refused() {
    let mut parts = parts_of(&with_one_of_everything(&Graph::default()));
    let (node_with_one_property, list_of_one) = ([0, 0, 1, 0], [5, 1]);
    parts[2] = [&node_with_one_property[..], &list_of_one.repeat(1_000_000), &[0, 0]].concat();
    assert!(load_parts(&parts).is_err());
}

#[test]
fn changed_keys_and_heads_are_decoded_or_refused() {
    let mut random = seeded(8);
    let (key, head) = ([3; 17], postcard::to_stdvec(&Head::default()).unwrap());
    for _ in 0..5000 {
        let key = mutated(&mut random, &key);
        assert!(Key::decode(&key).is_none_or(|decoded| decoded.encode() == key));
        let mut head = mutated(&mut random, &head);
        layout::seal(&HEAD_KEY, &mut head);
        assert!(Head::decode(&head).ok().is_none_or(|head| head.format == layout::FORMAT));
    }
}

#[test]
fn changed_frames_of_a_backup_are_loaded_or_refused() {
    let (folder, mut random) = (tempdir().unwrap(), seeded(9));
    let (file, graph) = (folder.path().join("backup"), with_one_of_everything(&Graph::default()));
    let counts = [Entity::Node, Entity::Relationship].map(|entity| graph.all(entity).len() as u64);
    let totals = postcard::to_stdvec(&(1_u64, counts[0], counts[1])).unwrap();
    let sound: Vec<(u8, Vec<u8>)> = (1..).zip(parts_of(&graph).into_iter().chain([totals])).collect();
    let mut loaded = 0;
    for _ in 0..1000 {
        let (mut frames, at) = (sound.clone(), random.usize(..sound.len()));
        match random.u8(..6) {
            0 => frames[at].0 = random.u8(..7),
            1 => frames.swap(at, random.usize(..sound.len())),
            2 => frames.insert(at, sound[at].clone()),
            _ => frames[at].1 = mutated(&mut random, &sound[at].1),
        }
        let mut bytes = b"retegraph backup format 1\n".to_vec();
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
