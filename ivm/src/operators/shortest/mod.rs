//! Extends each input row with the paths that a selector such as `ALL SHORTEST` or `SHORTEST 3` keeps.
//!
//! State: the input rows and [distances](super::distances), but no path. The distances tell which ends a changed step can
//! matter to. Only for those are the paths listed, in the old graph and in the new, by the code of one-shot queries.
//!
//! If the input has one end, each such [root](root) has the distance of all that it reaches. If it has both, each
//! [pair](pair) has the distances around its two ends, as far as a search between them went.

mod pair;
mod root;

use foldhash::{HashMap, HashSet};
use retegraph_query::exec::Budget;
use retegraph_query::matcher::{Route, Spot};
use retegraph_query::plan::expr::Expr;
use retegraph_query::plan::gra::{Edge, Pattern, Repetition};
use retegraph_storage::{Entity, NodeId, RelationshipId, Result, Value};
use smallvec::SmallVec;

use super::distances::{Distances, OtherLevels, Passage, Walker};
use super::lookup::watch_expr;
use super::{Emit, Operator, picked};
use crate::Delta;
use crate::delta::product;
use crate::dispatch::{Trigger, Watch};
use crate::pass::{Pass, When};
use crate::state::{Bags, map_bytes, shrink};
use crate::statistics::Footprint;

/// With no more entries than this, asking each is cheaper than keeping an index of who reaches what.
const FEW_ENTRIES: usize = 32;

/// The outputs see the input row, the open end and the path.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ShortestSpec {
    /// One edge, with its variables numbered from zero. No condition can fail.
    pub search: Pattern,
    /// The input's columns with the ends, in the order of the text.
    pub ends: [Option<usize>; 2],
    pub width: usize,
    pub outputs: Vec<usize>,
}

/// Told of a path that comes or goes: its open end, its value, and the sign.
type Report<'a> = dyn FnMut(NodeId, &Value, i64) -> Result<()> + 'a;

/// What is kept for a root or a pair.
struct Entry {
    /// A root stands twice.
    ends: [NodeId; 2],
    distances: SmallVec<[Distances; 1]>,
    /// A run matters only if it is at most so much longer than the shortest, and at most so long.
    reach: (u32, u32),
    /// For a root: the ends whose paths are not all as short as the distance, with their slack.
    loose: HashMap<NodeId, u32>,
}

impl Entry {
    fn spots(&self) -> impl Iterator<Item = &Spot> {
        self.distances.iter().flat_map(|it| it.wave.levels.keys())
    }

    fn footprint(&self) -> Footprint {
        let levels = self.distances.iter().map(|it| &it.wave.levels);
        let bytes = size_of::<Self>() + levels.clone().map(map_bytes).sum::<usize>() + map_bytes(&self.loose);
        Footprint { entries: levels.map(HashMap::len).sum(), bytes }
    }
}

/// What a change has done near one entry.
#[derive(Default)]
struct Change {
    removed: Vec<Passage>,
    added: Vec<Passage>,
    /// The nodes whose labels or properties have changed.
    nodes: Vec<NodeId>,
}

/// The search, and the room to run it.
struct Searcher {
    spec: ShortestSpec,
    route: Route,
    frame: Vec<Value>,
}

impl Searcher {
    fn edge(&self) -> &Edge {
        &self.spec.search.edges[0]
    }

    fn repetition(&self) -> &Repetition {
        self.edge().repetition().expect("a search has a repetition")
    }

    fn is_by_pairs(&self) -> bool {
        self.spec.ends.iter().all(Option::is_some)
    }

    fn walk<R>(&mut self, when: When, pass: &mut Pass, work: impl FnOnce(&mut Walker) -> R) -> R {
        pass.on(when, |cx| work(&mut Walker { route: &self.route, frame: &mut self.frame, cx }))
    }

    /// The tag of the row's entry, and its ends.
    fn key(&self, row: &[Value]) -> Option<(i64, [NodeId; 2])> {
        let [from, to] = self.spec.ends;
        let [Value::Node(from), Value::Node(to)] = [&row[from.or(to)?], &row[to.or(from)?]] else { return None };
        Some((i64::from(from.0) << 32 | i64::from(to.0), [*from, *to]))
    }

    /// The steps that the change removes and adds. A changed node can do either to each of its relationships.
    fn changed_steps(&mut self, pass: &mut Pass) -> Result<[Vec<Passage>; 2]> {
        let (repetition, [nodes, relationships]) = (self.repetition(), pass.touched);
        let is_node = |var| repetition.parts().any(|part| part.nodes.contains(&var));
        let reads_paths = repetition.accept().iter().any(Expr::reads_graph);
        let mut elements: Vec<Value> = relationships.iter().map(|id| RelationshipId(*id).into()).collect();
        if reads_paths || repetition.step_conditions().any(|test| !test.uses_only(|var| !is_node(var))) {
            for node in nodes.iter().copied().map(NodeId) {
                elements.push(node.into());
                elements.extend(pass.graph.adjacency(node).to_vec().iter().map(|link| Value::from(link.relationship)));
            }
        }
        // A condition on more than one step may have changed its mind about any of them.
        let is_opaque = reads_paths || !self.route.tests_single_moves();
        let mut changed = [Vec::new(), Vec::new()];
        for element in elements {
            pass.spend(1)?;
            let mut steps = [Vec::new(), Vec::new()];
            for when in When::BOTH {
                pass.on(when, |cx| self.route.steps_of(&element, &mut self.frame, cx, &mut steps[when as usize]))?;
            }
            for side in 0..2 {
                let own = steps[side].iter().filter(|step| is_opaque || !steps[1 - side].contains(step));
                changed[side].extend(own.map(|(from, step)| [*from, step.other]));
            }
        }
        Ok(changed)
    }
}

pub struct ShortestPaths {
    searcher: Searcher,
    /// The input rows, under the tag of their entry.
    rows: Bags,
    entries: HashMap<i64, Entry>,
    /// Under the id of each node, the tags of the entries that have a distance for it.
    entries_by_node: Option<Bags>,
    of_entries: Footprint,
}

impl ShortestPaths {
    pub fn new(spec: ShortestSpec) -> Self {
        let route = Route::new(spec.search.edges[0].repetition().expect("a search has a repetition"));
        Self {
            rows: Bags::new(spec.width, &[]),
            searcher: Searcher { route, frame: vec![Value::Null; spec.search.variables().count()], spec },
            entries: HashMap::default(),
            entries_by_node: None,
            of_entries: Footprint::default(),
        }
    }

    fn take(&mut self, tag: i64) -> Option<Entry> {
        let entry = self.entries.remove(&tag)?;
        self.of_entries.entries -= entry.footprint().entries;
        self.of_entries.bytes -= entry.footprint().bytes;
        Some(entry)
    }

    fn put(&mut self, tag: i64, entry: Entry) {
        self.of_entries = self.of_entries + entry.footprint();
        self.entries.insert(tag, entry);
    }

    fn index<'s>(
        &mut self,
        tag: i64,
        spots: impl Iterator<Item = &'s Spot>,
        diff: i64,
        budget: &mut Budget,
    ) -> Result<()> {
        let Some(index) = &mut self.entries_by_node else { return Ok(()) };
        spots.into_iter().try_for_each(|spot| index.add(spot.node.0.into(), &[tag.into()], diff, budget))
    }

    fn index_if_many(&mut self, budget: &mut Budget) -> Result<()> {
        if self.entries_by_node.is_none() && self.entries.len() > FEW_ENTRIES {
            let mut index = Bags::new(1, &[]);
            index.start_loading();
            for (tag, entry) in &self.entries {
                entry.spots().try_for_each(|spot| index.add(spot.node.0.into(), &[(*tag).into()], 1, budget))?;
            }
            index.seal(budget)?;
            self.entries_by_node = Some(index);
        }
        Ok(())
    }

    /// Takes in the rows that go (`Before`) or come (`After`), with their paths in that graph.
    fn add_rows(&mut self, input: &Delta, when: When, output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let mut by_key = HashMap::<_, SmallVec<[(&[Value], i64); 1]>>::default();
        for (row, diff) in input.rows.iter().filter(|row| row.1.signum() == when.sign()) {
            self.searcher.key(row).into_iter().for_each(|key| by_key.entry(key).or_default().push((row, diff)));
        }
        let (outputs, mut budget) = (self.searcher.spec.outputs.clone(), pass.state.budget.clone());
        for ((tag, ends), rows) in by_key {
            let known = self.take(tag);
            let is_new = known.is_none();
            let report: &mut Report = &mut |end, path, _| emit(&rows, &outputs, (end, path, 1), output, &mut budget);
            let entry = match self.searcher.is_by_pairs() {
                true => self.searcher.search_pair(ends, when, pass, report).map(|found| known.unwrap_or(found))?,
                false => self.searcher.list_root(ends[0], known, when, pass, report)?,
            };
            rows.iter().try_for_each(|(row, diff)| self.rows.add(tag, row, *diff, &mut pass.state.budget))?;
            let stays = self.rows.first(tag).is_some();
            if is_new || !stays {
                self.index(tag, entry.spots(), when.sign(), &mut pass.state.budget)?;
            }
            if stays {
                self.put(tag, entry);
            }
        }
        Ok(())
    }

    fn entries_near(&self, nodes: &[NodeId], budget: &mut Budget) -> Result<HashSet<i64>> {
        let Some(index) = &self.entries_by_node else { return Ok(self.entries.keys().copied().collect()) };
        let tags: HashSet<i64> =
            nodes.iter().flat_map(|node| index.entries(node.0.into())).map(|it| it.int(0)).collect();
        budget.spend(tags.len()).map(|()| tags)
    }

    fn changes_by_entry(&mut self, pass: &mut Pass) -> Result<HashMap<i64, Change>> {
        let mut changes = HashMap::<i64, Change>::default();
        for (when, steps) in When::BOTH.into_iter().zip(self.searcher.changed_steps(pass)?) {
            for step in steps {
                for tag in self.entries_near(&step.map(|spot| spot.node), &mut pass.state.budget)? {
                    // A step that starts beyond the distances is found by the update that brings them there.
                    if self.entries[&tag].distances.iter().any(|it| it.offers(&[step]).next().is_some()) {
                        let change = changes.entry(tag).or_default();
                        if when == When::Before { &mut change.removed } else { &mut change.added }.push(step);
                    }
                }
            }
        }
        for node in pass.touched[Entity::Node as usize].iter().copied().map(NodeId) {
            for tag in self.entries_near(&[node], &mut pass.state.budget)? {
                changes.entry(tag).or_default().nodes.push(node);
            }
        }
        Ok(changes)
    }

    fn update(&mut self, output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let (outputs, mut budget) = (self.searcher.spec.outputs.clone(), pass.state.budget.clone());
        for (tag, change) in self.changes_by_entry(pass)? {
            let Some(mut entry) = self.take(tag) else { continue };
            let (stored, mut rows) = (&self.rows, None::<SmallVec<[_; 1]>>);
            let report: &mut Report = &mut |end, path, sign| {
                let rows = rows.get_or_insert_with(|| stored.rows(tag).collect());
                emit(rows, &outputs, (end, path, sign), output, &mut budget)
            };
            let (moved, replacement) = match self.searcher.is_by_pairs() {
                true => self.searcher.update_pair(&mut entry, &change, pass, report)?,
                false => (vec![self.searcher.update_root(&mut entry, &change, pass, report)?], None),
            };
            drop(rows);
            for (distances, old) in entry.distances.iter().zip(&moved) {
                self.reindex(tag, distances, old, &mut pass.state.budget)?;
            }
            if let Some(replacement) = &replacement {
                self.index(tag, entry.spots(), -1, &mut pass.state.budget)?;
                self.index(tag, replacement.spots(), 1, &mut pass.state.budget)?;
            }
            self.put(tag, replacement.unwrap_or(entry));
        }
        Ok(())
    }

    fn reindex(&mut self, tag: i64, distances: &Distances, old: &OtherLevels, budget: &mut Budget) -> Result<()> {
        self.index(tag, old.keys().filter(|spot| distances.wave.level(**spot).is_none()), -1, budget)?;
        self.index(tag, old.iter().filter(|it| it.1.is_none()).map(|it| it.0), 1, budget)
    }
}

fn emit<R: AsRef<[Value]>>(
    rows: &[(R, i64)],
    outputs: &[usize],
    (end, path, sign): (NodeId, &Value, i64),
    output: &mut Delta,
    budget: &mut Budget,
) -> Result<()> {
    let found = [end.into(), path.clone()];
    for (row, copies) in rows {
        output.rows.push(picked(outputs, row.as_ref(), &found), product(*copies, sign)?);
        budget.spend(1 + path.size_in_bytes() / 64)?;
    }
    Ok(())
}

impl Operator for ShortestPaths {
    fn finish(&mut self, _: Emit, pass: &mut Pass) -> Result<()> {
        self.index_if_many(&mut pass.state.budget)
    }

    fn step(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        self.add_rows(inputs[0], When::Before, output, pass)?;
        if pass.changes.is_some() && !self.entries.is_empty() {
            self.update(output, pass)?;
        }
        self.add_rows(inputs[0], When::After, output, pass)?;
        shrink(&mut self.entries);
        if pass.changes.is_some() { self.index_if_many(&mut pass.state.budget) } else { Ok(()) }
    }

    fn watches(&self) -> Vec<Watch> {
        let (search, mut watches) = (&self.searcher.spec.search, Vec::new());
        search.expressions().for_each(|condition| watch_expr(condition, &mut watches));
        for label in search.vertices.iter().filter_map(|vertex| vertex.labels.first()) {
            watches.push(Watch { entity: Entity::Node, label: Some(label.clone()), trigger: Trigger::Labels });
        }
        watches.extend(self.searcher.edge().all_hops().flat_map(|hop| Watch::of_hop(hop, Trigger::Existence)));
        watches
    }

    fn footprint(&self) -> Footprint {
        let of_index = self.entries_by_node.as_ref().map_or(0, |index| index.footprint().bytes);
        self.of_entries + self.rows.footprint() + Footprint::of_bytes(of_index)
    }
}
