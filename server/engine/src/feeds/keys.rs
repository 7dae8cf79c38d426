//! The feed of one key of a view with parameters.
//!
//! Such a key is lent to a snapshot as a view of its own, under a name like `picks({user: 7})`. The rest of the feeds then
//! treat it as any view. The recorder needs each commit in turn, while readers take the view's own operators to whichever
//! they have. So it has a second set of operators, with just the followed keys.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use foldhash::HashMap;
use retegraph_ivm::KeyedView;
use retegraph_query::exec::{Budget, key_of};
use retegraph_query::rows::ViewRows;
use retegraph_storage::{ChangeSet, Code, Error, Map, Moment, Quoted, Result, Text, Value};

use crate::keyed::{Key, Keyed, Pin};
use crate::snapshot::{Snapshot, View, ViewState, no_such_view};
use crate::views::as_failure;

#[derive(Clone, PartialEq)]
pub struct FeedKey {
    view: Text,
    parameters: Vec<Text>,
    values: Key,
}

impl FeedKey {
    /// `None` for a view without parameters. `map` is the call's last argument.
    pub fn new(view: &Text, map: &Value, snapshot: &Snapshot) -> Result<Option<Self>> {
        let name = Quoted(view);
        let keyed = match (snapshot.keyed(view), map.is_null()) {
            (None, true) => return Ok(None),
            (None, false) if !snapshot.views.contains_key(view) => return Err(no_such_view(view, &snapshot.views)),
            (None, false) => {
                return Err(Error::argument(format!("The view {name} has no parameters, so it takes no key")));
            }
            (Some(_), true) => {
                let message =
                    format!("The view {name} has parameters. Give a map of their values as the last argument");
                return Err(Error::new(Code::ParameterMissing, message));
            }
            (Some(keyed), false) => keyed,
        };
        let values = key_of(view, keyed.parameters(), map)?;
        if values.iter().any(Value::has_element) {
            return Err(Error::argument("The key of a feed cannot hold a node, a relationship or a path"));
        }
        Ok(Some(Self { view: view.clone(), parameters: keyed.parameters().to_vec(), values: values.into() }))
    }

    /// The view with the parameters.
    pub fn view(&self) -> &Text {
        &self.view
    }

    /// The view that stands for it.
    pub fn name(&self) -> Text {
        let map: Map = self.parameters.iter().cloned().zip(self.values.iter().cloned()).collect();
        format!("{}({})", self.view, Value::Map(map)).into()
    }

    /// For a consumer. The rows never come from the query, which may choose otherwise among ties than the feed does.
    pub fn lend(&self, snapshot: &Arc<Snapshot>, budget: &Budget) -> Result<Arc<Snapshot>> {
        if snapshot.views.contains_key(&self.name()) {
            return Err(name_is_taken(&self.name()));
        }
        let (view, mut lent) = (&snapshot.views[&self.view], Snapshot::clone(snapshot));
        let keyed = view.plan.keyed.as_ref().expect("the key was made for this snapshot");
        let rows = match keyed.rows(&self.values, snapshot, budget)? {
            Some(rows) => rows,
            None => {
                let mut alone = FollowedView::default();
                alone.insert(self.clone(), keyed);
                alone.move_to(keyed, snapshot, budget)?;
                alone.rows(&alone.keys[&self.name()], view)
            }
        };
        lend(self.name(), view, rows, &mut lent);
        Ok(Arc::new(lent))
    }
}

fn name_is_taken(name: &str) -> Error {
    Error::argument(format!("This key cannot be followed, since {} is the name of another feed", Quoted(name)))
}

fn lend(name: Text, view: &View, rows: ViewRows, snapshot: &mut Snapshot) {
    snapshot.views.insert(name.clone(), view.with_state(ViewState::Ready));
    snapshot.tables.insert(name, rows);
}

fn failing(view: &View, error: Error) -> ViewRows {
    let mut rows = view.plan.blueprint.empty_table();
    rows.add_error(error, 1);
    rows
}

struct FollowedKey {
    key: FeedKey,
    /// Its number in the operators, or why it has none. `None` until it is added.
    number: Option<Result<usize>>,
    /// Spares a consumer the fill of its first rows.
    pin: Pin,
}

#[derive(Default)]
struct FollowedView {
    keys: HashMap<Text, FollowedKey>,
    /// With the view that they were made for.
    operators: Option<(Arc<Keyed>, KeyedView)>,
    /// The numbers of keys that are no longer followed.
    leaving: Vec<usize>,
}

impl FollowedView {
    fn insert(&mut self, key: FeedKey, keyed: &Arc<Keyed>) {
        self.keys.insert(key.name(), FollowedKey { pin: keyed.pin(key.values.clone()), key, number: None });
    }

    /// If it fails, the next move starts afresh.
    fn move_to(&mut self, keyed: &Arc<Keyed>, snapshot: &Snapshot, budget: &Budget) -> Result<()> {
        let lent = keyed.with_sources(snapshot, budget)?;
        let Snapshot { graph, tables, .. } = lent.as_ref().unwrap_or(snapshot);
        self.keys.retain(|_, followed| followed.key.parameters == keyed.parameters());
        let mut view = match self.operators.take().filter(|(own, _)| Arc::ptr_eq(own, keyed)) {
            Some((_, mut view)) => {
                let old = view.graph().clone();
                view.catch_up(&ChangeSet::between(&old, graph), tables, budget.clone())?;
                view
            }
            None => {
                self.leaving.clear();
                for followed in self.keys.values_mut() {
                    (followed.number, followed.pin) = (None, keyed.pin(followed.key.values.clone()));
                }
                KeyedView::new(Arc::new(keyed.plan(snapshot, budget)?), graph, tables, budget.clone())?
            }
        };
        for followed in self.keys.values_mut() {
            let incomplete = followed.number.take_if(|number| number.as_ref().is_ok_and(|it| view.is_incomplete(*it)));
            self.leaving.extend(incomplete.and_then(Result::ok));
        }
        if !self.leaving.is_empty() {
            view.remove(&std::mem::take(&mut self.leaving), tables, budget.clone())?;
        }
        for followed in self.keys.values_mut().filter(|followed| followed.number.is_none()) {
            followed.number = Some(match view.parts_of(&followed.key.values, budget) {
                Ok(parts) => Ok(view.add(vec![parts], tables, budget.clone())?[0]),
                Err(error) if error.is_interruption() => return Err(error),
                Err(error) => Err(error),
            });
        }
        self.operators = Some((keyed.clone(), view));
        Ok(())
    }

    /// After a move that has succeeded.
    fn rows(&self, followed: &FollowedKey, view: &View) -> ViewRows {
        let (Some((_, operators)), Some(number)) = (&self.operators, &followed.number) else {
            unreachable!("a move adds every key")
        };
        match operators.check().and(number.clone()) {
            Ok(number) => operators.rows(number).clone(),
            Err(error) => failing(view, error),
        }
    }
}

/// The keys that the recorder follows, by their view.
#[derive(Default)]
pub struct FollowedKeys(HashMap<Text, FollowedView>);

impl FollowedKeys {
    /// If the key is new and the view's followed keys take all its `maxMemory`, the names of their feeds.
    pub fn in_the_way_of(&self, key: &FeedKey) -> Option<Vec<Text>> {
        let view = self.0.get(&key.view).filter(|view| !view.keys.contains_key(&key.name()))?;
        let (keyed, operators) = view.operators.as_ref()?;
        (operators.bytes() as u64 > keyed.max_bytes()).then(|| view.keys.keys().cloned().collect())
    }

    /// Does nothing if the snapshot has no such view.
    pub fn follow(&mut self, key: &FeedKey, snapshot: &Snapshot) -> Result<()> {
        let Some(keyed) = snapshot.keyed(&key.view) else { return Ok(()) };
        let view = self.0.entry(key.view.clone()).or_default();
        match view.keys.get(&key.name()) {
            Some(followed) if followed.key != *key => return Err(name_is_taken(&key.name())),
            Some(_) => {}
            None => view.insert(key.clone(), keyed),
        }
        Ok(())
    }

    /// The first time at which the rows of a key may be others.
    pub fn deadline(&self) -> Moment {
        self.0.values().filter_map(|view| Some(view.operators.as_ref()?.1.deadline())).min().unwrap_or(Moment::NEVER)
    }

    pub fn unfollow(&mut self, name: &Text) {
        for view in self.0.values_mut() {
            view.leaving.extend(view.keys.remove(name).and_then(|followed| followed.number?.ok()));
        }
        self.0.retain(|_, view| !view.keys.is_empty());
    }

    /// The snapshot with a view for each key. It has none for those of a view that is gone, or has other parameters.
    pub fn lend(&mut self, snapshot: Arc<Snapshot>, budget: impl Fn() -> Budget) -> Arc<Snapshot> {
        self.lend_or_fail(snapshot, budget).0
    }

    /// As [`Self::lend`], for a statement, which fails if the operators cannot be moved.
    pub fn try_lend(&mut self, snapshot: Arc<Snapshot>, budget: &Budget) -> Result<Arc<Snapshot>> {
        let (lent, failure) = self.lend_or_fail(snapshot, || budget.clone());
        failure.map_or(Ok(lent), Err)
    }

    fn lend_or_fail(&mut self, snapshot: Arc<Snapshot>, budget: impl Fn() -> Budget) -> (Arc<Snapshot>, Option<Error>) {
        if self.0.is_empty() {
            return (snapshot, None);
        }
        let (mut lent, mut failure) = (Snapshot::clone(&snapshot), None);
        for (name, followed) in &mut self.0 {
            let Some((view, keyed)) = snapshot.views.get(name).zip(snapshot.keyed(name)) else { continue };
            let moved = catch_unwind(AssertUnwindSafe(|| followed.move_to(keyed, &snapshot, &budget())));
            let moved = moved.unwrap_or_else(|_| Err(Error::new(Code::Internal, "an internal error")));
            for (name, key) in followed.keys.iter().filter(|(name, _)| !snapshot.views.contains_key(*name)) {
                let rows = match &moved {
                    Ok(()) => followed.rows(key, view),
                    Err(cause) => failing(view, as_failure(cause.clone())),
                };
                lend(name.clone(), view, rows, &mut lent);
            }
            failure = failure.or(moved.err());
        }
        (Arc::new(lent), failure)
    }
}
