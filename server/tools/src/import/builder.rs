//! Gives the nodes their ids in the graph, and joins the relationships to them.

use std::fs::File;
use std::io::{BufWriter, Write};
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

/// The rows that are left out.
struct Faults {
    /// By entity.
    kinds: [FaultKind; 2],
    tolerance: u64,
    report: Option<BufWriter<File>>,
}

struct FaultKind {
    /// The flag that has such rows left out, unless it is given.
    missing_flag: Option<&'static str>,
    count: u64,
    first: Option<String>,
}

impl Faults {
    fn add(&mut self, entity: Entity, describe: impl Fn() -> String) -> Outcome {
        let kind = &mut self.kinds[entity as usize];
        kind.count += 1;
        let first = kind.first.get_or_insert_with(&describe);
        if let Some(flag) = kind.missing_flag {
            return Err(format!("{first}. To leave such rows out, give {flag}").into());
        }
        if let Some(report) = &mut self.report {
            writeln!(report, "{}", describe()).map_err(cannot_report)?;
        }
        if self.kinds[0].count + self.kinds[1].count > self.tolerance {
            return Err(format!(
                "{}. That is more bad rows than --bad-tolerance {} allows",
                describe(),
                self.tolerance
            )
            .into());
        }
        Ok(())
    }
}

fn cannot_report(error: std::io::Error) -> String {
    format!("cannot write the file of --report-file: {error}")
}

pub struct Builder {
    graph: BulkLoader,
    spaces: HashMap<String, IdSpace>,
    faults: Faults,
}

impl Builder {
    pub fn new(flags: &Flags) -> Outcome<Self> {
        let kinds = [
            (flags.skip_duplicate_nodes, "--skip-duplicate-nodes"),
            (flags.skip_bad_relationships, "--skip-bad-relationships"),
        ]
        .map(|(is_given, flag)| FaultKind { missing_flag: (!is_given).then_some(flag), count: 0, first: None });
        let report = flags.report_file.as_ref().filter(|_| !flags.skip_bad_entries_logging).map(File::create);
        let report = report.transpose().map_err(cannot_report)?.map(BufWriter::new);
        let faults = Faults { kinds, tolerance: u64::try_from(flags.bad_tolerance).unwrap_or(u64::MAX), report };
        Ok(Self { graph: BulkLoader::default(), spaces: HashMap::default(), faults })
    }

    pub fn add(&mut self, Batch { source, nodes, relationships }: Batch) -> Outcome {
        self.add_nodes(&source, nodes)?;
        match &source.ids {
            [_, Some(start), Some(end)] => self.add_relationships(&source, [start, end], relationships),
            _ => Ok(()),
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
                self.faults.add(Entity::Node, || source.fault(line, column, "an earlier node", id) + advice)?;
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
            self.faults.add(Entity::Relationship, describe)?;
        }
        Ok(())
    }

    pub fn finish(mut self, notes: &mut Vec<String>) -> Outcome<BulkLoader> {
        self.faults.report.iter_mut().try_for_each(Write::flush).map_err(cannot_report)?;
        for (FaultKind { count, first, .. }, what) in self.faults.kinds.into_iter().zip(["nodes", "relationships"]) {
            notes.extend(first.map(|first| format!("skipped {what}: {count}. The first is at {first}")));
        }
        Ok(self.graph)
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
