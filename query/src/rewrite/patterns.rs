//! Pairs the vertices and edges of two patterns, in whatever order and direction they were written.
//!
//! The binder moves tests of labels and types from `WHERE` into the pattern. Those that only the query has become
//! conditions again, to be paired with a test of the view's or to stay in the remainder.
//!
//! Whether a repetition lists trails or only finds ends is left aside. Either way the plan's own later steps give the
//! same rows, and those are compared too.

use retegraph_storage::{Name, Value};
use retegraph_syntax::ast::BinaryOp;

use super::matcher::{Matcher, require};
use crate::plan::expr::{Attribute, Expr, Operation, Var};
use crate::plan::gra::{Edge, EdgeKind, Hop, PathMode, Pattern, Repetition, Vertex};

/// The checks of a pairing take cubic time.
const MAX_ELEMENTS: usize = 64;

/// Whether an edge of the query is written from the same end as the view's.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Heading {
    Same,
    Opposite,
}

/// Vertices of the view and of the query.
type Places = Vec<(Var, Var)>;

impl Matcher<'_> {
    /// Leaves the predicates aside. Returns the tests of labels and types that only the query has.
    pub fn same_patterns(&mut self, view: &Pattern, query: &Pattern) -> Option<Vec<Expr>> {
        require(view.vertices.len() == query.vertices.len() && view.edges.len() == query.edges.len())?;
        require(view.vertices.len().max(view.edges.len()) <= MAX_ELEMENTS)?;
        let mut places = Places::new();
        let edges = self.pair_edges(view, query, &mut places)?;
        for (position, own) in view.vertices.iter().enumerate() {
            if places.iter().all(|place| place.0 != own.var) {
                let place = |at: usize| (own.var, query.vertices[at].var);
                let fits = |matcher: &mut Self, at| matcher.may_place(place(at), &places, view, query);
                let found = self.choose(query.vertices.len(), position, fits)?;
                places.push(place(found));
            }
        }
        self.same_rivals(view, query, &edges)?;

        self.pairs.extend(places.iter().copied());
        let mut further = Vec::new();
        for (own, other) in places {
            further.extend(further_labels(view.vertex(own)?, query.vertex(other)?));
        }
        for (own, (other, heading)) in view.edges.iter().zip(&edges) {
            match (&own.kind, &other.kind) {
                (EdgeKind::Single(hop), EdgeKind::Single(narrower)) => {
                    self.pairs.insert((own.var, other.var));
                    further.extend(further_types(hop, narrower, other.var));
                }
                _ => self.pair_paths(own, other, *heading),
            }
        }
        // Their conditions may use any element.
        for (own, (other, heading)) in view.edges.iter().zip(edges) {
            if let Some((own, other)) = own.repetition().zip(other.repetition()) {
                self.same_repetitions(own, other, heading)?;
            }
        }
        Some(further)
    }

    /// The query's edge for each of the view's.
    fn pair_edges<'q>(
        &mut self,
        view: &Pattern,
        query: &'q Pattern,
        places: &mut Places,
    ) -> Option<Vec<(&'q Edge, Heading)>> {
        let alternative = |at: usize| (&query.edges[at / 2], [Heading::Same, Heading::Opposite][at % 2]);
        let mut edges: Vec<(&Edge, Heading)> = Vec::new();
        for (position, own) in view.edges.iter().enumerate() {
            let ends = |(other, heading): (&Edge, Heading)| {
                let (from, to) = other.ends(heading == Heading::Same);
                [(own.from, from), (own.to, to)]
            };
            let found = self.choose(2 * query.edges.len(), 2 * position, |matcher, at| {
                let (other, heading) = alternative(at);
                require(edges.iter().all(|taken| taken.0.var != other.var))?;
                require((own.from == own.to) == (other.from == other.to))?;
                matcher.may_cover(own, other, heading)?;
                matcher.same_origins((own.var, other.var), view, query)?;
                ends((other, heading)).into_iter().try_for_each(|place| matcher.may_place(place, places, view, query))
            })?;
            for place in ends(alternative(found)) {
                places.extend((!places.contains(&place)).then_some(place));
            }
            edges.push(alternative(found));
        }
        Some(edges)
    }

    fn may_cover(&mut self, own: &Edge, other: &Edge, heading: Heading) -> Option<()> {
        match (&own.kind, &other.kind) {
            (EdgeKind::Single(_), EdgeKind::Single(_)) => {}
            (EdgeKind::Repeated(own), EdgeKind::Repeated(other)) => {
                require(own.later.len() == other.later.len() && (heading == Heading::Same || own.later.is_empty()))?;
            }
            _ => return None,
        }
        self.cover_hops(own.hops(), other.hops(), heading)
    }

    /// Whether each of the view's hops takes every relationship that the query's does.
    fn cover_hops(&mut self, view: &[Hop], query: &[Hop], heading: Heading) -> Option<()> {
        require(view.len() == query.len())?;
        for (own, other) in view.iter().zip(headed(query, heading)) {
            self.spend(1 + own.types.len() * other.types.len())?;
            require(own.directions(true) == other.directions(heading == Heading::Same))?;
            let is_within = !other.types.is_empty() && other.types.iter().all(|kind| own.types.contains(kind));
            require(own.types.is_empty() || is_within)?;
        }
        Some(())
    }

    fn may_place(&mut self, place: (Var, Var), places: &Places, view: &Pattern, query: &Pattern) -> Option<()> {
        if let Some(known) = places.iter().find(|known| known.0 == place.0 || known.1 == place.1) {
            return require(*known == place);
        }
        let (own, other) = (view.vertex(place.0)?, query.vertex(place.1)?);
        self.spend(1 + own.labels.len() * other.labels.len())?;
        require(own.labels.iter().all(|label| other.labels.contains(label)))?;
        self.same_origins(place, view, query)
    }

    /// Both patterns find the element, or both are given the same one.
    fn same_origins(&mut self, (own, other): (Var, Var), view: &Pattern, query: &Pattern) -> Option<()> {
        match (view.bound.contains(&own), query.bound.contains(&other)) {
            (true, true) => self.same_variables(own, other),
            (own, other) => require(own == other),
        }
    }

    /// Whether the same edges must differ.
    fn same_rivals(&mut self, view: &Pattern, query: &Pattern, edges: &[(&Edge, Heading)]) -> Option<()> {
        self.spend(edges.len() * edges.len())?;
        let must_differ = |pattern: &Pattern, one: &Edge, other: &Edge| {
            pattern.different.iter().any(|group| group.contains(&one.var) && group.contains(&other.var))
        };
        for (at, (own, (other, _))) in view.edges.iter().zip(edges).enumerate() {
            for (own_rival, (rival, _)) in view.edges.iter().zip(edges).take(at) {
                let agree = must_differ(view, own, own_rival) == must_differ(query, other, rival);
                require(agree || !other.may_share_relationship_with(rival))?;
            }
        }
        Some(())
    }

    fn pair_paths(&mut self, own: &Edge, other: &Edge, heading: Heading) {
        self.paths.push((own.var, other.var));
        if heading == Heading::Same && !self.view.holds_length(own.var) && !self.query.holds_length(other.var) {
            self.pairs.insert((own.var, other.var));
        }
    }

    fn same_repetitions(&mut self, view: &Repetition, query: &Repetition, heading: Heading) -> Option<()> {
        // Which steps a search tries depends on its plan, so only the query can tell whether it meets the error.
        let has_no_say = query.mode == PathMode::Trails && view.mode == PathMode::Trails;
        require(has_no_say || !query.step_conditions().any(Expr::can_fail))?;
        match (&view.mode, &query.mode) {
            (PathMode::Shortest { quota, .. }, PathMode::Shortest { quota: other, .. }) => require(quota == other)?,
            (PathMode::Shortest { .. }, _) | (_, PathMode::Shortest { .. }) => return None,
            _ => {}
        }
        for (own, other) in view.parts().zip(query.parts()) {
            require((own.min, own.max) == (other.min, other.max))?;
            self.cover_hops(&own.hops, &other.hops, heading)?;
            for (own, other) in [(&own.nodes, &other.nodes), (&own.relationships, &other.relationships)] {
                self.pairs.extend(own.iter().copied().zip(headed(other, heading).copied()));
            }
        }
        for (own, other) in view.parts().zip(query.parts()) {
            let hops = own.hops.iter().zip(headed(&other.hops, heading)).zip(headed(&other.relationships, heading));
            let types = hops.filter_map(|((hop, narrower), var)| further_types(hop, narrower, *var));
            self.same_sets(&own.filter, &other.filter.iter().cloned().chain(types).collect::<Vec<_>>())?;
        }
        view.later.iter().zip(&query.later).try_for_each(|(own, other)| self.same_sets(&own.gate, &other.gate))?;
        self.same_sets(view.accept(), query.accept())
    }
}

fn headed<T>(items: &[T], heading: Heading) -> impl Iterator<Item = &T> {
    (0..items.len()).map(move |at| &items[if heading == Heading::Same { at } else { items.len() - 1 - at }])
}

fn further_labels<'v>(own: &'v Vertex, other: &'v Vertex) -> impl Iterator<Item = Expr> + 'v {
    let further = other.labels.iter().filter(|label| !own.labels.contains(label));
    further.map(|label| Expr::Var(other.var).attribute(Attribute::HasLabel(label.clone())))
}

/// The test that makes the view's hop as narrow as the query's, if it is wider.
fn further_types(own: &Hop, other: &Hop, relationship: Var) -> Option<Expr> {
    require(own.types.len() != other.types.len())?;
    let types: Value = other.types.iter().map(Name::text).cloned().collect();
    Some(Operation::Binary(BinaryOp::In).of([Expr::Var(relationship).attribute(Attribute::Type), Expr::Literal(types)]))
}
