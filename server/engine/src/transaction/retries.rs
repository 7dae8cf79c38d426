//! Gives a transaction that keeps losing a head start over other writers.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use retegraph_storage::{Code, Error, Map, Result, Value};

use super::Transaction;
use crate::claims::{Claimant, Loss, Role};

/// What a transaction is known by when it comes again.
pub struct FirstStatement {
    text_and_user: u64,
    parameters: Map,
    earlier_losses: u32,
}

impl FirstStatement {
    fn key(&self) -> u64 {
        FixedState::default().hash_one((self.text_and_user, Value::from(self.parameters.clone())))
    }
}

impl Transaction {
    /// For the first statement of a transaction that may write.
    pub(super) fn recognise_retry(&mut self, text: &str, parameters: &Map) -> Result<()> {
        let text_and_user = FixedState::default().hash_one((text, self.client().map(|client| &client.identity.user)));
        let first = FirstStatement { text_and_user, parameters: parameters.clone(), earlier_losses: 0 };
        let (claims, commits) = (&self.services.claims, &self.services.commits);
        let loss = claims.losers.take(|| first.key());
        self.first_statement = Some(FirstStatement { earlier_losses: loss.map_or(0, |loss| loss.count), ..first });
        let Some(patience) = loss.and_then(|loss| claims.losers.patience_after(loss, self.options.is_retried)) else {
            return Ok(());
        };
        let mut claimant = Claimant::new(claims, self.holder.clone(), Role::Wins);
        claimant.take_head_start(patience, &mut self.budget())?;
        self.head_start = Some(claimant);
        commits.publish_base(&commits.head())?;
        self.move_to(commits.newest());
        Ok(())
    }

    pub(super) fn note_failure(&mut self, error: &Error) {
        if let Some(first) = self.first_statement.take()
            && matches!(error.code(), Code::Outdated | Code::Deadlock)
        {
            let (took, was_announced) = (self.started.0.elapsed(), self.options.is_retried);
            self.services
                .claims
                .losers
                .note(first.key(), Loss { count: first.earlier_losses + 1, took, was_announced });
        }
    }
}
