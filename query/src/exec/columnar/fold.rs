//! Tells each step what later ones need, and turns the branches that nothing needs into counts.
//!
//! If no later step reads what an expansion binds, but for those that go on from it, then all that matters of that
//! branch is its number of rows. A count gives it to the row as a weight. The branch's rows then multiply no others, and
//! if it hangs on one node, it is counted once for that node. So a tree of any depth is counted in linear time.
//!
//! The first hop of a branch often must not go back: over a relationship that is bound already, or to such a node. The
//! branch is then counted without that condition, and the few rows that break it are subtracted.

use super::Shared;
use super::count::Memo;
use super::step::{Action, Barred, Check, Count, Expand, Nested, Step, Tally};
use crate::plan::expr::Var;

/// `needed` are the variables that the consumer reads. Rows come grouped by `scanned`.
pub fn optimize(mut steps: Vec<Step>, needed: &[Var], scanned: Option<Var>, shared: &mut Shared) -> Vec<Step> {
    fold(&mut steps, 0, needed, shared);
    annotate(&mut steps, needed, scanned, shared);
    steps
}

fn fold(steps: &mut Vec<Step>, from: usize, needed: &[Var], shared: &mut Shared) {
    let mut at = from;
    while at < steps.len() {
        if let Some(members) = unneeded_branch(&steps[at..], needed) {
            let mut members = members.into_iter();
            let mut branch: Vec<Step> = steps.extract_if(at.., |_| members.next() == Some(true)).collect();
            let growth = branch.iter().map(|step| step.growth).product::<f64>().min(1.0);
            let excess = split_off_excess(&mut branch);
            let mut nest = |mut branch: Vec<Step>| {
                fold(&mut branch, 1, &[], shared);
                Nested::new(branch, shared.new_var())
            };
            let count = Count { excess: excess.map(&mut nest), ..Count::new(nest(branch), Tally::Times) };
            steps.insert(at, Step { growth, ..Action::Count(count).into() });
        }
        at += 1;
    }
}

/// If the branch hangs on one node but for what its first hop must not be, takes those checks out of it.
/// Returns the steps that find the rows which they would have dropped.
fn split_off_excess(branch: &mut Vec<Step>) -> Option<Vec<Step>> {
    let Action::Expand(first @ Expand { into: false, .. }) = &branch[0].action else { return None };
    let ([hop], []) = (&first.hops[..], &first.only[..]) else { return None };
    let barred_by = |step: &Step| match &step.action {
        Action::Filter(checks) => match checks[..] {
            [Check::Differ(var, barred)] if var == hop.relationship || var == first.to => Some(barred),
            _ => None,
        },
        _ => None,
    };
    let only: Vec<Barred> = branch.iter().filter_map(barred_by).collect();
    let rest: Vec<Step> = branch.iter().filter(|step| barred_by(step).is_none()).cloned().collect();
    let whole = Nested::new(rest, hop.from);
    let own: Vec<Var> = whole.steps.iter().flat_map(|step| step.action.defines()).collect();
    if only.is_empty() || whole.inputs != [hop.from] || only.iter().any(|barred| own.contains(&barred.var())) {
        return None;
    }
    let mut excess = whole.steps.clone();
    excess[0] = Action::Expand(Expand { only, ..first.clone() }).into();
    *branch = whole.steps;
    Some(excess)
}

/// Which of the steps go on from the first, if they can be counted in its place.
fn unneeded_branch(steps: &[Step], needed: &[Var]) -> Option<Vec<bool>> {
    if !matches!(steps[0].action, Action::Expand(_) | Action::HashJoin { .. }) {
        return None;
    }
    let (mut own, mut foreign) = (steps[0].action.defines(), Vec::new());
    let (mut members, mut is_fenced) = (vec![true], false);
    for step in &steps[1..] {
        let uses = step.action.uses();
        let is_member = uses.iter().any(|var| own.contains(var));
        is_fenced |= matches!(step.action, Action::Fence | Action::RowByRow(_));
        if is_member && (is_fenced || uses.iter().any(|var| foreign.contains(var))) {
            return None;
        }
        if is_member { &mut own } else { &mut foreign }.extend(step.action.defines());
        members.push(is_member);
    }
    // A step that is alone counts by itself.
    (members[1..].contains(&true) && !own.iter().any(|var| needed.contains(var))).then_some(members)
}

fn annotate(steps: &mut Vec<Step>, needed: &[Var], scanned: Option<Var>, shared: &mut Shared) {
    steps.retain(|step| !matches!(step.action, Action::Fence));
    steps.dedup_by(|later, earlier| {
        let (Action::Filter(more), Action::Filter(checks)) = (&mut later.action, &mut earlier.action) else {
            return false;
        };
        checks.append(more);
        earlier.growth *= later.growth;
        true
    });
    let mut live = needed.to_vec();
    for step in steps.iter_mut().rev() {
        step.kept = live.clone();
        let defined = step.action.defines();
        let (wanted, earlier): (Vec<Var>, Vec<Var>) = live.iter().partition(|var| defined.contains(var));
        step.action = match std::mem::replace(&mut step.action, Action::Fence) {
            Action::Optional(nested) if wanted.is_empty() => {
                prepare(Count::new(nested, Tally::TimesOrOnce), scanned, shared)
            }
            Action::Count(count) => prepare(count, scanned, shared),
            Action::Optional(Nested { steps, inputs, origin }) => {
                let steps = optimize(steps, &[&wanted[..], &[origin]].concat(), None, shared);
                Action::Optional(Nested { steps, inputs, origin })
            }
            other => other,
        };
        live = [earlier, step.action.uses()].concat();
        live.sort_unstable();
        live.dedup();
    }
}

fn prepare(mut count: Count, scanned: Option<Var>, shared: &mut Shared) -> Action {
    let nested = &mut count.nested;
    let first_expansion = |steps: &[Step]| steps.iter().position(|step| !matches!(step.action, Action::Filter(_)));
    if count.tally != Tally::Times {
        let from = first_expansion(&nested.steps).map_or(0, |at| at + 1);
        fold(&mut nested.steps, from, &[], shared);
    }
    let only_input = if let [input] = nested.inputs[..] { Some(input) } else { None };
    annotate(&mut nested.steps, &[nested.origin], only_input, shared);
    let is_degree = first_expansion(&nested.steps).is_none_or(|at| at + 1 == nested.steps.len());
    if only_input.is_some() && only_input != scanned && !is_degree {
        count.memo = Some(Memo::new(shared.node_bound).into());
    }
    if let Some(excess) = &mut count.excess {
        annotate(&mut excess.steps, &[excess.origin], None, shared);
    }
    Action::Count(count)
}
