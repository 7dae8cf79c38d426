//! Turns text into the terms by which it is found.

use rust_stemmers::{Algorithm, Stemmer};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;
use unicode_segmentation::UnicodeSegmentation;

/// In alphabetical order.
const ENGLISH_STOP_WORDS: &[&str] = &[
    "a", "an", "and", "are", "as", "at", "be", "but", "by", "for", "if", "in", "into", "is", "it", "no", "not", "of",
    "on", "or", "such", "that", "the", "their", "then", "there", "these", "they", "this", "to", "was", "will", "with",
];
/// The stemmers take more than linear time.
const MAX_STEMMED_BYTES: usize = 255;

#[derive(Clone, Copy, PartialEq)]
enum Split {
    /// At the word boundaries of Unicode.
    Words,
    Letters,
    Whitespace,
    Never,
}

pub struct Analyzer {
    pub name: &'static str,
    pub description: &'static str,
    pub stop_words: &'static [&'static str],
    split: Split,
    drops_accents: bool,
    language: Option<Algorithm>,
}

const fn plain(name: &'static str, description: &'static str, split: Split) -> Analyzer {
    Analyzer { name, description, stop_words: &[], split, drops_accents: false, language: None }
}

const fn stopping(name: &'static str, description: &'static str, split: Split) -> Analyzer {
    Analyzer { stop_words: ENGLISH_STOP_WORDS, ..plain(name, description, split) }
}

const fn stemming(name: &'static str, language: Algorithm) -> Analyzer {
    Analyzer { language: Some(language), ..plain(name, "The stems of words, in lower case.", Split::Words) }
}

pub const ANALYZERS: &[Analyzer] = &[
    plain("standard-no-stop-words", "Words, in lower case. This is the default.", Split::Words),
    stopping("standard", "Words, in lower case, without English stop words.", Split::Words),
    Analyzer { drops_accents: true, ..stopping("standard-folding", "As standard, and without accents.", Split::Words) },
    Analyzer { stop_words: ENGLISH_STOP_WORDS, ..stemming("english", Algorithm::English) },
    plain("keyword", "The whole text as one term, as it is.", Split::Never),
    plain("whitespace", "What stands between spaces, as it is.", Split::Whitespace),
    plain("unicode_whitespace", "The same as whitespace.", Split::Whitespace),
    plain("simple", "Runs of letters, in lower case.", Split::Letters),
    stopping("stop", "As simple, and without English stop words.", Split::Letters),
    stemming("arabic", Algorithm::Arabic),
    stemming("danish", Algorithm::Danish),
    stemming("dutch", Algorithm::Dutch),
    stemming("finnish", Algorithm::Finnish),
    stemming("french", Algorithm::French),
    stemming("german", Algorithm::German),
    stemming("greek", Algorithm::Greek),
    stemming("hungarian", Algorithm::Hungarian),
    stemming("italian", Algorithm::Italian),
    stemming("norwegian", Algorithm::Norwegian),
    stemming("portuguese", Algorithm::Portuguese),
    stemming("romanian", Algorithm::Romanian),
    stemming("russian", Algorithm::Russian),
    stemming("spanish", Algorithm::Spanish),
    stemming("swedish", Algorithm::Swedish),
    stemming("tamil", Algorithm::Tamil),
    stemming("turkish", Algorithm::Turkish),
];

impl Analyzer {
    pub const DEFAULT: &Self = &ANALYZERS[0];

    pub fn find(name: &str) -> Option<&'static Self> {
        ANALYZERS.iter().find(|analyzer| analyzer.name == name)
    }

    /// Calls `found` with each term and its position, from `position` on. A stop word leaves a gap.
    pub(super) fn analyze<E>(
        &self,
        text: &str,
        position: &mut u32,
        mut found: impl FnMut(&str, u32) -> Result<(), E>,
    ) -> Result<(), E> {
        let (stemmer, mut term) = (self.language.map(Stemmer::create), String::new());
        let word = |word: &str| {
            term.clear();
            self.normalize(word, &mut term);
            let possessive = term.strip_suffix("'s").or_else(|| term.strip_suffix("’s"));
            let term = possessive.filter(|_| self.language == Some(Algorithm::English)).unwrap_or(&term);
            *position += 1;
            match &stemmer {
                _ if term.is_empty() || self.stop_words.binary_search(&term).is_ok() => Ok(()),
                Some(stemmer) if term.len() <= MAX_STEMMED_BYTES => found(&stemmer.stem(term), *position - 1),
                _ => found(term, *position - 1),
            }
        };
        match self.split {
            Split::Words => text.unicode_words().try_for_each(word),
            Split::Letters => text.split(|it: char| !it.is_alphabetic()).filter(|it| !it.is_empty()).try_for_each(word),
            Split::Whitespace => text.split_whitespace().try_for_each(word),
            Split::Never => [text].into_iter().try_for_each(word),
        }
    }

    /// What is done to the parts of a wildcard or a range too.
    pub(super) fn normalize(&self, text: &str, into: &mut String) {
        let start = into.len();
        if matches!(self.split, Split::Whitespace | Split::Never) {
            into.push_str(text);
        } else if text.is_ascii() {
            into.push_str(text);
            into[start..].make_ascii_lowercase();
        } else if self.drops_accents {
            text.chars().for_each(|letter| push_without_accent(lower(letter), into));
        } else {
            into.extend(text.chars().map(lower));
        }
    }

    pub(super) fn normalized(&self, text: &str) -> String {
        let mut normalized = String::new();
        self.normalize(text, &mut normalized);
        normalized
    }
}

fn lower(letter: char) -> char {
    letter.to_lowercase().next().unwrap_or(letter)
}

/// Only Latin letters lose theirs.
fn push_without_accent(letter: char, into: &mut String) {
    let bare = || [letter].into_iter().nfkd().filter(|part| !is_combining_mark(*part));
    match letter {
        'ß' => into.push_str("ss"),
        'æ' => into.push_str("ae"),
        'œ' => into.push_str("oe"),
        'þ' => into.push_str("th"),
        'ø' => into.push('o'),
        'đ' | 'ð' => into.push('d'),
        'ł' => into.push('l'),
        'ı' => into.push('i'),
        '\u{300}'..='\u{36f}' => {}
        _ if bare().next().is_some() && bare().all(|part| part.is_ascii()) => into.extend(bare()),
        _ => into.push(letter),
    }
}
