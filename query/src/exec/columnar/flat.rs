//! A copy of all values under one key, in one array by id, in as few bytes as they fit.

use retegraph_storage::{CHUNK_IDS, Column, Entity, Graph, Kind, Token};

use super::image::{Members, chunk_count};
use super::vector::{NONE, Nulls, Texts, Vector};
use crate::exec::Budget;

/// A copy only saves time, so it is made only where there is room for it several times over.
const HEADROOM: usize = 4;

pub struct Flat {
    kind: Kind,
    /// Absent if every element has a value.
    present: Option<Members>,
    values: Values,
}

enum Values {
    Short(Vec<i16>),
    Medium(Vec<i32>),
    Long(Vec<i64>),
    /// With where each starts, and where the last ends.
    Texts(String, Vec<u32>),
}

/// `None` if a word does not fit, or memory is short.
fn words<T: TryFrom<i64> + Copy + Default>(columns: &[Option<&Column>], budget: &mut Budget) -> Option<Vec<T>> {
    budget.admit(HEADROOM * columns.len() * CHUNK_IDS * size_of::<T>()).ok()?;
    let mut all = Vec::with_capacity(columns.len() * CHUNK_IDS);
    for column in columns {
        let words = column.map_or([0; CHUNK_IDS], Column::words);
        words.iter().fold(true, |fits, word| fits & T::try_from(*word).is_ok()).then_some(())?;
        all.extend(words.iter().map(|word| T::try_from(*word).unwrap_or_default()));
    }
    Some(all)
}

fn texts(columns: &[Option<&Column>], budget: &mut Budget) -> Option<Values> {
    let length: usize = columns.iter().flatten().map(|column| column.all_text().len()).sum();
    u32::try_from(length).ok()?;
    budget.admit(HEADROOM * (length + columns.len() * CHUNK_IDS * size_of::<u32>())).ok()?;
    let (mut bytes, mut starts) = (String::with_capacity(length), Vec::with_capacity(columns.len() * CHUNK_IDS + 1));
    starts.push(0);
    for column in columns {
        let (first, mut last_end) = (bytes.len() as u32, 0);
        bytes.push_str(column.map_or("", Column::all_text));
        for end in column.map_or([0; CHUNK_IDS], Column::words) {
            last_end = last_end.max(end as u32);
            starts.push(first + last_end);
        }
    }
    Some(Values::Texts(bytes, starts))
}

impl Flat {
    /// `None` unless all values are of one kind, and that is a word or a short string.
    pub fn new(graph: &Graph, entity: Entity, key: Token, budget: &mut Budget) -> Option<Self> {
        let (mut kind, mut columns, mut is_complete) = (None, Vec::new(), true);
        for number in 0..chunk_count(graph, entity) as u32 {
            let chunk = graph.chunk(entity, number);
            let mut own = chunk.into_iter().flat_map(|chunk| chunk.columns_of(key));
            let column = own.next();
            if column.is_some_and(|column| *kind.get_or_insert(column.kind) != column.kind) || own.next().is_some() {
                return None;
            }
            is_complete &= column.map_or(0, |column| column.present) == chunk.map_or(0, |chunk| chunk.mask(None));
            columns.push(column);
        }
        let values = match kind? {
            Kind::Floats | Kind::Other => return None,
            Kind::Text => texts(&columns, budget)?,
            _ => (words(&columns, budget).map(Values::Short))
                .or_else(|| words(&columns, budget).map(Values::Medium))
                .or_else(|| words(&columns, budget).map(Values::Long))?,
        };
        let masks = || Members(columns.iter().map(|column| column.map_or(0, |column| column.present)).collect());
        Some(Self { kind: kind?, present: (!is_complete).then(masks), values })
    }

    pub fn gather(&self, ids: &[u32]) -> Vector {
        fn gather<T: Copy + Into<i64>>(all: &[T], ids: &[u32]) -> Vec<i64> {
            ids.iter().map(|id| all.get(*id as usize).map_or(0, |word| (*word).into())).collect()
        }
        let mut nulls = Nulls::default();
        if self.present.is_some() || ids.contains(&NONE) {
            let is_null = |id: u32| self.present.as_ref().map_or(id == NONE, |present| !present.has(id));
            (0..ids.len()).filter(|row| is_null(ids[*row])).for_each(|row| nulls.add(row));
        }
        let words = match &self.values {
            Values::Short(all) => gather(all, ids),
            Values::Medium(all) => gather(all, ids),
            Values::Long(all) => gather(all, ids),
            Values::Texts(bytes, starts) => {
                let range = |id: &u32| match starts.get(*id as usize..) {
                    Some([start, end, ..]) => *start as usize..*end as usize,
                    _ => 0..0,
                };
                let ranges: Vec<_> = ids.iter().map(range).collect();
                let found: Vec<&str> = ranges.into_iter().map(|range| &bytes[range]).collect();
                let mut texts = Texts::default();
                found.into_iter().for_each(|text| texts.push(text));
                return Vector::Texts(texts, nulls);
            }
        };
        Vector::Words(self.kind, words, nulls)
    }
}
