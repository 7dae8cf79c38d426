//! Natural join, left outer join, semijoin and antijoin, each with an optional condition.
//!
//! `Δ(L ⋈ R) = L_old ⋈ ΔR + ΔL ⋈ R_new`. The other three kinds also follow whether a left row has any partner,
//! and emit when that flips: by a count for each key, or for each left row if there is a condition. A semijoin
//! thus never multiplies its left rows. A side that is a pattern is probed in the old or new graph, not stored.

use foldhash::HashMap;
use retegraph_query::exec::Context;
use retegraph_query::plan::algebra::KeyMatch;
use retegraph_query::plan::expr::{Expr, Var};
use retegraph_query::plan::gra::JoinKind;
use retegraph_query::rows::Row;
use retegraph_storage::{Result, Value};

use super::memory::{Key, Side, StoredSide, WILDCARD};
use super::seek::Seek;
use super::{Bequest, Emit, Operator, PatternSpec, Predecessor, SeekSpec, Spec, pick, picked};
use crate::Delta;
use crate::delta::product;
use crate::pass::{Pass, When};
use crate::state::RowMap;
use crate::statistics::Footprint;

const LEFT: usize = 0;
const RIGHT: usize = 1;
/// The columns of the maps that count partners.
const PARTNERS: usize = 0;
const COPIES: usize = 1;

/// Arrays are by side. The condition and the outputs see the left row and the right row end to end.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct JoinSpec {
    pub kind: JoinKind,
    pub key_match: KeyMatch,
    pub keys: [Vec<usize>; 2],
    pub widths: [usize; 2],
    pub condition: Vec<Expr>,
    pub outputs: Vec<usize>,
    pub probes: [Option<PatternSpec>; 2],
    /// Whether a constant selects the left rows. Counting the partners of every key would then be mostly waste.
    pub left_is_pinned: bool,
    /// For an inner join: a quicker way to a left row's partners than the probe of the right side.
    pub seek: Option<SeekSpec>,
}

impl JoinSpec {
    /// Takes each side's pattern, if it is one, and decides whether to probe it.
    pub fn probe_where_cheap(&mut self, patterns: [Option<PatternSpec>; 2]) {
        for (side, spec) in patterns.into_iter().enumerate() {
            self.probes[side] = spec.filter(|spec| {
                let seeds = self.seeds(side, spec);
                // A constant elsewhere makes the side small, and finding it among a hub's neighbours slow.
                let pinned_elsewhere =
                    spec.pattern.elements().any(|var| !seeds.contains(&var) && spec.constant(var).is_some());
                let counted_per_row = side == LEFT && self.counts_partners_per_row();
                // A side that gives only its keys and a number of copies is stored as that number.
                let only_counts = self.kind == JoinKind::Inner
                    && !self.left_is_pinned
                    && spec.pattern.vertices.len() > seeds.len()
                    && spec.outputs.iter().all(|output| output.uses_only(|var| seeds.contains(&var)));
                let has_seeds = !seeds.is_empty() && seeds.len() == self.keys[side].len();
                has_seeds && !pinned_elsewhere && !counted_per_row && !only_counts
            });
        }
        if !self.reads_right_rows() && self.counts_partners_per_key() {
            self.probes[RIGHT] = None;
        }
    }

    /// For left rows that belong to the keys of a view with parameters. The right side must then keep nothing.
    pub fn probe_on_demand(&mut self, right: PatternSpec) {
        if self.kind == JoinKind::Inner && self.key_match != KeyMatch::Identity {
            self.seek = Some(SeekSpec::new(self, right.clone()));
        }
        let seeds = self.seeds(RIGHT, &right).len();
        self.probes[RIGHT] = (self.seek.is_some() || (seeds > 0 && seeds == self.keys[RIGHT].len())).then_some(right);
    }

    /// The distinct elements among a side's keys.
    fn seeds(&self, side: usize, spec: &PatternSpec) -> Vec<Var> {
        let mut seeds: Vec<Var> = self.keys[side].iter().filter_map(|column| spec.outputs[*column].as_var()).collect();
        seeds.sort_unstable();
        seeds.dedup();
        seeds
    }

    pub fn gives_pairs(&self) -> bool {
        matches!(self.kind, JoinKind::Inner | JoinKind::LeftOuter)
    }

    fn reads_right_rows(&self) -> bool {
        self.gives_pairs() || !self.condition.is_empty()
    }

    fn counts_partners_per_row(&self) -> bool {
        self.kind != JoinKind::Inner && !self.condition.is_empty()
    }

    /// Counts are spared where the graph says at once whether there is a partner: when all vertices are given, or
    /// when any relationship of one hop will do.
    fn counts_partners_per_key(&self) -> bool {
        let answers_at_once = self.probes[RIGHT].as_ref().is_some_and(|spec| {
            let (pattern, seeds) = (&spec.pattern, self.seeds(RIGHT, spec));
            let mut free = pattern.vertices.iter().filter(|vertex| !seeds.contains(&vertex.var)).peekable();
            free.peek().is_none()
                || (pattern.edges.len() == 1
                    && pattern.predicates.is_empty()
                    && free.all(|vertex| vertex.labels.is_empty()))
        });
        self.kind != JoinKind::Inner
            && self.condition.is_empty()
            && !answers_at_once
            && !(self.left_is_pinned && self.probes[RIGHT].is_some())
    }

    pub fn needs_first_right_rows(&self) -> bool {
        self.counts_partners_per_key()
            || self.probes[RIGHT].as_ref().is_none_or(|spec| spec.pattern.predicates.iter().any(Expr::can_fail))
    }

    pub fn describe_state(&self) -> String {
        let left = if self.probes[LEFT].is_some() { "probed" } else { "stored" };
        let right = match (self.probes[RIGHT].is_some(), self.counts_partners_per_key()) {
            (true, true) => "probed and counted",
            (true, false) => "probed",
            (false, _) if self.reads_right_rows() => "stored",
            (false, _) => "counted",
        };
        format!("left {left}, right {right}")
    }

    /// `None` for a row that matches nothing.
    pub fn key(&self, side: usize, row: &[Value]) -> Option<Key> {
        let values = self.keys[side].iter().map(|column| &row[*column]);
        match self.key_match {
            KeyMatch::Identity => Some(values.cloned().collect()),
            KeyMatch::Equality => values.map(Value::join_key).collect(),
            KeyMatch::Fallible => {
                // A null equals nothing, but `null = 1/0` still fails. So it gets a key that the other side lacks.
                let part = |key: &Value| {
                    key.as_list().map_or(Some(vec![Value::Null, side.into()].into()), |key| key.first().cloned())
                };
                Some(values.map(part).collect::<Option<Key>>().unwrap_or(WILDCARD))
            }
        }
    }

    pub fn passes(&self, left: &[Value], right: &[Value], cx: &mut Context) -> Result<bool> {
        if self.condition.is_empty() {
            return Ok(true);
        }
        let both: smallvec::SmallVec<[Value; 16]> = left.iter().chain(right).cloned().collect();
        Expr::all_hold(&self.condition, &both, cx)
    }

    /// An empty right row is padded with nulls.
    pub fn output(&self, left: &[Value], right: &[Value]) -> Row {
        pick(&self.outputs, left, right)
    }

    /// Tests and emits one pair. Returns whether the two are partners.
    fn pair(&self, left: &[Value], right: &[Value], diff: i64, output: &mut Delta, cx: &mut Context) -> Result<bool> {
        cx.spend(1)?;
        if !self.condition.is_empty() && output.keep_error_on(left, self.passes(left, right, cx), diff)? != Some(true) {
            return Ok(false);
        }
        if self.gives_pairs() {
            output.rows.push(picked(&self.outputs, left, right), diff);
        }
        Ok(true)
    }

    /// Emits what a left row gives by itself, given whether it has a partner.
    fn alone(&self, left: &[Value], has_partner: bool, diff: i64, output: &mut Delta) {
        if self.kind != JoinKind::Inner && has_partner == (self.kind == JoinKind::Semi) {
            output.rows.push(picked(&self.outputs, left, &[]), diff);
        }
    }
}

pub struct Join {
    spec: JoinSpec,
    sides: [Side; 2],
    seek: Seek,
    partners_per_key: Option<RowMap>,
    /// For each left row, its partners and its copies.
    partners_per_row: Option<RowMap>,
}

impl Join {
    pub fn new(spec: JoinSpec) -> Self {
        Self {
            sides: [LEFT, RIGHT].map(|side| Side::new(&spec, side, side == LEFT)),
            seek: Seek::default(),
            partners_per_key: spec.counts_partners_per_key().then(|| RowMap::new(spec.keys[RIGHT].len(), 1)),
            partners_per_row: spec.counts_partners_per_row().then(|| RowMap::new(spec.widths[LEFT], 2)),
            spec,
        }
    }

    /// `L_old ⋈ ΔR` for the right rows of one key.
    fn right_changed(
        &mut self,
        key: &Key,
        changes: &[(&[Value], i64)],
        output: &mut Delta,
        pass: &mut Pass,
    ) -> Result<()> {
        let Self { spec, sides: [left, right], partners_per_key, partners_per_row, .. } = self;
        if spec.reads_right_rows() {
            changes.iter().try_for_each(|(row, diff)| right.add(key, row, *diff, &mut pass.state.budget))?;
        }
        let mut had_and_has = (false, false);
        if let Some(counts) = partners_per_key {
            let (slot, gained) = (counts.slot(key), changes.iter().map(|change| change.1).sum());
            let after = counts.add(slot, PARTNERS, gained);
            if after == 0 {
                counts.remove(slot);
            }
            had_and_has = (after - gained > 0, after > 0);
        } else if spec.kind != JoinKind::Inner
            && partners_per_row.is_none()
            && pass.changes.is_some()
            && left.may_have(key)
        {
            had_and_has = (
                pass.on(When::Before, |cx| right.has(spec, key, cx))?,
                pass.on(When::After, |cx| right.has(spec, key, cx))?,
            );
        }
        if pass.changes.is_none() || (!spec.reads_right_rows() && had_and_has.0 == had_and_has.1) {
            return Ok(());
        }
        pass.on(When::Before, |cx| {
            left.for_each(spec, key, cx, |row, copies, cx| {
                let mut gained = 0;
                for (partner, diff) in changes.iter().filter(|_| spec.reads_right_rows()) {
                    gained += if spec.pair(row, partner, product(copies, *diff)?, output, cx)? { *diff } else { 0 };
                }
                let (had, has) = match partners_per_row.as_mut().and_then(|counts| Some((counts.find(row)?, counts))) {
                    Some((slot, counts)) => (counts.int(slot, PARTNERS) > 0, counts.add(slot, PARTNERS, gained) > 0),
                    None => had_and_has,
                };
                if had != has {
                    spec.alone(row, had, -copies, output);
                    spec.alone(row, has, copies, output);
                }
                Ok(true)
            })
        })
    }

    /// `ΔL ⋈ R_new` for one left row.
    fn left_changed(&mut self, row: &[Value], diff: i64, output: &mut Delta, cx: &mut Context) -> Result<()> {
        let Self { spec, sides: [left, right], seek, partners_per_key, partners_per_row } = self;
        cx.spend(1)?;
        let Some(key) = spec.key(LEFT, row) else {
            spec.alone(row, false, diff, output);
            return Ok(());
        };
        let mut partners = 0;
        if let Some(way) = &spec.seek {
            let meets = |own: Key| own == key || own == WILDCARD || key == WILDCARD;
            seek.run(way, row, cx, |partner| {
                if spec.key_match == KeyMatch::Equality || spec.key(RIGHT, partner).is_some_and(meets) {
                    output.rows.push(picked(&spec.outputs, row, partner), diff);
                }
            })?;
        } else if spec.reads_right_rows() {
            right.for_each(spec, &key, cx, |partner, copies, cx| {
                partners += if spec.pair(row, partner, product(diff, copies)?, output, cx)? { copies } else { 0 };
                Ok(true)
            })?;
        } else {
            partners = partners_per_key
                .as_ref()
                .map_or_else(|| right.has(spec, &key, cx), |counts| Ok(counts.find(&key).is_some()))?
                .into();
        }
        spec.alone(row, partners > 0, diff, output);
        left.add(&key, row, diff, &mut cx.state.budget)?;
        left.trim(cx.statistics());
        if let Some(counts) = partners_per_row {
            let slot = counts.slot(row);
            counts.set(slot, PARTNERS, &partners.into());
            if counts.add(slot, COPIES, diff) == 0 {
                counts.remove(slot);
            }
        }
        Ok(())
    }
}

impl Operator for Join {
    fn prepare(&mut self, _: &mut Pass) -> Result<()> {
        self.sides.iter_mut().for_each(Side::start_loading);
        Ok(())
    }

    /// The right rows come first. The left ones are not read until the fill has ended.
    fn absorb(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        if !inputs[LEFT].rows.is_empty() {
            self.sides[RIGHT].seal(&mut pass.state.budget)?;
        }
        self.step(inputs, output, pass)
    }

    fn finish(&mut self, _: Emit, pass: &mut Pass) -> Result<()> {
        self.sides.iter_mut().try_for_each(|side| side.end_filling(&mut pass.state.budget))
    }

    fn bequeath(&self) -> Option<Bequest> {
        Some(Box::new(self.sides.each_ref().map(Side::stored)))
    }

    fn inherit(&mut self, from: Predecessor) {
        let (Spec::Join(old), Some(sides)) = (from.spec, from.state.downcast_ref::<[Option<StoredSide>; 2]>()) else {
            return;
        };
        for side in [LEFT, RIGHT] {
            let is_filled = side == LEFT || (old.reads_right_rows() && self.spec.reads_right_rows());
            let has_same_keys = old.keys[side] == self.spec.keys[side] && old.key_match == self.spec.key_match;
            if let Some(stored) = sides[side].as_ref().filter(|_| is_filled && has_same_keys)
                && (from.has_same_input)(side)
            {
                self.sides[side].inherit(stored.clone());
            }
        }
    }

    fn step(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let keyed = inputs[RIGHT].rows.iter().filter_map(|(row, diff)| Some((self.spec.key(RIGHT, row)?, (row, diff))));
        if pass.changes.is_none() || inputs[RIGHT].rows.len() == 1 {
            for (key, change) in keyed.collect::<smallvec::SmallVec<[_; 1]>>() {
                pass.spend(1)?;
                self.right_changed(&key, &[change], output, pass)?;
            }
        } else if !inputs[RIGHT].rows.is_empty() {
            let mut by_key = HashMap::<Key, smallvec::SmallVec<[(&[Value], i64); 2]>>::default();
            keyed.for_each(|(key, change)| by_key.entry(key).or_default().push(change));
            by_key.iter().try_for_each(|(key, changes)| self.right_changed(key, changes, output, pass))?;
        }
        pass.on(When::After, |cx| {
            inputs[LEFT].rows.iter().try_for_each(|(row, diff)| self.left_changed(row, diff, output, cx))
        })
    }

    fn footprint(&self) -> Footprint {
        let counts = self.partners_per_key.iter().chain(&self.partners_per_row).map(RowMap::footprint);
        counts.fold(self.sides[LEFT].footprint() + self.sides[RIGHT].footprint(), |all, more| all + more)
    }
}
