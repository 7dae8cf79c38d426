//! Random graph patterns.

use super::queries::{Generator, Item, Kind};
use super::writes::Size;

impl Generator<'_> {
    fn inline_properties(&mut self) -> &'static str {
        if self.chance(14) { self.pick(&[" {x: 1}", " {x: 2}", " {y: 1}", " {s: 'a'}", " {x: 1, s: 'a'}"]) } else { "" }
    }

    /// `reuse` is the chance that it is a node in scope. An `anonymous` pattern introduces no variable.
    fn node_pattern(&mut self, reuse: usize, anonymous: bool) -> String {
        let known = self.variable(|kind| kind == Kind::Node).filter(|_| self.chance(reuse));
        let name = known.map_or_else(
            || if anonymous || self.chance(15) { String::new() } else { self.declare(Kind::Node) },
            |node| node.name,
        );
        format!(
            "({name}{}{})",
            self.pick(&["", "", "", "", "", "", ":A", ":A", ":A", ":B", ":A:B", ":A|B", ":!A"]),
            self.inline_properties()
        )
    }

    fn arrow(&mut self, name: &str, length: &str) -> String {
        let inside =
            format!("[{name}{}{length}{}]", self.pick(&["", "", ":R", ":R", ":S", ":R|S"]), self.inline_properties());
        match self.random.usize(..5) {
            0 | 1 => format!("-{inside}->"),
            2 | 3 => format!("<-{inside}-"),
            _ => format!("-{inside}-"),
        }
    }

    fn name(&mut self, kind: Kind, anonymous: bool) -> String {
        if anonymous || self.chance(50) { String::new() } else { self.declare(kind) }
    }

    fn link(&mut self, anonymous: bool) -> String {
        self.fuel -= 1;
        if self.fuel < 1 || self.chance(70) {
            let name = self.name(Kind::Relationship, anonymous);
            return self.arrow(&name, "");
        }
        let unbounded = self.size == Size::SMALL && self.fuel >= 4 && self.chance(50);
        self.fuel -= if unbounded { 5 } else { 2 };
        if anonymous || self.chance(70) {
            let length = if unbounded {
                self.pick(&["*", "*0..", "*2.."])
            } else {
                self.pick(&["*0..1", "*1..2", "*2", "*0..2", "*..2"])
            };
            let name = self.name(Kind::List(Item::Relationship), anonymous);
            return self.arrow(&name, length);
        }
        self.quantified_group(if unbounded { "+" } else { "{0,2}" })
    }

    fn quantified_group(&mut self, quantifier: &str) -> String {
        let outer = self.variable(|kind| kind == Kind::Integer).map_or("1".into(), |variable| variable.name);
        let [a, b] = [(); 2].map(|()| self.declare(Kind::List(Item::Node)));
        let r = self.declare(Kind::List(Item::Relationship));
        let more = if quantifier == "+" && self.chance(30) { self.arrow("", "") + "()" } else { String::new() };
        let filters = [
            String::new(),
            format!(" WHERE {a}.x <= {b}.x"),
            format!(" WHERE {r}.x <> {outer}"),
            format!(" WHERE {b}:A"),
        ];
        format!(" (({a}){}({b}){more}{}){quantifier} ", self.arrow(&r, ""), filters[self.random.usize(..filters.len())])
    }

    pub fn path_pattern(&mut self, anonymous: bool) -> String {
        let mut text = self.node_pattern(85, anonymous);
        self.fuel -= 1;
        for _ in 0..self.pick(&[0, 1, 1, 1, 2, 3]).min(self.fuel).max(anonymous.into()) {
            text += &self.link(anonymous);
            text += &self.node_pattern(20, anonymous);
        }
        text
    }

    fn shortest_path(&mut self) -> String {
        self.fuel -= 3;
        let (from, to) = (self.node_pattern(85, false), self.node_pattern(30, false));
        let length = self.pick(&["*", "*0..", "*..2"]);
        let link = self.arrow("", length);
        let text = match self.random.usize(..if self.size == Size::SMALL { 6 } else { 2 }) {
            0 => format!("shortestPath({from}{link}{to})"),
            1 => format!("allShortestPaths({from}{link}{to})"),
            2 => format!("ALL SHORTEST {from}{}(){}{to}", self.arrow("", ""), self.arrow("", "*..2")),
            _ => format!("{} {from}{link}{to}", self.pick(&["ANY SHORTEST", "SHORTEST 2", "SHORTEST 2 GROUPS"])),
        };
        format!("{} = {text}", self.declare(Kind::Path))
    }

    /// The patterns of one MATCH.
    pub fn patterns(&mut self) -> String {
        if self.fuel >= 3 && self.chance(8) {
            return self.shortest_path();
        }
        if let Some(relationship) = self.variable(|kind| kind == Kind::Relationship).filter(|_| self.chance(15)) {
            return format!(
                "{}{}{}{}",
                self.pick(&["", "", "ANY SHORTEST "]),
                self.node_pattern(30, false),
                self.arrow(&relationship.name, ""),
                self.node_pattern(20, false)
            );
        }
        let (mut paths, mut names) = (Vec::new(), Vec::new());
        for _ in 0..if self.fuel >= 4 && self.chance(20) { 2 } else { 1 } {
            let name = self.chance(15).then(|| self.fresh(Kind::Path));
            paths.push(
                name.as_ref().map_or(String::new(), |path| format!("{} = ", path.name)) + &self.path_pattern(false),
            );
            names.extend(name);
        }
        self.scope.extend(names);
        paths.join(", ")
    }
}
