//! Runs a view's probes, each for a bounded amount of work.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use retegraph_storage::{Code, Error, Graph, Result, Value};

use super::view_seek::Seek;
use super::{Budget, Context};
use crate::budget::UNITS_PER_CHECK;
use crate::matcher::Matcher;
use crate::plan::gra::Probe;
use crate::rows::ViewRows;

#[derive(Clone, Copy)]
pub struct Limits {
    /// In rows looked at.
    pub work: usize,
    pub matches: usize,
}

impl Probe {
    /// Whether it promises to cost clearly less than testing so many rows.
    pub(crate) fn is_cheaper_than(&self, rows: usize, graph: &Graph, budget: &mut Budget) -> Result<bool> {
        Ok(2.0 * self.pattern.plan_on(graph, budget)?.estimated_work() <= rows as f64)
    }

    pub(super) fn can_seek(&self, view: &ViewRows) -> bool {
        view.indexes().any(|index| self.is_served_by(&index.columns))
    }

    /// The seeks for what it finds, or `None` if it passes a limit or fails. It overwrites its pattern's variables.
    pub(super) fn seeks(
        &self,
        view: &ViewRows,
        keys: &[Value],
        limits: Limits,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<Option<Vec<Seek>>> {
        let checks = AtomicUsize::new(0);
        let allowance = Budget::new({
            let outer = parking_lot::Mutex::new(cx.state.budget.clone());
            move || match checks.fetch_add(1, Relaxed) * UNITS_PER_CHECK < limits.work {
                true => outer.lock().check(),
                false => Err(Error::new(Code::Terminated, "The probe is too costly")),
            }
        });
        let outer = std::mem::replace(&mut cx.state.budget, allowance);
        let found = self.elements(limits.matches, frame, cx);
        let spent = std::mem::replace(&mut cx.state.budget, outer).unchecked_units;
        cx.spend(spent)?;
        // The error of a condition is for the clause to raise, if the view has the row.
        let Some(lists) = found.or_else(|_| cx.state.budget.check().map(|()| None))? else { return Ok(None) };
        self.columns.iter().zip(lists).for_each(|((_, var), list)| frame[var.slot()] = list.into());
        let mut seeks = Seek::all(view, &self.narrowed, keys, frame, cx)?;
        seeks.retain(Seek::narrows);
        Ok(Some(seeks))
    }

    fn elements(&self, most: usize, frame: &mut [Value], cx: &mut Context) -> Result<Option<Vec<Vec<Value>>>> {
        let (mut matcher, mut lists) = (Matcher::default(), vec![Vec::new(); self.columns.len()]);
        matcher.open(self.pattern.plan_for(cx)?);
        for _ in 0..=most {
            if !matcher.next(&self.pattern, frame, cx, &|_, _| true)? {
                return Ok(Some(lists));
            }
            lists.iter_mut().zip(&self.columns).for_each(|(list, (_, var))| list.push(frame[var.slot()].clone()));
        }
        Ok(None)
    }
}
