//! The `bluelight` command: the command line and the configuration file, wired to the libraries.

mod commands;
mod config;
mod failure;
mod service;

use std::io::{IsTerminal, stderr};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

/// The relay routes about a fifth more calls with it than with glibc's. The packet path doesn't allocate.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Finds emergency calls in SIP traffic, puts them first, and routes each to the centre that covers the caller.
#[derive(Parser)]
#[command(
    version,
    propagate_version = true,
    after_help = "Exit status: 0 done, 1 failed, 2 wrong usage or configuration."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// How much to log on standard error: error, warn, info, debug or trace
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info", display_order = 100)]
    log: LevelFilter,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Wire(commands::wire::Command),
    #[command(flatten)]
    Control(commands::control::Command),
    #[command(flatten)]
    Routing(commands::routing::Command),
    #[command(flatten)]
    Load(commands::load::Command),
    #[command(flatten)]
    Ship(commands::ship::Command),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    tracing_subscriber::fmt()
        .with_writer(stderr)
        .with_ansi(stderr().is_terminal())
        .with_target(false)
        .with_max_level(cli.log)
        .log_internal_errors(false)
        .init();
    let outcome = match cli.command {
        Command::Wire(command) => command.run(),
        Command::Control(command) => command.run(),
        Command::Routing(command) => command.run(),
        Command::Load(command) => command.run(),
        Command::Ship(command) => command.run(),
    };
    outcome.map_or_else(failure::Failure::report, |()| ExitCode::SUCCESS)
}
