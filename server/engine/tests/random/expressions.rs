//! Random expressions over the variables in scope.

use super::queries::{Generator, Item, Kind};

impl Generator<'_> {
    fn named(&mut self, kind: Kind) -> Option<String> {
        self.variable(|other| other == kind).map(|variable| variable.name)
    }

    fn may_nest(&mut self) -> bool {
        self.depth < 2 && self.fuel > -2
    }

    /// Generates the body of a comprehension, in which a new variable is in scope.
    fn with_local(&mut self, item: Item, body: impl FnOnce(&mut Self) -> String) -> (String, String) {
        let local = self.fresh(item.kind());
        let others = self.variable(|_| true).into_iter();
        let outer = std::mem::replace(&mut self.scope, others.chain([local.clone(), local.clone()]).collect());
        let body = body(self);
        self.scope = outer;
        (local.name, body)
    }

    /// Generates what is evaluated only as far as needed, so that a failure in it may or may not be met.
    pub fn without_failure<T>(&mut self, generate: impl FnOnce(&mut Self) -> T) -> T {
        let allowed = std::mem::replace(&mut self.allows_failure, false);
        let result = generate(self);
        self.allows_failure = allowed;
        result
    }

    pub fn node(&mut self) -> String {
        let indirect = match self.random.usize(..14) {
            0 => self.named(Kind::Relationship).map(|r| format!("{}({r})", self.pick(&["startNode", "endNode"]))),
            1 => self.named(Kind::Node).zip(self.named(Kind::Node)).map(|(a, b)| format!("coalesce({a}, {b})")),
            2 => self.named(Kind::List(Item::Node)).map(|list| format!("{list}[-1]")),
            3 => self.named(Kind::Path).map(|path| format!("nodes({path})[1]")),
            4..=7 => self.named(Kind::Map).map(|map| format!("{map}.n")),
            _ => None,
        };
        indirect.or_else(|| self.named(Kind::Node)).unwrap_or("null".into())
    }

    fn element(&mut self) -> String {
        self.named(Kind::Relationship).filter(|_| self.chance(35)).unwrap_or_else(|| self.node())
    }

    pub fn integer(&mut self) -> String {
        let special = match self.random.usize(..28) {
            0..=6 => self.named(Kind::Integer),
            7 => Some(self.random.i32(0..4).to_string()),
            8 => Some(format!("({} + {})", self.integer(), self.integer())),
            9 => Some(format!("coalesce({}, 0)", self.integer())),
            10 => Some(format!("CASE WHEN {} THEN {} ELSE {} END", self.predicate(), self.integer(), self.integer())),
            11 => self.named(Kind::Path).map(|path| format!("length({path})")),
            12 => Some(format!("size({})", self.any_list().0)),
            13 => Some(format!("size({}({}))", self.pick(&["keys", "labels"]), self.node())),
            14 => Some(format!("{}[toLower('X')]", self.element())),
            15 if self.may_nest() => Some(self.nested(|generator| format!("COUNT {{ {}}}", generator.body(2)))),
            16 => Some(format!(
                "reduce(total = 0, each IN {} | total + coalesce(each.x, 0))",
                self.list(Item::Relationship).0
            )),
            20 => Some(format!(
                "toInteger(4 * vector.similarity.euclidean([coalesce({}, 0), 1], [1, 1]))",
                self.integer()
            )),
            17..=19 if self.allows_failure => {
                self.may_fail = true;
                Some(format!("(6 / {})", self.integer()))
            }
            26 | 27 => Some(self.integer_by_apoc()),
            _ => None,
        };
        special.unwrap_or_else(|| format!("{}.x", self.element()))
    }

    fn integer_by_apoc(&mut self) -> String {
        let (node, element) = (self.node(), self.element());
        match self.random.usize(..10) {
            0 | 1 => {
                let function = self.pick(&["degree", "degree", "degree.in", "degree.out"]);
                format!(
                    "apoc.node.{function}({node}, {})",
                    self.pick(&["''", "'R'", "'<R|<S'", "'R>|S'", "toUpper('s>')"])
                )
            }
            2 => format!("size(apoc.node.relationship.types({node}))"),
            3 => format!("toInteger(apoc.label.exists({element}, {}))", self.pick(&["'A'", "'R'"])),
            4 => format!("size(apoc.coll.union({element}.l, [{}]))", self.integer()),
            5 => format!("size(keys(apoc.map.clean({element}, ['s'], [1])))"),
            6 => format!("size(apoc.text.replace({element}.s, '(a)', '$1$1'))"),
            7 => format!("size(apoc.convert.toJson([{element}])) % 4"),
            8 => format!("apoc.coll.sortNodes([{node}, {element}], 'x')[0].x"),
            _ => format!("apoc.number.parseInt(apoc.date.format({}, 'd', 'dd'))", self.integer()),
        }
    }

    pub fn number(&mut self) -> String {
        match self.random.usize(..4) {
            0 => self.integer(),
            _ => self.named(Kind::Number).unwrap_or_else(|| format!("{}.y", self.element())),
        }
    }

    pub fn of_item(&mut self, item: Item) -> String {
        match item {
            Item::Node => self.node(),
            Item::Relationship => self.named(Kind::Relationship).unwrap_or("null".into()),
            Item::Integer => self.integer(),
        }
    }

    fn any_list(&mut self) -> (String, Kind) {
        let item = self.pick(&Item::ALL);
        self.list(item)
    }

    pub fn list(&mut self, item: Item) -> (String, Kind) {
        let known = self.variable(|kind| kind == Kind::List(item) || kind == Kind::Bag(item));
        if let Some(variable) = known.filter(|_| self.chance(70)) {
            return (variable.name, variable.kind);
        }
        let text = match (self.random.usize(..10), item, self.named(Kind::Path)) {
            (0..=5, Item::Node, Some(path)) => format!("nodes({path})"),
            (0..=5, Item::Relationship, Some(path)) => format!("relationships({path})"),
            (0..=2, Item::Integer, _) => format!("{}.l", self.element()),
            (3, Item::Integer, _) => {
                let (nodes, kind) = self.list(Item::Node);
                let (local, body) = self.with_local(Item::Node, Self::integer);
                return (
                    format!("[{local} IN {nodes} | {body}]"),
                    if kind.is_bag() { Kind::Bag(item) } else { Kind::List(item) },
                );
            }
            (6, ..) if self.may_nest() => {
                let comprehension = self.nested(|generator| {
                    let (from, to) = (generator.named(Kind::Node).unwrap_or_default(), generator.declare(Kind::Node));
                    generator.fuel -= 2;
                    format!(
                        "[({from})-[{}]->({to}){} | {}]",
                        generator.declare(Kind::Relationship),
                        generator.filter(30),
                        generator.of_item(item)
                    )
                });
                return (comprehension, Kind::Bag(item));
            }
            (7, ..) if self.may_nest() => self.nested(|generator| {
                let (body, value, name) =
                    (generator.body(1), generator.of_item(item), generator.fresh(item.kind()).name);
                format!("COLLECT {{ {body}RETURN {value} AS {name} ORDER BY {name} DESC LIMIT 2 }}")
            }),
            _ => format!("[{}, {}]", self.of_item(item), self.of_item(item)),
        };
        (text, Kind::List(item))
    }

    pub fn predicate(&mut self) -> String {
        match self.random.usize(..27) {
            0..=2 => format!("{} = {}", self.integer(), self.integer()),
            3 | 4 => format!("{} = {}", self.number(), self.number()),
            5 => format!("{} {} {}", self.number(), self.pick(&["<", ">=", "<>"]), self.number()),
            6 => format!("{} {}", self.key().0, self.pick(&["IS NULL", "IS NOT NULL", "IS NOT NULL"])),
            7 => {
                let (node, [one, other]) = (self.node(), self.pick(&[["A", "A"], ["B", "B"], ["A", "B"]]));
                let labels = if one == other { one.into() } else { format!("{one}|{other}") };
                self.either([format!("{node}:{labels}"), format!("({node}:{one} OR {node}:{other})")])
            }
            8 => format!("{} {} {}", self.node(), self.pick(&["<>", "<>", "<", ">="]), self.node()),
            9 => format!("({} {} {})", self.predicate(), self.pick(&["OR", "OR", "AND", "XOR"]), self.predicate()),
            10 => format!("NOT ({})", self.predicate()),
            11 => {
                let item = self.pick(&Item::ALL);
                let (sought, list, local) = (self.of_item(item), self.list(item).0, self.fresh(item.kind()).name);
                let plain = format!("{sought} IN {list}");
                self.either([plain.clone(), plain, format!("any({local} IN {list} WHERE {local} = {sought})")])
            }
            12 => format!("{}.s STARTS WITH 'a'", self.element()),
            13 | 14 => {
                let item = self.pick(&Item::ALL);
                let (list, (local, test)) =
                    (self.list(item).0, self.without_failure(|generator| generator.with_local(item, Self::predicate)));
                format!("{}({local} IN {list} WHERE {test})", self.pick(&["all", "all", "any", "none", "single"]))
            }
            15..=18 if self.may_nest() => {
                let (not, pattern) = (self.pick(&["", "NOT "]), self.path_pattern(true));
                let counted = format!("COUNT {{ {pattern} }} {} 0", if not.is_empty() { ">" } else { "=" });
                self.either([format!("{not}{pattern}"), format!("{not}EXISTS {{ {pattern} }}"), counted])
            }
            21 | 22 => {
                let flag = format!("{}.b", self.element());
                self.either([flag.clone(), flag.clone(), format!("{flag} = true")])
            }
            23 => {
                let (value, [a, b]) = (format!("{}.x", self.element()), self.pick(&[["0", "1"], ["2.0", "null"]]));
                self.either([
                    format!("{value} IN [{a}, {b}]"),
                    format!("any(k IN [{a}, {b}] WHERE {value} = k)"),
                    format!("({value} = {a} OR {b} = {value})"),
                ])
            }
            19 | 20 if self.may_nest() => {
                let body = self.without_failure(|generator| generator.nested(|generator| generator.body(2)));
                format!("{}EXISTS {{ {body}}}", self.pick(&["", "NOT "]))
            }
            _ => format!(
                "{} {} {}",
                self.integer(),
                self.pick(&["=", "<", ">", "<>", "<=", ">="]),
                self.random.i32(0..3)
            ),
        }
    }

    /// A WHERE with a test of each step of a path, which may fail or use other variables.
    pub fn step_filter(&mut self, path: &str) -> String {
        let (item, list) = self.pick(&[(Item::Node, "nodes"), (Item::Relationship, "relationships")]);
        let (local, test) = self.with_local(item, |generator| match generator.chance(30) {
            true => format!("[false, true, true, null][{}.x]", generator.of_item(item)),
            false => generator.predicate(),
        });
        format!(" WHERE {}({local} IN {list}({path}) WHERE {test})", self.pick(&["all", "none"]))
    }

    /// An expression with one right value, fit to group by.
    pub fn key(&mut self) -> (String, Kind) {
        std::iter::repeat_with(|| self.any()).find(|(_, kind)| !kind.is_bag()).unwrap()
    }

    pub fn any(&mut self) -> (String, Kind) {
        match (self.random.usize(..20), self.variable(|_| true)) {
            (0..=8, Some(variable)) => (variable.name, variable.kind),
            (9 | 10, _) => (self.node(), Kind::Node),
            (11, _) => (self.number(), Kind::Number),
            (12, _) => (format!("{{n: {}, i: {}}}", self.node(), self.integer()), Kind::Map),
            (13, _) => self.any_list(),
            (14, _) => {
                (format!("{}({})", self.pick(&["properties", "labels", "id", "elementId"]), self.node()), Kind::Other)
            }
            (15, _) => (format!("(NOT ({}))", self.predicate()), Kind::Other),
            _ => (self.integer(), Kind::Integer),
        }
    }
}
