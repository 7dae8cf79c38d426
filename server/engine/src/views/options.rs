//! The `OPTIONS` of `CREATE VIEW`.

use retegraph_query::ast::{self, ExprKind};
use retegraph_query::plan::gra::Gra;
use retegraph_storage::{Code, Engine, Error, Quoted, Refresh, Result, Text, ViewDefinition};

use crate::snapshot::Views;

#[derive(Clone, Copy)]
pub struct ViewOptions {
    pub engine: Engine,
    pub refresh: Refresh,
    pub max_memory: Option<u64>,
}

fn refusal(rule: &str) -> Error {
    Error::argument(format!("Unsupported OPTIONS for a view: {rule}"))
}

impl From<&ViewDefinition> for ViewOptions {
    fn from(definition: &ViewDefinition) -> Self {
        Self { engine: definition.engine, refresh: definition.refresh, max_memory: definition.max_memory }
    }
}

impl ViewOptions {
    pub const DEFAULT: Self = Self { engine: Engine::Local, refresh: Refresh::Immediate, max_memory: None };

    pub fn of(create: &ast::CreateView) -> Result<Self> {
        let mut found = Self::DEFAULT;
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

    /// Refuses a query that cannot be a view with these options.
    pub fn check_fit(self, query: &Gra, views: &Views) -> Result<()> {
        if self.max_memory.is_some() && query.parameters.is_empty() {
            return Err(refusal("maxMemory is for a view with parameters. Any other keeps all its rows"));
        }
        let message = match deferred_source(query, views) {
            Some(source) if self.engine == Engine::Cluster => {
                format!("A view on the cluster engine cannot read the deferred view {}", Quoted(source))
            }
            None if query.needs_deferring && self.refresh == Refresh::Immediate => {
                "A view with graph.pageRank must be deferred, since one changed edge moves every score. \
                 Create it with OPTIONS {refresh: 'deferred'}"
                    .into()
            }
            _ => return Ok(()),
        };
        Err(Error::new(Code::SemanticError, message))
    }
}

pub fn deferred_source<'a>(query: &'a Gra, views: &Views) -> Option<&'a Text> {
    query.views.iter().find(|source| views[*source].plan.deferred.is_some())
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
