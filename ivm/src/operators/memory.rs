//! One side of a join: its rows by key or, if the side is a pattern, a way to find them in the graph.
//!
//! The rows lie in bags, and the key is not stored. The tag of a key that is one node is its id. That of any other is a
//! negative hash, so the keys of the rows under it are worked out again and compared.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;
use retegraph_query::exec::{Budget, Context};
use retegraph_storage::{Entity, Graph, Result, Value};
use smallvec::SmallVec;

use super::probe::Probe;
use super::{JoinSpec, KeyMatch, PatternSpec};
use crate::state::Bags;
use crate::statistics::Footprint;

pub type Key = SmallVec<[Value; 2]>;

/// Has at least one of its two parts, and reads the rows if it has them.
pub struct Side {
    /// Left or right.
    side: usize,
    rows: Option<Bags>,
    probed: Option<Box<(PatternSpec, Probe)>>,
    hasher: RandomState,
    /// During a fill: it has all the rows that are to come.
    has_inherited: bool,
}

/// The rows of a side that is never probed.
#[derive(Clone)]
pub struct StoredSide(Bags, RandomState);

/// The key of a row whose key expression failed. It meets every row. No other key is empty when this one can occur.
pub const WILDCARD: Key = Key::new_const();

/// A pattern's rows are kept while there is at most one for so many of the graph's relationships.
const RELATIONSHIPS_PER_KEPT_ROW: usize = 64;

impl Side {
    /// A pattern that `gets_all_rows` keeps them while they are few, if finding them takes a search of several hops.
    pub fn new(join: &JoinSpec, side: usize, gets_all_rows: bool) -> Self {
        let (pattern, key_columns) = (join.probes[side].clone(), &join.keys[side]);
        let is_far = |spec: &PatternSpec| gets_all_rows && spec.pattern.vertices.len() > key_columns.len() + 1;
        let rows = pattern.as_ref().is_none_or(is_far).then(|| Bags::new(join.widths[side], &[]));
        let probed = pattern.map(|spec| {
            let probe = Probe::new(key_columns.iter().filter_map(|column| spec.outputs[*column].as_var()).collect());
            Box::new((spec, probe))
        });
        Self { side, rows, probed, hasher: RandomState::default(), has_inherited: false }
    }

    pub fn stored(&self) -> Option<StoredSide> {
        Some(StoredSide(self.rows.clone().filter(|_| self.probed.is_none())?, self.hasher.clone()))
    }

    pub fn inherit(&mut self, StoredSide(rows, hasher): StoredSide) {
        if self.probed.is_none() {
            (self.rows, self.hasher, self.has_inherited) = (Some(rows), hasher, true);
        }
    }

    pub fn end_filling(&mut self, budget: &mut Budget) -> Result<()> {
        self.has_inherited = false;
        self.seal(budget)
    }

    pub fn footprint(&self) -> Footprint {
        self.rows.as_ref().map(Bags::footprint).unwrap_or_default()
    }

    pub fn start_loading(&mut self) {
        self.rows.iter_mut().for_each(Bags::start_loading);
    }

    pub fn seal(&mut self, budget: &mut Budget) -> Result<()> {
        self.rows.iter_mut().try_for_each(|rows| rows.seal(budget))
    }

    fn tag(&self, key: &[Value]) -> i64 {
        match key {
            [Value::Node(node)] => node.0.into(),
            _ => -1 - (self.hasher.hash_one(key) >> 34) as i64,
        }
    }

    pub fn add(&mut self, key: &Key, row: &[Value], diff: i64, budget: &mut Budget) -> Result<()> {
        let tag = (self.rows.is_some() && !self.has_inherited).then(|| self.tag(key));
        self.rows.as_mut().zip(tag).map_or(Ok(()), |(rows, tag)| rows.add(tag, row, diff, budget))
    }

    /// Gives up the rows of a pattern, if they have become many.
    pub fn trim(&mut self, graph: &Graph) {
        let most = || 2 + graph.all(Entity::Relationship).len() / RELATIONSHIPS_PER_KEPT_ROW;
        self.rows.take_if(|rows| self.probed.is_some() && rows.len() > most());
    }

    /// Calls `visit` with each row that meets the key and its count, until that returns false.
    /// A probed side is read from the graph of `cx`, and may give one row several times.
    pub fn for_each(
        &mut self,
        join: &JoinSpec,
        key: &Key,
        cx: &mut Context,
        mut visit: impl FnMut(&[Value], i64, &mut Context) -> Result<bool>,
    ) -> Result<()> {
        let Some(rows) = &self.rows else {
            let Some((spec, probe)) = self.probed.as_deref_mut() else { return Ok(()) };
            return probe.run(spec, key, cx, &|_, _| true, |columns, cx| {
                columns.map_or(Ok(true), |columns| visit(columns, 1, cx))
            });
        };
        let has_wildcards = join.key_match == KeyMatch::Fallible;
        if has_wildcards && key.is_empty() {
            for (row, count) in rows.all_rows() {
                cx.spend(1)?;
                if !visit(&row, count, cx)? {
                    break;
                }
            }
            return Ok(());
        }
        for key in [&key[..]].into_iter().chain(has_wildcards.then_some(&[][..])) {
            let tag = self.tag(key);
            for (row, count) in rows.rows(tag) {
                cx.spend(1)?;
                let has_key = tag >= 0 || join.key(self.side, &row).is_some_and(|own| *own == *key);
                if has_key && !visit(&row, count, cx)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    pub fn may_have(&self, key: &Key) -> bool {
        self.rows.as_ref().is_none_or(|rows| rows.first(self.tag(key)).is_some())
    }

    pub fn has(&mut self, join: &JoinSpec, key: &Key, cx: &mut Context) -> Result<bool> {
        let mut found = false;
        self.for_each(join, key, cx, |_, _, _| {
            found = true;
            Ok(false)
        })?;
        Ok(found)
    }
}
