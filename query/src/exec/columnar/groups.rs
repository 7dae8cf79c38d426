//! Grouping on all cores.
//!
//! Each morsel groups its own rows, in a table that mostly stays in the cache. It then deals its groups out to
//! partitions by their keys. Each partition merges what it gets in the order of the morsels, so `collect`, and the key
//! that is shown for `1` and `1.0`, come out as if one thread had seen all rows.

use foldhash::quality::FixedState;
use parking_lot::Mutex;
use retegraph_storage::{Error, Result};

use super::Shared;
use super::batch::{Batch, add_weights};
use super::expr::Rows;
use super::flow::Flow;
use super::grouping::Grouping;
use super::keys::{Keys, hash_rows};
use super::stage::Stage;
use super::totals::{Role, Totals};
use super::vector::Vector;
use crate::eval::Context;

/// A power of two.
const PARTITIONS: usize = 32;
/// The morsels whose groups wait to be merged, for each thread.
const WAVE_MORSELS: usize = 16;

pub struct Groups {
    pub keys: Keys,
    /// By aggregate.
    pub totals: Vec<Totals>,
    /// The sum of the weights of all rows. While it has a bound, so has each total.
    weight: i64,
}

/// Some groups of a morsel, on their way to their partition.
struct Piece {
    keys: Vec<Vector>,
    hashes: Vec<u64>,
    totals: Vec<Totals>,
    weight: i64,
}

impl Groups {
    fn new(grouping: &Grouping, role: Role) -> Self {
        let totals = grouping.aggregates.iter().map(|(_, aggregate)| Totals::new(aggregate)).collect();
        let width = if let Role::Partial = role { grouping.first_keys().len() } else { grouping.keys.len() };
        let mut groups = Self { keys: Keys::new(width), totals, weight: 0 };
        // Without keys there is one group, even of no rows.
        if grouping.keys.is_empty() {
            groups.insert(&[], &[0], grouping, role);
        }
        groups
    }

    fn insert(&mut self, keys: &[&Vector], hashes: &[u64], grouping: &Grouping, role: Role) -> Vec<u32> {
        let numbers = self.keys.insert(keys, hashes);
        for (totals, (_, aggregate)) in self.totals.iter_mut().zip(&grouping.aggregates) {
            totals.grow(self.keys.len(), aggregate, role);
        }
        numbers
    }

    fn add(&mut self, batch: &Batch, grouping: &Grouping, flow: &mut Flow) -> Result<()> {
        if batch.len > 1 && flow.is_heavy(batch, grouping.uses()) {
            let vars = batch.vars();
            return (0..batch.len as u32).try_for_each(|row| self.add(&batch.take(&[row], &vars), grouping, flow));
        }
        flow.cx.spend(1)?;
        if grouping.aggregates.iter().any(|(_, aggregate)| aggregate.sees_duplicates()) {
            self.weight = add_weights(self.weight, batch.total_weight()?)?;
        }
        let keys: Vec<_> = grouping.first_keys().iter().map(|key| flow.column(*key, Rows::all(batch))).collect();
        let keys: Vec<&Vector> = keys.iter().map(|key| &**key).collect();
        let numbers = match keys.is_empty() {
            true => vec![0; batch.len],
            false => self.insert(&keys, &hash_rows(&keys, batch.len, &flow.shared.hasher), grouping, Role::Partial),
        };
        let mut totals = self.totals.iter_mut().zip(&grouping.aggregates);
        totals.try_for_each(|(totals, (_, aggregate))| totals.add(aggregate, &numbers, batch, flow))
    }

    /// The hash that chooses a partition has a fixed seed, so that the order of the groups does not change from run to run.
    fn deal_out(mut self, partitions: usize, grouping: &Grouping, flow: &mut Flow) -> Result<Vec<Piece>> {
        let (len, mut keys, mut hashes) = (self.keys.len(), self.keys.columns, self.keys.hashes);
        if let Some((element, exprs)) = &grouping.late_keys {
            let elements = Batch::new(len, keys.into_iter().map(|column| (*element, column)).collect());
            keys = exprs.iter().map(|expr| flow.eval_in_halves(expr, Rows::all(&elements))).collect::<Result<_>>()?;
            hashes = hash_rows(&Vec::from_iter(&keys), len, &flow.shared.hasher);
        }
        let mut members = vec![Vec::new(); partitions];
        let fixed_hashes = hash_rows(&Vec::from_iter(&keys), len, &FixedState::default());
        fixed_hashes.iter().zip(0..).for_each(|(hash, number)| members[*hash as usize & (partitions - 1)].push(number));
        let piece = |numbers: Vec<u32>| Piece {
            keys: keys.iter().map(|column| column.take(&numbers)).collect(),
            hashes: numbers.iter().map(|number| hashes[*number as usize]).collect(),
            totals: self.totals.iter_mut().map(|totals| totals.take(&numbers)).collect(),
            weight: self.weight,
        };
        Ok(members.into_iter().map(piece).collect())
    }

    fn merge(&mut self, piece: Piece, grouping: &Grouping, flow: &mut Flow) -> Result<()> {
        flow.cx.spend(piece.hashes.len())?;
        self.weight = add_weights(self.weight, piece.weight)?;
        let numbers = self.insert(&Vec::from_iter(&piece.keys), &piece.hashes, grouping, Role::Whole);
        for ((totals, later), (_, aggregate)) in self.totals.iter_mut().zip(piece.totals).zip(&grouping.aggregates) {
            totals.merge(later, &numbers, aggregate.function, &mut flow.cx.state.budget)?;
        }
        Ok(())
    }

    fn into_rows(self, grouping: &Grouping, flow: &mut Flow) -> Result<Batch> {
        let mut rows = Batch::new(self.keys.len(), grouping.keys.iter().copied().zip(self.keys.columns).collect());
        for (totals, (var, aggregate)) in self.totals.into_iter().zip(&grouping.aggregates) {
            rows.columns.push((*var, totals.results(aggregate.function, flow)?));
        }
        Ok(rows)
    }
}

impl Grouping {
    /// The groups of a stage's rows, by partition.
    pub fn groups(&self, stage: &Stage, shared: &Shared, cx: &mut Context) -> Result<Vec<Groups>> {
        let count = if self.keys.is_empty() || stage.gives_order { 1 } else { PARTITIONS };
        let partitions: Vec<_> = (0..count).map(|_| Mutex::new((Groups::new(self, Role::Whole), Vec::new()))).collect();
        let group = |flow: &mut Flow, at: usize| {
            let attempt = |flow: &mut Flow, steps| {
                let mut groups = Groups::new(self, Role::Partial);
                flow.run(&stage.morsels, at, steps, &mut |flow, batch| groups.add(&batch, self, flow))?;
                groups.deal_out(count, self, flow)
            };
            attempt(flow, &stage.steps).or_else(|error: Error| match error.is_interruption() {
                true => Err(error),
                false => attempt(flow, &stage.exact_steps),
            })
        };
        let merge = |flow: &mut Flow, at: usize| {
            let (groups, pieces) = &mut *partitions[at].lock();
            pieces.drain(..).try_for_each(|piece| groups.merge(piece, self, flow))
        };
        let (morsels, wave) = (stage.morsels.len(), WAVE_MORSELS * shared.tuning.threads);
        for start in (0..morsels).step_by(wave) {
            for pieces in shared.for_each_morsel(start..morsels.min(start + wave), cx, group) {
                partitions.iter().zip(pieces?).for_each(|(partition, piece)| partition.lock().1.push(piece));
            }
            shared.for_each_morsel(0..count, cx, merge).into_iter().collect::<Result<()>>()?;
        }
        Ok(partitions.into_iter().map(|partition| partition.into_inner().0).collect())
    }

    pub fn rows(&self, stage: &Stage, shared: &Shared, cx: &mut Context) -> Result<Vec<Batch>> {
        let partitions: Vec<_> = self.groups(stage, shared, cx)?.into_iter().map(Some).map(Mutex::new).collect();
        let rows_of = |flow: &mut Flow, at: usize| {
            partitions[at].lock().take().map_or_else(|| Ok(Batch::default()), |groups| groups.into_rows(self, flow))
        };
        shared.for_each_morsel(0..partitions.len(), cx, rows_of).into_iter().collect()
    }
}
