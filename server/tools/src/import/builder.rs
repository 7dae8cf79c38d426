//! Gives the nodes their ids in the graph, and joins the relationships to them.

use std::path::PathBuf;
use std::sync::Arc;

use foldhash::HashMap;
use retegraph_storage::{BulkLoader, Entity, Node, NodeId, Properties, Relationship, Token};

use super::Flags;
use super::header::{IdColumn, Role};
use super::values::excerpt;
use crate::Outcome;

/// An id as the files give it.
pub enum Id {
    Number(i64),
    Text(Box<str>),
}

impl Id {
    /// Most string ids are plain numbers, which need no allocation. `007` and `+7` stay apart from `7`.
    pub fn of_text(text: &str) -> Self {
        let digits = text.strip_prefix('-').unwrap_or(text);
        let is_plain = text == "0" || digits.starts_with(|first| matches!(first, '1'..='9'));
        text.parse().ok().filter(|_| is_plain).map_or_else(|| Self::Text(text.into()), Self::Number)
    }
}

pub struct Source {
    pub path: PathBuf,
    /// By role.
    pub ids: [Option<IdColumn>; 3],
}

pub struct NodeRow {
    pub line: u64,
    pub id: Option<Id>,
    pub node: Node,
}

pub struct RelationshipRow {
    pub line: u64,
    pub ends: [Id; 2],
    pub kind: Token,
    pub properties: Properties,
}

pub struct Batch {
    pub source: Arc<Source>,
    pub nodes: Vec<NodeRow>,
    pub relationships: Vec<RelationshipRow>,
}

#[derive(Default)]
struct IdSpace {
    numbers: HashMap<i64, NodeId>,
    texts: HashMap<Box<str>, NodeId>,
}

impl IdSpace {
    fn find(&self, id: &Id) -> Option<NodeId> {
        match id {
            Id::Number(number) => self.numbers.get(number).copied(),
            Id::Text(text) => self.texts.get(text).copied(),
        }
    }

    fn insert(&mut self, id: Id, node: NodeId) {
        match id {
            Id::Number(number) => self.numbers.insert(number, node),
            Id::Text(text) => self.texts.insert(text, node),
        };
    }
}

/// The rows with one kind of fault.
struct Faults {
    are_skipped: bool,
    count: u64,
    first: Option<String>,
}

impl Faults {
    fn add(&mut self, describe: impl FnOnce() -> String) -> Outcome {
        self.count += 1;
        let first = self.first.get_or_insert_with(describe);
        if self.are_skipped { Ok(()) } else { Err(first.as_str().into()) }
    }
}

pub struct Builder {
    graph: BulkLoader,
    spaces: HashMap<String, IdSpace>,
    /// By entity.
    faults: [Faults; 2],
}

impl Builder {
    pub fn new(flags: &Flags) -> Self {
        let faults = [flags.skip_duplicate_nodes, flags.skip_bad_relationships].map(|are_skipped| Faults {
            are_skipped,
            count: 0,
            first: None,
        });
        Self { graph: BulkLoader::default(), spaces: HashMap::default(), faults }
    }

    pub fn add(&mut self, Batch { source, nodes, relationships }: Batch) -> Outcome {
        match &source.ids {
            [_, Some(start), Some(end)] => self.add_relationships(&source, [start, end], relationships),
            _ => self.add_nodes(&source, nodes),
        }
    }

    fn add_nodes(&mut self, source: &Source, rows: Vec<NodeRow>) -> Outcome {
        let Some(column) = &source.ids[Role::Own as usize] else {
            return Ok(rows.into_iter().try_for_each(|row| self.graph.add_node(&row.node).map(drop))?);
        };
        let space = self.spaces.entry(column.space.clone()).or_default();
        for NodeRow { line, id, node } in rows {
            if let Some(id) = id.as_ref().filter(|id| space.find(id).is_some()) {
                let advice = if column.space.is_empty() {
                    ". If files reuse ids, give each a space, as in :ID(Person)"
                } else {
                    ""
                };
                self.faults[Entity::Node as usize]
                    .add(|| source.fault(line, column, "an earlier node", id) + advice)?;
                continue;
            }
            let node = self.graph.add_node(&node)?;
            id.into_iter().for_each(|id| space.insert(id, node));
        }
        Ok(())
    }

    fn add_relationships(&mut self, source: &Source, columns: [&IdColumn; 2], rows: Vec<RelationshipRow>) -> Outcome {
        let spaces = columns.map(|column| self.spaces.get(&column.space));
        // In a loop of their own, the lookups wait for memory together.
        let found: Vec<_> = rows.iter().map(|row| [0, 1].map(|side| spaces[side]?.find(&row.ends[side]))).collect();
        for (RelationshipRow { line, ends, kind, properties }, found) in rows.into_iter().zip(found) {
            if let [Some(start), Some(end)] = found {
                self.graph.add_relationship(&Relationship { kind, start, end, properties })?;
                continue;
            }
            let side = usize::from(found[0].is_some());
            let advice =
                if spaces[side].is_none() { ". No file of nodes has an :ID column for this id space" } else { "" };
            let describe = || source.fault(line, columns[side], "no node", &ends[side]) + advice;
            self.faults[Entity::Relationship as usize].add(describe)?;
        }
        Ok(())
    }

    pub fn finish(self, notes: &mut Vec<String>) -> BulkLoader {
        for (Faults { count, first, .. }, what) in self.faults.into_iter().zip(["nodes", "relationships"]) {
            notes.extend(first.map(|first| format!("skipped {what}: {count}. The first is at {first}")));
        }
        self.graph
    }
}

impl Source {
    fn fault(&self, line: u64, column: &IdColumn, subject: &str, id: &Id) -> String {
        let id = match id {
            Id::Number(number) => number.to_string(),
            Id::Text(text) => excerpt(text),
        };
        let space =
            if column.space.is_empty() { String::new() } else { format!(" in the space {}", excerpt(&column.space)) };
        format!(
            "{}, line {line}, column {}: {subject} has the id {id}{space}",
            self.path.display(),
            column.position + 1
        )
    }
}
