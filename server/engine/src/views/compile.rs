//! Compiles views: a new one from its statement, and stored ones from their text.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use retegraph_ivm::Blueprint;
use retegraph_ivm::remote::Backend;
use retegraph_query::ast::{self, ExprKind, StatementKind};
use retegraph_query::exec::Budget;
use retegraph_query::plan::fra::Fra;
use retegraph_query::plan::gra::{Column, Gra};
use retegraph_query::plan::nra::Nra;
use retegraph_query::rows::RowOrder;
use retegraph_query::{Purpose, Schema, Signature, bind_query, lower_view, parse};
use retegraph_storage::{Code, Engine, Error, Graph, Name, Quoted, Refresh, Result, Text, ViewDefinition};

use crate::deferred::Deferred;
use crate::procedures::Namespace;
use crate::snapshot::{View, ViewPlan, Views};

/// A view's query at each stage of its compilation.
pub struct Stages {
    pub gra: Gra,
    pub nra: Nra,
    pub fra: Fra,
    pub blueprint: Blueprint,
}

impl Stages {
    pub fn new(query: &ast::Query, text: &str, schema: &dyn Schema, graph: &Graph, engine: Engine) -> Result<Self> {
        let gra = bind_query(query, text, schema, Purpose::View)?;
        let nra = lower_view(&gra, schema, graph, engine)?;
        let fra = Fra::flatten(&nra);
        Ok(Self { blueprint: Blueprint::new(&fra), gra, nra, fra })
    }
}

pub fn engine_of(create: &ast::CreateView) -> Result<Engine> {
    options_of(create).map(|(engine, _)| engine)
}

pub fn options_of(create: &ast::CreateView) -> Result<(Engine, Refresh)> {
    let (mut engine, mut refresh) = (Engine::Local, Refresh::Immediate);
    let Some(options) = &create.options else { return Ok((engine, refresh)) };
    let refusal = |rule: &str| Error::argument(format!("Unsupported OPTIONS for a view: {rule}"));
    let ExprKind::Map(entries) = &options.kind else { return Err(refusal("they must be written out as a map")) };
    for (key, value) in entries {
        let text = if let ExprKind::String(text) = &value.kind { text.as_str() } else { "" };
        match (key.as_str(), text) {
            ("engine", "local") => engine = Engine::Local,
            ("engine", "cluster") => engine = Engine::Cluster,
            ("engine", _) => return Err(refusal("engine must be 'local' or 'cluster'")),
            ("refresh", "immediate") => refresh = Refresh::Immediate,
            ("refresh", "deferred") => refresh = Refresh::Deferred,
            ("refresh", _) => return Err(refusal("refresh must be 'immediate' or 'deferred'")),
            _ => return Err(refusal("the only ones are engine and refresh")),
        }
    }
    if (engine, refresh) == (Engine::Cluster, Refresh::Deferred) {
        return Err(refusal("a view on the cluster engine cannot be deferred"));
    }
    Ok((engine, refresh))
}

/// The views that read one of `names`, directly or through others.
pub fn dependants<'a>(views: &'a Views, names: impl IntoIterator<Item = &'a Text>) -> BTreeSet<Text> {
    let mut readers = HashMap::<&Text, Vec<&Text>>::default();
    for (reader, view) in views {
        for source in &view.plan.sources {
            readers.entry(source).or_default().push(reader);
        }
    }
    let mut found = BTreeSet::new();
    let mut pending: Vec<&Text> = names.into_iter().collect();
    while let Some(source) = pending.pop() {
        for reader in readers.remove(source).unwrap_or_default() {
            found.insert(reader.clone());
            pending.push(reader);
        }
    }
    found
}

#[derive(Clone)]
pub struct Compiler {
    /// Where cluster views run.
    pub backend: Arc<dyn Backend>,
    pub has_workers: bool,
}

impl Compiler {
    /// `text` is what `create` was parsed from.
    pub fn compile(
        &self,
        create: &ast::CreateView,
        text: &str,
        views: &Views,
        graph: &Graph,
        budget: &Budget,
    ) -> Result<Arc<ViewPlan>> {
        let (engine, refresh) = options_of(create)?;
        let stages = Stages::new(&create.query, text, &Namespace::built_in(views, budget), graph, engine)?;
        let query = text[create.query.span.start..create.query.span.end].into();
        let plan = self.finish(stages, ViewDefinition { query, engine, refresh }, views)?;
        // Without workers this waits for nothing, and fails in a way that no driver retries.
        if engine == Engine::Cluster && !self.has_workers {
            self.backend.connect()?;
        }
        Ok(plan)
    }

    /// A view that reads a deferred one is deferred too, or else the writers would have to keep both.
    fn finish(&self, stages: Stages, definition: ViewDefinition, views: &Views) -> Result<Arc<ViewPlan>> {
        let Stages { gra, fra, blueprint, .. } = stages;
        let deferred_source = gra.views.iter().find(|source| views[*source].plan.deferred.is_some());
        if let Some(source) = deferred_source.filter(|_| definition.engine == Engine::Cluster) {
            let message = format!("A view on the cluster engine cannot read the deferred view {}", Quoted(source));
            return Err(Error::new(Code::SemanticError, message));
        }
        let is_deferred = definition.refresh == Refresh::Deferred || deferred_source.is_some();
        let local_blueprint = Arc::new(blueprint);
        let blueprint = match definition.engine {
            Engine::Local => local_blueprint.clone(),
            Engine::Cluster => Arc::new(Blueprint::remote(&fra, self.backend.clone())?),
        };
        Ok(Arc::new(ViewPlan {
            definition,
            labels: gra.column_labels(),
            columns: gra.columns,
            order: fra.row_order(),
            sources: gra.views,
            naming: gra.naming,
            blueprint,
            local_blueprint,
            statistics: Default::default(),
            deferred: is_deferred.then(Deferred::default),
        }))
    }

    /// The views of the catalog. One of `known` is kept if its definition is the same, and so are those of its sources.
    pub fn views_of(&self, graph: &Graph, known: &Views) -> Result<Views> {
        let catalog = graph.catalog();
        let is_outdated = |name: &&Text| catalog.views.get(*name) != Some(&known[*name].plan.definition);
        let outdated: Vec<&Text> = known.keys().filter(is_outdated).collect();
        let mut views = known.clone();
        for name in dependants(known, outdated.iter().copied()).iter().chain(outdated) {
            views.remove(name);
        }
        self.compile_missing(graph, &mut views, &Budget::default())?;
        Ok(views)
    }

    /// Compiles the views that the catalog has and `views` lacks, each after those that it reads.
    pub fn compile_missing(&self, graph: &Graph, views: &mut Views, budget: &Budget) -> Result<()> {
        let catalog = graph.catalog();
        let mut pending: Vec<Text> =
            catalog.views.keys().rev().filter(|name| !views.contains_key(*name)).cloned().collect();
        let mut awaited = HashSet::default();
        while let Some(name) = pending.pop() {
            if views.contains_key(&name) {
                continue;
            }
            let schema = NotingMisses { namespace: Namespace::built_in(views, budget), missed: RefCell::default() };
            let outcome = self.compile_stored(&catalog.views[&name], &schema, graph);
            match (outcome, schema.missed.into_inner()) {
                (Ok(plan), _) => _ = views.insert(name, View::unfilled(plan)),
                // A source that is awaited a second time is on a cycle.
                (Err(_), Some(source)) if catalog.views.contains_key(&source) && awaited.insert(source.clone()) => {
                    pending.extend([name, source]);
                }
                (Err(error), _) => {
                    return Err(error.reworded(format!("The view {} does not compile: {error}", Quoted(&name))));
                }
            }
        }
        Ok(())
    }

    fn compile_stored(
        &self,
        definition: &ViewDefinition,
        schema: &NotingMisses,
        graph: &Graph,
    ) -> Result<Arc<ViewPlan>> {
        let StatementKind::Query(query) = parse(&definition.query)?.kind else {
            return Err(Error::new(Code::SyntaxError, "its text is not a query"));
        };
        self.finish(
            Stages::new(&query, &definition.query, schema, graph, definition.engine)?,
            definition.clone(),
            schema.namespace.views,
        )
    }
}

/// Remembers the view that a query named in vain.
struct NotingMisses<'a> {
    namespace: Namespace<'a>,
    missed: RefCell<Option<Text>>,
}

impl Schema for NotingMisses<'_> {
    fn view_columns(&self, name: &str) -> Option<Arc<[Column]>> {
        let columns = self.namespace.view_columns(name);
        if columns.is_none() {
            self.missed.replace(Some(name.into()));
        }
        columns
    }

    fn view_order(&self, name: &str) -> RowOrder {
        self.namespace.view_order(name)
    }

    fn view_labels(&self, name: &str) -> Vec<Vec<Name>> {
        self.namespace.view_labels(name)
    }

    fn procedure(&self, name: &str) -> Option<Arc<Signature>> {
        self.namespace.procedure(name)
    }

    fn budget(&self) -> Budget {
        self.namespace.budget()
    }
}
