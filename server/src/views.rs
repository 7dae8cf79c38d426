//! Creating, replacing and dropping views, and bringing them back from their stored text.

use std::collections::BTreeSet;
use std::sync::Arc;

use retegraph_ivm::remote::Backend;
use retegraph_ivm::{Blueprint, FilledView, Network, map_in_parallel};
use retegraph_query::ast::{self, ExprKind, StatementKind};
use retegraph_query::exec::{Budget, Counters, Execution};
use retegraph_query::expr::Listed;
use retegraph_query::fra::Fra;
use retegraph_query::gra::Gra;
use retegraph_query::nra::Nra;
use retegraph_query::{Purpose, bind_query, parse};
use retegraph_storage::{Code, Engine, Error, Quoted, Result, Text, ViewDefinition};

use crate::database::Shared;
use crate::procedures::Procedures;
use crate::snapshot::{Reader, Snapshot, View, no_such_view};
use crate::writer::OpenWrite;
use crate::{triggers, view_schema};

/// A view's query at each stage of its compilation.
pub struct Stages {
    pub gra: Gra,
    pub nra: Nra,
    pub fra: Fra,
    pub blueprint: Blueprint,
}

impl Stages {
    pub fn new(query: &ast::Query, text: &str, snapshot: &Snapshot) -> Result<Self> {
        let schema = Reader { snapshot, procedures: Procedures::built_in() };
        let gra = bind_query(query, text, &schema, Purpose::View)?;
        let nra = Nra::lower(&gra, &schema)?;
        let fra = Fra::flatten(&nra);
        Ok(Self { blueprint: Blueprint::new(&fra), gra, nra, fra })
    }

    fn into_view(self, engine: Engine, backend: &Arc<dyn Backend>) -> Result<Arc<View>> {
        let local_blueprint = Arc::new(self.blueprint);
        let blueprint = match engine {
            Engine::Local => local_blueprint.clone(),
            Engine::Cluster => Arc::new(Blueprint::remote(&self.fra, backend.clone())?),
        };
        let (columns, order, sources) = (self.gra.columns, self.fra.row_order(), self.gra.views);
        Ok(Arc::new(View { columns, order, sources, blueprint, local_blueprint, statistics: Default::default() }))
    }
}

pub fn engine_of(create: &ast::CreateView) -> Result<Engine> {
    let engine = |_, (key, value): &(String, ast::Expr)| match &value.kind {
        ExprKind::String(name) if key == "engine" && name == "local" => Some(Engine::Local),
        ExprKind::String(name) if key == "engine" && name == "cluster" => Some(Engine::Cluster),
        _ => None,
    };
    let engine = match create.options.as_ref().map(|options| &options.kind) {
        None => Some(Engine::Local),
        Some(ExprKind::Map(entries)) => entries.iter().try_fold(Engine::Local, engine),
        Some(_) => None,
    };
    engine
        .ok_or_else(|| Error::argument("Unsupported OPTIONS for a view: the only one is engine, 'local' or 'cluster'"))
}

fn compile(create: &ast::CreateView, text: &str, snapshot: &Snapshot, shared: &Shared) -> Result<Arc<View>> {
    let engine = engine_of(create)?;
    let view = Stages::new(&create.query, text, snapshot)?.into_view(engine, &shared.backend)?;
    // Without workers this waits for nothing, and fails in a way that no driver retries.
    if engine == Engine::Cluster && shared.options.workers.is_none() {
        shared.backend.connect()?;
    }
    Ok(view)
}

/// The views that read `name`, directly or through others.
fn dependants(snapshot: &Snapshot, name: &Text) -> BTreeSet<Text> {
    let (mut found, mut pending) = (BTreeSet::new(), vec![name]);
    while let Some(source) = pending.pop() {
        let readers = snapshot.views.iter().filter(|(_, view)| view.sources.contains(source));
        pending.extend(readers.map(|(reader, _)| reader).filter(|reader| found.insert((*reader).clone())));
    }
    found
}

fn forget(write: &mut OpenWrite, name: &Text) {
    write.writer.network.remove(name);
    write.synced.views.remove(name);
    write.synced.tables.remove(name);
}

/// A view that was filled before its transaction took the writer lock, so that other writers went on meanwhile.
pub struct Prefilled {
    view: Arc<View>,
    /// The views that it reads, as they were compiled then.
    sources: Vec<Arc<View>>,
    filled: FilledView,
}

impl Prefilled {
    /// Fills the view on `snapshot`, and follows the commits made meanwhile until few are left.
    /// Gives `None` if the statement will fail or do nothing: that is decided under the lock.
    pub fn new(
        create: &ast::CreateView,
        text: &str,
        snapshot: &Snapshot,
        shared: &Shared,
        budget: &Budget,
    ) -> Result<Option<Self>> {
        let is_wanted = create.or_replace || !snapshot.views.contains_key(create.name.text.as_str());
        let Some(view) = compile(create, text, snapshot, shared).ok().filter(|_| is_wanted) else { return Ok(None) };
        if engine_of(create)? == Engine::Cluster {
            shared.backend.connect()?;
        }
        Self::of(&create.name.text, view, snapshot, shared, budget)
    }

    /// Gives `None` if a view that it reads is replaced or dropped meanwhile.
    pub fn of(
        name: &str,
        view: Arc<View>,
        snapshot: &Snapshot,
        shared: &Shared,
        budget: &Budget,
    ) -> Result<Option<Self>> {
        const MAX_ROUNDS: usize = 8;
        const FEW_CHANGES: usize = 100;
        let sources = view.sources.iter().map(|source| snapshot.views[source].clone()).collect();
        let mut prefilled = Self { filled: fill(name, &view.blueprint, snapshot, budget)?, view, sources };
        for _ in 0..MAX_ROUNDS {
            match prefilled.catch_up(&shared.snapshot(), budget)? {
                None => return Ok(None),
                Some(changes) if changes <= FEW_CHANGES => break,
                Some(_) => {}
            }
        }
        Ok(Some(prefilled))
    }

    /// Returns how many elements had changed, or `None` if a view that it reads has been replaced or dropped.
    fn catch_up(&mut self, snapshot: &Snapshot, budget: &Budget) -> Result<Option<usize>> {
        let is_same = |(name, source)| snapshot.views.get::<Text>(name).is_some_and(|view| Arc::ptr_eq(view, source));
        let has_its_sources = self.view.sources.iter().zip(&self.sources).all(is_same);
        has_its_sources.then(|| self.filled.catch_up(&snapshot.graph, &snapshot.tables, budget.clone())).transpose()
    }
}

pub fn create(
    create: &ast::CreateView,
    text: &str,
    prefilled: Option<Prefilled>,
    write: &mut OpenWrite,
    shared: &Shared,
    state: &mut Execution,
) -> Result<()> {
    let engine = engine_of(create)?;
    let name = Text::from(create.name.text.as_str());
    let exists = write.synced.views.contains_key(&name);
    if exists && !create.or_replace {
        let already = Error::new(Code::ViewAlreadyExists, format!("There is a view named {} already", Quoted(&name)));
        return if create.if_not_exists { Ok(()) } else { Err(already) };
    }
    let catch_up = |mut prefilled: Prefilled| Ok(prefilled.catch_up(&write.synced, &state.budget)?.map(|_| prefilled));
    let (view, filled) = match prefilled.map_or(Ok::<_, Error>(None), catch_up)? {
        Some(Prefilled { view, filled, .. }) => (view, Some(filled)),
        None => (compile(create, text, &write.synced, shared)?, None),
    };
    let mut replaced = if exists { dependants(&write.synced, &name) } else { BTreeSet::new() };
    replaced.insert(name.clone());
    if let Some(source) = view.sources.iter().find(|source| replaced.contains(*source)) {
        let message = format!("The view {} cannot read {}: it would depend on itself", Quoted(&name), Quoted(source));
        return Err(Error::new(Code::SemanticError, message));
    }
    let affected_triggers = triggers::using(&write.synced, |view| replaced.contains(view));
    triggers::check_nothing_is_missed(&affected_triggers, write)?;
    replaced.iter().for_each(|name| forget(write, name));
    let query = text[create.query.span.start..create.query.span.end].into();
    write.change_catalog(|catalog| _ = catalog.views.insert(name.clone(), ViewDefinition { query, engine }))?;
    write.synced.views.insert(name.clone(), view);
    if let Some(filled) = filled {
        attach(name.clone(), filled, &mut write.synced, &mut write.writer.network, &state.budget)?;
    }
    compile_missing(&mut write.synced, &shared.backend)?;
    fill_missing(&mut write.synced, &mut write.writer.network, &state.budget)?;
    write.synced.outage(&name).map_or(Ok(()), |outage| Err(outage.clone()))?;
    triggers::recompile(&affected_triggers, write)?;
    state.counters.views_added += 1;
    Ok(())
}

/// Puts a view that was filled again in the place of its stand-in.
pub fn revive(name: &Text, mut prefilled: Prefilled, write: &mut OpenWrite, budget: &Budget) -> Result<()> {
    let is_same = write.synced.views.get(name).is_some_and(|view| Arc::ptr_eq(view, &prefilled.view));
    if !is_same || prefilled.catch_up(&write.synced, budget)?.is_none() {
        return Err(Error::new(Code::ViewRebuilding, "The view was replaced meanwhile"));
    }
    prefilled.filled.rows.outage().map_or(Ok(()), |outage| Err(outage.clone()))?;
    // Indexed first, so that the swap itself cannot fail halfway.
    let mut revived = write.synced.clone();
    revived.tables.insert(name.clone(), prefilled.filled.rows.clone());
    view_schema::update_indexes(name, &mut revived, &mut budget.clone())?;
    prefilled.filled.rows = revived.tables[name].clone();
    write.writer.network.remove(name);
    attach(name.clone(), prefilled.filled, &mut write.synced, &mut write.writer.network, &Budget::default())?;
    write.keep_views_on_rollback();
    write.restore_views()
}

pub fn drop(name: &str, if_exists: bool, write: &mut OpenWrite, counters: &mut Counters) -> Result<()> {
    let name = Text::from(name);
    if !write.synced.views.contains_key(&name) {
        return if if_exists { Ok(()) } else { Err(no_such_view(&name)) };
    }
    let constraints = write.catalog().view_constraints.iter().filter(|(_, view)| **view == name);
    let dependants: Vec<String> = (dependants(&write.synced, &name).iter().map(|view| Quoted(view).to_string()))
        .chain(constraints.map(|(constraint, _)| format!("the constraint {}", Quoted(constraint))))
        .chain(
            triggers::using(&write.synced, |view| *view == name).iter().map(|it| format!("the trigger {}", Quoted(it))),
        )
        .collect();
    if !dependants.is_empty() {
        let names = Listed(dependants.iter(), ", ");
        return Err(Error::new(
            Code::ViewHasDependants,
            format!("The view {} cannot be dropped, since {names} depend(s) on it", Quoted(&name)),
        ));
    }
    forget(write, &name);
    counters.views_removed += 1;
    let indexes: Vec<Text> = write.catalog().indexes_on(&name).map(|(index, _)| index.clone()).collect();
    counters.indexes_removed += indexes.len() as u64;
    write.change_catalog(|catalog| {
        catalog.views.remove(&name);
        indexes.iter().for_each(|index| _ = catalog.view_indexes.remove(index));
    })
}

/// Compiles the views that the catalog has and the snapshot lacks, each after those it reads.
pub fn compile_missing(snapshot: &mut Snapshot, backend: &Arc<dyn Backend>) -> Result<()> {
    let catalog = snapshot.graph.catalog().clone();
    while snapshot.views.len() < catalog.views.len() {
        let (compiled, mut blocked) = (snapshot.views.len(), None);
        for (name, definition) in &catalog.views {
            if snapshot.views.contains_key(name) {
                continue;
            }
            let view = parse(&definition.query).and_then(|statement| match statement.kind {
                StatementKind::Query(query) => {
                    Stages::new(&query, &definition.query, snapshot)?.into_view(definition.engine, backend)
                }
                _ => Err(Error::new(Code::SyntaxError, "its text is not a query")),
            });
            match view.map_err(|error| {
                Error::new(error.code(), format!("The view {} does not compile: {error}", Quoted(name)))
            }) {
                Ok(view) => _ = snapshot.views.insert(name.clone(), view),
                Err(error) if error.code() == Code::ViewNotFound => blocked = Some(error),
                Err(error) => return Err(error),
            }
        }
        blocked.filter(|_| snapshot.views.len() == compiled).map_or(Ok(()), Err)?;
    }
    Ok(())
}

/// Fills and attaches the views that the snapshot has and the network lacks. Those that do not read each other
/// are filled side by side.
pub fn fill_missing(snapshot: &mut Snapshot, network: &mut Network, budget: &Budget) -> Result<()> {
    while network.view_count() < snapshot.views.len() {
        let is_ready = |name: &Text, view: &View| {
            !network.has_view(name) && view.sources.iter().all(|source| network.has_view(source))
        };
        let ready: Vec<(Text, Arc<View>)> = snapshot
            .views
            .iter()
            .filter(|(name, view)| is_ready(name, view))
            .map(|(n, v)| (n.clone(), v.clone()))
            .collect();
        assert!(!ready.is_empty(), "views cannot depend on each other in a cycle");
        let all_filled =
            map_in_parallel(ready.len(), |at| fill_or_stand_in(&ready[at].0, &ready[at].1, snapshot, budget));
        for ((name, _), filled) in ready.into_iter().zip(all_filled) {
            attach(name, filled?, snapshot, network, budget)?;
        }
    }
    network.form_families(&snapshot.graph)
}

/// A view that is being rebuilt stays so, since filling it here would hold the writers up.
fn fill_or_stand_in(name: &Text, view: &View, snapshot: &Snapshot, budget: &Budget) -> Result<FilledView> {
    let outage = match [name].into_iter().chain(&view.sources).find_map(|name| snapshot.outage(name)) {
        Some(outage) => outage.clone(),
        None => match fill(name, &view.blueprint, snapshot, budget) {
            Err(error) if error.code() == Code::ViewRebuilding => error,
            filled => return filled,
        },
    };
    fill(name, &Arc::new(view.local_blueprint.outage(outage)), snapshot, budget)
}

fn fill(name: &str, blueprint: &Arc<Blueprint>, snapshot: &Snapshot, budget: &Budget) -> Result<FilledView> {
    FilledView::new(blueprint.clone(), &snapshot.graph, &snapshot.tables, budget.clone())
        .map_err(|error| Error::new(error.code(), format!("{error} (while filling the view {})", Quoted(name))))
}

fn attach(
    name: Text,
    filled: FilledView,
    snapshot: &mut Snapshot,
    network: &mut Network,
    budget: &Budget,
) -> Result<()> {
    snapshot.tables.insert(name.clone(), filled.rows.clone());
    *snapshot.views[&name].statistics.lock() = network.attach(name.clone(), filled);
    view_schema::update_indexes(&name, snapshot, &mut budget.clone())
}
