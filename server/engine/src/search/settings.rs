//! The `OPTIONS` of an index, with the names, ranges and defaults of Neo4j.

use std::ops::RangeInclusive;

use retegraph_storage::{Error, Excerpt, Map, Quoted, Result, SearchKind, Similarity, Value, VectorSettings};

use super::Analyzer;

const ANALYZER: &str = "fulltext.analyzer";
const EVENTUALLY_CONSISTENT: &str = "fulltext.eventually_consistent";
pub const DIMENSIONS: &str = "vector.dimensions";
pub const SIMILARITY: &str = "vector.similarity_function";
const QUANTIZATION: &str = "vector.quantization.enabled";
const LINKS: &str = "vector.hnsw.m";
const CANDIDATES: &str = "vector.hnsw.ef_construction";
pub const KNOWN_ANALYZER: &str = "an analyzer that db.index.fulltext.listAvailableAnalyzers() lists";
pub const MAX_DIMENSIONS: u16 = 4096;

/// A map in which the case of keys does not count.
struct Settings(Map);

impl Settings {
    fn new(map: Map, known: &[&str]) -> Result<Self> {
        match map.iter().find(|(key, _)| !known.iter().any(|known| known.eq_ignore_ascii_case(key))) {
            Some((key, _)) => {
                let message = format!("Invalid index option {}. Here it takes: {}", Quoted(key), known.join(", "));
                Err(Error::argument(message))
            }
            None => Ok(Self(map)),
        }
    }

    fn of_options(options: &Map, known: &[&str]) -> Result<Self> {
        let options = Self::new(options.clone(), &["indexConfig", "indexProvider"])?;
        let config =
            options.get("indexConfig", "a map", |it| if let Value::Map(map) = it { Some(map.clone()) } else { None });
        Self::new(config?.unwrap_or_default(), known)
    }

    fn get<T>(&self, name: &str, expected: &str, convert: impl Fn(&Value) -> Option<T>) -> Result<Option<T>> {
        let entry = self.0.iter().find(|(key, value)| key.eq_ignore_ascii_case(name) && !value.is_null());
        let refusal = |value| {
            Error::argument(format!("The index option '{name}' must be {expected}, but was {}", Excerpt(value)))
        };
        entry.map(|(_, value)| convert(value).ok_or_else(|| refusal(value))).transpose()
    }

    fn flag(&self, name: &str) -> Result<Option<bool>> {
        self.get(name, "true or false", |value| if let Value::Bool(flag) = value { Some(*flag) } else { None })
    }

    fn number(&self, name: &str, range: RangeInclusive<u16>) -> Result<Option<u16>> {
        let expected = format!("an integer between {} and {} inclusively", range.start(), range.end());
        self.get(name, &expected, |value| u16::try_from(value.as_int()?).ok().filter(|it| range.contains(it)))
    }
}

pub fn fulltext(options: &Map) -> Result<SearchKind> {
    let settings = Settings::of_options(options, &[ANALYZER, EVENTUALLY_CONSISTENT])?;
    let analyzer = settings.get(ANALYZER, KNOWN_ANALYZER, |name| Analyzer::find(name.as_str()?))?;
    Ok(SearchKind::Fulltext {
        analyzer: analyzer.unwrap_or(Analyzer::DEFAULT).name.into(),
        is_eventually_consistent: settings.flag(EVENTUALLY_CONSISTENT)?.unwrap_or(false),
    })
}

fn name_of(similarity: Similarity) -> &'static str {
    if similarity == Similarity::Cosine { "COSINE" } else { "EUCLIDEAN" }
}

pub fn vector(options: &Map) -> Result<SearchKind> {
    let settings = Settings::of_options(options, &[DIMENSIONS, SIMILARITY, QUANTIZATION, LINKS, CANDIDATES])?;
    let similarity = settings.get(SIMILARITY, "'cosine' or 'euclidean'", |name| {
        let name = name.as_str()?;
        [Similarity::Cosine, Similarity::Euclidean].into_iter().find(|it| name_of(*it).eq_ignore_ascii_case(name))
    });
    Ok(SearchKind::Vector(VectorSettings {
        dimensions: settings.number(DIMENSIONS, 1..=MAX_DIMENSIONS)?,
        similarity: similarity?.unwrap_or(Similarity::Cosine),
        is_quantized: settings.flag(QUANTIZATION)?.unwrap_or(true),
        links: settings.number(LINKS, 1..=512)?.unwrap_or(16),
        candidates: settings.number(CANDIDATES, 1..=3200)?.unwrap_or(100),
    }))
}

/// The `indexConfig` that gives this kind.
pub fn config(kind: &SearchKind) -> Map {
    match kind {
        SearchKind::Fulltext { analyzer, is_eventually_consistent } => Map::from_iter([
            (ANALYZER, Value::from(analyzer.clone())),
            (EVENTUALLY_CONSISTENT, (*is_eventually_consistent).into()),
        ]),
        SearchKind::Vector(settings) => {
            let number = |number: u16| Value::Int(number.into());
            let always = [
                (SIMILARITY, name_of(settings.similarity).into()),
                (QUANTIZATION, settings.is_quantized.into()),
                (LINKS, number(settings.links)),
                (CANDIDATES, number(settings.candidates)),
            ];
            always.into_iter().chain(settings.dimensions.map(|it| (DIMENSIONS, number(it)))).collect()
        }
    }
}

/// The word between CREATE and INDEX.
pub fn type_name(kind: &SearchKind) -> &'static str {
    if matches!(kind, SearchKind::Vector(_)) { "VECTOR" } else { "FULLTEXT" }
}
