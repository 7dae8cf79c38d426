//! Finds terms that stand next to each other, or nearly so.

use retegraph_query::exec::Budget;
use retegraph_storage::Result;

use super::segment::Field;

/// A term of a phrase, and its position there.
pub type Term = (String, u32);

/// Calls `found` with each document that has the phrase, and with how often. A match that is `n` moves away counts
/// as `1 / (1 + n)`, and no further one than `slop` counts.
pub fn for_each_match(
    field: &Field,
    terms: &[Term],
    slop: u32,
    budget: &mut Budget,
    mut found: impl FnMut(u32, f32),
) -> Result<()> {
    let open = |(term, _): &Term| {
        let mut postings = field.postings(field.terms.get(term)?);
        Some((postings.next()?.0, postings))
    };
    let Some(mut lists) = terms.iter().map(open).collect::<Option<Vec<_>>>() else { return Ok(()) };
    let (mut positions, mut wanted) = (vec![Vec::new(); terms.len()], 0);
    loop {
        budget.spend(lists.len())?;
        let candidate = wanted;
        for (document, postings) in &mut lists {
            if *document < wanted {
                let Some((next, _)) = postings.find(|(next, _)| *next >= wanted) else { return Ok(()) };
                *document = next;
            }
            wanted = *document;
        }
        if wanted == candidate {
            lists.iter_mut().zip(&mut positions).for_each(|((_, postings), into)| postings.positions(into));
            let frequency = frequency(terms, &positions, slop, budget)?;
            if frequency > 0.0 {
                found(wanted, frequency);
            }
            wanted += 1;
        }
    }
}

/// Moves a window over the positions, always by the term that lags most.
fn frequency(terms: &[Term], positions: &[Vec<u32>], slop: u32, budget: &mut Budget) -> Result<f32> {
    let (mut rests, mut frequency): (Vec<&[u32]>, _) = (positions.iter().map(Vec::as_slice).collect(), 0.0);
    while rests.iter().all(|rest| !rest.is_empty()) {
        budget.spend(terms.len() * terms.len())?;
        // A term that stands twice in the phrase needs two positions.
        if let Some(later) =
            (1..rests.len()).find(|later| rests[..*later].iter().any(|rest| rest[0] == rests[*later][0]))
        {
            rests[later] = &rests[later][1..];
            continue;
        }
        let start = |term: usize, position: u32| i64::from(position) - i64::from(terms[term].1);
        let starts = || (0..terms.len()).map(|term| (start(term, rests[term][0]), term));
        let (Some((first, lagging)), Some((last, _))) = (starts().min(), starts().max()) else { break };
        let second = starts().filter(|(_, term)| *term != lagging).min().map_or(last, |(start, _)| start);
        let can_tighten = rests[lagging].get(1).is_some_and(|next| start(lagging, *next) <= second);
        if !can_tighten && last - first <= i64::from(slop) {
            frequency += 1.0 / (1 + last - first) as f32;
        }
        rests[lagging] = &rests[lagging][1..];
    }
    Ok(frequency)
}
