//! Finds the views that need no fill, since they can have the operators and the rows of a view that goes.
//!
//! A *successor* is the same view under a new name, or one that replaces it and compiles to the same operators.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use retegraph_storage::Text;

use super::differing;
use crate::snapshot::{ViewState, Views};

/// For those of the `old` views that have one, the name of their successor among the `new` ones.
pub fn successors(old: &Views, new: &Views) -> BTreeMap<Text, Text> {
    let is_open = |state: &ViewState| matches!(state, ViewState::Ready | ViewState::Unfilled);
    let by_plan: HashMap<_, _> = differing(new, old).map(|(name, view)| (Arc::as_ptr(&view.plan), name)).collect();
    let mut found = BTreeMap::new();
    for (name, view) in differing(old, new).filter(|(_, view)| view.state == ViewState::Ready) {
        let heir = by_plan.get(&Arc::as_ptr(&view.plan)).copied().unwrap_or(name);
        if new.get(heir).is_some_and(|heir| is_open(&heir.state) && heir.plan.can_succeed(&view.plan)) {
            found.insert(name.clone(), heir.clone());
        }
    }
    // A renamed view comes before the one that had its new name.
    let taken: Vec<Text> = found.iter().filter(|(name, heir)| name != heir).map(|(_, heir)| heir.clone()).collect();
    found.retain(|name, heir| name != heir || !taken.contains(name));
    // Each view that it reads must keep its name and its operators.
    loop {
        let stays = |source: &Text| old.get(source) == new.get(source) || found.get(source) == Some(source);
        let cut_off: Vec<Text> =
            found.keys().filter(|name| !old[*name].plan.sources.iter().all(stays)).cloned().collect();
        if cut_off.is_empty() {
            return found;
        }
        cut_off.iter().for_each(|name| _ = found.remove(name));
    }
}
