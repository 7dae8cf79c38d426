//! Views: how they are compiled, and the maintainer that keeps their rows right.

mod backend;
mod catch_up;
mod compile;
mod fill;
mod indexes;
mod keys;
mod lend;
mod maintainer;
mod options;
mod planned;
mod prefill;
mod queue;
mod succession;
mod time;
mod upkeep;

pub use backend::backend;
pub use catch_up::catch_up;
pub use compile::{Compiler, Stages, definition_of, dependants};
pub use fill::{FillFor, as_failure};
pub use indexes::check_indexes;
pub use lend::{deferred_among, pending_among, rows_of, with_rows};
pub use maintainer::{Maintainer, State, differing};
pub use options::ViewOptions;
pub use planned::PlannedViews;
pub use prefill::Prefilled;
pub use queue::{FillQueue, Pace};
pub use time::{as_of, first_time, with_rows_at};
pub use upkeep::Upkeep;
