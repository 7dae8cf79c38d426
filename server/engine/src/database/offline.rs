//! Checking and restoring a data folder that no server has open.

use std::path::Path;

use retegraph_storage::{Backup, Code, Entity, Error, Graph, Quoted, Result, Store, Text};

use super::{Database, Loaded};
use crate::constraints::{self, Suspects};
use crate::limits::Limits;
use crate::options::Options;
use crate::snapshot::ViewState;
use crate::views::rows_of;

/// What a verified data folder holds.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Contents {
    /// The number of the last commit.
    pub version: u64,
    pub nodes: usize,
    pub relationships: usize,
    pub indexes: usize,
    pub constraints: usize,
    /// Each view's number of rows, or the error that its query raises on this data. That is no damage.
    pub views: Vec<(Text, Result<u64>)>,
}

impl Database {
    /// Loads a data folder, checks every constraint and fills every view. It changes no file of the folder.
    pub fn check(folder: impl AsRef<Path>) -> Result<Contents> {
        let (version, graph) = Store::read(folder.as_ref())?;
        verify(version, graph)
    }

    /// Makes a data folder from a backup, where there is nothing or an empty folder. The backup is checked as by
    /// [`check`](Self::check) before anything is written.
    pub fn restore(backup: impl AsRef<Path>, folder: impl AsRef<Path>) -> Result<Contents> {
        Store::check_vacant(folder.as_ref())?;
        let (version, graph) = Backup::load(backup.as_ref())?;
        let contents = verify(version, graph.clone())?;
        Store::create(folder.as_ref(), version, graph).map(|()| contents)
    }
}

fn verify(version: u64, graph: Graph) -> Result<Contents> {
    let catalog = graph.catalog().clone();
    for (name, constraint) in &catalog.constraints {
        Suspects::find(constraint, &graph, &mut Default::default())?.violation().map_err(|violation| {
            Error::new(Code::Storage, format!("The constraint {} does not hold: {violation}", Quoted(name)))
        })?;
    }
    let Loaded { snapshot, .. } = Loaded::new(version, graph, &Options::default(), || ViewState::Unfilled)?;
    // Cluster views cannot be filled here, nor can one that is too large.
    for (name, view) in catalog.view_constraints.iter().filter(|(_, view)| snapshot.failure(view).is_none()) {
        let checked = constraints::check_view(name, view, &snapshot);
        checked.map_err(|violation| Error::new(Code::Storage, violation.message()))?;
    }
    let budget = Limits::of_refill(Options::default().memory_limit()).into_budget();
    let size =
        |name: &Text| rows_of(name, &snapshot, &budget).and_then(|rows| rows.check().map(|()| rows.count() as u64));
    Ok(Contents {
        version,
        nodes: snapshot.graph.all(Entity::Node).len(),
        relationships: snapshot.graph.all(Entity::Relationship).len(),
        indexes: catalog.indexes.len() + catalog.search_indexes.len() + catalog.view_indexes.len(),
        constraints: catalog.constraints.len() + catalog.view_constraints.len(),
        views: snapshot.views.keys().map(|name| (name.clone(), size(name))).collect(),
    })
}
