//! What a schema command runs on. The same code drafts it and carries it out, so both agree on every name and error.

use retegraph_query::exec::Budget;
use retegraph_storage::{Catalog, ConstraintDefinition, Result, Text};

use super::Draft;
use crate::branch::{Groundwork, Updated};
use crate::constraints::Suspects;
use crate::snapshot::{Snapshot, Views};
use crate::views::PlannedViews;

pub enum Editor<'a> {
    Draft(&'a mut Draft, &'a Budget),
    /// With the work that has been done ahead.
    Branch(Updated<'a>, Option<&'a mut Draft>),
}

impl<'a> Editor<'a> {
    pub(super) fn snapshot(&self) -> &Snapshot {
        match self {
            Self::Draft(draft, _) => draft.snapshot(),
            Self::Branch(branch, _) => branch.snapshot(),
        }
    }

    pub(super) fn catalog(&self) -> &Catalog {
        self.snapshot().graph.catalog()
    }

    pub(super) fn budget(&self) -> &Budget {
        match self {
            Self::Draft(_, budget) => budget,
            Self::Branch(branch, _) => branch.budget(),
        }
    }

    /// The views that have been compiled for this command already.
    pub(super) fn planned(&self) -> Option<&PlannedViews> {
        if let Self::Branch(_, Some(draft)) = self { Some(&draft.views) } else { None }
    }

    /// For a step that looks at the rows of views. A draft leaves it out.
    pub(super) fn on_branch(&mut self, step: impl FnOnce(&mut Updated<'a>) -> Result<()>) -> Result<()> {
        match self {
            Self::Draft(draft, _) => draft.needs_lock = true,
            Self::Branch(branch, _) => step(branch)?,
        }
        Ok(())
    }

    /// For an edit that leaves the views' definitions alone.
    pub(super) fn change_catalog(&mut self, edit: impl FnOnce(&mut Catalog)) -> Result<()> {
        self.change_views(edit, self.snapshot().views.clone(), None)
    }

    /// `views` are those of the edited catalog, and `created` is the one that the command defines.
    pub(super) fn change_views(
        &mut self,
        edit: impl FnOnce(&mut Catalog),
        views: Views,
        created: Option<&Text>,
    ) -> Result<()> {
        match self {
            Self::Draft(draft, budget) => draft.change(edit, views, created, budget.clone()),
            Self::Branch(branch, draft) => {
                let groundwork = draft.as_mut().map_or_else(Groundwork::default, |draft| draft.groundwork_for(&views));
                branch.change_views(edit, views, groundwork)
            }
        }
    }

    /// Checks a new constraint against all data. The inner error is a violation, which a draft does not judge.
    pub(super) fn check(&mut self, constraint: &ConstraintDefinition) -> Result<Result<()>> {
        let mut budget = self.budget().clone();
        let (graph, draft) = match self {
            Self::Draft(draft, _) => return draft.start_check(constraint, budget).map(Ok),
            Self::Branch(branch, draft) => (&branch.snapshot().graph, draft),
        };
        match draft.as_mut().and_then(|draft| draft.suspects.as_mut()).filter(|it| it.constraint == *constraint) {
            Some(suspects) => suspects.move_to(graph, &mut budget).map(|()| suspects.violation()),
            None => Suspects::find(constraint, graph, &mut budget).map(|suspects| suspects.violation()),
        }
    }
}
