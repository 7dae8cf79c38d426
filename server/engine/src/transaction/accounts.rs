//! Runs the commands for users, roles and grants. They change the catalog, so their transaction becomes exclusive.

use std::sync::Arc;

use retegraph_query::ast::AccountCommand;
use retegraph_query::exec::Budget;
use retegraph_storage::Result;

use super::attempts::Request;
use super::{Extent, Transaction, TransactionOptions};
use crate::clients::Fate;
use crate::rows::{Rows, StatementKind, Summary};
use crate::schema::AccountChange;
use crate::times::WriteTimes;

impl Transaction {
    pub(super) fn change_accounts(
        &mut self,
        command: &AccountCommand,
        request: Request,
        times: &mut WriteTimes,
    ) -> Result<Rows> {
        self.services.commits.check_writable()?;
        let client = self.holder.client.clone();
        let caller = client.as_ref().map(|client| &client.identity);
        let accounts = &self.snapshot.graph.catalog().accounts;
        let change = AccountChange::new(command, &request.parameters, caller, accounts, &request.budget)?;
        let mut summary = Summary { kind: StatementKind::Schema, ..Summary::default() };
        let is_open_to_all = matches!(command, AccountCommand::AlterOwnPassword { .. });
        summary.counters.account_updates =
            if is_open_to_all && self.extent == Extent::UntilCommit && !self.has_written() {
                self.commit_apart(&change, request.budget.clone(), times)?
            } else {
                self.end_writers_that_lose_rights(&change);
                self.write_accounts(&change, request.budget.clone(), times)?
            };
        Ok(Rows::computed(Arc::default(), Vec::new(), self.snapshot.clone(), summary))
    }

    /// Returns the number of updates.
    fn write_accounts(&mut self, change: &AccountChange, budget: Budget, times: &mut WriteTimes) -> Result<u64> {
        self.as_writer(budget, times, |transaction| {
            let writing = transaction.writing();
            writing.become_exclusive()?;
            let mut branch = writing.open()?.update_views()?;
            let (accounts, updates) = change.apply(branch.snapshot())?;
            if updates > 0 {
                branch.change_catalog(|catalog| catalog.accounts = accounts)?;
            }
            transaction.snapshot = writing.branch.for_reading();
            Ok(updates)
        })
    }

    /// Any user may change their password, and must not be able to stay exclusive for as long as they like.
    fn commit_apart(&self, change: &AccountChange, budget: Budget, times: &mut WriteTimes) -> Result<u64> {
        let options = TransactionOptions { read_only: false, ..self.options.clone() };
        let mut apart = Transaction::new(self.services.clone(), options, Extent::OneStatement, None);
        let updates = apart.write_accounts(change, budget, times)?;
        apart.commit().map(|_| updates)
    }

    /// The command waits for all open writers, and so could be held off by the very user that it is to shut out.
    fn end_writers_that_lose_rights(&self, change: &AccountChange) {
        let Ok((accounts, _)) = change.apply(&self.snapshot) else { return };
        let is_unchanged =
            |name: &str| self.snapshot.graph.catalog().accounts.users.get(name) == accounts.users.get(name);
        for client in self.services.clients.all() {
            let Some(open) = client.activity().0.transaction.filter(|open| open.id != self.id()) else { continue };
            if !is_unchanged(&client.identity.user)
                && client.pass.revoke_from_writer(&accounts)
                && client.terminate(open.id) == Some(Fate::Terminated)
            {
                self.services.commits.roll_back(open.id);
                self.services.claims.oust(open.id);
            }
        }
    }
}
