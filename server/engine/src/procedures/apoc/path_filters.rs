//! Which relationships a search of `apoc.path` follows, and what it does at each node. Filters may repeat in a sequence.

use foldhash::HashSet;
use retegraph_query::exec::Execution;
use retegraph_query::functions::apoc::RelationshipFilter;
use retegraph_storage::{Direction, Entity, Error, Graph, Lane, Name, NodeId, Reader, Result};

use super::arguments::{Config, ids};

const MAX_FILTER_BYTES: usize = 1 << 16;

/// What becomes of the path that has reached a node.
#[derive(Clone, Copy)]
pub struct Verdict {
    pub is_result: bool,
    pub goes_on: bool,
}

/// What a node is to one kind of filter.
#[derive(Default)]
struct Standing {
    is_denied: bool,
    is_allowed: bool,
    is_end: bool,
    is_terminator: bool,
}

impl Standing {
    /// With `has_ends`, only ends and terminators are results.
    fn verdict(self, has_ends: bool, is_deep_enough: bool) -> Verdict {
        let is_result = !self.is_denied && (self.is_end || self.is_terminator || (self.is_allowed && !has_ends));
        let is_passed = (self.is_end || self.is_terminator) && !is_deep_enough;
        Verdict { is_result, goes_on: !self.is_denied && (is_passed || (self.is_allowed && !self.is_terminator)) }
    }
}

/// Each alternative with its sign, and the labels that a node must all have. `*` has none.
struct LabelFilter(Vec<(char, Vec<Name>)>);

impl LabelFilter {
    fn parse(text: &str) -> Self {
        let alternative = |text: &str| {
            let labels = text.strip_prefix(['+', '-', '/', '>']).unwrap_or(text).split(':');
            let labels =
                labels.map(|label| label.trim_matches('`')).filter(|label| !matches!(*label, "" | "*")).map(Name::new);
            (text.chars().next().filter(|sign| "-/>".contains(*sign)).unwrap_or('+'), labels.collect())
        };
        Self(text.split('|').map(str::trim).filter(|text| !text.is_empty()).map(alternative).collect())
    }

    fn has(&self, sign: char) -> bool {
        self.0.iter().any(|alternative| alternative.0 == sign)
    }

    fn standing(&self, node: NodeId, reader: &mut Reader) -> Standing {
        let mut fits = |sign| {
            let has_all = |(_, labels): &(char, Vec<Name>)| {
                labels.iter().all(|label| reader.has_label(Entity::Node, node.0, label) == Some(true))
            };
            self.0.iter().filter(|alternative| alternative.0 == sign).any(has_all)
        };
        Standing {
            is_denied: fits('-'),
            is_allowed: !self.has('+') || fits('+'),
            is_end: fits('>'),
            is_terminator: fits('/'),
        }
    }
}

/// Each alternative with its directions, and with its type unless it takes any.
struct Step(Vec<(Vec<Direction>, Option<Name>)>);

impl Step {
    fn parse(text: &str) -> Self {
        let directions =
            |only: Option<Direction>| only.map_or(vec![Direction::Outgoing, Direction::Incoming], |only| vec![only]);
        Self(
            RelationshipFilter::parse(text)
                .map(|filter| (directions(filter.direction), filter.kind.map(Name::new)))
                .collect(),
        )
    }
}

pub struct Filters {
    /// Neither is empty.
    labels: Vec<LabelFilter>,
    steps: Vec<Step>,
    /// Otherwise the sequences begin one step away from the start, and the first of `steps` is not repeated.
    begins_at_start: bool,
    filters_start: bool,
    has_end_labels: bool,
    denied: HashSet<u32>,
    allowed: HashSet<u32>,
    ends: HashSet<u32>,
    terminators: HashSet<u32>,
    /// The work that filtering one node may take.
    pub units: usize,
}

impl Filters {
    pub fn new(config: &Config, graph: &Graph, state: &mut Execution) -> Result<Self> {
        let begins_at_start = config.flag("beginSequenceAtStart", true)?;
        let text = |key| match config.text(key)?.unwrap_or("") {
            text if text.len() > MAX_FILTER_BYTES => {
                Err(Error::argument(format!("The {key} is longer than {MAX_FILTER_BYTES} bytes")))
            }
            text => Ok(text),
        };
        let (label_texts, step_texts): (Vec<&str>, Vec<&str>) = match text("sequence")? {
            "" => (text("labelFilter")?.split(',').collect(), text("relationshipFilter")?.split(',').collect()),
            sequence => {
                let every_other = |first: bool| sequence.split(',').skip(usize::from(!first)).step_by(2).collect();
                (every_other(begins_at_start), every_other(!begins_at_start))
            }
        };
        if label_texts.is_empty() || step_texts.is_empty() {
            return Err(Error::argument("A sequence needs a filter for labels and one for relationships"));
        }
        let labels: Vec<_> = label_texts.iter().copied().map(LabelFilter::parse).collect();
        let mut nodes = |keys: &[&str]| match keys.iter().find_map(|key| config.get(key)) {
            Some(given) => ids(Entity::Node, given, graph, state).map(HashSet::from_iter),
            None => Ok(HashSet::default()),
        };
        Ok(Self {
            has_end_labels: labels.iter().any(|filter| filter.has('>') || filter.has('/')),
            labels,
            steps: step_texts.iter().copied().map(Step::parse).collect(),
            begins_at_start,
            filters_start: config.flag("filterStartNode", false)?,
            denied: nodes(&["denylistNodes", "blacklistNodes"])?,
            allowed: nodes(&["allowlistNodes", "whitelistNodes"])?,
            ends: nodes(&["endNodes"])?,
            terminators: nodes(&["terminatorNodes"])?,
            units: 1 + label_texts.iter().chain(&step_texts).map(|text| text.len() / 8).max().unwrap_or(0),
        })
    }

    pub fn verdict(&self, node: NodeId, depth: usize, is_deep_enough: bool, reader: &mut Reader) -> Verdict {
        let is_filtered = depth > 0 || self.filters_start;
        let unfiltered = Standing { is_allowed: true, ..Standing::default() };
        let by_labels = match depth.checked_sub(usize::from(!self.begins_at_start)).filter(|_| is_filtered) {
            Some(position) => self.labels[position % self.labels.len()].standing(node, reader),
            None => unfiltered,
        };
        let [is_denied, is_listed, is_end, is_terminator] =
            [&self.denied, &self.allowed, &self.ends, &self.terminators]
                .map(|nodes| is_filtered && nodes.contains(&node.0));
        let is_allowed = !is_filtered || self.allowed.is_empty() || is_listed || is_end;
        let has_end_nodes = !self.ends.is_empty() || !self.terminators.is_empty();
        let first = by_labels.verdict(self.has_end_labels, is_deep_enough);
        let second = Standing { is_denied, is_allowed, is_end, is_terminator }.verdict(has_end_nodes, is_deep_enough);
        Verdict {
            is_result: is_deep_enough && first.is_result && second.is_result,
            goes_on: first.goes_on && second.goes_on,
        }
    }

    /// Those to follow from a node at this depth.
    pub fn lanes(&self, node: NodeId, depth: usize, reader: &mut Reader) -> Vec<Lane> {
        let position = match self.steps.len() {
            count if self.begins_at_start || count == 1 || depth == 0 => depth % count,
            count => 1 + (depth - 1) % (count - 1),
        };
        let mut lanes = Vec::new();
        for (directions, kind) in &self.steps[position].0 {
            reader.for_each_lane(node, directions, kind.as_slice(), |lane| lanes.push(lane));
        }
        lanes.sort_unstable();
        lanes.dedup();
        lanes
    }
}
