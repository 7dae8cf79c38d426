//! CREATE, MERGE, SET, REMOVE, DELETE and FOREACH.

use retegraph_storage::{Name, Result};
use retegraph_syntax::ast::{
    self, Clause, ClauseKind, ExprKind, LabelExpr, LabelName, NodePattern, PathPattern, PatternElement,
    RelationshipPattern, RemoveItem, SetItem,
};

use super::isolate::isolate_subqueries;
use super::{Binder, push_eager};
use crate::Type;
use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::{Assignment, Creation, Merge, NameSource, Op, Plan, PropertySource, Update};

/// What a CREATE or MERGE makes of its patterns.
#[derive(Default)]
struct Creating {
    merging: bool,
    checks: Vec<Op>,
    creations: Vec<Creation>,
}

/// Adds the entries of `later` to `earlier`, if the two have the same target. Returns whether it did.
fn absorb(earlier: &mut Assignment, later: &Assignment) -> bool {
    use PropertySource::Entries;
    if let Assignment::Properties { target, source: Entries(entries), .. } = earlier
        && let Assignment::Properties { target: later_target, source: Entries(later_entries), .. } = later
        && target == later_target
    {
        entries.extend_from_slice(later_entries);
        return true;
    }
    false
}

fn push_update(ops: &mut Vec<Op>, update: Update) {
    push_eager(ops);
    ops.push(Op::Update(update));
    push_eager(ops);
}

impl Binder<'_> {
    pub(super) fn update_clause(&mut self, clause: &Clause, ops: &mut Vec<Op>) -> Result<()> {
        let mut update = self.update(clause, ops)?;
        if matches!(clause.kind, ClauseKind::Create(_) | ClauseKind::Remove(_) | ClauseKind::Delete { .. }) {
            ops.extend(isolate_subqueries(&mut update, &mut self.variables));
        }
        push_update(ops, update);
        Ok(())
    }

    /// `ops` gets the checks that must come first.
    fn update(&mut self, clause: &Clause, ops: &mut Vec<Op>) -> Result<Update> {
        self.refuse_in_view(clause.span, || "write to the graph: its query must only read".into())?;
        self.updates += 1;
        Ok(match &clause.kind {
            ClauseKind::Create(paths) => {
                let mut creating = Creating::default();
                paths.iter().try_for_each(|path| self.create_path(path, &mut creating))?;
                ops.extend(creating.checks);
                Update::Create(creating.creations)
            }
            ClauseKind::Merge { pattern, on_create, on_match } => self.merge(pattern, on_create, on_match, ops)?,
            ClauseKind::Set(items) => Update::Set(self.assignments(items)?),
            ClauseKind::Remove(items) => {
                Update::Set(items.iter().map(|item| self.removal(item)).collect::<Result<_>>()?)
            }
            ClauseKind::Delete { detach, targets } => Update::Delete {
                detach: *detach,
                targets: targets.iter().map(|target| self.deletion(target)).collect::<Result<_>>()?,
            },
            ClauseKind::Foreach { variable, list, body } => self.foreach(variable, list, body)?,
            _ => return Err(self.error(clause.span, "Only updating clauses can stand inside FOREACH")),
        })
    }

    fn foreach(&mut self, variable: &ast::Name, list: &ast::Expr, clauses: &[Clause]) -> Result<Update> {
        let (list, kind) = self.expr(list)?;
        let outer = self.scope.clone();
        let var = self.variables.add(variable.text.as_str(), if kind.is(Type::LIST) { kind.item() } else { Type::ANY });
        self.scope.visible.insert(variable.text.clone(), var);
        let mut body = Vec::new();
        for clause in clauses {
            let update = self.update(clause, &mut body)?;
            push_update(&mut body, update);
        }
        body.pop_if(|op| matches!(op, Op::Eager(_)));
        self.scope = outer;
        Ok(Update::Foreach { var, list, body: Plan(body) })
    }

    fn deletion(&mut self, target: &ast::Expr) -> Result<Expr> {
        if matches!(target.kind, ExprKind::HasLabels(..)) {
            return Err(self.error(target.span, "DELETE cannot remove labels from a node. Use REMOVE"));
        }
        let (expr, kind) = self.expr(target)?;
        self.check_type(kind, Type::ELEMENT.or(Type::PATH).or(Type::LIST), target.span)?;
        Ok(expr)
    }

    /// The pattern is bound twice, to find and to create, and then the two are made to use the same variables.
    fn merge(
        &mut self,
        path: &PathPattern,
        on_create: &[SetItem],
        on_match: &[SetItem],
        ops: &mut Vec<Op>,
    ) -> Result<Update> {
        for element in &path.elements {
            if let PatternElement::Node(NodePattern { variable: Some(name), .. }) = element
                && let Some(var) = self.scope.find(&name.text)
            {
                self.narrow(name, var, Type::NODE, ops)?;
            }
        }
        let known = self.scope.visible.len();
        let mut creating = Creating { merging: true, ..Creating::default() };
        self.create_path(path, &mut creating)?;
        let created = self.scope.visible.split_off(known);
        let mut find = Vec::new();
        self.match_patterns(std::slice::from_ref(path), None, &mut find)?;
        let found = created.iter().filter_map(|(name, var)| Some((*var, Expr::Var(self.scope.find(name)?))));
        find.push(Op::Projection(found.collect()));
        self.scope.visible.extend(created);
        let (on_create, on_match) = (self.assignments(on_create)?, self.assignments(on_match)?);
        Ok(Update::Merge(Box::new(Merge { find: Plan(find), create: creating.creations, on_create, on_match })))
    }

    fn create_path(&mut self, path: &PathPattern, creating: &mut Creating) -> Result<()> {
        let (mut parts, mut pending) = (Vec::new(), None);
        if path.selector.is_some() {
            return Err(self.error(path.span, "A path selector cannot be used in CREATE or MERGE"));
        }
        for element in &path.elements {
            match element {
                PatternElement::Node(node) => {
                    let to = self.create_node(node, path.elements.len() == 1, creating)?;
                    if let Some((from, relationship)) = pending.take() {
                        parts.push(Expr::Var(self.create_relationship(relationship, from, to, creating)?));
                    }
                    parts.push(Expr::Var(to));
                }
                PatternElement::Relationship(relationship) => {
                    pending = parts.last().and_then(Expr::as_var).map(|from| (from, relationship));
                }
                PatternElement::Group(group) => {
                    return Err(self.error(group.span, "A parenthesised path cannot be used in CREATE or MERGE"));
                }
            }
        }
        if let Some(name) = &path.variable {
            let var = self.declare(name, Type::PATH)?;
            creating.creations.push(Creation::Path { var, value: Expr::Apply(Operation::Path, parts) });
        }
        Ok(())
    }

    fn create_node(&mut self, node: &NodePattern, alone: bool, creating: &mut Creating) -> Result<Var> {
        if let Some(name) = &node.variable
            && let Some(var) = self.scope.find(&name.text)
        {
            if alone || node.labels.is_some() || node.properties.is_some() {
                let message = format!(
                    "Variable `{}` already declared: it can be connected here, but not created again",
                    name.text
                );
                return Err(self.error(name.span, message));
            }
            return self.narrow(name, var, Type::NODE, &mut creating.checks);
        }
        let parts = match &node.labels {
            Some(LabelExpr::And(parts)) => parts.as_slice(),
            other => other.as_slice(),
        };
        let labels = parts.iter().map(|part| match part {
            LabelExpr::Name(name) => self.name_source(name),
            _ => {
                Err(self.error(node.span, "Label expressions cannot be used in CREATE or MERGE, only a list of labels"))
            }
        });
        let labels = labels.collect::<Result<_>>()?;
        let properties = self.new_properties(node.properties.as_deref(), node.filter.as_deref(), creating)?;
        let var = self.declare_or_invent(node.variable.as_ref(), Type::NODE)?;
        creating.creations.push(Creation::Node { var, labels, properties });
        Ok(var)
    }

    fn create_relationship(
        &mut self,
        pattern: &RelationshipPattern,
        from: Var,
        to: Var,
        creating: &mut Creating,
    ) -> Result<Var> {
        let properties = self.new_properties(pattern.properties.as_deref(), pattern.filter.as_deref(), creating)?;
        let var = self.declare_or_invent(pattern.variable.as_ref(), Type::RELATIONSHIP)?;
        let Some(LabelExpr::Name(kind)) = &pattern.types else {
            return Err(self.error(pattern.span, "Exactly one relationship type must be given for CREATE or MERGE"));
        };
        let (start, end) = match pattern.direction {
            _ if pattern.length.or(pattern.quantifier).is_some() => {
                return Err(self.error(pattern.span, "Variable length relationships cannot be used in CREATE or MERGE"));
            }
            ast::Direction::Either if !creating.merging => {
                return Err(self.error(pattern.span, "Only directed relationships are supported in CREATE"));
            }
            ast::Direction::Left => (to, from),
            _ => (from, to),
        };
        creating.creations.push(Creation::Relationship { var, kind: self.name_source(kind)?, start, end, properties });
        Ok(var)
    }

    fn new_properties(
        &mut self,
        map: Option<&ast::Expr>,
        filter: Option<&ast::Expr>,
        creating: &Creating,
    ) -> Result<PropertySource> {
        match (map, filter) {
            (_, Some(filter)) => Err(self.error(filter.span, "WHERE cannot be used in a CREATE or MERGE pattern")),
            (Some(ast::Expr { kind: ExprKind::Parameter(_), span }), _) if creating.merging => {
                Err(self.parameter_map_error(*span))
            }
            (Some(map), _) => self.property_source(map),
            (None, _) => Ok(PropertySource::Entries(Vec::new())),
        }
    }

    fn property_source(&mut self, map: &ast::Expr) -> Result<PropertySource> {
        let ExprKind::Map(entries) = &map.kind else {
            return Ok(PropertySource::Map(self.expect(map, Type::MAP.or(Type::ELEMENT))?.0));
        };
        let entries = entries.iter().map(|(key, value)| Ok((Name::new(key.as_str()), self.expr(value)?.0)));
        entries.collect::<Result<_>>().map(PropertySource::Entries)
    }

    fn name_source(&mut self, name: &LabelName) -> Result<NameSource> {
        Ok(match name {
            LabelName::Static(name) => NameSource::Static(Name::new(name.text.as_str())),
            LabelName::Dynamic(names) => NameSource::Dynamic(self.expect(names, Type::STRING.or(Type::LIST))?.0),
        })
    }

    /// Adjacent `x.key = value` items with the same `x` become one assignment, which evaluates all its values before
    /// it writes any. So `SET n.a = n.b, n.b = n.a` swaps.
    fn assignments(&mut self, items: &[SetItem]) -> Result<Vec<Assignment>> {
        let mut assignments = Vec::new();
        let mut previous_item = None;
        for item in items {
            let assignment = self.assignment(item)?;
            let is_run = matches!((previous_item, item), (Some(&SetItem::Property { .. }), SetItem::Property { .. }));
            if !(is_run && assignments.last_mut().is_some_and(|earlier| absorb(earlier, &assignment))) {
                assignments.push(assignment);
            }
            previous_item = Some(item);
        }
        Ok(assignments)
    }

    fn assignment(&mut self, item: &SetItem) -> Result<Assignment> {
        match item {
            SetItem::Property { target, key, value } => {
                let source = PropertySource::Entries(vec![(Name::new(key.as_str()), self.expr(value)?.0)]);
                Ok(Assignment::Properties { target: self.expect(target, Type::ELEMENT)?.0, source, replace: false })
            }
            SetItem::DynamicProperty { target, key, value } => {
                self.expr(value).and_then(|value| self.property_assignment(target, key, value.0))
            }
            SetItem::Replace { variable, value } | SetItem::Merge { variable, value } => Ok(Assignment::Properties {
                target: self.target(variable, Type::ELEMENT)?,
                source: self.property_source(value)?,
                replace: matches!(item, SetItem::Replace { .. }),
            }),
            SetItem::Labels { variable, labels } => self.label_assignment(variable, labels, true),
        }
    }

    fn removal(&mut self, item: &RemoveItem) -> Result<Assignment> {
        match item {
            RemoveItem::Property { target, key } => self.property_assignment(target, key, Expr::NULL),
            RemoveItem::Labels { variable, labels } => self.label_assignment(variable, labels, false),
        }
    }

    fn target(&self, variable: &ast::Name, expected: Type) -> Result<Expr> {
        Ok(self.coerce(self.variable(&variable.text, variable.span)?, expected, variable.span)?.0)
    }

    fn property_assignment(&mut self, target: &ast::Expr, key: &ast::Expr, value: Expr) -> Result<Assignment> {
        let key = match &key.kind {
            ExprKind::String(key) => NameSource::Static(Name::new(key.as_str())),
            _ => NameSource::Dynamic(self.expect(key, Type::STRING)?.0),
        };
        Ok(Assignment::Property { target: self.expect(target, Type::ELEMENT)?.0, key, value })
    }

    fn label_assignment(&mut self, variable: &ast::Name, labels: &[LabelName], add: bool) -> Result<Assignment> {
        let labels = labels.iter().map(|label| self.name_source(label)).collect::<Result<_>>()?;
        Ok(Assignment::Labels { target: self.target(variable, Type::NODE)?, labels, add })
    }
}
