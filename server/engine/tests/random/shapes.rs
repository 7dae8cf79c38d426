//! Runs of clauses that the planner or a view treats in a way of its own, each in several equal wordings.
//!
//! Each function first draws all that the clauses mean. Only then does it draw from `wording`, and after that from nothing
//! else. One wording of each shape is plain: it lists and counts, and leaves the planner little to be clever about.

use super::queries::{Generator, Item, Kind, Variable};
use super::routes::{Route, Stop, Style};
use super::writes::pick;

/// The names of the stops that are not in scope yet.
fn new_names<'r>(stops: impl IntoIterator<Item = &'r Stop>) -> Vec<String> {
    stops.into_iter().filter(|stop| stop.is_new).map(|stop| stop.name.clone()).collect()
}

fn listed(names: &[String], last: &str) -> String {
    names.iter().map(String::as_str).chain([last]).collect::<Vec<_>>().join(", ")
}

/// A first MATCH whose rows are aggregated, in all or for each `key`, and a second one that follows.
struct Carry {
    first: Route,
    second: Route,
    key: Option<String>,
    /// Whether a key with no match stays.
    is_optional: bool,
}

impl Generator<'_> {
    /// `None` if the drawn shape cannot stand here.
    pub fn shape(&mut self) -> Option<String> {
        let starts = self.scope.is_empty();
        let text = match self.random.usize(..14) {
            _ if self.fuel < 2 => return None,
            0..=3 => self.selected_paths(),
            4..=6 => self.all_paths(),
            7 | 8 => self.distinct_ends(),
            9 | 10 if starts => self.carried_aggregate(),
            11 | 12 if starts => self.carried_list(),
            _ if starts => {
                let (from, path) = (self.stop(60, 30), self.fresh(Kind::Path));
                let route = Route { keeps_direction: true, ..self.short_route(from) };
                let first = format!("MATCH {} = {}", path.name, route.text(Style::Any, &mut self.wording));
                self.enter(&new_names(&route.stops));
                self.scope.push(path);
                format!("{first} {}", self.subquery_for_each_item())
            }
            9 | 10 => self.unrelated_optional(),
            11 if !self.may_fail => self.count_of_any_few(),
            _ => self.subquery_for_each_item(),
        };
        self.ordered = false;
        Some(text)
    }

    fn enter(&mut self, nodes: &[String]) {
        self.scope.extend(nodes.iter().map(|name| Variable { name: name.clone(), kind: Kind::Node }));
    }

    /// A route between selected ends, which is a ring with the given chance.
    fn route_or_ring(&mut self, ring: usize) -> Route {
        let from = self.stop(60, 30);
        let to = if self.chance(ring) { Stop::known(&from.name) } else { self.stop(15, 30) };
        self.long_route(from, to)
    }

    /// Every path of a route or a ring, with its length.
    fn all_paths(&mut self) -> String {
        let route = self.route_or_ring(65);
        let (path, names) = (self.fresh(Kind::Path).name, new_names(&route.stops));
        let length = if names.is_empty() || self.chance(40) { Some(self.declare(Kind::Integer)) } else { None };
        self.enter(&names);
        let measure = length.as_ref().map(|length| format!("length({path}) AS {length}"));
        let head = if length.is_some() { format!("MATCH {path} =") } else { "MATCH".into() };

        let bounded = |(at, leg): (usize, &super::routes::Leg)| Some((at, leg.rounds?.0..=leg.rounds?.1?));
        let Some((at, counts)) = route.legs.iter().enumerate().find_map(bounded).filter(|_| self.wording.u8(..3) == 0)
        else {
            let with = measure.map_or(String::new(), |measure| format!(" WITH *, {measure}"));
            return format!("{head} {}{with}", route.text(Style::Any, &mut self.wording));
        };
        let columns: Vec<String> = names.into_iter().chain(measure).collect();
        let branch = |count| {
            let mut fixed = route.clone();
            fixed.legs[at].rounds = Some((count, Some(count)));
            format!("{head} {} RETURN {}", fixed.text(Style::WrittenOut, &mut self.wording), columns.join(", "))
        };
        format!("CALL (*) {{ {} }}", counts.map(branch).collect::<Vec<_>>().join(" UNION ALL "))
    }

    /// Which of several equally short paths a selector takes is open. So only whole groups show more than their length.
    fn selected_paths(&mut self) -> String {
        let mut route = self.route_or_ring(10);
        let (count, takes_groups) = (self.pick(&[1, 1, 1, 2, 2, 3]), self.chance(55));
        let [from, to] = route.ends().map(|end| end.name.clone());
        let has_two_ends = from != to && self.chance(50);
        route.conditions.extend(has_two_ends.then(|| format!("{from} <> {to}")));
        route.keeps_direction = takes_groups && self.chance(35);
        let names = if takes_groups && self.chance(50) { new_names(&route.stops) } else { new_names(route.ends()) };
        let (path, length) = (self.fresh(Kind::Path), self.declare(Kind::Integer));
        self.enter(&names);
        self.scope.extend(route.keeps_direction.then(|| path.clone()));

        let (path, wording) = (path.name, &mut self.wording);
        let function_fits = route.fits_shortest_path() && count == 1 && has_two_ends;
        let selection = match wording.u8(..5) {
            0 => by_listing(&route, &path, &names, count, takes_groups, wording),
            1 | 2 if function_fits => {
                let (function, text) = (
                    if takes_groups { "allShortestPaths" } else { "shortestPath" },
                    route.text(Style::Starred, wording),
                );
                format!("MATCH {path} = {function}({}){}", text.pattern, text.filter())
            }
            _ => {
                let selector = match (count, takes_groups) {
                    (1, true) => pick(wording, &["ALL SHORTEST", "ALL SHORTEST", "SHORTEST 1 GROUPS"]).into(),
                    (1, false) => pick(wording, &["ANY SHORTEST", "SHORTEST 1"]).into(),
                    (_, true) => format!("SHORTEST {count} GROUPS"),
                    (_, false) => format!("SHORTEST {count}"),
                };
                format!("MATCH {path} = {selector} {}", route.text(Style::Selected, wording))
            }
        };
        format!("{selection} WITH *, length({path}) AS {length}")
    }

    /// Each pair of ends once, so that no path need be listed.
    fn distinct_ends(&mut self) -> String {
        let starts = self.scope.is_empty();
        let (from, to) = (self.stop(60, 30), self.stop(0, 30));
        let (from, to) = if self.chance(12) { (to.clone(), Stop::known(&to.name)) } else { (from, to) };
        let mut route = self.long_route(from, to);
        if let Some((min, _)) = route.legs.iter_mut().find_map(|leg| leg.rounds.as_mut()).filter(|_| self.chance(40)) {
            *min = (*min).max(2);
        }
        let (path, names) = (self.fresh(Kind::Path).name, new_names(route.ends()));
        self.enter(&names);

        let (ends, text) = (names.join(", "), route.text(Style::Any, &mut self.wording));
        match self.wording.u8(..5) {
            0 => format!(
                "CALL (*) {{ MATCH {path} = {text} WITH {ends}, count({path}) AS paths WHERE paths > 0 RETURN {ends} }}"
            ),
            1 if !route.can_fail => format!("MATCH ({}) WHERE EXISTS {{ MATCH {text} }}", names.join("), (")),
            _ if starts => format!("MATCH {text} WITH DISTINCT {ends}"),
            _ => format!("CALL (*) {{ MATCH {text} RETURN DISTINCT {ends} }}"),
        }
    }

    fn carry(&mut self) -> Carry {
        let from = self.stop(0, 25);
        let key = self.chance(45).then(|| from.name.clone());
        let first = self.short_route(from);
        let from = key.as_deref().filter(|_| self.chance(80)).map_or_else(|| self.stop(30, 20), Stop::known);
        let second = self.short_route(from);
        self.enter(&new_names(&second.stops));
        self.enter(key.as_slice());
        Carry { first, second, is_optional: key.is_some() && self.chance(40), key }
    }

    /// The first MATCH, and a WITH of the key and `item`.
    fn carried(&mut self, carry: &Carry, item: &str) -> String {
        let first = carry.first.text(Style::Any, &mut self.wording);
        match &carry.key {
            Some(key) if carry.is_optional => format!("MATCH ({key}) OPTIONAL MATCH {first} WITH {key}, {item}"),
            Some(key) => format!("MATCH {first} WITH {key}, {item}"),
            None => format!("MATCH {first} WITH {item}"),
        }
    }

    /// A MATCH of the keys that [`Self::carried`] gives.
    fn keys_of(&mut self, carry: &Carry) -> String {
        match &carry.key {
            Some(key) if carry.is_optional => format!("MATCH ({key}) "),
            Some(key) => format!("MATCH {} WITH DISTINCT {key} ", carry.first.text(Style::Any, &mut self.wording)),
            None => String::new(),
        }
    }

    fn carried_aggregate(&mut self) -> String {
        let carry = self.carry();
        let [source, target] = [&carry.first, &carry.second].map(|route| route.ends()[1].name.clone());
        let aggregate = self.pick(&["count(@)", "count(DISTINCT @)", "avg(@.x)", "sum(@.x)", "max(@.x)", "min(@.y)"]);
        let total = self.declare(Kind::Number);
        let [open, close] = self.hiding_from_indexes();
        let aggregate =
            aggregate.replace("(@.x)", &format!("({open}@.x{close})")).replace("@.y", &format!("{open}@.y{close}"));
        let item = format!("{} AS {total}", aggregate.replace('@', &source));
        let test = self.chance(50).then(|| format!("{target}.x {} {total}", self.pick(&["<", "<=", ">=", "=", "<>"])));
        let mut grouping = String::new();
        if self.chance(60) {
            let key = self.pick(&["@.x", "id(@)", "@.x + 1"]).replace('@', &target);
            let aggregate = self.pick(&["count(*)", "sum(@.x)", "max(@.x)", "count(DISTINCT @)", "sum(@.x * TOTAL)"]);
            let aggregate = aggregate.replace('@', &target).replace("TOTAL", &total);
            self.scope.retain(|variable| variable.name == total);
            let [key_name, value] = [Kind::Integer, Kind::Number].map(|kind| self.declare(kind));
            grouping = format!(" WITH {total}, {key} AS {key_name}, {aggregate} AS {value}");
        }

        let mut second = carry.second.text(Style::Any, &mut self.wording);
        let call = format!("CALL (*) {{ MATCH {} RETURN {item} }}", carry.first.text(Style::Any, &mut self.wording));
        let choice = self.wording.u8(..5);
        if choice == 0 {
            let filter = test.map_or(String::new(), |test| format!(" WITH * WHERE {test}"));
            return format!("{}MATCH {second} {call}{filter}{grouping}", self.keys_of(&carry));
        }
        second.conditions.extend(test);
        let before = if choice == 1 { self.keys_of(&carry) + &call } else { self.carried(&carry, &item) };
        format!("{before} MATCH {second}{grouping}")
    }

    /// `x IN collected`, and its negation, which also drops a null unless nothing was collected.
    fn carried_list(&mut self) -> String {
        let carry = self.carry();
        let (property, list) = (self.pick(&["", "", ".x", ".y"]), self.fresh(Kind::Other).name);
        let [member, sought] = [&carry.first, &carry.second].map(|route| route.ends()[1].name.clone() + property);
        let not = self.pick(&["", "NOT "]);

        let second = carry.second.text(Style::Any, &mut self.wording);
        let test = match self.wording.u8(..6) {
            choice @ (0 | 1) => {
                let meets = match not {
                    "" => format!("{member} = {sought}"),
                    _ => format!("{member} IS NOT NULL AND ({member} = {sought} OR {sought} IS NULL)"),
                };
                let first = carry.first.text(Style::Any, &mut self.wording).and(meets);
                let test = if choice == 0 || carry.first.can_fail {
                    format!("{not}COUNT {{ MATCH {first} }} > 0")
                } else {
                    format!("{not}EXISTS {{ MATCH {first} }}")
                };
                return format!("{}MATCH {}", self.keys_of(&carry), second.and(test));
            }
            2 => format!("{}(k IN {list} WHERE k = {sought})", if not.is_empty() { "any" } else { "none" }),
            _ => format!("{not}{sought} IN {list}"),
        };
        let item = format!("collect({}{member}) AS {list}", pick(&mut self.wording, &["", "DISTINCT "]));
        format!("{} MATCH {}", self.carried(&carry, &item), second.and(test))
    }

    /// An OPTIONAL MATCH that reads nothing of the rows so far.
    fn unrelated_optional(&mut self) -> String {
        let from = self.stop(0, 60);
        let (route, pair) = (self.short_route(from), self.fresh(Kind::Other).name);
        let [from, to] = route.ends().map(|end| end.name.clone());
        self.enter(&[from.clone(), to.clone()]);
        self.fuel -= 1;

        let text = route.text(Style::Any, &mut self.wording);
        match self.wording.u8(..4) {
            0 => format!(
                "WITH *, COLLECT {{ MATCH {text} RETURN [{from}, {to}] }} AS {pair}s \
                 UNWIND CASE size({pair}s) WHEN 0 THEN [null] ELSE {pair}s END AS {pair} \
                 WITH *, {pair}[0] AS {from}, {pair}[1] AS {to}"
            ),
            1 => format!("OPTIONAL CALL () {{ MATCH {text} RETURN {from}, {to} }}"),
            _ => format!("OPTIONAL MATCH {text}"),
        }
    }

    /// A route that depends on the variable of a comprehension, a quantifier or a `reduce`.
    fn route_for(&mut self, item: Item, local: &str) -> Route {
        let starts_there = item == Item::Node && self.chance(60);
        let from = if starts_there { Stop::known(local) } else { self.stop(20, 15) };
        let mut route = self.short_route(from);
        let tie = match item {
            _ if starts_there => return route,
            Item::Node => self.pick(&["TO = @", "TO.x = @.x", "(FROM.x = @.x OR TO.x = @.x)"]),
            Item::Integer => self.pick(&["FROM.x = @", "TO.x < @", "(FROM.x = @ OR TO.y = @)"]),
            Item::Relationship => self.pick(&[
                "FROM = startNode(@)",
                "TO.x = @.x",
                "((FROM.x = startNode(@).x AND TO.x = endNode(@).x) OR (FROM.x = endNode(@).x AND TO.x = startNode(@).x))",
            ]),
        };
        let [from, to] = route.ends().map(|end| end.name.clone());
        route.conditions.push(tie.replace("FROM", &from).replace("TO", &to).replace('@', local));
        route
    }

    fn subquery_for_each_item(&mut self) -> String {
        let item = self.pick(&[Item::Node, Item::Node, Item::Relationship, Item::Integer]);
        let (list, kind) = self.without_failure(|generator| generator.list(item));
        let (list, local) = (format!("coalesce({list}, [])"), self.fresh(item.kind()).name);
        let form = self.random.usize(..4);
        // Which failure comes first, or whether an EXISTS meets one, would be open.
        let route = match form {
            0 | 1 => self.route_for(item, &local),
            _ => self.without_failure(|generator| generator.route_for(item, &local)),
        };
        let (quantifier, by_count) =
            self.pick(&[("any", "> 0"), ("none", "= 0"), ("single", "= 1"), ("all", "= size(LIST)")]);
        let counts = if kind.is_bag() { Kind::Bag(Item::Integer) } else { Kind::List(Item::Integer) };
        let result = self.declare([counts, Kind::Integer, Kind::Integer, Kind::Other][form]);

        let (text, wording) = (route.text(Style::Any, &mut self.wording), &mut self.wording);
        let count = match route.needs_no_quantifier() && wording.bool() {
            true => format!("size([{} | 1])", route.text(Style::Starred, wording)),
            false => format!("COUNT {{ MATCH {text} }}"),
        };
        let exists = if wording.bool() { format!("EXISTS {{ MATCH {text} }}") } else { format!("{count} > 0") };
        let with_matches = format!("COUNT {{ UNWIND {list} AS {local} WITH {local} WHERE {exists} RETURN {local} }}");
        let value = match (form, wording.u8(..3)) {
            (0, 0) => format!("COLLECT {{ UNWIND {list} AS {local} RETURN {count} }}"),
            (0, _) => format!("[{local} IN {list} | {count}]"),
            (1, 0) => format!("COUNT {{ UNWIND {list} AS {local} MATCH {text} }}"),
            (1, 1) => format!("reduce(total = 0, {local} IN {list} | total + {count})"),
            (1, _) => format!("reduce(total = 0, k IN [{local} IN {list} | {count}] | total + k)"),
            (2, 0) => with_matches,
            (2, _) => format!("size([{local} IN {list} WHERE {exists}])"),
            (_, 0) => format!("{with_matches} {}", by_count.replace("LIST", &list)),
            _ => format!("{quantifier}({local} IN {list} WHERE {exists})"),
        };
        format!("WITH *, {value} AS {result}")
    }

    /// Which rows pass a LIMIT without an order is open, but not how many.
    fn count_of_any_few(&mut self) -> String {
        let (limit, kept) = (self.pick(&[1, 3, 10]), self.scope[0].name.clone());
        self.scope.clear();
        let count = self.declare(Kind::Integer);
        match self.wording.u8(..4) {
            0 => format!("WITH count(*) AS rows WITH CASE WHEN rows < {limit} THEN rows ELSE {limit} END AS {count}"),
            _ => format!("WITH {kept} LIMIT {limit} WITH count(*) AS {count}"),
        }
    }
}

/// What a selector gives, as a choice among all paths. `names` are the new nodes to return.
fn by_listing(
    route: &Route,
    path: &str,
    names: &[String],
    count: usize,
    takes_groups: bool,
    wording: &mut fastrand::Rng,
) -> String {
    let [from, to] = route.ends().map(|end| &end.name);
    let lengths = "reduce(seen = [], k IN found | CASE WHEN k.size IN seen THEN seen ELSE seen + k.size END)";
    let chosen = if takes_groups {
        format!("[k IN found WHERE k.size IN lengths[..{count}]]")
    } else {
        format!("found[..{count}]")
    };
    let entries: Vec<String> = names.iter().map(|name| format!("{name}: {name}")).collect();
    let columns: Vec<String> = names.iter().map(|name| format!("taken.{name} AS {name}")).collect();
    format!(
        "CALL (*) {{ MATCH {path} = {} WITH [{from}, {to}] AS ends, {{{}}} AS one ORDER BY one.size \
         WITH ends, collect(one) AS found WITH found, {lengths} AS lengths UNWIND {chosen} AS taken RETURN {} }}",
        route.text(Style::Any, wording),
        listed(&entries, &format!("path: {path}, size: length({path})")),
        listed(&columns, &format!("taken.path AS {path}")),
    )
}
