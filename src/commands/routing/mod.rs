//! The commands that examine routing data.

mod check;
mod registry;
mod route;
mod sample;
mod what_if;

use clap::{Subcommand, ValueEnum};

use crate::failure::Outcome;

#[derive(Subcommand)]
pub enum Command {
    /// Show where a call from some place would go, and why
    Route(Box<route::RouteArgs>),
    /// Check the configuration and every file that it names
    Check(Box<check::CheckArgs>),
    /// List the emergency registries, or look up a value or a URN
    Registry(registry::RegistryArgs),
}

impl Command {
    pub fn run(self) -> Outcome {
        match self {
            Self::Route(args) => args.run(),
            Self::Check(args) => args.run(),
            Self::Registry(args) => args.run(),
        }
    }
}

#[derive(Clone, Copy, Default, Eq, PartialEq, ValueEnum)]
enum Format {
    /// For people
    #[default]
    Text,
    /// One JSON value
    Json,
}
