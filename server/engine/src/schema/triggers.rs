//! Creating and dropping triggers, and bringing them back from their stored text.

use std::sync::Arc;

use retegraph_query::ast::{self, StatementKind};
use retegraph_query::exec::{Budget, Counters};
use retegraph_query::plan::gra::Gra;
use retegraph_query::{bind_trigger, parse};
use retegraph_storage::{Code, Error, Quoted, Result, Text, TriggerDefinition, TriggerEvent};

use super::names::check_same_meaning;
use super::view_rules::{check_immediate, check_whole};
use crate::branch::Updated;
use crate::procedures::{Namespace, is_feed};
use crate::snapshot::{Snapshot, Triggers, Views, no_such_view};

pub fn bind(query: &ast::Query, text: &str, view: &str, views: &Views, budget: &Budget) -> Result<Arc<Gra>> {
    let columns = &views.get(view).ok_or_else(|| no_such_view(view, views))?.plan.columns;
    let plan = bind_trigger(query, text, &Namespace::built_in(views, budget), view, columns)?;
    if plan.procedures.iter().any(|name| is_feed(name)) {
        return Err(Error::new(Code::SemanticError, "A trigger cannot read a change feed"));
    }
    Ok(Arc::new(plan))
}

pub fn create(create: &ast::CreateTrigger, text: &str, branch: &mut Updated, counters: &mut Counters) -> Result<()> {
    let name = Text::from(create.name.text.as_str());
    if branch.snapshot().triggers.contains_key(&name) && !create.or_replace {
        let message = format!("There is a trigger named {} already", Quoted(&name));
        return if create.if_not_exists { Ok(()) } else { Err(Error::new(Code::TriggerAlreadyExists, message)) };
    }
    check_whole("trigger", &name, &create.view.text, &branch.snapshot().views)?;
    let plan = bind(&create.query, text, &create.view.text, &branch.snapshot().views, branch.budget())?;
    for view in [&create.view.text.as_str().into()].into_iter().chain(&plan.views) {
        check_immediate("trigger", &name, view, &branch.snapshot().views)?;
    }
    branch.snapshot().view_rows(&create.view.text)?.check()?;
    let definition = TriggerDefinition {
        view: create.view.text.as_str().into(),
        event: if create.when_added { TriggerEvent::Added } else { TriggerEvent::Removed },
        query: text[create.query.span.start..create.query.span.end].into(),
    };
    branch.change_catalog(|catalog| _ = catalog.triggers.insert(name.clone(), definition))?;
    branch.set_triggers(branch.snapshot().triggers.update(name.clone(), plan));
    branch.start_trigger(name);
    counters.triggers_added += 1;
    Ok(())
}

pub fn drop(name: &str, if_exists: bool, branch: &mut Updated, counters: &mut Counters) -> Result<()> {
    if !branch.snapshot().triggers.contains_key(name) {
        let message = format!("There is no trigger named {}", Quoted(name));
        return if if_exists { Ok(()) } else { Err(Error::new(Code::TriggerNotFound, message)) };
    }
    counters.triggers_removed += 1;
    branch.set_triggers(branch.snapshot().triggers.without(name));
    branch.change_catalog(|catalog| _ = catalog.triggers.remove(name))
}

/// The triggers that are on one of the views, or read one.
pub fn using(snapshot: &Snapshot, is_meant: impl Fn(&Text) -> bool) -> Vec<Text> {
    let definitions = &snapshot.graph.catalog().triggers;
    let uses =
        |(name, plan): &(&Text, &Arc<Gra>)| is_meant(&definitions[*name].view) || plan.views.iter().any(&is_meant);
    snapshot.triggers.iter().filter(uses).map(|(name, _)| name.clone()).collect()
}

/// The triggers of the snapshot's catalog. Those that are `known` are not compiled again.
pub fn compile_missing(snapshot: &Snapshot, mut known: Triggers) -> Result<Triggers> {
    for (name, definition) in &snapshot.graph.catalog().triggers {
        if !known.contains_key(name) {
            known.insert(name.clone(), compile_stored(name, definition, &snapshot.views)?);
        }
    }
    Ok(known)
}

fn compile_stored(name: &str, definition: &TriggerDefinition, views: &Views) -> Result<Arc<Gra>> {
    let plan = parse(&definition.query).and_then(|statement| match statement.kind {
        StatementKind::Query(query) => bind(&query, &definition.query, &definition.view, views, &Budget::default()),
        _ => Err(Error::new(Code::SyntaxError, "its text is not a query")),
    });
    plan.map_err(|error| error.reworded(format!("The trigger {} does not compile: {error}", Quoted(name))))
}

/// For some triggers of `before`, if that is to get these `views`. It needs none of their rows.
pub fn check_still_compile(names: &[Text], before: &Snapshot, views: &Views) -> Result<()> {
    for name in names {
        let plan = compile_stored(name, &before.graph.catalog().triggers[name], views)?;
        check_same_meaning("trigger", name, &before.triggers[name].naming, &plan.naming)?;
    }
    Ok(())
}

/// Fails if the transaction's writes may have changed a trigger's view while that is being rebuilt.
pub fn check_nothing_is_missed(names: &[Text], branch: &Updated) -> Result<()> {
    for name in names {
        let view = &branch.catalog().triggers[name].view;
        let rows = &branch.snapshot().tables[view];
        if let Some(outage) = rows.outage().filter(|_| !rows.is_same(&branch.trigger_start(name).tables[view])) {
            return Err(outage.clone());
        }
    }
    Ok(())
}

/// Compiles triggers again after their views were replaced or renamed. Rows with other columns or under another name
/// cannot be compared, nor can those that were lost, so a trigger on such a view starts anew.
pub fn recompile(names: &[Text], before: &Snapshot, branch: &mut Updated) -> Result<()> {
    let mut others = before.triggers.clone();
    for name in names {
        others.remove(name);
    }
    branch.set_triggers(compile_missing(branch.snapshot(), others)?);
    for name in names {
        let TriggerDefinition { view, event, .. } = &before.graph.catalog().triggers[name];
        let (start, view_now) = (branch.trigger_start(name), &branch.catalog().triggers[name].view);
        let is_comparable = view_now == view && branch.snapshot().views[view].has_columns_of(&start.views[view]);
        if is_comparable && start.failure(view).is_none() {
            continue;
        }
        let fires = |(_, diff): &(_, i64)| (*diff > 0) == (*event == TriggerEvent::Added);
        if before.view_changes_since(start, view).iter().any(fires) {
            let (name, view) = (Quoted(name), Quoted(view));
            let message = format!(
                "The trigger {name} has yet to fire for this transaction's writes, so the view {view} cannot get other \
                 columns or another name. Change the view first, or in a transaction of its own"
            );
            return Err(Error::new(Code::SemanticError, message));
        }
        branch.snapshot().tables[view_now].check()?;
        branch.start_trigger(name.clone());
    }
    Ok(())
}
