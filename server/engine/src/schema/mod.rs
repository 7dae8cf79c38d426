//! The commands that create and drop indexes, constraints, views, triggers and accounts. Each edits the catalog of a draft or a branch.

mod accounts;
mod arguments;
mod draft;
mod editor;
mod graph;
mod names;
mod rename;
mod search;
pub mod triggers;
mod view_rules;
pub mod views;

use retegraph_query::ast::StatementKind;
use retegraph_query::exec::Counters;
use retegraph_storage::Result;

pub use accounts::AccountChange;
pub use arguments::Arguments;
pub use draft::Draft;
pub use editor::Editor;
use view_rules::Wanted;
use views::Dependants;

use crate::views::Compiler;

/// Any command but `CREATE VIEW`.
pub fn apply(
    command: &StatementKind,
    mut arguments: Arguments,
    compiler: &Compiler,
    editor: &mut Editor,
    counters: &mut Counters,
) -> Result<()> {
    match command {
        StatementKind::CreateViewIndex { name, if_not_exists, view, columns } => {
            let name = arguments.optional_name(name)?;
            let wanted = Wanted { name: name.as_ref(), if_not_exists: *if_not_exists, view: &view.text };
            view_rules::create_index(wanted, columns, editor, counters)
        }
        StatementKind::CreateViewConstraint { name, if_not_exists, view } => {
            let name = arguments.optional_name(name)?;
            let wanted = Wanted { name: name.as_ref(), if_not_exists: *if_not_exists, view: &view.text };
            editor.on_branch(|branch| view_rules::create_constraint(wanted, branch, counters))
        }
        StatementKind::CreateTrigger(create) => {
            editor.on_branch(|branch| triggers::create(create, arguments.text, branch, counters))
        }
        StatementKind::DropTrigger { name, if_exists } => {
            editor.on_branch(|branch| triggers::drop(&name.text, *if_exists, branch, counters))
        }
        StatementKind::CreateIndex(create) => {
            let name = arguments.optional_name(&create.name)?;
            graph::create_index(create, name.as_ref(), &arguments.options(create)?, editor, counters)
        }
        StatementKind::CreateConstraint(create) => {
            graph::create_constraint(create, arguments.optional_name(&create.name)?.as_ref(), editor, counters)
        }
        StatementKind::DropIndex { name, if_exists } => {
            graph::drop_index(&arguments.name(name)?, *if_exists, editor, counters)
        }
        StatementKind::DropConstraint { name, if_exists } => {
            graph::drop_constraint(&arguments.name(name)?, *if_exists, editor, counters)
        }
        StatementKind::DropIndexOn { target, properties } => graph::drop_index_on(target, properties, editor, counters),
        StatementKind::DropConstraintOn(definition) => graph::drop_constraint_on(definition, editor, counters),
        StatementKind::DropView { name, if_exists, cascades } => {
            let dependants = if *cascades { Dependants::Drop } else { Dependants::Refuse };
            views::drop(&name.text, *if_exists, dependants, editor, counters)
        }
        StatementKind::RenameView { name, new_name } => {
            rename::view(&name.text.as_str().into(), &new_name.text.as_str().into(), compiler, editor, counters)
        }
        _ => unreachable!("these are no schema commands"),
    }
}
