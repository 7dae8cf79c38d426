//! The same views, coded directly on differential-dataflow with one worker on the calling thread.
//!
//! Vertices are `u32`s, counts are pushed below joins, and arrangements are shared. Its copy of the graph is just the
//! arrangements that the view needs, and its rows are kept in a hash map.

use std::cell::RefCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::rc::Rc;

use anyhow::{Result, bail, ensure};
use differential_dataflow::algorithms::graphs::propagate::propagate;
use differential_dataflow::input::{Input, InputSession};
use differential_dataflow::operators::CountTotal;
use differential_dataflow::{AsCollection, VecCollection};
use timely::WorkerConfig;
use timely::communication::Allocator;
use timely::dataflow::ProbeHandle;
use timely::dataflow::operators::ToStream;
use timely::dataflow::operators::vec::{Filter, Map};
use timely::worker::Worker;

use super::{Maintainer, Start};
use crate::graph::{Edge, HUB, Update, team};
use crate::views::{Rows, View};

type Time = u32;
type Collection<'scope, D> = VecCollection<'scope, Time, D, isize>;
/// Narrower rows are padded.
type Row = [u32; 3];

/// Updates come at even times, which leaves the odd ones to the delta query.
const TICK: Time = 2;

pub struct DataflowSide {
    edges: InputSession<Time, Edge, isize>,
    worker: Worker,
    probe: ProbeHandle<Time>,
    rows: Rc<RefCell<HashMap<Row, i32>>>,
    columns: usize,
}

fn constant<'scope>(beside: &Collection<'scope, Edge>, pairs: Vec<(u32, u32)>) -> Collection<'scope, (u32, u32)> {
    pairs.into_iter().map(|pair| (pair, 0, 1)).to_stream(beside.scope()).as_collection()
}

fn counts(keys: Collection<u32>) -> Collection<Row> {
    keys.count_total().map(|(key, count)| [key, count as u32, 0])
}

fn team_count(edges: Collection<Edge>, vertices: u32) -> Collection<Row> {
    let teams = constant(&edges, (0..vertices).map(|vertex| (vertex, team(vertex))).collect());
    counts(teams.semijoin(edges.map(|(_, b)| b)).map(|(_, team)| team))
}

fn two_hop_count(edges: Collection<Edge>) -> Collection<Row> {
    // A semijoin multiplies by the key's weight, which here is the out-degree.
    counts(edges.clone().map(|(a, b)| (b, a)).semijoin(edges.map(|(b, _)| b)).map(|(_, a)| a))
}

fn triangles(edges: Collection<Edge>) -> Collection<Row> {
    let (forward, reverse) = (edges.clone().arrange_by_key(), edges.clone().map(|(a, b)| (b, a)).arrange_by_key());
    let paths = reverse.join_core(forward, |b, a, c| Some(((*a, *c), *b)));
    paths.semijoin(edges).map(|((a, c), b)| [a, b, c])
}

/// Each changed edge lives for one moment, in which it is joined in each of its three roles. What its leaving puts out
/// is dropped. This is right as long as no two edges change at the same time.
fn triangles_by_delta_query(edges: Collection<Edge>) -> Collection<Row> {
    let (forward, reverse) = (edges.clone().arrange_by_key(), edges.clone().map(|(a, b)| (b, a)).arrange_by_key());
    let moments = edges.clone().inner.flat_map(|(edge, time, diff)| [(edge, time, diff), (edge, time + 1, -diff)]);
    let changed = moments.as_collection().arrange_by_key();
    let as_ab = changed.clone().join_core(forward.clone(), |a, b, c| Some(((*b, *c), [*a, *b, *c])));
    let as_ac = changed.clone().join_core(forward, |a, c, b| Some(((*b, *c), [*a, *b, *c])));
    let as_bc = changed.join_core(reverse, |b, c, a| Some(((*a, *c), [*a, *b, *c])));
    let closed = as_ab.concatenate([as_ac, as_bc]).semijoin(edges).map(|(_, row)| row);
    closed.inner.filter(|(_, time, _)| time % TICK == 0).as_collection()
}

fn reachable(edges: Collection<Edge>) -> Collection<Row> {
    let root = constant(&edges, vec![(HUB, 0)]).map(|(root, _)| (root, ()));
    propagate(edges, root).map(|(vertex, ())| [vertex, 0, 0])
}

impl DataflowSide {
    pub(super) fn new(view: View, start: Start) -> Result<Self> {
        let mut side = match view {
            View::TeamCount => Self::empty(2, |edges| team_count(edges, start.vertices)),
            View::TwoHopCount => Self::empty(2, two_hop_count),
            View::Triangles => Self::empty(3, triangles),
            View::Reachable => Self::empty(1, reachable),
            View::Neighbourhood | View::TopTen => bail!("no dataflow is written for {}", view.query()),
        };
        start.edges.into_iter().for_each(|edge| side.edges.insert(edge));
        side.catch_up();
        Ok(side)
    }

    pub(super) fn triangles_by_delta_query(start: Start) -> Self {
        const EDGES_PER_STEP: usize = 256;
        let mut side = Self::empty(3, triangles_by_delta_query);
        for edges in start.edges.chunks(EDGES_PER_STEP) {
            for edge in edges {
                side.edges.insert(*edge);
                side.edges.advance_to(side.edges.time() + TICK);
            }
            side.catch_up();
        }
        side
    }

    fn empty(columns: usize, view: impl FnOnce(Collection<Edge>) -> Collection<Row>) -> Self {
        let mut worker = Worker::new(WorkerConfig::default(), Allocator::Thread(Default::default()), None);
        let (probe, rows) = (ProbeHandle::new(), Rc::new(RefCell::new(HashMap::new())));
        let kept = rows.clone();
        let keep = move |(row, _, diff): &(Row, Time, isize)| match kept.borrow_mut().entry(*row) {
            Entry::Occupied(entry) if *entry.get() == -*diff as i32 => _ = entry.remove(),
            entry => *entry.or_insert(0) += *diff as i32,
        };
        let edges = worker.dataflow(|scope| {
            let (input, edges) = scope.new_collection();
            view(edges).inspect(keep).probe_with(&probe);
            input
        });
        Self { edges, worker, probe, rows, columns }
    }

    fn catch_up(&mut self) {
        self.edges.advance_to(self.edges.time() + TICK);
        self.edges.flush();
        self.worker.step_while(|| self.probe.less_than(self.edges.time()));
    }
}

impl Maintainer for DataflowSide {
    fn apply(&mut self, update: Update) -> Result<()> {
        match update {
            Update::Insert(edge) => self.edges.insert(edge),
            Update::Delete(edge) => self.edges.remove(edge),
            Update::Score(..) => bail!("the dataflows have no scores"),
        }
        self.catch_up();
        Ok(())
    }

    fn rows(&self) -> Result<Rows> {
        let rows = self.rows.borrow();
        ensure!(rows.values().all(|copies| *copies == 1), "the dataflow's rows are not a set");
        Ok(rows.keys().map(|row| row[..self.columns].iter().copied().map(i64::from).collect()).collect())
    }
}
