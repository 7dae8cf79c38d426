//! The laws of a write's parts: a commit's patch stands alone, and the maintainer can move between any two branches.

use std::sync::{Arc, Mutex};

use retegraph_engine::internals::{Commit, Siblings, observe_commits, repeat_commit};
use retegraph_engine::{Database, Map, Result, Rows};
use retegraph_test_support::embedded::{Runs, sorted};

use super::queries::Generator;
use super::{Run, check, memory, writes};

const CONTENTS: [&str; 7] = [
    "MATCH (n) RETURN elementId(n), labels(n), properties(n)",
    "MATCH (a)-[r]->(b) RETURN elementId(r), type(r), id(a), id(b), properties(r)",
    "SHOW VIEWS YIELD name, query, refresh",
    "SHOW VIEWS YIELD name, refresh, rows, error WHERE refresh = 'immediate'",
    "SHOW INDEXES YIELD createStatement",
    "SHOW CONSTRAINTS YIELD createStatement",
    "SHOW TRIGGERS YIELD createStatement",
];

/// A database that starts empty, and gets nothing but the patches of another's commits.
pub struct Follower {
    database: Database,
    commits: Arc<Mutex<Vec<Arc<Commit>>>>,
}

impl Follower {
    pub fn new(leader: &Database) -> Self {
        let follower = Self { database: memory(), commits: Arc::default() };
        follower.follow(leader);
        follower
    }

    pub fn follow(&self, leader: &Database) {
        let commits = self.commits.clone();
        observe_commits(leader, move |commit| commits.lock().unwrap().push(commit.clone()));
    }

    pub fn check(&mut self, leader: &mut Database) {
        let commits = std::mem::take(&mut *self.commits.lock().unwrap());
        if commits.is_empty() {
            return;
        }
        for commit in commits {
            assert_eq!(repeat_commit(&self.database, &commit), Ok(()));
        }
        for query in CONTENTS {
            assert_eq!(sorted(self.database.rows(query)), sorted(leader.rows(query)), "{query} on the follower");
        }
        for name in leader.rows("SHOW VIEWS YIELD name").concat() {
            let read = format!("CALL view.{}()", name.as_str().unwrap());
            assert_eq!(self.database.try_rows(&read), leader.try_rows(&read), "{read} on the follower");
        }
    }
}

struct Sibling<'a>(&'a mut Siblings, usize);

impl Runs for Sibling<'_> {
    fn start(&mut self, query: &str, _: Map) -> Result<Rows> {
        self.0.run(self.1, query)
    }
}

impl Run {
    /// Two branches write in turns, and one has a view of its own. The history then goes on from their base.
    pub(super) fn move_between_siblings(&mut self) {
        let mut siblings = Siblings::new(&self.database).unwrap();
        let mut views = [self.views.clone(), self.views.clone()];
        for turn in 0..4 {
            let side = turn % 2;
            let mut sibling = Sibling(&mut siblings, side);
            let statement = if turn == 1 && self.random.bool() {
                let query = Generator::new(&mut self.random, &self.views, self.size).view();
                let statement = format!("CREATE VIEW v{} AS {}", self.views.len(), query.text);
                views[side].push(query);
                statement
            } else {
                writes::write(&mut self.random, self.size, super::counts(&mut sibling))
            };
            self.history.1.push(format!("{statement} // on sibling {side}"));
            sibling.rows(&statement);
            check(&mut sibling, &views[side], true, &mut self.seen);
        }
    }
}
