//! `ALTER VIEW … RENAME TO`. Definitions are stored as text, so those that name the view are rewritten.

use retegraph_query::exec::Counters;
use retegraph_query::plan::gra::{Gra, MentionForm};
use retegraph_storage::{
    Code, Error, Quoted, Result, Text, TriggerDefinition, Value, ViewDefinition, ViewIndexDefinition,
};

use super::views::{already_exists, check_new_name};
use super::{Editor, triggers};
use crate::snapshot::{View, no_such_view};
use crate::views::{Compiler, dependants};

pub fn view(old: &Text, new: &Text, compiler: &Compiler, editor: &mut Editor, counters: &mut Counters) -> Result<()> {
    let before = editor.snapshot().clone();
    let plan = before.views.get(old).ok_or_else(|| no_such_view(old, &before.views))?.plan.clone();
    if before.views.contains_key(new) {
        return Err(already_exists(new));
    }
    check_new_name(new)?;
    let readers = dependants(&before.views, [old]);
    let affected_triggers = triggers::using(&before, |view| view == old || readers.contains(view));
    if !affected_triggers.is_empty() {
        editor.on_branch(|branch| triggers::check_nothing_is_missed(&affected_triggers, branch))?;
    }

    let (stored, mut catalog) = (before.graph.catalog(), editor.catalog().clone());
    catalog.views.remove(old);
    catalog.views.insert(new.clone(), plan.definition.clone());
    for reader in &readers {
        let query = reworded(&stored.views[reader].query, &before.views[reader].plan.query, old, new);
        catalog.views.insert(reader.clone(), ViewDefinition { query, ..stored.views[reader].clone() });
    }
    for (name, index) in stored.indexes_on(old) {
        catalog.view_indexes.insert(name.clone(), ViewIndexDefinition { view: new.clone(), ..index.clone() });
    }
    for (name, _) in stored.view_constraints.iter().filter(|(_, view)| *view == old) {
        catalog.view_constraints.insert(name.clone(), new.clone());
    }
    for name in &affected_triggers {
        let TriggerDefinition { view, event, query } = &stored.triggers[name];
        let (view, query) = (if view == old { new } else { view }, reworded(query, &before.triggers[name], old, new));
        catalog.triggers.insert(name.clone(), TriggerDefinition { view: view.clone(), event: *event, query });
    }
    for role in catalog.accounts.revoke_everywhere(old) {
        // The new name may have been another view's until this commit, whose version is known only under the lock.
        editor.on_branch(|_| Ok(()))?;
        catalog.accounts.roles[&role].views.insert(new.clone(), before.version + 1);
    }

    let mut views = before.views.without(old).update(new.clone(), View::unfilled(plan));
    for reader in &readers {
        views.remove(reader);
    }
    editor.planned().inspect(|planned| planned.add_missing(&catalog, &mut views));
    compiler.compile_missing_of(&catalog, &before.graph, &mut views, editor.budget())?;
    if let Some(reader) =
        readers.iter().find(|reader| views[*reader].plan.columns != before.views[*reader].plan.columns)
    {
        let message = format!(
            "The view {} has a column that is named after an expression with {} in it. Give that column an alias first",
            Quoted(reader),
            Quoted(old)
        );
        return Err(Error::new(Code::SemanticError, message));
    }
    editor.change_views(|edited| *edited = catalog, views, None)?;
    if !affected_triggers.is_empty() {
        editor.on_branch(|branch| triggers::recompile(&affected_triggers, &before, branch))?;
    }
    counters.views_removed += 1;
    counters.views_added += 1;
    Ok(())
}

/// `text` is that of `query`.
fn reworded(text: &str, query: &Gra, old: &Text, new: &Text) -> Text {
    let mut text = text.to_string();
    for mention in query.mentions.iter().rev().filter(|mention| mention.view == *old) {
        let mut wording = match mention.form {
            MentionForm::Name => Quoted(new).to_string(),
            MentionForm::Procedure => format!("view.{}", Quoted(new)),
            MentionForm::Argument => Value::from(new.clone()).to_string(),
        };
        // Backticks need no space around them, but a bare name does.
        if text[mention.end..].starts_with(char::is_alphanumeric) {
            wording.push(' ');
        }
        if text[..mention.start].ends_with(char::is_alphanumeric) {
            wording.insert(0, ' ');
        }
        text.replace_range(mention.start..mention.end, &wording);
    }
    text.into()
}
