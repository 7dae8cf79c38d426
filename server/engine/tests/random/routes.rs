//! A path pattern as a meaning, and its many wordings.
//!
//! The generator draws a [`Route`]. [`Route::text`] then draws from another source how to write it: from which end, with
//! which form of repetition, and with each condition inline or in the WHERE.

use fastrand::Rng;

use super::queries::{Generator, Kind};
use super::writes::{Size, pick};

/// Equal wordings of a test of the node `@`. Those without `@` stand inside its parentheses.
type Test = &'static [&'static str];

const LABELS: [Test; 6] = [
    &[":A", "@:A"],
    &[":A", "@:A", "'A' IN labels(@)"],
    &[":B", "@:B"],
    &[":A|B", "@:B|A", "(@:A OR @:B)"],
    &[":A:B", "@:A AND @:B"],
    &[":!A", "NOT @:A"],
];
const PROPERTIES: [Test; 8] = [
    &[" {x: 1}", "@.x = 1", "1.0 = @.x", "@.x IN [1]"],
    &[" {b: true}", "@.b", "@.b = true"],
    &["@.b", "@.b <> false", "coalesce(@.b, false)"],
    &[" {b: false}", "NOT @.b", "@.b = false"],
    &["@.x IN [0, 2]", "any(k IN [0, 2] WHERE @.x = k)", "(@.x = 0 OR @.x = 2)"],
    &["NOT @.x IN [0, 3]", "none(k IN [0, 3] WHERE k = @.x)", "@.x <> 0 AND @.x <> 3"],
    &["toUpper(@.s) STARTS WITH 'A'", "@.s STARTS WITH 'a'"],
    &["@.x + 1 > 1", "@.x > 0", "1 <= @.x"],
];
const FAILING: [Test; 2] = [&["6 / @.x > 2"], &["coalesce(@.b, @.s)"]];
/// Conditions on one round, with its first relationship and its two ends.
const STEPS: [&str; 8] = [
    "REL.x > 0",
    "REL.b",
    "coalesce(REL.x, 1) <> 2",
    "FIRST.x <= LAST.x",
    "coalesce(FIRST.x, 0) <= coalesce(LAST.x, 3)",
    "coalesce(FIRST.x, 1) + 1 >= coalesce(LAST.x, 1)",
    "id(FIRST) < id(LAST)",
    "LAST:A",
];

#[derive(Clone)]
pub struct Stop {
    pub name: String,
    pub is_new: bool,
    tests: Vec<Test>,
}

#[derive(Clone, Copy)]
struct Hop {
    types: &'static str,
    points_forward: Option<bool>,
}

/// The least and the most rounds.
pub type Rounds = (usize, Option<usize>);

#[derive(Clone)]
pub struct Leg {
    /// The start of the names of its own variables.
    name: String,
    hops: Vec<Hop>,
    pub rounds: Option<Rounds>,
    step: Option<&'static str>,
}

#[derive(Clone)]
pub struct Route {
    pub stops: Vec<Stop>,
    pub legs: Vec<Leg>,
    /// Conditions on the ends, which can only stand in the WHERE.
    pub conditions: Vec<String>,
    /// Its path is read, so it cannot be written from the other end.
    pub keeps_direction: bool,
    pub can_fail: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Any,
    /// Under a selector, where only conditions on the ends may move to the WHERE.
    Selected,
    /// With `*a..b`, if [`Route::needs_no_quantifier`].
    Starred,
    /// Each leg with a fixed number of rounds as that many hops.
    WrittenOut,
}

pub struct Text {
    pub pattern: String,
    pub conditions: Vec<String>,
}

impl Text {
    pub fn and(mut self, condition: String) -> Self {
        self.conditions.push(condition);
        self
    }

    pub fn filter(&self) -> String {
        if self.conditions.is_empty() { String::new() } else { format!(" WHERE {}", self.conditions.join(" AND ")) }
    }
}

impl std::fmt::Display for Text {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{}{}", self.pattern, self.filter())
    }
}

impl Stop {
    pub fn known(name: &str) -> Self {
        Self { name: name.into(), is_new: false, tests: Vec::new() }
    }

    fn text(&self, wording: &mut Rng, mut later: Option<&mut Vec<String>>) -> String {
        let (mut text, mut inside) = (format!("({}", self.name), Vec::new());
        for test in &self.tests {
            let test = pick(wording, test);
            match later.as_mut().filter(|_| wording.u8(..3) > 0) {
                _ if !test.contains('@') => text += test,
                Some(later) => later.push(test.replace('@', &self.name)),
                None => inside.push(test.replace('@', &self.name)),
            }
        }
        text + &Text { pattern: String::new(), conditions: inside }.filter() + ")"
    }
}

impl Hop {
    fn text(self, name: &str, rest: &str, forward: bool) -> String {
        let inside = format!("[{name}{}{rest}]", self.types);
        match self.points_forward {
            None => format!("-{inside}-"),
            Some(points_forward) if points_forward == forward => format!("-{inside}->"),
            Some(_) => format!("<-{inside}-"),
        }
    }
}

fn joined(mut parts: Vec<String>, forward: bool) -> String {
    if !forward {
        parts.reverse();
    }
    parts.concat()
}

impl Leg {
    fn step_on(&self, first: &str, relationship: &str, last: &str) -> Option<String> {
        Some(self.step?.replace("FIRST", first).replace("REL", relationship).replace("LAST", last))
    }

    fn is_one_relationship(&self) -> bool {
        self.hops.len() == 1 && self.step.is_none_or(|step| step.contains("REL"))
    }

    /// The hops of one round, without the nodes at its ends.
    fn round(&self, relationship: &str, forward: bool) -> String {
        let hop = |(at, hop): (usize, &Hop)| match at {
            0 => vec![hop.text(relationship, "", forward)],
            _ => vec!["()".into(), hop.text("", "", forward)],
        };
        joined(self.hops.iter().enumerate().flat_map(hop).collect(), forward)
    }

    fn written_out(&self, count: usize, ends: [&str; 2], forward: bool, later: &mut Vec<String>) -> String {
        let node = |at: usize| match at {
            0 => ends[0].to_string(),
            _ if at == count => ends[1].to_string(),
            _ => format!("{}n{at}", self.name),
        };
        let mut parts = Vec::new();
        for at in 0..count {
            let relationship = format!("{}r{at}", self.name);
            parts.extend((at > 0).then(|| format!("({})", node(at))));
            parts.push(self.round(&relationship, forward));
            later.extend(self.step_on(&node(at), &relationship, &node(at + 1)));
        }
        joined(parts, forward)
    }

    fn text(&self, ends: [&str; 2], forward: bool, style: Style, wording: &mut Rng, later: &mut Vec<String>) -> String {
        let Some((min, max)) = self.rounds else { return self.round("", forward) };
        let [first, relationship, last] = ["f", "r", "l"].map(|end| format!("{}{end}", self.name));
        let most = max.map_or(String::new(), |max| max.to_string());
        let quantifier = if (min, max) == (1, None) { "+".into() } else { format!("{{{min},{most}}}") };
        let filter = self.step_on(&first, &relationship, &last).map_or(String::new(), |step| format!(" WHERE {step}"));
        let may_star = self.is_one_relationship() && (style != Style::Selected || self.step.is_none());
        let choice = wording.u8(..4);
        if max == Some(0) {
            self.hops[0].text("", "*0", forward)
        } else if style == Style::WrittenOut && max == Some(min) {
            self.written_out(min, ends, forward, later)
        } else if style == Style::Starred || (may_star && choice < 2) {
            let each = self.step_on("", "step", "").map(|step| format!("all(step IN {relationship} WHERE {step})"));
            let name = if each.is_some() { &relationship } else { "" };
            later.extend(each);
            self.hops[0].text(name, &format!("*{min}..{most}"), forward)
        } else if self.is_one_relationship() && choice < 3 {
            self.hops[0].text(&relationship, &filter, forward) + &quantifier
        } else {
            let parts = vec![format!("({first})"), self.round(&relationship, forward), format!("({last})")];
            format!(" ({}{filter}){quantifier} ", joined(parts, forward))
        }
    }
}

impl Route {
    pub fn ends(&self) -> [&Stop; 2] {
        [&self.stops[0], &self.stops[self.legs.len()]]
    }

    pub fn needs_no_quantifier(&self) -> bool {
        self.legs.iter().all(Leg::is_one_relationship)
    }

    pub fn fits_shortest_path(&self) -> bool {
        self.needs_no_quantifier() && matches!(&self.legs[..], [leg] if leg.rounds.is_some())
    }

    pub fn text(&self, style: Style, wording: &mut Rng) -> Text {
        let forward = self.keeps_direction || wording.bool();
        let (mut parts, mut conditions) = (Vec::new(), self.conditions.clone());
        for (at, stop) in self.stops.iter().enumerate() {
            let may_move = style != Style::Selected || at == 0 || at == self.legs.len();
            parts.push(stop.text(wording, may_move.then_some(&mut conditions)));
            if let Some(leg) = self.legs.get(at) {
                parts.push(leg.text([&stop.name, &self.stops[at + 1].name], forward, style, wording, &mut conditions));
            }
        }
        wording.shuffle(&mut conditions);
        Text { pattern: joined(parts, forward), conditions }
    }
}

impl Generator<'_> {
    /// `reuse` is the chance that it is a node in scope, and `tested` that of each kind of test. It enters no scope.
    pub fn stop(&mut self, reuse: usize, tested: usize) -> Stop {
        let known = self.variable(|kind| kind == Kind::Node).filter(|_| self.chance(reuse));
        let is_new = known.is_none();
        let mut tests = Vec::new();
        for choices in [&LABELS[..], &PROPERTIES] {
            if self.chance(if is_new { tested } else { tested / 3 }) {
                tests.push(self.pick(choices));
            }
        }
        Stop { name: known.unwrap_or_else(|| self.fresh(Kind::Node)).name, is_new, tests }
    }

    fn leg(&mut self, rounds: Option<Rounds>, most_hops: usize) -> Leg {
        let count = if rounds.is_some() && self.chance(25) { most_hops } else { 1 };
        let usual = self.random.bool();
        let hop = |_| Hop {
            types: self.pick(&["", "", "", ":R", ":R", ":R|S", ":R|S", ":S"]),
            points_forward: self.pick(&[Some(usual), Some(usual), Some(usual), Some(usual), Some(!usual), None]),
        };
        let hops = (0..count).map(hop).collect();
        let step = (rounds.is_some() && self.chance(20 * count)).then(|| self.pick(&STEPS));
        Leg { name: self.fresh(Kind::Other).name, hops, rounds, step }
    }

    fn route_of(&mut self, from: Stop, legs: Vec<Leg>, to: Stop) -> Route {
        let mut stops = vec![from];
        stops.extend((1..legs.len()).map(|_| self.stop(0, 10)));
        stops.push(to);
        let can_fail = self.allows_failure && self.chance(40);
        if can_fail {
            let end = self.pick(&[0, legs.len()]);
            stops[end].tests.push(self.pick(&FAILING));
            self.may_fail = true;
        }
        Route { stops, legs, conditions: Vec::new(), keeps_direction: false, can_fail }
    }

    /// One to three legs, of which one or two are repeated.
    pub fn long_route(&mut self, from: Stop, to: Stop) -> Route {
        const SHORT: [Rounds; 3] = [(1, Some(2)), (0, Some(2)), (2, Some(2))];
        const LONGER: [Rounds; 3] = [(1, Some(3)), (2, Some(3)), (2, Some(4))];
        const UNBOUNDED: [Rounds; 5] = [(1, None), (1, None), (0, None), (2, None), (3, None)];
        let layout = self.pick(&["*", "*", "*", "*", "-*", "*-", "-*-", "**"]);
        let (is_small, is_alone) = (self.size == Size::SMALL, layout == "*");
        let choices: &[Rounds] = match self.random.usize(..5) {
            0..=2 if is_small && self.fuel >= 4 => &UNBOUNDED,
            0..=3 if is_small => &LONGER,
            0 | 1 if is_alone => &LONGER[..2],
            _ => &SHORT,
        };
        let mut rounds = self.pick(choices);
        let most_hops = if is_small || (is_alone && rounds.1 == Some(2)) { 2 } else { 1 };
        self.fuel -= if is_small && rounds.1.is_some() { 4 } else { 6 };
        let mut legs = Vec::new();
        for symbol in layout.chars() {
            legs.push(self.leg((symbol == '*').then_some(rounds), most_hops));
            rounds = if symbol == '*' { self.pick(&SHORT) } else { rounds };
        }
        self.route_of(from, legs, to)
    }

    /// One hop, or at times one or two.
    pub fn short_route(&mut self, from: Stop) -> Route {
        let rounds = self.chance(20).then_some((1, Some(2)));
        let (leg, to) = (self.leg(rounds, 1), self.stop(0, 20));
        self.fuel -= if rounds.is_some() { 3 } else { 2 };
        self.route_of(from, vec![leg], to)
    }
}
