//! Failures in the background. They stop no commit, but an operator should hear of them.

use parking_lot::Mutex;

use crate::Error;

const MAX_UNHEARD: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// The log grows until a checkpoint succeeds.
    Checkpoint,
    Archive,
}

type Sink = Box<dyn Fn(Trouble, &Error) + Send + Sync>;

#[derive(Default)]
pub struct Troubles(Mutex<State>);

#[derive(Default)]
struct State {
    sink: Option<Sink>,
    /// What has come before the sink.
    unheard: Vec<(Trouble, Error)>,
}

impl Troubles {
    pub(super) fn report_to(&self, new: Sink) {
        let State { sink, unheard } = &mut *self.0.lock();
        let sink = sink.get_or_insert(new);
        unheard.drain(..).for_each(|(trouble, error)| sink(trouble, &error));
    }

    pub(super) fn report(&self, trouble: Trouble, error: Error) {
        let State { sink, unheard } = &mut *self.0.lock();
        match sink {
            Some(sink) => sink(trouble, &error),
            None => unheard.extend((unheard.len() < MAX_UNHEARD).then_some((trouble, error))),
        }
    }
}
