//! Which views a statement cannot do without.

use std::collections::BTreeSet;

use retegraph_query::ast::{Name, StatementKind};
use retegraph_query::exec::Budget;
use retegraph_query::plan::expr::Expr;
use retegraph_query::plan::gra::{Gra, Op};
use retegraph_storage::{Map, Text};

use crate::procedures::{NETWORK, is_feed};
use crate::schema::triggers;
use crate::snapshot::Views;
use crate::statement::Action;
use crate::views::{Compiler, dependants};

#[derive(Default)]
pub struct Needs {
    /// The views whose rows it reads in its own state.
    pub read: Vec<Text>,
    /// The views whose feeds it reads.
    pub followed: Vec<Text>,
    /// Whether it also reads a feed whose view is known only as it runs.
    pub may_follow_any: bool,
}

pub struct Statement<'a> {
    pub action: &'a Action,
    pub text: &'a str,
    pub parameters: &'a Map,
}

impl Needs {
    pub fn of(statement: &Statement, views: &Views, compiler: &Compiler, budget: &Budget) -> Self {
        let read = match statement.action {
            Action::Query(plan) => return Self::of_query(plan, statement.parameters),
            Action::Transactions(command) => return Self::of_query(&command.plan, statement.parameters),
            // If it does not compile, the statement will say why.
            Action::CreateView(create) if create.or_replace || !views.contains_key(create.name.text.as_str()) => {
                let plan = compiler.compile(create, statement.text, views, &Default::default(), budget);
                plan.map_or(Vec::new(), |plan| sources_of_refills(&create.name, &plan.sources, views))
            }
            Action::Schema(StatementKind::RenameView { name, .. }) => {
                let mut read = sources_of_refills(name, &[], views);
                read.push(name.text.as_str().into());
                read
            }
            Action::ProfileView(name) => vec![name.as_str().into()],
            Action::Schema(StatementKind::CreateViewConstraint { view, .. }) => vec![view.text.as_str().into()],
            Action::Schema(StatementKind::CreateTrigger(create)) => {
                let query = triggers::bind(&create.query, statement.text, &create.view.text, views, budget);
                let read = query.map_or(Vec::new(), |plan| plan.views.clone());
                read.into_iter().chain([create.view.text.as_str().into()]).collect()
            }
            Action::CreateView(_) | Action::Schema(_) | Action::Account(_) | Action::Backup => Vec::new(),
        };
        Self { read, ..Self::default() }
    }

    fn of_query(plan: &Gra, parameters: &Map) -> Self {
        let mut needs = Self { read: plan.views.clone(), ..Self::default() };
        if plan.procedures.is_empty() {
            return needs;
        }
        plan.plan.walk(&mut |op| {
            let Op::Procedure { name, arguments, .. } = op else { return };
            let view = match arguments.first() {
                Some(Expr::Literal(value)) => value.as_str(),
                Some(Expr::Parameter(name)) => parameters.get(name).and_then(|value| value.as_str()),
                _ => None,
            };
            if is_feed(name) {
                needs.followed.extend(view.map(Text::from));
            } else if name == NETWORK {
                needs.read.extend(view.map(Text::from));
            }
        });
        needs.may_follow_any = needs.followed.len() < plan.procedures.iter().filter(|name| is_feed(name)).count();
        needs
    }

    pub fn has_feed(&self) -> bool {
        self.may_follow_any || !self.followed.is_empty()
    }
}

/// The new view is filled, and so are those that read the one that it replaces. That one itself is not needed.
fn sources_of_refills(replaced: &Name, sources: &[Text], views: &Views) -> Vec<Text> {
    let name = Text::from(replaced.text.as_str());
    let readers: BTreeSet<Text> = dependants(views, [&name]);
    let sources = readers.iter().flat_map(|reader| &views[reader].plan.sources).chain(sources);
    sources.filter(|source| **source != name && !readers.contains(*source)).cloned().collect()
}
