//! The values of the TCK's tables. They have a parser of their own, so that a fault in the engine's cannot hide itself.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Debug, Formatter};

use retegraph_engine::{NodeId, RelationshipId, Rows, Value};

pub type Properties = BTreeMap<String, Cell>;

/// Elements are their content, without identity. A temporal value is its text.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cell {
    Null,
    Bool(bool),
    Int(i64),
    /// The bits, with one NaN and one zero: the TCK writes `0.0` for `-0.0`.
    Float(u64),
    String(String),
    List(Vec<Cell>),
    Map(Properties),
    Node(BTreeSet<String>, Properties),
    Relationship(String, Properties),
    /// The start, then for each hop whether it follows the arrow, the relationship and the node.
    Path(Box<Cell>, Vec<(bool, Cell, Cell)>),
}

impl Cell {
    fn float(float: f64) -> Self {
        Self::Float(if float.is_nan() { f64::NAN } else { float + 0.0 }.to_bits())
    }

    pub fn parse(text: &str) -> Self {
        let mut parser = Parser(text);
        let cell = parser.cell();
        assert!(parser.0.trim().is_empty(), "text is left over in the value {text}");
        cell
    }

    /// A value in `rows`.
    pub fn of(value: &Value, rows: &Rows) -> Self {
        let map = |map: &retegraph_engine::Map| {
            map.iter().map(|(key, item)| (key.to_string(), Self::of(item, rows))).collect()
        };
        let node = |id: NodeId| {
            let node = rows.node(id);
            Self::Node(node.labels.iter().map(ToString::to_string).collect(), map(&node.properties))
        };
        let record = |id: RelationshipId| rows.relationship(id).expect("a returned relationship can be resolved");
        let relationship = |id| Self::Relationship(record(id).kind.to_string(), map(&record(id).properties));
        match value {
            Value::Null => Self::Null,
            Value::Bool(bool) => Self::Bool(*bool),
            Value::Int(int) => Self::Int(*int),
            Value::Float(float) => Self::float(*float),
            Value::String(text) => Self::String(text.to_string()),
            Value::Temporal(temporal) => Self::String(temporal.to_string()),
            Value::List(items) => Self::List(items.iter().map(|item| Self::of(item, rows)).collect()),
            Value::Map(entries) => Self::Map(map(entries)),
            Value::Node(id) => node(*id),
            Value::Relationship(id) => relationship(*id),
            Value::Path(path) => {
                let hops = path.relationships.iter().zip(path.nodes.windows(2));
                let hops = hops.map(|(id, ends)| (record(*id).start == ends[0], relationship(*id), node(ends[1])));
                Self::Path(Box::new(node(path.nodes[0])), hops.collect())
            }
            Value::Bytes(_) | Value::Point(_) => panic!("the TCK has no way to write {value}"),
        }
    }

    /// As a parameter, or as the output of a procedure.
    pub fn to_value(&self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Bool(bool) => (*bool).into(),
            Self::Int(int) => (*int).into(),
            Self::Float(bits) => f64::from_bits(*bits).into(),
            Self::String(text) => text.as_str().into(),
            Self::List(items) => items.iter().map(Self::to_value).collect(),
            Self::Map(map) => Value::Map(map.iter().map(|(key, item)| (key.as_str(), item.to_value())).collect()),
            _ => panic!("{self:?} cannot be given to a query"),
        }
    }

    pub fn sort_lists(&mut self) {
        match self {
            Self::List(items) => {
                items.iter_mut().for_each(Self::sort_lists);
                items.sort();
            }
            Self::Map(entries) => entries.values_mut().for_each(Self::sort_lists),
            _ => {}
        }
    }
}

impl Debug for Cell {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Bool(bool) => bool.fmt(f),
            Self::Int(int) => int.fmt(f),
            Self::Float(bits) => f64::from_bits(*bits).fmt(f),
            Self::String(text) => text.fmt(f),
            Self::List(items) => items.fmt(f),
            Self::Map(entries) => entries.fmt(f),
            Self::Node(labels, properties) => write!(f, "({labels:?} {properties:?})"),
            Self::Relationship(kind, properties) => write!(f, "[:{kind} {properties:?}]"),
            Self::Path(start, hops) => write!(f, "<{start:?} {hops:?}>"),
        }
    }
}

/// Holds the text that is left.
struct Parser<'a>(&'a str);

impl Parser<'_> {
    fn sees(&mut self, token: &str) -> bool {
        self.0 = self.0.trim_start();
        self.0.starts_with(token)
    }

    fn takes(&mut self, token: &str) -> bool {
        self.sees(token).then(|| self.0 = &self.0[token.len()..]).is_some()
    }

    fn expect(&mut self, token: &str) {
        assert!(self.takes(token), "expected {token} before {:?}", self.0);
    }

    fn take_while(&mut self, test: impl Fn(char) -> bool) -> String {
        self.0 = self.0.trim_start();
        let (word, rest) = self.0.split_at(self.0.find(|c| !test(c)).unwrap_or(self.0.len()));
        self.0 = rest;
        word.into()
    }

    fn name(&mut self) -> String {
        if !self.takes("`") {
            return self.take_while(|c| c.is_alphanumeric() || c == '_');
        }
        let name = self.take_while(|c| c != '`');
        self.expect("`");
        name
    }

    fn separated<T>(&mut self, close: &str, item: impl Fn(&mut Self) -> T) -> Vec<T> {
        let mut items = Vec::new();
        while !self.takes(close) {
            if !items.is_empty() {
                self.expect(",");
            }
            items.push(item(self));
        }
        items
    }

    fn cell(&mut self) -> Cell {
        if self.sees("(") {
            self.node()
        } else if self.sees("[:") {
            self.relationship()
        } else if self.sees("{") {
            Cell::Map(self.properties())
        } else if self.takes("[") {
            Cell::List(self.separated("]", Self::cell))
        } else if self.takes("<") {
            self.path()
        } else if self.takes("'") {
            self.string()
        } else {
            match self.take_while(|c| c.is_alphanumeric() || "+-.".contains(c)).as_str() {
                "null" => Cell::Null,
                "true" => Cell::Bool(true),
                "false" => Cell::Bool(false),
                number => number.parse().map(Cell::Int).unwrap_or_else(|_| {
                    Cell::float(number.parse().unwrap_or_else(|_| panic!("{number:?} is not a value")))
                }),
            }
        }
    }

    fn string(&mut self) -> Cell {
        let (mut text, mut chars) = (String::new(), self.0.chars());
        loop {
            match chars.next().expect("a string is closed") {
                '\'' => break,
                '\\' => text.extend(chars.next()),
                c => text.push(c),
            }
        }
        self.0 = chars.as_str();
        Cell::String(text)
    }

    /// Empty if no map follows.
    fn properties(&mut self) -> Properties {
        let entry = |parser: &mut Self| {
            let key = parser.name();
            parser.expect(":");
            (key, parser.cell())
        };
        if self.takes("{") { self.separated("}", entry).into_iter().collect() } else { Properties::new() }
    }

    fn node(&mut self) -> Cell {
        self.expect("(");
        let labels = std::iter::from_fn(|| self.takes(":").then(|| self.name())).collect();
        let node = Cell::Node(labels, self.properties());
        self.expect(")");
        node
    }

    fn relationship(&mut self) -> Cell {
        self.expect("[:");
        let relationship = Cell::Relationship(self.name(), self.properties());
        self.expect("]");
        relationship
    }

    fn path(&mut self) -> Cell {
        let (start, mut hops) = (self.node(), Vec::new());
        while !self.takes(">") {
            let forward = !self.takes("<");
            self.expect("-");
            let relationship = self.relationship();
            self.expect(if forward { "->" } else { "-" });
            hops.push((forward, relationship, self.node()));
        }
        Cell::Path(Box::new(start), hops)
    }
}
