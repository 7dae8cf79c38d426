//! A graph pattern: the get-vertices, expand and all-different operators of a MATCH, with its selections.
//! They are held as a query graph, because their order is for the planner to choose.

use foldhash::{HashMap, HashSet};
use indexmap::IndexSet;
use retegraph_storage::{Direction, Name, Text};
use serde::{Deserialize, Serialize};

use crate::plan::expr::{Expr, Var};
use crate::plan::steps::PlanCache;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Pattern {
    pub vertices: Vec<Vertex>,
    pub edges: Vec<Edge>,
    /// The variables of vertices and edges that have their value before the pattern is matched.
    pub bound: Vec<Var>,
    /// Groups of edges that must not share a relationship: one for each MATCH clause.
    pub different: Vec<Vec<Var>>,
    /// A filter in the sense of [`Expr::all_hold`].
    pub predicates: Vec<Expr>,
    /// Patterns that share vertices with this one, and that a later `EXISTS` demands. They are only a way to find those.
    pub witnesses: Vec<Pattern>,
    #[serde(skip)]
    pub plan: PlanCache,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Vertex {
    pub var: Var,
    /// It must have them all.
    pub labels: Vec<Name>,
}

/// `from` is the vertex written first, whichever way the arrow points.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Edge {
    /// Holds the relationship, or the path of a repetition.
    pub var: Var,
    pub from: Var,
    pub to: Var,
    pub kind: EdgeKind,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum EdgeKind {
    Single(Hop),
    Repeated(Box<Repetition>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Hop {
    /// It must have one of them, if there are any.
    pub types: Vec<Name>,
    /// As seen from the vertex written first. `None` is either way.
    pub direction: Option<Direction>,
}

/// A variable-length relationship or a quantified path: between `min` and `max` rounds of `hops`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Repetition {
    pub hops: Vec<Hop>,
    /// The variables under which `filter` sees one round's relationships, and its nodes (one more).
    pub relationships: Vec<Var>,
    pub nodes: Vec<Var>,
    pub filter: Vec<Expr>,
    pub min: usize,
    pub max: Option<usize>,
    pub mode: PathMode,
    /// Whether anything reads the edge's variable.
    pub path_is_used: bool,
    /// Whether that variable holds the path's length in place of the path.
    pub only_length: bool,
    /// The further parts of a pattern under a selector. With any, the variable holds a list of a path for each part.
    pub later: Vec<Part>,
    /// For the trails of one hop: conditions on a relationship and the one before it, each with the variable of that.
    /// They only prune. A predicate on the whole path says the same.
    pub succession: Vec<(Var, Expr)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Part {
    /// What must hold of the node at which the part begins. That is the first of its round's nodes here.
    pub gate: Vec<Expr>,
    pub rounds: Repetition,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PathMode {
    /// Every path that repeats no relationship.
    Trails,
    /// Each pair of ends once. Chosen where nothing can tell how many trails there are.
    Reachable,
    /// For each pair of ends, the shortest trails that pass `accept`.
    Shortest { quota: Quota, accept: Vec<Expr> },
}

/// How many of the shortest paths to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Quota {
    Paths(usize),
    /// All paths of the first so many lengths.
    Lengths(usize),
}

impl Hop {
    /// The directions in which to look from the vertex written first (`forward`), or from the other.
    pub fn directions(&self, forward: bool) -> &'static [Direction] {
        match self.direction {
            None => &[Direction::Outgoing, Direction::Incoming],
            Some(direction) if (direction == Direction::Outgoing) == forward => &[Direction::Outgoing],
            Some(_) => &[Direction::Incoming],
        }
    }

    fn may_share_type_with(&self, other: &Self) -> bool {
        const MAX_SEARCHED_TYPES: usize = 16;
        if self.types.is_empty() || other.types.is_empty() {
            return true;
        }
        if self.types.len().min(other.types.len()) <= MAX_SEARCHED_TYPES {
            return self.types.iter().any(|kind| other.types.contains(kind));
        }
        let others: HashSet<&Text> = other.types.iter().map(Name::text).collect();
        self.types.iter().any(|kind| others.contains(kind.text()))
    }
}

impl Repetition {
    pub fn parts(&self) -> impl Iterator<Item = &Self> + Clone {
        [self].into_iter().chain(self.later.iter().map(|part| &part.rounds))
    }

    pub fn round_variables(&self) -> impl Iterator<Item = Var> {
        let own = self.parts().flat_map(|part| part.nodes.iter().chain(&part.relationships).copied());
        own.chain(self.succession.iter().map(|test| test.0))
    }

    pub fn is_round_variable(&self, var: Var) -> bool {
        self.round_variables().any(|own| own == var)
    }

    /// The conditions on single rounds, and on the nodes between the parts.
    pub fn step_conditions(&self) -> impl Iterator<Item = &Expr> {
        let later = self.later.iter().flat_map(|part| part.gate.iter().chain(&part.rounds.filter));
        self.filter.iter().chain(later).chain(self.succession.iter().map(|test| &test.1))
    }

    /// The conditions on a whole path, which a search tests before it counts the path.
    pub fn accept(&self) -> &[Expr] {
        if let PathMode::Shortest { accept, .. } = &self.mode { accept } else { &[] }
    }

    pub fn conditions(&self) -> impl Iterator<Item = &Expr> {
        self.step_conditions().chain(self.accept())
    }

    pub fn conditions_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let accept = if let PathMode::Shortest { accept, .. } = &mut self.mode { &mut accept[..] } else { &mut [] };
        let later = self.later.iter_mut().flat_map(|part| part.gate.iter_mut().chain(&mut part.rounds.filter));
        self.filter.iter_mut().chain(later).chain(accept).chain(self.succession.iter_mut().map(|test| &mut test.1))
    }

    /// Whether the steps' conditions read nothing but their own round, and cannot fail.
    pub fn is_self_contained(&self) -> bool {
        self.step_conditions()
            .all(|test| test.is_flat() && !test.can_fail() && test.uses_only(|var| self.is_round_variable(var)))
    }

    /// The hop of a round whose nodes and relationship are all that the condition reads of the round.
    pub fn hop_of(&self, condition: &Expr) -> Option<usize> {
        let (mut first, mut last) = (0, self.hops.len() - 1);
        for var in condition.vars() {
            if let Some(at) = self.nodes.iter().position(|node| *node == var) {
                (first, last) = (first.max(at.saturating_sub(1)), last.min(at));
            } else if let Some(at) = self.relationships.iter().position(|relationship| *relationship == var) {
                (first, last) = (first.max(at), last.min(at));
            }
        }
        (first <= last).then_some(first)
    }

    /// Whether every walk to a node proves a trail to it. With a higher minimum, or several hops, it does not.
    pub fn walks_decide(&self) -> bool {
        // Walking an undirected edge back must be as good as walking it forth.
        let symmetric = self.hops[0].direction.is_some()
            || self.filter.iter().all(|condition| self.nodes.iter().all(|node| !condition.uses(*node)));
        self.hops.len() == 1 && self.min <= 1 && symmetric
    }

    pub fn shows_path(&self) -> bool {
        self.path_is_used && !self.only_length
    }

    /// How many of the shortest paths between two nodes count, if it takes a search for those.
    pub fn quota(&self) -> Option<Quota> {
        match self.mode {
            PathMode::Shortest { quota, .. } => Some(quota),
            PathMode::Reachable if !self.walks_decide() => Some(Quota::Paths(1)),
            _ => None,
        }
    }
}

impl Edge {
    pub fn hops(&self) -> &[Hop] {
        match &self.kind {
            EdgeKind::Single(hop) => std::slice::from_ref(hop),
            EdgeKind::Repeated(repetition) => &repetition.hops,
        }
    }

    /// With those of the later parts.
    pub fn all_hops(&self) -> impl Iterator<Item = &Hop> {
        let later = self.repetition().into_iter().flat_map(|repetition| &repetition.later);
        self.hops().iter().chain(later.flat_map(|part| &part.rounds.hops))
    }

    pub fn repetition(&self) -> Option<&Repetition> {
        if let EdgeKind::Repeated(repetition) = &self.kind { Some(repetition) } else { None }
    }

    pub fn repetition_mut(&mut self) -> Option<&mut Repetition> {
        if let EdgeKind::Repeated(repetition) = &mut self.kind { Some(repetition) } else { None }
    }

    /// Whether it is matched by a search for shortest paths.
    pub fn is_search(&self) -> bool {
        self.repetition().is_some_and(|repetition| repetition.quota().is_some())
    }

    /// The vertex to start from and the one to arrive at.
    pub fn ends(&self, forward: bool) -> (Var, Var) {
        if forward { (self.from, self.to) } else { (self.to, self.from) }
    }

    pub fn may_share_relationship_with(&self, other: &Self) -> bool {
        self.hops().iter().any(|hop| other.hops().iter().any(|other| hop.may_share_type_with(other)))
    }

    /// The variables from outside a repetition that its conditions read.
    pub fn dependencies(&self) -> Vec<Var> {
        let Some(repetition) = self.repetition() else { return Vec::new() };
        let vars = repetition.conditions().flat_map(Expr::vars);
        vars.filter(|var| *var != self.var && !repetition.is_round_variable(*var)).collect()
    }
}

impl Pattern {
    pub fn vertex(&self, var: Var) -> Option<&Vertex> {
        self.vertices.iter().find(|vertex| vertex.var == var)
    }

    pub fn edge(&self, var: Var) -> Option<&Edge> {
        self.edges.iter().find(|edge| edge.var == var)
    }

    pub fn has_repetition(&self) -> bool {
        self.edges.iter().any(|edge| edge.repetition().is_some())
    }

    pub fn elements(&self) -> impl Iterator<Item = Var> + Clone {
        self.vertices.iter().map(|vertex| vertex.var).chain(self.edges.iter().map(|edge| edge.var))
    }

    /// Adds a vertex, or further labels to one that is there.
    pub fn add_vertex(&mut self, vertex: Vertex) {
        let position = self.vertices.iter().position(|other| other.var == vertex.var).unwrap_or_else(|| {
            self.vertices.push(Vertex { var: vertex.var, labels: Vec::new() });
            self.vertices.len() - 1
        });
        let labels = &mut self.vertices[position].labels;
        let distinct: IndexSet<Name, foldhash::fast::RandomState> = labels.drain(..).chain(vertex.labels).collect();
        labels.extend(distinct);
    }

    /// Joins another pattern to this one on the vertices they share.
    pub fn absorb(&mut self, other: Self) {
        let newly_bound: Vec<Var> =
            other.bound.into_iter().filter(|var| self.elements().all(|own| own != *var)).collect();
        self.bound.extend(newly_bound);
        other.vertices.into_iter().for_each(|vertex| self.add_vertex(vertex));
        self.edges.extend(other.edges);
        self.different.extend(other.different);
        self.predicates.extend(other.predicates);
    }

    /// The pattern with its variables numbered from zero, and their new numbers. It must read no others.
    pub fn numbered(&self) -> (Self, HashMap<Var, Var>) {
        let numbers: HashMap<Var, Var> = self.variables().zip((0..).map(Var)).collect();
        let mut pattern = self.clone();
        pattern.renumber(&|var| numbers[&var]);
        (pattern, numbers)
    }

    fn renumber(&mut self, number: &impl Fn(Var) -> Var) {
        let mut vars: Vec<&mut Var> = self.vertices.iter_mut().map(|vertex| &mut vertex.var).collect();
        vars.extend(self.bound.iter_mut().chain(self.different.iter_mut().flatten()));
        for Edge { var, from, to, kind } in &mut self.edges {
            vars.extend([var, from, to]);
            if let EdgeKind::Repeated(repetition) = kind {
                let Repetition { nodes, relationships, later, succession, .. } = &mut **repetition;
                vars.extend(nodes.iter_mut().chain(relationships).chain(succession.iter_mut().map(|test| &mut test.0)));
                for Part { rounds, .. } in later {
                    vars.extend(rounds.nodes.iter_mut().chain(&mut rounds.relationships));
                }
            }
        }
        vars.into_iter().for_each(|var| *var = number(*var));
        self.expressions_mut().for_each(|expr| expr.substitute(&mut |var| Some(Expr::Var(number(var)))));
    }

    /// The elements, and then the variables of the repetitions' rounds.
    pub fn variables(&self) -> impl Iterator<Item = Var> {
        self.elements().chain(self.edges.iter().filter_map(Edge::repetition).flat_map(Repetition::round_variables))
    }

    pub fn expressions_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let repetitions = self.edges.iter_mut().filter_map(Edge::repetition_mut);
        self.predicates.iter_mut().chain(repetitions.flat_map(Repetition::conditions_mut))
    }

    /// The edges that could bind a relationship of `edge`, and must not.
    pub fn rivals<'a>(&'a self, edge: &'a Edge) -> impl Iterator<Item = &'a Edge> {
        let groups: Vec<&Vec<Var>> = self.different.iter().filter(|group| group.contains(&edge.var)).collect();
        self.edges.iter().filter(move |other| {
            other.var != edge.var
                && edge.may_share_relationship_with(other)
                && groups.iter().any(|group| group.contains(&other.var))
        })
    }

    /// Those of the edges that could share a relationship with another of them.
    pub fn contested(&self, group: &[Var]) -> Vec<Var> {
        let edges: Vec<&Edge> = self.edges.iter().filter(|edge| group.contains(&edge.var)).collect();
        let has_rival =
            |edge: &&&Edge| edges.iter().any(|other| other.var != edge.var && edge.may_share_relationship_with(other));
        edges.iter().filter(has_rival).map(|edge| edge.var).collect()
    }

    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.predicates.iter().chain(self.edges.iter().filter_map(Edge::repetition).flat_map(Repetition::conditions))
    }
}
