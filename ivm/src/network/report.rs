//! A view's operators with their figures, for people.

use std::sync::Arc;
use std::time::Duration;

use retegraph_storage::Text;

use super::Network;
use crate::Blueprint;
use crate::compile::Planned;
use crate::operators::Spec;
use crate::statistics::OperatorStatistics;

/// A view's operators, each with its description, inputs first. One that views share counts for each of them.
#[derive(Clone, Debug, Default)]
pub struct ViewStatistics(pub Vec<(String, Arc<OperatorStatistics>)>);

/// An operator with its place in a view's network.
#[derive(Default)]
pub struct OperatorReport {
    pub name: String,
    pub details: String,
    /// The positions of earlier operators.
    pub inputs: Vec<usize>,
    /// The view whose rows it stands for. It then has no figures of its own.
    pub source: Option<Text>,
    pub statistics: Arc<OperatorStatistics>,
}

impl ViewStatistics {
    /// `at` is the operator's position in its blueprint.
    pub(super) fn add(&mut self, at: usize, planned: &Planned, statistics: &Arc<OperatorStatistics>) {
        let description = format!("#{at} {} {}", planned.description.operator, planned.description.details);
        self.0.push((description.trim().into(), statistics.clone()));
    }

    /// For a view that takes the operators over. Its blueprint may call their variables by other names.
    pub fn described_by(&self, blueprint: &Blueprint) -> Self {
        let own = blueprint.nodes.iter().enumerate().filter(|(_, node)| !matches!(node.spec, Spec::View(_)));
        let mut described = Self::default();
        own.zip(&self.0).for_each(|((at, planned), (_, statistics))| described.add(at, planned, statistics));
        described
    }

    /// Operators that are not those of the blueprint are given as a chain.
    pub fn network(&self, blueprint: &Blueprint) -> Vec<OperatorReport> {
        let source = |spec: &Spec| if let Spec::View(name) = spec { Some(name.clone()) } else { None };
        let is_idle = self.0.is_empty() && blueprint.keys.is_some();
        if !is_idle && blueprint.nodes.iter().filter(|node| source(&node.spec).is_none()).count() != self.0.len() {
            let link = |(at, (name, statistics)): (usize, (String, _))| OperatorReport {
                name,
                inputs: Vec::from_iter(at.checked_sub(1)),
                statistics,
                ..Default::default()
            };
            return self.0.iter().cloned().enumerate().map(link).collect();
        }
        let mut own = self.0.iter().map(|(_, statistics)| statistics.clone());
        let reports = blueprint.nodes.iter().map(|node| OperatorReport {
            name: node.description.operator.clone(),
            details: node.description.details.clone(),
            inputs: node.inputs.clone(),
            source: source(&node.spec),
            statistics: source(&node.spec).map_or_else(|| own.next(), |_| None).unwrap_or_default(),
        });
        reports.collect()
    }

    pub fn bytes(&self) -> u64 {
        self.0.iter().map(|(_, operator)| operator.bytes()).sum()
    }

    pub fn time(&self) -> Duration {
        self.0.iter().map(|(_, operator)| operator.time()).sum()
    }
}

impl Network {
    /// The views whose operators have run since the times were last forgotten. Those that share an operator share its
    /// time. It looks at every view, and may list one more than once.
    pub fn recent_times(&self) -> Vec<(Text, Duration)> {
        let share = |slot: &usize| {
            let node = self.nodes[*slot].as_ref()?;
            Some(node.recent_time? / node.uses as u32)
        };
        let time_of = |slots: &[usize]| slots.iter().filter_map(share).reduce(|sum, time| sum + time);
        let times = self.views.iter().filter_map(|(name, slots)| time_of(slots).map(|time| (name.clone(), time)));
        times.chain(self.times_before_failure.iter().cloned()).collect()
    }

    pub(super) fn add_recent_time(&mut self, slot: usize, time: Duration) {
        if self.node(slot).recent_time.is_none() {
            self.timed.push(slot);
        }
        *self.node(slot).recent_time.get_or_insert_default() += time;
    }

    /// For before views are removed.
    pub(super) fn keep_recent_times(&mut self) {
        let times = self.recent_times();
        self.forget_recent_times();
        self.times_before_failure = times;
    }

    pub fn forget_recent_times(&mut self) {
        self.times_before_failure.clear();
        for slot in self.timed.drain(..) {
            if let Some(node) = &mut self.nodes[slot] {
                node.recent_time = None;
            }
        }
    }
}
