//! One side of a join: a table of its rows by key or, if the side is a pattern, a way to find them in the graph.

use foldhash::HashMap;
use retegraph_query::exec::Context;
use retegraph_query::rows::Row;
use retegraph_storage::{Result, Value};
use smallvec::SmallVec;

use super::PatternSpec;
use super::probe::Probe;
use crate::counts::{Counts, shrink};

pub type Key = SmallVec<[Value; 1]>;

pub enum Side {
    Stored { rows: HashMap<Key, Counts<Row>>, len: usize },
    Probed(Box<(PatternSpec, Probe)>),
}

/// The key of a row whose key expression failed. It meets every row. No other key is empty when this one can occur.
pub const WILDCARD: Key = Key::new_const();

impl Side {
    pub fn new(pattern: Option<PatternSpec>, key_columns: &[usize]) -> Self {
        let Some(spec) = pattern else { return Self::Stored { rows: HashMap::default(), len: 0 } };
        let probe = Probe::new(key_columns.iter().filter_map(|column| spec.outputs[*column].as_var()).collect());
        Self::Probed(Box::new((spec, probe)))
    }

    pub fn stored_rows(&self) -> usize {
        if let Self::Stored { len, .. } = self { *len } else { 0 }
    }

    pub fn add(&mut self, key: &Key, row: &Row, diff: i64) {
        let Self::Stored { rows, len } = self else { return };
        let counts = rows.entry(key.clone()).or_default();
        *len = len.wrapping_add_signed(counts.add(row.clone(), diff));
        if counts.is_empty() {
            rows.remove(key);
            shrink(rows);
        }
    }

    /// Calls `visit` with each row under the key and its count, until that returns false.
    /// A probed side is read from the graph of `cx`, and may give one row several times.
    pub fn for_each(
        &mut self,
        key: &Key,
        has_wildcards: bool,
        cx: &mut Context,
        mut visit: impl FnMut(&[Value], i64, &mut Context) -> Result<bool>,
    ) -> Result<()> {
        match self {
            Self::Probed(probed) => {
                let (spec, probe) = &mut **probed;
                probe.run(spec, key, cx, &|_, _| true, |columns, cx| {
                    columns.map_or(Ok(true), |columns| visit(columns, 1, cx))
                })
            }
            Self::Stored { rows, .. } => {
                let (meets_all, wildcard) = (has_wildcards && key.is_empty(), WILDCARD);
                let some = [(!meets_all).then_some(key), (has_wildcards && !meets_all).then_some(&wildcard)]
                    .map(|key| rows.get(key?));
                let all = meets_all.then(|| rows.values()).into_iter().flatten();
                for (row, count) in some.into_iter().flatten().chain(all).flat_map(Counts::iter) {
                    cx.spend(1)?;
                    if !visit(row, count, cx)? {
                        break;
                    }
                }
                Ok(())
            }
        }
    }

    pub fn may_have(&self, key: &Key) -> bool {
        if let Self::Stored { rows, .. } = self { rows.contains_key(key) } else { true }
    }

    pub fn has(&mut self, key: &Key, cx: &mut Context) -> Result<bool> {
        let mut found = false;
        self.for_each(key, false, cx, |_, _, _| Ok(std::mem::replace(&mut found, true)))?;
        Ok(found)
    }
}
