//! What a query may read, on any graph and with any parameters.

use retegraph_query::plan::gra::Gra;
use retegraph_storage::{Entity, Read, ReadSet};

use crate::dispatch::{Trigger, Watch};
use crate::operators::watch_plan;

/// Adds reads of which one is invalidated by each change of the graph that could change the query's rows. The views that
/// the query reads are left to the caller.
pub fn add_possible_reads(query: &Gra, reads: &mut ReadSet) {
    let mut watches = Vec::new();
    watch_plan(&query.plan, &mut watches);
    for Watch { entity, label, trigger } in &watches {
        reads.insert(&match trigger {
            Trigger::Existence => Read::Scan(*entity, label.as_ref().map(|label| label.text().as_str())),
            Trigger::Labels if *entity == Entity::Relationship => continue,
            Trigger::Labels => Read::AllLabels,
            Trigger::Property(key) => Read::Column(*entity, Some(key.text())),
            Trigger::AnyProperty => Read::Column(*entity, None),
            Trigger::Constant(..) => Read::Everything,
        });
    }
}
