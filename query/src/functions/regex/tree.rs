//! A pattern as a tree, with each class resolved to its characters.

use std::sync::Arc;

use fancy_regex::{Assertion, Expr, LookAround};
use foldhash::{HashMap, HashSet};
use regex_syntax::hir::{Class, ClassUnicode, ClassUnicodeRange, HirKind, Look};
use retegraph_storage::Result;

use super::{Task, invalid};
use crate::budget::Budget;

const MAX_TRANSLATED_BYTES: usize = 1 << 20;
/// Of all the distinct classes of a pattern.
const MAX_SET_BYTES: usize = 4 << 20;
/// A class is resolved in one step, and ignoring case can take milliseconds for each set in it.
const MAX_FOLDED_SETS_PER_CLASS: usize = 64;
const UNITS_PER_CLASS: usize = 256;
const TOO_LARGE: &str = "it is too large";

pub(super) enum Node {
    Char(char),
    Set(Arc<ClassUnicode>),
    Anchor(Look),
    Sequence(Vec<Node>),
    Choice(Vec<Node>),
    Repeat(Box<Node>, Rounds),
    /// Only a group that is referred to or captured is kept. Groups are numbered from one.
    Group(usize, Box<Node>),
    BackReference {
        group: usize,
        ignores_case: bool,
    },
    /// Goes back so many characters, to start a look-behind.
    Back(usize),
    /// Only the first match of the body counts.
    Enclosed(Enclosure, Box<Node>),
}

#[derive(Clone, Copy)]
pub(super) struct Rounds {
    pub min: usize,
    /// `usize::MAX` is no bound.
    pub max: usize,
    pub is_greedy: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Enclosure {
    Atomic,
    MustMatch,
    MustFail,
}

pub(super) struct Tree {
    pub root: Node,
    pub groups: usize,
    pub set_bytes: usize,
}

impl Node {
    fn children(&self) -> &[Self] {
        match self {
            Self::Sequence(parts) | Self::Choice(parts) => parts,
            Self::Repeat(body, _) | Self::Group(_, body) | Self::Enclosed(_, body) => std::slice::from_ref(body),
            _ => &[],
        }
    }

    /// Whether an automaton can match it.
    pub fn is_regular(&self) -> bool {
        match self {
            Self::Group(..) | Self::BackReference { .. } | Self::Back(_) | Self::Enclosed(..) => false,
            Self::Anchor(look) => matches!(look, Look::Start | Look::End | Look::StartLF | Look::EndLF),
            _ => self.children().iter().all(Self::is_regular),
        }
    }

    /// Whether matching it step by step could backtrack.
    pub fn has_choice(&self) -> bool {
        match self {
            Self::Choice(_) => true,
            Self::Repeat(_, rounds) if rounds.min != rounds.max => true,
            _ => self.children().iter().any(Self::has_choice),
        }
    }

    /// The ranges of characters in it once its repetitions are written out, as they are in an automaton.
    pub fn unrolled_ranges(&self) -> usize {
        match self {
            Self::Set(set) => set.ranges().len(),
            Self::Repeat(body, rounds) => body.unrolled_ranges().saturating_mul(rounds.max),
            _ => self.children().iter().map(Self::unrolled_ranges).fold(1, usize::saturating_add),
        }
    }

    /// The fewest and the most characters that it can take.
    pub fn lengths(&self) -> (usize, usize) {
        let of_children = self.children().iter().map(Self::lengths);
        match self {
            Self::Char(_) | Self::Set(_) => (1, 1),
            Self::BackReference { .. } => (0, usize::MAX),
            Self::Enclosed(Enclosure::MustMatch | Enclosure::MustFail, _) => (0, 0),
            Self::Choice(_) => of_children.fold((usize::MAX, 0), |all, one| (all.0.min(one.0), all.1.max(one.1))),
            Self::Repeat(body, rounds) => {
                let (fewest, most) = body.lengths();
                (fewest.saturating_mul(rounds.min), most.saturating_mul(rounds.max))
            }
            _ => of_children.fold((0, 0), |all, one| (all.0.saturating_add(one.0), all.1.saturating_add(one.1))),
        }
    }

    pub fn fixed_length(&self) -> Option<usize> {
        let (fewest, most) = self.lengths();
        (fewest == most).then_some(fewest)
    }
}

pub(super) fn parse(translated: &str, task: Task, budget: &mut Budget) -> Result<Tree> {
    if translated.len() > MAX_TRANSLATED_BYTES {
        return Err(invalid(TOO_LARGE));
    }
    budget.spend(translated.len())?;
    // A position would be one in the translated pattern.
    let parsed = Expr::parse_tree(translated).map_err(|error| match error {
        fancy_regex::Error::ParseError(_, cause) => invalid(cause),
        error => invalid(error),
    })?;
    let referred = parsed.backrefs.iter().collect();
    let mut reader = Reader { referred, task, groups: 0, sets: HashMap::default(), set_bytes: 0, budget };
    let root = reader.node(&parsed.expr)?;
    match reader.referred.iter().filter(|group| !(1..=reader.groups).contains(group)).min() {
        Some(missing) => Err(invalid(format!("it refers to group {missing}, which it does not have"))),
        None => Ok(Tree { root, groups: reader.groups, set_bytes: reader.set_bytes }),
    }
}

struct Reader<'a> {
    referred: HashSet<usize>,
    task: Task,
    groups: usize,
    /// By their text, and by whether they ignore case.
    sets: HashMap<(String, bool), Arc<ClassUnicode>>,
    set_bytes: usize,
    budget: &'a mut Budget,
}

impl Reader<'_> {
    fn node(&mut self, expr: &Expr) -> Result<Node> {
        Ok(match expr {
            Expr::Empty => Node::Sequence(Vec::new()),
            Expr::Any { newline: true } => self.set("(?s:.)", false)?,
            Expr::Delegate { inner, casei, .. } => self.set(inner, *casei)?,
            Expr::Literal { val, casei: false } => sequence(val.chars().map(Node::Char).collect()),
            Expr::Literal { val, casei: true } => sequence(val.chars().map(in_any_case).collect()),
            Expr::Assertion(assertion) => Node::Anchor(look(*assertion)),
            Expr::Concat(parts) => sequence(self.nodes(parts)?),
            Expr::Alt(branches) => Node::Choice(self.nodes(branches)?),
            Expr::Repeat { lo, hi, .. } if lo > hi => return Err(invalid("a repetition's bounds are out of order")),
            Expr::Repeat { child, lo, hi, greedy } => {
                Node::Repeat(self.node(child)?.into(), Rounds { min: *lo, max: *hi, is_greedy: *greedy })
            }
            Expr::Group(body) => {
                self.groups += 1;
                let group = self.groups;
                let body = self.node(body)?;
                if self.task == Task::Capture || self.referred.contains(&group) {
                    Node::Group(group, body.into())
                } else {
                    body
                }
            }
            Expr::Backref { group, casei } => Node::BackReference { group: *group, ignores_case: *casei },
            Expr::AtomicGroup(body) => Node::Enclosed(Enclosure::Atomic, self.node(body)?.into()),
            Expr::LookAround(body, kind) => look_around(*kind, self.node(body)?)?,
            _ => return Err(invalid("it has a construct that Java does not")),
        })
    }

    fn nodes(&mut self, exprs: &[Expr]) -> Result<Vec<Node>> {
        exprs.iter().map(|expr| self.node(expr)).collect()
    }

    fn set(&mut self, class: &str, ignores_case: bool) -> Result<Node> {
        let key = (class.to_string(), ignores_case);
        if let Some(set) = self.sets.get(&key) {
            return Ok(Node::Set(set.clone()));
        }
        self.budget.spend(UNITS_PER_CLASS * class.len())?;
        let set = Arc::new(resolve(class, ignores_case)?);
        self.set_bytes += size_of_val(set.ranges());
        if self.set_bytes > MAX_SET_BYTES {
            return Err(invalid(TOO_LARGE));
        }
        self.sets.insert(key, set.clone());
        Ok(Node::Set(set))
    }
}

fn resolve(class: &str, ignores_case: bool) -> Result<ClassUnicode> {
    let sets = || ["[", "&&", r"\p", r"\P"].iter().map(|start| class.matches(start).count()).sum::<usize>();
    if ignores_case && sets() > MAX_FOLDED_SETS_PER_CLASS {
        return Err(invalid(format!("a class that ignores case may have {MAX_FOLDED_SETS_PER_CLASS} sets in it")));
    }
    let parsed = regex_syntax::ParserBuilder::new().case_insensitive(ignores_case).build().parse(class);
    let parsed = parsed.map_err(|error| match error {
        regex_syntax::Error::Parse(error) => invalid(error.kind()),
        regex_syntax::Error::Translate(error) => invalid(error.kind()),
        error => invalid(error),
    })?;
    Ok(match parsed.into_kind() {
        // The copy has no spare capacity.
        HirKind::Class(Class::Unicode(set)) => set.clone(),
        HirKind::Literal(only) => {
            ClassUnicode::new(String::from_utf8_lossy(&only.0).chars().map(|c| ClassUnicodeRange::new(c, c)))
        }
        _ => ClassUnicode::empty(),
    })
}

pub(super) fn cases_of(character: char) -> ClassUnicode {
    let mut set = ClassUnicode::new([ClassUnicodeRange::new(character, character)]);
    set.case_fold_simple();
    set
}

fn in_any_case(character: char) -> Node {
    Node::Set(Arc::new(cases_of(character)))
}

/// Never has another sequence as a part.
fn sequence(parts: Vec<Node>) -> Node {
    let mut flat = Vec::with_capacity(parts.len());
    for part in parts {
        match part {
            Node::Sequence(inner) => flat.extend(inner),
            other => flat.push(other),
        }
    }
    if flat.len() == 1 { flat.remove(0) } else { Node::Sequence(flat) }
}

fn look(assertion: Assertion) -> Look {
    match assertion {
        Assertion::StartText => Look::Start,
        Assertion::EndText => Look::End,
        Assertion::StartLine { .. } => Look::StartLF,
        Assertion::EndLine { .. } => Look::EndLF,
        Assertion::LeftWordBoundary => Look::WordStartUnicode,
        Assertion::RightWordBoundary => Look::WordEndUnicode,
        Assertion::WordBoundary => Look::WordUnicode,
        Assertion::NotWordBoundary => Look::WordUnicodeNegate,
    }
}

fn look_around(kind: LookAround, body: Node) -> Result<Node> {
    Ok(match kind {
        LookAround::LookAhead => Node::Enclosed(Enclosure::MustMatch, body.into()),
        LookAround::LookAheadNeg => Node::Enclosed(Enclosure::MustFail, body.into()),
        LookAround::LookBehind => Node::Enclosed(Enclosure::MustMatch, ending_here(body)?.into()),
        LookAround::LookBehindNeg => Node::Enclosed(Enclosure::MustFail, ending_here(body)?.into()),
    })
}

/// The branches of a look-behind may differ in length.
fn ending_here(body: Node) -> Result<Node> {
    match (body.fixed_length(), body) {
        (Some(length), body) => Ok(sequence(vec![Node::Back(length), body])),
        (None, Node::Choice(branches)) => {
            branches.into_iter().map(ending_here).collect::<Result<_>>().map(Node::Choice)
        }
        (None, _) => Err(invalid("a look-behind must have a fixed length")),
    }
}
