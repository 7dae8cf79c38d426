//! The elements from which a match starts: a scan, an index seek or range, or an id.
//!
//! An access may give too many, never too few, since the predicates behind it are tested again. So when an index
//! is gone, or a seek's value fails to evaluate, it falls back to the scan.

use foldhash::HashMap;
use retegraph_storage::{Entity, Graph, IdSet, Name, Read, Result, Token, Value};
use smallvec::SmallVec;

use super::plan::{Access, Seek};
use crate::exec::{Context, unwound};
use crate::expr::Expr;
use crate::functions::parse_element_id;

const CHUNK_IDS: usize = 256;

pub(super) type Ids = SmallVec<[u32; 4]>;

pub enum Candidates {
    /// The id sets still to be walked, last first. `None` is the set of all.
    Scan {
        entity: Entity,
        sets: SmallVec<[Option<Token>; 2]>,
        next: u32,
    },
    Listed(smallvec::IntoIter<[u32; 4]>),
    Range(Box<Range>),
}

pub struct Range {
    index: (Entity, Token, Token),
    /// Where the next chunk starts, if one may follow. The inner `None` is the start of the index.
    resume: Option<Option<(Value, u32)>>,
    /// A bound, which tells the type of the keys that can match.
    sample: Value,
    upper: Option<Value>,
    chunk: std::vec::IntoIter<u32>,
}

/// Hash tables that stand in for a missing index, by entity, label and key. They make a value join a hash join.
#[derive(Default)]
pub struct SeekTables(HashMap<(Entity, Option<Token>, Token), SeekTable>);

#[derive(Default)]
struct SeekTable {
    /// The write count at the last seek. A table pays only if the graph stands still.
    writes: Option<u64>,
    ids: Option<HashMap<Value, Ids>>,
}

pub(super) fn id_set(graph: &Graph, entity: Entity, label: Option<Token>) -> Option<&IdSet> {
    label.map_or(Some(graph.all(entity)), |label| graph.labelled(entity, label))
}

impl Candidates {
    pub fn open(access: &Access, entity: Entity, frame: &[Value], cx: &mut Context) -> Result<Self> {
        let (found, labels) = match access {
            Access::Scan(labels) => (None, labels.as_slice()),
            Access::Seek(seek) => (seek.ids(entity, usize::MAX, frame, cx)?.map(Self::listed), seek.label.as_slice()),
            Access::Computed(key) => (key.seek(frame, cx)?.map(Self::listed), key.label.as_slice()),
            Access::AnyOf(seeks) => (Self::any_of(seeks, entity, frame, cx)?, seeks[0].label.as_slice()),
            Access::Range { label, key, lower, upper, prefix } => {
                let mut bound = |expr: &Option<Expr>| expr.as_ref().map_or(Ok(None), |expr| expr.try_eval(frame, cx));
                let (lower, upper) = (bound(lower)?, bound(upper)?);
                (
                    Range::open(entity, label, key, lower, upper, *prefix, cx).map(Self::Range),
                    std::slice::from_ref(label),
                )
            }
            Access::Id { value, many } => {
                (value.try_eval(frame, cx)?.map(|value| Self::by_id(entity, &value, *many, cx)), &[][..])
            }
        };
        Ok(found.unwrap_or_else(|| Self::scan(entity, labels, cx)))
    }

    /// The nodes that an index gives, if it exists and they are fewer than `limit`.
    pub fn seek_fewer_than(limit: usize, seek: &Seek, frame: &[Value], cx: &mut Context) -> Result<Option<Self>> {
        Ok(seek.ids(Entity::Node, limit, frame, cx)?.filter(|ids| ids.len() < limit).map(Self::listed))
    }

    fn any_of(seeks: &[Seek], entity: Entity, frame: &[Value], cx: &mut Context) -> Result<Option<Self>> {
        let mut ids = Ids::new();
        for seek in seeks {
            let Some(found) = seek.ids(entity, usize::MAX, frame, cx)? else { return Ok(None) };
            ids.extend(found);
        }
        ids.sort_unstable();
        ids.dedup();
        Ok(Some(Self::listed(ids)))
    }

    fn listed(ids: Ids) -> Self {
        Self::Listed(ids.into_iter())
    }

    fn scan(entity: Entity, labels: &[Name], cx: &mut Context) -> Self {
        if labels.is_empty() {
            cx.record(|| Read::Scan(entity, None));
            return Self::Scan { entity, sets: smallvec::smallvec![None], next: 0 };
        }
        labels.iter().for_each(|label| cx.record(|| Read::Scan(entity, Some(label.text()))));
        let sets = labels.iter().rev().filter_map(|label| label.find(cx.host.graph().names())).map(Some).collect();
        Self::Scan { entity, sets, next: 0 }
    }

    fn by_id(entity: Entity, value: &Value, many: bool, cx: &mut Context) -> Self {
        let id_of = |value: &Value| match value.canonical() {
            Value::Int(id) => u32::try_from(id).ok(),
            Value::String(text) => parse_element_id(entity, &text),
            Value::Relationship(id) => Some(id.0),
            _ => None,
        };
        let mut ids: Ids =
            if many { unwound(value) } else { std::slice::from_ref(value) }.iter().filter_map(id_of).collect();
        ids.sort_unstable();
        ids.dedup();
        ids.iter().for_each(|id| cx.record(|| Read::Header(entity, *id)));
        ids.retain(|id| cx.host.graph().content(entity, *id).is_some());
        Self::listed(ids)
    }

    #[inline]
    pub fn next(&mut self, graph: &Graph) -> Option<u32> {
        match self {
            Self::Listed(ids) => ids.next(),
            Self::Range(range) => range.next(graph),
            Self::Scan { entity, sets, next } => loop {
                if let Some(id) = id_set(graph, *entity, *sets.last()?).and_then(|ids| ids.next(*next)) {
                    *next = id + 1;
                    return Some(id);
                }
                sets.pop();
                *next = 0;
            },
        }
    }
}

impl Seek {
    /// Up to `limit` ids in ascending order, or `None` if the seek cannot be made. A limit asks for an index only.
    fn ids(&self, entity: Entity, limit: usize, frame: &[Value], cx: &mut Context) -> Result<Option<Ids>> {
        let mut values = SmallVec::<[Value; 2]>::new();
        for expr in &self.values {
            let Some(value) = expr.try_eval(frame, cx)? else { return Ok(None) };
            values.push(value.canonical());
        }
        let label_text = self.label.as_ref().map_or("", |label| label.text());
        let record = |key: &Name, value: &Value, cx: &mut Context| {
            cx.record(|| Read::Seek(entity, label_text, key.text(), Some(value)))
        };
        let composite;
        let wanted = match values.as_slice() {
            [one] => {
                if self.many {
                    unwound(one)
                } else {
                    std::slice::from_ref(one)
                }
            }
            parts => {
                composite = Value::from(parts.to_vec());
                // An element can also come to match by a change of one part, while it has all the others.
                self.keys.iter().zip(parts).for_each(|(key, part)| record(key, part, cx));
                std::slice::from_ref(&composite)
            }
        };
        wanted.iter().for_each(|value| record(&self.keys[0], value, cx));
        cx.spend(wanted.len())?;

        let graph = cx.host.graph();
        let label = self.label.as_ref().map(|label| label.find(graph.names()));
        let keys: Option<SmallVec<[Token; 2]>> = self.keys.iter().map(|key| key.find(graph.names())).collect();
        let (Some(keys), false) = (keys, label == Some(None)) else { return Ok(Some(Ids::new())) };
        let label = label.flatten();
        let mut ids: Ids = match label.and_then(|label| graph.index(entity, label, &keys)) {
            Some(index) => wanted.iter().flat_map(|value| index.seek(value)).take(limit).collect(),
            None if limit < usize::MAX || keys.len() > 1 => return Ok(None),
            None => seek_without_index(entity, label, keys[0], wanted, cx)?,
        };
        if wanted.len() > 1 && ids.len() < limit {
            ids.sort_unstable();
            ids.dedup();
        }
        Ok(Some(ids))
    }
}

fn seek_without_index(
    entity: Entity,
    label: Option<Token>,
    key: Token,
    wanted: &[Value],
    cx: &mut Context,
) -> Result<Ids> {
    let (graph, writes) = (cx.host.graph(), Some(cx.host.writes()));
    let Some(all) = id_set(graph, entity, label) else { return Ok(Ids::new()) };
    let keyed = all.iter().filter_map(|id| Some((graph.content(entity, id)?.1.get(key)?, id)));
    let table = cx.state.seek_tables.0.entry((entity, label, key)).or_default();
    if table.writes != writes {
        *table = SeekTable { writes, ids: None };
        if let [value] = wanted {
            cx.state.budget.spend(all.len())?;
            return Ok(keyed.filter(|(found, _)| found.equals(value) == Some(true)).map(|(_, id)| id).collect());
        }
    }
    let ids = table.ids.get_or_insert_with(|| {
        let mut ids = HashMap::<Value, Ids>::default();
        keyed.for_each(|(value, id)| ids.entry(value.canonical()).or_default().push(id));
        ids
    });
    Ok(wanted.iter().filter_map(|value| ids.get(value)).flatten().copied().collect())
}

impl Range {
    fn open(
        entity: Entity,
        label: &Name,
        key: &Name,
        lower: Option<Value>,
        mut upper: Option<Value>,
        prefix: bool,
        cx: &mut Context,
    ) -> Option<Box<Self>> {
        let names = cx.host.graph().names();
        let index = (entity, label.find(names)?, key.find(names)?);
        cx.host.graph().index(entity, index.1, &[index.2])?;
        // Lists that `<` can compare are not next to each other in the index.
        let sample = lower.clone().or(upper.clone()).filter(|sample| sample.as_list().is_none())?;
        if prefix {
            // Every string with the prefix sorts below the prefix with its last character raised.
            let mut text = sample.as_str()?.to_string();
            upper =
                text.pop().and_then(|last| char::from_u32(last as u32 + 1)).map(|next| format!("{text}{next}").into());
        }
        cx.record(|| Read::Seek(entity, label.text(), key.text(), None));
        let resume = Some(lower.map(|lower| (lower.canonical(), 0)));
        Some(Box::new(Self { index, resume, sample, upper, chunk: Vec::new().into_iter() }))
    }

    fn next(&mut self, graph: &Graph) -> Option<u32> {
        if let Some(id) = self.chunk.next() {
            return Some(id);
        }
        let (entity, label, key) = self.index;
        let comparable = |value: &Value| value.compare(&self.sample).is_some();
        let entries: Vec<&(Value, u32)> = (graph.index(entity, label, &[key])?.entries_from(self.resume.take()?))
            .skip_while(|(value, _)| !comparable(value) && *value < self.sample)
            .take_while(|(value, _)| {
                comparable(value) && self.upper.as_ref().is_none_or(|upper| value.order(upper).is_le())
            })
            .take(CHUNK_IDS)
            .collect();
        self.resume = entries.get(CHUNK_IDS - 1).map(|last| Some((last.0.clone(), last.1 + 1)));
        self.chunk = entries.iter().map(|entry| entry.1).collect::<Vec<_>>().into_iter();
        self.chunk.next()
    }
}
