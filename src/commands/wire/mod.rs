//! The commands of the fast path and its engine.

mod classify;
mod doctor;
mod run;

use bluelight_ebpf::{Error, Ports};
use clap::Subcommand;

use crate::config::Config;
use crate::config::run::{PortArgs, RunArgs};
use crate::failure::{Failure, Outcome};

#[derive(Subcommand)]
pub enum Command {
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
    Doctor(PortArgs),
}

impl Command {
    pub fn run(self) -> Outcome {
        match self {
            Self::Classify(classify) => classify.run(),
            Self::Run(args) => run::run(&args),
            Self::Detach(args) => detach(&args),
            Self::Doctor(args) => doctor::run(&args),
        }
    }
}

fn detach(args: &PortArgs) -> Outcome {
    let (access, core) = args.required(&Config::load(args.config.as_deref())?)?;
    let (mut found, mut missing) = (Vec::new(), None);
    // One port may be gone, as when a card has failed. The other must still be freed.
    for name in [Some(access), core].into_iter().flatten() {
        match Ports::named(&name, None) {
            Ok(port) => found.extend(bluelight_ebpf::detach(&port)?),
            Err(error) => missing = Some(error),
        }
    }
    match (&found[..], &missing) {
        ([], None) => tracing::info!("nothing was attached"),
        ([], Some(_)) => {}
        _ => tracing::info!("detached from {}", found.join(" and ")),
    }
    missing.map_or(Ok(()), |error| Err(failure(error)))
}

/// Ports that can't be right are a fault in the configuration.
fn failure(error: Error) -> Failure {
    match error {
        Error::NoSuchPort { .. } | Error::SamePort(_) | Error::NotEthernet(_) => Failure::usage(error),
        _ if error.is_refusal() => Failure::usage(error),
        _ => error.into(),
    }
}
