//! The network's operators. Each has a spec, which is plain data and its identity, and state made from that.

mod accumulator;
mod algorithm;
mod deadlines;
mod distances;
mod first_matches;
mod group;
mod groups;
mod join;
mod leading;
mod lookup;
mod map;
mod memory;
mod outage;
mod path_pattern;
mod pattern;
mod places;
mod probe;
mod reach;
mod remote;
mod seek;
mod shortest;
mod source;
mod top;
mod trails;
mod transitive;

use std::any::Any;
use std::ops::Range;

pub use deadlines::origin_of_fill;
pub use lookup::watch_plan;
pub use retegraph_query::plan::algebra::KeyMatch;
use retegraph_query::plan::algorithm::AlgorithmCall;
use retegraph_query::plan::gra::PathMode;
use retegraph_query::rows::Row;
use retegraph_storage::{Error, Moment, Result, Text, Value};

pub use group::GroupSpec;
pub use join::JoinSpec;
pub use lookup::LookupSpec;
pub use map::{MapAction, MapSpec};
pub use outage::OutageSpec;
pub use pattern::PatternSpec;
pub use remote::{Backend, RemoteSpec};
pub use seek::SeekSpec;
pub use shortest::ShortestSpec;
pub use source::Unit;
pub use top::{TopSpec, incomplete_key};
use transitive::Transitive;
pub use transitive::TransitiveSpec;

use crate::Delta;
use crate::dispatch::Watch;
use crate::pass::Pass;
use crate::statistics::Footprint;

/// Takes a batch of an operator's first rows.
pub type Emit<'a> = &'a mut (dyn FnMut(Delta) -> Result<()> + Send);

/// A copy of an operator's state, which shares nearly all its memory with the original.
pub type Bequest = Box<dyn Any + Send + Sync>;

/// An operator of the view that is being replaced, as it is on the graph of the fill.
pub struct Predecessor<'a> {
    pub spec: &'a Spec,
    pub state: &'a Bequest,
    /// By position: whether its input has the same rows as that of the new operator.
    pub has_same_input: &'a dyn Fn(usize) -> bool,
}

pub trait Operator: Send + Sync {
    /// Takes each input's delta, updates the state, and adds to `output`. Fails only if it is interrupted.
    fn step(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()>;

    /// While a view is filled: takes some rows of one input. The inputs come one after another, from the last to the first.
    fn absorb(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        self.step(inputs, output, pass)
    }

    /// Ends the fill, and gives the first rows that absorbing has not given. For a leaf those are all.
    fn finish(&mut self, _emit: Emit, _pass: &mut Pass) -> Result<()> {
        Ok(())
    }

    /// Begins the fill, and sets up the state that comes from the graph and not from the inputs.
    fn prepare(&mut self, _pass: &mut Pass) -> Result<()> {
        Ok(())
    }

    /// What an operator of a view that replaces this one's may share.
    fn bequeath(&self) -> Option<Bequest> {
        None
    }

    /// After `prepare`: takes the state that the fill would only make again. The fill then runs as usual.
    fn inherit(&mut self, _from: Predecessor) {}

    fn watches(&self) -> Vec<Watch> {
        Vec::new()
    }

    /// For one that reads the clock: the times for which its output is right. A move to any other runs it.
    fn validity(&self) -> Option<Range<Moment>> {
        None
    }

    fn footprint(&self) -> Footprint {
        Footprint::default()
    }

    /// Why its state is gone, for one that keeps it elsewhere.
    fn loss(&self) -> Option<Error> {
        None
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Spec {
    Unit,
    /// The numbers of the keys of a view with parameters.
    Keys,
    /// Another view's stored rows. On attaching, that view's own last operator takes its place.
    View(Text),
    Pattern(PatternSpec),
    /// So many of a pattern's matches.
    Leading(PatternSpec, usize),
    Map(MapSpec),
    Lookup(LookupSpec),
    Join(Box<JoinSpec>),
    Transitive(Box<TransitiveSpec>),
    Shortest(Box<ShortestSpec>),
    /// Its inputs are the views that the call names.
    Algorithm(AlgorithmCall),
    Group(GroupSpec),
    Top(TopSpec),
    Remote(RemoteSpec),
    Outage(OutageSpec),
}

impl Spec {
    pub fn operator(&self) -> Box<dyn Operator> {
        match self.clone() {
            Self::Unit => Box::new(Unit),
            Self::Keys => Box::new(source::Keys),
            Self::View(name) => Box::new(source::OtherView::new(name)),
            Self::Pattern(spec) if spec.pattern.has_repetition() => Box::new(path_pattern::PathPattern::new(spec)),
            Self::Pattern(spec) => Box::new(pattern::PatternNode::new(spec)),
            Self::Leading(spec, count) => Box::new(leading::Leading::new(spec, count)),
            Self::Map(spec) => Box::new(spec),
            Self::Lookup(spec) => Box::new(lookup::Lookup::new(spec)),
            Self::Join(spec) => Box::new(join::Join::new(*spec)),
            Self::Transitive(spec) => match spec.repetition.mode {
                PathMode::Trails => Box::new(Transitive::<trails::Trails>::new(*spec)),
                _ => Box::new(Transitive::<reach::Reachable>::new(*spec)),
            },
            Self::Shortest(spec) => Box::new(shortest::ShortestPaths::new(*spec)),
            Self::Algorithm(call) => Box::new(algorithm::Algorithm::new(&call)),
            Self::Group(spec) => Box::new(group::Group::new(spec)),
            Self::Top(spec) => Box::new(top::Top::new(spec)),
            Self::Remote(spec) => Box::new(remote::Remote::new(spec)),
            Self::Outage(spec) => Box::new(spec),
        }
    }

    /// The input's columns that it gives, if giving them is all it does.
    pub fn renaming(&self) -> Option<Vec<usize>> {
        match self {
            Self::Map(MapSpec { action: MapAction::Evaluate(unused), outputs }) if unused.is_empty() => {
                outputs.iter().map(|output| Some(output.as_var()?.slot())).collect()
            }
            _ => None,
        }
    }

    /// Makes it give these of its columns, if it can, so that no projection need follow.
    pub fn rearrange_outputs(&mut self, columns: &[usize]) -> bool {
        fn choose<T: Clone>(outputs: &mut Vec<T>, columns: &[usize]) -> bool {
            *outputs = columns.iter().map(|column| outputs[*column].clone()).collect();
            true
        }
        match self {
            // An output that can fail must be evaluated even if it is not passed on.
            Self::Map(spec) => {
                spec.outputs.iter().all(|output| !output.can_fail()) && choose(&mut spec.outputs, columns)
            }
            Self::Lookup(LookupSpec { outputs, .. })
            | Self::Group(GroupSpec { outputs, .. })
            | Self::Top(TopSpec { outputs, .. }) => choose(outputs, columns),
            Self::Join(spec) => choose(&mut spec.outputs, columns),
            Self::Transitive(spec) => choose(&mut spec.outputs, columns),
            Self::Shortest(spec) => choose(&mut spec.outputs, columns),
            Self::Unit | Self::Keys | Self::View(_) | Self::Pattern(_) | Self::Leading(..) => false,
            Self::Algorithm(_) | Self::Remote(_) | Self::Outage(_) => false,
        }
    }

    /// Whether filling the operator takes all rows of an input.
    pub fn needs_first_rows(&self, input: usize) -> bool {
        match self {
            Self::Join(spec) if input == 1 => spec.needs_first_right_rows(),
            Self::Lookup(_) => input == 0,
            Self::Outage(_) => false,
            _ => true,
        }
    }

    /// Whether it can give its first rows again, if its inputs can.
    pub fn is_stateless(&self) -> bool {
        matches!(self, Self::Unit | Self::Keys | Self::View(_) | Self::Pattern(_) | Self::Map(_))
    }

    /// Errors travel on from this many of the first inputs. Those of the others arrive by another way, or count
    /// only if a subquery does read the failing view.
    pub fn inputs_whose_errors_pass(&self) -> usize {
        match self {
            Self::Group(spec) if spec.is_argument => 0,
            Self::Outage(_) => 0,
            Self::Lookup(_) => 1,
            _ => usize::MAX,
        }
    }
}

/// The chosen columns of two rows laid end to end.
#[inline]
pub fn picked(columns: &[usize], left: &[Value], right: &[Value]) -> impl Iterator<Item = Value> {
    columns.iter().map(|&at| left.get(at).or_else(|| right.get(at - left.len())).cloned().unwrap_or_default())
}

pub fn pick(columns: &[usize], left: &[Value], right: &[Value]) -> Row {
    picked(columns, left, right).collect()
}
