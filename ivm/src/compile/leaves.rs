//! Further leaves, for the two operators that would otherwise read the graph.
//!
//! A transitive join gets its **arcs**: from, to, relationship. A lookup gets a **record** of each element that could
//! matter to it: the element, a map of its properties, its labels or its type in a list, its element id,
//! and a relationship's ends.

use retegraph_query::Type;
use retegraph_query::ast::UnaryOp;
use retegraph_query::plan::expr::{Attribute, Expr, Operation, Var};
use retegraph_query::plan::gra::{Edge, EdgeKind, Hop, Op, Pattern, Vertex};
use retegraph_storage::{Direction, Entity, Map, Name, Value};

use crate::operators::{LookupSpec, PatternSpec, TransitiveSpec};

const FROM: Var = Var(0);
const TO: Var = Var(1);
const RELATIONSHIP: Var = Var(2);

fn vertices(vars: &[Var]) -> Pattern {
    Pattern {
        vertices: vars.iter().map(|var| Vertex { var: *var, labels: Vec::new() }).collect(),
        ..Pattern::default()
    }
}

fn one_hop(hop: Hop) -> Pattern {
    let edge = Edge { var: RELATIONSHIP, from: FROM, to: TO, kind: EdgeKind::Single(hop) };
    Pattern { edges: vec![edge], ..vertices(&[FROM, TO]) }
}

pub fn arcs(spec: &TransitiveSpec) -> PatternSpec {
    let pattern = Pattern { predicates: spec.repetition.filter.clone(), ..one_hop(spec.repetition.hops[0].clone()) };
    let outputs = if spec.forward { [FROM, TO, RELATIONSHIP] } else { [TO, FROM, RELATIONSHIP] };
    PatternSpec { pattern, outputs: outputs.map(Expr::Var).into() }
}

fn attributes(lookup: &LookupSpec) -> Vec<Attribute> {
    let mut attributes = Vec::new();
    let mut note = |part: &Expr| {
        let attribute = match part {
            Expr::Apply(Operation::Attribute(attribute), _) => attribute.clone(),
            Expr::Apply(Operation::Field { key, maybe_element: true }, _) => Attribute::Property(key.clone()),
            Expr::Apply(Operation::Subscript { maybe_element: true }, _) => Attribute::Properties,
            _ => return,
        };
        attributes.extend((!attributes.contains(&attribute)).then_some(attribute));
    };
    lookup.exprs.iter().for_each(|expr| expr.walk(&mut note));
    attributes
}

/// Whether the lookup may go on from a relationship to what its ends hold.
pub fn reads_ends(lookup: &LookupSpec) -> bool {
    !lookup.exprs.iter().all(|expr| expr.as_attribute().is_some())
        && attributes(lookup).iter().any(|attribute| matches!(attribute, Attribute::Start | Attribute::End))
}

/// `kinds` are those of the lookup's arguments.
pub fn records(lookup: &LookupSpec, kinds: &[Type]) -> Vec<PatternSpec> {
    let is_direct = lookup.exprs.iter().all(|expr| expr.as_attribute().is_some());
    let entities = [(Entity::Node, Type::NODE), (Entity::Relationship, Type::RELATIONSHIP)].into_iter();
    let wanted = entities.filter(|(_, wanted)| !is_direct || kinds.iter().any(|kind| kind.may_be(*wanted)));
    wanted.map(|(entity, _)| records_of(entity, &attributes(lookup))).collect()
}

fn records_of(entity: Entity, attributes: &[Attribute]) -> PatternSpec {
    let (mut pattern, element, ends) = match entity {
        Entity::Node => (vertices(&[FROM]), FROM, Vec::new()),
        Entity::Relationship => {
            (one_hop(Hop { types: Vec::new(), direction: Some(Direction::Outgoing) }), RELATIONSHIP, vec![FROM, TO])
        }
    };
    let read = |attribute: &Attribute| Expr::Var(element).attribute(attribute.clone());
    let (mut keys, mut values) = (Vec::new(), Vec::new());
    for attribute in attributes {
        let Attribute::Property(key) = attribute else { continue };
        keys.push(key.text().clone());
        values.push(read(attribute));
    }
    let only_some_properties = values.len() == attributes.len();
    if only_some_properties {
        let tests = values.iter().map(|value| Operation::Unary(UnaryOp::IsNotNull).of([value.clone()]));
        pattern.predicates.push(Expr::Apply(Operation::Or, tests.collect()));
    }
    let properties = match attributes.contains(&Attribute::Properties) {
        true => read(&Attribute::Properties),
        false => Expr::Apply(Operation::Map(keys), values),
    };
    let mut outputs = vec![Expr::Var(element), properties];
    if !only_some_properties {
        let needs_element_id = attributes.contains(&Attribute::ElementId);
        outputs.push(read(&Attribute::Labels));
        outputs.push(if needs_element_id { read(&Attribute::ElementId) } else { Expr::Literal(Value::Null) });
        outputs.extend(ends.into_iter().map(Expr::Var));
    }
    PatternSpec { pattern, outputs }
}

/// An element without a record has none of the properties that were asked for.
pub fn read_record(record: &[Value], attribute: &Attribute) -> Value {
    let column = |at: usize| record.get(at).cloned().unwrap_or_default();
    let labels = record.get(2).and_then(Value::as_list).unwrap_or_default();
    let property = |map: &Map, key: &Name| map.get(key.text()).cloned().unwrap_or_default();
    match (attribute, record.get(1)) {
        (Attribute::Property(key), Some(Value::Map(map))) => property(map, key),
        (Attribute::Property(_), _) => Value::Null,
        (Attribute::Properties, _) => column(1),
        (Attribute::Labels, _) => column(2),
        (Attribute::HasLabel(label), _) => labels.iter().any(|it| it.as_str() == Some(label.text())).into(),
        (Attribute::Type, _) => labels.first().cloned().unwrap_or_default(),
        (Attribute::ElementId, _) => column(3),
        (Attribute::Start, _) => column(4),
        (Attribute::End, _) => column(5),
    }
}

pub fn ends_of_record(record: &[Value]) -> &[Value] {
    record.get(4..).unwrap_or_default()
}

/// What the lookup would run as a query of its own, which takes the whole graph.
pub fn recomputed_construct(lookup: &LookupSpec) -> Option<&'static str> {
    let mut construct = None;
    let mut note = |part: &Expr| {
        let Expr::Apply(Operation::Subquery(subquery), _) = part else { return };
        let has_edge = |test: &dyn Fn(&Edge) -> bool| {
            subquery.plan.any(|op| matches!(op, Op::Match(pattern) if pattern.edges.iter().any(test)))
        };
        let has_rounds = |edge: &Edge| edge.repetition().is_some_and(|it| it.hops.len() > 1);
        construct = Some(if subquery.plan.any(|op| matches!(op, Op::GetView(scan) if scan.key.is_some())) {
            "a view with parameters"
        } else if has_edge(&Edge::is_search) || subquery.plan.any(|op| matches!(op, Op::Shortest { .. })) {
            "shortest paths"
        } else if has_edge(&has_rounds) {
            "a quantified path of several relationships"
        } else if has_edge(&|edge| edge.repetition().is_some()) {
            "a path with a condition that can fail or uses outer variables"
        } else {
            "a subquery over a comprehension's variable, or one that can fail and stands under CASE, OR or AND"
        });
    };
    lookup.exprs.iter().for_each(|expr| expr.walk(&mut note));
    construct
}
