//! Searches must equal a plain evaluation on the same snapshot, whatever has been written, committed or rolled back.

use std::collections::BTreeMap;

use fastrand::Rng;
use retegraph_engine::{Map, Transaction, Value};
use retegraph_test_support::embedded::{Runs, begin};

use super::{History, memory, seeds};

const WORDS: [&str; 8] = ["ab", "abc", "acb", "b", "ca", "d", "é", "aébc"];
const INDEXED: &str = "MATCH (n:A|B)";

type Documents = BTreeMap<i64, Vec<String>>;
type Scores = BTreeMap<i64, f64>;

fn words(random: &mut Rng, most: usize) -> Vec<&'static str> {
    (0..random.usize(1..=most)).map(|_| WORDS[random.usize(..WORDS.len())]).collect()
}

fn write(random: &mut Rng, step: usize) -> String {
    let text = words(random, 5).join(" ");
    let vector = format!("[{}, {}]", random.i32(-3..4), random.i32(-3..4));
    let label = ["A", "B", "C", "A:B"][random.usize(..4)];
    let some = format!("MATCH (n) WHERE n.id % 5 = {}", random.usize(..5));
    match random.usize(..10) {
        0..=3 => format!("CREATE (:{label} {{id: {step}, text: '{text}', v: {vector}}})"),
        4 => format!("{some} SET n.text = '{text}'"),
        5 => format!("{some} SET n.v = {vector}"),
        6 => format!("{some} SET n.text = 1, n.v = null"),
        7 => format!("{some} SET n:{label}"),
        8 => format!("{some} REMOVE n:{label}"),
        _ => format!("{some} DELETE n"),
    }
}

fn rarity(documents: &Documents, word: &str) -> f64 {
    let count = documents.values().filter(|words| words.iter().any(|own| own == word)).count() as f64;
    (1.0 + (documents.len() as f64 - count + 0.5) / (count + 0.5)).ln()
}

/// BM25 as Lucene has it, for a phrase. A word is a phrase of one.
fn phrase_scores(documents: &Documents, phrase: &[&str], weight: f64) -> Scores {
    let average = documents.values().map(Vec::len).sum::<usize>() as f64 / documents.len() as f64;
    let score = |(id, words): (&i64, &Vec<String>)| {
        let count = words.windows(phrase.len()).filter(|window| *window == phrase).count() as f64;
        (count > 0.0).then(|| (*id, weight * count / (count + 1.2 * (0.25 + 0.75 * words.len() as f64 / average))))
    };
    documents.iter().filter_map(score).collect()
}

fn fuzzy_scores(documents: &Documents, word: &str, most_edits: usize) -> Scores {
    let near =
        WORDS.map(|other| (other, strsim::osa_distance(word, other))).into_iter().filter(|it| it.1 <= most_edits);
    let weight = near.clone().map(|(other, _)| rarity(documents, other)).fold(f64::INFINITY, f64::min);
    let mut scores = Scores::new();
    for (other, edits) in near {
        let likeness = 1.0 - edits as f64 / word.chars().count().min(other.chars().count()) as f64;
        for (id, score) in phrase_scores(documents, &[other], weight * likeness.max(0.0)) {
            *scores.entry(id).or_default() += score;
        }
    }
    scores
}

fn clause(documents: &Documents, depth: usize, random: &mut Rng) -> (String, Scores) {
    let phrase = words(random, 2);
    match random.usize(..7) {
        0 => {
            let has_prefix = |words: &Vec<String>| words.iter().any(|word| word.starts_with(phrase[0]));
            let scores = documents.iter().filter(|(_, words)| has_prefix(words)).map(|(id, _)| (*id, 1.0));
            (format!("{}*", phrase[0]), scores.collect())
        }
        1 => {
            let edits = random.usize(1..=2);
            (format!("{}~{edits}", phrase[0]), fuzzy_scores(documents, phrase[0], edits))
        }
        2 if depth > 0 => {
            let (text, scores) = search(documents, depth - 1, random);
            (format!("({text})"), scores)
        }
        _ => {
            let weight = phrase.iter().map(|word| rarity(documents, word)).sum();
            (format!("\"{}\"", phrase.join(" ")), phrase_scores(documents, &phrase, weight))
        }
    }
}

/// A search of a few clauses, and what it must find.
fn search(documents: &Documents, depth: usize, random: &mut Rng) -> (String, Scores) {
    let (mut text, mut clauses) = (String::new(), Vec::new());
    for _ in 0..random.usize(1..4) {
        let (sign, boost) = (["", "", "+", "-"][random.usize(..4)], random.u8(1..3));
        let (own, scores) = clause(documents, depth, random);
        text += &format!("{sign}{own}^{boost} ");
        clauses.push((sign, scores, f64::from(boost)));
    }
    let score = |id: &i64| {
        let fits = clauses.iter().all(|(sign, scores, _)| sign.is_empty() || scores.contains_key(id) == (*sign == "+"));
        let sum = clauses.iter().filter_map(|(_, scores, boost)| Some(scores.get(id)? * boost)).reduce(|a, b| a + b);
        Some((*id, sum.filter(|_| fits)?))
    };
    (text, documents.keys().filter_map(score).collect())
}

/// Returns how many elements it has found.
fn compare(runs: &mut impl Runs, random: &mut Rng) -> usize {
    let texts = runs.rows(&format!("{INDEXED} WHERE n.text IS :: STRING NOT NULL RETURN n.id, n.text"));
    let split = |text: &Value| text.as_str().unwrap().split(' ').map(String::from).collect();
    let (text, expected) =
        search(&texts.iter().map(|row| (row[0].as_int().unwrap(), split(&row[1]))).collect(), 2, random);
    let query = "CALL db.index.fulltext.queryNodes('words', $text) YIELD node, score RETURN node.id, score";
    let rows = runs.start(query, Map::from_iter([("text", text.as_str())])).unwrap().map(Result::unwrap);
    let found: Vec<(i64, f64)> = rows.map(|row| (row[0].as_int().unwrap(), row[1].as_float().unwrap())).collect();
    let is_right = |(id, score): &(i64, f64)| expected.get(id).is_some_and(|right| (right - score).abs() < 1e-4);
    assert!(found.len() == expected.len() && found.iter().all(is_right), "{text}: {found:?} is not {expected:?}");
    assert!(found.is_sorted_by(|a, b| a.1 >= b.1));

    let (vector, count) = (format!("[{}, 1]", random.i32(-3..4)), random.usize(1..5));
    let near = runs.rows(&format!("CALL db.index.vector.queryNodes('near', {count}, {vector})"));
    let exact = format!(
        "MATCH (n:A) WHERE n.v <> [0, 0] RETURN n, vector.similarity.cosine(n.v, {vector}) AS score ORDER BY score DESC, id(n) LIMIT {count}"
    );
    assert_eq!(near, runs.rows(&exact));
    found.len() + near.len()
}

#[test]
fn searches_equal_a_plain_evaluation() {
    let mut found = 0;
    for seed in seeds(0..25) {
        let (mut db, random, mut history) = (memory(), &mut Rng::with_seed(seed), History(seed, Vec::new()));
        db.rows("CREATE FULLTEXT INDEX words FOR (n:A|B) ON EACH [n.text]");
        db.rows("CREATE VECTOR INDEX near FOR (n:A) ON n.v");
        let mut readers: Vec<Transaction> = Vec::new();
        for round in 0..20 {
            let mut writer = begin(&db);
            for step in 0..random.usize(1..4) {
                history.1.push(write(random, 4 * round + step));
                writer.rows(history.1.last().unwrap());
                found += compare(&mut writer, random);
            }
            let commits = random.usize(..4) > 0;
            history.1.push(if commits { "COMMIT" } else { "ROLLBACK" }.into());
            if commits {
                writer.commit().map(drop).unwrap()
            } else {
                drop(writer)
            }
            if random.bool() {
                db.rows("CALL db.awaitIndexes()");
            }
            readers.extend((round % 7 == 3).then(|| begin(&db)));
            found += compare(&mut db, random) + readers.iter_mut().map(|it| compare(it, random)).sum::<usize>();
        }
    }
    assert!(found > 100);
}
