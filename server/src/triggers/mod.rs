//! Creating and dropping triggers, and bringing them back from their stored text.

mod cascade;

use std::sync::Arc;

pub use cascade::fire_all;
use retegraph_query::ast::{self, StatementKind};
use retegraph_query::exec::Counters;
use retegraph_query::gra::Gra;
use retegraph_query::{bind_trigger, parse};
use retegraph_storage::{Code, Error, Quoted, Result, Text, TriggerDefinition, TriggerEvent};

use crate::feeds::Shape;
use crate::procedures::Procedures;
use crate::snapshot::{Reader, Snapshot, no_such_view};
use crate::views::check_same_meaning;
use crate::writer::OpenWrite;

/// Only built-in procedures are known, since a stored trigger must compile before a program can register its own.
fn bind(query: &ast::Query, text: &str, view: &str, snapshot: &Snapshot) -> Result<Arc<Gra>> {
    let columns = &snapshot.views.get(view).ok_or_else(|| no_such_view(view))?.columns;
    let plan = bind_trigger(query, text, &Reader { snapshot, procedures: Procedures::built_in() }, columns)?;
    if Shape::of(&plan).is_some() {
        return Err(Error::new(Code::SemanticError, "A trigger cannot read a change feed"));
    }
    Ok(Arc::new(plan))
}

pub fn create(create: &ast::CreateTrigger, text: &str, write: &mut OpenWrite, counters: &mut Counters) -> Result<()> {
    let name = Text::from(create.name.text.as_str());
    if write.synced.triggers.contains_key(&name) && !create.or_replace {
        let message = format!("There is a trigger named {} already", Quoted(&name));
        return if create.if_not_exists { Ok(()) } else { Err(Error::new(Code::TriggerAlreadyExists, message)) };
    }
    let plan = bind(&create.query, text, &create.view.text, &write.synced)?;
    write.synced.view_rows(&create.view.text)?.check()?;
    let definition = TriggerDefinition {
        view: create.view.text.as_str().into(),
        event: if create.when_added { TriggerEvent::Added } else { TriggerEvent::Removed },
        query: text[create.query.span.start..create.query.span.end].into(),
    };
    write.change_catalog(|catalog| _ = catalog.triggers.insert(name.clone(), definition))?;
    write.synced.triggers.insert(name.clone(), plan);
    write.trigger_starts.insert(name, Arc::new(write.synced.clone()));
    counters.triggers_added += 1;
    Ok(())
}

pub fn drop(name: &str, if_exists: bool, write: &mut OpenWrite, counters: &mut Counters) -> Result<()> {
    if write.synced.triggers.remove(name).is_none() {
        let message = format!("There is no trigger named {}", Quoted(name));
        return if if_exists { Ok(()) } else { Err(Error::new(Code::TriggerNotFound, message)) };
    }
    counters.triggers_removed += 1;
    write.change_catalog(|catalog| _ = catalog.triggers.remove(name))
}

/// The triggers that are on one of the views, or read one.
pub fn using(snapshot: &Snapshot, is_meant: impl Fn(&Text) -> bool) -> Vec<Text> {
    let definitions = &snapshot.graph.catalog().triggers;
    let uses =
        |(name, plan): &(&Text, &Arc<Gra>)| is_meant(&definitions[*name].view) || plan.views.iter().any(&is_meant);
    snapshot.triggers.iter().filter(uses).map(|(name, _)| name.clone()).collect()
}

/// Compiles the triggers that the catalog has and the snapshot lacks.
pub fn compile_missing(snapshot: &mut Snapshot) -> Result<()> {
    for (name, TriggerDefinition { view, query: text, .. }) in &snapshot.graph.catalog().clone().triggers {
        if snapshot.triggers.contains_key(name) {
            continue;
        }
        let plan = parse(text).and_then(|statement| match statement.kind {
            StatementKind::Query(query) => bind(&query, text, view, snapshot),
            _ => Err(Error::new(Code::SyntaxError, "its text is not a query")),
        });
        let blame = |error: Error| error.reworded(format!("The trigger {} does not compile: {error}", Quoted(name)));
        snapshot.triggers.insert(name.clone(), plan.map_err(blame)?);
    }
    Ok(())
}

/// Fails if the transaction's writes may have changed a trigger's view while that is being rebuilt.
pub fn check_nothing_is_missed(names: &[Text], write: &OpenWrite) -> Result<()> {
    for name in names {
        let view = &write.catalog().triggers[name].view;
        let rows = &write.synced.tables[view];
        if let Some(outage) = rows.outage().filter(|_| !rows.is_same(&write.trigger_start(name).tables[view])) {
            return Err(outage.clone());
        }
    }
    Ok(())
}

/// Compiles triggers again after their views were replaced. Rows with other columns cannot be compared, nor can those
/// that were lost, so a trigger on such a view starts anew.
pub fn recompile(names: &[Text], before: &Snapshot, write: &mut OpenWrite) -> Result<()> {
    names.iter().for_each(|name| _ = write.synced.triggers.remove(name));
    compile_missing(&mut write.synced)?;
    for name in names {
        check_same_meaning("trigger", name, &before.triggers[name].naming, &write.synced.triggers[name].naming)?;
        let TriggerDefinition { view, event, .. } = &write.synced.graph.catalog().triggers[name];
        let start = write.trigger_start(name);
        if write.synced.views[view].has_columns_of(&start.views[view]) && start.outage(view).is_none() {
            continue;
        }
        let fires = |(_, diff): &(_, i64)| (*diff > 0) == (*event == TriggerEvent::Added);
        if before.view_changes_since(start, view).iter().any(fires) {
            let (name, view) = (Quoted(name), Quoted(view));
            let message = format!(
                "The trigger {name} has yet to fire for this transaction's writes, so the view {view} cannot get other \
                 columns. Replace the view first, or in a transaction of its own"
            );
            return Err(Error::new(Code::SemanticError, message));
        }
        write.synced.tables[view].check()?;
        write.trigger_starts.insert(name.clone(), Arc::new(write.synced.clone()));
    }
    Ok(())
}
