//! Several schema commands in one transaction, with the commits of another client between them.

use retegraph_test_support::embedded::Runs;

use super::{Run, counts, rules, writes};

impl Run {
    pub(super) fn change_schema_among_writes(&mut self) {
        // After a start, and where a trigger or a worker has the view, the first command would make the other client wait.
        if self.folder.is_some() || self.acting.is_some() || self.options.workers.is_some() {
            return;
        }
        self.history.1.push("BEGIN".into());
        self.transaction = Some(self.begin(None));
        for _ in 0..self.random.usize(2..5) {
            self.write_as_another_client();
            let number = self.random.usize(..self.views.len());
            let (engine, query) = (self.engines[number], &self.views[number].text);
            let statement = match self.random.usize(..5) {
                0 | 1 => format!("CREATE OR REPLACE VIEW v{number} {engine} AS {query}"),
                2 => rules::index_change(&mut self.random, &self.views),
                3 => writes::schema_change(&mut self.random),
                _ => {
                    self.remake_view();
                    continue;
                }
            };
            self.execute(statement);
        }
        self.write_as_another_client();
    }

    fn write_as_another_client(&mut self) {
        let statement = writes::write(&mut self.random, self.size, counts(&mut self.database));
        self.history.1.push(format!("{statement} // by another client"));
        self.database.rows(&statement);
    }
}
