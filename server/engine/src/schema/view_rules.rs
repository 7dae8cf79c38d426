//! Creating indexes and constraints on views, and which views a rule may stand on.

use retegraph_query::ast;
use retegraph_query::exec::Counters;
use retegraph_storage::{Code, Error, Quoted, Refresh, Result, Text, ViewIndexDefinition};

use super::Editor;
use super::names::{duplicate, name_conflict, name_for};
use crate::branch::Updated;
use crate::constraints;
use crate::snapshot::{Snapshot, Views};

/// What the commands for an index and for a constraint have in common.
pub struct Wanted<'a> {
    pub name: Option<&'a Text>,
    pub if_not_exists: bool,
    pub view: &'a str,
}

pub fn create_index(wanted: Wanted, columns: &[ast::Name], editor: &mut Editor, counters: &mut Counters) -> Result<()> {
    let columns: Vec<Text> = columns.iter().map(|column| column.text.as_str().into()).collect();
    if let Some((_, twice)) = columns.iter().enumerate().find(|(at, column)| columns[..*at].contains(column)) {
        return Err(Error::new(Code::SemanticError, format!("The column {} is listed twice", Quoted(twice))));
    }
    let index = ViewIndexDefinition { view: wanted.view.into(), columns };
    let catalog = editor.catalog();
    let name = name_for(wanted.name, "index", wanted.view, &index.columns, catalog);
    let same = catalog.view_indexes.iter().find(|(_, other)| **other == index);
    let same = same.map(|(existing, _)| duplicate(existing, wanted.name, "index", Code::IndexAlreadyExists));
    if let Some(conflict) = same.or_else(|| name_conflict(&name, catalog)) {
        return if wanted.if_not_exists { Ok(()) } else { Err(conflict) };
    }
    editor.snapshot().view_rows(wanted.view)?;
    check_whole("index", &name, wanted.view, &editor.snapshot().views)?;
    counters.indexes_added += 1;
    editor.change_catalog(|catalog| _ = catalog.view_indexes.insert(name, index))
}

pub fn create_constraint(wanted: Wanted, branch: &mut Updated, counters: &mut Counters) -> Result<()> {
    let catalog = branch.catalog();
    let name = name_for(wanted.name, "constraint", wanted.view, &[], catalog);
    let same = catalog.view_constraints.iter().find(|(_, other)| *other == wanted.view);
    let same = same.map(|(existing, _)| duplicate(existing, wanted.name, "constraint", Code::ConstraintAlreadyExists));
    if let Some(conflict) = same.or_else(|| name_conflict(&name, catalog)) {
        return if wanted.if_not_exists { Ok(()) } else { Err(conflict) };
    }
    check_whole("constraint", &name, wanted.view, &branch.snapshot().views)?;
    check_immediate("constraint", &name, &wanted.view.into(), &branch.snapshot().views)?;
    check_unfilled_by_time(&name, wanted.view, &branch.snapshot().views)?;
    constraints::check_view(&name, wanted.view, branch.snapshot())?;
    counters.constraints_added += 1;
    branch.change_catalog(|catalog| _ = catalog.view_constraints.insert(name, wanted.view.into()))
}

/// `kind` and `rule` name the constraint or the trigger that needs the view. A missing view is for others to report.
pub fn check_immediate(kind: &str, rule: &str, name: &Text, views: &Views) -> Result<()> {
    let is_deferred = |name: &&Text| views.get(*name).is_some_and(|view| view.plan.deferred.is_some());
    if !is_deferred(&name) {
        return Ok(());
    }
    let plan = &views[name].plan;
    let why = match plan.sources.iter().find(is_deferred).filter(|_| plan.definition.refresh == Refresh::Immediate) {
        Some(source) => format!("which reads the deferred view {}", Quoted(source)),
        None => "which is deferred".into(),
    };
    let (rule, name) = (Quoted(rule), Quoted(name));
    let message = format!(
        "The {kind} {rule} cannot depend on the view {name}, {why}. A {kind} needs its views up to date at every \
         commit, and writers do no work for a deferred view"
    );
    Err(Error::new(Code::SemanticError, message))
}

fn check_unfilled_by_time(constraint: &str, view: &str, views: &Views) -> Result<()> {
    if !views.get(view).and_then(|view| view.plan.timing.as_ref()).is_some_and(|timing| timing.change.adds_rows) {
        return Ok(());
    }
    let (constraint, view) = (Quoted(constraint), Quoted(view));
    let message = format!(
        "The constraint {constraint} cannot be on the view {view}, since time alone could give that a row, and there \
         would be no write to refuse. Use a trigger, or let rows only leave as time passes. A sum over such rows needs a \
         filter that keeps negative values out"
    );
    Err(Error::new(Code::SemanticError, message))
}

/// For the rules of `snapshot`, if it is to get these `views`.
pub fn check_all_immediate(snapshot: &Snapshot, views: &Views) -> Result<()> {
    let catalog = snapshot.graph.catalog();
    for (constraint, view) in &catalog.view_constraints {
        check_immediate("constraint", constraint, view, views)?;
        check_unfilled_by_time(constraint, view, views)?;
    }
    for (trigger, plan) in &snapshot.triggers {
        for view in plan.views.iter().chain([&catalog.triggers[trigger].view]) {
            check_immediate("trigger", trigger, view, views)?;
        }
    }
    Ok(())
}

/// `kind` and `rule` name the index, the constraint or the trigger that is to be on the view.
pub fn check_whole(kind: &str, rule: &str, view: &str, views: &Views) -> Result<()> {
    if views.get(view).is_none_or(|view| view.plan.keyed.is_none()) {
        return Ok(());
    }
    let (recomputed, rule, view) = (views[view].plan.recomputed(), Quoted(rule), Quoted(view));
    if let Some(reason) = recomputed {
        let message =
            format!("The {kind} {rule} cannot be on the view {view}, which is recomputed when it is read: {reason}");
        return Err(Error::new(Code::SemanticError, message));
    }
    let message = format!(
        "The {kind} {rule} cannot be on the view {view}, which has parameters. It would need the rows for all their \
         values, and such a view keeps only those of the keys that have been read"
    );
    Err(Error::new(Code::SemanticError, message))
}

/// For what is on the view in `snapshot`, if that is to get these `views`.
pub fn check_still_whole(view: &Text, snapshot: &Snapshot, views: &Views) -> Result<()> {
    let catalog = snapshot.graph.catalog();
    let indexes = catalog.indexes_on(view).map(|(name, _)| ("index", name));
    let constraints = catalog.view_constraints.iter().filter(|it| it.1 == view).map(|(name, _)| ("constraint", name));
    let triggers = catalog.triggers.iter().filter(|it| it.1.view == *view).map(|(name, _)| ("trigger", name));
    indexes.chain(constraints).chain(triggers).try_for_each(|(kind, rule)| check_whole(kind, rule, view, views))
}
