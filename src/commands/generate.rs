//! `bluelight generate`.

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::anyhow;
use bluelight_bench::traffic::{Generator, Scenario};

use crate::config::source::Source;
use crate::failure::{Failure, Outcome};
use crate::load_test::options::{Appliance, Place, Results, Speed};
use crate::load_test::session::{Session, Traffic};

#[derive(clap::Args)]
pub struct Args {
    /// A scenario file, or one that is built in: steady, earthquake, registration-storm, fake-emergencies,
    /// one-host-redials, trunk-redials, forged-addresses, botnet, centre-flooded
    scenario: PathBuf,

    /// Use this seed in place of the scenario's
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// Send nothing: print a built-in scenario, to copy and change
    #[arg(long, conflicts_with = "place")]
    print: bool,

    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    speed: Speed,
    #[command(flatten)]
    results: Results,
    #[command(flatten)]
    appliance: Appliance,
}

pub fn run(args: Args) -> Outcome {
    let built_in = Scenario::BUILT_IN.iter().find(|(name, _)| args.scenario.as_os_str() == *name);
    let mut scenario = match built_in {
        Some((_, text)) if args.print => return Ok(stdout().write_all(text.as_bytes())?),
        Some((_, text)) => Scenario::parse(text)?,
        None if args.print || !args.scenario.exists() => {
            let names = Scenario::BUILT_IN.map(|(name, _)| name).join(", ");
            let what = if args.print { "built-in scenario" } else { "scenario or file" };
            return Err(Failure::usage(anyhow!(
                "there is no {what} {:?}; built in are {names}",
                args.scenario
            )));
        }
        None => Source::read(&args.scenario).and_then(|source| source.keys()).map_err(Failure::Usage)?,
    };
    args.appliance.config()?;
    let session =
        Session::new(&args.place, &args.speed, &args.results, std::slice::from_ref(&args.scenario))?;
    scenario.seed = args.seed.unwrap_or(scenario.seed);
    if args.place.lab {
        scenario.use_lab_addresses();
    }
    let description = match scenario.description.as_str() {
        "" => format!("The scenario {}", args.scenario.display()),
        description => description.to_owned(),
    };
    // A limit in the user's own configuration stands.
    let limit = scenario.limit.filter(|_| args.appliance.config.is_none());
    let source = &mut Generator::new(scenario.clone(), session.framing());
    session.run(Traffic {
        source,
        description,
        limit,
        appliance: args.appliance.arguments(),
        scenario: Some(scenario),
    })
}
