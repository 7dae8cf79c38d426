//! Fires triggers at commit, until none is due.
//!
//! The first round is for the transaction's net change, and each later one for what the firings of the round before
//! changed. In a round, triggers take turns by name, and each takes its rows in the order in which they came.
//!
//! The trap is a stale row: one firing may undo the cause of another. So the views are brought up to date after each
//! firing, and a change that is undone before its turn does not fire.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use retegraph_query::exec::{Context, Cursor, Execution, Host, Sink, Source};
use retegraph_query::functions::{Clock, Environment};
use retegraph_query::plan::expr::Listed;
use retegraph_query::rows::{Row, ViewRows};
use retegraph_storage::{
    Code, Error, Graph, GraphWriter, Header, Quoted, RelationshipId, Result, Text, TriggerEvent, Value,
};

use crate::branch::{OpenBranch, Updated};
use crate::procedures::{Procedures, Table};
use crate::snapshot::Snapshot;

const MAX_ROUNDS: usize = 1000;
/// Bounds a cascade that grows with each round. A large first round raises the bound.
const MAX_LATER_FIRINGS: i64 = 100_000;
const LATER_FIRINGS_PER_FIRST: i64 = 10;
/// The triggers that fired in this many last rounds are blamed for a runaway.
const BLAMED_ROUNDS: usize = 100;

struct Agenda {
    name: Text,
    view: Text,
    event: TriggerEvent,
    cursor: Cursor,
    /// The state whose changes are on the agenda.
    seen: Arc<Snapshot>,
    /// For this round and for the next.
    due: [Due; 2],
    last_round: Option<usize>,
}

#[derive(Default)]
struct Due {
    order: VecDeque<Row>,
    /// How often each row is to fire, and its elements as they were if it was removed.
    rows: HashMap<Row, (i64, Option<Arc<Graph>>)>,
}

struct Firing {
    row: Row,
    /// For a removed row: its elements as they last were.
    former: Option<Arc<Graph>>,
}

impl Due {
    fn add(&mut self, row: Row, times: i64, former: Option<Arc<Graph>>) {
        let entry = self.rows.entry(row.clone()).or_insert_with(|| {
            self.order.push_back(row);
            (0, None)
        });
        *entry = (entry.0 + times, former);
    }

    /// Returns how many of the `times` were not due.
    fn cancel(&mut self, row: &Row, times: i64) -> i64 {
        let Some((due, _)) = self.rows.get_mut(row) else { return times };
        let cancelled = times.min(*due);
        *due -= cancelled;
        times - cancelled
    }

    fn take(&mut self) -> Option<Firing> {
        loop {
            let row = self.order.front()?;
            if let Some((due @ 1.., former)) = self.rows.get_mut(row) {
                *due -= 1;
                return Some(Firing { row: row.clone(), former: former.clone() });
            }
            self.rows.remove(row);
            self.order.pop_front();
        }
    }
}

impl Agenda {
    /// Puts the changes up to `now` on the next round's agenda. Returns how many firings that adds.
    fn catch_up(&mut self, now: &Arc<Snapshot>) -> i64 {
        let mut added = 0;
        for (row, diff) in now.view_changes_since(&self.seen, &self.view) {
            let times = if self.event == TriggerEvent::Added { diff } else { -diff };
            if times < 0 {
                self.due.iter_mut().rev().fold(-times, |left, due| due.cancel(&row, left));
                continue;
            }
            let has_element = row.iter().any(Value::has_element);
            let former = (diff < 0 && has_element).then(|| Arc::new(self.seen.graph.excerpt(row.iter())));
            self.due[1].add(row, times, former);
            added = times.saturating_add(added);
        }
        self.seen = now.clone();
        added
    }

    fn fire<'a>(&mut self, firing: Firing, branch: Updated<'a>, state: &mut Execution) -> Result<Updated<'a>> {
        let mut host = TriggerHost { open: branch.reopen(), former: firing.former };
        self.cursor.restart_with(&firing.row);
        while self.cursor.next(&mut Vec::new(), &mut Context::new(&mut host, state))? {}
        let branch = host.open.update_views()?;
        state.budget.spend(64)?;
        Ok(branch)
    }

    fn blame(&self, error: &Error) -> Error {
        error.reworded(format!("{error} (in the trigger {})", Quoted(&self.name)))
    }
}

/// The rows of a view that fails are not those of its query, so no trigger may act on them.
fn catch_up(agendas: &mut [Agenda], branch: &Updated) -> Result<i64> {
    let now = Arc::new(branch.snapshot().clone());
    let mut added = 0;
    for agenda in agendas {
        let [old, new] = [&agenda.seen, &now].map(|snapshot| &snapshot.tables[&agenda.view]);
        if !new.is_same(old) {
            new.check().map_err(|error| {
                let (view, trigger) = (Quoted(&agenda.view), Quoted(&agenda.name));
                error.reworded(format!("{error} (in the view {view}, which the trigger {trigger} needs)"))
            })?;
        }
        added = agenda.catch_up(&now).saturating_add(added);
    }
    Ok(added)
}

fn runaway(agendas: &[Agenda], round: usize, bound: &str) -> Error {
    let recent = agendas.iter().filter(|agenda| agenda.last_round.is_some_and(|last| last + BLAMED_ROUNDS > round));
    let names: BTreeSet<&Text> = recent.map(|agenda| &agenda.name).collect();
    let names = Listed(names.iter().map(|name| Quoted(name)), ", ");
    let message = format!("The transaction was rolled back, because triggers kept firing beyond {bound}: {names}");
    Error::new(Code::TriggerLimit, message)
}

fn agendas_of(branch: &Updated, state: &Execution) -> Result<Vec<Agenda>> {
    let mut agendas = Vec::new();
    for (name, trigger) in &branch.catalog().triggers {
        agendas.push(Agenda {
            name: name.clone(),
            view: trigger.view.clone(),
            event: trigger.event,
            cursor: Cursor::new(branch.snapshot().triggers[name].clone(), state)?,
            seen: branch.trigger_start(name).clone(),
            due: Default::default(),
            last_round: None,
        });
    }
    Ok(agendas)
}

/// Adds to `time` what that takes beside the views, also if it fails.
pub fn fire_all<'a>(branch: Updated<'a>, clock: Clock, time: &mut Duration) -> Result<Updated<'a>> {
    if branch.catalog().triggers.is_empty() {
        return Ok(branch);
    }
    let mut open = branch.reopen();
    let (started, in_views_before) = (Instant::now(), open.time_in_views());
    let outcome = open.lend().update_views().and_then(|branch| fire_in_rounds(branch, clock));
    *time += started.elapsed().saturating_sub(open.time_in_views() - in_views_before);
    outcome.and_then(|()| open.update_views())
}

fn fire_in_rounds(mut branch: Updated, clock: Clock) -> Result<()> {
    let mut state = Execution::new(branch.budget().clone());
    state.environment = Environment::new(Some(clock));
    state.caller = Some(Arc::new(crate::clients::Trigger));
    let mut agendas = agendas_of(&branch, &state)?;
    let first_firings = catch_up(&mut agendas, &branch)?;
    let most = MAX_LATER_FIRINGS.max(first_firings.saturating_mul(LATER_FIRINGS_PER_FIRST));
    let mut later_firings = 0;
    for round in 0.. {
        agendas.iter_mut().for_each(|agenda| agenda.due.swap(0, 1));
        for turn in 0..agendas.len() {
            while let Some(firing) = agendas[turn].due[0].take() {
                if round == MAX_ROUNDS {
                    return Err(runaway(&agendas, round, &format!("{MAX_ROUNDS} rounds")));
                }
                agendas[turn].last_round = Some(round);
                branch = agendas[turn].fire(firing, branch, &mut state).map_err(|error| agendas[turn].blame(&error))?;
                later_firings = catch_up(&mut agendas, &branch)?.saturating_add(later_firings);
                if later_firings > most {
                    return Err(runaway(&agendas, round, &format!("{most} rows after the first round")));
                }
            }
        }
        if agendas.iter().all(|agenda| agenda.due[1].order.is_empty()) {
            break;
        }
    }
    Ok(())
}

/// A branch as a trigger's query sees it.
struct TriggerHost<'a> {
    open: OpenBranch<'a>,
    former: Option<Arc<Graph>>,
}

impl Source for TriggerHost<'_> {
    fn graph(&self) -> &Graph {
        self.open.branch.graph()
    }

    fn view(&self, name: &str) -> Result<ViewRows> {
        self.open.branch.view(name)
    }

    fn writes(&self) -> u64 {
        self.open.branch.writes()
    }

    fn deleted_relationship(&self, id: RelationshipId) -> Option<Header> {
        self.open.branch.deleted_relationship(id)
    }

    fn former_elements(&self) -> Option<&Graph> {
        self.former.as_deref()
    }
}

impl Sink for TriggerHost<'_> {
    fn writer(&mut self) -> &mut GraphWriter {
        self.open.branch.writer()
    }

    fn update_views(&mut self) -> Result<()> {
        self.open.lend().update_views().map(drop)
    }
}

impl Host for TriggerHost<'_> {
    fn sink(&mut self) -> Option<&mut dyn Sink> {
        Some(self)
    }

    fn call(&mut self, procedure: &str, arguments: &[Value], state: &mut Execution) -> Result<Table> {
        if let Some(body) = Procedures::built_in().nesting_body(procedure) {
            return body(arguments, &mut Context::new(self, state));
        }
        self.open.lend().call(Procedures::built_in(), procedure, arguments, state)
    }
}
