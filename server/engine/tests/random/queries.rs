//! Random read queries. Each has one right answer, up to what its [`Query`] says is left open.
//!
//! A generator has two sources of chance. `random` decides what a query means, and `wording` how it is spelled. No draw from
//! `random` may depend on one from `wording`, so generators that differ only in `wording` give equal queries.

use fastrand::Rng;

use super::writes::{Size, pick};

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Kind {
    Node,
    Relationship,
    Path,
    Integer,
    /// An integer or a float. Which of `1` and `1.0` a grouping shows is open, so nothing may tell them apart.
    Number,
    /// Something to return, compare and group by, and nothing more.
    Other,
    /// A map whose entry `n` is a node.
    Map,
    List(Item),
    /// A list whose order is open.
    Bag(Item),
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Item {
    Node,
    Relationship,
    Integer,
}

impl Item {
    pub const ALL: [Self; 3] = [Self::Node, Self::Relationship, Self::Integer];

    pub fn kind(self) -> Kind {
        match self {
            Self::Node => Kind::Node,
            Self::Relationship => Kind::Relationship,
            Self::Integer => Kind::Integer,
        }
    }
}

impl Kind {
    pub fn is_bag(self) -> bool {
        matches!(self, Self::Bag(_))
    }
}

#[derive(Clone, Debug)]
pub struct Variable {
    pub name: String,
    pub kind: Kind,
}

#[derive(Clone)]
pub struct Query {
    pub text: String,
    pub columns: Vec<Variable>,
    /// Whether the order of all rows is promised.
    pub ordered: bool,
    pub may_fail: bool,
}

pub struct Generator<'a> {
    pub random: &'a mut Rng,
    pub wording: Rng,
    views: &'a [Query],
    pub size: Size,
    pub scope: Vec<Variable>,
    /// A subquery's imports, which stay in scope through every WITH.
    imports: Vec<Variable>,
    pub ordered: bool,
    names: usize,
    /// What is left to spend on things that multiply rows.
    pub fuel: i32,
    pub depth: usize,
    /// Whether an expression may fail here. A query can stop before a failing row that its view has.
    pub allows_failure: bool,
    pub may_fail: bool,
}

impl<'a> Generator<'a> {
    pub fn new(random: &'a mut Rng, views: &'a [Query], size: Size) -> Self {
        let (allows_failure, fuel) = (random.usize(..4) == 0, if size == Size::SMALL { 7 } else { 4 });
        Self {
            wording: random.fork(),
            random,
            views,
            size,
            scope: Vec::new(),
            imports: Vec::new(),
            ordered: true,
            names: 0,
            fuel,
            depth: 0,
            allows_failure,
            may_fail: false,
        }
    }

    pub fn chance(&mut self, percent: usize) -> bool {
        self.random.usize(..100) < percent
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        pick(self.random, choices)
    }

    /// One of several equal texts.
    pub fn either<const N: usize>(&mut self, texts: [String; N]) -> String {
        texts[self.wording.usize(..N)].clone()
    }

    pub fn fresh(&mut self, kind: Kind) -> Variable {
        self.names += 1;
        Variable { name: format!("v{}", self.names), kind }
    }

    pub fn declare(&mut self, kind: Kind) -> String {
        let variable = self.fresh(kind);
        self.scope.push(variable.clone());
        variable.name
    }

    pub fn variable(&mut self, accepts: impl Fn(Kind) -> bool) -> Option<Variable> {
        let fitting: Vec<&Variable> =
            self.scope.iter().chain(&self.imports).filter(|variable| accepts(variable.kind)).collect();
        (!fitting.is_empty()).then(|| fitting[self.random.usize(..fitting.len())].clone())
    }

    pub fn view(mut self) -> Query {
        let text = if self.chance(12) { self.union() } else { self.body(4) + &self.projection("RETURN") };
        Query { text, columns: self.scope, ordered: self.ordered, may_fail: self.may_fail }
    }

    /// A view with at least one of the [shapes](Self::shape) that have several wordings, and little to hide its rows.
    pub fn shaped_view(mut self) -> Query {
        let mut text = if self.chance(35) { self.body(1) } else { String::new() };
        // With no variable in scope a shape takes itself for the start, and its wordings differ on several rows.
        if self.scope.is_empty() {
            text.clear();
        }
        text += &self.shape().map_or(String::new(), |shape| shape + " ");
        if self.chance(25) {
            text += &self.body(1);
        }
        if self.chance(50) || self.scope.is_empty() {
            text += &self.projection("RETURN");
        } else {
            let names: Vec<&str> = self.scope.iter().map(|variable| variable.name.as_str()).collect();
            text += &format!("RETURN {}", names.join(", "));
        }
        Query { text, columns: self.scope, ordered: self.ordered, may_fail: self.may_fail }
    }

    /// A view that starts from an element with a test of one property, such as `x < 2`.
    pub fn view_with(mut self, test: &str) -> Query {
        let first = self.declare(Kind::Node);
        let pattern = format!("({first}), {}", self.path_pattern(false));
        let tested = self
            .variable(|kind| kind == Kind::Node || kind == Kind::Relationship)
            .map_or(first, |element| element.name);
        self.ordered = false;
        let text = format!("MATCH {pattern} WHERE {tested}.{test} {}{}", self.body(1), self.projection("RETURN"));
        Query { text, columns: self.scope, ordered: self.ordered, may_fail: self.may_fail }
    }

    /// A view with a list in the order of a subquery's matches. No join can stand for a subquery in this place.
    pub fn view_of_unordered_list(mut self) -> Query {
        let [first, second] = [(); 2].map(|()| self.pick(&["", ":A", ":B", ":A {x: 1}"]));
        let pattern = format!("(p{first}){}(q{second})", self.pick(&[", ", ", ", "--", "-[:R]->()<--"]));
        let list = format!("[k IN [4] | COLLECT {{ MATCH {pattern} RETURN id(p) * k * k + id(q) }}][0]");
        let (node, list_name) = (self.declare(Kind::Node), self.declare(Kind::Bag(Item::Integer)));
        let text = format!("MATCH ({node}:A) RETURN {node}, {list} AS {list_name}");
        Query { text, columns: self.scope, ordered: false, may_fail: false }
    }

    /// Generates a nested query, which sees the variables of this one and leaves it as it was.
    pub fn nested<T>(&mut self, generate: impl FnOnce(&mut Self) -> T) -> T {
        let outer = (self.scope.clone(), self.imports.clone(), self.ordered);
        self.imports.append(&mut self.scope);
        (self.ordered, self.depth) = (true, self.depth + 1);
        let result = generate(self);
        (self.scope, self.imports, self.ordered) = outer;
        self.depth -= 1;
        result
    }

    fn union(&mut self) -> String {
        let columns = [self.fresh(Kind::Number), self.fresh(Kind::Node)];
        let branch = |generator: &mut Self| {
            let body = generator.body(2);
            let (number, node) = (generator.number(), generator.node());
            format!("{body}RETURN {number} AS {}, {node} AS {}", columns[0].name, columns[1].name)
        };
        let (first, second) = (self.nested(branch), self.nested(branch));
        (self.scope, self.ordered) = (columns.into(), false);
        format!("{first} {} {second}", self.pick(&["UNION", "UNION ALL"]))
    }

    /// Up to `most` clauses, each followed by a space.
    pub fn body(&mut self, most: usize) -> String {
        (0..self.random.usize(1..=most)).map(|_| self.clause() + " ").collect()
    }

    pub fn filter(&mut self, percent: usize) -> String {
        if !self.chance(percent) {
            return String::new();
        }
        let conjuncts: Vec<String> = (0..self.pick(&[1, 1, 1, 2])).map(|_| self.predicate()).collect();
        format!(" WHERE {}", conjuncts.join(" AND "))
    }

    fn filtered_patterns(&mut self) -> String {
        let patterns = self.patterns();
        let path = self.scope.last().filter(|last| last.kind == Kind::Path).map(|path| path.name.clone());
        // A condition on a shortest path as a whole can make the search try every trail.
        let hidden = self.scope.pop_if(|_| self.size != Size::SMALL && patterns.contains("hortestPath"));
        let filter = match path {
            Some(path) if self.chance(60) => self.step_filter(&path),
            _ => self.filter(40),
        };
        self.scope.extend(hidden);
        patterns + &filter
    }

    fn clause(&mut self) -> String {
        let starts = self.scope.is_empty();
        if self.depth < 2
            && self.chance(if starts && self.depth == 0 { 30 } else { 15 })
            && let Some(shape) = self.shape()
        {
            return shape;
        }
        match self.random.usize(..20) {
            0 if !self.views.is_empty() && self.fuel >= 3 => self.view_scan(),
            6 if !self.views.is_empty() && !starts && self.fuel >= 5 => {
                let view = self.view_scan();
                self.ordered = false;
                format!("{view} MATCH {}", self.filtered_patterns())
            }
            1 | 2 if self.fuel > 0 => self.unwind(),
            3 | 4 if self.depth < 2 && self.fuel > 0 => self.call(),
            5 if !starts && self.fuel >= 2 => self.join_on_list(),
            choice if starts || (choice < 12 && self.fuel > 0) => {
                self.ordered = false;
                let optional = if self.chance(if starts { 10 } else { 45 }) { "OPTIONAL " } else { "" };
                format!("{optional}MATCH {}", self.filtered_patterns())
            }
            _ => self.projection("WITH") + &self.filter(25),
        }
    }

    fn view_scan(&mut self) -> String {
        let number = self.random.usize(..self.views.len());
        let view = &self.views[number];
        if view.may_fail && !(self.scope.is_empty() && self.depth == 0) {
            return self.unwind();
        }
        (self.fuel, self.may_fail) = (self.fuel - 4, self.may_fail || view.may_fail);
        let items = view.columns.iter().map(|column| {
            let joined = self.variable(|kind| kind == column.kind && !kind.is_bag()).filter(|_| self.random.bool());
            format!("{} AS {}", column.name, joined.map_or_else(|| self.declare(column.kind), |variable| variable.name))
        });
        let items = items.collect::<Vec<_>>().join(", ");
        // Duplicate rows of a view cannot be told apart, so what follows them may interleave.
        self.ordered = false;
        format!("{}FROM v{number} YIELD {items}{}", self.pick(&["", "", "OPTIONAL "]), self.filter(30))
    }

    /// A node that is joined to the rows so far by nothing but an `IN`.
    fn join_on_list(&mut self) -> String {
        let (list, item, value) = (self.list(Item::Integer).0, self.integer(), self.number());
        let node = self.declare(Kind::Node);
        let test = match self.random.usize(..5) {
            0 => format!("{node}.x IN {list}"),
            3 => format!("{item} IN {node}.x"),
            4 => format!("{node}.y = {value} AND {item} IN coalesce({node}.x, [])"),
            1 => format!("{node}.x IN [{item}, {value}]"),
            _ => format!("{value} IN [{node}.x, {node}.y, 1]"),
        };
        (self.fuel, self.ordered) = (self.fuel - 2, false);
        format!("{}MATCH ({node}) WHERE {test}", self.pick(&["", "OPTIONAL "]))
    }

    fn unwind(&mut self) -> String {
        let item = self.pick(&Item::ALL);
        let (list, kind) = self.list(item);
        (self.fuel, self.ordered) = (self.fuel - 1, self.ordered && !kind.is_bag());
        format!("UNWIND {list} AS {}", self.declare(item.kind()))
    }

    fn call(&mut self) -> String {
        let (text, columns, ordered) = self.nested(|generator| {
            let text = if generator.chance(20) {
                generator.union()
            } else {
                generator.body(2) + &generator.projection("RETURN")
            };
            (text, generator.scope.clone(), generator.ordered)
        });
        self.scope.extend(columns);
        self.ordered &= ordered;
        format!("{}CALL (*) {{ {text} }}", self.pick(&["", "", "OPTIONAL "]))
    }

    /// What to put round a sort key, `min` or `max`, so that no index lets a query stop before a failing row.
    pub fn hiding_from_indexes(&self) -> [&'static str; 2] {
        if self.may_fail { ["coalesce(", ", null)"] } else { ["", ""] }
    }

    fn aggregate(&mut self) -> (String, Kind) {
        let distinct = self.pick(&["", "", "DISTINCT "]);
        let [open, close] = self.hiding_from_indexes();
        match self.random.usize(..13) {
            0 | 1 => ("count(*)".into(), Kind::Integer),
            12 => {
                let (function, field) = match self.ordered && self.chance(60) {
                    true => (self.pick(&["first", "last"]), ""),
                    false => self.pick(&[("median", ""), ("statistics", ".mean"), ("percentiles", "[1]")]),
                };
                (format!("apoc.agg.{function}({distinct}{}){field}", self.integer()), Kind::Number)
            }
            2 | 3 => (format!("count({distinct}{})", self.key().0), Kind::Integer),
            4 => (
                format!("{}({distinct}{open}{}{close}) + 1", self.pick(&["sum", "min", "max"]), self.integer()),
                Kind::Integer,
            ),
            5..=7 => (
                format!(
                    "{}({distinct}{open}{}{close})",
                    self.pick(&["sum", "avg", "min", "max", "stDev", "stDevP"]),
                    self.number()
                ),
                Kind::Number,
            ),
            9 => (format!("sum(4611686018427387904 + {})", self.integer()), Kind::Number),
            8 => {
                (format!("percentile{}({distinct}{}, 0.4)", self.pick(&["Cont", "Disc"]), self.number()), Kind::Number)
            }
            _ => {
                let item = self.pick(&Item::ALL);
                (
                    format!("collect({distinct}{})", self.of_item(item)),
                    if self.ordered { Kind::List(item) } else { Kind::Bag(item) },
                )
            }
        }
    }

    /// WITH or RETURN, with what may follow of DISTINCT, ORDER BY, SKIP and LIMIT.
    pub fn projection(&mut self, keyword: &str) -> String {
        let style = self.random.usize(..10);
        let (aggregates, distinct) = (style < 3, style == 3 || style == 4);
        let mut items: Vec<(String, Kind)> = Vec::new();
        for _ in 0..self.random.usize(usize::from(!aggregates)..4 - usize::from(aggregates)) {
            items.push(if aggregates || distinct { self.key() } else { self.any() });
        }
        let keyless = items.is_empty();
        for _ in 0..if aggregates { self.random.usize(1..3) } else { 0 } {
            items.push(self.aggregate());
        }
        self.scope = items.iter().map(|item| self.fresh(item.1)).collect();
        self.ordered |= keyless;
        let listed: Vec<String> =
            items.iter().zip(&self.scope).map(|(item, variable)| format!("{} AS {}", item.0, variable.name)).collect();
        let mut text = format!("{keyword} {}{}", if distinct { "DISTINCT " } else { "" }, listed.join(", "));

        // An order over all columns leaves open only the order of equivalent rows.
        let sorts = self.chance(35) && self.scope.iter().all(|variable| !variable.kind.is_bag());
        if sorts {
            let [open, close] = self.hiding_from_indexes();
            let mut keys: Vec<String> = self
                .scope
                .iter()
                .map(|variable| format!("{open}{}{close}{}", variable.name, pick(self.random, &["", " DESC"])))
                .collect();
            self.random.shuffle(&mut keys);
            (text, self.ordered) = (format!("{text} ORDER BY {}", keys.join(", ")), true);
        }
        if self.ordered && (sorts || !self.may_fail) && self.chance(if sorts { 60 } else { 10 }) {
            text += self.pick(&[" LIMIT 1", " LIMIT 3", " SKIP 1", " SKIP 2 LIMIT 2"]);
        }
        text
    }
}
