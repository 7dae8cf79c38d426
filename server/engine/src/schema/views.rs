//! Creating, replacing and dropping views.

use std::collections::BTreeSet;
use std::sync::Arc;

use retegraph_query::ast;
use retegraph_query::exec::{Counters, is_automatic_view_name};
use retegraph_query::plan::expr::Listed;
use retegraph_storage::{Code, Engine, Error, Quoted, Result, Text};

use super::names::check_same_meaning;
use super::{Editor, triggers, view_rules};
use crate::snapshot::{Snapshot, View, ViewPlan, no_such_view};
use crate::views::{Compiler, check_indexes, definition_of, dependants};

pub struct CreateView<'a> {
    pub command: &'a ast::CreateView,
    /// What the command was parsed from.
    pub text: &'a str,
    pub compiler: &'a Compiler,
}

impl CreateView<'_> {
    /// Returns the view's plan, unless there was nothing to do.
    pub fn apply(&self, editor: &mut Editor, counters: &mut Counters) -> Result<Option<Arc<ViewPlan>>> {
        let definition = definition_of(self.command, self.text)?;
        let name = Text::from(self.command.name.text.as_str());
        let before = editor.snapshot().clone();
        let exists = before.views.contains_key(&name);
        if !exists {
            check_new_name(&name)?;
        }
        if exists && !self.command.or_replace {
            return if self.command.if_not_exists { Ok(None) } else { Err(already_exists(&name)) };
        }
        let plan = match editor.planned().and_then(|planned| planned.plan_of(&name, &definition, &before.views)) {
            Some(plan) => plan,
            None => self.compiler.compile(self.command, self.text, &before.views, &before.graph, editor.budget())?,
        };
        // It keeps its operators itself, so it cannot hand them over.
        if let Some(View { plan: old, .. }) = before.views.get(&name).filter(|view| view.plan.deferred.is_some())
            && old.definition == definition
            && old.blueprint.has_operators_of(&plan.blueprint)
        {
            counters.views_added += 1;
            return Ok(Some(plan));
        }
        let readers = if exists { dependants(&before.views, [&name]) } else { BTreeSet::new() };
        let is_replaced = |view: &Text| *view == name || readers.contains(view);
        if let Some(source) = plan.sources.iter().find(|source| is_replaced(source)) {
            let message =
                format!("The view {} cannot read {}: it would depend on itself", Quoted(&name), Quoted(source));
            return Err(Error::new(Code::SemanticError, message));
        }
        let affected_triggers = triggers::using(&before, is_replaced);
        if !affected_triggers.is_empty() {
            editor.on_branch(|branch| triggers::check_nothing_is_missed(&affected_triggers, branch))?;
        }

        let mut views = before.views.update(name.clone(), View::unfilled(plan.clone()));
        for reader in &readers {
            views.remove(reader);
        }
        if !readers.is_empty() {
            editor.planned().inspect(|planned| planned.add_missing(editor.catalog(), &mut views));
            self.compiler.compile_missing(&editor.snapshot().graph, &mut views, editor.budget())?;
        }
        for reader in &readers {
            check_same_meaning("view", reader, &before.views[reader].plan.naming, &views[reader].plan.naming)?;
        }
        if exists {
            for view in readers.iter().chain([&name]) {
                check_indexes(view, &views[view].plan, editor.catalog())?;
            }
            triggers::check_still_compile(&affected_triggers, &before, &views)?;
            view_rules::check_all_immediate(&before, &views)?;
            view_rules::check_still_whole(&name, &before, &views)?;
        }
        if matches!(editor, Editor::Draft(..)) && definition.engine == Engine::Cluster {
            self.compiler.backend.connect()?;
        }
        editor.change_views(|catalog| _ = catalog.views.insert(name.clone(), definition), views, Some(&name))?;
        if let Some(cause) = editor.snapshot().failure(&name) {
            return Err(cause.clone());
        }
        if !affected_triggers.is_empty() {
            editor.on_branch(|branch| triggers::recompile(&affected_triggers, &before, branch))?;
        }
        counters.views_added += 1;
        Ok(Some(plan))
    }
}

/// What becomes of the views, constraints and triggers that need a view which is dropped.
#[derive(Clone, Copy, PartialEq)]
pub enum Dependants {
    Refuse,
    Drop,
}

pub fn drop(
    name: &str,
    if_exists: bool,
    others: Dependants,
    editor: &mut Editor,
    counters: &mut Counters,
) -> Result<()> {
    let name = Text::from(name);
    if !editor.snapshot().views.contains_key(&name) {
        return if if_exists { Ok(()) } else { Err(no_such_view(&name, &editor.snapshot().views)) };
    }
    let users = users_of(&name, editor.snapshot());
    if !users.is_empty() && others == Dependants::Refuse {
        let users = Listed(users.iter(), ", ");
        let message = format!("The view {} cannot be dropped, since {users} depend(s) on it", Quoted(&name));
        return Err(Error::new(Code::ViewHasDependants, message));
    }
    let mut dropped = dependants(&editor.snapshot().views, [&name]);
    dropped.insert(name);
    let triggers = triggers::using(editor.snapshot(), |view| dropped.contains(view));
    for trigger in &triggers {
        editor.on_branch(|branch| triggers::drop(trigger, false, branch, counters))?;
    }
    let (mut catalog, mut views) = (editor.catalog().clone(), editor.snapshot().views.clone());
    for view in &dropped {
        views.remove(view);
        catalog.views.remove(view);
        catalog.accounts.revoke_everywhere(view);
        counters.views_removed += 1;
    }
    for (index, _) in editor.catalog().view_indexes.iter().filter(|(_, index)| dropped.contains(&index.view)) {
        catalog.view_indexes.remove(index);
        counters.indexes_removed += 1;
    }
    for (constraint, _) in editor.catalog().view_constraints.iter().filter(|(_, view)| dropped.contains(*view)) {
        catalog.view_constraints.remove(constraint);
        counters.constraints_removed += 1;
    }
    editor.change_views(|edited| *edited = catalog, views, None)
}

/// For a name that no view has.
pub(super) fn check_new_name(name: &Text) -> Result<()> {
    if !is_automatic_view_name(name) {
        return Ok(());
    }
    let message = format!("The name {name} has the form that is kept for automatic views. Choose another");
    Err(Error::new(Code::SemanticError, message))
}

pub(super) fn already_exists(name: &Text) -> Error {
    Error::new(Code::ViewAlreadyExists, format!("There is a view named {} already", Quoted(name)))
}

/// The views, constraints and triggers that need the view, as a message names them.
fn users_of(name: &Text, snapshot: &Snapshot) -> Vec<String> {
    let mut users: Vec<String> =
        dependants(&snapshot.views, [name]).iter().map(|view| Quoted(view).to_string()).collect();
    for (constraint, view) in &snapshot.graph.catalog().view_constraints {
        if view == name {
            users.push(format!("the constraint {}", Quoted(constraint)));
        }
    }
    for trigger in triggers::using(snapshot, |view| view == name) {
        users.push(format!("the trigger {}", Quoted(&trigger)));
    }
    users
}
