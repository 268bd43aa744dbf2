//! The commands that make the files which are installed beside the binary.

#[cfg(test)]
mod packaged_keys;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::{CommandFactory, Subcommand};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::Cli;
use crate::failure::Outcome;

#[derive(Subcommand)]
pub enum Command {
    /// Print the script that completes bluelight's commands and flags in a shell
    Completions {
        /// The shell
        #[arg(ignore_case = true)]
        shell: Shell,
    },
    /// Write a manual page for each command
    #[command(hide = true)]
    Manual {
        /// Where the pages go, such as /usr/local/share/man/man1
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
}

impl Command {
    pub fn run(self) -> Outcome {
        let mut cli = Cli::command();
        match self {
            Self::Completions { shell } => {
                // The generator panics when a write fails, so it gets a writer that can't.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut cli, "bluelight", &mut script);
                Ok(io::stdout().write_all(&script)?)
            }
            Self::Manual { folder } => {
                cli = cli.disable_help_subcommand(true);
                cli.build();
                let written = fs::create_dir_all(&folder).and_then(|()| write_pages(&cli, &folder));
                Ok(written.with_context(|| format!("cannot write the manual in {}", folder.display()))?)
            }
        }
    }
}

fn write_pages(command: &clap::Command, folder: &Path) -> io::Result<()> {
    let page = Man::new(command.clone()).source(concat!("Bluelight ", env!("CARGO_PKG_VERSION")));
    page.manual("Bluelight manual").generate_to(folder)?;
    let mut shown = command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set());
    shown.try_for_each(|subcommand| write_pages(subcommand, folder))
}
