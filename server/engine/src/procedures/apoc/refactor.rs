//! `apoc.refactor.mergeNodes`.

use std::collections::BTreeMap;

use foldhash::HashSet;
use retegraph_query::Type;
use retegraph_query::ast::BinaryOp;
use retegraph_query::exec::{Execution, storable, unwound};
use retegraph_query::functions::operators;
use retegraph_storage::{
    Direction, Entity, Error, Excerpt, GraphWriter, Header, NodeId, Properties, Reader, Relationship, RelationshipId,
    Result, Text, Value,
};

use super::arguments::{Config, Entries, ids, set_properties};
use super::create::{add_relationship, rows};
use crate::procedures::compat::map;
use crate::procedures::{Definition, Procedure, Table};

pub fn procedures() -> Vec<Procedure> {
    vec![
        Definition::new(
            "apoc.refactor.mergeNodes",
            "Gives the first node the labels, properties and relationships of the others, and deletes those.",
        )
        .takes(&[("nodes", Type::NODE.list()), ("config", Type::MAP)], [map([])])
        .gives(&[("node", Type::NODE)])
        .writing(merge_nodes),
    ]
}

/// What becomes of a key that both elements have.
#[derive(Clone, Copy)]
enum Rule {
    Discard,
    Overwrite,
    Combine,
}

impl Rule {
    fn named(name: &Value) -> Result<Self> {
        match name.as_str().map(str::to_lowercase).as_deref() {
            Some("discard") => Ok(Self::Discard),
            Some("overwrite" | "override") => Ok(Self::Overwrite),
            Some("combine") => Ok(Self::Combine),
            _ => Err(Error::argument(format!(
                "Properties are merged by 'discard', 'overwrite' or 'combine', and not by {}",
                Excerpt(name)
            ))),
        }
    }
}

struct Merger<'a> {
    writer: &'a mut GraphWriter,
    state: &'a mut Execution,
    /// By a key or a regular expression. The longest come first, so that `.*` is the last resort.
    rules: Vec<(Text, Rule)>,
    /// `None` overwrites in nodes, and combines in relationships.
    default_rule: Option<Rule>,
    keeps_lists_of_one: bool,
    makes_loops: bool,
}

fn merge_nodes(args: &[Value], writer: &mut GraphWriter, state: &mut Execution) -> Result<Table> {
    let (config, mut nodes, mut seen) =
        (Config(&args[1]), ids(Entity::Node, &args[0], writer.graph(), state)?, HashSet::default());
    nodes.retain(|id| seen.insert(*id));
    let Some((&target, sources)) = nodes.split_first() else { return Ok(Table::new()) };
    let (mut rules, default_rule) = match config.get("properties") {
        Some(Value::Map(rules)) => (
            rules.iter().map(|(key, rule)| Ok((key.clone(), Rule::named(rule)?))).collect::<Result<Vec<_>>>()?,
            Some(Rule::Overwrite),
        ),
        rule => (Vec::new(), rule.map(Rule::named).transpose()?),
    };
    rules.sort_by_key(|rule| std::cmp::Reverse(rule.0.len()));
    let (keeps_lists_of_one, makes_loops) =
        (config.flag("singleElementAsArray", false)?, config.flag("produceSelfRel", true)?);
    let mut merger = Merger { writer, state, rules, default_rule, keeps_lists_of_one, makes_loops };
    let (old_loops, mut relationships): (Vec<_>, Vec<_>) =
        merger.relationships_of(NodeId(target))?.into_iter().partition(|it| it.1.start == it.1.end);
    for source in sources {
        relationships.extend(merger.absorb(NodeId(target), NodeId(*source))?);
    }
    if config.flag("mergeRels", false)? && !sources.is_empty() {
        merger.merge_parallel(&relationships)?;
        if !config.flag("preserveExistingSelfRels", true)? {
            old_loops.into_iter().try_for_each(|(id, _)| merger.delete(id))?;
        }
    }
    Ok(rows(Entity::Node, vec![target]))
}

impl Merger<'_> {
    fn reader(&mut self) -> Reader<'_> {
        Reader::new(self.writer.graph(), self.state.reads.as_mut())
    }

    fn properties(&mut self, entity: Entity, id: u32) -> Result<Properties> {
        self.reader().properties(entity, id).ok_or_else(|| entity.deleted(id))
    }

    fn relationships_of(&mut self, node: NodeId) -> Result<Vec<(RelationshipId, Header)>> {
        let (mut reader, mut lanes, mut ids) = (self.reader(), Vec::new(), Vec::new());
        reader.for_each_lane(node, &[Direction::Outgoing, Direction::Incoming], &[], |lane| lanes.push(lane));
        lanes
            .into_iter()
            .for_each(|lane| reader.links(node, lane.links(None), usize::MAX, |link| ids.push(link.relationship)));
        ids.sort_unstable();
        ids.dedup();
        let found: Vec<_> = ids.into_iter().filter_map(|id| Some((id, reader.header(id)?))).collect();
        self.state.budget.spend(found.len()).map(|()| found)
    }

    fn delete(&mut self, id: RelationshipId) -> Result<()> {
        self.state.counters.relationships_deleted += u64::from(self.writer.delete_relationship(id));
        self.state.budget.spend(4)
    }

    /// Returns the relationships that the target gets.
    fn absorb(&mut self, target: NodeId, source: NodeId) -> Result<Vec<(RelationshipId, Header)>> {
        self.merge_properties(Entity::Node, target.0, source.0)?;
        let labels = self.reader().labels(Entity::Node, source.0).unwrap_or_default();
        self.state.counters.labels_added += self.writer.add_labels(target, &labels)? as u64;
        let mut moved = Vec::new();
        for (id, old) in self.relationships_of(source)? {
            let properties = self.properties(Entity::Relationship, id.0)?;
            self.delete(id)?;
            let [start, end] = [old.start, old.end].map(|node| if node == source { target } else { node });
            if start != end || old.start == old.end || self.makes_loops {
                let new = Relationship { kind: old.kind, start, end, properties };
                let header = new.header();
                moved.push((RelationshipId(add_relationship(new, self.writer, self.state)?), header));
            }
        }
        self.state.counters.nodes_deleted += u64::from(self.writer.delete_node(source));
        Ok(moved)
    }

    /// Of those with one type and the same ends, the first stays.
    fn merge_parallel(&mut self, relationships: &[(RelationshipId, Header)]) -> Result<()> {
        let mut firsts = BTreeMap::new();
        for &(id, header) in relationships {
            if self.reader().header(id).is_none() {
                continue;
            }
            let first = *firsts.entry((header.kind, header.start, header.end)).or_insert(id);
            if first != id {
                self.merge_properties(Entity::Relationship, first.0, id.0)?;
                self.delete(id)?;
            }
        }
        Ok(())
    }

    fn merge_properties(&mut self, entity: Entity, target: u32, source: u32) -> Result<()> {
        let (own, others, mut changes) =
            (self.properties(entity, target)?, self.properties(entity, source)?, Entries::new());
        for (key, value) in others.iter() {
            let name = self.writer.graph().names().text(key);
            match (own.get(key), self.rule_for(entity, name)?) {
                (None, _) | (_, Rule::Overwrite) => changes.push((key, value.clone())),
                (Some(_), Rule::Discard) => {}
                (Some(own), Rule::Combine) => changes.push((key, self.combined(own, value)?)),
            }
        }
        set_properties(entity, target, &changes, self.writer, self.state)
    }

    fn rule_for(&mut self, entity: Entity, key: Text) -> Result<Rule> {
        if let Some((_, rule)) = self.rules.iter().find(|rule| rule.0 == key) {
            return Ok(*rule);
        }
        let key = Value::from(key);
        for (pattern, rule) in &self.rules {
            let matches =
                |environment: &mut _| operators::binary(BinaryOp::Matches, &key, &pattern.clone().into(), environment);
            if self.state.in_environment(matches)? == Value::Bool(true) {
                return Ok(*rule);
            }
        }
        Ok(self.default_rule.unwrap_or(if entity == Entity::Node { Rule::Overwrite } else { Rule::Combine }))
    }

    /// The distinct values of both. A list has one type of item, so mixed ones become strings.
    fn combined(&mut self, own: &Value, other: &Value) -> Result<Value> {
        Value::check_size(own.size_in_bytes() + other.size_in_bytes())?;
        let mut seen = HashSet::default();
        let items: Vec<Value> =
            unwound(own).iter().chain(unwound(other)).filter(|item| seen.insert(item.canonical())).cloned().collect();
        let as_text = |item: &Value| if item.as_str().is_some() { item.clone() } else { item.to_string().into() };
        let value = match &items[..] {
            [only] if !self.keeps_lists_of_one => only.clone(),
            _ => Some(Value::from(items.clone()))
                .filter(Value::is_storable)
                .unwrap_or_else(|| items.iter().map(as_text).collect()),
        };
        storable(value, &mut self.state.budget)
    }
}
