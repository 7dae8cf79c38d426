//! Creating, replacing and dropping views.

use std::collections::BTreeSet;
use std::sync::Arc;

use retegraph_query::ast;
use retegraph_query::exec::{Counters, is_automatic_view_name};
use retegraph_query::plan::expr::Listed;
use retegraph_storage::{Catalog, Code, Engine, Error, Quoted, Result, Text};

use super::names::check_same_meaning;
use super::{Editor, triggers, view_rules};
use crate::snapshot::{Snapshot, View, ViewPlan, no_such_view};
use crate::views::{Compiler, definition_of, dependants};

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
        if !exists && is_automatic_view_name(&name) {
            let message = format!("The name {name} has the form that is kept for automatic views. Choose another");
            return Err(Error::new(Code::SemanticError, message));
        }
        if exists && !self.command.or_replace {
            let already =
                Error::new(Code::ViewAlreadyExists, format!("There is a view named {} already", Quoted(&name)));
            return if self.command.if_not_exists { Ok(None) } else { Err(already) };
        }
        let plan = match editor.planned().and_then(|planned| planned.plan_of(&name, &definition, &before.views)) {
            Some(plan) => plan,
            None => self.compiler.compile(self.command, self.text, &before.views, &before.graph, editor.budget())?,
        };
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

pub fn drop(name: &str, if_exists: bool, editor: &mut Editor, counters: &mut Counters) -> Result<()> {
    let name = Text::from(name);
    if !editor.snapshot().views.contains_key(&name) {
        return if if_exists { Ok(()) } else { Err(no_such_view(&name)) };
    }
    let users = users_of(&name, editor.snapshot());
    if !users.is_empty() {
        let users = Listed(users.iter(), ", ");
        let message = format!("The view {} cannot be dropped, since {users} depend(s) on it", Quoted(&name));
        return Err(Error::new(Code::ViewHasDependants, message));
    }
    let indexes: Vec<Text> = editor.catalog().indexes_on(&name).map(|(index, _)| index.clone()).collect();
    counters.views_removed += 1;
    counters.indexes_removed += indexes.len() as u64;
    let views = editor.snapshot().views.without(&name);
    let edit = |catalog: &mut Catalog| {
        catalog.views.remove(&name);
        for index in &indexes {
            catalog.view_indexes.remove(index);
        }
    };
    editor.change_views(edit, views, None)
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
