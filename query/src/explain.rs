//! GRA as a tree: as written, or as the planner will run it.

use foldhash::HashMap;
use retegraph_storage::{Entity, Graph, Name, Quoted, Result};

use crate::PlanTree;
use crate::budget::Budget;
use crate::exec::{Context, Execution, FIRST_RACE_ROWS};
use crate::plan::expr::{Listed, Var, Variables};
use crate::plan::gra::{Gra, Op, PathMode, Pattern, Plan, Probe, Update, Vertex, ViewScan};
use crate::plan::index_order::{IndexOrder, Walk};
use crate::plan::steps::{Access, Action, MatchPlan, Step};

/// A deeper tree would trouble drivers, which read it by recursion. Earlier operators are summed up in one.
const MAX_SHOWN_DEPTH: usize = 100;

impl Gra {
    /// The operators of the paper, in the order of the query's text.
    pub fn logical_tree(&self) -> PlanTree {
        Explainer { names: &self.variables, graph: None, profile: None }.root(self)
    }

    /// Plans the patterns ahead of [`Self::physical_tree`], which cannot be stopped.
    pub fn plan_patterns(&self, graph: &Graph, budget: &mut Budget) -> Result<()> {
        let mut patterns = Vec::new();
        self.plan.walk(&mut |op| patterns.extend(if let Op::Match(pattern) = op { Some(pattern) } else { None }));
        patterns.into_iter().try_for_each(|pattern| pattern.plan_on(graph, budget).map(drop))
    }

    /// The steps that run on `graph`, with their row counts if a profile is given.
    pub fn physical_tree(&self, graph: &Graph, profile: Option<&HashMap<usize, u64>>) -> PlanTree {
        Explainer { names: &self.variables, graph: Some(graph), profile }.root(self)
    }
}

struct Explainer<'a> {
    names: &'a Variables,
    graph: Option<&'a Graph>,
    profile: Option<&'a HashMap<usize, u64>>,
}

impl Explainer<'_> {
    fn root(&self, query: &Gra) -> PlanTree {
        let mut root = PlanTree::new("Result", self.names.list(&query.outputs, ", "), self.plan(&query.plan, 0));
        root.rows = root.inputs.first().and_then(|input| input.rows);
        root.columns = self.graph.map(|_| query.columns.iter().map(|column| column.name.to_string()).collect());
        root
    }

    fn rows<T>(&self, operator: &T) -> Option<u64> {
        self.profile.map(|profile| profile.get(&std::ptr::from_ref(operator).addr()).copied().unwrap_or(0))
    }

    fn plan(&self, plan: &Plan, depth: usize) -> Option<PlanTree> {
        // From the root down, each with its inputs but the first.
        let mut spine: Vec<PlanTree> = Vec::new();
        for (at, op) in plan.0.iter().enumerate().rev() {
            if depth + spine.len() >= MAX_SHOWN_DEPTH {
                break;
            }
            match (op, self.graph) {
                (Op::Match(pattern), Some(graph)) => {
                    spine.extend(self.matching(pattern, plan, at, graph).into_iter().rev())
                }
                (Op::Match(pattern), None) => spine.extend(self.expansions(pattern).into_iter().rev()),
                _ => spine.push(PlanTree { rows: self.rows(op), ..self.op(op, depth + spine.len() + 1) }),
            }
        }
        if depth + spine.len() >= MAX_SHOWN_DEPTH {
            spine.truncate(MAX_SHOWN_DEPTH.saturating_sub(depth));
            spine.push(PlanTree::new("NotShown", "", None));
        }
        spine.into_iter().rev().reduce(|input, mut tree| {
            tree.inputs.insert(0, input);
            tree
        })
    }

    fn op(&self, op: &Op, depth: usize) -> PlanTree {
        let names = self.names;
        let nested =
            op.nested().into_iter().map(|plan| self.plan(plan, depth).unwrap_or(PlanTree::new("Argument", "", None)));
        let (operator, details) = match op {
            Op::Match(_) => ("Match", String::new()),
            Op::GetView(ViewScan { algorithm: Some(call), binds, .. }) => {
                ("Algorithm", format!("{call} ({})", Listed(binds.iter().map(|column| names.show(&column.1)), ", ")))
            }
            Op::GetView(scan) => {
                let vars = Listed(scan.binds.iter().chain(&scan.joins).map(|column| names.show(&column.1)), ", ");
                let position = |name| scan.columns.iter().position(|column| column == name);
                let indexes = self.graph.into_iter().flat_map(|graph| graph.catalog().indexes_on(&scan.view));
                let indexes: Vec<(_, Vec<_>)> =
                    indexes.map(|(name, index)| (name, index.columns.iter().filter_map(position).collect())).collect();
                let probed = indexes.iter().find(|(_, columns)| {
                    let is_quick = |probe: &Probe| {
                        self.graph.is_some_and(|graph| {
                            probe.is_cheaper_than(FIRST_RACE_ROWS, graph, &mut Budget::default()) == Ok(true)
                        })
                    };
                    scan.probes.iter().any(|probe| probe.is_served_by(columns) && is_quick(probe))
                });
                match scan
                    .useful_indexes(indexes.iter().cloned())
                    .first()
                    .map(|best| best.0)
                    .or(probed.map(|index| index.0))
                {
                    Some(name) => ("ViewIndexSeek", format!("{} ({vars}) by {}", Quoted(&scan.view), Quoted(name))),
                    None => {
                        let key = scan.key.as_ref().map(|read| format!("({})", names.show(&read.key)));
                        ("GetView", format!("{}{} ({vars})", Quoted(&scan.view), key.unwrap_or_default()))
                    }
                }
            }
            Op::Selection(conjuncts) => ("Selection", names.conjunction(conjuncts)),
            Op::Projection(items) => ("Projection", names.list(items, ", ").to_string()),
            Op::Distinct(keys) => ("Distinct", names.list(keys, ", ").to_string()),
            Op::Grouping { keys, aggregates } => ("Grouping", names.grouping(keys, aggregates)),
            Op::LoadCsv(load) => ("LoadCSV", format!("{} AS {}", names.show(&load.url), names.show(&load.row))),
            Op::Unwind { list, item } => ("Unwind", format!("{} AS {}", names.show(list), names.show(item))),
            Op::SortAndTop(top) => {
                let bounds = [("SKIP", &top.skip), ("LIMIT", &top.limit)];
                let bounds =
                    bounds.iter().filter_map(|(word, count)| Some(format!("{word} {}", names.show(count.as_ref()?))));
                let keys = (!top.keys.is_empty()).then(|| names.list(&top.keys, ", ").to_string());
                ("SortAndTop", Listed(keys.into_iter().chain(bounds), " ").to_string())
            }
            Op::Join { kind, .. } => (kind.name(), String::new()),
            Op::Union { .. } => ("Union", String::new()),
            Op::Shortest { quota, .. } => ("KeepShortest", quota.to_string()),
            Op::Procedure { name, .. } => ("ProcedureCall", name.to_string()),
            Op::Eager(_) => ("Eager", String::new()),
            Op::InTransactions(_) => ("InTransactions", String::new()),
            Op::Update(update) => {
                let created =
                    Listed(update.creations().iter().take(20).map(|new| names.show(&new.var()).to_string()), ", ");
                let operator = match update {
                    Update::Create(_) => "Create",
                    Update::Merge(_) => "Merge",
                    Update::Set(_) => "Set",
                    Update::Delete { detach: true, .. } => "DetachDelete",
                    Update::Delete { .. } => "Delete",
                    Update::Foreach { .. } => "Foreach",
                };
                (operator, created.to_string())
            }
        };
        PlanTree::new(operator, details, nested)
    }

    fn expansions(&self, pattern: &Pattern) -> Vec<PlanTree> {
        let (names, mut trees, mut seen) = (self.names, Vec::new(), Vec::new());
        let mut vertex = |var: Var| {
            let is_new = !seen.contains(&var);
            seen.push(var);
            (is_new, pattern.vertex(var).filter(|_| is_new).cloned().unwrap_or(Vertex { var, labels: Vec::new() }))
        };
        let get = |found: (bool, Vertex), trees: &mut Vec<PlanTree>| {
            let adds_nothing = pattern.bound.contains(&found.1.var) && found.1.labels.is_empty();
            trees.extend((found.0 && !adds_nothing).then(|| PlanTree::new("GetVertices", names.show(&found.1), None)));
        };
        for edge in &pattern.edges {
            get(vertex(edge.from), &mut trees);
            let operator = if edge.repetition().is_some() { "TransitiveExpand" } else { "Expand" };
            let (from, link, to) = (names.show(&edge.from), names.show(edge), vertex(edge.to).1);
            trees.push(PlanTree::new(operator, format!("({from}){link}{}", names.show(&to)), None));
        }
        pattern.vertices.iter().for_each(|lone| get(vertex(lone.var), &mut trees));
        for group in &pattern.different {
            let contested = pattern.contested(group);
            trees.extend(
                (!contested.is_empty()).then(|| PlanTree::new("AllDifferent", names.list(&contested, ", "), None)),
            );
        }
        trees.extend(
            (!pattern.predicates.is_empty())
                .then(|| PlanTree::new("Selection", names.conjunction(&pattern.predicates), None)),
        );
        trees
    }

    /// The steps of the pattern at a position in the plan. A profile also has those that followed a walk that gave up.
    fn matching(&self, pattern: &Pattern, plan: &Plan, at: usize, graph: &Graph) -> Vec<PlanTree> {
        let usual = pattern.plan_on(graph, &mut Budget::default()).unwrap_or_default();
        let order = IndexOrder::of(&plan.0, &mut Context::reading(graph, &mut Execution::default())).ok().flatten();
        let walks = order.as_ref().filter(|order| order.pattern == at).map_or(&[][..], |order| &order.walks);
        let mut trees = Vec::new();
        for walk in walks {
            trees.push(self.walk(walk));
            trees.extend(self.steps(pattern, &walk.plan, graph));
        }
        if walks.is_empty() || usual.steps.first().and_then(|start| self.rows(start)) > Some(0) {
            trees.extend(self.steps(pattern, &usual, graph));
        }
        trees
    }

    fn walk(&self, walk: &Walk) -> PlanTree {
        let Walk { entity, label, key, .. } = walk;
        let (element, order) = (self.names.show(&walk.element), if walk.descending { "DESC" } else { "ASC" });
        let tree =
            PlanTree::new(&format!("{entity:?}IndexScanInOrder"), format!("{element}:{label}({key}) {order}"), None);
        PlanTree { rows: self.rows(walk), ..tree }
    }

    fn steps(&self, pattern: &Pattern, plan: &MatchPlan, graph: &Graph) -> Vec<PlanTree> {
        let has_work =
            |step: &&Step| !matches!(step.action, Action::Start) || step.labels.len() + step.predicates.len() > 0;
        let tree = |step: &Step| {
            let (operator, subject) = self.action(&step.action, pattern, graph);
            let labels = step.labels.iter().map(|(var, label)| format!("{}:{label}", self.names.show(var)));
            let tests: Vec<String> = labels
                .chain(step.predicates.iter().map(|at| self.names.show(&pattern.predicates[*at]).to_string()))
                .collect();
            let details = if tests.is_empty() { subject } else { format!("{subject} WHERE {}", tests.join(" AND ")) };
            PlanTree {
                estimated_rows: Some(step.estimated_rows),
                rows: self.rows(step),
                ..PlanTree::new(&operator, details.trim(), None)
            }
        };
        plan.steps.iter().filter(has_work).map(tree).collect()
    }

    fn action(&self, action: &Action, pattern: &Pattern, graph: &Graph) -> (String, String) {
        let names = self.names;
        let link = |position: usize| {
            let edge = &pattern.edges[position];
            format!("({}){}({})", names.show(&edge.from), names.show(edge), names.show(&edge.to))
        };
        let indexed = |label: Option<&Name>, keys: &[Name]| {
            let found = |name: &Name| name.find(graph.names());
            let keys: Option<Vec<_>> = keys.iter().map(found).collect();
            let Some((label, keys)) = label.and_then(found).zip(keys) else { return false };
            [Entity::Node, Entity::Relationship].into_iter().any(|entity| graph.index(entity, label, &keys).is_some())
        };
        let access = |entity: &str, subject: String, access: &Access| match access {
            Access::Scan(labels) if labels.is_empty() => (format!("All{entity}sScan"), subject),
            Access::Scan(labels) if entity == "Node" => ("NodeByLabelScan".into(), format!("{subject}:{}", labels[0])),
            Access::Scan(_) => ("RelationshipTypeScan".into(), subject),
            Access::Id { .. } => (format!("{entity}ByIdSeek"), subject),
            Access::Range { label, key, .. } => {
                (format!("{entity}IndexSeekByRange"), format!("{subject}:{label}({key})"))
            }
            Access::Computed(_) => ("NodeHashLookup".into(), subject),
            Access::Witness { .. } => ("NodeByExistence".into(), subject),
            Access::AnyOf(accesses) => {
                let names = accesses.iter().flat_map(|access| match access {
                    Access::Seek(seek) => &seek.keys[..],
                    Access::Range { key, .. } => std::slice::from_ref(key),
                    Access::Scan(labels) => labels,
                    _ => &[],
                });
                let scans = accesses.iter().any(|access| matches!(access, Access::Scan(_)));
                let how = if scans { "ByLabelsUnion" } else { "IndexSeekUnion" };
                (format!("{entity}{how}"), format!("{subject}({})", Listed(names, " OR ")))
            }
            Access::Seek(seek) => {
                let how = if indexed(seek.label.as_ref(), &seek.keys) { "IndexSeek" } else { "HashLookup" };
                let label = seek.label.as_ref().map(|label| format!(":{label}")).unwrap_or_default();
                (format!("{entity}{how}"), format!("{subject}{label}({})", Listed(seek.keys.iter(), ", ")))
            }
        };
        match action {
            Action::Start => ("Filter".into(), String::new()),
            Action::Scan { vertex, access: how } => access("Node", names.show(vertex).to_string(), how),
            Action::ScanEdge { edge, access: how } => access("Relationship", link(*edge), how),
            Action::Intersect { vertex, .. } => ("Intersect".into(), names.show(vertex).to_string()),
            Action::Expand { edge, into, .. } => {
                let operator = match pattern.edges[*edge].repetition().map(|repetition| &repetition.mode) {
                    None => "Expand",
                    Some(PathMode::Trails) => "VarLengthExpand",
                    Some(PathMode::Reachable) => "ReachableExpand",
                    Some(PathMode::Shortest { .. }) => return ("ShortestPath".into(), link(*edge)),
                };
                (format!("{operator}({})", if *into { "Into" } else { "All" }), link(*edge))
            }
        }
    }
}
