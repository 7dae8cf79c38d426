//! Compiles views: a new one from its statement, and stored ones from their text.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use foldhash::{HashMap, HashSet};
use retegraph_ivm::Blueprint;
use retegraph_ivm::remote::Backend;
use retegraph_query::ast::{self, StatementKind};
use retegraph_query::exec::Budget;
use retegraph_query::plan::Timing;
use retegraph_query::plan::fra::Fra;
use retegraph_query::plan::gra::{Column, Gra};
use retegraph_query::plan::nra::Nra;
use retegraph_query::rows::RowOrder;
use retegraph_query::{Purpose, Schema, Signature, bind_query, lower_keyed_view, lower_view, parse, timing_of};
use retegraph_storage::{Catalog, Code, Engine, Error, Graph, Name, Quoted, Refresh, Result, Text, ViewDefinition};

use super::options::{ViewOptions, deferred_source};
use crate::deferred::Deferred;
use crate::keyed::{Admission, Keyed, Roster};
use crate::procedures::Namespace;
use crate::snapshot::{View, ViewPlan, Views};

/// A view's query at each stage of its compilation.
pub struct Stages {
    pub gra: Gra,
    pub nra: Nra,
    pub fra: Fra,
    pub blueprint: Blueprint,
    pub timing: Option<Timing>,
}

impl Stages {
    pub fn new(query: &ast::Query, text: &str, schema: &dyn Schema, graph: &Graph, engine: Engine) -> Result<Self> {
        let gra = bind_query(query, text, schema, Purpose::View)?;
        let timing = timing_of(&gra, schema);
        let nra = match (gra.parameters.first(), engine) {
            (_, Engine::Cluster) if timing.is_some() => {
                let message = "A view on the cluster engine cannot read the clock, or a view that does, since its \
                               workers keep no deadlines. The local engine can";
                return Err(Error::new(Code::SemanticError, message));
            }
            _ if timing.as_ref().is_some_and(|it| it.recomputed.is_some()) => lower_keyed_view(&gra, schema, graph)?,
            (None, _) => lower_view(&gra, schema, graph, engine)?,
            (Some(_), Engine::Local) => lower_keyed_view(&gra, schema, graph)?,
            (Some(name), Engine::Cluster) => {
                let message = format!("A view on the cluster engine cannot use the parameter ${}", Quoted(name));
                return Err(Error::new(Code::SemanticError, message));
            }
        };
        Ok(Self { timing, ..Self::of(gra, nra) })
    }

    fn of(gra: Gra, nra: Nra) -> Self {
        let fra = Fra::flatten(&nra);
        Self { blueprint: Blueprint::new(&fra), gra, nra, fra, timing: None }
    }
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
    pub roster: Arc<Roster>,
    /// For a view with parameters whose options give no `maxMemory`.
    pub default_max_bytes: u64,
    pub clock: fn() -> SystemTime,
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
        let definition = definition_of(create, text)?;
        let engine = definition.engine;
        let stages = Stages::new(&create.query, text, &Namespace::built_in(views, budget), graph, engine)?;
        ViewOptions::from(&definition).check_fit(&stages.gra, views)?;
        let plan = self.finish(stages, definition, Admission::OnFirstMiss, views)?;
        // Without workers this waits for nothing, and fails in a way that no driver retries.
        if engine == Engine::Cluster && !self.has_workers {
            self.backend.connect()?;
        }
        Ok(plan)
    }

    /// A view outside the catalog. It keeps keys even if it has no parameters, and takes only those that come back.
    pub fn compile_automatic(
        &self,
        text: &str,
        views: &Views,
        graph: &Graph,
        max_bytes: u64,
        budget: &Budget,
    ) -> Result<Arc<ViewPlan>> {
        let (query, schema) = (parse_query(text)?, Namespace::built_in(views, budget));
        let gra = bind_query(&query, text, &schema, Purpose::View)?;
        if timing_of(&gra, &schema).is_some() {
            return Err(Error::new(Code::SemanticError, "An automatic view cannot read the clock"));
        }
        let nra = lower_keyed_view(&gra, &schema, graph)?;
        let options @ ViewOptions { engine, refresh, .. } = ViewOptions::DEFAULT;
        options.check_fit(&gra, views)?;
        let definition = ViewDefinition { query: text.into(), engine, refresh, max_memory: Some(max_bytes) };
        self.finish(Stages::of(gra, nra), definition, Admission::OnReturn, views)
    }

    /// A view that reads a deferred one is deferred too, or else the writers would have to keep both.
    fn finish(
        &self,
        stages: Stages,
        definition: ViewDefinition,
        admission: Admission,
        views: &Views,
    ) -> Result<Arc<ViewPlan>> {
        let Stages { gra, fra, blueprint, timing, .. } = stages;
        let is_deferred = definition.refresh == Refresh::Deferred || deferred_source(&gra, views).is_some();
        let (query, timing) = (Arc::new(gra), timing.map(Arc::new));
        let keyed = fra.keys.is_some().then(|| {
            let sources = query.views.iter().map(|name| (name.clone(), views[name].plan.blueprint.clone())).collect();
            let max_bytes = definition.max_memory.unwrap_or(self.default_max_bytes);
            Keyed::new(query.clone(), timing.clone(), sources, self.roster.clone(), admission, max_bytes)
        });
        let local_blueprint = Arc::new(blueprint);
        let blueprint = match definition.engine {
            Engine::Local => local_blueprint.clone(),
            Engine::Cluster => Arc::new(Blueprint::remote(&fra, self.backend.clone())?),
        };
        Ok(Arc::new(ViewPlan {
            definition,
            labels: query.column_labels(),
            columns: query.columns.clone(),
            order: fra.row_order(),
            sources: query.views.clone(),
            naming: query.naming.clone(),
            query,
            blueprint,
            local_blueprint,
            statistics: Default::default(),
            deferred: (is_deferred && keyed.is_none()).then(|| Deferred::new(timing.is_some())),
            ahead: (!is_deferred && keyed.is_none() && timing.is_some()).then(|| Deferred::new(true)),
            keyed,
            timing,
            compiled_at: (self.clock)().into(),
            hits: Default::default(),
            misses: Default::default(),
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
        self.compile_missing_of(graph.catalog(), graph, views, budget)
    }

    /// The same, for a catalog that `graph` is yet to get.
    pub fn compile_missing_of(
        &self,
        catalog: &Catalog,
        graph: &Graph,
        views: &mut Views,
        budget: &Budget,
    ) -> Result<()> {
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
        let stages =
            Stages::new(&parse_query(&definition.query)?, &definition.query, schema, graph, definition.engine)?;
        ViewOptions::from(definition).check_fit(&stages.gra, schema.namespace.views)?;
        self.finish(stages, definition.clone(), Admission::OnFirstMiss, schema.namespace.views)
    }
}

/// `text` is what `create` was parsed from.
pub fn definition_of(create: &ast::CreateView, text: &str) -> Result<ViewDefinition> {
    let ViewOptions { engine, refresh, max_memory } = ViewOptions::of(create)?;
    let query = text[create.query.span.start..create.query.span.end].into();
    Ok(ViewDefinition { query, engine, refresh, max_memory })
}

fn parse_query(text: &str) -> Result<ast::Query> {
    match parse(text)?.kind {
        StatementKind::Query(query) => Ok(query),
        _ => Err(Error::new(Code::SyntaxError, "its text is not a query")),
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

    fn keyed_query(&self, name: &str) -> Option<Arc<Gra>> {
        self.namespace.keyed_query(name)
    }

    fn view_timing(&self, name: &str) -> Option<Arc<Timing>> {
        self.namespace.view_timing(name)
    }

    fn procedure(&self, name: &str) -> Option<Arc<Signature>> {
        self.namespace.procedure(name)
    }

    fn budget(&self) -> Budget {
        self.namespace.budget()
    }
}
