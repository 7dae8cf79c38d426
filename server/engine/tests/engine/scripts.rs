//! Runs the golden scripts in `tests/scripts`. With `RETEGRAPH_UPDATE_SCRIPTS=1` it records their output instead.
//!
//! A block is some commands, a line `---` and their output, and ends at a blank line. `#` starts a comment.
//! A command is `> statement`, and goes on over indented lines. Tags in brackets may stand before the `>`:
//! `delta` prints how each view changed, `stats` prints the counters, and any other word names a second session.
//! `BEGIN`, `COMMIT`, `ROLLBACK` and `RESTART` do what they say. After each command every view without parameters
//! that the main session sees is compared with its query, and the keys that have been read are kept.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use retegraph_engine::internals::add_queued_keys;
use retegraph_engine::{Database, Map, Options, Result, Rows, Transaction, Value};
use retegraph_test_support::embedded::{Runs, Table, as_bag, begin, sorted, views_off, with_server_stack};

const WHOLE_VIEWS: &str = "SHOW VIEWS YIELD * WHERE parameters = [] RETURN name, query, columns, error";

struct Script {
    folder: tempfile::TempDir,
    database: Database,
    transactions: BTreeMap<String, Transaction>,
}

/// Each view's rows as maps, or its error, with their counts.
type Contents = BTreeMap<String, BTreeMap<String, i64>>;

fn show(value: &Value, rows: &Rows) -> String {
    let all = |items: Vec<String>| items.join(", ");
    let properties = |map: &Map| if map.is_empty() { String::new() } else { format!(" {}", Value::Map(map.clone())) };
    match value {
        Value::Node(id) => {
            let node = rows.node(*id);
            let labels: String = sorted(node.labels).iter().map(|label| format!(":{label}")).collect();
            format!("({})", (labels + &properties(&node.properties)).trim())
        }
        Value::Relationship(id) => {
            rows.relationship(*id).map(|found| format!("[:{}{}]", found.kind, properties(&found.properties))).unwrap()
        }
        Value::Path(path) => {
            let hops = path.relationships.iter().zip(path.nodes.windows(2)).map(|(id, ends)| {
                let (left, right) =
                    if rows.relationship(*id).unwrap().start == ends[0] { ("-", "->") } else { ("<-", "-") };
                format!("{left}{}{right}{}", show(&(*id).into(), rows), show(&ends[1].into(), rows))
            });
            show(&path.nodes[0].into(), rows) + &hops.collect::<String>()
        }
        Value::List(list) => format!("[{}]", all(list.iter().map(|item| show(item, rows)).collect())),
        Value::Map(map) => {
            format!("{{{}}}", all(map.iter().map(|(key, value)| format!("{key}: {}", show(value, rows))).collect()))
        }
        Value::String(text) if text.contains('\n') => format!("\n{text}"),
        other => other.to_string(),
    }
}

impl Script {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self {
            database: Database::open(folder.path(), Options::default()).unwrap(),
            folder,
            transactions: BTreeMap::new(),
        }
    }

    fn session(&mut self, name: &str) -> &mut dyn Runs {
        match self.transactions.get_mut(name) {
            Some(transaction) => transaction,
            None => &mut self.database,
        }
    }

    fn statement(&mut self, session: &str, text: &str, with_stats: bool, out: &mut String) -> Result<()> {
        match text {
            "BEGIN" => _ = self.transactions.insert(session.into(), begin(&self.database)),
            "COMMIT" => _ = self.transactions.remove(session).unwrap().commit()?,
            "ROLLBACK" => self.transactions.remove(session).unwrap().rollback(),
            "RESTART" => {
                self.transactions.clear();
                self.database.close()?;
                self.database = Database::open(self.folder.path(), Options::default())?;
            }
            _ => {
                let mut rows = self.session(session).start(text, Map::default())?;
                let mut lines = Vec::new();
                // Each row of a feed has its own elements.
                while let Some(row) = rows.next() {
                    let cells: Vec<String> = row?.iter().map(|value| show(value, &rows)).collect();
                    lines.push(cells.join(" | ").replace(" \n", "\n"));
                }
                if rows.columns().len() > 0 {
                    writeln!(out, "{}", rows.columns().collect::<Vec<_>>().join(" | ")).unwrap();
                }
                lines.iter().for_each(|line| writeln!(out, "{line}").unwrap());
                let summary = rows.finish()?;
                if let Some(plan) = summary.plan.filter(|_| !text.contains("CREATE VIEW")) {
                    write!(out, "{plan}").unwrap();
                }
                if with_stats {
                    let all = format!("{:?}", summary.counters);
                    let fields = all.trim_start_matches("Counters { ").trim_end_matches(" }").split(", ");
                    writeln!(out, "({})", fields.filter(|field| !field.ends_with(" 0")).collect::<Vec<_>>().join(", "))
                        .unwrap();
                }
            }
        }
        Ok(())
    }

    /// Compares each view with its query in the main session. In the others, the reads would cause conflicts.
    fn check_views(&mut self) -> Contents {
        add_queued_keys(&self.database);
        let session = "main";
        let mut contents = Contents::new();
        let outside = !self.transactions.contains_key(session);
        for view in self.session(session).rows(WHOLE_VIEWS) {
            let [Value::String(name), Value::String(query), Value::List(columns), error] = view.as_slice() else {
                panic!("{view:?}")
            };
            let counts = contents.entry(name.to_string()).or_default();
            if let Value::String(error) = error {
                counts.insert(format!("error: {error}"), 1);
                // Inside a transaction the failure would end it.
                assert!(
                    !outside || self.database.try_rows(&views_off(query)).is_err(),
                    "the view {name} fails, and its query does not"
                );
                continue;
            }
            let read = self.session(session).rows(&format!(
                "FROM `{name}` RETURN {}",
                columns.iter().map(|c| format!("`{}`", c.as_str().unwrap())).collect::<Vec<_>>().join(", ")
            ));
            let comparable = |rows: &Table| {
                sorted(
                    rows.iter()
                        .map(|row| row.iter().map(|value| as_bag(value).canonical()).collect())
                        .collect::<Table>(),
                )
            };
            assert_eq!(
                comparable(&read),
                comparable(&self.session(session).rows(&views_off(query))),
                "the view {name} and its query"
            );
            for row in read {
                *counts
                    .entry(
                        Value::Map(columns.iter().map(|column| column.as_str().unwrap()).zip(row).collect())
                            .to_string(),
                    )
                    .or_default() += 1;
            }
        }
        contents
    }

    fn command(&mut self, command: &str, out: &mut String) {
        let (tags, text) = command.split_once("> ").unwrap();
        let tags: Vec<&str> = tags.split(['[', ']', ' ']).filter(|tag| !tag.is_empty()).collect();
        let session = tags.iter().copied().find(|tag| !["delta", "stats"].contains(tag)).unwrap_or("main");
        let before = tags.contains(&"delta").then(|| self.check_views());
        if let Err(error) = self.statement(session, text, tags.contains(&"stats"), out) {
            self.transactions.remove(session);
            writeln!(out, "{:?}: {error}", error.code()).unwrap();
        }
        let after = self.check_views();
        for (view, mut diffs) in after.into_iter().filter(|_| before.is_some()) {
            before
                .iter()
                .filter_map(|before| before.get(&view))
                .flatten()
                .for_each(|(row, count)| *diffs.entry(row.clone()).or_default() -= count);
            let changes =
                sorted(diffs.into_iter().filter(|(_, diff)| *diff != 0).map(|(row, diff)| (diff, row)).collect());
            let changes: Vec<String> = changes.iter().map(|(diff, row)| format!("{diff:+} {row}")).collect();
            writeln!(out, "{view}: {}", if changes.is_empty() { "unchanged".into() } else { changes.join(", ") })
                .unwrap();
        }
    }
}

/// The script with the output that its commands give now.
fn replay(text: &str) -> String {
    let mut script = Script::new();
    let blocks = text.trim_end().split("\n\n").map(|block| {
        let input = block.split("\n---").next().unwrap();
        let mut commands: Vec<String> = Vec::new();
        for line in input.lines().filter(|line| !line.starts_with('#')) {
            match line.strip_prefix("  ") {
                Some(more) => *commands.last_mut().unwrap() += &format!("\n{more}"),
                None => commands.push(line.into()),
            }
        }
        let mut output = String::new();
        commands.iter().for_each(|command| script.command(command, &mut output));
        if output.is_empty() { format!("{input}\n") } else { format!("{input}\n---\n{output}") }
    });
    blocks.collect::<Vec<_>>().join("\n")
}

#[test]
fn scripts_give_their_recorded_output() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/scripts");
    let paths = sorted(std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect());
    assert!(!paths.is_empty());
    with_server_stack(|| {
        for path in paths {
            println!("{}", path.display());
            let recorded = std::fs::read_to_string(&path).unwrap();
            let replayed = replay(&recorded);
            if std::env::var_os("RETEGRAPH_UPDATE_SCRIPTS").is_some() {
                std::fs::write(&path, replayed).unwrap();
            } else if let Some((now, then)) =
                replayed.split("\n\n").zip(recorded.split("\n\n")).find(|(now, then)| now != then)
            {
                panic!("{} has\n{then}\n\nand now gives\n{now}", path.display());
            }
        }
    });
}

/// Each section has `cypher` blocks, and after each a `text` block with its output.
#[test]
fn the_worked_examples_give_what_the_docs_say() {
    let sections: Vec<&str> = include_str!("../../../../docs/examples.md").split("\n## ").skip(1).collect();
    assert!(sections.len() >= 4);
    with_server_stack(|| {
        for section in sections {
            let mut script = Script::new();
            for block in section.split("```cypher\n").skip(1) {
                let (statements, rest) = block.split_once("```").unwrap();
                let expected = rest.split_once("```text\n").unwrap().1.split_once("```").unwrap().0;
                let mut output = String::new();
                statements.split_terminator(";\n").for_each(|text| script.command(&format!("> {text}"), &mut output));
                assert_eq!(output, expected);
            }
        }
    });
}
