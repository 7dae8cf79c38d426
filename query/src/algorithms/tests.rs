//! Repairs against fresh fills, and what a repair may cost. The engine's random tests compare with plain algorithms.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use retegraph_storage::Code;

use super::*;
use crate::plan::algorithm::AlgorithmInput;

/// Rows with the number of their input.
type Rows = BTreeMap<(usize, Vec<Value>), i64>;
const REPAIRED: [Algorithm; 3] = [Algorithm::Components, Algorithm::StrongComponents, Algorithm::Distances];

struct Subject {
    solver: Box<dyn Solver>,
    inputs: usize,
    result: BTreeMap<Result<Vec<Value>>, i64>,
}

fn count<K: Ord>(counts: &mut BTreeMap<K, i64>, key: K, diff: i64) {
    let count = counts.remove(&key).unwrap_or(0) + diff;
    counts.extend((count != 0).then_some((key, count)));
}

impl Subject {
    fn new(algorithm: Algorithm) -> Self {
        let input = |(view, columns): &(&str, &[&str])| AlgorithmInput {
            view: (*view).into(),
            columns: (0..columns.len()).collect(),
        };
        let call = AlgorithmCall { algorithm, inputs: algorithm.inputs().iter().map(input).collect() };
        Self { solver: solver(&call), inputs: call.inputs.len(), result: BTreeMap::new() }
    }

    fn try_step(&mut self, delta: &Rows, budget: &mut Budget) -> Result<()> {
        for ((input, row), diff) in delta.iter().filter(|((input, _), _)| *input < self.inputs) {
            if let Some(error) = self.solver.add(*input, row, *diff, budget)? {
                count(&mut self.result, Err(error), *diff);
            }
        }
        self.solver.settle(budget, &mut |row, diff, _| {
            count(&mut self.result, row.map(<[Value]>::to_vec), diff);
            Ok(())
        })
    }

    /// Returns the work that it took.
    fn step(&mut self, delta: &Rows) -> usize {
        let mut budget = Budget::default();
        self.try_step(delta, &mut budget).unwrap();
        budget.units_spent()
    }
}

fn random_row(random: &mut fastrand::Rng, nodes: i64, weights: &[Value]) -> (usize, Vec<Value>) {
    let first = random.i64(0..nodes);
    let second = if random.bool() { random.i64(0..nodes) } else { (first + random.i64(1..3)) % nodes };
    let [source, target] = [first, second].map(|node| match random.u8(..60) {
        0 => Value::Null,
        1 => Value::Float(node as f64),
        _ => Value::Int(node),
    });
    if random.u8(..15) == 0 {
        return (1, vec![source]);
    }
    (0, vec![source, target, weights[random.usize(..weights.len())].clone()])
}

#[test]
fn any_history_gives_the_rows_of_a_fresh_fill() {
    let ints = |ints: &[i64]| ints.iter().copied().map(Value::from).collect::<Vec<_>>();
    let floats = [0.0, -0.0, 0.1, 0.2, 0.3, 1.0, 1e20, f64::INFINITY, f64::NAN].map(Value::from);
    let weights =
        [ints(&[1]), ints(&[0, 0, 1, 2]), [&ints(&[0, 1, (1 << 53) + 1, i64::MAX, -1]), &floats[..]].concat()];
    for seed in 0..120 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (nodes, weights) = ([4, 12, 40, 150][seed as usize % 4], &weights[seed as usize % 3]);
        let algorithms = if seed < 8 { &Algorithm::ALL[..] } else { &REPAIRED };
        let mut subjects: Vec<Subject> = algorithms.iter().copied().map(Subject::new).collect();
        let mut rows = Rows::new();
        for step in 0..60 {
            // The graph fills up, thins out, nearly goes, and comes back.
            let wanted = nodes as usize * [20, 12, 1, 16][step / 15] / 8;
            let (mut kept, mut delta) = (rows.clone(), Rows::new());
            for _ in 0..if step % 5 == 0 { 2 * nodes } else { random.i64(1..4) } {
                if random.usize(..=kept.len() + wanted) >= kept.len() || (rows.len() < wanted && random.bool()) {
                    count(&mut delta, random_row(&mut random, nodes, weights), 1);
                } else if let Some(row) = kept.keys().nth(random.usize(..kept.len())).cloned() {
                    count(&mut kept, row.clone(), -1);
                    count(&mut delta, row, -1);
                }
            }
            delta.iter().for_each(|(row, diff)| count(&mut rows, row.clone(), *diff));
            for (subject, algorithm) in subjects.iter_mut().zip(algorithms) {
                let mut fresh = Subject::new(*algorithm);
                fresh.step(&rows);
                subject.step(&delta);
                assert_eq!(subject.result, fresh.result, "{algorithm:?}, seed {seed}, step {step}");
            }
        }
    }
}

fn edges(pairs: impl IntoIterator<Item = (i64, i64)>, diff: i64) -> Rows {
    pairs.into_iter().map(|(from, to)| ((0, vec![from.into(), to.into(), 1.into()]), diff)).collect()
}

/// With node 0 as the source. Returns the work of the fill too.
fn filled(algorithm: Algorithm, pairs: &[(i64, i64)]) -> (Subject, usize) {
    let mut rows = edges(pairs.iter().copied(), 1);
    rows.insert((1, vec![0.into()]), 1);
    let mut subject = Subject::new(algorithm);
    let work = subject.step(&rows);
    (subject, work)
}

#[test]
fn cutting_and_adding_an_edge_is_local() {
    let mut random = fastrand::Rng::with_seed(1);
    let scattered = (0..40_000).map(|at| (if at < 5 { 0 } else { random.i64(0..20_000) }, random.i64(0..20_000)));
    let grid = (0..10_000).flat_map(|at| [(at, at + 1), (at + 1, at), (at, at + 100), (at + 100, at)]);
    let star = (1..20_000).flat_map(|leaf| [(0, leaf), (leaf, 0)]);
    for pairs in [scattered.collect::<Vec<_>>(), grid.collect(), star.collect()] {
        for algorithm in REPAIRED {
            let (mut subject, fill) = filled(algorithm, &pairs);
            let sample = pairs.iter().skip(50).step_by(pairs.len() / 100);
            let work: usize = sample
                .flat_map(|pair| [-1, 1].map(|diff| edges([*pair], diff)))
                .map(|delta| subject.step(&delta))
                .sum();
            assert!(work / 200 < fill / 200, "{algorithm:?}: {} for an edge, and {fill} for all", work / 200);
        }
    }
}

#[test]
fn no_batch_costs_more_than_a_few_fills_and_an_emptied_graph_frees_its_memory() {
    const NODES: i64 = 30_000;
    let ring: Vec<_> = (0..NODES).map(|at| (at, (at + 1) % NODES)).collect();
    for algorithm in REPAIRED {
        let (mut subject, fill) = filled(algorithm, &ring);
        let whole = subject.result.clone();
        for every in [ring.len(), 1000, 40, 2, 1] {
            for diff in [-1, 1] {
                let work = subject.step(&edges(ring.iter().copied().step_by(every), diff));
                assert!(work < 4 * fill, "{algorithm:?}, every {every}: {work} against {fill}");
            }
            assert!(subject.result == whole);
        }
        subject.step(&edges(ring.iter().copied(), -1));
        assert!(subject.solver.bytes() < 4096);
    }
}

#[test]
fn the_budget_stops_a_repair_at_any_point() {
    let ring: Vec<_> = (0..10_000).map(|at| (at, (at + 1) % 10_000)).collect();
    for algorithm in Algorithm::ALL {
        for allowed in [0, 2] {
            let checks = Arc::new(AtomicUsize::new(0));
            let mut budget = Budget::new(move || match checks.fetch_add(1, Relaxed) < allowed {
                true => Ok(()),
                false => Err(Error::new(Code::TimedOut, "")),
            });
            let outcome = filled(algorithm, &ring).0.try_step(&edges([(0, 1), (5000, 5001)], -1), &mut budget);
            assert_eq!(outcome.map_err(|error| error.code()), Err(Code::TimedOut), "{algorithm:?}");
        }
    }
}
