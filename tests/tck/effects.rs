//! Side effects as the TCK defines them: what a later query can see to have come or gone.

use std::collections::{BTreeMap, BTreeSet};

use retegraph_engine::Database;

use crate::cell::Cell;
use crate::table::run;

/// The counts that are not zero, by the TCK's names for them: `+nodes`, `-labels`.
pub type Effects = BTreeMap<String, usize>;

/// Each kind of fact, the query that lists it. An element is known by more than its id, which may be given out again.
const FACTS: [(&str, &str); 4] = [
    ("nodes", "MATCH (n) RETURN elementId(n)"),
    ("relationships", "MATCH (a)-[r]->(b) RETURN elementId(r), type(r), elementId(a), elementId(b)"),
    ("labels", "MATCH (n) UNWIND labels(n) AS label RETURN label"),
    (
        "properties",
        "MATCH (e) UNWIND keys(e) AS key RETURN 'node' AS kind, elementId(e) AS id, key, e[key] AS value UNION ALL \
         MATCH ()-[e]->() UNWIND keys(e) AS key RETURN 'relationship' AS kind, elementId(e) AS id, key, e[key] AS value",
    ),
];

pub struct GraphState(Vec<BTreeSet<Vec<Cell>>>);

impl GraphState {
    pub fn of(db: &Database) -> Result<Self, String> {
        let facts = FACTS.iter().map(|(_, query)| Ok(run(db, query)?.rows.into_iter().collect()));
        facts.collect::<Result<_, _>>().map(Self)
    }

    pub fn effects_since(&self, before: &Self) -> Effects {
        let mut effects = Effects::new();
        for (((kind, _), after), before) in FACTS.iter().zip(&self.0).zip(&before.0) {
            effects.insert(format!("+{kind}"), after.difference(before).count());
            effects.insert(format!("-{kind}"), before.difference(after).count());
        }
        effects.retain(|_, count| *count > 0);
        effects
    }
}
