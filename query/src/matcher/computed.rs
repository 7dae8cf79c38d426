//! A hash join on a key that is computed from a node's properties, such as `toLower(a.name) = toLower(b.name)`.
//!
//! As with any access, the predicate is tested again. A node whose key fails is a candidate for every value, so that
//! the predicate raises its error just as after a scan.

use std::sync::Arc;

use foldhash::HashMap;
use retegraph_storage::{Entity, NodeId, Result, Value};

use crate::eval::Context;
use crate::eval::tables::{Ids, Table};
use crate::plan::steps::ComputedKey;

impl ComputedKey {
    /// The candidates in ascending order, or `None` if a scan is due: at the first seek, and if the value fails.
    pub(super) fn seek(self: &Arc<Self>, frame: &[Value], cx: &mut Context) -> Result<Option<Ids>> {
        let writes = Some(cx.source().writes());
        let tables = &mut cx.state.computed_tables;
        let at = tables.iter().position(|(key, _)| Arc::ptr_eq(key, self)).unwrap_or_else(|| {
            tables.push((self.clone(), Table::default()));
            tables.len() - 1
        });
        if tables[at].1.writes != writes {
            tables[at].1 = Table { writes, ids: None };
            return Ok(None);
        }
        let Some(value) = self.value.try_eval(frame, cx)? else { return Ok(None) };
        cx.graph().depend_on_values(Entity::Node, self.label.as_ref(), &self.properties);
        let ids = match cx.state.computed_tables[at].1.ids.take() {
            Some(ids) => ids,
            None => self.hash_all(cx)?,
        };
        let mut found: Ids =
            [Some(value.canonical()), None].iter().filter_map(|key| ids.get(key)).flatten().copied().collect();
        found.sort_unstable();
        cx.state.computed_tables[at].1.ids = Some(ids);
        Ok(Some(found))
    }

    fn hash_all(&self, cx: &mut Context) -> Result<HashMap<Option<Value>, Ids>> {
        let mut nodes = cx.graph().scan(Entity::Node, self.label.as_slice());
        let mut ids = HashMap::<_, Ids>::default();
        while let Some(id) = nodes.next(&cx.graph()) {
            cx.spend(1)?;
            let key = self.key.try_eval(&[NodeId(id).into()], cx)?;
            ids.entry(key.as_ref().map(Value::canonical)).or_default().push(id);
        }
        Ok(ids)
    }
}
