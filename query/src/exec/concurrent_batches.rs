//! `IN CONCURRENT TRANSACTIONS`: runs a wave of batches on several threads, which each take the next one that is left.
//!
//! The operators before the call rest meanwhile. So a wave bounds the rows that are held, and no batch outlives it.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use retegraph_storage::{CORES, Error, Excerpt, Result, Value};
use retegraph_syntax::ast::OnError;

use super::batches::{Outcome, run_batch};
use super::stage::Buffer;
use super::{Context, Execution, Host};
use crate::plan::gra::InTransactions;

/// More threads than cores still gain, since their commits share a wait for the disk.
const MAX_THREADS: usize = 32;
/// A thread's share of a wave, so that it seldom waits for the others. It has at least one batch.
const ROWS_PER_THREAD: usize = 8192;
const MAX_BATCHES_PER_THREAD: usize = 256;

/// For the `n` of the clause. A negative one leaves so many cores free.
pub fn thread_count(concurrency: Option<&Value>) -> Result<usize> {
    let Some(concurrency) = concurrency else { return Ok(CORES.min(MAX_THREADS)) };
    match concurrency.as_int() {
        Some(count @ 1..) => Ok(count.min(MAX_THREADS as i64) as usize),
        Some(spared @ ..=-1) => Ok((*CORES as i64 + spared).clamp(1, MAX_THREADS as i64) as usize),
        _ => Err(Error::argument(format!(
            "Invalid input {} for IN … CONCURRENT TRANSACTIONS: it must be an integer other than 0",
            Excerpt(concurrency)
        ))),
    }
}

pub fn batches_per_wave(threads: usize, batch_rows: usize) -> usize {
    if threads == 1 { 1 } else { threads * (ROWS_PER_THREAD / batch_rows).clamp(1, MAX_BATCHES_PER_THREAD) }
}

/// Returns the outcome of each batch. After one that ends the call, those under way finish and no other starts.
pub fn run_wave(
    call: &InTransactions,
    batches: &[Buffer],
    threads: usize,
    frame: &[Value],
    cx: &mut Context,
) -> Result<Vec<Outcome>> {
    let threads = threads.min(batches.len());
    let states: Mutex<Vec<Execution>> = Mutex::new((0..threads).map(|_| cx.state.fork()).collect());
    let outcomes = Mutex::new(batches.iter().map(|_| Ok(Outcome::NotStarted)).collect::<Vec<_>>());
    let (next, is_stopped, ended) = (AtomicUsize::new(0), AtomicBool::new(false), Mutex::new(Vec::new()));
    let take_batches = |host: &mut dyn Host| {
        let (mut state, mut frame) = (states.lock().pop().expect("each thread has a state"), frame.to_vec());
        while !is_stopped.load(Relaxed) {
            let at = next.fetch_add(1, Relaxed);
            let Some(batch) = batches.get(at) else { break };
            let outcome = run_batch(call, batch, &mut frame, &mut Context::new(host, &mut state));
            let breaks = call.on_error == OnError::Break && matches!(outcome, Ok(Outcome::Failed(_)));
            is_stopped.fetch_or(breaks || outcome.is_err(), Relaxed);
            outcomes.lock()[at] = outcome;
        }
        ended.lock().push(state);
    };
    let finished = cx.batcher()?.side_by_side(threads, &take_batches);
    ended.into_inner().into_iter().for_each(|state| cx.state.join(state));
    let outcomes = outcomes.into_inner().into_iter().collect::<Result<_>>()?;
    // No single thread may have done enough to come to a check.
    finished.and_then(|()| cx.state.budget.check()).map(|()| outcomes)
}
