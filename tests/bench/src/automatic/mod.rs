//! Unchanged queries with `--auto-views` and without, and what the keys of a view cost.

mod feed;
mod keys;
mod pair;

use anyhow::Result;

use crate::Options;
pub use pair::{Pair, Step};

pub fn measure(options: &Options) -> Result<()> {
    println!("## Automatic views\n");
    feed::measure(options)?;
    keys::measure_write(options)?;
    keys::measure_memory(options)
}
