//! Learns what a query would have read, had a view not answered it.
//!
//! The query is run after all. Where Cypher leaves a choice open, as at a `LIMIT` without an order, it may then give other
//! rows than the view did, and its reads say nothing of those. The transaction then depends on everything.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::FixedState;
use retegraph_storage::{Read, ReadSet, Result, Value};

use super::{Budget, Context, Cursor, Execution, Source};
use crate::eval::{Answer, SkippedQuery};
use crate::functions::Environment;
use crate::plan::gra::Gra;

/// The same for the same rows in any order.
#[derive(Default, PartialEq, Eq)]
struct Digest(u64);

impl Digest {
    fn add(&mut self, row: &[Value], copies: i64) {
        let hash = row.iter().fold(0u64, |hash, value| FixedState::default().hash_one((hash, hash_of(value))));
        self.0 = self.0.wrapping_add(hash.wrapping_mul(copies as u64));
    }
}

/// It ignores the order within lists, and which of two equivalent values stands for a group. Neither changes a read.
fn hash_of(value: &Value) -> u64 {
    let hasher = FixedState::default();
    match value {
        Value::List(items) => hasher.hash_one(items.iter().map(hash_of).fold(1, u64::wrapping_add)),
        Value::Map(map) => {
            map.iter().map(|(key, value)| hasher.hash_one((key, hash_of(value)))).fold(2, u64::wrapping_add)
        }
        value => hasher.hash_one(value.canonical()),
    }
}

impl SkippedQuery {
    /// `source` is what the statement saw.
    pub fn reads(&self, source: &dyn Source, budget: &Budget) -> Result<ReadSet> {
        let mut state = self.execution(budget);
        state.reads = Some(ReadSet::of_transaction());
        let digests =
            self.run(&self.plan, source, &mut state).and_then(|own| Ok((own, self.answered(source, budget)?)));
        let mut reads = state.reads.unwrap_or_default();
        match digests {
            Ok((own, answered)) if own == answered => {}
            Err(error) if error.is_interruption() => return Err(error),
            _ => reads.insert(&Read::Everything),
        }
        Ok(reads)
    }

    fn execution(&self, budget: &Budget) -> Execution {
        let (parameters, environment) = (self.parameters.clone(), Environment::new(self.clock));
        Execution { parameters, environment, ..Execution::new(budget.clone()) }
    }

    fn answered(&self, source: &dyn Source, budget: &Budget) -> Result<Digest> {
        let mut state = self.execution(budget);
        match &self.answer {
            Answer::Rewritten(plan, lent) => {
                state.lent = Some(lent.clone());
                self.run(plan, source, &mut state)
            }
            Answer::Rows(rows) => {
                let mut digest = Digest::default();
                for (row, copies) in rows.rows() {
                    state.budget.spend(1)?;
                    digest.add(&row[..self.plan.outputs.len()], copies);
                }
                Ok(digest)
            }
        }
    }

    fn run(&self, plan: &Arc<Gra>, source: &dyn Source, state: &mut Execution) -> Result<Digest> {
        let (mut cursor, mut row, mut digest) = (Cursor::new(plan.clone(), state)?, Vec::new(), Digest::default());
        while cursor.next(&mut row, &mut Context::reading(source, state))? {
            digest.add(&row, 1);
            if let Answer::Rewritten(..) = self.answer {
                state.note_shown(&row);
            }
        }
        Ok(digest)
    }
}
