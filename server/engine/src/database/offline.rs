//! Checking and restoring a data folder that no server has open.

use std::path::Path;
use std::time::SystemTime;

use retegraph_storage::{Archive, Backup, Code, Entity, Error, Graph, Quoted, Result, Store, Text, Until};

use super::{Database, Loaded};
use crate::constraints::{self, Suspects};
use crate::limits::Limits;
use crate::options::Options;
use crate::snapshot::{Snapshot, ViewState};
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
        let image = Backup::load(backup.as_ref())?;
        let contents = verify(image.version, image.graph.clone())?;
        Store::create(folder.as_ref(), image).map(|()| contents)
    }
}

pub struct Restored {
    /// Its views are not filled, and have no rows here.
    pub contents: Contents,
    /// That of the last commit which was taken from the archive.
    pub time: Option<SystemTime>,
}

/// As [`Database::restore`], and goes on through an archive. It compiles the views, and leaves filling them to the start.
pub fn restore_until(backup: &Path, folder: &Path, archive: Option<(&Path, Until)>) -> Result<Restored> {
    Store::check_vacant(folder)?;
    let archive = archive.map(|(folder, until)| Archive::open(folder).map(|archive| (archive, until))).transpose()?;
    let mut image = Backup::load(backup)?;
    let time = archive.map(|(archive, until)| archive.replay(&mut image, until)).transpose()?.flatten();
    check_graph_constraints(&image.graph)?;
    let pending = || ViewState::Pending(Default::default());
    let Loaded { snapshot, .. } = Loaded::new(image.version, image.graph.clone(), &Options::default(), pending)?;
    let contents = contents_of(&snapshot, |_| Ok(0));
    Store::create(folder, image).map(|()| Restored { contents, time })
}

fn check_graph_constraints(graph: &Graph) -> Result<()> {
    for (name, constraint) in &graph.catalog().constraints {
        Suspects::find(constraint, graph, &mut Default::default())?.violation().map_err(|violation| {
            Error::new(Code::Storage, format!("The constraint {} does not hold: {violation}", Quoted(name)))
        })?;
    }
    Ok(())
}

fn verify(version: u64, graph: Graph) -> Result<Contents> {
    let catalog = graph.catalog().clone();
    check_graph_constraints(&graph)?;
    let Loaded { snapshot, .. } = Loaded::new(version, graph, &Options::default(), || ViewState::Unfilled)?;
    // Cluster views cannot be filled here, nor can one that is too large.
    for (name, view) in catalog.view_constraints.iter().filter(|(_, view)| snapshot.failure(view).is_none()) {
        let checked = constraints::check_view(name, view, &snapshot);
        checked.map_err(|violation| Error::new(Code::Storage, violation.message()))?;
    }
    let budget = Limits::of_refill(Options::default().memory_limit()).into_budget();
    let size =
        |name: &Text| rows_of(name, &snapshot, &budget).and_then(|rows| rows.check().map(|()| rows.count() as u64));
    Ok(contents_of(&snapshot, size))
}

fn contents_of(snapshot: &Snapshot, size: impl Fn(&Text) -> Result<u64>) -> Contents {
    let catalog = snapshot.graph.catalog();
    Contents {
        version: snapshot.version,
        nodes: snapshot.graph.all(Entity::Node).len(),
        relationships: snapshot.graph.all(Entity::Relationship).len(),
        indexes: catalog.indexes.len() + catalog.search_indexes.len() + catalog.view_indexes.len(),
        constraints: catalog.constraints.len() + catalog.view_constraints.len(),
        views: snapshot.views.keys().map(|name| (name.clone(), size(name))).collect(),
    }
}
