//! `apoc.path.*`: searches from some nodes, by breadth or by depth. The paths form a tree, in which each is one [`Branch`].

use std::collections::VecDeque;

use foldhash::HashSet;
use retegraph_query::Type;
use retegraph_query::exec::{Budget, Execution};
use retegraph_storage::{
    Direction, Entity, Error, Excerpt, Graph, Link, NodeId, Path, Reader, RelationshipId, Result, Value,
};

use super::arguments::{Config, ids};
use super::path_filters::Filters;
use crate::procedures::compat::map;
use crate::procedures::{Definition, Procedure, Table};

const START: (&str, Type) = ("startNode", Type::ANY);
const PATH: &[(&str, Type)] = &[("path", Type::PATH)];

pub fn procedures() -> Vec<Procedure> {
    let configured =
        |name, description| Definition::new(name, description).takes(&[START, ("config", Type::MAP)], [map([])]);
    vec![
        Definition::new("apoc.path.expand", "The paths from some nodes that pass the filters.")
            .takes(
                &[
                    START,
                    ("relFilter", Type::STRING),
                    ("labelFilter", Type::STRING),
                    ("minDepth", Type::INTEGER),
                    ("maxDepth", Type::INTEGER),
                ],
                [],
            )
            .gives(PATH)
            .searching(|args, graph, state| {
                let keys = ["relationshipFilter", "labelFilter", "minLevel", "maxLevel"];
                expand(
                    &[args[0].clone(), Value::Map(keys.into_iter().zip(args[1..].iter().cloned()).collect())],
                    graph,
                    state,
                )
            }),
        configured("apoc.path.expandConfig", "The paths from some nodes, as the settings describe them.")
            .gives(PATH)
            .searching(expand),
        configured("apoc.path.spanningTree", "One path to each node that can be reached.")
            .gives(PATH)
            .searching(|args, graph, state| Search::of_nodes(args, graph, state)?.rows(graph, state, Search::path)),
        configured("apoc.path.subgraphNodes", "Each node that can be reached.")
            .gives(&[("node", Type::NODE)])
            .searching(|args, graph, state| Search::of_nodes(args, graph, state)?.rows(graph, state, Search::end)),
        configured("apoc.path.subgraphAll", "The nodes that can be reached, and all relationships between them.")
            .gives(&[("nodes", Type::NODE.list()), ("relationships", Type::RELATIONSHIP.list())])
            .searching(subgraph),
    ]
}

/// Within what a node or relationship may not be met twice.
#[derive(Clone, Copy, PartialEq)]
enum Scope {
    Path,
    Level,
    Search,
}

type Uniqueness = Option<(Entity, Scope)>;

fn uniqueness(name: &str) -> Result<Uniqueness> {
    Ok(Some(match name.to_uppercase().as_str() {
        "NONE" => return Ok(None),
        "NODE_PATH" => (Entity::Node, Scope::Path),
        "NODE_LEVEL" => (Entity::Node, Scope::Level),
        "NODE_GLOBAL" | "NODE_RECENT" => (Entity::Node, Scope::Search),
        "RELATIONSHIP_PATH" => (Entity::Relationship, Scope::Path),
        "RELATIONSHIP_LEVEL" => (Entity::Relationship, Scope::Level),
        "RELATIONSHIP_GLOBAL" | "RELATIONSHIP_RECENT" => (Entity::Relationship, Scope::Search),
        _ => {
            return Err(Error::argument(format!(
                "Unknown uniqueness '{}'. It is NONE, or NODE_ or RELATIONSHIP_ with PATH, LEVEL or GLOBAL",
                Excerpt(name)
            )));
        }
    }))
}

#[derive(Clone, Copy)]
struct Branch {
    node: NodeId,
    depth: usize,
    /// The position of the shorter path in the tree, and the relationship that leads on from it.
    parent: Option<(usize, RelationshipId)>,
}

impl Branch {
    fn last(self, entity: Entity) -> Option<u32> {
        if entity == Entity::Node { Some(self.node.0) } else { self.parent.map(|(_, relationship)| relationship.0) }
    }
}

struct Search {
    filters: Filters,
    uniqueness: Uniqueness,
    depths: std::ops::RangeInclusive<usize>,
    limit: usize,
    is_by_breadth: bool,
    is_optional: bool,
    waiting: VecDeque<Branch>,
    /// The paths that have been extended.
    tree: Vec<Branch>,
    /// Ids, with their level if that matters.
    seen: HashSet<(u32, usize)>,
}

impl Search {
    fn new(args: &[Value], uniqueness: Uniqueness, graph: &Graph, state: &mut Execution) -> Result<Self> {
        let config = Config(&args[1]);
        let starts = ids(Entity::Node, &args[0], graph, state)?.into_iter().map(|id| Branch {
            node: NodeId(id),
            depth: 0,
            parent: None,
        });
        Ok(Self {
            filters: Filters::new(&config, graph, state)?,
            uniqueness,
            depths: config.count("minLevel")?.unwrap_or(0)..=config.count("maxLevel")?.unwrap_or(usize::MAX),
            limit: config.count("limit")?.unwrap_or(usize::MAX),
            is_by_breadth: config.flag("bfs", true)?,
            is_optional: config.flag("optional", false)?,
            waiting: starts.collect(),
            tree: Vec::new(),
            seen: HashSet::default(),
        })
    }

    /// It meets each node once.
    fn of_nodes(args: &[Value], graph: &Graph, state: &mut Execution) -> Result<Self> {
        let search = Self::new(args, Some((Entity::Node, Scope::Search)), graph, state)?;
        if *search.depths.start() > 1 {
            return Err(Error::argument("The minLevel of a subgraph or a spanning tree can only be 0 or 1"));
        }
        Ok(search)
    }

    /// From the branch back to its start.
    fn lineage(&self, branch: Branch) -> impl Iterator<Item = Branch> {
        std::iter::successors(Some(branch), |branch| branch.parent.map(|(at, _)| self.tree[at]))
    }

    fn path(&self, branch: Branch, budget: &mut Budget) -> Result<Value> {
        budget.spend(branch.depth)?;
        let mut lineage: Vec<Branch> = self.lineage(branch).collect();
        lineage.reverse();
        let relationships = lineage.iter().filter_map(|branch| Some(branch.parent?.1)).collect();
        Ok(Path { nodes: lineage.iter().map(|branch| branch.node).collect(), relationships }.into())
    }

    fn end(&self, branch: Branch, _: &mut Budget) -> Result<Value> {
        Ok(branch.node.into())
    }

    fn is_first_visit(&mut self, branch: Branch, budget: &mut Budget) -> Result<bool> {
        let Some((entity, scope, id)) =
            self.uniqueness.and_then(|(entity, scope)| Some((entity, scope, branch.last(entity)?)))
        else {
            return Ok(true);
        };
        if scope != Scope::Path {
            return Ok(self.seen.insert((id, if scope == Scope::Level { branch.depth } else { 0 })));
        }
        budget.spend(branch.depth / 8)?;
        Ok(self.lineage(branch).skip(1).all(|earlier| earlier.last(entity) != Some(id)))
    }

    fn extend(&mut self, branch: Branch, reader: &mut Reader, budget: &mut Budget) -> Result<()> {
        let (lanes, mut links) = (self.filters.lanes(branch.node, branch.depth, reader), Vec::<Link>::new());
        for lane in &lanes {
            // A loop is in two lanes, and is followed once.
            let has_loops_twice = lane.direction() == Direction::Incoming
                && lanes.binary_search(&retegraph_storage::Lane::new(Direction::Outgoing, lane.kind())).is_ok();
            reader.links(branch.node, lane.links(None), usize::MAX, |link| {
                links.extend((!has_loops_twice || link.neighbour != branch.node).then_some(link));
            });
        }
        budget.spend(links.len())?;
        if !self.is_by_breadth {
            // All that lies past its parent has been searched.
            self.tree.truncate(branch.parent.map_or(0, |(at, _)| at + 1));
        }
        let at = self.tree.len();
        self.tree.push(branch);
        let longer = links.iter().map(|link| Branch {
            node: link.neighbour,
            depth: branch.depth + 1,
            parent: Some((at, link.relationship)),
        });
        if self.is_by_breadth {
            self.waiting.extend(longer);
        } else {
            longer.rev().for_each(|branch| self.waiting.push_front(branch));
        }
        Ok(())
    }

    fn results(&mut self, graph: &Graph, state: &mut Execution, result: Describe) -> Result<Vec<Value>> {
        let (mut reader, budget, mut results) =
            (Reader::new(graph, state.reads.as_mut()), &mut state.budget, Vec::new());
        while let Some(branch) = self.waiting.pop_front().filter(|_| results.len() < self.limit) {
            budget.spend(self.filters.units)?;
            if !self.is_first_visit(branch, budget)? {
                continue;
            }
            let verdict =
                self.filters.verdict(branch.node, branch.depth, branch.depth >= *self.depths.start(), &mut reader);
            if verdict.is_result {
                results.push(result(self, branch, budget)?);
            }
            if verdict.goes_on && branch.depth < *self.depths.end() {
                self.extend(branch, &mut reader, budget)?;
            }
        }
        Ok(results)
    }

    fn rows(mut self, graph: &Graph, state: &mut Execution, result: Describe) -> Result<Table> {
        let mut results = self.results(graph, state, result)?;
        results.extend((results.is_empty() && self.is_optional).then_some(Value::Null));
        Ok(results.into_iter().map(|value| vec![value]).collect())
    }
}

type Describe = fn(&Search, Branch, &mut Budget) -> Result<Value>;

fn expand(args: &[Value], graph: &Graph, state: &mut Execution) -> Result<Table> {
    let uniqueness = uniqueness(Config(&args[1]).text("uniqueness")?.unwrap_or("RELATIONSHIP_PATH"))?;
    Search::new(args, uniqueness, graph, state)?.rows(graph, state, Search::path)
}

fn subgraph(args: &[Value], graph: &Graph, state: &mut Execution) -> Result<Table> {
    let nodes = Value::from(Search::of_nodes(args, graph, state)?.results(graph, state, Search::end)?);
    let members = ids(Entity::Node, &nodes, graph, state)?;
    let (is_member, mut relationships) = (HashSet::from_iter(members.iter().copied()), Vec::<Value>::new());
    let mut reader = Reader::new(graph, state.reads.as_mut());
    for node in members.into_iter().map(NodeId) {
        let mut lanes = Vec::new();
        reader.for_each_lane(node, &[Direction::Outgoing], &[], |lane| lanes.push(lane));
        for lane in lanes {
            state.budget.spend(graph.adjacency(node).degree(lane))?;
            reader.links(node, lane.links(None), usize::MAX, |link| {
                relationships.extend(is_member.contains(&link.neighbour.0).then(|| link.relationship.into()));
            });
        }
    }
    Ok(vec![vec![nodes.within_limits()?, Value::from(relationships).within_limits()?]])
}
