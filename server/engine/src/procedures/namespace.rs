//! What the names in a query stand for, and a snapshot as a query reads it.

use std::sync::Arc;
use std::time::Duration;

use retegraph_query::exec::{Budget, Context, Execution, Host, Source};
use retegraph_query::plan::Timing;
use retegraph_query::plan::gra::{Column, Gra};
use retegraph_query::rows::{RowOrder, ViewRows};
use retegraph_query::{Schema, Signature};
use retegraph_storage::{Code, Error, Graph, Name, Result, Text, Value};

use super::{Procedures, Table};
use crate::snapshot::{Snapshot, Views};

/// The name that a client's name for the database stands for.
pub fn resolve_database(name: Option<&str>) -> Result<&'static str> {
    match name.map(str::to_lowercase).as_deref() {
        None | Some("" | "neo4j") => Ok("neo4j"),
        Some("retegraph") => Ok("retegraph"),
        Some("system") => Ok("system"),
        Some(other) => {
            Err(Error::new(Code::DatabaseNotFound, format!("Database does not exist. Database name: '{other}'")))
        }
    }
}

pub struct Namespace<'a> {
    pub views: &'a Views,
    pub procedures: &'a Procedures,
    pub budget: Budget,
}

impl<'a> Namespace<'a> {
    /// For what is stored. That must compile before a program can register its own procedures.
    pub fn built_in(views: &'a Views, budget: &Budget) -> Self {
        Self { views, procedures: Procedures::built_in(), budget: budget.clone() }
    }
}

impl Schema for Namespace<'_> {
    fn view_columns(&self, name: &str) -> Option<Arc<[Column]>> {
        self.views.get(name).map(|view| view.plan.columns.clone())
    }

    fn view_order(&self, name: &str) -> RowOrder {
        self.views.get(name).map(|view| view.plan.order.clone()).unwrap_or_default()
    }

    fn view_labels(&self, name: &str) -> Vec<Vec<Name>> {
        self.views.get(name).map(|view| view.plan.labels.clone()).unwrap_or_default()
    }

    fn keyed_query(&self, name: &str) -> Option<Arc<Gra>> {
        Some(self.views.get(name)?.plan.keyed.as_ref()?.query.clone())
    }

    fn view_timing(&self, name: &str) -> Option<Arc<Timing>> {
        self.views.get(name)?.plan.timing.clone()
    }

    fn procedure(&self, name: &str) -> Option<Arc<Signature>> {
        self.procedures.signature(name)
    }

    fn view_names(&self) -> Vec<Text> {
        self.views.keys().cloned().collect()
    }

    fn procedure_names(&self) -> Vec<Text> {
        self.procedures.all().iter().map(|procedure| procedure.signature.name.clone()).collect()
    }

    fn budget(&self) -> Budget {
        self.budget.clone()
    }
}

pub struct Reader<'a> {
    pub snapshot: &'a Snapshot,
    pub procedures: &'a Procedures,
}

impl Source for Reader<'_> {
    fn graph(&self) -> &Graph {
        &self.snapshot.graph
    }

    fn view(&self, name: &str) -> Result<ViewRows> {
        self.snapshot.view_rows(name)
    }

    fn kept_rows(&self, view: &str, key: &[Value], budget: &Budget) -> Result<Option<ViewRows>> {
        self.snapshot.keyed(view).map_or(Ok(None), |keyed| keyed.rows(key, self.snapshot, budget))
    }

    fn note_miss(&self, view: &str, key: &[Value], took: Duration) {
        self.snapshot.keyed(view).inspect(|keyed| keyed.note_miss(key, took));
    }
}

impl Host for Reader<'_> {
    fn call(&mut self, procedure: &str, arguments: &[Value], state: &mut Execution) -> Result<Table> {
        if let Some(body) = self.procedures.nesting_body(procedure) {
            return body(arguments, &mut Context::new(self, state));
        }
        self.procedures.call(procedure, arguments, self.snapshot, state)
    }
}
