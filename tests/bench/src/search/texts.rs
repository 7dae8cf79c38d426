//! The ten best matches among many short texts.

use anyhow::{Result, ensure};
use fastrand::Rng;
use retegraph::{Map, Value};

use super::Engines;
use crate::Options;
use crate::report::{Table, Timings, at_most, time};

const VOCABULARY: f64 = 200_000.0;
const OUR_SEARCH: &str = "CALL db.index.fulltext.queryNodes('words', $text) YIELD node, score";
const PEER_SEARCH: &str = "CALL db.idx.fulltext.queryNodes('Doc', $text) YIELD node, score";

/// The word of a rank. None is a stop word, or has an ending that a stemmer would take off.
fn word(rank: usize) -> String {
    let letters = b"bcdfghjklmnpqrtvwxz";
    let mixed = rank * 7919 % 19usize.pow(5);
    (0..5).map(|place| letters[mixed / 19usize.pow(place) % 19] as char).collect()
}

/// By Zipf's law.
fn text(random: &mut Rng) -> String {
    let words: Vec<_> = (0..random.usize(6..=18)).map(|_| word(VOCABULARY.powf(random.f64()) as usize)).collect();
    words.join(" ")
}

/// The search in each engine's syntax, and the test of a text's words.
type Search = (String, String, Box<dyn Fn(&[&str]) -> bool>);

fn search(kind: &str, random: &mut Rng) -> Search {
    let ranks = match kind {
        "a rare word" | "a prefix" | "a misspelt word" => 10_000..100_000,
        "a common word" | "a phrase" => 10..100,
        _ => 100..1000,
    };
    let [a, b] = [(); 2].map(|()| word(random.usize(ranks.clone())));
    let has = |words: &[&str], word: &String| words.contains(&word.as_str());
    match kind {
        "both of two words" => {
            (format!("{a} AND {b}"), format!("{a} {b}"), Box::new(move |it| has(it, &a) && has(it, &b)))
        }
        "either of two words" => {
            (format!("{a} {b}"), format!("{a}|{b}"), Box::new(move |it| has(it, &a) || has(it, &b)))
        }
        "a phrase" => {
            let phrase = format!("\"{a} {b}\"");
            (phrase.clone(), phrase, Box::new(move |it| it.windows(2).any(|pair| pair == [&a, &b])))
        }
        "a prefix" => {
            let prefix = format!("{}*", &a[..4]);
            (prefix.clone(), prefix, Box::new(move |it| it.iter().any(|word| word.starts_with(&a[..4]))))
        }
        "a misspelt word" => {
            // Only a word with another last letter is one edit away.
            let stem = a[..4].to_owned();
            (
                format!("{stem}a~1"),
                format!("%{stem}a%"),
                Box::new(move |it| it.iter().any(|word| word.starts_with(&stem))),
            )
        }
        _ => (a.clone(), a.clone(), Box::new(move |it| has(it, &a))),
    }
}

pub(super) fn measure(options: &Options, mut engines: Engines) -> Result<()> {
    let (count, random) = (options.size(1_000_000, 50_000), &mut Rng::with_seed(options.seed));
    let texts: Vec<String> = (0..count).map(|_| text(random)).collect();
    engines.load(texts.iter().map(|text| text.as_str().into()), ["SET n.text = row[1]"; 2])?;
    let built = engines.build_indexes([
        "CREATE FULLTEXT INDEX words FOR (n:Doc) ON EACH [n.text]",
        "CREATE FULLTEXT INDEX FOR (n:Doc) ON (n.text)",
    ])?;
    let caption = format!("The ten best of {count} texts of 6 to 18 words. {built}");
    let mut table =
        Table::new(&caption, "search | matches | FalkorDB's | retegraph | FalkorDB | ratio | target | result");
    let kinds = [
        "a rare word",
        "a common word",
        "both of two words",
        "either of two words",
        "a phrase",
        "a prefix",
        "a misspelt word",
    ];
    let parameters = |text: &str| Map::from_iter([("text", text)]);
    for kind in kinds {
        let (our_text, peer_text, matches) = search(kind, random);
        let expected = texts.iter().filter(|text| matches(&text.split(' ').collect::<Vec<_>>())).count();
        let found = engines.ours.run(&format!("{OUR_SEARCH} RETURN count(*)"), &parameters(&our_text))?;
        ensure!(found == [[Value::from(expected)]], "{our_text} has {expected} matches, and not {found:?}");
        let peer_found = engines.peer.read(&format!("{PEER_SEARCH} RETURN count(*)"), &parameters(&peer_text))?.rows;
        let [our_query, peer_query] =
            [OUR_SEARCH, PEER_SEARCH].map(|it| format!("{it} RETURN node.id ORDER BY score DESC LIMIT 10"));
        let [mut ours, mut peer] = <[Timings; 2]>::default();
        for _ in 0..100 {
            let (our_text, peer_text, _) = search(kind, random);
            ours.0.push(time(|| engines.ours.run(&our_query, &parameters(&our_text)))?);
            peer.0.push(time(|| engines.peer.read(&peer_query, &parameters(&peer_text)))?);
        }
        let ratio = at_most(ours.median() / peer.median(), 1.0);
        table.row(format!("{kind} | {expected} | {} | {ours} | {peer} | {ratio}", peer_found[0][0]));
    }
    Ok(())
}
