//! What a query's author may want to be told. A remark follows from the text alone, so it can be cached with the plan.
//! Whether a name is worth a warning depends on the graph, and is decided at each run.

use foldhash::{HashMap, HashSet};
use indexmap::IndexMap;
use retegraph_storage::{Entity, Name};
use retegraph_syntax::Span;
use retegraph_syntax::ast::{self, Deprecated, ExprKind, LabelExpr, LabelName, PathPattern, PatternElement};

use super::Binder;
use crate::Type;

/// Each run of a statement looks at all of its remarks.
const MAX_REMARKS: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Remark {
    /// The query looks for this label or relationship type.
    Label(Entity, Name),
    /// The query reads this property of a node or relationship.
    Key(Name),
    /// With the variables of a part that nothing connects to the first.
    CartesianProduct(Vec<String>),
    UnboundedPath,
    Deprecated(Deprecated),
}

/// Each with the place where it first applies.
pub type Remarks = IndexMap<Remark, Span>;

impl Binder<'_> {
    pub(super) fn remark(&mut self, remark: Remark, span: Span) {
        if self.remarks.len() < MAX_REMARKS {
            self.remarks.entry(remark).or_insert(span);
        }
    }

    /// The syntax tree has no place for a key. It is the last of its spelling `within` this span, if it is there.
    pub(super) fn remark_on_key(&mut self, key: &str, within: Span) {
        let remark = Remark::Key(Name::new(key));
        if self.remarks.len() < MAX_REMARKS && !self.remarks.contains_key(&remark) {
            let offset = self.text.get(within.start..within.end).and_then(|text| text.rfind(key)).unwrap_or(0);
            self.remark(remark, Span::new(within.start + offset, within.end));
        }
    }

    /// `subject` is the type of what is tested for them.
    pub(super) fn remark_on_labels(&mut self, labels: &LabelExpr, subject: Type) {
        let entity = match (subject.overlaps(Type::NODE), subject.overlaps(Type::RELATIONSHIP)) {
            (true, false) => Entity::Node,
            (false, true) => Entity::Relationship,
            _ => return,
        };
        match labels {
            LabelExpr::Name(LabelName::Static(name)) => {
                self.remark(Remark::Label(entity, Name::new(name.text.as_str())), name.span);
            }
            LabelExpr::Not(part) => self.remark_on_labels(part, subject),
            LabelExpr::And(parts) | LabelExpr::Or(parts) => {
                parts.iter().for_each(|part| self.remark_on_labels(part, subject));
            }
            LabelExpr::Name(LabelName::Dynamic(_)) | LabelExpr::DynamicAny(_) | LabelExpr::Wildcard => {}
        }
    }

    fn remark_on_element(&mut self, kind: Type, labels: Option<&LabelExpr>, properties: Option<&ast::Expr>) {
        if let Some(labels) = labels {
            self.remark_on_labels(labels, kind);
        }
        let Some(ast::Expr { kind: ExprKind::Map(entries), span }) = properties else { return };
        let mut start = span.start;
        for (key, value) in entries {
            self.remark_on_key(key, Span::new(start, value.span.start));
            start = value.span.end;
        }
    }

    pub(super) fn remark_on_path(&mut self, path: &PathPattern) {
        for element in &path.elements {
            let (bounds, span) = match element {
                PatternElement::Node(node) => {
                    self.remark_on_element(Type::NODE, node.labels.as_ref(), node.properties.as_deref());
                    continue;
                }
                PatternElement::Relationship(link) => {
                    self.remark_on_element(Type::RELATIONSHIP, link.types.as_ref(), link.properties.as_deref());
                    (link.length.or(link.quantifier), link.span)
                }
                PatternElement::Group(group) => {
                    self.remark_on_path(&group.path);
                    (group.quantifier, group.span)
                }
            };
            if bounds.is_some_and(|bounds| bounds.max.is_none()) {
                self.remark(Remark::UnboundedPath, span);
            }
        }
    }

    /// For before the clause's variables are declared.
    pub(super) fn remark_on_match(&mut self, paths: &[PathPattern]) {
        paths.iter().for_each(|path| self.remark_on_path(path));
        if paths.len() < 2 {
            return;
        }
        let variables: Vec<Vec<&str>> = paths.iter().map(variables_of).collect();
        let is_bound = |name: &str| self.scope.find(name).is_some();
        if let Some(apart) = first_unconnected(&variables, is_bound) {
            let names = variables[apart].iter().map(|name| name.to_string()).collect();
            self.remark(Remark::CartesianProduct(names), paths[apart].span);
        }
    }
}

fn variables_of(path: &PathPattern) -> Vec<&str> {
    let mut names = Vec::new();
    for element in &path.elements {
        match element {
            PatternElement::Node(node) => names.extend(node.variable.iter().map(|name| name.text.as_str())),
            PatternElement::Relationship(link) => names.extend(link.variable.iter().map(|name| name.text.as_str())),
            PatternElement::Group(group) => names.extend(variables_of(&group.path)),
        }
    }
    names
}

/// The first path that no chain of shared variables connects to the first. Earlier clauses connect all that they bind.
fn first_unconnected<'a>(paths: &[Vec<&'a str>], is_bound: impl Fn(&str) -> bool) -> Option<usize> {
    let link = |name: &&'a str| Some(*name).filter(|name| !is_bound(name));
    let mut users: HashMap<Option<&str>, Vec<usize>> = HashMap::default();
    for (at, names) in paths.iter().enumerate() {
        names.iter().for_each(|name| users.entry(link(name)).or_default().push(at));
    }
    let mut reached = HashSet::from_iter([0]);
    let mut waiting = vec![0];
    while let Some(at) = waiting.pop() {
        let neighbours = paths[at].iter().filter_map(|name| users.remove(&link(name))).flatten();
        waiting.extend(neighbours.filter(|other| reached.insert(*other)));
    }
    (0..paths.len()).find(|at| !reached.contains(at))
}
