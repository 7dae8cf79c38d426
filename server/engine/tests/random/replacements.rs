//! Views that take operators or state over from the ones that they replace.

use super::Run;

impl Run {
    /// A feed ends with its view's name, and a view on the cluster has a twin.
    fn view_to_change(&mut self) -> Option<usize> {
        (self.acting.is_none() && self.options.workers.is_none()).then(|| self.random.usize(..self.views.len()))
    }

    pub(super) fn rename_view_and_back(&mut self) {
        let Some(number) = self.view_to_change() else { return };
        self.execute(format!("ALTER VIEW v{number} RENAME TO renamed"));
        let statement = self.write();
        self.execute(statement);
        self.execute(format!("ALTER VIEW renamed RENAME TO v{number}"));
    }

    /// In between it has other operators, which start from other rows or give them twice.
    pub(super) fn replace_view_and_back(&mut self) {
        let Some(number) = self.view_to_change() else { return };
        let (options, query) = (self.engines[number], self.views[number].text.clone());
        let columns: Vec<&str> = self.views[number].columns.iter().map(|column| column.name.as_str()).collect();
        let end = if query.contains("RETURN") { "" } else { "RETURN *" };
        let detour = format!("UNWIND [1, 2] AS twice CALL {{ {query} {end} }} RETURN {}", columns.join(", "));
        let narrower = query.replacen("MATCH", "MATCH (:A {x: 1}) MATCH", 1);
        let other = if self.random.bool() || query.contains("OPTIONAL") { detour } else { narrower };
        for query in [other, query] {
            self.execute(format!("CREATE OR REPLACE VIEW v{number} {options} AS {query}"));
            let statement = self.write();
            self.execute(statement);
        }
    }
}
