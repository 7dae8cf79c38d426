//! The network's own operators inside the dataflow. Each worker runs one on the rows that are routed to it.

use std::cell::Cell;
use std::rc::Rc;

use differential_dataflow::{AsCollection, Hashable};
use retegraph_ivm::Delta;
use retegraph_ivm::remote::{Detached, GroupSpec, JoinSpec, Spec, TopSpec};
use retegraph_query::exec::Budget;
use retegraph_query::rows::Row;
use timely::dataflow::channels::pact::{Exchange, Pipeline};
use timely::dataflow::operators::{Capability, Operator};

use super::Parts;
use super::algebra::{Copies, Key, Rows};

/// The key whose worker gets a row of an input. Without one, every worker gets it.
type Route = dyn Fn(usize, &Row) -> Option<Key>;

impl Parts {
    fn run(
        &self,
        operator: &mut Detached,
        inputs: &[&Delta],
        time: u64,
    ) -> impl Iterator<Item = (Row, u64, Copies)> + use<> {
        let Delta { rows, errors, .. } =
            self.evaluator.with_state(|state| operator.step(inputs, state)).unwrap_or_default();
        errors.into_iter().for_each(|(error, copies)| self.output.borrow_mut().add_error(error, copies));
        rows.to_vec().into_iter().map(move |(row, copies)| (row, time, Copies(copies)))
    }
}

/// An operator without state. One round ends before the next begins, so all rows of a batch have the same time.
pub fn map<'s>(parts: &Parts, spec: &Spec, input: Rows<'s, u64>) -> Rows<'s, u64> {
    let (parts, mut operator) = (parts.clone(), Detached::new(spec));
    let mapped = input.inner.unary(Pipeline, "Map", |_, _| {
        move |input, output| {
            input.for_each(|capability, updates| {
                let Some(time) = updates.first().map(|update| update.1) else { return };
                let rows = updates.drain(..).map(|(row, _, copies)| (row, copies.0)).collect();
                let input = Delta::new(rows, Vec::new());
                output.session(&capability).give_iterator(parts.run(&mut operator, &[&input], time));
            })
        }
    });
    mapped.container::<Vec<_>>().as_collection()
}

/// An operator with state. It waits for the whole round, since a retraction may come before the row that it cancels.
fn stateful<'s>(parts: &Parts, spec: Spec, inputs: Vec<Rows<'s, u64>>, route: Rc<Route>) -> Rows<'s, u64> {
    let mut deltas = vec![Delta::default(); inputs.len()];
    let address = |(side, rows): (usize, Rows<'s, u64>)| {
        let (route, workers) = (route.clone(), rows.scope().worker().peers() as u64);
        rows.consolidate_stream().flat_map(move |row| {
            let worker = route(side, &row).map(|key| key.hashed() % workers);
            worker.map_or(0..workers, |one| one..one + 1).map(move |worker| (worker, side, row.clone()))
        })
    };
    let addressed = inputs.into_iter().enumerate().map(address).reduce(|all, more| all.concat(more));
    let (parts, mut operator, bytes) = (parts.clone(), Detached::new(&spec), Rc::new(Cell::new(0)));
    let gauge = bytes.clone();
    parts.meter.add(move || gauge.get());

    let exchange = Exchange::new(|((worker, ..), ..): &((u64, usize, Row), u64, Copies)| *worker);
    let stepped = addressed.expect("an operator has an input").inner.unary_frontier(exchange, "Stateful", |_, _| {
        let mut round: Option<Capability<u64>> = None;
        move |(input, frontier), output| {
            input.for_each(|capability, updates| {
                for ((_, side, row), time, copies) in updates.drain(..) {
                    round.get_or_insert_with(|| capability.delayed(&time, output.output_index()));
                    deltas[side].push_values(&row, copies.0);
                }
            });
            if let Some(round) = round.take_if(|round| !frontier.less_equal(round.time())) {
                let mut inputs: Vec<Delta> = deltas.iter_mut().map(std::mem::take).collect();
                for input in &mut inputs {
                    input.consolidate(&mut Budget::default()).expect("the budget has no limit");
                }
                let rows = parts.run(&mut operator, &inputs.iter().collect::<Vec<_>>(), *round.time());
                output.session(&round).give_iterator(rows);
                bytes.set(operator.bytes());
            }
        }
    });
    stepped.container::<Vec<_>>().as_collection()
}

pub fn group<'s>(parts: &Parts, spec: &GroupSpec, inputs: Vec<Rows<'s, u64>>) -> Rows<'s, u64> {
    let columns = spec.keys.clone();
    // The second input has just the keys.
    let key = move |side, row: &Row| if side == 0 { Key::of_columns(&columns, row) } else { Key::of(row) };
    stateful(
        parts,
        Spec::Group(spec.clone()),
        inputs,
        Rc::new(move |side, row| Some(Key(key(side, row).0.canonical()))),
    )
}

/// A window over all rows would put them on one worker. So each worker first keeps the best of its own share.
pub fn top<'s>(parts: &Parts, spec: &TopSpec, mut input: Rows<'s, u64>) -> Rows<'s, u64> {
    if spec.partition.is_empty() && spec.window.end < usize::MAX {
        let share = TopSpec { window: 0..spec.window.end, outputs: (0..spec.width).collect(), ..spec.clone() };
        input = stateful(parts, Spec::Top(share), vec![input], Rc::new(|_, row| Some(Key::of(row))));
    }
    let columns = spec.partition.clone();
    stateful(parts, Spec::Top(spec.clone()), vec![input], Rc::new(move |_, row| Some(Key::of_columns(&columns, row))))
}

/// A row whose key failed must meet every row, so all workers get it. Two such rows meet on each worker, which only
/// repeats their error.
pub fn fallible_join<'s>(parts: &Parts, spec: &JoinSpec, inputs: Vec<Rows<'s, u64>>) -> Rows<'s, u64> {
    let keys = spec.clone();
    let route = move |side, row: &Row| keys.key(side, row).filter(|key| !key.is_empty()).map(|key| Key::of(&key));
    stateful(parts, Spec::Join(Box::new(spec.clone())), inputs, Rc::new(route))
}
