//! `retegraph completions`

use std::io::{self, Write};

use clap::{Args, CommandFactory};
use clap_complete::Shell;

use crate::{Cli, Outcome};

const EXAMPLES: &str = "\
Examples:
  retegraph completions bash > ~/.local/share/bash-completion/completions/retegraph
  retegraph completions zsh > \"${fpath[1]}/_retegraph\"
  retegraph completions fish > ~/.config/fish/completions/retegraph.fish";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Flags {
    shell: Shell,
}

pub fn run(flags: Flags) -> Outcome {
    // The generator panics if a write fails.
    let mut script = Vec::new();
    clap_complete::generate(flags.shell, &mut Cli::command(), "retegraph", &mut script);
    Ok(io::stdout().write_all(&script)?)
}
