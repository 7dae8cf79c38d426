//! A hash join on a key that is computed from a node's properties, such as `toLower(a.name) = toLower(b.name)`.
//!
//! As with any access, the predicate is tested again. A node whose key fails is a candidate for every value, so that
//! the predicate raises its error just as after a scan.

use std::sync::Arc;

use foldhash::HashMap;
use retegraph_storage::{Entity, Name, NodeId, Read, Result, Value};

use super::access::{Ids, id_set};
use crate::exec::Context;
use crate::expr::{Attribute, Expr, Var};

#[derive(Debug)]
pub struct ComputedKey {
    pub label: Option<Name>,
    /// The node is variable 0.
    key: Expr,
    properties: Vec<Name>,
    value: Expr,
}

/// The tables of one statement. Each holds on to its key, whose address is its identity.
#[derive(Default)]
pub struct ComputedTables(Vec<(Arc<ComputedKey>, Table)>);

#[derive(Default)]
struct Table {
    /// The write count at the last seek. A table pays only if the graph stands still.
    writes: Option<u64>,
    /// `None` is the key of those that fail.
    ids: Option<HashMap<Option<Value>, Ids>>,
}

impl ComputedKey {
    /// `None` unless `key` is a function of the node's properties alone.
    pub fn new(node: Var, label: Option<Name>, key: &Expr, value: &Expr) -> Option<Self> {
        let (mut properties, mut mentions) = (Vec::new(), 0);
        key.walk(&mut |part| match part.as_attribute() {
            Some((_, Attribute::Property(name))) => properties.push(name.clone()),
            _ => mentions += usize::from(part.as_var().is_some()),
        });
        (key.vars() == [node] && key.is_flat() && key.as_attribute().is_none() && mentions == properties.len()).then(
            || {
                let mut key = key.clone();
                key.substitute(&mut |_| Some(Expr::Var(Var(0))));
                Self { label, key, properties, value: value.clone() }
            },
        )
    }

    /// The candidates in ascending order, or `None` if a scan is due: at the first seek, and if the value fails.
    pub(super) fn seek(self: &Arc<Self>, frame: &[Value], cx: &mut Context) -> Result<Option<Ids>> {
        let (tables, writes) = (&mut cx.state.computed_tables.0, Some(cx.host.writes()));
        let at = tables.iter().position(|(key, _)| Arc::ptr_eq(key, self)).unwrap_or_else(|| {
            tables.push((self.clone(), Table::default()));
            tables.len() - 1
        });
        if tables[at].1.writes != writes {
            tables[at].1 = Table { writes, ids: None };
            return Ok(None);
        }
        let Some(value) = self.value.try_eval(frame, cx)? else { return Ok(None) };
        let label = self.label.as_ref().map(|label| label.text().as_str());
        cx.record(|| Read::Scan(Entity::Node, label));
        self.properties
            .iter()
            .for_each(|key| cx.record(|| Read::Seek(Entity::Node, label.unwrap_or(""), key.text(), None)));
        let ids = cx.state.computed_tables.0[at].1.ids.take().map_or_else(|| self.hash_all(cx), Ok)?;
        let mut found: Ids =
            [Some(value.canonical()), None].iter().filter_map(|key| ids.get(key)).flatten().copied().collect();
        found.sort_unstable();
        cx.state.computed_tables.0[at].1.ids = Some(ids);
        Ok(Some(found))
    }

    fn hash_all(&self, cx: &mut Context) -> Result<HashMap<Option<Value>, Ids>> {
        let graph = cx.host.graph();
        let label = self.label.as_ref().map_or(Some(None), |label| label.find(graph.names()).map(Some));
        let nodes = label.and_then(|label| id_set(graph, Entity::Node, label)).cloned().unwrap_or_default();
        let mut ids = HashMap::<_, Ids>::default();
        for id in nodes.iter() {
            cx.spend(1)?;
            let key = self.key.try_eval(&[NodeId(id).into()], cx)?;
            ids.entry(key.as_ref().map(Value::canonical)).or_default().push(id);
        }
        Ok(ids)
    }
}
