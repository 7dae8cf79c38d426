//! The named statements of a `.cypher` file.

use retegraph_engine::{Database, Map, Value};

use super::run;
use crate::embedded::views_off;

pub struct Statement {
    pub name: &'static str,
    pub text: String,
    /// The name of each parameter that has an example, and that value as a literal.
    examples: Vec<(&'static str, &'static str)>,
}

/// Paragraphs without a semicolon are comments.
pub fn statements(file: &'static str) -> Vec<Statement> {
    let read = |paragraph: &'static str| {
        let (comments, code): (Vec<&str>, Vec<&str>) = paragraph.lines().partition(|line| line.starts_with("//"));
        let text = code.join("\n").strip_suffix(';')?.into();
        let name = comments[0].trim_start_matches("// ").split_once(':').expect("a statement starts with its name").0;
        let examples = comments.iter().filter_map(|line| line.strip_prefix("// $")?.split_once(" = ")).collect();
        Some(Statement { name, text, examples })
    };
    file.split("\n\n").filter_map(read).collect()
}

impl Statement {
    pub fn parameters(&self) -> Map {
        let value = |literal: &str| match literal.strip_prefix('\'').and_then(|text| text.strip_suffix('\'')) {
            Some(text) => Value::from(text),
            None => Value::Int(literal.parse().expect("an example is a string or an integer")),
        };
        self.examples.iter().map(|(name, literal)| (*name, value(literal))).collect()
    }

    /// A view has no parameters, so it gets their values as literals.
    pub fn create_view(&self, db: &Database) {
        let mut examples = self.examples.clone();
        examples.sort_by_key(|example| std::cmp::Reverse(example.0.len()));
        let fill = |text: String, (name, literal)| text.replace(&format!("${name}"), literal);
        let query = examples.into_iter().fold(self.text.clone(), fill);
        run(db, &format!("CREATE VIEW {} AS {query}", self.name), Map::default());
    }

    pub fn view_rows(&self, db: &Database) -> Vec<Vec<Value>> {
        run(db, &format!("CALL view.{}()", self.name), Map::default())
    }

    pub fn query_rows(&self, db: &Database) -> Vec<Vec<Value>> {
        run(db, &views_off(&self.text), self.parameters())
    }
}
