//! Creating, replacing and dropping views.

use std::collections::BTreeSet;
use std::sync::Arc;

use retegraph_query::ast;
use retegraph_query::exec::{Budget, Counters, is_automatic_view_name};
use retegraph_query::plan::expr::Listed;
use retegraph_storage::{Catalog, Code, Engine, Error, Quoted, Result, Text};

use super::names::check_same_meaning;
use super::{triggers, view_rules};
use crate::branch::Updated;
use crate::snapshot::{Snapshot, View, no_such_view};
use crate::views::{Compiler, Prefilled, ViewOptions, dependants, with_rows};

pub struct CreateView<'a> {
    pub command: &'a ast::CreateView,
    /// What the command was parsed from.
    pub text: &'a str,
    pub compiler: &'a Compiler,
}

impl CreateView<'_> {
    /// Gives `None` if the statement will fail or do nothing: that is decided under the writer lock.
    /// A view over one that is still pending is filled there too. A deferred view is filled only as a first write.
    pub fn prefill(
        &self,
        snapshot: &Arc<Snapshot>,
        is_first_write: bool,
        newest: impl Fn() -> Arc<Snapshot>,
        budget: &Budget,
    ) -> Result<Option<Prefilled>> {
        let name = self.command.name.text.as_str();
        if snapshot.views.contains_key(name) && !self.command.or_replace {
            return Ok(None);
        }
        let Ok(plan) = self.compiler.compile(self.command, self.text, &snapshot.views, &snapshot.graph, budget) else {
            return Ok(None);
        };
        if plan.keyed.is_some() || plan.sources.iter().any(|source| snapshot.pending(source).is_some()) {
            return Ok(None);
        }
        if plan.deferred.is_some() {
            if !is_first_write {
                return Ok(None);
            }
            let lent = with_rows(snapshot, &plan.sources, budget)?;
            if plan.sources.iter().any(|source| lent.tables[source].outage().is_some()) {
                return Ok(None);
            }
            return Prefilled::on(name, plan, &lent, budget).map(Some);
        }
        if plan.definition.engine == Engine::Cluster {
            self.compiler.backend.connect()?;
        }
        Prefilled::new(name, plan, snapshot, newest, budget)
    }

    pub fn apply(&self, prefilled: Option<Prefilled>, branch: &mut Updated, counters: &mut Counters) -> Result<()> {
        ViewOptions::of(self.command)?;
        let name = Text::from(self.command.name.text.as_str());
        let before = branch.snapshot().clone();
        let exists = before.views.contains_key(&name);
        if !exists && is_automatic_view_name(&name) {
            let message = format!("The name {name} has the form that is kept for automatic views. Choose another");
            return Err(Error::new(Code::SemanticError, message));
        }
        if exists && !self.command.or_replace {
            let already =
                Error::new(Code::ViewAlreadyExists, format!("There is a view named {} already", Quoted(&name)));
            return if self.command.if_not_exists { Ok(()) } else { Err(already) };
        }
        let prefilled = prefilled.filter(|prefilled| prefilled.fits(&before.views));
        let plan = match &prefilled {
            Some(prefilled) => prefilled.plan.clone(),
            None => self.compiler.compile(self.command, self.text, &before.views, &before.graph, branch.budget())?,
        };
        let readers = if exists { dependants(&before.views, [&name]) } else { BTreeSet::new() };
        let is_replaced = |view: &Text| *view == name || readers.contains(view);
        if let Some(source) = plan.sources.iter().find(|source| is_replaced(source)) {
            let message =
                format!("The view {} cannot read {}: it would depend on itself", Quoted(&name), Quoted(source));
            return Err(Error::new(Code::SemanticError, message));
        }
        let affected_triggers = triggers::using(&before, is_replaced);
        triggers::check_nothing_is_missed(&affected_triggers, branch)?;

        let mut views = before.views.update(name.clone(), View::unfilled(plan.clone()));
        for reader in &readers {
            views.remove(reader);
        }
        if !readers.is_empty() {
            self.compiler.compile_missing(&branch.snapshot().graph, &mut views, branch.budget())?;
        }
        for reader in &readers {
            check_same_meaning("view", reader, &before.views[reader].plan.naming, &views[reader].plan.naming)?;
        }
        if exists {
            view_rules::check_all_immediate(&before, &views)?;
            view_rules::check_still_whole(&name, &before, &views)?;
        }
        branch.change_views(
            |catalog| _ = catalog.views.insert(name.clone(), plan.definition.clone()),
            views,
            prefilled.and_then(Prefilled::keep_if_deferred),
        )?;
        if let Some(cause) = branch.snapshot().failure(&name) {
            return Err(cause.clone());
        }
        triggers::recompile(&affected_triggers, &before, branch)?;
        counters.views_added += 1;
        Ok(())
    }
}

pub fn drop(name: &str, if_exists: bool, branch: &mut Updated, counters: &mut Counters) -> Result<()> {
    let name = Text::from(name);
    if !branch.snapshot().views.contains_key(&name) {
        return if if_exists { Ok(()) } else { Err(no_such_view(&name)) };
    }
    let users = users_of(&name, branch.snapshot());
    if !users.is_empty() {
        let users = Listed(users.iter(), ", ");
        let message = format!("The view {} cannot be dropped, since {users} depend(s) on it", Quoted(&name));
        return Err(Error::new(Code::ViewHasDependants, message));
    }
    let indexes: Vec<Text> = branch.catalog().indexes_on(&name).map(|(index, _)| index.clone()).collect();
    counters.views_removed += 1;
    counters.indexes_removed += indexes.len() as u64;
    let views = branch.snapshot().views.without(&name);
    let edit = |catalog: &mut Catalog| {
        catalog.views.remove(&name);
        for index in &indexes {
            catalog.view_indexes.remove(index);
        }
    };
    branch.change_views(edit, views, None)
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
