//! Creating, replacing and dropping views, and bringing them back from their stored text.

use std::collections::BTreeSet;
use std::sync::Arc;

use retegraph_ivm::Blueprint;
use retegraph_ivm::remote::Backend;
use retegraph_query::ast::{self, ExprKind, StatementKind};
use retegraph_query::exec::{Counters, Execution};
use retegraph_query::expr::Listed;
use retegraph_query::fra::Fra;
use retegraph_query::gra::{Gra, Naming};
use retegraph_query::nra::Nra;
use retegraph_query::{Purpose, bind_query, parse};
use retegraph_storage::{Code, Engine, Error, Quoted, Result, Text, ViewDefinition};

use crate::database::Shared;
use crate::procedures::Procedures;
use crate::snapshot::{Reader, Snapshot, View, no_such_view};
use crate::triggers;
use crate::view_fill::{Prefilled, attach, fill_missing};
use crate::writer::OpenWrite;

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
        let labels = self.gra.column_labels();
        let (columns, order, sources) = (self.gra.columns, self.fra.row_order(), self.gra.views);
        Ok(Arc::new(View {
            columns,
            order,
            labels,
            sources,
            naming: self.gra.naming,
            blueprint,
            local_blueprint,
            statistics: Default::default(),
        }))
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

pub fn compile(create: &ast::CreateView, text: &str, snapshot: &Snapshot, shared: &Shared) -> Result<Arc<View>> {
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
    let before = write.synced.clone();
    replaced.iter().for_each(|name| forget(write, name));
    let query = text[create.query.span.start..create.query.span.end].into();
    write.change_catalog(|catalog| _ = catalog.views.insert(name.clone(), ViewDefinition { query, engine }))?;
    write.synced.views.insert(name.clone(), view);
    if let Some(filled) = filled {
        attach(name.clone(), filled, &mut write.synced, &mut write.writer.network, &state.budget)?;
    }
    compile_missing(&mut write.synced, &shared.backend)?;
    for dependant in replaced.iter().filter(|other| **other != name) {
        check_same_meaning("view", dependant, &before.views[dependant].naming, &write.synced.views[dependant].naming)?;
    }
    fill_missing(&mut write.synced, &mut write.writer.network, &state.budget, None)?;
    write.synced.outage(&name).map_or(Ok(()), |outage| Err(outage.clone()))?;
    triggers::recompile(&affected_triggers, &before, write)?;
    state.counters.views_added += 1;
    Ok(())
}

/// A lost column would turn into a fresh variable in a pattern, and a new one would capture a variable of its name.
pub fn check_same_meaning(kind: &str, dependant: &str, before: &Naming, after: &Naming) -> Result<()> {
    let Some((_, name)) = before.symmetric_difference(after).next() else { return Ok(()) };
    let (dependant, name) = (Quoted(dependant), Quoted(name));
    let message = format!(
        "The {kind} {dependant} would change its meaning, since it uses the name {name} and a column of that name \
         would come or go. Keep the old column, or give the new one another name"
    );
    Err(Error::new(Code::SemanticError, message))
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
            match view.map_err(|error| error.reworded(format!("The view {} does not compile: {error}", Quoted(name)))) {
                Ok(view) => _ = snapshot.views.insert(name.clone(), view),
                Err(error) if error.code() == Code::ViewNotFound => blocked = Some(error),
                Err(error) => return Err(error),
            }
        }
        blocked.filter(|_| snapshot.views.len() == compiled).map_or(Ok(()), Err)?;
    }
    Ok(())
}
