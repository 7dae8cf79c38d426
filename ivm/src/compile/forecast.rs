//! Estimates of what a view will keep, and of what a write will cost it, before it is filled.
//!
//! Each operator gets an estimate of its rows, and of their **support**: the number of elements on which one row depends.
//! If each element were changed once, an operator would see `rows × support` changes. The sum of those, over the number of
//! elements that the view reads, is the work of a mean write. So a total over all nodes has a large support, and a join
//! with it makes every write change every row.
//!
//! Patterns are estimated by the planner, and paths and values from [samples](super::samples).

use foldhash::HashMap;
use retegraph_query::exec::Context;
use retegraph_query::plan::aggregate::AggregateFunction;
use retegraph_query::plan::algorithm::Algorithm;
use retegraph_query::plan::expr::{Attribute, Expr, Var};
use retegraph_query::plan::gra::{Edge, JoinKind, Op, PathMode, Pattern, Plan, Quota, Repetition};
use retegraph_storage::{Entity, Name, Result, Text};

use super::hazards::subqueries;
use super::{Blueprint, samples};
use crate::operators::{
    GroupSpec, JoinSpec, LookupSpec, MapAction, MapSpec, PatternSpec, ShortestSpec, Spec, TopSpec, TransitiveSpec,
};

const VALUE_BYTES: f64 = 6.0;
/// For the count of a row, and its place in a hash index.
const ENTRY_BYTES: f64 = 8.0;
const READ_BYTES: f64 = 24.0;
const TRAIL_BYTES: f64 = 48.0;
const REACHED_NODE_BYTES: f64 = 25.0;
const DISTANCE_BYTES: f64 = 24.0;
const VERTEX_BYTES: f64 = 110.0;
const ARC_BYTES: f64 = 60.0;
const EDGES_PER_VERTEX: f64 = 2.0;
/// Of one length, between two nodes.
const EQUALLY_SHORT_PATHS: f64 = 2.0;
const SHARE_THAT_PASSES: f64 = 0.5;
const LIST_ITEMS: f64 = 10.0;
/// Keeps products of estimates finite.
const MAX_ESTIMATE: f64 = 1e30;

#[derive(Default)]
pub struct Forecast {
    pub rows: f64,
    /// What the operators keep beside the rows.
    pub entries: f64,
    /// Of the rows and those entries.
    pub bytes: f64,
    /// The rows looked at for a change of one element or row that the view reads, by the mean.
    pub write_work: f64,
    /// A sample met more paths than it counts.
    pub is_lower_bound: bool,
}

#[derive(Clone, Copy)]
struct Column {
    distinct: f64,
    /// If it is a list.
    items: f64,
}

impl Column {
    fn with(distinct: f64) -> Self {
        Self { distinct, items: LIST_ITEMS }
    }
}

#[derive(Clone, Default)]
struct Flow {
    rows: f64,
    support: f64,
    columns: Vec<Column>,
}

impl Flow {
    /// A source whose width is not known has no columns, and each counts as a key.
    fn column(&self, at: usize) -> Column {
        self.columns.get(at).copied().unwrap_or(Column::with(self.rows))
    }

    fn distinct(&self, columns: &[usize]) -> f64 {
        columns.iter().fold(1.0, |product, at| (product * self.column(*at).distinct.max(1.0)).min(self.rows))
    }

    fn value(&self, expr: &Expr) -> Column {
        match expr.as_var() {
            Some(var) => self.column(var.slot()),
            None => Column::with(self.distinct(&expr.vars().iter().map(|var| var.slot()).collect::<Vec<_>>())),
        }
    }

    /// The chosen ones of the first `width` columns and some more.
    fn picked(&self, outputs: &[usize], width: usize, more: impl Fn(usize) -> Column) -> Vec<Column> {
        outputs.iter().map(|&at| if at < width { self.column(at) } else { more(at - width) }).collect()
    }
}

struct Forecaster<'c, 'a> {
    cx: &'c mut Context<'a>,
    forecast: Forecast,
    /// The size of each label, type and view that is read.
    sources: HashMap<(Option<Entity>, Text), f64>,
    /// For a change of every element, one at a time.
    work: f64,
}

impl Blueprint {
    /// `rows_of` gives the size of another view.
    pub fn forecast(&self, rows_of: impl Fn(&str) -> f64, cx: &mut Context) -> Result<Forecast> {
        let mut forecaster = Forecaster { cx, forecast: Forecast::default(), sources: HashMap::default(), work: 0.0 };
        let mut flows: Vec<Flow> = Vec::new();
        for node in &self.nodes {
            let input = |at: usize| &flows[node.inputs[at]];
            let mut flow = match &node.spec {
                Spec::Unit | Spec::Keys | Spec::Remote(_) | Spec::Outage(_) => Flow { rows: 1.0, ..Flow::default() },
                Spec::View(name) => {
                    forecaster.sources.insert((None, name.clone()), rows_of(name));
                    Flow { rows: rows_of(name), support: 1.0, columns: Vec::new() }
                }
                Spec::Pattern(spec) => forecaster.pattern(spec)?,
                Spec::Leading(spec, count) => forecaster.leading(spec, *count as f64)?,
                Spec::Shortest(spec) => forecaster.shortest(spec, input(0))?,
                Spec::Map(spec) => map(spec, input(0)),
                Spec::Lookup(spec) => forecaster.lookup(spec, input(0))?,
                Spec::Join(spec) => forecaster.join(spec, input(0), input(1)),
                Spec::Transitive(spec) => forecaster.transitive(spec, input(0))?,
                Spec::Algorithm(call) => forecaster.algorithm(call.algorithm, input(0)),
                Spec::Group(spec) => forecaster.group(spec, input(0)),
                Spec::Top(spec) => forecaster.top(spec, input(0)),
            };
            flow.rows = flow.rows.min(MAX_ESTIMATE);
            flow.support = flow.support.min(forecaster.elements());
            flow.columns.iter_mut().for_each(|column| column.distinct = column.distinct.min(flow.rows));
            forecaster.work += flow.rows * flow.support;
            forecaster.cx.spend(1 + flow.columns.len() + forecaster.sources.len())?;
            flows.push(flow);
        }
        let (view, elements) = (flows.pop().unwrap_or_default(), forecaster.elements());
        Ok(Forecast {
            rows: view.rows,
            bytes: forecaster.forecast.bytes + view.rows * row_bytes(view.columns.len()),
            write_work: forecaster.work / elements.max(1.0),
            ..forecaster.forecast
        })
    }
}

fn row_bytes(width: usize) -> f64 {
    ENTRY_BYTES + VALUE_BYTES * width as f64
}

fn map(spec: &MapSpec, input: &Flow) -> Flow {
    let rows = match &spec.action {
        MapAction::Select(_) => input.rows * SHARE_THAT_PASSES,
        MapAction::Unwind(list) => input.rows * input.value(list).items,
        MapAction::Keep | MapAction::Evaluate(_) | MapAction::AllDifferent(_) => input.rows,
    };
    let wider = Flow { rows, ..input.clone() };
    Flow { rows, support: input.support, columns: spec.outputs.iter().map(|output| wider.value(output)).collect() }
}

/// The entity of a pattern's element, and the labels or types to find it under.
fn kind_of(pattern: &Pattern, var: Var) -> (Entity, &[Name]) {
    match (pattern.vertex(var), pattern.edge(var)) {
        (Some(vertex), _) => (Entity::Node, &vertex.labels[..vertex.labels.len().min(1)]),
        (_, edge) => (Entity::Relationship, edge.map_or(&[], |edge| &edge.hops()[0].types)),
    }
}

impl Forecaster<'_, '_> {
    fn elements(&self) -> f64 {
        self.sources.values().sum()
    }

    fn keep(&mut self, entries: f64, bytes_each: f64) {
        self.forecast.entries += entries;
        self.forecast.bytes += entries * bytes_each;
    }

    fn read(&mut self, entity: Entity, names: &[Name]) {
        let graph = self.cx.statistics();
        if names.is_empty() {
            self.sources.insert((Some(entity), Text::new()), samples::count(graph, entity, &[]));
        }
        for name in names {
            let count = samples::count(graph, entity, std::slice::from_ref(name));
            self.sources.insert((Some(entity), name.text().clone()), count);
        }
    }

    /// A pattern with relationships is taken to change by those. Returns how many elements a match depends on.
    fn read_pattern(&mut self, pattern: &Pattern) -> f64 {
        pattern.edges.iter().flat_map(Edge::all_hops).for_each(|hop| self.read(Entity::Relationship, &hop.types));
        for vertex in pattern.vertices.iter().filter(|_| pattern.edges.is_empty()) {
            self.read(Entity::Node, kind_of(pattern, vertex.var).1);
        }
        pattern.edges.len().max(1) as f64
    }

    fn pattern(&mut self, PatternSpec { pattern, outputs }: &PatternSpec) -> Result<Flow> {
        let count = |cx: &Context, var: Var| {
            let (entity, names) = kind_of(pattern, var);
            samples::count(cx.statistics(), entity, names)
        };
        let plan = pattern.plan_for(self.cx)?;
        let is_empty = pattern.elements().any(|var| count(self.cx, var) == 0.0);
        let (rows, support) = (if is_empty { 0.0 } else { plan.estimated_rows() }, self.read_pattern(pattern));
        self.work += if is_empty { 0.0 } else { plan.estimated_work() };
        let mut columns = Vec::new();
        for output in outputs {
            columns.push(Column::with(match output.as_attribute() {
                Some((var, Attribute::Property(key))) => {
                    let (entity, names) = kind_of(pattern, var);
                    samples::distinct_values(entity, names, key, self.cx)?
                }
                _ => output.vars().into_iter().map(|var| count(self.cx, var)).product(),
            }));
        }
        Ok(Flow { rows, support, columns })
    }

    fn leading(&mut self, spec: &PatternSpec, count: f64) -> Result<Flow> {
        let work_before = self.work;
        let all = self.pattern(spec)?;
        self.work = work_before + self.elements();
        self.keep(all.rows.min(2.0 * count), row_bytes(spec.pattern.elements().count()));
        Ok(Flow { rows: all.rows.min(count), ..all })
    }

    /// A root has the distance of all that it reaches. The two searches of a pair meet after about the square root of that.
    fn shortest(&mut self, spec: &ShortestSpec, input: &Flow) -> Result<Flow> {
        let (search, forward) = (&spec.search, spec.ends[0].is_some());
        let Some(repetition) = search.edges[0].repetition() else { return Ok(input.clone()) };
        self.read_pattern(search);
        let known: Vec<usize> = spec.ends.iter().flatten().copied().collect();
        let (entries, reached) = (input.distinct(&known), self.spread(repetition, forward)?);
        let (distances, ends) = match known.len() {
            2 => (2.0 * reached.sqrt(), 1.0),
            _ => (reached, reached * self.share_of_nodes(search, search.edges[0].ends(forward).1)?),
        };
        self.keep(input.rows, row_bytes(spec.width));
        self.keep(entries * distances, DISTANCE_BYTES);
        let length = reached.max(2.0).log2();
        self.work += entries * distances * length;
        let paths = match repetition.quota() {
            Some(Quota::Lengths(count)) => EQUALLY_SHORT_PATHS.powf(count as f64).min(MAX_ESTIMATE),
            Some(Quota::Paths(count)) => count as f64,
            None => 1.0,
        };
        let columns = input.picked(&spec.outputs, spec.width, |at| match at {
            0 => Column::with(ends),
            _ if repetition.only_length => Column::with(length),
            _ => Column::with(entries * ends * paths),
        });
        Ok(Flow { rows: input.rows * ends * paths, support: input.support + length, columns })
    }

    /// Of all nodes, those that fit a vertex by itself.
    fn share_of_nodes(&mut self, pattern: &Pattern, vertex: Var) -> Result<f64> {
        let alone = Pattern {
            vertices: pattern.vertex(vertex).cloned().into_iter().collect(),
            predicates: pattern.predicates.iter().filter(|test| test.vars() == [vertex]).cloned().collect(),
            ..Pattern::default()
        };
        let fitting = alone.plan_for(self.cx)?.estimated_rows();
        Ok((fitting / samples::count(self.cx.statistics(), Entity::Node, &[]).max(1.0)).min(1.0))
    }

    fn join(&mut self, spec: &JoinSpec, left: &Flow, right: &Flow) -> Flow {
        let [left_keys, right_keys] = [(left, 0), (right, 1)].map(|(flow, side)| flow.distinct(&spec.keys[side]));
        let keys = left_keys.max(right_keys).max(1.0);
        let share = if spec.condition.is_empty() { 1.0 } else { SHARE_THAT_PASSES };
        let pairs = left.rows * right.rows / keys * share;
        if spec.probes[0].is_none() {
            self.keep(left.rows, row_bytes(spec.widths[0]));
        }
        if spec.probes[1].is_none() && (spec.gives_pairs() || !spec.condition.is_empty()) {
            self.keep(right.rows, row_bytes(spec.widths[1]));
        } else if spec.kind != JoinKind::Inner {
            self.keep(right_keys, row_bytes(spec.keys[1].len()));
        }
        let rows = match spec.kind {
            JoinKind::Inner => pairs,
            JoinKind::LeftOuter => pairs.max(left.rows),
            JoinKind::Semi => left.rows * right_keys / keys * share,
            JoinKind::Anti => left.rows * (1.0 - right_keys / keys * SHARE_THAT_PASSES),
        };
        let columns = left.picked(&spec.outputs, spec.widths[0], |at| right.column(at));
        Flow { rows, support: left.support + right.support, columns }
    }

    fn spread(&mut self, repetition: &Repetition, forward: bool) -> Result<f64> {
        let spread = samples::spread(repetition, forward, self.cx)?;
        self.forecast.is_lower_bound |= spread.is_lower_bound;
        Ok(spread.paths)
    }

    fn transitive(&mut self, spec: &TransitiveSpec, input: &Flow) -> Result<Flow> {
        let repetition = &spec.repetition;
        repetition.hops.iter().for_each(|hop| self.read(Entity::Relationship, &hop.types));
        let (starts, paths) = (input.distinct(&[spec.start]), self.spread(repetition, spec.forward)?);
        self.keep(input.rows, row_bytes(spec.width));
        self.keep(
            starts * paths,
            if repetition.mode == PathMode::Reachable { REACHED_NODE_BYTES } else { TRAIL_BYTES },
        );
        let length = paths.max(2.0).log2().min(repetition.max.map_or(f64::INFINITY, |max| max as f64));
        let ends = (starts * paths).min(samples::count(self.cx.statistics(), Entity::Node, &[]));
        let columns = input.picked(&spec.outputs, spec.width, |at| Column::with([ends, starts * paths][at.min(1)]));
        Ok(Flow { rows: input.rows * paths, support: input.support + length, columns })
    }

    /// A row depends on the edges of one path, and a rank on all.
    fn algorithm(&mut self, algorithm: Algorithm, edges: &Flow) -> Flow {
        let rows = edges.rows / EDGES_PER_VERTEX;
        self.keep(rows, VERTEX_BYTES);
        self.keep(edges.rows, ARC_BYTES);
        let support = if let Algorithm::PageRank(_) = algorithm { edges.rows } else { rows.max(2.0).log2() };
        Flow { rows, support, columns: vec![Column::with(rows); algorithm.width()] }
    }

    fn group(&mut self, spec: &GroupSpec, input: &Flow) -> Flow {
        use AggregateFunction::*;
        let groups = input.distinct(&spec.keys);
        let members = input.rows / groups.max(1.0);
        self.keep(groups, row_bytes(spec.keys.len() + spec.aggregates.len()));
        for aggregate in &spec.aggregates {
            if aggregate.distinct || !matches!(aggregate.function, Count | Sum | Avg | StDev | StDevP) {
                self.keep(input.rows, row_bytes(1));
            }
            if matches!(aggregate.function, Collect | CollectWithNulls | PercentileCont | PercentileDisc) {
                self.work += input.rows * input.support * members;
            }
        }
        let keys = Flow { columns: spec.keys.iter().map(|at| input.column(*at)).collect(), ..Flow::default() };
        let columns = keys.picked(&spec.outputs, spec.keys.len(), |_| Column { distinct: groups, items: members });
        let support = if spec.aggregates.is_empty() { input.support } else { input.support * members };
        Flow { rows: groups, support, columns }
    }

    fn top(&mut self, spec: &TopSpec, input: &Flow) -> Flow {
        self.keep(input.rows, row_bytes(spec.width));
        let rows = input.rows.min(input.distinct(&spec.partition) * spec.window.len() as f64);
        Flow { rows, support: input.support, columns: spec.outputs.iter().map(|at| input.column(*at)).collect() }
    }

    /// A run reads about as many elements as it looks at rows, and is repeated when any of them changes.
    fn lookup(&mut self, spec: &LookupSpec, input: &Flow) -> Result<Flow> {
        let (mut work, mut items) = (0.0, None);
        for plan in subqueries(spec) {
            let (own_work, rows) = self.run(plan)?;
            work += own_work;
            items.get_or_insert(rows);
        }
        let (runs, reads) = (input.distinct(&spec.arguments), work.min(self.elements()));
        self.keep(input.rows, row_bytes(spec.width));
        self.keep(runs * (reads + spec.exprs.len() as f64), READ_BYTES);
        self.work += runs * (reads + input.support) * work;
        let mut results = Vec::new();
        for expr in &spec.exprs {
            let values = match expr.as_attribute() {
                Some((_, Attribute::Property(key))) => samples::distinct_values(Entity::Node, &[], key, self.cx)?,
                _ => runs,
            };
            results.push(Column { distinct: values.min(runs), items: items.unwrap_or(LIST_ITEMS) });
        }
        let columns = input.picked(&spec.outputs, spec.width, |at| results[at]);
        Ok(Flow { rows: input.rows, support: input.support + reads, columns })
    }

    /// The rows that one run of a subquery looks at, and those that its patterns give.
    fn run(&mut self, plan: &Plan) -> Result<(f64, f64)> {
        let mut patterns = Vec::new();
        plan.walk(&mut |op| patterns.extend(if let Op::Match(pattern) = op { Some(pattern) } else { None }));
        let (mut work, mut rows) = (0.0, 1.0);
        for pattern in patterns {
            self.read_pattern(pattern);
            let plan = pattern.plan_for(self.cx)?;
            let mut own_work = plan.estimated_work();
            for repetition in pattern.edges.iter().filter_map(Edge::repetition) {
                own_work = own_work.max(self.spread(repetition, true)?);
            }
            work = (work + rows * own_work).min(MAX_ESTIMATE);
            rows = (rows * plan.estimated_rows()).min(MAX_ESTIMATE);
        }
        Ok((work, rows))
    }
}
