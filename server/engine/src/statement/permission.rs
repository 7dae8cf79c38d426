//! Decides from a statement's plan whether a client may run it.
//!
//! A guest's plan may hold only what is known to leave the graph alone. The matches here list every case, so that a new
//! kind of statement, operator or attribute does not compile until it has been judged.

use retegraph_query::ast::{AccountCommand, Mode};
use retegraph_query::exec::Budget;
use retegraph_query::plan::expr::{Attribute, Expr, Operation};
use retegraph_query::plan::gra::{Op, Plan};
use retegraph_storage::{Code, Error, Map, Result};

use super::{Action, Prepared, StatementCache};
use crate::access::{Level, Login};
use crate::clients::Client;
use crate::limits::MemoryLimit;
use crate::procedures::Procedures;
use crate::snapshot::Snapshot;

pub fn authorize(prepared: &Prepared, client: &Client, procedures: &Procedures, snapshot: &Snapshot) -> Result<()> {
    let (pass, login) = (&client.pass, client.identity.login);
    if login == Login::Owner {
        return Ok(());
    }
    if prepared.mode != Mode::Run {
        pass.permit(Level::Reader, || "see plans, whose figures describe the graph".into())?;
    }
    let (level, what) = match &prepared.action {
        _ if prepared.mode == Mode::Explain => return Ok(()),
        Action::Account(AccountCommand::AlterOwnPassword { .. }) => return pass.check(),
        Action::Query(plan) if plan.writes => (Level::Editor, "write"),
        Action::Query(_) | Action::Transactions(_) => (Level::Guest, ""),
        Action::ProfileView(_) => (Level::Reader, "profile a view"),
        Action::CreateView(_) | Action::Schema(_) => {
            (Level::Architect, "change indexes, constraints, views or triggers")
        }
        Action::Account(_) => (Level::Admin, "change users, roles or grants"),
        // It shows the environment's reader nothing new, until there are hashes in it.
        Action::Backup if login == Login::Reader && snapshot.graph.catalog().accounts.users.is_empty() => {
            (Level::Reader, "take a backup")
        }
        Action::Backup => (Level::Admin, "take a backup, which holds the hashes of passwords"),
    };
    pass.permit(level, || what.into())?;
    let Some(query) = prepared.action.plan() else { return Ok(()) };
    // Its source is a table that the command has made of what the caller may see.
    let skipped = usize::from(matches!(prepared.action, Action::Transactions(_)));
    query.plan.0[skipped..].iter().try_for_each(|op| Inspector { client, procedures }.op(op))
}

struct Inspector<'a> {
    client: &'a Client,
    procedures: &'a Procedures,
}

impl Inspector<'_> {
    fn plan(&self, plan: &Plan) -> Result<()> {
        plan.0.iter().try_for_each(|op| self.op(op))
    }

    fn op(&self, op: &Op) -> Result<()> {
        let pass = &self.client.pass;
        match op {
            Op::Match(_) | Op::Shortest { .. } => self.read_graph()?,
            Op::LoadCsv(_) => pass.permit(Level::Reader, || "read files".into())?,
            Op::Update(_) | Op::InTransactions(_) => pass.permit(Level::Editor, || "write".into())?,
            Op::GetView(scan) => scan.views().try_for_each(|view| pass.permit_view(view).map(drop))?,
            Op::Procedure { name, .. } => {
                pass.permit(self.procedures.level(name, Some(self.client.identity.login)), || format!("run {name}"))?;
            }
            Op::Selection(_) | Op::Projection(_) | Op::Distinct(_) | Op::Grouping { .. } | Op::Unwind { .. } => {}
            Op::SortAndTop(_) | Op::Join { .. } | Op::Union { .. } | Op::Eager(_) => {}
        }
        op.nested().into_iter().try_for_each(|plan| self.plan(plan))?;
        op.expressions().into_iter().try_for_each(|expr| self.expr(expr))
    }

    fn expr(&self, expr: &Expr) -> Result<()> {
        match expr {
            Expr::Apply(Operation::Subquery(subquery), _) => self.plan(&subquery.plan)?,
            Expr::Apply(Operation::Attribute(attribute), _) if !is_part_of_element(attribute) => self.read_graph()?,
            _ => {}
        }
        expr.operands().iter().try_for_each(|operand| self.expr(operand))
    }

    fn read_graph(&self) -> Result<()> {
        self.client.pass.permit(Level::Reader, || "read the graph beyond the views that are granted to them".into())
    }
}

/// Whether a client that is sent the element sees that anyway.
fn is_part_of_element(attribute: &Attribute) -> bool {
    match attribute {
        Attribute::ElementId | Attribute::Property(_) | Attribute::Properties => true,
        Attribute::Labels | Attribute::HasLabel(_) | Attribute::Type => true,
        Attribute::Start | Attribute::End => false,
    }
}

/// What a guest is told of a statement that does not compile. The error could name any view and its columns, so the
/// statement is compiled again as if there were only theirs.
pub fn error_for_guest(
    text: &str,
    parameters: &Map,
    client: &Client,
    procedures: &Procedures,
    snapshot: &Snapshot,
    memory: MemoryLimit,
    budget: &Budget,
) -> Error {
    let rights = client.pass.rights();
    let granted = rights.views.keys().filter_map(|name| Some((name.clone(), snapshot.views.get(name)?.clone())));
    let visible = Snapshot { views: granted.collect(), ..snapshot.clone() };
    let outcome = StatementCache::default().prepare(text, parameters, &visible, procedures, memory, budget);
    outcome
        .err()
        .filter(|error| error.code() != Code::ViewNotFound)
        .unwrap_or_else(|| client.pass.view_is_not_granted())
}
