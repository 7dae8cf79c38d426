//! What the steps of a scenario mean.

use std::path::Path;

use retegraph_engine::{Database, Error, Map, Options, Procedure, Type, Value};

use crate::cell::Cell;
use crate::effects::Effects;
use crate::gherkin::{Scenario, Step};
use crate::table::{Answer, Orders, Table};

/// The TCK's error classes that Neo4j does not have under `Neo.ClientError.Statement`.
const OTHER_STATUSES: [(&str, &str); 2] = [
    ("ConstraintVerificationFailed", "Neo.ClientError.Schema.ConstraintValidationFailed"),
    ("ProcedureError", "Neo.ClientError.Procedure.ProcedureNotFound"),
];

#[derive(Default)]
pub struct Case {
    pub set_up: Vec<String>,
    pub parameters: Map,
    procedures: Vec<Procedure>,
    /// The query under test, then the control queries.
    pub checks: Vec<Check>,
}

pub struct Check {
    pub query: String,
    pub expected: Expected,
    pub effects: Effects,
}

#[derive(Debug)]
pub enum Expected {
    NoRows,
    Rows(Table, Orders),
    Error { status: String, phase: Phase },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Compile,
    Run,
    Any,
}

impl Case {
    pub fn new(scenario: &Scenario, tck: &Path) -> Self {
        let (mut case, mut steps) = (Self::default(), scenario.steps.iter());
        while let Some(step) = steps.next() {
            match step.text.as_str() {
                "an empty graph" | "any graph" | "no side effects" => {}
                "having executed:" => case.set_up.push(step.doc_string.clone()),
                "parameters are:" => {
                    let parameters = step.table.iter().map(|row| (row[0].as_str(), Cell::parse(&row[1]).to_value()));
                    case.parameters = parameters.collect();
                }
                "executing query:" | "executing control query:" => case.checks.push(Check {
                    query: step.doc_string.clone(),
                    expected: Expected::new(steps.next().expect("an outcome follows a query")),
                    effects: Effects::new(),
                }),
                "the side effects should be:" => {
                    let counts = step.table.iter().map(|row| (row[0].clone(), row[1].parse().expect("a count")));
                    let check = case.checks.last_mut().expect("side effects follow a query");
                    check.effects = counts.filter(|count| count.1 > 0).collect();
                }
                text => {
                    if let Some(signature) = text.strip_prefix("there exists a procedure ") {
                        case.procedures.push(procedure(signature, &step.table));
                    } else if let Some(name) = text.strip_prefix("the ").and_then(|text| text.strip_suffix(" graph")) {
                        let script = tck.join(format!("graphs/{name}/{name}.cypher"));
                        case.set_up.push(std::fs::read_to_string(script).expect("a named graph has a script"));
                    } else {
                        panic!("unknown step: {text}");
                    }
                }
            }
        }
        assert!(!case.checks.is_empty(), "a scenario runs a query");
        case
    }

    /// An empty graph, with the scenario's procedures.
    pub fn database(&self) -> Database {
        let db = Database::in_memory(Options::default());
        for procedure in &self.procedures {
            db.register_procedure(procedure.clone()).expect("the procedure's name is free");
        }
        db
    }
}

impl Expected {
    fn new(step: &Step) -> Self {
        let rows = |of_rows, in_lists| Self::Rows(Table::parse(&step.table), Orders { of_rows, in_lists });
        match step.text.as_str() {
            "the result should be empty" => Self::NoRows,
            "the result should be, in any order:" => rows(false, true),
            "the result should be, in order:" => rows(true, true),
            "the result should be (ignoring element order for lists):" => rows(false, false),
            "the result should be, in order (ignoring element order for lists):" => rows(true, false),
            text => Self::error(text).unwrap_or_else(|| panic!("unknown outcome: {text}")),
        }
    }

    fn error(text: &str) -> Option<Self> {
        let (class, rest) = text.strip_prefix("a ")?.split_once(" should be raised at ")?;
        let phase = match rest.split_once(':')?.0 {
            "compile time" => Phase::Compile,
            "runtime" => Phase::Run,
            "any time" => Phase::Any,
            _ => return None,
        };
        let other = OTHER_STATUSES.iter().find(|other| other.0 == class);
        let status = other.map_or_else(|| format!("Neo.ClientError.Statement.{class}"), |other| other.1.into());
        Some(Self::Error { status, phase })
    }

    /// Checks the outcome of compiling the query without running it.
    pub fn check_compilation(&self, failure: Option<&Error>) -> Result<(), String> {
        match (self, failure) {
            (Self::Error { phase: Phase::Compile, status }, None) => Err(format!("expected {status} at compile time")),
            (Self::Error { phase: Phase::Compile | Phase::Any, .. }, Some(error)) => self.check(&Err(error.clone())),
            (_, Some(error)) => Err(format!("expected it to compile, but: {error:?}")),
            (_, None) => Ok(()),
        }
    }

    pub fn check(&self, answer: &Answer) -> Result<(), String> {
        let holds = match (self, answer) {
            (Self::NoRows, Ok(found)) => found.rows.is_empty(),
            (Self::Rows(table, orders), Ok(found)) => table.equals(found, *orders),
            (Self::Error { status, .. }, Err(error)) => error.code().status() == status,
            _ => false,
        };
        if holds { Ok(()) } else { Err(format!("expected {self:?}\n   found {answer:?}")) }
    }
}

/// From `name(input :: TYPE?, …) :: (output :: TYPE?, …)` and a table that has the inputs, then the outputs.
fn procedure(signature: &str, table: &[Vec<String>]) -> Procedure {
    let [name, inputs, _, outputs, _] = signature.split(['(', ')']).collect::<Vec<_>>()[..] else {
        panic!("cannot read the signature {signature}")
    };
    let (inputs, rows) = (fields(inputs), Table::parse(table).rows);
    let rows: Vec<Vec<Value>> = rows.iter().map(|row| row.iter().map(Cell::to_value).collect()).collect();
    Procedure::new(name, &inputs, &fields(outputs), move |arguments| {
        Ok(rows.iter().filter_map(|row| row.strip_prefix(arguments)).map(<[Value]>::to_vec).collect())
    })
}

fn fields(list: &str) -> Vec<(&str, Type)> {
    let kind = |name: &str| match name.trim() {
        "INTEGER?" => Type::INTEGER,
        "FLOAT?" => Type::FLOAT,
        "NUMBER?" => Type::NUMBER,
        "STRING?" => Type::STRING,
        other => panic!("unknown type: {other}"),
    };
    list.split(',').filter_map(|field| field.split_once("::")).map(|(name, of)| (name.trim(), kind(of))).collect()
}
