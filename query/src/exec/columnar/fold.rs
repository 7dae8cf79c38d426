//! Tells each step what later ones need, and turns the branches that nothing needs into counts.
//!
//! If no later step reads what an expansion binds, but for those that go on from it, then all that matters of that
//! branch is its number of rows. A count gives it to the row as a weight. The branch's rows then multiply no others, and
//! if it hangs on one node, it is counted once for that node. So a tree of any depth is counted in linear time.

use super::Shared;
use super::count::Memo;
use super::step::{Action, Nested, Step, Tally};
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
            fold(&mut branch, 1, &[], shared);
            let growth = branch.iter().map(|step| step.growth).product::<f64>().min(1.0);
            let count = Action::Count(Nested::new(branch, shared.new_var()), Tally::Times, None);
            steps.insert(at, Step { growth, ..count.into() });
        }
        at += 1;
    }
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
            Action::Optional(nested) if wanted.is_empty() => count(nested, Tally::TimesOrOnce, scanned, shared),
            Action::Count(nested, tally, _) => count(nested, tally, scanned, shared),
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

fn count(mut nested: Nested, tally: Tally, scanned: Option<Var>, shared: &mut Shared) -> Action {
    let first_expansion = nested.steps.iter().position(|step| !matches!(step.action, Action::Filter(_)));
    if tally != Tally::Times {
        fold(&mut nested.steps, first_expansion.map_or(0, |at| at + 1), &[], shared);
    }
    let only_input = if let [input] = nested.inputs[..] { Some(input) } else { None };
    annotate(&mut nested.steps, &[nested.origin], only_input, shared);
    let is_degree = first_expansion.is_none_or(|at| at + 1 == nested.steps.len());
    let memo = (only_input.is_some() && only_input != scanned && !is_degree).then(|| Memo::new(shared.node_bound));
    Action::Count(nested, tally, memo)
}
