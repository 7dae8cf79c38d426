//! The functions of APOC that aggregate, or read the graph or the clock. Each is [written in Cypher](super::expansion).

use retegraph_storage::{Direction, Result};
use retegraph_syntax::ast::{self, ExprKind};

use super::Binder;
use super::expr::Typed;
use super::forms::{Bind, Form, FormCall, form};
use crate::Type;
use crate::functions::apoc::RelationshipFilter;
use crate::plan::aggregate::AggregateFunction;

const ANY: Type = Type::ANY;
const STRING: Type = Type::STRING;
const INTEGER: Type = Type::INTEGER;
const NUMBER: Type = Type::NUMBER;
const NODE_AND_TYPES: &[Type] = &[Type::NODE, STRING];

const TO_JSON: &str = "internal.apoc.convert.toJson(value,
    [n IN internal.apoc.nodesIn(value) |
        [n, {id: toString(id(n)), type: 'node', labels: labels(n), properties: properties(n)}]] +
    [r IN internal.apoc.relationshipsIn(value) |
        [r, {id: toString(id(r)), type: 'relationship', label: type(r), properties: properties(r),
            start: {id: toString(id(startNode(r))), labels: labels(startNode(r)), properties: properties(startNode(r))},
            end: {id: toString(id(endNode(r))), labels: labels(endNode(r)), properties: properties(endNode(r))}}]])";
const FIRST_COLUMN: &str =
    "COLLECT { CALL internal.apoc.cypher.runFirstColumn(statement, params) YIELD value RETURN value }";

const fn aggregate(
    heading: &'static str,
    description: &'static str,
    parameters: &'static [Type],
    returns: Type,
    bind: Bind,
) -> Form {
    Form { is_aggregating: true, ..form(heading, description, parameters, returns, bind) }
}

pub(super) const FORMS: &[Form] = &[
    aggregate("apoc.agg.first(value)", "The first value that is not null.", &[ANY], ANY, |binder, call| {
        binder.collected(call, "head(values)")
    }),
    aggregate("apoc.agg.last(value)", "The last value that is not null.", &[ANY], ANY, |binder, call| {
        binder.collected(call, "last(values)")
    }),
    aggregate(
        "apoc.agg.nth(value, offset)",
        "The value at a position, counted from 0. The last is -1.",
        &[ANY, INTEGER],
        ANY,
        |binder, call| binder.collected(call, "values[offset]"),
    ),
    aggregate(
        "apoc.agg.slice(value, start?, length?)",
        "So many values from a position on.",
        &[ANY, INTEGER, INTEGER],
        Type::LIST,
        |binder, call| {
            binder.collected(
                call,
                "values[coalesce(start, 0)..][..CASE WHEN length >= 0 THEN length ELSE size(values) END]",
            )
        },
    ),
    aggregate("apoc.agg.median(value)", "The median of the values.", &[NUMBER], NUMBER, |binder, call| {
        let half = ast::Expr { kind: ExprKind::Float(0.5), span: call.span };
        binder.aggregate(AggregateFunction::PercentileCont, call.distinct, &[call.args[0].clone(), half], call.span)
    }),
    aggregate("apoc.agg.product(value)", "The product of the values.", &[NUMBER], NUMBER, |binder, call| {
        binder.collected(call, "internal.apoc.agg.product(values)")
    }),
    aggregate(
        "apoc.agg.percentiles(value, percentiles?)",
        "The values at these percentiles, by default 0.5, 0.75, 0.9, 0.95 and 0.99.",
        &[NUMBER, NUMBER.list()],
        Type::LIST,
        |binder, call| binder.collected(call, "internal.apoc.agg.percentiles(values, percentiles)"),
    ),
    aggregate(
        "apoc.agg.statistics(value, percentiles?)",
        "A map of `total`, `min`, `minNonZero`, `max`, `mean`, `stdev` and the percentiles.",
        &[NUMBER, NUMBER.list()],
        Type::MAP,
        |binder, call| binder.collected(call, "internal.apoc.agg.statistics(values, percentiles)"),
    ),
    aggregate(
        "apoc.agg.maxItems(item, value, groupLimit?)",
        "A map of the greatest `value` and the `items` that have it.",
        &[ANY, ANY, INTEGER],
        Type::MAP,
        |binder, call| binder.collected_pairs(call, "internal.apoc.agg.maxItems(values, groupLimit)"),
    ),
    aggregate(
        "apoc.agg.minItems(item, value, groupLimit?)",
        "A map of the least `value` and the `items` that have it.",
        &[ANY, ANY, INTEGER],
        Type::MAP,
        |binder, call| binder.collected_pairs(call, "internal.apoc.agg.minItems(values, groupLimit)"),
    ),
    aggregate(
        "apoc.agg.graph(element)",
        "A map of the distinct `nodes` and `relationships` within the values.",
        &[ANY],
        Type::MAP,
        |binder, call| {
            binder.collected(
                call,
                "{nodes: internal.apoc.nodesIn(values), relationships: internal.apoc.relationshipsIn(values)}",
            )
        },
    ),
    form(
        "apoc.node.degree(node, types?)",
        "The number of a node's relationships, or of those such as `'A|B>|<C'`.",
        NODE_AND_TYPES,
        INTEGER,
        |binder, call| binder.over_relationships(call, None, ["COUNT {", "}"]),
    ),
    form(
        "apoc.node.degree.in(node, types?)",
        "The number of a node's incoming relationships.",
        NODE_AND_TYPES,
        INTEGER,
        |binder, call| binder.over_relationships(call, Some(Direction::Incoming), ["COUNT {", "}"]),
    ),
    form(
        "apoc.node.degree.out(node, types?)",
        "The number of a node's outgoing relationships.",
        NODE_AND_TYPES,
        INTEGER,
        |binder, call| binder.over_relationships(call, Some(Direction::Outgoing), ["COUNT {", "}"]),
    ),
    form(
        "apoc.node.relationship.exists(node, types?)",
        "Whether a node has a relationship, or one such as `'A|B>|<C'`.",
        NODE_AND_TYPES,
        Type::BOOLEAN,
        |binder, call| binder.over_relationships(call, None, ["EXISTS {", "}"]),
    ),
    form(
        "apoc.node.relationship.types(node, types?)",
        "The types of a node's relationships.",
        NODE_AND_TYPES,
        STRING.list(),
        |binder, call| {
            binder.over_relationships(call, None, ["COLLECT {", "RETURN DISTINCT type(r) AS name ORDER BY name }"])
        },
    ),
    form(
        "apoc.node.relationships.exist(node, types?)",
        "A map of each part of `'A|B>|<C'` to whether the node has such a relationship.",
        NODE_AND_TYPES,
        Type::MAP,
        |binder, call| {
            binder.expand(
                call,
                "CASE WHEN node IS NOT NULL AND types <> '' THEN
            apoc.map.fromPairs([part IN split(types, '|') | [part, apoc.node.relationship.exists(node, part)]]) END",
            )
        },
    ),
    form("apoc.node.labels(node)", "The labels of a node.", &[Type::NODE], STRING.list(), |binder, call| {
        binder.expand(call, "labels(node)")
    }),
    form("apoc.node.id(node)", "The id of a node.", &[Type::NODE], INTEGER, |binder, call| {
        binder.expand(call, "id(node)")
    }),
    form("apoc.rel.id(rel)", "The id of a relationship.", &[Type::RELATIONSHIP], INTEGER, |binder, call| {
        binder.expand(call, "id(rel)")
    }),
    form("apoc.rel.type(rel)", "The type of a relationship.", &[Type::RELATIONSHIP], STRING, |binder, call| {
        binder.expand(call, "type(rel)")
    }),
    form(
        "apoc.label.exists(node, label)",
        "Whether a node has the label, or a relationship the type.",
        &[Type::ELEMENT, STRING],
        Type::BOOLEAN,
        |binder, call| binder.expand(call, "node IS NOT NULL AND label IS NOT NULL AND node:$(label)"),
    ),
    form(
        "apoc.coll.sortNodes(coll, prop)",
        "Nodes in descending order of a property, or in ascending order of `'^key'`.",
        &[Type::LIST, STRING],
        Type::LIST,
        |binder, call| {
            binder.expand(
                call,
                "[entry IN apoc.coll.sortMaps([item IN coll | {item: item, key: item[ltrim(prop, '^')]}],
            CASE WHEN prop STARTS WITH '^' THEN '^key' ELSE 'key' END) | entry.item]",
            )
        },
    ),
    form(
        "apoc.map.groupBy(values, key)",
        "A map of each value of the key to the last map, node or relationship that has it.",
        &[Type::LIST, STRING],
        Type::MAP,
        |binder, call| binder.expand(call, "apoc.map.fromPairs([item IN values | [item[key], item]])"),
    ),
    form(
        "apoc.map.groupByMulti(values, key)",
        "A map of each value of the key to the maps, nodes or relationships that have it.",
        &[Type::LIST, STRING],
        Type::MAP,
        |binder, call| binder.expand(call, "internal.apoc.map.groupByMulti([item IN values | [item[key], item]])"),
    ),
    form(
        "apoc.map.fromNodes(label, prop)",
        "A map of each value of a property to a node with the label that has it.",
        &[STRING; 2],
        Type::MAP,
        |binder, call| {
            binder.expand(
                call,
                "apoc.map.fromPairs(COLLECT { MATCH (n:$(label)) RETURN [n[prop], n] AS pair ORDER BY id(n) })",
            )
        },
    ),
    form("apoc.convert.toJson(value)", "Any value as JSON.", &[ANY], STRING, |binder, call| {
        binder.expand(call, TO_JSON)
    }),
    form(
        "apoc.convert.getJsonProperty(node, key, path?)",
        "The value that a property's JSON text stands for, or the one at a path in it.",
        &[Type::ELEMENT, STRING, STRING],
        ANY,
        |binder, call| binder.expand(call, "apoc.json.path(node[key], coalesce(path, ''))"),
    ),
    form(
        "apoc.convert.getJsonPropertyMap(node, key, path?)",
        "The map that a property's JSON text stands for, or the one at a path in it.",
        &[Type::ELEMENT, STRING, STRING],
        Type::MAP,
        |binder, call| binder.expand(call, "apoc.convert.fromJsonMap(node[key], coalesce(path, ''))"),
    ),
    form("apoc.date.currentTimestamp()", "The milliseconds since 1970.", &[], INTEGER, |binder, call| {
        binder.expand(call, "timestamp()")
    }),
    form(
        "apoc.cypher.runFirstColumnMany(statement, params)",
        "The first column of a query that only reads.",
        &[STRING, Type::MAP],
        Type::LIST,
        |binder, call| binder.running(call, FIRST_COLUMN),
    ),
    form(
        "apoc.cypher.runFirstColumnSingle(statement, params)",
        "The first value of a query that only reads.",
        &[STRING, Type::MAP],
        ANY,
        |binder, call| binder.running(call, &format!("head({FIRST_COLUMN})")),
    ),
];

impl Binder<'_> {
    /// `body` has the list of the first argument's values, as `values`.
    fn collected(&mut self, call: &FormCall, body: &str) -> Result<Typed> {
        self.over_collected(call, &call.args[..1], 1, body)
    }

    /// The same for pairs of the first two arguments.
    fn collected_pairs(&mut self, call: &FormCall, body: &str) -> Result<Typed> {
        self.over_collected(
            call,
            &[ast::Expr { kind: ExprKind::List(call.args[..2].to_vec()), span: call.span }],
            2,
            body,
        )
    }

    fn over_collected(
        &mut self,
        call: &FormCall,
        item: &[ast::Expr],
        first_setting: usize,
        body: &str,
    ) -> Result<Typed> {
        let values = self.aggregate(AggregateFunction::Collect, call.distinct, item, call.span)?;
        self.check_type(values.1.item(), call.declaration.parameters[0], call.args[0].span)?;
        let mut arguments = self.named_arguments(call, first_setting)?;
        arguments.push(("values", values));
        self.expand_with(call, arguments, body)
    }

    /// A subquery over the relationships `r` of `node` that `types` names.
    fn over_relationships(
        &mut self,
        call: &FormCall,
        only: Option<Direction>,
        [open, close]: [&str; 2],
    ) -> Result<Typed> {
        let written = match call.args.get(1).map(|types| &types.kind) {
            None => plain_pattern("", only),
            Some(ExprKind::String(types)) => plain_pattern(types, only),
            Some(_) => None,
        };
        let filter = "WHERE internal.apoc.node.takes(types, type(r), startNode(r) = node, endNode(r) = node)";
        let pattern = written.unwrap_or_else(|| format!("{} {filter}", pattern("", only)));
        self.expand(call, &format!("CASE WHEN node IS NOT NULL THEN {open} MATCH {pattern} {close} END"))
    }

    fn running(&mut self, call: &FormCall, body: &str) -> Result<Typed> {
        self.refuse_in_view(call.span, || format!("call {}(): write its query as a subquery", call.declaration.name))?;
        self.expand(call, body)
    }
}

fn pattern(types: &str, direction: Option<Direction>) -> String {
    match direction {
        Some(Direction::Outgoing) => format!("(node)-[r{types}]->()"),
        Some(Direction::Incoming) => format!("(node)<-[r{types}]-()"),
        None => format!("(node)-[r{types}]-()"),
    }
}

/// A pattern that needs no filter, if there is one. Only names of letters, digits and underscores become its text.
fn plain_pattern(types: &str, only: Option<Direction>) -> Option<String> {
    const MAX_TYPES: usize = 32;
    let filters: Vec<_> = RelationshipFilter::parse(types).take(MAX_TYPES + 1).collect();
    let direction = filters[0].direction;
    if filters.len() > MAX_TYPES
        || filters.iter().any(|filter| filter.direction != direction)
        || direction.and(only).is_some()
    {
        return None;
    }
    if filters.iter().any(|filter| filter.kind.is_none()) {
        return Some(pattern("", direction.or(only)));
    }
    let is_plain = |name: &&str| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let names: Option<Vec<&str>> = filters.iter().map(|filter| filter.kind.filter(is_plain)).collect();
    Some(pattern(&format!(":`{}`", names?.join("`|`")), direction.or(only)))
}
