//! The definitions of a database, as statements in an order that loads.

use std::collections::BTreeSet;

use retegraph_protocol::{Client, Value};
use retegraph_storage::backticked;

use super::refusal_in;
use crate::Outcome;

#[derive(Default)]
pub struct Schema {
    /// The constraints and indexes on the graph.
    pub graph: Vec<String>,
    /// Views, what is on them, and triggers. Only retegraph has these.
    pub views: Vec<String>,
    /// What is not among them, each with the reason.
    pub left_out: Vec<String>,
}

/// A row of a SHOW command.
struct Row(Vec<(String, Value)>);

impl Row {
    fn get(&self, column: &str) -> Option<&Value> {
        self.0.iter().find(|(name, _)| name == column).map(|(_, value)| value)
    }

    fn text(&self, column: &str) -> &str {
        if let Some(Value::String(text)) = self.get(column) { text } else { "" }
    }

    fn texts(&self, column: &str) -> Vec<&str> {
        let Some(Value::List(items)) = self.get(column) else { return Vec::new() };
        items
            .iter()
            .filter_map(|item| if let Value::String(text) = item { Some(text.as_str()) } else { None })
            .collect()
    }

    /// The pattern after FOR, and the list of its properties.
    fn target(&self) -> Option<(String, String)> {
        let ([label], keys @ [_, ..]) = (&self.texts("labelsOrTypes")[..], &self.texts("properties")[..]) else {
            return None;
        };
        let label = backticked(label);
        let pattern = if self.text("entityType") == "RELATIONSHIP" {
            format!("()-[n:{label}]-()")
        } else {
            format!("(n:{label})")
        };
        Some((pattern, keys.iter().map(|key| format!("n.{}", backticked(key))).collect::<Vec<_>>().join(", ")))
    }

    /// For a server that gives no statement.
    fn index_statement(&self) -> Option<String> {
        let ((pattern, keys), name) = (self.target()?, backticked(self.text("name")));
        match self.text("type") {
            "RANGE" | "BTREE" | "LSM_TREE" | "HASH" => Some(format!("CREATE INDEX {name} FOR {pattern} ON ({keys})")),
            kind @ ("TEXT" | "POINT") => Some(format!("CREATE {kind} INDEX {name} FOR {pattern} ON ({keys})")),
            "FULLTEXT" | "FULL_TEXT" => Some(format!("CREATE FULLTEXT INDEX {name} FOR {pattern} ON EACH [{keys}]")),
            _ => None,
        }
    }

    fn constraint_statement(&self) -> Option<String> {
        let rules = [("UNIQUE", "UNIQUE"), ("EXISTENCE", "NOT NULL"), ("KEY", "KEY")];
        let (rule, (pattern, keys)) =
            (rules.iter().find(|(kind, _)| self.text("type").contains(kind))?.1, self.target()?);
        Some(format!("CREATE CONSTRAINT {} FOR {pattern} REQUIRE ({keys}) IS {rule}", backticked(self.text("name"))))
    }

    fn view_statement(&self) -> Option<String> {
        let options = if self.text("refresh") == "deferred" { " OPTIONS {refresh: 'deferred'}" } else { "" };
        Some(format!("CREATE VIEW {}{options} AS {}", backticked(self.text("name")), self.text("query")))
    }
}

fn rows(client: &mut Client, command: &str) -> std::io::Result<Vec<Row>> {
    let columns = client.run(command)?;
    let rows = std::iter::from_fn(|| client.next_row().transpose());
    rows.map(|row| Ok(Row(columns.iter().cloned().zip(row?).collect()))).collect()
}

impl Schema {
    /// Begins the transaction. A command that the server refuses ends that, so it then begins again without the command.
    pub fn read_at_begin(client: &mut Client, database: Option<&str>) -> Outcome<Self> {
        let mut schema = Self::default();
        // On Neo4j this command cannot share a transaction with others.
        if rows(client, "SHOW USERS").is_ok_and(|users| !users.is_empty()) {
            schema.left_out.push("users and roles: no server gives their passwords away".into());
        }
        let subjects = ["CONSTRAINTS", "INDEXES", "VIEWS", "TRIGGERS"];
        // The forms that are left to try.
        let mut forms = subjects.map(|subject| vec![format!("SHOW {subject}"), format!("SHOW {subject} YIELD *")]);
        'attempt: loop {
            client.begin_reading(database)?;
            let mut tables = <[Vec<Row>; 4]>::default();
            for (at, forms) in forms.iter_mut().enumerate() {
                match forms.last().map(|command| rows(client, command)).transpose() {
                    Ok(rows) => tables[at] = rows.unwrap_or_default(),
                    Err(error) if refusal_in(&error).is_some() => {
                        forms.pop();
                        // Other servers have no views to lose.
                        if forms.is_empty()
                            && (at < 2 || refusal_in(&error).is_some_and(|it| it.code.contains(".Security.")))
                        {
                            schema.left_out.push(format!(
                                "any {}: the server does not list them ({error})",
                                subjects[at].to_lowercase()
                            ));
                        }
                        continue 'attempt;
                    }
                    Err(error) => return Err(error.into()),
                }
            }
            schema.add(tables);
            return Ok(schema);
        }
    }

    fn add(&mut self, [constraints, indexes, views, triggers]: [Vec<Row>; 4]) {
        for view in in_order_of_sources(views) {
            self.push("view", &view, Row::view_statement);
        }
        for constraint in &constraints {
            self.push("constraint", constraint, Row::constraint_statement);
        }
        let is_owned = |index: &Row| {
            !index.text("owningConstraint").is_empty()
                || constraints.iter().any(|it| it.text("name") == index.text("name"))
        };
        for index in indexes.iter().filter(|index| !is_owned(index)) {
            self.push("index", index, Row::index_statement);
        }
        for trigger in &triggers {
            self.push("trigger", trigger, |_| None);
        }
    }

    fn push(&mut self, what: &str, row: &Row, fallback: fn(&Row) -> Option<String>) {
        let given = Some(row.text("createStatement")).filter(|statement| statement.starts_with("CREATE "));
        let Some(mut statement) = given.map(String::from).or_else(|| fallback(row)) else {
            let (name, kind) = (row.text("name"), row.text("type"));
            return self.left_out.push(format!("the {what} {name:?}: its kind {kind:?} is unknown here"));
        };
        // Neo4j has these from the start.
        if let Some(at) = statement.rfind(" FOR (").filter(|_| row.text("type") == "LOOKUP") {
            statement.insert_str(at, " IF NOT EXISTS");
        }
        let is_on_view = what == "view" || what == "trigger" || row.text("entityType") == "VIEW";
        if is_on_view { &mut self.views } else { &mut self.graph }.push(statement);
    }
}

/// Each comes after those that it reads. Those that a server has made by itself are left out.
fn in_order_of_sources(mut views: Vec<Row>) -> Vec<Row> {
    views.retain(|view| view.get("automatic") != Some(&Value::Boolean(true)));
    let mut ordered = Vec::new();
    while !views.is_empty() {
        let waiting: BTreeSet<String> = views.iter().map(|view| view.text("name").into()).collect();
        let (ready, rest): (Vec<_>, _) =
            views.into_iter().partition(|view| view.texts("dependsOn").iter().all(|source| !waiting.contains(*source)));
        let is_stuck = ready.is_empty();
        ordered.extend(ready);
        views = rest;
        if is_stuck {
            ordered.append(&mut views);
        }
    }
    ordered
}
