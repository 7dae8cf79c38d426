//! Vector indexes.
//!
//! Each valid vector of the index's graph is either linked into a [`Network`] or waits. A search takes candidates from the
//! network, and adds those that wait and those that differ in its own graph. It scores them all exactly, by its own graph.
//! So a network can make a search miss a neighbour, but never gives a wrong element or score.
//!
//! Only the holder of the turn changes the state, and it holds the write lock for a few vectors at a time.

mod network;
mod vectors;

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use indexmap::IndexSet;
use parking_lot::{Mutex, RwLock};
use retegraph_query::exec::Budget;
use retegraph_query::functions::vector::{check, coordinates};
use retegraph_storage::{Graph, Result, SearchDefinition, Value, VectorSettings};

use super::{Hit, Subject, refusal, wait_for};
use network::{Network, SAMPLES};
use vectors::Vectors;

/// Fewer vectors get no network.
const MIN_LINKED: usize = 2048;
const LINKED_AT_ONCE: usize = 4;
/// After this the indexer looks at the newest graph again, and at other indexes.
const STEP: Duration = Duration::from_millis(200);

#[derive(Default)]
struct Index {
    state: RwLock<State>,
    turn: Mutex<()>,
}

#[derive(Default)]
struct State {
    graph: Graph,
    /// By the size of their vectors.
    groups: HashMap<usize, Group>,
    /// The graph of the last search, and what differs there. A statement may search once for each of its rows.
    last_search: Mutex<Option<(Graph, Arc<Vec<u32>>)>>,
}

#[derive(Default)]
struct Group {
    waiting: IndexSet<u32, foldhash::fast::FixedState>,
    network: Option<Network>,
}

impl Group {
    /// While a network is due for tuning, it waits for enough new vectors to try it with.
    fn has_work(&self) -> bool {
        let needed = self.network.as_ref().map_or(MIN_LINKED, |it| if it.needs_tuning() { SAMPLES } else { 1 });
        self.waiting.len() >= needed
    }

    /// Up to `count` different ones from all over, since the order of writes often follows the topics.
    fn some_waiting(&self, count: usize) -> Vec<u32> {
        let (all, count) = (self.waiting.len(), count.min(self.waiting.len()));
        let start = all.wrapping_mul(0x9e37_79b9) >> 8;
        (0..count).map(|number| self.waiting[(start + number * (all / count)) % all]).collect()
    }
}

impl State {
    fn changed_in(&self, subject: &Subject, budget: &mut Budget) -> Result<Arc<Vec<u32>>> {
        if self.graph.shares_elements_with(subject.graph) {
            return Ok(Arc::default());
        }
        if let Some((_, changed)) =
            self.last_search.lock().as_ref().filter(|it| it.0.shares_elements_with(subject.graph))
        {
            return Ok(changed.clone());
        }
        let changed = Arc::new(subject.changed_since(&self.graph, budget)?);
        *self.last_search.lock() = Some((subject.graph.without_catalog(), changed.clone()));
        Ok(changed)
    }
}

impl Index {
    fn move_to(&self, new: &Vectors, budget: &mut Budget) -> Result<()> {
        let old_graph = {
            let state = self.state.read();
            *state.last_search.lock() = None;
            state.graph.clone()
        };
        if old_graph.shares_elements_with(new.subject.graph) {
            return Ok(());
        }
        let (old, mut changes) = (Vectors::new(new.subject.index, new.settings, &old_graph), Vec::new());
        for id in new.subject.changed_since(&old_graph, budget)? {
            budget.spend(16)?;
            changes.push((id, [&old, new].map(|vectors| vectors.get(id).map(|vector| vector.len()))));
        }
        let mut state = self.state.write();
        for (id, [old_size, new_size]) in changes {
            if let Some(group) = old_size.and_then(|size| state.groups.get_mut(&size))
                && !group.waiting.swap_remove(&id)
                && let Some(network) = &mut group.network
            {
                network.remove(id);
            }
            if let Some(size) = new_size {
                state.groups.entry(size).or_default().waiting.insert(id);
            }
        }
        for (size, group) in &mut state.groups {
            if let Some(worn) = group.network.take_if(|network| network.is_worn()) {
                let is_linked = |id: &u32| worn.contains(*id) && new.get(*id).is_some_and(|it| it.len() == *size);
                group.waiting.extend(new.subject.ids().into_iter().filter(is_linked));
            }
            if group.waiting.len() < group.waiting.capacity() / 4 {
                group.waiting.shrink_to_fit();
            }
        }
        state.groups.retain(|_, group| group.network.is_some() || !group.waiting.is_empty());
        (state.graph, *state.last_search.get_mut()) = (new.subject.graph.without_catalog(), None);
        Ok(())
    }

    /// `vectors` are those of the state's graph. Returns false if there was nothing to do.
    fn link_some(&self, vectors: &Vectors, budget: &mut Budget) -> Result<bool> {
        let state = self.state.read();
        let Some((&size, group)) = state.groups.iter().find(|(_, group)| group.has_work()) else { return Ok(false) };
        let tuning = group.network.as_ref().filter(|network| network.needs_tuning()).map(|network| {
            let mut linked = vectors.subject.ids();
            linked.retain(|id| network.contains(*id));
            network.tune(vectors, &linked, &group.some_waiting(SAMPLES), budget)
        });
        let (tuning, ids) = (tuning.transpose()?, group.some_waiting(LINKED_AT_ONCE));
        budget.admit(group.network.as_ref().map_or(0, Network::bytes_of_next_growth))?;
        drop(state);
        let mut state = self.state.write();
        let Group { waiting, network } = state.groups.entry(size).or_default();
        let network = match network {
            Some(network) => network,
            None => {
                let samples = waiting.iter().step_by(1 + waiting.len() / MIN_LINKED).filter_map(|id| vectors.get(*id));
                network.insert(Network::new(size, vectors.settings, samples)?)
            }
        };
        tuning.into_iter().for_each(|tuning| network.set_tuning(tuning));
        for id in ids {
            vectors.get(id).map_or(Ok(()), |vector| network.add(id, &vector))?;
            waiting.swap_remove(&id);
        }
        Ok(true)
    }
}

pub(super) fn follow(
    index: &SearchDefinition,
    settings: VectorSettings,
    graph: &Graph,
    budget: &mut Budget,
) -> Result<bool> {
    let (vectors, index, started) =
        (Vectors::new(index, settings, graph), index.contents.get::<Index>(), Instant::now());
    let Some(_turn) = index.turn.try_lock() else { return Ok(false) };
    index.move_to(&vectors, budget)?;
    while index.link_some(&vectors, budget)? {
        if started.elapsed() > STEP {
            parking_lot::MutexGuard::unlock_fair(_turn);
            return Ok(true);
        }
    }
    Ok(false)
}

pub(super) fn catch_up(
    index: &SearchDefinition,
    settings: VectorSettings,
    graph: &Graph,
    budget: &mut Budget,
) -> Result<()> {
    let (vectors, index) = (Vectors::new(index, settings, graph), index.contents.get::<Index>());
    let _turn = wait_for(&index.turn, budget)?;
    index.move_to(&vectors, budget)?;
    while index.link_some(&vectors, budget)? {}
    Ok(())
}

pub(super) fn backlog(index: &SearchDefinition, graph: &Graph) -> usize {
    let state = index.contents.get::<Index>().state.read();
    let changed = state.changed_in(&Subject::new(index, graph), &mut Budget::default()).map_or(0, |it| it.len());
    changed + state.groups.values().filter(|group| group.has_work()).map(|group| group.waiting.len()).sum::<usize>()
}

/// The `count` nearest neighbours.
pub fn search(
    index: &SearchDefinition,
    settings: VectorSettings,
    graph: &Graph,
    query: &Value,
    count: usize,
    budget: &mut Budget,
) -> Result<Vec<Hit>> {
    let invalid = |cause| refusal(format!("The query is not a valid vector for this index: {cause}"));
    let query = coordinates(query).map_err(invalid)?;
    if let Some(dimensions) = settings.dimensions.filter(|it| usize::from(*it) != query.len()) {
        let size = query.len();
        return Err(refusal(format!(
            "Index query vector has {size} dimensions, but indexed vectors have {dimensions}."
        )));
    }
    check(&query, settings.similarity).map_err(invalid)?;
    let vectors = Vectors::new(index, settings, graph);
    let state = index.contents.get::<Index>().state.read();
    let changed = state.changed_in(&vectors.subject, budget)?;
    let group = state.groups.get(&query.len());
    let linked = match group.and_then(|group| group.network.as_ref()) {
        Some(network) => network.candidates(&query, count, &changed)?,
        None => Some(Vec::new()),
    };
    let waiting = group.iter().flat_map(|group| &group.waiting).filter(|id| changed.binary_search(id).is_err());
    let candidates = linked.map(|linked| linked.into_iter().chain(waiting.chain(&*changed).copied()).collect());
    drop(state);
    vectors.nearest(&query, &candidates.unwrap_or_else(|| vectors.subject.ids()), count, budget)
}
