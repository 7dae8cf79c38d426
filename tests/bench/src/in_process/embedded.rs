//! Our side as a program that embeds it sees it: each update is a Cypher statement and a transaction.

use anyhow::Result;
use retegraph::{Database, Map, Options};

use super::{Maintainer, Start};
use crate::graph::{Update, load};
use crate::views::{Rows, View, integers};

pub struct DatabaseSide(Database);

impl DatabaseSide {
    pub(super) fn new(view: View, start: Start) -> Result<Self> {
        let db = Database::in_memory(Options::default());
        load(start.vertices, &start.edges, &start.scores, |query, parameters| {
            Ok(db.run(query, parameters).map(drop)?)
        })?;
        db.run(&format!("CREATE VIEW measured AS {}", view.query()), Map::default())?;
        Ok(Self(db))
    }
}

impl Maintainer for DatabaseSide {
    fn apply(&mut self, update: Update) -> Result<()> {
        let (statement, parameters) = update.statement();
        Ok(self.0.run(statement, parameters).map(drop)?)
    }

    fn rows(&self) -> Result<Rows> {
        self.0.run("CALL view.measured()", Map::default())?.map(|row| integers(&row?)).collect()
    }
}
