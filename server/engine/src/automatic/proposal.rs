//! The view for a shape, compiled and checked.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::quality::FixedState;
use retegraph_query::ast::StatementKind;
use retegraph_query::exec::{Budget, automatic_view_name};
use retegraph_query::rewrite::Rewrite;
use retegraph_query::{Purpose, bind_query, parse};
use retegraph_storage::Text;

use crate::procedures::Namespace;
use crate::snapshot::{Snapshot, ViewPlan};
use crate::views::Compiler;
use crate::watch::Evidence;

pub struct Proposal {
    pub plan: Arc<ViewPlan>,
}

/// Whether `view` answers the query of `other`, for every key.
pub fn covers(view: &ViewPlan, other: &ViewPlan) -> bool {
    Rewrite::new(&other.query, &Text::default(), &view.query).is_some_and(|rewrite| rewrite.always_holds())
}

impl Proposal {
    /// `None` if the shape cannot be a view, if that would not answer its reads, or if one of `others` does.
    pub fn new(
        evidence: &Evidence,
        others: &[Arc<ViewPlan>],
        snapshot: &Snapshot,
        compiler: &Compiler,
        budget: &Budget,
    ) -> Option<Self> {
        let Snapshot { views, graph, .. } = snapshot;
        let plan = compiler.compile_automatic(&evidence.template.query(), views, graph, 0, budget).ok()?;
        // A declared view that the last read has passed over would be slower than the query.
        let mut declared = views.values().filter(|_| !evidence.is_of_catalog(graph)).map(|view| &view.plan);
        if others.iter().chain(&mut declared).any(|view| covers(view, &plan)) {
            return None;
        }
        // The binder can give a literal another plan than a parameter.
        let text = &evidence.template.latest.text;
        let StatementKind::Query(query) = parse(text).ok()?.kind else { return None };
        let read = bind_query(&query, text, &Namespace::built_in(views, budget), Purpose::OneShot).ok()?;
        Rewrite::new(&read, &Text::default(), &plan.query).map(|_| Self { plan })
    }

    /// The same query always gets the same name.
    pub fn automatic_name(&self) -> Text {
        automatic_view_name(self.hash()).into()
    }

    pub fn statement(&self) -> String {
        format!("CREATE VIEW advised_{:08x} AS {}", self.hash() as u32, self.plan.definition.query)
    }

    fn hash(&self) -> u64 {
        FixedState::default().hash_one(&self.plan.definition.query)
    }
}
