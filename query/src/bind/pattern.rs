//! Binds the patterns of a MATCH, a MERGE or an expression.
//!
//! All variables are declared first, because a condition anywhere in the clause may use any of them. Named paths,
//! relationship lists and group variables are not matched as such: each is a projection of what is.

use retegraph_storage::{Direction, Name, Result};
use retegraph_syntax::Span;
use retegraph_syntax::ast::{
    self, ExprKind, LabelExpr, LabelName, NodePattern, PathPattern, PatternElement, RelationshipPattern, Selector,
};

use super::function::total_call;
use super::search_conditions::{is_shortest, place_conjuncts, repetition_mut};
use super::{Binder, normal_form, push, push_filter};
use crate::Type;
use crate::plan::expr::{Attribute, Expr, Operation, Var};
use crate::plan::gra::{Edge, EdgeKind, Hop, JoinKind, Kept, Op, PathMode, Pattern, Plan, Quota, Repetition, Vertex};

/// Planning can be quadratic in the size of a pattern.
const MAX_PATTERN_ELEMENTS: usize = 1000;

/// A pattern under construction.
#[derive(Default)]
struct Draft<'q> {
    pattern: Pattern,
    /// Operators that must run first.
    checks: Vec<Op>,
    definitions: Vec<(Var, Expr)>,
    conditions: Vec<Condition<'q>>,
    conjuncts: Vec<Expr>,
    /// The edges of `shortestPath()`, whose search also obeys the clause's WHERE.
    legacy_shortest: Vec<Var>,
    /// Variables with a lower number were there before the pattern.
    first_var: u32,
}

/// Something written inside a pattern, to be bound once all variables are known.
struct Condition<'q> {
    test: Test<'q>,
    /// The repeated edge that it belongs to, and the names of one round's variables.
    round: Option<(Var, Vec<(String, Var)>)>,
}

enum Test<'q> {
    Labels(Var, &'q LabelExpr),
    Properties(Var, &'q ast::Expr),
    Where(&'q ast::Expr),
}

impl Test<'_> {
    fn span(&self) -> Span {
        match self {
            Self::Where(expr) | Self::Properties(_, expr) => expr.span,
            Self::Labels(..) => Span::default(),
        }
    }
}

fn tests<'q>(
    var: Var,
    labels: Option<&'q LabelExpr>,
    properties: &'q Option<Box<ast::Expr>>,
    filter: &'q Option<Box<ast::Expr>>,
) -> impl Iterator<Item = Test<'q>> {
    let properties = properties.as_deref().map(|properties| Test::Properties(var, properties));
    labels
        .map(|labels| Test::Labels(var, labels))
        .into_iter()
        .chain(properties)
        .chain(filter.as_deref().map(Test::Where))
}

fn static_name(label: &LabelExpr) -> Option<Name> {
    if let LabelExpr::Name(LabelName::Static(name)) = label { Some(Name::new(name.text.as_str())) } else { None }
}

/// The hop, and the type expression if it is more than a list of alternatives.
fn hop_of(relationship: &RelationshipPattern) -> (Hop, Option<&LabelExpr>) {
    let alternatives = match &relationship.types {
        Some(LabelExpr::Or(parts)) => parts.as_slice(),
        other => other.as_slice(),
    };
    let types: Option<indexmap::IndexSet<Name>> = alternatives.iter().map(static_name).collect();
    let direction = match relationship.direction {
        ast::Direction::Right => Some(Direction::Outgoing),
        ast::Direction::Left => Some(Direction::Incoming),
        ast::Direction::Either => None,
    };
    let rest = relationship.types.as_ref().filter(|_| types.is_none());
    (Hop { types: types.into_iter().flatten().collect(), direction }, rest)
}

fn quota_of(selector: Selector) -> Quota {
    match selector {
        Selector::ShortestPath => Quota::Paths(1),
        Selector::AllShortestPaths => Quota::Lengths(1),
        Selector::Shortest(count) | Selector::Any(count) => Quota::Paths(count as usize),
        Selector::ShortestGroups(count) => Quota::Lengths(count as usize),
    }
}

/// The elements inside the parentheses, if those enclose the whole path.
fn unwrapped(path: &PathPattern) -> &[PatternElement] {
    match path.elements.as_slice() {
        [PatternElement::Group(group)] if group.quantifier.is_none() => unwrapped(&group.path),
        elements => elements,
    }
}

/// Whether a selector stands over anything but one link between two nodes.
fn has_several_parts(path: &PathPattern) -> bool {
    let links = unwrapped(path).iter().filter(|element| !matches!(element, PatternElement::Node(_)));
    path.selector.is_some() && links.count() != 1
}

fn relationships_of(path: Var) -> Expr {
    Operation::PathItems { nodes: false, offset: 0, stride: 1 }.of([Expr::Var(path)])
}

impl Binder<'_> {
    /// Returns, for each path but those with a selector over several parts, the expression of the whole path.
    pub(super) fn match_patterns(
        &mut self,
        paths: &[PathPattern],
        filter: Option<&ast::Expr>,
        ops: &mut Vec<Op>,
    ) -> Result<Vec<Expr>> {
        let (listed, searched): (Vec<&PathPattern>, Vec<&PathPattern>) =
            paths.iter().partition(|path| has_several_parts(path));
        let mut draft = self.draft();
        let values =
            searched.into_iter().map(|path| self.path(path, path.selector, &mut draft)).collect::<Result<_>>()?;
        self.complete(draft, filter.filter(|_| listed.is_empty()), ops)?;
        for path in &listed {
            self.select_over_parts(path, ops)?;
        }
        self.filter(filter.filter(|_| !listed.is_empty()), ops)?;
        Ok(values)
    }

    fn draft<'q>(&self) -> Draft<'q> {
        Draft { first_var: self.variables.count() as u32, ..Draft::default() }
    }

    /// Makes one search of the parts. Where that cannot be, it lists all paths from each start and keeps the shortest.
    fn select_over_parts(&mut self, path: &PathPattern, ops: &mut Vec<Op>) -> Result<()> {
        if matches!(path.selector, Some(Selector::ShortestPath | Selector::AllShortestPaths)) {
            return Err(self.error(path.span, "shortestPath(...) requires a pattern containing a single relationship"));
        }
        let mut draft = self.draft();
        let whole = self.path(path, None, &mut draft)?;
        let ends = [whole.operands().first(), whole.operands().last()].map(|end| end.and_then(Expr::as_var));
        let ([Some(start), Some(end)], Some(selector)) = (ends, path.selector) else { return Ok(()) };
        ops.append(&mut draft.checks);
        let mut right = Vec::new();
        self.complete(draft, None, &mut right)?;
        if let [Op::Match(pattern), definitions @ ..] = right.as_slice()
            && definitions.iter().all(|op| matches!(op, Op::Projection(_)))
            && let Some(search) = self.search_over_parts(pattern, quota_of(selector))
        {
            search.into_iter().chain(definitions.iter().cloned()).for_each(|op| push(ops, op));
            return Ok(());
        }
        if let Some(Op::Match(rest)) = right.first_mut()
            && let Some(first) = rest.vertex(start).filter(|_| !rest.bound.contains(&start)).cloned()
        {
            rest.bound.push(start);
            let local = rest.predicates.iter().filter(|predicate| predicate.vars() == [start] && !predicate.can_fail());
            push(
                ops,
                Op::Match(Pattern {
                    vertices: vec![first],
                    predicates: local.cloned().collect(),
                    ..Pattern::default()
                }),
            );
        }
        let length = self.variables.add("", Type::INTEGER);
        right.push(Op::Projection(vec![(length, total_call("length", whole))]));
        right.push(Op::Shortest { end, length, quota: quota_of(selector), kept: Kept::default() });
        ops.push(Op::Join { kind: JoinKind::Inner, right: Plan(right) });
        Ok(())
    }

    fn path<'q>(&mut self, path: &'q PathPattern, selector: Option<Selector>, draft: &mut Draft<'q>) -> Result<Expr> {
        let value = match path.elements.as_slice() {
            [PatternElement::Group(group)] if group.quantifier.is_none() => {
                draft
                    .conditions
                    .extend(group.filter.as_deref().map(|filter| Condition { test: Test::Where(filter), round: None }));
                self.path(&group.path, selector, draft)?
            }
            elements => self.chain(elements, selector, draft)?,
        };
        if draft.pattern.vertices.len() + draft.pattern.edges.len() > MAX_PATTERN_ELEMENTS {
            return Err(
                self.error(path.span, format!("A pattern may have {MAX_PATTERN_ELEMENTS} nodes and relationships"))
            );
        }
        if let Some(name) = &path.variable {
            draft.definitions.push((self.declare(name, Type::PATH)?, value.clone()));
        }
        Ok(value)
    }

    fn chain<'q>(
        &mut self,
        elements: &'q [PatternElement],
        selector: Option<Selector>,
        draft: &mut Draft<'q>,
    ) -> Result<Expr> {
        let mut elements = elements.iter().take(2 * MAX_PATTERN_ELEMENTS).peekable();
        let mut parts = Vec::new();
        let mut link: Option<(Var, &PatternElement)> = None;
        loop {
            // A quantified group needs no node written beside it.
            let node = elements.next_if(|element| matches!(element, PatternElement::Node(_)));
            let to = self.vertex(
                node.and_then(|node| if let PatternElement::Node(node) = node { Some(node) } else { None }),
                draft,
            )?;
            if let Some((from, link)) = link {
                parts.push(Expr::Var(self.edge(link, from, to, selector, draft)?));
            }
            parts.push(Expr::Var(to));
            match elements.next() {
                Some(next) => link = Some((to, next)),
                None => return Ok(Expr::Apply(Operation::Path, parts)),
            }
        }
    }

    /// The variable of a node or single relationship, which may be new, from earlier in the clause, or from before.
    fn element(&mut self, name: Option<&ast::Name>, kind: Type, draft: &mut Draft) -> Result<Var> {
        let Some((name, known)) = name.and_then(|name| Some((name, self.scope.find(&name.text)?))) else {
            return self.declare_or_invent(name, kind);
        };
        let var = self.narrow(name, known, kind, &mut draft.checks)?;
        if known.0 < draft.first_var && !draft.pattern.bound.contains(&var) {
            draft.pattern.bound.push(var);
        }
        Ok(var)
    }

    fn vertex<'q>(&mut self, node: Option<&'q NodePattern>, draft: &mut Draft<'q>) -> Result<Var> {
        let var = self.element(node.and_then(|node| node.variable.as_ref()), Type::NODE, draft)?;
        let mut labels = Vec::new();
        if let Some(node) = node {
            let required = match &node.labels {
                Some(LabelExpr::And(parts)) => parts.as_slice(),
                other => other.as_slice(),
            };
            labels.extend(required.iter().filter_map(static_name));
            let others =
                required.iter().filter(|label| static_name(label).is_none()).map(|label| Test::Labels(var, label));
            let all = others.chain(tests(var, None, &node.properties, &node.filter));
            draft.conditions.extend(all.map(|test| Condition { test, round: None }));
        }
        draft.pattern.add_vertex(Vertex { var, labels });
        Ok(var)
    }

    /// A relationship from an earlier clause gives one path between two nodes, which leaves a selector no choice.
    fn needs_no_search(&self, single: &RelationshipPattern, selector: Option<Selector>, draft: &Draft) -> bool {
        let known = single.variable.as_ref().and_then(|name| self.scope.find(&name.text));
        single.length.or(single.quantifier).is_none()
            && match selector {
                None => true,
                Some(Selector::ShortestPath | Selector::AllShortestPaths) => false,
                Some(_) => known.is_some_and(|var| var.0 < draft.first_var),
            }
    }

    fn edge<'q>(
        &mut self,
        link: &'q PatternElement,
        from: Var,
        to: Var,
        selector: Option<Selector>,
        draft: &mut Draft<'q>,
    ) -> Result<Var> {
        let (var, mut kind) = match link {
            PatternElement::Relationship(single) if self.needs_no_search(single, selector, draft) => {
                let var = self.element(single.variable.as_ref(), Type::RELATIONSHIP, draft)?;
                if draft.pattern.edge(var).is_some() {
                    let name = self.variables.name(var);
                    return Err(self.error(
                        single.span,
                        format!("Cannot use the relationship variable `{name}` twice in one MATCH"),
                    ));
                }
                let (hop, types) = hop_of(single);
                let all = tests(var, types, &single.properties, &single.filter);
                draft.conditions.extend(all.map(|test| Condition { test, round: None }));
                (var, EdgeKind::Single(hop))
            }
            PatternElement::Relationship(relationship) => self.repeated_relationship(relationship, draft)?,
            PatternElement::Group(group) => self.quantified_group(group, draft)?,
            PatternElement::Node(node) => {
                return Err(self.error(node.span, "Two nodes need a relationship between them"));
            }
        };
        if let (Some(selector), EdgeKind::Repeated(repetition)) = (selector, &mut kind) {
            repetition.mode = PathMode::Shortest { quota: quota_of(selector), accept: Vec::new() };
            if matches!(selector, Selector::ShortestPath | Selector::AllShortestPaths) {
                draft.legacy_shortest.push(var);
                // `shortestPath()` does not look for cycles.
                draft
                    .conjuncts
                    .extend((repetition.min > 0).then(|| Expr::equal(Expr::Var(from), Expr::Var(to)).negated()));
            }
        }
        draft.pattern.edges.push(Edge { var, from, to, kind });
        Ok(var)
    }

    pub(super) fn repetition(&mut self, hops: Vec<Hop>, bounds: ast::Repetition) -> Repetition {
        let mut invent = |count: usize, kind| (0..count).map(|_| self.variables.add("", kind)).collect();
        Repetition {
            nodes: invent(hops.len() + 1, Type::NODE),
            relationships: invent(hops.len(), Type::RELATIONSHIP),
            hops,
            filter: Vec::new(),
            min: bounds.min as usize,
            max: bounds.max.map(|max| max as usize),
            mode: PathMode::Trails,
            path_is_used: true,
            only_length: false,
            later: Vec::new(),
            succession: Vec::new(),
        }
    }

    fn repeated_relationship<'q>(
        &mut self,
        pattern: &'q RelationshipPattern,
        draft: &mut Draft<'q>,
    ) -> Result<(Var, EdgeKind)> {
        let (path, (hop, types)) = (self.variables.add("", Type::PATH), hop_of(pattern));
        let bounds = pattern.length.or(pattern.quantifier);
        let repetition = self.repetition(vec![hop], bounds.unwrap_or(ast::Repetition { min: 1, max: Some(1) }));
        let mut round_names = Vec::new();
        if let Some(name) = &pattern.variable {
            round_names.push((name.text.clone(), repetition.relationships[0]));
            match self.scope.find(&name.text) {
                Some(known) if known.0 < draft.first_var && pattern.length.is_some() => {
                    let list = self.coerce((Expr::Var(known), self.variables.kind(known)), Type::LIST, name.span)?.0;
                    draft.conjuncts.push(Expr::equal(relationships_of(path), list));
                }
                _ if bounds.is_none() => {
                    draft
                        .definitions
                        .push((self.declare(name, Type::RELATIONSHIP)?, total_call("head", relationships_of(path))));
                }
                _ => draft.definitions.push((self.declare(name, Type::RELATIONSHIP.list())?, relationships_of(path))),
            }
        }
        let all = tests(repetition.relationships[0], types, &pattern.properties, &pattern.filter);
        draft.conditions.extend(all.map(|test| Condition { test, round: Some((path, round_names.clone())) }));
        Ok((path, EdgeKind::Repeated(Box::new(repetition))))
    }

    fn quantified_group<'q>(&mut self, group: &'q ast::GroupPattern, draft: &mut Draft<'q>) -> Result<(Var, EdgeKind)> {
        let Some(bounds) = group.quantifier else {
            return Err(self.error(group.span, "A parenthesised path must be quantified, or be the whole pattern"));
        };
        let (mut nodes, mut relationships) = (Vec::new(), Vec::new());
        for element in &group.path.elements {
            match element {
                PatternElement::Node(node) => nodes.push(node),
                PatternElement::Relationship(single) if single.length.or(single.quantifier).is_none() => {
                    relationships.push(single)
                }
                _ => return Err(self.error(group.span, "Quantified path patterns cannot be nested")),
            }
        }
        if relationships.is_empty() || group.path.variable.is_some() {
            return Err(self.error(group.span, "A quantified path pattern needs a relationship, and cannot be named"));
        }
        let path = self.variables.add("", Type::PATH);
        let mut repetition = self.repetition(relationships.iter().map(|single| hop_of(single).0).collect(), bounds);
        let stride = relationships.len();
        let node_slots = nodes.iter().enumerate().map(|(offset, node)| (&node.variable, true, offset));
        let relationship_slots =
            relationships.iter().enumerate().map(|(offset, single)| (&single.variable, false, offset));
        let mut round_names: Vec<(String, Var)> = Vec::new();
        for (name, is_node, offset) in node_slots.chain(relationship_slots) {
            let Some(name) = name else { continue };
            let var = if is_node { repetition.nodes[offset] } else { repetition.relationships[offset] };
            if let Some((_, earlier)) = round_names.iter().find(|known| known.0 == name.text).filter(|_| is_node) {
                repetition.filter.push(Expr::equal(Expr::Var(*earlier), Expr::Var(var)));
                continue;
            }
            let list = self.declare(name, self.variables.kind(var).list())?;
            draft
                .definitions
                .push((list, Operation::PathItems { nodes: is_node, offset, stride }.of([Expr::Var(path)])));
            self.variables.name_if_anonymous(var, &name.text);
            round_names.push((name.text.clone(), var));
        }
        let on_nodes = nodes
            .iter()
            .zip(&repetition.nodes)
            .flat_map(|(n, var)| tests(*var, n.labels.as_ref(), &n.properties, &n.filter));
        let on_relationships = (relationships.iter().zip(&repetition.relationships))
            .flat_map(|(single, var)| tests(*var, hop_of(single).1, &single.properties, &single.filter));
        let all = on_nodes.chain(on_relationships).chain(group.filter.as_deref().map(Test::Where));
        draft.conditions.extend(all.map(|test| Condition { test, round: Some((path, round_names.clone())) }));
        Ok((path, EdgeKind::Repeated(Box::new(repetition))))
    }

    fn test(&mut self, test: &Test, conjuncts: &mut Vec<Expr>) -> Result<()> {
        match *test {
            Test::Labels(var, labels) => self.label_test(&Expr::Var(var), labels)?.push_conjuncts(conjuncts),
            Test::Where(filter) => self.condition(filter)?.push_conjuncts(conjuncts),
            Test::Properties(var, ast::Expr { kind: ExprKind::Map(entries), .. }) => {
                for (key, value) in entries {
                    let property = Expr::Var(var).attribute(Attribute::Property(Name::new(key.as_str())));
                    conjuncts.push(Expr::equal(property, self.expr(value)?.0));
                }
            }
            Test::Properties(_, parameter) => return Err(self.parameter_map_error(parameter.span)),
        }
        Ok(())
    }

    pub(super) fn parameter_map_error(&self, span: Span) -> retegraph_storage::Error {
        self.error(
            span,
            "Parameter maps cannot be used in MATCH or MERGE patterns (use a literal map, such as {id: $param.id})",
        )
    }

    /// Binds the conditions, puts each where it belongs, and emits the operators.
    fn complete(&mut self, mut draft: Draft, filter: Option<&ast::Expr>, ops: &mut Vec<Op>) -> Result<()> {
        let inline = |conjuncts: &mut Vec<Expr>, definitions: &[(Var, Expr)]| {
            for conjunct in conjuncts {
                conjunct
                    .substitute(&mut |var| definitions.iter().find(|item| item.0 == var).map(|item| item.1.clone()));
            }
        };
        for condition in &draft.conditions {
            let Some((edge, names)) = &condition.round else {
                self.test(&condition.test, &mut draft.conjuncts)?;
                continue;
            };
            let outer = self.scope.visible.clone();
            self.scope.visible.extend(names.iter().cloned());
            let mut conjuncts = Vec::new();
            self.test(&condition.test, &mut conjuncts)?;
            self.scope.visible = outer;
            let sees_a_path = |var: Var| draft.definitions.iter().any(|item| item.0 == var);
            if conjuncts.iter().any(|conjunct| !conjunct.uses_only(|var| !sees_a_path(var))) {
                return Err(self.error(
                    condition.test.span(),
                    "A condition on one step of a path cannot use a path or list of the same MATCH",
                ));
            }
            repetition_mut(&mut draft.pattern, *edge).into_iter().for_each(|round| round.filter.append(&mut conjuncts));
        }
        let mut outer = Vec::new();
        if let Some(filter) = filter {
            self.condition(filter)?.push_conjuncts(&mut outer);
        }
        inline(&mut draft.conjuncts, &draft.definitions);
        inline(&mut outer, &draft.definitions);

        let Draft { mut pattern, legacy_shortest, .. } = draft;
        let all_shortest: Vec<Var> =
            pattern.edges.iter().filter(|edge| is_shortest(edge)).map(|edge| edge.var).collect();
        let rest = place_conjuncts([(draft.conjuncts, &all_shortest), (outer, &legacy_shortest)], &mut pattern);
        let exclusive: Vec<Var> =
            pattern.edges.iter().map(|edge| edge.var).filter(|var| !all_shortest.contains(var)).collect();
        pattern.different.extend((exclusive.len() > 1).then_some(exclusive));
        let (plain, rest): (Vec<Expr>, Vec<Expr>) = rest.into_iter().partition(Expr::is_plain);
        pattern.predicates.extend(plain);
        normal_form::settle_labels(&mut pattern);

        ops.extend(draft.checks);
        ops.extend((!pattern.vertices.is_empty()).then_some(Op::Match(pattern)));
        push_filter(ops, rest);
        ops.extend((!draft.definitions.is_empty()).then_some(Op::Projection(draft.definitions)));
        Ok(())
    }
}
