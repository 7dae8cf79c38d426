//! Compiles an FRA plan to the network's operators, whose columns are positions and no longer names.

mod distribute;
mod forecast;
mod fuse;
mod hazards;
mod leaves;
mod pushdown;
mod reorder;
mod samples;

use retegraph_query::PlanTree;
use retegraph_query::plan::algebra::{self, Operator};
use retegraph_query::plan::expr::{Expr, Var, Variables};
use retegraph_query::plan::fra::{FlatRelation, Fra};
use retegraph_query::plan::gra::{Edge, JoinKind, Keys, SortKey};
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Error, Text};

pub(crate) use distribute::distribute;
pub use forecast::Forecast;
use fuse::{Fused, Split};
pub use hazards::{Hazard, HazardKind};
pub use leaves::{ends_of_record, read_record, reads_ends};

use crate::operators::{
    GroupSpec, JoinSpec, KeyMatch, LookupSpec, MapAction, MapSpec, OutageSpec, PatternSpec, ShortestSpec, Spec,
    TopSpec, TransitiveSpec,
};

/// A view's operators, inputs first. The last one gives the view's stored rows.
pub struct Blueprint {
    pub(crate) nodes: Vec<Planned>,
    /// The empty table, which knows the width and the order of the rows.
    pub(crate) no_rows: ViewRows,
    /// Present for a view with parameters. The last operator then gives each row's key after its stored columns.
    pub keys: Option<Keys>,
}

pub(crate) struct Planned {
    pub spec: Spec,
    pub inputs: Vec<usize>,
    /// The operator's name and details, without inputs.
    pub description: PlanTree,
    /// Whether its rows come from a pattern that a constant narrows down.
    is_pinned: bool,
    /// Whether its rows come from the keys of a view with parameters.
    is_on_demand: bool,
    /// The column of its first input that has the number of a row's key.
    pub key_column: Option<usize>,
}

impl Planned {
    pub fn new(spec: Spec, inputs: Vec<usize>, description: PlanTree) -> Self {
        Self { spec, inputs, description, is_pinned: false, is_on_demand: false, key_column: None }
    }
}

impl Blueprint {
    pub fn new(plan: &Fra) -> Self {
        Self::compile(plan, false)
    }

    /// A view that raises `error`, and notices each change that this one would.
    pub fn outage(&self, error: Error) -> Self {
        let (sources, replaced): (Vec<&Planned>, Vec<&Planned>) =
            self.nodes.iter().partition(|node| matches!(node.spec, Spec::View(_)));
        let copy = |source: &Planned| Planned::new(source.spec.clone(), Vec::new(), source.description.clone());
        let mut nodes: Vec<Planned> = sources.into_iter().map(copy).collect();
        let spec = OutageSpec { replaced: replaced.into_iter().map(|node| node.spec.clone()).collect(), error };
        nodes.push(Planned::new(Spec::Outage(spec), (0..nodes.len()).collect(), PlanTree::new("Outage", "", None)));
        Self { nodes, no_rows: self.no_rows.clone(), keys: None }
    }

    pub(crate) fn compile(plan: &Fra, is_remote: bool) -> Self {
        let key = plan.keys.as_ref().map(|keys| keys.var);
        let mut compiler = Compiler { names: &plan.variables, nodes: Vec::new(), argument: None, key, is_remote };
        if let Some(key) = key {
            compiler.argument =
                Some((compiler.add(Spec::Keys, Vec::new(), PlanTree::new("Keys", "", None)), vec![key]));
        }
        let (root, columns) = (compiler.relation(&plan.root), plan.stored_columns());
        let root = compiler.place(root, &plan.root.schema);
        let outputs = columns.iter().chain(&key).map(|var| Expr::Var(position(&plan.root.schema, *var))).collect();
        compiler.add(
            Spec::Map(MapSpec { action: MapAction::Keep, outputs }),
            vec![root],
            PlanTree::new("View", "", None),
        );
        Self { nodes: compiler.nodes, no_rows: ViewRows::new(columns.len(), plan.row_order()), keys: plan.keys.clone() }
    }

    /// The network as a tree. An operator that feeds several others is written out once.
    pub fn tree(&self) -> PlanTree {
        fn tree(nodes: &[Planned], at: usize, seen: &mut [bool]) -> PlanTree {
            let mut described = nodes[at].description.clone();
            described.operator = format!("#{at} {}", described.operator);
            if std::mem::replace(&mut seen[at], true) {
                described.details = "(above)".into();
            } else {
                described.inputs = nodes[at].inputs.iter().map(|input| tree(nodes, *input, seen)).collect();
            }
            described
        }
        tree(&self.nodes, self.nodes.len() - 1, &mut vec![false; self.nodes.len()])
    }
}

/// A relation that is an operator already, or a pattern that may yet grow.
enum Built {
    Node(usize),
    Fused(Box<Fused>),
}

/// The two inputs of a join. A side has a pattern if it can be probed in the graph.
struct Sides<'a> {
    inputs: [usize; 2],
    schemas: [&'a [Var]; 2],
    patterns: [Option<PatternSpec>; 2],
}

struct Compiler<'a> {
    names: &'a Variables,
    nodes: Vec<Planned>,
    /// Inside the right input of an `Apply`: the operator that gives the distinct imports, and its schema.
    argument: Option<(usize, Vec<Var>)>,
    /// Holds the number of a row's key, in a view with parameters.
    key: Option<Var>,
    /// Whether only leaves can read the graph. Joins are then neither fused nor probed.
    is_remote: bool,
}

fn position(schema: &[Var], var: Var) -> Var {
    Var(schema.iter().position(|column| *column == var).expect("schema inference supplies every column") as u32)
}

fn positions<'v>(schema: &[Var], vars: impl IntoIterator<Item = &'v Var>) -> Vec<usize> {
    vars.into_iter().map(|var| position(schema, *var).slot()).collect()
}

fn positional(schema: &[Var], expr: &Expr) -> Expr {
    let mut expr = expr.clone();
    expr.substitute(&mut |var| Some(Expr::Var(position(schema, var))));
    expr
}

fn positional_order(schema: &[Var], order: &[SortKey]) -> Vec<SortKey> {
    order.iter().map(|key| SortKey { var: position(schema, key.var), ..*key }).collect()
}

/// A schema with further columns after it.
fn extended(schema: &[Var], added: impl IntoIterator<Item = Var>) -> Vec<Var> {
    schema.iter().copied().chain(added).collect()
}

impl Compiler<'_> {
    fn add(&mut self, spec: Spec, inputs: Vec<usize>, mut description: PlanTree) -> usize {
        description.columns = None;
        let is_same_leaf = |node: &Planned| self.is_remote && inputs.is_empty() && node.spec == spec;
        if let Some(leaf) = self.nodes.iter().position(is_same_leaf) {
            return leaf;
        }
        let is_pinned = match &spec {
            Spec::Pattern(pattern) => pattern.is_pinned(),
            Spec::Keys => true,
            _ => inputs.first().is_some_and(|input| self.nodes[*input].is_pinned),
        };
        let is_on_demand = spec == Spec::Keys || inputs.first().is_some_and(|input| self.nodes[*input].is_on_demand);
        self.nodes.push(Planned { is_pinned, is_on_demand, ..Planned::new(spec, inputs, description) });
        self.nodes.len() - 1
    }

    /// For an operator that can fail on a row. `schema` is that of its first input.
    fn add_over(&mut self, schema: &[Var], spec: Spec, inputs: Vec<usize>, description: PlanTree) -> usize {
        let node = self.add(spec, inputs, description);
        self.nodes[node].key_column = schema.iter().position(|var| Some(*var) == self.key);
        node
    }

    fn add_view(&mut self, view: &Text) -> usize {
        self.add(Spec::View(view.clone()), Vec::new(), PlanTree::new("View", view, None))
    }

    fn add_pattern(&mut self, fused: &Fused, schema: &[Var]) -> usize {
        let description = PlanTree::new("Pattern", self.names.pattern(&fused.pattern), None);
        self.add(Spec::Pattern(fused.spec(schema)), Vec::new(), description)
    }

    fn place(&mut self, built: Built, schema: &[Var]) -> usize {
        let fused = match built {
            Built::Node(node) => return node,
            Built::Fused(fused) => fused,
        };
        let Some(Split { rest, counted, cut }) = fused.split_off_counted(schema) else {
            return self.add_pattern(&fused, schema);
        };
        let schemas = [extended(schema, (!schema.contains(&cut)).then_some(cut)), vec![cut]];
        let patterns = [Some(rest.spec(&schemas[0])), Some(counted.spec(&schemas[1]))];
        let inputs = [(rest, 0), (counted, 1)].map(|(side, at)| self.place(Built::Fused(Box::new(side)), &schemas[at]));
        let join = algebra::Join::new(JoinKind::Inner, vec![(cut, cut)], KeyMatch::Equality);
        let description = Operator::Join(join.clone()).describe(self.names, &[], Vec::new());
        let sides = Sides { inputs, schemas: [&schemas[0], &schemas[1]], patterns };
        self.add_join(&join, sides, schema, description)
    }

    fn node(&mut self, relation: &FlatRelation) -> usize {
        let built = self.relation(relation);
        self.place(built, &relation.schema)
    }

    fn relation(&mut self, relation: &FlatRelation) -> Built {
        if let Some(leaf) = Fused::leaf(relation) {
            let Operator::GetFirst(_, count) = relation.operator else { return Built::Fused(Box::new(leaf)) };
            let description = relation.operator.describe(self.names, &[], Vec::new());
            return Built::Node(self.add(Spec::Leading(leaf.spec(&relation.schema), count), Vec::new(), description));
        }
        let description = relation.operator.describe(self.names, &[], Vec::new());
        let Some(input) = relation.inputs.first() else { return Built::Node(self.source(relation, description)) };
        let mut first = self.relation(input);
        if let Built::Fused(fused) = &mut first
            && fused.absorb(&relation.operator)
        {
            return first;
        }
        if matches!(relation.operator, Operator::Join(_) | Operator::Apply { .. }) {
            return self.join(relation, first, description);
        }
        let mut inputs = vec![self.place(first, &input.schema)];
        inputs.extend(relation.inputs[1..].iter().map(|other| self.node(other)));
        let spec = unary_spec(relation, &input.schema, self.key);
        let is_shared = self.argument.as_ref().is_some_and(|argument| argument.0 == inputs[0]);
        if let Some(columns) = spec.renaming().filter(|_| !is_shared)
            && self.nodes[inputs[0]].spec.rearrange_outputs(&columns)
        {
            return Built::Node(inputs[0]);
        }
        if let Spec::Lookup(lookup) = &spec {
            inputs.extend(lookup.views.iter().map(|view| self.add_view(view)));
        }
        if self.is_remote {
            inputs.extend(self.further_leaves(&spec, &input.schema));
        }
        Built::Node(self.add_over(&input.schema, spec, inputs, description))
    }

    /// What an operator needs in place of the graph. `schema` is that of its input.
    fn further_leaves(&mut self, spec: &Spec, schema: &[Var]) -> Vec<usize> {
        let (name, leaves) = match spec {
            Spec::Transitive(spec) => ("Arcs", vec![leaves::arcs(spec)]),
            Spec::Lookup(spec) => {
                let kinds: Vec<_> = spec.arguments.iter().map(|at| self.names.kind(schema[*at])).collect();
                ("Records", leaves::records(spec, &kinds))
            }
            _ => return Vec::new(),
        };
        leaves
            .into_iter()
            .map(|leaf| self.add(Spec::Pattern(leaf), Vec::new(), PlanTree::new(name, "", None)))
            .collect()
    }

    fn source(&mut self, relation: &FlatRelation, mut description: PlanTree) -> usize {
        let (input, outputs) = match (&relation.operator, self.argument.clone()) {
            (Operator::Argument, Some((node, schema))) if schema == relation.schema => return node,
            (Operator::Argument, Some((node, schema))) => (node, positions(&schema, &relation.schema)),
            (Operator::GetView { view, algorithm, columns }, _) => {
                let column_of = |var: &Var| columns.iter().find(|column| column.1 == *var).map(|column| column.0);
                let source = match algorithm {
                    Some(call) => {
                        let inputs = call.inputs.iter().map(|input| self.add_view(&input.view)).collect();
                        let own = std::mem::replace(&mut description, PlanTree::new("Projection", "", None));
                        self.add(Spec::Algorithm((**call).clone()), inputs, own)
                    }
                    None => self.add_view(view),
                };
                (source, relation.schema.iter().filter_map(column_of).collect())
            }
            _ => return self.add(Spec::Unit, Vec::new(), description),
        };
        let outputs = outputs.into_iter().map(|column| Expr::Var(Var(column as u32))).collect();
        self.add(Spec::Map(MapSpec { action: MapAction::Keep, outputs }), vec![input], description)
    }

    fn join(&mut self, relation: &FlatRelation, left: Built, description: PlanTree) -> Built {
        let [left_schema, right_schema] = [0, 1].map(|side| &relation.inputs[side].schema);
        let pattern_of = |built: &Built, schema: &[Var]| -> Option<PatternSpec> {
            match built {
                Built::Fused(fused) if !fused.pattern.has_repetition() => Some(fused.spec(schema)),
                _ => None,
            }
        };
        let left_pattern = pattern_of(&left, left_schema);
        let is_on_demand = matches!(left, Built::Node(node) if self.nodes[node].is_on_demand);
        let demanded = is_on_demand.then(|| Fused::whole(&relation.inputs[1])).flatten();
        let (join, inputs, right_pattern) = match (&relation.operator, demanded) {
            (Operator::Apply { kind, imports }, _) => {
                let left = self.place(left, left_schema);
                let spec = Spec::Group(GroupSpec::distinct_arguments(positions(left_schema, imports)));
                let argument =
                    self.add(spec, vec![left], PlanTree::new("Argument", self.names.list(imports, ", "), None));
                let outer = self.argument.replace((argument, imports.clone()));
                let right = self.node(&relation.inputs[1]);
                self.argument = outer;
                let keys = imports.iter().map(|var| (*var, *var)).collect();
                (algebra::Join::new(*kind, keys, KeyMatch::Identity), [left, right], None)
            }
            (Operator::Join(join), Some(right)) => {
                let inputs = [self.place(left, left_schema), self.add_pattern(&right, right_schema)];
                (join.clone(), inputs, Some(right.spec(right_schema)))
            }
            (Operator::Join(join), None) => match (left, self.relation(&relation.inputs[1])) {
                (Built::Fused(left), Built::Fused(right)) if !self.is_remote && left.can_join(join, &right) => {
                    return Built::Fused(Box::new(left.join(*right)));
                }
                (left, right) => {
                    let right_pattern = pattern_of(&right, right_schema);
                    (join.clone(), [self.place(left, left_schema), self.place(right, right_schema)], right_pattern)
                }
            },
            _ => return left,
        };
        let sides = Sides { inputs, schemas: [left_schema, right_schema], patterns: [left_pattern, right_pattern] };
        Built::Node(self.add_join(&join, sides, &relation.schema, description))
    }

    fn add_join(&mut self, join: &algebra::Join, sides: Sides, schema: &[Var], mut description: PlanTree) -> usize {
        let Sides { inputs, schemas: [left, right], patterns } = sides;
        let both = extended(left, right.iter().copied());
        let mut spec = JoinSpec {
            kind: join.kind,
            key_match: join.key_match,
            keys: [
                positions(left, join.keys.iter().map(|key| &key.0)),
                positions(right, join.keys.iter().map(|key| &key.1)),
            ],
            widths: [left.len(), right.len()],
            condition: join.condition.iter().map(|conjunct| positional(&both, conjunct)).collect(),
            outputs: positions(&both, schema),
            probes: [None, None],
            left_is_pinned: self.nodes[inputs[0]].is_pinned,
            seek: None,
        };
        match patterns {
            [_, Some(right)] if self.nodes[inputs[0]].is_on_demand => spec.probe_on_demand(right),
            _ if self.is_remote => {}
            patterns => spec.probe_where_cheap(patterns),
        }
        description.details = format!("{} [{}]", description.details, spec.describe_state()).trim().into();
        self.add_over(left, Spec::Join(Box::new(spec)), inputs.into(), description)
    }
}

/// The operators whose first input has `schema`, and whose other inputs, if any, need no description.
fn unary_spec(relation: &FlatRelation, schema: &[Var], key: Option<Var>) -> Spec {
    let outputs = |added: &[Var]| positions(&extended(schema, added.iter().copied()), &relation.schema);
    let map = |action, added: &[Var]| {
        Spec::Map(MapSpec { action, outputs: outputs(added).into_iter().map(|at| Expr::Var(Var(at as u32))).collect() })
    };
    match &relation.operator {
        Operator::Selection(conjuncts) => {
            map(MapAction::Select(conjuncts.iter().map(|conjunct| positional(schema, conjunct)).collect()), &[])
        }
        Operator::AllDifferent(edges) => map(MapAction::AllDifferent(positions(schema, edges)), &[]),
        Operator::Unwind { list, item, position } => {
            map(MapAction::Unwind(positional(schema, list)), &[*item, *position])
        }
        Operator::Projection(items) => {
            let value =
                |var: &Var| items.iter().find(|item| item.0 == *var).map_or(Expr::Var(*var), |item| item.1.clone());
            let unused =
                items.iter().filter(|item| !relation.schema.contains(&item.0)).map(|item| positional(schema, &item.1));
            let outputs = relation.schema.iter().map(|var| positional(schema, &value(var))).collect();
            Spec::Map(MapSpec { action: MapAction::Evaluate(unused.collect()), outputs })
        }
        Operator::Lookup(items) => {
            let mut arguments: Vec<Var> = items.iter().flat_map(|item| item.1.vars()).collect();
            arguments.sort_unstable();
            arguments.dedup();
            let mut views = Vec::new();
            items.iter().for_each(|item| item.1.collect_views(&mut views));
            Spec::Lookup(LookupSpec {
                exprs: items.iter().map(|item| positional(&arguments, &item.1)).collect(),
                arguments: positions(schema, &arguments),
                outputs: outputs(&items.iter().map(|item| item.0).collect::<Vec<_>>()),
                width: schema.len(),
                views,
            })
        }
        Operator::TransitiveJoin { edge, forward } => {
            let (start, end) = edge.ends(*forward);
            Spec::Transitive(Box::new(transitive_spec(
                edge,
                *forward,
                position(schema, start).slot(),
                schema.len(),
                outputs(&[end, edge.var]),
            )))
        }
        Operator::ShortestPaths(search) => {
            let edge = &search.edges[0];
            let column = |end: Var| search.bound.contains(&end).then(|| position(schema, end).slot());
            let (ends, open_end) =
                ([column(edge.from), column(edge.to)], edge.ends(search.bound.contains(&edge.from)).1);
            let (search, outputs) = (search.numbered().0, outputs(&[open_end, edge.var]));
            Spec::Shortest(Box::new(ShortestSpec { search, ends, width: schema.len(), outputs }))
        }
        Operator::SortAndTop(top) => Spec::Top(TopSpec {
            partition: positions(schema, &top.partition),
            order: positional_order(schema, &top.order).into(),
            window: top.window.clone(),
            key: top.partition.iter().position(|var| Some(*var) == key),
            counts: top.counts.as_ref().map(|counts| Box::new(counts.each_ref().map(|it| positional(schema, it)))),
            outputs: outputs(&[]),
            width: schema.len(),
        }),
        Operator::Grouping(grouping) => Spec::Group(group_spec(grouping, relation, schema)),
        _ => map(MapAction::Keep, &[]),
    }
}

/// The round's variables are numbered from zero: its nodes, its relationships, and then any others.
fn transitive_spec(edge: &Edge, forward: bool, start: usize, width: usize, outputs: Vec<usize>) -> TransitiveSpec {
    let mut repetition = edge.repetition().expect("a transitive join has a repetition").clone();
    let round: Vec<Var> = repetition.round_variables().collect();
    repetition.conditions_mut().for_each(|condition| *condition = positional(&round, condition));
    let earlier = repetition.succession.iter_mut().map(|test| &mut test.0);
    for var in repetition.nodes.iter_mut().chain(&mut repetition.relationships).chain(earlier) {
        *var = position(&round, *var);
    }
    TransitiveSpec { repetition, forward, start, width, outputs }
}

fn group_spec(grouping: &algebra::Grouping, relation: &FlatRelation, schema: &[Var]) -> GroupSpec {
    let keys = extended(&grouping.partition, grouping.keys.clone());
    let results = grouping.first.iter().map(|key| key.var).chain(grouping.aggregates.iter().map(|item| item.0));
    let mut aggregates: Vec<_> = grouping.aggregates.iter().map(|item| item.1.clone()).collect();
    aggregates
        .iter_mut()
        .flat_map(|aggregate| &mut aggregate.arguments)
        .for_each(|argument| *argument = positional(schema, argument));
    GroupSpec {
        keys: positions(schema, &keys),
        exact_keys: grouping.partition.len(),
        aggregates,
        order: positional_order(schema, &grouping.order),
        first: positional_order(schema, &grouping.first),
        outputs: positions(&extended(&keys, results), &relation.schema),
        is_argument: false,
    }
}
