//! `bluelight manual`.

use std::path::Path;
use std::{fs, io};

use anyhow::Context;
use clap_mangen::Man;

use crate::failure::Outcome;

pub fn run(cli: clap::Command, folder: &Path) -> Outcome {
    let mut cli = cli.disable_help_subcommand(true);
    cli.build();
    let written = fs::create_dir_all(folder).and_then(|()| write_pages(&cli, folder));
    Ok(written.with_context(|| format!("cannot write the manual in {}", folder.display()))?)
}

fn write_pages(command: &clap::Command, folder: &Path) -> io::Result<()> {
    let page = Man::new(command.clone()).source(concat!("Bluelight ", env!("CARGO_PKG_VERSION")));
    page.manual("Bluelight manual").generate_to(folder)?;
    let mut shown = command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set());
    shown.try_for_each(|subcommand| write_pages(subcommand, folder))
}
