//! `bluelight control`.

use anyhow::anyhow;
use bluelight_control::{Options, Process, StartError};

use crate::config::Config;
use crate::config::control::ControlArgs;
use crate::failure::{Failure, Outcome};
use crate::service;

pub fn run(args: &ControlArgs) -> Outcome {
    let config = Config::load(args.config.as_deref())?;
    let (credentials, faults) = config.control.credentials(&config);
    let options = Options { credentials, ..args.options(&config).map_err(Failure::Usage)? };
    faults.or(()).map_err(Failure::usage)?;
    let has_state = options.state.is_some();
    let mut peers = config.control.peer_options(&config);
    peers.database = args.database.address(&config).map_err(Failure::Usage)?;
    let process = Process::start_with(options, peers).map_err(|error| match error {
        StartError::Configuration(_) => Failure::usage(error),
        StartError::System(_) => error.into(),
    })?;
    if !has_state {
        tracing::warn!("without --state, records and calls are lost when this process ends");
    }
    let listening: Vec<_> =
        process.listening.iter().map(|(name, address)| format!("{name}={address}")).collect();
    // Whatever the log level: a supervisor waits for this word.
    tracing::info!("ready {}", listening.join(" "));
    if !tracing::enabled!(tracing::Level::INFO) {
        eprintln!("ready {}", listening.join(" "));
    }
    service::ready();
    let is_sound = process.run(service::alive);
    service::stopping();
    if is_sound { Ok(()) } else { Err(anyhow!("the relay stopped on an internal error").into()) }
}
