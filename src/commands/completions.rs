//! `bluelight completions`.

use std::io::{self, Write};

use clap_complete::Shell;

use crate::failure::Outcome;

pub fn run(mut cli: clap::Command, shell: Shell) -> Outcome {
    // The generator panics when a write fails, so it gets a writer that can't.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut cli, "bluelight", &mut script);
    Ok(io::stdout().write_all(&script)?)
}
