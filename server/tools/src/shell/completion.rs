//! What Tab offers. Names come from the server when first wanted, over a connection of their own, so that they
//! neither join an open transaction nor hold the prompt up for long.

use std::cell::OnceCell;
use std::sync::Arc;
use std::time::Duration;

use retegraph_storage::Quoted;
use rustyline::Context;
use rustyline::completion::Completer;

use super::server::{Server, all_rows};
use super::session::COMMANDS;
use super::values;
use crate::terminal::is_unprintable;

const PATIENCE: Duration = Duration::from_secs(2);

const KEYWORDS: &str = "ALL ALTER AND AS ASCENDING CALL CASCADE CASE CONSTRAINT CONSTRAINTS CONTAINS CREATE CSV DELETE DESCENDING \
    DETACH DISTINCT DROP ELSE END ENDS EXISTS EXPLAIN FALSE FIELDTERMINATOR FOR FOREACH FROM FUNCTIONS HEADERS INDEX \
    INDEXES LIMIT LOAD MATCH MERGE NOT NULL OPTIONAL ORDER PROCEDURES PROFILE REMOVE REPLACE REQUIRE RETURN ROWS SET \
    SHOW SKIP STARTS TERMINATE THEN TRANSACTIONS TRIGGER TRIGGERS TRUE UNION UNIQUE UNWIND VIEW VIEWS WHEN WHERE WITH \
    YIELD";

#[derive(Clone, Copy)]
enum Names {
    Labels,
    Types,
    Keys,
    Views,
    Procedures,
    Functions,
}

/// By kind of name.
const QUERIES: [&str; 6] = [
    "CALL db.labels()",
    "CALL db.relationshipTypes()",
    "CALL db.propertyKeys()",
    "SHOW VIEWS YIELD name",
    "SHOW PROCEDURES YIELD name",
    "SHOW FUNCTIONS YIELD name",
];

pub struct Completions {
    server: Arc<Server>,
    parameters: Vec<String>,
    names: [OnceCell<Vec<String>>; QUERIES.len()],
}

impl Completions {
    pub fn new(server: Arc<Server>, parameters: Vec<String>) -> Self {
        Self { server, parameters, names: Default::default() }
    }

    /// None, if the server does not answer in time.
    fn names(&self, kind: Names) -> Vec<String> {
        let fetch = || {
            let rows = self
                .server
                .connect_with(PATIENCE)
                .and_then(|mut client| all_rows(&mut client, QUERIES[kind as usize], &[]));
            rows.iter().flatten().flatten().map(|name| values::plain(name).into_owned()).collect()
        };
        self.names[kind as usize].get_or_init(fetch).clone()
    }

    /// Where the word that ends `typed` starts, and what it could become.
    fn candidates(&self, typed: &str) -> (usize, Vec<String>) {
        let is_in_word = |c: char| c.is_alphanumeric() || c == '_';
        let (before, before_dots) =
            (typed.trim_end_matches(is_in_word), typed.trim_end_matches(|c| is_in_word(c) || c == '.'));
        let follows = |words: &[&str]| {
            let previous = before_dots.split_whitespace().next_back().unwrap_or_default();
            before_dots.ends_with(char::is_whitespace) && words.iter().any(|word| previous.eq_ignore_ascii_case(word))
        };
        let quoted = |names: Vec<String>| names.iter().map(|name| Quoted(name).to_string()).collect::<Vec<_>>();
        let names = match before.chars().next_back() {
            _ if follows(&["CALL"]) => {
                let views = quoted(self.names(Names::Views)).into_iter().map(|view| format!("view.{view}"));
                return (before_dots.len(), views.chain(self.names(Names::Procedures)).collect());
            }
            _ if follows(&["FROM", "VIEW", ":watch"]) => quoted(self.names(Names::Views)),
            Some(':') if before.trim_start() == ":" => {
                COMMANDS.iter().filter_map(|(usage, _)| usage[1..].split(' ').next()).map(String::from).collect()
            }
            Some(':' | '|' | '&') if before.rfind('[') > before.rfind(['(', ']']) => quoted(self.names(Names::Types)),
            Some(':' | '|' | '&') => quoted(self.names(Names::Labels)),
            Some('.') => quoted(self.names(Names::Keys)),
            Some('$') => quoted(self.parameters.clone()),
            _ if before.len() == typed.len() => Vec::new(),
            _ => {
                let is_lower_case = typed[before.len()..].starts_with(char::is_lowercase);
                let keywords =
                    KEYWORDS.split(' ').map(|word| if is_lower_case { word.to_lowercase() } else { word.into() });
                keywords.chain(if is_lower_case { self.names(Names::Functions) } else { Vec::new() }).collect()
            }
        };
        (before.len(), names)
    }
}

impl Completer for Completions {
    type Candidate = String;

    fn complete(&self, line: &str, cursor: usize, _: &Context) -> rustyline::Result<(usize, Vec<String>)> {
        let (start, mut names) = self.candidates(&line[..cursor]);
        let word = line[start..cursor].to_lowercase();
        names.retain(|name| {
            name.trim_start_matches('`').to_lowercase().starts_with(&word) && !name.contains(is_unprintable)
        });
        names.sort();
        names.dedup();
        Ok((start, names))
    }
}
