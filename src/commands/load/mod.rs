//! The commands for load testing.

mod accept;
mod bench;
mod demo;
mod generate;
mod options;
mod output;
mod replay;
mod session;
mod terminal;

use clap::Subcommand;

use crate::failure::Outcome;

#[derive(Subcommand)]
pub enum Command {
    /// Flood a server in a lab of its own, without and with Bluelight, and compare
    Demo(demo::Args),
    /// Send captures through a device, and report what arrives
    Replay(Box<replay::Args>),
    /// Send a scenario's calls through a device or into a capture, and report what arrives
    Generate(Box<generate::Args>),
    /// Check each guarantee of the fast path on spare ports of this machine, and measure its rate
    ///
    /// It takes four ports and two cables: --callers to --access, and --core to --servers.
    Accept(accept::Args),
    /// Measure Bluelight's speed beside its peers
    Bench(bench::Args),
}

impl Command {
    pub fn run(self) -> Outcome {
        match self {
            Self::Demo(args) => demo::run(args),
            Self::Replay(args) => replay::run(*args),
            Self::Generate(args) => generate::run(*args),
            Self::Accept(args) => accept::run(&args),
            Self::Bench(args) => bench::run(args),
        }
    }
}
