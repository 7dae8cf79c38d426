//! The `OPTIONS` of `CREATE VIEW`.

use retegraph_query::ast::{self, ExprKind};
use retegraph_storage::{Engine, Error, Refresh, Result};

#[derive(Clone, Copy)]
pub struct ViewOptions {
    pub engine: Engine,
    pub refresh: Refresh,
    pub max_memory: Option<u64>,
}

pub fn refusal(rule: &str) -> Error {
    Error::argument(format!("Unsupported OPTIONS for a view: {rule}"))
}

impl ViewOptions {
    pub fn of(create: &ast::CreateView) -> Result<Self> {
        let mut found = Self { engine: Engine::Local, refresh: Refresh::Immediate, max_memory: None };
        let Some(options) = &create.options else { return Ok(found) };
        let ExprKind::Map(entries) = &options.kind else { return Err(refusal("they must be written out as a map")) };
        for (key, value) in entries {
            let text = if let ExprKind::String(text) = &value.kind { text.as_str() } else { "" };
            match (key.as_str(), text) {
                ("engine", "local") => found.engine = Engine::Local,
                ("engine", "cluster") => found.engine = Engine::Cluster,
                ("engine", _) => return Err(refusal("engine must be 'local' or 'cluster'")),
                ("refresh", "immediate") => found.refresh = Refresh::Immediate,
                ("refresh", "deferred") => found.refresh = Refresh::Deferred,
                ("refresh", _) => return Err(refusal("refresh must be 'immediate' or 'deferred'")),
                ("maxMemory", _) => found.max_memory = Some(size(&value.kind)?),
                _ => return Err(refusal("the only ones are engine, refresh and maxMemory")),
            }
        }
        if (found.engine, found.refresh) == (Engine::Cluster, Refresh::Deferred) {
            return Err(refusal("a view on the cluster engine cannot be deferred"));
        }
        Ok(found)
    }
}

fn size(value: &ExprKind) -> Result<u64> {
    let bytes = match value {
        ExprKind::String(text) => text.parse::<bytesize::ByteSize>().ok().map(|size| size.0),
        ExprKind::Integer(bytes) => u64::try_from(*bytes).ok(),
        _ => None,
    };
    bytes
        .filter(|bytes| *bytes > 0)
        .ok_or_else(|| refusal("maxMemory must be a size such as '256MiB', or a number of bytes"))
}
