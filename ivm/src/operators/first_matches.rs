//! Lists all matches of a pattern, for a view that is being filled. While one core hands its batch on, the others go on
//! matching.

use parking_lot::Mutex;
use retegraph_query::exec::Context;
use retegraph_query::exec::columnar::{Listener, list_matches};
use retegraph_query::plan::expr::Var;
use retegraph_storage::{Result, Value};

use super::probe::Probe;
use super::{Emit, PatternSpec};
use crate::Delta;

pub fn first_matches(spec: &PatternSpec, emit: Emit, cx: &mut Context) -> Result<()> {
    let emit = Mutex::new(emit);
    let new_outlet = || Outlet { spec, emit: &emit, batch: Delta::default() };
    if list_matches(&spec.pattern, &spec.outputs, new_outlet, cx)? {
        return Ok(());
    }
    let mut outlet = new_outlet();
    outlet.probe(&mut Probe::new(Vec::new()), &[], cx)?;
    outlet.finish()
}

struct Outlet<'a, 'e> {
    spec: &'a PatternSpec,
    emit: &'a Mutex<Emit<'e>>,
    batch: Delta,
}

impl Outlet<'_, '_> {
    fn probe(&mut self, probe: &mut Probe, seeds: &[Value], cx: &mut Context) -> Result<()> {
        probe.run(self.spec, seeds, cx, &|_, _| true, |columns, _| {
            match self.batch.keep_error(columns, 1)? {
                Some(columns) => self.row(columns, 1)?,
                None => self.send_if_full()?,
            }
            Ok(true)
        })
    }

    fn send_if_full(&mut self) -> Result<()> {
        if self.batch.is_full_batch() { self.emit.lock()(std::mem::take(&mut self.batch)) } else { Ok(()) }
    }
}

impl Listener for Outlet<'_, '_> {
    fn row(&mut self, values: &[Value], copies: i64) -> Result<()> {
        self.batch.push_values(values, copies);
        self.send_if_full()
    }

    fn search(&mut self, var: Var, elements: &mut dyn Iterator<Item = Value>, cx: &mut Context) -> Result<()> {
        let mut probe = Probe::new(vec![var]);
        for element in elements {
            self.probe(&mut probe, &[element], cx)?;
        }
        Ok(())
    }

    fn finish(self) -> Result<()> {
        self.emit.lock()(self.batch)
    }
}
