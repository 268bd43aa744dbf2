//! The `bluelight` command: the command line and the configuration file, wired to the libraries.

mod commands;
mod config;
mod failure;
mod load_test;
mod reading;
mod service;

use std::io::{IsTerminal, stderr};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use commands::*;
use config::control::ControlArgs;
use config::run::{PortArgs, RunArgs};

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
    /// Write a first configuration, from a few questions or flags
    Init(init::InitArgs),
    /// Find the emergency calls in captures and SIP text files
    Classify(classify::Classify),
    /// Sit in the wire between two ports and put emergency calls first
    ///
    /// SIGHUP reloads the configuration file. However this process ends, the ports go on forwarding in the
    /// kernel until `bluelight detach`. Starting it again takes over in place.
    Run(Box<RunArgs>),
    /// Take the XDP program off the ports, which cuts the wire, and restore their settings
    Detach(PortArgs),
    /// Check the kernel, the privileges and the ports, and say how to mend them
    Doctor(doctor::DoctorArgs),
    /// Route emergency calls to their centres, and serve LoST and the API
    Control(Box<ControlArgs>),
    /// Search and export the records of calls
    Calls(Box<calls::CallsArgs>),
    /// Say whether the wire is protected and emergency calls are getting through
    Status(status::StatusArgs),
    /// Show where a call from some place would go, and why
    Route(Box<route::RouteArgs>),
    /// Check the configuration and every file that it names
    Check(Box<check::CheckArgs>),
    /// List the emergency registries, or look up a value or a URN
    Registry(registry::RegistryArgs),
    /// Flood a server in a lab of its own, without and with Bluelight, and compare
    Demo(demo::Args),
    /// Send captures through a device, and report what arrives
    Replay(Box<replay::Args>),
    /// Make a scenario's calls to a server, through a device or into a capture, and report what became of them
    Generate(Box<generate::Args>),
    /// Set two load tests' results side by side
    Compare(compare::Args),
    /// Check each guarantee of the fast path on spare ports of this machine, and measure its rate
    ///
    /// It takes four ports and two cables: --callers to --access, and --core to --servers.
    Accept(accept::Args),
    /// Measure Bluelight's speed beside its peers
    Bench(bench::Args),
    /// Print the script that completes bluelight's commands and flags in a shell
    Completions {
        /// The shell
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
    /// Write a manual page for each command
    #[command(hide = true)]
    Manual {
        /// Where the pages go, such as /usr/local/share/man/man1
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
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
        Command::Init(args) => args.run(),
        Command::Classify(args) => args.run(),
        Command::Run(args) => run::run(&args),
        Command::Detach(args) => detach::run(&args),
        Command::Doctor(args) => doctor::run(&args),
        Command::Control(args) => control::run(&args),
        Command::Calls(args) => args.run(),
        Command::Status(args) => args.run(),
        Command::Route(args) => args.run(),
        Command::Check(args) => args.run(),
        Command::Registry(args) => args.run(),
        Command::Demo(args) => demo::run(args),
        Command::Replay(args) => replay::run(*args),
        Command::Generate(args) => generate::run(&args),
        Command::Compare(args) => compare::run(&args),
        Command::Accept(args) => accept::run(&args),
        Command::Bench(args) => bench::run(args),
        Command::Completions { shell } => completions::run(Cli::command(), shell),
        Command::Manual { folder } => manual::run(Cli::command(), &folder),
    };
    outcome.map_or_else(failure::Failure::report, |()| ExitCode::SUCCESS)
}
