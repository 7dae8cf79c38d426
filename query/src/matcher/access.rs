//! The elements from which a match starts: a scan, an index seek or range, or an id.
//!
//! An access may give too many, never too few, since the predicates behind it are tested again. So when an index
//! is gone, or a seek's value fails to evaluate, it falls back to the scan.

use foldhash::HashMap;
use retegraph_storage::{self as storage, ElementId, Entity, Graph, Name, Reader, Result, Scan, Value};
use smallvec::SmallVec;

use super::Range;
use crate::eval::distinct_join_keys;
use crate::eval::tables::{Ids, Table};
use crate::eval::{Context, unwound};
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::Pattern;
use crate::plan::steps::{Access, Seek};

const MAX_UNSIFTED_VALUES: usize = 8;

pub enum Candidates {
    Scan(Scan),
    Listed(smallvec::IntoIter<[u32; 4]>),
    Range(Box<Range>),
}

impl Candidates {
    pub fn open(access: &Access, entity: Entity, frame: &[Value], cx: &mut Context) -> Result<Self> {
        let (found, labels) = match access {
            Access::Scan(labels) => (None, labels.as_slice()),
            Access::Seek(seek) => (seek.ids(entity, usize::MAX, frame, cx)?.map(Self::listed), seek.label.as_slice()),
            Access::Computed(key) => (key.seek(frame, cx)?.map(Self::listed), key.label.as_slice()),
            Access::AnyOf(accesses) => return Self::any_of(accesses, entity, frame, cx),
            Access::Witness { pattern, vertex } => return Self::by_witness(pattern, *vertex, cx),
            Access::Range { label, key, lower, upper, prefix } => {
                let mut bound = |expr: &Option<Expr>| expr.as_ref().map_or(Ok(None), |expr| expr.try_eval(frame, cx));
                let (lower, upper) = (bound(lower)?, bound(upper)?);
                // With no bound that could be evaluated, the error must also be met on elements that lack the key.
                let bounds = Some([lower, upper]).filter(|bounds| bounds.iter().any(Option::is_some));
                let range =
                    bounds.and_then(|bounds| Range::new((entity, label, key), bounds, *prefix, &mut cx.graph()));
                (range.map(Self::Range), std::slice::from_ref(label))
            }
            Access::Id { value, many } => {
                (value.try_eval(frame, cx)?.map(|value| Self::by_id(entity, &value, *many, cx)), &[][..])
            }
        };
        Ok(found.unwrap_or_else(|| Self::Scan(cx.graph().scan(entity, labels))))
    }

    /// The nodes that an index gives, if it exists and they are fewer than `limit`.
    pub fn seek_fewer_than(limit: usize, seek: &Seek, frame: &[Value], cx: &mut Context) -> Result<Option<Self>> {
        Ok(seek.ids(Entity::Node, limit, frame, cx)?.filter(|ids| ids.len() < limit).map(Self::listed))
    }

    fn any_of(accesses: &[Access], entity: Entity, frame: &[Value], cx: &mut Context) -> Result<Self> {
        let mut ids = Ids::new();
        for access in accesses {
            let mut candidates = Self::open(access, entity, frame, cx)?;
            while let Some(id) = candidates.next(&cx.graph()) {
                cx.spend(1)?;
                ids.push(id);
            }
        }
        Ok(Self::sorted(ids))
    }

    fn by_witness(pattern: &Pattern, vertex: Var, cx: &mut Context) -> Result<Self> {
        let mut frame = vec![Value::Null; pattern.variables().max().map_or(0, |last| last.slot() + 1)];
        let (mut matcher, mut ids) = (super::Matcher::default(), Ids::new());
        matcher.open(pattern.plan_for(cx)?);
        while matcher.next(pattern, &mut frame, cx, &|_, _| true)? {
            ids.extend(super::node_in(&frame, vertex).map(|node| node.0));
        }
        Ok(Self::sorted(ids))
    }

    fn sorted(mut ids: Ids) -> Self {
        ids.sort_unstable();
        ids.dedup();
        Self::listed(ids)
    }

    fn listed(ids: Ids) -> Self {
        Self::Listed(ids.into_iter())
    }

    fn by_id(entity: Entity, value: &Value, many: bool, cx: &mut Context) -> Self {
        let id_of = |value: &Value| match value.canonical() {
            Value::Int(id) => u32::try_from(id).ok(),
            Value::String(text) => {
                let wanted = ElementId::parse(entity, &text)?;
                (cx.graph().element_id(entity, wanted.id)? == wanted).then_some(wanted.id)
            }
            Value::Relationship(id) => Some(id.0),
            _ => None,
        };
        let mut ids: Ids =
            if many { unwound(value) } else { std::slice::from_ref(value) }.iter().filter_map(id_of).collect();
        ids.sort_unstable();
        ids.dedup();
        ids.retain(|id| cx.graph().contains(entity, *id));
        Self::listed(ids)
    }

    #[inline]
    pub fn next(&mut self, graph: &Reader) -> Option<u32> {
        match self {
            Self::Listed(ids) => ids.next(),
            Self::Range(range) => range.next(),
            Self::Scan(scan) => scan.next(graph),
        }
    }
}

pub(crate) fn has_index(graph: &Graph, entity: Entity, label: Option<&Name>, keys: &[Name]) -> bool {
    let keys: Option<Vec<_>> = keys.iter().map(|key| key.find(graph.names())).collect();
    label.and_then(|label| graph.index(entity, label.find(graph.names())?, &keys?)).is_some()
}

impl Seek {
    pub(crate) fn has_index(&self, entity: Entity, graph: &Graph) -> bool {
        has_index(graph, entity, self.label.as_ref(), &self.keys)
    }

    /// Up to `limit` ids in ascending order, or `None` if the seek cannot be made. A limit asks for an index only.
    fn ids(&self, entity: Entity, limit: usize, frame: &[Value], cx: &mut Context) -> Result<Option<Ids>> {
        let mut values = SmallVec::<[Value; 2]>::new();
        for expr in &self.values {
            let Some(value) = expr.try_eval(frame, cx)? else { return Ok(None) };
            values.push(value.canonical());
        }
        let (composite, distinct);
        let wanted = match values.as_slice() {
            // Each copy of a value would find all its elements again.
            [list] if self.many && unwound(list).len() > MAX_UNSIFTED_VALUES => {
                distinct = distinct_join_keys(list, cx)?;
                &distinct
            }
            [list] if self.many => unwound(list),
            [one] => std::slice::from_ref(one),
            parts => {
                composite = Value::from(parts.to_vec());
                std::slice::from_ref(&composite)
            }
        };
        let writes = cx.source().writes();
        let mut work = wanted.len();
        let (mut graph, tables) = cx.graph_and_seek_tables();
        let Some(seek) = graph.seek(entity, self.label.as_ref(), &self.keys, wanted) else {
            return Ok(Some(Ids::new()));
        };
        let mut ids: Ids = match seek.index() {
            Some(index) => wanted.iter().flat_map(|value| index.seek(value)).take(limit).collect(),
            None if limit < usize::MAX || self.keys.len() > 1 => return Ok(None),
            None => {
                let table = tables.entry((entity, seek.label, seek.keys[0])).or_default();
                if table.writes != Some(writes) {
                    work += seek.candidate_count();
                }
                seek_without_index(&seek, wanted, table, writes)
            }
        };
        cx.spend(work + ids.len())?;
        if wanted.len() > 1 && ids.len() < limit {
            ids.sort_unstable();
            ids.dedup();
        }
        Ok(Some(ids))
    }
}

/// The first seek scans. Later ones share a hash table, as long as nothing is written.
fn seek_without_index(seek: &storage::Seek, wanted: &[Value], table: &mut Table<Value>, writes: u64) -> Ids {
    if table.writes != Some(writes) {
        *table = Table { writes: Some(writes), ids: None };
        if let [value] = wanted {
            return seek.values().filter(|(found, _)| found.equals(value) == Some(true)).map(|(_, id)| id).collect();
        }
    }
    let ids = table.ids.get_or_insert_with(|| {
        let mut ids = HashMap::<Value, Ids>::default();
        for (value, id) in seek.values() {
            ids.entry(value.canonical()).or_default().push(id);
        }
        ids
    });
    wanted.iter().filter_map(|value| ids.get(value)).flatten().copied().collect()
}
