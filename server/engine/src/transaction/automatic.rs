//! What a transaction has to do with automatic views: its reads are watched, and it may drop one.

use std::sync::Arc;

use retegraph_query::ast::StatementKind as Command;
use retegraph_query::plan::gra::Gra;
use retegraph_storage::Result;

use super::Transaction;
use crate::rows::{OnFinish, Rows, StatementKind, Summary};
use crate::statement::{Action, Prepared};
use crate::watch::{Run, catalog_of};

impl Transaction {
    /// For a read that no view can answer.
    pub(super) fn watch(&self, prepared: &Prepared, plan: &Arc<Gra>) -> Option<OnFinish> {
        let (wording, automatic, plan) = (prepared.wording.clone()?, self.services.automatic.clone(), plan.clone());
        let (version, catalog) = (self.snapshot.version, catalog_of(&self.snapshot.graph));
        Some(Box::new(move |state, took| {
            let (uses, parameters) = (&plan.parameters, &state.parameters);
            automatic.note(Run { wording: &wording, uses, parameters, took, version, catalog });
        }))
    }

    /// `None` for any other statement. The view is in no catalog, so this takes no commit and no rollback undoes it.
    pub(super) fn drop_automatic_view(&self, action: &Action) -> Result<Option<Rows>> {
        let Action::Schema(Command::DropView { name, .. }) = action else { return Ok(None) };
        self.check_may_write(action)?;
        if self.snapshot.views.contains_key(name.text.as_str()) || !self.services.automatic.drop_view(&name.text) {
            return Ok(None);
        }
        let mut summary = Summary { kind: StatementKind::Schema, ..Summary::default() };
        summary.counters.views_removed = 1;
        Ok(Some(Rows::computed(Arc::default(), Vec::new(), self.snapshot.clone(), summary)))
    }
}
