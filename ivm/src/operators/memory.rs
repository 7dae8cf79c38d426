//! One side of a join: a table of its rows by key or, if the side is a pattern, a way to find them in the graph.

use foldhash::HashMap;
use retegraph_query::exec::Context;
use retegraph_query::rows::Row;
use retegraph_storage::{Entity, Graph, Result, Value};
use smallvec::SmallVec;

use super::PatternSpec;
use super::probe::Probe;
use crate::counts::{Counts, growth, shrink};

pub type Key = SmallVec<[Value; 1]>;

/// Has at least one of its two parts, and reads the rows if it has them.
pub struct Side {
    rows: Option<HashMap<Key, Counts<Row>>>,
    len: usize,
    probed: Option<Box<(PatternSpec, Probe)>>,
}

/// The key of a row whose key expression failed. It meets every row. No other key is empty when this one can occur.
pub const WILDCARD: Key = Key::new_const();

/// A pattern's rows are kept while there is at most one for so many of the graph's relationships.
const RELATIONSHIPS_PER_KEPT_ROW: usize = 64;

impl Side {
    /// A pattern that `gets_all_rows` keeps them while they are few, if finding them takes a search of several hops.
    pub fn new(pattern: Option<PatternSpec>, key_columns: &[usize], gets_all_rows: bool) -> Self {
        let is_far = |spec: &PatternSpec| gets_all_rows && spec.pattern.vertices.len() > key_columns.len() + 1;
        let rows = pattern.as_ref().is_none_or(is_far).then(HashMap::default);
        let probed = pattern.map(|spec| {
            let probe = Probe::new(key_columns.iter().filter_map(|column| spec.outputs[*column].as_var()).collect());
            Box::new((spec, probe))
        });
        Self { rows, len: 0, probed }
    }

    pub fn stored_rows(&self) -> usize {
        self.len
    }

    pub fn growth(&self, more: usize) -> usize {
        self.rows.as_ref().map_or(0, |rows| growth(rows, more))
    }

    pub fn add(&mut self, key: &Key, row: &Row, diff: i64, graph: &Graph) {
        let Some(rows) = &mut self.rows else { return };
        let counts = rows.entry(key.clone()).or_default();
        self.len = self.len.wrapping_add_signed(counts.add(row.clone(), diff));
        if counts.is_empty() {
            rows.remove(key);
            shrink(rows);
        }
        if self.probed.is_some() && self.len > 2 + graph.all(Entity::Relationship).len() / RELATIONSHIPS_PER_KEPT_ROW {
            (self.rows, self.len) = (None, 0);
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
        match (&self.rows, &mut self.probed) {
            (None, None) => Ok(()),
            (None, Some(probed)) => {
                let (spec, probe) = &mut **probed;
                probe.run(spec, key, cx, &|_, _| true, |columns, cx| {
                    columns.map_or(Ok(true), |columns| visit(columns, 1, cx))
                })
            }
            (Some(rows), _) => {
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
        self.rows.as_ref().is_none_or(|rows| rows.contains_key(key))
    }

    pub fn has(&mut self, key: &Key, cx: &mut Context) -> Result<bool> {
        let mut found = false;
        self.for_each(key, false, cx, |_, _, _| Ok(std::mem::replace(&mut found, true)))?;
        Ok(found)
    }
}
