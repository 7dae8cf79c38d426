//! Restarts after which the views stay pending until a statement needs them, while writes go on.

use retegraph_engine::Durability;
use retegraph_engine::internals::{open_without_filling, wait_for_views};
use retegraph_test_support::embedded::{Runs, views_off};

use super::{Run, check, comparable};

impl Run {
    pub(super) fn restart_with_fills_pending(&mut self) {
        self.history.1.push("RESTART, with the fills pending".into());
        self.reader = None;
        self.database.close().unwrap();
        let mut options = self.options.clone();
        options.durability = Durability::Relaxed;
        self.database = open_without_filling(self.folder.as_ref().unwrap().path(), options).unwrap();
        self.note_restart();

        let mut readers = Vec::new();
        for _ in 0..self.random.usize(1..10) {
            match (self.random.usize(..8), self.transaction.is_some()) {
                (0, false) => {
                    self.history.1.push("BEGIN".into());
                    self.transaction = Some(self.begin(None));
                }
                (0, true) => self.end_transaction("COMMIT"),
                (1, true) => self.end_transaction("ROLLBACK"),
                (1 | 2, _) => {
                    let mut reader = self.begin(None);
                    reader.rows("RETURN 1");
                    readers.push((reader, self.committed_views));
                }
                (3, _) => self.create_view(),
                (4, _) => self.check_one_view(),
                _ => {
                    let statement = self.write();
                    self.execute(statement);
                }
            }
            if self.transaction.is_none() {
                self.committed_views = self.views.len();
            }
        }
        if let Some(transaction) = self.transaction.as_mut().filter(|_| self.random.bool()) {
            check(transaction, &self.views, true, &mut self.seen);
        }
        for (mut reader, views) in readers {
            check(&mut reader, &self.views[..views], true, &mut self.seen);
        }
        let ending = if self.random.bool() { "COMMIT" } else { "ROLLBACK" };
        self.end_transaction(ending);
        wait_for_views(&self.database).unwrap();
    }

    fn check_one_view(&mut self) {
        let number = self.random.usize(..self.views.len());
        let query = self.views[number].clone();
        if query.may_fail {
            return;
        }
        let read = format!("CALL view.v{number}()");
        self.history.1.push(read.clone());
        let [view, direct] =
            [&read, &views_off(&query.text)].map(|text| comparable(&query, Ok(self.session().rows(text))));
        assert!(view == direct, "v{number}: {}\n view: {view:?}\nquery: {direct:?}", query.text);
    }
}
