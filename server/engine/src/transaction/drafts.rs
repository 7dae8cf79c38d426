//! Runs schema commands on a [`Draft`], so that their transaction is exclusive as late and as briefly as can be.

use std::sync::Arc;
use std::time::{Duration, Instant};

use retegraph_query::ast::Mode;
use retegraph_query::exec::{Budget, Source};
use retegraph_storage::Result;

use super::attempts::Request;
use super::write::run_schema_command;
use super::{Extent, Phase, Transaction};
use crate::limits::{GraphSize, Headroom, Limits};
use crate::rows::{Rows, Summary};
use crate::schema::{Arguments, Draft, Editor};
use crate::statement::{Action, Prepared};
use crate::times::WriteTimes;

/// A command that took this long has freed enough on its way to give back.
const LARGE_BUILD: Duration = Duration::from_millis(200);

/// A command that has run on the transaction's draft.
struct Drafted {
    summary: Summary,
    /// Those of the graph before and after.
    sizes: [GraphSize; 2],
}

impl Transaction {
    pub(super) fn change_schema(
        &mut self,
        prepared: Arc<Prepared>,
        mut request: Request,
        times: &mut WriteTimes,
    ) -> Result<Rows> {
        let started = Instant::now();
        if let Action::CreateView(create) = &prepared.action
            && self.snapshot.views.contains_key(create.name.text.as_str())
        {
            request.budget = Limits { headroom: Headroom::UpToLimit, ..self.limits() }.into_budget();
        }
        // Before its first write, it keeps not even the turn from others meanwhile.
        let early = if self.has_written() { None } else { Some(self.draft_command(&prepared.action, &request)?) };
        let outcome = self.as_writer(request.budget.clone(), times, |transaction| {
            let drafted = early.map_or_else(|| transaction.draft_command(&prepared.action, &request), Ok)?;
            if let Some(Drafted { summary, sizes: [before, after] }) = drafted
                && transaction.keep_draft()?
            {
                transaction.services.options.memory_limit().check_growth(before, after)?;
                return Ok(Rows::computed(Arc::default(), Vec::new(), transaction.snapshot.clone(), summary));
            }
            transaction.apply_kept_commands()?;
            transaction.attempt_until_done(prepared, &request)
        });
        self.draft.take_if(|draft| !draft.is_kept());
        if started.elapsed() > LARGE_BUILD {
            self.services.options.memory_limit().trim_when_idle();
        }
        outcome
    }

    /// Gives `None` if the command is left to run under the lock alone.
    fn draft_command(&mut self, action: &Action, request: &Request) -> Result<Option<Drafted>> {
        let (commits, budget) = (&self.services.commits, &request.budget);
        let (base, graph) = match &self.phase {
            Phase::Writing(writing) if writing.is_exclusive() => return Ok(None),
            Phase::Writing(writing) => (writing.branch.base(), writing.branch.graph()),
            _ => (&self.snapshot, &self.snapshot.graph),
        };
        let mut state = self.execution(false, request.parameters.clone(), budget.clone());
        let draft = self.draft.get_or_insert_with(|| Box::new(Draft::new(base, graph, &commits.leases)));
        draft.views.fills_deferred = !matches!(self.phase, Phase::Writing(_));
        let before = GraphSize::of(&draft.snapshot().graph);
        let editor = Editor::Draft(draft, budget);
        let arguments = Arguments { text: request.text, state: &mut state };
        let summary = match run_schema_command(action, arguments, &self.services.compiler, editor) {
            Ok(summary) => summary,
            Err(error) if error.is_interruption() || draft.is_kept() => return Err(error),
            // It may fare better with the newest catalog.
            Err(_) => {
                self.draft = None;
                return Ok(None);
            }
        };
        let sizes = [before, GraphSize::of(&draft.snapshot().graph)];
        let inherited_at = match draft.can_inherit() {
            true => {
                commits.with_maintainer(&self.holder, budget, |maintainer, head| draft.inherit(maintainer, head))?
            }
            false => None,
        };
        if !inherited_at.map_or(Ok(false), |head| draft.move_to(head, budget))? {
            draft.build(budget)?;
        }
        draft.follow(|| commits.head(), budget)?;
        Ok(Some(Drafted { summary, sizes }))
    }

    /// Returns false if the command must take effect now.
    fn keep_draft(&mut self) -> Result<bool> {
        let (Phase::Writing(writing), Some(draft)) = (&mut self.phase, &mut self.draft) else { return Ok(false) };
        let is_alone = self.may_meet_pending_views || writing.is_exclusive();
        if self.extent == Extent::OneStatement || is_alone || !draft.can_be_kept() {
            return Ok(false);
        }
        if !draft.is_kept() {
            writing.claim_catalog()?;
            self.snapshot = writing.branch.for_reading();
            if !draft.is_made_from(writing.branch.graph().catalog()) {
                return Ok(false);
            }
        }
        draft.keep();
        Ok(true)
    }

    /// Makes the transaction exclusive, if it has a draft.
    fn apply_kept_commands(&mut self) -> Result<()> {
        let (Phase::Writing(writing), Some(draft)) = (&mut self.phase, &mut self.draft) else { return Ok(()) };
        if !writing.is_exclusive() {
            draft.follow(|| self.services.commits.head(), &writing.surroundings.budget)?;
        }
        writing.become_exclusive()?;
        draft.apply_kept(&mut writing.open()?.update_views()?)?;
        self.snapshot = writing.branch.for_reading();
        Ok(())
    }

    /// For a writer that goes on with something else than a schema command.
    pub(super) fn finish_draft(&mut self) -> Result<()> {
        if self.draft.as_ref().is_some_and(|draft| draft.has_kept_changes()) {
            self.apply_kept_commands()?;
        }
        self.draft = None;
        Ok(())
    }

    pub(super) fn finish_draft_before(&mut self, text: &str, budget: &Budget, times: &mut WriteTimes) -> Result<()> {
        let goes_on = |prepared: Arc<Prepared>| prepared.mode != Mode::Explain && prepared.action.changes_schema();
        if self.draft.is_none() || self.prepare(text, &Default::default(), budget).is_ok_and(goes_on) {
            return Ok(());
        }
        self.as_writer(budget.clone(), times, Self::finish_draft)
    }
}
